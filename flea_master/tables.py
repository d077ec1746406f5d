"""The store's tables, and the upgrade from those of FLEA 0.1.0."""

import json
import sqlite3
import struct
from typing import Any

from flea.network.wire import MAX_MODELS
from flea.storage.homes import FIRST_RUN
from flea.v1 import federation_pb2 as pb

STORE_VERSION = 2

_MEMBERS = (
    """nodes (
        name TEXT PRIMARY KEY, newcomer INTEGER NOT NULL, state TEXT NOT NULL,
        invitation TEXT NOT NULL, invitation_expires_s REAL NOT NULL, key TEXT,
        connected INTEGER NOT NULL DEFAULT 0, dismissed INTEGER NOT NULL DEFAULT 0,
        attended INTEGER NOT NULL DEFAULT 0, absent INTEGER NOT NULL DEFAULT 0,
        single_run INTEGER NOT NULL DEFAULT 0, certificate_expires_s REAL)""",
    "discards (name TEXT PRIMARY KEY)",  # asked for, and not yet carried out
)
_RUNS = (
    """runs (
        number INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE COLLATE NOCASE, id INTEGER NOT NULL UNIQUE,
        state TEXT NOT NULL DEFAULT 'queued', started INTEGER NOT NULL DEFAULT 0, settings_json TEXT,
        source INTEGER, nodes TEXT, snapshot_key INTEGER NOT NULL, reason TEXT NOT NULL DEFAULT '')""",
    "facts (run INTEGER, name TEXT, value NOT NULL, PRIMARY KEY (run, name))",
    """entrants (
        run INTEGER, name TEXT, newcomer INTEGER NOT NULL, first_round INTEGER,
        sits_out INTEGER NOT NULL DEFAULT 0, snapshot INTEGER NOT NULL DEFAULT 0,
        column_snapshot INTEGER NOT NULL DEFAULT -1, overlap INTEGER NOT NULL DEFAULT 0,
        has_outcome INTEGER NOT NULL DEFAULT 0, PRIMARY KEY (run, name))""",
    """stages (
        run INTEGER, number INTEGER, opened_s REAL NOT NULL, missed_before TEXT NOT NULL,
        PRIMARY KEY (run, number))""",
    """reports (
        run INTEGER, name TEXT, round INTEGER, on_time INTEGER NOT NULL, size INTEGER NOT NULL,
        message BLOB NOT NULL, PRIMARY KEY (run, name, round))""",
    "pools (run INTEGER, name TEXT, numbers BLOB NOT NULL, PRIMARY KEY (run, name))",
    # Part of a patient's column. `cells` is a Column message. `models` has its names between spaces, and
    # `figures` has for each the validation and test score, as doubles, and the rows that failed in each.
    """batches (
        run INTEGER, patient TEXT, models TEXT NOT NULL, figures BLOB NOT NULL, cells BLOB NOT NULL)""",
    """previous_cells (
        run INTEGER, patient TEXT, role TEXT, origin TEXT NOT NULL, text TEXT NOT NULL,
        PRIMARY KEY (run, patient, role))""",
    # `passed_on` is the first round whose model of this patient others were given: 0 for a warm start's.
    "withdrawn (run INTEGER, name TEXT, passed_on INTEGER, PRIMARY KEY (run, name))",
)
_OF_ONE_RUN = ("facts", "stages", "reports", "pools")
_SCORE_OF_1 = "rows rmse mae confusion clarke parkes failed covered"
_LOWS_OF_1 = "readings warned caught episodes episodes_caught lead_min_total false_alarms days"


def create(store: sqlite3.Connection) -> None:
    for table in (*_MEMBERS, *_RUNS):
        store.execute(f"CREATE TABLE {table}")
    store.execute("CREATE INDEX owed ON entrants (name, run) WHERE NOT has_outcome")
    store.execute("CREATE INDEX columns ON batches (run, patient)")
    store.execute("INSERT INTO runs (number, name, id, snapshot_key) VALUES (1, ?, 0, 0)", (FIRST_RUN,))
    store.execute(f"PRAGMA user_version = {STORE_VERSION}")


def upgrade_from_1(store: sqlite3.Connection) -> None:
    """All that the store holds becomes the run `first`."""
    for table in ("nodes", *_OF_ONE_RUN):
        store.execute(f"ALTER TABLE {table} RENAME TO old_{table}")
    create(store)
    for table in _OF_ONE_RUN:
        store.execute(f"INSERT INTO {table} SELECT 1, * FROM old_{table}")
    for statement in (
        """INSERT INTO nodes
            (name, newcomer, state, invitation, invitation_expires_s, key, connected, dismissed, attended)
            SELECT name, newcomer, state, invitation, invitation_expires_s, key, connected, dismissed,
            first_round IS NOT NULL FROM old_nodes""",
        """INSERT INTO entrants (run, name, newcomer, first_round) SELECT 1, name, newcomer, first_round
            FROM old_nodes WHERE first_round IS NOT NULL
            OR name IN (SELECT name FROM reports UNION SELECT patient FROM cells)""",
        "UPDATE runs SET state = 'running', started = 1 WHERE EXISTS (SELECT 1 FROM facts)",
        "UPDATE runs SET state = 'done' WHERE EXISTS (SELECT 1 FROM facts WHERE name = 'chosen')",
        # 0.1.0 let a worker whose data had changed add to its column. Such a column is scored afresh.
        """DELETE FROM cells WHERE patient IN (
            SELECT patient FROM cells WHERE model != 'persistence' GROUP BY patient HAVING
            count(DISTINCT json_extract(text, '$.test.rows', '$.validation.rows')) > 1)""",
    ):
        store.execute(statement)
    _batch_cells(store)
    for table in ("nodes", *_OF_ONE_RUN):
        store.execute(f"DROP TABLE old_{table}")
    store.execute("DROP TABLE cells")


def _batch_cells(store: sqlite3.Connection) -> None:
    """Version 1 had a row for each cell, with its text in results.json."""
    columns = "model, validation, test, failed_validation, failed_test, text"
    for (patient,) in store.execute("SELECT DISTINCT patient FROM cells").fetchall():
        query = f"SELECT {columns} FROM cells WHERE patient = ? ORDER BY model"
        cells = store.execute(query, (patient,)).fetchall()
        for start in range(0, len(cells), MAX_MODELS):
            batch = cells[start : start + MAX_MODELS]
            figures = b"".join(struct.pack("<ddII", *cell[1:-1]) for cell in batch)
            column = pb.Column(cells={cell[0]: _scores_of_1(cell[-1]) for cell in batch})
            row = patient, " ".join(cell[0] for cell in batch), figures, column.SerializeToString()
            store.execute("INSERT INTO batches VALUES (1, ?, ?, ?, ?)", row)


def _scores_of_1(text: str) -> pb.Scores:
    def message(score: dict[str, Any]) -> pb.Score:
        lows = score["lows"] and pb.Lows(**{name: score["lows"][name] for name in _LOWS_OF_1.split()})
        details = {name: pb.Numbers(values=values) for name, values in score["details"].items()}
        return pb.Score(**{name: score[name] for name in _SCORE_OF_1.split()}, lows=lows, details=details)

    return pb.Scores(**{split: message(score) for split, score in json.loads(text).items()})
