"""What a formula can do over all its inputs: interval arithmetic, with forward differentiation."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from flea.language.formula import Call, Formula, Input, Number

_FLOAT32_MAX = 3e38
_MAX_ANGLE = 2.0**20  # the engine takes a larger one for an overflow


class Interval(NamedTuple):
    low: float
    high: float

    @property
    def size(self) -> float:
        return max(-self.low, self.high)

    def plus(self, other: "Interval") -> "Interval":
        return Interval(self.low + other.low, self.high + other.high)

    def times(self, other: "Interval") -> "Interval":
        if ZERO in (self, other):  # even if the other has no bound
            return ZERO
        corners = [x * y if x and y else 0.0 for x in self for y in other]
        return Interval(min(corners), max(corners))

    def negated(self) -> "Interval":
        return Interval(-self.high, -self.low)

    def joined(self, other: "Interval") -> "Interval":
        return Interval(min(self.low, other.low), max(self.high, other.high))

    def through(self, increasing: Callable[[float], float]) -> "Interval":
        return Interval(increasing(self.low), increasing(self.high))


ZERO, UNIT, EITHER_WAY = Interval(0.0, 0.0), Interval(1.0, 1.0), Interval(-1.0, 1.0)


class Bounds(NamedTuple):
    value: Interval
    slope: Interval  # how fast the value moves as the inputs do


def bounds(formula: Formula, of_input: Callable[[str], Bounds]) -> Bounds:
    """Bounds that always hold, and may be loose. Raises OverflowError unless no step can overflow."""
    if isinstance(formula, Input):
        return of_input(formula.name)
    return _from_arguments(formula, lambda argument: bounds(argument, of_input))


def remembering_terms(of_input: Callable[[str], Bounds]) -> Callable[[Formula], Bounds]:
    """`bounds` for many weighted sums, which differ in their weights far more than in their terms."""

    @lru_cache(maxsize=1024)
    def of_term(term: Formula) -> Bounds:
        return bounds(term, of_input)

    def of_sum(formula: Formula) -> Bounds:
        match formula:
            case Number() | Call("+" | "-", _) | Call("*", (Number(), _)):
                return _from_arguments(formula, of_sum)
        return of_term(formula)

    return of_sum


def _from_arguments(formula: Number | Call, of_argument: Callable[[Formula], Bounds]) -> Bounds:
    if isinstance(formula, Number):
        found = Bounds(Interval(formula.value, formula.value), ZERO)
    else:
        rule = _unary if len(formula.arguments) == 1 else _binary
        found = rule(formula.operator, *map(of_argument, formula.arguments))
    if not found.value.size <= _FLOAT32_MAX:
        raise OverflowError
    return found


def _unary(operator: str, x: Bounds) -> Bounds:
    value, rate = _function(operator, x.value)
    return Bounds(value, rate.times(x.slope))


def _function(operator: str, x: Interval) -> tuple[Interval, Interval]:
    """The function's values over x, and its derivative's."""
    sign = Interval(1.0 if x.low >= 0 else -1.0, 1.0 if x.high > 0 or x.low >= 0 else -1.0)
    size = Interval(max(x.low, -x.high, 0.0), x.size)
    match operator:
        case "neg":
            return x.negated(), UNIT.negated()
        case "abs":
            return size, sign
        case "pos":
            return x.through(lambda v: max(v, 0.0)), sign.through(lambda v: max(v, 0.0))
        case "square":
            return size.times(size), x.plus(x)
        case "psqrt":
            steepest = 0.5 / math.sqrt(size.low) if size.low else math.inf
            return size.through(math.sqrt), sign.times(Interval(0.0, steepest))
        case "plog":
            return size.through(math.log1p), sign.times(Interval(0.0, 1 / (1 + size.low)))
        case "tanh":
            return x.through(math.tanh), Interval(0.0, 1.0)
        case "exp":
            return x.through(math.exp), x.through(math.exp)
        case "sin" if x.size <= _MAX_ANGLE:
            return EITHER_WAY, EITHER_WAY
    raise OverflowError


def _binary(operator: str, x: Bounds, y: Bounds) -> Bounds:
    match operator:
        case "+":
            return Bounds(x.value.plus(y.value), x.slope.plus(y.slope))
        case "-":
            return _binary("+", x, _unary("neg", y))
        case "*":
            return Bounds(x.value.times(y.value), x.slope.times(y.value).plus(x.value.times(y.slope)))
        case "/" if not y.value.low <= 0 <= y.value.high:
            inverse = Interval(1 / y.value.high, 1 / y.value.low)
            return _binary("*", x, Bounds(inverse, inverse.times(inverse).negated().times(y.slope)))
        case "aq" if y.value.size**2 <= _FLOAT32_MAX:
            return _binary("/", x, _unary("psqrt", _binary("+", Bounds(UNIT, ZERO), _unary("square", y))))
        case "min" | "max":
            pick = min if operator == "min" else max
            return Bounds(Interval(*map(pick, x.value, y.value)), x.slope.joined(y.slope))
    raise OverflowError
