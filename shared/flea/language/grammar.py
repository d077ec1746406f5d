"""BNF grammars, checked so that every derivation is a formula."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from flea.errors import InputError, did_you_mean
from flea.language.bnf import MAX_PRODUCTIONS, Alternative, Problems, expand, split_rules
from flea.language.formula import BINARY, UNARY, Input, Number
from flea.language.inputs import InputSpec
from flea.language.ponyge import FUNCTIONS, advice_on, respelt
from flea.language.syntax import (
    RULE_NAME,
    Apply,
    BadSyntax,
    Hole,
    Numeral,
    Template,
    Weight,
    parse_template,
    parts,
)

MAX_GRAMMAR_BYTES = 64 * 1024
MAX_HOLES = 64
MAX_DIGITS = 15  # a numeral this long is still exact in float64
_NEVER = 10**6
_WORD = re.compile(r"(?<![\w.])([A-Za-z_]\w*(?:\( ?t ?(?:[+-] ?\d+ ?)?\))?) ?(\(?)", re.ASCII)

Kind = Literal["value", "digits", "unary", "binary"]


@dataclass(frozen=True)
class Production:
    text: str
    template: Template | None  # None where the production names an operator or a function
    children: tuple[int, ...] = ()  # the rule behind each hole


_BROKEN = Production("0", Number(0.0))  # stands in for one with a problem, so that the checks can go on


@dataclass(frozen=True)
class Rule:
    name: str
    line: int
    kind: Kind
    productions: tuple[Production, ...]


@dataclass(frozen=True, eq=False)
class Grammar:
    """Rule 0 is the start rule."""

    rules: tuple[Rule, ...]

    @cached_property
    def input_names(self) -> tuple[str, ...]:
        found = (part for rule in self.rules for part in _parts_of(rule))
        return tuple(dict.fromkeys(part.name for part in found if isinstance(part, Input)))

    @cached_property
    def least_depths(self) -> tuple[int, ...]:
        """For each rule, the depth of its shallowest derivation tree. Leaves count as a level."""
        depths = [_NEVER] * len(self.rules)
        for _ in self.rules:
            before = list(depths)
            for index, rule in enumerate(self.rules):
                below = min(max((depths[c] for c in p.children), default=1) for p in rule.productions)
                depths[index] = min(1 + below, _NEVER)
            if depths == before:
                break
        return tuple(depths)

    @cached_property
    def reach(self) -> tuple[frozenset[int], ...]:
        """For each rule, the rules that can occur beneath it."""
        reach = [{c for p in rule.productions for c in p.children} for rule in self.rules]
        for middle in range(len(reach)):
            for below in reach:
                if middle in below:
                    below |= reach[middle]
        return tuple(map(frozenset, reach))

    @cached_property
    def weighted(self) -> frozenset[int]:
        """The rules that can give a fitted weight."""
        direct = {index for index, rule in enumerate(self.rules) if Weight() in _parts_of(rule)}
        return frozenset(direct | {index for index, below in enumerate(self.reach) if below & direct})


def _parts_of(rule: Rule) -> list[Template]:
    return [part for p in rule.productions if p.template is not None for part in parts(p.template)]


def parse_grammar(
    text: str, inputs: Mapping[str, InputSpec], families: tuple[str, ...] = (), max_terms: int | None = None
) -> Grammar:
    """`families` names those that may be empty under these settings; the others come from `inputs`."""
    if len(text) > MAX_GRAMMAR_BYTES:
        raise InputError(f"The grammar is over {MAX_GRAMMAR_BYTES:,} characters. Shorten it.")
    problems = Problems()
    written = split_rules(respelt(text), problems)
    members: dict[str, list[str]] = {f"@{family}": [] for family in families}
    for spec in inputs.values():
        members.setdefault(f"@{spec.family}", []).append(spec.name)
    reader = _RuleReader({name: index for index, name in enumerate(written)}, inputs, problems)
    rules, count = [], 0
    for name, (line, alternatives) in written.items():
        expanded: list[Alternative] = []
        known = problems.count
        for one in alternatives:
            expanded += (Alternative(one.line, text) for text in expand(one, members, max_terms, problems))
            if count + len(expanded) > MAX_PRODUCTIONS:
                problems.add(line, f"there are over {MAX_PRODUCTIONS:,} productions. Use fewer.")
                problems.raise_any()
        count += len(expanded)
        rules.append(reader.rule(name, line, expanded, whole=problems.count == known))
    grammar = Grammar(tuple(rules))
    _check(grammar, problems)
    problems.raise_any()
    return grammar


@dataclass(frozen=True)
class _RuleReader:
    indices: Mapping[str, int]
    inputs: Mapping[str, InputSpec]
    problems: Problems

    def rule(self, name: str, line: int, alternatives: list[Alternative], *, whole: bool) -> Rule:
        texts = [alternative.text for alternative in alternatives]
        if whole and not texts:
            self.problems.add(line, f"{name} has no alternative under these settings. Add one.")
        for operators in (UNARY, BINARY):
            if any(text in operators for text in texts):
                for at, odd in (one for one in alternatives if one.text not in operators):
                    unlike = f"{odd[:40]!r} is not like the other operators of {name}."
                    for problem in advice_on(odd)[0] or [f"{unlike} {did_you_mean(odd, operators)}"]:
                        self.problems.add(at, problem)
                kind: Kind = "unary" if operators is UNARY else "binary"
                return Rule(name, line, kind, tuple(Production(text, None) for text in texts))
        productions = [*map(self._production, alternatives), *([] if whole and texts else [_BROKEN])]
        digits = all(re.fullmatch("[0-9]+", production.text) for production in productions)
        return Rule(name, line, "digits" if digits else "value", tuple(productions))

    def _production(self, alternative: Alternative) -> Production:
        line, text = alternative
        unknown = (hole for hole in re.findall(RULE_NAME, text, re.ASCII) if hole not in self.indices)
        known = self.problems.count
        for hole in dict.fromkeys(unknown):
            self.problems.add(line, f"{hole} has no rule. {did_you_mean(hole, self.indices)}")
        try:
            template, holes = parse_template(text)
        except BadSyntax as error:
            if not self._told_of_words(alternative):
                self.problems.add(line, f"in {text[:60]!r}, {str(error).rstrip('?')}. Correct it.")
            return _BROKEN
        if len(holes) > MAX_HOLES:
            self.problems.add(line, f"an alternative has over {MAX_HOLES} nonterminals. Split it into rules.")
        strange = (p.name for p in parts(template) if isinstance(p, Input) and p.name not in self.inputs)
        for name in dict.fromkeys(strange):
            for problem in advice_on(name)[0] or [self._no_input(name)]:
                self.problems.add(line, problem)
        if self.problems.count > known:
            return _BROKEN
        return Production(text, template, tuple(self.indices[hole] for hole in holes))

    def _told_of_words(self, alternative: Alternative) -> bool:
        """The parser stops at its first error, so the words of what it refused are checked one by one."""
        known, (advice, rest) = self.problems.count, advice_on(alternative.text)
        for problem in advice:
            self.problems.add(alternative.line, problem)
        for word, bracket in dict.fromkeys(_WORD.findall(rest)):
            word = word.replace(" ", "")
            if word not in self.inputs and word not in ("w", *FUNCTIONS):
                no_function = f"{word[:40]!r} is no function. {did_you_mean(word, FUNCTIONS)}"
                self.problems.add(alternative.line, no_function if bracket else self._no_input(word))
        return self.problems.count > known

    def _no_input(self, name: str) -> str:
        return f"{name[:40]!r} is no input under these settings. {did_you_mean(name, self.inputs)}"


def _check(grammar: Grammar, problems: Problems) -> None:
    if grammar.rules[0].kind in ("unary", "binary"):
        problems.add(grammar.rules[0].line, "the first rule must give a formula. Put the start rule first.")
    # What such a rule was meant to give is unknown, so its uses cannot be judged.
    unknown = {i for i, rule in enumerate(grammar.rules) if all(p is _BROKEN for p in rule.productions)}
    for index, (rule, depth) in enumerate(zip(grammar.rules, grammar.least_depths, strict=True)):
        if depth == _NEVER and index in grammar.reach[index]:
            problems.add(rule.line, f"{rule.name} can never finish. Add an alternative that does not recur.")
        for production in rule.productions:
            if production.template is None or unknown.intersection(production.children):
                continue
            if problem := _misuse(grammar, production, production.template, linear=True):
                problems.add(rule.line, f"in {production.text[:60]!r}, {problem}")


def _misuse(grammar: Grammar, production: Production, part: Template, *, linear: bool) -> str | None:
    """`linear` holds while only `+` lies between this part and the top of its production."""

    def rule_of(hole: Hole) -> Rule:
        return grammar.rules[production.children[hole.index]]

    fitted = part == Weight() or (
        isinstance(part, Hole) and production.children[part.index] in grammar.weighted
    )
    if fitted and not linear:
        return "a weight cannot be fitted there. Write w, or w * something, as a part of the top sum."
    if isinstance(part, Hole) and rule_of(part).kind in ("unary", "binary"):
        return f"{rule_of(part).name} gives an operator where a value should be. Give it operands."
    if isinstance(part, Numeral):
        rules = [rule_of(piece) for piece in part.pieces if isinstance(piece, Hole)]
        if any(rule.kind != "digits" for rule in rules):
            return (
                "only rules of whole numbers, such as <d> ::= [0..99], can be joined into a number. "
                "Put an operator between the others."
            )
        longest = sum(max(len(p.text) for p in rule.productions) - 1 for rule in rules) + len(part.pieces)
        return f"a number can have over {MAX_DIGITS} digits. Shorten it." if longest > MAX_DIGITS else None
    if not isinstance(part, Apply):
        return None
    wanted = {1: "unary", 2: "binary"}.get(len(part.arguments))
    if isinstance(part.operator, Hole) and rule_of(part.operator).kind != wanted:
        return f"{rule_of(part.operator).name} must list only operators of {len(part.arguments)} argument(s)."
    weighted_term = linear and part.operator == "*" and part.arguments[0] == Weight()
    for argument in part.arguments[weighted_term:]:
        if problem := _misuse(grammar, production, argument, linear=linear and part.operator == "+"):
            return problem
    return None
