"""The state of a run. Each change is committed to the store before anyone hears of it."""

import json
import sqlite3
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, cast

import numpy as np

from flea.errors import InputError
from flea.models.model import MERGED, Candidate
from flea.network.wire import candidate_from_wire, candidate_to_wire, report_from_wire
from flea.settings import Settings
from flea.v1 import federation_pb2 as pb
from flea_master.members.roster import Node, read_nodes
from flea_master.results import PERSISTENCE, Contribution, RoundSummary
from flea_master.results.cells import Cell, StoredRow
from flea_master.runs import rules
from flea_master.store import read_facts, transaction, write_fact

Phase = Literal["gathering", "round", "matrix", "done"]


@dataclass(frozen=True)
class Entry:
    """A worker's report of one round."""

    best: pb.Candidate
    contribution: Contribution
    on_time: bool  # it came while its round was open


@dataclass(frozen=True)
class Opening:
    opened_s: float
    missed_before: tuple[str, ...]  # whom the stage before went on without


class Ledger:
    """Stages are numbered: 0 gathers the workers, 1 to R are the rounds, then the matrix, and done."""

    def __init__(self, store: sqlite3.Connection, settings: Settings) -> None:
        self.store, self.settings, self.rounds = store, settings, settings.rounds
        self.revision = 0  # rises whenever the results would change
        self._data_version = self._read_data_version()
        self._load()

    def _load(self) -> None:
        store = self.store
        self.facts = read_facts(store)
        digest = self.settings.learning_digest().encode()
        if self.facts.get("settings", digest) != digest:
            raise InputError(
                "settings.json has changed since workers prepared for it. Only round_deadline_s, quorum and "
                "units may change now. Undo the edit, or start a new federation with flea init."
            )
        self.nodes = read_nodes(store)
        self.stages = {
            number: Opening(opened_s, tuple(json.loads(missed)))
            for number, opened_s, missed in store.execute("SELECT * FROM stages")
        }
        self.stage: int = max(self.stages, default=0)
        self.reports: dict[int, dict[str, Entry]] = {n: {} for n in range(self.rounds + 1)}
        self.last_round: dict[str, int] = {}
        for name, _, on_time, size, message in store.execute("SELECT * FROM reports"):
            self._note_report(name, pb.Report.FromString(message), size, bool(on_time))
        self.scored: dict[str, dict[str, Cell]] = {}  # by patient, then by model
        query = "SELECT patient, model, validation, test, failed_validation, failed_test FROM cells"
        for patient, model, *figures in store.execute(query):
            self.scored.setdefault(patient, {})[sys.intern(model)] = Cell(*figures)
        self._list_models()

    def _read_data_version(self) -> int:
        return int(self.store.execute("PRAGMA data_version").fetchone()[0])

    def refresh(self) -> Mapping[str, Node] | None:
        """Take in what `flea invite` or `flea revoke` wrote. If they did, return the nodes as they were."""
        if (version := self._read_data_version()) == self._data_version:
            return None
        self._data_version, before = version, self.nodes
        if read_facts(self.store).get("discards") != self.facts.get("discards"):
            self._load()
            self.revision += 1
        else:
            columns = self.columns()
            self.nodes = read_nodes(self.store)
            self.revision += columns != self.columns()
        return before

    @property
    def phase(self) -> Phase:
        beyond = self.stage - self.rounds
        if beyond <= 0:
            return "round" if self.stage else "gathering"
        return "matrix" if beyond == 1 else "done"

    @property
    def lapsed(self) -> tuple[str, ...]:
        """Whom the last stage went on without."""
        return self.stages[self.stage].missed_before if self.stage else ()

    def advance(
        self,
        now_s: float,
        missed: Iterable[str] = (),
        merged: Candidate | None = None,
        shortlist: Sequence[Candidate] = (),
    ) -> None:
        """In one commit, close this stage with its merged model and open the next with its shortlist."""
        number, opening = self.stage + 1, Opening(now_s, tuple(sorted(missed)))
        facts = {"shortlist": pb.Evolve(shortlist=map(candidate_to_wire, shortlist)).SerializeToString()}
        if merged:
            facts[MERGED] = candidate_to_wire(merged).SerializeToString()
        with transaction(self.store):
            row = (number, now_s, json.dumps(opening.missed_before))
            self.store.execute("INSERT INTO stages VALUES (?, ?, ?)", row)
            self.store.execute("DELETE FROM pools")
            for name, value in facts.items():
                write_fact(self.store, name, value)
        self.stage, self.stages[number] = number, opening
        self.facts |= facts
        self._list_models()

    def keep_fact(self, name: str, value: bytes) -> None:
        if self.facts.get(name) != value:
            write_fact(self.store, name, value)
            self.facts[name] = value

    def update_node(self, name: str, **values: int) -> None:
        changes = "".join(f"{column} = :{column}, " for column in values)
        query = f"UPDATE nodes SET {changes}name = name WHERE name = :name RETURNING *"
        (row,) = self.store.execute(query, {**values, "name": name}).fetchall()
        self.nodes[name] = Node(*row)
        self.revision += "first_round" in values

    def forget_connections(self) -> None:
        self.store.execute("UPDATE nodes SET connected = 0")
        self.nodes = read_nodes(self.store)

    def add_report(self, name: str, message: pb.Report, size: int, pool: Sequence[float] = ()) -> None:
        """The pool is kept apart, and only until its round closes."""
        on_time = message.round == self.stage
        with transaction(self.store):
            row = (name, message.round, on_time, size, message.SerializeToString())
            self.store.execute("INSERT INTO reports VALUES (?, ?, ?, ?, ?)", row)
            if len(pool):
                self.store.execute(
                    "INSERT INTO pools VALUES (?, ?)", (name, np.asarray(pool, "<f8").tobytes())
                )
        self._note_report(name, message, size, on_time)
        if message.round == self.rounds:
            self.finalists[name] = message.best
            self.revision += 1

    def _note_report(self, name: str, message: pb.Report, size: int, on_time: bool) -> None:
        contribution = rules.contribution_of(report_from_wire(message, self.settings), size)
        self.reports[message.round][name] = Entry(message.best, contribution, on_time)
        self.last_round[name] = max(message.round, self.last_round.get(name, 0))

    def _list_models(self) -> None:
        self.finalists = {name: entry.best for name, entry in self.reports[self.rounds].items()}
        self.merged = pb.Candidate.FromString(self.facts[MERGED]) if MERGED in self.facts else None
        if self.merged is not None:
            self.finalists[MERGED] = self.merged
        self.shortlist_sent = pb.Evolve.FromString(self.facts.get("shortlist", b"")).shortlist
        self.shortlist = [candidate_from_wire(message) for message in self.shortlist_sent]

    def bests(self, round_number: int) -> dict[str, pb.Candidate]:
        """The models that a round passes on. A revoked worker's go no further."""
        entries = self.reports[round_number].items()
        return {n: e.best for n, e in entries if e.on_time and self.nodes[n].state == "enrolled"}

    def pools(self) -> dict[str, Sequence[float]]:
        return {
            name: cast(Sequence[float], np.frombuffer(numbers, "<f8"))
            for name, numbers in self.store.execute("SELECT name, numbers FROM pools")
            if self.nodes[name].active
        }

    def add_cells(self, patient: str, cells: Mapping[str, Cell]) -> None:
        with transaction(self.store):
            self.store.executemany(
                "INSERT INTO cells VALUES (?, ?, ?, ?, ?, ?, ?)",
                [(patient, model, *cell) for model, cell in cells.items()],
            )
        self.scored.setdefault(patient, {}).update({sys.intern(m): Cell(*c[:-1]) for m, c in cells.items()})
        self.revision += 1

    def has_scored_all(self, patient: str) -> bool:
        return len(self.scored.get(patient, ())) > len(self.finalists)  # the baseline makes one more

    def columns(self) -> list[Node]:
        """What a node gave to the matrix stays there after its revocation."""
        given = self.scored.keys() | self.finalists.keys()
        return [node for node in self.nodes.values() if node.active or node.name in given]

    def round_summary(self, number: int) -> RoundSummary:
        """Of a closed round."""
        following = self.stages[number + 1]
        entries = sorted(self.reports[number].items())
        return RoundSummary(
            number,
            max(0.0, following.opened_s - self.stages[number].opened_s),
            {name: entry.contribution for name, entry in entries if entry.on_time},
            following.missed_before,
        )

    def candidates(self) -> dict[str, Candidate]:
        return {name: candidate_from_wire(message) for name, message in self.finalists.items()}

    def matrix(self, source: sqlite3.Connection) -> dict[str, StoredRow]:
        """Rows that read from `source`. A column counts once its last batch, with the baseline, is in."""

        def read(model: str, patient: str) -> Cell:
            query = "SELECT * FROM cells WHERE patient = ? AND model = ?"
            return Cell(*source.execute(query, (patient, model)).fetchone()[2:])

        def recall(model: str, patient: str) -> Cell:
            return columns[patient][model]

        columns = {patient: cells for patient, cells in sorted(self.scored.items()) if PERSISTENCE in cells}
        return {
            model: StoredRow(
                dict.fromkeys(p for p, cells in columns.items() if model in cells),
                partial(read, model),
                partial(recall, model),
            )
            for model in (*self.finalists, PERSISTENCE)
        }
