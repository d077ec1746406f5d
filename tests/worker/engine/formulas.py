"""Random formulas and rows for property tests."""

import numpy as np
from hypothesis import strategies as st

from flea.language.formula import BINARY, UNARY, Call, Input, Number

NAMES = ("a", "b", "c")

formulas = st.recursive(
    st.sampled_from([Input(name) for name in NAMES])
    | st.integers(-9999, 9999).map(lambda n: Number(n / 128)),
    lambda below: (
        st.builds(Call, st.sampled_from(list(UNARY)), st.tuples(below))
        | st.builds(Call, st.sampled_from(list(BINARY)), st.tuples(below, below))
    ),
    max_leaves=10,
)


def columns(rows, seed=0):
    random = np.random.default_rng(seed)
    spans = {"a": (2, 22), "b": (-3, 3), "c": (0, 0.5)}
    return {name: random.uniform(*span, rows).astype(np.float32) for name, span in spans.items()}
