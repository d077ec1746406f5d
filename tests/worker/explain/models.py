"""Models with formulas chosen for a test."""

from flea.language.syntax import parse_formula
from flea.models.model import Equation, Model
from flea.settings import Framing
from flea.settings.tasks import task_named

SIDE = dict.fromkeys(task_named("forecast").side_formulas, "1") | {
    "below": "-12 + 0.1 * F + swing",
    "above": "8 + abs(dG15)",
    "low_odds": "30 - 5 * plog(F) - 2 * plog(G(t))",
    "low_threshold": "-2.5",
}


def model_of(*texts, side=None, **settings):
    """Several texts are the equations of a postmeal model, for ever higher glucose."""
    framing = Framing(**settings)
    equations = tuple(
        Equation(parse_formula(text), (100.0 + 50 * index,) * task_named(framing.task).centre_size)
        for index, text in enumerate(texts)
    )
    return Model(framing, equations, {name: parse_formula(text) for name, text in (side or {}).items()})
