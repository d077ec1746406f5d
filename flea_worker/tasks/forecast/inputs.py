"""The forecast task's inputs. Each uses only what was recorded up to its time, unless `what_if` is on."""

import re
from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from flea.scoring.glucose import mg_dl_per
from flea.settings import Framing
from flea.settings.tasks import inputs_of
from flea_worker import absorption
from flea_worker.absorption import Chain, Plasma, chain, plasma
from flea_worker.engine.evaluation import Doubles
from flea_worker.engine.table import Floats
from flea_worker.record import Record, Series
from flea_worker.windows import Times, origins

# Joedicke et al. give no constants. These put the peak at 55 minutes, as in Hovorka's model.
_BATEMAN_PER_MIN = (1 / 35, 1 / 92)
_DAY_MIN = 1440
_TYPICAL_CARRY = {10: 1.1, 30: 0.3}  # where a record is too short to tell
_SAME_BOLUS_S = 9 * 60  # doses closer than this are one extended bolus


def fading_mean(times_s: Times, series: Series, tau_min: float, doubt: float = 1e-9) -> Doubles:
    """A mean in which older values count less. `doubt` pulls it to 0 where values are few or old."""
    ones = Series(series.times_s, np.ones(len(series)))
    return chain(times_s, tau_min, series).first / (chain(times_s, tau_min, ones).first + doubt)


class Inputs(Mapping[str, Floats]):
    """Columns by name at the given reading times, each computed when it is first asked for."""

    def __init__(self, record: Record, framing: Framing, times_s: Times) -> None:
        self._record, self._framing, self.times_s = record, framing, times_s
        self._specs = inputs_of(framing)
        self._columns: dict[str, Floats] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(self._specs)

    def __len__(self) -> int:
        return len(self._specs)

    def __getitem__(self, name: str) -> Floats:
        if name not in self._columns:
            spec = self._specs[name]
            if spec.family in ("G", "dG", "I", "C", "bateman", "carry"):
                minutes = int(re.sub(r"\D", "", name) or 0)
                column = getattr(self, f"_{spec.family.lower()}_at")(minutes)
            else:
                column = getattr(self, f"_{name.lower()}")()
            scale = mg_dl_per(self._framing.formula_unit) if spec.unit == self._framing.formula_unit else 1.0
            # Values that have all but died away would be denormal, which some processors compute slowly.
            self._columns[name] = np.where(np.abs(column) < 1e-9, 0, column / scale).astype(np.float32)
        return self._columns[name]

    @cached_property
    def now_mg_dl(self) -> Doubles:
        return self._g_at(0)

    def _g_at(self, minutes_ago: int) -> Doubles:
        # Each time is a reading's, so both ends of an interpolation lie at or before it.
        readings = self._record.glucose_mg_dl
        return np.interp(self.times_s - 60 * minutes_ago, readings.times_s, readings.values)

    def _dg_at(self, minutes: int) -> Doubles:
        return self.now_mg_dl - self._g_at(minutes)

    def _swing(self) -> Doubles:
        mean: Doubles = np.abs(np.diff([self._g_at(m) for m in range(0, 61, 5)], axis=0)).mean(axis=0)
        return mean

    def _ahead(self, minutes: int) -> Times:
        return self.times_s + 60 * minutes

    def _depots(self, times_s: Times) -> tuple[Plasma, Plasma]:
        record = self._record
        return (
            plasma(times_s, absorption.INSULIN_PEAK_MIN, record.bolus_u, record.basal_u_per_h),
            plasma(times_s, absorption.LONG_ACTING_PEAK_MIN, record.long_acting_u),
        )

    @cached_property
    def _depots_now(self) -> tuple[Plasma, Plasma]:
        return self._depots(self.times_s)

    def _i_at(self, minutes: int) -> Doubles:
        what_if = self._framing.what_if
        rapid, slow = self._depots(self._ahead(minutes)) if what_if else self._depots_now
        later, weight_kg = 0 if what_if else minutes, self._record.weight_kg
        return rapid.mu_per_l(weight_kg, later) + slow.mu_per_l(weight_kg, later)

    def _absorbing(self, doses: Series, tau_min: float, minutes: int) -> Chain:
        if self._framing.what_if:
            return chain(self._ahead(minutes), tau_min, doses)
        return chain(self.times_s, tau_min, doses).later(minutes)

    def _c_at(self, minutes: int) -> Doubles:
        gut = self._absorbing(self._record.carbs_g, absorption.MEAL_PEAK_MIN, minutes)
        return absorption.CARB_AVAILABILITY * gut.outflow_per_min

    def _bateman_at(self, minutes: int) -> Doubles:
        rise, fall = _BATEMAN_PER_MIN
        left, waiting = (
            self._absorbing(self._record.bolus_u, 1 / rate, minutes).first for rate in (fall, rise)
        )
        return rise / (rise - fall) * (left - waiting)

    def _carry_at(self, minutes: int) -> Doubles:
        """The slope of the rise over the horizon on the rise before it, in the last few days' readings.

        It tells a shared formula how far this patient's trends tend to go on.
        """
        readings, horizon = self._record.glucose_mg_dl, self._framing.horizon
        ends_s = origins(readings, horizon + minutes)
        end, middle, start = (
            np.interp(ends_s - 60 * ago, readings.times_s, readings.values)
            for ago in (0, horizon, horizon + minutes)
        )
        weighted = (middle - start) / np.maximum(np.abs(end - middle), 15)  # a meal's surge must not rule
        above, below = (
            chain(self.times_s, 3 * _DAY_MIN, Series(ends_s, weighted * rise)).first
            for rise in (end - middle, middle - start)
        )
        return (above + 5 * minutes * _TYPICAL_CARRY[minutes]) / (below + 5 * minutes)

    def _excess(self) -> Doubles:
        return self.now_mg_dl - fading_mean(self.times_s, self._record.glucose_mg_dl, _DAY_MIN)

    def _iob(self) -> Doubles:
        return chain(self.times_s, absorption.INSULIN_PEAK_MIN, self._record.bolus_u).on_board

    def _iob_new(self) -> Doubles:
        return chain(self.times_s, 20, self._record.bolus_u).on_board

    def _iob_acting(self) -> Doubles:
        return chain(self.times_s, absorption.INSULIN_PEAK_MIN, self._record.bolus_u).second

    def _basal_above_mean(self, tau_min: float) -> Chain:
        """The chain of the basal rate, less that of a steady rate at its three-day mean."""
        rates = self._record.basal_u_per_h
        unit_rate = Series(rates.times_s[:1], np.ones(min(len(rates), 1)))
        given, steady, given_long, steady_long = (
            chain(self.times_s, tau, absorption.NO_EVENTS, series)
            for tau in (tau_min, 3 * _DAY_MIN)
            for series in (rates, unit_rate)
        )
        mean = given_long.first / (steady_long.first + 1e-12)
        return Chain(given.first - mean * steady.first, given.second - mean * steady.second, tau_min)

    def _basal_now(self) -> Doubles:
        return self._basal_above_mean(10).first / 10 * 60

    def _basal_extra(self) -> Doubles:
        return self._basal_above_mean(absorption.INSULIN_PEAK_MIN).on_board

    def _bolus_count(self, tau_min: float) -> Doubles:
        """A bolus is often the only trace of a meal. Counting boluses lets their size mean insulin alone."""
        doses = self._record.bolus_u
        times_s = doses.times_s[doses.values > 0]
        starts_s = times_s[np.diff(times_s, prepend=-(2**62)) >= _SAME_BOLUS_S]
        return chain(self.times_s, tau_min, Series(starts_s, np.ones(len(starts_s)))).on_board

    def _boluses(self) -> Doubles:
        return self._bolus_count(20)

    def _boluses_90(self) -> Doubles:
        return self._bolus_count(45)

    def _cob(self) -> Doubles:
        return chain(self.times_s, absorption.MEAL_PEAK_MIN, self._record.carbs_g).on_board

    def _cob_new(self) -> Doubles:
        return chain(self.times_s, 15, self._record.carbs_g).on_board

    def _clock_angle(self) -> Doubles:
        return (self.times_s + self._record.offsets_s(self.times_s)) % 86_400 * (2 * np.pi / 86_400)

    def _clock_sin(self) -> Doubles:
        return np.sin(self._clock_angle())

    def _clock_cos(self) -> Doubles:
        return np.cos(self._clock_angle())

    def _absorbed_ahead(self, doses: Series, tau_min: float) -> Doubles:
        def absorbed(times_s: Times) -> Doubles:
            given = np.concatenate([[0], np.cumsum(doses.values)])[
                np.searchsorted(doses.times_s, times_s, "right")
            ]
            gone: Doubles = given - chain(times_s, tau_min, doses).on_board
            return gone

        return absorbed(self._ahead(self._framing.horizon)) - absorbed(self.times_s)

    def _bolus_ahead(self) -> Doubles:
        return self._absorbed_ahead(self._record.bolus_u, absorption.INSULIN_PEAK_MIN)

    def _carbs_ahead(self) -> Doubles:
        return self._absorbed_ahead(self._record.carbs_g, absorption.MEAL_PEAK_MIN)

    def _pulse(self) -> Doubles:
        rates = self._record.heart_rate_bpm
        excess = Series(rates.times_s, rates.values - fading_mean(rates.times_s, rates, _DAY_MIN))
        return fading_mean(self.times_s, excess, 15, doubt=0.3)

    def _steps(self) -> Doubles:
        return chain(self.times_s, 20, self._record.steps).first / 20

    def _burn(self) -> Doubles:
        return chain(self.times_s, 20, self._record.calories_kcal).first / 20


class Rows(Mapping[str, Floats]):
    """Some of the rows of an `Inputs`."""

    def __init__(self, inputs: Inputs, times_s: Times) -> None:
        self._inputs, self.times_s = inputs, times_s
        self._rows = np.searchsorted(inputs.times_s, times_s)
        self._columns: dict[str, Floats] = {}
        self.now_mg_dl = inputs.now_mg_dl[self._rows]

    def __iter__(self) -> Iterator[str]:
        return iter(self._inputs)

    def __len__(self) -> int:
        return len(self._inputs)

    def __getitem__(self, name: str) -> Floats:
        if name not in self._columns:
            self._columns[name] = self._inputs[name][self._rows]
        return self._columns[name]
