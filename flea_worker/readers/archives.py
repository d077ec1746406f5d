"""Zip, gzip and standard input, unpacked into a private folder that lasts as long as its files are held.

An entry's name never decides where it is written: each part of it is made harmless first.

Links are skipped. An archive's only patient is named by the archive.
"""

import gzip
import logging
import lzma
import os
import re
import shutil
import stat
import sys
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO

from flea.errors import InputError
from flea_worker.readers import limits
from flea_worker.readers.private_folders import PrivateFolder
from flea_worker.readers.text.privacy import masked_file_name

STDIN = Path("-")
_GZIP, _ZIP = b"\x1f\x8b", (b"PK\x03\x04", b"PK\x05\x06")
_DOCUMENT_PARTS = {"[Content_Types].xml", "mimetype"}  # a workbook is a zip too
_DAMAGE = (EOFError, zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, lzma.LZMAError, ValueError)
_in_use: "weakref.WeakSet[Unpacked]" = weakref.WeakSet()


def is_stdin(path: Path) -> bool:
    return path == STDIN or (path == Path("/dev/stdin") and not path.is_file())


def is_archive(path: Path) -> bool:
    try:
        with path.open("rb") as stream:
            signature = stream.read(4)
            if signature not in _ZIP:
                return signature.startswith(_GZIP)
            return _DOCUMENT_PARTS.isdisjoint(zipfile.ZipFile(stream).namelist())
    except OSError:
        return False  # its reader says why
    except (*_DAMAGE, NotImplementedError):
        return path.suffix.lower() not in (".xlsx", ".xlsm")


def as_given(text: str) -> str:
    """A message, with the private paths in it replaced by the archive and its entry."""
    for unpacked in list(_in_use):
        if str(unpacked.root) in text:
            for path in sorted(unpacked.labels, key=len, reverse=True):
                text = text.replace(path, unpacked.labels[path])
    return text


def logged_as_given(record: logging.LogRecord) -> bool:
    record.msg, record.args = as_given(record.getMessage()), ()
    return True


def bare_name(archive: Path) -> str:
    return _harmless(re.sub(r"(\.(gz|gzip|zip))+$", "", archive.name, flags=re.IGNORECASE))


def _harmless(part: str) -> str:
    return (
        re.sub(r'[\x00-\x1f<>:"/\\|?*]', "_", part).rstrip(". ").encode()[-150:].decode(errors="ignore")
        or "_"
    )


class Unpacked:
    """The files of one archive or of standard input, under `folder`, with inner archives unpacked too."""

    def __init__(self, path: Path, is_wanted: Callable[[str], bool]) -> None:
        self._private = PrivateFolder()
        self.root = self._private.path
        _in_use.add(self)
        self.where = "Standard input" if is_stdin(path) else str(path)
        self.name = "stdin" if is_stdin(path) else bare_name(path)
        # A reader may look at its file's folder, as in test/559.xml.gz.
        self.folder = self.root / "files" / _harmless(Path(os.path.abspath(path)).parent.name)  # noqa: PTH100
        self.labels = {str(self.root / "stdin"): self.where, str(self.folder / self.name): self.where}
        self.files: list[Path] = []
        self._folders: set[Path] = set()  # each stands for a zip, this one or an inner one
        self.size_bytes = self._entries = 0
        self._most_bytes = limits.MAX_UNPACKED_BYTES
        try:
            self.origin = self._spool() if is_stdin(path) else path
            packed_bytes = self.origin.stat().st_size
            in_ratio = max(limits.FREE_UNPACKED_BYTES, limits.MAX_UNPACKED_RATIO * packed_bytes)
            self._most_bytes, self.size_bytes = min(self._most_bytes, in_ratio), 0
            self._place(self.origin, self.folder / self.name, self.where, 0, is_wanted)
        except _DAMAGE:
            raise InputError(
                f"{self.where} is a damaged archive, or was cut short. "
                "If it is still being written, try again; if not, export it again."
            ) from None
        except (RuntimeError, NotImplementedError):
            raise InputError(
                f"{self.where} is encrypted, or packed by an unusual method. Unpack it, and give its folder."
            ) from None
        except OSError as error:
            raise InputError(
                f"Cannot unpack {self.where}: {error.strerror or 'it is damaged'}. "
                "Unpack it yourself, or set TMPDIR to a folder with room for it."
            ) from None

    def holder(self, file: Path) -> Path | None:
        """The folder of the innermost zip of several files that a file came from. It has that zip's name."""
        return next((folder for folder in file.parents if folder in self._folders), None)

    def _spool(self) -> Path:
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("DATA is -, but nothing is piped in. Use it as in: cat FILE | flea inspect -")
        if not self._copy(sys.stdin.buffer, self.root / "stdin"):
            raise InputError(
                "Standard input is empty. Check the command that feeds it, and give - only once."
            )
        return self.root / "stdin"

    def _place(self, file: Path, target: Path, label: str, depth: int, wanted: Callable[[str], bool]) -> None:
        """Puts a file at `target`, or unpacks an archive there. The user's own, at depth 0, never moves."""
        if not is_archive(file):
            if target.exists() or any(parent.is_file() for parent in target.parents):
                raise InputError(f"{label} has the name of another entry. Unpack the archive, and keep one.")
            target.parent.mkdir(parents=True, exist_ok=True)
            self.files.append(file.rename(target) if depth else Path(shutil.copyfile(file, target)))
            self.labels[str(target)] = label
            for folder in target.parents[: max(0, len(target.parts) - len(self.folder.parts) - 2)]:
                self.labels[str(folder)] = f"a folder in {self.where}"
            return
        if depth == limits.MAX_ARCHIVE_NESTING:
            raise self._over(f"{limits.MAX_ARCHIVE_NESTING} archives, one inside the other")
        target = target.with_name(bare_name(target))
        with file.open("rb") as raw:
            if raw.peek(2).startswith(_GZIP):
                with gzip.open(raw) as stream:
                    self._place(self._entry(stream), target, label, depth + 1, wanted)  # type: ignore[arg-type]
                return
            archive = zipfile.ZipFile(raw)
            entries = self._entries_of(archive, wanted)
            if len(entries) > 1:
                self._folders.add(target)
            for number, entry, parts in entries:
                # A lone file stands in the archive's place. A zip of several is a folder.
                place = target.joinpath(*parts)
                if len(entries) == 1 and depth:
                    place = target.with_suffix(Path(bare_name(place)).suffix or target.suffix)
                with archive.open(entry) as stream:
                    inner = f"{label} (entry {number}, {masked_file_name(parts[-1])})"
                    self._place(self._entry(stream), place, inner, depth + 1, wanted)

    def _entries_of(
        self, archive: zipfile.ZipFile, wanted: Callable[[str], bool]
    ) -> list[tuple[int, zipfile.ZipInfo, list[str]]]:
        self._entries += len(archive.infolist())
        if self._entries > limits.MAX_ARCHIVE_ENTRIES:
            raise self._over(f"{limits.MAX_ARCHIVE_ENTRIES:,} entries")
        entries = []
        for number, entry in enumerate(archive.infolist(), 1):
            parts = [_harmless(part) for part in re.split(r"[/\\]", entry.filename) if part.strip(". ")]
            if len(parts) > limits.MAX_FOLDER_DEPTH:
                raise self._over(f"{limits.MAX_FOLDER_DEPTH} folders deep")
            is_file = not entry.filename.endswith(("/", "\\")) and not stat.S_ISLNK(entry.external_attr >> 16)
            if parts and is_file and all(map(wanted, parts)):
                entries.append((number, entry, parts))
        self._check_size(self.size_bytes + sum(entry.file_size for _, entry, _ in entries))
        return entries

    def _entry(self, stream: IO[bytes]) -> Path:
        handle, name = tempfile.mkstemp(dir=self.root)
        os.close(handle)
        self._copy(stream, Path(name))
        return Path(name)

    def _copy(self, stream: IO[bytes], target: Path) -> int:
        with target.open("wb") as out:
            while block := stream.read(1 << 20):
                self.size_bytes += len(block)
                self._check_size(self.size_bytes)
                out.write(block)
            return out.tell()

    def _check_size(self, size_bytes: int) -> None:
        if size_bytes > self._most_bytes:
            by_ratio = self._most_bytes < limits.MAX_UNPACKED_BYTES
            ratio, size = (
                f"{limits.MAX_UNPACKED_RATIO} times its size",
                f"{limits.MAX_UNPACKED_BYTES >> 30} GiB",
            )
            raise self._over(f"{ratio if by_ratio else size} when unpacked")

    def _over(self, limit: str) -> InputError:
        return InputError(f"{self.where} is over the limit of {limit}. Unpack what you need, and give that.")
