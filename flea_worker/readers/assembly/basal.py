"""The basal rate that a pump really gave: its schedule, under temporary rates and suspensions."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import NamedTuple

from flea_worker.readers.draft import Draft
from flea_worker.readers.text.times import Times

Step = tuple[float, float]  # a time, and the value that holds from then on


class Temporary(NamedTuple):
    """Holds for its duration, or until the next one starts. With no duration it only cancels."""

    start_s: float
    duration_s: float
    u_per_h: float = math.nan
    factor: float = math.nan  # of the scheduled rate, if there is no rate


def add_basal(
    draft: Draft,
    as_times: Callable[[list[float]], Times],
    schedule: Sequence[Step],
    temporaries: Sequence[Temporary],
    suspensions: Sequence[Step] = (),  # 1 stops the pump and 0 starts it again
) -> None:
    timed = [[e for e in entries if not math.isnan(e[0])] for entries in (schedule, suspensions)]
    planned, stops = (sorted(entries, key=lambda step: step[0]) for entries in timed)
    # Of two that start together, a cancellation belongs to the one before.
    temps = sorted(
        (t for t in temporaries if not math.isnan(t.start_s)), key=lambda t: (t.start_s, t.duration_s > 0)
    )
    untimed = len(schedule) + len(temporaries) + len(suspensions) - len(planned) - len(temps) - len(stops)
    draft.count("Basal rates dropped for want of a date and time", untimed)
    planned_s, temps_s, stops_s = ([entry[0] for entry in entries] for entries in (planned, temps, stops))
    ends_s = [
        temp.start_s + temp.duration_s
        for temp, next_s in zip(temps, [*temps_s[1:], math.inf], strict=False)
        if 0 < temp.duration_s < next_s - temp.start_s
    ]
    span_s = draft.glucose_span_s()
    times_s: list[float] = []
    rates: list[float] = []
    for time_s in sorted({*planned_s, *temps_s, *stops_s, *ends_s}):
        rate = planned[index - 1][1] if (index := bisect_right(planned_s, time_s)) else math.nan
        if index := bisect_right(temps_s, time_s):
            temp = temps[index - 1]
            if time_s < temp.start_s + temp.duration_s:
                scaled = 0.0 if temp.factor == 0 else rate * temp.factor
                rate = scaled if math.isnan(temp.u_per_h) else temp.u_per_h
        if (index := bisect_right(stops_s, time_s)) and stops[index - 1][1]:
            rate = 0.0
        if math.isnan(rate):
            if span_s is None or time_s < span_s[1]:
                draft.count("Stretches whose basal rate is not in the files, and counts as zero")
            if not rates:
                continue
            rate = 0.0
        times_s.append(time_s)
        rates.append(rate)
    draft.add("basal_u_per_h", as_times(times_s), rates)
