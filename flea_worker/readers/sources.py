"""Patients, found but not yet read."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from flea_worker.readers.options import ReadOptions

if TYPE_CHECKING:
    from flea_worker.record import Record

DEFAULT_OPTIONS = ReadOptions()


@dataclass(frozen=True)
class Source:
    """One patient's files."""

    name: str
    files: tuple[Path, ...]
    formats: tuple[str, ...]  # of each file
    options: ReadOptions = DEFAULT_OPTIONS
    id_in_table: str | None = None  # where the files hold other patients' rows too

    def read(self) -> "Record":
        from flea_worker.readers.formats import read_files

        return read_files(
            self.name, list(zip(self.files, self.formats, strict=True)), self.options, self.id_in_table
        )
