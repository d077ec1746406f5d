"""What has lately followed readings like the latest, in the patient's own record.

Exponentially weighted least squares, refitted at each reading on earlier readings alone. It reads no dose,
and lets a formula that all patients share follow each one's habits.
"""

from itertools import combinations_with_replacement

import numpy as np

from flea.settings.tasks.forecast_inputs import COURSE_MIN, TYPICAL_COURSE, course_terms
from flea_worker.absorption import chain
from flea_worker.engine.evaluation import Doubles
from flea_worker.record import Series
from flea_worker.windows import Times, origins

COURSE_FADE_MIN = 7 * 1440
COURSE_DOUBT = 100.0  # the ridge penalty, which pulls the weights to the typical ones
SURGE_MG_DL = 15  # a larger move counts for less, so that meals do not rule the fit


def own_course(readings: Series, horizon: int, times_s: Times) -> Doubles:
    """[term, time]: the rise to the horizon that each of `course_terms` stands for."""

    def terms(at_s: Times) -> Doubles:
        earlier = [np.interp(at_s - 60 * ago, readings.times_s, readings.values) for ago in COURSE_MIN]
        return np.array(course_terms(earlier))

    ends_s = origins(readings, horizon + COURSE_MIN[-1])
    end, start = (np.interp(ends_s - 60 * ago, readings.times_s, readings.values) for ago in (0, horizon))
    before, rise = terms(ends_s - 60 * horizon), end - start
    weighted = before / np.maximum(np.abs(rise), SURGE_MG_DL)

    def faded(products: Doubles) -> Doubles:
        return chain(times_s, COURSE_FADE_MIN, Series(ends_s, products)).first

    count = len(TYPICAL_COURSE)
    gram = np.empty((len(times_s), count, count))
    for i, j in combinations_with_replacement(range(count), 2):
        gram[:, i, j] = gram[:, j, i] = faded(weighted[i] * before[j]) + COURSE_DOUBT * (i == j)
    moments = np.transpose([faded(row * rise) for row in weighted]) + COURSE_DOUBT * np.array(TYPICAL_COURSE)
    rises: Doubles = np.linalg.solve(gram, moments[:, :, None])[:, :, 0].T * terms(times_s)
    return rises
