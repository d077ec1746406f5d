"""Scores of courses. Arrays are [meal, step] in mg/dL, and a step with no real reading is not scored.

`parkes_by_step` holds zones A to E of step 1, then of step 2, and so on.
"""

import numpy as np

from flea.scoring.error_grids import parkes_zones
from flea.scoring.glucose import FORECAST_RANGE_MG_DL
from flea.scoring.scores import SplitScore, measure, worst_where_failed
from flea.settings.tasks.postmeal import STEPS
from flea_worker.engine.evaluation import Doubles
from flea_worker.tasks.postmeal.segments import Segments


def meal_rmse(true_mg_dl: Doubles, courses_mg_dl: Doubles) -> Doubles:
    """Each course's RMSE, or NaN if it diverged. There may be a stack of courses for each meal."""
    known = np.isfinite(true_mg_dl)
    errors = np.clip(courses_mg_dl, *FORECAST_RANGE_MG_DL) - np.where(known, true_mg_dl, 0)
    rmse: Doubles = np.sqrt(
        np.einsum("...ms,...ms,ms->...m", errors, errors, known / known.sum(axis=1)[:, None])
    )
    return rmse


def score_courses(true_mg_dl: Doubles, courses_mg_dl: Doubles) -> SplitScore:
    """A course is NaN where it diverged, which is scored as the worst possible forecast."""
    known, clipped = np.isfinite(true_mg_dl), np.clip(courses_mg_dl, *FORECAST_RANGE_MG_DL)
    scored = worst_where_failed(true_mg_dl, clipped)
    squares = np.where(known, scored - true_mg_dl, 0) ** 2
    zones = 5 * np.nonzero(known)[1] + parkes_zones(true_mg_dl[known], scored[known])
    details = {
        "mean_rmse": (float(meal_rmse(true_mg_dl, scored).mean()),),
        "rmse_by_step": tuple(np.sqrt(squares.sum(axis=0) / np.maximum(known.sum(axis=0), 1)).tolist()),
        "parkes_by_step": tuple(np.bincount(zones, minlength=5 * STEPS).tolist()),
        "meals": (len(true_mg_dl),),
    }
    return measure(true_mg_dl[known], clipped[known], details=details)


def persistence(segments: Segments) -> Doubles:
    return np.repeat(segments.before_mg_dl[:, -1:], STEPS, axis=1)
