"""How doses and meals are absorbed, solved exactly at any time and from earlier events alone."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flea_worker.engine.evaluation import Doubles
from flea_worker.engine.jit import bare_kernel
from flea_worker.engine.ragged import Ints
from flea_worker.record import Series

# Hovorka et al. (2004).
ELIMINATION_PER_MIN = 0.138
INSULIN_VOLUME_L_PER_KG = 0.12
CARB_AVAILABILITY = 0.8
# The same two compartments, slowed so that an injection peaks after nine hours and lasts over a day.
LONG_ACTING_PEAK_MIN = 540.0

NO_EVENTS = Series()


@bare_kernel
def _decay(
    times_s: Ints, dose_times_s: Ints, doses: Doubles, rate_times_s: Ints, rates: Doubles, held: "Chain"
) -> None:
    first_out, second_out, tau_min = held
    first = second = rate = 0.0
    dose = change = out = 0
    step_s, kept = 0, 1.0
    never = 2**62
    now_s = -never
    while out < len(times_s):
        dose_s = dose_times_s[dose] if dose < len(doses) else never
        change_s = rate_times_s[change] if change < len(rates) else never
        next_s = min(dose_s, change_s, times_s[out])
        if first or rate:
            passed, steady = (next_s - now_s) / 60 / tau_min, rate * tau_min
            if next_s - now_s != step_s:  # most steps are as long as the last
                step_s, kept = next_s - now_s, np.exp(-passed)
            second = steady + (second - steady + (first - steady) * passed) * kept
            first = steady + (first - steady) * kept
        now_s = next_s
        if dose_s == now_s:
            first, dose = first + doses[dose], dose + 1
        elif change_s == now_s:
            rate, change = rates[change] / 60, change + 1
        else:
            first_out[out], second_out[out] = first, second
            out += 1


class Chain(NamedTuple):
    """Two compartments in a row, each draining with time constant `tau_min`, at a list of times."""

    first: Doubles
    second: Doubles
    tau_min: float

    def later(self, minutes: float) -> "Chain":
        """The chain some minutes on, if nothing more enters it."""
        passed = minutes / self.tau_min
        kept = np.exp(-passed)
        return Chain(self.first * kept, (self.second + self.first * passed) * kept, self.tau_min)

    @property
    def on_board(self) -> Doubles:
        return self.first + self.second

    @property
    def outflow_per_min(self) -> Doubles:
        return self.second / self.tau_min


def chain(times_s: Ints, tau_min: float, doses: Series, rates_per_h: Series = NO_EVENTS) -> Chain:
    """At each of the increasing times, what is left of the doses and rates recorded up to then."""
    arrays = (times_s, doses.times_s, doses.values, rates_per_h.times_s, rates_per_h.values)
    kinds = (np.int64, np.int64, np.float64, np.int64, np.float64)
    # Fresh arrays of one type each, so that a read-only or strided one never costs another compilation.
    fresh = [np.array(array, kind) for array, kind in zip(arrays, kinds, strict=True)]
    held = Chain(np.empty(len(times_s)), np.empty(len(times_s)), float(tau_min))
    _decay(*fresh, held)  # type: ignore[call-arg, arg-type]
    return held


@dataclass(frozen=True)
class Plasma:
    """Hovorka's plasma insulin from one depot under the skin."""

    depot: Chain
    direct: Chain  # the same doses, had they gone straight into the plasma

    def mu_per_l(self, weight_kg: float, minutes_later: float = 0) -> Doubles:
        depot, direct = self.depot.later(minutes_later), self.direct.later(minutes_later)
        tau, gap = depot.tau_min, ELIMINATION_PER_MIN - 1 / depot.tau_min
        # The partial fractions of dI/dt = S2 / (V tau) - k I.
        units = depot.second / (tau * gap) - (depot.first - direct.first) / (tau * gap) ** 2
        level: Doubles = np.maximum(units, 0) * 1000 / (INSULIN_VOLUME_L_PER_KG * weight_kg)
        return level


def plasma(times_s: Ints, tau_min: float, doses_u: Series, rates_u_per_h: Series = NO_EVENTS) -> Plasma:
    return Plasma(
        chain(times_s, tau_min, doses_u, rates_u_per_h),
        chain(times_s, 1 / ELIMINATION_PER_MIN, doses_u, rates_u_per_h),
    )
