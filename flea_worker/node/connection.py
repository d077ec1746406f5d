"""A worker's connection to its master. It outlasts every outage, and gives up at the first refusal."""

import random
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import grpc
from google.protobuf.message import Message
from grpc import StatusCode

import flea
from flea.errors import FleaError
from flea.network.certificates import Key, holder_of, signing_request
from flea.network.channels import TOO_FAST, dial
from flea.network.proxies import explain_failure, route_to
from flea.network.tokens import Token
from flea.network.wire import PROTOCOL, printable
from flea.storage.logs import Log
from flea.v1 import federation_pb2 as pb
from flea.v1.federation_pb2_grpc import FederationStub
from flea_worker.node.identity import JOINING_KEY_FILE, Identity, certified, joining_key, save_identity
from flea_worker.node.offer import RunOffer, offer_from_wire
from flea_worker.node.owner.approvals import Joined, write_joined
from flea_worker.node.owner.ledger import record_message
from flea_worker.node.state import last_state, write_state

FIRST_PAUSE_S = 0.1
LONGEST_PAUSE_S = 10.0
REMINDER_S = 60.0
OWNER_POLL_S = 0.5
CALL_TIMEOUT_S = 120.0
_PASSING = (
    *(StatusCode.UNAVAILABLE, StatusCode.DEADLINE_EXCEEDED, StatusCode.CANCELLED),
    *(StatusCode.INTERNAL, StatusCode.UNKNOWN),  # what a connection that breaks mid-message gives
)


class Refused(FleaError):
    """Trying again would not help."""


class NotAMember(Refused):
    """The master does not accept this node's key."""


class MasterGone(Exception):
    """The master has exited, and is not expected back."""


def _hello() -> pb.Hello:
    return pb.Hello(protocol=PROTOCOL, version=flea.__version__, many_runs=True)


class MasterConnection:
    def __init__(self, home: Path, identity: Identity, log: Log, address: str | None = None) -> None:
        self.identity, self._home, self._log = identity, home, log
        self._address = address or identity.address
        self._route = route_to(self._address)
        self._channel: grpc.Channel | None = None
        self._stream: Any = None
        self._run_id = 0
        self._offer: RunOffer | None = None
        self._pause_s, self._remind_s, self._grace_ends_s = FIRST_PAUSE_S, 0.0, 0.0
        self._finished = last_state(home) == "finished"
        self.master_returns = True  # after it has stopped listening

    @classmethod
    def joining(cls, home: Path, token: Token, log: Log, address: str | None = None) -> "MasterConnection":
        """Spend a token on a certificate for a key of our own."""
        write_joined(home, Joined(greeted=False))
        connection = cls._spending(home, token, joining_key(home), log, address)
        (home / JOINING_KEY_FILE).unlink()
        return connection

    @classmethod
    def _spending(
        cls, home: Path, token: Token, key: Key, log: Log, address: str | None
    ) -> "MasterConnection":
        connection = cls(
            home, Identity(token.address, token.credentials, token.holder.fingerprint), log, address
        )
        connection._finished = False
        reply = connection._persist(
            "Join", pb.JoinRequest(protocol=PROTOCOL, signing_request=signing_request(key))
        )
        connection._adopt(certified(connection.identity, key, reply.pem))
        log.info("enrolled", f"enrolled as {connection.identity.name}")
        return connection

    def _send(self, call: str, message: Message, timeout_s: float | None = CALL_TIMEOUT_S) -> Any:
        """Every message that leaves the node passes here, and is recorded first."""
        offer = self._offer if call in ("Attend", "Submit") else None
        is_report = isinstance(message, pb.Answer) and message.HasField("report")
        run, settings_json = (
            (offer.run, offer.settings_json if is_report else None) if offer else (None, None)
        )
        record_message(self._home, self._address, run, call, message.SerializeToString(), settings_json)
        if self._channel is None:
            self._channel = dial(self._address, self.identity.credentials, self._route)
        return getattr(FederationStub(self._channel), call)(message, timeout=timeout_s)

    def grant_grace(self, seconds: float) -> None:
        """How long a master that had exited may take to come back."""
        self._grace_ends_s = time.monotonic() + seconds

    def greet(self, token: Token | None = None) -> RunOffer:
        try:
            welcome = self._persist("Greet", _hello())
        except NotAMember as refusal:
            if not (token and self._enrol_again(token)):
                raise refusal from None
            welcome = self._persist("Greet", _hello())
        if welcome.protocol != PROTOCOL:
            raise Refused(
                f"Incompatible version: the master speaks protocol {welcome.protocol} and this worker "
                f"protocol {PROTOCOL}. Install the master's version of FLEA."
            )
        self._run_id = welcome.run.id
        self._offer = offer_from_wire(welcome)
        return self._offer

    def _enrol_again(self, token: Token) -> bool:
        """A master restored from a backup may not know that the token was spent on our key."""
        try:
            key = self.identity.credentials.key
            self.identity = self._spending(self._home, token, key, self._log, self._address).identity
        except Refused:
            return False
        return True

    def stand_by(self, about_run: pb.Hello, until: Callable[[], bool] | None) -> pb.Assignment | None:
        """The master's next word, or None once `until` holds."""
        if until is None:
            return next(self.assignments(about_run))
        over, woken = threading.Event(), threading.Event()

        def watch() -> None:
            while not over.wait(OWNER_POLL_S):
                if woken.is_set() or until():
                    woken.set()
                    if (stream := self._stream) is not None:
                        stream.cancel()

        watcher = threading.Thread(target=watch, name="flea-owner", daemon=True)
        watcher.start()
        try:
            return next(self.assignments(about_run, woken.is_set), None)
        finally:
            over.set()
            watcher.join()

    def assignments(
        self, about_run: pb.Hello, stop: Callable[[], bool] = lambda: False
    ) -> Iterator[pb.Assignment]:
        """Until `stop`. After a break the master asks again for whatever it has not stored."""
        hello = _hello()
        hello.MergeFrom(about_run)
        while not stop():
            try:
                yield from self._attend(hello)
                self.close()
                self._pause()
            except grpc.RpcError as error:
                if not stop():
                    self._recover(error)

    def _attend(self, hello: pb.Hello) -> Iterator[pb.Assignment]:
        """The last run's stream stays open until this one is, so the node is not away between runs."""
        older, stream = self._stream, self._send("Attend", hello, None)
        self._stream = stream
        if ("flea-admitted", "1") in (stream.initial_metadata() or ()):
            write_state(self._home, "finished" if self._finished else "connected")
            if older is None:
                self._log.info("connected", f"connected to {self._address} as {self.identity.name}")
            self._pause_s, self._remind_s, self._grace_ends_s = FIRST_PAUSE_S, 0.0, 0.0
        if older is not None:
            older.cancel()
        for assignment in stream:
            if assignment.HasField("renewal"):
                self._adopt(certified(self.identity, self.identity.credentials.key, assignment.renewal.pem))
                self._log.info("renewed", "the certificate was renewed")
                return
            if self._finished:
                self._finished = False
                write_state(self._home, "connected")
            yield assignment
            if self._channel is None:  # the answer did not get through
                return

    def answer(self, answer: pb.Answer) -> None:
        answer.sender, answer.run_id = self.identity.name, self._run_id
        try:
            self._send("Submit", answer)
        except grpc.RpcError as error:
            self._recover(error)

    def last_word(self, answer: pb.Answer) -> None:
        """An answer that is not worth a second try."""
        answer.sender, answer.run_id = self.identity.name, self._run_id
        with suppress(grpc.RpcError):
            self._send("Submit", answer, 10)

    def close(self) -> None:
        if self._stream is not None:
            self._stream.cancel()
        if self._channel is not None:
            self._channel.close()
        self._channel = self._stream = None

    def _adopt(self, identity: Identity) -> None:
        save_identity(self._home, identity)
        self.identity = identity
        self.close()

    def _persist(self, call: str, message: Message) -> Any:
        while True:
            try:
                return self._send(call, message)
            except grpc.RpcError as error:
                self._recover(error)

    def _recover(self, error: grpc.RpcError) -> None:
        self.close()
        details = error.details() or ""
        if refusal := self._refusal(error.code(), details):
            unknown = error.code() == StatusCode.PERMISSION_DENIED and "was revoked" in details
            raise (NotAMember if unknown else Refused)(refusal)
        given_up = self._finished and time.monotonic() >= self._grace_ends_s
        if given_up or (not self.master_returns and "Connection refused" in details):
            raise MasterGone
        if time.monotonic() >= self._remind_s and not self._finished:
            self._remind_s = time.monotonic() + REMINDER_S
            write_state(self._home, "connecting")
            reason = explain_failure(self._route, printable(details.rpartition("last error: ")[2], 200))
            self._log.warning(
                "unreachable", f"cannot reach the master at {self._address}; will keep trying ({reason})"
            )
        self._pause()

    def _pause(self) -> None:
        pause_s = min(self._pause_s, 1.0) if self._finished else self._pause_s
        time.sleep(pause_s * random.uniform(0.5, 1))  # so that workers do not all return at once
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
