"""What a process of the pool keeps from one job to a patient's next, within a limit of memory."""

import gc
import mmap
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from flea.storage.memory import give_memory_back

SPARE_BYTES = 650 * 10**6  # over the whole pool, beside what the jobs under way need


def _resident_bytes() -> int | None:
    """Of this process, without the files that it maps. None where the system does not tell."""
    with suppress(OSError, ValueError):
        _, resident, from_files, *_ = map(int, Path("/proc/self/statm").read_text().split())
        return (resident - from_files) * mmap.PAGESIZE
    return None


class KeptState:
    def __init__(self) -> None:
        self._states: dict[str, Any] = {}
        self._most_bytes = 0

    def allow(self, spare_bytes: int) -> None:
        self._most_bytes = (_resident_bytes() or 0) + spare_bytes

    def take(self, whose: str) -> Any:
        """Makes room by dropping the most recently used, since patients come round in turn (MRU eviction)."""
        state = self._states.pop(whose, None)
        while self._states and (_resident_bytes() or self._most_bytes) >= self._most_bytes:
            self._states.popitem()
            _collect()
        return state

    def put(self, whose: str, state: Any) -> None:
        self._states[whose] = state

    def forget(self, names: Iterable[str]) -> None:
        if sum(self._states.pop(name, None) is not None for name in names):
            _collect()


def _collect() -> None:
    gc.collect()
    give_memory_back()


kept = KeptState()
