"""`flea invite`."""

import math
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from flea.errors import InputError
from flea_cli.options import option


def command(
    home: Annotated[Path, typer.Argument(metavar="HOME", help="The master's folder.")],
    name: Annotated[str, typer.Argument(metavar="NAME", help="What the patient is called in the results.")],
    newcomer: Annotated[bool, option("--newcomer", "It only scores the final models.")] = False,
    valid_hours: Annotated[
        float, option("--valid-hours", "How long the token can be used.", "HOURS")
    ] = 168.0,
    token_file: Annotated[
        Path | None,
        option(
            "--token-file",
            "Write the token to this private file. Does nothing if the file's token is still good, or if "
            "NAME has joined or was revoked, so a start-up script can repeat it.",
            "FILE",
        ),
    ] = None,
) -> None:
    """Print a one-time token with which a worker joins. The master may be running or not."""
    from flea.network.tokens import read_token, token_to_text
    from flea.storage.files import write_atomically
    from flea_master.home import open_home
    from flea_master.members.roster import invite, is_served

    if not (math.isfinite(valid_hours) and 0 < valid_hours <= 24 * 365):
        raise InputError(f"--valid-hours cannot be {valid_hours}. Choose over 0, and up to {24 * 365}.")
    opened, held = open_home(home), None
    if token_file:
        with suppress(InputError):
            held = read_token(token_file)
        if is_served(opened, name, held):
            return
        if held is None and token_file.is_file() and token_file.stat().st_size:
            raise InputError(f"{token_file} exists and holds no token. Choose another --token-file.")
    text = token_to_text(invite(opened, name, newcomer=newcomer, life_s=3600 * valid_hours))
    if token_file:
        write_atomically(token_file, text + "\n", private=True)
    else:
        print(text)
