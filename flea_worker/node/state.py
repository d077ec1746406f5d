"""What a worker is doing, for `flea status` and for its own next start. Cheap to import."""

from pathlib import Path
from typing import Literal

from flea.storage.homes import is_occupied, read_document, write_document

STATE_FILE = "state.json"
State = Literal["starting", "connecting", "connected", "finished"]


def write_state(home: Path, state: State) -> None:
    write_document(home / STATE_FILE, "worker-state", {"state": state})


def last_state(home: Path) -> str | None:
    """None if no worker has run here."""
    path = home / STATE_FILE
    return str(read_document(path, "worker-state").get("state")) if path.exists() else None


def present_state(home: Path) -> str | None:
    state = last_state(home)
    return state if state in (None, "finished") or is_occupied(home) else "stopped"
