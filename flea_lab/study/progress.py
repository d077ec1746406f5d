"""A line for each finished run, with a bar beneath on a terminal."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, SpinnerColumn, TimeElapsedColumn


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


@contextmanager
def counting(done: int, total: int) -> Iterator[Callable[[str], None]]:
    """Yields a function to call with a few words on each run that finishes."""
    columns = (SpinnerColumn(), "Runs", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    bar = Progress(
        *columns,
        console=Console(stderr=True, soft_wrap=True),
        transient=True,
        refresh_per_second=4,
        disable=not sys.stderr.isatty(),
    )
    task, started, count = bar.add_task("", total=total, completed=done), time.monotonic(), done

    def advance(text: str) -> None:
        nonlocal count
        count += 1
        left_s = round((time.monotonic() - started) / (count - done) * (total - count))
        say(f"run {count}/{total}: {text}" + (f"; about {timedelta(seconds=left_s)} left" if left_s else ""))
        bar.advance(task)

    with bar:
        yield advance
