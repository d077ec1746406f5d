"""One worker's learning and scoring, in a process of its own: on one thread, on two, and beside a twin."""

import gc
import sys
import time
from concurrent.futures import ThreadPoolExecutor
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
from tests.release.versions import CHECKOUT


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
    gc.freeze()  # as `flea run` does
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


def _turn(path, preset, copies):
    """Seconds on one thread, on two, and beside a twin; seconds of scoring on one and two; peak MB."""

    def worker(threads):
        return python("-m", __name__, path, preset, copies, threads, PYTHONPATH=str(CHECKOUT))

    costs = [worker(1), worker(2)]
    with ThreadPoolExecutor(2) as pool:
        costs += pool.map(worker, (1, 1))
    whole_s, scoring_s, models = zip(*(cost.output.split(" ", 2) for cost in costs), strict=True)
    if len(set(models)) > 1:
        raise SystemExit(f"The thread count changed the model:\n{''.join(models)}")
    one, two, *twins = map(float, whole_s)
    return one, two, np.mean(twins), *map(float, scoring_s[:2]), costs[0].peak_mb


def measure(cohort, repeats):
    source = max(find_patients([cohort]), key=lambda source: len(source.read().glucose_mg_dl))
    print(f"\n| Patient {source.name} | 1 thread, s | 2 threads, s | Gain | In scoring alone |", end="")
    print(" Two processes' gain | Share of that | Peak MB |\n" + "|---" * 8 + "|")
    for preset in ("paper", "default"):
        for copies, turns in ((1, repeats), (10, 1)):
            found = [_turn(source.files[0], preset, copies) for _ in range(turns)]
            one, two, twin, scoring_one, scoring_two, peak_mb = np.median(found, axis=0)
            gain, possible = one / two, 2 * one / twin
            print(
                f"| {preset}, rows × {copies} | {one:.2f} | {two:.2f} | {gain:.2f} "
                f"| {scoring_one / scoring_two:.2f} "
                f"| {possible:.2f} | {gain / possible:.0%} | {peak_mb:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    work(Path(sys.argv[1]), *sys.argv[2:])
