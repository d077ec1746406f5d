"""`flea inspect` and `flea convert`."""

import json
import os
import subprocess
import sys

import pytest

from tests.worker.readers import samples
from tests.worker.readers.samples import EVERY_FORMAT, at, lines, save


def test_inspect(flea, tmp_path):
    rows = [
        f"{at(5 * i)},{60 if i < 144 else 150},{'5,50' if i % 144 == 0 else ','},{'' if i else 0.5}"
        for i in range(600)
        if not 300 <= i < 324
    ]
    path = save(
        tmp_path / "anna.csv", lines("time,glucose_mg_dl,bolus_u,carbs_g,basal_u_per_h", *rows, f"{at(1)},5")
    )
    found = json.loads(flea("inspect", path, "--json").stdout)
    assert (found["format"], found["readings"], found["interval_min"]) == ("tidy CSV", 576, 5)
    assert (found["gaps"], found["longest_gap_hours"]) == (1, 2.08)
    assert list(found["time_in_class"].values()) == [0, 0.25, 0, 0, 0.75, 0, 0]
    assert found["daily"] == {"bolus_u": 8.33, "basal_u": 12, "long_acting_u": None, "carbs_g": 83.33}
    assert found["windows"]["test"] == 114
    text = flea("inspect", path).stdout
    assert "25.0%" in text and "114 test" in text and "impossible or error codes: 1." in text


def test_inspect_shows_every_patient_and_no_name_or_serial_number(flea, tmp_path):
    for name, (_, text) in EVERY_FORMAT.items():
        save(tmp_path / name, text)
    save(tmp_path / "none.csv", lines(*samples.libreview().splitlines()[:2]))
    done = flea("inspect", tmp_path, "--json")
    assert done.returncode == 2 and "none.csv has no sensor glucose readings" in done.stderr
    assert len(json.loads(done.stdout)) == len(EVERY_FORMAT)
    assert "Secretname" not in done.stdout + done.stderr and "SERIAL77" not in done.stdout + done.stderr


def test_convert(flea, tmp_path):
    path = save(tmp_path / "anna.csv", lines("When;Sugar, sensor;Bolus", "01.02.2024 10:00;5;2,5"))
    settings = {"FLEA_DATE_ORDER": "dmy", "FLEA_COLUMNS": "glucose=Sugar, sensor,time=When"}
    arguments = ("convert", path, "--timezone", "Europe/Madrid", "--glucose-unit", "mmol/l")
    done = flea(*arguments, env=os.environ | settings)
    assert done.stdout == "time,glucose_mg_dl,bolus_u\n2024-02-01T10:00:00+01:00,90.078,2.5\n"
    assert "Took dates as day first." in done.stderr
    flea(*arguments, "--out", tmp_path / "new/tidy.csv", env=os.environ | settings)
    assert (tmp_path / "new/tidy.csv").read_text() == done.stdout


def test_convert_never_overwrites_its_input(flea, tmp_path):
    path = save(tmp_path / "anna.csv", samples.clarity())
    assert flea("convert", path, "--out", path).returncode == 2
    assert path.read_text() == samples.clarity()


@pytest.mark.parametrize("option", [("--weight-kg", "5"), ("--date-order", "dym"), ("--columns", "time")])
def test_a_bad_option_is_named(flea, tmp_path, option):
    done = flea("inspect", tmp_path, *option)
    assert done.returncode == 2 and f"{option[0]} cannot be" in done.stderr


def test_libraries_load_only_when_needed(tmp_path):
    script = (
        "import sys, flea_cli.read_options; assert 'numpy' not in sys.modules;"
        "from flea_worker.readers import read_record; read_record(sys.argv[1]);"
        "assert not {'openpyxl', 'defusedxml', 'pandas'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script, save(tmp_path / "anna.csv", samples.tidy())])
    assert done.returncode == 0
