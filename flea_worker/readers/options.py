"""What a user can say about their files when the files do not say it."""

from dataclasses import dataclass
from typing import Literal

DateOrder = Literal["dmy", "mdy", "ymd"]


@dataclass(frozen=True)
class ReadOptions:
    patient: str | None = None  # one patient of a folder or data set
    date_order: DateOrder | None = None
    glucose_unit: Literal["mg/dL", "mmol/L"] | None = None  # for values whose file states no unit
    columns: tuple[tuple[str, str], ...] = ()  # (tidy name, header in the file)
    timezone: str | None = None  # IANA name of the patient's zone
    serving_g: float | None = None  # grams of carbohydrate in a serving or exchange
    skip_unknown: bool = False  # pass over files of no known format, with a warning
