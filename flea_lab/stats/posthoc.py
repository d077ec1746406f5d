"""Tests of which methods differ, from their mean ranks.

The published standard error of a difference in Quade's ranks, √(k(k+1)(2n+1)(k−1) / (18n(n+1))) for n
patients and k methods, is √((k−1)/2) times the true one: too small for two methods, right for three, and too
large for more. So no verdict rests on it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from flea_lab.extras import require
from flea_lab.stats.omnibus import Floats


@dataclass(frozen=True)
class PostHoc:
    """The control against one other method."""

    statistic: float  # z, positive where the control ranks better
    p_value: float
    adjusted_p_values: dict[str, float]


@dataclass(frozen=True)
class Nemenyi:
    critical_difference: float  # between Friedman's mean ranks
    p_values: dict[str, dict[str, float]]


def against_control(quade_ranks: dict[str, float], patients: int, control: str) -> dict[str, PostHoc]:
    """The post-hoc test on Quade's ranks, as the FLEA paper's Table 10 has it."""
    n, k = patients, len(quade_ranks)
    others = [method for method in quade_ranks if method != control]
    # The published error is the true one times sqrt((k - 1) / 2), so the verdict does not rest on it.
    error = np.sqrt(k * (k + 1) * (2 * n + 1) * (k - 1) / (18 * n * (n + 1)))
    z = np.array([quade_ranks[method] - quade_ranks[control] for method in others]) / error
    p_values = 2 * stats.norm.sf(np.abs(z))
    adjusted = adjust(p_values)
    return {
        method: PostHoc(float(z[i]), float(p_values[i]), {name: float(p[i]) for name, p in adjusted.items()})
        for i, method in enumerate(others)
    }


def adjust(p_values: Floats) -> dict[str, Floats]:
    """One family of p-values under each procedure."""
    multipletests = require("statsmodels.stats.multitest", "lab").multipletests
    count, order = len(p_values), np.argsort(p_values)
    finner = np.empty(count)
    with np.errstate(divide="ignore"):  # the logarithm is infinite at p = 1, which comes out right
        steps = -np.expm1(np.log1p(-p_values[order]) * count / np.arange(1, count + 1))
    finner[order] = np.maximum.accumulate(steps)
    # Li's p / (p + 1 - greatest) is 0 / 0 only for a p that underflowed beside a p of 1.
    li = np.divide(p_values, p_values + (1 - p_values.max()), out=np.ones(count), where=p_values.max() < 1)
    return {
        "bonferroni_dunn": multipletests(p_values, method="bonferroni")[1],
        "holm": multipletests(p_values, method="holm")[1],
        "hochberg": multipletests(p_values, method="simes-hochberg")[1],
        "finner": finner,
        "li": li,
    }


def nemenyi(ranks: Floats, methods: list[str], alpha: float) -> Nemenyi:
    n, k = ranks.shape
    table = require("scikit_posthocs", "lab").posthoc_nemenyi_friedman(ranks).to_numpy().tolist()
    return Nemenyi(
        float(stats.studentized_range.isf(alpha, k, np.inf) * np.sqrt(k * (k + 1) / (12 * n))),
        {a: dict(zip(methods, row, strict=True)) for a, row in zip(methods, table, strict=True)},
    )
