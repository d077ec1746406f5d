"""Random formulas for property tests."""

from hypothesis import strategies as st

from flea.language.formula import BINARY, UNARY, Call, Input, Number

NAMES = ("G(t)", "G(t-15)", "dG5")

_leaves = st.sampled_from(
    [*map(Input, NAMES), *map(Input, NAMES), *map(Number, (0.0, 1.0, -1.0, 2.0, 0.25, -3.5))]
)
formulas = st.recursive(
    _leaves,
    lambda inner: st.one_of(
        st.builds(Call, st.sampled_from(["+", "-", "*"]), st.tuples(inner, inner)),
        st.builds(Call, st.sampled_from(sorted(BINARY)), st.tuples(inner, inner)),
        st.builds(Call, st.sampled_from(sorted(UNARY)), st.tuples(inner)),
    ),
    max_leaves=14,
)
