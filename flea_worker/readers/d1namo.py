"""D1NAMO (Dubosson and colleagues, 2018): a folder for each patient, with glucose.csv and insulin.csv."""

import numpy as np

from flea_worker.readers.log import FINGERSTICK, GLUCOSE, Log
from flea_worker.readers.tables import Table, matching


def has_readings(names: list[str]) -> bool:
    return {"date", "time", "glucose", "type", "comments"} <= set(names)


def recognise(names: list[str]) -> bool:
    return has_readings(names) or {"date", "time", "fastinsulin", "slowinsulin"} <= set(names)


def read(table: Table, log: Log) -> None:
    columns = table.read(
        log,
        [table.find("^date$"), table.find("^time$")],
        {name: table.find(f"^{name}$") for name in ("glucose", "fastinsulin", "slowinsulin")},
        {"type": table.find("^type$")},
    )
    times, glucose, kinds = columns.times, columns.numbers["glucose"], columns.words["type"]
    # The healthy subset's finger-sticks are named for before or after a meal: BB, AL and so on.
    sensor, finger = matching(kinds, "^cgm$"), matching(kinds, "^(manual|[ab][bld])$")
    log.count("Glucose values dropped as of an unknown type", (~sensor & ~finger & ~np.isnan(glucose)).sum())
    log.add_glucose(GLUCOSE, times[sensor], glucose[sensor], "mmol/L")
    log.add_glucose(FINGERSTICK, times[finger], glucose[finger], "mmol/L")
    for signal, name in (("bolus_u", "fastinsulin"), ("long_acting_u", "slowinsulin")):
        log.add(signal, times, np.where(columns.numbers[name] == 0, np.nan, columns.numbers[name]))
