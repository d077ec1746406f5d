import numpy as np
import pytest
import sympy
from hypothesis import given

from flea.language.formula import BINARY, UNARY, Call, Input, evaluate
from flea.language.symbolic import to_sympy
from flea.models.model_file import load_model
from tests.worker.engine.formulas import columns, formulas


def values_of(expression, inputs):
    symbols = sorted(expression.free_symbols, key=str)
    with np.errstate(all="ignore"):
        return sympy.lambdify(symbols, expression, "numpy")(*(inputs[s.name].astype(float) for s in symbols))


@pytest.mark.parametrize("operator", [*UNARY, *BINARY])
def test_each_operator_keeps_its_values_on_both_sides_of_zero(operator):
    inputs = {"G(t-5)": np.array([-3.0, -0.5, 0.0, 2.0]), "I": np.array([2.0, -4.0, 1.0, -0.25])}
    formula = Call(operator, tuple(map(Input, inputs))[: 1 if operator in UNARY else 2])
    np.testing.assert_allclose(values_of(to_sympy(formula), inputs), evaluate(formula, inputs), rtol=1e-12)


@given(formulas)
def test_a_formula_keeps_its_values(formula):
    inputs = columns(5)
    expected = np.broadcast_to(evaluate(formula, inputs), 5)
    if (np.abs(expected) < 1e6).all():
        np.testing.assert_allclose(values_of(to_sympy(formula), inputs), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("task", ["forecast", "postmeal", "blood"])
def test_a_model_converts_to_sympy_and_shows_as_mathematics(task):
    model = load_model(f"tests/release/v1/{task}-model.json")
    last = len(model.equations) - 1
    assert model.to_sympy(last) == to_sympy(model.equations[last].formula)
    assert {symbol.name for symbol in model.to_sympy(last).free_symbols} <= set(model.input_names)
    latex = model._repr_latex_()
    assert latex.count("$") == 2 and latex.count(" = ") == last + 1 and model.framing.formula_unit in latex
    assert str(model) == model.text
