"""What an exported model is, and how its results are given."""

import math
from bisect import bisect_right
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from flea.scoring.glucose import CLASS_EDGES_MG_DL, CLASS_NAMES, FORECAST_RANGE_MG_DL
from flea_worker.explain.standalone.arithmetic import Single

Values = Mapping[str, float]
Function = Callable[[Values], float]


class Model(NamedTuple):
    framing: Mapping[str, Any]
    mg_dl_per_unit: float  # of the formulas
    inputs: Mapping[str, bool]  # whether each is glucose, and so in the formulas' unit
    recipes: Mapping[str, tuple[Any, ...]]  # for each forecast input, a measure and its arguments
    equations: list[Function]
    centres: list[tuple[float, ...]]
    side: Mapping[str, Function]
    diverged_mg_dl: float = math.inf  # a post-meal course that passes this has failed


def in_formula_units(model: Model, name: str, value: float, least: float) -> float:
    """A value under `least` has died away."""
    return 0.0 if abs(value) < least else value / (model.mg_dl_per_unit if model.inputs[name] else 1)


def value_of(function: Function, inputs: Values) -> float:
    """NaN if the formula overflows."""
    if not all(map(math.isfinite, inputs.values())):
        raise ValueError("An input is not a finite number. Give 0 for a signal that was not recorded.")
    try:
        return float(Single(function({name: Single(value) for name, value in inputs.items()})))
    except ArithmeticError:
        return math.nan


def reported(glucose_mg_dl: float) -> float:
    return round(10 * min(max(glucose_mg_dl, FORECAST_RANGE_MG_DL[0]), FORECAST_RANGE_MG_DL[1])) / 10


def classified(name: str, glucose_mg_dl: float) -> dict[str, Any]:
    number = bisect_right(CLASS_EDGES_MG_DL, glucose_mg_dl)
    return {name: glucose_mg_dl, "class": number, "class_name": CLASS_NAMES[number]}


def main_result(model: Model, inputs: Values) -> tuple[float, bool]:
    """In mg/dL, and whether the formula overflowed. If so, the reading stands in."""
    result = value_of(model.equations[0], inputs)
    overflowed = math.isnan(result)
    return reported((inputs["G(t)"] if overflowed else result) * model.mg_dl_per_unit), overflowed
