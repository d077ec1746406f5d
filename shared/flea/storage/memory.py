"""Advice to glibc's allocator. With any other, these do nothing."""

import ctypes
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_KEPT_BYTES = 32 * 2**20  # the highest threshold that glibc takes


def give_memory_back() -> None:
    """Return to the system what has been freed."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def keep_freed_memory() -> None:
    """A search frees the same large arrays in each generation. Kept, they cost no page faults in the next."""
    with suppress(OSError, AttributeError, TypeError):
        for threshold in (_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD):
            ctypes.CDLL(None).mallopt(threshold, _KEPT_BYTES)
