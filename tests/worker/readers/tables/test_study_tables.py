"""Tables laid out as public studies and analysis packages lay them out."""

import pytest

from tests.worker.readers.samples import CURVE, at, epoch_ms, lines, noted, pairs, read, refusal

READINGS = [(5 * i, g) for i, g in enumerate(CURVE)]


def table(header, row):
    return lines(header, *(row(minutes, glucose) for minutes, glucose in READINGS))


def test_rows_with_no_id_among_several_patients_are_warned_of(tmp_path):
    text = table("id,time,gl", lambda m, g: f"{'' if m in (10, 90) else 'ab'[m >= 60]},{at(m)},{g}") + ",,\n"
    record = read(tmp_path, text, patient="a")
    assert len(record.glucose_mg_dl) == 11
    assert record.warnings == ("Rows of the table left out, as they name no patient: 2.",)


def test_the_times_that_cgmanalysis_writes_under_the_id_are_no_patients(tmp_path):
    ids = {0: "p7", 5: "03/13/2024 08:00", 10: "03/13/2024 09:55"}
    text = table("subjectid,timestamp,sensorglucose", lambda m, g: f"{ids.get(m, '')},{at(m)},{g}")
    assert pairs(read(tmp_path, text).glucose_mg_dl) == READINGS


def test_people_who_are_told_apart_only_by_name_are_not_merged(tmp_path):
    text = table("Patient Name,Time,CGM", lambda m, g: f"{'Secretname' if m < 60 else 'Other'},{at(m)},{g}")
    message = refusal(tmp_path, text)
    assert "'ignore=Patient Name'" in message and "Secretname" not in message
    assert pairs(read(tmp_path, text, columns={"ignore": "Patient Name"}).glucose_mg_dl) == READINGS
    assert pairs(read(tmp_path, text.replace("Other", "SECRETNAME")).glucose_mg_dl) == READINGS


@pytest.mark.parametrize("form", ["%d%b%y:%H:%M:%S", "%d%b%Y:%H:%M:%S.000"])
def test_times_as_sas_writes_them(tmp_path, form):
    text = table("PtID|DataDtTm|CGM", lambda m, g: f"7|{at(m, form).upper()}|{g}")
    assert pairs(read(tmp_path, text).glucose_mg_dl) == READINGS


def test_a_meter_with_its_own_times_is_not_dated_by_the_sensors(tmp_path):
    header = "GlucoseDisplayTime,GlucoseValue,MeterDisplayTime,MeterValue"
    record = read(tmp_path, table(header, lambda m, g: f"{at(m)},{g}," + ("," if m else f"{at(99)},199")))
    assert not len(record.fingerstick_mg_dl) and noted(record, "times of their own")


def test_nightscouts_error_codes_under_a_header(tmp_path):
    text = table("date,dateString,sgv", lambda m, g: f"{epoch_ms(m)},{at(m)}Z,{g if m else 38}")
    assert pairs(read(tmp_path, text).glucose_mg_dl) == READINGS[1:]


def test_a_meters_diary_is_not_offered_as_a_sensors(tmp_path):
    text = table("Date,Time,Blood Sugar Measurement", lambda m, g: f"{at(47 * m + g, '%Y-%m-%d,%H:%M')},{g}")
    assert "--columns" not in refusal(tmp_path, text)
