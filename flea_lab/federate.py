"""A federation in one process. It skips the network, and gives the same models as `flea run`."""

import itertools
import time
from collections.abc import Callable, Mapping, Sequence

from flea.errors import InputError
from flea.models.model import MERGED, Candidate, realise
from flea.scoring.scores import CellScores
from flea.settings import Settings
from flea_master.results import PERSISTENCE, Results, RoundSummary
from flea_master.results.set_aside import SetAside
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
    return federate_with_models(records, settings, newcomers, progress)[0]


def federate_with_models(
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
    return federate_learners(learners, settings, {r.name: Learner(r, settings) for r in newcomers}, progress)


def federate_learners(
    learners: Mapping[str, Learner],
    settings: Settings,
    newcomers: Mapping[str, Learner],
    progress: Progress | None = None,
) -> tuple[Results, dict[str, Candidate]]:
    """As `federate_with_models`, for a caller that makes its own learners, such as simulated bad ones."""
    scorers = {**learners, **newcomers}
    steps = itertools.count()

    def step(doing: str) -> None:
        if progress:
            progress(next(steps) / (settings.rounds * len(learners) + 1), doing)

    candidates, set_aside, rounds = _rounds(learners, settings, step)
    step("scoring every model on every patient")
    matrix: dict[str, dict[str, CellScores]] = {PERSISTENCE: {p: s.persistence() for p, s in scorers.items()}}
    for name, candidate in candidates.items():
        model = realise(candidate, settings, name)
        matrix[name] = {patient: scorer.score(model) for patient, scorer in scorers.items()}
    results = rules.build_results(
        settings,
        patients=learners,
        newcomers=newcomers,
        rounds=rounds,
        candidates=candidates,
        matrix=matrix,
        set_aside=set_aside,
    )
    return results, candidates


def _rounds(
    learners: Mapping[str, Learner], settings: Settings, step: Callable[[str], None]
) -> tuple[dict[str, Candidate], Mapping[str, SetAside], list[RoundSummary]]:
    """Each patient's last best with the last merged model, who is set aside, and each round's summary."""
    bests: dict[str, Candidate] = {}
    last = rules.Closing(None, {}, rules.first_shortlist(settings))
    rounds = []
    for number in range(1, settings.rounds + 1):
        started = time.perf_counter()
        passed, reports = rules.passed_on(bests, last.set_aside), {}
        for name, learner in learners.items():
            step(f"round {number}/{settings.rounds}: {name}")
            immigrants = rules.immigrants_for(name, passed, number, settings, last.merged)
            reports[name] = learner.evolve(number, immigrants)
        bests = {name: report.best for name, report in reports.items()}
        pools = {name: learner.pool(last.shortlist) for name, learner in learners.items() if last.shortlist}
        last = rules.close_round(number, last, bests, pools, settings)
        rounds.append(rules.summarise_round(number, reports, time.perf_counter() - started, settings))
    return (bests | {MERGED: last.merged} if last.merged else bests), last.set_aside, rounds
