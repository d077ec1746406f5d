"""Telling headers from data, so that a second table in a file is never read under the first one's header."""

import re
from collections.abc import Collection, Iterable, Sequence
from itertools import islice

from flea_worker.readers.tables.cut_lines import Row
from flea_worker.readers.text.decoding import fold

_DATE = re.compile(r"\s*\d+[-/.:]\d+[-/.:]")
_CLOCK = re.compile(r"\d:\d\d|^\s*\d{10}(\d{3})?\s*$")
_NUMERIC = re.compile(r"[\s.,:/T+Z-]*\d[\d\s.,:/T+Z-]*")
_TIME_WORD = re.compile("time|date|dttm|zeit|datum|fecha|hora|heure|tijd|^(when|day|ts|t|tag|ora|data)$")


def has_no_dates(row: Row) -> bool:
    return not any(map(_DATE.match, row))


def is_data(row: Row) -> bool:
    return any(_DATE.match(cell) or _NUMERIC.fullmatch(cell[:100]) for cell in row)


def is_units(row: Row) -> bool:
    return all(re.fullmatch(r"\s*([(\[].*[)\]]|mg/dl|mmol/l|u|g|-)?\s*", cell.lower()) for cell in row)


def is_timed(row: Row) -> bool:
    return any(_CLOCK.search(cell[:100]) for cell in row)


def names_a_time(row: Row) -> bool:
    return any(_TIME_WORD.search(fold(cell[:200])) for cell in row)


def _heads(header: Row, row: Row) -> bool:
    return is_timed(row) and sum(map(bool, header)) >= sum(map(bool, row))


def other_header(
    rows: Sequence[Row], places: Iterable[int], header: Row, time: Collection[int], *, begun: bool, more: bool
) -> int:
    """The first of the rows at `places` that heads another table, or -1. Pasted files repeat their header.

    `begun` and `more` say whether the table has rows before and after these.
    """
    worded = (place for place in places if sum(map(bool, rows[place])) > 1)
    names: list[str] = []
    for place in islice((place for place in worded if not is_data(rows[place])), 200):
        names = names or [fold(cell) for cell in header]
        cells = [fold(cell) for cell in rows[place]]
        if cells[: len(names)] == names and not any(cells[len(names) :]):
            continue
        if {names[index] for index in time} <= set(cells) and len(set(cells) & set(names) - {""}) > 1:
            return place
        below = next((row for row in rows[place + 1 : place + 4] if any(row)), None)
        has_data_below = place == len(rows) - 1 and more if below is None else _heads(rows[place], below)
        # Units or types may stand in a row of their own, straight under the header.
        after_data = begun or any(map(is_data, rows[:place]))
        if after_data and has_data_below and names_a_time(rows[place]):
            return place
    return -1
