"""A progress bar: HTML in a notebook, which needs no widget extension, and text on a terminal."""

import html
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from flea_lab.federate import Progress

_REDRAW_S = 0.2  # a notebook's server drops output that comes too fast


@contextmanager
def progress_bar(wanted: bool | None) -> Iterator[Progress]:
    """Unless it is asked for or refused, a bar is shown where a person is looking."""
    ipython: Any = sys.modules.get("IPython")
    if wanted is not False and ipython and hasattr(ipython.get_ipython(), "kernel"):
        with _in_notebook() as show:
            yield show
    elif wanted or (wanted is None and sys.stderr is not None and sys.stderr.isatty()):
        with _on_terminal() as show:
            yield show
    else:
        yield lambda share, doing: None


@contextmanager
def _in_notebook() -> Iterator[Progress]:
    display = sys.modules["IPython.display"].display

    def bar(share: float, doing: str) -> dict[str, str]:
        markup = f'<progress value="{share:.3f}" max="1"></progress> {share:.0%} · {html.escape(doing)}'
        return {"text/html": markup, "text/plain": f"{share:.0%} {doing}"}

    handle = display(bar(0, "starting"), raw=True, display_id=True)
    started, drawn, reached = time.monotonic(), -_REDRAW_S, 0.0

    def show(share: float, doing: str) -> None:
        nonlocal drawn, reached
        reached = share
        if time.monotonic() - drawn >= _REDRAW_S:
            drawn = time.monotonic()
            handle.update(bar(share, doing), raw=True)

    try:
        yield show
    except BaseException:
        handle.update(bar(reached, "stopped"), raw=True)
        raise
    handle.update(bar(1, f"done in {time.monotonic() - started:.1f} s"), raw=True)


@contextmanager
def _on_terminal() -> Iterator[Progress]:
    from rich import progress
    from rich.console import Console

    label = progress.TextColumn("{task.description}", markup=False)
    columns = progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeElapsedColumn(), label
    with progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=1)
        yield lambda share, doing: bar.update(task, completed=share, description=doing)
        bar.update(task, completed=1, description="done")
