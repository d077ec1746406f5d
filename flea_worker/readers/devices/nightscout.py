"""Nightscout's JSON: entries, treatments and profiles."""

import json
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from flea_worker.readers.assembly.basal import Step, Temporary, add_basal
from flea_worker.readers.devices.nightscout_profiles import scheduled_rates
from flea_worker.readers.draft import FINGERSTICK, GLUCOSE, Draft, stated_unit
from flea_worker.readers.tables.json_documents import Document, Gathered, documents, instant_s, number
from flea_worker.readers.text.decoding import fold
from flea_worker.readers.text.times import Times, parse_clock

_LONG_ACTING = re.compile(
    "lantus|levemir|tresiba|toujeo|basaglar|semglee|glargin|detemir|degludec|nph|long", re.I
)


def is_reading(document: Document) -> bool:
    return "sgv" in document


def recognise(document: Document) -> bool:
    treatment = "created_at" in document and not document.keys().isdisjoint(("insulin", "carbs"))
    return treatment or not document.keys().isdisjoint(("sgv", "mbg", "eventType", "store", "basal"))


def read(paths: Sequence[Path], draft: Draft) -> None:
    found, treatments, profiles = Gathered(), _Treatments(draft), []
    for path in paths:
        for index, document in enumerate(documents(path)):
            if index == 0:
                draft.headers.extend(document)
            if document.get("isValid") in (False, "false"):
                draft.count("Records dropped as deleted (isValid is false)")
            elif "sgv" in document or "mbg" in document:
                _entry(draft, document, found)
            elif "store" in document or ("basal" in document and "eventType" not in document):
                profiles.append(document)
            elif recognise(document):
                treatments.take(document, found)
            elif str(document.get("type")).lower() != "cal":
                draft.count("Records passed over as no entry, treatment or profile")

    times, sgv = found.get(GLUCOSE)
    values = np.array(sgv)
    if len(values) and (values[values < 39] % 1 != 0).sum() <= len(values) / 2:  # else mmol/L, refused below
        codes = np.isfinite(values) & (values < 39)
        draft.count("Sensor error codes dropped", codes.sum())
        values[codes] = np.nan
    draft.add_glucose(GLUCOSE, times, values, "mg/dL")
    draft.add_glucose(FINGERSTICK, *found.get("mg/dL"), "mg/dL")
    draft.add_glucose(FINGERSTICK, *found.get("mmol/L"), "mmol/L")
    for signal in ("bolus_u", "long_acting_u", "carbs_g"):
        draft.add(signal, *found.get(signal))
    starts_s, durations_s, doses_u = np.array(treatments.extended).reshape(-1, 3).T
    draft.add_extended(Times.utc(starts_s), durations_s, doses_u)
    times, offsets_s = found.get("offset")
    if np.any(offsets_s):
        draft.offsets = Times(times.seconds, np.array(offsets_s))
    schedule = scheduled_rates(draft, profiles, treatments.switches)
    add_basal(draft, Times.utc, schedule, treatments.temporaries, treatments.suspensions)


def _time_s(draft: Draft, document: Document, keys: Sequence[str]) -> float:
    for key in keys:
        if key in document and not math.isnan(time_s := instant_s(draft, document[key])):
            return time_s
    return math.nan


def _entry(draft: Draft, entry: Document, found: Gathered) -> None:
    kind = entry.get("type")
    if kind != "sgv" and str(kind).strip().lower() == "cal":
        return
    time_s = _time_s(draft, entry, ("date", "mills", "dateString", "sysTime"))
    if "mbg" in entry and (mg_dl := number(draft, entry, "mbg")) > 0:
        found.put("mg/dL", time_s, mg_dl)
        if kind != "sgv":
            return
    found.put(GLUCOSE, time_s, number(draft, entry, "sgv"))
    if "utcOffset" in entry:
        minutes = number(draft, entry, "utcOffset")
        found.put("offset", time_s, minutes / 1000 if abs(minutes) > 1440 else minutes * 60)
    elif isinstance(text := entry.get("dateString"), str) and re.search(r"[+-]\d\d:?\d\d$", text):
        found.put("offset", time_s, parse_clock("0:00" + text[-6:].lstrip("0123456789"))[1])


class _Treatments:
    def __init__(self, draft: Draft) -> None:
        self.draft = draft
        self.temporaries: list[Temporary] = []
        self.suspensions: list[Step] = []
        self.extended: list[tuple[float, float, float]] = []
        self.switches: list[tuple[float, Document]] = []

    def take(self, treatment: Document, found: Gathered) -> None:
        draft, kind = self.draft, fold(str(treatment.get("eventType")))
        time_s = _time_s(draft, treatment, ("created_at", "date", "mills", "timestamp"))
        duration_s = 60 * number(draft, treatment, "duration")
        if (insulin_u := number(draft, treatment, "insulin")) != 0:
            long_u = min(self._long_acting_u(treatment, insulin_u), insulin_u)
            found.put("long_acting_u", time_s, long_u if long_u > 0 else math.nan)
            found.put("bolus_u", time_s, (insulin_u - max(long_u, 0)) or math.nan)
        found.put("carbs_g", time_s, number(draft, treatment, "carbs") or math.nan)

        source = fold(str(treatment.get("glucoseType") or ""))
        if source in ("finger", "manual") or (kind == "bgcheck" and not source):
            glucose = number(draft, treatment, "glucose")
            # Uploaders copy `units` from the display, so a value that only one unit allows overrules it.
            unit = stated_unit(fold(str(treatment.get("units")))) if 20 <= glucose <= 34 else None
            found.put(unit or ("mmol/L" if glucose <= 34 else "mg/dL"), time_s, glucose)

        if kind in ("tempbasal", "tempbasalstart", "tempbasalend"):
            rate = number(draft, treatment, "absolute")
            rate = number(draft, treatment, "rate") if math.isnan(rate) else rate
            factor = 1 + number(draft, treatment, "percent") / 100
            lasts = duration_s > 0 and not (math.isnan(rate) and math.isnan(factor))
            self.temporaries.append(Temporary(time_s, duration_s if lasts else 0, rate, factor))
        elif kind == "combobolus" and (rate := number(draft, treatment, "relative")) > 0:
            self.extended.append((time_s, duration_s, rate * duration_s / 3600))
        elif kind in ("suspendpump", "pumpsuspend") and duration_s > 0:
            self.suspensions += [(time_s, 1), (time_s + duration_s, 0)]
        elif kind in ("suspendpump", "pumpsuspend"):  # a resumption is often not logged, but the next rate is
            self.temporaries.append(Temporary(time_s, 86_400, 0))
        elif kind in ("resumepump", "pumpresume"):
            self.temporaries.append(Temporary(time_s, 0))
        elif kind == "profileswitch" and not math.isnan(time_s):
            self.switches.append((time_s, treatment))

    def _long_acting_u(self, treatment: Document, insulin_u: float) -> float:
        """The part of a dose that is named as a long-acting insulin, as xDrip+ does for pens."""
        if _LONG_ACTING.search(str(treatment.get("insulinType"))):
            return insulin_u
        injections = treatment.get("insulinInjections")
        try:
            injections = json.loads(injections) if isinstance(injections, str) else injections
        except (ValueError, RecursionError):
            return 0
        return sum(
            float(np.nan_to_num(number(self.draft, injection, "units")))
            for injection in (injections if isinstance(injections, list) else ())
            if isinstance(injection, dict) and _LONG_ACTING.search(str(injection.get("insulin")))
        )
