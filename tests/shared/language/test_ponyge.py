import pytest
from hypothesis import given
from hypothesis import strategies as st

from flea.errors import InputError
from flea.language.derivation import replay
from flea.language.formula import to_text
from flea.language.ponyge import respelt
from flea.settings.configuration import built_in_grammar, resolve

THEIRS = """# It's "in PonyGE2's style", with np.sin.
<e> ::= <e><op><e> | "(" <e> <op> <e> ")" |
        <f>(<e>) | np.tanh(<e>) | 'np.exp('<e>')' |  # don't quote me
        np.subtract(np.add(<e>, 1), np.minimum(<e>, <c>) - np.pi) | <v><op><c> | <v> | <c>
<op> ::= "+" | '-' | * | np.divide
<f> ::= np.sin | "psqrt" | np.abs
<v> ::= "G(t)" | dG5
<c> ::= <0-9><0-9>"."<0-9> | -<0-9> "." <0-9>
<0-9> ::= GE_RANGE:10
"""
OURS = """
<e> ::= <e> <op> <e> | (<e> <op> <e>) | <f>(<e>) | tanh(<e>) | exp(<e>)
      | (<e> + 1) - (min(<e>, <c>) - 3.141592653589793) | <v> <op> <c> | <v> | <c>
<op> ::= + | - | * | /
<f> ::= sin | psqrt | abs
<v> ::= G(t) | dG5
<c> ::= <d><d>.<d> | -<d>.<d>
<d> ::= [0..9]
"""


def meaning(grammar):
    return [(r.kind, [(p.template or p.text, p.children) for p in r.productions]) for r in grammar.rules]


def problems_of(text):
    with pytest.raises(InputError) as caught:
        resolve(grammar=text)
    return [line.strip() for line in str(caught.value).splitlines()]


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_their_spelling_means_what_ours_does(newline):
    grammar = resolve(grammar=THEIRS.replace("\n", newline)).parsed_grammar
    assert meaning(grammar) == meaning(resolve(grammar=OURS).parsed_grammar)
    assert to_text(replay(grammar, (0, 6, 0, 0, 0, 1, 2, 5, 2, 7, 1), (), 9, 99)) == "(G(t) + 12.5) * dG5"


def test_workers_are_sent_our_spelling_which_those_of_the_release_can_read():
    sent = resolve(grammar=THEIRS).grammar
    assert sent == respelt(sent) == respelt(THEIRS)
    assert sent.splitlines()[0] == THEIRS.splitlines()[0] and "GE_RANGE" not in sent


@pytest.mark.parametrize(
    "text",
    [
        *map(built_in_grammar, ("paper.bnf", "default.bnf", "joedicke.bnf", "blood_paper.bnf")),
        "<s> ::= (<log>)<op>(<log>) | dG5<op>IOB | <f>(<d><d>) # 'a\n<op> ::= +\n<f> ::= sin\n"
        "<log> ::= <GE_RANGE>\n<GE_RANGE> ::= 1\n<d> ::= 1|2",
    ],
)
def test_a_grammar_in_our_spelling_is_left_byte_for_byte(text):
    assert respelt(text) == text


def test_all_problems_are_listed_at_once_each_on_its_line_with_our_spelling():
    heading, *found = problems_of(
        """<e> ::= <e><op><e> | pdiv(<e>, np.log(cob)) |
                   np.sqrt(<e>) | <e>**2 | <f>(<e>) |
                   x[:, <i>] | np.where(<e>, 1, 0) | <trem> | ""
           <op> ::= + | pdiv
           <f> ::= np.cos | np.arctan
           <i> ::= GE_RANGE:dataset_n_vars | GE_GENERATE:[str(i) for i in range(3)]
           <term> ::= <e><op><e><op><e> | <n> | G(t-<i>)
           <n> ::= <n><n> | 1"""
    )
    expected = [
        (1, "'pdiv'", "aq(x, y)"),
        (1, "'np.log'", "plog(x)"),
        (1, "'cob'", "'COB'"),
        (2, "'np.sqrt'", "psqrt(x)"),
        (2, "'**'", "square(x)"),
        (3, "'x[:, <i>]'", "G(t) | dG15"),
        (3, "'np.where'", "pos(x)"),
        (3, "<trem>", "'<term>'"),
        (3, '""', "Write 0"),
        (4, "'pdiv'", "x / y"),
        (5, "'np.cos'", "sin(x + 1.5708)"),
        (5, "'np.arctan'", "tanh"),
        (6, "dataset_n_vars", "@dG"),
        (6, "would run code", "[0..9]"),
        (7, "no precedence", "brackets"),
        (7, "G(t-<i>)", "@G"),
        (8, "<n><n>", "[0..99]"),
    ]
    assert f"{len(expected)} problems" in heading
    for problem, (line, theirs, ours) in zip(found, expected, strict=True):
        assert problem.startswith(f"line {line}: ") and theirs in problem and ours in problem


def test_the_list_of_problems_is_bounded():
    found = problems_of("<e> ::= " + " | ".join(f"v{number}" for number in range(4000)))
    assert len(found) == 101 and "or more" in found[0]


PIECES = ['"', "'", "<e>", "<op>", "<s>", "np.", "np.add(", "sin", "GE_RANGE:", "3", "G(t)", "x[", "::="]


@given(st.lists(st.sampled_from([*PIECES, *"().,|#+ \n]"]), max_size=12))
def test_any_text_in_their_style_is_a_grammar_or_a_clear_error(pieces):
    try:
        settings = resolve(grammar=f"<s> ::= {''.join(pieces)}\n<e> ::= G(t)\n<op> ::= + | *")
    except InputError as error:
        assert "grammar" in str(error)
    else:
        assert respelt(settings.grammar) == settings.grammar
