"""Whether numbers behave as a glucose sensor's do: in their rhythm, their size and their course."""

import numpy as np

from flea.scoring.glucose import Unit, mg_dl_per
from flea_worker.readers.text.times import Floats

_SLOWEST_S = 1200  # sensors read every 1 to 15 minutes


def _given(times_s: Floats, values: Floats) -> tuple[Floats, Floats]:
    given = np.isfinite(times_s) & (values > 0) & (values < 1e9)
    times_s, values = times_s[given], values[given]
    if (times_s[1:] > times_s[:-1]).all():
        return times_s, values
    unique_s, first = np.unique(times_s, return_index=True)
    return unique_s, values[first]


def count(times_s: Floats, values: Floats) -> int:
    return len(_given(times_s, values)[0])


def has_sensor_rhythm(times_s: Floats, values: Floats) -> bool:
    """Minutes apart, or thinned out to an even half hour or hour. A meter is used when its owner likes."""
    steps_s = np.diff(_given(times_s, values)[0])
    if not len(steps_s):
        return False
    usual_s = np.median(steps_s)
    is_even = len(steps_s) > 1 and (np.abs(steps_s - usual_s) <= 120).mean() >= 0.7
    return bool(usual_s <= _SLOWEST_S or (usual_s <= 3600 and is_even))


def unit_by_size(values: Floats) -> Unit | None:
    """The unit in which nearly all the values are a living person's glucose."""
    numbers = np.minimum(values[np.isfinite(values) & (values > 0)], 1e9)
    unit: Unit
    for unit in ("mg/dL", "mmol/L") if len(numbers) else ():
        mg_dl = numbers * mg_dl_per(unit)
        if ((mg_dl >= 30) & (mg_dl <= 620)).mean() >= 0.95 and 50 <= np.median(mg_dl) <= 400:
            return unit
    return None


def moves_like_glucose(times_s: Floats, values: Floats) -> bool:
    """For a column whose header does not help: higher than a pulse, smooth, and no counter or setting."""
    if (unit := unit_by_size(values)) is None or (values == 0).sum() > (values > 0).sum() / 4:
        return False
    mg_dl = _given(times_s, values)[1] * mg_dl_per(unit)
    if len(mg_dl) < 6 or (level := np.median(mg_dl)) < 95:
        return False
    steps = np.diff(mg_dl)
    is_counter = (steps == 1).mean() > 0.9 or (len(steps) >= 48 and (steps >= 0).mean() > 0.95)
    is_smooth = np.median(np.abs(steps)) <= 0.1 * level and steps.var() < mg_dl.var()
    return bool(is_smooth and mg_dl.std() >= 0.03 * level and (steps != 0).mean() > 0.3 and not is_counter)


def is_copy(values: Floats, other: Floats) -> bool:
    """Whether a column only repeats another, in the same unit or the other one."""
    given = np.isfinite(values) & (values > 0)
    ratios = values[given] / other[given]
    near = [
        np.abs(ratios / factor - 1) < 0.03 for factor in (1, mg_dl_per("mmol/L"), 1 / mg_dl_per("mmol/L"))
    ]
    return bool(given.any() and max(rows.mean() for rows in near) >= 0.95)
