"""Tidy CSV: FLEA's own table."""

import csv
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from flea.glucose import MG_DL_PER_MMOL_L
from flea_worker.record import SIGNALS, Record, Series


def read_tidy(path: Path, name: str) -> Record:
    found: dict[str, dict[int, float]] = {}
    with path.open(encoding="utf-8-sig", newline="") as stream:
        for row in csv.DictReader(stream):
            time = datetime.fromisoformat(row.pop("time"))
            time_s = int((time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp())
            if (offset := time.utcoffset()) is not None:
                found.setdefault("utc_offset_s", {})[time_s] = offset.total_seconds()
            if mmol := row.pop("glucose_mmol_l", ""):
                row["glucose_mg_dl"] = float(mmol) * MG_DL_PER_MMOL_L
            for signal in SIGNALS:
                if row.get(signal):
                    found.setdefault(signal, {})[time_s] = float(row[signal])
    series: dict[str, Any] = {
        signal: Series(np.array(sorted(at), np.int64), np.array([at[t] for t in sorted(at)]))
        for signal, at in found.items()
    }
    return Record(name, **series)


def write_tidy(record: Record, stream: TextIO) -> None:
    """Writes a row for each time at which anything was recorded, and a column for each signal present."""
    present: dict[str, Series] = {s: getattr(record, s) for s in SIGNALS if len(getattr(record, s))}
    times_s = np.unique(np.concatenate([np.empty(0, np.int64), *(s.times_s for s in present.values())]))
    columns = [record.iso_times(times_s)]
    for series in present.values():
        cells = np.full(len(times_s), "", object)
        cells[np.searchsorted(times_s, series.times_s)] = [f"{v:.10g}" for v in series.values.tolist()]
        columns.append(cells.tolist())
    stream.write(",".join(["time", *present]) + "\n")
    stream.writelines(",".join(row) + "\n" for row in zip(*columns, strict=True))
