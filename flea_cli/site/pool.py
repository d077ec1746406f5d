"""A pool of processes in which a crash costs one job, and no other.

The standard library's pools fail every job, or lose one, when a process dies. Jobs travel over private pipes
between processes of one command, as everything in `multiprocessing` does.
"""

import tempfile
import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeVar

from flea.errors import FleaError
from flea.storage.open_files import cause_and_remedy
from flea_cli.child_processes import how_it_ended
from flea_cli.site.launcher import Launcher

Result = TypeVar("Result")
Tell = Callable[[Any], None]  # how a job passes on news while it runs


class Crashed(FleaError):
    """A job's process died, or the job met a bug."""

    def __init__(self, how: str, trace: str = "") -> None:
        super().__init__(how)
        self.trace = trace


@dataclass
class _Process:
    id: int
    pipe: Connection
    last_served: str = ""


class Pool:
    def __init__(self, size: int, temporary_folder: Path | None = None) -> None:
        """Make it before any thread. Processes start when they are first needed."""
        self.size, self._launcher = size, Launcher(_serve_jobs, temporary_folder)
        self._places, self._lock = threading.Semaphore(size), threading.Lock()
        self._idle: list[_Process] = []

    def run(self, whose: str, job: Callable[[Tell], Result], hear: Tell) -> Result:
        """Waits for a process, and by preference takes the one that last worked for `whose`."""
        with self._places:
            process = self._take(whose)
            try:
                process.pipe.send(job)
                while (reply := process.pipe.recv())[0] == "news":
                    hear(reply[1])
            except (EOFError, OSError):
                raise Crashed(f"its process {how_it_ended(self._end(process))}") from None
            kind, content = reply
            if kind == "bug":
                self._end(process)
                raise Crashed(*content)
            process.last_served = whose
            with self._lock:
                self._idle.append(process)
        if kind == "error":
            raise _rebuilt(*content)
        result: Result = content
        return result

    def close(self) -> None:
        """Kills the processes. A thread whose job was cut short waits for ever."""
        self._launcher.close()

    def _take(self, whose: str) -> _Process:
        while True:
            with self._lock:
                if not self._idle:
                    break
                process = next((p for p in self._idle if p.last_served == whose), self._idle[0])
                self._idle.remove(process)
            if not process.pipe.poll():  # an idle process says nothing, unless it has died
                return process
            self._end(process)
        return _Process(*self._launcher.start())

    def _end(self, process: _Process) -> int:
        process.pipe.close()
        return self._launcher.end(process.id)


def _serve_jobs(pipe: Connection, temporary_folder: Path | None) -> None:
    if temporary_folder:
        tempfile.tempdir = str(temporary_folder)
    while True:
        try:
            job = pipe.recv()
        except EOFError:
            return
        try:
            pipe.send(("result", job(lambda news: pipe.send(("news", news)))))
        except OSError as error:
            where = f"{error.filename}: " if error.filename else ""
            text = where + cause_and_remedy(error, "Put that right.")
            pipe.send(("error", (FleaError, (text,), {})))
        except Exception as error:
            if type(error).__module__.startswith("flea"):
                pipe.send(("error", (type(error), error.args, vars(error))))
            else:
                pipe.send(("bug", (f"it met {type(error).__name__}", traceback.format_exc())))
                return


def _rebuilt(kind: type[Exception], arguments: tuple[Any, ...], attributes: dict[str, Any]) -> Exception:
    """Without its constructor, whose parameters need not be its `args`."""
    error = kind.__new__(kind)
    error.args = arguments
    vars(error).update(attributes)
    return error
