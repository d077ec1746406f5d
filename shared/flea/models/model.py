"""Models: as they travel between nodes, and as formulas that can be read and run."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from flea.language.derivation import MAX_MAGNITUDE, MAX_WEIGHTS, BadModel, replay
from flea.language.formula import Call, Formula, Number, input_names, size, summands, to_text
from flea.language.inputs import MAIN_RESULT, Dose
from flea.language.syntax import BadSyntax, parse_formula
from flea.models.display import notebook_latex
from flea.models.parts import sum_of
from flea.models.signs import sign_fault, weighted_priors
from flea.models.sources import SOURCES, Source, sources_from_numbers
from flea.settings import Framing, Settings
from flea.settings.tasks import task_named

if TYPE_CHECKING:
    import sympy

MERGED = "merged"  # the origin of the model that is built from all the workers' fits


@dataclass(frozen=True)
class Derived:
    """One equation on the wire: production choices in the federation's grammar, and fitted numbers."""

    choices: tuple[int, ...]
    weights: tuple[float, ...] = ()
    centre: tuple[float, ...] = ()  # where it applies, in a model of several equations


@dataclass(frozen=True)
class Candidate:
    """A model on the wire. It means nothing until `realise` has replayed it against the grammar."""

    equations: tuple[Derived, ...]
    calibration: Mapping[str, tuple[float, ...]] = field(default_factory=dict)  # for the task's side formulas


@dataclass(frozen=True)
class Equation:
    formula: Formula
    centre: tuple[float, ...] = ()


@dataclass(frozen=True)
class Model:
    framing: Framing
    equations: tuple[Equation, ...]
    side: Mapping[str, Formula] = field(default_factory=dict)
    origin: str = ""  # the patient whose worker evolved it, or "merged"
    sources: Mapping[Dose, Source] = field(default_factory=dict)  # known if it was learnt with signs

    @property
    def sign_fault(self) -> str | None:
        """Why its signs cannot be guaranteed, as a clause; or None if they are."""
        return sign_fault(self.framing, (equation.formula for equation in self.equations), self.side)

    @property
    def formula(self) -> Formula:
        """The formula of a model that has just one."""
        return self.equations[0].formula

    @property
    def size(self) -> int:
        return sum(size(equation.formula) for equation in self.equations)

    @property
    def input_names(self) -> list[str]:
        """Every input that an equation or a side formula reads."""
        formulas = [*(equation.formula for equation in self.equations), *self.side.values()]
        return list(
            dict.fromkeys(n for formula in formulas for n in input_names(formula) if n != MAIN_RESULT)
        )

    @property
    def text(self) -> str:
        """The equations on one line."""
        return "; ".join(to_text(equation.formula) for equation in self.equations)

    def to_sympy(self, equation: int = 0) -> "sympy.Expr":
        """An equation's formula. Only a postmeal model has several: one for each cluster."""
        from flea.language.symbolic import to_sympy

        return to_sympy(self.equations[equation].formula)

    def __str__(self) -> str:
        return self.text

    def _repr_latex_(self) -> str:
        return notebook_latex(self.framing, [equation.formula for equation in self.equations])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(self.text)


def check_shape(framing: Framing, centres: list[tuple[float, ...]], side_names: set[str]) -> None:
    task = task_named(framing.task)
    if not 1 <= len(centres) <= task.max_equations:
        raise BadModel(f"A {task.name} model has 1 to {task.max_equations} equations, not {len(centres)}.")
    if any(len(centre) != task.centre_size or not _modest(centre) for centre in centres):
        raise BadModel(f"Each equation of a {task.name} model has a centre of {task.centre_size} numbers.")
    if side_names and side_names != set(task.side_formulas):
        raise BadModel(f"The side formulas of a {task.name} model are {sorted(task.side_formulas)}.")


def _modest(numbers: tuple[float, ...]) -> bool:
    return all(abs(number) <= MAX_MAGNITUDE for number in numbers)


def realise(candidate: Candidate, settings: Settings, origin: str = "") -> Model:
    """Check a candidate from any source and turn it into formulas. Raises BadModel, and nothing else."""
    calibration = tuple((name, tuple(numbers)) for name, numbers in candidate.calibration.items())
    return replace(_realised(candidate.equations, calibration, settings), origin=origin)


@lru_cache(maxsize=32)  # a round meets the same model as an immigrant, on the shortlist and as a finalist
def _realised(
    derived: tuple[Derived, ...], calibration: tuple[tuple[str, tuple[float, ...]], ...], settings: Settings
) -> Model:
    candidate = Candidate(derived, dict(calibration))
    side_names = set(candidate.calibration) - ({SOURCES} if settings.signs else set())
    check_shape(settings, [part.centre for part in candidate.equations], side_names)
    if any(len(part.weights) > (settings.max_terms or MAX_WEIGHTS) for part in candidate.equations):
        raise BadModel(f"The model has more than {settings.max_terms or MAX_WEIGHTS} weights.")
    grammar, limits = settings.parsed_grammar, (settings.max_depth, settings.max_nodes)
    equations = tuple(
        Equation(replay(grammar, part.choices, part.weights, *limits), part.centre)
        for part in candidate.equations
    )
    if not all(map(_modest, candidate.calibration.values())):
        raise BadModel(f"The model's calibration must be finite and within {MAX_MAGNITUDE:g}.")
    try:
        side = {
            name: parse_formula(text, candidate.calibration[name])
            for name, text in settings.side_formulas.items()
            if side_names
        }
    except BadSyntax:
        raise BadModel("The model's calibration has the wrong number of weights.") from None
    model = Model(settings.framing, equations, side)
    return _with_signs_proved(model, candidate) if settings.signs else model


def _with_signs_proved(model: Model, candidate: Candidate) -> Model:
    if candidate.calibration:
        wanted = set(task_named(model.framing.task).side_formulas)
        if set(model.side) != wanted:
            raise BadModel(f"The side formulas of a {model.framing.task} model are {sorted(wanted)}.")
    if fault := model.sign_fault:
        raise BadModel(f"The model breaks the sign guarantee: {fault}.")
    for equation in model.equations:
        for dose, multiple in weighted_priors(equation.formula, model.framing).items():
            if multiple < 1:
                raise BadModel(f"The model answers to {dose} by less than the prior.")
    return replace(
        model,
        equations=tuple(replace(e, formula=_without_idle_terms(e.formula)) for e in model.equations),
        side={name: _without_idle_terms(formula) for name, formula in model.side.items()},
        sources=sources_from_numbers(candidate.calibration.get(SOURCES, ())) if candidate.calibration else {},
    )


def _without_idle_terms(formula: Formula) -> Formula:
    """A term that would have had the wrong sign has the weight 0."""

    def idle(term: Formula) -> bool:
        return isinstance(term, Call) and term.operator == "*" and term.arguments[0] == Number(0.0)

    return sum_of([term for term in summands(formula) if not idle(term)])
