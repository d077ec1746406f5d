"""The postmeal task's inputs and result."""

import math
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from typing import Any

from flea.settings.tasks.forecast_inputs import INSULIN_PEAK_MIN
from flea.settings.tasks.postmeal import GLUCOSE, RISE, STEPS
from flea_worker.absorption import LONG_ACTING_PEAK_MIN
from flea_worker.explain.standalone.models import Model, classified, in_formula_units, reported, value_of
from flea_worker.explain.standalone.records import (
    DAY_S,
    JITTER_S,
    Record,
    Series,
    chain,
    clock_angle,
    fading_mean,
)
from flea_worker.tasks.postmeal.segments import HISTORY_RULE, MAX_BRIDGE_S, STEP_S
from flea_worker.windows import MAX_GAP_S

HALF_HOUR_S = 1800


def berger_u_per_h(minutes: float, dose_u: float) -> float:
    half = math.pow(5.2 * dose_u + 41, 1.6)
    return 60 * dose_u * 1.6 * math.pow(minutes, 0.6) * half / (half + math.pow(minutes, 1.6)) ** 2


def hovorka_u_per_h(minutes: float, dose_u: float) -> float:
    return 60 * dose_u * minutes / INSULIN_PEAK_MIN**2 * math.exp(-minutes / INSULIN_PEAK_MIN)


def bateman_g(minutes: float, carbs_g: float) -> float:
    return carbs_g * (math.exp(-0.02 * minutes) - math.exp(-0.04 * minutes))


def absorbed(events: Series, response: Callable[[float, float], float], at_s: float, known_s: float) -> float:
    """The summed effect of the last twelve hours' events that were recorded by `known_s`."""
    recent = events.during(at_s - DAY_S / 2 - 1, min(at_s, known_s))
    return sum(response((at_s - event_s) / 60, size) for event_s, size in recent)


def usual_mg_dl(readings: Series, meal_s: float, at_s: float) -> float:
    """Mean glucose around this time of day over four weeks; nearer the week's mean if values are few."""
    earlier_s = (at_s - DAY_S * day for day in range(1, 29))
    values = [value for s in earlier_s for _, value in readings.during(s - HALF_HOUR_S, s + HALF_HOUR_S)]
    return (sum(values) + 24 * fading_mean(readings, 7 * DAY_S / 60, meal_s)) / (len(values) + 24)


def step_input(model: Model, record: Record, meal: datetime, name: str, step: int) -> float:
    readings, meal_s = record.glucose_mg_dl, record.seconds(meal)
    at_s = meal_s + STEP_S * step
    known_s = at_s if model.framing["what_if"] else meal_s

    def recent(series: Series) -> list[float]:
        return [value for _, value in series.during(known_s - HALF_HOUR_S, known_s)]

    def basal_u_per_h() -> float:
        pumped = sum(rate for _, rate in record.basal_u_per_h.until(known_s)[-1:])
        return (
            pumped + 60 * chain(record.long_acting_u, LONG_ACTING_PEAK_MIN, known_s)[1] / LONG_ACTING_PEAK_MIN
        )

    def pulse_bpm() -> float:
        rates = recent(record.heart_rate_bpm)
        return (
            sum(rates) / len(rates) - fading_mean(record.heart_rate_bpm, DAY_S / 60, known_s) if rates else 0
        )

    recipes: dict[str, Callable[[], float]] = {
        "BI(t)": basal_u_per_h,
        "IA(t)": lambda: absorbed(record.bolus_u, hovorka_u_per_h, at_s, known_s),
        "IB(t)": lambda: absorbed(record.bolus_u, berger_u_per_h, at_s, known_s),
        "IB(t-30)": lambda: absorbed(record.bolus_u, berger_u_per_h, at_s - HALF_HOUR_S, known_s),
        "Fch(t)": lambda: absorbed(record.carbs_g, bateman_g, at_s, known_s),
        "Fch(t-30)": lambda: absorbed(record.carbs_g, bateman_g, at_s - HALF_HOUR_S, known_s),
        "HR(t)": pulse_bpm,
        "S(t)": lambda: sum(recent(record.steps)) / 30,
        "C(t)": lambda: sum(recent(record.calories_kcal)) / 30,
        "usual": lambda: usual_mg_dl(readings, meal_s, at_s + STEP_S),
        "usual_rise": lambda: (
            usual_mg_dl(readings, meal_s, at_s + STEP_S) - usual_mg_dl(readings, meal_s, at_s)
        ),
        "hours": lambda: (at_s - meal_s) / 3600,
        "morning": lambda: math.sin(clock_angle(meal, at_s - meal_s)),
    }
    return in_formula_units(model, name, recipes[name](), 1e-6)


def named_inputs(model: Model, record: Record, time: datetime) -> dict[str, list[float]]:
    readings, meal_s = record.glucose_mg_dl, record.seconds(time)
    least_g = model.framing["postmeal"]["min_carbs_g"]
    if not any(grams > 0 and grams >= least_g for _, grams in record.carbs_g.during(meal_s - 1e-3, meal_s)):
        raise ValueError(f"carbs_g has no meal at {time}. A meal has over 0 g, and at least {least_g:g} g.")
    latest = readings.during(meal_s - MAX_GAP_S - 1, meal_s)[-1:]
    if not latest or not readings.covers(meal_s - STEPS * STEP_S + JITTER_S, latest[0][0], MAX_BRIDGE_S):
        raise ValueError(f"{time} has too little history. {HISTORY_RULE}")
    inputs = {"before_mg_dl": [readings.at(latest[0][0] + STEP_S * step) for step in range(-STEPS, 1)]}
    for name in model.inputs:
        if name not in (GLUCOSE, RISE):
            inputs[name] = [step_input(model, record, time, name, step) for step in range(STEPS)]
    return inputs


def result(model: Model, inputs: Mapping[str, Sequence[float]]) -> list[dict[str, Any]]:
    before_mg_dl, scale = inputs["before_mg_dl"], model.mg_dl_per_unit
    cluster = min(range(len(model.centres)), key=lambda index: math.dist(before_mg_dl, model.centres[index]))
    course = [value / scale for value in before_mg_dl[-2:]]
    for step in range(STEPS):
        values = {name: inputs[name][step] for name in model.inputs if name not in (GLUCOSE, RISE)}
        values |= {GLUCOSE: course[-1], RISE: course[-1] - course[-2]}
        course.append(value_of(model.equations[cluster], values))
        if overflowed := not abs(course[-1]) <= model.diverged_mg_dl / scale:
            break
    course_mg_dl = [before_mg_dl[-1]] * STEPS if overflowed else [value * scale for value in course[2:]]
    return [
        {
            "step": step,
            "cluster": cluster + 1,
            **classified("forecast_mg_dl", reported(value)),
            "overflowed": overflowed,
        }
        for step, value in enumerate(course_mg_dl, start=1)
    ]
