"""Models side by side with the baseline: what the federation's report and a patient's both show."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from flea.pages.charts import GREY, series_colour
from flea.pages.tables import Cell, Row, Table, sequential
from flea.pages.units import MISSING, Units, number, percent
from flea.scoring.alarms import pooled_lows, trend_alarm
from flea.scoring.error_grids import ZONES
from flea.scoring.glucose import CLASS_NAMES, CLASSES
from flea.scoring.scores import Lows, SplitScore
from flea.settings.tasks import Task
from flea.storage.logs import counted

Role = Literal["global", "personal", "baseline"]
Tile = tuple[str, str, str]
COLOURS: dict[Role, str] = {"global": series_colour(0), "personal": "#c0398b", "baseline": GREY}


@dataclass(frozen=True)
class Entrant:
    label: str
    role: Role
    scores: Sequence[SplitScore]  # on test data: one a patient, and at least one

    def mean(self, figure: Callable[[SplitScore], float]) -> float:
        return fmean(map(figure, self.scores))

    def total(self, counts: Callable[[SplitScore], Any]) -> NDArray[np.int64]:
        return np.asarray(np.sum([counts(score) for score in self.scores], axis=0), np.int64)

    def row(self, cells: Sequence[Cell | str]) -> Row:
        return Row(self.label, cells, "baseline" if self.role == "baseline" else "")

    @cached_property
    def rows(self) -> int:
        return sum(score.rows for score in self.scores)

    @cached_property
    def failed(self) -> int:
        return sum(score.failed for score in self.scores)

    @cached_property
    def confusion(self) -> NDArray[np.int64]:
        return self.total(lambda score: score.confusion).reshape(CLASSES, CLASSES)

    @cached_property
    def lows(self) -> Lows | None:
        known = [score.lows for score in self.scores if score.lows]
        return pooled_lows(known) if known else None

    @property
    def coverage(self) -> float | None:
        known = [score for score in self.scores if score.covered is not None]
        return sum(s.covered or 0 for s in known) / sum(s.rows for s in known) if known else None


def baseline_label(task: Task) -> str:
    return capital(task.baseline_name)


def baseline_phrase(task: Task) -> str:
    """The baseline, as a sentence names it."""
    return "persistence" if task.baseline_name == "persistence" else f"the {task.baseline_name}"


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def share(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def _caught(lows: Lows | None) -> str:
    """A share of a handful would promise too much."""
    if lows and lows.episodes < 100:
        return f"{lows.episodes_caught} of {lows.episodes}"
    return percent(lows.episode_recall if lows else None)


@dataclass(frozen=True)
class Comparison:
    """The entrants were scored on the same patients. The first leads the report; the last is the baseline."""

    entrants: Sequence[Entrant]
    task: Task
    units: Units

    @property
    def lead(self) -> Entrant:
        return self.entrants[0]

    @property
    def baseline(self) -> Entrant:
        return self.entrants[-1]

    @cached_property
    def trend(self) -> Entrant | None:
        """The trend alarm, if all who report lows have reported it. Only its lows and curve are its own."""
        scores = [s.model_copy(update={"lows": trend_alarm(s)}) for s in self.baseline.scores if s.lows]
        whole = scores and all(score.lows for score in scores)
        return Entrant("Trend alarm", "baseline", scores) if whole else None

    @property
    def alarms(self) -> list[Entrant]:
        return [*self.entrants[:-1], *filter(None, [self.trend]), self.baseline]

    @property
    def floor(self) -> str:
        return baseline_phrase(self.task)

    @property
    def measurement(self) -> str:
        """What the models are scored against."""
        return "finger-stick" if self.task.name == "blood" else "reading"

    def score(self, entrant: Entrant) -> str:
        """The task's own score, with its unit."""
        unit = f" {self.units.name}" if self.task.score_unit else ""
        return self.units.score(entrant.mean(self.task.score), self.task) + unit

    def wins(self, one: Entrant, other: Entrant) -> int:
        """The patients for whom `one` scores better."""
        task, pairs = self.task, zip(one.scores, other.scores, strict=True)
        return sum(task.merit(task.score(a) - task.score(b)) > 0 for a, b in pairs)

    def low_sentences(self) -> list[str]:
        lows, floor = self.lead.lows, self.baseline.lows
        if not (lows and floor):
            return []
        whose, alarms = f"{self.lead.label.lower()}'s", number(lows.false_alarms_per_day, 1)
        if not lows.episodes:
            known = " of those who report lows" * any(score.lows is None for score in self.lead.scores)
            return [
                f"The test data{known} holds no low to catch. "
                f"The {whose} warning gave {alarms} false alarms a day."
            ]
        ahead = f", {number(lows.lead_min)} minutes ahead on average" if lows.episodes_caught else ""
        rival = f"Persistence, which warns only once glucose is low, caught {number(floor.episodes_caught)}."
        if plain := self.trend and self.trend.lows:
            rival = (
                f"A plain trend alarm, set for the same sensitivity, caught {number(plain.episodes_caught)}, "
                f"with {number(plain.false_alarms_per_day, 1)}."
            )
        return [
            f"The {whose} warning caught {number(lows.episodes_caught)} of {counted(lows.episodes, 'low')}"
            f"{ahead}, with {alarms} false alarms a day. {rival}"
        ]

    def tiles(self) -> list[Tile]:
        figures, rival, rival_name = self._figures(), self.baseline, self.task.baseline_name
        of_lows: dict[str, Callable[[Entrant], str]] = {}
        if self.lead.lows and self.lead.lows.episodes:
            of_lows["Lows caught"] = lambda e: _caught(e.lows)
            of_lows["False alarms a day"] = lambda e: number(
                e.lows.false_alarms_per_day if e.lows else None, 1
            )
        else:
            figures["Parkes zone A"] = lambda e: percent(int(e.total(lambda s: s.parkes[0])) / e.rows, 1)
        tiles = [(capital(name), f(self.lead), f"{rival_name}: {f(rival)}") for name, f in figures.items()]
        if self.trend:
            rival, rival_name = self.trend, "trend alarm"
        return tiles + [(name, f(self.lead), f"{rival_name}: {f(rival)}") for name, f in of_lows.items()]

    def _figures(self) -> dict[str, Callable[[Entrant], str]]:
        task, units = self.task, self.units
        figures: dict[str, Callable[[Entrant], str]] = {
            units.score_label(task): lambda e: units.score(e.mean(task.score), task)
        }
        if task.name != "blood":  # whose own score is the RMSE
            name = "RMSE over all steps" if task.name == "postmeal" else "RMSE"
            figures[f"{name} ({units.name})"] = lambda e: units.error(e.mean(lambda s: s.rmse))
        figures[f"MAE ({units.name})"] = lambda e: units.error(e.mean(lambda s: s.mae))
        return figures

    def overview(self, caption: str) -> Table:
        figures = self._figures()
        figures.setdefault("weighted F1", lambda e: number(e.mean(lambda s: s.f1), 3))
        figures["right class"] = lambda e: percent(e.mean(lambda s: s.accuracy), 1)
        if any(entrant.coverage is not None for entrant in self.entrants):
            figures["inside the 90% interval"] = lambda e: percent(e.coverage, 1)
        figures[f"{self.measurement}s scored"] = lambda e: number(e.rows)
        if any(entrant.failed for entrant in self.entrants):
            figures["overflowed"] = lambda e: number(e.failed)
        rows = [entrant.row([figure(entrant) for figure in figures.values()]) for entrant in self.entrants]
        return Table(["", *map(capital, figures)], rows, caption)

    def zones(self, grid: Literal["clarke", "parkes"], caption: str) -> Table:
        rows = [
            entrant.row([percent(n / entrant.rows, 1) for n in entrant.total(lambda s: getattr(s, grid))])
            for entrant in self.entrants
        ]
        return Table(["", *ZONES], rows, caption)

    def lows_by_reading(self, caption: str) -> Table:
        rows = [
            entrant.row(
                [number(lows.readings), number(lows.warned), *map(percent, (lows.recall, lows.precision))]
            )
            for entrant in self.alarms
            if (lows := entrant.lows)
        ]
        return Table(["", "Low readings", "Warnings", "Recall", "Precision"], rows, caption)

    def lows_by_episode(self, caption: str) -> Table:
        rows = [
            entrant.row(
                [
                    f"{number(lows.episodes_caught)} of {number(lows.episodes)}",
                    number(lows.lead_min),
                    number(lows.false_alarms_per_day, 1),
                ]
            )
            for entrant in self.alarms
            if (lows := entrant.lows)
        ]
        return Table(["", "Lows caught", "Lead time (min)", "False alarms a day"], rows, caption)

    def by_class(self, figure: Literal["recall", "precision"], caption: str) -> Table:
        """A class that never occurred has no recall, and one that was never named has no precision."""
        rows = []
        for index, (name, span) in enumerate(zip(CLASS_NAMES, self.units.class_ranges(), strict=True)):
            counts = [e.confusion if figure == "recall" else e.confusion.T for e in self.entrants]
            shares = [share(count[index, index], count[index].sum()) for count in counts]
            cells = [Cell(MISSING) if s is None else Cell(percent(s), sequential(s)) for s in shares]
            rows.append(Row(f"{name} ({span})", cells))
        return Table([self.units.name, *(entrant.label for entrant in self.entrants)], rows, caption, "heat")

    def confusion(self, entrant: Entrant) -> Table:
        spans = self.units.class_ranges()
        rows = []
        for index, counts in enumerate(entrant.confusion.tolist()):
            shares = [count / max(sum(counts), 1) for count in counts]
            cells = [
                Cell(number(count) if count else "·", sequential(part), f"{percent(part)} of the row")
                for count, part in zip(counts, shares, strict=True)
            ]
            cells[index] = Cell(cells[index].text, cells[index].colour, cells[index].hint, "own")
            rows.append(Row(spans[index], cells))
        return Table([self.units.name, *spans], rows, entrant.label, "heat")
