"""Where a model's response to insulin, and to carbs, came from."""

from collections.abc import Iterable, Mapping
from typing import Literal

from flea.language.derivation import BadModel
from flea.language.formula import Formula
from flea.language.inputs import Dose
from flea.models.parts import terms_by_part
from flea.models.signs import DIRECTIONS, weighted_priors
from flea.settings import Framing

Source = Literal["own", "federation", "prior"]

SOURCES = "sources"  # their key in a candidate's calibration
_CODES: tuple[Source, ...] = ("own", "federation", "prior")


def sources_of(formulas: Iterable[Formula], framing: Framing, learnt: Source) -> dict[Dose, Source]:
    """`learnt`, for each dose to which some formula answers by more than the prior."""
    sources: dict[Dose, Source] = dict.fromkeys(DIRECTIONS, "prior")
    for formula in formulas:
        parts, priors = terms_by_part(formula, framing), weighted_priors(formula, framing)
        for dose in DIRECTIONS:
            if priors.get(dose) != 1 or (parts and len(parts[dose]) > 1):
                sources[dose] = learnt
    return sources


def sources_to_numbers(sources: Mapping[Dose, Source]) -> dict[str, tuple[float, ...]]:
    return {SOURCES: tuple(float(_CODES.index(sources[dose])) for dose in DIRECTIONS)}


def sources_from_numbers(numbers: tuple[float, ...]) -> dict[Dose, Source]:
    if len(numbers) != len(DIRECTIONS) or not all(number in range(len(_CODES)) for number in numbers):
        raise BadModel("The model does not say where its responses to insulin and carbs came from.")
    return {dose: _CODES[int(number)] for dose, number in zip(DIRECTIONS, numbers, strict=True)}
