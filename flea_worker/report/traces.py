"""What a model of each task says over a record, in the one form that the plots take."""

from dataclasses import dataclass, field

import numpy as np

from flea.models.model import Model
from flea.scoring.scores import worst_where_failed
from flea_worker.engine.evaluation import Doubles
from flea_worker.record import Record
from flea_worker.windows import MAX_GAP_S, Times, split_windows


@dataclass(frozen=True)
class Pairs:
    """The scored rows of the test data."""

    times_s: Times  # of the measurements
    measured_mg_dl: Doubles
    model_mg_dl: Doubles


@dataclass(frozen=True)
class Trace:
    times_s: Times  # that each value is for
    model_mg_dl: Doubles
    starts: Times  # the indices at which a new line begins
    pairs: Pairs
    interval_mg_dl: tuple[Doubles, Doubles] | None = None
    warnings_s: Times = field(default_factory=lambda: np.empty(0, np.int64))  # when each one sounded


def trace_of(model: Model, record: Record) -> Trace:
    return {"forecast": _forecast, "postmeal": _postmeal, "blood": _blood}[model.framing.task](model, record)


def after_gaps(times_s: Times) -> Times:
    return np.flatnonzero(np.diff(times_s) > MAX_GAP_S) + 1


def _forecast(model: Model, record: Record) -> Trace:
    from flea_worker.tasks.forecast.outputs import forecast

    result, framing = forecast(model, record), model.framing
    test, ahead_s = split_windows(record, framing.horizon, framing.history_min)["test"], 60 * framing.horizon
    scored = np.where(result.failed, np.nan, result.forecast_mg_dl)[
        np.searchsorted(result.times_s, test.times_s)
    ]
    return Trace(
        result.times_s + ahead_s,
        result.forecast_mg_dl,
        after_gaps(result.times_s),
        Pairs(test.times_s + ahead_s, test.target_mg_dl, worst_where_failed(test.target_mg_dl, scored)),
        (result.lower_mg_dl, result.upper_mg_dl) if model.side else None,
        result.times_s[result.low_warning],
    )


def _postmeal(model: Model, record: Record) -> Trace:
    from flea_worker.tasks.postmeal.outputs import predict, run_model
    from flea_worker.tasks.postmeal.segments import STEP_S, split_segments

    columns, meals = predict(model, record).columns, split_segments(record, model.framing)["test"]
    meal, step = np.nonzero(np.isfinite(meals.after_mg_dl))
    measured, scored = meals.after_mg_dl[meal, step], run_model(model, record, meals)[0][meal, step]
    pairs = Pairs(meals.times_s[meal] + STEP_S * (step + 1), measured, worst_where_failed(measured, scored))
    return Trace(
        columns["target_time"], columns["forecast_mg_dl"], np.flatnonzero(columns["step"] == 1), pairs
    )


def _blood(model: Model, record: Record) -> Trace:
    from flea_worker.tasks.blood.outputs import estimate_mg_dl, predict
    from flea_worker.tasks.blood.samples import split_samples

    columns, sticks = (
        predict(model, record).columns,
        split_samples(record, model.framing.blood).scored["test"],
    )
    scored = estimate_mg_dl(model, record.glucose_mg_dl, sticks.times_s)
    pairs = Pairs(sticks.times_s, sticks.blood_mg_dl, worst_where_failed(sticks.blood_mg_dl, scored))
    return Trace(columns["time"], columns["blood_mg_dl"], after_gaps(columns["time"]), pairs)
