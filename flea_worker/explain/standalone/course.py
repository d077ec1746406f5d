"""The regression behind the inputs `momentum` and `drift`."""

import math
from functools import lru_cache
from itertools import pairwise
from operator import mul

from flea.settings.tasks.forecast_inputs import COURSE_MIN, TYPICAL_COURSE
from flea_worker.explain.standalone.records import JITTER_S, Series
from flea_worker.tasks.forecast.own_course import COURSE_DOUBT, COURSE_FADE_MIN, SURGE_MG_DL
from flea_worker.windows import MAX_GAP_S


def course_terms(readings: Series, time_s: float) -> list[float]:
    values = [readings.at(time_s - 60 * ago) for ago in COURSE_MIN]
    return [*(later - before for later, before in pairwise(values)), 14 * math.log(values[0] / 140), 3.0]


def solved(rows: list[list[float]]) -> list[float]:
    """Gauss-Jordan elimination of an augmented matrix. A positive definite one needs no pivoting."""
    for i in range(len(rows)):
        pivot = [value / rows[i][i] for value in rows[i]]
        rows = [[value - row[i] * p for value, p in zip(row, pivot, strict=True)] for row in rows]
        rows[i] = pivot
    return [row[-1] for row in rows]


@lru_cache(maxsize=1)
def course_examples(readings: Series, horizon_min: int) -> list[list[float]]:
    """A row for each rise over the horizon: the time of its end, the terms at its start, and its size."""
    rows = []
    for end_s, end in readings.pairs:
        start_s = end_s - 60 * horizon_min
        if readings.covers(start_s - 60 * COURSE_MIN[-1] + JITTER_S, end_s, MAX_GAP_S):
            rows.append([end_s, *course_terms(readings, start_s), end - readings.at(start_s)])
    return rows


def own_course(readings: Series, horizon_min: int, time_s: float) -> list[float]:
    """The rise to the horizon that each term stands for, by a ridge regression on the earlier readings."""
    rows = [row for row in course_examples(readings, horizon_min) if row[0] <= time_s]
    fades = [math.exp((r[0] - time_s) / 60 / COURSE_FADE_MIN) / max(abs(r[-1]), SURGE_MG_DL) for r in rows]
    columns = [[row[place] for row in rows] for place in range(1, len(TYPICAL_COURSE) + 2)]
    normal = []
    for i, typical in enumerate(TYPICAL_COURSE):
        weighted = list(map(mul, fades, columns[i]))
        normal.append([sum(map(mul, weighted, column)) for column in columns])
        normal[i][i] += COURSE_DOUBT
        normal[i][-1] += COURSE_DOUBT * typical
    return [w * term for w, term in zip(solved(normal), course_terms(readings, time_s), strict=True)]
