"""The guarantee, on arbitrary models and records; and what learning under it gives."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flea.language.derivation import unfold
from flea.language.formula import summands
from flea.language.sums import sum_of_text, sum_of_tree
from flea.models.model import MERGED, Candidate, Derived, realise
from flea.models.model_file import model_from_json, model_to_json
from flea.models.scenarios import NOON_MIN, Scenario, parts_in
from flea.models.signs import weight_range
from flea.scoring.alarms import pooled_curve, trend_alarm
from flea.settings.configuration import resolve
from flea_lab.federate import federate
from flea_lab.simulate import simulate_patient
from flea_master.results import PERSISTENCE
from flea_worker.engine.evaluation import run_formulas
from flea_worker.engine.productions import tabulate, to_choices
from flea_worker.explain.text import explain
from flea_worker.prediction import predict
from flea_worker.record import Record, Series
from flea_worker.search.grow import Grower
from flea_worker.tasks.forecast.outputs import all_rows
from flea_worker.tasks.forecast.responses import RESPONSE_MINUTES, standard_response

SETTINGS = [
    resolve(),
    resolve(what_if=True, bateman=True),
    resolve(task="postmeal"),
    resolve(task="postmeal", what_if=True),
]
SPAN_S = 30 * 3600
SIZES = {"bolus_u": 20, "basal_u_per_h": 3, "long_acting_u": 40, "carbs_g": 120}


def arbitrary_model(chosen, random):
    def weights(terms, sign=1):
        ranges = np.sort(sign * np.array([weight_range(term, chosen.framing) for term in terms]))
        drawn = random.normal(size=len(terms)) * 10 ** random.uniform(-2, 1, len(terms))
        return tuple(np.clip(np.where(ranges[:, 1] <= 0, -abs(drawn), abs(drawn)), *ranges.T).tolist())

    grammar = chosen.parsed_grammar
    choices = tuple(to_choices(tabulate(chosen), Grower(grammar).ramped(9, 10, random).row(8)).tolist())
    terms = sum_of_tree(grammar, unfold(grammar, choices, 17)).terms
    side = {name: sum_of_text(text).terms for name, text in chosen.side_formulas.items()}
    calibration = {name: weights(terms, -1) for name, terms in side.items()} | {"sources": (0, 0)}
    equation = Derived(choices, weights(terms), (0.0,) * chosen.task_spec.centre_size)
    return realise(Candidate((equation,), calibration), chosen)


def events(random, largest, count):
    times_s = np.unique(random.integers(0, SPAN_S, count))
    return Series(times_s, random.uniform(0, largest, len(times_s)))


def with_more(record, signal, random):
    """Some entries are larger and some are new, by a little or by absurdly much."""
    old = getattr(record, signal)
    extra = events(random, SIZES[signal] * 10 ** random.uniform(-1, 2), 4)
    times_s = np.union1d(old.times_s, extra.times_s)
    if signal == "basal_u_per_h":  # a rate holds until the next, and there is none before the first
        values = np.append(0, old.values)[np.searchsorted(old.times_s, times_s, "right")]
    else:
        values = np.zeros(len(times_s))
        values[np.isin(times_s, old.times_s)] = old.values * random.choice([1, 3], len(old))
    values[np.isin(times_s, extra.times_s)] += extra.values
    return replace(record, **{signal: Series(times_s, values)})


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.sampled_from(SETTINGS), st.integers(0, 2**32))
def test_no_dose_moves_any_model_the_wrong_way_on_any_record(chosen, seed):
    random, times_s = np.random.default_rng(seed), np.arange(0, SPAN_S, 300)
    readings = Series(times_s, np.clip(130 + np.cumsum(random.normal(0, 6, len(times_s))), 30, 450))
    logs = {signal: events(random, size, random.integers(0, 8)) for signal, size in SIZES.items()}
    record = Record("p", readings, **logs | {"carbs_g": events(random, 120, 12)})
    model = arbitrary_model(chosen, random)
    before = predict(model, record).columns
    for signal in SIZES:
        after, way = (
            predict(model, with_more(record, signal, random)).columns,
            1 if signal == "carbs_g" else -1,
        )
        same = np.isin(after["time"], before["time"])  # a new meal has a course of its own
        assert (way * (after["forecast_mg_dl"][same] - before["forecast_mg_dl"])).min() >= -0.1001
        if chosen.task == "forecast":
            assert (way * (after["low_risk"] - before["low_risk"])).max() <= 0.001
            assert (way * (after["low_warning"] - before["low_warning"])).max() <= 0


@pytest.fixture(scope="module")
def records():
    first, second, third = (simulate_patient(number, 12).record for number in (1, 2, 3))
    return [first, second, replace(third, carbs_g=Series())]


@pytest.fixture(scope="module")
def results(records):
    return federate(records, resolve(generations=24, migration_interval=8, population=60, max_terms=8))


def test_learnt_models_are_short_answer_to_both_doses_and_have_no_terms_that_cancel(results, records):
    assert MERGED in results.models
    for model in results.models.values():
        assert len(summands(model.formula)) <= 1 + 8
        assert standard_response(model, "insulin")[6:19].mean() <= -0.75
        assert standard_response(model, "carbs")[6:19].mean() >= 1.5
        assert model_from_json(model_to_json(model)).sources == model.sources
    for record in records[:2]:
        model = results.models[record.name]
        rows = all_rows(record, model.framing)
        correlations = np.corrcoef(run_formulas(summands(model.formula)[2:], rows, len(rows.times_s)))
        correlations[0, 1] = correlations[1, 0] = 0  # insulin and carbs
        assert correlations.min() > -0.87


def test_a_patient_who_logs_no_carbs_borrows_their_effect_or_takes_the_prior(results, records):
    model = results.models[records[2].name]
    borrowed, prior = (standard_response(m, "carbs").mean() for m in (model, results.models[MERGED]))
    assert borrowed == pytest.approx(prior, rel=0.5)
    assert "carbs is borrowed from the federation" in " ".join(explain(model, records[0], "p").split())
    alone = federate(records[2:], resolve(generations=4, population=20, exchange=False)).models[
        records[2].name
    ]
    assert "carbs is the stated prior" in " ".join(explain(alone, records[0], "p").split())


def test_the_parts_add_up_to_the_forecast_and_the_plots_show_the_same_formula(results, records):
    model = results.models[records[0].name]
    columns = predict(model, records[0], parts=True).columns
    parts = [columns[f"part_{part}"] for part in ("trend", "level", "insulin", "carbs", "clock")]
    total = all_rows(records[0], model.framing).now_mg_dl + np.sum(parts, axis=0)
    np.testing.assert_allclose(total.clip(40, 400), columns["forecast_mg_dl"], atol=0.08)
    assert parts[2].max() <= 0 <= parts[3].min()
    short = realise(Candidate((Derived((0,), (1, -5, 0.2)),)), resolve(max_terms=3))
    plotted = parts_in(short, Scenario(NOON_MIN + RESPONSE_MINUTES, events={"bolus_u": [(NOON_MIN, 1.0)]}))
    np.testing.assert_allclose(plotted["insulin"], standard_response(short, "insulin"), atol=1e-3)


def test_the_trend_alarm_catches_lows_that_persistence_cannot(results):
    floors = [cell.test for cell in results.matrix[PERSISTENCE].values()]
    assert sum(trend_alarm(s).episodes_caught for s in floors) > sum(s.lows.episodes_caught for s in floors)
    caught = pooled_curve(floors)[:, 0]
    assert (np.diff(caught) >= 0).all()
    assert caught[0] < caught[-1]
