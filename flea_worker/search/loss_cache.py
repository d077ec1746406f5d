"""Caches losses by formula, so that none is scored twice."""

import numpy as np

from flea_worker.engine.jit import bare_kernel
from flea_worker.engine.ragged import Ints, Ragged, hash_span, place_of
from flea_worker.search.interfaces import Losses, Objective

_MAX_FORMULAS = 200_000
_MAX_BYTES = 16 * 2**20


@bare_kernel
def _reindex(keys: Ints, count: int, index: Ints) -> None:
    for row in range(1, count):
        index[place_of(index, keys, keys[row])] = row


@bare_kernel
def _look_up(programs: Ragged, keys: Ints, count: int, index: Ints, found: Ints, unseen: Ints) -> int:
    """`found` gets each program's row, and `unseen` a program for each new row. Returns their number."""
    added = 0
    for program in range(len(found)):
        first, last = programs.starts[program], programs.starts[program + 1]
        if first < last:
            key = hash_span(programs.values, first, last)
            place = place_of(index, keys, key)
            if not index[place]:
                index[place], keys[count + added], unseen[added] = count + added, key, program
                added += 1
            found[program] = index[place]
    return added


class LossCache:
    """A hash table. Its keys are the programs' hashes, whose 64 bits make a clash negligible."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._clear(max(min(_MAX_FORMULAS, _MAX_BYTES // (8 * objective.measures)), 2))
        self.evaluations = 0

    def _clear(self, capacity: int) -> None:
        self._keys, self._index = np.empty(capacity, np.int64), np.zeros(1, np.int64)
        self._losses = np.empty((capacity, self._objective.measures))
        self._losses[0], self._count = np.inf, 1  # the row of empty programs

    def losses(self, programs: Ragged) -> Losses:
        """A row is infinite throughout if its program is empty or invalid."""
        if self._count + programs.rows >= len(self._losses):
            self._clear(max(len(self._losses), programs.rows + 1))
        if 2 * (most := self._count + programs.rows) > len(self._index):
            self._index = np.zeros(4 << most.bit_length(), np.int64)
            _reindex(self._keys, self._count, self._index)
        found, unseen = np.zeros((2, programs.rows), np.int64)
        if added := _look_up(programs, self._keys, self._count, self._index, found, unseen):
            fresh = self._objective.losses(programs.take(unseen[:added]))
            fresh[~np.isfinite(fresh).all(axis=1)] = np.inf
            self._losses[self._count : self._count + added] = fresh
            self._count += added
            self.evaluations += added
        return self._losses.take(found, axis=0)
