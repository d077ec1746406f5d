"""Which files belong to which patient."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from flea.errors import InputError, did_you_mean
from flea.names import safe_name
from flea_worker.readers.options import ReadOptions

if TYPE_CHECKING:
    from flea_worker.record import Record


@dataclass(frozen=True)
class Source:
    """One patient's files, not yet read."""

    name: str
    files: tuple[Path, ...]
    options: ReadOptions = ReadOptions()

    def read(self) -> "Record":
        from flea_worker.readers.tidy import read_tidy

        return read_tidy(self.files[0], self.name)


def find_patients(paths: Sequence[Path], options: ReadOptions = ReadOptions()) -> list[Source]:
    found: dict[str, Source] = {}
    for path in map(Path, paths):
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the path.")
        for file in sorted(path.glob("*.csv")) if path.is_dir() else [path]:
            source = Source(safe_name(file.stem), (file,), options)
            if found.setdefault(source.name.casefold(), source) is not source:
                raise InputError(f"Two patients are called {source.name}. Rename one.")
    if options.patient is not None:
        if options.patient.casefold() not in found:
            raise InputError(f"No patient {options.patient!r}. {did_you_mean(options.patient, found)}")
        return [found[options.patient.casefold()]]
    return sorted(found.values(), key=lambda source: source.name)


def find_patient(path: str | Path, options: ReadOptions = ReadOptions()) -> Source:
    sources = find_patients([Path(path)], options)
    if len(sources) != 1:
        raise InputError(f"{path} holds {len(sources)} patients. Pick one with --patient.")
    return sources[0]


def read_record(path: str | Path, options: ReadOptions = ReadOptions()) -> "Record":
    return find_patient(path, options).read()
