"""Records that cannot be a sensor's, and clocks that missed their change."""

import numpy as np
import pytest

from flea_worker.readers import find_patients
from flea_worker.readers.assembly.sensor_checks import sensor_doubts, why_no_sensor
from flea_worker.record import Series
from tests.worker.readers.samples import at, lines, read

STEPS = np.arange(2000)
RANDOM = np.random.default_rng(1)
LIVELY = np.round(140 + 50 * np.sin(STEPS / 20) + RANDOM.normal(0, 3, 2000))


def every_five_minutes(values):
    return Series(300 * STEPS, np.asarray(values, np.float64))


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (np.full(2000, 120), "constant"),
        (120 + STEPS % 2, "constant"),
        (RANDOM.integers(60, 300, 2000), "jumps about"),
        (np.round(RANDOM.normal(120, 4, 2000)), "jumps about"),
        (80 + STEPS / 10, "straight lines"),
    ],
)
def test_what_no_sensor_gives(tmp_path, values, cause):
    text = lines("time,glucose_mg_dl", *(f"{at(5 * i)},{value}" for i, value in enumerate(values)))
    (warning,) = read(tmp_path, text).warnings
    assert "cannot be a sensor's" in warning and cause in warning


def test_a_stuck_or_interpolated_record_is_only_warned_of():
    assert sensor_doubts(every_five_minutes(LIVELY)) == []
    stuck, bridged = np.where(STEPS > 1600, 120, LIVELY), np.interp(STEPS, STEPS[::3], LIVELY[::3])
    for values, words in ((stuck, "stays at one value"), (bridged, "interpolated")):
        assert why_no_sensor(every_five_minutes(values)) is None
        assert words in sensor_doubts(every_five_minutes(values))[0]


def test_no_real_record_is_doubted(reference):
    folders = ("cohort/newcomers", "raw/hupa-ucm", "raw/d1namo", "raw/nightscout")
    for source in find_patients([reference / "data" / folder for folder in folders]):
        assert sensor_doubts(source.read().glucose_mg_dl) == [], source.name


def test_a_device_that_missed_the_spring_change_keeps_its_order_until_it_is_set(tmp_path):
    clocks = ["01:45", "02:00", "02:30", "03:00", "03:15", "04:30", "04:45"]
    rows = [f"2024-03-31 {clock},{110 + i},{2 if clock == '03:00' else ''}" for i, clock in enumerate(clocks)]
    record = read(tmp_path, lines("time,glucose_mg_dl,bolus_u", *rows), timezone="Europe/Berlin")
    assert record.glucose_mg_dl.values.tolist() == list(range(110, 117))
    assert (np.diff(record.glucose_mg_dl.times_s) / 60).tolist() == [15, 30, 30, 15, 15, 15]
    assert record.bolus_u.times_s[0] == record.glucose_mg_dl.times_s[3]
    assert "did not follow the clock change on 2024-03-31" in record.warnings[0]
