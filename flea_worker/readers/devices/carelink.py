"""Medtronic CareLink's CSV export: sections for the pump and the sensor, each with its own header."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from flea.errors import InputError
from flea_worker.readers.assembly.basal import Step, Temporary, add_basal
from flea_worker.readers.draft import FINGERSTICK, GLUCOSE, Draft, stated_unit
from flea_worker.readers.tables.rows import Columns, Row, Table, find, matching
from flea_worker.readers.text.decoding import fold, parse_number
from flea_worker.readers.text.times import Times

_DATE, _TIME = "^(date|datum|fecha|data)$", "^(time|zeit|uhrzeit|hora|heure|ora|tijd)$"
_NUMBERS = {
    "sensor": "^(sensorglu[ck]ose|glucosadelsensor)(mgdl|mmoll)$",
    "finger": "^(bgreading|bzmesswert|lecturadegs)(mgdl|mmoll)$",
    "basal": "^basalrate(uh|ieh)$",
    "temp": "^tempbasalamount",
    "selected": "^bolusvolumeselected",
    "delivered": "^bolusvolumedelivered",
    "number": "^bolusnumber$",
    "grams": "^bwzcarbinputg",
    "exchanges": "^bwzcarbinputexchanges",
}
_WORDS = {
    "temp_type": "^tempbasaltype$",
    "temp_duration": "^tempbasalduration",
    "bolus_type": "^bolustype$",
    "bolus_duration": "^(programmed)?bolusduration",
    "source": "^bolussource$",
    "suspend": "^suspend$",
    "marker": "^eventmarker$",
    "new_time": "^newdevicetime$",
}
_TOTALS = "Daily totals of automatic insulin left out, so the basal of those days is incomplete"


def recognise(names: list[str]) -> bool:
    known = [_NUMBERS[key] for key in ("sensor", "finger", "delivered")]
    return all(find(names, p) is not None for p in ("^(index|indice)$", _DATE, _TIME, "|".join(known)))


def has_readings(names: list[str]) -> bool:
    return True


def _sections(table: Table) -> Iterator[tuple[Table, bool]]:
    """Each section as a table, and whether it holds daily totals."""
    header: Row | None = table.header
    row_number, title = table.rows_above, ""

    def body() -> Iterator[Row]:
        nonlocal header, row_number, title
        header, title, between = None, "", False
        for row in table.rows:
            row_number += 1
            if row and row[0].lstrip("' ").startswith("---"):
                title, between = fold("".join(row)), True
            elif row and not row[0][:1].isdigit() and recognise([fold(cell) for cell in row]):
                header = row
                return
            elif not between:
                yield row
            elif sum(map(bool, row)) > 3:
                raise InputError(
                    f"{table.where}, row {row_number}, should be a section's header. Export it again."
                )

    while header is not None:
        yield replace(table, header=header, rows=body(), rows_above=row_number), "aggregated" in title


def read(table: Table, draft: Draft) -> None:
    schedule: list[Step] = []
    temporaries: list[Temporary] = []
    suspensions: list[Step] = []
    for section, is_totals in _sections(table):
        places = {key: section.find(pattern) for key, pattern in _NUMBERS.items()}
        words = {key: section.find(pattern) for key, pattern in _WORDS.items()}
        columns = section.read(draft, [section.find(_DATE), section.find(_TIME)], places, words, ragged=True)
        times, numbers = columns.times, columns.numbers
        if places["delivered"] is None and len(section.header) > 20:
            draft.note(
                "The pump's columns are in an unknown language and were not read. Export it in English."
            )
        totals = (is_totals | matching(columns.words["source"], "autoinsulin")) & ~np.isnan(
            numbers["delivered"]
        )
        draft.count(_TOTALS, totals.sum())
        if is_totals:
            continue
        numbers["delivered"][totals] = np.nan
        for signal, key in ((GLUCOSE, "sensor"), (FINGERSTICK, "finger")):
            draft.add_glucose(signal, times, numbers[key], stated_unit(section.names[places[key] or 0]))
        draft.add("carbs_g", times, np.where(numbers["grams"] == 0, np.nan, numbers["grams"]))
        draft.add_servings(times, np.where(numbers["exchanges"] == 0, np.nan, numbers["exchanges"]))
        _add_boluses(draft, columns)
        _add_markers(draft, columns)
        draft.count(
            "Changes of the pump's clock, whose rows stay as dated", (columns.words["new_time"] != "").sum()
        )

        oldest_first = slice(None, None, -1)
        rows = np.flatnonzero(~np.isnan(numbers["basal"]))[oldest_first]
        schedule += zip(times.seconds[rows].tolist(), numbers["basal"][rows].tolist(), strict=True)
        for row in np.flatnonzero(~np.isnan(numbers["temp"]))[oldest_first]:
            amount, duration_s = numbers["temp"][row], _duration_s(columns.words["temp_duration"][row])
            percent = fold(columns.words["temp_type"][row]).startswith(("percent", "prozent", "porcent"))
            temporaries.append(
                Temporary(times.seconds[row], duration_s, math.nan if percent else amount, amount / 100)
            )
        for row in np.flatnonzero(columns.words["suspend"] != "")[oldest_first]:
            resumed = re.search("normalpumping|resume", fold(columns.words["suspend"][row]))
            suspensions.append((times.seconds[row], 0 if resumed else 1))
    add_basal(draft, Times.wall, schedule, temporaries, suspensions)


def _duration_s(text: str) -> float:
    match = re.fullmatch(r"(\d{1,3}):(\d\d)(?::(\d\d))?", text)
    return int(match[1]) * 3600 + int(match[2]) * 60 + int(match[3] or 0) if match else math.nan


def _add_boluses(draft: Draft, columns: Columns) -> None:
    """A bolus has a row when it is programmed and another when it has been delivered."""
    times_s, numbers, words = columns.times.seconds, columns.numbers, columns.words
    rows = np.flatnonzero(~np.isnan(numbers["selected"]) | ~np.isnan(numbers["delivered"]))
    programmed: dict[tuple[float, str], tuple[float, float]] = {}
    immediate, square = [], []
    for row in rows[np.lexsort((~np.isnan(numbers["delivered"][rows]), times_s[rows]))]:
        kind, dose_u = fold(words["bolus_type"][row]), numbers["delivered"][row]
        key = (float(np.nan_to_num(numbers["number"][row], nan=-1)), kind)
        start_s, duration_s = times_s[row], _duration_s(words["bolus_duration"][row])
        if math.isnan(dose_u):
            draft.count("Boluses dropped as programmed but never delivered", key in programmed)
            programmed[key] = (start_s, duration_s)
            continue
        is_square = "square" in kind and "normal" not in kind
        began_s, planned_s = programmed.pop(key, (start_s, duration_s))
        if start_s - began_s > (9 * 3600 if is_square else 1800):  # bolus numbers come round again
            began_s, planned_s = start_s, duration_s
        if is_square:
            lengths_s = (duration_s, start_s - began_s, planned_s)
            square.append((began_s, next((length for length in lengths_s if length > 0), 0), dose_u))
        else:
            immediate.append((began_s, dose_u))
    draft.count("Boluses dropped as programmed but never delivered", len(programmed))
    starts_s, doses_u = np.array(immediate).reshape(-1, 2).T
    draft.add("bolus_u", Times.wall(starts_s), doses_u)
    starts_s, durations_s, doses_u = np.array(square).reshape(-1, 3).T
    draft.add_extended(Times.wall(starts_s), durations_s, doses_u)


def _add_markers(draft: Draft, columns: Columns) -> None:
    rows = np.flatnonzero(columns.words["marker"] != "")
    for word, signal in (("insulin", "bolus_u"), ("meal", "carbs_g")):
        pattern = re.compile(rf"{word}\s*:\s*([\d.,]+)\s*(exch)?", re.IGNORECASE)
        matches = [pattern.match(text) for text in columns.words["marker"][rows]]
        amounts = np.array([parse_number(match[1]) if match else None for match in matches], np.float64)
        exchanges = np.array([bool(match and match[2]) for match in matches], np.bool_)
        draft.add(signal, columns.times[rows], np.where(exchanges, np.nan, amounts))
        draft.add_servings(columns.times[rows], np.where(exchanges, amounts, np.nan))
        if word == "insulin":
            draft.count("Insulin markers of unstated kind, taken as boluses", (amounts > 0).sum())
