"""The progress of `flea run`: the master's log, with a bar beneath it on a terminal."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

# Enrolment is routine here, and the results go to standard output. master.log has them all.
_UNSHOWN = {"invited", "enrolled", "joined", "matrix", "global", "caveat", "published", "finished"}

Show = Callable[[str, Mapping[str, Any]], None]


@contextmanager
def run_progress(rounds: int) -> Iterator[Show]:
    """Yields a function that takes each line of the log, with its fields."""
    with _bar(rounds) if sys.stderr.isatty() else _lines() as draw:

        def show(text: str, fields: Mapping[str, Any]) -> None:
            if fields.get("event") not in _UNSHOWN:
                draw(text, fields)

        yield show


@contextmanager
def _lines() -> Iterator[Show]:
    yield lambda text, _: print(text, file=sys.stderr, flush=True)


@contextmanager
def _bar(rounds: int) -> Iterator[Show]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TimeElapsedColumn

    columns = (SpinnerColumn(), "{task.description}", BarColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4) as progress:
        task = progress.add_task(f"Round 1 of {rounds}", total=rounds + 1)

        def draw(text: str, fields: Mapping[str, Any]) -> None:
            progress.console.print(text, markup=False, highlight=False, emoji=False)
            if fields.get("event") == "round":
                done = fields["round"]
                doing = f"Round {done + 1} of {rounds}" if done < rounds else "Scoring and drawing"
                progress.update(task, completed=done, description=doing)

        yield draw
