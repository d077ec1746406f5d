"""Keyset paging through a collection, newest first, which is the only order that every version gives.

Nightscout answers with 10 entries or 100 treatments of the last four days, unless a request has both a
count and a filter on the collection's own date field. It has no offset or cursor.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from flea_worker.live.pull.client import Client, Document, SiteError

DAY_MS = 86_400_000
END_MS = 7_258_118_400_000  # the year 2200
PAGE = 2000
MAX_COUNT = 128_000
DATE_FIELDS = {"entries": "date", "treatments": "created_at", "profile": "startDate"}
_EPOCH, _MS = datetime(1970, 1, 1, tzinfo=UTC), timedelta(milliseconds=1)


def iso(time_ms: int) -> str:
    """As JavaScript writes a time, and as Nightscout rewrites any that a filter holds."""
    return (_EPOCH + time_ms * _MS).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def places_ms(collection: str, document: Document) -> tuple[int, int]:
    """The least and the greatest time under which the site's filter may find a record.

    `created_at` is compared as text, so 10:00+02:00 sorts at 10:00 UTC. But under DE_NORMALIZE_DATES that
    same text is served for a record that is stored as 08:00Z. An answer does not say which it is.
    """
    value = document.get(DATE_FIELDS[collection])
    if isinstance(value, int | float) and 0 <= value < END_MS:
        return math.floor(value), math.floor(value)
    if not isinstance(value, str):
        return 0, 0
    try:
        time = datetime.fromisoformat(value)
        instant_ms = min(max((time.replace(tzinfo=time.tzinfo or UTC) - _EPOCH) // _MS, 0), END_MS)
    except ValueError:
        instant_ms = None
    if instant_ms is not None and iso(instant_ms) == value:
        return instant_ms, instant_ms
    as_text_ms = max(bisect_right(range(END_MS), value, key=iso) - 1, 0)
    instant_ms = as_text_ms if instant_ms is None else instant_ms
    return min(as_text_ms, instant_ms), max(as_text_ms, instant_ms)


@dataclass(frozen=True)
class Page:
    """Every record from `start_ms` up to, but without, `end_ms`, and perhaps some older ones."""

    documents: list[Document]
    start_ms: int
    end_ms: int


class Pager:
    def __init__(self, client: Client, collection: str) -> None:
        self._client, self._collection = client, collection
        self._longest = 0  # a host may cap the count, so only an answer shorter than another is the last

    def _get(self, start_ms: int, end_ms: int, count: int) -> list[Document]:
        name, field = self._collection, DATE_FIELDS[self._collection]
        start, end = (start_ms, end_ms) if name == "entries" else (iso(start_ms), iso(end_ms))
        query = {f"find[{field}][$gte]": start, f"find[{field}][$lt]": end, "count": count}
        documents = self._client.get(name, query)
        for least_ms, most_ms in (places_ms(name, document) for document in documents):
            if most_ms < start_ms - DAY_MS or least_ms >= end_ms + DAY_MS:
                raise SiteError(
                    f"{self._client.access.site} ignores the filter on the dates of its {name}, so they "
                    "cannot be paged. Check that it is Nightscout, with no cache before it."
                )
        return documents

    def has_any_before(self, end_ms: int) -> bool:
        return bool(self._get(DAY_MS, end_ms, 1))

    def pages(self, start_ms: int, end_ms: int) -> Iterator[Page]:
        """The last page is the one that starts at `start_ms`."""
        count = PAGE
        while end_ms > start_ms:
            documents = self._get(start_ms, end_ms, count)
            if len(documents) < max(min(self._longest, count), 1):
                yield Page(documents, start_ms, end_ms)
                return
            self._longest = max(self._longest, len(documents))
            # The page may end among records of one time, so the next one takes that time again.
            least_ms, most_ms = places_ms(self._collection, documents[-1])
            if most_ms + 1 < end_ms:
                next_ms = most_ms + 1
            elif len(documents) < count:  # all of that time are here
                next_ms = min(least_ms if least_ms == most_ms else end_ms - DAY_MS // 24, end_ms - 1)
            elif count < MAX_COUNT:
                count *= 4
                continue
            else:
                raise SiteError(
                    f"{self._client.access.site} has over {MAX_COUNT:,} {self._collection} at one time, "
                    f"{iso(most_ms)}. Delete the copies there, or give a later --since."
                )
            yield Page(documents, max(next_ms, start_ms), end_ms)
            end_ms, count = next_ms, PAGE


def profile_page(client: Client, start_ms: int) -> Page:
    """The profiles back to the one in force at `start_ms`. Their route takes a count, but no filter."""
    count = 10
    while True:
        documents = client.get("profile", {"count": count})
        if len(documents) != count or count >= MAX_COUNT:  # old versions ignore the count
            return Page(documents, 0, END_MS)
        if (oldest_ms := places_ms("profile", documents[-1])[1]) < start_ms:
            return Page(documents, oldest_ms + 1, END_MS)
        count *= 10
