"""The runs of a federation. They wait in the store, and go one at a time in the order that they came."""

import itertools
import json
import secrets
import sqlite3
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from flea.errors import InputError, did_you_mean
from flea.names import MAX_NAME_LENGTH, RESERVED, is_safe
from flea.settings import Settings
from flea.settings.configuration import settings_from_json
from flea.storage.homes import FIRST_RUN, is_occupied, run_folder
from flea_master.home import Home
from flea_master.members.roster import read_nodes
from flea_master.store import frozen, open_upgraded, transaction

State = Literal["queued", "running", "done", "failed", "cancelled"]


@dataclass(frozen=True)
class Run:
    number: int  # its place in the queue
    name: str
    id: int  # what workers know it by
    state: State
    started: bool
    settings_json: str | None  # those of `first` are in settings.json until another run starts
    source: int | None  # the number of the run whose models it starts from
    nodes: frozenset[str] | None  # None for all
    snapshot_key: int
    reason: str  # why it has no results

    @property
    def failure(self) -> str:
        """A phrase, if the run ended without results."""
        endings = {"failed": f"failed: {self.reason}", "cancelled": "was cancelled"}
        return f"run {self.name} {endings[self.state]}" if self.state in endings else ""

    def settings(self, home: Home) -> Settings:
        return home.settings() if self.settings_json is None else settings_from_json(self.settings_json)

    def folder(self, home: Home) -> Path:
        return run_folder(home.path, self.name)


@dataclass(frozen=True)
class Submission:
    settings: Settings
    name: str | None = None
    source: str | None = None  # the run whose models it starts from
    nodes: Collection[str] | None = None


def _select(store: sqlite3.Connection, clause: str, *values: object) -> list[Run]:
    stored = (Run(*row) for row in store.execute(f"SELECT * FROM runs {clause}", values))
    return [replace(run, nodes=frozenset(json.loads(str(run.nodes)))) if run.nodes else run for run in stored]


def read_runs(store: sqlite3.Connection) -> list[Run]:
    return _select(store, "ORDER BY number")


def run_numbered(store: sqlite3.Connection, number: int) -> Run:
    return _select(store, "WHERE number = ?", number)[0]


def find_run(store: sqlite3.Connection, home: Home, name: str) -> Run:
    if is_safe(name) and (found := _select(store, "WHERE name = ?", name)):
        return found[0]
    known = [run.name for run in read_runs(store)]
    raise InputError(f"{home.path} has no run called {name[:80]!r}. {did_you_mean(name, known)}")


def current_run(store: sqlite3.Connection) -> Run:
    """The last to have started. Once done, it stays open to late nodes until the next one starts."""
    return _select(store, "WHERE started OR number = 1 ORDER BY number DESC LIMIT 1")[0]


def next_run(store: sqlite3.Connection) -> Run | None:
    return next(iter(_select(store, "WHERE state = 'queued' ORDER BY number LIMIT 1")), None)


def start(store: sqlite3.Connection, home: Home, run: Run) -> None:
    """Does nothing to a run that was cancelled meanwhile."""
    with transaction(store):
        if run.name != FIRST_RUN and run_numbered(store, 1).settings_json is None:
            store.execute(
                "UPDATE runs SET settings_json = ? WHERE number = 1", (home.settings().model_dump_json(),)
            )
        store.execute(
            "UPDATE runs SET state = 'running', started = 1 WHERE number = ? AND state = 'queued'",
            (run.number,),
        )


def end(store: sqlite3.Connection, run: Run, state: Literal["done", "failed"], reason: str = "") -> None:
    query = "UPDATE runs SET state = ?, reason = ? WHERE number = ? AND state IN ('running', ?)"
    store.execute(query, (state, reason, run.number, state))


def submit(home: Home, submissions: Sequence[Submission], snapshot_key: int | None = None) -> list[Run]:
    """Queue all or none, with nothing between them. Workers keep a snapshot for as long as its key lasts."""
    snapshot_key = snapshot_key or secrets.randbits(63)
    with open_upgraded(home.store_path) as store, transaction(store):
        return [_insert(store, home, submission, snapshot_key) for submission in submissions]


def _insert(store: sqlite3.Connection, home: Home, submission: Submission, snapshot_key: int) -> Run:
    (number,) = store.execute("SELECT max(number) + 1 FROM runs").fetchone()
    source = None if submission.source is None else find_run(store, home, submission.source)
    if source and source.failure:
        raise InputError(
            f"There are no models to start from, since {source.failure}. "
            "Add --fresh to take only its settings."
        )
    nodes = None if submission.nodes is None else json.dumps(_checked_nodes(store, home, submission.nodes))
    store.execute(
        "INSERT INTO runs (number, name, id, settings_json, source, nodes, snapshot_key) "
        "VALUES (?, ?, ?, ?, ?, ?, ?)",
        (
            *(number, _free_name(store, home, submission.name, number), secrets.randbits(63)),
            *(submission.settings.model_dump_json(), source and source.number, nodes, snapshot_key),
        ),
    )
    return run_numbered(store, number)


def _free_name(store: sqlite3.Connection, home: Home, asked: str | None, number: int) -> str:
    def taken(name: str) -> bool:  # a restored store may not know of a run whose folder is still there
        return bool(_select(store, "WHERE name = ?", name)) or run_folder(home.path, name).exists()

    if asked is None:
        return next(name for n in itertools.count(number) if not taken(name := f"run-{n}"))
    if not is_safe(asked):
        raise InputError(
            f"{asked[:80]!r} cannot name a run. Use up to {MAX_NAME_LENGTH} letters, digits, '.', '_' or "
            f"'-', starting with a letter or digit, and none of: {', '.join(sorted(RESERVED))}."
        )
    if taken(asked):
        raise InputError(f"{home.path} already has a run or a folder called {asked}. Choose another --name.")
    return asked


def _checked_nodes(store: sqlite3.Connection, home: Home, names: Collection[str]) -> list[str]:
    nodes = read_nodes(store)
    for name in names:
        if name not in nodes:
            remedy = did_you_mean(name, nodes) if nodes else "Nobody has been invited."
            raise InputError(f"{home.path} has no node called {name[:80]!r}. {remedy}")
        if nodes[name].state == "revoked":
            raise InputError(f"{name} was revoked. Leave it out of --nodes, or invite it again.")
    if all(nodes[name].newcomer for name in names):
        raise InputError("--nodes names no node that learns. List at least one, as in --nodes ada,bo.")
    return sorted(set(names))


def wait_for(home: Home, name: str, say: Callable[[str], None]) -> Run:
    """The run, once it has ended. It outwaits a master that is down."""
    down_since_s, told = time.monotonic(), False
    while True:
        with frozen(home.store_path) as store:
            if (run := find_run(store, home, name)).state not in ("queued", "running"):
                return run
        if is_occupied(home.path):
            down_since_s, told = time.monotonic(), False
        elif not told and time.monotonic() - down_since_s > 3:
            say(f"The master is not running. Run {run.name} waits for: flea master {home.path}")
            told = True
        time.sleep(0.2)


def cancel(home: Home, names: Sequence[str]) -> None:
    """All or none. A run that was cancelled already is left as it is."""
    with open_upgraded(home.store_path) as store, transaction(store):
        for name in names:
            run = find_run(store, home, name)
            if run.state in ("done", "failed"):
                raise InputError(f"Run {run.name} is over ({run.state}), so there is nothing to cancel.")
            store.execute("UPDATE runs SET state = 'cancelled' WHERE number = ?", (run.number,))
