import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from flea.language.formula import Call, Input, Number
from flea.language.syntax import parse_formula
from flea_worker.engine.code import WEIGHT, compile_formulas, number_token
from flea_worker.engine.course_fit import fit_courses
from flea_worker.engine.courses import course_table, courses, plain_courses
from flea_worker.engine.thread_pool import ThreadPool

NAMES = ["x", "G", "y", "rise"]
LIMIT = 1000

# Operators that cannot magnify float32's rounding much, however they are nested.
CHANGES = st.recursive(
    st.sampled_from(
        [Input("x"), Input("y"), Number(2.5), parse_formula("G / 64"), parse_formula("rise / 8")]
    ),
    lambda inner: (
        st.builds(lambda op, a, b: Call(op, (a, b)), st.sampled_from(["+", "-", "min", "max"]), inner, inner)
        | st.builds(
            lambda op, a: Call(op, (a,)), st.sampled_from(["neg", "abs", "pos", "tanh", "plog"]), inner
        )
    ),
    max_leaves=8,
)


def inputs_for(count, seed=0):
    random = np.random.default_rng(seed)
    inputs = {name: random.normal(0, 5, (count, 8)) for name in NAMES}
    return inputs | {"G": random.uniform(60, 250, (count, 8))}


def table_for(inputs):
    return course_table([inputs[name] for name in NAMES], 1, 3, LIMIT)


def compiled(formulas, inputs, threads=1):
    return courses(compile_formulas(formulas, NAMES), table_for(inputs), ThreadPool(threads))


def plain(text, inputs, weights=()):
    return plain_courses(parse_formula(text, tuple(weights)), inputs, "G", "rise", LIMIT)


def fitted(texts, inputs, target, shares=None, **options):
    mark = 123456.0
    programs = compile_formulas([parse_formula(text, (mark,) * text.count("w")) for text in texts], NAMES)
    programs.values[programs.values == number_token(mark)] = WEIGHT
    shares = np.ones(len(target)) if shares is None else shares
    return fit_courses(programs, table_for(inputs), target, shares, ThreadPool(), passes=15, **options)


@given(st.lists(CHANGES, min_size=1, max_size=4), st.sampled_from([1, 15, 16, 17, 1024, 1100]))
def test_the_kernel_agrees_with_its_twin(changes, count):
    formulas, inputs = [Call("+", (Input("G"), change)) for change in changes], inputs_for(count)
    expected = [plain_courses(formula, inputs, "G", "rise", LIMIT) for formula in formulas]
    np.testing.assert_allclose(compiled(formulas, inputs), expected, atol=0.02)


def test_an_equation_reads_its_own_output_and_not_the_later_columns():
    inputs = inputs_for(1)
    inputs["G"][0, 0], inputs["rise"][0, 0] = 100, 64
    (drawn,) = compiled([parse_formula("G + rise / 2")], inputs)
    assert drawn[0].tolist() == [132, 148, 156, 160, 162, 163, 163.5, 163.75]


@pytest.mark.parametrize("text", ["G * 1.3", "G * -1.3", "G + exp(G)", "G + tanh(1 / pos(199 - G))", "G * x"])
def test_only_the_course_that_diverges_is_lost_and_it_is_lost_whole(text):
    inputs = inputs_for(2)
    inputs["G"][:, 0], inputs["x"][:] = (200, -50), [[6, 0, 0, 0, 0, 0, 0, 0], [1] * 8]
    for drawn in (compiled([parse_formula(text)], inputs)[0], plain(text, inputs)):
        assert np.isnan(drawn[0]).all()
        assert np.isfinite(drawn[1]).all()


def test_threads_change_nothing():
    formulas, inputs = [parse_formula(f"G + {k / 300} * rise + x") for k in range(200)], inputs_for(300)
    assert np.array_equal(compiled(formulas, inputs, threads=3), compiled(formulas, inputs))


@given(st.floats(-0.1, 0), st.floats(-0.5, 0.7), st.floats(-0.01, 0.01), st.floats(0, 10))
def test_the_fit_finds_the_weights_that_drew_the_courses(pull, trend, effect, drift):
    text, inputs = "G + w * G + w * rise + w * (G * x) + y + w", inputs_for(40)
    target = plain(text, inputs, (pull, trend, effect, drift))
    gaps = np.where(np.arange(target.size).reshape(target.shape) % 7, target, np.nan)
    np.testing.assert_allclose(plain(text, inputs, fitted([text], inputs, gaps)[0]), target, atol=0.1)


def test_on_noisy_courses_the_fit_reaches_the_least_mean_rmse():
    text, inputs, random = "G + w * G + w * tanh(rise / 10) + w * x", inputs_for(50), np.random.default_rng(1)
    target = plain(text, inputs, (-0.05, 5, 1)) + random.normal(0, 1, (50, 8)) * random.uniform(
        3, 40, (50, 1)
    )
    shares = random.uniform(0, 1, 50)

    def loss(weights):
        return np.sqrt(np.mean((plain(text, inputs, weights) - target) ** 2, axis=1)) @ shares

    least = minimize(loss, (-0.05, 5, 1), method="Nelder-Mead").fun
    assert loss(fitted([text], inputs, target, shares)[0]) == pytest.approx(least, rel=2e-4)


def test_a_batch_may_mix_sizes_and_hold_an_equation_that_overflows():
    inputs = inputs_for(20)
    target = plain("G + 2 * x - y", inputs)
    weights = fitted(["G + w * exp(G)", "G + w * x + w * y", "G + x", "G - y + w * x"], inputs, target)
    np.testing.assert_allclose(weights, [[0, 0], [2, -1], [0, 0], [2, 0]], atol=1e-3)


def test_shrinkage_pulls_weights_towards_zero():
    inputs = inputs_for(20)
    target = plain("G + 2 * x", inputs) + np.random.default_rng(1).normal(0, 30, (20, 8))
    free, shrunk = (fitted(["G + w * x"], inputs, target, shrinkage=s)[0, 0] for s in (0, 1))
    assert 0.4 * free < shrunk < 0.7 * free
