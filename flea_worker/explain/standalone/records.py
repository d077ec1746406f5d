"""A patient's record, and the signals that every task derives from one."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from datetime import UTC, datetime
from itertools import pairwise

Pairs = Iterable[tuple[datetime, float]]
DAY_S = 86_400
JITTER_S = 30  # a sensor's clock wanders, and that must not cost a window its outermost reading


class Series:
    """Values in order of time, in seconds."""

    def __init__(self, pairs: Iterable[tuple[float, float]]) -> None:
        self.pairs = sorted(pairs)
        self.times_s = [time_s for time_s, _ in self.pairs]

    def during(self, after_s: float, until_s: float) -> list[tuple[float, float]]:
        return self.pairs[bisect_right(self.times_s, after_s) : bisect_right(self.times_s, until_s)]

    def until(self, time_s: float) -> list[tuple[float, float]]:
        return self.during(-math.inf, time_s)

    def at(self, time_s: float) -> float:
        """On the line between the two nearest values."""
        index = bisect_right(self.times_s, time_s)
        (before_s, before), (after_s, after) = (
            self.pairs[max(index - 1, 0)],
            self.pairs[min(index, len(self.pairs) - 1)],
        )
        return (
            before + (after - before) / (after_s - before_s) * (time_s - before_s)
            if after_s > before_s
            else before
        )

    def covers(self, start_s: float, end_s: float, max_gap_s: float) -> bool:
        first, last = bisect_right(self.times_s, start_s) - 1, bisect_left(self.times_s, end_s)
        gaps_s = (later - earlier for earlier, later in pairwise(self.times_s[first : last + 1]))
        return first >= 0 and last < len(self.times_s) and all(gap_s <= max_gap_s for gap_s in gaps_s)


class Record:
    """One patient's record. Each signal is a list of (datetime, value), and one that is left out reads as 0.

    A basal rate holds until the next. Steps and calories are those since the previous value. Times are on the
    patient's clock, and either all have a time zone or none has.
    """

    def __init__(
        self,
        glucose_mg_dl: Pairs,
        *,
        bolus_u: Pairs = (),
        basal_u_per_h: Pairs = (),
        long_acting_u: Pairs = (),
        carbs_g: Pairs = (),
        heart_rate_bpm: Pairs = (),
        steps: Pairs = (),
        calories_kcal: Pairs = (),
        weight_kg: float = 70.0,
    ) -> None:
        readings = list(glucose_mg_dl)
        self.zoned = bool(readings) and readings[0][0].utcoffset() is not None
        self.glucose_mg_dl = self._series("glucose_mg_dl", readings)
        self.bolus_u = self._series("bolus_u", bolus_u)
        self.basal_u_per_h = self._series("basal_u_per_h", basal_u_per_h)
        self.long_acting_u = self._series("long_acting_u", long_acting_u)
        self.carbs_g = self._series("carbs_g", carbs_g)
        self.heart_rate_bpm = self._series("heart_rate_bpm", heart_rate_bpm)
        self.steps = self._series("steps", steps)
        self.calories_kcal = self._series("calories_kcal", calories_kcal)
        self.weight_kg = weight_kg
        if all(value < 35 for _, value in readings):
            raise ValueError("glucose_mg_dl is empty, or is in mmol/L. Give readings in mg/dL.")
        if not 0 < weight_kg < math.inf:
            raise ValueError("weight_kg must be a number above 0.")

    def seconds(self, time: datetime) -> float:
        if (time.utcoffset() is not None) != self.zoned:
            raise ValueError("Some times have a time zone and some have none. Give one to all, or to none.")
        return (time if self.zoned else time.replace(tzinfo=UTC)).timestamp()

    def _series(self, name: str, pairs: Pairs) -> Series:
        series = Series((self.seconds(time), float(value)) for time, value in pairs)
        if not all(0 <= value < math.inf for _, value in series.pairs):
            raise ValueError(f"{name} has a value that is negative or not finite. Leave missing values out.")
        if len(set(series.times_s)) < len(series.times_s):
            raise ValueError(f"{name} has two values at one time. Make them one.")
        return series


def clock_angle(time: datetime, later_s: float = 0) -> float:
    return (3600 * time.hour + 60 * time.minute + time.second + later_s) * (2 * math.pi / DAY_S)


def chain(doses: Series, tau_min: float, time_s: float, later_min: float = 0) -> tuple[float, float]:
    """Two compartments in a row: what each holds, `later_min` on, of the doses recorded up to `time_s`."""
    first = second = 0.0
    for dose_s, dose in doses.until(time_s):
        passed = ((time_s - dose_s) / 60 + later_min) / tau_min
        left = dose * math.exp(-passed)
        first, second = first + left, second + left * passed
    return first, second


def fading_mean(series: Series, tau_min: float, time_s: float, doubt: float = 1e-9) -> float:
    """A mean in which older values count less. `doubt` pulls it to 0 where values are few or old."""
    total = count = 0.0
    for value_s, value in series.until(time_s):
        weight = math.exp((value_s - time_s) / 60 / tau_min)
        total, count = total + weight * value, count + weight
    return total / (count + doubt)
