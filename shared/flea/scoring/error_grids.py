"""The Clarke and Parkes (type 1) error grids. A point is (reference, forecast), in mg/dL."""

from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray

Polyline = tuple[tuple[float, float], ...]

ZONES = "ABCDE"
GRID_LIMIT_MG_DL = 550.0  # the polylines span a square from zero to here

# Parkes's vertices, from Pfützner et al. (2013), in order A/B, B/C, C/D, D/E.
_PARKES_UPPER: tuple[Polyline, ...] = (
    ((0, 50), (30, 50), (140, 170), (280, 380), (430, 550)),
    ((0, 60), (30, 60), (50, 80), (70, 110), (260, 550)),
    ((0, 100), (25, 100), (50, 125), (80, 215), (125, 550)),
    ((0, 150), (35, 155), (50, 550)),
)
_PARKES_LOWER: tuple[Polyline, ...] = (
    ((50, 0), (50, 30), (170, 145), (385, 300), (550, 450)),
    ((120, 0), (120, 30), (260, 130), (550, 250)),
    ((250, 0), (250, 40), (550, 150)),
)
PARKES_LINES = _PARKES_UPPER + _PARKES_LOWER

CLARKE_LINES: tuple[Polyline, ...] = (
    ((0, 70), (70 / 1.2, 70), (550 / 1.2, 550)),
    ((70, 0), (70, 56), (550, 440)),
    ((70, 84), (70, 550)),
    ((0, 180), (70, 180), (440, 550)),
    ((130, 0), (180, 70)),
    ((180, 0), (180, 70), (550, 70)),
    ((240, 70), (240, 180), (550, 180)),
)


def clarke_zones(reference_mg_dl: ArrayLike, forecast_mg_dl: ArrayLike) -> NDArray[np.intp]:
    """Zone 0 to 4 (A to E) of each pair, after Clarke et al. (1987)."""
    r, p = _pairs(reference_mg_dl, forecast_mg_dl)
    # Whole coefficients keep ties exact, which 0.2 and 1.4 would not.
    e = ((r <= 70) & (p >= 180)) | ((r >= 180) & (p <= 70))
    a = (5 * np.abs(p - r) <= r) | ((r < 70) & (p < 70))
    c = ((r > 70) & (p > r + 110)) | ((r >= 130) & (r <= 180) & (5 * p < 7 * r - 910))
    d = (p >= 70) & (p < 180) & ((r < 70) | (r > 240))
    return np.select([e, a, c, d], [4, 0, 2, 3], default=1).astype(np.intp, copy=False)


def parkes_zones(reference_mg_dl: ArrayLike, forecast_mg_dl: ArrayLike) -> NDArray[np.intp]:
    """Zone 0 to 4 (A to E) of each pair. A point on a boundary takes the better zone."""
    r, p = _pairs(reference_mg_dl, forecast_mg_dl)
    zones = np.zeros(r.shape, np.intp)
    for line in _PARKES_UPPER:
        zones += _above(line, r, p)
    for line in _PARKES_LOWER:
        # These start vertically, so they are functions only with the axes swapped.
        zones += _above(tuple((y, x) for x, y in line), p, r)
    return zones


def _above(line: Polyline, x: NDArray[np.float64], y: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Whether each point is strictly above a line whose end segments go on past the grid."""
    above = np.zeros(x.shape, np.bool_)
    for index, ((x0, y0), (x1, y1)) in enumerate(pairwise(line)):
        over = (y - y0) * (x1 - x0) > (x - x0) * (y1 - y0)
        above = np.where(x >= x0, over, above) if index else over
    return above


def _pairs(reference: ArrayLike, forecast: ArrayLike) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    r, p = np.broadcast_arrays(np.asarray(reference, np.float64), np.asarray(forecast, np.float64))
    if not (np.isfinite(r).all() and np.isfinite(p).all()):
        raise ValueError("An error grid has no zone for a missing or infinite value.")
    return r, p
