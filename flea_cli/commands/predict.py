"""`flea predict`."""

from typing import Annotated

import typer

from flea_cli.options import ModelPath, OnePatient, OutFile
from flea_cli.output_file import check_destination, print_notes, writing
from flea_cli.read_options import ReadOptions, with_read_options
from flea_worker.readers.patients import find_patient


@with_read_options
def command(
    model_path: ModelPath,
    data: OnePatient,
    reading: ReadOptions,
    out: OutFile = None,
    parts: Annotated[
        bool,
        typer.Option("--parts", help="Add what trend, level, insulin, carbs and clock each add, in mg/dL."),
    ] = False,
) -> None:
    """Run a model on a record, and write its forecasts as CSV."""
    from flea.models.model_file import load_model

    model = load_model(model_path)
    source = find_patient(data, reading)
    check_destination(out, (model_path, *source.files))
    record = source.read()

    from flea_worker.live.freshness import stale_notes
    from flea_worker.prediction import predict, write_prediction

    prediction = predict(model, record, parts=parts)
    print_notes((*record.notes, *prediction.notes, *stale_notes(model, record, prediction)), record.warnings)
    with writing(out) as stream:
        write_prediction(prediction, record, stream)
