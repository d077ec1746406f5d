"""How many connections the limit on open files leaves room for."""

import time

from flea.network.channels import Options
from flea.storage.open_files import RAISE_THE_LIMIT, open_file_limit, raise_open_file_limit
from flea_master.runs.connections import Connections, log

SPARE_FILES = 96  # for the store, the result files, imports and the live page's connections
FEWEST_CONNECTIONS = 4
REMINDER_S = 60.0


class Capacity:
    """gRPC would accept connections until no file was left for the store, so it is given a ceiling."""

    def __init__(self) -> None:
        raise_open_file_limit()
        self._limit = open_file_limit()
        self._most = self._limit and max(FEWEST_CONNECTIONS, self._limit - SPARE_FILES)
        self._next_s = 0.0

    @property
    def options(self) -> Options:
        return [("grpc.max_allowed_incoming_connections", min(self._most, 2**30))] if self._most else []

    def warn_if_short(self, connections: Connections) -> None:
        nodes = connections.members.nodes
        if not self._most or len(nodes) <= self._most or time.monotonic() < self._next_s:
            return
        if (wanted := sum(node.state != "revoked" for node in nodes.values())) > self._most:
            self._next_s = time.monotonic() + REMINDER_S
            message = (
                f"the limit of {self._limit} open files lets only {self._most} of the {wanted} nodes connect "
                f"at once, and the rest are turned away. They need {wanted + 2 * SPARE_FILES}. "
                f"{RAISE_THE_LIMIT}"
            )
            log.warning("open_files", message, limit=self._limit, nodes=wanted)
