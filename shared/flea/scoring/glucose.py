"""Glucose units and the seven classes."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

Unit = Literal["mg/dL", "mmol/L"]

MG_DL_PER_MMOL_L = 18.0156
LOW_MG_DL = 70.0
FORECAST_RANGE_MG_DL = (40.0, 400.0)

CLASS_EDGES_MG_DL = (54.0, 70.0, 90.0, 140.0, 180.0, 250.0)
CLASS_NAMES = ("very low", "low", "towards low", "normal", "towards high", "high", "very high")
CLASSES = len(CLASS_NAMES)


def mg_dl_per(unit: Unit) -> float:
    return MG_DL_PER_MMOL_L if unit == "mmol/L" else 1.0


def classify(glucose_mg_dl: ArrayLike) -> NDArray[np.intp]:
    """Class 0 to 6 of each value. A class includes its lower edge."""
    values = np.asarray(glucose_mg_dl, dtype=np.float64)
    # A few comparisons are far quicker than np.digitize, which searches.
    edges_above = sum((values < edge).view(np.int8) for edge in CLASS_EDGES_MG_DL)
    return np.subtract(len(CLASS_EDGES_MG_DL), edges_above, dtype=np.intp)
