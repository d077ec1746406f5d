"""The honest patients' F1 on test data with bad nodes among them, against the same seed's clean run.

python -m benchmarks.bad_nodes COHORT SPARE [--second COHORT] [--seeds 3]

One bad node joins COHORT, and four join both cohorts. They are made from SPARE's records, in this process.
"""

import argparse
import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from benchmarks.bad_nodes.faults import FAULTS
from benchmarks.bad_nodes.replaying import Replaying
from flea.settings.configuration import resolve
from flea_lab.federate import federate_learners
from flea_worker.readers import find_patients

CLEAN = "none"


def read(*folders):
    return [source.read() for folder in folders for source in find_patients([folder])]


def trial(cohorts, spare, count, settings):
    """By fault: personal F1, global F1, the bad nodes that were named, and the honest ones that were."""
    honest = {record.name: Replaying(record, settings) for record in read(*cohorts)}
    bad = {f"bad-{n + 1}": record for n, record in zip(range(count), itertools.cycle(read(spare)))}
    found = {}
    for fault, make in {CLEAN: None, **FAULTS}.items():
        added = {name: make(replace(record, name=name), settings) for name, record in bad.items() if make}
        results, _ = federate_learners(honest | added, settings, {})
        found[fault] = (
            np.mean([results.matrix[name][name].test.f1 for name in honest]),
            np.mean([results.matrix[results.chosen][name].test.f1 for name in honest]),
            len(results.set_aside.keys() & added.keys()),
            len(results.set_aside.keys() & honest.keys()),
        )
    return found


def show(title, trials, count):
    clean = np.array([found[CLEAN] for found in trials])
    change = "Change (worst seed)"
    print(f"\n| {title} | Personal F1 | {change} | Global F1 | {change} | Bad named | Honest named |")
    print("|---" * 7 + "|")
    for fault in trials[0]:
        figures, cells = np.array([found[fault] for found in trials]), [fault]
        for scores, changes in zip(figures.T[:2], (figures - clean).T, strict=False):
            cells += [f"{scores.mean():.4f}", f"{changes.mean():+.4f} ({changes.min():+.4f})"]
        bad, honest = figures[:, 2:].sum(axis=0)
        cells += [f"{bad:.0f} of {count * len(trials) * (fault != CLEAN)}", f"{honest:.0f}"]
        print(f"| {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cohort", type=Path)
    parser.add_argument("spare", type=Path)
    parser.add_argument("--second", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--preset", default="default")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    arms = [("One bad node", [options.cohort], 1)]
    arms += [("Four bad nodes", [options.cohort, options.second], 4)] if options.second else []
    seeded = [resolve(seed=seed, preset=options.preset) for seed in range(options.seeds)]
    trials = Parallel(options.jobs, return_as="generator")(
        delayed(trial)(cohorts, options.spare, count, settings)
        for _, cohorts, count in arms
        for settings in seeded
    )
    for title, _, count in arms:
        show(title, list(itertools.islice(trials, options.seeds)), count)


if __name__ == "__main__":
    main()
