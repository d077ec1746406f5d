"""Made-up records whose post-meal courses follow a known equation."""

import numpy as np

from flea.language.syntax import parse_formula
from flea.models.model import Equation, Model
from flea.settings.configuration import resolve
from flea_worker.record import Record, Series

START_S = 1_700_000_000 // 86_400 * 86_400
STEP_S = 900


def series(times_s, values):
    return Series(np.asarray(times_s, np.int64), np.broadcast_to(values, len(times_s)).astype(np.float64))


def known_record(name="known", days=20, seed=0, noise_mg_dl=0.0):
    """After each meal, G(t+15) = G(t) + 0.4 dG15 + 0.5 Fch(t) - 0.01 G(t) IB(t).

    Berger's and Bateman's functions are written out here, apart from the code under test.
    """
    random = np.random.default_rng(seed)
    steps = np.arange(days * 96)
    meals = np.array([day * 96 + hour * 4 for day in range(days) for hour in (7, 13, 19)])
    carbs_g, bolus_u = random.uniform(20, 90, len(meals)), random.uniform(1, 8, len(meals))
    minutes = np.clip(15.0 * (steps[:, None] - meals), 0, None)
    minutes[minutes > 720] = 0
    half = (5.2 * bolus_u + 41) ** 1.6
    insulin = (60 * bolus_u * 1.6 * minutes**0.6 * half / (half + minutes**1.6) ** 2).sum(axis=1)
    carbs = (carbs_g * (np.exp(-minutes / 50) - np.exp(-minutes / 25))).sum(axis=1)
    glucose, aim = np.full(len(steps), 130.0), 130.0
    for now in steps[1:-1]:
        if ((meals <= now) & (now < meals + 8)).any():
            rise = (
                0.4 * (glucose[now] - glucose[now - 1])
                + 0.5 * carbs[now]
                - 0.01 * glucose[now] * insulin[now]
            )
            aim = random.uniform(90, 220)
        else:
            rise = 0.1 * (aim - glucose[now]) + random.normal(0, 3)
        glucose[now + 1] = glucose[now] + rise
    times_s = START_S + STEP_S * steps
    return Record(
        name,
        series(times_s, glucose + random.normal(0, noise_mg_dl, len(steps))),
        bolus_u=series(times_s[meals], bolus_u),
        carbs_g=series(times_s[meals], carbs_g),
    )


def settings_for(**changes):
    quick = {"population": 30, "generations": 10, "migration_interval": 5}
    return resolve(task="postmeal", **quick | changes)


def model_of(*equations, **changes):
    """Each equation is its text, and the level of its flat centre."""
    parts = tuple(Equation(parse_formula(text), (float(level),) * 9) for text, level in equations)
    return Model(settings_for(**changes).framing, parts)
