"""From the ledger to the result files, the log and the report."""

import asyncio
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

from flea.errors import FleaError
from flea.v1 import federation_pb2 as pb
from flea_master.results import Results, log_lines
from flea_master.results.files import write_results
from flea_master.runs.connections import Connections, log
from flea_master.runs.rules import build_results
from flea_master.store import frozen

Made = TypeVar("Made")


async def publish(connections: Connections, *, closing: bool) -> None:
    """The slow parts run in a thread, on a frozen view of the store, so that the workers are still served."""
    ledger, folder = connections.ledger, connections.home.path
    with frozen(connections.home.store_path) as view:
        connections.refresh()
        revision, finalists, columns = ledger.revision, dict(ledger.finalists), ledger.columns()
        if not finalists:
            log.warning("no_results", "every model has been discarded; the result files are out of date")
            connections.outcome, connections.published_revision = None, revision
            return
        build = partial(
            build_results,
            ledger.settings,
            patients=[node.name for node in columns if not node.newcomer],
            newcomers=[node.name for node in columns if node.newcomer],
            rounds=[ledger.round_summary(number + 1) for number in range(ledger.settings.rounds)],
            candidates=ledger.candidates(),
            matrix=ledger.matrix(view),
            simulated=connections.home.simulated,
        )
        for name in ledger.nodes.keys() - finalists.keys():  # discarded since the last time
            (folder / "models" / "personal" / f"{name}.json").unlink(missing_ok=True)
        results = await _in_thread(build)
        await _in_thread(partial(_write, results, folder))
        ledger.keep_fact("chosen", results.chosen.encode())
        connections.outcome = pb.Outcome(
            origin=results.chosen, global_model=finalists[results.chosen], closing=closing
        )
        connections.published_revision = revision
        connections.wake_all()
        await _in_thread(partial(_draw, results, folder / "report.html"))
    log.info("published", f"the results are in {folder}", chosen=results.chosen)


async def _in_thread(work: Callable[[], Made]) -> Made:
    """Unlike `asyncio.to_thread`, this outlasts a cancellation, so the view is never closed under `work`."""
    running = asyncio.ensure_future(asyncio.to_thread(work))
    try:
        return await asyncio.shield(running)
    finally:
        await asyncio.wait([running])


def _write(results: Results, folder: Path) -> None:
    write_results(results, folder)
    log.info("matrix", f"matrix: {log_lines.matrix_title(results)}")
    for line in log_lines.matrix_lines(results):
        log.info("matrix", f"matrix: {line}")
    for line in log_lines.caveats(results):
        log.warning("caveat", line)
    model = results.models[results.chosen]
    log.info("global", log_lines.global_line(results), chosen=results.chosen, formula=model.text)


def _draw(results: Results, path: Path) -> None:
    try:
        from flea_master.report import write_report

        write_report(results, path)
    except Exception as error:  # whatever goes wrong with a picture, the results stand
        reason = str(error) if isinstance(error, FleaError) else repr(error)
        log.warning("no_report", f"could not draw {path.name}; the other results are complete: {reason}")
