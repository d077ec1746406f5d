"""Grammars in PonyGE2's style: respelt where the meaning is clear, and with advice where it is not.

All that is respelt here is an error in FLEA's own spelling, so such a grammar comes back byte for byte.
"""

import math
import re

from flea.language.formula import BINARY, UNARY
from flea.language.syntax import RULE_NAME

FUNCTIONS = tuple(name for name in (*UNARY, *BINARY) if name.isalpha())
_CODE = re.compile(r"""(?:"[^"]*"|'[^']*'|[^#])*""")  # a line up to its comment
_QUOTED = re.compile(r""""[^"]*"|'[^']*'""")
_QUOTED_POINT = re.compile(r"""(?<=[>\d"'])\s*(["'])\.\1\s*(?=[<\d"'])""")
_RANGE = re.compile(r"\bGE_RANGE: ?([1-9][0-9]{0,5})(?=\s*(?:\||$))")
_QUALIFIED = re.compile(r"\b(?:np|numpy|math)\.(\w+)")
_NAME_OR_RUN = re.compile(rf"[A-Za-z_]\w*|((?:{RULE_NAME}|[\d.]+)+)", re.ASCII)
_ANY_RULE_NAME = r"<[^<>|\s]+>"
_SAME = {
    **{name: name for name in ("abs", "exp", "sin", "square", "tanh")},
    **{"absolute": "abs", "fabs": "abs", "negative": "neg", "minimum": "min", "maximum": "max"},
    **{"pi": repr(math.pi), "e": repr(math.e)},
}
_ARITHMETIC = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "true_divide": "/"}
_ARITHMETIC_CALL = re.compile(rf"\b(?:np|numpy)\.({'|'.join(_ARITHMETIC)}) ?\(|[(),]")

_MODULE = r"(?:\b(?:np|numpy|math)\.|(?<![\w.]))"
_BY_NAME = "Name the inputs, as in G(t) | dG15 | IOB, or a whole family, as in @dG."
# What has no exact twin here, and what to write instead.
_FOREIGN = {
    r"\b[xX](?:\.i?loc)?\s*\[[^\]]{0,60}\]": f"is a column of a data set. {_BY_NAME}",
    r"\bGE_RANGE: ?dataset\w*": f"counts a data set's columns. {_BY_NAME}",
    r"\bGE_RANGE\S*": "needs a whole number above 0, and an alternative of its own. Write [0..9] for 0 to 9.",
    r"\bGE_GENERATE.*": f"would run code. List the alternatives, or write a range, as in [0..9]. {_BY_NAME}",
    r"\bpdiv\b": "gives 1 where it divides by 0. Write aq(x, y), which is x / sqrt(1 + y²), or x / y.",
    rf"{_MODULE}sqrt\b|\bpsqrt2\b": "is not offered. Write psqrt(x), which is sqrt(|x|).",
    rf"{_MODULE}(?:log(?:1p|10|2)?|ln)\b|\brlog\b": "is not offered. Write plog(x), which is ln(1 + |x|).",
    rf"{_MODULE}cos\b": "is not offered. Write sin(x + 1.5708).",
    rf"\*\*|\^|{_MODULE}(?:power|p?pow2?)\b": "is a power. Write square(x), or a product.",
    r"\b(?:np|numpy)\.a?(?:max|min)\b": "reduces an array. Write max(x, y) or min(x, y).",
    r"\bnp\.where\b|\b(?:if|else)\b|[<>=!]=": "makes a condition. Write pos(x), min(x, y) or max(x, y).",
    r"\b(?:np|numpy|math)\.\w+": f"is not offered. The functions are {', '.join(FUNCTIONS)}.",
    r"\b(?:G|I|C|B)\(t ?[+-] ?<[^>]{0,40}>\)": "spells an input in pieces. Write its family, as in @G.",
    r"\"\"|''": "is empty. Write 0 for a term that may be left out.",
    r"""["'].*""": "is no part of a formula. Close the quote, or remove it.",
}
# Nonterminals come first, since a rule may be called <log>.
_ANY_FOREIGN = re.compile("|".join([RULE_NAME, *(f"({pattern})" for pattern in _FOREIGN)]))


def advice_on(alternative: str) -> tuple[list[str], str]:
    """A sentence, with FLEA's spelling, for each thing that could not be respelt; and the terminals left."""
    remedies, advice = list(_FOREIGN.values()), []

    def take_out(found: re.Match[str]) -> str:
        if found.lastindex:
            advice.append(f"{found[0][:40]!r} {remedies[found.lastindex - 1]}")
        return " "

    return advice, _ANY_FOREIGN.sub(take_out, alternative)


def respelt(text: str) -> str:
    """The grammar in FLEA's spelling, on the same lines and with its comments."""
    lines = text.split("\n")
    written = [(_CODE.match(line) or [""])[0] for line in lines]
    code = "\n".join(map(_line_respelt, written))
    code = _operators_apart(_plain_rule_names(code))
    return "\n".join(
        new + line[len(old) :] for new, old, line in zip(code.split("\n"), written, lines, strict=True)
    )


def _line_respelt(code: str) -> str:
    code = _QUOTED.sub(_unquoted, _QUOTED_POINT.sub(".", code))
    code = _RANGE.sub(lambda found: f"[0..{int(found[1]) - 1}]", code)
    code = _infix(code)
    return _QUALIFIED.sub(lambda found: (_SAME | _ARITHMETIC).get(found[1], found[0]), code)


def _unquoted(found: re.Match[str]) -> str:
    """Quotes stay where taking them off would make a comment, a nonterminal or another alternative."""
    inside = found[0][1:-1]
    return found[0] if not inside or re.search(r"""[|#<>"'@]|::=""", inside) else inside


def _infix(code: str) -> str:
    """`np.add(a, b)` becomes `((a) + (b))`."""
    opened: list[str | None] = []

    def replace(found: re.Match[str]) -> str:
        if found[0].endswith("("):
            opened.append(_ARITHMETIC.get(found[1]))
            return "((" if opened[-1] else "("
        if found[0] == ",":
            return f") {opened[-1]} (" if opened and opened[-1] else ","
        return "))" if opened and opened.pop() else ")"

    return _ARITHMETIC_CALL.sub(replace, code)


def _plain_rule_names(code: str) -> str:
    """PonyGE2 allows such names as <0-9>."""
    defined = re.findall(rf"^[ \t]*({_ANY_RULE_NAME})[ \t]*::=", code, re.MULTILINE)
    odd = [name for name in defined if not re.fullmatch(RULE_NAME, name, re.ASCII)]
    plain = {name: "<_" + re.sub(r"[^\w-]", "_", name[1:-1], flags=re.ASCII) + ">" for name in odd}
    return re.sub(_ANY_RULE_NAME, lambda found: plain.get(found[0], found[0]), code) if odd else code


def _operators_apart(code: str) -> str:
    """Nonterminals that touch spell a number, as in <d><d>. So <e><op><e> needs its spaces."""
    _, *rules = re.split(rf"({RULE_NAME})\s*::=", code)
    operators = {
        name
        for name, body in zip(rules[::2], rules[1::2], strict=True)
        if any(alternative.strip() in (*UNARY, *BINARY) for alternative in body.split("|"))
    }

    def spaced(found: re.Match[str]) -> str:
        if not found[1] or found[1] in operators:
            return found[0]
        apart = re.sub(RULE_NAME, lambda name: f" {name[0]} " if name[0] in operators else name[0], found[0])
        return " ".join(apart.split())

    return _NAME_OR_RUN.sub(spaced, code)
