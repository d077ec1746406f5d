"""The blood task's inputs and result."""

import re
from datetime import datetime
from typing import Any

from flea_worker.explain.standalone.models import Model, Values, classified, in_formula_units, main_result
from flea_worker.explain.standalone.records import JITTER_S, Record
from flea_worker.windows import MAX_GAP_S


def named_inputs(model: Model, record: Record, time: datetime) -> dict[str, float]:
    readings, time_s = record.glucose_mg_dl, record.seconds(time)
    back_min, ahead_min = (model.framing["blood"][name] for name in ("look_back_min", "look_ahead_min"))
    if not ahead_min and not readings.during(time_s - 1e-3, time_s):
        raise ValueError(f"There is no reading at {time}. A past-only model needs the time of one.")
    if not readings.covers(
        time_s - 60 * back_min + JITTER_S, time_s + max(60 * ahead_min - JITTER_S, 0), MAX_GAP_S
    ):
        raise ValueError(
            f"{time} needs {back_min} minutes of readings before it and {ahead_min} after, with no gap over "
            f"{MAX_GAP_S // 60} minutes."
        )

    def value_mg_dl(name: str) -> float:
        offset_s = 60 * int(re.sub(r"[^\d-]", "", name) or 0)
        if name.startswith("dG"):
            return readings.at(time_s) - readings.at(time_s - offset_s)
        return readings.at(time_s + offset_s) - (readings.at(time_s) if name.startswith("next") else 0)

    return {name: in_formula_units(model, name, value_mg_dl(name), 0) for name in model.inputs}


def result(model: Model, inputs: Values) -> dict[str, Any]:
    blood_mg_dl, overflowed = main_result(model, inputs)
    return {**classified("blood_mg_dl", blood_mg_dl), "overflowed": overflowed}
