"""A snapshot of a federation, for `flea status`, the metrics and the live page."""

from dataclasses import dataclass

from flea.storage.homes import is_occupied
from flea.storage.logs import listed
from flea_master.home import Home
from flea_master.members.roster import Node
from flea_master.results import RoundSummary
from flea_master.results.log_lines import aligned, origin, score_label
from flea_master.runs.assignments import tally
from flea_master.runs.state import Ledger, Phase
from flea_master.store import frozen

STATUS_VERSION = 1


@dataclass(frozen=True)
class NodeStatus:
    name: str
    role: str  # learner or newcomer
    state: str  # invited, expired, joined (but not yet ready), connected, away or revoked
    round: int  # the last that it reported, or 0
    score: float | None  # of that round's best model, on its validation data
    size: int | None


@dataclass(frozen=True)
class Status:
    running: bool
    address: str
    phase: Phase
    round: int  # the open round; 0 before the first, and the last after it
    rounds: int
    phase_started_s: float | None  # seconds since 1970
    waiting_for: tuple[str, ...]
    workers_wanted: int | None  # to start round 1, if the master was told
    score_name: str
    nodes: tuple[NodeStatus, ...]
    history: tuple[RoundSummary, ...]  # the closed rounds
    chosen: str | None  # whose model is the global one, once the results are written
    simulated: bool
    what_if: bool


def take_status(home: Home, ledger: Ledger, now_s: float, *, running: bool = True) -> Status:
    settings = ledger.settings
    nodes = tuple(_node_status(ledger, node, now_s, running) for node in ledger.nodes.values())
    if ledger.phase == "gathering":
        waiting_for = tuple(n.name for n in nodes if n.role == "learner" and n.state in ("invited", "joined"))
    else:
        waiting_for = tally(ledger).pending
    return Status(
        running=running,
        address=home.address,
        phase=ledger.phase,
        round=min(ledger.stage, settings.rounds),
        rounds=settings.rounds,
        phase_started_s=ledger.stages[ledger.stage].opened_s if ledger.stage else None,
        waiting_for=waiting_for,
        workers_wanted=int(ledger.facts.get("workers", b"0")) or None,
        score_name=score_label(settings),
        nodes=nodes,
        history=tuple(map(ledger.round_summary, range(1, min(ledger.stage, settings.rounds + 1)))),
        chosen=ledger.facts.get("chosen", b"").decode() or None,
        simulated=home.simulated,
        what_if=settings.what_if,
    )


def _node_status(ledger: Ledger, node: Node, now_s: float, running: bool) -> NodeStatus:
    state: str = node.state
    if node.state == "invited" and now_s > node.invitation_expires_s:
        state = "expired"
    elif node.state == "enrolled":
        state = (
            "joined" if node.first_round is None else "connected" if node.connected and running else "away"
        )
    last = ledger.last_round.get(node.name, 0)
    part = ledger.reports[last][node.name].contribution if last else None
    role = "newcomer" if node.newcomer else "learner"
    return NodeStatus(node.name, role, state, last, part.score if part else None, part.size if part else None)


def read_status(home: Home, now_s: float) -> Status:
    """From the store, whether or not the master runs."""
    with frozen(home.store_path) as store:
        return take_status(home, Ledger(store, home.settings()), now_s, running=is_occupied(home.path))


def status_lines(status: Status, now_s: float) -> list[str]:
    doing = {
        "gathering": f"waiting for {status.workers_wanted or 'the'} workers to join",
        "round": f"round {status.round}/{status.rounds}",
        "matrix": "scoring the final models",
        "done": f"done; global model {origin(status.chosen)}" if status.chosen else "writing the results",
    }[status.phase]
    if status.running and status.phase_started_s and status.phase != "done":
        doing += f", for {now_s - status.phase_started_s:.0f} s so far"
    lines = [f"master at {status.address}: {'running' if status.running else 'not running'}", doing]
    if status.waiting_for:
        lines.append(f"waiting for: {listed(status.waiting_for)}")
    table = [["node", "role", "state", "round", "size", f"{status.score_name} (validation)"]]
    for node in status.nodes:
        score = "-" if node.score is None else f"{node.score:.4f}"
        table.append([node.name, node.role, node.state, str(node.round or "-"), str(node.size or "-"), score])
    return [*lines, "", *(aligned(table) if status.nodes else ["Nobody is invited yet. Use flea invite."])]
