import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such limit")

PRELUDE = """
import os, resource, sys
from pathlib import Path
from flea.errors import FleaError
from flea.storage.files import write_atomically
from flea.storage.open_files import open_file_limit, raise_open_file_limit
from flea_master.store import create_store
resource.setrlimit(resource.RLIMIT_NOFILE, (40, 90))
"""


def output_of(code, folder):
    command = [sys.executable, "-c", PRELUDE + code]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout


def test_the_limit_rises_to_the_hard_one(tmp_path):
    assert output_of("raise_open_file_limit(); print(open_file_limit())", tmp_path) == "90\n"


def test_a_file_or_store_that_fails_at_the_limit_names_it_and_not_the_disk(tmp_path):
    code = """
try:
    while True:
        os.open(os.devnull, os.O_RDONLY)
except OSError:
    pass
for attempt in (lambda path: write_atomically(path, ""), create_store):
    try:
        attempt(Path("file"))
    except FleaError as error:
        print(error)
"""
    lines = output_of(code, tmp_path).splitlines()
    assert len(lines) == 2
    assert all("limit of 40 open files" in line and "ulimit -n" in line for line in lines)
