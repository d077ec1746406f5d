"""Tree GP: the genome is the derivation tree itself, so every child stays within the grammar.

`crossover` and `mutation` are chances for a whole child, and one that was not crossed always mutates.
"""

from functools import partial

import numpy as np

from flea.language.derivation import MAX_CHOICES
from flea.settings import Settings
from flea_worker.engine.emit import subtree_ends
from flea_worker.engine.jit import kernel, subroutine
from flea_worker.engine.productions import Productions
from flea_worker.engine.ragged import Ints, Ragged, copy_span
from flea_worker.engine.subtrees import grow_subtree, node_depths
from flea_worker.search.interfaces import Random, Search
from flea_worker.search.selection import generational, tournament

_TRIES = 10  # a graft that breaks a limit is drawn again this often
_INNER_SHARE = 0.9  # Koza's: most nodes are leaves, and swapping those alone builds little
_EXTRA_LEVELS = 2  # a regrown branch may be this much deeper than the shallowest of its kind


@subroutine
def _any_node(size: int, chance: float) -> int:
    """The root only if it is alone: replacing it would keep nothing of the parent."""
    return min(1 + int(chance * (size - 1)), size - 1)


@subroutine
def _donor(rules: Ints, trees: Ints, first: int, last: int, rule: int, chance: float) -> int:
    """A node of the tree at `trees[first:last]` that expands `rule`, or -1."""
    count = 0
    for at in range(first, last):
        count += rules[trees[at]] == rule
    skip = int(chance * count)
    for at in range(first, last):
        skip -= rules[trees[at]] == rule
        if skip < 0:
            return at - first
    return -1


@kernel
def _cross(productions: Productions, parents: Ragged, rate: float, random: Random) -> tuple[Ints, Ints, Ints]:
    """Graft a branch of the mate in place of a branch of the same rule. Also returns who was crossed."""
    trees, rules, rows = parents.values, productions.rule, len(parents.starts) - 1
    out, starts = np.empty(2 * len(trees), np.int64), np.zeros(rows + 1, np.int64)
    crossed, work = np.zeros(rows, np.int64), np.empty((4, MAX_CHOICES), np.int64)
    ends, depths, mate_ends, mate_depths = work[0], work[1], work[2], work[3]
    for row in range(rows):
        first, last = parents.starts[row], parents.starts[row + 1]
        mate, mate_last = parents.starts[row ^ 1], parents.starts[(row ^ 1) + 1]
        starts[row + 1] = copy_span(trees, first, last, out, starts[row])
        if random.random() >= rate:
            continue
        subtree_ends(productions, trees, first, last, ends)
        node_depths(productions, trees, first, last, ends, depths)
        subtree_ends(productions, trees, mate, mate_last, mate_ends)
        node_depths(productions, trees, mate, mate_last, mate_ends, mate_depths)
        inner = random.random() < _INNER_SHARE
        for attempt in range(_TRIES):
            node = _any_node(last - first, random.random())
            if inner and ends[node] == node + 1 and attempt < _TRIES // 2:
                continue
            gift = _donor(rules, trees, mate, mate_last, rules[trees[first + node]], random.random())
            if gift < 0 or last - first - (ends[node] - node) + mate_ends[gift] - gift > MAX_CHOICES:
                continue
            deepest = 0
            for below in range(gift, mate_ends[gift]):
                deepest = max(deepest, depths[node] + mate_depths[below] - mate_depths[gift])
            if deepest < productions.max_depth:
                end = copy_span(trees, mate + gift, mate + mate_ends[gift], out, starts[row] + node)
                starts[row + 1], crossed[row] = copy_span(trees, first + ends[node], last, out, end), 1
                break
    return out[: starts[rows]], starts, crossed


@kernel
def _mutate(productions: Productions, trees: Ragged, chosen: Ints, random: Random) -> tuple[Ints, Ints]:
    """Regrow one branch of each chosen tree. On a leaf that changes one input, operator or digit."""
    nodes, rows = trees.values, len(chosen)
    out, starts = np.empty((rows + 1) * MAX_CHOICES, np.int64), np.zeros(rows + 1, np.int64)
    ends, depths = np.empty(MAX_CHOICES, np.int64), np.empty(MAX_CHOICES, np.int64)
    work = np.empty(2 * MAX_CHOICES, np.int64)
    for row in range(rows):
        first, last, start = trees.starts[row], trees.starts[row + 1], starts[row]
        starts[row + 1] = copy_span(nodes, first, last, out, start)
        if not chosen[row]:
            continue
        subtree_ends(productions, nodes, first, last, ends)
        node_depths(productions, nodes, first, last, ends, depths)
        node = int(random.random() * (last - first))
        if productions.rule_starts[1] == 1:  # the start rule offers no choice
            node = _any_node(last - first, random.random())
        old = nodes[first + node]
        room = min(productions.depth[old] + _EXTRA_LEVELS, productions.max_depth - depths[node] + 1)
        end = grow_subtree(productions, productions.rule[old], room, out, start + node, work, random)
        if end > 0 and end - start + last - first - ends[node] <= MAX_CHOICES:
            starts[row + 1] = copy_span(nodes, first + ends[node], last, out, end)
        else:
            copy_span(nodes, first, last, out, start)
    return out[: starts[rows]], starts


class Trees:
    """`crossover` and `mutation` are chances for a whole child. One that was not crossed always mutates."""

    def __init__(self, productions: Productions, settings: Settings) -> None:
        self._productions, self._settings = productions, settings

    def encode(self, derivations: Ragged, random: Random) -> Ragged:
        return derivations

    def decode(self, genomes: Ragged) -> Ragged:
        return genomes

    def breed(self, parents: Ragged, random: Random) -> Ragged:
        nodes, starts, crossed = _cross(self._productions, parents, self._settings.crossover, random)
        chosen = (crossed == 0) | (random.random(len(crossed)) < self._settings.mutation)
        return Ragged(*_mutate(self._productions, Ragged(nodes, starts), chosen.astype(np.int64), random))


def search(productions: Productions, settings: Settings) -> Search:
    return Search(
        Trees(productions, settings),
        partial(tournament, size=settings.tournament),
        partial(generational, elite_share=settings.elite_share),
    )
