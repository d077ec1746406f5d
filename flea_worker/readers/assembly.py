"""From everything that was found to a Record: one timeline, and one value at each time."""

from dataclasses import replace
from typing import Any

import numpy as np

from flea.errors import InputError, TooLittleData
from flea_worker.readers import merging
from flea_worker.readers.coverage import coverage_notes
from flea_worker.readers.log import EXTENDED, FINGERSTICK, GLUCOSE, POSSIBLE, Log
from flea_worker.readers.text import quoted
from flea_worker.readers.times import DAY_S, Floats, Times
from flea_worker.readers.zones import asked_zone, offset_changes, to_utc
from flea_worker.record import Record, Series

MARGIN_DAYS = 30  # events further than this from the readings have a wrong date, or no use
Changes = tuple[Floats, Floats]


def assemble(log: Log, format_name: str) -> Record:
    first_s, last_s = _checked_span_s(log)
    start_s, end_s = first_s - MARGIN_DAYS * DAY_S, last_s + MARGIN_DAYS * DAY_S
    changes = _zone_changes(log, start_s - DAY_S, end_s + DAY_S)
    zoned = [~np.isnan(times.offsets_s) for parts in log.entries.values() for times, _ in parts]
    any_zoned = any(rows.any() for rows in zoned)
    if changes is None and any_zoned and not all(rows.all() for rows in zoned):
        raise InputError(
            f"{log.where} has times with a UTC offset and times without. "
            "Say where the patient's clock was with --timezone, as in --timezone Europe/Madrid."
        )

    series: dict[str, Any] = {}
    for signal in filter(log.entries.__contains__, POSSIBLE):
        parts = log.entries[signal]
        times_s = np.concatenate([_instants(t, changes, v if signal == GLUCOSE else None) for t, v in parts])
        times_s, values = _near_readings(
            log, signal, times_s, np.concatenate([v for _, v in parts]), start_s, end_s
        )
        if len(values):
            series[signal] = _merged(log, signal, times_s, values, wall_clock=not changes and not any_zoned)
    if (slices := series.pop(EXTENDED, None)) is not None:
        doses = series.get("bolus_u", Series())
        series["bolus_u"] = merging.summed(
            np.append(doses.times_s, slices.times_s), np.append(doses.values, slices.values)
        )
    if changes is not None:
        series["utc_offset_s"] = Series(changes[0].astype(np.int64), changes[1])
    elif any_zoned:
        series["utc_offset_s"] = _stated_offsets(log, start_s, end_s)
    if log.test_start_s is not None:
        series["test_start_s"] = int(_instants(Times.wall([log.test_start_s]), changes, None)[0])
    if log.options.weight_kg is not None:
        series["weight_kg"] = log.options.weight_kg
    record = Record(log.name, format=format_name, **series)
    return replace(record, notes=(*log.notes, *_counted(log), *coverage_notes(record)))


def _counted(log: Log) -> list[str]:
    return [f"{what}: {number:,}." for what, number in log.counts.items()]


def _checked_span_s(log: Log) -> tuple[float, float]:
    timed = sum(len(values) for parts in log.entries.values() for _, values in parts)
    headers = f" The headers found are {quoted(list(dict.fromkeys(log.headers)))}." if log.headers else ""
    if log.untimed > max(10, timed / 4) or (log.untimed and not timed):
        raise InputError(
            f"{log.untimed:,} values in {log.where} have no readable date and time.{headers} "
            "Write times as 2024-01-31T12:00:00, or name the right column with --columns time=HEADER."
        )
    if (span_s := log.glucose_span_s()) is None:
        dropped = "".join(f" {sentence}" for sentence in _counted(log))
        raise TooLittleData(
            f"{log.where} has no sensor glucose readings.{headers}{dropped} "
            "Give the folder that also holds the readings (with --merge-files if need be), "
            "or name their column with --columns glucose=HEADER."
        )
    return span_s


def _zone_changes(log: Log, start_s: float, end_s: float) -> Changes | None:
    if log.options.timezone:
        return offset_changes(asked_zone(log.options.timezone), start_s, end_s)
    if not log.zones:
        return None
    edges_s = np.clip([start_s, *(time_s for time_s, _ in log.zones[1:]), end_s], start_s, end_s)
    parts = [
        offset_changes(zone, from_s, to_s - 1)
        for (_, zone), from_s, to_s in zip(log.zones, edges_s, edges_s[1:], strict=False)
        if int(to_s) > int(from_s)
    ]
    times_s, offsets_s = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    new = np.diff(offsets_s, prepend=np.nan) != 0
    return times_s[new], offsets_s[new]


def _instants(times: Times, changes: Changes | None, glucose: Floats | None) -> Floats:
    seconds, wall = times.seconds.copy(), np.isnan(times.offsets_s)
    if changes is not None and wall.any():
        seconds[wall] = to_utc(seconds[wall], changes, None if glucose is None else glucose[wall])
    return seconds


def _near_readings(
    log: Log, signal: str, times_s: Floats, values: Floats, start_s: float, end_s: float
) -> tuple[Floats, Floats]:
    near = (times_s >= start_s) & (times_s <= end_s)
    if signal == "basal_u_per_h" and (earlier := np.flatnonzero(times_s < start_s)).size:
        in_force = earlier[::-1][times_s[earlier][::-1].argmax()]
        near[in_force], times_s = True, np.maximum(times_s, start_s)
    label = POSSIBLE[signal][0].capitalize()
    log.count(f"{label} dropped as over {MARGIN_DAYS} days outside the readings' span", (~near).sum())
    return times_s[near], values[near]


def _merged(log: Log, signal: str, seconds: Floats, values: Floats, *, wall_clock: bool) -> Series:
    times_s = np.round(seconds).astype(np.int64)
    if (np.diff(times_s) > 180).all():  # the usual case: in order, and nothing is close enough to merge
        return Series(times_s, values)
    if signal in (GLUCOSE, FINGERSTICK, "heart_rate_bpm"):
        return merging.levels(log, signal, times_s, values, wall_clock=wall_clock)
    if signal == "basal_u_per_h":
        return merging.rates(log, times_s, values)
    return (
        merging.summed(times_s, values)
        if signal == EXTENDED
        else merging.amounts(log, signal, times_s, values)
    )


def _stated_offsets(log: Log, start_s: float, end_s: float) -> Series:
    stated = log.offsets or Times.joined([times for parts in log.entries.values() for times, _ in parts])
    stated = stated[
        (stated.seconds >= start_s) & (stated.seconds <= end_s) & (np.abs(stated.offsets_s) < DAY_S)
    ]
    if not stated.offsets_s.any():
        log.note("Times are in UTC, which stands for the patient's clock. If it is not, give --timezone.")
        return Series(np.array([int(start_s)]), np.zeros(1))
    times_s, first = np.unique(np.round(stated.seconds).astype(np.int64), return_index=True)
    new = np.diff(stated.offsets_s[first], prepend=np.nan) != 0
    return Series(times_s[new], stated.offsets_s[first][new])
