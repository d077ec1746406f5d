"""A pool of processes in which a crash costs one job, and no other.

The standard library's pools fail every job, or lose one, when a process dies. Jobs travel over private pipes
between processes of one command, as everything in `multiprocessing` does.
"""

import queue
import tempfile
import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeVar

from flea.errors import FleaError
from flea.storage.open_files import cause_and_remedy
from flea_cli.child_processes import how_it_ended
from flea_cli.site.kept_state import SPARE_BYTES, kept
from flea_cli.site.launcher import Launcher

Result = TypeVar("Result")
Tell = Callable[[Any], None]  # how a job passes on news while it runs


class Crashed(FleaError):
    """A job's process died, or the job met a bug."""

    def __init__(self, how: str, trace: str = "") -> None:
        super().__init__(how)
        self.trace = trace


@dataclass(eq=False)
class _Place:
    """For one process, which starts when it is first needed."""

    process_id: int = 0
    pipe: Connection | None = None
    moved_away: set[str] = field(default_factory=set)  # whose state it keeps in vain


class Pool:
    def __init__(self, size: int, temporary_folder: Path | None = None) -> None:
        """Make it before any thread."""
        self.size, self._lock = size, threading.Lock()
        self._launcher = Launcher(_serve_jobs, temporary_folder, SPARE_BYTES // size)
        self._idle = [_Place() for _ in range(size)]
        self._waiting: list[tuple[str, queue.SimpleQueue[_Place]]] = []
        self._last_place: dict[str, _Place] = {}

    def run(self, whose: str, job: Callable[[Tell], Result], hear: Tell) -> Result:
        """Waits for a process, by preference the one that last worked for `whose`. "" is nobody."""
        place, moved_away = self._take(whose)
        try:
            pipe = self._pipe_to(place)
            try:
                pipe.send((job, moved_away))
                while (reply := pipe.recv())[0] == "news":
                    hear(reply[1])
            except (EOFError, OSError):
                raise Crashed(f"its process {how_it_ended(self._end(place))}") from None
            kind, content = reply
            if kind == "bug":
                self._end(place)
                raise Crashed(*content)
        finally:
            self._hand_on(place)
        if kind == "error":
            raise _rebuilt(*content)
        result: Result = content
        return result

    def close(self) -> None:
        """Kills the processes. A thread whose job was cut short waits for ever."""
        self._launcher.close()

    def _take(self, whose: str) -> tuple[_Place, set[str]]:
        turn: queue.SimpleQueue[_Place] = queue.SimpleQueue()
        with self._lock:
            if not self._idle:
                self._waiting.append((whose, turn))
            else:
                last = self._last_place.get(whose)
                self._idle.remove(place := last if last and last in self._idle else self._idle[-1])
                turn.put(place)
        place = turn.get()
        with self._lock:
            if (last := self._last_place.get(whose, place)) is not place:
                last.moved_away.add(whose)
            self._last_place[whose] = place
            moved_away, place.moved_away = place.moved_away, set()
        return place, moved_away

    def _hand_on(self, place: _Place) -> None:
        """To the longest waiting job that no other process is better for, or else to the newest."""
        with self._lock:
            if not self._waiting:
                self._idle.append(place)
                return
            suits = (
                index
                for index, (whose, _) in enumerate(self._waiting)
                if not whose or self._last_place.get(whose, place) is place
            )
            self._waiting.pop(next(suits, -1))[1].put(place)

    def _pipe_to(self, place: _Place) -> Connection:
        if place.pipe and place.pipe.poll():  # an idle process says nothing, unless it has died
            self._end(place)
        if place.pipe is None:
            place.process_id, place.pipe = self._launcher.start()
        return place.pipe

    def _end(self, place: _Place) -> int:
        if place.pipe:
            place.pipe.close()
        place.pipe = None
        return self._launcher.end(place.process_id)


def _serve_jobs(pipe: Connection, temporary_folder: Path | None, spare_bytes: int) -> None:
    kept.allow(spare_bytes)
    if temporary_folder:
        tempfile.tempdir = str(temporary_folder)
    while True:
        try:
            job, moved_away = pipe.recv()
        except EOFError:
            return
        kept.forget(moved_away)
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
