"""CPU time and size of the reports, with their imports and templates: python benchmarks/reports.py

Each is written once, in a new process that has loaded only what a master or a worker has by then.

A figure is the median of three. The federations repeat three simulated patients' scores, and their cells come
from memory, not from the store.
"""

import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import median

REPEATS = 3


def federation(results, path):
    from tests.master.report.federations import stored

    results = stored(results)
    started_s = time.process_time()
    from flea_master.report import write_report

    write_report(results, path)
    return time.process_time() - started_s


def patient(results, record, path):
    from flea_worker.learner import Learner

    models = results.models["sim-1"], results.models[results.chosen]
    Learner(record, results.settings).score(models[0])
    started_s = time.process_time()
    from flea_worker.report import write_patient_report

    write_patient_report(record, *models, path)
    return time.process_time() - started_s


def measure(label, write, *arguments):
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool,
    ):
        path = Path(folder, "report.html")
        cpu_s = median(pool.submit(write, *arguments, path).result() for _ in range(REPEATS))
        print(f"{label:32} {cpu_s:.2f} s  {path.stat().st_size / 1000:4.0f} kB")


def main():
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from flea_lab.simulate import simulate_patient
    from tests.master.report.federations import cloned, small

    for count in (6, 50, 500):
        measure(f"federation, {count} patients", federation, cloned(small(), [f"p{n}" for n in range(count)]))
    record = simulate_patient(1, days=90).record
    measure(f"patient, {len(record.glucose_mg_dl):,} readings", patient, small(), record)


if __name__ == "__main__":
    main()
