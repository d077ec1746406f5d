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
from flea.network.wire import PROTOCOL, BadMessage
from flea.v1 import federation_pb2 as pb
from flea.v1.federation_pb2_grpc import FederationServicer
from flea_master.members.authority import read_authority
from flea_master.members.roster import Node, NotWelcome, check_member, enrol
from flea_master.runs import offers
from flea_master.runs.connections import Connections, Session, log
from flea_master.runs.entrants import trouble_text
from flea_master.runs.facts import owe_outcomes_again
from flea_master.server import streams
from flea_master.server.rate_limits import RateLimits, holder_of_pem
from flea_master.server.sending import Sender
from flea_master.server.streams import Refusal

Context = grpc.aio.ServicerContext[Any, Any]
RENEWAL_SHARE = 2 / 3  # of its life that a certificate has left when it is renewed
ATTEND_COST = 10  # in requests: each is a commit and a line of the log


class Service(FederationServicer):
    def __init__(self, connections: Connections) -> None:
        self._connections = connections
        self._authority = read_authority(connections.home.path)
        self._life = timedelta(days=connections.home.certificate_days)
        self._rate_limits, self._sender = RateLimits(), Sender()

    def add_to(self, server: grpc.aio.Server) -> None:
        """As the generated `add_FederationServicer_to_server`, but with our own serialiser."""
        unary, stream = grpc.unary_unary_rpc_method_handler, grpc.unary_stream_rpc_method_handler
        handlers: dict[str, Any] = {
            "Join": unary(self.Join, pb.JoinRequest.FromString, pb.Certificate.SerializeToString),
            "Greet": unary(self.Greet, pb.Hello.FromString, pb.Welcome.SerializeToString),
            "Attend": stream(self.Attend, pb.Hello.FromString, self._sender.serialise),
            "Submit": unary(self.Submit, pb.Answer.FromString, pb.Receipt.SerializeToString),
        }
        server.add_generic_rpc_handlers(
            [grpc.method_handlers_generic_handler("flea.v1.Federation", handlers)]
        )

    async def Join(self, request: pb.JoinRequest, context: Context) -> pb.Certificate:
        async with self._call(context) as holder:
            _check_protocol(request.protocol)
            try:
                key = requested_key(request.signing_request)
            except ValueError:
                raise BadMessage("The signing request is damaged, or its key is not on P-256.") from None
            connections, name = self._connections, holder.name
            connections.refresh()
            if enrol(connections.store, holder, fingerprint(key), time.time()):
                log.info("enrolled", f"{name} used its token and has a certificate", node=name)
            owe_outcomes_again(connections.store, name)
            connections.members.reread(name)
            connections.members.update(name, certificate_expires_s=time.time() + self._life.total_seconds())
            connections.state.count(name)
            return self._issue(name, key)

    async def Greet(self, request: pb.Hello, context: Context) -> pb.Welcome:
        async with self._call(context) as holder:
            node = self._caller(request, holder)
            streams.turn_away_if_older(self._connections, node, greeting=True)
            return offers.welcome(self._connections, node)

    async def Attend(self, request: pb.Hello, context: Context) -> None:  # type: ignore[override]
        async with self._call(context, cost=ATTEND_COST) as holder:
            session = streams.admit(self._connections, self._caller(request, holder), request)
            try:
                await context.send_initial_metadata((("flea-admitted", "1"),))
                await self._attend(session, holder, context)
            finally:
                self._connections.disconnect(session)

    def _caller(self, hello: pb.Hello, holder: Holder) -> Node:
        _check_protocol(hello.protocol)
        return self._connections.members.update(
            self._member(holder).name, single_run=not hello.many_runs, certificate_expires_s=holder.expires_s
        )

    async def _attend(self, session: Session, holder: Holder, context: Context) -> None:
        connections, renew_s = (
            self._connections,
            holder.expires_s - self._life.total_seconds() * RENEWAL_SHARE,
        )
        while not connections.closing:
            session.wake.clear()
            node = self._member(holder)
            if connections.sessions.get(node.name) is not session:
                if session.over:
                    return
                raise Refusal(
                    StatusCode.ALREADY_EXISTS,
                    "Another process has connected with this worker's identity. Run one worker a home.",
                )
            if idle := not (session.busy or session.over):
                if time.time() >= renew_s:
                    assignment: pb.Assignment | None = self._renewal(holder, context)
                else:
                    assignment = offers.next_message(connections, session, node)
                if assignment and assignment != session.sent:
                    session.sent, session.busy, idle = assignment, True, False
                    if assignment.HasField("run_over") and not assignment.run_over.closing:
                        session.over = True
                        if session.was_asked:  # a queue of short runs is not too many requests
                            self._rate_limits.spend(holder, time.monotonic(), -ATTEND_COST / 2)
                    await self._sender.send(context, assignment)
            with suppress(TimeoutError):
                async with asyncio.timeout(max(0.0, renew_s - time.time()) if idle else None):
                    await session.wake.wait()

    def _renewal(self, holder: Holder, context: Context) -> pb.Assignment:
        log.info("renewed", f"{holder.name} was sent a new certificate", node=holder.name)
        key = public_key_of(load_certificate(_peer_pem(context)))
        return pb.Assignment(renewal=self._issue(holder.name, key))

    def _issue(self, name: str, key: EllipticCurvePublicKey) -> pb.Certificate:
        return pb.Certificate(pem=certificate_pem(self._authority.issue(name, "worker", key, self._life)))

    async def Submit(self, request: pb.Answer, context: Context) -> pb.Receipt:
        async with self._call(context) as holder:
            connections, state, node = self._connections, self._connections.state, self._member(holder)
            if request.sender != node.name:
                raise NotWelcome("The message bears another node's name than its certificate.")
            rows = len(state.finalists)
            if request.HasField("trouble"):
                self._hear_trouble(request, node, holder)
            elif streams.accept(connections, node, request):
                self._rate_limits.spend(holder, time.monotonic(), -1)  # what we asked for is never too often
            if session := connections.sessions.get(node.name):
                session.busy = False
                session.wake.set()
            if state.phase in ("matrix", "done") and len(state.finalists) > rows:
                connections.wake_all()
            connections.notify()
            return pb.Receipt()

    def _hear_trouble(self, answer: pb.Answer, node: Node, holder: Holder) -> None:
        sits_out = streams.accept_sitting_out(self._connections, node, answer)
        if not sits_out and self._rate_limits.may_complain(holder, time.monotonic()):
            log.warning(
                "trouble", f"{node.name} cannot go on: {trouble_text(answer.trouble)}", node=node.name
            )

    def _member(self, holder: Holder) -> Node:
        self._connections.refresh()
        return check_member(self._connections.members.nodes.get(holder.name), holder, time.time())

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
