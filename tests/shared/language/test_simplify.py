import numpy as np
import pytest
from hypothesis import given, settings

from flea.language.formula import evaluate, size, to_text
from flea.language.simplify import rounded, simplify
from flea.language.syntax import parse_formula
from tests.shared.language.formulas import NAMES, formulas

INPUTS = dict(zip(NAMES, np.random.default_rng(0).uniform(-2, 2, (len(NAMES), 40)), strict=True))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("((G(t)) + 0) * 1 - 0 * dG5", "G(t)"),
        ("G(t) + 0.1 * dG5 + 3 + 0.2 * dG5 - 1", "G(t) + 0.3 * dG5 + 2"),
        ("2 * (G(t) * dG5) - 5 * (dG5 * G(t))", "-3 * G(t) * dG5"),
        ("G(t) - (dG5 - G(t-15)) + dG5", "G(t) + G(t-15)"),
        ("2 * (G(t) + dG5) - 2 * dG5", "2 * G(t)"),
        ("2 * (G(t) + dG5)", "2 * (G(t) + dG5)"),
        ("3 * abs(-2) * tanh(dG5 / 1) + psqrt(-4)", "6 * tanh(dG5) + 2"),
        ("abs(exp(dG5)) + plog(-dG5) + max(G(t), G(t))", "exp(dG5) + plog(dG5) + G(t)"),
        ("aq(G(t), 0.75)", "0.8 * G(t)"),
        ("G(t) - G(t)", "0"),
        ("G(t) + exp(1000)", "G(t) + exp(1000)"),
        ("1e200 * G(t) * 1e200", "1e+200 * G(t) * 1e+200"),
    ],
)
def test_examples(text, expected):
    assert to_text(simplify(parse_formula(text))) == expected


@settings(max_examples=300)
@given(formulas)
def test_values_stay_and_the_formula_does_not_grow(formula):
    simple = simplify(formula)
    before, after = (
        np.broadcast_to(evaluate(f, INPUTS), 40) for f in (formula, parse_formula(to_text(simple)))
    )
    usable = np.abs(before) < 1e6
    np.testing.assert_allclose(after[usable], before[usable], rtol=1e-6, atol=1e-6)
    assert size(simple) <= size(formula)


def test_rounding_shortens_folded_numbers():
    assert to_text(rounded(simplify(parse_formula("psqrt(2) * dG5")))) == "1.41421 * dG5"
