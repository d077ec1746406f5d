"""How a low warning did, by reading and by episode."""

import numpy as np
from numpy.typing import NDArray

from flea.scoring.glucose import LOW_MG_DL
from flea.scoring.scores import Lows
from flea_worker.engine.evaluation import Doubles
from flea_worker.windows import MAX_GAP_S, Times, Windows

_SAME_RUN_S = 30 * 60  # lows, or warnings, this close together are one episode, or one alarm
_LEAST_EPISODES, _USUAL_TREND_THRESHOLD_MG_DL = 3, 80.0


def run_starts(times_s: Times) -> NDArray[np.intp]:
    return np.flatnonzero(np.diff(times_s, prepend=-(2**62)) > _SAME_RUN_S)


def trend_threshold_mg_dl(trend_mg_dl: Doubles, windows: Windows, sensitivity: float) -> float:
    """The least threshold at which the trend alarm catches this share of the lows, if they are enough."""
    low = windows.target_mg_dl < LOW_MG_DL
    if len(run_starts(windows.times_s[low])) < _LEAST_EPISODES:
        return _USUAL_TREND_THRESHOLD_MG_DL
    return float(np.quantile(trend_mg_dl[low], sensitivity, method="inverted_cdf"))


def count_lows(windows: Windows, warning: NDArray[np.bool_], horizon_min: int) -> Lows:
    """An episode is caught if a warning came in the horizon before its first low reading.

    Its lead time runs from the first such warning. An alarm is false if no low came from its start until a
    horizon after its end.
    """
    horizon_s, low = 60 * horizon_min, windows.target_mg_dl < LOW_MG_DL
    lows_s, warnings_s = windows.times_s[low] + horizon_s, windows.times_s[warning]
    onsets_s = lows_s[run_starts(lows_s)]
    earliest = np.searchsorted(warnings_s, onsets_s - horizon_s)
    caught = earliest < np.searchsorted(warnings_s, onsets_s)
    firsts = run_starts(warnings_s)
    lasts = np.append(firsts[1:], len(warnings_s))[: len(firsts)] - 1
    until = np.searchsorted(lows_s, warnings_s[lasts] + horizon_s, side="right")
    steps_s = np.diff(windows.times_s)
    return Lows(
        readings=int(low.sum()),
        warned=int(warning.sum()),
        caught=int((low & warning).sum()),
        episodes=len(onsets_s),
        episodes_caught=int(caught.sum()),
        lead_min_total=float((onsets_s[caught] - warnings_s[earliest[caught]]).sum() / 60),
        false_alarms=int((np.searchsorted(lows_s, warnings_s[firsts]) == until).sum()),
        days=round(float(steps_s[steps_s <= MAX_GAP_S].sum() / 86_400), 2),
    )
