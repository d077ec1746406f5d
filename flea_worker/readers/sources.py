"""Patients, found but not yet read."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from flea.errors import InputError
from flea_worker.readers.advice import without_given
from flea_worker.readers.options import ReadOptions

if TYPE_CHECKING:
    from flea_worker.readers.archives import Unpacked
    from flea_worker.record import Record

DEFAULT_OPTIONS = ReadOptions()


@contextmanager
def in_users_terms(options: ReadOptions) -> Iterator[None]:
    """Every reader's errors pass here: they name the file as it was given, and no option that was."""
    try:
        yield
    except InputError as error:
        from flea_worker.readers.archives import as_given

        error.args = (without_given(as_given(str(error)), options),)
        raise


@dataclass(frozen=True)
class Source:
    """One patient's files. Those from an archive are as it was when they were found."""

    name: str
    files: tuple[Path, ...]  # for an entry of an archive, the archive
    formats: tuple[str, ...]  # of each file
    options: ReadOptions = DEFAULT_OPTIONS
    id_in_table: str | None = field(default=None, repr=False)  # where the files hold other patients' rows too
    has_id: bool = False  # named by a table or a data set, and not by a file
    contents: tuple[Path, ...] = ()  # where each file can be read, if any had to be unpacked
    archives: tuple["Unpacked", ...] = field(default=(), compare=False)  # which last while they are held

    def read(self) -> "Record":
        from flea_worker.readers.reading import read_files

        files = list(zip(self.contents or self.files, self.formats, strict=True))
        with in_users_terms(self.options):
            return read_files(self.name, files, self.options, self.id_in_table)
