"""A worker's connection to its master. It outlasts every outage, and gives up at the first refusal."""

import random
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import grpc
from grpc import StatusCode

import flea
from flea.errors import FleaError, InputError
from flea.network.certificates import holder_of, signing_request
from flea.network.channels import TOO_FAST, dial
from flea.network.tokens import Token
from flea.network.wire import PROTOCOL, printable
from flea.settings import Settings
from flea.settings.configuration import settings_from_json
from flea.storage.logs import Log
from flea.v1 import federation_pb2 as pb
from flea.v1.federation_pb2_grpc import FederationStub
from flea_worker.node.identity import JOINING_KEY_FILE, Identity, certified, joining_key, save_identity
from flea_worker.node.state import last_state, write_state

FIRST_PAUSE_S = 0.1
LONGEST_PAUSE_S = 10.0
REMINDER_S = 60.0
CALL_TIMEOUT_S = 120.0
_PASSING = (
    *(StatusCode.UNAVAILABLE, StatusCode.DEADLINE_EXCEEDED, StatusCode.CANCELLED),
    *(StatusCode.INTERNAL, StatusCode.UNKNOWN),  # what a connection that breaks mid-message gives
)

log = Log("flea.worker")
Reply = TypeVar("Reply")


class Refused(FleaError):
    """Trying again would not help."""


class RunOver(Exception):
    """The master has exited, and is not expected back."""


@dataclass(frozen=True)
class Terms:
    """What the master tells a worker before it starts."""

    settings: Settings
    newcomer: bool
    simulated: bool


class Link:
    def __init__(self, home: Path, identity: Identity, address: str | None = None) -> None:
        self.identity, self._home = identity, home
        self._address = address or identity.address
        self._channel: grpc.Channel | None = None
        self._pause_s, self._remind_s = FIRST_PAUSE_S, 0.0
        self._finished = last_state(home) == "finished"
        self.master_returns = True  # after it has stopped listening

    @classmethod
    def joining(cls, home: Path, token: Token, address: str | None = None) -> "Link":
        """Spend a token on a certificate for a key of our own."""
        key = joining_key(home)
        link = cls(home, Identity(token.address, token.credentials, token.holder.fingerprint), address)
        link._finished = False
        request = pb.JoinRequest(protocol=PROTOCOL, signing_request=signing_request(key))
        reply = link._persist(lambda stub: stub.Join(request, timeout=CALL_TIMEOUT_S))
        link._adopt(certified(link.identity, key, reply.pem))
        (home / JOINING_KEY_FILE).unlink()
        log.info("enrolled", f"enrolled as {link.identity.name}")
        return link

    def greet(self) -> Terms:
        hello = pb.Hello(protocol=PROTOCOL, version=flea.__version__)
        welcome = self._persist(lambda stub: stub.Greet(hello, timeout=CALL_TIMEOUT_S))
        if welcome.protocol != PROTOCOL:
            raise Refused(
                f"Incompatible version: the master speaks protocol {welcome.protocol} and this worker "
                f"protocol {PROTOCOL}. Install the master's version of FLEA."
            )
        try:
            return Terms(settings_from_json(welcome.settings_json), welcome.newcomer, welcome.simulated)
        except InputError as error:
            raise Refused(
                f"The master's settings cannot be used: {printable(str(error))} "
                "Install the master's version of FLEA."
            ) from None

    def assignments(self, settings: Settings) -> Iterator[pb.Assignment]:
        """For ever. After a break the master asks again for whatever it has not stored."""
        hello = pb.Hello(
            protocol=PROTOCOL, version=flea.__version__, settings_digest=settings.learning_digest()
        )
        while True:
            try:
                yield from self._attend(hello)
                self.close()
                self._pause()
            except grpc.RpcError as error:
                self._recover(error)

    def _attend(self, hello: pb.Hello) -> Iterator[pb.Assignment]:
        stream = self._stub().Attend(hello)
        try:
            if ("flea-admitted", "1") in (stream.initial_metadata() or ()):
                write_state(self._home, "finished" if self._finished else "connected")
                log.info("connected", f"connected to {self._address} as {self.identity.name}")
                self._pause_s, self._remind_s = FIRST_PAUSE_S, 0.0
            for assignment in stream:
                if assignment.HasField("renewal"):
                    self._adopt(
                        certified(self.identity, self.identity.credentials.key, assignment.renewal.pem)
                    )
                    log.info("renewed", "the certificate was renewed")
                    return
                if self._finished:
                    self._finished = False
                    write_state(self._home, "connected")
                yield assignment
                if self._channel is None:  # the answer did not get through
                    return
        finally:
            stream.cancel()

    def answer(self, answer: pb.Answer) -> None:
        answer.sender = self.identity.name
        try:
            self._stub().Submit(answer, timeout=CALL_TIMEOUT_S)
        except grpc.RpcError as error:
            self._recover(error)

    def last_word(self, answer: pb.Answer) -> None:
        """An answer that is not worth a second try."""
        answer.sender = self.identity.name
        with suppress(grpc.RpcError):
            self._stub().Submit(answer, timeout=10)

    def close(self) -> None:
        if self._channel is not None:
            self._channel.close()
            self._channel = None

    def _adopt(self, identity: Identity) -> None:
        save_identity(self._home, identity)
        self.identity = identity
        self.close()

    def _stub(self) -> FederationStub:
        if self._channel is None:
            self._channel = dial(self._address, self.identity.credentials)
        return FederationStub(self._channel)

    def _persist(self, call: Callable[[FederationStub], Reply]) -> Reply:
        while True:
            try:
                return call(self._stub())
            except grpc.RpcError as error:
                self._recover(error)

    def _recover(self, error: grpc.RpcError) -> None:
        self.close()
        details = error.details() or ""
        if refusal := self._refusal(error.code(), details):
            raise Refused(refusal)
        if self._finished or (not self.master_returns and "Connection refused" in details):
            raise RunOver
        if time.monotonic() >= self._remind_s:
            self._remind_s = time.monotonic() + REMINDER_S
            write_state(self._home, "connecting")
            reason = printable(details.rpartition("last error: ")[2], 200)
            log.warning(
                "unreachable", f"cannot reach the master at {self._address}; will keep trying ({reason})"
            )
        self._pause()

    def _pause(self) -> None:
        time.sleep(self._pause_s * random.uniform(0.5, 1))  # so that workers do not all return at once
        self._pause_s = min(1.6 * self._pause_s, LONGEST_PAUSE_S)

    def _refusal(self, code: StatusCode, details: str) -> str | None:
        if code == StatusCode.UNIMPLEMENTED:
            return f"Incompatible version: {self._address} speaks another protocol. Install its FLEA."
        if code not in _PASSING and details != TOO_FAST:
            return f"The master refused this worker: {printable(details)}"
        if "CERTIFICATE_VERIFY_FAILED" in details:
            if "not yet valid" in details or "has expired" in details:
                return "The master's certificate is not valid at this time. Check both machines' clocks."
            return (
                f"Wrong authority: the server at {self._address} is not the master that issued this worker's "
                "token. Check the address, or ask the operator for a new token and use a new --home."
            )
        # TLS turns an expired certificate away without a word.
        holder = holder_of(self.identity.credentials.certificate)
        if time.time() > holder.expires_s:
            what = "token" if holder.kind == "invitation" else "worker's certificate"
            return f"The {what} has expired. Ask the operator for a new token."
        return None
