"""Telling a file's format from its content, and handing it to that format's reader."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Literal

import numpy as np

from flea.errors import InputError
from flea_worker.readers.assembly.timeline import assemble
from flea_worker.readers.data_sets import d1namo, hupa, uom
from flea_worker.readers.devices import carelink, clarity, libreview
from flea_worker.readers.draft import Draft
from flea_worker.readers.options import DateOrder, ReadOptions
from flea_worker.readers.tables import columns, headers
from flea_worker.readers.tables.opening import Recogniser, open_tables
from flea_worker.readers.tables.rows import Table
from flea_worker.readers.tables.sections import names_a_time
from flea_worker.readers.text.decoding import fold, open_text
from flea_worker.readers.text.privacy import quoted
from flea_worker.readers.text.times import Calendar, WrongGuess
from flea_worker.record import Record

OHIO, UOM, D1NAMO, NIGHTSCOUT, TIDEPOOL = "OhioT1DM", "T1D-UOM", "D1NAMO", "Nightscout", "Tidepool"
TIDY, OTHER_TABLE = "tidy CSV", "table"
_TABLES = {
    UOM: uom,
    "HUPA-UCM": hupa,
    D1NAMO: d1namo,
    "Medtronic CareLink": carelink,
    "LibreView": libreview,
    "Dexcom Clarity": clarity,
}
_OTHER_ARCHIVE = "is an archive, but neither zip nor gzip. Unpack it first"
_UNREADABLE = {
    **dict.fromkeys((b"7z\xbc\xaf", b"Rar!", b"\xfd7zX", b"\x28\xb5\x2f\xfd", b"BZh9"), _OTHER_ARCHIVE),
    b"\xd0\xcf\x11\xe0": "is an old or encrypted Excel file. Save it as xlsx or CSV",
    b"%PDF": "is a PDF report. Export the data as CSV",
}


class UnknownFormat(InputError):
    """A file is none of the formats that are read."""


@dataclass(frozen=True)
class Kind:
    """What a look at the start of a file tells."""

    format: str
    has_readings: bool
    data_set_id: str | None = None
    patients: tuple[str, ...] = ()  # of a table that holds several
    headers: tuple[str, ...] = ()


def _container(path: Path) -> tuple[Literal["workbook", "parquet", "json", "xml", "text"], str]:
    with open_text(path) as stream:
        signature = stream.buffer.read(4)
        stream.seek(0)
        start = stream.read(8192).lstrip("\ufeff \t\n")
    for magic, remedy in _UNREADABLE.items():
        if signature.startswith(magic):
            raise UnknownFormat(f"{path} {remedy}.")
    if signature == b"PK\x03\x04":
        return "workbook", ""
    if signature == b"PAR1":
        return "parquet", ""
    if "\0ustar" in start[:300]:
        raise UnknownFormat(f"{path} {_OTHER_ARCHIVE}.")
    if not start:
        raise UnknownFormat(f"{path} is empty. Export it again.")
    suffix = path.suffix.lower()
    if suffix in (".json", ".jsonl", ".ndjson") or (start[0] in "[{" and suffix not in (".csv", ".tsv")):
        return "json", start
    return "xml" if suffix == ".xml" or start[0] == "<" else "text", start


def recogniser(options: ReadOptions, *, plain: bool) -> Recogniser:
    """`plain` is for delimited text, which alone can be tidy CSV."""
    # Mapping the glucose column says that the table is none of the known exports.
    mapped = {fold(header) for name, header in options.columns if name.startswith("glucose")}

    def recognise(names: list[str]) -> str | None:
        if mapped.isdisjoint(names):
            for name, module in _TABLES.items():
                if module.recognise(names):
                    return name
        if headers.recognise(names, options):
            return TIDY if headers.is_tidy(names) and plain else OTHER_TABLE
        return None

    return recognise


def with_format(table: Table, options: ReadOptions) -> Table:
    """A table of unknown headers is read if its content shows a sensor's readings."""
    if table.format is None and table.header and columns.has_readings(table, options):
        table.format = OTHER_TABLE
    return table


def _tables(path: Path, options: ReadOptions, container: str) -> Iterator[Table]:
    for table in open_tables(path, recogniser(options, plain=container == "text"), container):
        yield with_format(table, options)


def sniff(path: Path, options: ReadOptions) -> Kind:
    container, start = _container(path)
    if container == "json":
        return _sniff_json(path)
    if container == "xml":
        from flea_worker.readers.data_sets import ohio

        if (patient := ohio.patient_id(start)) is None:
            raise UnknownFormat(
                f"{path} is XML, but not OhioT1DM's, whose root is <patient>. Export it as CSV."
            )
        return Kind(OHIO, True, patient or path.stem.partition("-ws-")[0])
    kind = sniff_tables(_tables(path, options, container), str(path), options)
    return replace(kind, data_set_id=uom.patient_id(path)) if kind.format == UOM else kind


def sniff_tables(tables: Iterable[Table], where: str, options: ReadOptions) -> Kind:
    kinds, found, unread = [], [], []
    has_rows = False
    for table in tables:
        # A row of words above the data may be a title, so it is shown only if it names a time.
        found += table.header if table.format or table.typed or names_a_time(table.header) else []
        if table.format in _TABLES:
            kinds.append(Kind(table.format, _TABLES[table.format].has_readings(table.names)))
        elif table.format:
            has_readings = columns.has_readings(table, options)
            kinds.append(Kind(table.format, has_readings, patients=tuple(columns.patients(table, options))))
        else:
            has_rows = has_rows or columns.could_be_mapped(table, options)
            unread += [table.where] if columns.holds_glucose(table, options) else []
    if not kinds:
        shown = f"The headers found are {quoted(found)}." if found else "No row of known headers was found."
        remedy = (
            "Name the time and the sensor's column with --columns time=HEADER,glucose=HEADER."
            if has_rows
            else "It holds nothing like a sensor's readings: give the sensor's export."
        )
        raise UnknownFormat(f"{where} has no columns known as a time and glucose readings. {shown} {remedy}")
    if unread:
        raise InputError(
            f"{unread[0]} seems to hold a sensor's readings, but has no column known as a time. "
            "Name it with --columns time=HEADER. If they are not wanted, remove the sheet."
        )
    with_readings = [kind for kind in kinds if kind.has_readings]
    if (
        len(with_readings) > 1
        and not options.merge_files
        and not all(kind.patients for kind in with_readings)
    ):
        raise InputError(
            f"{where} has readings on {len(with_readings)} sheets. If they are one patient's, give "
            "--merge-files. If not, save each as a file of its own."
        )
    main = (with_readings or kinds)[0]
    patients = tuple(dict.fromkeys(patient for kind in kinds for patient in kind.patients))
    return Kind(main.format, main.has_readings, main.data_set_id, patients, tuple(found))


def _sniff_json(path: Path) -> Kind:
    from flea_worker.readers.devices import nightscout, tidepool
    from flea_worker.readers.tables.json_documents import documents

    keys: list[str] | None = None
    is_nightscout = False
    for document in islice(documents(path), 2000):
        keys = keys or list(document)
        if tidepool.recognise(document):
            return Kind(TIDEPOOL, True)
        if nightscout.is_reading(document):
            return Kind(NIGHTSCOUT, True)
        is_nightscout = is_nightscout or nightscout.recognise(document)
    if is_nightscout or keys is None:  # a collection with nothing in it is exported as []
        return Kind(NIGHTSCOUT, False)
    raise UnknownFormat(
        f"{path} is JSON, but neither Nightscout's nor Tidepool's. The keys found are {quoted(keys)}. "
        "Export it again, or save it as CSV."
    )


def read_files(
    name: str, files: Sequence[tuple[Path, str]], options: ReadOptions, patient: str | None = None
) -> Record:
    """One patient's record from files and their formats. `patient` picks rows from a table of several."""
    where = (
        str(files[0][0]) if len(files) == 1 else f"patient {name} ({files[0][0]} and {len(files) - 1} more)"
    )
    format_name = " + ".join(dict.fromkeys(format_name for _, format_name in files))
    return gather(name, where, format_name, options, lambda draft: _read_into(draft, files, patient))


def gather(
    name: str, where: str, format_name: str, options: ReadOptions, read: Callable[[Draft], None]
) -> Record:
    """The record that `read` finds. It is called again if the order of day and month was guessed wrongly."""

    def drafted(order: DateOrder | None) -> Draft:
        draft = Draft(name, where, options, Calendar(order))
        with np.errstate(all="ignore"):  # an absurd value may overflow before it is dropped as impossible
            read(draft)
        return draft

    try:
        draft = drafted(options.date_order)
    except WrongGuess as guess:
        draft = drafted(guess.order)
    if order := draft.calendar.verdict(options.date_order, where):
        if order != draft.calendar.order:
            draft = drafted(order)
        first = {"dmy": "day", "mdy": "month", "ymd": "year"}[order]
        draft.note(f"Took dates as {first} first.")
    return assemble(draft, format_name)


def read_table(table: Table, draft: Draft, patient: str | None) -> None:
    if table.format in _TABLES:
        _TABLES[table.format].read(table, draft)
    elif table.format:
        columns.read(table, draft, patient)
    else:
        draft.count("Sheets passed over for want of known headers")


def _read_into(draft: Draft, files: Sequence[tuple[Path, str]], patient: str | None) -> None:
    for path in (path for path, format_name in files if format_name not in (OHIO, TIDEPOOL, NIGHTSCOUT)):
        for table in _tables(path, draft.options, _container(path)[0]):
            read_table(table, draft, patient)
    if paths := [path for path, format_name in files if format_name == OHIO]:
        from flea_worker.readers.data_sets import ohio

        ohio.read(paths, draft)
    if paths := [path for path, format_name in files if format_name == TIDEPOOL]:
        from flea_worker.readers.devices import tidepool

        tidepool.read(paths, draft)
    if paths := [path for path, format_name in files if format_name == NIGHTSCOUT]:
        from flea_worker.readers.devices import nightscout

        nightscout.read(paths, draft)
