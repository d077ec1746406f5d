"""Who is connected, and how the rounds and the connections wake each other."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from flea.storage.logs import Log
from flea.v1 import federation_pb2 as pb
from flea_master.home import Home
from flea_master.members.roster import Node
from flea_master.runs.assignments import takes_part
from flea_master.runs.state import Ledger
from flea_master.runs.status import Status, take_status

log = Log("flea.master")


@dataclass(eq=False)
class Session:
    """One worker's open stream."""

    name: str
    wake: asyncio.Event = field(default_factory=asyncio.Event)
    asked: pb.Assignment | None = None
    busy: bool = False  # it has not answered `asked`


class Connections:
    def __init__(self, home: Home, ledger: Ledger) -> None:
        self.home, self.ledger = home, ledger
        self.sessions: dict[str, Session] = {}
        self.outcome: pb.Outcome | None = None
        self.published_revision = -1  # of the ledger, when the result files were written
        self.refusals: Counter[str] = Counter()
        self.closing = False
        self._changed = asyncio.Event()
        self._fault: BaseException | None = None
        self._loop = asyncio.get_running_loop()

    def status(self) -> Status:
        """For the event loop's own thread."""
        return take_status(self.home, self.ledger, time.time())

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

    def enter(self, node: Node, version: str) -> Session:
        """A new stream replaces an older one, which may be dead without our knowing it yet."""
        ledger, name = self.ledger, node.name
        if node.first_round is None:
            ledger.update_node(name, connected=True, first_round=ledger.stage + 1)
            self._fill_empty_round()
            log.info("joined", f"{name} joined with FLEA {version} {self._prospect(name)}", node=name)
        else:
            ledger.update_node(name, connected=True)
            log.info("returned", f"{name} is back", node=name)
        if older := self.sessions.get(name):
            older.wake.set()
        session = self.sessions[name] = Session(name)
        self.notify()
        return session

    def _prospect(self, name: str) -> str:
        node = self.ledger.nodes[name]
        if node.newcomer:
            return "as a newcomer, to score the final models"
        if node.first_round and node.first_round <= self.ledger.settings.rounds:
            return f"and enters round {node.first_round}"
        return "after the last round began: it will score the final models and evolve its own"

    def leave(self, session: Session) -> None:
        if self.closing or self.sessions.get(session.name) is not session:
            return
        del self.sessions[session.name]
        self.ledger.update_node(session.name, connected=False)
        node = self.ledger.nodes[session.name]
        if node.active and not node.dismissed:
            log.info("away", f"{node.name} disconnected", node=node.name)
        self.notify()

    def refresh(self) -> None:
        """Called before each request is served and each assignment sent, so a revocation holds at once."""
        if (before := self.ledger.refresh()) is not None:
            self._log_roster_changes(before)
            self._fill_empty_round()
            self.wake_all()
            self.notify()

    def _log_roster_changes(self, before: Mapping[str, Node]) -> None:
        for name, node in self.ledger.nodes.items():
            old = before.get(name)
            if node.state == "revoked" and (old is None or old.state != "revoked"):
                log.warning("revoked", f"{name} was revoked", node=name)
            elif old is None or old.invitation != node.invitation:
                log.info("invited", f"{name} was invited", node=name)

    def _fill_empty_round(self) -> None:
        """If all of a round's workers were revoked, those who wait for the next round take this one."""
        ledger = self.ledger
        if ledger.phase == "round" and not any(takes_part(ledger, node) for node in ledger.nodes.values()):
            for node in [node for node in ledger.nodes.values() if node.active and not node.newcomer]:
                ledger.update_node(node.name, first_round=ledger.stage)
