"""What a model's terms, and more insulin or carbs, do to its results on a record."""

from dataclasses import dataclass, replace

import numpy as np

from flea.language.formula import Formula, summands
from flea.language.simplify import simplify
from flea.models.model import Model
from flea.scoring.glucose import mg_dl_per
from flea_worker.engine.evaluation import Doubles, run_formula
from flea_worker.record import Record
from flea_worker.tasks import Columns, worker_task
from flea_worker.tasks.forecast import responses as forecast


@dataclass(frozen=True)
class Contribution:
    term: Formula
    values_mg_dl: Doubles  # on the rows where the term does not overflow


def model_inputs(model: Model, record: Record) -> Columns:
    """On every row that can be predicted from. G(t) is always among them."""
    names = list(dict.fromkeys(["G(t)", *model.input_names]))
    return worker_task(model.framing.task).inputs(record, model.framing, names)


def contributions(formula: Formula, model: Model, inputs: Columns) -> list[Contribution]:
    rows, scale = len(inputs["G(t)"]), mg_dl_per(model.framing.formula_unit)
    found = []
    for term in summands(simplify(formula)):
        values_mg_dl = run_formula(term, inputs, rows) * scale
        found.append(Contribution(term, values_mg_dl[np.isfinite(values_mg_dl)]))
    return found


def responses(model: Model, record: Record) -> forecast.Responses:
    """For a forecast or a postmeal model. Each step of each course is a row."""
    if model.framing.task == "forecast":
        return forecast.responses(model, record)
    # A larger snack must not turn into a meal, or the rows would no longer pair up.
    options = model.framing.postmeal
    raised = options.model_copy(update={"min_carbs_g": options.min_carbs_g * forecast.LARGER})
    same_meals = replace(model, framing=model.framing.model_copy(update={"postmeal": raised}))
    usual, *changed = (
        worker_task("postmeal").predict(*pair).columns["forecast_mg_dl"]
        for pair in (
            (model, record),
            (model, forecast.with_more_insulin(record)),
            (same_meals, forecast.with_more_carbs(record)),
        )
    )
    insulin, carbs = (
        forecast.Response(float(moves.mean()), float(np.mean(moves < 0)), float(np.mean(moves > 0)))
        for moves in np.subtract(changed, usual)
    )
    return forecast.Responses(insulin, carbs)
