import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flea.errors import InputError
from flea.language.derivation import BadModel
from flea.language.formula import evaluate, size, to_text
from flea.language.syntax import BadSyntax, parse_formula
from flea.models.model import Candidate, Derived, realise
from flea.settings.configuration import built_in_grammar, resolve
from tests.worker.engine.formulas import columns, formulas

PAPER = resolve(preset="paper")


@given(formulas)
def test_a_printed_formula_reads_back_to_the_same_values(formula):
    inputs, again = columns(20), parse_formula(to_text(formula))
    np.testing.assert_array_equal(*np.broadcast_arrays(evaluate(again, inputs), evaluate(formula, inputs)))
    assert size(again) <= size(formula)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2 + 3 * 4", 14),
        ("2 - 3 - 4", -5),
        ("24 / 4 / 2", 3),
        ("-2 * -3", 6),
        ("1e2 + .5", 100.5),
        ("aq(3, 0)", 3),
    ],
)
def test_arithmetic_has_the_usual_precedence(text, value):
    assert evaluate(parse_formula(text), {}) == value


@pytest.mark.parametrize(
    "text",
    [
        "",
        "1 +",
        "(1",
        "1 2",
        "__import__('os')",
        "a.b",
        "tanh(1, 2)",
        "1e999",
        "w",
        "<e>",
        "1.2.3",
        "2 ** 3",
        "1,5",
    ],
)
def test_what_is_no_formula_is_refused(text):
    with pytest.raises(BadSyntax):
        parse_formula(text)


@pytest.mark.parametrize("text", ["(" * 5000 + "1" + ")" * 5000, "-" * 500 + "1", "1" + " + 1" * 1500])
def test_deep_formulas_are_refused_before_they_can_recurse(text):
    with pytest.raises(BadSyntax):
        parse_formula(text)


def test_the_papers_grammar_has_the_papers_inputs_and_shape():
    names = PAPER.parsed_grammar.input_names
    assert [sum(name.startswith(kind) for name in names) for kind in ("G(", "dG", "I(", "C(")] == [
        13,
        12,
        7,
        7,
    ]
    model = realise(Candidate((Derived((0, 3, 0, 3, 5, 3, 1, 1, 20, 3, 0, 0, 2, 3, 3, 2)),)), PAPER)
    assert model.text == "G(t) + 3.5 * abs(C(t+5)) - 1.2 * abs(I(t)) + tanh(dG15)"


@pytest.mark.parametrize(
    ("grammar", "message"),
    [
        ("<s> ::= <trem>\n<term> ::= G(t)", "line 1: <trem> has no rule. Did you mean '<term>'"),
        ("<s> ::= G(t)\n\n<t> ::= cob", "line 3: 'cob' is no input.*Did you mean 'COB'"),
        ("<s> ::= tanhh(G(t))", "Did you mean 'tanh'"),
        ("<s> ::= <s> + 1", "can never finish"),
        ("<s> ::= G(t) |", "alternative is empty"),
        ("<s> ::= G(t)\n<s> ::= 1", "line 2: <s> was defined on line 1"),
        ("<s> ::= (G(t)", r"expected '\)'"),
        ("<s> ::= tanh(w * G(t))", "weight cannot be fitted there"),
        ("<s> ::= G(t) - <t>\n<t> ::= w * dG5", "weight cannot be fitted there"),
        ("<s> ::= 1 + G(t) <o> 2\n<o> ::= + | *", "put brackets"),
        ("<s> ::= <o>\n<o> ::= + | *", "operator where a value should be"),
        ("<s> ::= <f>(G(t))\n<f> ::= sin | cosine", "'cosine' is not like the other operators"),
        ("<s> ::= @dg5", "no family"),
        ("<s> ::= [0..999999]", "over 5,000 productions"),
        ("<s> ::= I(t+35)", "no input under these settings"),
        ("<s> ::= @wearables", "no alternative under these settings"),
        ("# ::= only a comment", "0 rules"),
    ],
)
def test_a_broken_grammar_is_refused_with_its_line_and_cause(grammar, message):
    with pytest.raises(InputError, match=message):
        resolve(grammar=grammar)


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
def test_a_grammar_file_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    text = "# für Änderungen\n" + built_in_grammar("paper.bnf").replace(" | ", "\t|  ")
    (tmp_path / "mine.bnf").write_bytes(text.replace("\n", newline).encode(encoding))
    mine = resolve(preset="paper", grammar=tmp_path / "mine.bnf").parsed_grammar
    assert [rule.productions for rule in mine.rules] == [
        rule.productions for rule in PAPER.parsed_grammar.rules
    ]


@given(st.text("<>es:=|()+-*,.01 \nwG@[]", max_size=40))
def test_any_text_is_a_grammar_or_a_clear_error(body):
    try:
        assert resolve(grammar=f"<s> ::= {body}\n<e> ::= G(t)").parsed_grammar.rules[0].name == "<s>"
    except InputError as error:
        assert "grammar" in str(error)


@pytest.mark.parametrize(
    "equation",
    [
        Derived(()),
        Derived((0, 3)),
        Derived((0, -1, 0)),
        Derived((0, *[2, 0] * 40)),
        Derived((0,) * 2000),
        Derived((0, 3, 0, 3, 5, 3, 1, 1, 20, 3, 0, 0, 3, 2, 0)),
        Derived((0, 3, 0, 3, 5, 3, 1, 1, 20, 3, 0, 0, 3, 2), weights=(1.0,)),
        Derived((0, 3, 0, 3, 5, 3, 1, 1, 20, 3, 0, 0, 3, 2), centre=(1.0,)),
    ],
)
def test_a_derivation_that_breaks_the_grammar_or_the_limits_is_refused(equation):
    with pytest.raises(BadModel):
        realise(Candidate((equation,)), PAPER)
