"""`flea stats`."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from flea.errors import InputError
from flea.storage.files import write_atomically

LOWER_IS_BETTER = ("rmse", "mae", "seconds")


def command(
    table: Annotated[Path, typer.Argument(help="CSV or xlsx, with a row a patient and a column a method.")],
    lower_is_better: Annotated[
        bool | None,
        typer.Option(
            "--lower-is-better/--higher-is-better",
            envvar="FLEA_LOWER_IS_BETTER",
            help="By default higher is better, except for a --score of rmse, mae or seconds.",
            show_default=False,
        ),
    ] = None,
    alpha: Annotated[float, typer.Option(envvar="FLEA_ALPHA", help="The significance level.")] = 0.05,
    control: Annotated[
        str | None,
        typer.Option(
            metavar="METHOD", envvar="FLEA_CONTROL", help="Set this against the rest, not the best."
        ),
    ] = None,
    score: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", envvar="FLEA_SCORE", help="Which score of flea compare's scores.csv."),
    ] = None,
    diagram: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the critical-difference diagram, as SVG.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Test whether methods differ, from their scores on the same patients."""
    from flea_lab.stats import analyse, diagram_svg, render_text
    from flea_lab.stats.table import read_table

    if diagram is not None and diagram.suffix.lower() != ".svg":
        raise InputError(f"The diagram is SVG, so it cannot be {diagram}. End its name in .svg.")
    found = read_table(table, score)
    for note in found.notes:
        print(note, file=sys.stderr)
    if lower_is_better is None:
        lower_is_better = (score or "").lower().endswith(LOWER_IS_BETTER)

    analysis = analyse(
        found.scores, found.methods, lower_is_better=lower_is_better, alpha=alpha, control=control
    )
    if diagram is not None:
        write_atomically(diagram, diagram_svg(analysis))
    text = json.dumps(analysis.to_json(), indent=2, allow_nan=False) if as_json else render_text(analysis)
    # A method's name may lie outside the terminal's character set.
    print(text.encode(sys.stdout.encoding, "backslashreplace").decode(sys.stdout.encoding))
