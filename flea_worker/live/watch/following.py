"""Keeping a record equal to its files, without reading them whole at every change.

The readers run on an excerpt, the last few days' lines. Two checks make that safe for any format: the excerpt
must give the same last days as the whole did, and a change must lie well within those days. Then the change
is spliced in. Otherwise the files are read whole.

The last 16 MiB of a file are checked for edits. In a mirror, an older change costs a read of eight months.
"""

import math
import os
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from flea.errors import InputError
from flea_worker.live.freshness import latest_reading_s
from flea_worker.live.watch.excerpts import Excerpt, find_recent
from flea_worker.live.watch.splicing import first_difference_s, last_difference_s, remembered, spliced
from flea_worker.live.watch.tails import read_tail
from flea_worker.readers import ReadOptions, find_patients
from flea_worker.readers.limits import MAX_FOLDER_DEPTH, MAX_FOLDER_FILES
from flea_worker.readers.patients import find_patient
from flea_worker.record import Record

Stamps = dict[Path, tuple[int, int, int, int]]  # each file's size, times of change and inode
DAY_S = 86_400
EXCERPT_LINES = (2000, 8000, 32_000)  # tried in turn; the first holds a week of five-minute readings
_REACH_S = DAY_S  # no line changes how one that is further from it is read: a temporary rate lasts longest
_LEAST_OVERLAP_S = 3 * DAY_S


def scan(path: Path) -> Stamps:
    stamps: Stamps = {}
    waiting = [(path, 0)]
    while waiting and len(stamps) <= MAX_FOLDER_FILES:
        entry, depth = waiting.pop()
        with suppress(OSError):  # it has just gone
            if not entry.is_dir():
                about = entry.stat()
                stamps[entry] = (about.st_size, about.st_mtime_ns, about.st_ctime_ns, about.st_ino)
            elif depth <= MAX_FOLDER_DEPTH:
                names = os.listdir(entry)  # noqa: PTH208
                waiting += [(entry / name, depth + 1) for name in names if not name.startswith(".")]
    return stamps


@dataclass(frozen=True)
class _Shortcut:
    excerpt: Excerpt
    record: Record  # the excerpt's
    agrees_after_s: float  # with the whole record
    most_lines: int  # past which a shorter one is made


class Follower:
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._path, self._options = path, options
        self._stamps: Stamps = {}
        self._record: Record | None = None
        self._shortcut: _Shortcut | None = None
        self._uncut: Excerpt | None = None  # the files as `_record` has them, if a new shortcut is due
        self.unended: list[Path] = []  # tables whose last line is left until it has its line end
        self.whole_reads = 0

    def read(self, stamps: Stamps, *, every_month: bool = False) -> Record:
        """The record, or as much as forecasts remember of it. `stamps` must be taken before the call."""
        record = None
        with suppress(InputError, OSError):  # reading the whole says what is wrong, if anything is
            record = self._by_shortcut(stamps)
        self._record, self._stamps = record or self._whole(every_month), stamps
        return self._record

    def _whole(self, every_month: bool) -> Record:
        source, forgotten = (
            (find_patient(self._path, self._options), ())
            if every_month
            else find_recent(self._path, self._options)
        )
        excerpt = None if source.archives else Excerpt.of(source, EXCERPT_LINES[-1], forgotten)
        record = excerpt.read_whole() if excerpt else source.read()
        self._shortcut, self._uncut, self.whole_reads = None, excerpt, self.whole_reads + 1
        self.unended = [path for path, tail in excerpt.tails.items() if tail.unended] if excerpt else []
        return record

    def _by_shortcut(self, stamps: Stamps) -> Record | None:
        if not (old := self._shortcut) or not self._record or not (excerpt := self._followed(old, stamps)):
            return None
        new = excerpt.read()
        changed_s = first_difference_s(old.record, new)
        latest_s = latest_reading_s(self._record)
        if changed_s <= old.agrees_after_s + _REACH_S or latest_reading_s(new) < latest_s:
            return None
        self._shortcut = replace(old, excerpt=excerpt, record=new)
        self.unended = [path for path, tail in excerpt.tails.items() if tail.unended]
        if old.agrees_after_s == -math.inf:
            return new
        warnings = tuple(warning for warning in new.warnings if warning not in old.record.warnings)
        record = spliced(remembered(self._record, latest_s - 2 * DAY_S), new, changed_s)
        return replace(record, warnings=warnings)

    def _followed(self, shortcut: _Shortcut, stamps: Stamps) -> Excerpt | None:
        source, tails = shortcut.excerpt.source, dict(shortcut.excerpt.tails)
        if not stamps.keys() >= set(source.files):
            return None
        for path in sorted(path for path, stamp in stamps.items() if self._stamps.get(path) != stamp):
            if path in source.files:
                if path not in tails or (tail := tails[path].followed(path)) is None:
                    return None
                tails[path] = tail
                continue
            if path in shortcut.excerpt.forgotten:
                return None
            try:
                found = find_patients([source.files[0], path], replace(self._options, patient=None))
            except InputError:
                found = []
            if len(found) == 1 and not found[0].archives and path in found[0].files:  # a new month's, say
                name, tails[path] = found[0].formats[found[0].files.index(path)], read_tail(path)
                source = replace(source, files=(*source.files, path), formats=(*source.formats, name))
                if tails[path].offset:
                    return None
            elif path not in self._stamps:  # else it is as it was: another patient's, or no data
                return None
        return replace(shortcut.excerpt, source=source, tails=tails)

    def prepare(self) -> None:
        """Makes the next `read` quick. It is a step of its own, so that no forecast waits for it."""
        with suppress(OSError):
            if (old := self._shortcut) and old.excerpt.lines > old.most_lines:
                excerpt = Excerpt.of(old.excerpt.source, EXCERPT_LINES[-1], old.excerpt.forgotten)
                self._uncut = excerpt if scan(self._path) == self._stamps else None
            uncut, self._uncut = self._uncut, None
            if uncut and self._record:
                self._shortcut = _shortcut(uncut, self._record)


def _shortcut(uncut: Excerpt, whole: Record) -> _Shortcut | None:
    options = uncut.source.options
    for lines in EXCERPT_LINES:
        excerpt = uncut.last(lines)
        # A few days' dates may not show their order, as the whole did.
        for order in (options.date_order,) if options.date_order else (None, "dmy", "mdy", "ymd"):
            source = replace(excerpt.source, options=replace(options, date_order=order))
            try:
                record = (excerpt := replace(excerpt, source=source)).read()
            except InputError:
                continue
            agrees_after_s = last_difference_s(whole, record)
            if agrees_after_s < latest_reading_s(whole) - _LEAST_OVERLAP_S:
                return _Shortcut(excerpt, record, agrees_after_s, excerpt.lines + lines)
    return None
