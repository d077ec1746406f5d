from dataclasses import replace

import numpy as np
import pytest

from flea.errors import InputError, TooLittleData
from flea.language.formula import summands, to_text
from flea.models.model import realise
from flea.models.model_file import model_from_json, model_to_json
from flea.scoring.rounding import MATRIX_DECIMALS
from flea_lab.compare.method import Budget
from flea_lab.compare.postmeal_methods import METHODS
from flea_worker.learner import Learner, check_record
from flea_worker.prediction import predict
from flea_worker.record import Series
from flea_worker.tasks.postmeal import TASK
from flea_worker.tasks.postmeal.scoring import score_courses
from flea_worker.tasks.postmeal.segments import split_segments
from flea_worker.windows import cuts
from tests.worker.tasks.postmeal.records import known_record, model_of, series, settings_for

TRUTH = "G(t) + 0.4 * dG15 + 0.5 * Fch(t) - 0.01 * G(t) * IB(t)"
# Any four terms out of some hundreds, with nothing to favour the true ones.
OPEN_GRAMMAR = """
<next> ::= G(t) + <slot> + <slot> + <slot> + <slot>
<slot> ::= 0 | w * <input> | w * (<input> * <input>)
<input> ::= @state | @insulin | @carbs | @routine
"""


@pytest.fixture(scope="module")
def record():
    return known_record()


def mean_rmse(score):
    return score.details["mean_rmse"][0]


def learn(record, settings):
    learner = Learner(record, settings)
    return learner, realise(learner.evolve(1, {}).best, settings)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_known_difference_equation_is_recovered(seed):
    search = {"population": 150, "generations": 60, "migration_interval": 60, "size_penalty": 0.02}
    settings = settings_for(
        grammar=OPEN_GRAMMAR, postmeal={"max_clusters": 1, "shrinkage_meals": 0}, **search
    )
    _, model = learn(known_record(seed=seed, noise_mg_dl=0.2), settings)
    start, *terms = summands(model.formula)
    found = {frozenset(to_text(t.arguments[1]).split(" * ")): t.arguments[0].value for t in terms}
    expected = {frozenset({"dG15"}): 0.4, frozenset({"Fch(t)"}): 0.5, frozenset({"G(t)", "IB(t)"}): -0.01}
    assert to_text(start) == "G(t)"
    assert found == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"preset": "paper", "population": 200, "generations": 50},
        {"search": "structured"},
        {"formula_unit": "mmol/L"},
    ],
    ids=str,
)
def test_learning_beats_persistence(record, changes):
    learner, model = learn(record, settings_for(migration_interval=50, **changes))
    assert mean_rmse(learner.score(model).test) < 0.95 * mean_rmse(learner.persistence().test)


def test_the_true_equation_scores_nothing_and_a_diverging_one_the_worst(record):
    learner = Learner(record, settings_for())
    true, wild = (learner.score(model_of((text, 0))).test for text in (TRUTH, "G(t) * 2"))
    assert (mean_rmse(true) < 0.1, true.failed) == (True, 0)
    assert (mean_rmse(wild) > 150, wild.failed) == (True, wild.rows)


def test_a_diverging_equation_is_never_chosen(record):
    # The first is far nearer the readings for seven steps, and leaves the range at the last.
    grammar = "<s> ::= G(t) + 10000 * pos(hours - 1.5) | G(t) + 50"
    assert learn(record, settings_for(grammar=grammar))[1].text == "G(t) + 50"


def test_scores_are_by_meal_and_by_step():
    true = np.array([[100.0] * 8, [100.0] * 7 + [np.nan]])
    score = score_courses(true, np.array([[110.0] * 8, [150.0] * 8]))
    assert (score.rows, score.details["mean_rmse"]) == (15, pytest.approx((30,)))
    assert score.details["rmse_by_step"] == pytest.approx([1300**0.5] * 7 + [10])
    assert score.details["parkes_by_step"] == (1, 1, 0, 0, 0) * 7 + (1, 0, 0, 0, 0)


def test_test_data_cannot_change_the_model(record):
    readings, settings = record.glucose_mg_dl, settings_for()
    moved = Series(readings.times_s, readings.values + 30 * (readings.times_s >= cuts(record).test_s))
    assert learn(record, settings)[1] == learn(replace(record, glucose_mg_dl=moved), settings)[1]


def test_a_restart_changes_nothing_and_immigrants_reach_every_cluster(record):
    settings = settings_for(postmeal={"meals_per_cluster": 12})
    guest = {"other": Learner(known_record("other", seed=1), settings).evolve(1, {}).best}
    steady, restarted = Learner(record, settings), Learner(record, settings)
    steady.evolve(1, {})
    restarted.restore(steady.checkpoint())
    report = steady.evolve(2, guest)
    assert report == restarted.evolve(2, guest)
    assert (len(report.best.equations), report.adopted) == (3, ("other",))
    assert {line[0] for line in steady.size_table().splitlines()[1:]} == {"1", "2", "3"}


def test_too_few_meals_are_counted(record):
    with pytest.raises(TooLittleData, match=r"of 12 found.* 7 train, 1 validation, 3 test.* needs 10 train"):
        check_record(known_record(days=4), settings_for())
    with pytest.raises(TooLittleData, match=r"of 0 found.*entry of carbs"):
        check_record(replace(record, carbs_g=Series()), settings_for())
    with pytest.raises(InputError, match="moge is not for"):
        check_record(record, settings_for(search="moge"))


def test_predict_gives_eight_rows_a_meal_up_to_the_latest(record):
    meals_s = record.carbs_g.times_s
    so_far = replace(record, glucose_mg_dl=record.glucose_mg_dl.between(meals_s[0] - 3600, meals_s[-1] + 1))
    model = model_from_json(model_to_json(model_of(("G(t) - 1", 100), ("G(t) + 1", 200))))
    prediction = predict(model, so_far)
    columns = {name: column.reshape(-1, 8) for name, column in prediction.columns.items()}
    assert list(columns) == [
        "time",
        "target_time",
        "step",
        "cluster",
        "forecast_mg_dl",
        "class",
        "class_name",
    ]
    assert np.array_equal(columns["time"][:, 0], meals_s[1:])
    assert np.array_equal(columns["target_time"] - columns["time"], 900 * columns["step"])
    readings = record.glucose_mg_dl
    before = np.interp(meals_s[1:, None] - 900 * np.arange(9), readings.times_s, readings.values)
    high = before.mean(axis=1, keepdims=True) > 150
    assert np.array_equal(columns["cluster"][:, :1], 1 + high)
    expected = before[:, :1] + np.where(high, 1, -1) * np.arange(1, 9)
    np.testing.assert_allclose(columns["forecast_mg_dl"], expected, atol=0.06)
    assert "No course is given for 1 of the 60 meals" in prediction.notes[0]


def test_predict_says_what_qualifies_its_courses(record):
    prediction = predict(model_of(("G(t) * 2 + HR(t)", 0), what_if=True), record)
    assert np.isfinite(prediction.columns["forecast_mg_dl"]).all()
    for words in ("diverged after 60 of the meals", "no heart rate", "what-if"):
        assert words in " ".join(prediction.notes)
    with pytest.raises(TooLittleData, match="of 1 found, 0 have enough history"):
        predict(model_of(("G(t)", 0)), replace(record, carbs_g=series([5], 40)))


def test_explain_gets_the_measured_glucose_of_each_step(record):
    inputs = TASK.inputs(record, settings_for(), ["G(t)", "dG15", "Fch(t)", "IB(t)"])
    glucose, rise, carbs, insulin = (column.reshape(-1, 8) for column in inputs.values())
    following = glucose + 0.4 * rise + 0.5 * carbs - 0.01 * glucose * insulin
    np.testing.assert_allclose(following[:, :-1], glucose[:, 1:], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "most"), [("persistence", 1), ("mean-course", 2), ("sindy", 0.3), ("lstm", 0.6)]
)
def test_each_method_is_scored_on_the_tasks_own_meals(record, name, most):
    (method,) = (method for method in METHODS if method.name == name)
    for module in method.needs:
        pytest.importorskip(module)
    score, floor = (
        method.run(record, settings_for(), Budget()).score,
        Learner(record, settings_for()).persistence(),
    )
    assert score.rows == floor.test.rows
    assert mean_rmse(score) <= most * mean_rmse(floor.test) + 10**-MATRIX_DECIMALS  # a learner rounds


def test_the_mean_course_is_that_of_the_meals_before_the_test_data(record):
    settings = settings_for(postmeal={"max_clusters": 1})
    train, validation, test = (part.after_mg_dl for part in split_segments(record, settings).values())
    errors = test - np.vstack([train, validation]).mean(axis=0)
    score = METHODS[1].run(record, settings, Budget()).score
    assert mean_rmse(score) == pytest.approx(np.sqrt(np.mean(errors**2, axis=1)).mean())


def test_a_steep_segment_may_teach_but_is_never_scored(record):
    strict = [settings_for(postmeal={"max_change": 0.06, "steep_share": share}) for share in (0, 1)]
    (learner, without), (other, taught) = (learn(record, settings) for settings in strict)
    assert without.text != taught.text
    assert learner.persistence() == other.persistence()
    assert learner.persistence().test.rows < Learner(record, settings_for()).persistence().test.rows
