"""Columns that have types, from Parquet or from memory, as the rows of text that every reader checks."""

import math
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from flea.errors import InputError
from flea_worker.readers.limits import MAX_COLUMNS, MAX_ROWS
from flea_worker.readers.text.decoding import check_size

Typed = Mapping[Any, Sequence[Any] | np.ndarray[Any, Any]]  # by header
_BATCH_ROWS = 8192


def memory_rows(columns: Typed, where: str) -> Iterator[list[str]]:
    """The header, then the rows. None, NaN and NaT are blanks; times with a zone come as datetime objects."""
    lengths = set(map(len, columns.values()))
    if len(lengths) > 1:
        raise InputError(
            f"The columns of {where} differ in length. Give each a value, or None, in every row."
        )
    _check_shape(where, max(lengths, default=0), len(columns))
    yield [str(header) for header in columns]
    for first in range(0, max(lengths, default=0), _BATCH_ROWS):
        yield from _rows([_texts(values[first : first + _BATCH_ROWS]) for values in columns.values()])


def parquet_rows(path: Path) -> Iterator[list[str]]:
    # Only casts to text are used: pyarrow imports pandas as soon as it makes a NumPy array or a datetime.
    import pyarrow
    import pyarrow.parquet

    try:
        with path.open("rb") as stream:
            file = pyarrow.parquet.ParquetFile(stream, pre_buffer=False)
            facts = file.metadata
            _check_shape(str(path), facts.num_rows, facts.num_columns)
            check_size(path, sum(facts.row_group(i).total_byte_size for i in range(facts.num_row_groups)))
            yield list(file.schema_arrow.names)
            for batch in file.iter_batches(_BATCH_ROWS, use_threads=False):
                yield from _rows([_arrow_texts(column) for column in batch.columns])
    except (pyarrow.ArrowException, OSError, ValueError):
        raise InputError(
            f"{path} is a damaged Parquet file, or was cut short. "
            "If it is still being written, try again; if not, save it again."
        ) from None


def _check_shape(where: str, rows: int, columns: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS:
        raise InputError(
            f"{where} is over the limit of {MAX_ROWS:,} rows or {MAX_COLUMNS:,} columns. Give a part of it."
        )


def _rows(columns: list[list[str]]) -> Iterator[list[str]]:
    return map(list, zip(*columns, strict=True))


def _arrow_texts(column: Any) -> list[str]:
    import pyarrow

    kind = column.type
    if pyarrow.types.is_nested(kind):
        return [""] * len(column)
    if pyarrow.types.is_timestamp(kind):
        column = column.cast(pyarrow.timestamp("ms", kind.tz), safe=False)
    elif pyarrow.types.is_duration(kind):  # a clock, as the time since midnight
        seconds = column.cast(pyarrow.duration("s"), safe=False).cast(pyarrow.int64()).to_pylist()
        return ["" if count is None else str(timedelta(seconds=count % 10**9)) for count in seconds]
    try:
        cells = column.cast(pyarrow.string()).to_pylist()
    except pyarrow.ArrowException:  # bytes, or a type that has no text
        return [""] * len(column)
    if pyarrow.types.is_timestamp(kind):
        return [cell.replace(".000", "") if cell else "" for cell in cells]
    return ["" if cell is None or cell == "nan" else cell for cell in cells]


def _texts(values: Sequence[Any] | np.ndarray[Any, Any]) -> list[str]:
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "Mfiu":
        return [_text(value) for value in values]
    if values.dtype.kind == "M" and values.dtype != "datetime64[D]":
        values = (values + np.timedelta64(500, "ms")).astype("datetime64[s]")
    cells: list[str] = values.astype(str).tolist()  # the shortest digits, so a float32's 5.6 stays 5.6
    return ["" if cell in ("nan", "NaT") else cell for cell in cells]


def _text(value: object) -> str:
    if isinstance(value, np.datetime64):
        return _texts(np.array([value]))[0]
    if isinstance(value, np.timedelta64):
        value = value.astype("timedelta64[s]").item()
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    text = value.isoformat() if isinstance(value, datetime | time) else str(value)
    return "" if text in ("NaT", "<NA>") else text
