"""Tidepool's JSON, from its API or from a user's download."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from flea_worker.readers.assembly.basal import Temporary, add_basal
from flea_worker.readers.draft import FINGERSTICK, GLUCOSE, Draft
from flea_worker.readers.tables.json_documents import Document, Gathered, documents, instant_s, number
from flea_worker.readers.text.decoding import fold
from flea_worker.readers.text.times import Times

_TYPES = {"cbg", "smbg", "bolus", "basal", "wizard", "food", "insulin"}
_OTHER_TYPES = {"upload", "deviceevent", "pumpsettings", "cgmsettings", "physicalactivity", "dosingdecision"}


def _kind(document: Document) -> str:
    kind = str(document.get("type"))
    return kind if kind in _TYPES else fold(kind)


def recognise(document: Document) -> bool:
    return "time" in document and _kind(document) in _TYPES | _OTHER_TYPES


def read(paths: Sequence[Path], draft: Draft) -> None:
    found = Gathered()
    basals: list[Temporary] = []
    for path in paths:
        timed: list[tuple[float, float, float, bool]] = []  # start, duration, rate or dose, is it basal?
        for datum in documents(path):
            if (kind := _kind(datum)) in _TYPES:
                _take(draft, kind, datum, found, timed)
            elif kind not in _OTHER_TYPES:
                draft.count("Records passed over as of a type that is not used")
            if not draft.headers:
                draft.headers.extend(datum)
        starts_s, durations, amounts, is_basal = np.array(timed).reshape(-1, 4).T
        # The API counts milliseconds and a download minutes. Nothing lasts 10,000 minutes.
        in_ms = (durations > 10_000).any()
        if len(timed):
            draft.note(f"Took durations as {'milliseconds' if in_ms else 'minutes'}, from their size.")
        durations_s, square = durations * (0.001 if in_ms else 60), is_basal == 0
        draft.add_extended(Times.utc(starts_s[square]), durations_s[square], amounts[square])
        lasting_s = np.nan_to_num(durations_s, nan=np.inf)  # a running basal has no end yet
        segments = np.column_stack([np.round(starts_s), np.round(lasting_s), amounts])[~square]
        basals += (Temporary(*segment) for segment in segments.tolist())

    for signal in (GLUCOSE, FINGERSTICK):
        draft.add_glucose(signal, *found.get(f"{signal} mm"), "mmol/L")
        draft.add_glucose(signal, *found.get(f"{signal} mg"), "mg/dL")
        draft.add_glucose(signal, *found.get(f"{signal} "), None)
    for signal in ("bolus_u", "long_acting_u", "carbs_g"):
        draft.add(signal, *found.get(signal))
    draft.add_servings(*found.get("servings"))
    add_basal(draft, Times.utc, [], basals)
    times, offsets_s = found.get("offset")
    if len(offsets_s):
        draft.offsets = Times(times.seconds, np.array(offsets_s))


def _take(
    draft: Draft, kind: str, datum: Document, found: Gathered, timed: list[tuple[float, float, float, bool]]
) -> None:
    time_s = instant_s(draft, datum.get("time"))
    found.put("offset", time_s, 60 * number(draft, datum, "timezoneOffset"))
    if kind in ("cbg", "smbg"):
        unit = str(datum.get("units")).strip()[:2].lower()
        key = f"{GLUCOSE if kind == 'cbg' else FINGERSTICK} {unit if unit in ('mm', 'mg') else ''}"
        found.put(key, time_s, number(draft, datum, "value"))
    elif kind == "basal":
        suspended = str(datum.get("deliveryType")).strip().lower() == "suspend"
        timed.append(
            (time_s, number(draft, datum, "duration"), 0 if suspended else number(draft, datum, "rate"), True)
        )
    elif kind == "food":
        found.put(
            "carbs_g", time_s, number(draft, _inner(datum, "nutrition", "carbohydrate"), "net") or math.nan
        )
    elif kind == "insulin":
        acting = _inner(datum, "formulation", "simple").get("actingType")
        signal = "long_acting_u" if acting in ("long", "intermediate") else "bolus_u"
        found.put(signal, time_s, number(draft, _inner(datum, "dose"), "total"))
    else:
        if kind == "wizard":
            key = "servings" if datum.get("carbUnits") == "exchanges" else "carbs_g"
            found.put(key, time_s, number(draft, datum, "carbInput") or math.nan)
            datum = _inner(datum, "bolus")  # mostly an id, but sometimes the bolus itself
            time_s = instant_s(draft, datum["time"]) if "time" in datum else time_s
        found.put("bolus_u", time_s, number(draft, datum, "normal") or math.nan)
        if (extended_u := number(draft, datum, "extended")) > 0:
            timed.append((time_s, number(draft, datum, "duration"), extended_u, False))


def _inner(datum: Document, *keys: str) -> Document:
    """A nested object, which a download stores as JSON text."""
    value: Any = datum
    for key in keys:
        value = value.get(key)
        try:
            value = json.loads(value) if isinstance(value, str) else value
        except (ValueError, RecursionError):
            return {}
        if not isinstance(value, dict):
            return {}
    return dict(value)
