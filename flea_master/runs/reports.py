"""A run's reports, in the store and in memory, and the pools of its open round."""

import sqlite3
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from flea.network.wire import report_from_wire
from flea.settings import Settings
from flea.v1 import federation_pb2 as pb
from flea_master.results import Contribution
from flea_master.runs.rules import contribution_of
from flea_master.store import transaction


@dataclass(frozen=True)
class StoredReport:
    best: pb.Candidate
    contribution: Contribution
    on_time: bool  # it came while its round was open


class Reports:
    """`reports[round][name]`. Round 0 has none."""

    def __init__(self, store: sqlite3.Connection, run: int, settings: Settings) -> None:
        self._store, self._run, self._settings = store, run, settings
        self._by_round: list[dict[str, StoredReport]] = [{} for _ in range(settings.rounds + 1)]
        self.last_round: dict[str, int] = {}
        query = "SELECT name, on_time, size, message FROM reports WHERE run = ?"
        for name, on_time, size, message in store.execute(query, (run,)):
            self._note(name, pb.Report.FromString(message), size, bool(on_time))

    def __getitem__(self, round_number: int) -> dict[str, StoredReport]:
        return self._by_round[round_number]

    def latest(self, name: str) -> StoredReport | None:
        return self[self.last_round.get(name, 0)].get(name)

    def add(self, name: str, message: pb.Report, size: int, pool: Sequence[float], *, on_time: bool) -> None:
        """The pool is kept apart, and only until its round closes."""
        row = self._run, name, message.round, on_time, size, message.SerializeToString()
        with transaction(self._store):
            self._store.execute("INSERT OR REPLACE INTO reports VALUES (?, ?, ?, ?, ?, ?)", row)
            if len(pool):
                numbers = np.asarray(pool, "<f8").tobytes()
                self._store.execute(
                    "INSERT OR REPLACE INTO pools VALUES (?, ?, ?)", (self._run, name, numbers)
                )
        self._note(name, message, size, on_time)

    def _note(self, name: str, message: pb.Report, size: int, on_time: bool) -> None:
        report = report_from_wire(message, self._settings)
        # Thousands are kept, so equal names and scores share one object.
        history = tuple(map({score: score for score in report.history}.__getitem__, report.history))
        report = replace(report, history=history, adopted=tuple(map(sys.intern, report.adopted)))
        best = pb.Candidate()
        best.CopyFrom(message.best)  # a part of a message would keep all of it in memory
        self[message.round][name] = StoredReport(best, contribution_of(report, size), on_time)
        self.last_round[name] = max(message.round, self.last_round.get(name, 0))

    def pools(self, counts: Callable[[str], bool]) -> dict[str, Sequence[float]]:
        rows = self._store.execute("SELECT name, numbers FROM pools WHERE run = ?", (self._run,))
        return {
            name: cast(Sequence[float], np.frombuffer(pool, "<f8")) for name, pool in rows if counts(name)
        }
