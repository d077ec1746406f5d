"""Real results for the pages to show, from learners driven in this process."""

import sqlite3
from dataclasses import replace
from functools import cache

from flea.models.model import MERGED
from flea.network.wire import MAX_MODELS, scores_to_wire
from flea.settings.configuration import resolve
from flea.v1 import federation_pb2 as pb
from flea_lab.federate import federate
from flea_lab.simulate import simulate_patient
from flea_master import tables
from flea_master.results import PERSISTENCE
from flea_master.results.batches import checked_batch
from flea_master.runs.columns import MatrixInStore, add_batch


@cache
def record_of(index):
    return simulate_patient(index, days=28).record


@cache
def small(task="forecast"):
    """Three patients and a newcomer."""
    settings = resolve(task=task, generations=5, migration_interval=2, population=20)
    return replace(federate([record_of(n) for n in (1, 2, 3)], settings, [record_of(4)]), simulated=True)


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
        chosen=next((name for name, old in origins.items() if old == results.chosen), names[0]),
        matrix={name: rows[old] for name, old in origins.items()},
    )


def stored(results):
    """As a master has them: in batches in a store, from which a cell is read when it is needed."""
    store, task = sqlite3.connect(":memory:"), results.settings.task_spec
    tables.create(store)
    patients, names, wire = (*results.patients, *results.newcomers), sorted(results.matrix), {}
    for patient in patients:
        cells = {name: results.matrix[name][patient] for name in names if patient in results.matrix[name]}
        wire |= {id(cell): scores_to_wire(cell) for cell in cells.values() if id(cell) not in wire}
        for start in range(0, len(cells), MAX_MODELS):
            batch = {name: wire[id(cells[name])] for name in list(cells)[start : start + MAX_MODELS]}
            add_batch(store, 1, patient, checked_batch(pb.Column(cells=batch), batch, task))
    return replace(results, matrix=MatrixInStore(store, 1, results.models, patients).rows())
