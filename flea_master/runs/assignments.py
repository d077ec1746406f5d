"""What each worker owes, and whether its answer will do. There is no socket or clock here."""

from array import array
from dataclasses import dataclass

from flea.models.merging import check_pool
from flea.models.model import MERGED, realise
from flea.network.wire import (
    MAX_MODELS,
    BadMessage,
    check_scores,
    report_from_wire,
    report_to_wire,
    scores_from_wire,
)
from flea.settings.tasks import Task
from flea.v1 import federation_pb2 as pb
from flea_master.members.roster import Node
from flea_master.results import PERSISTENCE
from flea_master.results.cells import Cell, make_cell
from flea_master.runs import rules
from flea_master.runs.state import Ledger


@dataclass(frozen=True)
class Tally:
    """How far a stage has got."""

    pending: tuple[str, ...]  # who has not answered
    awaited: tuple[str, ...]  # the same, but for those who missed the last stage and are still away
    answers: int  # from workers that learn
    quorum: int


def takes_part(ledger: Ledger, node: Node) -> bool:
    """Whether the open stage is this node's business."""
    if node.state != "enrolled" or node.first_round is None:
        return False
    if ledger.stage > ledger.rounds:
        return True
    return not node.newcomer and node.first_round <= ledger.stage


def has_answered(ledger: Ledger, node: Node) -> bool:
    if ledger.phase == "round":
        return node.name in ledger.reports[ledger.stage]
    return ledger.has_scored_all(node.name) and (node.newcomer or node.name in ledger.finalists)


def tally(ledger: Ledger) -> Tally:
    members = [node for node in ledger.nodes.values() if takes_part(ledger, node)]
    pending = [node for node in members if not has_answered(ledger, node)]
    learners, lapsed = sum(not node.newcomer for node in members), set(ledger.lapsed)
    return Tally(
        pending=tuple(node.name for node in pending),
        awaited=tuple(node.name for node in pending if node.connected or node.name not in lapsed),
        answers=learners - sum(not node.newcomer for node in pending),
        quorum=rules.quorum_of(learners, ledger.settings),
    )


def next_assignment(ledger: Ledger, node: Node) -> pb.Assignment | None:
    if not takes_part(ledger, node) or has_answered(ledger, node):
        return None
    if ledger.phase == "round":
        return _evolve(ledger, node.name, ledger.stage, ledger.stage - 1)
    if not ledger.has_scored_all(node.name):
        scored = ledger.scored.get(node.name, {})
        unscored = sorted(ledger.finalists.keys() - scored.keys())
        batch = {name: ledger.finalists[name] for name in unscored[:MAX_MODELS]}
        last = len(batch) == len(unscored) and PERSISTENCE not in scored
        return pb.Assignment(evaluate=pb.Evaluate(models=batch, persistence=last))
    # The rounds are over. A worker that came late or fell behind runs the rest beside the final models.
    return _evolve(ledger, node.name, ledger.last_round.get(node.name, 0) + 1, ledger.rounds)


def _evolve(ledger: Ledger, name: str, round_number: int, source_round: int) -> pb.Assignment:
    immigrants = rules.immigrants_for(
        name, ledger.bests(source_round), round_number, ledger.settings, ledger.merged
    )
    return pb.Assignment(
        evolve=pb.Evolve(round=round_number, immigrants=immigrants, shortlist=ledger.shortlist_sent)
    )


def accept_report(ledger: Ledger, node: Node, message: pb.Report) -> bool:
    """Each `accept_` function raises BadModel and changes nothing, or says whether the answer was new."""
    if node.newcomer:
        raise BadMessage("A newcomer takes no part in learning.")
    report = report_from_wire(message, ledger.settings)
    size = realise(report.best, ledger.settings).size
    if node.name in ledger.reports[report.round_number]:
        return False
    if report.round_number > ledger.stage or not takes_part(ledger, node):
        raise BadMessage(
            f"Round {report.round_number} has not begun for this worker. If the master was restored from "
            "an older copy, delete the worker's checkpoint."
        )
    others = {
        name for name in report.adopted if name == MERGED or (name in ledger.nodes and name != node.name)
    }
    if len(others) < len(report.adopted):
        raise BadMessage("The report names immigrants that the worker was not sent.")
    pool = array(
        "d", message.pool[:] if report.round_number == ledger.stage else ()
    )  # a late one is of no use
    check_pool(pool, ledger.shortlist, ledger.settings)
    # Rebuilt from its checked parts, so that nothing unknown is stored or passed on to other workers.
    ledger.add_report(node.name, report_to_wire(report), size, pool)
    return True


def accept_column(ledger: Ledger, node: Node, message: pb.Column) -> bool:
    if ledger.phase not in ("matrix", "done") or len(message.cells) > MAX_MODELS + 1:
        raise BadMessage("This worker was not asked for these scores.")
    if not all(
        model == PERSISTENCE or model in ledger.finalists or model in ledger.nodes for model in message.cells
    ):
        raise BadMessage("The scores are for a model that the federation does not have.")
    # A model may have been discarded while the worker was scoring it.
    wanted = {PERSISTENCE, *ledger.finalists} - ledger.scored.get(node.name, {}).keys()
    task = ledger.settings.task_spec
    cells = {m: _checked_cell(message.cells[m], task) for m in message.cells if m in wanted}
    if cells:
        ledger.add_cells(node.name, cells)
    return bool(cells)


def _checked_cell(message: pb.Scores, task: Task) -> Cell:
    try:
        cell = make_cell(scores_from_wire(message), task)
    except (KeyError, IndexError, ArithmeticError, ValueError):
        raise BadMessage(f"The scores lack what is needed for the {task.score_name}.") from None
    check_scores((cell.validation, cell.test), task)
    return cell
