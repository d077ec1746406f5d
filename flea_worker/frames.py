"""Columns as pandas frames with real timestamps. Only a call here loads pandas, and no worker makes one."""

from collections.abc import Mapping
from datetime import timedelta, timezone
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas as pd

Zone = str | int | None  # an IANA name, a fixed UTC offset in seconds, or None for the patient's bare clock
# A column of timestamps has one zone. Where a record's offsets change in no named zone, this keeps its clock.
OFFSET_COLUMN = "utc_offset_min"


def timestamps(times_s: NDArray[Any], zone: Zone) -> "pd.DatetimeIndex":
    import pandas as pd

    times = pd.to_datetime(np.asarray(times_s, np.int64), unit="s", utc=zone is not None).as_unit("us")
    if zone is None:
        return times
    return times.tz_convert(zone if isinstance(zone, str) else timezone(timedelta(seconds=zone)))


def to_frame(columns: Mapping[str, NDArray[Any]], zone: Zone) -> "pd.DataFrame":
    """Columns whose names end in `time` hold seconds on a record's timeline."""
    import pandas as pd

    return pd.DataFrame(
        {name: timestamps(c, zone) if name.endswith("time") else c for name, c in columns.items()}
    )
