"""`--newcomers DATA...` takes every path up to the next option, which the option parser cannot express."""

import sys
from collections.abc import Sequence
from pathlib import Path

from flea.errors import InputError


def split_newcomers(
    data: Sequence[Path] | None, newcomers: Sequence[Path] | None
) -> tuple[list[Path], list[Path]]:
    """Correct the parser, which gives the option one path and would let the others learn."""
    learners, scorers = list(data or ()), list(newcomers or ())
    following = None  # how many paths the latest --newcomers has had
    for word in sys.argv[1:]:
        if word.startswith("-") and word != "-":
            following = {"--newcomers": 0, "--newcomers=": 1}.get("".join(word.partition("=")[:2]))
        elif following is not None:
            if following and Path(word) in learners:
                learners.remove(Path(word))
                scorers.append(Path(word))
            following += 1
    if data and not learners:
        raise InputError(
            "--newcomers takes every path that follows it. Put the patients who learn before it."
        )
    return learners, scorers
