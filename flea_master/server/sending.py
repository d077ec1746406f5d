"""Sending assignments to thousands of workers, within bounds of time and memory."""

import asyncio
from typing import Any

import grpc

from flea.v1 import federation_pb2 as pb

MOST_AT_ONCE = 64
LONGEST_TURN_S = 1.0
_MOST_KEPT = 64


class Sender:
    """gRPC copies a message until its worker has read it, so the writes take turns."""

    def __init__(self) -> None:
        self._turns = asyncio.Semaphore(MOST_AT_ONCE)
        self._batches: dict[int, tuple[pb.Assignment, bytes]] = {}  # by id, which holding it keeps unique

    def serialise(self, assignment: pb.Assignment) -> bytes:
        """A batch of models is one message for all workers, and is serialised once."""
        if not assignment.HasField("evaluate") or assignment.evaluate.previous:
            return assignment.SerializeToString()
        if id(assignment) not in self._batches:
            if len(self._batches) >= _MOST_KEPT:
                self._batches.clear()
            self._batches[id(assignment)] = assignment, assignment.SerializeToString()
        return self._batches[id(assignment)][1]

    async def send(self, context: grpc.aio.ServicerContext[Any, Any], assignment: pb.Assignment) -> None:
        """A worker that does not read loses its turn, and holds nobody up."""
        await self._turns.acquire()
        held = [self._turns]

        def release() -> None:
            while held:
                held.pop().release()

        timer = asyncio.get_running_loop().call_later(LONGEST_TURN_S, release)
        try:
            await context.write(assignment)
        finally:
            timer.cancel()
            release()
