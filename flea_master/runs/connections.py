"""Who is connected, which run is the current one, and how the two wake each other."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from flea.language.digests import grammar_digest
from flea.settings.configuration import with_changes
from flea.storage.logs import Log
from flea.v1 import federation_pb2 as pb
from flea_master.home import Home
from flea_master.members.roster import Members, Node
from flea_master.runs import queue
from flea_master.runs.entrants import trouble_text
from flea_master.runs.state import RunState
from flea_master.runs.status import Status, take_status

log = Log("flea.master")


@dataclass(eq=False)
class Session:
    """One worker's open stream, which is for one run."""

    name: str
    run_id: int
    was_asked: bool  # the run was open to it; otherwise it only waits for the next
    wake: asyncio.Event = field(default_factory=asyncio.Event)
    sent: pb.Assignment | None = None
    busy: bool = False  # it has not answered `sent`
    over: bool = False  # the worker is about to open another


class Connections:
    def __init__(self, home: Home, members: Members, overrides: Mapping[str, Any]) -> None:
        self.home, self.members, self.store = home, members, members.store
        self.sessions: dict[str, Session] = {}
        self.refusals: Counter[str] = Counter()
        self.leaving = False  # the queue is done, and the workers are told to exit too
        self.closing = False
        self.writing = asyncio.Lock()  # held while result files are made
        self._overrides = overrides  # settings that the operator replaced for this start
        self._changed = asyncio.Event()
        self._fault: BaseException | None = None
        self._loop = asyncio.get_running_loop()
        self._data_version = self._read_data_version()
        self.load_current_run()

    def load_current_run(self) -> None:
        run = queue.current_run(self.store)
        settings = with_changes(run.settings(self.home), **self._overrides)
        self.state = RunState(self.home, self.members, run, settings)
        self.published_revision = -1  # of the state, when the result files were written
        log.run = run.name
        self.reread_queue()

    def reread_queue(self) -> None:
        self.state.run = queue.run_numbered(self.store, self.state.run.number)
        self.queued = queue.next_run(self.store)
        self.state.recount()
        self.wake_all()
        self.notify()

    def status(self) -> Status:
        """For the event loop's own thread."""
        return take_status(self.state, time.time())

    def status_from_thread(self) -> Status:
        """For any other thread."""

        async def take() -> Status:
            return self.status()

        return asyncio.run_coroutine_threadsafe(take(), self._loop).result(timeout=30)

    def wake_all(self) -> None:
        for session in self.sessions.values():
            session.wake.set()

    def notify(self) -> None:
        self._changed.set()

    def fail(self, fault: BaseException) -> None:
        """Stop the master from inside a call, as when the disk is full."""
        self._fault = fault
        self.notify()

    async def until(self, holds: Callable[[], bool], timeout_s: float | None = None) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while not self._fault and not holds():
                    self._changed.clear()
                    await self._changed.wait()
        if self._fault:
            raise self._fault
        return holds()

    def connect(self, session: Session) -> None:
        """A new stream replaces an older one, which may be dead without our knowing it yet."""
        if older := self.sessions.get(session.name):
            older.wake.set()
        self.sessions[session.name] = session
        self.members.update(session.name, connected=True, attended=True, absent=False)
        self.notify()

    def disconnect(self, session: Session) -> None:
        if self.closing or self.sessions.get(session.name) is not session:
            return
        del self.sessions[session.name]
        node = self.members.update(session.name, connected=False)
        if node.state == "enrolled" and not node.dismissed:
            log.info("away", f"{node.name} disconnected", node=node.name)
        self.notify()

    def enter(self, node: Node, version: str, snapshot: int, overlap: int) -> None:
        state, name = self.state, node.name
        state.keep_fact("settings", state.digest.encode())
        if state.is_in(name):
            known = state.entrants[name]
            found = known.overlap == pb.OVERLAP_FOUND or known.snapshot == snapshot
            state.update_entrant(node, snapshot=snapshot, overlap=known.overlap if found else overlap)
            log.info("returned", f"{name} is back", node=name)
            return
        state.update_entrant(
            node, first_round=state.stage + 1, sits_out=0, snapshot=snapshot, overlap=overlap
        )
        self.fill_empty_round()
        if node.newcomer:
            prospect = "as a newcomer, to score the final models"
        elif (first_round := state.entrants[name].first_round or 0) <= state.rounds:
            prospect = f"and enters round {first_round}"
        else:
            prospect = "after the last round began: it will score the final models and evolve its own"
        log.info("joined", f"{name} joined with FLEA {version} {prospect} [run {state.run.name}]", node=name)

    def sit_out(self, node: Node, code: int) -> None:
        state = self.state
        if node.name not in state.entrants or state.entrants[node.name].sits_out != code:
            state.update_entrant(node, sits_out=code)
            message = f"{node.name} cannot go on: {trouble_text(code)}; it sits out run {state.run.name}"
            if code == pb.TROUBLE_NOT_APPROVED:
                message = (
                    f"{node.name} has not approved the grammar of run {state.run.name}. Its owner can, with: "
                    f"flea approve DIR {grammar_digest(state.settings.grammar)}"
                )
            log.warning("trouble", message, node=node.name, code=pb.Trouble.Name(code))  # type: ignore[arg-type]
        state.count(node.name)
        self.notify()

    def _read_data_version(self) -> int:
        return int(self.store.execute("PRAGMA data_version").fetchone()[0])

    def refresh(self) -> None:
        """Take in what commands wrote. This precedes each request, so a revocation holds at once."""
        if (version := self._read_data_version()) == self._data_version:
            return
        self._data_version, before, columns = version, self.members.nodes, self.state.columns()
        self.members.reload()
        for name, node in self.members.nodes.items():
            old = before.get(name)
            if node.state == "revoked" and (old is None or old.state != "revoked"):
                log.warning("revoked", f"{name} was revoked", node=name)
            elif old is None or old.invitation != node.invitation:
                log.info("invited", f"{name} was invited", node=name)
        self.state.revision += columns != self.state.columns()
        self.reread_queue()
        self.fill_empty_round()

    def fill_empty_round(self) -> None:
        """If all of a round's workers were revoked, those who wait for the next round take this one."""
        state = self.state
        if state.phase == "round" and not state.tally.learners:
            for name, node in self.members.nodes.items():
                if state.is_in(name) and not node.newcomer:
                    state.update_entrant(node, first_round=state.stage)
