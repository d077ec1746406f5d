"""Speed and memory, beside plain NumPy and Operon. Run it on an idle machine.

python -m benchmarks.speed COHORT [--yardstick numpy_baseline.py] [--only commands peers scaling]
"""

import argparse
import os
import platform
from pathlib import Path

PARTS = ("commands", "scaling", "peers")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cohort", type=Path)
    parser.add_argument(
        "--yardstick", type=Path, help="a script that prints NumPy's CPU seconds for the budget"
    )
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    options = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

    from llvmlite.binding import get_host_cpu_name

    from benchmarks.speed import commands, peers, scaling

    print(f"{os.cpu_count()} cores, {get_host_cpu_name()}, Python {platform.python_version()}", flush=True)
    if "commands" in options.only:
        commands.measure(options.cohort, options.yardstick)
    if "scaling" in options.only:
        scaling.measure(options.cohort)
    if "peers" in options.only:
        peers.measure(options.cohort)


if __name__ == "__main__":
    main()
