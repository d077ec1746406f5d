"""The patients whom `flea run` left out at the start. They are no nodes, but the results name them."""

import json
from collections.abc import Mapping
from pathlib import Path

from flea.storage.files import write_atomically

_FILE = "left-out.json"


def keep_left_out(run_folder: Path, reasons: Mapping[str, str]) -> None:
    if reasons:
        write_atomically(run_folder / _FILE, json.dumps(reasons, indent=1, sort_keys=True) + "\n")
    else:
        (run_folder / _FILE).unlink(missing_ok=True)


def read_left_out(run_folder: Path) -> dict[str, str]:
    try:
        return {str(name): str(why) for name, why in json.loads((run_folder / _FILE).read_bytes()).items()}
    except (OSError, ValueError, AttributeError):
        return {}
