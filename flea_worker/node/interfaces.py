"""What a node's connection asks of its work, which a worker does itself and a site in a pool of processes."""

from typing import Protocol

from flea.storage.logs import Log
from flea.v1 import federation_pb2 as pb
from flea_worker.node.offer import RunOffer


class Part(Protocol):
    """As `Participant`."""

    def resume(self) -> None: ...

    def evolve(self, assignment: pb.Evolve) -> pb.Report: ...

    def evaluate(self, assignment: pb.Evaluate) -> pb.Column: ...

    def keep(self, outcome: pb.Outcome) -> None: ...


class Entrant(Protocol):
    """As `Member`."""

    @property
    def log(self) -> Log: ...

    def notice(self, offer: RunOffer) -> None: ...

    def enter(self, offer: RunOffer) -> tuple[Part, pb.Hello]: ...
