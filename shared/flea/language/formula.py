"""The one formula type: an expression tree over named inputs."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Input:
    name: str


@dataclass(frozen=True)
class Call:
    operator: str
    arguments: tuple["Formula", ...]


Formula = Number | Input | Call

BINARY: dict[str, Callable[[Any, Any], Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "aq": lambda x, y: x / np.sqrt(1 + y * y),
    "min": np.minimum,
    "max": np.maximum,
}
UNARY: dict[str, Callable[[Any], Any]] = {
    "neg": np.negative,
    "abs": np.abs,
    "pos": lambda x: np.maximum(x, 0),
    "square": np.square,
    "psqrt": lambda x: np.sqrt(np.abs(x)),
    "plog": lambda x: np.log1p(np.abs(x)),
    "sin": np.sin,
    "tanh": np.tanh,
    "exp": np.exp,
}
INFIX = {"+": 1, "-": 1, "*": 2, "/": 2}  # with their precedence
FUNCTION_MEANINGS = {
    "aq": "aq(x, y) = x / sqrt(1 + y²)",
    "pos": "pos(x) = max(x, 0)",
    "square": "square(x) = x²",
    "psqrt": "psqrt(x) = sqrt(|x|)",
    "plog": "plog(x) = ln(1 + |x|)",
}


def call(operator: str, *arguments: Formula) -> Formula:
    """Build a call. A negated number is a number, and an added zero is nothing: neither counts as a node."""
    first = arguments[0]
    if operator == "neg" and isinstance(first, Number):
        return Number(-first.value)
    if operator == "+":
        second = arguments[1]
        if isinstance(second, Number) and second.value == 0:
            return first
        if isinstance(first, Number) and first.value == 0:
            return second
    return Call(operator, arguments)


def nodes(formula: Formula) -> Iterator[Formula]:
    """Every node, in postfix order."""
    backwards, waiting = [], [formula]
    while waiting:
        backwards.append(node := waiting.pop())
        if isinstance(node, Call):
            waiting += node.arguments
    return reversed(backwards)


def size(formula: Formula) -> int:
    return len(list(nodes(formula)))


def input_names(formula: Formula) -> list[str]:
    return list(dict.fromkeys(node.name for node in nodes(formula) if isinstance(node, Input)))


def summands(formula: Formula) -> list[Formula]:
    """The parts that add up to the formula, each carrying its sign."""
    if isinstance(formula, Call) and formula.operator in ("+", "-"):
        left, right = (summands(side) for side in formula.arguments)
        return left + (right if formula.operator == "+" else [negated(part) for part in right])
    return [formula]


def negated(formula: Formula) -> Formula:
    """Minus the formula, with the sign put on its leading number where it has one."""
    if isinstance(formula, Call) and formula.operator == "neg":
        return formula.arguments[0]
    if isinstance(formula, Call) and formula.operator in ("*", "/"):
        return Call(formula.operator, (negated(formula.arguments[0]), formula.arguments[1]))
    return call("neg", formula)


def starts_negative(formula: Formula) -> bool:
    """Whether the formula is a negative number, or a product that begins with one."""
    while isinstance(formula, Call) and formula.operator in ("*", "/"):
        formula = formula.arguments[0]
    return isinstance(formula, Number) and formula.value < 0


def to_text(formula: Formula) -> str:
    """Text that `flea.language.syntax.parse_formula` reads back to the same values."""
    if isinstance(formula, Number):
        return repr(float(formula.value)).removesuffix(".0")
    if isinstance(formula, Input):
        return formula.name
    operator = formula.operator
    if operator == "neg":
        return "-" + _bracketed(formula.arguments[0], 3)
    if operator not in INFIX:
        return f"{operator}({', '.join(map(to_text, formula.arguments))})"
    left, right = formula.arguments
    if operator == "+" and starts_negative(right):
        operator, right = "-", negated(right)
    return f"{_bracketed(left, INFIX[operator])} {operator} {_bracketed(right, INFIX[operator] + 1)}"


def _bracketed(formula: Formula, precedence: int) -> str:
    loose = isinstance(formula, Call) and INFIX.get(formula.operator, 3) < precedence
    return f"({to_text(formula)})" if loose else to_text(formula)


def evaluate(formula: Formula, inputs: Mapping[str, NDArray[Any]]) -> NDArray[np.float64]:
    """What a formula means, in plain float64. The compiled kernel is tested against this."""
    if isinstance(formula, Number):
        return np.asarray(formula.value, dtype=np.float64)
    if isinstance(formula, Input):
        return np.asarray(inputs[formula.name], dtype=np.float64)
    values = [evaluate(argument, inputs) for argument in formula.arguments]
    with np.errstate(all="ignore"):
        result = UNARY[formula.operator](*values) if len(values) == 1 else BINARY[formula.operator](*values)
    # tanh(inf) is 1, but an overflow must not come back as a plausible value.
    return np.where(np.isfinite(result), result, np.nan)
