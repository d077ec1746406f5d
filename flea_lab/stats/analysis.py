"""Every test on one table, and what may be concluded from them.

Scores that are equal to 12 significant digits are ties. The same table always gives the same output.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from flea.errors import InputError, did_you_mean
from flea_lab.stats.evidence import Evidence
from flea_lab.stats.omnibus import Floats, friedman, quade
from flea_lab.stats.paired import effect, wilcoxon
from flea_lab.stats.plackett_luce import plackett_luce
from flea_lab.stats.posthoc import against_control, nemenyi
from flea_lab.stats.verdict import in_plain_words

JSON_VERSION = 1
MAX_PATIENTS, MAX_METHODS = 1000, 64
MAX_SCORE = 1e100


@dataclass(frozen=True)
class Analysis(Evidence):
    """The evidence, with its verdict."""

    @property
    def verdict(self) -> str:
        return in_plain_words(self)

    def to_json(self) -> dict[str, Any]:
        """Plain values for `json.dumps`, with None and never NaN for what is undefined."""
        return {"version": JSON_VERSION, "verdict": self.verdict, **asdict(self)}


def analyse(
    scores: ArrayLike,
    methods: Sequence[str],
    *,
    lower_is_better: bool = False,
    alpha: float = 0.05,
    control: str | None = None,
) -> Analysis:
    """Compare the columns of `scores`, which has a row a patient. The control is by default the best."""
    names = list(methods)
    table = _checked(scores, names)
    if not 0.001 <= alpha <= 0.5:
        raise InputError(f"The significance level cannot be {alpha:g}. Choose from 0.001 to 0.5.")
    if control is not None and control not in names:
        raise InputError(f"The control {control!r} is not in the table. {did_you_mean(control, names)}")

    # Round away floating-point error, which would break a tie such as 0.3 - 0.2 against 0.2 - 0.1.
    exact = np.array([[Decimal(f"{score:.12g}") for score in row] for row in table.tolist()])
    ranks = stats.rankdata(exact.astype(float) * (1 if lower_is_better else -1), axis=1)
    omnibus = quade(ranks, (exact.max(axis=1) - exact.min(axis=1)).astype(float), names)
    ranked = sorted(names, key=omnibus.ranks.__getitem__)
    control = ranked[0] if control is None else control
    gaps = {
        name: (exact[:, names.index(control)] - exact[:, names.index(name)]).astype(float)
        for name in ranked
        if name != control
    }

    unweighted, pairs = friedman(ranks, names), nemenyi(ranks, names, alpha)
    significant = max(omnibus.p_value, omnibus.permutation_p_value or 0) < alpha
    if not significant:
        differences = []
    elif len(names) == 2:
        differences = [(ranked[0], ranked[1])]
    else:
        differences = [
            (a, b)
            for a in ranked
            for b in ranked
            if pairs.p_values[a][b] < alpha and unweighted.ranks[a] < unweighted.ranks[b]
        ]
    return Analysis(
        patients=len(table),
        methods=ranked,
        lower_is_better=lower_is_better,
        alpha=alpha,
        control=control,
        significant=significant,
        differences=differences,
        means=dict(zip(names, table.mean(axis=0).tolist(), strict=True)),
        quade=omnibus,
        friedman=unweighted,
        post_hoc=against_control(omnibus.ranks, len(table), control),
        wilcoxon={name: wilcoxon(gap) for name, gap in gaps.items()},
        effects={name: effect(gap, lower_is_better, alpha) for name, gap in gaps.items()},
        nemenyi=pairs,
        plackett_luce=plackett_luce(ranks, names, alpha),
    )


def _checked(scores: ArrayLike, methods: list[str]) -> Floats:
    table = np.asarray(scores, np.float64)
    if not 2 <= len(methods) <= MAX_METHODS:
        raise InputError(f"A comparison takes 2 to {MAX_METHODS} methods, and this one has {len(methods)}.")
    if len(set(methods)) < len(methods):
        raise InputError(f"Two methods are called {max(methods, key=methods.count)!r}. Rename one.")
    if not 1 <= len(table) <= MAX_PATIENTS:
        raise InputError(f"A comparison takes 1 to {MAX_PATIENTS} patients, and this one has {len(table)}.")
    if table.shape[1:] != (len(methods),):
        raise ValueError(f"Scores of shape {table.shape} do not have a column for each method.")
    for row, column in np.argwhere(~(np.abs(table) <= MAX_SCORE)):
        raise InputError(
            f"The score of {methods[column]!r} for patient number {row + 1} is {table[row, column]:g}, which "
            "cannot be compared. Leave out that patient or that method."
        )
    return table
