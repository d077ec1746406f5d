"""The rules of a federation, with no socket and no clock. `flea study` plays by them too."""

import hashlib
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import lru_cache
from importlib import metadata
from platform import python_version
from typing import TypeVar

import numpy as np

import flea
from flea.models.merging import merge, shortlist
from flea.models.model import MERGED, Candidate, Model, realise
from flea.models.round_report import RoundReport
from flea.names import is_simulated
from flea.scoring.scores import CellScores
from flea.settings import Settings
from flea_master.results import PERSISTENCE, Contribution, Results, RoundSummary
from flea_master.results.matrix import figures_of

Best = TypeVar("Best")
# Under `signs`, personal models are close to the merged one, and one of them would often beat it by luck.
MERGED_LEAD = 0.005  # in mean F1


def immigrants_for(
    name: str, bests: Mapping[str, Best], round_number: int, settings: Settings, merged: Best | None = None
) -> dict[str, Best]:
    """What `name` is offered as a round begins, from the bests of the round before, in order of name.

    Over the cap, the workers stand in a ring that is drawn afresh each round, and each gets its neighbours'
    models. So every model travels equally far, and a claimed score buys no audience. The merged
    model, if there is one yet, goes to everyone, beyond the cap.
    """
    if not settings.exchange:
        return {}
    others = [other for other in bests if other != name]
    if len(others) > settings.immigrant_limit:
        ring = _ring(frozenset([*bests, name]), settings.seed, round_number)
        after = ring.index(name) + 1
        others = [*ring[after:], *ring][: settings.immigrant_limit]
    offered = {other: bests[other] for other in others} | ({} if merged is None else {MERGED: merged})
    return dict(sorted(offered.items()))


@lru_cache(maxsize=4)
def _ring(names: frozenset[str], seed: int, round_number: int) -> list[str]:
    return sorted(names, key=lambda name: hashlib.sha256(f"{seed}/{round_number}/{name}".encode()).digest())


def merges(settings: Settings) -> bool:
    """Whether each round after the first also builds one model from all the workers' fits."""
    return settings.merge and settings.exchange


def shortlist_for(
    bests: Mapping[str, Candidate], merged: Candidate | None, settings: Settings
) -> list[Candidate]:
    """What every worker pools in a round, from the bests of the round before."""
    if not bests or not merges(settings):
        return []
    return shortlist({**bests, MERGED: merged} if merged else bests)


def merged_from(
    listed: Sequence[Candidate], pools: Mapping[str, Sequence[float]], settings: Settings
) -> Candidate | None:
    """The merged model as a round closes. If there is none, the one before stands."""
    return merge(listed, [pools[name] for name in sorted(pools)], settings) if listed else None


def quorum_of(workers: int, settings: Settings) -> int:
    """The answers that a stage needs before it may go on without the rest."""
    return max(1, math.ceil(round(settings.quorum * workers, 9)))


def contribution_of(report: RoundReport, size: int) -> Contribution:
    return Contribution(
        report.score, size, report.history, report.adopted, report.evaluations, report.pool_withheld
    )


def summarise_round(
    number: int,
    reports: Mapping[str, RoundReport],
    seconds: float,
    settings: Settings,
) -> RoundSummary:
    """The summary of a round that nobody missed."""
    sizes = {name: realise(report.best, settings).size for name, report in reports.items()}
    return RoundSummary(number, seconds, {n: contribution_of(reports[n], sizes[n]) for n in sorted(reports)})


def choose_global(
    models: Mapping[str, Model],
    matrix: Mapping[str, Mapping[str, CellScores]],
    patients: Collection[str],
    settings: Settings,
) -> str:
    """The model with the best mean validation score over `patients`, who are those that learn.

    Means compare only over the same patients. So, while cells are empty, only the fullest rows stand, and
    only the patients who have scored them all judge. A model that overflowed loses to any that did not.
    """
    task = settings.task_spec
    figures, names = figures_of(matrix, task, models), list(models)
    scores = figures.take(figures.validation, names, list(patients))
    overflowed = figures.take(figures.failed_validation, names, list(patients)).max(axis=1, initial=0)
    scored = ~np.isnan(scores)
    counts = scored.sum(axis=1)
    standing = {names[row]: row for row in np.flatnonzero(counts == counts.max())}
    judges = scored[list(standing.values())].all(axis=0)

    def rank(name: str) -> tuple[bool, float, int, str]:
        total = math.fsum(scores[standing[name], judges].tolist())
        lead = MERGED_LEAD * int(judges.sum()) if name == MERGED and settings.signs else 0
        return bool(overflowed[standing[name]]), -task.merit(total) - lead, models[name].size, name

    return min(standing, key=rank)


def build_results(
    settings: Settings,
    *,
    patients: Iterable[str],
    newcomers: Iterable[str],
    rounds: Sequence[RoundSummary],
    candidates: Mapping[str, Candidate],
    matrix: Mapping[str, Mapping[str, CellScores]],
    simulated: bool = False,
) -> Results:
    """`candidates` holds each patient's last best, and MERGED. `matrix` also has a row for PERSISTENCE."""
    learners = frozenset(patients)
    order = sorted(candidates, key=lambda name: (name not in learners, name))
    models = {name: realise(candidates[name], settings, name) for name in order}
    return Results(
        settings=settings,
        versions=_versions(),
        patients=tuple(sorted(learners)),
        newcomers=tuple(sorted(newcomers)),
        rounds=tuple(rounds),
        models=models,
        chosen=choose_global(models, matrix, learners, settings),
        matrix={name: matrix.get(name, {}) for name in (*order, PERSISTENCE)},
        simulated=simulated or any(map(is_simulated, learners)),
    )


def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("numpy", "numba", "grpcio")}
    return {"flea": flea.__version__, "python": python_version(), **libraries}
