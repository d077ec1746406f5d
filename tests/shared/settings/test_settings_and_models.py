import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import precision_recall_fscore_support

from flea.errors import InputError
from flea.language.syntax import parse_formula
from flea.models.model import Equation, Model
from flea.models.model_file import load_model, model_to_json, save_model
from flea.names import is_safe, safe_name
from flea.scoring.glucose import classify
from flea.scoring.scores import measure
from flea.settings import Framing
from flea.settings.configuration import resolve, settings_from_json

MODEL = Model(Framing(horizon=60), (Equation(parse_formula("G(t) - 1.5 * tanh(dG5 / 10)")),), origin="p1")


def test_the_paper_preset_has_the_papers_values():
    paper = resolve(preset="paper")
    assert (paper.population, paper.generations, paper.migration_interval, paper.rounds) == (200, 500, 100, 5)
    assert (paper.tournament, paper.crossover, paper.mutation, paper.max_codon) == (4, 0.9, 0.1, 100_000)
    assert (paper.initial_depth, paper.max_depth, paper.elite_share, paper.horizon) == (10, 17, 0.01, 30)
    assert (paper.search, paper.loss, paper.size_penalty, paper.merge) == ("ge", "f1", 0, False)


def test_options_win_over_the_file_and_the_file_over_the_preset(tmp_path):
    (tmp_path / "g.bnf").write_text("<s> ::= G(t)")
    config = tmp_path / "study.toml"
    config.write_text(
        'preset = "paper"\nseed = 1\nmigration-interval = 7\ngrammar = "g.bnf"', encoding="utf-16"
    )
    chosen = resolve(config, seed=2, generations=20, population=None)
    assert (chosen.seed, chosen.population, chosen.grammar) == (2, 200, "<s> ::= G(t)")
    assert [chosen.generations_in(number) for number in range(1, chosen.rounds + 1)] == [7, 7, 6]
    assert settings_from_json(chosen.model_dump_json()) == chosen


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("populaton = 10", "Did you mean 'population'"),
        ("population = 1", "population cannot be 1: it should be greater than or equal to 4"),
        ("horizon = 32", "multiple of 5"),
        ("mutation = nan", "mutation cannot be nan"),
        ("population = true", "population cannot be True"),
        ("seed = true", "seed cannot be True"),
        ('preset = "papr"', "Did you mean 'paper'"),
        ("initial_depth = 20", "initial_depth is over max_depth"),
        ("initial_depth = 2", "Raise initial_depth"),
        ("generations = 9000\nmigration_interval = 1", "over 1000 rounds"),
        ("population: 10", "not valid TOML"),
        ("version = 2", "Upgrade"),
        ('grammar = "absent.bnf"', "Cannot read the grammar"),
        ("[blood]\nnonsense = 1", "'blood.nonsense' is no setting"),
        ("a = " + "[" * 5000, "too deep|not valid TOML"),
    ],
)
def test_an_impossible_setting_is_named(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        resolve(tmp_path / "s.toml")


def test_only_settings_that_shape_models_change_the_digest():
    digest = resolve().learning_digest()
    assert (
        resolve(quorum=0.9, units="mmol/L").learning_digest() == digest != resolve(seed=1).learning_digest()
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_model_file_reads_back_however_it_was_resaved(tmp_path, encoding):
    save_model(MODEL, tmp_path / "m.json")
    (tmp_path / "m.json").write_text((tmp_path / "m.json").read_text(), encoding=encoding, newline="\r\n")
    assert load_model(tmp_path / "m.json") == MODEL


def changed(**changes):
    return json.dumps(json.loads(model_to_json(MODEL)) | changes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not JSON"),
        (model_to_json(MODEL)[:200], "not JSON"),
        ("[" * 100_000, "nested too deeply"),
        (" " * 2_000_000, "too large"),
        ('{"settings": {}}', "no FLEA model"),
        (changed(version=2), "Upgrade FLEA"),
        (changed(framing={"task": "forecast", "horizon": 30}), "lacks formula_unit"),
        (changed(equations=[]), "1 to 1 equations"),
        (changed(equations=[{"formula": "G(t) +"}]), "formula cannot be read"),
        (changed(equations=[{"formula": "G(t+5)"}]), "is no input"),
        (changed(equations=[{"formula": "F"}]), "is no input"),
        (changed(side={"below": "1"}), "side formulas"),
    ],
    ids=range(12),
)
def test_a_damaged_model_file_is_refused_with_the_cause(tmp_path, text, message):
    (tmp_path / "m.json").write_text(text)
    with pytest.raises(InputError, match=message):
        load_model(tmp_path / "m.json")


@given(st.integers(1, 300), st.integers(0, 999))
def test_scores_match_scikit_learn(rows, seed):
    true, said = np.random.default_rng(seed).uniform(40, 300, (2, rows))
    score = measure(true, said)
    wanted = precision_recall_fscore_support(
        classify(true), classify(said), average="weighted", zero_division=0
    )
    assert (score.precision, score.recall, score.f1) == pytest.approx(wanted[:3])


def test_a_failed_forecast_scores_as_the_worst_one():
    score = measure(np.array([50.0, 120, 390]), np.full(3, np.nan))
    assert (score.failed, score.f1) == (3, 0) and score.mae > 300


@given(st.text(max_size=90))
def test_any_file_name_gives_a_safe_patient_name(text):
    assert is_safe(safe_name(text))
