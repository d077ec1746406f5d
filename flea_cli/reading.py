"""The options of every command that takes DATA.

    @with_read_options
    def command(data: Path, reading: ReadOptions, out: Path = Path("results")) -> None: ...

The parameter called `reading` is replaced on the command line by --patient and the other options below.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from flea.errors import InputError
from flea_worker.readers import ReadOptions
from flea_worker.readers.options import DateOrder

__all__ = ["ReadOptions", "with_read_options"]

_DATE_ORDERS: dict[str, DateOrder] = {"dmy": "dmy", "mdy": "mdy", "ymd": "ymd"}


def _option(flag: str, text: str, metavar: str | None = None) -> Any:
    variable = "FLEA_" + flag.removeprefix("--").replace("-", "_").upper()
    return typer.Option(flag, help=text, metavar=metavar, envvar=variable)


def _read_options(
    patient: Annotated[str | None, _option("--patient", "Pick one patient from a folder.", "ID")] = None,
    date_order: Annotated[
        str | None, _option("--date-order", "How to read dates such as 01/02/2024.", "dmy|mdy|ymd")
    ] = None,
    glucose_unit: Annotated[
        str | None, _option("--glucose-unit", "The unit of glucose in files that state none.", "mg/dL|mmol/L")
    ] = None,
    column: Annotated[
        str | None,
        _option("--columns", "Map a table's headers, as in 'time=When,bolus_u=Shot'.", "NAME=HEADER,..."),
    ] = None,
    timezone: Annotated[
        str | None, _option("--timezone", "The patient's time zone, as in Europe/Madrid.", "ZONE")
    ] = None,
    serving_grams: Annotated[
        float | None, _option("--serving-grams", "Grams of carbohydrate in a serving or exchange.", "G")
    ] = None,
    weight_kg: Annotated[
        float | None, _option("--weight-kg", "Body weight, which scales plasma insulin.  [default: 70]", "KG")
    ] = None,
    merge_files: Annotated[
        bool, _option("--merge-files", "Take the files in each folder as one patient's.")
    ] = False,
    skip_unknown_files: Annotated[
        bool, _option("--skip-unknown-files", "Pass over files in a folder that are of no known format.")
    ] = False,
) -> ReadOptions:
    order = _DATE_ORDERS.get((date_order or "").lower())
    if date_order and order is None:
        raise InputError(f"--date-order cannot be {date_order!r}. Use dmy, mdy or ymd.")
    unit = "".join(filter(str.isalpha, (glucose_unit or "").lower()))
    if glucose_unit and unit not in ("mg", "mgdl", "mmol", "mmoll"):
        raise InputError(f"--glucose-unit cannot be {glucose_unit!r}. Use mg/dL or mmol/L.")
    return ReadOptions(
        patient=patient,
        date_order=order,
        glucose_unit=None if not unit else "mmol/L" if unit.startswith("mmol") else "mg/dL",
        columns=_column_map(column) if column else (),
        timezone=timezone,
        serving_g=serving_grams,
        weight_kg=weight_kg,
        merge_files=merge_files,
        skip_unknown=skip_unknown_files,
    )


def _column_map(text: str) -> tuple[tuple[str, str], ...]:
    pairs: list[tuple[str, str]] = []
    for part in text.split(","):
        name, equals, header = part.partition("=")
        if equals:
            pairs.append((name.strip().lower(), header))
        elif pairs:  # a header with a comma in it
            pairs[-1] = (pairs[-1][0], f"{pairs[-1][1]},{part}")
        else:
            raise InputError(f"--columns cannot be {text!r}. Write pairs, as in 'time=When,bolus_u=Shot'.")
    return tuple(pairs)


def with_read_options(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command the reading options, and hands them to it as its parameter `reading`."""
    added = inspect.signature(_read_options).parameters
    own = [p for p in inspect.signature(command, eval_str=True).parameters.values() if p.name != "reading"]

    @functools.wraps(command)
    def wrapped(**arguments: Any) -> None:
        reading = _read_options(**{name: arguments.pop(name) for name in added})
        command(**arguments, reading=reading)

    parameters = [p.replace(kind=inspect.Parameter.KEYWORD_ONLY) for p in (*own, *added.values())]
    wrapped.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapped.__annotations__ = {p.name: p.annotation for p in parameters}
    return wrapped
