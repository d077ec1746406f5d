"""The scores that only one task has."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flea.pages.charts import Axis, Chart
from flea.pages.scoring import COLOURS, Comparison, Entrant
from flea.pages.tables import Table
from flea.pages.units import percent
from flea.scoring.alarms import pooled_curve
from flea.settings.tasks.blood import RELATIVE_ERROR_LIMITS
from flea.settings.tasks.postmeal import STEP_MIN as MEAL_STEP_MIN


@dataclass(frozen=True)
class Details:
    charts: list[Chart]
    tables: list[Table]
    alarm_charts: list[Chart]


def task_details(comparison: Comparison) -> Details:
    charts, tables = [_error_by_step(comparison)], [_zones_by_step(comparison), _relative_errors(comparison)]
    return Details(
        [chart for chart in charts if chart], [table for table in tables if table], _alarm_charts(comparison)
    )


def _alarm_charts(comparison: Comparison) -> list[Chart]:
    """Lows caught against false alarms: a line over all thresholds, and a dot at the one that is set."""
    entrants = [*comparison.entrants[:-1], *filter(None, [comparison.trend])]
    drawn = [
        (entrant, lows, curve)
        for entrant in entrants
        if (lows := entrant.lows) and lows.episodes and lows.readings and lows.days
        if (curve := pooled_curve(entrant.scores)) is not None
    ]
    if not drawn:
        return []
    most = max(max(curve[:, 2].max(), lows.false_alarms) / lows.days for _, lows, curve in drawn)
    across, up = Axis.between("false alarms a day", 0, 1.05 * most), Axis.between("caught (%)", 0, 104)
    readings, episodes = Chart("Low readings caught", across, up), Chart("Episodes caught", across, up)
    for entrant, lows, curve in drawn:
        colour, plain = COLOURS[entrant.role], entrant.role == "baseline"
        for chart, caught, as_set, whole in (
            (readings, curve[:, 0], lows.caught, lows.readings),
            (episodes, curve[:, 1], lows.episodes_caught, lows.episodes),
        ):
            chart.line(curve[:, 2] / lows.days, 100 * caught / whole, colour, entrant.label, dashed=plain)
            chart.dots([lows.false_alarms / lows.days], [100 * as_set / whole], colour, size=9)
    return [readings, episodes]


def _all_have(comparison: Comparison, detail: str) -> bool:
    lengths = {len(s.details.get(detail, ())) for entrant in comparison.entrants for s in entrant.scores}
    return len(lengths) == 1 and lengths != {0}


def _mean_by_step(entrant: Entrant) -> NDArray[np.float64]:
    """A step at which a patient had no reading comes as 0, and must not pass for a perfect forecast."""
    errors = np.array([score.details["rmse_by_step"] for score in entrant.scores])
    patients = np.count_nonzero(errors, axis=0)
    return np.where(patients, errors.sum(axis=0) / np.maximum(patients, 1), np.nan)


def _error_by_step(comparison: Comparison) -> Chart | None:
    if not _all_have(comparison, "rmse_by_step"):
        return None
    units = comparison.units
    curves = [_mean_by_step(entrant) / units.mg_dl for entrant in comparison.entrants]
    minutes = MEAL_STEP_MIN * np.arange(1, len(curves[0]) + 1)
    chart = Chart(
        "Error by time since the meal",
        Axis("minutes after the meal", 0, minutes[-1] + 5, [(m, str(m)) for m in minutes.tolist()]),
        Axis.between(f"RMSE ({units.name})", 0, 1.08 * float(np.nanmax(curves, initial=0))),
    )
    for entrant, curve in zip(comparison.entrants, curves, strict=True):
        chart.line(minutes, curve, COLOURS[entrant.role], entrant.label, dashed=entrant.role == "baseline")
        chart.dots(minutes, curve, COLOURS[entrant.role])
    return chart


def _zones_by_step(comparison: Comparison) -> Table | None:
    if not _all_have(comparison, "parkes_by_step"):
        return None
    rows = []
    for entrant in comparison.entrants:
        counts = entrant.total(lambda score: score.details["parkes_by_step"]).reshape(-1, 5)
        rows.append(
            entrant.row([percent(step[:2].sum() / step.sum() if step.any() else None) for step in counts])
        )
    head = [f"{MEAL_STEP_MIN * (step + 1)} min" for step in range(len(rows[0].cells))]
    return Table(["", *head], rows, "Share in Parkes zones A and B, by time since the meal")


def _relative_errors(comparison: Comparison) -> Table | None:
    if not _all_have(comparison, "relative_errors"):
        return None
    rows = [
        entrant.row(
            [percent(n / entrant.rows) for n in entrant.total(lambda s: s.details["relative_errors"])]
        )
        for entrant in comparison.entrants
    ]
    head = [f"{limit:g}%" for limit in RELATIVE_ERROR_LIMITS]
    return Table(["Within", *head], rows, "Estimates within each relative error of the finger-stick")
