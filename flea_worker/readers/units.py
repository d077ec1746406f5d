"""The unit of glucose values: what the file states, what their size shows, and what the user asked for.

--glucose-unit decides where the unit is neither stated nor evident, or where the header contradicts the
values. A file that states and shows the other unit keeps it, with a warning.
"""

from dataclasses import dataclass

import numpy as np

from flea.errors import InputError
from flea.scoring.glucose import Unit, mg_dl_per
from flea_worker.readers.text.times import Floats

_UNITS: tuple[Unit, ...] = ("mg/dL", "mmol/L")


@dataclass(frozen=True)
class Glucose:
    """Positive numbers in a unit that is not yet known."""

    where: str
    label: str
    times_s: Floats
    numbers: Floats

    def share_possible(self, unit: Unit) -> float:
        mg_dl = self.numbers * mg_dl_per(unit)
        return float(((mg_dl >= 18) & (mg_dl <= 700)).mean())

    def evident_unit(self) -> Unit | None:
        if (self.numbers < 35).mean() >= 0.75 and 2.5 <= np.median(self.numbers) <= 25:
            return "mmol/L"
        return "mg/dL" if (self.numbers >= 39).mean() >= 0.75 else None

    def is_mixed(self) -> bool:
        # Error codes are whole numbers, so many small fractions among large values are another unit.
        numbers = self.numbers
        fractions = (numbers > 2) & (numbers < 35) & (numbers % 1 != 0)
        if min(fractions.sum(), (numbers >= 39).sum()) < max(6, len(numbers) / 50):
            return False
        # A deep low is reached step by step. A change of unit is a leap.
        ordered = numbers[np.argsort(self.times_s, kind="stable")]
        crossing = np.diff(ordered < 35)
        return bool((np.abs(np.diff(np.log(ordered)))[crossing] > np.log(2.5)).mean() > 0.25)


def settle_unit(values: Glucose, stated: Unit | None, asked: Unit | None) -> tuple[Unit, str, bool]:
    """The unit, a note on it if one is due, and whether that note is a warning."""
    where, label, evident = values.where, values.label, values.evident_unit()
    obeyable = asked is not None and values.share_possible(asked) >= 0.75
    if mixed := values.is_mixed():
        if asked is None or values.share_possible(asked) < 0.98:
            raise InputError(f"{where} mixes mg/dL and mmol/L in its {label}. Give each unit its own column.")
    elif stated and stated in (evident, asked) and evident in (None, stated):
        # The option serves a whole cohort, in which some files may state another unit, and show it.
        unused = f"Took the {label} as {stated}, as the file states and their size shows, and not as {asked}."
        return stated, unused if asked not in (None, stated) else "", True
    if asked and obeyable:
        doubtful = mixed or evident not in (None, asked)
        doubt = ", though some look like the other unit" if doubtful else ""
        return asked, f"Took the {label} as {asked}, as asked{doubt}.", doubtful
    large = (values.numbers >= 39).mean()
    if stated and (evident is None or len(values.numbers) < 3 or 0.1 < large < 0.9):
        return stated, "", False
    if asked and evident not in (None, asked):
        raise InputError(
            f"The {label} of {where} look like {evident}, and cannot be {asked}. "
            f"Give --glucose-unit {evident}."
        )
    if stated and not asked:
        raise InputError(
            f"{where} gives its {label} as {stated}, but they look like {evident}. "
            f"Correct the header, or confirm with --glucose-unit {evident}."
        )
    if unit := asked or evident:
        return unit, f"Took the {label} as {unit}, {'as asked' if asked else 'from their size'}.", False
    offers = " or ".join(f"--glucose-unit {unit}" for unit in _UNITS if values.share_possible(unit) >= 0.75)
    remedy = f"Settle it with {offers}." if offers else "They fit neither mg/dL nor mmol/L: check the column."
    raise InputError(f"{where} states no unit for its {label}, and their size does not show it. {remedy}")
