"""Two methods on the same patients: Wilcoxon's test and effect sizes, from the differences in score.

Wilcoxon's test leaves out tied patients. The mean difference has a t interval, the Hodges–Lehmann estimate a
signed-rank interval, and the share of untied patients won a Clopper–Pearson interval.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import stats

from flea_lab.stats.omnibus import Floats


@dataclass(frozen=True)
class Estimate:
    value: float
    low: float | None  # None where the patients are too few for an interval
    high: float | None


@dataclass(frozen=True)
class Wilcoxon:
    statistic: float
    p_value: float


@dataclass(frozen=True)
class Effect:
    """The control against one other method. Differences are control minus other, in the score's unit."""

    mean_difference: Estimate
    hodges_lehmann: Estimate
    wins: int
    ties: int
    losses: int
    win_share: Estimate | None  # of the patients without a tie


def wilcoxon(differences: Floats) -> Wilcoxon:
    untied = differences[differences != 0]
    if len(untied) < 2:
        return Wilcoxon(0.0, 1.0)
    result = stats.wilcoxon(untied)
    return Wilcoxon(float(result.statistic), float(result.pvalue))


def effect(differences: Floats, lower_is_better: bool, alpha: float) -> Effect:
    gains = -differences if lower_is_better else differences
    wins, losses = int((gains > 0).sum()), int((gains < 0).sum())
    share = None
    if wins + losses:
        low, high = stats.binomtest(wins, wins + losses).proportion_ci(1 - alpha)
        share = Estimate(wins / (wins + losses), float(low), float(high))
    ties = len(gains) - wins - losses
    return Effect(_mean(differences, alpha), _hodges_lehmann(differences, alpha), wins, ties, losses, share)


def _mean(differences: Floats, alpha: float) -> Estimate:
    n, mean = len(differences), float(differences.mean())
    if n < 2:
        return Estimate(mean, None, None)
    margin = float(stats.t.isf(alpha / 2, n - 1) * differences.std(ddof=1) / np.sqrt(n))
    return Estimate(mean, mean - margin, mean + margin)


def _hodges_lehmann(differences: Floats, alpha: float) -> Estimate:
    """The median of all pairwise averages, with the interval that the signed-rank test would not reject."""
    first, second = np.triu_indices(len(differences))
    averages = np.sort(differences[first] + differences[second]) / 2
    median, tail = float(np.median(averages)), _rejected_rank_sums(len(differences), alpha)
    if not tail:
        return Estimate(median, None, None)
    return Estimate(median, float(averages[tail - 1]), float(averages[-tail]))


@lru_cache(maxsize=8)
def _rejected_rank_sums(n: int, alpha: float) -> int:
    """How many of the smallest signed-rank sums fit in a tail of alpha / 2."""
    chances = np.zeros(n * (n + 1) // 4 + 1)
    chances[0] = 1
    for rank in range(1, n + 1):
        chances[rank:] += chances[:-rank].copy()
        chances /= 2
    return int(np.searchsorted(np.cumsum(chances), alpha / 2, side="right"))
