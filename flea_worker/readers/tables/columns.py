"""Tidy CSV and any other table: what each column holds, from its header or from --columns."""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from flea.errors import InputError
from flea_worker.readers.draft import FINGERSTICK, GLUCOSE, HINDSIGHT, Draft, stated_unit
from flea_worker.readers.options import COLUMN_NAMES, ReadOptions
from flea_worker.readers.tables.rows import Table, matching
from flea_worker.readers.text.decoding import fold, quoted
from flea_worker.readers.text.times import DAY_S, Floats, Times

_UNIT = "(in)?(mgdl|mmoll?)?"
_DOSE = "(dose|amount|volume|value|delivered)*(u|iu|ie|units?)?"
_CARBS = (
    "(carbs?|carbohydrates?|cho|mealcarbs|kohlenhydrate|kh|carbohidratos|glucides)(input|intake|size|value)?"
)
_SENSOR = "(sensor|cgm|blood|historic|interstitial)?(glucose|glukose|glucosa|glycemie|glucemia|glicemia)"
# The first pattern that fits a folded header names it. A name that ends in ? needs a look at the values.
_PATTERNS = {
    "time": "(event|local|device|display|reading)?(time|datetime|dateandtime)(stamp)?(local|utc|iso)?"
    "|ts|datestring|createdat|zeit|zeitstempel|uhrzeit|hora|fechayhora|fechahora|heure|horodatage",
    "date": "date|day|datum|fecha",
    "patient": "(patient|subject|participant|pt|user|person)(id|number|no)?|usubjid|id",
    "source": "(event|record|reading|measurement)?(type|source)",
    "glucose": f"({_SENSOR}|cgm|sgv|sg|egv|bg|bgl|gl|cbg|bloodsugar|blutzucker)"
    f"(value|level|reading|wert)?{_UNIT}",
    "fingerstick": f"(fingerstick|fingerprick|finger|smbg|mbg|meter|capillary)(glucose|bg|value)?{_UNIT}",
    "bolus_u": f"(total)?(insulin)?bolus(insulin)?{_DOSE}|(rapid|fast|short)(acting)?(insulin)?{_DOSE}",
    "long_acting_u": f"(long|slow)(acting)?(insulin)?{_DOSE}|(lantus|levemir|tresiba|glargine){_DOSE}",
    "basal_u_per_h": "basal(insulin)?(rate)?(u|iu|ie|units?)(per)?(h|hr|hour)",
    "basal?": f"basal(insulin)?(rate)?{_DOSE}",
    "insulin?": f"insulina?{_DOSE}",
    "carbs_g": f"({_CARBS}|meal)(g|grams?|gramm|gramos)",
    "carbs_servings": f"{_CARBS}(servings|exchanges|portions|be|ke)",
    "carbs?": _CARBS,
    "heart_rate_bpm": "(heartrate|hr|pulse)(bpm)?",
    "steps": "steps|stepcount",
    "calories_kcal": "(active)?(calories|kcal)(burned|kcal)?",
}
_HEADERS = re.compile("|".join(f"(?P<g{i}>{pattern})" for i, pattern in enumerate(_PATTERNS.values())))
_TIDY = {fold(name): name for name in COLUMN_NAMES if name.endswith(("_dl", "_l", "_u", "_h", "_g"))}
del _TIDY["basalu"]  # a header like that may as well mean an injection
_RIVALS = {"insulin?": "bolus_u", "basal?": "basal_u_per_h", "carbs?": "carbs_g"}
_BY_FINGER = "manual|finger|calibr|meter|strip|^s?mbg$"
_NO_SIGNAL = {"time", "date", "patient", "source", "ignore"}


def _family(role: str) -> str:
    return _RIVALS.get(role) or re.sub("_(mg_dl|mmol_l)$", "", role)


def roles(names: list[str], options: ReadOptions) -> dict[str, list[int]]:
    """The columns that claim each role. A mapped header beats a tidy one, which beats any other."""
    mapped = {fold(header): name for name, header in options.columns}
    claims: defaultdict[str, list[tuple[int, str, int]]] = defaultdict(list)
    for index, name in enumerate(names):
        if name in mapped:
            rank, role = 0, mapped[name]
        elif name in _TIDY or name in ("time", "steps"):
            rank, role = 1, _TIDY.get(name, name)
        elif match := _HEADERS.fullmatch(name):
            role = list(_PATTERNS)[int(str(match.lastgroup)[1:])]
            rank = 3 if role.endswith("?") or name == "id" else 2
            if role in ("glucose", "fingerstick") and (unit := stated_unit(name)):
                role += "_mg_dl" if unit == "mg/dL" else "_mmol_l"
        else:
            continue
        claims[_family(role)].append((rank, role, index))
    found: defaultdict[str, list[int]] = defaultdict(list)
    for rivals in claims.values():
        for rank, role, index in rivals:
            if rank == min(rivals)[0]:
                found[role].append(index)
    return dict(found)


def recognise(names: list[str], options: ReadOptions) -> bool:
    found = roles(names, options).keys()
    return bool(found & {"time", "date"}) and bool(found - _NO_SIGNAL)


def has_readings(names: list[str], options: ReadOptions) -> bool:
    return any(role.startswith("glucose") for role in roles(names, options))


def is_tidy(names: list[str]) -> bool:
    return "time" in names and ("glucosemgdl" in names or "glucosemmoll" in names)


def patients(table: Table, options: ReadOptions) -> list[str]:
    """The ids in a table that holds several patients; none if it holds one."""
    if not (places := roles(table.names, options).get("patient")):
        return []
    place, ids, rows = places[0], set(), 0
    for row in table.rows:
        if len(row) > place and (cell := row[place].strip()) and fold(cell) != fold(table.header[place]):
            ids.add(cell)
            rows += 1
            if rows == 1000 and len(ids) == rows:
                break
    numbers_rows = len(ids) > rows / 2 and fold(table.header[place]) == "id"
    return sorted(ids) if len(ids) > 1 and not numbers_rows else []


def read(table: Table, draft: Draft, patient: str | None = None) -> None:
    found = roles(table.names, draft.options)
    signals = {role: places for role, places in found.items() if role not in _NO_SIGNAL}
    for role, places in _rival_columns(signals):
        raise InputError(
            f"{table.where} has several columns for {_family(role)}: "
            f"{quoted([table.header[i] for i in places])}. "
            f"Choose with --columns {_family(role)}=HEADER, or rename them if they are alike."
        )
    time = [found[role][0] for role in ("date", "time") if role in found]
    used = {*time, *(i for role, places in found.items() if role not in ("date", "time") for i in places)}
    if unused := [
        cell.strip() for index, cell in enumerate(table.header) if index not in used and cell.strip()
    ]:
        draft.note(f"Columns not read: {quoted(unused)}. --columns can map them.")
    if patient is not None and "patient" not in found:
        raise InputError(f"{table.where} does not say whose rows it holds. Add the column of patients' ids.")
    words: dict[str, int] = {role: found[role][0] for role in ("patient", "source") if role in found}
    columns = table.read(draft, time, {role: places[0] for role, places in signals.items()}, words)
    rows = slice(None) if patient is None else columns.words["patient"] == patient
    times = columns.times[rows]
    if table.names[time[-1]].endswith("utc"):
        times = Times(times.seconds, np.nan_to_num(times.offsets_s))
    numbers = {role: values[rows] for role, values in columns.numbers.items()}
    for kind in ("glucose", "fingerstick"):  # a row that gives both units has one reading
        if f"{kind}_mg_dl" in numbers and f"{kind}_mmol_l" in numbers:
            numbers[f"{kind}_mmol_l"][~np.isnan(numbers[f"{kind}_mg_dl"])] = np.nan
    if "basal_known_u_per_h" in numbers:  # then the other basal column was worked out afterwards
        known = numbers.pop("basal_known_u_per_h")
        draft.add("basal_u_per_h", times, known)
        draft.add(HINDSIGHT, times, numbers.pop("basal_u_per_h", known))
    by_finger = matching(columns.words["source"][rows], _BY_FINGER) if "source" in words else None
    for role, values in numbers.items():
        header = table.header[signals[role][0]].strip()
        if role.startswith("glucose") and by_finger is not None:
            draft.count(
                "Glucose values taken as finger-sticks, from their type", (by_finger & (values > 0)).sum()
            )
            _add(draft, role.replace("glucose", "fingerstick"), header, times[by_finger], values[by_finger])
            values = np.where(by_finger, np.nan, values)
        _add(draft, role, header, times, values)


def _rival_columns(signals: dict[str, list[int]]) -> Iterator[tuple[str, list[int]]]:
    for role, places in signals.items():
        if role in ("glucose", "fingerstick"):
            places = [i for other, more in signals.items() if _family(other) == role for i in more]
        if len(places) > 1:
            yield role, places


def _add(draft: Draft, role: str, header: str, times: Times, values: Floats) -> None:
    if role.endswith("?"):
        role = _settled(draft, role, header, times, values)
    if role.startswith(("glucose", "fingerstick")):
        signal = GLUCOSE if role.startswith("glucose") else FINGERSTICK
        draft.add_glucose(signal, times, values, stated_unit(fold(role)) or stated_unit(fold(header)))
    elif role == "carbs_servings":
        draft.add_servings(times, values)
    elif role == "basal_u":
        steps_s = np.diff(np.unique(times.seconds[~np.isnan(values + times.seconds)]))
        if not len(steps_s) or np.median(steps_s) > 3600:
            raise InputError(f"{draft.where}: basal_u needs rows at most an hour apart. Is it long_acting_u?")
        draft.note(f"Took {quoted([header])} as units in {np.median(steps_s) / 60:g} minutes.")
        draft.add("basal_u_per_h", times, values * 3600 / np.median(steps_s))
    else:
        draft.add(role, times, values)


def _settled(draft: Draft, role: str, header: str, times: Times, values: Floats) -> str:
    """What a vague header means, if its values leave no doubt."""
    given = (values > 0) & ~np.isnan(times.seconds)
    amounts, times_s = values[given], np.unique(times.seconds[given])
    if not len(amounts):
        return _RIVALS[role]
    step_s = np.median(np.diff(times_s)) if len(times_s) > 1 else np.nan
    if role == "carbs?":
        if amounts.max() <= 12 and draft.options.serving_g:
            return "carbs_servings"
        evident, meaning = amounts.max() > 12, "grams"
        choices = {"carbs_g": "grams", "carbs_servings": "servings"}
    elif role == "basal?":
        is_rate = "rate" in fold(header) or not step_s >= DAY_S / 3
        evident, meaning = is_rate and 0.2 <= np.median(amounts) <= 3.5, "a rate in U/h"
        choices = {
            "basal_u_per_h": "a rate",
            "basal_u": "units given in each row",
            "long_acting_u": "injections",
        }
    else:
        continuous = len(amounts) >= 12 and step_s <= 900
        daily = abs(step_s - DAY_S) < 3 * 3600 and np.median(amounts) >= 10
        evident, meaning = not continuous and not daily, "boluses"
        choices = {
            "bolus_u": "boluses",
            "basal_u_per_h": "a rate",
            "long_acting_u": "injections",
            "ignore": "totals",
        }
    if not evident:
        offers = ", ".join(f"'{name}={header}' for {what}" for name, what in choices.items())
        raise InputError(
            f"{draft.where} does not show what {quoted([header])} measures. Give --columns {offers}."
        )
    draft.note(f"Took {quoted([header])} as {meaning}, from its values.")
    return _RIVALS[role]
