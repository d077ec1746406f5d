"""Real results for the pages to show, from learners driven in this process."""

from dataclasses import replace
from functools import cache

from flea.configuration import resolve
from flea.merge import merge, shortlist
from flea.model import realise
from flea_lab.simulate import simulate_patient
from flea_master import rules
from flea_master.results import MERGED, PERSISTENCE
from flea_worker.learner import Learner


def federate(records, newcomers, settings, simulated=True):
    learners = {record.name: Learner(record, settings) for record in records}
    best, rounds = {}, []
    for number in range(1, settings.rounds + 1):
        reports = {
            name: learner.evolve(number, rules.immigrants_for(name, best, number, settings))
            for name, learner in learners.items()
        }
        best = {name: report.best for name, report in reports.items()}
        rounds.append(rules.summarise_round(number, reports, 1.5, settings))
    if rules.merges(settings):
        finalists = shortlist(best)
        best[MERGED] = merge(finalists, [learner.pool(finalists) for learner in learners.values()], settings)
    scorers = learners | {record.name: Learner(record, settings) for record in newcomers}
    models = {name: realise(candidate, settings) for name, candidate in best.items()}
    matrix = {
        name: {p: scorer.score(model) for p, scorer in scorers.items()} for name, model in models.items()
    }
    matrix[PERSISTENCE] = {name: scorer.persistence() for name, scorer in scorers.items()}
    return rules.build_results(
        settings,
        patients=learners,
        newcomers=[record.name for record in newcomers],
        rounds=rounds,
        candidates=best,
        matrix=matrix,
        simulated=simulated,
    )


@cache
def record_of(index):
    return simulate_patient(index, days=28).record


@cache
def small(task="forecast"):
    """Three patients and a newcomer."""
    settings = resolve(task=task, generations=5, migration_interval=2, population=20)
    return federate([record_of(index) for index in (1, 2, 3)], [record_of(4)], settings)


def cloned(results, names):
    """A federation with these patients, each a copy of one of the real ones in turn."""
    source = {name: results.patients[index % len(results.patients)] for index, name in enumerate(names)}

    def row(model):
        cells = results.matrix[model]
        return {name: cells[source.get(name, name)] for name in (*names, *results.newcomers)}

    def summary(old):
        parts = {
            name: replace(old.contributions[source[name]], adopted=(names[index - 1],) * (old.number > 1))
            for index, name in enumerate(names)
        }
        return replace(old, contributions=parts)

    rows = {model: row(model) for model in results.matrix}
    shared = [name for name in results.matrix if name in (MERGED, PERSISTENCE)]
    origins = source | dict(zip(shared, shared, strict=True))
    return replace(
        results,
        patients=tuple(names),
        rounds=tuple(map(summary, results.rounds)),
        models={name: results.models[old] for name, old in origins.items() if name != PERSISTENCE},
        chosen=next(name for name, old in origins.items() if old == results.chosen),
        matrix={name: rows[old] for name, old in origins.items()},
    )
