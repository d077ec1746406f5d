"""A global model from the workers' fits.

Each worker sends a pool: the mean products of the shortlisted models' terms with each other and with the
target. The mean of the pools holds all that least squares needs, so the master can weight any choice of those
terms as if it had every patient's rows, with each patient counting equally.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from flea.derivation import BadModel, Tree, unfold
from flea.formula import Formula, size
from flea.model import MERGED, Candidate, Derived, realise
from flea.settings import Settings
from flea.sums import ONE, Sum, readable, ridge_weights, sum_of_tree

SHORTLIST = 8
MAX_COLUMNS = 120
_MAX_PRODUCT = 1e30
_MAX_SWAPS = 50

Matrix = NDArray[np.float64]


def shortlist(bests: Mapping[str, Candidate]) -> list[Candidate]:
    """The merged model so far, if there is one, and an even spread of the rest, which no score can sway."""
    names = sorted(bests.keys() - {MERGED})
    count = min(len(names), SHORTLIST - 1)
    spread = [bests[names[index * len(names) // count]] for index in range(count)]
    return [bests[MERGED], *spread] if MERGED in bests else spread


def _trees(candidates: Sequence[Candidate], settings: Settings) -> list[Tree]:
    return [unfold(settings.parsed_grammar, c.equations[0].choices, settings.max_depth) for c in candidates]


def pool_columns(candidates: Sequence[Candidate], settings: Settings) -> tuple[Formula, ...]:
    """A pool is the upper triangle of the products of these and, last, the target. None means no merging."""
    return _columns(tuple(candidate.equations[0].choices for candidate in candidates), settings)


@lru_cache(maxsize=4)  # the master checks every worker's pool against the same shortlist
def _columns(derivations: tuple[tuple[int, ...], ...], settings: Settings) -> tuple[Formula, ...]:
    grammar = settings.parsed_grammar
    if not grammar.weighted or settings.task != "forecast":
        return ()
    sums = (sum_of_tree(grammar, unfold(grammar, choices, settings.max_depth)) for choices in derivations)
    return tuple(dict.fromkeys(part for parts in sums for part in (*parts.fixed, *parts.terms)))[:MAX_COLUMNS]


def _matrix(pool: Sequence[float], side: int) -> Matrix:
    matrix = np.zeros((side, side))
    matrix[np.triu_indices(side)] = pool
    return matrix + np.triu(matrix, 1).T


def check_pool(pool: Sequence[float], candidates: Sequence[Candidate], settings: Settings) -> None:
    """An empty pool is a worker's way to abstain."""
    if not len(pool):
        return
    side = len(pool_columns(candidates, settings)) + 1
    if len(pool) != side * (side + 1) // 2 or not np.all(np.abs(pool) <= _MAX_PRODUCT):
        raise BadModel("The pool has the wrong length, or a number that is not finite or is too large.")
    matrix = _matrix(pool, side)
    roots = np.sqrt(np.abs(matrix.diagonal())) + 1e-15
    if np.linalg.eigvalsh(matrix / roots / roots[:, None])[0] < -1e-6:
        raise BadModel("The pool is impossible: no rows have such products.")


class _Pooled:
    def __init__(self, products: Matrix, columns: Sequence[Formula], settings: Settings) -> None:
        self._products, self._settings = products, settings
        self._places = {column: place for place, column in enumerate(columns)}

    def knows(self, parts: Sum) -> bool:
        return all(part in self._places for part in (*parts.fixed, *parts.terms))

    def places(self, parts: Sequence[Formula]) -> list[int]:
        return [self._places[part] for part in parts]

    def fit(self, fixed: list[int], terms: list[int], nodes: int) -> tuple[float, Matrix]:
        """The loss, as the workers' searches reckon it, and the weights."""
        products = self._products
        rest = products[-1] - products[fixed].sum(axis=0)  # each column's product with what is left to fit
        weights = ridge_weights(products[terms][:, terms], rest[terms])
        error = max(float(rest[-1] - rest[fixed].sum() - weights @ rest[terms]), 0.0)
        return error**0.5 * (1 + self._settings.size_penalty * nodes), weights


def _improved(
    tree: Tree, genes: Mapping[Tree, tuple[list[int], int]], pooled: _Pooled, settings: Settings
) -> tuple[float, Derived]:
    """Swap the tree's genes for other models' for as long as that lowers the pooled loss."""
    grammar = settings.parsed_grammar
    for _ in range(_MAX_SWAPS + 1):
        parts = sum_of_tree(grammar, tree)
        fixed, terms = pooled.places(parts.fixed), pooled.places(parts.terms)
        nodes = _nodes(parts) - 1
        loss, weights = pooled.fit(fixed, terms, nodes)
        result = loss, Derived(tuple(tree.choices()), readable(weights))
        best, best_loss = tree, loss * (1 - 1e-9)
        for slot, old in enumerate(tree.children):
            if old not in genes:
                continue
            kept = list(terms)
            for place in genes[old][0]:
                kept.remove(place)
            for new, (added, new_nodes) in genes.items():
                trial_nodes = nodes - genes[old][1] + new_nodes
                if new.rule == old.rule and trial_nodes <= settings.max_nodes:
                    trial_loss, _ = pooled.fit(fixed, kept + added, trial_nodes)
                    if trial_loss < best_loss:
                        children = (*tree.children[:slot], new, *tree.children[slot + 1 :])
                        best, best_loss = replace(tree, children=children), trial_loss
        if best is tree:
            break
        tree = best
    return result


def _nodes(parts: Sum) -> int:
    """Counting a `+` for each part, and a weight and a `*` for each term that is more than a constant."""
    return sum(size(part) + 1 for part in parts.fixed) + sum(
        2 if term == ONE else size(term) + 3 for term in parts.terms
    )


def merge(
    candidates: Sequence[Candidate], pools: Sequence[Sequence[float]], settings: Settings
) -> Candidate | None:
    """The best sum of the candidates' terms for all the patients at once, or None if there is none."""
    grammar, columns = settings.parsed_grammar, pool_columns(candidates, settings)
    given = [pool for pool in pools if len(pool)]
    if not columns or not given:
        return None
    total = np.zeros(len(given[0]))
    for pool in given:
        total += pool
    pooled = _Pooled(_matrix(total / len(given), len(columns) + 1), columns, settings)
    trees = [tree for tree in _trees(candidates, settings) if pooled.knows(sum_of_tree(grammar, tree))]
    sums = {g: sum_of_tree(grammar, g) for tree in trees for g in tree.children if g.rule in grammar.weighted}
    genes = {gene: (pooled.places(s.terms), _nodes(s)) for gene, s in sums.items() if not s.fixed}
    calibrated = [candidate.calibration for candidate in candidates if candidate.calibration]
    calibration = {
        name: readable(np.mean([numbers[name] for numbers in calibrated], axis=0))
        for name in (calibrated[0] if calibrated else ())
    }
    try:
        _, best = min(
            (_improved(tree, genes, pooled, settings) for tree in trees[:3]), key=lambda pair: pair[0]
        )
        merged = Candidate((best,), calibration)
        realise(merged, settings)
    except (BadModel, ValueError, np.linalg.LinAlgError):
        return None  # the personal models still stand
    return merged
