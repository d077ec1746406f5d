"""Patients, found but not yet read."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from flea.errors import InputError
from flea_worker.readers.options import ReadOptions

if TYPE_CHECKING:
    from flea_worker.record import Record

_DEFAULTS = ReadOptions()


@dataclass(frozen=True)
class Source:
    """One patient's files."""

    name: str
    files: tuple[Path, ...]
    formats: tuple[str, ...]  # of each file
    options: ReadOptions = _DEFAULTS
    id_in_table: str | None = None  # where the files hold other patients' rows too

    def read(self) -> "Record":
        from flea_worker.readers.formats import read_files

        return read_files(
            self.name, list(zip(self.files, self.formats, strict=True)), self.options, self.id_in_table
        )


def find_patients(paths: Sequence[Path], options: ReadOptions = _DEFAULTS) -> list[Source]:
    """The patients in files and folders, by name. It looks only at the start of each file."""
    from flea_worker.readers.folders import discover

    return discover([Path(path) for path in paths], options)


def find_patient(path: str | Path, options: ReadOptions = _DEFAULTS) -> Source:
    sources = find_patients([Path(path)], options)
    if len(sources) > 1:
        names = ", ".join(source.name for source in sources[:20]) + (", ..." if len(sources) > 20 else "")
        raise InputError(
            f"{path} holds {len(sources)} patients: {names}. Pick one with --patient, "
            "or give --merge-files if these are one patient's files."
        )
    return sources[0]


def read_record(path: str | Path, options: ReadOptions = _DEFAULTS) -> "Record":
    """The record of the one patient at `path`, or of the one that `options.patient` picks."""
    return find_patient(path, options).read()
