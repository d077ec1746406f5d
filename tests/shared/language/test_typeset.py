from xml.etree import ElementTree

import pytest
from hypothesis import given

from flea.language.formula import Input, summands
from flea.language.syntax import parse_formula
from flea.language.typeset import to_latex, to_mathml
from tests.shared.language.formulas import formulas


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("G(t) + -0.5 * dG15", r"G(t) - 0.5 \cdot \mathrm{dG}_{15}"),
        ("-(a + b) * c", r"-\left(a + b\right) \cdot c"),
        ("a - -(b + c)", r"a + \left(b + c\right)"),
        ("a * --(b + c)", r"a \cdot \left(b + c\right)"),
        ("boluses_90", r"\mathrm{boluses}_{90}"),
        ("a * -2", r"a \cdot \left(-2\right)"),
        ("abs(a - (b - c))", r"\left|a - \left(b - c\right)\right|"),
        ("aq(G(t-5), a + b)", r"\frac{G(t - 5)}{\sqrt{1 + {\left(a + b\right)}^{2}}}"),
        ("1.5e-7 * pos(a)", r"1.5 \times 10^{-7} \cdot \operatorname{max}\left(a, 0\right)"),
        ("plog(day_sin)", r"\operatorname{ln}\left(1 + \left|\mathrm{day\_sin}\right|\right)"),
    ],
)
def test_latex(text, expected):
    assert to_latex(parse_formula(text)) == expected


@given(formulas)
def test_mathml_is_well_formed_with_an_element_a_term(formula):
    page = ElementTree.fromstring(f"<p>{to_mathml(formula)}</p>")
    assert [term.tag for term in page] == ["math"] * len(summands(formula))
    assert all(len(node) == 2 for node in page.iter() if node.tag in ("mfrac", "msup", "msub"))


def test_a_name_stays_text():
    page = ElementTree.fromstring(to_mathml(Input("<b>&#")))
    assert page[0].text == "<b>&#"
    assert to_latex(Input("50%$")) == r"\mathrm{50\%\$}"
