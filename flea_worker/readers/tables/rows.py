"""Rows of delimited text or of a workbook's sheets, and their columns as arrays."""

import csv
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import TextIO

import numpy as np
from numpy.typing import NDArray

from flea.errors import InputError
from flea_worker.readers.draft import Draft
from flea_worker.readers.limits import MAX_COLUMNS, MAX_LINE_CHARS, MAX_ROWS
from flea_worker.readers.text.decoding import fold, open_text, parse_number, quoted
from flea_worker.readers.text.times import Floats, Times, parse_clock

Row = list[str]
_HEAD_ROWS = 100  # the header is among these
_CHUNK_ROWS = 4096
_THOUSANDS = re.compile(r"\s*[1-9]\d?(\.(?!000)|[,'\s])\d{3}([.,]0)?\s*")
_SPLIT_DECIMAL = re.compile(r"(^|,)[1-9]\d?,\d(,|$)")
_SWALLOWED_ROW = re.compile(r"\n.*\d:\d\d.*[,;\t|]|\n.*[,;\t|].*\d:\d\d")


@dataclass(frozen=True)
class Columns:
    times: Times
    numbers: dict[str, Floats]  # NaN where blank or absent
    words: dict[str, NDArray[np.object_]]  # stripped text; empty where absent


@dataclass
class Table:
    """A header and the rows below it, which can be read once."""

    where: str
    header: Row
    rows: Iterator[Row]
    rows_above: int  # the header included
    format: str | None = None  # None if no header was recognised
    commas: bool = False  # is the separator a comma?

    @property
    def names(self) -> list[str]:
        return [fold(cell) for cell in self.header]

    def find(self, pattern: str) -> int | None:
        return find(self.names, pattern)

    def read(
        self,
        draft: Draft,
        time: Sequence[int | None],
        numbers: Mapping[str, int | None],
        words: Mapping[str, int | None] | None = None,
        *,
        ragged: bool = False,
        bare_midnight: bool = True,
    ) -> Columns:
        """`time` is one column, or those of the date and the clock. `ragged` allows overlong rows."""
        draft.headers.extend(
            cell.replace("ï»¿", "").strip(' "\ufeff') for cell in self.header if cell.strip()
        )
        times: list[Times] = []
        values: dict[str, list[Floats]] = {key: [] for key in numbers}
        texts: dict[str, list[NDArray[np.object_]]] = {key: [] for key in words or {}}
        spoilt: dict[str, list[int]] = {key: [] for key in numbers}
        for first_row, rows in self._chunks(draft, ragged):
            cells = _time_cells([_column(rows, index) for index in time if index is not None])
            times.append(draft.calendar.read(cells, bare_midnight=bare_midnight))
            timed = ~np.isnan(times[-1].seconds)
            self._check_untimed(rows, np.flatnonzero(~timed).tolist(), first_row, time)
            for key, index in numbers.items():
                if index is None or not any(column := _column(rows, index)):
                    values[key].append(np.broadcast_to(np.nan, len(rows)))
                    continue
                parsed, unreadable = _numbers(column, whole=key == "steps")
                values[key].append(parsed)
                spoilt[key] += [first_row + row for row in unreadable if timed[row]]
            for key, index in (words or {}).items():
                if index is None or not any(column := _column(rows, index)):
                    texts[key].append(np.broadcast_to(np.array("", object), len(rows)))
                    continue
                stripped = {cell: cell.strip() for cell in set(column)}
                texts[key].append(np.array(list(map(stripped.__getitem__, column)), object))
        columns = Columns(
            Times.joined(times),
            {key: np.concatenate([np.empty(0), *parts]) for key, parts in values.items()},
            {key: np.concatenate([np.empty(0, object), *parts]) for key, parts in texts.items()},
        )
        for key, index in numbers.items():
            if spoilt[key] and index is not None:
                self._report_spoilt(draft, self.header[index], spoilt[key], columns.numbers[key])
        return columns

    def _chunks(self, draft: Draft, ragged: bool) -> Iterator[tuple[int, list[Row]]]:
        width, first_row = len(self.header), self.rows_above + 1
        while rows := list(islice(self.rows, max(1, min(_CHUNK_ROWS, 400_000 // width)))):
            if first_row + len(rows) > MAX_ROWS:
                raise InputError(
                    f"{self.where} is over the limit of {MAX_ROWS:,} rows. Export a shorter period."
                )
            if set(map(len, rows)) != {width}:
                # Empty cells past the header are harmless, unless a decimal comma pushed them there.
                uneven = self.commas and (
                    any(len(row) == width for row in rows)
                    or sum(bool(_SPLIT_DECIMAL.search(",".join(row))) for row in rows) > len(rows) / 2
                )
                if len(rows) > 2 and 1 < len(rows[-1]) < width == min(map(len, rows[:-1])):
                    draft.note(f"Row {first_row + len(rows) - 1} lacks cells. Was the file cut short?")
                for number, row in enumerate(rows, first_row):
                    if len(row) > width and not ragged and _is_shifted(row, width, uneven):
                        raise InputError(
                            f"{self.where}, row {number}, has {len(row)} cells under {width} headers. "
                            "Put quotes round values with a decimal comma, or separate cells with semicolons."
                        )
                    row += [""] * (width - len(row))
            yield first_row, rows
            first_row += len(rows)

    def _check_untimed(
        self, rows: list[Row], untimed: list[int], first_row: int, time: Sequence[int | None]
    ) -> None:
        """Two files pasted together repeat the header, which is harmless only if it is the same."""
        names = self.names
        time_names = {names[index] for index in time if index is not None}
        for row in [row for row in untimed if any(rows[row])][:200]:
            cells = [fold(cell) for cell in rows[row][: len(names)]]
            if cells != names and time_names <= set(cells) and len(set(cells) & set(names) - {""}) > 1:
                raise InputError(
                    f"{self.where}, row {first_row + row}, starts a table with other columns. "
                    "Save it as a file of its own, and read the folder with --merge-files."
                )

    def _report_spoilt(self, draft: Draft, header: str, rows: list[int], values: Floats) -> None:
        if len(rows) > max(2, int((~np.isnan(values)).sum())):
            raise InputError(
                f"{self.where}: most of the column {quoted([header])} is not numbers, first in row "
                f"{rows[0]}. Correct it, or name the right column with --columns."
            )
        name = quoted([header.strip()])
        draft.note(f"Cells of {name} dropped as no number: {len(rows):,}, first in row {rows[0]}.")


def find(names: Sequence[str], pattern: str) -> int | None:
    """The first column whose folded header matches."""
    return next((index for index, name in enumerate(names) if re.search(pattern, name)), None)


def matching(words: NDArray[np.object_], pattern: str) -> NDArray[np.bool_]:
    """The rows whose folded word matches."""
    cells = words.tolist()
    found = {word: re.search(pattern, fold(word)) is not None for word in set(cells)}
    return np.fromiter(map(found.__getitem__, cells), np.bool_, len(cells))


def _is_shifted(row: Row, width: int, uneven: bool) -> bool:
    return any(cell.strip() for cell in row[width:]) or (
        uneven and re.search(r"(^|,)\d+,\d+(,|$)", ",".join(row)) is not None
    )


def _column(rows: list[Row], index: int) -> list[str]:
    return list(map(itemgetter(index), rows))


def _time_cells(columns: list[list[str]]) -> list[str]:
    if len(columns) == 1:
        return columns[0]
    dates, clocks = columns
    # Either column may turn out to hold the whole time; a workbook's dates end in midnight.
    days = {cell: re.sub(r"[T ]0?0:00(:00)?\s*$", "", cell) for cell in set(dates)}
    alone = {cell for cell in set(clocks) if not np.isnan(parse_clock(cell)[0])}
    return [
        (day if ":" in days[day] else f"{days[day]} {clock}")
        if clock in alone
        else clock.strip() or days[day]
        for day, clock in zip(dates, clocks, strict=True)
    ]


def _numbers(cells: list[str], *, whole: bool) -> tuple[Floats, list[int]]:
    """The values, and the rows that hold no number. A column repeats itself, so each text is parsed once."""
    parsed = {cell: parse_number(cell) for cell in set(cells)}
    if whole:  # 1,234 steps are no fraction
        grouped = filter(_THOUSANDS.fullmatch, parsed)
        parsed |= {cell: float(re.sub(r"[.,]0\s*$|\D", "", cell)) for cell in grouped}
    unreadable = {cell for cell, value in parsed.items() if value is None}
    numbers = parsed | dict.fromkeys(unreadable, np.nan)
    values = np.fromiter(map(numbers.__getitem__, cells), np.float64, len(cells))
    return values, [row for row, cell in enumerate(cells) if cell in unreadable] if unreadable else []


Recogniser = Callable[[list[str]], str | None]  # from folded headers to a format's name


def open_tables(path: Path, recognise: Recogniser, *, workbook: bool) -> Iterator[Table]:
    """The file's table, or each sheet's, from the first row that is a known header."""
    if workbook:
        from flea_worker.readers.tables.workbook import sheets

        for number, rows in enumerate(sheets(path), 1):
            head, where = list(islice(rows, _HEAD_ROWS)), f"{path}, sheet {number}"
            if found := _find_header(head, recognise):
                index, name = found
                yield Table(where, head[index], chain(head[index + 1 :], rows), index + 1, name)
            elif any(map(any, head)):
                yield Table(where, _likely_header(head), iter(()), 0)
        return
    with open_text(path) as stream:
        lines = _lines(stream, path)
        start = list(islice(lines, _HEAD_ROWS))
        heads = {separator: [_cells(line, separator) for line in start] for separator in ",;\t|"}
        for separator, head in heads.items():
            if found := _find_header(head, recognise):
                index, name = found
                rows = _rows(chain(start[index + 1 :], lines), separator, path, index + 1)
                yield Table(str(path), head[index], rows, index + 1, name, separator == ",")
                return
        yield Table(str(path), max(map(_likely_header, heads.values()), key=len), iter(()), 0)


def _lines(stream: TextIO, path: Path) -> Iterator[str]:
    def blocks() -> Iterator[list[str]]:
        while text := stream.read(1 << 16):
            rest = stream.readline(MAX_LINE_CHARS)
            if len(rest) == MAX_LINE_CHARS:
                raise InputError(
                    f"{path} has a line over the limit of {MAX_LINE_CHARS:,} characters. Is it a table?"
                )
            yield [line + "\n" for line in (text + rest).removesuffix("\n").split("\n")]

    return chain.from_iterable(blocks())


def _cells(line: str, separator: str) -> Row:
    try:
        return next(csv.reader([line.lstrip("\ufeff")], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _rows(lines: Iterator[str], separator: str, path: Path, lines_above: int) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 0
    try:
        for row in reader:
            if reader.line_num > line + 1 and any(_SWALLOWED_ROW.search(cell[:2000]) for cell in row):
                raise csv.Error
            if len(row) > MAX_COLUMNS:
                raise InputError(f"{path} has a row over the limit of {MAX_COLUMNS:,} cells. Is it a table?")
            line = reader.line_num
            yield row
    except csv.Error:
        raise InputError(
            f"{path}, line {lines_above + line + 1}, has an unclosed quote or a huge cell. Correct it."
        ) from None


def _find_header(head: list[Row], recognise: Recogniser) -> tuple[int, str] | None:
    for index, row in enumerate(head):
        if (
            2 <= len(row) <= MAX_COLUMNS
            and _all_words(row)
            and (name := recognise([fold(c[:200]) for c in row]))
        ):
            return index, name
    return None


def _all_words(row: Row) -> bool:
    return not any(re.match(r"\s*\d+[-/.:]\d+[-/.:]", cell) for cell in row)


def _likely_header(head: list[Row]) -> Row:
    """The row to show in an error: a full one above the data, since a title may name the patient."""
    filled = [[cell.strip() for cell in row if cell.strip()] for row in head]
    numeric = [any(re.fullmatch(r"[\d\s.,:/T+Z-]+", cell) for cell in row) for row in filled]
    widest = max(map(len, filled), default=0)
    rows = [row for row, data in zip(filled, numeric, strict=True) if not data and _all_words(row)]
    return next((row for row in rows if len(row) == widest > 1), [])
