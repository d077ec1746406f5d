"""What a formula may read: a named input, with its unit and meaning."""

from dataclasses import dataclass
from typing import Any, Literal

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


@dataclass(frozen=True)
class InputSpec:
    name: str  # as formulas spell it
    family: str  # `@family` in a grammar stands for each of its inputs
    unit: str
    meaning: str
    signal: Signal  # what a record must hold for it
    # How a forecast input is computed: the name of a measure, then its arguments. It is plain data, so that
    # the worker and an exported module read the same definition, and the master needs the code of neither.
    recipe: tuple[Any, ...] = ()
