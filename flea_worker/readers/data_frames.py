"""A pandas frame or series as plain columns, which then get the checks that a file gets."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from flea.errors import InputError
from flea_worker.frames import OFFSET_COLUMN
from flea_worker.readers.memory import read_columns
from flea_worker.readers.options import ReadOptions
from flea_worker.readers.tables import headers
from flea_worker.readers.text.decoding import fold
from flea_worker.readers.text.zones import find_zone
from flea_worker.record import Record

Column = tuple[str, pd.Series]


def read_frame(name: str, frame: pd.DataFrame | pd.Series, options: ReadOptions) -> list[Record]:
    """The one record, called `name`, or one for each id if the frame holds several patients."""
    if frame.empty:
        raise InputError(f"The table of {name} is empty. Give rows with a time and a glucose reading.")
    columns = _with_index(name, frame.index, _columns_of(frame, options), options)
    timed = [header for header, values in columns if _holds_times(values)]
    if len(timed) == 1 and not any(_role(header, options) in ("time", "date") for header, _ in columns):
        columns = [("time" if header == timed[0] else header, values) for header, values in columns]
    kinds = {_role(header, options): values.dtype.kind for header, values in columns}
    if kinds.get("time") == "m" and "date" not in kinds:
        raise InputError(f"The table of {name} has durations for times. Add the date and time of its start.")
    offsets_min = next((values for header, values in columns if header == OFFSET_COLUMN), None)
    plain: dict[str, Any] = {}
    zone = None
    for header, values in columns:
        if _holds_times(values) and _role(header, options) in ("time", "date"):
            found = getattr(getattr(values, "dt", None), "tz", None)
            zone = zone or getattr(found, "key", None) or getattr(found, "zone", None)  # zoneinfo, or pytz
        while header in plain:  # the reader says what a repeated header means, and ignores the spaces
            header += " "
        if header != OFFSET_COLUMN:
            plain[header] = _times(values, offsets_min) if values.dtype.kind == "M" else _values(values)
    records = read_columns(name, plain, options)
    if zone and offsets_min is None and find_zone(zone):
        records = [replace(record, zone_name=record.zone_name or zone) for record in records]
    return records


def _role(header: str, options: ReadOptions) -> str | None:
    return next(iter(headers.roles([fold(header)], options)), None)


def _columns_of(frame: pd.DataFrame | pd.Series, options: ReadOptions) -> list[Column]:
    if isinstance(frame, pd.Series):
        header = "" if frame.name is None else _header(frame.name)
        role = _role(header, options)
        # A name that states a unit is kept, and so is a dose's: a series of boluses is not glucose.
        kept = (role and role not in headers.NO_SIGNAL) or any(u in fold(header) for u in ("mgdl", "mmol"))
        return [(header if role and kept else f"glucose {header}" if kept else "glucose", frame)]
    return [(_header(label), frame.iloc[:, place]) for place, label in enumerate(frame.columns)]


def _header(label: object) -> str:
    return " ".join(map(str, label)).strip() if isinstance(label, tuple) else str(label)


def _holds_times(values: pd.Series) -> bool:
    return bool(values.dtype.kind == "M" or pd.api.types.infer_dtype(values) == "datetime")


def _with_index(name: str, index: pd.Index, columns: list[Column], options: ReadOptions) -> list[Column]:
    """The index's levels become columns, where they hold the time or the patient."""
    for place in reversed(range(index.nlevels)):
        level = index.get_level_values(place)
        values = pd.Series(level.to_timestamp() if isinstance(level, pd.PeriodIndex) else level)
        header = "" if level.name is None else _header(level.name)
        roles = {_role(other, options) for other, _ in columns}
        if any(other == header and column.array.equals(values.array) for other, column in columns):
            continue
        if headers.is_mapped(header, options):
            columns = [(header, values), *columns]
        elif _holds_times(values):
            columns = _with_time_index(name, values, columns, options)
        elif header:
            columns = [(header, values), *columns]
        elif place < index.nlevels - 1 and "patient" not in roles:  # as pandas.concat makes from a dict
            columns = [("patient", values), *columns]
        elif not roles & {"time", "date"} and pd.api.types.infer_dtype(values) == "string":
            columns = [("time", values), *columns]
    return columns


def _with_time_index(
    name: str, times: pd.Series, columns: list[Column], options: ReadOptions
) -> list[Column]:
    if any(role == "time" for role, _ in options.columns):
        return columns
    clocks = [(header, values) for header, values in columns if _role(header, options) == "time"]
    # Such columns as a day or an hour were worked out from the index, which says more.
    others = [
        (header, values) for header, values in columns if _role(header, options) not in ("time", "date")
    ]
    if clocks and times.dtype.kind == "M" and _are_days(times):
        return columns if _holds_times(clocks[0][1]) else [("date", times), *clocks, *others]
    for header, values in clocks:
        if _holds_times(values) and not _are_same_times(times, values):
            raise InputError(
                f"The table of {name} has times in its index, and other times in its column {header[:40]!r}. "
                "Drop the column, or drop the index with reset_index(drop=True)."
            )
    return [("time", times), *others]


def _are_days(times: pd.Series) -> bool:
    index = pd.DatetimeIndex(times).dropna().tz_localize(None)
    return bool((index == index.normalize()).all())


def _are_same_times(one: pd.Series, other: pd.Series) -> bool:
    first, second = (pd.DatetimeIndex(pd.to_datetime(times, utc=True)).as_unit("s") for times in (one, other))
    return bool(first.equals(second))


def _times(values: pd.Series, offsets_min: pd.Series | None) -> Any:
    """Times with a zone become ISO 8601 text, all at once: a Timestamp at a time is many times slower."""
    times = pd.DatetimeIndex(values)
    if times.tz is None:
        return times.to_numpy().astype("datetime64[D]") if _are_days(values) else times.to_numpy()
    utc = times.tz_convert(None)
    offsets = times.tz_localize(None) - utc
    if offsets_min is not None:
        stated = pd.to_numeric(offsets_min, errors="coerce").astype(float)
        stated = stated.where(stated.abs() < 24 * 60).ffill().bfill().fillna(0)
        offsets = pd.to_timedelta(stated.to_numpy(), unit="min")
    minutes = np.nan_to_num((offsets / pd.Timedelta(minutes=1)).to_numpy()).round().astype(int)
    clocks = utc.round("s").to_numpy().astype("datetime64[s]") + minutes.astype("timedelta64[m]")
    suffix = {m: f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in set(minutes.tolist())}
    pairs = zip(clocks.astype(str).tolist(), minutes.tolist(), strict=True)
    return [None if clock == "NaT" else clock + suffix[m] for clock, m in pairs]


def _values(values: pd.Series) -> Any:
    if isinstance(values.dtype, np.dtype):
        return values.to_numpy()
    if values.dtype.kind == "f" and hasattr(values.dtype, "numpy_dtype"):  # keeps a float32's short digits
        return values.to_numpy(values.dtype.numpy_dtype, na_value=np.nan)
    return values.astype(object).to_numpy()
