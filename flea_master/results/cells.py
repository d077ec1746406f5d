"""One cell of the matrix: its main figures, and its text in results.json."""

from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import pydantic_core

from flea.scoring.alarms import trend_alarm
from flea.scoring.glucose import CLASSES
from flea.scoring.scores import CellScores, Lows, SplitScore
from flea.settings.tasks import Task

_LOW_FIGURES = ("recall", "precision", "episode_recall", "lead_min", "false_alarms_per_day")
_SCORE_FIELDS, _LOWS_FIELDS = tuple(SplitScore.model_fields), tuple(Lows.model_fields)


class Cell(NamedTuple):
    validation: float  # the task's score
    test: float
    failed_validation: int  # rows where the formula overflowed
    failed_test: int


def figures_of_cell(scores: CellScores, task: Task) -> Cell:
    validation, test = (float(task.score(cast(SplitScore, _Reckoned(score)))) for _, score in scores)
    return Cell(validation, test, scores.validation.failed, scores.test.failed)


def cell_text(scores: CellScores, task: Task) -> str:
    return pydantic_core.to_json({split: _spelt_out(score, task) for split, score in scores}).decode()


class _Reckoned:
    """A Score with its F1 and precision worked out once, in plain Python: NumPy is slow on 49 numbers."""

    def __init__(self, score: SplitScore) -> None:
        self._score, counts, f1, precision = score, score.confusion, 0.0, 0.0
        for index, right in enumerate(counts[:: CLASSES + 1]):
            if right:
                true, said = sum(counts[index * CLASSES : (index + 1) * CLASSES]), sum(counts[index::CLASSES])
                f1 += true * 2 * right / (true + said)
                precision += true * right / said
        self.f1, self.precision = f1 / score.rows, precision / score.rows

    def __getattr__(self, name: str) -> Any:
        return getattr(self._score, name)


def _spelt_out(score: SplitScore, task: Task) -> dict[str, Any]:
    reckoned, accuracy, lows = _Reckoned(score), score.accuracy, score.lows
    trend = trend_alarm(score)
    spelt = {
        "score": float(task.score(cast(SplitScore, reckoned))),
        "f1": reckoned.f1,
        "precision": reckoned.precision,
        "recall": accuracy,  # weighted by each class's share, the two are the same
        "accuracy": accuracy,
        "coverage": score.coverage,
        **vars(score),
        "lows": lows and _with_figures(lows),
        **({"trend_alarm": _with_figures(trend)} if trend else {}),
    }
    if not score.rounded_to:
        del spelt["rounded_to"]
    return spelt


def _with_figures(lows: Lows) -> dict[str, Any]:
    return {**{name: getattr(lows, name) for name in _LOW_FIGURES}, **vars(lows)}


def scores_of(cell: Mapping[str, Any]) -> CellScores:
    """Read a cell's parsed text. The figures that follow from the counts are left out."""

    def counts(score: Mapping[str, Any]) -> dict[str, Any]:
        lows = score["lows"] and {name: score["lows"][name] for name in _LOWS_FIELDS}
        return {**{name: score[name] for name in _SCORE_FIELDS if name in score}, "lows": lows}

    return CellScores.model_validate({"validation": counts(cell["validation"]), "test": counts(cell["test"])})
