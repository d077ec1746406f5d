"""What a column of insulin, carbs or calories really measures, where its header leaves a doubt.

Doses or carbs that are a day's total, a repeated or a running one are left out, with a warning. Bare
`calories` are read only if counted through the day, and not at meals. Bare `basal`, `insulin` or `carbs` are
read only if the values show a rate, boluses or grams.
"""

import re

import numpy as np

from flea.errors import InputError
from flea_worker.readers.draft import Draft
from flea_worker.readers.tables.headers import RIVALS
from flea_worker.readers.text.decoding import fold
from flea_worker.readers.text.privacy import masked, quoted
from flea_worker.readers.text.times import DAY_S, Floats, Times

_FOOD = "protein|^(total)?fat|fib(er|re)|meal|food|sodium|nutri|serving"


def is_total(header: str, names: list[str], times: Times, values: Floats) -> bool:
    """Whether doses or carbs are a day's sum: once a day, repeated in every row, or running."""
    given = (values > 0) & ~np.isnan(times.seconds)
    clock_s, first = np.unique((times.seconds + np.nan_to_num(times.offsets_s))[given], return_index=True)
    amounts, steps_s = values[given][first], np.diff(clock_s)
    if not len(amounts):
        return False
    if len(amounts) >= 12 and np.median(steps_s) <= 900 and np.median(amounts) >= 3:
        changes = np.diff(amounts)
        return bool((changes == 0).mean() > 0.8 and (changes < 0).sum() <= len(np.unique(clock_s // DAY_S)))
    once_a_day = len(np.unique(clock_s // DAY_S)) == len(amounts)
    at_midnight = (clock_s + 300) % DAY_S <= 300
    if "total" not in fold(header):
        return bool(once_a_day and at_midnight.all() and len(amounts) > 1 and np.median(amounts) >= 10)
    beside_totals = any(re.match("total(daily|basal)|totalinsulin(u|units)?$|tdd", name) for name in names)
    same_clock = len(amounts) > 2 and (steps_s % DAY_S == 0).all()
    return bool(once_a_day and (at_midnight.all() or same_clock or beside_totals or np.median(amounts) >= 20))


def is_eaten(header: str, names: list[str], times: Times, kcal: Floats, carbs: Floats | None) -> bool:
    """Whether bare calories are meals'. A wearable counts all day long, and not just at meals."""
    given = (kcal > 0) & ~np.isnan(times.seconds)
    if re.search("activ|burn", fold(header)) or not given.any():
        return False
    if carbs is not None and (carbs[given] > 0).mean() > 0.5:
        return True
    steps_s = np.diff(np.unique(times.seconds[given]))
    if len(steps_s) > 1 and np.median(steps_s) <= 3600 and np.median(kcal[given]) < 250:
        return False
    beside_food = carbs is not None or any(re.search(_FOOD, name) for name in names)
    return beside_food or not any(re.search("step|heart|distance|exercis|workout", name) for name in names)


def settled(draft: Draft, role: str, header: str, times: Times, values: Floats) -> str:
    """What a vague header means, if its values leave no doubt."""
    given = (values > 0) & ~np.isnan(times.seconds)
    amounts, times_s = values[given], np.unique(times.seconds[given])
    if not len(amounts):
        return RIVALS[role]
    step_s = np.median(np.diff(times_s)) if len(times_s) > 1 else np.nan
    if role == "carbs?":
        if amounts.max() <= 12 and draft.options.serving_g:
            return "carbs_servings"
        evident, meaning = amounts.max() > 12, "grams"
        choices = {"carbs_g": "grams", "carbs_servings": "servings"}
    elif role == "basal?":
        is_rate = "rate" in fold(header) or not step_s >= DAY_S / 3
        evident, meaning = is_rate and 0.2 <= np.median(amounts) <= 3.5, "a rate in U/h"
        choices = {
            "basal_u_per_h": "a rate",
            "basal_u": "units given in each row",
            "long_acting_u": "injections",
        }
    else:
        continuous = len(amounts) >= 12 and step_s <= 900
        daily = abs(step_s - DAY_S) < 3 * 3600 and np.median(amounts) >= 10
        evident, meaning = not continuous and not daily, "boluses"
        choices = {
            "bolus_u": "units given in each row" if continuous else "boluses",
            "basal_u_per_h": "a rate",
            "long_acting_u": "injections",
            "ignore": "totals",
        }
    if not evident:
        offers = ", ".join(f"'{name}={masked(header)}' for {what}" for name, what in choices.items())
        raise InputError(
            f"{draft.where} does not show what {quoted([header])} measures. Give --columns {offers}."
        )
    draft.note(f"Took {quoted([header])} as {meaning}, from its values.")
    return RIVALS[role]
