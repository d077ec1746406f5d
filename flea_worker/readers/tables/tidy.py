"""Writing tidy CSV, FLEA's own table. `columns` reads it, as it does any other table."""

from typing import TextIO

import numpy as np

from flea_worker.record import Record

_CHUNK_ROWS = 50_000


def write_tidy(record: Record, stream: TextIO) -> None:
    """Writes a row for each time at which anything was recorded, and a column for each signal present."""
    present = record.tidy_signals()
    all_s = np.unique(np.concatenate([np.empty(0, np.int64), *(s.times_s for s in present.values())]))
    stream.write(",".join(["time", *present]) + "\n")
    for first in range(0, len(all_s), _CHUNK_ROWS):
        times_s = all_s[first : first + _CHUNK_ROWS]
        columns = [record.iso_times(times_s)]
        for series in present.values():
            part = series.between(times_s[0], times_s[-1] + 1)
            cells = np.full(len(times_s), "", object)
            cells[np.searchsorted(times_s, part.times_s)] = [
                f"{value:.10g}" for value in part.values.tolist()
            ]
            columns.append(cells.tolist())
        stream.write("".join(",".join(row) + "\n" for row in zip(*columns, strict=True)))
