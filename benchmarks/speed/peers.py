"""FLEA's search beside Operon's, for each patient and seed. Two of those cases run at a time."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from benchmarks.speed.searches import DEFAULT, PAPER, flea, operon, plain_numpy
from flea_worker.readers import find_patients
from flea_worker.warm_up import warm_up

# The paper's budget, and about the size of the formulas that its search settles on.
LIKE_PAPER = {"max_evaluations": PAPER.population * PAPER.generations, "max_length": 20}
WITH_OPTIMISER = {"optimizer": "lm", "optimizer_iterations": 3, "max_length": 40, "max_evaluations": 10**9}


def each_case(searches, cohort, seeds):
    """{search: [seed][patient] efforts}, from `searches(record, seed)`, which gives {search: effort}."""
    records = [source.read() for source in find_patients([cohort])]
    with ProcessPoolExecutor(2) as pool:
        waiting = [[pool.submit(searches, record, seed) for record in records] for seed in seeds]
        found = [[case.result() for case in cases] for cases in waiting]
    return {name: [[case[name] for case in cases] for cases in found] for name in found[0][0]}


def _like_for_like(record, seed):
    warm_up(PAPER)
    theirs, (ours, evolution) = operon(record, PAPER, seed, **LIKE_PAPER), flea(record, PAPER, seed)
    return {"Operon": theirs, "FLEA, paper": ours, "NumPy": plain_numpy(record, evolution)}


def _rate(efforts):
    return sum(e.formulas * e.rows for e in efforts) / sum(e.cpu_s for e in efforts)


def measure_rate(cohort, seeds):
    by_seed = each_case(_like_for_like, cohort, seeds)
    cases = {name: [e for efforts in found for e in efforts] for name, found in by_seed.items()}
    print("\n| Search | Formulas scored | Mean nodes | CPU s | Million formula-rows a second |", end="")
    print(" Over Operon | By seed |\n" + "|---" * 7 + "|")
    for name, efforts in cases.items():
        ratios = [_rate(a) / _rate(b) for a, b in zip(by_seed[name], by_seed["Operon"], strict=True)]
        print(
            f"| {name} | {sum(e.formulas for e in efforts):,} | {np.mean([e.nodes for e in efforts]):.0f} "
            f"| {sum(e.cpu_s for e in efforts):.1f} | {_rate(efforts) / 1e6:.0f} "
            f"| {_rate(efforts) / _rate(cases['Operon']):.1f} | {min(ratios):.1f} to {max(ratios):.1f} |"
        )
    ours, theirs = ([e.progress[-1][1] for e in cases[name]] for name in ("FLEA, paper", "Operon"))
    print(f"\nFinal validation RMSE: FLEA's paper preset {np.mean(ours):.2f}, Operon {np.mean(theirs):.2f}.")
    print(
        f"The paper preset's is as low in {np.less_equal(ours, theirs).sum()} of {len(ours)} cases.",
        flush=True,
    )


def _against_time(seconds, record, seed):
    """{(search, where it stopped): (CPU seconds, RMSE)}"""
    points = {}
    for name, settings in (("paper", PAPER), ("default", DEFAULT)):
        warm_up(settings)
        progress = flea(record, settings, seed)[0].progress
        for generations in (10, 50, settings.generations):
            points[f"FLEA, {name}", f"{generations} generations"] = progress[generations // 10 - 1]
        for limit in seconds:
            effort = operon(record, settings, seed, max_time=limit, **WITH_OPTIMISER)
            points[f"Operon, {name}'s inputs", f"{limit} s"] = effort.progress[-1]
    return points


def measure_optimiser(cohort, seeds, seconds):
    found = each_case(partial(_against_time, seconds), cohort, seeds)
    print("\n| Search | Stopped after | CPU s a patient | Validation RMSE | By seed |\n" + "|---" * 5 + "|")
    for (name, stop), points in found.items():
        cpu_s, rmse = np.mean(points, axis=1).T
        spread = f"{rmse.min():.2f} to {rmse.max():.2f}"
        print(f"| {name} | {stop} | {cpu_s.mean():.2f} | {rmse.mean():.2f} | {spread} |", flush=True)
