import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import confusion_matrix, f1_score

from flea.language.formula import BINARY, UNARY, Call, Input, evaluate, nodes
from flea.language.syntax import parse_formula
from flea.scoring.glucose import classify
from flea_worker.engine.code import compile_formulas
from flea_worker.engine.confusions import confusions
from flea_worker.engine.evaluation import run_formula, run_formulas, values
from flea_worker.engine.interpreter import MAX_SHARED
from flea_worker.engine.operators import SINE_LIMIT
from flea_worker.engine.sharing import share
from flea_worker.engine.table import BLOCK_ROWS
from flea_worker.engine.thread_pool import ThreadPool
from flea_worker.search.objectives import Examples, RowObjective
from tests.worker.engine.formulas import NAMES, columns, formulas

LARGEST = float(np.finfo(np.float32).max)


def objective(rows, target, threads=1, weights=None):
    examples = Examples([rows[name] for name in NAMES], target, 18.0156, weights)
    return RowObjective(examples, ThreadPool(threads), by_class=True)


@pytest.mark.parametrize("name", UNARY)
def test_each_function_is_as_exact_as_float32_over_its_whole_range(name):
    sizes = np.logspace(-15, {"exp": 1.94, "sin": 3}.get(name, 18), 20_000)
    x = np.concatenate([sizes, -sizes, np.linspace(-10, 10, 20_001)]).astype(np.float32)
    formula = Call(name, (Input("a"),))
    # Near its zeros a sine is as exact as its argument, and no more.
    floor = 2e-7 if name == "sin" else 1e-37
    np.testing.assert_allclose(
        run_formula(formula, {"a": x}, len(x)), evaluate(formula, {"a": x}), 1e-6, floor
    )


def test_roots_are_correctly_rounded_for_every_mantissa():
    for bits in np.arange(0x3F800000, 0x40800000, dtype=np.uint32).reshape(16, -1):  # from 1 up to 4
        x = bits.view(np.float32)
        assert np.array_equal(run_formulas([parse_formula("psqrt(a)")], {"a": x}, len(x))[0], np.sqrt(x))
    x = np.arange(0, 0x7F800000, 4099, dtype=np.uint32).view(np.float32)  # from 0, through the subnormals
    assert np.array_equal(run_formulas([parse_formula("psqrt(-a)")], {"a": x}, len(x))[0], np.sqrt(x))


@settings(max_examples=30)
@given(st.lists(formulas, min_size=2, max_size=6))
def test_a_batch_with_common_parts_scores_as_each_program_alone(parts):
    batch = [Call(operator, (x, y)) for operator in ("+", "aq") for x in parts for y in parts]
    rows, programs = columns(2500), compile_formulas(batch, NAMES)
    judge = objective(rows, rows["a"] * 18.0)
    true, wanted = classify(rows["a"] * 18.0), np.zeros((len(batch), 7, 7))
    said = values(programs, judge.table, ThreadPool())
    for matrix, forecasts in zip(wanted, said, strict=True):
        np.add.at(matrix, (true, np.digitize(forecasts, judge.edges)), 1)
    got, invalid = confusions(programs, judge.table, judge.edges, ThreadPool()), np.isnan(said).any(axis=1)
    np.testing.assert_array_equal(np.isnan(got).any(axis=(1, 2)), invalid)
    np.testing.assert_array_equal(got[~invalid], wanted[~invalid])


def test_common_parts_beyond_the_room_for_them_are_computed_in_place():
    texts = [f"{left} + tanh(b * {k / 50})" for k in range(MAX_SHARED + 20) for left in "ac"]
    rows, programs = columns(300), compile_formulas(map(parse_formula, texts), NAMES)
    judge = objective(rows, rows["a"] * 18.0)
    assert share(programs.values, programs.starts[:-1], programs.starts[1:]).shared == MAX_SHARED
    alone = [judge.f1(programs.take([row]))[0] for row in range(programs.rows)]
    np.testing.assert_array_equal(judge.f1(programs), alone)


@settings(max_examples=300)
@given(formulas, st.sampled_from([1, 15, 16, 17, 200, BLOCK_ROWS + 5]))
def test_every_step_of_a_formula_matches_float64(formula, rows):
    """Step by step, since a whole formula can magnify float32's rounding without limit."""
    inputs, steps = columns(rows), list(nodes(formula))
    got = dict(zip(steps, run_formulas(steps, inputs, rows), strict=True))
    for step in steps:
        if not isinstance(step, Call):
            np.testing.assert_array_equal(got[step], np.broadcast_to(evaluate(step, inputs), rows))
            continue
        arguments = dict(zip("xy", (got[argument] for argument in step.arguments), strict=False))
        wanted = evaluate(Call(step.operator, tuple(map(Input, arguments))), arguments)
        spoilt = ~(np.abs(wanted) < LARGEST / 2) | ~np.isfinite(list(arguments.values())).all(axis=0)
        if step.operator in ("sin", "aq"):
            spoilt |= np.abs(got[step.arguments[-1]]) > (SINE_LIMIT if step.operator == "sin" else 1.8e19)
        floor = 1e-7 * (2 + np.abs(arguments["x"][~spoilt])) if step.operator == "sin" else 2e-38
        assert np.all(np.abs(got[step] - wanted)[~spoilt] <= 2e-6 * np.abs(wanted[~spoilt]) + floor)
        assert np.isnan(got[step][spoilt & ~(np.abs(wanted / LARGEST - 0.75) < 0.25)]).all()


@pytest.mark.parametrize("total", ["a", "2.5", "tanh(a)"])
@pytest.mark.parametrize(
    "term", ["+ 1.7 * b", "- 1.7 * abs(b)", "+ exp(2) * abs(b * c)", "+ c * abs(b)", "- 2 * abs(-3)"]
)
def test_a_fused_sum_rounds_as_its_separate_steps_do(total, term):
    inputs = columns(1100)
    left, right = (run_formula(parse_formula(text), inputs, 1100) for text in (total, term.removeprefix("+")))
    fused = run_formula(parse_formula(f"{total} {term}"), inputs, 1100)
    np.testing.assert_array_equal(fused, (left + right).astype(np.float32))


def test_a_typical_formula_matches_float64_from_end_to_end():
    formula = parse_formula("a + tanh(b - c) + 2.1 * abs(aq(c, plog(a))) - 0.4 * psqrt(b) + sin(b) * exp(-c)")
    inputs = columns(5000)
    np.testing.assert_allclose(run_formula(formula, inputs, 5000), evaluate(formula, inputs), atol=1e-5)


SWALLOWERS = [f"{name}(X)" for name in UNARY] + ["1 / X", "0 * X", "X - X", "exp(-X)", "pos(-X)"]
SWALLOWERS += [f"{name}({pair})" for name in BINARY if name.isalpha() for pair in ("X, 1", "1, X", "1, -X")]


@pytest.mark.parametrize("wrapper", SWALLOWERS)
def test_one_overflowing_row_makes_a_formula_invalid(wrapper):
    rows = columns(2500)
    rows["c"][1234] = 200
    formula = parse_formula(f"a + 0.001 * tanh({wrapper.replace('X', 'exp(c)')})")
    judge, program = objective(rows, rows["a"] * 18.0), compile_formulas([formula], NAMES)
    assert np.flatnonzero(np.isnan(run_formula(formula, rows, 2500))).tolist() == [1234]
    assert np.isnan(judge.f1(program)[0])
    assert not np.isfinite(judge.rmse_mg_dl(program)[0])


@given(formulas, st.integers(1, 3000), st.integers(0, 99))
def test_scores_match_scikit_learn(formula, rows, seed):
    inputs, random = columns(rows, seed), np.random.default_rng(seed)
    true_mg_dl, weights = np.round(inputs["a"] * 18.0 + random.normal(0, 20, rows)), random.random(rows)
    judge = objective(inputs, true_mg_dl, weights=weights)
    program = compile_formulas([Call("+", (Input("a"), formula))], NAMES)
    said = values(program, judge.table, ThreadPool())[0]
    if np.isnan(said).any():
        assert np.isnan(judge.f1(program)[0])
        return
    true, classes = classify(true_mg_dl), np.digitize(said, judge.edges)
    wanted = confusion_matrix(true, classes, labels=range(7))
    np.testing.assert_array_equal(confusions(program, judge.table, judge.edges, ThreadPool())[0], wanted)
    assert judge.f1(program)[0] == pytest.approx(f1_score(true, classes, average="weighted", zero_division=0))
    errors = np.clip(said.astype(float) * 18.0156, 40, 400) - true_mg_dl
    assert judge.rmse_mg_dl(program)[0] == pytest.approx(
        np.sqrt(np.average(errors**2, weights=weights)), 1e-4, 1e-3
    )


def test_a_forecast_on_a_class_edge_is_in_the_upper_class():
    true_mg_dl = np.array([53.0, 54, 69, 70, 89, 90, 139, 140, 179, 180, 249, 250])
    rows = dict.fromkeys(NAMES, true_mg_dl / 18.0156)
    assert objective(rows, true_mg_dl).f1(compile_formulas([Input("a")], NAMES))[0] == 1


@settings(max_examples=10)
@given(st.lists(formulas, min_size=20, max_size=40))
def test_no_result_depends_on_the_number_of_threads(batch):
    rows, programs = columns(20_000), compile_formulas(batch, NAMES)
    one, three = (objective(rows, rows["a"] * 18.0, threads) for threads in (1, 3))
    np.testing.assert_array_equal(one.f1(programs), three.f1(programs))
    np.testing.assert_array_equal(one.rmse_mg_dl(programs), three.rmse_mg_dl(programs))
