"""The objects in a JSON file, one at a time, so that years of them need little memory."""

import json
import math
import re
from array import array
from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from flea.errors import InputError
from flea_worker.readers.draft import Draft
from flea_worker.readers.limits import MAX_JSON_VALUE_CHARS, MAX_NESTING, MAX_ROWS
from flea_worker.readers.text.decoding import open_text, parse_number
from flea_worker.readers.text.times import EARLIEST_S, LATEST_S, Times, epoch_s

Document = dict[str, Any]
_BETWEEN = re.compile(r"[\s,\ufeff]*")
_WRAPPERS = ("entries", "treatments", "profile", "profiles", "result", "data")
_BLOCK_CHARS = 1 << 20


def documents(path: Path, draft: Draft | None = None) -> Iterator[Document]:
    """From an array, from one object a line, or from the arrays in an object such as {"entries": [...]}."""
    for count, value in enumerate(_values(path, draft)):
        if count > MAX_ROWS:
            raise InputError(f"{path} is over the limit of {MAX_ROWS:,} records. Export a shorter period.")
        if isinstance(value, dict) and ("type" in value or value.keys().isdisjoint(_WRAPPERS)):
            yield value
        elif isinstance(value, dict):
            inner = [item for key in _WRAPPERS if isinstance(value.get(key), list) for item in value[key]]
            if isinstance(value.get("profile"), dict) and "store" in value["profile"]:
                inner.append(value["profile"])
            yield from (item for item in inner or [value] if isinstance(item, dict))
        elif isinstance(value, list):  # pages of an API's answers
            yield from (item for item in value if isinstance(item, dict))


def _values(path: Path, draft: Draft | None) -> Iterator[Any]:
    decode, skip = json.JSONDecoder(strict=False).raw_decode, _BETWEEN.match
    too_deep = InputError(f"{path} is nested over the limit of {MAX_NESTING} levels. Is it an export?")
    # What an array lacks may be a whole kind of record, so half of one is refused. Lines stand alone.
    cut_short = InputError(
        f"{path} ends before its JSON does: it was cut short. "
        "If it is still being written, try again; if not, export it again."
    )
    with open_text(path) as stream:
        text, position, lines_before = "", 0, 0
        in_array = ended = fresh = in_lines = False
        while True:
            position = skip(text, position).end()  # type: ignore[union-attr]  # it matches anywhere
            if position < len(text):
                if text[position] == ("]" if in_array else "["):
                    in_array, position = not in_array, position + 1
                    continue
                if in_array and fresh:
                    fresh = False
                    items, position = _leading_items(text, position)
                    yield from items
                    continue
                try:
                    value, end = decode(text, position)
                except RecursionError:
                    raise too_deep from None
                except json.JSONDecodeError as error:
                    at_end = error.pos >= len(text.rstrip("\0")) - 16 or error.msg.startswith("Unterminated")
                    closed = ended and text.rstrip().endswith(("]", "}")) and error.pos < len(text.rstrip())
                    if ended and at_end and not (closed and not error.msg.startswith("Unterminated")):
                        if in_array or not in_lines or "\n" in text[position:].strip():
                            raise cut_short from None
                        if draft:
                            draft.warn("The last line is cut short, and was dropped.")
                        return
                    if ended or not at_end:
                        raise InputError(
                            f"{path} is not valid JSON at line {lines_before + error.lineno} ({error.msg}). "
                            "Correct it, save it as UTF-8, or export it again."
                        ) from None
                except ValueError:
                    raise InputError(
                        f"{path} holds a number with thousands of digits. Export it again."
                    ) from None
                else:
                    opened = text.count("{", position, end) + text.count("[", position, end)
                    if opened >= MAX_NESTING and _depth(value) + in_array > MAX_NESTING:
                        raise too_deep
                    position, in_lines = end, not in_array
                    yield value
                    continue
            elif ended:
                if in_array:
                    raise cut_short
                return
            if len(text) - position > MAX_JSON_VALUE_CHARS:
                raise InputError(
                    f"{path} holds one JSON value over the limit of {MAX_JSON_VALUE_CHARS:,} characters. "
                    "Save each collection as an array in a file of its own."
                )
            more = stream.read(max(_BLOCK_CHARS, len(text) - position))
            lines_before += text.count("\n", 0, position)
            text, position, ended, fresh = text[position:] + more, 0, not more, True


def _leading_items(text: str, start: int) -> tuple[list[Any], int]:
    """The quick way: an array's items up to a late comma, at once. A comma inside an item fails to parse."""
    end = len(text)
    for _ in range(3):
        if (end := text.rfind("},", start, end)) < 0:
            break
        try:
            items = json.loads(f"[{text[start : end + 1]}]")
        except (ValueError, RecursionError):
            continue
        nested = text.count("{", start, end) + text.count("[", start, end) - len(items)
        if nested < MAX_NESTING - 1 or _depth(items) <= MAX_NESTING:
            return items, end + 1
    return [], start


def _depth(value: Any) -> int:
    depth, level = 0, [value]
    while (level := [v for v in level if isinstance(v, dict | list)]) and depth <= MAX_NESTING:
        depth += 1
        level = [item for v in level for item in (v.values() if isinstance(v, dict) else v)]
    return depth


def number(draft: Draft, document: Document, key: str) -> float:
    """A field's number, also if it is stored as text or in MongoDB's wrapping; NaN if there is none."""
    value = document.get(key)
    if type(value) is dict and len(value) == 1:
        (value,) = value.values()
    if value is None:
        return math.nan
    if (type(value) is int or type(value) is float) and -1e30 < value < 1e30:
        return float(value)
    if (parsed := parse_number(value) if isinstance(value, str) else None) is None:
        draft.count(f"Values of '{key}' dropped as no number")
        return math.nan
    return parsed


def instant_s(draft: Draft, value: Any) -> float:
    """Seconds since 1970 in UTC, from ISO 8601 text or a count since then; NaN if it is neither."""
    while type(value) is dict and len(value) == 1:  # {"$date": {"$numberLong": "..."}}
        (value,) = value.values()
    if type(value) is int or type(value) is float:
        return epoch_s(value) if 0 < value < 1e30 else math.nan
    if not isinstance(value, str):
        return math.nan
    try:
        if value.isdigit():
            raise ValueError
        time = datetime.fromisoformat(value.strip())
        has_zone = time.tzinfo is not None
        time_s = (time if has_zone else time.replace(tzinfo=UTC)).timestamp() if ":" in value else math.nan
    except ValueError:
        times = draft.calendar.read([value])
        time_s, has_zone = float(times.seconds[0]), not math.isnan(times.offsets_s[0])
    if not EARLIEST_S <= time_s < LATEST_S:
        return math.nan
    if not has_zone:
        draft.count("Times without an offset, taken as UTC")
    return time_s


class Gathered:
    """Pairs of an instant and a value under each key, packed."""

    def __init__(self) -> None:
        self._pairs: defaultdict[str, array[float]] = defaultdict(lambda: array("d"))

    def put(self, key: str, time_s: float, value: float) -> None:
        if not math.isnan(value):
            self._pairs[key].fromlist([time_s, value])

    def get(self, key: str) -> tuple[Times, "array[float]"]:
        return Times.utc(self._pairs[key][::2]), self._pairs[key][1::2]
