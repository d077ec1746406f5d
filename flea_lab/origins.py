"""Whether a study or a comparison was begun by FLEA 0.1.0, whose defaults it must then keep."""

import json
from pathlib import Path

# A comparison's results are found by hashes alone. Since 0.2.0, this file says which release began it.
COMPARISON_MARK = ".begun-by"


def begun_by_first_release(folder: Path) -> bool:
    try:
        if (manifest := folder / "begun-with.json").is_file():
            return bool(json.loads(manifest.read_bytes())["flea"] == "0.1.0")
        return any((folder / "finished").glob("*.json")) and not (folder / COMPARISON_MARK).exists()
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return False  # the command itself says what is wrong with the folder
