"""Whether a forecast is current."""

import time

import numpy as np

from flea.models.model import Model
from flea_worker.record import Record
from flea_worker.tasks import Prediction
from flea_worker.windows import MAX_GAP_S

STALE_AFTER_S = MAX_GAP_S  # even a fifteen-minute sensor has missed a reading by then


def now_on_timeline_s(record: Record) -> float:
    """A record with no time zones is taken to be on this machine's clock."""
    return time.time() + (0 if len(record.utc_offset_s) else time.localtime().tm_gmtoff)


def latest_reading_s(record: Record) -> int:
    """One that is dated over a day ahead has a wrong date, and must not hide those that follow it."""
    times_s = record.glucose_mg_dl.times_s
    return int(times_s[np.searchsorted(times_s, int(time.time()) + 86_400) - 1])


def duration_text(duration_s: float) -> str:
    for unit, length_s in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if duration_s >= 2 * length_s:
            return f"{duration_s // length_s:,.0f} {unit}"
    return f"{max(duration_s, 0):.0f} s"


def not_current(record: Record, made_s: int, after_s: float = STALE_AFTER_S) -> str | None:
    """A sentence on the last forecast, if it is stale."""
    if (age_s := now_on_timeline_s(record) - made_s) <= after_s:
        return None
    clock = "" if len(record.utc_offset_s) else " by this machine's clock"
    made = record.iso_times(np.array([made_s]))[0]
    return f"The last forecast is stale: it is from {made}, {duration_text(age_s)} ago{clock}."


def stale_notes(model: Model, record: Record, prediction: Prediction) -> list[str]:
    """For `flea predict`. A course after a meal holds to its end, and an estimate of blood is no forecast."""
    if model.framing.task == "blood":
        return []
    made_s, due_s = (int(prediction.columns[name][-1]) for name in ("time", "target_time"))
    note = not_current(record, made_s, due_s - made_s if model.framing.task == "postmeal" else STALE_AFTER_S)
    return [note] if note else []
