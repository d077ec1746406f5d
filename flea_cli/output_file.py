"""Where a command's one result goes: to the file that --out names, or to standard output."""

import io
import sys
from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from flea.errors import InputError
from flea.storage.files import replacing


def check_destination(out: Path | None, inputs: Iterable[Path]) -> None:
    if out is not None and out.exists() and any(map(out.samefile, inputs)):
        raise InputError(f"{out} is an input, and would be overwritten. Give --out another name.")


@contextmanager
def writing(out: Path | None) -> Iterator[TextIO]:
    if out is None:
        yield sys.stdout
        return
    # A pipe or a device, such as /dev/null, is written into. A rename would put a plain file in its place.
    is_stream = out.is_fifo() or out.is_char_device() or out == Path("/dev/stdout")
    with out.open("wb") if is_stream else replacing(out) as stream:
        text = io.TextIOWrapper(stream, "utf-8", newline="")
        yield text
        text.detach()


def print_notes(notes: Iterable[str], warnings: Container[str] = ()) -> None:
    """On standard error, so that they never mix with the result."""
    for note in notes:
        print(f"{'Warning' if note in warnings else 'Note'}: {note}", file=sys.stderr)
