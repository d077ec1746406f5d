"""Jobs in processes of their own, so that one that crashes or runs out of memory takes no other with it."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar

from flea.errors import FleaError

Value = TypeVar("Value")

# A fork inherits the libraries and kernels that are already loaded. Only Linux makes that safe.
_CONTEXT: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")


def as_failure(error: Exception) -> FleaError:
    return FleaError(str(error) if isinstance(error, FleaError) else f"{type(error).__name__}: {error}"[:300])


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


@contextmanager
def _interrupt_held() -> Iterator[None]:
    """A Ctrl-C during a fork would be lost in the parent's fork hooks, or give the child a traceback."""
    if sys.platform != "linux":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _work(job: Callable[[], object], pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends us
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        answer = job()
    except Exception as error:
        answer = as_failure(error)
    with suppress(BrokenPipeError):  # the parent was killed
        pipe.send(answer)


def run_in_processes(
    jobs: Sequence[Callable[[], Value]], at_once: int
) -> Generator[tuple[int, Value | FleaError], None, None]:
    """Each job's index with its value or its failure, as they finish. Closing this ends the running ones."""
    waiting = list(enumerate(jobs))[::-1]
    running: dict[Any, tuple[int, BaseProcess]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < at_once:
                (index, job), (ours, theirs) = waiting.pop(), _CONTEXT.Pipe(duplex=False)
                process = _CONTEXT.Process(target=_work, args=(job, theirs))
                with _interrupt_held():
                    process.start()
                    running[ours] = index, process
                theirs.close()
            for pipe in wait(running):
                index, process = running[pipe]
                answer = _answer(pipe, process)
                del running[pipe]
                yield index, answer
    finally:
        for _, process in running.values():
            process.kill()
            process.join()


def _answer(pipe: Any, process: BaseProcess) -> Any:
    with pipe:
        try:
            answer = pipe.recv()
        except (EOFError, OSError):
            process.join()
            return FleaError(
                f"Its process ended with code {process.exitcode}. If memory ran out, lower --jobs."
            )
    process.join()
    return answer
