"""Weights for a batch of formulas, by Cholesky's method on their terms' Gram matrix.

Its plain twin is `flea.language.sums.ridge_weights`.
"""

from typing import NamedTuple

import numpy as np

from flea.language.derivation import MAX_MAGNITUDE, MAX_WEIGHTS
from flea.language.sums import RIDGE
from flea_worker.engine.evaluation import Doubles
from flea_worker.engine.jit import kernel
from flea_worker.engine.ragged import Ints, Ragged
from flea_worker.engine.terms import TARGET_SLOT, TermCache, Terms, split


class Fits(NamedTuple):
    terms: Terms
    weights: Doubles  # of each part; 1 if it is not weighted
    errors: Doubles  # each program's penalised squared error; NaN if it is invalid
    means: Doubles  # [program, group]: its mean over each group of the probe's rows


@kernel
def _solve(first: int, last: int, slot_of: Ints, products: Doubles, term_means: Doubles, fits: Fits) -> None:
    terms, weights, errors, means = fits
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
        for part in range(begin, end):
            for group in range(means.shape[1]):
                means[program, group] += weights[part] * term_means[slot_of[part], group]


def fit(programs: Ragged, cache: TermCache) -> Fits:
    terms = split(programs)
    slot_of = np.empty(len(terms.spans), np.int64)
    means = np.zeros((programs.rows, cache.means.shape[1]))
    fits = Fits(terms, np.ones(len(terms.spans)), np.empty(programs.rows), means)
    first = 0
    while first < programs.rows:
        last = cache.load(programs.values, terms, first, slot_of)
        _solve(first, last, slot_of, cache.products, cache.means, fits)
        first = last
    return fits
