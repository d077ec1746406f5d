"""The postmeal task's figures in docs/postmeal.md.

python benchmarks/postmeal.py DATA [--preset paper] [--config FILE] [--methods A,B] [--time]
"""

import argparse
import csv
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from flea.settings.configuration import resolve
from flea_worker import read_record
from flea_worker.tasks.postmeal.segments import split_segments


def flea(*arguments: object) -> float:
    """Run the real command, and return the seconds it took."""
    started = time.perf_counter()
    subprocess.run([sys.executable, "-m", "flea_cli", *map(str, arguments)], check=True, stdout=sys.stderr)
    return time.perf_counter() - started


def print_scores(scores: Path, meals: dict[str, int]) -> None:
    """`flea compare` takes means over patients. The paper's are over meals, so both are given."""
    rows = list(csv.DictReader(scores.read_text(encoding="utf-8").splitlines()))
    patients = list(dict.fromkeys(row["patient"] for row in rows))
    print(f"| Method | All meals | Mean of patients | {' | '.join(patients)} | Parkes A+B |")
    counts = [meals[patient] for patient in patients]
    print(f"| Test meals | {sum(counts)} | | {' | '.join(map(str, counts))} | |")
    for method in dict.fromkeys(row["method"] for row in rows):
        own = [row for row in rows if row["method"] == method]
        rmse = [float(row["mean_rmse"]) for row in own]
        pooled = np.average(rmse, weights=[meals[row["patient"]] for row in own])
        safe = np.average(
            [float(row["parkes_a"]) + float(row["parkes_b"]) for row in own],
            weights=[int(row["rows"]) for row in own],
        )
        print(
            f"| {method} | {' | '.join(f'{x:.1f}' for x in (pooled, np.mean(rmse), *rmse))} | {safe:.1f}% |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder of tidy CSV files")
    parser.add_argument("--preset", default="default")
    parser.add_argument("--config", type=Path)
    parser.add_argument("--methods")
    parser.add_argument("--time", action="store_true", help="time `flea run`, in place of the comparison")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "out"
        options = [given.data, "--task", "postmeal", "--preset", given.preset, "--out", out]
        options += ["--config", given.config] if given.config else []
        if given.time:
            print(f"flea run took {flea('run', *options, '--skip-unusable'):.1f} s")
            return
        flea("compare", *options, *(["--methods", given.methods] if given.methods else []))
        settings = resolve(given.config, task="postmeal", preset=given.preset)
        records = map(read_record, sorted(given.data.glob("*.csv")))
        print_scores(out / "scores.csv", {r.name: len(split_segments(r, settings)["test"]) for r in records})


if __name__ == "__main__":
    main()
