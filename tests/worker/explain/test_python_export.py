from datetime import UTC, datetime, timedelta
from runpy import run_path

import numpy as np
import pytest

from flea.language.formula import BINARY, INFIX, UNARY
from flea.models.model import realise
from flea.settings import Framing
from flea.settings.configuration import resolve
from flea.settings.tasks import inputs_of
from flea_lab.simulate import simulate_patient
from flea_worker import predict
from flea_worker.explain.python import to_python
from flea_worker.learner import Learner
from flea_worker.record import Record
from flea_worker.tasks import worker_task
from tests.worker.explain.exported import assert_same_rows, run_exported
from tests.worker.explain.models import SIDE, model_of


def moments(record, task):
    return record.carbs_g.times_s if task == "postmeal" else record.glucose_mg_dl.times_s[::7]


def matching_rows(models, record, folder):
    times_s = moments(record, models[0].framing.task)
    answers = run_exported(models, record, times_s, folder)
    return [assert_same_rows(m, record, times_s, a) for m, a in zip(models, answers, strict=True)]


@pytest.mark.parametrize("task", ["forecast", "postmeal", "blood"])
@pytest.mark.parametrize("more", [{}, {"what_if": True, "formula_unit": "mmol/L", "horizon": 45}])
def test_every_input_is_computed_as_flea_computes_it(record, tmp_path, task, more):
    """If this fails for a new or changed input, restate it in flea_worker/explain/standalone."""
    settings = {"task": task, "bateman": True, "wearables": True, **more}
    framing = Framing(**settings)
    names = list(inputs_of(framing))
    model, times_s = model_of(" + ".join(names), **settings), moments(record, task)
    [answers] = run_exported([model], record, times_s, tmp_path, "inputs_at")
    expected = worker_task(task).inputs(record, framing, names)
    chosen = np.isin(predict(model, record).columns["time"], times_s)
    for name in set(names) - ({"G(t)", "dG15"} if task == "postmeal" else set()):
        exported = np.ravel([answer[name] for answer in answers if answer])
        assert exported.any(), name
        np.testing.assert_allclose(exported, expected[name][chosen], rtol=1e-6, atol=1e-6, err_msg=name)


@pytest.mark.parametrize(
    "changes",
    [{}, {"preset": "paper"}, {"task": "blood"}, {"task": "postmeal", "postmeal": {"meals_per_cluster": 8}}],
    ids=str,
)
def test_an_evolved_model_matches_predict(record, tmp_path, changes):
    settings = resolve(generations=5, population=40, **changes)
    model = realise(Learner(simulate_patient(1, days=14).record, settings).evolve(1, {}).best, settings)
    matching_rows([model], record, tmp_path)
    matching_rows([model], Record("bare", record.glucose_mg_dl, carbs_g=record.carbs_g), tmp_path)


def test_every_function_and_operator_matches(record, tmp_path):
    texts = [f"150 + 9 * {name}(dG15 / 9)" for name in UNARY]
    texts += [f"150 + {name}(dG15, dG5 - 1)" for name in BINARY if name not in INFIX]
    texts += ["300 - (G(t) - -dG5) * 0.9", "20000 / G(t) - -(3 - dG5)", "2 * 60"]
    matching_rows([model_of(text) for text in texts], record, tmp_path)


def test_clipping_warnings_and_overflows_match(record, tmp_path):
    overflowing = ["tanh(exp(G(t) - 30))", "100 + 1 / pos(dG5)", "tanh(1e36 * G(t) * 3)", "sin(9000 * G(t))"]
    wild_side = {**SIDE, "below": "exp(F)", "low_odds": "0 - exp(F + 40)"}
    models = [model_of("9 * G(t) - 900", side=SIDE), model_of("9 * G(t) - 900", side=wild_side)]
    models += [model_of(text, side=SIDE) for text in overflowing]
    clipped, wild, *failing = matching_rows(models, record, tmp_path)
    assert {40, 400} <= {row["forecast_mg_dl"] for row in clipped}
    assert {row["low_warning"] for row in clipped} == {True, False}
    assert {row["lower_mg_dl"] for row in wild} == {40}
    for rows in failing:
        assert {row["overflowed"] for row in rows} == {True, False}


def test_a_course_takes_its_cluster_and_falls_back_if_it_diverges(record, tmp_path):
    model = model_of("G(t) + 0.5 * dG15 + Fch(t) - 30", "1.6 * G(t)", task="postmeal")
    no_snacks = model_of("G(t) + Fch(t)", task="postmeal", postmeal={"min_carbs_g": 30})
    rows, fewer = matching_rows([model, no_snacks], record, tmp_path)
    assert len(fewer) < len(rows)
    assert {(row["cluster"], row["overflowed"]) for row in rows} == {(1, False), (2, True)}


def test_a_past_only_blood_model_matches(record, tmp_path):
    settings = {"task": "blood", "formula_unit": "mmol/L", "blood": {"look_ahead_min": 0}}
    models = [model_of(text, **settings) for text in ("G(t) + dG20", "exp(12 * G(t))")]
    matching_rows(models, record, tmp_path)


def test_the_module_takes_named_inputs_and_refuses_what_it_would_misread(tmp_path):
    (tmp_path / "model.py").write_text(to_python(model_of("G(t) + 2 * dG5 - IOB")))
    module = run_path(str(tmp_path / "model.py"))
    assert "bolus insulin on board" in module["__doc__"]
    assert module["predict_from"]({"G(t)": 100, "dG5": 4, "IOB": 1.5})["forecast_mg_dl"] == 106.5

    now, make = datetime(2024, 1, 1), module["Record"]
    readings = [(now - timedelta(minutes=m), 120 - m) for m in range(0, 65, 5)]  # newest first
    assert module["predict"](make(readings), now)["forecast_mg_dl"] == 130
    for mistake, reason in [
        (lambda: make([(now, 6.5)]), "mmol/L"),
        (lambda: make(readings, bolus_u=[(now, float("nan"))]), "bolus_u"),
        (lambda: make(readings, carbs_g=[(now, 5), (now, 9)]), "two values"),
        (lambda: make(readings, carbs_g=[(now.replace(tzinfo=UTC), 5)]), "time zone"),
        (lambda: module["predict"](make(readings), now + timedelta(minutes=1)), "no reading"),
        (lambda: module["predict"](make(readings[:5]), now), "60 minutes"),
        (lambda: module["predict_from"]({"G(t)": 100, "dG5": float("nan"), "IOB": 0}), "finite"),
    ]:
        with pytest.raises(ValueError, match=reason):
            mistake()
