import csv
import io

import numpy as np
import pytest

import flea_worker
from flea.language.syntax import parse_formula
from flea.models.model import Equation, Model, realise
from flea.models.model_file import save_model
from flea.scoring.scores import weighted_f1
from flea.settings import Framing
from flea_worker.learner import Learner
from flea_worker.readers.tables.tidy import write_tidy
from flea_worker.record import Record
from flea_worker.windows import split_windows
from tests.worker.tasks.forecast.records import series, small, until


def model_of(text, **framing):
    return Model(Framing(**framing), (Equation(parse_formula(text)),))


@pytest.fixture(scope="module", params=["paper", "default"])
def learnt(request, patient, tmp_path_factory):
    learner = Learner(patient, chosen := small(preset=request.param))
    path = tmp_path_factory.mktemp("model") / "model.json"
    save_model(realise(learner.evolve(1, {}).best, chosen), path)
    return learner, path


def test_the_api_forecasts_what_the_matrix_scores(learnt, patient):
    learner, path = learnt
    model, test = flea_worker.load_model(path), split_windows(patient, 30, 60)["test"]
    result = flea_worker.forecast(model, patient)
    said = result.forecast_mg_dl[np.isin(result.times_s, test.times_s)]
    assert weighted_f1(test.target_mg_dl, said) == learner.score(model).test.f1
    assert np.all(
        (result.lower_mg_dl <= result.forecast_mg_dl) & (result.forecast_mg_dl <= result.upper_mg_dl)
    )


def test_cutting_off_the_future_changes_no_earlier_forecast(learnt, patient):
    model, last_s = flea_worker.load_model(learnt[1]), patient.glucose_mg_dl.times_s[1500]
    whole, cut = (
        flea_worker.predict(model, record).columns for record in (patient, until(patient, last_s + 1))
    )
    assert cut["time"][-1] == last_s
    for name, column in cut.items():
        np.testing.assert_array_equal(column, whole[name][: len(column)])


@pytest.mark.parametrize(("text", "wanted"), [("G(t) * 100", 400), ("-G(t)", 40), ("tanh(exp(G(t)))", 123)])
def test_forecasts_are_finite_and_in_range(text, wanted):
    result = flea_worker.forecast(model_of(text), Record("p", series(range(0, 65, 5), 123)))
    assert result.forecast_mg_dl.tolist() == [wanted] and result.failed.tolist() == [wanted == 123]


def test_the_command_writes_a_row_a_reading_and_names_missing_inputs(flea, tmp_path):
    save_model(model_of("G(t) + 6 * dG5 - IOB + COB", formula_unit="mmol/L"), tmp_path / "m.json")
    minutes = 1_704_067_200 // 60 + np.arange(0, 75, 5)
    record = Record("p", series(minutes[:-1], np.arange(143, 73, -5)), carbs_g=series(minutes[-1:], 9))
    with (tmp_path / "p.csv").open("w") as stream:
        write_tidy(record, stream)
    done = flea("predict", tmp_path / "m.json", tmp_path / "p.csv")
    rows = list(csv.reader(io.StringIO(done.stdout)))
    assert rows[0][:6] == ["time", "target_time", "forecast_mg_dl", "class", "class_name", "low_warning"]
    assert rows[1:] == [
        ["2024-01-01T01:00:00", "2024-01-01T01:30:00", "53.0", "0", "very low", "1", "", "", ""],
        ["2024-01-01T01:05:00", "2024-01-01T01:35:00", "48.0", "0", "very low", "1", "", "", ""],
    ]
    assert "has no bolus, so these inputs read as 0: IOB." in done.stderr


def test_bad_input_exits_2_with_the_cause_and_overwrites_nothing(flea, tmp_path):
    model, data = tmp_path / "m.json", tmp_path / "p.csv"
    save_model(model_of("G(t)"), model)
    data.write_text(text := "time,glucose_mg_dl\n2024-01-01T00:00,100\n2024-01-01T00:05,101\n")
    for arguments, message in [
        ((model, data), "no reading has 60 minutes of readings behind it"),
        ((data, model), "is no FLEA model"),
        ((model, data, "--out", data), "would be overwritten"),
    ]:
        done = flea("predict", *arguments)
        assert (done.returncode, done.stdout) == (2, "") and message in done.stderr
        assert "Traceback" not in done.stderr
    assert data.read_text() == text
