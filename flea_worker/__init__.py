"""The worker: readers, signals, the evolution engine, the node and the patient's report.

The Python API is what `__all__` names:

    record = read_record("patient.csv")  # or a pandas DataFrame
    result = forecast(load_model("run/models/global.json"), record)
"""

import importlib
from typing import TYPE_CHECKING, Any

import flea  # noqa: F401 - sets gRPC's variables before it loads

if TYPE_CHECKING:
    from flea.models.model_file import load_model
    from flea_worker.api import forecast, predict, read_record
    from flea_worker.readers import ReadOptions

__all__ = ["ReadOptions", "forecast", "load_model", "predict", "read_record"]

# Loaded on first use, so that importing a reader does not import numba.
_HOMES = {
    "ReadOptions": "flea_worker.readers",
    "forecast": "flea_worker.api",
    "load_model": "flea.models.model_file",
    "predict": "flea_worker.api",
    "read_record": "flea_worker.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)
