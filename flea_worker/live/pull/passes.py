"""What each pass asks for. The API cannot list what has changed, so spans are fetched again and compared:
recent ones often, and old ones seldom.

Spans count back from the latest reading. Records dated before 2005, or over a day ahead, are left out.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

from flea.storage.homes import occupy
from flea_worker.live.pull.access import Access
from flea_worker.live.pull.client import Client, SiteError, log
from flea_worker.live.pull.mirror import Mirror, check_folder
from flea_worker.live.pull.paging import DAY_MS, Page, Pager, iso, places_ms, profile_page

QUICK_DAYS, DEEP_DAYS, SWEEP_EVERY_DAYS = 2, 30, 7
DEEP_EVERY = 60  # passes
LONGEST_BACKOFF_S = 900
EARLIEST_MS = 1_104_537_600_000  # 2005. An earlier date comes from a clock that was never set


class Puller:
    def __init__(self, client: Client, mirror: Mirror) -> None:
        self._client, self._mirror = client, mirror
        # Doses come first, so that whoever sees a reading also sees what came before it.
        self._pagers = {name: Pager(client, name) for name in ("treatments", "entries")}
        self._counts: dict[str, Counter[str]] = {}
        self._newest_ms = mirror.progress.newest_ms

    def pull(self, days: int = DEEP_DAYS) -> dict[str, Counter[str]]:
        """One pass over all that is newer than some days before the latest reading, and any sweep due."""
        mirror, progress, now_ms = self._mirror, self._mirror.progress, int(time.time() * 1000)
        end_ms = now_ms + DAY_MS  # carbs may be dated ahead, and a clock may be in the wrong zone
        start_ms = max((progress.newest_ms or now_ms) - days * DAY_MS, progress.since_ms)
        due = now_ms - progress.swept_ms > SWEEP_EVERY_DAYS * DAY_MS and not progress.sweeping
        if due or not set(progress.files) <= set(mirror.names()):
            self._client.get("entries", {"count": 1})  # a mistyped address must not claim the folder
            progress.swept_ms, progress.sweeping = now_ms, dict.fromkeys(self._pagers, start_ms + DAY_MS)
            mirror.save_progress()
        self._counts = {name: Counter() for name in ("entries", "treatments", "profile")}

        profiles = profile_page(self._client, progress.since_ms if progress.sweeping else start_ms)
        self._counts["profile"] += mirror.merge("profile", profiles, lambda: profiles.start_ms > 0)
        for name in self._pagers:
            for page in self._pagers[name].pages(start_ms, end_ms):
                self._store(name, page)
        self._sweep()
        newest_ms = min(self._newest_ms, now_ms)
        if (newest_ms, mirror.names()) != (progress.newest_ms, progress.files):
            progress.newest_ms = newest_ms
            mirror.save_progress()
        return self._counts

    def _sweep(self) -> None:
        progress = self._mirror.progress
        for name, end_ms in list(progress.sweeping.items()):
            for page in self._pagers[name].pages(progress.since_ms, end_ms):
                self._store(name, page)
                if page.start_ms > progress.since_ms and iso(page.start_ms)[:7] != iso(page.end_ms)[:7]:
                    log.info("history", f"Has the {name} back to {iso(page.start_ms)[:10]}.", collection=name)
                progress.sweeping[name] = page.start_ms
                self._mirror.save_progress()
            del progress.sweeping[name]
            self._mirror.save_progress()

    def _store(self, name: str, page: Page) -> None:
        times_ms = [places_ms(name, document)[0] for document in page.documents]
        has_older = partial(self._pagers[name].has_any_before, min(times_ms, default=page.end_ms))
        self._counts[name] += self._mirror.merge(name, page, has_older)
        if name == "entries":
            self._newest_ms = max([self._newest_ms, *times_ms])


@contextmanager
def pulling(
    client: Client, folder: Path, since_ms: int | None = None, full: bool = False
) -> Iterator[Puller]:
    """Without `since_ms`, a folder keeps the start that it was last given."""
    check_folder(folder)
    if not folder.exists():
        folder.mkdir(0o700, parents=True)
    with occupy(folder, "pull"), closing(client):
        mirror = Mirror(folder, client.access.site, since_ms or EARLIEST_MS)
        progress = mirror.progress
        if full or (since_ms or progress.since_ms) < progress.since_ms:
            progress.swept_ms, progress.sweeping = 0, {}
        progress.since_ms = since_ms or progress.since_ms
        yield Puller(client, mirror)


def report(access: Access, counts: dict[str, Counter[str]], *, even_if_none: bool) -> None:
    parts = [
        f"{name}: " + ", ".join(f"{found[what]:,} {what}" for what in changes)
        for name, found in counts.items()
        if (changes := [what for what in ("new", "changed", "deleted") if found[what]])
    ]
    if parts or even_if_none:
        log.info("pulled", f"Pulled {access.site}. {'; '.join(parts) or 'Nothing is new'}.", **counts)
    if even_if_none and (kept := sum(found["kept"] for found in counts.values())):
        log.info("kept", f"Kept {kept:,} records that are older than any left on the site.", records=kept)


def follow(
    puller: Puller, access: Access, interval_s: float, sleep: Callable[[float], None] = time.sleep
) -> None:
    """Goes on through any outage. It ends only if the token is refused, or the folder cannot be written."""
    passes = failures = 0
    while True:
        try:
            counts = puller.pull(QUICK_DAYS if passes % DEEP_EVERY else DEEP_DAYS)
        except SiteError as error:
            failures += 1
            backoff_s = min(interval_s * 2 ** min(failures, 20), max(LONGEST_BACKOFF_S, interval_s))
            pause_s = max(backoff_s, error.retry_after_s)
            log.warning("outage", f"{error} The next pass is in {pause_s:.0f} s.", pause_s=pause_s)
        else:
            report(access, counts, even_if_none=not passes or failures > 0)
            passes, failures, pause_s = passes + 1, 0, interval_s
        sleep(pause_s)
