"""Dynamic structured grammatical evolution (Lourenço et al. 2018), with ε-lexicase selection.

A genome has one list for each nonterminal, and each use of the nonterminal takes the next choice from its
list. So a choice always means the same production, wherever in the formula a change has moved it. A list
grows when it runs out, and keeps the choices that are no longer used.

A genome's row holds the length of each list, and then the lists.
"""

from functools import partial

import numpy as np

from flea.language.derivation import MAX_CHOICES
from flea.settings import Settings
from flea_worker.engine.jit import kernel, subroutine
from flea_worker.engine.productions import Productions, to_choices
from flea_worker.engine.ragged import Ints, Ragged, copy_span, ragged
from flea_worker.search.interfaces import Random, Search
from flea_worker.search.lexicase import epsilon_lexicase
from flea_worker.search.selection import generational

_SPARE = 8  # unused choices that a list keeps, at most


@subroutine
def _unpack(genomes: Ragged, row: int, rule: int, lists: Ints, lengths: Ints) -> None:
    """Copy one of a genome's lists to `lists[rule]`."""
    first = genomes.starts[row]
    at = first + len(lengths)
    for earlier in range(rule):
        at += genomes.values[first + earlier]
    lengths[rule] = copy_span(genomes.values, at, at + genomes.values[first + rule], lists[rule], 0)


@subroutine
def _draw(productions: Productions, rule: int, room: int, other_than: int, chance: float) -> int:
    """One of the rule's choices that fit in `room` levels, or `other_than` if that is the only one."""
    first, count = productions.rule_starts[rule], 0
    for attempt in range(2):
        skip = int(chance * count)
        for choice in range(productions.rule_starts[rule + 1] - first):
            if choice != other_than and productions.depth[first + choice] <= room:
                if attempt and skip == 0:
                    return choice
                count, skip = count + 1, skip - 1
    return other_than


@subroutine
def _expand(productions: Productions, production: int, depth: int, work: Ints, top: int) -> int:
    """Push a production's nonterminals, the leftmost last. Each is its depth, shifted, and its rule."""
    children, starts = productions.children
    for child in range(starts[production + 1] - 1, starts[production] - 1, -1):
        top += 1
        work[top] = (depth + 1) << 16 | children[child]
    return top


@kernel
def _decode(productions: Productions, genomes: Ragged) -> tuple[Ints, Ints]:
    values, rules = genomes.values, len(productions.rule_starts) - 1
    out, starts = np.empty(len(values), np.int64), np.empty(len(genomes.starts), np.int64)
    cursors, work = np.empty(rules, np.int64), np.empty(2 * MAX_CHOICES, np.int64)
    at = starts[0] = 0
    for row in range(len(starts) - 1):
        cursor = genomes.starts[row] + rules
        for rule in range(rules):
            cursors[rule] = cursor
            cursor += values[genomes.starts[row] + rule]
        work[0], top = 0, 0 if values[genomes.starts[row]] else -1
        while top >= 0:
            rule = work[top] & 0xFFFF
            out[at] = productions.rule_starts[rule] + values[cursors[rule]]
            top = _expand(productions, out[at], work[top] >> 16, work, top - 1)
            cursors[rule] += 1
            at += 1
        starts[row + 1] = at
    return out[:at], starts


@kernel
def _breed(
    productions: Productions, parents: Ragged, crossover: float, mutation: float, random: Random
) -> tuple[Ints, Ints]:
    rules, rows = len(productions.rule_starts) - 1, len(parents.starts) - 1
    lists, work = np.empty((rules, MAX_CHOICES + _SPARE), np.int64), np.empty(2 * MAX_CHOICES, np.int64)
    lengths, used, swapped = np.empty(rules, np.int64), np.empty(rules, np.int64), np.empty(rules, np.int64)
    out, starts = (
        np.empty(rows * (MAX_CHOICES + rules * (1 + _SPARE)), np.int64),
        np.empty(rows + 1, np.int64),
    )
    starts[0] = 0
    for row in range(rows):
        if row % 2 == 0:  # a couple's children get opposite lists
            crossed = random.random() < crossover
            for rule in range(rules):
                swapped[rule] = crossed and random.random() < 0.5
        for rule in range(rules):
            _unpack(parents, row ^ swapped[rule], rule, lists, lengths)
            used[rule] = 0
        # Walk the derivation: mutate, lengthen a list that runs out, and redraw a choice that goes too deep.
        work[0], top, choices = 1 << 16, 0, 0
        while top >= 0 and choices + top < MAX_CHOICES:
            rule, depth = work[top] & 0xFFFF, work[top] >> 16
            first, room = productions.rule_starts[rule], productions.max_depth - depth + 1
            choice = lists[rule, used[rule]] if used[rule] < lengths[rule] else -1
            if choice < 0 or productions.depth[first + choice] > room or random.random() < mutation:
                choice = _draw(productions, rule, room, choice, random.random())
            lists[rule, used[rule]] = choice
            used[rule] += 1
            top, choices = _expand(productions, first + choice, depth, work, top - 1), choices + 1
        if top >= 0:  # too large: the child is its parent
            at = copy_span(parents.values, parents.starts[row], parents.starts[row + 1], out, starts[row])
        else:
            at = starts[row] + rules
            for rule in range(rules):
                out[starts[row] + rule] = length = min(max(lengths[rule], used[rule]), used[rule] + _SPARE)
                at = copy_span(lists[rule], 0, length, out, at)
        starts[row + 1] = at
    return out[: starts[rows]], starts


class ChoiceLists:
    """`crossover` is the chance that a couple trade lists, and `mutation` that a used choice changes."""

    def __init__(self, productions: Productions, settings: Settings) -> None:
        self._productions, self._settings = productions, settings

    def encode(self, derivations: Ragged, random: Random) -> Ragged:
        productions = self._productions

        def genome(derivation: Ints) -> Ints:
            rules = productions.rule[derivation]
            lengths = np.bincount(rules, minlength=len(productions.rule_starts) - 1)
            return np.append(lengths, to_choices(productions, derivation)[np.argsort(rules, kind="stable")])

        return ragged(genome(derivations.row(row)) for row in range(derivations.rows))

    def decode(self, genomes: Ragged) -> Ragged:
        return Ragged(*_decode(self._productions, genomes))

    def breed(self, parents: Ragged, random: Random) -> Ragged:
        rates = self._settings.crossover, self._settings.mutation
        return Ragged(*_breed(self._productions, parents, *rates, random))


def search(productions: Productions, settings: Settings) -> Search:
    return Search(
        ChoiceLists(productions, settings),
        epsilon_lexicase,
        partial(generational, elite_share=settings.elite_share),
    )
