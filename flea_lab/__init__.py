"""Research tools: simulated patients, studies, comparison methods, statistics, and FLEA from Python.

The Python API is what `__all__` names:

    results = run_federation({"p1": frame, "p2": "p2.csv"}, seed=1)
    Forecaster(horizon=30).fit(frame).predict(frame)
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flea_lab.api.federation import run_federation
    from flea_lab.api.forecaster import Forecaster
    from flea_lab.api.results import FederationResults, load_results
    from flea_lab.api.windows import input_frame, score_forecasts, split_frame, window_frame

__all__ = [
    "FederationResults",
    "Forecaster",
    "input_frame",
    "load_results",
    "run_federation",
    "score_forecasts",
    "split_frame",
    "window_frame",
]

# Loaded on first use, so that the commands which need this package do not import pandas.
_HOMES = {
    "FederationResults": "results",
    "Forecaster": "forecaster",
    "input_frame": "windows",
    "load_results": "results",
    "run_federation": "federation",
    "score_forecasts": "windows",
    "split_frame": "windows",
    "window_frame": "windows",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"flea_lab.api.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
