import os
import re
import shutil

import pandas as pd
import pytest

from flea.errors import FleaWarning, InputError
from flea_lab import FederationResults, load_results, run_federation
from flea_worker import load_model, read_record
from tests.lab.study.tiny import OPTIONS, SIZES


def test_frames_give_the_results_of_flea_run_whose_processes_need_no_pandas(
    flea, patients, results, tmp_path
):
    (tmp_path / "pandas.py").write_text(f"open({str(tmp_path / 'imported')!r}, 'w')\nraise ImportError")
    out, environment = tmp_path / "run", {**os.environ, "PYTHONPATH": str(tmp_path)}
    data = (*patients[:2], "--newcomers", patients[2])
    done = flea("run", *data, "--seed", 5, *OPTIONS, "--out", out, env=environment)
    assert done.returncode == 0, done.stderr
    assert not (tmp_path / "imported").exists()

    loaded = load_results(str(out))
    assert type(loaded) is type(results) is FederationResults
    for found in (results, loaded):
        written = pd.read_csv(out / "matrix.csv", index_col="model")
        pd.testing.assert_frame_equal(found.matrix, written, check_exact=True)
        assert found.global_model == load_model(out / "models/global.json")
        assert found.personal_models["sim-2"] == load_model(out / "models/personal/sim-2.json")
        assert list(found.personal_models) == ["sim-1", "sim-2"]
    pd.testing.assert_frame_equal(loaded.scores, results.scores)
    pd.testing.assert_frame_equal(loaded.rounds, results.rounds)
    on_test = results.scores.score.xs("test", level="split").unstack().loc[written.index]
    assert on_test.to_numpy() == pytest.approx(written.to_numpy(), abs=1e-6)


def test_patients_can_be_given_in_any_way(patients, frames, results):
    two = {name: frames[name] for name in ("sim-1", "sim-2")}
    for given in (
        patients[:2],
        {"sim-2": str(patients[1]), "sim-1": read_record(frames["sim-1"])},
        pd.concat([frame.assign(patient=name) for name, frame in two.items()]),
    ):
        found = run_federation(given, seed=5, **SIZES)
        pd.testing.assert_frame_equal(found.matrix, results.matrix[list(two)])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"generatons": 3}, "'generatons' is no setting. Did you mean 'generations'"),
        ({"newcommers": []}, "Did you mean 'newcomers'"),
        ({"timezone": "UTC"}, r"reading=ReadOptions\(timezone="),
        ({"horizon": 7}, "horizon cannot be 7"),
        ({"postmeal": {"min_carb_g": 1}}, "Did you mean 'min_carbs_g'"),
        ({"reading": {"timezone": "UTC"}}, "must be a ReadOptions"),
    ],
)
def test_a_wrong_keyword_is_refused(frames, keywords, message):
    with pytest.raises(InputError, match=message):
        run_federation(frames, **keywords)


def test_wrong_patients_are_refused_by_name(frames):
    one = frames["sim-1"]
    for given, message in [
        ({}, "No patient was given"),
        ([one, one], "Frames need names"),
        ({"<b>": one}, "cannot name a patient"),
        ({"global": one}, "cannot name a patient"),
        ({"a": one, "A": one}, "share a name: a, A"),
        ({"a": one, "b": "nowhere.csv"}, "b: nowhere.csv does not exist"),
        ({"a": one, "b": one[:50]}, r"(?s)b has too little data.*skip_unusable=True"),
    ]:
        with pytest.raises(InputError, match=message):
            run_federation(given, **SIZES)


def test_an_unusable_patient_can_be_skipped_and_the_results_saved(frames, tmp_path, capsys):
    given, out = {"a": frames["sim-1"], "b": frames["sim-2"][:50]}, tmp_path / "new" / "run"
    with pytest.warns(FleaWarning, match="skipping b"):
        found = run_federation(given, skip_unusable=True, out=out, progress=True, **SIZES)
    assert "100%" in capsys.readouterr().err
    assert load_results(out).patients == found.patients == ("a",)
    assert "at this run out: b (it has too little data)" in (out / "report.html").read_text()
    assert (out / "report.html").is_file()
    with pytest.raises(InputError, match="nothing is overwritten"):
        found.save(out)


def test_results_show_as_their_matrix(results):
    score = f"{results.matrix.loc['global', 'sim-3']:.4f}"
    for shown in (repr(results), results._repr_html_()):
        assert score in shown and "simulated" in shown and "newcomer" in shown


def test_text_in_a_results_file_stays_text(results, tmp_path):
    results.save(tmp_path)
    file = tmp_path / "results.json"
    file.write_text(file.read_text().replace('"chosen"', '"sat_out": {"x": "<script>"}, "chosen"', 1))
    shown = load_results(tmp_path)._repr_html_()
    assert "&lt;script&gt;" in shown and "<script>" not in shown


def test_the_released_results_open_from_a_home_or_a_later_runs_folder(tmp_path):
    later = shutil.copytree("tests/release/v1/run", tmp_path / "runs" / "second")
    (tmp_path / "federation.json").touch()
    assert list(load_results(later).matrix.index[-2:]) == ["global", "persistence"]
    assert load_results(later / "results.json").global_model == load_results(later).global_model
    for path, cause in [
        (tmp_path, "first run in .* has no results"),
        (tmp_path / "runs", "holds no results.json"),
        (tmp_path / "runs" / "secnod", "does not exist. A run has results once it is done"),
        (later / "settings.json", "is no run's results.json"),
    ]:
        with pytest.raises(InputError, match=f"{cause}.*There are results in: {re.escape(str(later))}"):
            load_results(path)
    (later / "results.json").write_text("{")
    with pytest.raises(InputError, match="is damaged"):
        load_results(later)
