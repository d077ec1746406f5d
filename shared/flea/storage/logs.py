"""The log of a master or a worker: one line an event, as text or as JSON."""

import json
import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

from flea.errors import InputError


class Log:
    """`event` and `fields` are for programs, which read the JSON form. The message is for people."""

    def __init__(self, name: str) -> None:
        self.logger = logging.getLogger(name)

    def info(self, event: str, message: str, **fields: Any) -> None:
        self.logger.info(message, extra={"fields": {"event": event, **fields}})

    def warning(self, event: str, message: str, **fields: Any) -> None:
        self.logger.warning(message, extra={"fields": {"event": event, **fields}})

    @contextmanager
    def writing(self, path: Path, console: logging.Handler) -> Iterator[None]:
        """Append text lines to `path`, and pass each event to `console` too."""
        try:
            file = logging.FileHandler(path, encoding="utf-8")
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}. Check its permissions.") from None
        file.setFormatter(_TextLines())
        self.logger.setLevel(logging.INFO)
        self.logger.addHandler(file)
        self.logger.addHandler(console)
        try:
            yield
        finally:
            self.logger.removeHandler(console)
            self.logger.removeHandler(file)
            file.close()


def _time(record: logging.LogRecord) -> str:
    return datetime.fromtimestamp(record.created).astimezone().isoformat(timespec="seconds")


class _TextLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return f"{_time(record)} {record.levelname:<7} {' '.join(record.getMessage().splitlines())}"


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        head = {"time": _time(record), "level": record.levelname.lower(), "message": record.getMessage()}
        return json.dumps({**head, **getattr(record, "fields", {})})


def standard_error(*, as_json: bool = False) -> logging.Handler:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_JsonLines() if as_json else _TextLines())
    return handler


def listed(names: Sequence[str], most: int = 20) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
