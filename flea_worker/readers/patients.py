"""Finding the patients at some paths, and reading the one who is meant."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from flea.errors import InputError
from flea_worker.readers.options import ReadOptions
from flea_worker.readers.sources import DEFAULT_OPTIONS, Source, in_users_terms

if TYPE_CHECKING:
    from flea_worker.record import Record


def find_patients(paths: Sequence[Path], options: ReadOptions = DEFAULT_OPTIONS) -> list[Source]:
    """The patients in files and folders, by name. It looks only at the start of each file."""
    from flea_worker.readers.folders import discover

    with in_users_terms(options):
        return discover([Path(path) for path in paths], options)


def find_patient(path: str | Path, options: ReadOptions = DEFAULT_OPTIONS) -> Source:
    sources = find_patients([Path(path)], options)
    if len(sources) > 1:
        names = ", ".join(source.name for source in sources[:20]) + (", ..." if len(sources) > 20 else "")
        folders = {file.parent for source in sources for file in source.contents or source.files}
        by_id = any(source.has_id for source in sources)
        can_merge = len(folders) == 1 and not by_id and not options.merge_files
        merge = " If these are one patient's files, give --merge-files." if can_merge else ""
        raise InputError(f"{path} holds {len(sources)} patients: {names}. Pick one with --patient.{merge}")
    return sources[0]


def read_record(path: str | Path, options: ReadOptions = DEFAULT_OPTIONS) -> "Record":
    """The record of the one patient at `path`, or of the one that `options.patient` picks."""
    return find_patient(path, options).read()
