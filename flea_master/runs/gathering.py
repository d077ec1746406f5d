"""Before round 1: waiting for the nodes to enter a run, and deciding whether it starts warm."""

import time
from collections.abc import Iterator

from flea.storage.logs import counted, listed_briefly
from flea.v1 import federation_pb2 as pb
from flea_master.members.roster import Node
from flea_master.runs.compiling import warm_start_of
from flea_master.runs.connections import Connections, log
from flea_master.runs.facts import WARM
from flea_master.runs.state import RunState
from flea_master.runs.waiting import Plan, RunFailed, reachable_quorum, wait_aloud
from flea_master.store import transaction


async def gather(connections: Connections, plan: Plan) -> None:
    state = connections.state
    if state.previous and state.previous.run.failure:
        raise RunFailed(f"it has no models to start from, since {state.previous.run.failure}")
    earlier = state.store.execute("SELECT 1 FROM entrants WHERE run < ?", (state.run.number,)).fetchone()
    if earlier or state.run.nodes:
        await _gather_members(connections)
    else:
        await _gather_first_members(connections, plan)
    names = sorted(state.tally.learners)
    message = f"starting with {counted(len(names), 'worker')}: {listed_briefly(names)} [run {state.run.name}]"
    log.info("started", message, nodes=names)
    _choose_start(state)


def _undecided(state: RunState, *, invited: bool) -> Iterator[Node]:
    """The nodes that may yet enter."""
    nodes = (state.members.nodes[name] for name in state.tally.undecided)
    return (n for n in nodes if n.state == "enrolled" or (invited and time.time() < n.invitation_expires_s))


async def _gather_first_members(connections: Connections, plan: Plan) -> None:
    """A federation's first run waits for its nodes to enrol, however long that takes."""
    state = connections.state

    def expected() -> Iterator[Node]:
        return _undecided(state, invited=True)

    def gathered() -> bool:
        ready = len(state.tally.learners)
        if not (plan.workers and ready >= plan.workers):
            answered = ready + len(state.tally.sitting_out)
            if answered < (plan.workers or 2) or any(not node.newcomer for node in expected()):
                return False
            reachable_quorum(state, ready)
        return len(state.tally.newcomers) >= plan.newcomers

    def remind() -> None:
        nodes, ready = list(expected()), len(state.tally.learners)
        names = sorted(node.name for node in nodes if plan.newcomers or not node.newcomer)
        names += state.unapproved()
        wanted = plan.workers or max(2, ready + sum(not node.newcomer for node in nodes))
        whom = f"invited but not ready: {listed_briefly(names)}" if names else "invite them with flea invite"
        there = len(state.tally.newcomers)
        newcomers = f" and {there} of {counted(plan.newcomers, 'newcomer')}" if plan.newcomers else ""
        message = f"waiting to start, with {ready} of {counted(wanted, 'worker')}{newcomers}; {whom}"
        log.info("waiting", message, waiting_for=names)

    def approved() -> bool:
        return not state.unapproved() and gathered()

    if not approved():
        remind()
    if not await wait_aloud(connections, approved, remind, state.settings.round_deadline_s):
        await wait_aloud(connections, gathered, remind)


async def _gather_members(connections: Connections) -> None:
    """A later run waits for the enrolled nodes as a round does: for all, or past the deadline a quorum."""
    state, named = connections.state, bool(connections.state.run.nodes)
    deadline_s, started_s = state.settings.round_deadline_s, time.monotonic()

    def expected() -> Iterator[Node]:
        return _undecided(state, invited=named)

    def quorum() -> int:
        able = len(state.tally.learners) + sum(not node.newcomer for node in expected())
        if named and not able and not state.tally.sitting_out:
            raise RunFailed("none of its nodes is a member any more")
        return reachable_quorum(state, able)

    def gathered(*, late: bool = False) -> bool:
        if not late and (any(n.connected or not n.absent for n in expected()) or state.unapproved()):
            return False
        return len(state.tally.learners) >= quorum()

    def remind() -> None:
        names = sorted([*(node.name for node in expected()), *state.unapproved()])
        message = f"waiting for {listed_briefly(names) or 'a new worker'} to enter run {state.run.name}"
        if unapproved := state.unapproved():
            message += f" (the grammar is not approved by {listed_briefly(unapproved)})"
        if (left_s := deadline_s - (time.monotonic() - started_s)) > 0:
            log.info("waiting", f"{message}; the deadline is in {left_s:.0f} s", waiting_for=names)
        else:
            remedy = "Restart them, revoke those who will not return, or cancel the run"
            log.warning("no_quorum", f"{message}: its quorum is {quorum()}. {remedy}", waiting_for=names)

    if not await wait_aloud(connections, gathered, remind, deadline_s):
        await wait_aloud(connections, lambda: gathered(late=True), remind)
    for name in sorted(node.name for node in expected()):
        connections.members.update(name, absent=True)
        log.warning("missed", f"{name} has not entered run {state.run.name}; it starts without it", node=name)
    for name in state.unapproved():
        message = f"{name} has not approved the grammar in time; run {state.run.name} starts without it"
        log.warning("missed", message, node=name)


def _choose_start(state: RunState) -> None:
    """Models mix, so one node's overlap with its test data taints them all, and the run starts cold."""
    if not (previous := state.previous):
        return
    overlap = any(entrant.overlap == pb.OVERLAP_FOUND for entrant in state.entrants.values())
    warm = not overlap and not previous.unusable
    with transaction(state.store):
        state.keep_fact(WARM, b"1" * warm)
        if warm:
            state.store.execute(
                "INSERT OR REPLACE INTO withdrawn SELECT ?, name, 0 FROM withdrawn "
                "WHERE run = ? AND passed_on IS NOT NULL",
                (state.run.number, previous.run.number),
            )
    state.reload()
    if found := warm_start_of(state, state.store):
        for line in found.caveats:
            log.warning("caveat", line)
        if warm:
            log.info("warm_start", f"starting from the models of run {found.source}", source=found.source)
