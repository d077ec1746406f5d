"""Weights for a batch of formulas, from their terms' inner products.

Its plain twin is `flea.sums.ridge_weights`.
"""

import numpy as np

from flea.derivation import MAX_MAGNITUDE, MAX_WEIGHTS
from flea.sums import RIDGE
from flea_worker.engine.evaluation import Doubles
from flea_worker.engine.jit import kernel
from flea_worker.engine.ragged import Ints, Ragged
from flea_worker.engine.terms import TARGET_SLOT, TermCache, Terms, split


@kernel
def _solve(
    terms: Terms, first: int, last: int, slot_of: Ints, products: Doubles, weights: Doubles, errors: Doubles
) -> None:
    factor, moments = np.empty((MAX_WEIGHTS, MAX_WEIGHTS)), np.empty(MAX_WEIGHTS)
    inverse, fitted = np.empty(MAX_WEIGHTS), np.empty(MAX_WEIGHTS, np.int64)
    for program in range(first, last):
        begin, end = terms.starts[program], terms.starts[program + 1]
        error, count = products[TARGET_SLOT, TARGET_SLOT], 0
        for part in range(begin, end):
            # Unweighted parts are taken off the target.
            slot = slot_of[part]
            moment = products[slot, TARGET_SLOT]
            for other in range(begin, end):
                if not terms.spans[other, 2]:
                    moment -= products[slot, slot_of[other]]
            if terms.spans[part, 2]:
                fitted[count], moments[count] = part, moment
                count += 1
            else:
                error -= products[slot, TARGET_SLOT] + moment
        # Cholesky's factorisation, with the forward substitution woven in.
        for i in range(count):
            slot = slot_of[fitted[i]]
            diagonal = products[slot, slot] * (1 + RIDGE) + 1e-30
            for j in range(i):
                entry = products[slot, slot_of[fitted[j]]]
                for k in range(j):
                    entry -= factor[i, k] * factor[j, k]
                factor[i, j] = entry = entry * inverse[j]
                diagonal -= entry * entry
                moments[i] -= entry * moments[j]
            inverse[i] = 1 / np.sqrt(diagonal)
            moments[i] *= inverse[i]
            error -= moments[i] * moments[i]
        for i in range(count - 1, -1, -1):
            weights[fitted[i]] = weight = moments[i] * inverse[i]
            for j in range(i):
                moments[j] -= factor[i, j] * weight
            if not abs(weight) <= MAX_MAGNITUDE:
                error = np.nan
        errors[program] = error if end > begin else np.nan


def fit(programs: Ragged, cache: TermCache) -> tuple[Terms, Doubles, Doubles]:
    """The programs' parts, each part's weight, and each program's error, which is NaN if it is invalid."""
    terms = split(programs)
    slot_of = np.empty(len(terms.spans), np.int64)
    weights, errors = np.ones(len(terms.spans)), np.empty(programs.rows)
    first = 0
    while first < programs.rows:
        last = cache.load(programs.values, terms, first, slot_of)
        _solve(terms, first, last, slot_of, cache.products, weights, errors)
        first = last
    return terms, weights, errors
