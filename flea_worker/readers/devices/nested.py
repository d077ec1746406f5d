"""Objects inside a JSON record, which uploaders and downloads often store as text."""

import json
from typing import Any

from flea_worker.readers.tables.json_documents import Document


def unpacked(value: Any) -> Any:
    try:
        return json.loads(value) if isinstance(value, str) else value
    except (ValueError, RecursionError):
        return None


def inner(document: Document, *keys: str) -> Document:
    """The object under the keys; empty if there is none."""
    for key in keys:
        if not isinstance(value := unpacked(document.get(key)), dict):
            return {}
        document = value
    return document
