"""The name by which a node's owner approves a grammar."""

import hashlib
from functools import cache, lru_cache
from importlib import resources

from flea.language.bnf import Problems, split_rules

DIGEST_LENGTH = 32  # hexadecimal digits: too many for a master to find two grammars that share them


def plain_grammar(text: str) -> str:
    """A rule a line, with no comments: all that gives the grammar its meaning."""
    problems = Problems()
    rules = split_rules(text, problems)
    problems.raise_any()
    return "".join(f"{name} ::= {' | '.join(a.text for a in body)}\n" for name, (_, body) in rules.items())


@lru_cache(maxsize=16)  # a node checks its approval before each answer
def grammar_digest(text: str) -> str:
    return hashlib.sha256(plain_grammar(text).encode()).hexdigest()[:DIGEST_LENGTH]


@cache
def built_in_digests() -> frozenset[str]:
    files = (resources.files("flea.language") / "grammars").iterdir()
    return frozenset(grammar_digest(f.read_text(encoding="utf-8")) for f in files if f.name.endswith(".bnf"))
