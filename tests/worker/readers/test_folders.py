"""Which files make which patient."""

import pickle

import pytest

from flea.errors import InputError, TooLittleData
from flea_worker.readers import ReadOptions, find_patients, read_record
from tests.worker.readers import samples
from tests.worker.readers.samples import EVERY_FORMAT, at, lines, pairs, save

DOSES = lines("time,bolus_u", f"{at(50)},7")


def names(*paths, **options):
    return [source.name for source in find_patients(paths, ReadOptions(**options))]


def test_a_folder_of_mixed_formats(tmp_path):
    for name, (_, text) in EVERY_FORMAT.items():
        save(tmp_path / name, text)
    save(tmp_path / "Zoë B/entries.json", samples.entries())
    save(tmp_path / "Zoë B/treatments.json", [samples.treatment(5, "Bolus", insulin=2)])
    save(tmp_path / "Zoë B/devicestatus.json", [{"uploader": {}}])
    for other in (
        "README.md",
        "LICENSE.txt",
        ".DS_Store",
        "~$book.xlsx",
        "results/master.log",
        "results/matrix.csv",
    ):
        save(tmp_path / other, "x")
    (tmp_path / "loop").symlink_to(tmp_path)
    sources = find_patients([tmp_path])
    assert [source.name for source in sources] == [
        *("2901", "901", "HUPA0901P", "Zoe_B", "carelink", "clarity", "d1", "libre", "site", "table"),
        *("tidepool", "tidy"),
    ]
    assert pairs(sources[3].read().bolus_u) == [(5, 2)]
    assert pickle.dumps(sources) and len(set(sources)) == 12


def test_one_patient_is_picked_by_name(tmp_path):
    save(tmp_path / "anna.csv", samples.tidy())
    save(tmp_path / "ben.csv", samples.tidy())
    with pytest.raises(InputError, match=r"anna, ben\. Pick one with --patient"):
        read_record(tmp_path)
    assert read_record(tmp_path, ReadOptions(patient="Ben", weight_kg=55)).weight_kg == 55
    with pytest.raises(InputError, match="Did you mean 'anna'"):
        names(tmp_path, patient="ana")


def test_two_patients_cannot_share_a_name(tmp_path):
    one, other = save(tmp_path / "a/anna.csv", samples.tidy()), save(tmp_path / "b/Anna.csv", samples.tidy())
    with pytest.raises(InputError, match="Two patients are called"):
        names(one, other)
    assert names(one, tmp_path / "a") == ["anna"]


def test_files_without_readings_join_their_owner_or_fail_by_name(tmp_path):
    for name in ("anna_glucose.csv", "ben.csv"):
        save(tmp_path / name, samples.tidy())
    for name in ("anna_insulin.csv", "carl.csv", "insulin.csv"):
        save(tmp_path / name, DOSES)
    anna, ben, carl, stray = find_patients([tmp_path])
    assert (anna.name, pairs(anna.read().bolus_u)[-1], len(ben.files)) == ("anna", (50, 7), 1)
    for source in (carl, stray):
        with pytest.raises(TooLittleData, match=f"{source.name}.csv has no sensor glucose"):
            source.read()


def test_two_exports_are_one_patient_only_when_asked(tmp_path):
    save(tmp_path / "anna/sensor.csv", samples.clarity())
    save(tmp_path / "anna/minimed.csv", samples.carelink())
    assert names(tmp_path) == ["minimed", "sensor"]
    record = read_record(tmp_path, ReadOptions(merge_files=True))
    assert (record.name, record.format) == ("anna", "Medtronic CareLink + Dexcom Clarity")
    assert record.glucose_mg_dl.values.tolist() == samples.CURVE


def test_a_table_of_several_patients_is_split(tmp_path):
    rows = [f"{who},{at(5 * i)},{level + i}" for who, level in (("A", 100), ("B", 200)) for i in range(3)]
    sources = find_patients([save(tmp_path / "all.csv", lines("id,time,gl", *rows))])
    assert {s.name: s.read().glucose_mg_dl.values.tolist() for s in sources} == {
        "A": [100, 101, 102],
        "B": [200, 201, 202],
    }
    numbered = lines("id,time,gl", *(f"{i},{at(5 * i)},100" for i in range(3)))
    assert names(save(tmp_path / "anna.csv", numbered)) == ["anna"]


def test_an_unknown_file_is_never_dropped_silently(tmp_path, caplog):
    save(tmp_path / "anna.csv", samples.tidy())
    save(tmp_path / "notes.txt", "Call the clinic")
    assert names(tmp_path) == ["anna"] and "notes.txt" in caplog.text
    save(tmp_path / "ben.csv", "When,Sugar\n")
    with pytest.raises(InputError, match=r"ben\.csv.*'When', 'Sugar'.*--skip-unknown-files"):
        names(tmp_path)
    assert names(tmp_path, skip_unknown=True) == ["anna"] and "ben.csv" in caplog.text


def test_nothing_to_read(tmp_path):
    with pytest.raises(InputError, match="No patient's data"):
        names(tmp_path)
    with pytest.raises(InputError, match="does not exist"):
        names(tmp_path / "missing")
