"""Glooko's export."""

import re
import zipfile

import pytest

from flea.errors import InputError
from flea_worker.readers import find_patients, read_record
from tests.worker.readers.devices import exports
from tests.worker.readers.devices.exports import (
    DAY,
    MIDNIGHT,
    READINGS,
    changes,
    glooko,
    minute,
    saved,
    units,
    warned,
)
from tests.worker.readers.samples import contents, lines, pairs, read, save


def test_an_export_is_one_patient(tmp_path):
    record = read_record(saved(tmp_path / "anna", glooko()))
    assert (record.name, record.format, pairs(record.glucose_mg_dl)) == ("anna", "Glooko", READINGS)
    assert pairs(record.fingerstick_mg_dl) == [(7, 171)]
    assert pairs(record.bolus_u) == [(22, 4.5), (60, 0.5), (80, 2)]  # and not the day's total
    assert pairs(record.long_acting_u) == [(70, 14)]
    assert pairs(record.carbs_g) == [(22, 35), (50, 12), (90, 20)]
    assert changes(record.basal_u_per_h, 0, 115) == [(0, 0.9), (40, 0), (55, 0.9)]
    assert not len(record.calories_kcal) and not record.warnings
    assert "Secretname" not in repr(record) and "SERIAL77" not in repr(record)


def test_in_a_zip_in_one_folder_in_pages_or_in_another_language(tmp_path):
    files = glooko()
    expected = contents(read_record(saved(tmp_path / "plain", files)))
    with zipfile.ZipFile(tmp_path / "anna.zip", "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    flat = {name.split("/")[-1]: text for name, text in files.items()}
    rows = flat["cgm_data_1.csv"].splitlines()
    flat |= {"cgm_data_1.csv": lines(*rows[:12]), "cgm_data_2.csv": lines(*rows[:2], *rows[12:])}

    def translated(text):
        _, header, *rows = text.splitlines()
        header = re.sub(r"\b(?!Insulin|mg|dl|g\b)[A-Za-z]+", lambda word: word[0][::-1] + "o", header)
        rows = [
            re.sub(r"(\d{4})-(\d\d)-(\d\d)", r"\3.\2.\1", re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', r))
            for r in rows
        ]
        return lines("Nom:Secretname,Plage de dates:13/03/2024 - 16/03/2024", header, *rows)

    foreign = {name: translated(text) for name, text in files.items()}
    for path in (tmp_path / "anna.zip", saved(tmp_path / "flat", flat), saved(tmp_path / "fr", foreign)):
        assert contents(read_record(path)) == expected


def test_two_peoples_files_are_never_merged(tmp_path):
    saved(tmp_path / "both/anna", glooko()), saved(tmp_path / "both/bob", glooko("Other"))
    assert [source.name for source in find_patients([tmp_path / "both"])] == ["anna", "bob"]
    save(tmp_path / "both/anna/cgm_data_2.csv", glooko("Other")["cgm_data_1.csv"])
    assert len(find_patients([tmp_path / "both/anna"])) == 2


@pytest.mark.parametrize(("unit", "values"), [("mmol/l", (5, 0.1, 111.1)), ("mg/dl", (90.078, 1, 2001))])
def test_low_and_high(tmp_path, unit, values):
    rows = [f"{minute(5 * i)},{values[max(0, i - 9)]},S" for i in range(12)]
    record = read(tmp_path, lines(f"Timestamp,CGM Glucose Value ({unit}),Serial Number", *rows))
    assert pairs(record.glucose_mg_dl)[-3:] == [(45, 90.078), (50, 40), (55, 400)]


def test_delivered_amounts_extended_boluses_and_false_gaps(tmp_path):
    basal = [(0, "Scheduled,4,,1.5,,S"), (5, "Automated,5,,,0.075,S"), (10, "Temporary,30,50,0.6,0.2,S")]
    files = glooko(basal=basal, insulin=[], manual_insulin=[], bolus=[(0, "Dual,0,0,,4.4,2,2.4,S")])
    record = read_record(saved(tmp_path, files))
    assert changes(record.basal_u_per_h) == [(0, 1.5), (5, 0.9), (10, 0.4), (40, 0)]
    assert pairs(record.bolus_u) == [(0, 2), *((m, 0.1) for m in range(5, 121, 5))]
    assert warned(record, "unknown length")


def test_automatic_days_have_only_their_total(tmp_path):
    files = glooko(
        cgm=[(m, f"{100 + m % 70},S") for m in range(MIDNIGHT, MIDNIGHT + 2 * DAY, 15)],
        basal=[(MIDNIGHT, "Scheduled,240,,1.0,,S")],
        insulin=[(MIDNIGHT + DAY - 1, "5,19,14,S"), (MIDNIGHT + 2 * DAY - 1, "0,24,24,S")],
        manual_insulin=[],
    )
    record = read_record(saved(tmp_path, files))
    days = [(MIDNIGHT, MIDNIGHT + DAY), (MIDNIGHT + DAY, MIDNIGHT + 2 * DAY)]
    assert [units(record.delivered_basal_u_per_h, *day) for day in days] == [14, 24]
    assert [units(record.basal_u_per_h, *day) for day in days] == [4, 12]
    assert warned(record, "timing is unknown")


def test_a_row_of_group_names_above_the_header_changes_nothing(tmp_path):
    files = {name: text.replace("\n", "\nWhen,,What\n", 1) for name, text in glooko().items()}
    assert contents(read_record(saved(tmp_path / "a", files))) == contents(
        read_record(saved(tmp_path / "b", glooko()))
    )


def test_glucose_in_an_unknown_layout_is_an_error(tmp_path):
    files = glooko() | {
        "odd.csv": lines("Name:Secretname,Range:2024-03-13 - 2024-03-16", "Aika,A,B,C,D,Sokeri (mg/dl)")
    }
    with pytest.raises(InputError, match="not Glooko's"):
        read_record(saved(tmp_path, files))


def exported(folder, files):
    return read_record(exports.saved(folder, files))


@pytest.mark.parametrize(
    "title", ["", "REDACTED\n", "MRN:77,Name:Secretname,Range:2024-03-13 - 2024-03-16\n"]
)
def test_an_export_whose_title_was_taken_out_or_changed(tmp_path, title):
    files = exports.glooko()
    changed = {name: title + text.partition("\n")[2] for name, text in files.items()}
    assert contents(exported(tmp_path / "a", changed)) == contents(exported(tmp_path / "b", files))


def test_a_translation_that_keeps_some_english_headers(tmp_path):
    files = changed = exports.glooko()
    for english, other in (
        ("Duration", "Durata"),
        ("Carbs Input", "Carboidrati"),
        ("CGM Glucose", "Glucosio"),
    ):
        changed = {name: text.replace(english, other) for name, text in changed.items()}
    assert contents(exported(tmp_path / "a", changed)) == contents(exported(tmp_path / "b", files))


@pytest.mark.parametrize(("kind", "total_u"), [("Suspensión", 1.5), ("Stoppad", 1.5), ("Temporary", 2)])
def test_a_segment_with_no_rate_is_a_suspension_or_is_warned_of(tmp_path, kind, total_u):
    basal = [(0, "Scheduled,120,,1.0,,S"), (30, f"{kind},30,,,,S")]
    record = exported(tmp_path, exports.glooko(basal=basal, insulin=[]))
    assert exports.units(record.basal_u_per_h, 0, 120) == total_u
    assert exports.warned(record, "no rate") == (total_u == 2)
