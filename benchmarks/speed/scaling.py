"""One worker's learning and scoring, in a process of its own: ten times the rows, and twice the threads."""

import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.speed.commands import python
from flea.models.model import realise
from flea.settings.configuration import resolve
from flea_worker.engine.thread_pool import ThreadPool
from flea_worker.learner import Learner
from flea_worker.readers import find_patients, read_record
from flea_worker.record import SIGNALS, Series
from flea_worker.warm_up import warm_up


def repeated(record, copies):
    """The record again and again, whole days apart."""
    period_s = (np.ptp(record.glucose_mg_dl.times_s) // 86_400 + 2) * 86_400

    def tiled(series):
        times_s = (series.times_s + period_s * np.arange(copies)[:, None]).ravel()
        return Series(times_s, np.tile(series.values, copies))

    return replace(record, **{name: tiled(getattr(record, name)) for name in SIGNALS})


def work(path, preset, copies, threads):
    import flea_worker.node.run  # noqa: F401  a real worker holds gRPC too

    settings, record = resolve(preset=preset), repeated(read_record(path), int(copies))
    warm_up(settings)
    scoring_s, run = 0.0, ThreadPool.run

    def timed(*arguments):
        nonlocal scoring_s
        scoring_s -= time.perf_counter()
        run(*arguments)
        scoring_s += time.perf_counter()

    ThreadPool.run = timed
    started = time.perf_counter()
    learner = Learner(record, settings, threads=int(threads))
    for number in range(1, settings.rounds + 1):
        model = realise(learner.evolve(number, {}).best, settings)
    learner.score(model)
    print(time.perf_counter() - started, scoring_s, model.text)


def measure(cohort):
    source = max(find_patients([cohort]), key=lambda source: len(source.read().glucose_mg_dl))
    print(f"\n| Patient {source.name} | 1 thread, s | 2 threads, s | Speed-up | In scoring alone | Peak MB |")
    print("|---" * 6 + "|")
    for preset in ("paper", "default"):
        for copies in (1, 10):
            costs = [python("-m", __name__, source.files[0], preset, copies, threads) for threads in (1, 2)]
            (*one, model), (*two, same_model) = (cost.output.split(" ", 2) for cost in costs)
            if model != same_model:
                raise SystemExit(f"The thread count changed the model:\n{model}{same_model}")
            one, two = np.array(one, float), np.array(two, float)
            times = f"{one[0]:.1f} | {two[0]:.1f} | {one[0] / two[0]:.2f} | {one[1] / two[1]:.2f}"
            print(f"| {preset}, rows × {copies} | {times} | {costs[0].peak_mb:.0f} |", flush=True)


if __name__ == "__main__":
    work(Path(sys.argv[1]), *sys.argv[2:])
