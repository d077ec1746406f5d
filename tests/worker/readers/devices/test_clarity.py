"""Dexcom Clarity's export."""

from tests.worker.readers import samples
from tests.worker.readers.samples import (
    CURVE,
    at,
    lines,
    pairs,
    read,
)

READINGS = [(5 * i, g) for i, g in enumerate(CURVE)]


def test_clarity(tmp_path):
    extra = [f"40,{at(200)},EGV,Low,,,phone,Low,,,,,,", f"41,{at(205)},EGV,High,,,phone,,,,,,,"]
    record = read(tmp_path, samples.clarity(*extra))
    assert pairs(record.glucose_mg_dl) == [*READINGS, (200, 40), (205, 400)]  # and not the alert's 250
    assert pairs(record.fingerstick_mg_dl) == [(11, 133)]
    assert (pairs(record.bolus_u), pairs(record.long_acting_u)) == ([(12, 4.5)], [(13, 18)])
    assert pairs(record.carbs_g) == [(14, 60)]


def test_clarity_in_german_and_mmol(tmp_path):
    text = lines(
        "Index;Zeitstempel (JJJJ-MM-TTThh:mm:ss);Ereignisart;Ereignisunterart;Glukosewert (mmol/l);"
        "Insulinwert (IE)",
        f"1;{at(0)};EGV;;5,5;",
        f"2;{at(5)};EGV;;Niedrig;",
        f"3;{at(6)};Insulin;Schnell wirkend;;2,5",
    )
    record = read(tmp_path, text)
    assert (pairs(record.glucose_mg_dl), pairs(record.bolus_u)) == ([(0, 99.0858), (5, 40)], [(6, 2.5)])
