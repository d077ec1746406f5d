"""The mirror's folder: a JSON array for each collection and month, oldest first, with a record a line.

The files are entries-YYYY-MM.json, treatments-YYYY-MM.json and profile.json, and each is replaced in one
step.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path

from pydantic import BaseModel, ValidationError

from flea.errors import InputError
from flea.storage.files import write_atomically
from flea.storage.homes import damaged, read_document, sweep_drafts, write_document
from flea_worker.live import MIRROR_FILE
from flea_worker.live.pull.client import Document, SiteError
from flea_worker.live.pull.paging import DAY_MS, Page, iso, places_ms
from flea_worker.readers.devices.nightscout import recognise

COMPLETE_FILE = ".complete"  # there once the whole history has been fetched, for scripts to wait on
MAX_FILE_RECORDS = 500_000
FEW = 10  # so many of a site's oldest records may be deleted by hand; more were cleared out to save space


class Progress(BaseModel):
    """What lets a pull resume. It is saved after the records that it speaks of."""

    site: str
    since_ms: int
    newest_ms: int = 0  # the latest reading when a pass last ended
    swept_ms: int = 0  # when the last pass over the whole history began
    sweeping: dict[str, int] = {}  # of each collection in such a pass, the time before which it is still due
    files: list[str] = []  # so that one that has gone is fetched again


def check_folder(folder: Path) -> None:
    """Another person's files must never join this site's."""
    if (folder / MIRROR_FILE).exists() or not folder.is_dir():
        return
    if any(not entry.name.startswith(".") and entry.name != "lost+found" for entry in folder.iterdir()):
        raise InputError(f"{folder} holds files that `flea pull` did not write. Give --out a new folder.")


class Mirror:
    def __init__(self, folder: Path, site: str, since_ms: int) -> None:
        self.folder, self._path = folder, folder / MIRROR_FILE
        self.progress = Progress(site=site, since_ms=since_ms)
        if self._path.exists():
            try:
                self.progress = Progress(**read_document(self._path, "mirror"))
            except ValidationError:
                raise damaged(self._path) from None
        if self.progress.site != site:
            raise InputError(
                f"{folder} mirrors {self.progress.site}, not {site}. Give --out a folder for each site."
            )
        sweep_drafts(folder, "*.json")

    def names(self) -> list[str]:
        return sorted(path.name for path in self.folder.glob("[!.]*.json"))

    def save_progress(self) -> None:
        self.progress.files = self.names()
        write_document(self._path, "mirror", self.progress.model_dump(), private=True)
        if not self.progress.sweeping:
            (self.folder / COMPLETE_FILE).touch(0o600)

    def merge(self, collection: str, page: Page, has_older: Callable[[], bool]) -> Counter[str]:
        """Makes the page's span as it is on the site. Counts what is new, changed, deleted and kept."""
        first, last = (_name(collection, ms) for ms in (page.start_ms - DAY_MS, page.end_ms + DAY_MS))
        fresh: defaultdict[str, dict[str, Document]] = defaultdict(dict)
        for document in page.documents:
            fresh[_name(collection, places_ms(collection, document)[0])][_identity(document)] = document
        names = {name for name in self.names() if first <= name <= last} | fresh.keys()
        if collection == "profile":  # even an empty one makes the reader name the patient after the folder
            names.add(first)
        held = {name: self._load(name) for name in names}
        before = {key: document for documents in held.values() for key, document in documents.items()}
        served = {key: document for documents in fresh.values() for key, document in documents.items()}

        absent = {key: places_ms(collection, before[key]) for key in before.keys() - served.keys()}
        gone = {key for key, (least, most) in absent.items() if page.start_ms <= least and most < page.end_ms}
        oldest_ms = min((places_ms(collection, d)[0] for d in page.documents[-1:]), default=page.end_ms)
        cleared = {key for key in gone if absent[key][1] < oldest_ms}
        if len(cleared) <= FEW or has_older():
            cleared = set()
        gone -= cleared

        for name in sorted(names):
            kept = {key: d for key, d in held[name].items() if key not in gone and key not in served}
            if (now := kept | fresh[name]) != held[name] or not (self.folder / name).exists():
                self._write(collection, name, now)
        usable = {key for key, document in served.items() if recognise(document)}
        changed = sum(before[key] != served[key] for key in usable & before.keys())
        return Counter(new=len(usable - before.keys()), changed=changed, deleted=len(gone), kept=len(cleared))

    def _load(self, name: str) -> dict[str, Document]:
        path = self.folder / name
        try:
            return {_identity(document): document for document in json.loads(path.read_bytes())}
        except FileNotFoundError:
            return {}
        except (ValueError, TypeError, AttributeError, RecursionError):
            raise InputError(f"{path} is damaged. Delete it, and pull again to fetch it anew.") from None

    def _write(self, collection: str, name: str, documents: dict[str, Document]) -> None:
        """An emptied file stays, as a reader may just have listed it."""
        if len(documents) > MAX_FILE_RECORDS:
            raise SiteError(
                f"{name} would be over the limit of {MAX_FILE_RECORDS:,} records. Check the site."
            )
        if not any(map(recognise, documents.values())):  # the reader refuses a file of calibrations alone
            documents = {}
        order = sorted(documents, key=lambda key: (places_ms(collection, documents[key]), key))
        lines = ",\n".join(json.dumps(documents[key], separators=(",", ":")) for key in order)
        write_atomically(self.folder / name, f"[\n{lines}\n]\n", private=True)


def _name(collection: str, time_ms: int) -> str:
    return "profile.json" if collection == "profile" else f"{collection}-{iso(time_ms)[:7]}.json"


def _identity(document: Document) -> str:
    return str(document.get("_id") or document.get("identifier") or json.dumps(document, sort_keys=True))
