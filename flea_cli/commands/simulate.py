"""`flea simulate`."""

import sys
from pathlib import Path
from typing import Annotated

import typer


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write sim-1.csv, sim-2.csv...")],
    patients: Annotated[int, typer.Option(envvar="FLEA_PATIENTS", help="How many patients.")] = 6,
    days: Annotated[int, typer.Option(envvar="FLEA_DAYS", help="The length of each record.")] = 28,
    seed: Annotated[int, typer.Option(envvar="FLEA_SEED", help="Another seed gives other people.")] = 0,
    only: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, envvar="FLEA_ONLY", help="Write sim-N.csv alone, as in any cohort."),
    ] = None,
) -> None:
    """Write simulated patients as tidy CSV."""
    from flea_lab.simulate import write_cohort, write_patients

    if only is None:
        paths = write_cohort(folder, patients, days, seed)
    else:
        paths = write_patients(folder, [only], days, seed)
    print(*paths, sep="\n")
    print("These patients are simulated: results on them say nothing about real people.", file=sys.stderr)
