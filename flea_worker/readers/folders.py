"""Which files belong to which patient. Two people's readings are never merged on a guess."""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from flea.errors import InputError, did_you_mean
from flea.names import safe_name
from flea_worker.readers.formats import D1NAMO, NIGHTSCOUT, Kind, UnknownFormat, sniff
from flea_worker.readers.limits import MAX_FOLDER_DEPTH, MAX_FOLDER_FILES
from flea_worker.readers.options import ReadOptions
from flea_worker.readers.sources import Source
from flea_worker.readers.text.decoding import fold
from flea_worker.readers.text.zones import asked_zone

logger = logging.getLogger(__name__)

_DATA_SUFFIXES = {".csv", ".tsv", ".json", ".jsonl", ".ndjson", ".xml", ".xlsx", ".xlsm"}
_DATA_SUFFIXES |= {".xls", ".ods", ".zip", ".gz", ".parquet"}  # not read, but surely meant to be
_NO_DATA = re.compile(
    r"^(\.|~\$|__macosx$|(readme|licen[cs]e|citation|changelog|notice)\b|thumbs\.db$|desktop\.ini$)"
    r"|\.(md|rst|pdf|docx?|html?|png|jpe?g|gif|svg|py|r|ipynb|toml|ya?ml|log)$",
    re.IGNORECASE,
)
# Parts of the supported data sets and exports that hold nothing FLEA uses.
_UNUSED_PARTS = re.compile(r"^uom|demograph|devicestatus|^(food|annotations)\.csv$", re.IGNORECASE)
# What is left of a stem before such a word says whose file it is: anna_glucose.csv, anna_insulin.csv.
_CONTENT = re.compile(
    r"(^|[\W_]+)(entries|treatments|profiles?|sgv|glucose|cgm|readings|insulin|bolus(es)?|basal|pump|meals?|carbs"
    r"|food|activity|steps|heart|fingersticks?)([\W_].*|\d*)$",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class _File:
    path: Path
    kind: Kind
    in_folder: bool  # found in a folder, rather than named by the user

    @property
    def owner(self) -> str:
        return _CONTENT.sub("", self.path.stem)


def discover(paths: Sequence[Path], options: ReadOptions) -> list[Source]:
    if options.timezone:
        asked_zone(options.timezone)
    files = list({file.path.resolve(): file for path in paths for file in _files(path, options)}.values())
    _check_columns(files, options)
    sources: dict[str, Source] = {}
    for name, group, id_in_table in _patients(files, options):
        group = sorted(group, key=lambda file: (not file.kind.has_readings, file.path))
        formats = tuple(file.kind.format for file in group)
        source = Source(safe_name(name), tuple(file.path for file in group), formats, options, id_in_table)
        if (other := sources.setdefault(source.name.casefold(), source)) is not source:
            raise _name_clash(source.name, other.files[0], source.files[0])
    if not sources:
        raise InputError(f"No patient's data is in {', '.join(map(str, paths)) or 'DATA'}. Check the path.")
    if options.patient is None:
        return sorted(sources.values(), key=lambda source: source.name)
    if (picked := sources.get(safe_name(options.patient).casefold())) is None:
        names = [source.name for source in sources.values()]
        raise InputError(
            f"--patient {options.patient!r} is not there. {did_you_mean(options.patient, names)}"
        )
    return [picked]


def _name_clash(name: str, one: Path, other: Path) -> InputError:
    return InputError(f"Two patients are called {name}: {one} and {other}. Rename one, or leave it out.")


def _check_columns(files: list[_File], options: ReadOptions) -> None:
    headers = {header.strip() for file in files for header in file.kind.headers}
    folded = set(map(fold, headers))
    for _, header in options.columns:
        if headers and fold(header) not in folded:
            raise InputError(
                f"--columns names {header!r}, which no table has. {did_you_mean(header, headers)}"
            )


def _files(path: Path, options: ReadOptions) -> Iterator[_File]:
    if os.path.isfile(path):  # noqa: PTH113  # Path.is_file raises for a name that is too long
        yield _File(path, sniff(path, options), in_folder=False)
        return
    if not os.path.isdir(path):  # noqa: PTH112
        problem = "is neither a file nor a folder" if os.path.exists(path) else "does not exist"  # noqa: PTH110
        raise InputError(f"{path} {problem}. Check the path.")
    for count, file in enumerate(_walk(path, 0, set())):
        if count >= MAX_FOLDER_FILES:
            raise InputError(
                f"{path} is over the limit of {MAX_FOLDER_FILES:,} files. Give a smaller folder."
            )
        try:
            yield _File(file, sniff(file, options), in_folder=True)
        except InputError as error:
            unknown = isinstance(error, UnknownFormat)
            if (
                unknown
                and _UNUSED_PARTS.search(file.name)
                and not re.search("glucose|bolus|basal", file.name.lower())
            ):
                logger.info("Passed over %s, which holds nothing that is used.", file)
            elif unknown and file.suffix.lower() not in _DATA_SUFFIXES:
                logger.warning("Passed over %s, which is of no known format.", file)
            elif options.skip_unknown:
                logger.warning("Passed over a file: %s", error)
            else:
                raise InputError(f"{error} To go on without this file, give --skip-unknown-files.") from None


def _walk(folder: Path, depth: int, seen: set[Path]) -> Iterator[Path]:
    if folder.resolve() in seen:  # a link back into the tree
        return
    seen.add(folder.resolve())
    if depth > MAX_FOLDER_DEPTH:
        raise InputError(
            f"{folder} is over the limit of {MAX_FOLDER_DEPTH} folders deep. Give a smaller folder."
        )
    try:
        entries = sorted(entry for entry in folder.iterdir() if not _NO_DATA.search(entry.name))
    except OSError as error:
        raise InputError(f"Cannot read {folder}: {error.strerror}. Check its permissions.") from None
    names = {entry.name.lower() for entry in entries}
    for entry in entries:
        name = entry.name.lower()
        if entry.is_file():
            yield entry
        elif not entry.is_dir():
            logger.warning("Passed over %s, which is neither a file nor a folder.", entry)
        elif (name == "raw_data" and "preprocessed" in names) or name in ("sensor_data", "food_pictures"):
            logger.warning("Passed over %s, a part of the data set that is not used.", entry)
        elif os.path.exists(entry / "master.log"):  # noqa: PTH110
            logger.warning("Passed over %s, which holds a federation's results.", entry)
        else:
            yield from _walk(entry, depth + 1, seen)


def _patients(files: list[_File], options: ReadOptions) -> Iterator[tuple[str, list[_File], str | None]]:
    """Each patient's name, files, and id within those files if they hold several patients."""
    by_id: defaultdict[tuple[str, str], list[_File]] = defaultdict(list)
    by_folder: defaultdict[Path, list[_File]] = defaultdict(list)
    in_tables: defaultdict[tuple[Path, str], list[_File]] = defaultdict(list)
    for file in files:
        folder = Path(os.path.abspath(file.path)).parent  # noqa: PTH100  # a link keeps the name it was given
        if file.kind.data_set_id:
            by_id[file.kind.format, file.kind.data_set_id].append(file)
        elif file.kind.patients:
            for patient in file.kind.patients:
                in_tables[folder, patient].append(file)
        else:
            by_folder[folder].append(file)
    for (_, patient), group in by_id.items():
        named: dict[str, _File] = {}
        for file in group:
            if (other := named.setdefault(file.path.name.lower(), file)) is not file:
                raise _name_clash(patient, other.path, file.path)
        yield patient, group, None
    for (_, patient), group in in_tables.items():
        with_readings = [file.path for file in group if file.kind.has_readings]
        if len(with_readings) > 1 and not options.merge_files:
            raise _name_clash(patient, *with_readings[:2])
        yield patient, group, patient
    for folder, neighbours in by_folder.items():
        if options.merge_files and len(neighbours) > 1:
            yield folder.name, neighbours, None
        else:
            for group in _groups(neighbours):
                yield _name(folder, group), group, None


def _groups(files: list[_File]) -> list[list[_File]]:
    """Each file of readings starts a patient. A file without any joins the one patient it can belong to."""
    started: defaultdict[object, list[_File]] = defaultdict(list)
    for file in files:
        if file.kind.has_readings:
            paged = file.kind.format == NIGHTSCOUT and file.owner != file.path.stem
            started[file.owner.casefold() if paged else file.path].append(file)
    groups = list(started.values())
    strays = []
    for file in (file for file in files if not file.kind.has_readings):
        same_owner = [group for group in groups if group[0].owner.casefold() == file.owner.casefold()]
        alike = [group for group in same_owner if group[0].kind.format == file.kind.format]
        homes = alike or same_owner or (groups if not file.owner else [])
        if len(homes) == 1:
            homes[0].append(file)
        else:
            strays.append([file])  # reading it fails by name, so it cannot vanish unnoticed
    return groups + strays


def _name(folder: Path, group: list[_File]) -> str:
    first = group[0]
    if first.kind.format == D1NAMO and first.path.stem.lower() == "glucose":
        return folder.name
    if len(group) > 1:
        return first.owner or folder.name
    says_nothing = first.path.stem.lower() in ("entries", "glucose", "cgm", "readings", "export", "data")
    return folder.name if says_nothing and first.in_folder else first.path.stem
