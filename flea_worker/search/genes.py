"""A structured genome: one gene for each nonterminal of the start rule, whose codons are its choices.

With plain codons a change early in the genome changes the meaning of all that follows. Here it stays in its
gene, so a child keeps its parents' other terms, and their values are already cached.
"""

import numpy as np

from flea.language.derivation import MAX_CHOICES
from flea.settings import Settings
from flea_worker.engine.emit import subtree_ends
from flea_worker.engine.jit import bare_kernel, subroutine
from flea_worker.engine.productions import Productions
from flea_worker.engine.ragged import Ints, Ragged, copy_span, room_for
from flea_worker.engine.subtrees import grow_subtree, node_depths
from flea_worker.search.interfaces import Random

_ROOM = 3 * MAX_CHOICES  # a genome, and the largest change to it


@subroutine
def _pick(genome: Ints, first: int, last: int, ends: Ints, rules: Ints, rule: int, chance: float) -> int:
    """The first node of a gene, of the given rule unless that is -1; or 0 if there is none."""
    count = 0
    for attempt in range(2):
        skip, node = int(chance * count), 1
        while node < last - first:
            if rule < 0 or rules[genome[first + node]] == rule:
                if attempt and skip == 0:
                    return node
                count, skip = count + 1, skip - 1
            node = ends[node]
    return 0


@bare_kernel
def _breed(
    productions: Productions,
    parents: Ragged,
    rates: tuple[float, float],
    depth: int,
    random: Random,
    children: Ragged,
    scratch: Ints,
) -> None:
    genomes, rules, (out, starts), (crossover, mutation) = parents.values, productions.rule, children, rates
    ends, mate_ends, depths, draft, work = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    zero = starts[0]  # not a literal, for which numba would compile each subroutine again
    for row in range(len(starts) - 1):
        first, last = parents.starts[row], parents.starts[row + 1]
        start = starts[row]
        end = copy_span(genomes, first, last, out, start)
        crossed = False
        if random.random() < crossover:
            # One of the mate's genes takes the place of a gene of the same kind.
            mate_first, mate_last = parents.starts[row ^ 1], parents.starts[(row ^ 1) + 1]
            subtree_ends(productions, genomes, first, last, ends)
            subtree_ends(productions, genomes, mate_first, mate_last, mate_ends)
            node = _pick(genomes, first, last, ends, rules, zero - 1, random.random())
            rule = rules[genomes[first + node]]
            gift = _pick(genomes, mate_first, mate_last, mate_ends, rules, rule, random.random())
            if node and gift and last - first + mate_ends[gift] - gift <= MAX_CHOICES:
                end = copy_span(genomes, mate_first + gift, mate_first + mate_ends[gift], out, start + node)
                end = copy_span(genomes, first + ends[node], last, out, end)
                crossed = True
        again = not crossed or random.random() < mutation
        while again:
            # One codon is drawn anew, with those that depend on it.
            subtree_ends(productions, out, start, end, ends)
            node_depths(productions, out, start, end, ends, depths)
            node = int(random.random() * (end - start))
            node = max(node, 1) if end - start > 1 and productions.rule_starts[1] == 1 else node
            rule = rules[out[start + node]]
            room = max(depth - depths[node] + 1, productions.depth[out[start + node]])
            grown = grow_subtree(productions, rule, room, draft, zero, work, random)
            if grown > 0 and end - start - (ends[node] - node) + grown <= MAX_CHOICES:
                grown = copy_span(out, start + ends[node], end, draft, grown)
                end = copy_span(draft, zero, grown, out, start + node)
            again = random.random() < min(mutation, 0.9)
        starts[row + 1] = end


class Genes:
    """`crossover` is the chance that a child takes a gene from its second parent, and `mutation` that of each
    further change. A child that was not crossed always mutates."""

    def __init__(self, productions: Productions, settings: Settings) -> None:
        self._productions, self._settings = productions, settings
        self._scratch = np.empty((5, _ROOM), np.int64)

    def encode(self, derivations: Ragged, random: Random) -> Ragged:
        return derivations

    def decode(self, genomes: Ragged) -> Ragged:
        return genomes

    def breed(self, parents: Ragged, random: Random) -> Ragged:
        settings, children = self._settings, room_for(parents.rows, parents.rows * MAX_CHOICES + _ROOM)
        rates = float(settings.crossover), float(settings.mutation)
        _breed(self._productions, parents, rates, settings.initial_depth, random, children, self._scratch)
        return children.trimmed()
