"""The course of a run on the master."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from flea.language.derivation import BadModel
from flea.models.model import realise
from flea.network.wire import candidate_from_wire
from flea.storage.logs import counted, listed
from flea_master.results import log_lines
from flea_master.runs import assignments, rules
from flea_master.runs.connections import Connections, log
from flea_master.runs.publishing import publish
from flea_master.runs.state import Ledger

FIRST_REMINDER_S = 5.0
LONGEST_REMINDER_S = 300.0
SETTLE_S = 10.0  # the longest that new cells wait for others before the result files are rewritten
FAREWELL_S = 30.0


@dataclass(frozen=True)
class Plan:
    workers: int | None = None  # learners that start round 1; by default all who are invited, and at least 2
    newcomers: int = 0  # that must be there too
    exit_when_done: bool = False


async def federate(connections: Connections, plan: Plan) -> None:
    """Algorithm 1 of De Falco et al. (2023). After a restart it carries on from the ledger's stage.

    Opening a stage is what sends: each worker's stream then delivers `duties.next_assignment`.
    """
    ledger = connections.ledger
    if ledger.phase == "gathering":
        await _gather(connections, plan)
        _advance(connections)

    while ledger.phase == "round":
        # Each worker has been sent the best models of the round before. Receive its best local model.
        missed = await _collect(connections, f"in round {ledger.stage}")
        _close_round(connections, missed)

    if ledger.phase == "matrix":
        # Each worker has been sent the final best models. Receive their fitness on its patient.
        _advance(connections, missed=await _collect(connections, "to score the final models"))
        log.info("scored", f"{counted(len(ledger.scored), 'worker')} scored the final models")

    await publish(connections, closing=plan.exit_when_done)
    while await _extension(connections, plan):
        await publish(connections, closing=plan.exit_when_done)


def _advance(connections: Connections, missed: tuple[str, ...] = ()) -> None:
    connections.ledger.advance(time.time(), missed)
    connections.wake_all()


async def _wait_aloud(
    connections: Connections,
    holds: Callable[[], bool],
    remind: Callable[[], None],
    timeout_s: float = float("inf"),
) -> bool:
    """Wait, but never in silence."""
    end_s, pause_s = time.monotonic() + timeout_s, FIRST_REMINDER_S
    while not await connections.until(holds, max(0.0, min(pause_s, end_s - time.monotonic()))):
        if time.monotonic() >= end_s:
            return False
        remind()
        pause_s = min(2 * pause_s, LONGEST_REMINDER_S)
    return True


async def _gather(connections: Connections, plan: Plan) -> None:
    ledger = connections.ledger

    def ready(newcomer: bool) -> int:
        return sum(node.active and node.newcomer == newcomer for node in ledger.nodes.values())

    def expected() -> list[str]:
        return [
            node.name
            for node in ledger.nodes.values()
            if (plan.newcomers or not node.newcomer) and not node.active and node.state != "revoked"
            if node.state == "enrolled" or time.time() < node.invitation_expires_s
        ]

    def wanted() -> int:
        return plan.workers or max(2, ready(False) + sum(not ledger.nodes[n].newcomer for n in expected()))

    def remind() -> None:
        names = expected()
        whom = f"invited but not ready: {listed(names)}" if names else "invite them with flea invite"
        newcomers = f" and {ready(True)} of {counted(plan.newcomers, 'newcomer')}" if plan.newcomers else ""
        message = f"waiting to start, with {ready(False)} of {counted(wanted(), 'worker')}{newcomers}; {whom}"
        log.info("waiting", message, waiting_for=names)

    def gathered() -> bool:
        return ready(False) >= wanted() and ready(True) >= plan.newcomers

    if not gathered():
        remind()
        await _wait_aloud(connections, gathered, remind)
    names = [node.name for node in ledger.nodes.values() if node.active and not node.newcomer]
    log.info("started", f"starting with {counted(len(names), 'worker')}: {listed(names)}", nodes=names)


async def _collect(connections: Connections, purpose: str) -> tuple[str, ...]:
    """Wait for every answer, or past the deadline for a quorum. Returns those who gave none."""
    ledger, deadline_s = connections.ledger, connections.ledger.settings.round_deadline_s
    started_s = time.monotonic()  # a restart grants the full time again: no worker is to blame for it

    def enough(*, late: bool) -> bool:
        tally = assignments.tally(ledger)
        return tally.answers >= tally.quorum and (late or not tally.awaited)

    def remind() -> None:
        tally, waited_s = assignments.tally(ledger), time.monotonic() - started_s
        whom = listed([name if ledger.nodes[name].connected else f"{name} (away)" for name in tally.pending])
        message = f"waiting for {whom or 'a new worker'} {purpose}"
        if waited_s < deadline_s:
            message += f", for {waited_s:.0f} s so far; the deadline is in {deadline_s - waited_s:.0f} s"
            log.info("waiting", message, waiting_for=tally.pending)
        else:
            message += (
                f": the deadline has passed, but the quorum is {tally.quorum} and {tally.answers} answered. "
                "Restart them, or revoke those who will not return"
            )
            log.warning("no_quorum", message, waiting_for=tally.pending)

    if not await _wait_aloud(connections, partial(enough, late=False), remind, deadline_s) and not enough(
        late=True
    ):
        remind()
        await _wait_aloud(connections, partial(enough, late=True), remind)
    tally = assignments.tally(ledger)
    for name in tally.pending:
        why = "missed the deadline" if name in tally.awaited else "is still away"
        log.warning("missed", f"{name} {why} {purpose}; the rest go on without it", node=name)
    return tally.pending


def _close_round(connections: Connections, missed: tuple[str, ...]) -> None:
    """Merging the workers' fits is not in the paper, and its preset does without."""
    ledger, settings, number = connections.ledger, connections.ledger.settings, connections.ledger.stage
    pools, merging = ledger.pools(), bool(ledger.shortlist)
    try:
        merged = rules.merged_from(ledger.shortlist, pools, settings)
    except (BadModel, ValueError, ArithmeticError):  # pools that each look possible may not add up
        merged = None
    latest = merged or (ledger.merged and candidate_from_wire(ledger.merged))
    bests = {name: candidate_from_wire(best) for name, best in ledger.bests(number).items()}
    shortlist = rules.shortlist_for(bests, latest, settings) if number < settings.rounds else []
    ledger.advance(time.time(), missed, merged, shortlist)
    connections.wake_all()
    _log_round(ledger, number)
    if merged:
        size = realise(merged, settings).size
        log.info("merged", f"merged the fits of {counted(len(pools), 'worker')} into a model of size {size}")
    elif merging and pools:
        log.warning("merged", f"the workers' fits of round {number} gave no new merged model")


def _log_round(ledger: Ledger, number: int) -> None:
    summary = ledger.round_summary(number)
    workers = {
        name: {"score": part.score, "size": part.size, "immigrants": len(part.adopted)}
        for name, part in summary.contributions.items()
    }
    line = log_lines.round_line(summary, ledger.settings)
    log.info("round", line, round=number, seconds=summary.seconds, workers=workers, missed=summary.missed)


async def _extension(connections: Connections, plan: Plan) -> bool:
    """Serve those who come late or come back. True when the results have changed, False when it is over."""
    ledger = connections.ledger

    def changed() -> bool:
        return ledger.revision != connections.published_revision

    def untold() -> list[str]:
        present = [n for n in ledger.nodes.values() if n.connected or n.name not in ledger.lapsed]
        return [node.name for node in present if node.active and not node.dismissed]

    def at_work() -> list[str]:
        return [name for name in assignments.tally(ledger).pending if name in connections.sessions]

    def remind() -> None:
        log.info("waiting", f"waiting for {listed(at_work())} to catch up", waiting_for=at_work())

    if plan.exit_when_done:
        deadline_s = ledger.settings.round_deadline_s
        await connections.until(lambda: changed() or not untold(), min(FAREWELL_S, deadline_s))
        await _wait_aloud(
            connections, lambda: changed() or set(at_work()) <= set(ledger.lapsed), remind, deadline_s
        )
        if not changed():
            if names := untold():
                log.warning("untold", f"leaving without word from {listed(names)}", nodes=names)
            return False
    else:
        await connections.until(changed)
    await connections.until(lambda: not at_work(), SETTLE_S)
    return True
