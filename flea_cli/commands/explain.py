"""`flea explain`."""

from pathlib import Path
from typing import Annotated

import typer

from flea.errors import InputError, did_you_mean
from flea_cli.options import ModelPath, OutFile
from flea_cli.output_file import check_destination, print_notes, writing
from flea_cli.read_options import ReadOptions, with_read_options
from flea_worker.readers.patients import find_patient

_FORMATS = {".txt": "text", ".tex": "latex", ".py": "python"}
_SIMULATED_DAYS = 14


@with_read_options
def command(
    model_path: ModelPath,
    reading: ReadOptions,
    data: Annotated[
        Path | None,
        typer.Argument(
            metavar="[DATA]", help="A record to measure the terms on, in place of a simulated one."
        ),
    ] = None,
    form: Annotated[
        str | None,
        typer.Option(
            "--format", metavar="text|latex|python", help="By default, what --out's suffix says, or text."
        ),
    ] = None,
    out: OutFile = None,
) -> None:
    """Show what a model's formula does, or export it as LaTeX or Python."""
    from flea.models.model_file import load_model

    form = (form or _FORMATS.get(out.suffix.lower() if out else "", "text")).lower()
    if form not in _FORMATS.values():
        raise InputError(f"--format cannot be {form[:40]!r}. {did_you_mean(form, _FORMATS.values())}")
    if data is not None and form != "text":
        raise InputError(f"A {form} export holds the model alone, and uses no record. Leave DATA out.")
    if data is None and reading.patient is not None:
        raise InputError("--patient picks a record from DATA, but there is no DATA. Give its folder too.")
    model = load_model(model_path)
    source = None if data is None else find_patient(data, reading)
    check_destination(out, (model_path, *(source.files if source else ())))

    if form == "latex":
        from flea_worker.explain.latex import to_latex_fragment

        text = to_latex_fragment(model)
    elif form == "python":
        from flea_worker.explain.python import to_python

        text = to_python(model)
    else:
        from flea_lab.simulate import simulate_patient
        from flea_worker.explain.text import explain

        record = source.read() if source else simulate_patient(1, _SIMULATED_DAYS).record
        print_notes(record.notes, record.warnings)
        text = explain(
            model, record, record.name if source else "a simulated patient; give DATA for a real one"
        )
    with writing(out) as stream:
        stream.write(text)
