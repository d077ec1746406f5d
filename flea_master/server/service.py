"""The four calls of the protocol."""

import asyncio
import sqlite3
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from datetime import timedelta
from typing import Any

import grpc
from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePublicKey
from grpc import StatusCode

import flea
from flea.language.derivation import BadModel
from flea.network.certificates import (
    Holder,
    certificate_pem,
    fingerprint,
    load_certificate,
    public_key_of,
    requested_key,
)
from flea.network.channels import TOO_FAST
from flea.network.wire import PROTOCOL, BadMessage, printable
from flea.v1 import federation_pb2 as pb
from flea.v1.federation_pb2_grpc import FederationServicer
from flea_master.members.authority import read_authority
from flea_master.members.roster import Node, NotWelcome, check_member, enrol
from flea_master.runs import assignments
from flea_master.runs.connections import Connections, Session, log
from flea_master.server.rate_limits import RateLimits, holder_of_pem

Context = grpc.aio.ServicerContext[Any, Any]
RENEWAL_SHARE = 2 / 3  # of its life that a certificate has left when it is renewed
_TROUBLES = {
    pb.TROUBLE_TOO_LITTLE_DATA: "its record holds too little data for these settings",
    pb.TROUBLE_CHECKPOINT: "its checkpoint is damaged, or no longer matches its data or the settings",
    pb.TROUBLE_BAD_ASSIGNMENT: "it found an assignment invalid",
}


class Refusal(Exception):
    def __init__(self, code: StatusCode, message: str) -> None:
        super().__init__(message)
        self.code = code


class Service(FederationServicer):
    def __init__(self, connections: Connections) -> None:
        self._connections, self._ledger = connections, connections.ledger
        self._authority = read_authority(connections.home.path)
        self._life = timedelta(days=connections.home.certificate_days)
        self._digest = self._ledger.settings.learning_digest()
        self._rate_limits = RateLimits()

    async def Join(self, request: pb.JoinRequest, context: Context) -> pb.Certificate:
        async with self._call(context) as holder:
            _check_protocol(request.protocol)
            try:
                key = requested_key(request.signing_request)
            except ValueError:
                raise BadMessage("The signing request is damaged, or its key is not on P-256.") from None
            if enrol(self._ledger.store, holder, fingerprint(key), time.time()):
                log.info("enrolled", f"{holder.name} used its token and has a certificate", node=holder.name)
            self._ledger.update_node(holder.name)
            return self._issue(holder.name, key)

    async def Greet(self, request: pb.Hello, context: Context) -> pb.Welcome:
        async with self._call(context) as holder:
            _check_protocol(request.protocol)
            newcomer, settings = self._member(holder).newcomer, self._ledger.settings
            return pb.Welcome(
                protocol=PROTOCOL,
                settings_json=settings.model_dump_json(),
                newcomer=newcomer,
                simulated=self._connections.home.simulated,
            )

    async def Attend(self, request: pb.Hello, context: Context) -> None:  # type: ignore[override]
        async with self._call(context, cost=10) as holder:  # each is a commit and a line of the log
            _check_protocol(request.protocol)
            node = self._member(holder)
            if request.settings_digest != self._digest:
                raise Refusal(
                    StatusCode.FAILED_PRECONDITION,
                    "The worker has prepared for other settings than the master's. Restart it, with the "
                    f"master's version of FLEA ({flea.__version__}).",
                )
            self._ledger.keep_fact("settings", self._digest.encode())
            session = self._connections.enter(node, printable(request.version, 20))
            try:
                await context.send_initial_metadata((("flea-admitted", "1"),))
                await self._attend(session, holder, context)
            finally:
                self._connections.leave(session)

    async def _attend(self, session: Session, holder: Holder, context: Context) -> None:
        renew_s = holder.expires_s - self._life.total_seconds() * RENEWAL_SHARE
        while not self._connections.closing:
            session.wake.clear()
            node = self._member(holder)
            if self._connections.sessions.get(node.name) is not session:
                raise Refusal(
                    StatusCode.ALREADY_EXISTS,
                    "Another process has connected with this worker's identity. Run one worker a home.",
                )
            if not session.busy:
                if time.time() >= renew_s:
                    assignment: pb.Assignment | None = self._renewal(holder, context)
                else:
                    assignment = assignments.next_assignment(self._ledger, node) or self._outcome()
                if assignment and assignment != session.asked:
                    session.asked, session.busy = assignment, True
                    await context.write(assignment)
            with suppress(TimeoutError):
                async with asyncio.timeout(None if session.busy else max(0.0, renew_s - time.time())):
                    await session.wake.wait()

    def _outcome(self) -> pb.Assignment | None:
        connections = self._connections
        current = connections.outcome is not None and connections.published_revision == self._ledger.revision
        return pb.Assignment(outcome=connections.outcome) if current else None

    def _renewal(self, holder: Holder, context: Context) -> pb.Assignment:
        log.info("renewed", f"{holder.name} was sent a new certificate", node=holder.name)
        key = public_key_of(load_certificate(_peer_pem(context)))
        return pb.Assignment(renewal=self._issue(holder.name, key))

    def _issue(self, name: str, key: EllipticCurvePublicKey) -> pb.Certificate:
        return pb.Certificate(pem=certificate_pem(self._authority.issue(name, "worker", key, self._life)))

    async def Submit(self, request: pb.Answer, context: Context) -> pb.Receipt:
        async with self._call(context) as holder:
            connections, ledger, node = self._connections, self._ledger, self._member(holder)
            if request.sender != node.name:
                raise NotWelcome("The message bears another node's name than its certificate.")
            rows = len(ledger.finalists)
            if self._accept(request, node, holder):
                self._rate_limits.spend(holder, time.monotonic(), -1)  # what we asked for is never too often
            if session := connections.sessions.get(node.name):
                session.busy = False
                session.wake.set()
            if ledger.phase in ("matrix", "done") and len(ledger.finalists) > rows:
                connections.wake_all()
            if assignments.has_answered(ledger, node) or ledger.phase == "done":
                connections.notify()
            return pb.Receipt()

    def _accept(self, answer: pb.Answer, node: Node, holder: Holder) -> bool:
        ledger, kind = self._ledger, answer.WhichOneof("kind")
        if kind == "trouble":
            if self._rate_limits.may_complain(holder, time.monotonic()):
                reason = _TROUBLES.get(answer.trouble, "see its own log")
                log.warning("trouble", f"{node.name} cannot go on: {reason}", node=node.name)
            return False
        if not node.active or kind is None:
            raise BadMessage("The answer is empty, or comes from a worker that was asked nothing.")
        if kind == "column":
            return assignments.accept_column(ledger, node, answer.column)
        if kind == "outcome_kept":
            session = self._connections.sessions.get(node.name)
            if session and session.asked and session.asked.outcome.closing and not node.dismissed:
                ledger.update_node(node.name, dismissed=True)
            return False
        new, number = assignments.accept_report(ledger, node, answer.report), answer.report.round
        if new and number != ledger.stage:
            message = (
                f"{node.name} is catching up: it has finished round {number} of {ledger.settings.rounds}"
            )
            log.info("late", message, node=node.name, round=number)
        return new

    def _member(self, holder: Holder) -> Node:
        self._connections.refresh()
        return check_member(self._ledger.nodes.get(holder.name), holder, time.time())

    @asynccontextmanager
    async def _call(self, context: Context, cost: float = 1) -> AsyncIterator[Holder]:
        """Names the caller, limits its rate, and turns each refusal into a status and a line of the log."""
        holder = holder_of_pem(_peer_pem(context))
        try:
            if not self._rate_limits.spend(holder, time.monotonic(), cost):
                raise Refusal(StatusCode.RESOURCE_EXHAUSTED, TOO_FAST)
            yield holder
            return
        except Refusal as refusal:
            code, reason = refusal.code, str(refusal)
        except NotWelcome as refusal:
            code, reason = StatusCode.PERMISSION_DENIED, str(refusal)
        except BadModel as refusal:
            code, reason = StatusCode.INVALID_ARGUMENT, str(refusal)
        except sqlite3.Error as fault:
            self._connections.fail(fault)
            await context.abort(StatusCode.UNAVAILABLE, "The master cannot use its store.")
        self._connections.refusals[code.name.lower()] += 1
        if self._rate_limits.may_complain(holder, time.monotonic()):
            log.warning("refused", f"refused {holder.name}: {reason}", node=holder.name, code=code.name)
        await context.abort(code, reason)


def _peer_pem(context: Context) -> bytes:
    (pem,) = context.auth_context()["x509_pem_cert"]
    return pem


def _check_protocol(protocol: int) -> None:
    if protocol != PROTOCOL:
        raise Refusal(
            StatusCode.FAILED_PRECONDITION,
            f"Incompatible version: the worker speaks protocol {protocol} and the master {PROTOCOL}. "
            f"Install the master's version of FLEA ({flea.__version__}).",
        )
