"""Formulas as SymPy expressions. They are built from the tree, so no text is ever parsed or run."""

from collections.abc import Callable
from typing import Any

import sympy

from flea.language.formula import Formula, Input, Number

# FLEA's protected functions are written out, so that they keep their values for negative arguments.
_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": lambda x, y: x + y,
    "-": lambda x, y: x - y,
    "*": lambda x, y: x * y,
    "/": lambda x, y: x / y,
    "aq": lambda x, y: x / sympy.sqrt(1 + y**2),
    "min": lambda x, y: sympy.Min(x, y, evaluate=False),
    "max": lambda x, y: sympy.Max(x, y, evaluate=False),
    "neg": lambda x: -x,
    "abs": sympy.Abs,
    "pos": lambda x: sympy.Max(x, 0, evaluate=False),
    "square": lambda x: x**2,
    "psqrt": lambda x: sympy.sqrt(sympy.Abs(x)),
    "plog": lambda x: sympy.log(1 + sympy.Abs(x)),
    "sin": sympy.sin,
    "tanh": sympy.tanh,
    "exp": sympy.exp,
}


def to_sympy(formula: Formula) -> sympy.Expr:
    """Each input is a real symbol of the same name, such as `G(t)`."""
    if isinstance(formula, Input):
        return sympy.Symbol(formula.name, real=True)
    if isinstance(formula, Number):
        value = float(formula.value)
        return sympy.Integer(int(value)) if value.is_integer() and abs(value) < 1e6 else sympy.Float(value)
    return _OPERATORS[formula.operator](*map(to_sympy, formula.arguments))
