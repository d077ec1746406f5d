"""What a user can say about their files when the files do not say it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, get_args

from flea.errors import InputError, did_you_mean

DateOrder = Literal["dmy", "mdy", "ymd"]

COLUMN_NAMES = (
    *("time", "date", "patient", "ignore"),
    *("glucose", "glucose_mg_dl", "glucose_mmol_l"),
    *("fingerstick", "fingerstick_mg_dl", "fingerstick_mmol_l"),
    *("bolus_u", "basal_u_per_h", "basal_u", "long_acting_u", "carbs_g", "carbs_servings"),
    *("heart_rate_bpm", "steps", "calories_kcal", "basal_known_u_per_h"),
)


@dataclass(frozen=True)
class ReadOptions:
    patient: str | None = None  # one patient of a folder or data set
    date_order: DateOrder | None = None
    glucose_unit: Literal["mg/dL", "mmol/L"] | None = None  # for values whose file states no unit
    columns: tuple[tuple[str, str], ...] = ()  # (one of COLUMN_NAMES, header in the file)
    timezone: str | None = None  # IANA name of the patient's zone
    serving_g: float | None = None  # grams of carbohydrate in a serving or exchange
    weight_kg: float | None = None  # no format states it reliably
    merge_files: bool = False  # the files in a folder are one patient's, even if several hold glucose
    skip_unknown: bool = False  # pass over files of no known format, with a warning

    def __post_init__(self) -> None:
        # From Python, a dict is the natural way to map columns, and an id may be a number.
        pairs = self.columns.items() if isinstance(self.columns, Mapping) else self.columns
        object.__setattr__(self, "columns", tuple((name, str(header)) for name, header in pairs))
        object.__setattr__(self, "patient", None if self.patient is None else str(self.patient))
        for name, known in (("date_order", get_args(DateOrder)), ("glucose_unit", ("mg/dL", "mmol/L"))):
            if (value := getattr(self, name)) not in (None, *known):
                raise InputError(f"{name} cannot be {value!r}. {did_you_mean(str(value), known)}")
        for name, _ in self.columns:
            if name not in COLUMN_NAMES:
                raise InputError(f"--columns cannot map {name!r}. {did_you_mean(name, COLUMN_NAMES)}")
        if self.weight_kg is not None and not 10 <= self.weight_kg <= 300:
            raise InputError(f"--weight-kg cannot be {self.weight_kg:g}. Give kilograms, from 10 to 300.")
        if self.serving_g is not None and not 1 <= self.serving_g <= 50:
            raise InputError(
                f"--serving-grams cannot be {self.serving_g:g}. Give 1 to 50; 10 to 15 is usual."
            )
