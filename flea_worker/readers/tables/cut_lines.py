"""Lines that were cut short, as when a file is read while it is written: 205 must never become 20.

A last line with no line end may be whole, too. It is judged against the rows above it, and whatever could
be the start of something longer is dropped.
"""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from flea_worker.readers.text.decoding import parse_number

Row = list[str]
_PLAIN_NUMBER = re.compile(r"[+-]?(\d*)(?:([.,])(\d*))?")
_PADDING = " \t\n\0\x1a"


class Unended(Row):
    """The cells of a file's last line, if it has no line end."""

    def __init__(self, cells: Row, line: str) -> None:
        super().__init__(cells)
        self.open_quote = line.count('"') % 2 == 1
        self.closed_quote = line.endswith('"') and not self.open_quote


@dataclass(frozen=True)
class Uses:
    """The columns that are read, by what they hold."""

    times: Collection[int]
    numbers: Collection[int]
    words: Collection[int]


def mend_last(row: Unended, above: Sequence[Row], header: Row, uses: Uses) -> str | None:
    """Blanks what cannot be told to be whole. Returns what was lost: "line", "value" or nothing."""
    if not any(cell.strip(_PADDING) for cell in row):
        row.clear()
        return None
    place, cell = len(row) - 1, row[-1].strip(_PADDING)
    above = [other for other in above if len(other) > 1]
    lacks_cells = len(row) < min([len(header), *map(len, above)])
    earlier = [other[place].strip() for other in above if len(other) > place]
    if not lacks_cells and row.closed_quote:
        return None
    if lacks_cells or (place in uses.times and not _is_whole_time(cell, earlier)):
        row.clear()
        return "line"
    if place in uses.words and (row.open_quote or not _is_whole_word(cell, earlier)):
        row.clear()  # the word says what the row's values are, or whose
        return "line"
    if place not in uses.numbers or not cell:
        return None
    most = 290 if re.search("carb|kohlenh|glucid", header[place].lower()) else 700  # in a meal, or a reading
    if row.open_quote or not _is_whole_number(cell, earlier, most):
        row[-1] = ""
        return "value"
    return None


def is_stump(row: Row, neighbours: Sequence[Row]) -> bool:
    """Whether a line that lacks cells, among full ones, ends in the first digits of a reading."""
    place = len(row) - 1
    levels = [parse_number(other[place]) or math.nan for other in neighbours if len(other) > place + 1]
    value = parse_number(row[place]) or math.nan
    if len(levels) < 2 or any(map(math.isnan, levels)):
        return False
    least = 10 if min(levels) >= 39 else 0  # one digit of mg/dL is dropped anyway, as impossible
    return row[place].strip().endswith((".", ",")) or least <= value <= min(levels) / 4


def _is_whole_word(cell: str, earlier: Sequence[str]) -> bool:
    if not cell:
        return "" in earlier
    return cell in earlier and not any(word.startswith(cell) and word != cell for word in earlier)


def _is_whole_time(cell: str, earlier: Sequence[str]) -> bool:
    def shape(text: str) -> str:
        return re.sub(r"[^\W\d]", "a", re.sub(r"\d", "0", re.sub(r"\d+(?=\D)", "0", text)))

    return _is_whole_word(shape(cell), [shape(text) for text in earlier[-50:]])


def _is_whole_number(cell: str, earlier: Sequence[str], most: float) -> bool:
    if (value := parse_number(cell)) is None:
        return False
    if not (match := _PLAIN_NUMBER.fullmatch(cell)):
        return not cell[-1].isdigit()  # a word such as Low, or a number with its unit
    others = [found for text in earlier if text and (found := _PLAIN_NUMBER.fullmatch(text))]
    decimals = max((len(found[3] or "") for found in others), default=0)
    if match[2] or decimals:
        return 0 < decimals <= len(match[3] or "")
    # A whole number that lost a digit is a tenth of what it was, or less.
    levels = [parse_number(found[0]) or 0.0 for found in others]
    if 10 * value > max(most, 2 * max(levels, default=0)):
        return True
    return bool(levels) and (value == 0 or (levels[-1] >= 30 and value >= 0.6 * levels[-1]))
