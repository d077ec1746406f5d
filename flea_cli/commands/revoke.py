"""`flea revoke`."""

import sys
from pathlib import Path
from typing import Annotated

import typer


def command(
    home: Annotated[Path, typer.Argument(metavar="HOME", help="The master's folder.")],
    name: Annotated[str, typer.Argument(metavar="NAME", help="The node to shut out.")],
    discard: Annotated[
        bool, typer.Option("--discard", help="Also delete its models and scores. This cannot be undone.")
    ] = False,
) -> None:
    """Shut a node out, at once and for good. Its token or certificate stops working."""
    from flea_master.home import open_home
    from flea_master.members.roster import revoke

    revoke(open_home(home), name, discard=discard)
    fate = "The master rewrites the results without it." if discard else "What it gave to the matrix stays."
    print(f"{name} is revoked. {fate}", file=sys.stderr)
