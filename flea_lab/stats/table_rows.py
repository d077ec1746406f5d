"""The header and rows of a small table whose column names we cannot know in advance.

It is xlsx with one sheet, or text separated by commas, semicolons, tabs or bars, in UTF-8, UTF-16 or
Windows-1252. A file over 10 million characters, 100,000 rows or a million cells is refused.
"""

import csv
import io
import math
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from flea.errors import InputError
from flea_worker.readers.text.decoding import fold, open_text, parse_number

MAX_CHARS = 10_000_000
MAX_ROWS = 100_000
MAX_CELLS = 1_000_000
MATRIX_HEADER = "model"
_HEAD_ROWS = 100  # the header is among these
PATIENT_HEADER = re.compile(
    r"(patient|subject|participant|person|dataset|case)s?(id|name|no|number)?|p?id|name"
)


@dataclass(frozen=True)
class Row:
    number: int  # as a spreadsheet shows it
    cells: list[str]  # without the blank ones at the end

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def read_rows(path: Path) -> tuple[Row, list[Row]]:
    """The header and the rows below it, without titles, comments and empty rows."""
    rows = []
    for count, cells in enumerate(_workbook_rows(path) if _is_workbook(path) else _text_rows(path), 1):
        if count > MAX_ROWS:
            raise InputError(f"{path} is over the limit of {MAX_ROWS:,} rows. Is it a table of scores?")
        row = Row(count, [_clean(cell) for cell in cells])
        while row.cells and not row.cells[-1]:
            row.cells.pop()
        if row.cells and not (row.cells[0].startswith(("#", "```")) and len(row.cells) == 1):
            rows.append(row)
    margin = min((next(i for i, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    rows = [Row(row.number, row.cells[margin:]) for row in rows]
    header = _header(rows[:_HEAD_ROWS], path)
    if len(header.cells) * len(rows) > MAX_CELLS:
        raise InputError(f"{path} is over the limit of {MAX_CELLS:,} cells. Is it a table of scores?")
    return header, [row for row in rows if row.number > header.number and row.cells != header.cells]


def number(cell: str) -> float | None:
    value = parse_number(cell.removesuffix("%"))
    if value is None or not math.isfinite(value):
        return None
    return value / 100 if cell.endswith("%") else value


def _header(rows: list[Row], path: Path) -> Row:
    above: list[Row] = []
    for row in (row for row in rows if len(row.cells) > 1):
        values = [number(cell) for cell in row.cells[1:]]
        corner = fold(row.cells[0] or row.cells[1])
        if len(row.cells) > 2 and (corner == MATRIX_HEADER or PATIENT_HEADER.fullmatch(corner)):
            return row
        # Methods may be named by whole numbers, under an empty corner.
        if not any(v is not None for v in values) or not (row.cells[0] or any(v and v % 1 for v in values)):
            above.append(row)
        elif above:
            break
    if not above:
        raise InputError(
            f"{path} has no row of method names. Start it with one such as patient,method_a,method_b, and "
            "separate cells with commas, semicolons or tabs."
        )
    return max(above, key=lambda row: len(row.cells))


def _clean(cell: str) -> str:
    return "".join(filter(str.isprintable, " ".join(cell.replace("ï»¿", "").split()))).strip()


def _is_workbook(path: Path) -> bool:
    return path.is_file() and zipfile.is_zipfile(path)


def _workbook_rows(path: Path) -> Iterator[list[str]]:
    from flea_worker.readers.tables.workbook import sheets

    found = False
    for rows in sheets(path):
        head = list(islice(rows, _HEAD_ROWS))
        if any(map(any, head)):
            if found:
                raise InputError(f"{path} has several sheets. Save the one to compare as a file of its own.")
            found = True
            yield from chain(head, rows)


def _text_rows(path: Path) -> Iterator[list[str]]:
    with open_text(path) as stream:
        text = stream.read(MAX_CHARS + 1).lstrip("\ufeff")
    if len(text) > MAX_CHARS:
        raise InputError(f"{path} is over the limit of {MAX_CHARS:,} characters. Is it a table of scores?")
    if "\0" in text.rstrip("\0\n")[:1000]:
        raise InputError(f"{path} is neither text nor an xlsx workbook. Save the table as CSV.")

    def split(part: str, separator: str) -> Iterator[list[str]]:
        return csv.reader(io.StringIO(part), delimiter=separator, skipinitialspace=True)

    def fit(separator: str) -> tuple[int, int]:
        head = [row for row in islice(split(text[:50_000], separator), _HEAD_ROWS) if len(row) > 1]
        return sum(number(cell.strip()) is not None for row in head for cell in row), len(head)

    try:
        # With no known header to look for, the separator is the one that leaves the most numbers.
        yield from split(text, max("\t;|,", key=fit))
    except csv.Error:
        raise InputError(f"{path} has a quote that is not closed or a huge cell. Correct it.") from None
