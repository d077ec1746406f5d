import os
import platform
import re
import subprocess
import sys

import pytest

ASSEMBLY = """
from flea.language.syntax import parse_formula
from flea_worker.engine.code import compile_formulas
from flea_worker.engine.confusions import _crossings
from flea_worker.engine.thread_pool import ThreadPool
from flea_worker.search.objectives import Examples, RowObjective
from tests.worker.engine.formulas import NAMES, columns

rows = columns(40)
judge = RowObjective(Examples(list(rows.values()), rows["a"] * 18.0, 18.0), ThreadPool(), by_class=True)
print(judge.f1(compile_formulas([parse_formula("a + tanh(b) - plog(c)")], NAMES))[0])
print(_crossings.inspect_asm(_crossings.signatures[0]))
"""
CHAIN = """
import numpy as np
from flea_worker.absorption import NO_EVENTS, _decay, chain
from flea_worker.engine.jit import cache_folder
chain(np.zeros(1, np.int64), 1.0, NO_EVENTS)
print(sum(_decay.stats.cache_hits.values()), cache_folder())
"""


def python(code, **variables):
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")
def test_the_hot_loops_are_vectorised_on_a_processor_with_only_sse2(tmp_path):
    oldest = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "", "FLEA_CACHE_DIR": str(tmp_path)}
    score, assembly = python(ASSEMBLY, **oldest).split("\n", 1)
    assert 0.3 < float(score) < 1
    assert not re.search("[yz]mm", assembly)
    assert {"mulps", "addps", "divps", "sqrtps"} <= set(assembly.split())
    assert not {"mulss", "divss", "sqrtss", "expf", "tanhf", "sinf"} & set(re.findall(r"\w+", assembly))


def test_a_kernel_is_compiled_once(tmp_path):
    hits = [python(CHAIN, FLEA_CACHE_DIR=str(tmp_path)).split()[0] for _ in range(2)]
    assert hits == ["0", "1"]


def test_a_cache_that_cannot_be_written_gives_way_to_a_private_one(tmp_path):
    (tmp_path / "file").touch()
    _, folder = python(CHAIN, FLEA_CACHE_DIR=str(tmp_path / "file" / "cache"), TMPDIR=str(tmp_path)).split()
    assert folder.startswith(str(tmp_path / "flea-kernels-"))
    assert [path.name for path in tmp_path.iterdir()] == ["file"]
