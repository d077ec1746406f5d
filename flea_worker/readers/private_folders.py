"""Temporary folders for unpacked readings. Those that a killed process leaves are removed by the next."""

import os
import shutil
import tempfile
import weakref
from contextlib import ExitStack, suppress
from pathlib import Path

from flea.storage.homes import is_occupied, occupy

_PREFIX = "flea-unpacked-"
_of_process: "weakref.WeakValueDictionary[tuple[int, str], _Parent]" = weakref.WeakValueDictionary()


class _Parent:
    """Holds all of a process's folders, so that one lock, and one open file, says that they are in use."""

    def __init__(self) -> None:
        _sweep()
        self.path, lock = Path(tempfile.mkdtemp(prefix=_PREFIX)), ExitStack()
        weakref.finalize(self, _release, lock, self.path, os.getpid())
        lock.enter_context(occupy(self.path, "reader"))


class PrivateFolder:
    """It lasts as long as this object does."""

    def __init__(self) -> None:
        key = (os.getpid(), tempfile.gettempdir())
        self._parent = _of_process[key] = _of_process.get(key) or _Parent()
        self.path = Path(tempfile.mkdtemp(dir=self._parent.path))
        weakref.finalize(self, _remove, self.path, os.getpid())


def _remove(folder: Path, owner_id: int) -> None:
    if os.getpid() == owner_id:  # a forked child leaves them to its parent
        shutil.rmtree(folder, ignore_errors=True)


def _release(lock: ExitStack, folder: Path, owner_id: int) -> None:
    lock.close()
    _remove(folder, owner_id)


def _sweep() -> None:
    for folder in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*"):
        with suppress(OSError):
            is_ours = not hasattr(os, "getuid") or folder.lstat().st_uid == os.getuid()
            # One with no folder in it yet may be about to get its lock.
            if is_ours and any(map(Path.is_dir, folder.iterdir())) and not is_occupied(folder):
                shutil.rmtree(folder)
