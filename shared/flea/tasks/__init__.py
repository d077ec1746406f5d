"""What both sides know of a task: its inputs, presets and score. The worker has the rest."""

import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationInfo, field_validator

if TYPE_CHECKING:
    from flea.scores import Score
    from flea.settings import Framing

TaskName = Literal["forecast", "postmeal", "blood"]
Signal = Literal[
    "glucose",
    "clock",
    "insulin",
    "bolus",
    "basal",
    "long-acting insulin",
    "carbs",
    "heart rate",
    "steps",
    "calories",
]


class Section(BaseModel):
    """Settings that refuse unknown names and cannot change."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _true_is_no_number(cls, value: Any, about: ValidationInfo) -> Any:
        if isinstance(value, bool) and cls.model_fields[about.field_name or ""].annotation in (int, float):
            raise ValueError("it should be a number")
        return value


@dataclass(frozen=True)
class InputSpec:
    name: str  # as formulas spell it
    family: str  # `@family` in a grammar stands for each of its inputs
    unit: str
    meaning: str
    signal: Signal  # what a record must hold for it


@dataclass(frozen=True)
class Task:
    name: TaskName
    question: str  # what a model of this task answers, as a phrase
    score_name: str
    score_unit: Literal["", "mg/dL"]
    higher_is_better: bool
    baseline_name: str  # what the matrix's `persistence` row is for this task
    score: Callable[["Score"], float]  # raises KeyError or IndexError if the task's details are missing
    inputs: Callable[["Framing"], Mapping[str, InputSpec]]
    presets: Mapping[str, Mapping[str, Any]]  # settings by preset; `grammar` names a file in flea/grammars
    optional_families: tuple[str, ...] = ()  # families that some settings leave empty
    max_equations: int = 1
    centre_size: int = 0  # numbers that say where each of several equations applies
    # Further outputs. Each is a formula over the inputs and `F`, the main result; its `w`s are calibrated.
    side_formulas: Mapping[str, str] = field(default_factory=dict)

    def merit(self, score: float) -> float:
        """The score, signed so that more is better."""
        return score if self.higher_is_better else -score


def task_named(name: TaskName) -> Task:
    task: Task = importlib.import_module(f"flea.tasks.{name}").TASK
    return task
