"""Models: as they travel between nodes, and as formulas that can be read and run."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from flea.language.derivation import MAX_MAGNITUDE, BadModel, replay
from flea.language.formula import Formula, input_names, size, to_text
from flea.language.syntax import BadSyntax, parse_formula
from flea.settings import Framing, Settings
from flea.settings.tasks import task_named

MERGED = "merged"  # the origin of the model that is built from all the workers' fits
MAIN_RESULT = "F"  # how side formulas refer to the model's main result, in mg/dL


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
    check_shape(settings, [part.centre for part in candidate.equations], set(candidate.calibration))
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
            for name, text in settings.task_spec.side_formulas.items()
            if candidate.calibration
        }
    except BadSyntax:
        raise BadModel("The model's calibration has the wrong number of weights.") from None
    return Model(settings.framing, equations, side, origin)
