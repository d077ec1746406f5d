"""A global model from the workers' fits.

Each worker sends a pool: the mean products of the shortlisted models' terms with each other and with the
target, and each term's mean on the patient's rows as they are, with more insulin and with more carbs. The
mean of the pools holds all that least squares needs, so the master can weight any choice of those terms as
if it had every patient's rows, with each patient counting equally.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from flea.language.derivation import BadModel, Tree, unfold
from flea.language.formula import Formula, size
from flea.language.sums import (
    ONE,
    Sum,
    bounded_weights,
    cancelling_pairs,
    readable,
    responses_amiss,
    ridge_weights,
    sum_of_tree,
)
from flea.models.model import MERGED, Candidate, Derived, realise
from flea.models.signs import prior_weight, weight_range
from flea.models.sources import SOURCES, sources_of, sources_to_numbers
from flea.settings import Settings

SHORTLIST = 8
MAX_COLUMNS = 120
_MAX_PRODUCT = 1e30
_MAX_SWAPS = 20
_STARTS = 2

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
    """What a pool describes, before the target. If there are none, nothing can be merged."""
    return _columns(tuple(candidate.equations[0].choices for candidate in candidates), settings)


@lru_cache(maxsize=4)  # the master checks every worker's pool against the same shortlist
def _columns(derivations: tuple[tuple[int, ...], ...], settings: Settings) -> tuple[Formula, ...]:
    grammar = settings.parsed_grammar
    if not grammar.weighted or settings.task != "forecast":
        return ()
    sums = (sum_of_tree(grammar, unfold(grammar, choices, settings.max_depth)) for choices in derivations)
    return tuple(dict.fromkeys(part for parts in sums for part in (*parts.fixed, *parts.terms)))[:MAX_COLUMNS]


def make_pool(products: Matrix, probe_means_mg_dl: Matrix) -> tuple[float, ...]:
    """`products` covers the columns and the target; `probe_means_mg_dl` is [column, 3]."""
    numbers = np.concatenate([products[np.triu_indices(len(products))], probe_means_mg_dl.ravel()])
    return tuple(numbers.tolist()) if np.all(np.abs(numbers) <= _MAX_PRODUCT) else ()


def _unpack(pool: Matrix, columns: int) -> tuple[Matrix, Matrix]:
    products, upper = np.zeros((columns + 1, columns + 1)), np.triu_indices(columns + 1)
    products[upper] = pool[: len(upper[0])]
    return products + np.triu(products, 1).T, pool[len(upper[0]) :].reshape(columns, 3)


def check_pool(pool: Sequence[float], candidates: Sequence[Candidate], settings: Settings) -> None:
    """An empty pool is a worker's way to abstain."""
    if not len(pool):
        return
    columns, numbers = len(pool_columns(candidates, settings)), np.array(pool)
    length = (columns + 1) * (columns + 2) // 2 + 3 * columns
    if len(pool) != length or not np.all(np.abs(numbers) <= _MAX_PRODUCT):
        raise BadModel("The pool has the wrong length, or a number that is not finite or is too large.")
    matrix, _ = _unpack(numbers, columns)
    roots = np.sqrt(np.abs(matrix.diagonal())) + 1e-15
    if np.linalg.eigvalsh(matrix / roots / roots[:, None])[0] < -1e-6:
        raise BadModel("The pool is impossible: no rows have such products.")


class _Pooled:
    """The federation's rows, as far as the pools describe them."""

    def __init__(self, pool: Matrix, columns: Sequence[Formula], settings: Settings) -> None:
        self._settings = settings
        self._places = {column: place for place, column in enumerate(columns)}
        products, probe_means_mg_dl = _unpack(pool, len(columns))
        # A column of zeros after the target pads shorter sums, so that many can be solved at once.
        self._target, self._blank = len(columns), len(columns) + 1
        self._products = np.pad(products, (0, 1))
        self._probe_means_mg_dl = np.pad(probe_means_mg_dl, ((0, 2), (0, 0)))
        if settings.signs:
            framing = settings.framing
            self._ranges = np.array([*(weight_range(column, framing) for column in columns), (0, 0), (0, 0)])
            self._has_prior = np.array([*(bool(prior_weight(c, framing)) for c in columns), False, False])

    def knows(self, parts: Sum) -> bool:
        return all(part in self._places for part in (*parts.fixed, *parts.terms))

    def places(self, parts: Sequence[Formula]) -> list[int]:
        return [self._places[part] for part in parts]

    def fit(self, fixed: list[int], sums: list[list[int]], nodes: list[int]) -> tuple[Matrix, Matrix]:
        """Each sum's loss, as the workers' searches reckon it, and its weights."""
        products, means_mg_dl, width = self._products, self._probe_means_mg_dl, max(map(len, sums))
        terms = np.array([places + [self._blank] * (width - len(places)) for places in sums], np.intp)
        rest = products[self._target] - products[fixed].sum(axis=0)  # products with what is left to fit
        gram, moments = products[terms[:, :, None], terms[:, None, :]], rest[terms]
        if self._settings.signs:
            weights = bounded_weights(gram, moments, self._ranges[terms])
            explained = (weights * (2 * moments - np.einsum("sij,sj->si", gram, weights))).sum(axis=1)
            cancelling = cancelling_pairs(self._covariances(terms, gram), weights, self._has_prior[terms])
        else:
            weights = ridge_weights(gram, moments)
            explained, cancelling = (weights * moments).sum(axis=1), np.zeros(len(sums))
        errors = np.maximum(rest[self._target] - rest[fixed].sum() - explained, 0)
        amiss = responses_amiss(
            (weights[:, :, None] * means_mg_dl[terms]).sum(axis=1) + means_mg_dl[fixed].sum(axis=0)
        )
        size_price = 1 + self._settings.size_penalty * np.array(nodes)
        losses = np.sqrt(errors) * (1 + self._settings.response_penalty * amiss + cancelling) * size_price
        losses[[len(places) > (self._settings.max_terms or width) for places in sums]] = np.inf
        return losses, weights

    def _covariances(self, terms: NDArray[np.intp], gram: Matrix) -> Matrix:
        """The terms' means are their products with the constant, if the shortlist has one."""
        one = self._places.get(ONE, self._blank)
        sums = self._products[one, terms]
        covariances: Matrix = gram - sums[:, :, None] * sums[:, None, :] / (self._products[one, one] or 1)
        varying = terms != one
        return np.where(varying[:, :, None] & varying[:, None, :], covariances, 0)


class _Gene(NamedTuple):
    """A subtree of the start rule that gives weighted terms only."""

    tree: Tree
    places: list[int]
    nodes: int


def _improved(
    tree: Tree, genes: Mapping[Tree, _Gene], pooled: _Pooled, settings: Settings
) -> tuple[float, Derived]:
    """Swap the tree's genes for other models', the best swap first, while that lowers the pooled loss."""
    parts = sum_of_tree(settings.parsed_grammar, tree)
    fixed, terms, nodes = pooled.places(parts.fixed), pooled.places(parts.terms), _nodes(parts) - 1
    held = {slot: genes[child] for slot, child in enumerate(tree.children) if child in genes}
    for _ in range(_MAX_SWAPS):
        swaps, sums, sizes = [], [terms], [nodes]
        for slot, old in held.items():
            kept = list((Counter(terms) - Counter(old.places)).elements())
            for new in genes.values():
                if new.tree.rule == old.tree.rule and nodes - old.nodes + new.nodes <= settings.max_nodes:
                    swaps.append((slot, new))
                    sums.append(kept + new.places)
                    sizes.append(nodes - old.nodes + new.nodes)
        losses, _ = pooled.fit(fixed, sums, sizes)
        best = int(losses.argmin())
        if not losses[best] < losses[0] * (1 - 1e-6):
            break
        slot, held[slot] = swaps[best - 1]
        terms, nodes = sums[best], sizes[best]
    children = tuple(held[slot].tree if slot in held else child for slot, child in enumerate(tree.children))
    tree = replace(tree, children=children)
    losses, weights = pooled.fit(
        fixed, [pooled.places(sum_of_tree(settings.parsed_grammar, tree).terms)], [nodes]
    )
    return float(losses[0]), Derived(tuple(tree.choices()), readable(weights[0]))


def _nodes(parts: Sum) -> int:
    """Counting a `+` for each part, and a weight and a `*` for each term that is more than a constant."""
    return sum(size(part) + 1 for part in parts.fixed) + sum(
        2 if term == ONE else size(term) + 3 for term in parts.terms
    )


def _mean_calibration(candidates: Sequence[Candidate]) -> dict[str, tuple[float, ...]]:
    """Weight by weight, which keeps the sign that all of them have."""
    calibrated = [candidate.calibration for candidate in candidates if candidate.calibration]
    names = [name for name in (calibrated[0] if calibrated else ()) if name != SOURCES]
    return {name: readable(np.mean([numbers[name] for numbers in calibrated], axis=0)) for name in names}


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
    pooled = _Pooled(total / len(given), columns, settings)
    trees = [tree for tree in _trees(candidates, settings) if pooled.knows(sum_of_tree(grammar, tree))]
    sums = {g: sum_of_tree(grammar, g) for tree in trees for g in tree.children if g.rule in grammar.weighted}
    genes = {gene: _Gene(gene, pooled.places(s.terms), _nodes(s)) for gene, s in sums.items() if not s.fixed}
    try:
        _, best = min(
            (_improved(tree, genes, pooled, settings) for tree in trees[:_STARTS]), key=lambda pair: pair[0]
        )
        calibration = _mean_calibration(candidates)
        if settings.signs and calibration:
            formula = realise(Candidate((best,)), settings).formula
            calibration |= sources_to_numbers(sources_of([formula], settings, "federation"))
        merged = Candidate((best,), calibration)
        realise(merged, settings)
    except (BadModel, ValueError, np.linalg.LinAlgError):
        return None  # the personal models still stand
    return merged
