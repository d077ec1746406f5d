"""A study's numbers as text. They have one decimal more than elsewhere, since the arms differ by little."""

from flea.pages import number
from flea_lab.study.findings import Findings, Spread


def label(found: Findings, metric: str) -> str:
    return f"RMSE ({found.units.name})" if metric == "rmse" else found.units.score_label(found.task)


def figure(found: Findings, metric: str, value: float | None, *, signed: bool = False) -> str:
    decimals = 2 + (found.units.name == "mmol/L") if found.is_error(metric) else 4
    return number(value, decimals, signed)


def over_runs(found: Findings, metric: str, spread: Spread) -> str:
    mean = figure(found, metric, spread.mean)
    return mean if spread.sd is None else f"{mean} ({figure(found, metric, spread.sd)})"


def p_value(value: float | None) -> str:
    return "<0.00001" if value is not None and value < 0.00001 else number(value, 5)
