"""A node's `Member` and `Participant` as its thread sees them: each call is a job for the pool."""

import secrets
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, cast

from flea.errors import FleaError
from flea.storage.logs import Log
from flea.v1 import federation_pb2 as pb
from flea_cli.site.jobs import Job, Step
from flea_cli.site.pool import Crashed, Pool
from flea_worker.node.identity import Identity
from flea_worker.node.offer import RunOffer, SitsOut
from flea_worker.node.owner.consent import note_first_offer
from flea_worker.node.run import WorkerOptions
from flea_worker.record import Record

MOST_CRASHES = 3
_MENDED_BY_DATA = (pb.TROUBLE_UNREADABLE_DATA, pb.TROUBLE_TOO_LITTLE_DATA, pb.TROUBLE_NO_SENSOR)
_SAID_AT_EACH_REBUILD = ("policy", "data_changed", "missing_inputs")


class NodeData(Protocol):
    def reader(self) -> Callable[[], Record]:
        """What a process of the pool calls for the record as it is now."""

    def has_changed(self) -> bool:
        """Since the last `reader`."""


class PooledMember:
    def __init__(self, pool: Pool, data: NodeData, options: WorkerOptions, _: Identity, log: Log) -> None:
        self.log, self._pool, self._data, self._options = log, pool, data, options

    def notice(self, offer: RunOffer) -> None:
        note_first_offer(self._options.home, offer)

    def enter(self, offer: RunOffer) -> tuple["PooledParticipant", pb.Hello]:
        part = PooledParticipant(self._pool, self._data, self._options, offer, self.log)
        return part, part.call("enter", self._data.reader())


class PooledParticipant:
    def __init__(self, pool: Pool, data: NodeData, options: WorkerOptions, offer: RunOffer, log: Log) -> None:
        self._pool, self._data, self._options, self._offer, self._log = pool, data, options, offer, log
        self._ticket = ""
        self._last_said: dict[str, str] = {}

    def resume(self) -> None:
        self.call("resume")

    def evolve(self, assignment: pb.Evolve) -> pb.Report:
        return cast(pb.Report, self.call("evolve", assignment))

    def evaluate(self, assignment: pb.Evaluate) -> pb.Column:
        return cast(pb.Column, self.call("evaluate", assignment))

    def keep(self, outcome: pb.Outcome) -> None:
        try:
            self.call("keep", outcome)
        except SitsOut as reason:  # the models are written before the report is drawn
            if reason.code != pb.TROUBLE_CRASHED:
                raise
            self._log.warning("no_report", f"could not finish keeping the outcome: {reason}")

    def call(self, step: Step, argument: Any = None) -> Any:
        """A crash is no verdict on the patient until it repeats: the process may just have been killed."""
        home = self._options.home
        for _ in range(MOST_CRASHES):
            last, self._ticket = self._ticket, secrets.token_hex(8)
            job = Job(home, self._options.threads, self._offer, step, argument, self._ticket, last)
            try:
                return self._pool.run(home.name, job, partial(self._hear, step))
            except SitsOut as reason:
                if reason.code in _MENDED_BY_DATA:
                    reason.lifted = self._data.has_changed
                raise
            except Crashed as crash:
                how = str(crash)
                self._log.warning("crashed", f"its work crashed: {how}. {crash.trace}".strip(), step=step)
        error = FleaError(
            f"Its work crashed {MOST_CRASHES} times in a row: {how}. "
            f"Check the free memory and {home}/worker.log."
        )
        raise SitsOut(pb.TROUBLE_CRASHED, error, self._data.has_changed)

    def _hear(self, step: Step, event: tuple[int, str, dict[str, Any]]) -> None:
        level, text, fields = event
        name = fields["event"]
        if (name == "resumed" and step != "resume") or self._last_said.get(name) == text:
            return
        if name in _SAID_AT_EACH_REBUILD:
            self._last_said[name] = text
        self._log.logger.log(level, text, extra={"fields": fields})
