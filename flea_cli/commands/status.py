"""`flea status`."""

import json
import time
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from flea.errors import InputError
from flea.storage.homes import is_occupied
from flea_worker.node.state import present_state


def command(
    home: Annotated[Path, typer.Argument(metavar="HOME", help="A master's folder, or a worker's.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    check: Annotated[
        bool,
        typer.Option(
            "--check", help="A quick health check: exit 0 if a master serves or a worker is connected."
        ),
    ] = False,
) -> None:
    """Show the nodes, the round, whom it waits for, and the scores so far."""
    if state := present_state(home):
        document = {"format": "flea-worker-status", "version": 1, "state": state}
        print(json.dumps(document) if as_json else f"worker: {state}")
        raise typer.Exit(int(check and state not in ("connected", "finished")))
    if check:
        from flea_master.server.health_probe import is_serving

        serving = is_occupied(home) and is_serving(home)
        print(json.dumps({"serving": serving}) if as_json else "serving" if serving else "not serving")
        raise typer.Exit(int(not serving))
    if not home.is_dir():
        raise InputError(f"{home} is no folder. Give the HOME of a master or a worker.")

    from flea_master.home import open_home
    from flea_master.runs.status import STATUS_VERSION, read_status, status_lines

    opened = open_home(home)
    status = read_status(opened, time.time())
    if as_json:
        print(json.dumps({"format": "flea-status", "version": STATUS_VERSION, **asdict(status)}))
    else:
        print(*status_lines(status, time.time()), sep="\n")
