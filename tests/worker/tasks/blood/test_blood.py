"""The blood task, on simulated patients whose true blood glucose is known."""

import csv
import io
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flea.errors import InputError, TooLittleData
from flea.language.formula import evaluate
from flea.language.syntax import parse_formula
from flea.models.model import Equation, Model, realise
from flea.models.model_file import save_model
from flea.settings.configuration import resolve
from flea.settings.framing import BloodOptions
from flea_lab.compare.blood_methods import METHODS
from flea_lab.compare.method import Budget
from flea_lab.simulate import simulate_patient
from flea_worker import predict, read_record
from flea_worker.engine.thread_pool import ThreadPool
from flea_worker.learner import Learner
from flea_worker.readers.tables.tidy import write_tidy
from flea_worker.record import Record, Series
from flea_worker.search.evolution import Evolution
from flea_worker.tasks.blood import steil_rebrin
from flea_worker.tasks.blood.outputs import estimate_mg_dl
from flea_worker.tasks.blood.problem import BloodProblem, score_estimates
from flea_worker.tasks.blood.samples import Samples, inputs_at, split_samples
from flea_worker.windows import cuts

PAST_ONLY = {"look_ahead_min": 0}


@pytest.fixture(scope="module")
def patient():
    return simulate_patient(1, days=21)


def quick(**changes):
    return resolve(task="blood", **{"generations": 16, "migration_interval": 8, "population": 60, **changes})


def learn(record, settings):
    learner = Learner(record, settings)
    reports = [learner.evolve(number, {}) for number in range(1, settings.rounds + 1)]
    return learner, realise(reports[-1].best, settings)


def model_of(text, **blood):
    return Model(quick(blood=blood).framing, (Equation(parse_formula(text)),))


def changed_from(series, start_s):
    return Series(series.times_s, np.where(series.times_s >= start_s, series.values / 2 + 31, series.values))


def test_the_fit_is_exact_on_a_sensor_without_noise():
    times_s = np.arange(0, 86_400, 300)
    minutes = times_s / 60
    sensor, slope = 150 + 60 * np.sin(minutes / 90), 60 / 90 * np.cos(minutes / 90)
    sticks = Samples(times_s[10:-10:9], ((sensor + 12 * slope) / 0.93)[10:-10:9])
    fitted = steil_rebrin.fit(Series(times_s, sensor), sticks, seed=0)
    assert fitted.gain == pytest.approx(0.93, abs=1e-3)
    assert fitted.lag_min == pytest.approx(12, abs=0.1)


@pytest.mark.parametrize("index", [2, 3])
def test_the_fit_recovers_a_simulated_lag_and_gain(index):
    patient = simulate_patient(index)
    measured = split_samples(patient.record, BloodOptions()).measured
    fitted = steil_rebrin.fit(patient.record.glucose_mg_dl, measured, seed=0)
    assert fitted.gain == pytest.approx(patient.sensor_gain, abs=0.02)
    assert fitted.lag_min == pytest.approx(patient.sensor_lag_min, abs=2.5)


@pytest.mark.parametrize("ahead_min", [0, 5, 30])
def test_the_printed_steil_rebrin_formula_is_the_fitted_one(patient, ahead_min):
    readings, settings = patient.record.glucose_mg_dl, quick(blood={"look_ahead_min": ahead_min})
    sticks = split_samples(patient.record, settings.blood).measured
    fitted = steil_rebrin.fit(readings, sticks, 0, ahead_min)
    inputs = inputs_at(readings, sticks.times_s, settings, settings.task_spec.inputs(settings))
    expected = fitted.blood_mg_dl(readings, sticks.times_s)
    np.testing.assert_allclose(evaluate(fitted.formula, inputs), expected, rtol=1e-3)


@pytest.mark.parametrize(
    "changes", [{}, {"blood": PAST_ONLY}, {"formula_unit": "mmol/L"}, {"preset": "paper", "population": 200}]
)
def test_the_formula_beats_the_raw_sensor_on_held_out_fingersticks(patient, changes):
    learner, model = learn(patient.record, quick(**changes))
    score, sensor = learner.score(model).test, learner.persistence().test
    assert score.rows == sensor.rows >= 15
    assert score.rmse < 0.9 * sensor.rmse


def test_a_formula_without_weights_is_scored_by_equation_4(patient):
    settings = quick(preset="paper", search="ge", grammar="<b> ::= G(t) + dG10")
    record, readings = patient.record, patient.record.glucose_mg_dl
    evolution = Evolution(BloodProblem(record, settings, ThreadPool()).objectives[0], settings)
    none = evolution.population.genomes
    evolution.begin_round(none, none, np.random.default_rng(0))

    splits, model = split_samples(record, settings.blood), model_of("G(t) + dG10")
    filled = steil_rebrin.fit(readings, splits.measured, 0).blood_mg_dl(readings, splits.unmeasured_s)
    estimated, measured = (
        np.sqrt(np.mean((estimate_mg_dl(model, readings, times_s) - values) ** 2))
        for times_s, values in (
            (splits.unmeasured_s, np.clip(filled, 40, 400)),
            (splits.measured.times_s, splits.measured.blood_mg_dl),
        )
    )
    share = len(filled) / (len(filled) + len(splits.measured))
    assert evolution.population.losses[0, 0] == pytest.approx(
        (1 - share) * estimated + share * measured, rel=1e-3
    )
    assert evolution.best_score() == pytest.approx(measured, rel=1e-3)


@pytest.mark.parametrize("blood", [{}, PAST_ONLY])
def test_nothing_learnt_or_validated_depends_on_test_data(patient, blood):
    record, test_s = patient.record, cuts(patient.record).test_s
    other = replace(
        record,
        glucose_mg_dl=changed_from(record.glucose_mg_dl, test_s),
        fingerstick_mg_dl=changed_from(record.fingerstick_mg_dl, test_s),
    )
    (first, model), (second, twin) = (learn(r, quick(blood=blood)) for r in (record, other))
    assert model == twin
    assert first.score(model).validation == second.score(model).validation
    assert first.score(model).test != second.score(model).test


@given(st.integers(0, 10**6), st.sampled_from([0, 10, 30]), st.sampled_from([300, 900]))
def test_no_reading_serves_two_splits(seed, ahead_min, step_s):
    random = np.random.default_rng(seed)
    times_s = np.cumsum(step_s + random.integers(-20, 20, 200))
    sticks_s = np.unique(random.integers(0, times_s[-1] + 2000, random.integers(20, 300)))
    record = Record("p", Series(times_s, times_s * 0.0), fingerstick_mg_dl=Series(sticks_s, sticks_s * 0.0))
    splits = split_samples(record, BloodOptions(look_ahead_min=ahead_min))

    def reach(moments_s, later_min):
        """The first and last reading that interpolation touches."""
        ends_s = np.concatenate([moments_s - 1800, moments_s + 60 * later_min])
        places = np.interp(ends_s, times_s, np.arange(len(times_s)))
        return np.floor(places.min(initial=10**6)), np.ceil(places.max(initial=-1))

    learnt = reach(np.concatenate([splits.measured.times_s, splits.unmeasured_s]), max(ahead_min, 15))
    validation, test = (reach(splits.scored[split].times_s, ahead_min) for split in ("validation", "test"))
    first_test = np.searchsorted(times_s, cuts(record).test_s)
    assert learnt[1] < validation[0]
    assert max(learnt[1], validation[1]) < first_test <= test[0]


def test_a_past_only_model_sees_no_later_reading(patient):
    record, model = patient.record, model_of("G(t) + 0.5 * dG15 - 0.1 * G(t-30)", **PAST_ONLY)
    readings = record.glucose_mg_dl
    whole = predict(model, record)
    early = predict(model, replace(record, glucose_mg_dl=readings.between(0, readings.times_s[100] + 1)))
    rows = len(early.columns["time"])
    assert early.columns["time"][-1] == readings.times_s[100]
    assert np.array_equal(early.columns["blood_mg_dl"], whole.columns["blood_mg_dl"][:rows])
    assert not whole.notes
    assert np.isin(split_samples(record, model.framing.blood).scored["test"].times_s, readings.times_s).all()
    with pytest.raises(InputError, match="next10"):
        quick(blood=PAST_ONLY, grammar="<b> ::= G(t) + next10")


def test_a_restart_changes_nothing(patient):
    settings = quick()
    steady, restarted = Learner(patient.record, settings), Learner(patient.record, settings)
    steady.evolve(1, {})
    restarted.restore(steady.checkpoint())
    assert restarted.evolve(2, {}) == steady.evolve(2, {})
    assert len(steady.size_table().splitlines()) > 2


@pytest.mark.parametrize("kept", [0, 1, 17])
def test_too_few_fingersticks_are_counted_out(patient, kept):
    sticks = patient.record.fingerstick_mg_dl
    some = np.linspace(0, len(sticks) - 1, kept).astype(int)
    record = replace(patient.record, fingerstick_mg_dl=Series(sticks.times_s[some], sticks.values[some]))
    with pytest.raises(TooLittleData, match=f"of its {kept}, .* needs 10 train, 5 validation, 5 test"):
        Learner(record, quick())


def test_relative_errors_are_cumulative_and_include_their_limit():
    sticks = Samples(np.arange(5), np.full(5, 100.0))
    score = score_estimates(sticks, np.array([105, 94.9, 120, 149, np.nan]))
    assert score.details["relative_errors"] == (1, 2, 2, 3, 3, 3, 3, 3, 3, 4)
    assert score.failed == 1


def test_the_reading_stands_in_where_a_formula_overflows(patient):
    prediction = predict(model_of("exp(G(t))"), patient.record)
    high = prediction.columns["sensor_mg_dl"] > 90
    assert np.array_equal(prediction.columns["blood_mg_dl"][high], prediction.columns["sensor_mg_dl"][high])
    assert "overflowed" in prediction.notes[1]


def test_flea_predict_says_that_it_looks_ahead(flea, patient, tmp_path):
    save_model(model_of("G(t) + next5"), tmp_path / "model.json")
    with (tmp_path / "p.csv").open("w", newline="") as stream:
        write_tidy(patient.record, stream)
    done = flea("predict", tmp_path / "model.json", tmp_path / "p.csv")
    rows = list(csv.DictReader(io.StringIO(done.stdout)))
    assert list(rows[0]) == ["time", "sensor_mg_dl", "blood_mg_dl", "class", "class_name"]
    assert rows[0]["time"] == "2024-01-01T00:30:00"
    assert rows[0]["blood_mg_dl"] == rows[1]["sensor_mg_dl"]
    assert "retrospective" in done.stderr


def test_compared_methods_are_scored_on_the_same_fingersticks(patient):
    settings = quick()
    sensor, fitted = (method.run(patient.record, settings, Budget()).score for method in METHODS)
    assert sensor == Learner(patient.record, settings).persistence().test
    assert fitted.rows == sensor.rows
    assert fitted.rmse < sensor.rmse


def test_it_runs_on_d1namo(reference):
    learner, model = learn(read_record(reference / "data/raw/d1namo"), quick())
    scores = learner.score(model)
    assert (scores.validation.rows, scores.test.rows, scores.test.failed) == (5, 5, 0)
