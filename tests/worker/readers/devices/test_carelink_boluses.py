"""CareLink's boluses, markers and manual basal."""

from tests.worker.readers import samples
from tests.worker.readers.devices.exports import rates_from_start
from tests.worker.readers.samples import (
    CURVE,
    noted,
    pairs,
    read,
)

READINGS = [(5 * i, g) for i, g in enumerate(CURVE)]


def test_carelink_counts_a_bolus_once_and_no_priming_or_daily_total(tmp_path):
    record = read(tmp_path, samples.carelink())
    assert pairs(record.glucose_mg_dl) == READINGS
    assert pairs(record.bolus_u) == [(10, 4.5)]
    assert (pairs(record.carbs_g), pairs(record.fingerstick_mg_dl)) == ([(9, 45)], [(9, 140)])
    assert noted(record, "automatic basal is exported only as a total")
    unlabelled = samples.carelink().replace("CLOSED_LOOP_AUTO_INSULIN", "")
    assert pairs(read(tmp_path, unlabelled).bolus_u) == [(10, 4.5)]


def test_carelink_dual_boluses_and_markers(tmp_path):
    square = {"type": "Dual (square part)", "selected": "3", "number": "8", "lasts": "0:15:00"}
    normal = {"type": "Dual (normal part)", "selected": "2", "number": "8"}
    text = samples.carelink(
        (-3000, normal),  # the same number, long ago
        (0, normal),
        (1, normal | {"delivered": "2"}),
        (1, square),
        (16, square | {"delivered": "3"}),
        (30, {"marker": "Insulin: 4,00"}),
        (31, {"marker": "Meal: 40,00grams"}),
    )
    record = read(tmp_path, text)
    assert pairs(record.bolus_u) == [(0, 2), (6, 1), (11, 1), (16, 1), (30, 4)]
    assert pairs(record.carbs_g) == [(31, 40)]


def test_carelink_basal_under_temporary_rates_and_suspension(tmp_path):
    text = samples.carelink(
        (0, {"basal": "1,0"}),
        (10, {"temp": "50", "temp_type": "Percent", "temp_for": "0:30:00"}),
        (20, {"basal": "2,0"}),
        (50, {"suspend": "USER_SUSPEND"}),
        (60, {"suspend": "NORMAL_PUMPING"}),
        (70, {"temp": "0,3", "temp_type": "Rate", "temp_for": "0:10:00"}),
    )
    expected = [(0, 1), (10, 0.5), (20, 1), (40, 2), (50, 0), (60, 2), (70, 0.3), (80, 2)]
    assert rates_from_start(read(tmp_path, text)) == expected


def test_a_suspension_whose_end_is_not_logged_ends_at_the_next_bolus(tmp_path):
    bolus = {"type": "Normal", "selected": "2", "number": "1"}
    rows = [
        (0, {"basal": "1"}),
        (30, {"suspend": "ALARM_SUSPEND"}),
        (90, bolus),
        (91, bolus | {"delivered": "2"}),
    ]
    record = read(tmp_path, samples.carelink(*rows).replace("31,5", "0"))
    assert rates_from_start(record) == [(0, 1), (30, 0), (90, 1)]
    assert "no logged end" in record.warnings[0]
