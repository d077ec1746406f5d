from dataclasses import replace

import numpy as np
import pytest

from flea_lab.simulate import simulate_patient
from flea_worker.record import Series


@pytest.fixture(scope="session")
def simulated():
    return simulate_patient(2, days=4).record


@pytest.fixture(scope="session")
def record(simulated):
    """Two days with every signal, a wandering clock, gaps, an extended bolus and a change of time zone."""
    random, readings = np.random.default_rng(0), simulated.glucose_mg_dl
    start_s = int(readings.times_s[0])
    kept = np.delete(np.arange(560), [*range(100, 103), *range(200, 230), *range(400, 406)])
    worn_s = start_s + 600 * np.delete(np.arange(280), range(90, 150))
    doses = simulated.bolus_u
    dosed_s = np.union1d(doses.times_s, doses.times_s[1] + 300 * np.arange(4))
    return replace(
        simulated,
        glucose_mg_dl=Series(
            readings.times_s[kept] + random.integers(-9, 9, len(kept)), readings.values[kept]
        ),
        bolus_u=Series(dosed_s, random.integers(0, 12, len(dosed_s)) / 2),
        long_acting_u=Series(start_s + 86_400 * np.arange(2) + 777, np.array([14.0, 16.0])),
        heart_rate_bpm=Series(worn_s, random.uniform(55, 130, len(worn_s))),
        steps=Series(worn_s, random.uniform(0, 600, len(worn_s))),
        calories_kcal=Series(worn_s, random.uniform(5, 40, len(worn_s))),
        utc_offset_s=Series(np.array([start_s, start_s + 90_000]), np.array([3600.0, 7200.0])),
        weight_kg=58.0,
    )
