"""The state of one run. Each change is committed to the store before anyone hears of it."""

import json
import sqlite3
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

from flea.errors import InputError
from flea.models.model import MERGED, Candidate
from flea.network.wire import candidate_from_wire, candidate_to_wire
from flea.settings import Settings
from flea.v1 import federation_pb2 as pb
from flea_master.home import Home
from flea_master.members.roster import Members, Node
from flea_master.results.batches import Batch
from flea_master.results.set_aside import SetAside
from flea_master.runs import columns, rules
from flea_master.runs.entrants import Entrant, Tally, read_entrants, write_entrant
from flea_master.runs.facts import SCREENED, read_facts, set_aside_fact, set_aside_of, write_fact
from flea_master.runs.queue import Run
from flea_master.runs.reports import Reports
from flea_master.runs.warm_start import PreviousRun, read_previous_run
from flea_master.store import transaction, unsynced_transaction

Phase = Literal["gathering", "round", "matrix", "done"]


@dataclass(frozen=True)
class Opening:
    opened_s: float
    missed_before: tuple[str, ...]  # whom the stage before went on without


class RunState:
    """Stages are numbered: 0 gathers the workers, 1 to R are the rounds, then the matrix, and done."""

    def __init__(self, home: Home, members: Members, run: Run, settings: Settings | None = None) -> None:
        self.home, self.members, self.store, self.run = home, members, members.store, run
        self.settings = settings or run.settings(home)
        self.rounds, self.digest = self.settings.rounds, self.settings.learning_digest()
        self.revision = 0  # rises whenever the results would change
        self.reload()

    def _rows(self, columns: str, table: str) -> sqlite3.Cursor:
        return self.store.execute(f"SELECT {columns} FROM {table} WHERE run = ?", (self.run.number,))

    def reload(self) -> None:
        self.facts = read_facts(self.store, self.run.number)
        if self.facts.get("settings", self.digest.encode()) != self.digest.encode():
            raise InputError(
                "settings.json has changed since workers prepared for it. Only round_deadline_s, quorum and "
                "units may change now. Undo the edit, and queue other settings with flea submit."
            )
        self.entrants = read_entrants(self.store, self.run.number)
        self.withdrawn: dict[str, int | None] = dict(self._rows("name, passed_on", "withdrawn"))
        self.stages = {
            number: Opening(opened_s, tuple(json.loads(missed)))
            for number, opened_s, missed in self._rows("number, opened_s, missed_before", "stages")
        }
        self.stage: int = max(self.stages, default=0)
        self.reports = Reports(self.store, self.run.number, self.settings)
        self.scored = columns.read_scored(self.store, self.run.number)  # by patient, which models
        vars(self).pop("previous", None)
        self.revision += 1
        self._open_stage()

    def _open_stage(self) -> None:
        self.finalists = {name: entry.best for name, entry in self.reports[self.rounds].items()}
        self.merged = pb.Candidate.FromString(self.facts[MERGED]) if MERGED in self.facts else None
        if self.merged is not None:
            self.finalists[MERGED] = self.merged
        self.shortlist_sent = pb.Evolve.FromString(self.facts.get("shortlist", b"")).shortlist
        self.shortlist = [candidate_from_wire(message) for message in self.shortlist_sent]
        self.set_aside = set_aside_of(self.facts.get(SCREENED, b""))
        self.lapsed = frozenset(self.stages[self.stage].missed_before if self.stage else ())
        self.recount()

    @cached_property
    def previous(self) -> PreviousRun | None:
        return read_previous_run(self.home, self.members, self.run, self.settings)

    @property
    def phase(self) -> Phase:
        beyond = self.stage - self.rounds
        if beyond <= 0:
            return "round" if self.stage else "gathering"
        return "matrix" if beyond == 1 else "done"

    def asks(self, node: Node) -> bool:
        """Whether the run is open to this node."""
        named = self.run.nodes is None or node.name in self.run.nodes
        return named and node.state != "revoked" and not self.run.failure

    def is_in(self, name: str) -> bool:
        entrant = self.entrants.get(name)
        return entrant is not None and entrant.entered and self.members.nodes[name].state == "enrolled"

    def unapproved(self) -> list[str]:
        """The nodes that would enter if their owners approved the grammar."""
        names = (name for name, e in self.entrants.items() if e.sits_out == pb.TROUBLE_NOT_APPROVED)
        return sorted(name for name in names if self.members.nodes[name].state == "enrolled")

    def takes_part(self, name: str) -> bool:
        """Whether the open stage is this node's business."""
        if not self.is_in(name):
            return False
        entrant = self.entrants[name]
        return self.stage > self.rounds or (not entrant.newcomer and (entrant.first_round or 0) <= self.stage)

    def has_scored_all(self, patient: str) -> bool:
        return len(self.scored.get(patient, ())) > len(self.finalists)  # the baseline makes one more

    def has_answered(self, name: str) -> bool:
        if self.phase == "round":
            return name in self.reports[self.stage]
        return self.has_scored_all(name) and (self.entrants[name].newcomer or name in self.finalists)

    def recount(self) -> None:
        """After a change that bears on every node."""
        self.next_batches: dict[tuple[frozenset[str], int], pb.Assignment] = {}  # see `assignments`
        self.tally, self._bests = Tally(), dict[int, tuple[dict[str, pb.Candidate], frozenset[str]]]()
        for name in self.members.nodes:
            self.count(name)

    def count(self, name: str) -> None:
        node, entrant = self.members.nodes[name], self.entrants.get(name)
        asked, is_in, takes_part = self.asks(node), self.is_in(name), self.takes_part(name)
        out = node.state == "enrolled" and entrant is not None and bool(entrant.sits_out)
        dropped_out = entrant is not None and entrant.first_round is not None
        answered = takes_part and self.has_answered(name)
        self.tally.place(
            name,
            undecided=asked and not is_in and not out,
            learners=not node.newcomer and (takes_part if self.stage else is_in),
            newcomers=node.newcomer and (is_in or out),
            sitting_out=out and not node.newcomer and (dropped_out or not self.stage),
            pending=takes_part and not answered,
            answered=answered and not node.newcomer,
        )

    def advance(
        self,
        now_s: float,
        missed: Iterable[str] = (),
        merged: Candidate | None = None,
        shortlist: Sequence[Candidate] = (),
        set_aside: Mapping[str, SetAside] | None = None,
    ) -> None:
        """In one commit, close this stage with its merged model and open the next with its shortlist."""
        number, opening = self.stage + 1, Opening(now_s, tuple(sorted(missed)))
        facts = {"shortlist": pb.Evolve(shortlist=map(candidate_to_wire, shortlist)).SerializeToString()}
        if set_aside is not None:
            facts[SCREENED] = set_aside_fact(set_aside)
        if merged:
            facts[MERGED] = candidate_to_wire(merged).SerializeToString()
        with transaction(self.store):
            row = self.run.number, number, now_s, json.dumps(opening.missed_before)
            self.store.execute("INSERT OR REPLACE INTO stages VALUES (?, ?, ?, ?)", row)
            self.store.execute("DELETE FROM pools")
            for name, value in facts.items():
                write_fact(self.store, self.run.number, name, value)
        self.stage, self.stages[number] = number, opening
        self.facts |= facts
        self._open_stage()

    def keep_fact(self, name: str, value: bytes) -> None:
        if self.facts.get(name) != value:
            write_fact(self.store, self.run.number, name, value)
            self.facts[name] = value

    def update_entrant(self, node: Node, **values: Any) -> None:
        old = self.entrants.get(node.name)
        new = replace(old or Entrant(node.name, node.newcomer), newcomer=node.newcomer, **values)
        if new != old:
            write_entrant(self.store, self.run.number, new)
            self.entrants[node.name] = new
            self.revision += old is None or replace(old, snapshot=new.snapshot) != new
        self.count(node.name)

    def add_report(self, name: str, message: pb.Report, size: int, pool: Sequence[float] = ()) -> None:
        on_time = message.round == self.stage
        self.reports.add(name, message, size, pool, on_time=on_time)
        if message.round == self.rounds:
            self.finalists[name] = self.reports[self.rounds][name].best
            self.revision += 1
            if not on_time:  # a new row, which everyone has to score
                self.recount()
        self.count(name)

    def reported(self, round_number: int) -> dict[str, pb.Candidate]:
        """The models that came on time. A revoked worker's go no further."""
        nodes, entries = self.members.nodes, self.reports[round_number].items()
        return {n: e.best for n, e in entries if e.on_time and nodes[n].state == "enrolled"}

    def bests(self, round_number: int) -> tuple[dict[str, pb.Candidate], frozenset[str]]:
        """The models that a closed round passes on, and their names."""
        if round_number not in self._bests:
            passed = rules.passed_on(self.reported(round_number), self.set_aside)
            self._bests[round_number] = passed, frozenset(passed)
        return self._bests[round_number]

    def column(self, patient: str) -> frozenset[str]:
        """The models whose cells further ones may join: none, if they were scored on another snapshot."""
        entrant = self.entrants[patient]
        current = entrant.snapshot == entrant.column_snapshot
        return self.scored.get(patient, columns.NOTHING) if current else columns.NOTHING

    def add_cells(self, patient: str, batch: Batch, previous: Iterable[tuple[str, str, str]] = ()) -> None:
        """They replace another snapshot's. `previous` holds each older model's role, origin and cell."""
        entrant = replace(old := self.entrants[patient], column_snapshot=old.snapshot)
        with unsynced_transaction(self.store):
            if entrant.column_snapshot != old.column_snapshot:
                columns.start_afresh(self.store, self.run.number, patient)
            columns.add_batch(self.store, self.run.number, patient, batch, previous)
        self.scored[patient] = columns.with_models(self.column(patient), " ".join(batch.models))
        self.entrants[patient] = entrant
        self.revision += 1
        self.count(patient)

    def columns(self) -> list[Entrant]:
        """What a node gave to the matrix stays there after its revocation."""
        given = self.scored.keys() | self.finalists.keys()
        return [entrant for name, entrant in self.entrants.items() if name in given or self.is_in(name)]
