"""What a glucose sensor and a finger-stick meter make of the blood's glucose, given for each minute.

The sensor follows Steil and Rebrin's `lag · di/dt = gain · b − i`, with a lag of 7-16 minutes and a gain of
0.9-1.1, both fixed for a patient. It reads every 5 minutes, with correlated noise of 2-4 mg/dL, clipped to
40-400. It has a gap of two hours at each ten-day change, dropouts of 10-90 minutes, and single missed
readings. There are 4-6 finger-sticks a day, around meals, with a 4% error.
"""

from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

Samples = tuple[NDArray[np.int64], NDArray[np.float64]]  # minutes from the start, and mg/dL

DAY_MIN = 1440
READING_INTERVAL_MIN = 5
SENSOR_RANGE_MG_DL = (40, 400)
SENSOR_LIFE_MIN, WARM_UP_MIN = 10 * DAY_MIN, 120
METER_ERROR = 0.04
FINGERSTICK_HOURS = (7.0, 9.3, 12.3, 14.5, 18.7, 21.5)  # before and after meals


def sensor_readings(
    blood_mg_dl: NDArray[np.float64], lag_min: float, gain: float, rng: np.random.Generator
) -> Samples:
    """Steil and Rebrin's model, lag · di/dt = gain · b − i, with noise and gaps."""
    settled = (gain * blood_mg_dl).tolist()
    tissue = np.array(list(accumulate(settled, lambda i, b: i + (b - i) / lag_min, initial=settled[0])))
    minutes = np.arange(0, len(blood_mg_dl), READING_INTERVAL_MIN)

    keep = 0.7
    shocks = rng.normal(0, rng.uniform(2, 4) * np.sqrt(1 - keep**2), len(minutes)).tolist()
    noise = np.array(list(accumulate(shocks, lambda level, shock: keep * level + shock)))
    readings = np.clip(np.round(tissue[minutes] + noise), *SENSOR_RANGE_MG_DL)

    first_change_min = rng.integers(DAY_MIN, SENSOR_LIFE_MIN - WARM_UP_MIN)
    present = (minutes - first_change_min) % SENSOR_LIFE_MIN >= WARM_UP_MIN
    present &= rng.random(len(minutes)) > 0.003
    for start in rng.integers(len(minutes), size=rng.poisson(0.5 * len(blood_mg_dl) / DAY_MIN)):
        present[start : start + rng.integers(2, 19)] = False
    return minutes[present], readings[present]


def fingerstick_readings(blood_mg_dl: NDArray[np.float64], rng: np.random.Generator) -> Samples:
    """Four to six meter readings a day."""
    minutes = np.unique(
        [
            day * DAY_MIN + round(hour * 60 + rng.uniform(-45, 45))
            for day in range(len(blood_mg_dl) // DAY_MIN)
            for hour in rng.choice(FINGERSTICK_HOURS, rng.integers(4, 7), replace=False)
        ]
    ).astype(np.int64)
    return minutes, np.round(blood_mg_dl[minutes] * rng.normal(1, METER_ERROR, len(minutes)))
