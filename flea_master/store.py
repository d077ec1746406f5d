"""The durable store. The master, `flea invite`, `flea revoke` and `flea status` may all have it open."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from flea.errors import FleaError
from flea.storage.homes import check_version, damaged

STORE_VERSION = 1
_TABLES = (
    "facts (name TEXT PRIMARY KEY, value NOT NULL)",
    """nodes (
        name TEXT PRIMARY KEY, newcomer INTEGER NOT NULL, state TEXT NOT NULL,
        invitation TEXT NOT NULL, invitation_expires_s REAL NOT NULL, key TEXT, first_round INTEGER,
        connected INTEGER NOT NULL DEFAULT 0, dismissed INTEGER NOT NULL DEFAULT 0)""",
    "stages (number INTEGER PRIMARY KEY, opened_s REAL NOT NULL, missed_before TEXT NOT NULL)",
    """reports (
        name TEXT, round INTEGER, on_time INTEGER NOT NULL, size INTEGER NOT NULL, message BLOB NOT NULL,
        PRIMARY KEY (name, round))""",
    "pools (name TEXT PRIMARY KEY, numbers BLOB NOT NULL)",
    """cells (
        patient TEXT, model TEXT, validation REAL NOT NULL, test REAL NOT NULL,
        failed_validation INTEGER NOT NULL, failed_test INTEGER NOT NULL, text TEXT NOT NULL,
        PRIMARY KEY (patient, model))""",
)


@contextmanager
def open_store(path: Path) -> Iterator[sqlite3.Connection]:
    """Each statement commits by itself, unless it is inside `transaction`."""
    try:
        with closing(sqlite3.connect(path, 30, isolation_level=None, check_same_thread=False)) as store:
            store.execute("PRAGMA synchronous = FULL")  # a worker that was told "stored" will not resend
            if _version(store) == 0:
                _create_tables(store)
            check_version(_version(store), STORE_VERSION, path)
            yield store
    except sqlite3.OperationalError as error:
        raise FleaError(f"Cannot use {path}: {error}. Check its permissions and the free space.") from None
    except sqlite3.DatabaseError as error:
        if type(error) is not sqlite3.DatabaseError:
            raise
        raise damaged(path) from None


def _version(store: sqlite3.Connection) -> int:
    return int(store.execute("PRAGMA user_version").fetchone()[0])


def _create_tables(store: sqlite3.Connection) -> None:
    store.execute("PRAGMA page_size = 16384")  # a cell of the matrix is over a kilobyte
    store.execute("PRAGMA journal_mode = WAL")
    with transaction(store):
        if _version(store) == 0:  # another process may have got there first
            for table in _TABLES:
                store.execute(f"CREATE TABLE {table}")
            store.execute(f"PRAGMA user_version = {STORE_VERSION}")


@contextmanager
def transaction(store: sqlite3.Connection) -> Iterator[None]:
    store.execute("BEGIN IMMEDIATE")
    with store:
        yield


@contextmanager
def frozen(path: Path) -> Iterator[sqlite3.Connection]:
    """A connection that goes on seeing the store as it is now."""
    with open_store(path) as store:
        store.execute("BEGIN")
        read_facts(store)
        yield store


def read_facts(store: sqlite3.Connection) -> dict[str, bytes]:
    return dict(store.execute("SELECT name, value FROM facts"))


def write_fact(store: sqlite3.Connection, name: str, value: bytes) -> None:
    store.execute("INSERT OR REPLACE INTO facts VALUES (?, ?)", (name, value))
