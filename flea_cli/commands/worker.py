"""`flea worker`."""

import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from flea.errors import InputError
from flea_cli.options import ExitWhenDone, LogJson, option
from flea_cli.read_options import ReadOptions, with_read_options


@with_read_options
def command(
    reading: ReadOptions,
    data: Annotated[
        Path,
        typer.Argument(metavar="DATA", help="One patient's file or folder. It is read anew for each run."),
    ],
    home: Annotated[
        Path, option("--home", "The worker's folder, for its key, checkpoint and report.", "DIR")
    ],
    join: Annotated[
        str | None, option("--join", "The token from `flea invite`. It is needed once.", "TOKEN")
    ] = None,
    join_file: Annotated[Path | None, option("--join-file", "A file that holds the token.", "FILE")] = None,
    master: Annotated[
        str | None, option("--master", "Dial this, and not the token's address.", "HOST:PORT")
    ] = None,
    threads: Annotated[int, option("--threads", "Threads for the search.", "N", min=1, max=256)] = 1,
    exit_when_done: ExitWhenDone = False,
    log_json: LogJson = False,
) -> None:
    """Take part in a federation with one patient's record, which never leaves this machine."""
    # As a container's first process, it would otherwise ignore the signal.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(int(exit_when_done)))

    from flea.network.addresses import split_address
    from flea.network.tokens import read_token, token_from_text
    from flea.storage.logs import standard_error
    from flea.storage.memory import keep_freed_memory
    from flea_worker.node.growing_data import GrowingData
    from flea_worker.node.identity import IDENTITY_FILE
    from flea_worker.node.snapshot import SNAPSHOT_FILE
    from flea_worker.readers import read_record
    from flea_worker.readers.archives import is_stdin

    if join and join_file:
        raise InputError("Both --join and --join-file were given, perhaps as FLEA_ variables. Keep one.")
    if master:
        split_address(master)
    token = token_from_text(join) if join else None
    if join_file and (join_file.exists() or not (home / IDENTITY_FILE).exists()):  # a spent one may be gone
        token = read_token(join_file)
    growing = GrowingData(data, reading)
    piped = read_record(data, reading) if is_stdin(data) else None  # it can be read only once
    if not piped and not (home / SNAPSHOT_FILE).exists():  # a run under way does not need the data
        growing.check()  # before the token is spent
    elif not data.exists():
        print(f"Note: {data} does not exist. The next run will need it.", file=sys.stderr)

    from flea_worker.node.run import WorkerOptions, run_worker

    keep_freed_memory()
    options = WorkerOptions(home, token, master, threads, exit_when_done)
    run_worker(lambda: piped or growing.read(), options, standard_error(as_json=log_json))
