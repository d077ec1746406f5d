"""Where a compose file goes, and what it may replace."""

import hashlib
import json
import os
import re
from importlib import metadata
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

from flea.errors import InputError
from flea.storage.files import read_small_text, write_atomically

USUAL_NAMES = ("compose.yaml", "compose.yml", "docker-compose.yaml", "docker-compose.yml")
_MAX_BYTES = 16 * 1024 * 1024


def check_place(out: Path) -> None:
    if os.path.lexists(out) and not _is_untouched(out):
        raise InputError(
            f"{out} exists, and is not as `flea compose` left it. Move it, or choose another --out."
        )
    for other in map(out.with_name, USUAL_NAMES if out.name in USUAL_NAMES else ()):
        if other != out and os.path.lexists(other):
            raise InputError(
                f"{out} would share its volumes with {other}. Give it a folder of its own, as in: "
                "--out study/compose.yaml"
            )


def write(out: Path, text: str) -> None:
    write_atomically(out, f"{_seal(text)}\n{text}")


def project_name(out: Path) -> str | None:
    """Compose names volumes after the folder, which two files in one folder must not share."""
    if out.name in USUAL_NAMES:
        return None
    path = out.resolve()
    words = re.findall(r"[a-z0-9]+", f"{path.parent.name} {path.stem}".lower())
    return "-".join([*words, _digest(ascii(path.name))[:6]])


def find_checkout() -> Path | None:
    """The folder that this FLEA runs or was installed from, if it is still there to build an image from."""
    folders = [Path(__file__).resolve().parents[2]]
    for installed in metadata.distributions(name="flea-federation"):
        origin = urlsplit(json.loads(installed.read_text("direct_url.json") or "{}").get("url", ""))
        if origin.scheme == "file":
            folders.append(Path(url2pathname(origin.path)))
    return next((f for f in folders if (f / "Dockerfile").is_file() and (f / "flea_cli").is_dir()), None)


def _is_untouched(path: Path) -> bool:
    if not path.is_file():
        return False
    first, _, rest = read_small_text(path, "compose file", _MAX_BYTES).partition("\n")
    return first == _seal(rest)


def _seal(text: str) -> str:
    return f"# Written by `flea compose`, which replaces it only if unedited. Version 1, {_digest(text)[:16]}"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
