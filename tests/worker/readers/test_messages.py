"""Advice leads somewhere, options are obeyed, and no message holds a person."""

import re

import pytest

from flea.errors import InputError
from flea_worker.readers import ReadOptions, find_patients, read_record
from flea_worker.readers.text.privacy import quoted
from tests.worker.readers import samples
from tests.worker.readers.samples import EVERY_FORMAT, at, lines, noted, pairs, read, refusal, save

DEEP_LOW = [95.5, 74.6, 52.9, 36.4, 30.5, 27.1, 24.8, 23.6, 25.2, 28.7, 33.9, 41.5, 53.2, 66.8, 79.4, 92.1]


def column(header, values):
    return lines(f"time,{header}", *(f"{at(5 * i)},{value}" for i, value in enumerate(values)))


def test_a_unit_that_is_given_is_obeyed_and_only_a_possible_one_is_offered(tmp_path):
    text = column("CGM", DEEP_LOW)
    assert re.findall(r"--glucose-unit [\w/]+", refusal(tmp_path, text)) == ["--glucose-unit mg/dL"]
    assert read(tmp_path, text, glucose_unit="mg/dL").glucose_mg_dl.values.tolist() == DEEP_LOW
    assert read(tmp_path, column("glucose_mg_dl", DEEP_LOW)).glucose_mg_dl.values.tolist() == DEEP_LOW
    record = read(tmp_path, column("CGM", [20, 21, 22]), glucose_unit="mg/dL")
    assert record.glucose_mg_dl.values.tolist() == [20, 21, 22] and "other unit" in record.warnings[0]
    assert noted(read(tmp_path, column("glucose_mmol_l", [5, 6]), glucose_unit="mg/dL"), "not as mg/dL")


def test_columns_are_obeyed_in_a_known_export_too(tmp_path):
    assert not len(read(tmp_path, samples.hupa(), columns=(("ignore", "carb_input"),)).carbs_g)
    record = read(tmp_path, samples.hupa(carbs=4.5), columns=(("carbs_g", "carb_input"),))
    assert (record.format, set(record.carbs_g.values)) == ("HUPA-UCM", {4.5})


def test_no_error_offers_an_option_that_was_given(tmp_path):
    doses = column("bolus_u", [1, 2])
    assert "--merge-files" in refusal(tmp_path, doses)
    assert "--merge-files" not in refusal(tmp_path, doses, merge_files=True)
    mapped = {"columns": (("time", "a"), ("glucose", "b"))}
    assert "--columns" not in refusal(tmp_path, "a,b\nx,100\ny,110\n", **mapped)
    for name in ("one/anna.csv", "two/ben.csv"):
        save(tmp_path / "study" / name, samples.tidy())
    for options in (ReadOptions(), ReadOptions(merge_files=True)):
        with pytest.raises(InputError, match=r"Pick one with --patient\.$"):
            read_record(tmp_path / "study", options)


TITLES = [
    "Name:Jo Secretname,Date Range:2024-03-13 - 2024-03-14",
    "Name,Secretname,Date of birth,17 May 1971",
    "Secretname,Glucose",
    "Jo Secretname,Time in range",
    "Patient Secretname,Serial number SN7654321,Time",
    "Secretname's diary,Date,jo@secretname.example",
]
BODIES = ["", "Timestamp,Value\n", f"{at(0)},120\n{at(5)},125\n", f"Start,Stuff\n{at(0)},1\n"]


@pytest.mark.parametrize("title", TITLES)
def test_no_title_reaches_a_message(tmp_path, title):
    for body in (*BODIES, *(text for name, (_, text) in EVERY_FORMAT.items() if name.endswith(".csv"))):
        for columns in ((), (("bolus_u", "nothing"),)):
            try:
                said = " ".join(read(tmp_path, f"{title}\n{body}", columns=columns).notes)
            except InputError as error:
                said = str(error).replace(str(tmp_path), "")
            assert not re.search("secretname|1971|7654321", said, re.IGNORECASE), said


def test_headers_keys_and_footers_are_masked_where_they_hold_a_person(tmp_path):
    plain = ["Timestamp (YYYY-MM-DDThh:mm:ss)", "Meal Type", "Sugar", "HbA1c", "Serial Number"]
    assert quoted(plain) == ", ".join(map(repr, plain))
    assert noted(
        read(tmp_path, column("CGM,Jo Secretname,Pump NG7654321H", ["100,,"])), "'... ...', 'Pump ...'"
    )
    assert "Secretname" not in refusal(tmp_path, {"Jo Secretname": []}, "a.json")
    assert "1971" not in refusal(tmp_path, "time,CGM\n03/13/2024 08:00,100\n17/05/1971,\n")


def test_a_table_that_names_its_patients_gives_them_numbers(tmp_path):
    rows = [f"{who},{at(5 * i)},{100 + i}" for who in ("Jo Secretname", "Al Other") for i in range(3)]
    sources = find_patients([save(tmp_path / "all.csv", lines("patient,time,CGM", *rows))])
    assert [source.name for source in sources] == ["patient-1", "patient-2"]
    assert pairs(sources[0].read().glucose_mg_dl)[0] == (0, 100)
    assert read_record(tmp_path / "all.csv", ReadOptions(patient="Al Other")).name == "patient-2"
