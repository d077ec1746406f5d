"""Sensor readings that reach Tidepool through HealthKit, and so arrive as finger-sticks."""

import numpy as np
from numpy.typing import NDArray

from flea_worker.readers.text.times import Floats

_RUN = 6  # nobody pricks a finger so many times in a row, minutes apart
_NEAR_S = 150


def from_sensor(
    meter_s: Floats, by_health_kit: NDArray[np.bool_], sensor_s: Floats
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which of the meter's values copy a sensor reading, and which are readings that its log lacks."""
    unique_s, group = np.unique(meter_s, return_inverse=True)
    in_run = {}
    for gap_s in (390, 990):  # sensors read every five or fifteen minutes
        runs = np.cumsum(~(np.diff(unique_s, prepend=-np.inf) <= gap_s))
        in_run[gap_s] = (np.bincount(runs)[runs] >= _RUN)[group]
    ordered_s = np.concatenate([[-np.inf], np.sort(sensor_s[~np.isnan(sensor_s)]), [np.inf]])
    after = np.minimum(np.searchsorted(ordered_s, meter_s), len(ordered_s) - 1)
    apart_s = np.minimum(ordered_s[after] - meter_s, meter_s - ordered_s[after - 1])
    rhythmic = (by_health_kit & in_run[990]) | (in_run[390] & ((apart_s <= 5) | (len(sensor_s) == 0)))
    copies = (rhythmic & (apart_s <= _NEAR_S)) | (by_health_kit & (apart_s <= 1))
    return copies, rhythmic & ~copies
