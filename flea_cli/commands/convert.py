"""`flea convert`."""

from flea_cli.options import OnePatient, OutFile
from flea_cli.output_file import check_destination, print_notes, writing
from flea_cli.read_options import ReadOptions, with_read_options
from flea_worker.readers.patients import find_patient


@with_read_options
def command(
    data: OnePatient,
    reading: ReadOptions,
    out: OutFile = None,
) -> None:
    """Write any supported input as tidy CSV."""
    from flea_worker.readers.tables.tidy import write_tidy

    source = find_patient(data, reading)
    check_destination(out, source.files)
    record = source.read()
    print_notes(record.notes, record.warnings)
    if record.test_start_s is not None:
        print_notes(["Tidy CSV has no place for the data set's own train and test split."])
    with writing(out) as stream:
        write_tidy(record, stream)
