"""A node's ledger: each message before it leaves, and what each run has been told. Restarts keep it."""

import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from flea.errors import InputError
from flea.storage.homes import check_version

LEDGER_FILE = "ledger.sqlite"
LEDGER_VERSION = 1
_PAGE = 64  # messages that are read at a time, so that a slow reader never holds the node up
_TABLES = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS messages (
    number INTEGER PRIMARY KEY, time_s REAL, last_s REAL, attempts INTEGER,
    master TEXT, run TEXT, call TEXT, body BLOB, settings INTEGER);
CREATE TABLE IF NOT EXISTS settings (number INTEGER PRIMARY KEY, json TEXT UNIQUE);
CREATE TABLE IF NOT EXISTS runs (number INTEGER PRIMARY KEY, key TEXT UNIQUE, entered_s REAL, cpu_s REAL);
CREATE TABLE IF NOT EXISTS answers (
    run INTEGER, kind TEXT, subject BLOB, question BLOB, PRIMARY KEY (run, kind, subject, question)
) WITHOUT ROWID;
PRAGMA user_version = {LEDGER_VERSION};
COMMIT;
"""


@contextmanager
def open_ledger(home: Path) -> Iterator[sqlite3.Connection]:
    """One transaction. Nothing stays open, so any process may do a node's next step."""
    path = home / LEDGER_FILE
    try:
        if not path.exists():
            os.close(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600))
        with closing(sqlite3.connect(path, timeout=60)) as ledger, ledger:
            ledger.execute("PRAGMA journal_mode = TRUNCATE")  # as safe as deleting it each time, and cheaper
            if version := ledger.execute("PRAGMA user_version").fetchone()[0]:
                check_version(version, LEDGER_VERSION, path)
            else:
                ledger.executescript(_TABLES)
            yield ledger
    except (sqlite3.Error, OSError) as error:
        raise InputError(
            f"Cannot use {path}: {error}. The node sends nothing that it cannot record. Check the disk and "
            "the file's permissions. If it is damaged, move it aside: the record and the counts start anew."
        ) from None


@dataclass(frozen=True)
class Disclosure:
    number: int
    time_s: float
    last_s: float
    attempts: int  # the same message, tried again with no other between
    master: str
    run: str | None
    call: str
    body: bytes  # as on the wire, inside TLS
    settings_json: str | None  # that give a report's model its meaning


def record_message(
    home: Path, master: str, run: str | None, call: str, body: bytes, settings_json: str | None
) -> None:
    """It is on disk when this returns."""
    now_s, message = time.time(), (master, run, call, body)
    with open_ledger(home) as ledger:
        again = """UPDATE messages SET attempts = attempts + 1, last_s = ?
            WHERE number = (SELECT max(number) FROM messages) AND (master, run, call, body) IS (?, ?, ?, ?)"""
        if ledger.execute(again, (now_s, *message)).rowcount:
            return
        if settings_json:
            ledger.execute("INSERT OR IGNORE INTO settings (json) VALUES (?)", (settings_json,))
        ledger.execute(
            "INSERT INTO messages "
            "VALUES (NULL, ?, ?, 1, ?, ?, ?, ?, (SELECT number FROM settings WHERE json = ?))",
            (now_s, now_s, *message, settings_json),
        )


def read_disclosures(home: Path) -> Iterator[Disclosure]:
    query = """SELECT m.number, time_s, last_s, attempts, master, run, call, body, json FROM messages m
        LEFT JOIN settings s ON s.number = m.settings WHERE m.number > ? ORDER BY m.number LIMIT ?"""
    after = 0
    while (home / LEDGER_FILE).exists():
        with open_ledger(home) as ledger:
            page = [Disclosure(*row) for row in ledger.execute(query, (after, _PAGE))]
        if not page:
            return
        yield from page
        after = page[-1].number
