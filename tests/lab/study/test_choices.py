"""Plans, the choice of the best run, and studies at the edges."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flea.errors import InputError
from flea.settings.tasks import task_named
from flea_lab.simulate import simulate_patient
from flea_lab.study.parallel import over_cores
from flea_lab.study.plan import Cohort, Plan, parse_sweep
from flea_lab.study.run_study import run_study
from flea_lab.study.runs import METRICS, Run, best_run
from tests.lab.study.tiny import cohort_in, lines_of, tiny

HERE = partial(over_cores, at_once=1)


def made_up(seed, validation, test):
    row = [validation if metric == "validation_score" else test for metric in METRICS]
    return Run(seed, "a", {"global": np.array([row])}, {}, {"global": 9}, np.zeros(1), False, False, 0.0)


@given(st.lists(st.tuples(st.floats(0, 1), st.floats(0, 1)), min_size=1, max_size=8))
def test_the_best_run_depends_on_validation_data_alone(scores):
    runs = [made_up(seed, *pair) for seed, pair in enumerate(scores)]
    validation = [pair[0] for pair in scores]
    assert best_run(runs, task_named("forecast")).seed == validation.index(max(validation))
    assert best_run(runs, task_named("postmeal")).seed == validation.index(min(validation))


def test_a_run_whose_global_model_overflowed_is_not_the_best():
    runs = [replace(made_up(0, 0.9, 0.9), failed_validation=True), made_up(1, 0.5, 0.5)]
    assert best_run(runs, task_named("forecast")).seed == 1


def test_a_sweep_adds_its_intervals_once_each():
    plan = Plan(tiny(), 2, parse_sweep("4, 1,2 4"))
    assert [arm.name for arm in plan.arms] == ["exchange-1", "exchange-2", "exchange-4", "no-exchange"]
    assert len(set(plan.jobs)) == 8


@pytest.mark.parametrize("text", ["", "0", "-5", "1.5", "ten", "9" * 5000, ",".join(map(str, range(1, 30)))])
def test_a_bad_sweep(text):
    with pytest.raises(InputError, match="--sweep"):
        parse_sweep(text)


@pytest.mark.parametrize(
    ("changes", "sweep", "message"),
    [
        ({"exchange": False}, (), "Leave out --no-exchange"),
        ({}, (5,), "only 4 generations"),
        ({"generations": 5000, "migration_interval": 100}, (1,), "over 1000 rounds"),
        ({"seed": 2**63 - 1}, (), "seed"),
    ],
)
def test_a_plan_that_cannot_be_finished_is_refused_at_once(changes, sweep, message):
    with pytest.raises(InputError, match=message):
        Plan(tiny(**changes), 2, sweep)


def test_one_patient_is_refused(people, tmp_path):
    with pytest.raises(InputError, match="two patients"):
        run_study(Cohort(cohort_in(people).learners[:1]), Plan(tiny(), 1), tmp_path / "out", HERE)
    assert not (tmp_path / "out").exists()


def test_one_run_of_one_round_without_newcomers_then_a_second(people, tmp_path, capsys):
    cohort, settings = Cohort(cohort_in(people).learners[:2]), tiny(generations=1)
    text = run_study(cohort, Plan(settings, 1), tmp_path, HERE)
    assert "no model is exchanged" in text and "Tables 7 and 8 need --newcomers" in text
    assert "It takes 6 patients" in text and "significantly" not in text
    assert "No difference" in text and "nan" not in text.split()
    assert {line["sd"] for line in lines_of(tmp_path / "summary.csv")} == {""}
    assert "over 2 runs" in run_study(cohort, Plan(settings, 2), tmp_path, HERE)
    assert "Resuming: 2 of 4 runs" in capsys.readouterr().err


def test_a_task_whose_score_is_an_error_ranks_the_lowest_first(tmp_path):
    cohort = Cohort([simulate_patient(index).record for index in (1, 2)])
    text = run_study(cohort, Plan(tiny(task="blood", generations=2), 1), tmp_path, HERE)
    assert "RMSE on finger-sticks (mg/dL)" in text and "| Raw sensor" in text
    assert '"lower_is_better": false' not in (tmp_path / "study.json").read_text()
