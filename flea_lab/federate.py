"""A federation in one process. It skips the network, and gives the same models as `flea run`."""

import itertools
import time
from collections.abc import Callable, Mapping, Sequence

from flea.errors import InputError
from flea.models.model import MERGED, Candidate, realise
from flea.scoring.scores import CellScores
from flea.settings import Settings
from flea_master.results import PERSISTENCE, Results, RoundSummary
from flea_master.runs import rules
from flea_worker.learner import Learner
from flea_worker.record import Record

Progress = Callable[[float, str], None]  # takes the share that is done, and what is being done


def federate(
    records: Sequence[Record],
    settings: Settings,
    newcomers: Sequence[Record] = (),
    progress: Progress | None = None,
) -> Results:
    """`records` learn. `newcomers` only score the final models."""
    return play(records, settings, newcomers, progress)[0]


def play(
    records: Sequence[Record],
    settings: Settings,
    newcomers: Sequence[Record] = (),
    progress: Progress | None = None,
) -> tuple[Results, dict[str, Candidate]]:
    """The results, and the final models as a node that joins afterwards would receive them."""
    names = [record.name for record in (*records, *newcomers)]
    if not records or len(set(names)) < len(names):
        raise InputError("A federation needs a patient who learns, and a different name for every patient.")
    learners = {r.name: Learner(r, settings) for r in sorted(records, key=lambda record: record.name)}
    scorers = learners | {record.name: Learner(record, settings) for record in newcomers}
    steps = itertools.count()

    def step(doing: str) -> None:
        if progress:
            progress(next(steps) / (settings.rounds * len(learners) + 1), doing)

    candidates, rounds = _rounds(learners, settings, step)
    step("scoring every model on every patient")
    matrix: dict[str, dict[str, CellScores]] = {PERSISTENCE: {p: s.persistence() for p, s in scorers.items()}}
    for name, candidate in candidates.items():
        model = realise(candidate, settings, name)
        matrix[name] = {patient: scorer.score(model) for patient, scorer in scorers.items()}
    results = rules.build_results(
        settings,
        patients=learners,
        newcomers=(record.name for record in newcomers),
        rounds=rounds,
        candidates=candidates,
        matrix=matrix,
    )
    return results, candidates


def _rounds(
    learners: Mapping[str, Learner], settings: Settings, step: Callable[[str], None]
) -> tuple[dict[str, Candidate], list[RoundSummary]]:
    """Each patient's last best with the last merged model, and what happened in each round."""
    bests: dict[str, Candidate] = {}
    merged: Candidate | None = None
    rounds = []
    for number in range(1, settings.rounds + 1):
        started = time.perf_counter()
        listed = rules.shortlist_for(bests, merged, settings)
        reports = {}
        for name, learner in learners.items():
            step(f"round {number}/{settings.rounds}: {name}")
            reports[name] = learner.evolve(
                number, rules.immigrants_for(name, bests, number, settings, merged)
            )
        bests = {name: report.best for name, report in reports.items()}
        if listed:
            pools = {name: learner.pool(listed) for name, learner in learners.items()}
            merged = rules.merged_from(listed, pools, settings) or merged
        rounds.append(rules.summarise_round(number, reports, time.perf_counter() - started, settings))
    return (bests | {MERGED: merged} if merged else bests), rounds
