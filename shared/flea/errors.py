"""Failures that reach the user as one message, with no traceback."""

import difflib
from collections.abc import Iterable


class FleaError(Exception):
    """Something went wrong that is no bug. The message says what, where, and what to do next."""

    exit_code = 1


class InputError(FleaError):
    """A file, option or setting cannot be used."""

    exit_code = 2


class TooLittleData(InputError):
    """A record was read, but holds too little for the task."""


class NoValidFormula(FleaError):
    """The search found no formula that can be run on a record."""


class FleaWarning(UserWarning):
    """In Python: what a command would say on standard error, and carry on."""


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    names = sorted(known)
    by_folded = {name.casefold(): name for name in names}
    close = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    if close:
        return f"Did you mean {by_folded[close[0]]!r}?"
    return f"Choose from: {', '.join(names[:40])}{', ...' if len(names) > 40 else ''}."
