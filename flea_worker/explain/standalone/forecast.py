"""The forecast task's inputs and result."""

import math
from collections.abc import Callable
from datetime import datetime
from functools import cache
from typing import Any

from flea.scoring.glucose import LOW_MG_DL
from flea.settings.tasks.forecast_inputs import HUGE_BOLUS_U, INSULIN_PEAK_MIN, MEAL_PEAK_MIN, TAPER_U
from flea_worker.absorption import (
    CARB_AVAILABILITY,
    ELIMINATION_PER_MIN,
    INSULIN_VOLUME_L_PER_KG,
    LONG_ACTING_PEAK_MIN,
)
from flea_worker.explain.standalone.course import own_course
from flea_worker.explain.standalone.models import (
    Model,
    Values,
    classified,
    in_formula_units,
    main_result,
    reported,
    value_of,
)
from flea_worker.explain.standalone.records import JITTER_S, Record, Series, chain, clock_angle, fading_mean
from flea_worker.tasks.forecast.measures import USUAL_DAYS, USUAL_DOUBT, USUAL_REACH_S
from flea_worker.tasks.forecast.own_course import SURGE_MG_DL
from flea_worker.windows import MAX_GAP_S

DAY_MIN = 1440


def infused(rates: Series, tau_min: float, time_s: float, later_min: float = 0) -> tuple[float, float]:
    """As `chain`, for hourly rates that each hold until the next, and stop at `time_s`."""
    first = second = before = 0.0
    for change_s, rate in [*rates.until(time_s), (time_s, 0.0)]:
        passed, steady = ((time_s - change_s) / 60 + later_min) / tau_min, (rate - before) / 60 * tau_min
        kept, before = math.exp(-passed), rate
        first, second = first + steady * (1 - kept), second + steady * (1 - (1 + passed) * kept)
    return first, second


def plasma_mu_per_l(record: Record, time_s: float, later_min: float) -> float:
    """Hovorka's plasma insulin, from a rapid and a long-acting depot."""

    def units(doses: Series, rates: Series, tau_min: float) -> float:
        def held(tau: float) -> list[float]:
            both = zip(
                chain(doses, tau, time_s, later_min), infused(rates, tau, time_s, later_min), strict=True
            )
            return [dosed + pumped for dosed, pumped in both]

        (first, second), (direct, _) = held(tau_min), held(1 / ELIMINATION_PER_MIN)
        gap = tau_min * ELIMINATION_PER_MIN - 1
        return max(second / gap - (first - direct) / gap**2, 0)

    rapid = units(record.bolus_u, record.basal_u_per_h, INSULIN_PEAK_MIN)
    slow = units(record.long_acting_u, Series(()), LONG_ACTING_PEAK_MIN)
    return (rapid + slow) * 1000 / (INSULIN_VOLUME_L_PER_KG * record.weight_kg)


def basal_acting_u(record: Record, time_s: float) -> float:
    slow = chain(record.long_acting_u, LONG_ACTING_PEAK_MIN, time_s)[1] / LONG_ACTING_PEAK_MIN
    return infused(record.basal_u_per_h, INSULIN_PEAK_MIN, time_s)[1] + INSULIN_PEAK_MIN * slow


def on_earlier_days(readings: Series, at_s: float) -> list[tuple[float, float]]:
    days_s = (at_s - 60 * DAY_MIN * day for day in range(1, USUAL_DAYS + 1))
    return [pair for s in days_s for pair in readings.during(s - USUAL_REACH_S, s + USUAL_REACH_S)]


def usual_mg_dl(readings: Series, time_s: float, due_s: float) -> float:
    values = [value for _, value in on_earlier_days(readings, due_s)]
    prior = fading_mean(readings, 7 * DAY_MIN, time_s)
    return (sum(values) + USUAL_DOUBT * prior) / (len(values) + USUAL_DOUBT)


def usual_rise_mg_dl(readings: Series, time_s: float, due_s: float) -> float:
    rises = [
        end - readings.at(end_s - (due_s - time_s))
        for end_s, end in on_earlier_days(readings, due_s)
        if readings.covers(end_s - (due_s - time_s) + JITTER_S, end_s, MAX_GAP_S)
    ]
    return sum(rises) / (len(rises) + USUAL_DOUBT)


def bateman_u(doses: Series, time_s: float, later_min: float) -> float:
    return 92 / (92 - 35) * (chain(doses, 92, time_s, later_min)[0] - chain(doses, 35, time_s, later_min)[0])


def basal_above_mean(rates: Series, tau_min: float, time_s: float) -> list[float]:
    steady = Series((start_s, 1.0) for start_s in rates.times_s[:1])
    mean = infused(rates, 3 * DAY_MIN, time_s)[0] / (infused(steady, 3 * DAY_MIN, time_s)[0] + 1e-12)
    both = zip(infused(rates, tau_min, time_s), infused(steady, tau_min, time_s), strict=True)
    return [given - mean * usual for given, usual in both]


def tapered(doses: Series) -> Series:
    return Series((s, TAPER_U * math.log1p(u / TAPER_U) + max(u - HUGE_BOLUS_U, 0)) for s, u in doses.pairs)


def bolus_starts(doses: Series) -> Series:
    """Doses under nine minutes apart are one extended bolus."""
    times_s = [time_s for time_s, dose in doses.pairs if dose > 0]
    pairs = zip([-math.inf, *times_s], times_s, strict=False)
    return Series((time_s, 1.0) for before_s, time_s in pairs if time_s - before_s >= 9 * 60)


def absorbed_between(doses: Series, tau_min: float, start_s: float, end_s: float) -> float:
    given = sum(dose for _, dose in doses.during(start_s, end_s))
    return given + sum(chain(doses, tau_min, start_s)) - sum(chain(doses, tau_min, end_s))


def carry(readings: Series, minutes: int, typical: float, horizon_min: int, time_s: float) -> float:
    """The slope of the rise over the horizon on the rise before it, in the last few days' readings."""
    above, below = 5 * minutes * typical, 5.0 * minutes
    for end_s, end in readings.until(time_s):
        middle_s, start_s = end_s - 60 * horizon_min, end_s - 60 * (horizon_min + minutes)
        if readings.covers(start_s + JITTER_S, end_s, MAX_GAP_S):
            before, after = readings.at(middle_s) - readings.at(start_s), end - readings.at(middle_s)
            weighted = before / max(abs(after), SURGE_MG_DL) * math.exp((end_s - time_s) / 60 / (3 * DAY_MIN))
            above, below = above + weighted * after, below + weighted * before
    return above / below


def pulse_bpm(rates: Series, time_s: float) -> float:
    excess, total, count, before_s = [], 0.0, 0.0, -math.inf
    for rate_s, rate in rates.until(time_s):
        kept = math.exp((before_s - rate_s) / 60 / DAY_MIN)
        total, count, before_s = total * kept + rate, count * kept + 1, rate_s
        excess.append((rate_s, rate - total / (count + 1e-9)))
    return fading_mean(Series(excess), 15, time_s, doubt=0.3)


def named_inputs(model: Model, record: Record, time: datetime) -> dict[str, float]:
    readings, time_s, history_min = record.glucose_mg_dl, record.seconds(time), model.framing["history_min"]
    if not readings.during(time_s - 1e-3, time_s):
        raise ValueError(f"There is no reading at {time}. A forecast needs the time of one.")
    if not readings.covers(time_s - 60 * history_min + JITTER_S, time_s, MAX_GAP_S):
        raise ValueError(
            f"{time} needs {history_min} minutes of readings before it, with no gap over "
            f"{MAX_GAP_S // 60} minutes."
        )
    due_s = time_s + 60 * model.framing["horizon"]
    moves = [readings.at(time_s - s) - readings.at(time_s - s - 300) for s in range(0, 3600, 300)]
    signals, rates = vars(record), record.basal_u_per_h
    course = cache(lambda: own_course(readings, model.framing["horizon"], time_s))

    def ahead(minutes: int) -> tuple[float, float]:
        return (time_s + 60 * minutes, 0) if model.framing["what_if"] else (time_s, minutes)

    measures: dict[str, Callable[..., float]] = {
        "glucose": lambda minutes: readings.at(time_s - 60 * minutes),
        "rise": lambda minutes: readings.at(time_s) - readings.at(time_s - 60 * minutes),
        "excess": lambda: readings.at(time_s) - fading_mean(readings, DAY_MIN, time_s),
        "swing": lambda: sum(map(abs, moves)) / len(moves),
        "carry": lambda minutes, typical: carry(readings, minutes, typical, model.framing["horizon"], time_s),
        "course": lambda first, stop: sum(course()[first:stop]),
        "plasma": lambda minutes: plasma_mu_per_l(record, *ahead(minutes)),
        "gut": lambda minutes: (
            CARB_AVAILABILITY * chain(record.carbs_g, MEAL_PEAK_MIN, *ahead(minutes))[1] / MEAL_PEAK_MIN
        ),
        "bateman": lambda minutes: bateman_u(record.bolus_u, *ahead(minutes)),
        "on_board": lambda signal, tau_min: sum(chain(signals[signal], tau_min, time_s)),
        "acting": lambda signal, tau_min: chain(signals[signal], tau_min, time_s)[1],
        "tapered_acting": lambda tau_min: chain(tapered(record.bolus_u), tau_min, time_s)[1],
        "basal_acting": lambda: basal_acting_u(record, time_s),
        "usual": lambda: usual_mg_dl(readings, time_s, due_s),
        "usual_rise": lambda: usual_rise_mg_dl(readings, time_s, due_s),
        "pace": lambda signal, tau_min: chain(signals[signal], tau_min, time_s)[0] / tau_min,
        "basal_rate_above_mean": lambda tau_min: basal_above_mean(rates, tau_min, time_s)[0] / tau_min * 60,
        "basal_on_board_above_mean": lambda tau_min: sum(basal_above_mean(rates, tau_min, time_s)),
        "bolus_count": lambda tau_min: sum(chain(bolus_starts(record.bolus_u), tau_min, time_s)),
        "absorbed_ahead": lambda signal, tau_min: absorbed_between(signals[signal], tau_min, time_s, due_s),
        "clock_sin": lambda: math.sin(clock_angle(time)),
        "clock_cos": lambda: math.cos(clock_angle(time)),
        "pulse": lambda: pulse_bpm(record.heart_rate_bpm, time_s),
    }
    return {
        name: in_formula_units(model, name, measures[measure](*arguments), 1e-9)
        for name, (measure, *arguments) in model.recipes.items()
    }


def result(model: Model, inputs: Values) -> dict[str, Any]:
    forecast_mg_dl, overflowed = main_result(model, inputs)
    lower_mg_dl, upper_mg_dl, risk, warning = None, None, None, forecast_mg_dl < LOW_MG_DL
    if model.side:
        side = {name: value_of(f, {**inputs, "F": forecast_mg_dl}) for name, f in model.side.items()}
        # If a side formula overflows, the interval is the whole range and the plain rule warns.
        below, above = (math.inf if math.isnan(side[n]) else max(side[n], 0) for n in ("below", "above"))
        lower_mg_dl, upper_mg_dl = reported(forecast_mg_dl - below), reported(forecast_mg_dl + above)
        margin = side["low_odds"] - side["low_threshold"]
        warning = warning if math.isnan(margin) else margin >= 0
        risk = None if math.isnan(side["low_odds"]) else round(0.5 + 0.5 * math.tanh(side["low_odds"] / 2), 4)
    return {
        **classified("forecast_mg_dl", forecast_mg_dl),
        "low_warning": warning,
        "lower_mg_dl": lower_mg_dl,
        "upper_mg_dl": upper_mg_dl,
        "low_risk": risk,
        "overflowed": overflowed,
    }
