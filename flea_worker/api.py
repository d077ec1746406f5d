"""Records and forecasts from Python, where a record may be given as a path or as a pandas frame."""

import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from flea.errors import FleaWarning, InputError
from flea_worker.readers import ReadOptions, Source, find_patients
from flea_worker.readers.patients import find_patient
from flea_worker.readers.sources import DEFAULT_OPTIONS
from flea_worker.record import Record

if TYPE_CHECKING:
    import pandas as pd

    from flea.models.model import Model
    from flea_worker.tasks import Prediction
    from flea_worker.tasks.forecast.outputs import Forecast

Data: TypeAlias = "Record | pd.DataFrame | pd.Series | str | os.PathLike[str]"

UNNAMED = "patient"  # the name of a frame's only patient
_READING = {
    **{f"--{name.replace('_', '-')}": name for name in ReadOptions.__dataclass_fields__},
    "--serving-grams": "serving_g",
    "--skip-unknown-files": "skip_unknown",
}
_KEYWORDS = {"--skip-unusable": "skip_unusable=True", "--max-terms": "max_terms=..."}


@contextmanager
def in_python_terms() -> Iterator[None]:
    """Remedies name the commands' options. This adds how Python spells them."""
    try:
        yield
    except InputError as error:
        spelt = {flag: f"ReadOptions({name}=...)" for flag, name in _READING.items()} | _KEYWORDS
        spelt["--columns"] = 'ReadOptions(columns={"NAME": "HEADER"})'
        flags = [flag for flag in dict.fromkeys(re.findall(r"--[a-z-]+", str(error))) if flag in spelt]
        if flags and "\nIn Python, " not in str(error):
            error.args = (f"{error}\nIn Python, {', '.join(f'{flag} is {spelt[flag]}' for flag in flags)}.",)
        raise


def is_frame(data: object) -> bool:
    pandas = sys.modules.get("pandas")  # whoever has a frame has imported it
    return pandas is not None and isinstance(data, pandas.DataFrame | pandas.Series)


def patients_in(data: Data, options: ReadOptions, name: str = UNNAMED) -> list[Record | Source]:
    """Everyone in `data`. Files are found, but not yet read."""
    if not isinstance(options, ReadOptions):
        raise InputError(f"Reading options must be a ReadOptions, not a {type(options).__name__}.")
    if isinstance(data, Record):
        return [data]
    if isinstance(data, str | os.PathLike):
        return [*find_patients([Path(data)], options)]
    if not is_frame(data):
        raise InputError(
            f"A record cannot be read from a {type(data).__name__}. Give a path, or a pandas DataFrame "
            "with times and glucose readings."
        )
    from flea_worker.readers.data_frames import read_frame

    return [*read_frame(name, data, options)]


def read_one(data: Data, options: ReadOptions, name: str = UNNAMED) -> Record:
    if isinstance(data, str | os.PathLike) and isinstance(options, ReadOptions):
        return find_patient(Path(data), options).read()
    first, *others = patients_in(data, options, name)
    if others:
        names = ", ".join(patient.name for patient in (first, *others[:19])) + ", ..." * (len(others) > 19)
        raise InputError(f"The table holds {len(others) + 1} patients: {names}. Pick one with --patient.")
    return first if isinstance(first, Record) else first.read()


def read_record(path: Data, options: ReadOptions = DEFAULT_OPTIONS) -> Record:
    """The record of the one patient in a file, folder or frame, or the one that `options.patient` picks."""
    with in_python_terms():
        return read_one(path, options)


def warn(text: str) -> None:
    """Points at the line of the user's that led here."""
    frame, level = sys._getframe(), 1
    while frame.f_back and re.match(r"flea_\w+\.|contextlib", frame.f_globals.get("__name__", "")):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, FleaWarning, stacklevel=level)


def as_record(data: Data) -> Record:
    return data if isinstance(data, Record) else with_warnings_raised(read_record(data))


def with_warnings_raised(record: Record) -> Record:
    """For a record that was read on the caller's behalf, and that they never see."""
    for text in record.warnings:
        warn(f"{record.name}: {text}")
    return record


def predict(model: "Model", record: Data, *, parts: bool = False) -> "Prediction":
    """The columns that `flea predict` writes, with `parts` as with --parts, and notes that qualify them."""
    from flea_worker import prediction

    _check_model(model)
    record = as_record(record)
    return replace(prediction.predict(model, record, parts=parts), zone=record.zone)


def forecast(model: "Model", record: Data) -> "Forecast":
    """Forecast from every reading of the record that has enough history, the latest included."""
    from flea_worker.tasks.forecast import outputs

    _check_model(model)
    record = as_record(record)
    return replace(outputs.forecast(model, record), zone=record.zone)


def _check_model(model: object) -> None:
    from flea.models.model import Model

    if not isinstance(model, Model):
        raise InputError(
            f"The first argument must be a model, not a {type(model).__name__}. "
            "Give load_model(path), results.global_model or a Forecaster's model_."
        )
