"""Reading tidy CSV and any table that is no known export."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from flea.errors import InputError
from flea_worker.readers.draft import FINGERSTICK, HINDSIGHT, Draft, stated_unit
from flea_worker.readers.options import ReadOptions
from flea_worker.readers.tables import amounts, glucose_columns, headers, rhythm, sections
from flea_worker.readers.tables.cut_lines import Unended
from flea_worker.readers.tables.glucose_columns import SAMPLE_ROWS, Column
from flea_worker.readers.tables.rows import Columns, Table, matching
from flea_worker.readers.text.decoding import fold, parse_number
from flea_worker.readers.text.privacy import quoted
from flea_worker.readers.text.times import Calendar, Floats, Times

_TOTALLED = ("bolus_u", "carbs_g", "insulin?", "carbs?")


@dataclass(frozen=True)
class _Loaded:
    """One patient's rows."""

    roles: dict[str, list[int]]
    columns: Columns  # a column of glucose is under its place
    glucose: list[Column]
    by_finger: dict[int, Floats]  # of each of those, the values whose row says that they are a meter's
    of_other_type: dict[int, int]


def _roles(table: Table, options: ReadOptions) -> dict[str, list[int]]:
    found = headers.roles(table.names, options)
    if "time" not in found and "date" not in found:  # then the one column that holds dates with clocks
        rows = [row for row in table.peek(SAMPLE_ROWS)[:20] if any(row)]
        timed = [
            place
            for place in range(len(table.header))
            if (cells := [row[place] if len(row) > place else "" for row in rows])
            and all(":" in cell for cell in cells[:-1] or cells)
            and np.isfinite(Calendar().read(cells).seconds).mean() > 0.5
            and place not in found.get("ignore", ())
        ]
        found |= {"time": timed} if len(timed) == 1 else {}
    return found


def has_readings(table: Table, options: ReadOptions) -> bool:
    """By the header or, where that leaves a doubt, by the first rows."""
    found = _roles(table, options)
    if not found.keys() & {"time", "date"}:
        return False
    named = glucose_columns.named(table, found, options)
    if any(column.claim == "sensor" for column in named) and table.format:
        return True
    if not named and not glucose_columns.suspects(table, found):
        return False
    rows = [list(row) for row in table.peek(SAMPLE_ROWS) if not isinstance(row, Unended)]
    if (ids := found.get("patient")) and (patients_ := patients(replace(table, rows=iter(rows)), options)):
        rows = [row for row in rows if len(row) > ids[0] and row[ids[0]].strip() == patients_[0]]
    draft = Draft("", table.where, options, Calendar(options.date_order))
    try:
        with np.errstate(all="ignore"):
            loaded = _load(replace(table, rows=iter(rows)), draft, None)
    except InputError:
        return bool(named)  # reading it says what is wrong
    try:
        with np.errstate(all="ignore"):
            sensors, _ = glucose_columns.choose(
                table.where, loaded.glucose, loaded.columns.times.seconds, draft
            )
    except InputError:
        return True
    # A sensor may start after the first rows.
    return bool(sensors) or (bool(table.format and named) and len(rows) == SAMPLE_ROWS and _waits(loaded))


def _waits(loaded: _Loaded) -> bool:
    return any(np.isnan(column.values).all() for column in loaded.glucose if column.claim != "nothing")


def holds_glucose(table: Table, options: ReadOptions) -> bool:
    """For a table whose times are not known: whether it has a long column of glucose all the same."""
    found = headers.roles(table.names, options)
    for column in (*glucose_columns.named(table, found, options), *glucose_columns.suspects(table, found)):
        cells = [row[column.place] for row in table.peek(SAMPLE_ROWS) if len(row) > column.place]
        values = np.array([parse_number(cell) for cell in cells], np.float64)
        if not found.keys() & {"time", "date"} and (values > 0).sum() >= 12 and rhythm.unit_by_size(values):
            in_order = np.arange(len(values), dtype=np.float64)
            if column.claim == "sensor" or rhythm.moves_like_glucose(in_order, values):
                return True
    return False


def could_be_mapped(table: Table, options: ReadOptions) -> bool:
    """Whether naming its columns could give a sensor's readings: it has rows, at no meter's rhythm."""
    rows = [row for row in table.peek(SAMPLE_ROWS) if sections.is_data(row)]
    found = _roles(table, options)
    if len(rows) < 3 or "time" not in found or "date" in found:
        return bool(rows)
    place = found["time"][0]
    times_s = Calendar().read([row[place] if len(row) > place else "" for row in rows]).seconds
    return bool(np.isnan(times_s).all()) or rhythm.has_sensor_rhythm(times_s, np.ones(len(rows)))


def patients(table: Table, options: ReadOptions) -> list[str]:
    """The ids in a table that holds several patients, as they first appear; none if it holds one."""
    if not (places := headers.roles(table.names, options).get("patient")):
        return []
    place, header, rows = places[0], fold(table.header[places[0]]), 0
    may_number_rows = header == "id" and not headers.is_mapped(header, options)
    ids: dict[str, None] = {}
    for row in table.rows:
        if len(row) > place + isinstance(row, Unended) and (cell := row[place].strip()):
            if cell not in ids and fold(cell) == header:
                continue
            ids[cell], rows = None, rows + 1
            if rows == 1000 and len(ids) == rows and may_number_rows:
                break
    return list(ids) if len(ids) > 1 and not (may_number_rows and len(ids) > rows / 2) else []


def _load(table: Table, draft: Draft, patient: str | None) -> _Loaded:
    found = _roles(table, draft.options)
    signals = {role: found[role] for role in found if role not in headers.NO_SIGNAL and "glucose" not in role}
    _check_rivals(table, signals)
    if patient is not None and "patient" not in found:
        raise InputError(f"{table.where} does not say whose rows it holds. Add the column of patients' ids.")
    suspects = glucose_columns.suspects(table, found)
    glucose = [*glucose_columns.named(table, found, draft.options), *suspects]
    time = [found[role][0] for role in ("date", "time") if role in found]
    wanted = ("source", *(("patient",) if patient else ()), *(("unit",) if glucose else ()))
    read = table.read(
        draft,
        time,
        {role: places[0] for role, places in signals.items()} | {str(c.place): c.place for c in glucose},
        {role: found[role][0] for role in wanted if role in found},
        on_trial=[str(column.place) for column in suspects],
    )
    rows = slice(None) if patient is None else read.words["patient"] == patient
    times = read.times[rows]
    if table.names[time[-1]].endswith("utc"):
        times = Times(times.seconds, np.nan_to_num(times.offsets_s))
    numbers = {key: values[rows] for key, values in read.numbers.items()}
    words = {key: cells[rows] for key, cells in read.words.items()}
    loaded = _Loaded(found, Columns(times, numbers, words, read.spoilt), [], {}, {})
    for column in glucose:
        column = replace(column, values=numbers.pop(str(column.place)))
        if (
            column.claim == "value"
            and "unit" in words
            and (stated := matching(words["unit"], "mgdl|mmol")).any()
        ):
            column = replace(column, claim="hint", values=np.where(stated, column.values, np.nan))
        if "source" in words:
            sensed, finger, others = glucose_columns.by_type(column, words["source"])
            loaded.by_finger[column.place], loaded.of_other_type[column.place] = finger, others
            column = replace(column, values=sensed)
        loaded.glucose.append(column)
    return loaded


def _check_rivals(table: Table, signals: dict[str, list[int]]) -> None:
    for role, places in signals.items():
        if role == "fingerstick":
            places = [i for other, more in signals.items() if headers.family(other) == role for i in more]
        if len(places) > 1:
            raise InputError(
                f"{table.where} has several columns for {headers.family(role)}: "
                f"{quoted([table.header[i] for i in places])}. "
                f"Choose with --columns {headers.family(role)}=HEADER. If they are alike, rename them."
            )


def read(table: Table, draft: Draft, patient: str | None = None) -> None:
    if sum(sections.is_timed(row) and sections.is_data(row) for row in table.above) >= 6:
        raise InputError(
            f"{table.where} has a table of unknown columns above the header in row {table.rows_above}. "
            "Save each table as a file of its own, in one folder. Read that with --merge-files."
        )
    loaded = _load(table, draft, patient)
    taken = _add_glucose(table, draft, loaded)
    _add_others(table, draft, loaded)
    used = {
        *taken,
        *(
            i
            for role, places in loaded.roles.items()
            for i in places[: 1 if role in ("date", "time") else None]
        ),
    }
    if unused := [
        cell.strip() for place, cell in enumerate(table.header) if place not in used and cell.strip()
    ]:
        draft.note(f"Columns not read: {quoted(unused)}. --columns can map them.")
    _say_what_might_be_glucose(draft, loaded, taken)


def _add_glucose(table: Table, draft: Draft, loaded: _Loaded) -> list[int]:
    """Returns the places of the columns that were taken."""
    times, words = loaded.columns.times, loaded.columns.words
    sensors, meters = glucose_columns.choose(table.where, loaded.glucose, times.seconds, draft)
    in_mg_dl = [column for column in sensors if column.role == "glucose_mg_dl"]
    for column in (*sensors, *meters):
        values, finger = column.values, loaded.by_finger.get(column.place)
        if (spoilt := loaded.columns.spoilt[str(column.place)]) and column.claim not in ("sensor", "glucose"):
            table.report_spoilt(draft, column.header, spoilt, values)
        if column in meters:
            if (values > 0).any():
                said = (
                    f"The column {quoted([column.header])} has a meter's rhythm, and counts as finger-sticks."
                )
                draft.note(said)
                draft.why_no_readings.append(said)
            values, finger = values * np.nan, values if finger is None else np.fmax(values, finger)
        elif finger is not None:
            draft.count("Glucose values taken as finger-sticks, from their type", (finger > 0).sum())
        if column.role == "glucose_mmol_l" and in_mg_dl and column in sensors:  # both units are one reading
            twin = in_mg_dl[0]
            values = np.where(np.isnan(twin.values), values, np.nan)
            finger = (
                None if finger is None else np.where(np.isnan(loaded.by_finger[twin.place]), finger, np.nan)
            )
        draft.count(
            "Values left out, as their type is not glucose",
            loaded.of_other_type.get(column.place, 0),
            warn=True,
        )
        parts: Iterable[tuple[str, slice | np.ndarray]] = [(column.role, slice(None))]
        if "unit" in words and not stated_unit(fold(column.role + column.header)):
            mg, mmol = (matching(words["unit"], unit) for unit in ("mgdl", "mmol"))
            parts = [("glucose_mg_dl", mg), ("glucose_mmol_l", mmol), ("glucose", ~mg & ~mmol)]
        for role, rows in parts:
            if finger is not None:
                draft.add_named(
                    role.replace("glucose", "fingerstick"), column.header, times[rows], finger[rows]
                )
            draft.add_named(role, column.header, times[rows], values[rows])
    return [column.place for column in (*sensors, *meters)]


def _add_others(table: Table, draft: Draft, loaded: _Loaded) -> None:
    times, numbers, words = loaded.columns.times, dict(loaded.columns.numbers), loaded.columns.words
    if FINGERSTICK in numbers and "fingerstick_mmol_l" in numbers:
        numbers["fingerstick_mmol_l"][~np.isnan(numbers[FINGERSTICK])] = np.nan
    if "basal_known_u_per_h" in numbers:  # then the other basal column was worked out afterwards
        known = numbers.pop("basal_known_u_per_h")
        draft.add("basal_u_per_h", times, known)
        draft.add(HINDSIGHT, times, numbers.pop("basal_u_per_h", known))
    carbs = next((values for role, values in numbers.items() if role.startswith("carbs")), None)
    for role, values in numbers.items():
        header = table.header[loaded.roles[role][0]].strip()
        doubtful, name = not headers.is_certain(header, draft.options), quoted([header])
        if role in (*_TOTALLED, "basal?") and "source" in words:
            totals = matching(words["source"], "total|daily|summary") & (values > 0)
            draft.count("Daily totals left out, as they are no doses or meals", totals.sum())
            values = np.where(totals, np.nan, values)
        if doubtful and role in _TOTALLED and amounts.is_total(header, table.names, times, values):
            draft.warn(f"Left out {name}, which holds daily totals and no single doses or meals.")
        elif (
            doubtful
            and role == "calories_kcal"
            and amounts.is_eaten(header, table.names, times, values, carbs)
        ):
            draft.note(f"Left out {name}, which counts calories eaten and not calories burnt.")
        else:
            role = amounts.settled(draft, role, header, times, values) if role.endswith("?") else role
            draft.add_named(role, header, times, values)


def _say_what_might_be_glucose(draft: Draft, loaded: _Loaded, taken: list[int]) -> None:
    """Mapping a column is offered only where that could give a sensor's readings."""
    times_s = loaded.columns.times.seconds
    unread = [
        c for c in loaded.glucose if c.place not in taken and rhythm.has_sensor_rhythm(times_s, c.values)
    ]
    if unread:
        names = quoted([column.header for column in unread])
        draft.why_no_readings.append(f"If the sensor's are in {names}, give --columns glucose=HEADER.")
