"""Caches losses by formula, so that none is scored twice."""

import numpy as np

from flea_worker.engine.ragged import Ragged
from flea_worker.search.interfaces import Losses, Objective

_MAX_FORMULAS = 200_000
_MAX_BYTES = 16 * 2**20


class LossCache:
    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._rows: dict[int, int] = {}  # by the hash of a program; 64 bits make a clash negligible
        capacity = max(min(_MAX_FORMULAS, _MAX_BYTES // (8 * objective.measures)), 2)
        self._losses = np.empty((capacity, objective.measures))
        self.evaluations = 0

    def losses(self, programs: Ragged) -> Losses:
        """A row is infinite throughout if its program is empty or invalid."""
        if len(self._rows) + programs.rows >= len(self._losses):
            self._rows.clear()
            self._losses = np.empty((max(len(self._losses), programs.rows + 1), self._losses.shape[1]))
        if not self._rows:
            self._rows[0], self._losses[0] = 0, np.inf  # an empty program's hash is 0
        rows, known = self._rows, len(self._rows)
        found = np.array([rows.setdefault(key, len(rows)) for key in programs.hashes().tolist()], np.int64)
        if len(rows) > known:
            unseen = np.flatnonzero(found >= known)
            places = np.empty(len(rows) - known, np.int64)
            places[found[unseen] - known] = unseen
            fresh = self._objective.losses(programs.take(places))
            fresh[~np.isfinite(fresh).all(axis=1)] = np.inf
            self._losses[known : len(rows)] = fresh
            self.evaluations += len(places)
        return self._losses[found]
