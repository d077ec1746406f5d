"""Daily life with a pump: meals, doses, exercise, and what a person does about lows and highs.

- Sensitivity drifts over hours, falls at dawn, and rises after exercise, which is not logged.
- There are up to three meals and two snacks a day, varying in time, size and speed. The logged carbs are off
  by 12-28% (standard deviation, by person). 3% of meals and 30% of snacks get neither an entry nor a bolus.
- The basal rate aims at 150 mg/dL, with a dawn step. 12% of meal boluses are late, and highs get corrections.
  The pump suspends from below 55 mg/dL until 70.
- Lows are treated with 15 or 25 g, more slowly at night.

One behaviour is there for testing's sake: after a day without blood glucose below 60 mg/dL, meal boluses grow
until a low comes. That puts lows in the training, validation and test parts of a 28-day record.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from flea.scoring.glucose import LOW_MG_DL
from flea_lab.simulate.body import STEP_MIN, Body, Physiology

HOUR = 60 // STEP_MIN  # time here is in steps
DAY = 24 * HOUR
TARGET_MG_DL = 150.0  # where the basal rate and corrections aim
# Hour, grams at 70 kg, and the chance of eating it on a day.
MEALS = ((7.5, 45, 0.92), (10.3, 15, 0.25), (12.8, 60, 0.97), (16.0, 20, 0.45), (19.3, 70, 1.0))


@dataclass(frozen=True)
class Meal:
    eaten_g: float
    counted_g: float  # zero if the person forgot both to log it and to dose
    digestion: float
    bolus_delay: int


@dataclass(frozen=True)
class Life:
    """The truth for each minute, and what the pump and diary hold, by step."""

    blood_mg_dl: NDArray[np.float64]
    basal_u_per_h: dict[int, float]
    bolus_u: dict[int, float]
    carbs_g: dict[int, float]


def simulate_life(physiology: Physiology, days: int, rng: np.random.Generator) -> Life:
    resting_u_per_h = physiology.resting_basal_u_per_h(TARGET_MG_DL)
    u_per_g, mg_dl_per_u = _pump_settings(physiology)
    u_per_g *= rng.uniform(0.75, 1.0)
    dawn = rng.uniform(0.05, 0.15)
    correct_above_mg_dl = rng.uniform(210, 270)
    meals = _meals(physiology.weight_kg, days, rng)
    sensitivity = _sensitivity(dawn, days, rng)
    luck = rng.random(days * DAY).tolist()

    body = Body(physiology, TARGET_MG_DL)
    blood: list[float] = []
    basal: dict[int, float] = {}
    bolus: dict[int, float] = defaultdict(float)
    carbs: dict[int, float] = {}
    last_low, last_rescue, last_bolus = 0, -DAY, -DAY
    rate_u_per_h, digestion = -1.0, 1.0
    for now in range(days * DAY):
        glucose, hour = body.glucose_mg_dl, now % DAY / HOUR
        awake = 7 <= hour < 23
        correction_u = (glucose - TARGET_MG_DL) / mg_dl_per_u
        noticed_high = glucose > correct_above_mg_dl and luck[now] < (0.15 if awake else 0.03)
        if glucose < LOW_MG_DL - 10:
            last_low = now
        # Doses grow bolder after a day without a clear low, so that no long stretch lacks one.
        boldness = 1 + 0.9 * max((now - last_low) / DAY - 1, 0)

        eaten_g = 0.0
        if meal := meals.get(now):
            eaten_g, digestion = meal.eaten_g, meal.digestion
            if meal.counted_g:
                carbs[now] = meal.counted_g
                stacked = now - last_bolus < 3 * HOUR and correction_u > 0
                dose_u = meal.counted_g * u_per_g * boldness + (0 if stacked else correction_u)
                last_bolus = now + meal.bolus_delay
                bolus[last_bolus] += round(max(dose_u, 0), 1)
        elif glucose < LOW_MG_DL - 3 and now - last_rescue >= 4:
            if glucose < 48 or luck[now] < (0.25 if awake else 0.08):
                eaten_g = carbs[now] = 25.0 if glucose < 55 else 15.0
                last_rescue, digestion = now, 2.0
        elif noticed_high and now - last_bolus >= 2.5 * HOUR:
            bolus[now] += round(0.7 * correction_u, 1)
            last_bolus = now

        scheduled_u_per_h = round(resting_u_per_h * (1 + dawn * (3 <= hour < 8)), 2)
        suspended = glucose < (LOW_MG_DL if rate_u_per_h == 0 else 55)
        wanted_u_per_h = 0.0 if suspended else scheduled_u_per_h
        if wanted_u_per_h != rate_u_per_h:
            rate_u_per_h = basal[now] = wanted_u_per_h
        blood += body.step(rate_u_per_h, bolus.get(now, 0.0), eaten_g, sensitivity[now], digestion)

    given = {step: round(dose_u, 1) for step, dose_u in bolus.items() if dose_u and step < days * DAY}
    return Life(np.array(blood), basal, given, carbs)


def _pump_settings(physiology: Physiology) -> tuple[float, float]:
    """Units per gram and mg/dL per unit, found by trial as a clinic would."""
    basal_u_per_h = physiology.resting_basal_u_per_h(TARGET_MG_DL)

    def after_five_hours(bolus_u: float, carbs_g: float) -> float:
        body = Body(physiology, TARGET_MG_DL)
        body.step(basal_u_per_h, bolus_u, carbs_g)
        for _ in range(5 * HOUR - 1):
            body.step(basal_u_per_h)
        return body.glucose_mg_dl

    low_u, high_u = 0.0, 30.0
    while high_u - low_u > 0.02:
        dose_u = (low_u + high_u) / 2
        low_u, high_u = (dose_u, high_u) if after_five_hours(dose_u, 60) > TARGET_MG_DL else (low_u, dose_u)
    return high_u / 60, after_five_hours(high_u - 1, 60) - after_five_hours(high_u, 60)


def _meals(weight_kg: float, days: int, rng: np.random.Generator) -> dict[int, Meal]:
    appetite = weight_kg / 70 * rng.uniform(0.8, 1.15)
    habit_h = rng.uniform(-0.7, 0.7)
    miscount = rng.uniform(0.12, 0.28)
    meals = {}
    for day in range(days):
        for hour, usual_g, chance in MEALS:
            if rng.random() >= chance:
                continue
            eaten_g = usual_g * appetite * rng.lognormal(0, 0.25)
            forgotten = rng.random() < (0.3 if usual_g <= 20 else 0.03)
            meals[day * DAY + round((hour + habit_h + rng.normal(0, 0.5)) * HOUR)] = Meal(
                eaten_g=eaten_g,
                counted_g=0.0 if forgotten else float(round(eaten_g * rng.lognormal(0, miscount))),
                digestion=rng.lognormal(0, 0.2),
                bolus_delay=int(rng.integers(2, 9)) if rng.random() < 0.12 else 0,
            )
    return meals


def _sensitivity(dawn: float, days: int, rng: np.random.Generator) -> list[float]:
    """Insulin sensitivity at each step: a slow drift, resistance at dawn, and hours after exercise."""
    steps = np.arange(days * DAY)
    keep = float(np.exp(-1 / (6 * HOUR)))
    shocks = rng.normal(0, 0.12 * np.sqrt(1 - keep**2), len(steps)).tolist()
    drift = np.array(list(accumulate(shocks, lambda level, shock: keep * level + shock)))
    sensitivity = np.exp(drift - 1.3 * dawn * np.exp(-0.5 * ((steps % DAY / HOUR - 6.5) / 1.8) ** 2))
    for day in np.flatnonzero(rng.random(days) < rng.uniform(0.15, 0.45)):
        after = sensitivity[day * DAY + int(rng.uniform(9, 19) * HOUR) :][:DAY]
        after *= 1 + rng.uniform(0.3, 0.8) * np.exp(-np.arange(len(after)) / (2 * HOUR))
    return [float(value) for value in sensitivity]
