"""ShanghaiT1DM (Zhao and colleagues): a table for each visit, with injections and suspensions as text.

It gives finger-sticks, boluses, basal and long-acting doses. A patient's visits are one record. Premixed
injections are split into a bolus and a long-acting dose. Meals have no carbs; they and infusions into a vein
are counted, not read.
"""

import math
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from flea_worker.readers.assembly.basal import AsTimes, Step, add_rates, clock_of
from flea_worker.readers.devices.insulins import long_acting_share
from flea_worker.readers.draft import FINGERSTICK, GLUCOSE, Draft, stated_unit
from flea_worker.readers.tables.rows import Columns, Table, find
from flea_worker.readers.text.decoding import parse_number
from flea_worker.readers.text.times import Times

_NUMBERS = {"sensor": "^cgm(mgdl|mmoll)?$", "meter": "^cbg(mgdl|mmoll)?$"}
_WORDS = {
    "basal": "^csiibasal|胰岛素泵基础量",
    "bolus": "^csiibolus|胰岛素泵大剂量",
    "injected": "^insulindosesc$|皮下注射胰岛素",
    "infused": "^insulindoseiv$|静脉注射胰岛素",
    "meal": "^dietaryintake$",
}
_DOSE = re.compile(r"(?<![\d./])(\d+(?:\.\d+)?)\s*i?u\b", re.IGNORECASE)
_STOPPED = re.compile("suspend|stop|pause|暂停", re.IGNORECASE)
_RESUMED = re.compile("resum|restart|恢复", re.IGNORECASE)
_ROW_S = 900


def recognise(names: list[str]) -> bool:
    marks = "|".join(_WORDS[key] for key in ("basal", "bolus", "injected"))
    return "date" in names and None not in (find(names, _NUMBERS["sensor"]), find(names, marks))


def patient_id(path: Path) -> str | None:
    match = re.fullmatch(r"(\d+)_\d+_\d{8}", path.stem)
    return match[1] if match else None


def read(tables: Iterable[Table], draft: Draft) -> None:
    visits: list[tuple[float, list[Step]]] = []
    clock: AsTimes = Times.wall
    for table in tables:
        places = {key: table.find(pattern) for key, pattern in _NUMBERS.items()}
        words = {key: table.find(pattern) for key, pattern in _WORDS.items()}
        columns = table.read(draft, [table.find("^date$")], places, words)
        for signal, key in ((GLUCOSE, "sensor"), (FINGERSTICK, "meter")):
            unit = stated_unit(table.names[places[key] or 0])
            draft.add_glucose(signal, columns.times, columns.numbers[key], unit)
        clock = clock_of(columns.times)
        _add_doses(draft, columns)
        draft.count("Meals dropped for want of their carbs", (columns.words["meal"] != "").sum())
        draft.count(
            "Insulin infusions into a vein left out", (columns.words["infused"] != "").sum(), warn=True
        )
        visits.append((float(np.fmax.reduce(columns.times.seconds, initial=0)), _rates(draft, columns)))
    steps: list[Step] = []
    for number, (last_s, rates) in enumerate(sorted(visits), 1):
        # The pump was worn for the visit, so its last rate must not run on into the next.
        steps += [*rates, (last_s + _ROW_S, 0.0)] if rates and number < len(visits) else rates
    add_rates(draft, clock, steps)


def _add_doses(draft: Draft, columns: Columns) -> None:
    """From the pump's column, and from text such as 'insulin glargine, 10 IU, Novolin 30R, 8 IU'."""
    times, words = columns.times, columns.words
    rapid_u, long_u, unread = np.zeros(len(times.seconds)), np.zeros(len(times.seconds)), 0
    for row in np.flatnonzero(words["bolus"] != ""):
        dose_u = parse_number(words["bolus"][row])
        rapid_u[row] = np.nan_to_num(dose_u or 0)
        unread += dose_u is None and not _STOPPED.search(words["bolus"][row])
    for row in np.flatnonzero(words["injected"] != ""):
        parts = _DOSE.split(words["injected"][row][:500])
        unread += len(parts) == 1 and parse_number(parts[0]) != 0
        for name, dose in zip(parts[::2], parts[1::2], strict=False):
            share = long_acting_share(name if re.search("[a-zA-Z]", name) else parts[-1])
            draft.count("Premixed doses split into a bolus and a long-acting dose", 0 < share < 1)
            rapid_u[row] += round(float(dose) * (1 - share), 6)
            long_u[row] += round(float(dose) * share, 6)
    draft.count("Insulin doses dropped for want of an amount", unread, warn=True)
    draft.add("bolus_u", times[rapid_u != 0], rapid_u[rapid_u != 0])
    draft.add("long_acting_u", times[long_u != 0], long_u[long_u != 0])


def _rates(draft: Draft, columns: Columns) -> list[Step]:
    times_s, cells, boluses = columns.times.seconds, columns.words["basal"], columns.words["bolus"]
    rows = np.flatnonzero(((cells != "") | (boluses != "")) & ~np.isnan(times_s))
    steps, programmed = [], math.nan
    for row in rows[np.argsort(times_s[rows], kind="stable")]:
        rate = parse_number(cells[row])
        if rate is not None and not math.isnan(rate):
            steps.append((times_s[row], programmed := rate))
        elif _RESUMED.search(cells[row]):
            steps.append((times_s[row], programmed))
        elif _STOPPED.search(cells[row] + boluses[row]):
            steps.append((times_s[row], 0.0))
        elif rate is None:
            draft.count("Basal entries dropped as neither a rate nor a suspension", warn=True)
    return steps
