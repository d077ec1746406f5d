"""The sheets of an xlsx or xls workbook, as rows of text."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

import openpyxl

from flea.errors import InputError
from flea_worker.readers.limits import MAX_COLUMNS
from flea_worker.readers.tables import old_workbook
from flea_worker.readers.text.decoding import check_size


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception:  # openpyxl has no error type of its own for a damaged file
        raise InputError(
            f"{path} is an archive or a damaged workbook. Unpack it, or save it again as xlsx or CSV."
        ) from None


def sheets(path: Path) -> Iterator[Iterator[list[str]]]:
    with path.open("rb") as stream:
        if stream.peek(4).startswith(old_workbook.SIGNATURE):
            with _explained(path):
                yield from (_rows(rows, path) for rows in old_workbook.sheets(path))
            return
        with _explained(path), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            check_size(path, sum(part.file_size for part in zipfile.ZipFile(stream).infolist()))
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state a size that would cut the rows short
            yield _rows(sheet.iter_rows(values_only=True), path)


def _rows(rows: Iterator[Any], path: Path) -> Iterator[list[str]]:
    with _explained(path):
        for row in rows:
            yield [_text(cell) for cell in row[:MAX_COLUMNS]]


def _text(cell: object) -> str:
    if isinstance(cell, datetime):
        return (cell + timedelta(milliseconds=500)).isoformat(timespec="seconds")
    if isinstance(cell, time):
        return cell.isoformat()
    if isinstance(cell, float):
        return f"{cell:#.15g}"  # with all its digits, 1.234 cannot pass for a thousand
    return "" if cell is None else str(cell)
