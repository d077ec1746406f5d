"""A grammar's text as rules and their alternatives, and the list of all that is wrong with it."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from flea.errors import InputError, did_you_mean
from flea.language.syntax import RULE_NAME

MAX_RULES = 200
MAX_PRODUCTIONS = 5000
_MOST_PROBLEMS = 100


class Alternative(NamedTuple):
    line: int
    text: str


class Problems:
    """They are told all at once, so that a grammar can be mended in one go."""

    def __init__(self) -> None:
        self._found: dict[tuple[int, str], None] = {}
        self.count = 0  # repeats included

    def add(self, line: int, problem: str) -> None:
        self._found[line, problem] = None
        self.count += 1
        if len(self._found) == _MOST_PROBLEMS:
            self.raise_any(" or more")

    def raise_any(self, or_more: str = "") -> None:
        lines = [f"line {line}: {text}" for line, text in sorted(self._found, key=lambda found: found[0])]
        if len(lines) == 1:
            raise InputError(f"The grammar cannot be used: {lines[0]}")
        if lines:
            heading = f"The grammar cannot be used. It has {len(lines)} problems{or_more}:"
            raise InputError("\n  ".join([heading, *lines]))


def split_rules(text: str, problems: Problems) -> dict[str, tuple[int, list[Alternative]]]:
    """Each rule's line and alternatives, by its name."""
    bodies: dict[str, tuple[int, list[str]]] = {}
    body: list[str] | None = None
    for number, full_line in enumerate(text.split("\n"), start=1):
        line = " ".join(full_line.partition("#")[0].split())
        head, separator, rest = line.partition("::=")
        if separator:
            name, body = head.strip(), [rest]
            if not re.fullmatch(RULE_NAME, name, re.ASCII):
                problems.add(number, f"{name[:40]!r} is no rule name. Write it like <term>.")
            elif name in bodies:
                problems.add(number, f"{name} was defined on line {bodies[name][0]}. Join the two with |.")
            else:
                bodies[name] = (number, body)
        elif body is not None:
            body.append(line)
        elif line:
            problems.add(number, "expected a rule, such as: <start> ::= G(t) + <change>")
    if not 0 < len(bodies) <= MAX_RULES:
        problems.raise_any()
        raise InputError(f"The grammar has {len(bodies)} rules. Give it 1 to {MAX_RULES}, like: <a> ::= G(t)")
    return {name: (first, list(_alternatives(first, lines))) for name, (first, lines) in bodies.items()}


def _alternatives(line: int, lines: list[str]) -> Iterator[Alternative]:
    for part in "\n".join(lines).split("|"):
        before = part[: part.index(part.strip())]
        yield Alternative(line + before.count("\n"), " ".join(part.split()))
        line += part.count("\n")


def expand(
    alternative: Alternative, families: Mapping[str, list[str]], max_terms: int | None, problems: Problems
) -> list[str]:
    """The productions that a range, a family or a sum that ends in ... stands for."""
    line, text = alternative
    if ending := re.fullmatch(rf"(.+?) ?\+ ?({RULE_NAME}) ?\+ ?\.\.\.", text, re.ASCII):
        if max_terms is not None:
            written = len(re.findall(rf"\bw\b|\+ ?{RULE_NAME}", ending[1], re.ASCII))
            return [ending[1] + f" + {ending[2]}" * (max_terms - written)]
        problems.add(line, "a sum that ends in ... needs a number of terms. Give --max-terms.")
    elif span := re.fullmatch(r"\[ ?([0-9]{1,6}) ?\.\. ?([0-9]{1,6}) ?\]", text):
        if int(span[1]) <= int(span[2]):
            return [str(value) for value in range(int(span[1]), int(span[2]) + 1)[: MAX_PRODUCTIONS + 1]]
        problems.add(line, f"the range {text} is empty. Put the smaller number first.")
    elif text.startswith("@"):
        if text in families:
            return families[text]
        problems.add(line, f"{text[:40]!r} is no family of inputs. {did_you_mean(text, families)}")
    elif text:
        return [text]
    else:
        problems.add(line, "an alternative is empty. Remove the spare |.")
    return []
