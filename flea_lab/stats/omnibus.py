"""Tests of whether any methods differ. `ranks` has a row a patient, and rank 1 is the best.

Friedman's χ² is corrected for ties. If all patients give the same order and range, Quade's F is infinite, and
p is the exact chance of such agreement.
"""

from dataclasses import dataclass
from math import factorial, prod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

Floats = NDArray[np.float64]

PERMUTATIONS = 9999
MAX_PERMUTED_PATIENTS = 100  # the F approximation needs no check beyond this


@dataclass(frozen=True)
class RankTest:
    ranks: dict[str, float]
    statistic: float | None  # None where it is undefined or infinite
    p_value: float


@dataclass(frozen=True)
class Quade(RankTest):
    permutation_p_value: float | None


def quade(ranks: Floats, ranges: Floats, methods: list[str]) -> Quade:
    """Quade (1979): a patient weighs more the wider the range of their scores."""
    n, k = ranks.shape
    weights = stats.rankdata(ranges)
    mean_ranks = dict(zip(methods, (weights @ ranks / weights.sum()).tolist(), strict=True))
    centred = weights[:, None] * (ranks - (k + 1) / 2)
    between = float((centred.sum(axis=0) ** 2).sum() / n)
    within = float(((centred - centred.mean(axis=0)) ** 2).sum())
    if n == 1 or not centred.any():
        return Quade(mean_ranks, None, 1.0, 1.0)
    if within == 0:
        # Every patient gives the same order and weight. F is infinite, but the chance of that is not zero.
        _, tied = np.unique(ranks[0], return_counts=True)
        chance = (prod(map(factorial, tied.tolist())) / factorial(k)) ** (n - 1)
        return Quade(mean_ranks, None, chance, chance)
    statistic = (n - 1) * between / within
    p_value = float(stats.f.sf(statistic, k - 1, (n - 1) * (k - 1)))
    return Quade(mean_ranks, statistic, p_value, _permuted(centred) if n <= MAX_PERMUTED_PATIENTS else None)


def _permuted(centred: Floats) -> float:
    """Quade's p by shuffling each patient's scores. With few patients, F's p is much too small."""

    def between(*columns: Floats, axis: int) -> Any:
        return sum(column.sum(axis=axis) ** 2 for column in columns)

    with np.errstate(over="ignore"):  # SciPy counts the permutations in floating point
        result = stats.permutation_test(
            tuple(centred.T),
            between,
            permutation_type="samples",
            alternative="greater",
            vectorized=True,
            n_resamples=PERMUTATIONS,
            batch=1000,
            rng=0,
        )
    return float(result.pvalue)


def friedman(ranks: Floats, methods: list[str]) -> RankTest:
    """Corrected for ties. SciPy's version refuses two methods."""
    n, k = ranks.shape
    mean_ranks = dict(zip(methods, ranks.mean(axis=0).tolist(), strict=True))
    centred = ranks - (k + 1) / 2
    if n == 1 or not centred.any():
        return RankTest(mean_ranks, None, 1.0)
    statistic = float((k - 1) * (centred.sum(axis=0) ** 2).sum() / (centred**2).sum())
    return RankTest(mean_ranks, statistic, float(stats.chi2.sf(statistic, k - 1)))
