"""Whole commands, with the CPU time of every process counted."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

REPEATS = 3


@dataclass(frozen=True)
class Cost:
    wall_s: float
    cpu_s: float
    peak_mb: float  # of the largest process
    output: str


def python(*arguments, **variables):
    """`flea run` waits for all its children, so what the kernel reports for it includes them."""
    started = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(
        command, env=os.environ | variables, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{' '.join(command)} failed:\n{output}")
    peak_mb = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    return Cost(time.perf_counter() - started, usage.ru_utime + usage.ru_stime, peak_mb, output)


def flea_run(*arguments, **variables):
    with tempfile.TemporaryDirectory() as scratch:
        return python("-m", "flea_cli", "run", *arguments, "--out", Path(scratch, "run"), **variables)


def measure(cohort, yardstick):
    help_s = statistics.median(python("-m", "flea_cli", "--help").wall_s for _ in range(7))
    print(f"\nflea --help: {help_s:.2f} s")
    numpy_s = yardstick and statistics.median(float(python(yardstick).output) for _ in range(REPEATS))
    if numpy_s:
        print(f"Yardstick: {numpy_s:.0f} CPU s")
    print("\n| Preset | Cold compile, s | CPU s | Wall s | Yardstick / CPU | Largest process, MB |")
    print("|---" * 6 + "|")
    for preset in ("paper", "default"):
        with tempfile.TemporaryDirectory() as cache:
            cold = flea_run(cohort, "--preset", preset, "--generations", 1, FLEA_CACHE_DIR=cache)
            runs = [
                flea_run(cohort, "--preset", preset, "--seed", n, FLEA_CACHE_DIR=cache)
                for n in range(REPEATS)
            ]
        compile_s = re.search(r"Compiled in ([\d.]+) s", cold.output)[1]
        cpu_s, wall_s = (statistics.mean(getattr(run, name) for run in runs) for name in ("cpu_s", "wall_s"))
        ratio, peak_mb = f"{numpy_s / cpu_s:.1f}" if numpy_s else "", max(run.peak_mb for run in runs)
        print(
            f"| {preset} | {compile_s} | {cpu_s:.1f} | {wall_s:.1f} | {ratio} | {peak_mb:.0f} |", flush=True
        )
