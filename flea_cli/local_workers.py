"""The workers of `flea run`, in child processes. What loads numba is imported only there."""

import logging
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING

from flea.network.tokens import token_from_text
from flea.storage.memory import keep_freed_memory
from flea_cli.child_processes import ToParent
from flea_cli.run_folder import WORKERS_FOLDER
from flea_master.home import Home
from flea_worker.record import Record

if TYPE_CHECKING:
    from flea_worker.node.run import WorkerOptions

POOLED_WORKERS = "the workers' process"


@dataclass(frozen=True)
class LocalWorker:
    """It is also a site's `NodeData`, of a record that was read already."""

    record: Record
    master: Home
    token: str | None

    def options(self, threads: int) -> "WorkerOptions":
        from flea_worker.node.run import WorkerOptions

        home = self.master.path / WORKERS_FOLDER / self.record.name
        token = token_from_text(self.token) if self.token else None
        address = self.master.address
        return WorkerOptions(home, token, address, threads, exit_when_done=True, master_returns=False)

    def read(self) -> Record:
        return replace(self.record, warnings=())  # which were said as it was read

    def reader(self) -> Callable[[], Record]:
        return self.read

    def has_changed(self) -> bool:
        return False


def be_worker(pipe: Connection, worker: LocalWorker, threads: int) -> None:
    from flea_worker.node.run import run_worker

    keep_freed_memory()
    run_worker(worker.read, worker.options(threads), ToParent(pipe, logging.WARNING))


def be_pooled_workers(pipe: Connection, workers: list[LocalWorker], processes: int, threads: int) -> None:
    """As with a process each, the first failure stops the run, whose results would lack a patient."""
    from flea_cli.site.node_threads import NodeThreads
    from flea_cli.site.pool import Pool

    with closing(Pool(processes)) as pool:
        nodes = NodeThreads(pool, console := ToParent(pipe, logging.WARNING))
        for worker in workers:
            nodes.start(worker.record.name, worker, worker.options(threads))
        while nodes.running:
            for name, error in nodes.wait().items():
                if error:
                    console.acquire()  # for good: the pipe's next message is the failure
                    error.args = (f"worker {name}: {error}",)
                    raise error
