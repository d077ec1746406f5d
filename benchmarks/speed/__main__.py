"""Speed, beside FLEA 0.1.0, plain NumPy and Operon. Run it on an idle machine with two cores or more.

python -m benchmarks.speed COHORT [--only PART...] [--seeds N] [--yardstick numpy_baseline.py]
"""

import argparse
import os
import platform
from pathlib import Path

PARTS = ("runs", "start", "threads", "rate", "optimiser")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cohort", type=Path)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seeds", type=int, default=3, help="how many, or how many repeats for `threads`")
    parser.add_argument("--repeats", type=int, default=3, help="of each whole run, for `runs`")
    parser.add_argument(
        "--seconds", type=int, nargs="+", default=(1, 5), help="Operon's time limits, for `optimiser`"
    )
    parser.add_argument(
        "--yardstick", type=Path, help="a script that prints NumPy's CPU seconds for the budget"
    )
    options = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

    from llvmlite.binding import get_host_cpu_name

    from benchmarks.speed import commands

    print(f"{os.cpu_count()} cores, {get_host_cpu_name()}, Python {platform.python_version()}", flush=True)
    cohort, seeds = options.cohort.resolve(), range(options.seeds)
    if "runs" in options.only:
        commands.measure_runs(cohort, seeds, options.repeats, options.yardstick)
    if "start" in options.only:
        commands.measure_start(cohort)
    # Imported late, since Linux counts this process's memory in the peak of each one that it starts.
    if "threads" in options.only:
        from benchmarks.speed import scaling

        scaling.measure(cohort, options.seeds)
    if {"rate", "optimiser"} & set(options.only):
        from benchmarks.speed import peers
    if "rate" in options.only:
        peers.measure_rate(cohort, seeds)
    if "optimiser" in options.only:
        peers.measure_optimiser(cohort, seeds, options.seconds)


if __name__ == "__main__":
    main()
