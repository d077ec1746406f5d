"""`flea convert`."""

import io
import sys
from pathlib import Path
from typing import Annotated

import typer

from flea.errors import InputError
from flea.files import replacing
from flea_cli.reading import ReadOptions, with_read_options
from flea_worker.readers.sources import find_patient


@with_read_options
def command(
    data: Annotated[Path, typer.Argument(metavar="DATA", help="One patient's file or folder.")],
    reading: ReadOptions,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write here instead of to standard output.")
    ] = None,
) -> None:
    """Write any supported input as tidy CSV."""
    from flea_worker.readers.tidy import write_tidy

    source = find_patient(data, reading)
    if out is not None and out.exists() and any(out.samefile(file) for file in source.files):
        raise InputError(f"{out} is an input, and would be overwritten. Give --out another name.")
    record = source.read()
    for note in record.notes:
        print(f"Note: {note}", file=sys.stderr)
    if record.test_start_s is not None:
        print("Note: Tidy CSV has no place for the data set's own train and test split.", file=sys.stderr)
    if out is None:
        write_tidy(record, sys.stdout)
        return
    with replacing(out) as stream:
        text = io.TextIOWrapper(stream, "utf-8", newline="")
        write_tidy(record, text)
        text.detach()
