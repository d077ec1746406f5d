"""What a run's waits share: the master's plan, reminders in the log, and a run's early end."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from flea.storage.logs import listed
from flea_master.runs import rules
from flea_master.runs.connections import Connections
from flea_master.runs.entrants import trouble_text
from flea_master.runs.state import RunState

FIRST_REMINDER_S = 5.0
LONGEST_REMINDER_S = 300.0


@dataclass(frozen=True)
class Plan:
    workers: int | None = None  # learners that start the first run; by default all invited, and at least 2
    newcomers: int = 0  # that must be there too
    exit_when_done: bool = False
    overrides: Mapping[str, Any] = field(default_factory=dict)  # settings, for every run of this start


class RunCancelled(Exception):
    """By `flea cancel`."""


class RunFailed(Exception):
    """The message is the cause."""


async def wait_aloud(
    connections: Connections,
    holds: Callable[[], bool],
    remind: Callable[[], None],
    timeout_s: float = float("inf"),
) -> bool:
    """Wait, but never in silence."""

    def checked() -> bool:
        if connections.state.run.state == "cancelled":
            raise RunCancelled
        return holds()

    end_s, pause_s = time.monotonic() + timeout_s, FIRST_REMINDER_S
    while not await connections.until(checked, max(0.0, min(pause_s, end_s - time.monotonic()))):
        if time.monotonic() >= end_s:
            return False
        remind()
        pause_s = min(2 * pause_s, LONGEST_REMINDER_S)
    return True


def reachable_quorum(state: RunState, able: int) -> int:
    """The quorum among `able` learners and those who sit out. Raises RunFailed if it is out of reach."""
    out = state.tally.sitting_out
    quorum = rules.quorum_of(able + len(out), state.settings)
    if out and able < quorum:
        by_reason: dict[str, list[str]] = {}
        for name in sorted(out):
            by_reason.setdefault(trouble_text(state.entrants[name].sits_out), []).append(name)
        causes = "; ".join(f"{listed(names)}: {reason}" for reason, names in by_reason.items())
        raise RunFailed(f"the quorum is {quorum}, and {able} of {able + len(out)} can take part ({causes})")
    return quorum
