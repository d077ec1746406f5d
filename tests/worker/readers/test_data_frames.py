"""A frame must give the record that its CSV gives, however pandas holds it."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from flea.errors import FleaWarning, InputError
from flea.models.model_file import load_model
from flea_lab.simulate import simulate_patient
from flea_worker import ReadOptions, forecast, predict, read_record
from flea_worker.prediction import write_prediction
from flea_worker.readers.tables.tidy import write_tidy
from flea_worker.record import SIGNALS

MODEL = load_model("tests/release/v1/forecast-model.json")
MADRID = "Europe/Madrid"


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("frames") / "patient.csv"
    with path.open("w") as stream:
        write_tidy(simulate_patient(1, days=3).record, stream)
    return path


@pytest.fixture
def frame(file):
    return pd.read_csv(file, parse_dates=["time"])


@pytest.fixture
def zoned(frame):
    """Across the night when Madrid's clocks go back."""
    shift = pd.Timestamp("2024-10-26") - pd.Timestamp("2024-01-01")
    return frame.assign(time=(frame.time + shift).dt.tz_localize("UTC").dt.tz_convert(MADRID))


def assert_same(found, expected, signals=SIGNALS):
    for name in signals:
        np.testing.assert_array_equal(getattr(found, name).times_s, getattr(expected, name).times_s)
        np.testing.assert_array_equal(getattr(found, name).values, getattr(expected, name).values)
    times_s = expected.glucose_mg_dl.times_s
    assert found.iso_times(times_s) == expected.iso_times(times_s)


FORMS = {
    "a column": lambda f: f,
    "an index": lambda f: f.set_index("time"),
    "an unnamed index": lambda f: f.set_index("time").rename_axis(None),
    "both": lambda f: f.set_index("time", drop=False),
    "a column of any name": lambda f: f.rename(columns={"time": "when"}),
    "an index and its days": lambda f: f.assign(date=f.time.dt.date, day=f.time.dt.day).set_index("time"),
    "text": lambda f: f.assign(time=f.time.astype(str)),
    "an unnamed index of text": lambda f: (
        f.assign(time=f.time.astype(str)).set_index("time").rename_axis(None)
    ),
    "objects": lambda f: f.astype(object),
    "nanoseconds": lambda f: f.assign(time=f.time.dt.as_unit("ns")),
    "nullable": lambda f: f.convert_dtypes(),
    "arrow": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "float32": lambda f: f.astype(dict.fromkeys(f.columns[1:], "float32")),
    "nullable float32": lambda f: f.astype(dict.fromkeys(f.columns[1:], "Float32")),
    "shuffled": lambda f: f.sample(frac=1, random_state=0),
    "a row with no time": lambda f: f.reindex(range(len(f) + 1)),
    "one id": lambda f: f.assign(patient=pd.Categorical(["a"] * len(f))),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_record_of_the_csv_and_stays_unchanged(frame, zoned, tmp_path, form):
    for plain in (frame, zoned):
        plain.to_csv(tmp_path / "patient.csv", index=False)
        given = FORMS[form](plain)
        before = given.copy()
        assert_same(read_record(given), read_record(tmp_path / "patient.csv"))
        pd.testing.assert_frame_equal(given, before)


@pytest.mark.parametrize(
    "form",
    [
        lambda f: f.assign(date=f.time.dt.normalize(), time=f.time.dt.time),
        lambda f: f.assign(date=f.time.dt.date, time=f.time - f.time.dt.normalize()),
        lambda f: f.set_index(f.time.dt.normalize().rename(None)).assign(time=f.time.dt.time.to_numpy()),
        lambda f: f.set_index("time").to_period("s"),
    ],
)
def test_days_and_clocks_may_come_apart(frame, file, form):
    assert_same(read_record(form(frame)), read_record(file))


@pytest.mark.parametrize("name", [None, 0, "value", "glucose_mmol_l", "level (mmol/L)"])
def test_a_series_is_glucose_in_either_unit(frame, name):
    glucose = frame.set_index("time").glucose_mg_dl.dropna()
    found = read_record((glucose / 18.0182).rename(name)).glucose_mg_dl
    np.testing.assert_allclose(found.values, glucose, rtol=2e-3)


def test_several_patients_are_never_merged(frame, file):
    other = simulate_patient(2, days=3).record.to_frame()
    by_column = pd.concat([other.assign(patient=7), frame.assign(patient=8)])
    by_key = pd.concat({7: other.set_index("time"), 8: frame.set_index("time")})
    for several in (by_column, by_column.set_index(["patient", "time"]), by_key):
        with pytest.raises(InputError, match=r"(?s)2 patients: 7, 8.*ReadOptions\(patient="):
            read_record(several)
        assert_same(read_record(several, ReadOptions(patient=8)), read_record(file))
    assert any("averaged" in warning for warning in read_record(by_column.drop(columns="patient")).warnings)
    nameless = read_record(pd.concat([by_column, frame[:9]]), ReadOptions(patient=8.0))
    assert nameless.warnings == ("Rows of the table left out, as they name no patient: 9.",)


def test_columns_can_be_mapped_and_a_zone_named(frame, file):
    options = ReadOptions(columns={"time": "a", "glucose": 1}, timezone="europe/madrid")
    found = read_record(frame[["time", "glucose_mg_dl"]].set_axis(["a", 1], axis=1), options)
    assert_same(found, read_record(file, ReadOptions(timezone=MADRID)), ["glucose_mg_dl"])
    assert str(found.to_frame().time.dt.tz) == MADRID


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: f.iloc[:0], "is empty"),
        (lambda f: f.drop(columns="time"), "time"),
        (lambda f: f.glucose_mg_dl, "time"),
        (lambda f: f[["time", "bolus_u"]], "no sensor glucose"),
        (lambda f: f.set_index("time").bolus_u, "no sensor glucose"),
        (lambda f: f.set_index(f.time + pd.Timedelta("1h")), "times in its index, and other times"),
        (lambda f: pd.concat([f, f.bolus_u * 2], axis=1), "bolus_u"),
        (lambda f: f.assign(time=f.time - f.time[0]), "durations for times"),
        (lambda f: f.to_numpy(), "cannot be read from a ndarray"),
        (lambda f: None, "cannot be read from a NoneType"),
    ],
)
def test_what_is_no_record_is_refused(frame, spoil, message):
    with pytest.raises(InputError, match=message):
        read_record(spoil(frame))


def test_a_record_converts_to_a_frame_and_back(frame, zoned, tmp_path):
    zoned.to_csv(tmp_path / "offsets.csv", index=False)
    fixed = frame.assign(time=frame.time.dt.tz_localize("+05:30"))
    for data in (frame, zoned, fixed):
        pd.testing.assert_frame_equal(read_record(data).to_frame(), data, check_dtype=False)
        assert str(read_record(data).to_frame().time.dt.tz) == str(data.time.dt.tz)
    # Offsets that change, in no named zone: the patient's clock survives all the same.
    record = read_record(tmp_path / "offsets.csv")
    assert set(record.to_frame().utc_offset_min) == {60, 120}
    assert_same(read_record(record.to_frame()), record)


def test_forecasts_of_a_frame_are_those_that_flea_predict_writes(frame, zoned):
    for data in (frame, zoned):
        stream, record = io.StringIO(), read_record(data)
        write_prediction(predict(MODEL, record), record, stream)
        written, found = pd.read_csv(io.StringIO(stream.getvalue())), predict(MODEL, data).to_frame()
        for name in ("time", "target_time"):
            assert [time.isoformat() for time in found.pop(name)] == list(written.pop(name))
        pd.testing.assert_frame_equal(found, written)
        pd.testing.assert_frame_equal(forecast(MODEL, data).to_frame(), predict(MODEL, data).to_frame())


def test_the_warnings_of_a_record_that_the_caller_never_sees_are_raised(frame):
    huge = frame.assign(basal_u_per_h=9.0)
    assert read_record(huge).warnings
    with pytest.warns(FleaWarning, match="patient: ") as caught:
        predict(MODEL, huge)
    assert caught[0].filename == __file__


def test_workers_and_the_help_do_not_import_pandas(file):
    script = f"""
import importlib, pkgutil, sys
import flea_cli.commands, flea_lab, flea_worker.node.run, flea_worker.report
from flea_cli.main import main
from flea_worker import load_model, predict, read_record
for command in pkgutil.iter_modules(flea_cli.commands.__path__):
    importlib.import_module("flea_cli.commands." + command.name)
predict(load_model("tests/release/v1/forecast-model.json"), read_record({str(file)!r}))
sys.argv = ["flea", "--help"]
try:
    main()
finally:
    print("loaded:", sorted(set(sys.modules) & {{"pandas", "sympy"}}))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "predict" in done.stdout
    assert done.stdout.endswith("loaded: []\n")
