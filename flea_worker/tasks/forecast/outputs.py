"""From a model and a record to forecasts, intervals and warnings."""

from collections import ChainMap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flea.errors import InputError, TooLittleData
from flea.language.formula import Formula
from flea.models.model import MAIN_RESULT, Model
from flea.scoring.glucose import CLASS_NAMES, FORECAST_RANGE_MG_DL, LOW_MG_DL, classify, mg_dl_per
from flea.settings import Framing
from flea_worker.engine.evaluation import Doubles, run_formula
from flea_worker.record import Record
from flea_worker.tasks import Columns, Prediction, missing_inputs
from flea_worker.tasks.forecast.inputs import Inputs, Rows
from flea_worker.windows import MAX_GAP_S, Times, origins


@dataclass(frozen=True)
class Forecast:
    """One entry for each reading that has enough history. Glucose is given to a tenth of a mg/dL."""

    times_s: Times  # when each forecast is made, on the record's timeline
    horizon_min: int
    forecast_mg_dl: Doubles  # finite, and from 40 to 400
    lower_mg_dl: Doubles  # the 90% interval; NaN if the model has none
    upper_mg_dl: Doubles
    low_warning: NDArray[np.bool_]
    failed: NDArray[np.bool_]  # where the formula overflowed, and the latest reading stands in
    missing_inputs: tuple[str, ...] = ()  # what the model reads but the record lacks


def reported(glucose_mg_dl: Doubles) -> Doubles:
    return glucose_mg_dl.clip(*FORECAST_RANGE_MG_DL).round(1)


def main_result(formula: Formula, framing: Framing, rows: Rows) -> tuple[Doubles, NDArray[np.bool_]]:
    """The forecasts in mg/dL, and where the formula failed."""
    raw_mg_dl = run_formula(formula, rows, len(rows.times_s)) * mg_dl_per(framing.formula_unit)
    failed = np.isnan(raw_mg_dl)
    return reported(np.where(failed, rows.now_mg_dl, raw_mg_dl)), failed


def with_result(rows: Rows, forecast_mg_dl: Doubles) -> Columns:
    """What side formulas read."""
    return ChainMap({MAIN_RESULT: forecast_mg_dl}, rows)  # type: ignore[arg-type]


def run_model(model: Model, rows: Rows, missing: Sequence[str] = ()) -> Forecast:
    forecast_mg_dl, failed = main_result(model.formula, model.framing, rows)
    lower_mg_dl = upper_mg_dl = np.full(len(failed), np.nan)
    warning = forecast_mg_dl < LOW_MG_DL
    if model.side:
        inputs = with_result(rows, forecast_mg_dl)
        side = {name: run_formula(formula, inputs, len(failed)) for name, formula in model.side.items()}
        # If a side formula overflows, the interval is the whole range and the plain rule warns.
        below, above = (np.maximum(np.nan_to_num(side[name], nan=np.inf), 0) for name in ("below", "above"))
        lower_mg_dl, upper_mg_dl = reported(forecast_mg_dl - below), reported(forecast_mg_dl + above)
        margin = side["low_odds"] - side["low_threshold"]
        warning = np.where(np.isnan(margin), warning, margin >= 0)
    horizon_min = model.framing.horizon
    return Forecast(
        rows.times_s, horizon_min, forecast_mg_dl, lower_mg_dl, upper_mg_dl, warning, failed, (*missing,)
    )


def all_rows(record: Record, framing: Framing) -> Rows:
    times_s = origins(record.glucose_mg_dl, framing.history_min)
    if not len(times_s):
        raise TooLittleData(
            f"{record.name}: no reading has {framing.history_min} minutes of readings behind it, with no gap "
            f"over {MAX_GAP_S // 60} minutes. Give a longer record."
        )
    return Rows(Inputs(record, framing, times_s), times_s)


def all_inputs(record: Record, framing: Framing, names: Sequence[str]) -> Columns:
    rows = all_rows(record, framing)
    return {name: rows[name] for name in names}


def forecast(model: Model, record: Record) -> Forecast:
    """Forecast from every reading of the record that has enough history, the latest included."""
    if model.framing.task != "forecast":
        raise InputError(
            f"This is a {model.framing.task} model. Use flea_worker.predict, which takes any task."
        )
    return run_model(model, all_rows(record, model.framing), missing_inputs(model, record))


def predict(model: Model, record: Record) -> Prediction:
    result = forecast(model, record)
    classes = classify(result.forecast_mg_dl)
    columns = {
        "time": result.times_s,
        "target_time": result.times_s + 60 * result.horizon_min,
        "forecast_mg_dl": result.forecast_mg_dl,
        "class": classes,
        "class_name": np.array(CLASS_NAMES)[classes],
        "low_warning": result.low_warning.astype(np.int64),
        "lower_mg_dl": result.lower_mg_dl,
        "upper_mg_dl": result.upper_mg_dl,
    }
    failures = int(result.failed.sum())
    note = (
        f"The formula overflowed at {failures} readings. There the latest reading stands in for a forecast."
    )
    return Prediction(columns, (note,) if failures else ())
