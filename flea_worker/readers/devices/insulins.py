"""Telling an insulin's kind from its name."""

import re

LONG_ACTING = re.compile(
    "lantus|levemir|tresiba|toujeo|a?basaglar|semglee|glari?gin|detemir|degludec|icodec"
    r"|nph|isophane|insulatard|protaphane|(humulin|novolin|gansulin) n\b|long",
    re.IGNORECASE,
)
# A mix is named by the percentage of its rapid part: 30R, M30, Mix 25, or the smaller half of 70/30.
_MIX = re.compile(r"(\d\d)\s*/\s*(\d\d)|\b(\d\d)\s*r\b|(?:\bm|mix\s*)(\d\d)\b", re.IGNORECASE)


def long_acting_share(name: str) -> float:
    if mix := _MIX.search(name):
        return 1 - min(int(group) for group in mix.groups() if group) / 100
    return 1.0 if LONG_ACTING.search(name) else 0.0
