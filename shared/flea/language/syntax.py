"""Reads formulas, and the formulas with holes that a grammar's productions are. No text is ever run."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

from flea.errors import did_you_mean
from flea.language.formula import BINARY, INFIX, UNARY, Formula, Input, Number, call

MAX_NESTING = 60
MAX_TOKENS = 4000
MAX_TREE_DEPTH = 150

RULE_NAME = r"<[A-Za-z_][\w-]*>"
_TOKEN = re.compile(
    rf"""\s*(?:
        (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?![\d.<]))
      | (?P<pieces>(?:{RULE_NAME}|[\d.]+)+)
      | (?P<name>[A-Za-z_]\w*(?:\(\s*t\s*(?:[+-]\s*\d+\s*)?\))?)
      | (?P<mark>\S)
    )""",
    re.VERBOSE | re.ASCII,
)


class BadSyntax(ValueError):
    """The text is no formula. Whoever catches this adds the file and line."""


@dataclass(frozen=True)
class Weight:
    """`w`: a number that is fitted to the patient."""


@dataclass(frozen=True)
class Hole:
    """The production's nonterminal number `index`, counted from the left."""

    index: int


@dataclass(frozen=True)
class Numeral:
    """A number spelt piece by piece, such as `<d>.<d>`."""

    pieces: tuple[str | Hole, ...]


@dataclass(frozen=True)
class Apply:
    operator: str | Hole
    arguments: tuple["Template", ...]


Template = Number | Input | Weight | Hole | Numeral | Apply


class _Parser:
    def __init__(self, text: str) -> None:
        if len(text) > 20 * MAX_TOKENS:
            raise BadSyntax(f"it is longer than {20 * MAX_TOKENS:,} characters")
        self.tokens = [(m.lastgroup, m[m.lastgroup or 0]) for m in _TOKEN.finditer(text.strip())]
        if len(self.tokens) > MAX_TOKENS:
            raise BadSyntax(f"it has more than {MAX_TOKENS:,} symbols")
        self.at = 0
        self.nesting = 0
        self.holes: list[str] = []

    def peek(self) -> str:
        return self.tokens[self.at][1] if self.at < len(self.tokens) else ""

    def expect(self, mark: str) -> None:
        if self.peek() != mark:
            wanted, found = (repr(text[:30]) if text else "the end" for text in (mark, self.peek()))
            raise BadSyntax(f"expected {wanted} but found {found}")
        self.at += 1

    def hole(self, rule: str) -> Hole:
        self.holes.append(rule)
        return Hole(len(self.holes) - 1)

    def expression(self) -> Template:
        """Operands joined by operators. A hole between two operands stands for an operator."""
        operands = [self.operand()]
        operators: list[str | Hole] = []
        while self.peek() in INFIX or re.fullmatch(RULE_NAME, self.peek()):
            operators.append(self.peek() if self.peek() in INFIX else self.hole(self.peek()))
            self.at += 1
            operands.append(self.operand())
        if len(operators) > 1 and any(isinstance(operator, Hole) for operator in operators):
            raise BadSyntax(
                "a nonterminal operator has no precedence; put brackets round it and its operands"
            )
        products, signs = [[operands[0]]], []
        factors_by: list[list[str | Hole]] = [[]]
        for operator, operand in zip(operators, operands[1:], strict=True):
            if operator in ("*", "/"):
                products[-1].append(operand)
                factors_by[-1].append(operator)
            else:
                products.append([operand])
                factors_by.append([])
                signs.append(operator)
        return _chain([_chain(*product) for product in zip(products, factors_by, strict=True)], signs)

    def operand(self) -> Template:
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            raise BadSyntax(f"it is nested more than {MAX_NESTING} deep")
        result = self._operand()
        self.nesting -= 1
        return result

    def _operand(self) -> Template:
        if self.at == len(self.tokens):
            raise BadSyntax("it ends where a number, an input or a bracket should follow")
        kind, text = self.tokens[self.at]
        self.at += 1
        if text == "-":
            return Apply("neg", (self.operand(),))
        if text == "(":
            inner = self.expression()
            self.expect(")")
            return inner
        if kind == "number":
            if not math.isfinite(float(text)):
                raise BadSyntax(f"{text[:30]} is too large a number")
            return Number(float(text))
        if kind == "pieces":
            return self.pieces(text)
        if kind != "name":
            raise BadSyntax(f"found {text!r} where a number, an input or a bracket should be")
        if self.peek() != "(":
            return Weight() if text == "w" else Input(re.sub(r"\s", "", text))
        if text not in UNARY and text not in BINARY:
            functions = {*UNARY, *BINARY} - set(INFIX)
            raise BadSyntax(f"{text[:30]!r} is no function. {did_you_mean(text, functions).rstrip('.')}")
        applied = Apply(text, self.arguments())
        if len(applied.arguments) != (1 if text in UNARY else 2):
            raise BadSyntax(f"{text} takes {'one argument' if text in UNARY else 'two arguments'}")
        return applied

    def pieces(self, text: str) -> Template:
        if re.fullmatch(RULE_NAME, text):
            hole = self.hole(text)
            # `<func>(x)` touches its bracket; in `<a> <op> (x)` the hole before the bracket is no operand.
            return Apply(hole, self.arguments()) if self.peek() == "(" else hole
        pieces = re.findall(rf"{RULE_NAME}|\d|\.", text)
        if pieces.count(".") > 1 or pieces == ["."]:
            raise BadSyntax(f"{text[:30]!r} is no number")
        return Numeral(tuple(self.hole(piece) if piece[0] == "<" else piece for piece in pieces))

    def arguments(self) -> tuple[Template, ...]:
        self.expect("(")
        found = [self.expression()]
        while self.peek() == ",":
            self.at += 1
            found.append(self.expression())
        self.expect(")")
        return tuple(found)


def _chain(operands: list[Template], operators: list[str | Hole]) -> Template:
    if len(operands) > 2 and operands[0] == Weight() and operators[0] == "*":
        # `w * a * b` weights the whole product.
        return Apply("*", (Weight(), _chain(operands[1:], operators[1:])))
    result = operands[0]
    for operator, operand in zip(operators, operands[1:], strict=True):
        result = Apply(operator, (result, operand))
    return result


@lru_cache(maxsize=32)  # a task's side formulas are read anew for every model
def parse_template(text: str) -> tuple[Template, tuple[str, ...]]:
    """A production, and the names of its nonterminals from left to right."""
    parser = _Parser(text)
    template = parser.expression()
    parser.expect("")
    level = [template]
    for _ in range(MAX_TREE_DEPTH):
        level = [argument for node in level if isinstance(node, Apply) for argument in node.arguments]
    if level:
        raise BadSyntax(f"it chains more than {MAX_TREE_DEPTH} operations")
    return template, tuple(parser.holes)


def parts(template: Template) -> Iterator[Template]:
    """Every node of a template, in postfix order."""
    if isinstance(template, Apply):
        for argument in template.arguments:
            yield from parts(argument)
    yield template


def parse_formula(text: str, weights: tuple[float, ...] = ()) -> Formula:
    """Read a formula. Each `w` in it takes the next of `weights`."""
    template, holes = parse_template(text)
    if holes or sum(isinstance(part, Weight) for part in parts(template)) != len(weights):
        raise BadSyntax(f"{holes[0] if holes else 'w'} has no value")
    unused = iter(weights)

    def build(part: Template) -> Formula:
        if isinstance(part, Apply):
            return call(str(part.operator), *map(build, part.arguments))
        return part if isinstance(part, Number | Input) else Number(next(unused))

    return build(template)
