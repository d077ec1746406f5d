"""Numbers as a page shows them. Values come in mg/dL, and leave in the reader's unit."""

import math
from dataclasses import dataclass

from flea.scoring.glucose import CLASS_EDGES_MG_DL, Unit, mg_dl_per
from flea.settings.tasks import Task

MISSING = "–"


def number(value: float | None, decimals: int = 0, signed: bool = False) -> str:
    if value is None or not math.isfinite(value):
        return MISSING
    return f"{value:{'+' if signed else ''}z,.{decimals}f}".replace("-", "−")


def percent(share: float | None, decimals: int = 0) -> str:
    """Rounding never turns a few into none, or most into all."""
    if share is None or not math.isfinite(share):
        return MISSING
    text, step = number(100 * share, decimals), 10.0**-decimals
    if share > 0 and text == number(0, decimals):
        return f"<{number(step, decimals)}%"
    if share < 1 and text == number(100, decimals):
        return f">{number(100 - step, decimals)}%"
    return f"{text}%"


@dataclass(frozen=True)
class Units:
    name: Unit = "mg/dL"

    @property
    def mg_dl(self) -> float:
        """How many mg/dL one of this unit is."""
        return mg_dl_per(self.name)

    def glucose(self, mg_dl: float | None) -> str:
        return self._shown(mg_dl, 0)

    def error(self, mg_dl: float | None, signed: bool = False) -> str:
        """An RMSE, an MAE or a difference between them."""
        return self._shown(mg_dl, 1, signed)

    def score(self, value: float | None, task: Task, signed: bool = False) -> str:
        return self.error(value, signed) if task.score_unit else number(value, 3, signed)

    def score_label(self, task: Task) -> str:
        return f"{task.score_name} ({self.name})" if task.score_unit else task.score_name

    def score_scale(self, task: Task) -> float:
        """What to divide a task's scores by to plot them."""
        return self.mg_dl if task.score_unit else 1.0

    def class_ranges(self) -> list[str]:
        edges = [self.glucose(edge) for edge in CLASS_EDGES_MG_DL]
        return [f"<{edges[0]}", *map("{}–{}".format, edges, edges[1:]), f"≥{edges[-1]}"]

    def _shown(self, mg_dl: float | None, decimals: int, signed: bool = False) -> str:
        if mg_dl is None:
            return MISSING
        return number(mg_dl / self.mg_dl, decimals + (self.name == "mmol/L"), signed)
