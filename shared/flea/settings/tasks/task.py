"""What both sides know of a task: its inputs, presets and score. The worker has the rest."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from flea.language.inputs import InputSpec
from flea.scoring.scores import SplitScore
from flea.settings.framing import Framing, TaskName


@dataclass(frozen=True)
class Task:
    name: TaskName
    question: str  # what a model of this task answers, as a phrase
    score_name: str
    score_unit: Literal["", "mg/dL"]
    higher_is_better: bool
    baseline_name: str  # what the matrix's `persistence` row is for this task
    score: Callable[[SplitScore], float]  # raises KeyError or IndexError if the task's details are missing
    inputs: Callable[[Framing], Mapping[str, InputSpec]]
    presets: Mapping[
        str, Mapping[str, Any]
    ]  # settings by preset; `grammar` names a file in language/grammars
    optional_families: tuple[str, ...] = ()  # families that some settings leave empty
    max_equations: int = 1
    centre_size: int = 0  # numbers that say where each of several equations applies
    # Further outputs. Each is a formula over the inputs and `F`, the main result; its `w`s are calibrated.
    side_formulas: Mapping[str, str] = field(default_factory=dict)
    signed_side_formulas: Mapping[str, str] = field(default_factory=dict)  # in their place, under `signs`

    def merit(self, score: float) -> float:
        """The score, signed so that more is better."""
        return score if self.higher_is_better else -score
