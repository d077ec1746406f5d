"""Tandem Source and t:connect."""

import re
import zipfile

import pytest

from flea_worker.readers import find_patients, read_record
from tests.worker.readers.devices import exports
from tests.worker.readers.devices.exports import READINGS, changes, saved, tandem_source, tconnect, warned
from tests.worker.readers.samples import at, contents, lines, pairs, read, refusal


def test_tandem_source(tmp_path):
    record = read_record(saved(tmp_path / "anna", tandem_source()))
    assert (record.name, record.format, pairs(record.glucose_mg_dl)) == ("anna", "Tandem Source", READINGS)
    assert (pairs(record.fingerstick_mg_dl), pairs(record.bolus_u)) == ([(21, 190)], [(23, 3.5)])
    assert pairs(record.carbs_g) == [(23, 35)]
    assert changes(record.basal_u_per_h) == [(0, 0.6), (60, 1.2), (120, 0)]  # and the hours are not added
    with zipfile.ZipFile(tmp_path / "anna.zip", "w") as archive:
        for name, text in tandem_source().items():
            archive.writestr(name, text)
    assert read_record(tmp_path / "anna.zip").digest() == record.digest()


def test_times_with_an_offset_keep_it_in_the_basal_too(tmp_path):
    files = {name: re.sub(r"(T\d\d:\d\d:\d\d)", r"\1+01:00", text) for name, text in tandem_source().items()}
    assert changes(read_record(saved(tmp_path, files)).basal_u_per_h, -60) == [(-60, 0.6), (0, 1.2), (60, 0)]


def test_two_exports_in_a_folder_are_two_patients_named_without_serial_numbers(tmp_path):
    saved(tmp_path, tandem_source(prefix="A_7700777_13Mar2024") | tandem_source(prefix="B_7700778_13Mar2024"))
    found = [(source.name, len(source.files)) for source in find_patients([tmp_path])]
    assert found == [("A_13Mar2024", 5), ("B_13Mar2024", 5)]


def test_hourly_totals_stand_in_for_missing_doses_an_hour_late(tmp_path):
    record = read_record(saved(tmp_path, {n: t for n, t in tandem_source().items() if "doses" not in n}))
    assert changes(record.delivered_basal_u_per_h, 0, 115) == [(0, 0.6), (60, 1.2)]
    assert changes(record.basal_u_per_h, 0, 115) == [(60, 0.6)]


@pytest.mark.parametrize("delivered_u", [4, 2])
def test_an_extended_bolus_counts_once(tmp_path, delivered_u):
    files = tandem_source(f"{at(10)},{delivered_u},{at(10)},{at(20)},2,50,10,0")
    assert pairs(read_record(saved(tmp_path, files)).bolus_u) == [(10, 2), (15, 1), (20, 1)]


@pytest.mark.parametrize("sensor_first", [True, False])
def test_tconnect(tmp_path, sensor_first):
    record = read(tmp_path, tconnect(sensor_first=sensor_first))
    assert (record.format, pairs(record.glucose_mg_dl)) == ("t:connect", READINGS)
    assert (pairs(record.fingerstick_mg_dl), pairs(record.bolus_u)) == ([(7, 171)], [(23, 3.5)])
    assert (pairs(record.carbs_g), pairs(record.basal_u_per_h)) == ([(23, 35)], [(0, 0.8), (30, 0)])
    assert not any(secret in repr(record) for secret in ("Secretname", "SERIAL77", "1990"))
    assert contents(read(tmp_path, tconnect().replace("\n\n", "\n"))) == contents(record)


def test_tconnect_extended_boluses(tmp_path):
    stopped = f"{at(10)},5,{at(10)},{at(20)},1,{at(9)},50,120,0"
    record = read(
        tmp_path,
        tconnect(stopped, f",,{at(60)},{at(65)},2,{at(60)},0,5,20", f"{at(90)},1,,,,{at(90)},50,60,0"),
    )
    assert pairs(record.bolus_u) == [(10, 5), (15, 0.5), (20, 0.5), (65, 2), (90, 1)]
    assert pairs(record.carbs_g) == [(60, 20)]
    assert warned(record, "later part is not in the file: 1")


def test_an_unknown_table_of_glucose_is_an_error(tmp_path):
    assert "not Tandem's" in refusal(
        tmp_path, tconnect() + lines("Kind,When,Sensor Glucose", f"x,{at(0)},99")
    )


def test_tandem_sources_single_file_whose_rows_end_in_a_comma(tmp_path):
    parts = list(exports.tandem_source(f"{at(23)},3.5,,,,100,0,35,", f"{at(50)},1,,,,50,0,0,").values())
    record = read(tmp_path, "\n".join(["Patient Name,Secretname\n", *parts[:3]]))
    assert (pairs(record.bolus_u), pairs(record.carbs_g)) == ([(23, 3.5), (50, 1)], [(23, 35)])
