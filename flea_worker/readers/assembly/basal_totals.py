"""Basal that a pump reports only as a total for a day or an hour.

Spread over its period, a total tells of the future: an automatic pump gives more because glucose rose.
So a record gets two series: the rates in hindsight, and those that could be known at each time.

The first spreads each total evenly. The second is the rate of the day or hour before or, after a day with no
total, the pump's programme.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flea_worker.readers.assembly.basal import AsTimes, Step, add_rates
from flea_worker.readers.draft import HINDSIGHT, Draft
from flea_worker.readers.text.times import Floats


class Period(NamedTuple):
    """Lists of periods are in order, and do not overlap."""

    start_s: float
    end_s: float
    value: float = math.nan


def rates_at(steps: Sequence[Step], times_s: Floats) -> Floats:
    starts_s, rates = np.array([(-math.inf, math.nan), *steps]).T
    return np.asarray(rates[np.searchsorted(starts_s, times_s, side="right") - 1], np.float64)


def as_steps(periods: Sequence[Period]) -> list[Step]:
    """Each period's value, and NaN between them."""
    return [step for p in periods for step in ((p.start_s, p.value), (p.end_s, math.nan))]


def overlaid(under: Sequence[Step], over: Sequence[Step]) -> list[Step]:
    """The rates of `over` where it has one, and elsewhere those of `under`."""
    if not over:
        return list(under)
    times_s = np.unique([step[0] for step in (*under, *over)])
    top = rates_at(over, times_s)
    rates = np.where(np.isnan(top), rates_at(under, times_s), top)
    # An unchanged rate stays once an hour, so that a long stretch of it does not pass for a missing log.
    kept = (np.diff(np.nan_to_num(rates, nan=-1), prepend=-1) != 0) | (
        np.diff(times_s // 3600, prepend=0) > 0
    )
    return list(zip(times_s[kept].tolist(), rates[kept].tolist(), strict=True))


def remainders(steps: Sequence[Step], totals: Sequence[Period]) -> list[tuple[float, float]]:
    """For each total, the units that `steps` leave unexplained and the hours in which they are unknown."""
    if not totals:
        return []
    starts_s, ends_s, totals_u = np.array(totals).T
    times_s = np.unique([*(step[0] for step in steps), *starts_s, *ends_s])
    rates, hours = rates_at(steps, times_s)[:-1], np.diff(times_s) / 3600
    given_u, unknown_h = (
        np.interp(ends_s, times_s, sums) - np.interp(starts_s, times_s, sums)
        for parts in (np.nan_to_num(rates) * hours, np.isnan(rates) * hours)
        for sums in [np.append(0, np.cumsum(parts))]
    )
    return list(zip((totals_u - given_u).tolist(), unknown_h.tolist(), strict=True))


def add_with_hindsight(draft: Draft, as_times: AsTimes, delivered: list[Step], known: list[Step]) -> None:
    times_s = np.unique([step[0] for step in (*delivered, *known)])
    if np.array_equal(rates_at(delivered, times_s), rates_at(known, times_s), equal_nan=True):
        add_rates(draft, as_times, delivered)
        return
    add_rates(draft, as_times, delivered, HINDSIGHT)
    span_s = draft.glucose_span_s() or (0, math.inf)
    # Starting both series together lets tidy CSV tell "not known yet" from "no such column".
    known = overlaid([(float(times_s[0]), 0.0)], [step for step in known if step[0] <= span_s[1]])
    draft.add("basal_u_per_h", as_times([step[0] for step in known]), [step[1] for step in known])


def add_hourly(draft: Draft, as_times: AsTimes, delivered: list[Step], known: list[Step]) -> None:
    draft.note("Basal is each hour's total, spread evenly. A forecast sees it only once the hour is over.")
    add_with_hindsight(draft, as_times, delivered, known)


def warn_of_daily_totals(draft: Draft, days: int) -> None:
    if days:
        draft.warn(
            f"Days whose automatic basal is exported only as a total: {days:,}. Its timing is unknown, so it "
            "is spread evenly. A forecast sees the day before's rate instead, and never that day's total."
        )
