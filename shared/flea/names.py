"""Patients' names, which appear in certificates, file names, logs and tables."""

import re
import unicodedata

from flea.errors import InputError

MAX_NAME_LENGTH = 64
_SAFE = re.compile(r"[A-Za-z0-9]([A-Za-z0-9._-]*[A-Za-z0-9_])?")
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)
# These label rows and columns of the matrix, or the master itself.
RESERVED = frozenset({"global", "master", "merged", "model", "persistence"})


def is_safe(name: str) -> bool:
    return (
        len(name) <= MAX_NAME_LENGTH
        and _SAFE.fullmatch(name) is not None
        and _WINDOWS_DEVICE.fullmatch(name) is None
        and name.lower() not in RESERVED
    )


def check_name(name: str) -> str:
    if not is_safe(name):
        raise InputError(
            f"{name[:80]!r} cannot name a patient. Use up to {MAX_NAME_LENGTH} letters, digits, '.', '_' or "
            f"'-', starting with a letter or digit, and none of: {', '.join(sorted(RESERVED))}."
        )
    return name


def safe_name(text: str) -> str:
    """The nearest safe name to a file's stem or a data set's id."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    name = re.sub(r"[^A-Za-z0-9._-]+", "_", plain).strip("._-")[:MAX_NAME_LENGTH].rstrip(".-")
    return name if is_safe(name) else f"patient-{name}"[:MAX_NAME_LENGTH].rstrip(".-")


def is_simulated(name: str) -> bool:
    """Whether this is a name that the simulator gives. A tidy file has no other way to say so."""
    return re.fullmatch(r"sim-\d+", name) is not None
