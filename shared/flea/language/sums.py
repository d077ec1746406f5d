"""Formulas that are sums of weighted terms, and their weights by least squares."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flea.language.derivation import Tree, build
from flea.language.formula import Call, Formula, Number, summands
from flea.language.grammar import Grammar
from flea.language.syntax import Weight, parse_formula, parse_template, parts

# Added to each term's own product, as a share of it. It makes twin terms solvable, and keeps a search
# from buying accuracy with huge weights that cancel.
RIDGE = 1e-5
# A search prefers sums that move at least this far the right way, on average, when doses or meals grow.
LEAST_RESPONSE_MG_DL = 0.1
ONE = Number(1.0)


@dataclass(frozen=True)
class Sum:
    fixed: tuple[Formula, ...]  # parts that are added as they are
    terms: tuple[Formula, ...]  # what each weight multiplies, in the weights' order


def _sum_of(formula: Formula) -> Sum:
    """Each weight in the formula is NaN, which no written number can be."""
    fixed, terms = [], []
    for part in summands(formula):
        factors = part.arguments if isinstance(part, Call) and part.operator == "*" else (part, ONE)
        if isinstance(factors[0], Number) and math.isnan(factors[0].value):
            terms.append(factors[1])
        elif part != Number(0.0):
            fixed.append(part)
    return Sum(tuple(fixed), tuple(terms))


def sum_of_tree(grammar: Grammar, tree: Tree) -> Sum:
    return _sum_of(build(grammar, tree, itertools.repeat(math.nan)))


def sum_of_text(text: str) -> Sum:
    weights = sum(isinstance(part, Weight) for part in parts(parse_template(text)[0]))
    return _sum_of(parse_formula(text, (math.nan,) * weights))


def ridge_weights(products: NDArray[Any], moments: NDArray[Any]) -> NDArray[np.float64]:
    """Solve one system of normal equations, or a stack of them."""
    steadied = products + np.eye(moments.shape[-1]) * (RIDGE * products + 1e-30)
    weights: NDArray[np.float64] = np.linalg.solve(steadied, moments[..., None])[..., 0]
    return weights


def readable(numbers: NDArray[Any]) -> tuple[float, ...]:
    """Four figures are as accurate as all sixteen, and can be read."""
    return tuple(float(f"{number:.4g}") + 0.0 for number in numbers)


def responses_amiss(means_mg_dl: NDArray[Any]) -> NDArray[np.float64]:
    """How far a forecast is from falling with more insulin and rising with more carbs.

    The last axis holds the mean forecast on the rows as they are, with more insulin, and with more carbs.
    Each adds 0 if it holds, 1 if the forecast does not move, and up to 3 if it moves the wrong way.
    """
    moves = (means_mg_dl[..., 1:] - means_mg_dl[..., :1]) * (-1, 1)
    amiss: NDArray[np.float64] = np.clip(1 - moves / LEAST_RESPONSE_MG_DL, 0, 3).sum(axis=-1)
    return amiss
