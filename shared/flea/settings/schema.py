"""The settings of a federation. The master owns them, grammar included, and workers receive them."""

import hashlib
import math
from functools import lru_cache
from typing import Annotated, Any, Literal, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from flea.errors import InputError
from flea.language.grammar import MAX_GRAMMAR_BYTES, Grammar, parse_grammar
from flea.scoring.glucose import Unit
from flea.settings.framing import Framing
from flea.settings.tasks import Task, task_named

MAX_ROUNDS = 1000
_SINCE_2 = {"signs": False, "max_terms": None, "low_weight": 1.0, "borrowed_share": 0.0}

Search = Literal["ge", "structured", "dsge", "gp", "gp-os", "moge"]
Share = Annotated[float, Field(ge=0, le=1)]


class Settings(Framing):
    """Build these with `flea.settings.configuration.resolve`, which applies the preset."""

    version: Literal[1, 2] = 1  # 1 exactly when FLEA 0.1.0 can run them
    preset: Literal["default", "paper"] = "default"  # as 0.1.0 spells it; people are shown `preset_name`
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    grammar: Annotated[str, Field(max_length=MAX_GRAMMAR_BYTES)]  # the BNF text itself

    search: Search = "ge"
    generations: Annotated[int, Field(ge=1, le=100_000)] = 500
    population: Annotated[int, Field(ge=4, le=5000)] = 200
    tournament: Annotated[int, Field(ge=1, le=100)] = 4
    crossover: Share = 0.9
    mutation: Share = 0.1
    elite_share: Annotated[float, Field(ge=0, le=0.5)] = 0.01
    max_codon: Annotated[int, Field(ge=10_000, le=10**9)] = 100_000
    initial_depth: Annotated[int, Field(ge=2, le=30)] = 10
    max_depth: Annotated[int, Field(ge=2, le=30)] = 17
    max_nodes: Annotated[int, Field(ge=1, le=1000)] = 400
    loss: Literal["f1", "rmse"] = "f1"  # for a forecast grammar without weights
    huber_mg_dl: Annotated[float, Field(ge=1, le=1000)] = 8.0  # errors beyond this pull less on the weights
    size_penalty: Annotated[float, Field(ge=0, le=0.1)] = 0.0  # share of the loss that each node adds
    # Share of the loss added if more insulin does not lower a weighted sum, or more carbs do not raise it.
    response_penalty: Share = 0.0
    max_selection_pressure: Annotated[float, Field(ge=1, le=1000)] = 100.0  # where gp-os stops
    low_sensitivity: Annotated[float, Field(ge=0.05, le=0.99)] = 0.85

    exchange: bool = True
    migration_interval: Annotated[int, Field(ge=1, le=100_000)] = 100
    max_immigrants: Annotated[int, Field(ge=1, le=200)] = 20
    merge: bool = False  # whether the master also builds a model from all the workers' fits
    # How many of a patient's own windows the merged model is worth, when the personal one is fitted.
    borrowed_windows: Annotated[int, Field(ge=0, le=10**9)] = 0

    round_deadline_s: Annotated[float, Field(gt=0, le=30 * 86_400)] = 7200.0
    quorum: Annotated[float, Field(gt=0, le=1)] = 0.5  # share of the workers that a late round needs
    units: Unit = "mg/dL"  # for reports

    # Since version 2. Each is stored only where it is set, so that 0.1.0 reads all the others.
    signs: bool = False  # whether only models with guaranteed signs are learnt and accepted
    max_terms: Annotated[int, Field(ge=3, le=40)] | None = None  # weights in an equation, constant included
    low_weight: Annotated[float, Field(ge=1, le=100)] = 1.0  # what a low counts for when a sum is fitted
    borrowed_share: Share = 0.0  # the least that the merged model counts for, however long the record

    @model_serializer(mode="wrap")
    def _without_unused(self, serialise: SerializerFunctionWrapHandler) -> dict[str, Any]:
        unused = _SINCE_2.keys() - self._set_since_2
        return {name: value for name, value in serialise(self).items() if name not in unused}

    @property
    def _set_since_2(self) -> set[str]:
        return {name for name, unset in _SINCE_2.items() if getattr(self, name) != unset}

    @property
    def least_version(self) -> int:
        inputs = self.task_spec.inputs(self)
        names = self.parsed_grammar.input_names
        return max([2 if self._set_since_2 else 1, *(inputs[name].since for name in names)])

    @property
    def preset_name(self) -> str:
        """What 0.1.0 called the default is now the preset `free`."""
        renamed = self.preset == "default" and "free" in self.task_spec.presets and not self.signs
        return "free" if renamed else self.preset

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.initial_depth > self.max_depth:
            raise ValueError("initial_depth is over max_depth. Lower the one or raise the other")
        if self.rounds > MAX_ROUNDS:
            raise ValueError(f"that makes over {MAX_ROUNDS} rounds. Raise migration_interval")
        return self

    @property
    def task_spec(self) -> Task:
        return task_named(self.task)

    @property
    def side_formulas(self) -> dict[str, str]:
        task = self.task_spec
        return {**task.side_formulas, **(task.signed_side_formulas if self.signs else {})}

    @property
    def rounds(self) -> int:
        return math.ceil(self.generations / self.migration_interval)

    def generations_in(self, round_number: int) -> int:
        """Rounds count from 1. The last may be short."""
        return min(self.migration_interval, self.generations - (round_number - 1) * self.migration_interval)

    @property
    def immigrant_limit(self) -> int:
        """The most immigrants a worker gets in a round: they must not swamp its population."""
        return min(self.max_immigrants, self.population // 2)

    @property
    def framing(self) -> Framing:
        return _framing(self)

    @property
    def parsed_grammar(self) -> Grammar:
        return _parsed_grammar(self)

    def learning_digest(self) -> str:
        """Changes exactly when a setting that shapes the models does."""
        text = self.model_dump_json(exclude={"round_deadline_s", "quorum", "units"})
        return hashlib.sha256(text.encode()).hexdigest()


@lru_cache(maxsize=16)
def _framing(settings: Settings) -> Framing:
    """One object, since caches are keyed by it, and comparing two costs far more than finding the same."""
    return Framing(**{name: getattr(settings, name) for name in Framing.model_fields})


@lru_cache(maxsize=16)
def _parsed_grammar(settings: Settings) -> Grammar:
    task = settings.task_spec
    grammar = parse_grammar(
        settings.grammar, task.inputs(settings), task.optional_families, settings.max_terms
    )
    if (settings.signs or settings.max_terms) and not grammar.weighted:
        raise InputError(
            f"{'signs' if settings.signs else 'max_terms'} is for a grammar whose terms have weights, and "
            "this one has none. Leave it out, or use the default preset's grammar."
        )
    if grammar.least_depths[0] > settings.initial_depth:
        raise InputError(
            f"The grammar's shallowest formula is {grammar.least_depths[0]} deep, but initial_depth is "
            f"{settings.initial_depth}. Raise initial_depth and max_depth, or flatten the grammar."
        )
    return grammar
