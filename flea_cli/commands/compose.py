"""`flea compose`."""

import os
import re
import shlex
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from flea.errors import InputError
from flea.network.addresses import DEFAULT_PORT, check_host
from flea_cli.newcomers import split_newcomers
from flea_cli.options import Newcomers, Patients, SkipUnusable, option
from flea_cli.read_options import ReadOptions, with_read_options
from flea_cli.settings_options import with_settings

if TYPE_CHECKING:
    from flea.settings import Settings


@with_read_options
@with_settings
def command(
    settings: "Settings",
    reading: ReadOptions,
    data: Patients,
    out: Annotated[Path, option("--out", "The file to write.", "FILE")] = Path("compose.yaml"),
    newcomers: Newcomers = None,
    skip_unusable: SkipUnusable = False,
    host: Annotated[
        list[str] | None,
        option("--host", "Open the master's port to other machines, which reach it by this name.", "NAME"),
    ] = None,
    port: Annotated[int, option("--port", "The master's port.", "N", min=1024, max=65_535)] = DEFAULT_PORT,
    user: Annotated[
        str | None,
        option("--user", "Who the containers run as. By default you, or 10001 for root.", "UID:GID"),
    ] = None,
    site: Annotated[
        bool, option("--site", "Write only a site, for the folder DATA and a master elsewhere.")
    ] = False,
    join_file: Annotated[
        Path | None,
        option("--join-file", "With --site: the tokens' file, or a folder of such files.", "FILE"),
    ] = None,
    master: Annotated[
        str | None, option("--master", "With --site: dial this, and not the tokens' address.", "HOST:PORT")
    ] = None,
) -> None:
    """Write a compose file: a master and a container for each patient, or a site alone."""
    from flea.storage.logs import counted
    from flea_cli.compose import output
    from flea_cli.compose.copies import copies_folder
    from flea_cli.compose.patients import default_user, plan_workers
    from flea_cli.compose.stack import Stack, render
    from flea_worker.readers import find_patients
    from flea_worker.readers.archives import is_stdin

    if user and not re.fullmatch(r"[1-9][0-9]{0,8}:[0-9]{1,9}", user):
        raise InputError(f"--user cannot be {user[:40]!r}. Give numbers, as in 1000:1000, and not root's.")
    user = user or default_user()
    hosts = tuple(map(check_host, host or ["localhost"]))
    if out.is_dir():
        out /= "compose.yaml"
    output.check_place(out)
    checkout = output.find_checkout()
    start = f"docker compose -f {shlex.quote(str(out))} up"
    how = f"{start} --build" if checkout else f"docker build -t flea CHECKOUT && {start}"
    if site:
        from flea.settings.configuration import resolve
        from flea_cli.compose.site import plan_site, render_site

        if newcomers or host or skip_unusable or port != DEFAULT_PORT or settings != resolve():
            raise InputError(
                "With --site, the master elsewhere decides the settings, the port and who is a newcomer. "
                "Leave out those options, --host and --skip-unusable, also as FLEA_ variables."
            )
        plan = plan_site(data, reading, join_file, master, user)
        output.write(out, render_site(plan, checkout, user, output.project_name(out)))
        print(f"Wrote {out}, for a site. Start it with: {how}", file=sys.stderr)
        return
    if (join_file or master) and not {"FLEA_JOIN_FILE", "FLEA_MASTER"} & os.environ.keys():
        raise InputError(
            "--join-file and --master are for a master elsewhere. Add --site, or leave them out."
        )
    learning, scoring = split_newcomers(data, newcomers)
    if any(map(is_stdin, (*learning, *scoring))):
        raise InputError("DATA cannot be - here, because a container is given files. Save it to one.")
    learners = find_patients(learning, reading)
    # --patient picks among DATA. It would leave no newcomer.
    scorers = find_patients(scoring, replace(reading, patient=None)) if scoring else []
    workers = plan_workers(learners, scorers, settings, user, skip_unusable, copies_folder(out))
    output.write(out, render(Stack(workers, settings, checkout, hosts, port, user, output.project_name(out))))
    print(f"Wrote {out}, for {counted(len(workers), 'patient')}. Start it with: {how}", file=sys.stderr)
