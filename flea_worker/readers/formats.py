"""Telling a file's format from its content, and handing it to that format's reader."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Literal

import numpy as np

from flea.errors import InputError
from flea_worker.readers.assembly.timeline import assemble
from flea_worker.readers.devices import glooko_parts, nightscout, nightscout_csv, tidepool, tidepool_workbook
from flea_worker.readers.draft import Draft
from flea_worker.readers.known_tables import FORMATS, GLOOKO, NIGHTSCOUT, TIDEPOOL
from flea_worker.readers.options import DateOrder, ReadOptions
from flea_worker.readers.tables import columns, headers, survey
from flea_worker.readers.tables.json_documents import Document, documents
from flea_worker.readers.tables.opening import Recogniser, open_tables
from flea_worker.readers.tables.rows import Table
from flea_worker.readers.tables.sections import names_a_time
from flea_worker.readers.text.decoding import fold, open_text
from flea_worker.readers.text.privacy import quoted
from flea_worker.readers.text.times import Calendar, WrongGuess
from flea_worker.record import Record

OHIO, TIDY, OTHER_TABLE = "OhioT1DM", "tidy CSV", "table"
_JSON = re.compile(r'\[[\s\[]*(\]\s*$|\{)|\{\s*"')  # whatever the file is called
_OTHER_ARCHIVE = "is an archive, but neither zip nor gzip. Unpack it first"
_UNREADABLE = {
    **dict.fromkeys((b"7z\xbc\xaf", b"Rar!", b"\xfd7zX", b"\x28\xb5\x2f\xfd", b"BZh9"), _OTHER_ARCHIVE),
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
    person: str = ""  # a digest, where the file says whose it is


def _container(path: Path) -> tuple[Literal["workbook", "parquet", "json", "xml", "text"], str]:
    with open_text(path) as stream:
        signature = stream.buffer.read(4)
        stream.seek(0)
        start = stream.read(8192).lstrip("\ufeff \t\n")
    for magic, remedy in _UNREADABLE.items():
        if signature.startswith(magic):
            raise UnknownFormat(f"{path} {remedy}.")
    if signature in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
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
    if _JSON.match(start):
        return "json", start
    return "xml" if suffix == ".xml" or start[0] == "<" else "text", start


def recogniser(options: ReadOptions, *, plain: bool, by_glooko: bool = False) -> Recogniser:
    """`plain` is for delimited text, which alone can be tidy CSV."""
    # Mapping the glucose column says that the table is none of the known exports.
    mapped = {fold(header) for name, header in options.columns if name.startswith("glucose")}

    def recognise(names: list[str]) -> str | None:
        if mapped.isdisjoint(names):
            if by_glooko and glooko_parts.is_header(names):
                return GLOOKO
            for name, known in FORMATS.items():
                if known.recognise(names):
                    return name
        if headers.recognise(names, options):
            return TIDY if headers.is_tidy(names) and plain else OTHER_TABLE
        return None

    return recognise


def with_format(table: Table, options: ReadOptions) -> Table:
    """A table of unknown headers is read if its content shows a sensor's readings."""
    if table.format is None and table.header and survey.has_readings(table, options):
        table.format = OTHER_TABLE
    return table


def _tables(path: Path, options: ReadOptions, container: str, start: str) -> Iterator[Table]:
    recognise = recogniser(options, plain=container == "text", by_glooko=bool(glooko_parts.person(start)))
    for table in open_tables(path, recognise, container):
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
    if nightscout_csv.are_entries(start):
        return Kind(NIGHTSCOUT, True)
    kind = sniff_tables(_tables(path, options, container, start), str(path), options)
    if kind.format not in FORMATS:
        return kind
    return replace(kind, data_set_id=FORMATS[kind.format].patient_id(path), person=glooko_parts.person(start))


def sniff_tables(tables: Iterable[Table], where: str, options: ReadOptions) -> Kind:
    kinds, found, unread = [], [], []
    has_rows = False
    for table in tables:
        # A row of words above the data may be a title, so it is shown only if it names a time.
        found += table.header if table.format or table.typed or names_a_time(table.header) else []
        if table.format in FORMATS:
            kinds.append(Kind(table.format, FORMATS[table.format].has_readings(table)))
        elif table.format:
            has_readings = survey.has_readings(table, options)
            kinds.append(Kind(table.format, has_readings, patients=tuple(survey.patients(table, options))))
        else:
            has_rows = has_rows or survey.could_be_mapped(table, options)
            unread += [table.where] if survey.holds_glucose(table, options) else []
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
    if table.format in FORMATS:
        FORMATS[table.format].read([table], draft)
    elif table.format:
        columns.read(table, draft, patient)
    else:
        draft.count("Sheets passed over for want of known headers")


def _read_into(draft: Draft, files: Sequence[tuple[Path, str]], patient: str | None) -> None:
    """A format's files are read together, since a rate in one may end in another. Nightscout's come last:
    its schedule is laid over the span of all the readings.
    """

    def tables(path: Path, format_name: str) -> Iterator[Table]:
        for table in _tables(path, draft.options, *_container(path)):
            if table.format == format_name and format_name in FORMATS:
                yield table
            elif table.format or format_name != TIDEPOOL:  # its workbook always has a sheet of apology
                read_table(table, draft, patient)

    def records(path: Path, format_name: str) -> Iterator[Document]:
        container, start = _container(path)
        if container == "json":
            return documents(path, draft)
        if format_name == NIGHTSCOUT and nightscout_csv.are_entries(start):
            return nightscout_csv.entries(path, draft)
        if container == "workbook" and tidepool_workbook.was_cut_short(path):
            draft.warn(tidepool.CUT_SHORT)
        convert = nightscout_csv.treatments if format_name == NIGHTSCOUT else tidepool_workbook.records
        return (record for table in tables(path, format_name) for record in convert(table, draft))

    last = ["", OHIO, TIDEPOOL, NIGHTSCOUT]
    for name in sorted(dict.fromkeys(n for _, n in files), key=lambda n: last.index(n if n in last else "")):
        paths = [path for path, format_name in files if format_name == name]
        if name == OHIO:
            from flea_worker.readers.data_sets import ohio

            ohio.read(paths, draft)
        elif name in (TIDEPOOL, NIGHTSCOUT):
            (tidepool if name == TIDEPOOL else nightscout).read((records(p, name) for p in paths), draft)
        elif name in FORMATS:
            FORMATS[name].read((table for path in paths for table in tables(path, name)), draft)
        else:
            for path in paths:
                for table in _tables(path, draft.options, *_container(path)):
                    read_table(table, draft, patient)
