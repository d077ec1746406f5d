"""Reading a patient's file or folder while something else may be writing it."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from flea.errors import InputError
from flea_worker.readers import ReadOptions, Source
from flea_worker.readers.patients import find_patient
from flea_worker.record import Record

QUIET_S = 0.25  # a file that changed more recently may end in half a line
ATTEMPTS = 8

Stamps = tuple[tuple[Path, int, int, int, int], ...]


class GrowingData:
    def __init__(self, path: Path, options: ReadOptions, find: Callable[[], Source] | None = None) -> None:
        """`find` is for a patient who is not the only one at `path`."""
        self._path, self._find = path, find or partial(find_patient, path, options)
        self._ahead: tuple[Stamps, Record] | None = None

    def check(self) -> None:
        """Raises InputError if the data cannot be read. `read` reuses the result while no file changes."""
        self._ahead = self._settled(retry=False)

    def read(self) -> Record:
        stamps, record = self._settled(retry=True)
        self._ahead = None
        if stale := [str(file) for file, *_, links in stamps if not links]:
            warning = (
                f"{', '.join(stale)} was replaced outside this container, which still sees the old file. "
                "Restart the container, or mount the file's folder."
            )
            return replace(record, notes=(*record.notes, warning), warnings=(*record.warnings, warning))
        return record

    def _settled(self, *, retry: bool) -> tuple[Stamps, Record]:
        """A reading during which no file changed, or else the last that worked."""
        latest: tuple[Stamps, Record] | None = None
        for attempt in range(1, ATTEMPTS + 1):
            try:
                source = self._find()
                stamps = _stamps(source)
                if self._ahead and self._ahead[0] == stamps:
                    return self._ahead
                age_s = time.time() - max(stamp[3] for stamp in stamps) / 1e9
                time.sleep(QUIET_S - age_s if 0 <= age_s < QUIET_S else 0)
                latest = (), source.read()
                if _stamps(self._find()) == stamps:
                    return stamps, latest[1]
            except (InputError, OSError) as error:  # as when a file is caught between removal and renewal
                if latest is None and (attempt == ATTEMPTS or not retry):
                    if isinstance(error, InputError):
                        raise
                    raise InputError(f"Cannot read {self._path}: {error.strerror}. Check the path.") from None
                time.sleep(QUIET_S)
        assert latest is not None
        return latest


def _stamps(source: Source) -> Stamps:
    return tuple(
        (file, (s := file.stat()).st_ino, s.st_size, s.st_mtime_ns, s.st_nlink) for file in source.files
    )
