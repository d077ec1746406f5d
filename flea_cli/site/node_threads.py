"""Nodes in one process. Each is a worker in a thread of its own, which hands its work to the pool."""

import importlib
import logging
import queue
import threading
import traceback
from contextlib import suppress
from functools import partial

from flea.errors import FleaError
from flea.storage.open_files import cause_and_remedy
from flea_cli.site.pool import Pool
from flea_cli.site.pooled_member import NodeData, PooledMember
from flea_worker.node.run import WorkerOptions, run_node


def import_reports() -> None:
    """Before a fork, so that no process does it for itself."""
    with suppress(Exception):  # each worker will say why it has no report
        importlib.import_module("flea_worker.report")
        importlib.import_module("flea.pages.rendering").compile_templates("flea_worker.report")


class _Named(logging.Handler):
    """Says whose event it is, on a console that all share."""

    def __init__(self, node: str, console: logging.Handler) -> None:
        super().__init__(console.level)
        self._node, self._console = node, console

    def emit(self, record: logging.LogRecord) -> None:
        fields = {**getattr(record, "fields", {}), "node": self._node}
        named = {"msg": f"{self._node}: {record.getMessage()}", "args": None, "fields": fields}
        self._console.handle(logging.makeLogRecord(vars(record) | named))


class NodeThreads:
    def __init__(self, pool: Pool, console: logging.Handler) -> None:
        self.running: set[str] = set()
        self._pool, self._console = pool, console
        self._ended: queue.SimpleQueue[tuple[str, FleaError | None]] = queue.SimpleQueue()

    def start(self, name: str, data: NodeData, options: WorkerOptions) -> None:
        self.running.add(name)
        threading.Thread(target=self._live, args=(name, data, options), name=name, daemon=True).start()

    def wait(self, timeout_s: float | None = None) -> dict[str, FleaError | None]:
        """The nodes that have ended, as soon as there is one, each with its error if it failed."""
        ended: dict[str, FleaError | None] = {}
        with suppress(queue.Empty):
            while True:
                ended.update([self._ended.get(block=not ended, timeout=timeout_s)])
        self.running -= ended.keys()
        return ended

    def _live(self, name: str, data: NodeData, options: WorkerOptions) -> None:
        failure = None
        try:
            run_node(partial(PooledMember, self._pool, data, options), options, _Named(name, self._console))
        except FleaError as error:
            failure = error
        except OSError as error:
            failure = FleaError(
                f"Cannot go on in {options.home}: {cause_and_remedy(error, 'Put that right.')}"
            )
        except Exception:  # a bug, which must stop no other node
            failure = FleaError(f"It met a bug. Please report this: {traceback.format_exc()}")
        self._ended.put((name, failure))
