"""Tidepool's exchanges, downloads, HealthKit copies and workbook."""

import json
from datetime import timedelta

import openpyxl
import pytest

from flea_worker.readers import ReadOptions, read_record
from tests.worker.readers import samples
from tests.worker.readers.devices.exports import READINGS, units, warned
from tests.worker.readers.samples import START, noted, pairs, read, refusal, utc

SENSOR = [{"type": "cbg", "time": utc(m), "value": g, "units": "mg/dL"} for m, g in READINGS]


def meal(carbs, device, **fields):
    return {"type": "wizard", "time": utc(20), "carbInput": carbs, "deviceId": device, **fields}


def test_a_paradigms_exchanges_are_already_grams(tmp_path):
    data = [*SENSOR, meal(60, "MedT-754-1", carbUnits="exchanges")]
    assert pairs(read(tmp_path, data, "t.json", serving_g=15).carbs_g) == [(20, 60)]
    data = [*SENSOR, meal(4, "MMT-1711:1", carbUnits="exchanges")]
    assert pairs(read(tmp_path, data, "t.json", serving_g=15).carbs_g) == [(20, 60)]


def test_a_download_omits_the_unit_of_carbs_and_pen_doses(tmp_path):
    data = [*SENSOR, meal(4, "MMT-1711:1"), {"type": "insulin", "time": utc(21)}, {"exportError": "Sorry"}]
    assert "so small" in refusal(tmp_path, data, "t.json")
    record = read(tmp_path, data, "t.json", serving_g=15)
    assert pairs(record.carbs_g) == [(20, 60)]
    assert warned(record, "Pen doses with no amount") and warned(record, "cut this download short")
    assert pairs(read(tmp_path, [*SENSOR, meal(45, "MMT-1711:1")], "t.json", serving_g=15).carbs_g) == [
        (20, 45)
    ]


def test_healthkit_relays_the_sensor_as_finger_sticks(tmp_path):
    relayed = [r | {"type": "smbg", "payload": json.dumps({"HKMetadataKeySyncVersion": 1})} for r in SENSOR]
    pricked = {"type": "smbg", "time": utc(300), "value": 171, "units": "mg/dL"}
    for sensor in (SENSOR, SENSOR[:5], []):
        record = read(tmp_path, [*sensor, *relayed, pricked], "t.json")
        assert (pairs(record.glucose_mg_dl), pairs(record.fingerstick_mg_dl)) == (READINGS, [(300, 171)])
        assert noted(record, "Finger-sticks")


def test_a_meter_used_every_five_minutes_beside_a_sensor_stays_a_meter(tmp_path):
    clamp = [{"type": "smbg", "time": utc(m + 1), "value": g + 9, "units": "mg/dL"} for m, g in READINGS]
    assert len(read(tmp_path, [*SENSOR, *clamp], "t.json").fingerstick_mg_dl) == 24


def test_loop_states_what_it_delivered(tmp_path):
    basal = {
        "type": "basal",
        "time": utc(0),
        "rate": 1.1,
        "duration": 300_000,
        "payload": {"deliveredUnits": 0.05},
    }
    assert units(read(tmp_path, [*SENSOR, basal], "t.json").basal_u_per_h, 0, 60) == 0.05


def test_one_long_suspension_does_not_turn_minutes_into_milliseconds(tmp_path):
    away = {"type": "basal", "time": utc(150), "deliveryType": "suspend", "duration": 20_000}
    assert units(read(tmp_path, samples.tidepool(away, per_minute=1), "t.json").basal_u_per_h, 0, 60) == 0.9


@pytest.mark.parametrize("state", ["veryHidden", "visible"])
def test_the_workbook(tmp_path, state):
    book = openpyxl.Workbook()
    book.active.title, book.active.sheet_state = "EXPORT ERROR", state
    book.active.append(["Your export was too large."])
    nutrition = json.dumps({"carbohydrate": {"net": 25, "units": "grams"}})
    for title, kind, header, rows in (
        ("SMBG", "smbg", ["Sub Type", "Value", "Units"], [(7, "manual", 171, "mg/dL")]),
        ("CGM", "cbg", ["Value", "Units"], [(m, g, "mg/dL") for m, g in READINGS]),
        ("Blood Ketone", "bloodKetone", ["Value", "Units"], [(8, 0.3, "mmol/L")]),
        (
            "Basal",
            "basal",
            ["Delivery Type", "Duration (mins)", "Rate"],
            [(0, "temp", 30, 0.9), (30, "suspend", 99, None)],
        ),
        ("Bolus", "bolus", ["Duration (mins)", "Extended", "Normal", "Expected Normal"], [(10, 10, 1, 2, 5)]),
        ("Bolus Calculator", "wizard", ["Bg Input", "Carb Input"], [(10, 150, 40)]),
        ("Food", "food", ["Nutrition"], [(50, nutrition)]),
        (
            "Physical Activity",
            "physicalActivity",
            ["Duration", "Energy"],
            [(m, '{"value":1}', "") for m in range(4)],
        ),
        ("Basal Schedules", "pumpSettings.basalSchedules", ["Basal Schedule Rate"], [(0, 5)]),
    ):
        sheet = book.create_sheet(title)
        named = "Tidepool Wizard Type" if kind == "wizard" else "Tidepool Data Type"
        sheet.append(["Zulu Time", "Local Time", named, *header, "Timezone Offset", "Device Id"])
        for m, *cells in rows:
            time = START + timedelta(minutes=m)
            sheet.append([time, time + timedelta(hours=1), kind, *cells, 60, "SERIAL77"])
    book.active = 1
    book.save(tmp_path / "t.xlsx")
    record = read_record(tmp_path / "t.xlsx", ReadOptions())
    assert (record.format, pairs(record.glucose_mg_dl)) == ("Tidepool", READINGS)
    assert (pairs(record.fingerstick_mg_dl), pairs(record.carbs_g)) == ([(7, 171)], [(10, 40), (50, 25)])
    assert pairs(record.bolus_u) == [(10, 2), (15, 0.5), (20, 0.5)]
    assert pairs(record.basal_u_per_h)[:2] == [(0, 0.9), (30, 0)]
    assert record.iso_times(record.glucose_mg_dl.times_s[:1]) == ["2024-03-13T09:00:00+01:00"]
    assert warned(record, "cut this download short") == (state == "visible")
