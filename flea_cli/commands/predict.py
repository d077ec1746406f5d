"""`flea predict`."""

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
    model_path: Annotated[Path, typer.Argument(metavar="MODEL", help="A file from a run's models/ folder.")],
    data: Annotated[Path, typer.Argument(metavar="DATA", help="One patient's file or folder.")],
    reading: ReadOptions,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write here instead of to standard output.")
    ] = None,
) -> None:
    """Run a model on a record, and write its forecasts as CSV."""
    from flea.model_file import load_model

    model = load_model(model_path)
    source = find_patient(data, reading)
    if out is not None and out.exists() and any(out.samefile(file) for file in (model_path, *source.files)):
        raise InputError(f"{out} is an input, and would be overwritten. Give --out another name.")
    record = source.read()

    from flea_worker.prediction import predict, write_prediction

    prediction = predict(model, record)
    for note in (*record.notes, *prediction.notes):
        print(f"Note: {note}", file=sys.stderr)
    if out is None:
        write_prediction(prediction, record, sys.stdout)
        return
    with replacing(out) as stream:
        text = io.TextIOWrapper(stream, "utf-8", newline="")
        write_prediction(prediction, record, text)
        text.detach()
