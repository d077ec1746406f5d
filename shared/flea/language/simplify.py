"""Shorter formulas with the same values, for people to read. Predictions use the formula as it evolved."""

import math
from collections import Counter
from functools import reduce

from flea.language.formula import Call, Formula, Input, Number, evaluate, negated, size

# A sum of products: the coefficient of each tuple of factors. The empty tuple holds the constant.
_Terms = dict[tuple[Formula, ...], float]

_NEVER_NEGATIVE = ("abs", "pos", "square", "psqrt", "plog", "exp")
_BLIND_TO_SIGN = ("abs", "square", "psqrt", "plog")


def simplify(formula: Formula) -> Formula:
    """Fold constants, merge like terms and drop identities. Terms keep the order in which they first occur.

    The result is never larger, and has the same value, up to rounding, wherever the formula has one.
    """
    try:
        return min(_formula(_terms(formula, False)), _formula(_terms(formula, True)), formula, key=size)
    except OverflowError:
        return formula


def rounded(formula: Formula, figures: int = 6) -> Formula:
    """The formula with its numbers cut to a readable length."""
    if isinstance(formula, Call):
        return Call(formula.operator, tuple(rounded(argument, figures) for argument in formula.arguments))
    return formula if isinstance(formula, Input) else Number(float(f"{formula.value:.{figures}g}"))


def _terms(formula: Formula, spread: bool) -> _Terms:
    """`spread` multiplies a number into the bracket after it, which pays only if terms then merge."""
    if isinstance(formula, Number):
        return {(): formula.value} if formula.value else {}
    if isinstance(formula, Input):
        return {(formula,): 1.0}
    sides = [_terms(argument, spread) for argument in formula.arguments]
    match formula.operator:
        case "neg":
            return _scaled(sides[0], -1.0)
        case "+":
            return _added(sides[0], sides[1])
        case "-":
            return _added(sides[0], _scaled(sides[1], -1.0))
        case "*":
            return _multiplied(sides[0], sides[1], spread)
    arguments = [_formula(side) for side in sides]
    if all(isinstance(argument, Number) for argument in arguments):
        value = float(evaluate(Call(formula.operator, tuple(arguments)), {}))
        if math.isfinite(value):
            return _terms(Number(value), spread)
    same = _identity(formula.operator, arguments)
    return {(Call(formula.operator, tuple(arguments)),): 1.0} if same is None else _terms(same, spread)


def _identity(operator: str, arguments: list[Formula]) -> Formula | None:
    """Something shorter that the call always equals."""
    first, last = arguments[0], arguments[-1]
    if operator == "/" and last in (Number(1.0), Number(-1.0)):
        return Call("*", (last, first))
    if operator in ("/", "aq") and first == Number(0.0) and not isinstance(last, Number):
        return first
    if operator == "aq" and isinstance(last, Number):
        return Call("*", (Number(1 / math.hypot(1, last.value)), first))
    if operator in ("min", "max") and first == last:
        return first
    if isinstance(first, Call) and operator in ("abs", "pos") and first.operator in _NEVER_NEGATIVE:
        return first
    if isinstance(first, Call) and operator in _BLIND_TO_SIGN and first.operator in ("neg", "abs"):
        return Call(operator, first.arguments)
    return None


def _tidy(value: float) -> float:
    """Shed the noise in the last binary digit, so that 0.1 + 0.2 is 0.3."""
    tidy = float(f"{value:.15g}")
    if not math.isfinite(tidy):
        raise OverflowError
    return tidy


def _scaled(terms: _Terms, by: float) -> _Terms:
    return {factors: _tidy(by * weight) for factors, weight in terms.items() if by * weight}


def _added(left: _Terms, right: _Terms) -> _Terms:
    total = dict(left)
    spelling = {frozenset(Counter(factors).items()): factors for factors in left}  # a * b is b * a
    for factors, weight in right.items():
        like = spelling.get(frozenset(Counter(factors).items()), factors)
        total[like] = _tidy(total.get(like, 0.0) + weight)
    return {factors: weight for factors, weight in total.items() if weight}


def _multiplied(left: _Terms, right: _Terms, spread: bool) -> _Terms:
    if not left or not right:
        return {}
    for number, other in ((left, right), (right, left)):
        if list(number) == [()] and (spread or abs(number[()]) == 1):
            return _scaled(other, number[()])
    (first, weight), (second, by) = (
        next(iter(side.items())) if len(side) == 1 else ((_formula(side),), 1.0) for side in (left, right)
    )
    return _scaled({first + second: weight}, by)


def _product(factors: tuple[Formula, ...], weight: float) -> Formula:
    if not factors:
        return Number(weight)
    weighted = factors if abs(weight) == 1 else (Number(weight), *factors)
    product = reduce(lambda left, right: Call("*", (left, right)), weighted)
    return Call("neg", (product,)) if weight == -1 else product


def _formula(terms: _Terms) -> Formula:
    products = [_product(factors, weight) for factors, weight in terms.items()] or [Number(0.0)]
    total = products[0]
    for product, weight in zip(products[1:], list(terms.values())[1:], strict=True):
        total = Call("-", (total, negated(product))) if weight < 0 else Call("+", (total, product))
    return total
