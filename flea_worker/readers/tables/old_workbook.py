"""The sheets of an xls workbook, the format of Excel until 2003."""

import io
from collections.abc import Iterator
from datetime import time
from pathlib import Path
from typing import Any

import xlrd

SIGNATURE = b"\xd0\xcf\x11\xe0"


def sheets(path: Path) -> Iterator[Iterator[list[object]]]:
    book = xlrd.open_workbook(path, logfile=io.StringIO(), on_demand=True, ragged_rows=True)
    try:
        for number in range(book.nsheets):
            sheet = book.sheet_by_index(number)
            yield ([_value(cell, book.datemode) for cell in row] for row in sheet.get_rows())
            book.unload_sheet(number)
    finally:
        book.release_resources()


def _value(cell: Any, datemode: int) -> object:
    if cell.ctype == xlrd.XL_CELL_DATE and 0 <= cell.value < 1:
        return time(*xlrd.xldate_as_tuple(cell.value, datemode)[3:])
    if cell.ctype == xlrd.XL_CELL_DATE:
        return xlrd.xldate_as_datetime(cell.value, datemode)
    if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value % 1 == 0:
        return int(cell.value)
    return (
        "#ERROR" if cell.ctype == xlrd.XL_CELL_ERROR else cell.value
    )  # else its code would pass for a number
