"""Simulated bad nodes. Each is a real Learner with a spoilt record, or one that spoils its answers."""

from dataclasses import replace

import numpy as np

from flea.models.parts import NOW
from flea.models.pools import make_pool, pool_columns, unpack_pool
from flea.scoring.scores import CellScores, measure
from flea_worker.learner import Learner
from flea_worker.record import Series


def with_values(record, signal, values):
    return replace(record, **{signal: Series(getattr(record, signal).times_s, values)})


def broken_sensor(record):
    """A sine wave of three hours."""
    wave = np.sin(record.glucose_mg_dl.times_s * (2 * np.pi / 10_800))
    return with_values(record, "glucose_mg_dl", (160 + 90 * wave).round())


def glucose_in_mmol(record):
    return with_values(record, "glucose_mg_dl", record.glucose_mg_dl.values / 18)


def insulin_in_hundredths(record):
    return with_values(record, "bolus_u", record.bolus_u.values * 100)


def shuffled_readings(record):
    return with_values(
        record, "glucose_mg_dl", np.random.default_rng(0).permutation(record.glucose_mg_dl.values)
    )


class ScaledPools(Learner):
    factor = 1000.0

    def pool(self, candidates):
        return tuple(self.factor * number for number in super().pool(candidates))


class ReversedPools(Learner):
    """The pools of a patient whose glucose falls whenever this one's rises."""

    def pool(self, candidates):
        columns = pool_columns(candidates, self._settings)
        products, means = unpack_pool(np.array(super().pool(candidates)), len(columns))
        mirror = np.eye(len(products))
        mirror[-1, -1], mirror[-1, columns.index(NOW)] = -1, 2
        return make_pool(mirror @ products @ mirror.T, means)


class FalseScores(Learner):
    """Its own model is perfect, and every other misses each time."""

    others_mg_dl = 300.0

    def score(self, model):
        true = np.full(super().score(model).validation.rows, 100.0)
        own = model.origin == self._record.name
        score = measure(true, true if own else np.full(len(true), self.others_mg_dl))
        return CellScores(validation=score, test=score)


class FalseOverflows(FalseScores):
    others_mg_dl = np.nan


def spoilt(spoil):
    return lambda record, settings: Learner(spoil(record), settings)


FAULTS = {
    "broken sensor": spoilt(broken_sensor),
    "glucose in mmol/L": spoilt(glucose_in_mmol),
    "boluses times 100": spoilt(insulin_in_hundredths),
    "shuffled readings": spoilt(shuffled_readings),
    "scaled pools": ScaledPools,
    "reversed pools": ReversedPools,
    "false scores": FalseScores,
    "false overflows": FalseOverflows,
}
