"""Comparing, joining and shortening records along their timeline."""

import math
from dataclasses import replace

import numpy as np

from flea_worker.record import Record, Series

# The slowest input is a mean that fades over a week. After 26, what is left is far below float32's precision.
MEMORY_S = 26 * 7 * 86_400


def _series(record: Record) -> dict[str, Series]:
    return {name: value for name, value in vars(record).items() if isinstance(value, Series)}


def _difference_s(one: Series, other: Series, step: int) -> float:
    """The first time at which two series differ, going forwards (1) or backwards (-1)."""
    shared = min(len(one), len(other))
    unequal = np.flatnonzero(
        (one.times_s[::step][:shared] != other.times_s[::step][:shared])
        | (one.values[::step][:shared] != other.values[::step][:shared])
    )
    place = unequal[0] if len(unequal) else shared
    times_s = [step * int(series.times_s[::step][place]) for series in (one, other) if place < len(series)]
    return step * min(times_s, default=math.inf)


def first_difference_s(one: Record, other: Record) -> float:
    return min(_difference_s(series, vars(other)[name], 1) for name, series in _series(one).items())


def last_difference_s(one: Record, other: Record) -> float:
    end_s = one.glucose_mg_dl.times_s[-1:]
    if one.iso_times(end_s) != other.iso_times(end_s):  # the offset in force may have been set long before
        return math.inf
    return max(_difference_s(series, vars(other)[name], -1) for name, series in _series(one).items())


def spliced(earlier: Record, later: Record, at_s: float) -> Record:
    joined = {}
    for name, series in _series(earlier).items():
        first, second = series.between(-math.inf, at_s), vars(later)[name].between(at_s, math.inf)
        joined[name] = Series(
            np.append(first.times_s, second.times_s), np.append(first.values, second.values)
        )
    return replace(earlier, **joined)  # type: ignore[arg-type]


def remembered(record: Record, since_s: float) -> Record:
    """All that forecasts from `since_s` on depend on. Each series keeps the value in force at the cut."""
    if since_s == -math.inf:
        return record
    kept = {}
    for name, series in _series(record).items():
        first = max(int(np.searchsorted(series.times_s, int(since_s) - MEMORY_S)) - 1, 0)
        kept[name] = Series(series.times_s[first:], series.values[first:])
    return replace(record, **kept)  # type: ignore[arg-type]
