"""BNF grammars, checked so that every derivation is a formula."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from flea.errors import InputError, did_you_mean
from flea.language.formula import BINARY, UNARY, Input
from flea.language.inputs import InputSpec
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
MAX_RULES = 200
MAX_PRODUCTIONS = 5000
MAX_HOLES = 64
MAX_DIGITS = 15  # a numeral this long is still exact in float64
_NEVER = 10**6

Kind = Literal["value", "digits", "unary", "binary"]


@dataclass(frozen=True)
class Production:
    text: str
    template: Template | None  # None where the production names an operator or a function
    children: tuple[int, ...] = ()  # the rule behind each hole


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


def _broken(line: int, problem: str) -> InputError:
    return InputError(f"The grammar cannot be used: line {line}: {problem}")


def parse_grammar(
    text: str, inputs: Mapping[str, InputSpec], families: tuple[str, ...] = (), max_terms: int | None = None
) -> Grammar:
    """`families` names those that may be empty under these settings; the others come from `inputs`."""
    if len(text) > MAX_GRAMMAR_BYTES:
        raise InputError(f"The grammar is over {MAX_GRAMMAR_BYTES:,} characters. Shorten it.")
    written = _split_rules(text)
    members: dict[str, list[str]] = {f"@{family}": [] for family in families}
    for spec in inputs.values():
        members.setdefault(f"@{spec.family}", []).append(spec.name)
    indices = {name: index for index, name in enumerate(written)}
    rules: list[Rule] = []
    for name, (line, alternatives) in written.items():
        texts: list[str] = []
        for alternative in alternatives:
            texts += _expand(_repeated(alternative, max_terms, line), members, line)
            if len(texts) + sum(len(rule.productions) for rule in rules) > MAX_PRODUCTIONS:
                raise _broken(line, f"there are over {MAX_PRODUCTIONS:,} productions. Use fewer.")
        rules.append(_read_rule(name, line, texts, indices, inputs))
    grammar = Grammar(tuple(rules))
    _check(grammar)
    return grammar


def _split_rules(text: str) -> dict[str, tuple[int, list[str]]]:
    bodies: dict[str, tuple[int, str]] = {}
    name = ""
    for number, full_line in enumerate(text.split("\n"), start=1):
        line = " ".join(full_line.partition("#")[0].split())
        head, separator, body = line.partition("::=")
        if separator:
            name = head.strip()
            if not re.fullmatch(RULE_NAME, name, re.ASCII):
                raise _broken(number, f"{name[:40]!r} is no rule name. Write it like <term>.")
            if name in bodies:
                raise _broken(number, f"{name} was defined on line {bodies[name][0]}. Join the two with |.")
            bodies[name] = (number, body)
        elif line and not name:
            raise _broken(number, "expected a rule, such as: <start> ::= G(t) + <change>")
        elif line:
            bodies[name] = (bodies[name][0], f"{bodies[name][1]} {line}")
    if not 0 < len(bodies) <= MAX_RULES:
        raise InputError(f"The grammar has {len(bodies)} rules. Give it 1 to {MAX_RULES}, like: <a> ::= G(t)")
    return {name: (line, [part.strip() for part in body.split("|")]) for name, (line, body) in bodies.items()}


def _repeated(alternative: str, max_terms: int | None, line: int) -> str:
    """A sum that ends in `+ <rule> + ...` has as many of that rule as bring it to `max_terms` terms."""
    ending = re.fullmatch(rf"(.+?) ?\+ ?({RULE_NAME}) ?\+ ?\.\.\.", alternative, re.ASCII)
    if not ending:
        return alternative
    if max_terms is None:
        raise _broken(line, "a sum that ends in ... needs a number of terms. Give --max-terms.")
    written = len(re.findall(rf"\bw\b|\+ ?{RULE_NAME}", ending[1], re.ASCII))
    return ending[1] + f" + {ending[2]}" * (max_terms - written)


def _expand(alternative: str, members: Mapping[str, list[str]], line: int) -> list[str]:
    if span := re.fullmatch(r"\[ ?([0-9]{1,6}) ?\.\. ?([0-9]{1,6}) ?\]", alternative):
        if int(span[1]) > int(span[2]):
            raise _broken(line, f"the range {alternative} is empty. Put the smaller number first.")
        return [str(value) for value in range(int(span[1]), int(span[2]) + 1)[: MAX_PRODUCTIONS + 1]]
    if alternative.startswith("@"):
        if alternative not in members:
            hint = did_you_mean(alternative, members)
            raise _broken(line, f"{alternative[:40]!r} is no family of inputs. {hint}")
        return members[alternative]
    if not alternative:
        raise _broken(line, "an alternative is empty. Remove the spare |.")
    return [alternative]


def _read_rule(
    name: str, line: int, texts: list[str], indices: Mapping[str, int], inputs: Mapping[str, InputSpec]
) -> Rule:
    if not texts:
        raise _broken(line, f"{name} has no alternative under these settings. Add one.")
    for operators in (UNARY, BINARY):
        if all(text in operators for text in texts):
            kind: Kind = "unary" if operators is UNARY else "binary"
            return Rule(name, line, kind, tuple(Production(text, None) for text in texts))
    if any(text in UNARY or text in BINARY for text in texts):
        known = UNARY if any(text in UNARY for text in texts) else BINARY
        odd = next(text for text in texts if text not in known)
        raise _broken(
            line, f"{odd[:40]!r} is not like the other operators of {name}. {did_you_mean(odd, known)}"
        )
    productions = []
    for text in texts:
        try:
            template, holes = parse_template(text)
        except BadSyntax as error:
            raise _broken(line, f"in {text[:60]!r}, {str(error).rstrip('?')}. Correct it.") from None
        if len(holes) > MAX_HOLES:
            raise _broken(line, f"an alternative has over {MAX_HOLES} nonterminals. Split it into rules.")
        for hole in holes:
            if hole not in indices:
                raise _broken(line, f"{hole} has no rule. {did_you_mean(hole, indices)}")
        for part in parts(template):
            if isinstance(part, Input) and part.name not in inputs:
                hint = did_you_mean(part.name, inputs)
                raise _broken(line, f"{part.name[:40]!r} is no input under these settings. {hint}")
        productions.append(Production(text, template, tuple(indices[hole] for hole in holes)))
    digits = all(re.fullmatch("[0-9]+", text) for text in texts)
    return Rule(name, line, "digits" if digits else "value", tuple(productions))


def _check(grammar: Grammar) -> None:
    if grammar.rules[0].kind in ("unary", "binary"):
        raise _broken(grammar.rules[0].line, "the first rule must give a formula. Put the start rule first.")
    for rule, depth in zip(grammar.rules, grammar.least_depths, strict=True):
        if depth == _NEVER:
            raise _broken(rule.line, f"{rule.name} can never finish. Add an alternative that does not recur.")
        for production in rule.productions:
            if production.template is not None:
                problem = _misuse(grammar, production, production.template, linear=True)
                if problem:
                    raise _broken(rule.line, f"in {production.text[:60]!r}, {problem}")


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
            return "only rules of whole numbers can be joined into a number. Put spaces between the others."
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
