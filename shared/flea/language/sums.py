"""Formulas that are sums of weighted terms, and their weights by least squares."""

import itertools
import math
from dataclasses import dataclass
from functools import lru_cache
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
CANCELLING = 0.8  # two terms mostly cancel if their correlation is below minus this
RELEASES = 3  # passes of `bounded_weights` that may free a weight; after them it must end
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


@lru_cache(maxsize=16)
def sum_of_text(text: str) -> Sum:
    weights = sum(isinstance(part, Weight) for part in parts(parse_template(text)[0]))
    return _sum_of(parse_formula(text, (math.nan,) * weights))


def ridge_weights(products: NDArray[Any], moments: NDArray[Any], ridge: float = RIDGE) -> NDArray[np.float64]:
    """Solve one system of normal equations, or a stack of them."""
    steadied = products + np.eye(moments.shape[-1]) * (ridge * products + 1e-30)
    weights: NDArray[np.float64] = np.linalg.solve(steadied, moments[..., None])[..., 0]
    return weights


def bounded_weights(
    products: NDArray[Any], moments: NDArray[Any], ranges: NDArray[Any], ridge: float = RIDGE
) -> NDArray[np.float64]:
    """As `ridge_weights`, with each weight from `ranges[..., 0]` to `ranges[..., 1]`: an active-set method.

    Each pass pins the weights that left their range. The first few also free those that would move inwards.
    """
    low, high, eye = ranges[..., 0], ranges[..., 1], np.eye(moments.shape[-1])
    pinned, weights = np.zeros(moments.shape, bool), np.zeros(moments.shape)
    for done in itertools.count():
        rest = moments - np.einsum("...ij,...j", products, weights * pinned)
        among_free = np.where(pinned[..., None] | pinned[..., None, :], eye, products)
        solved = np.where(pinned, weights, ridge_weights(among_free, rest, ridge))
        weights, outside = solved.clip(low, high), (solved < low) | (solved > high)
        pull = moments - np.einsum("...ij,...j", products, solved)
        freed = pinned & np.where(pull > 0, weights < high, (pull < 0) & (weights > low)) & (done < RELEASES)
        if not (outside | freed).any():
            break
        pinned = (pinned | outside) & ~freed
    return weights


def cancelling_pairs(covariances: NDArray[Any], weights: NDArray[Any], exempt: NDArray[Any]) -> NDArray[Any]:
    """How many pairs of weighted terms mostly cancel, in one sum or in each of a stack.

    Two `exempt` terms may: they are those of insulin and carbs, which come together and do pull both ways.
    """
    together = covariances * weights[..., None] * weights[..., None, :]
    spreads = np.sqrt(np.maximum(together.diagonal(axis1=-2, axis2=-1), 0))
    opposed = together < -CANCELLING * spreads[..., None] * spreads[..., None, :]
    opposed &= (spreads[..., None] * spreads[..., None, :] > 0) & ~(exempt[..., None] & exempt[..., None, :])
    pairs: NDArray[Any] = opposed.sum(axis=(-2, -1)) // 2
    return pairs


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
