"""`flea watch`."""

import json
import re
import signal
import sys
import time
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

import typer

from flea.errors import InputError
from flea_cli.options import ModelPath, OnePatient, option
from flea_cli.output_file import print_notes
from flea_cli.read_options import ReadOptions, with_read_options

if TYPE_CHECKING:
    from flea.scoring.glucose import Unit
    from flea_worker.live.watch.watcher import Watcher


@with_read_options
def command(
    model_path: ModelPath,
    data: OnePatient,
    reading: ReadOptions,
    as_json: Annotated[bool, typer.Option("--json", help="Write JSON lines on a terminal too.")] = False,
    from_start: Annotated[bool, option("--from-start", "Begin with the readings already there.")] = False,
    parts: Annotated[bool, typer.Option("--parts", help="Add each forecast's parts to its line.")] = False,
    stale_after: Annotated[
        float | None, option("--stale-after", "Minutes until a forecast is stale.  [default: 20.5]", "MIN")
    ] = None,
    units: Annotated[str, option("--units", "The unit of glucose on a terminal.", "mg/dL|mmol/L")] = "mg/dL",
) -> None:
    """Follow a growing record, and forecast from each new reading. It sends no alerts."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))

    from flea.models.model_file import load_model

    if stale_after is not None and not 0 < stale_after <= 1440:
        raise InputError(f"--stale-after cannot be {stale_after:g}. Give minutes, above 0 and up to 1440.")
    if not (unit := re.fullmatch(r"(mg)(\W?dl)?|mmol(\W?l)?", units.strip().lower())):
        raise InputError(f"--units cannot be {units!r}. Use mg/dL or mmol/L.")
    if str(data) == "-":
        raise InputError("Standard input cannot be followed. Append it to a file, and watch that.")
    model = load_model(model_path)

    from flea_worker.live.freshness import STALE_AFTER_S
    from flea_worker.live.watch.watcher import Watcher

    watcher = Watcher(model, data, reading, 60 * stale_after if stale_after else STALE_AFTER_S, parts)
    with suppress(KeyboardInterrupt):  # the usual way to end it
        if as_json or not sys.stdout.isatty():
            _write_lines(watcher, from_start)
        else:
            _show(watcher, "mg/dL" if unit[1] else "mmol/L")


def _write_lines(watcher: "Watcher", from_start: bool) -> None:
    from flea_worker.live.watch.forecasts import as_json
    from flea_worker.live.watch.view import NOTICE
    from flea_worker.live.watch.watcher import POLL_S

    rows, said = watcher.start(from_start=from_start), ""
    print(NOTICE, file=sys.stderr)
    while True:
        if record := watcher.forecasts.record:
            sys.stdout.writelines(json.dumps(as_json(row, record)) + "\n" for row in rows)
            sys.stdout.flush()
        print_notes(watcher.new_notes(), record.warnings if record else ())
        why_not = watcher.why_not_current() or ""
        if (kind := re.split(r"\d", why_not)[0]) != said:  # not again just because a minute has passed
            print_notes([why_not or "Forecasts are current again."])
            said = kind
        time.sleep(POLL_S)
        rows = watcher.poll()


def _show(watcher: "Watcher", unit: "Unit") -> None:
    from rich.live import Live

    from flea_worker.live.watch.view import view
    from flea_worker.live.watch.watcher import POLL_S

    watcher.start()
    notes: list[str] = []
    # On a screen of its own, so that no forecast is left standing after the watch has ended.
    with Live(screen=True, auto_refresh=False) as live:
        while True:
            notes += watcher.new_notes()
            live.update(view(watcher, unit, *live.console.size, notes), refresh=True)
            for _ in range(5):
                time.sleep(POLL_S)
                if watcher.poll():
                    break
