"""Grammatical evolution's own genome: a list of codons, read without wrapping."""

import numpy as np

from flea.language.derivation import MAX_CHOICES
from flea.settings import Settings
from flea_worker.engine.jit import bare_kernel, subroutine
from flea_worker.engine.productions import Productions, to_choices
from flea_worker.engine.ragged import Ints, Ragged, copy_span, room_for
from flea_worker.search.interfaces import Random

MAX_CODONS = 2 * MAX_CHOICES
_TRIES = 10  # an operator whose result is too large draws again this often, then leaves its input alone
_RAN_OUT, _TOO_LARGE = -1, -2


@subroutine
def _read(
    productions: Productions, codons: Ints, first: int, last: int, out: Ints, at: int, work: Ints
) -> int:
    """Map codons to a derivation at `out[at:]`. Returns the number of codons used, or why there is none."""
    rule_starts = productions.rule_starts
    children, child_starts = productions.children
    work[0], top, used = 1 << 16, 0, 0  # a waiting nonterminal is its depth, shifted, and its rule
    while top >= 0:  # unsigned indices spare the checks for wrap-around
        waiting = work[np.uint32(top)]
        rule, depth = waiting & 0xFFFF, waiting >> 16
        top -= 1
        if depth >= productions.max_depth or used + top + 1 >= MAX_CHOICES:
            return _TOO_LARGE
        if first + used == last:
            return _RAN_OUT
        choices = np.uint32(rule_starts[rule + 1] - rule_starts[rule])
        choice = np.uint32(codons[np.uint64(first + used)]) % choices
        out[np.uint64(at + used)] = production = (rule_starts[rule] + np.int64(choice)) & 0xFFFFFFFF
        used += 1
        child = child_starts[production + 1]
        while child > child_starts[production]:  # a `range` would be vectorised, at a loss for so few
            child, top = child - 1, top + 1
            work[np.uint32(top)] = (depth + 1) << 16 | children[np.uint32(child)]
    return used


@subroutine
def _codons_spared(log_spared: float, random: Random) -> int:
    """A geometric draw: how many codons pass before the next flip. One passes with chance e^log_spared."""
    return int(min(np.log1p(-random.random()) / log_spared, MAX_CODONS)) if log_spared else MAX_CODONS


@bare_kernel
def _decode(productions: Productions, genomes: Ragged, out: Ragged, work: Ints) -> None:
    derivations, starts = out
    for row in range(len(starts) - 1):
        first, last = genomes.starts[row], genomes.starts[row + 1]
        used = _read(productions, genomes.values, first, last, derivations, starts[row], work)
        starts[row + 1] = starts[row] + max(used, 0)


@bare_kernel
def _breed(
    productions: Productions,
    parents: Ragged,
    rates: tuple[float, float],
    max_codon: int,
    random: Random,
    children: Ragged,
    scratch: Ints,
) -> None:
    codons, (out, starts), (crossover, mutation) = parents.values, children, rates
    saved, unused, work = scratch[0], scratch[1], scratch[2]
    zero, log_spared = starts[0], np.log1p(-mutation)
    for couple in range(0, len(starts) - 1, 2):
        a, b, end = parents.starts[couple], parents.starts[couple + 1], parents.starts[couple + 2]
        used_a = _read(productions, codons, a, b, unused, zero, work)
        used_b = _read(productions, codons, b, end, unused, zero, work)
        # The two children fill the same stretch as their parents, and the second begins at `middle`.
        middle, first_used, second_used, done = b, used_a, used_b, False
        for _ in range(_TRIES if random.random() < crossover else 0):
            # Each parent is cut at a point of its own, among the codons that it uses.
            cut_a = a + 1 + int(random.random() * used_a)
            cut_b = b + 1 + int(random.random() * used_b)
            at = cut_a + end - cut_b
            if max(at - a, end - at) > MAX_CODONS:
                continue
            copy_span(codons, cut_b, end, out, copy_span(codons, a, cut_a, out, a))
            one = _read(productions, out, a, at, unused, zero, work)
            if one == _TOO_LARGE:
                continue
            copy_span(codons, cut_a, b, out, copy_span(codons, b, cut_b, out, at))
            other = _read(productions, out, at, end, unused, zero, work)
            if other != _TOO_LARGE:
                middle, first_used, second_used, done = at, one, other, True
                break
        if not done:
            copy_span(codons, a, end, out, a)
        starts[couple + 1], starts[couple + 2] = middle, end
        for child in range(2):
            first, last, used = (middle, end, second_used) if child else (a, middle, first_used)
            stop = first + used if used > 0 else last
            copy_span(out, first, stop, saved, zero)
            for _ in range(_TRIES):
                # Jumping from one flip to the next takes far fewer draws than a toss for each codon.
                codon = first + _codons_spared(log_spared, random)
                if codon >= stop and used != _TOO_LARGE:
                    break
                while codon < stop:
                    out[codon] = int(random.random() * (max_codon + 1))
                    codon += 1 + _codons_spared(log_spared, random)
                if _read(productions, out, first, last, unused, zero, work) != _TOO_LARGE:
                    break
                copy_span(saved, zero, stop - first, out, first)


class Codons:
    """One-point crossover and an integer flip for each used codon, as PonyGE2 has them."""

    def __init__(self, productions: Productions, settings: Settings) -> None:
        self._productions, self._settings = productions, settings
        self._scratch = np.empty((3, 2 * MAX_CODONS), np.int64)

    def encode(self, derivations: Ragged, random: Random) -> Ragged:
        productions, max_codon = self._productions, self._settings.max_codon
        options = np.diff(productions.rule_starts)[productions.rule[derivations.values]]
        used = to_choices(productions, derivations.values) + options * random.integers(max_codon // options)
        # A tail of unused codons, half as long again, gives variation something to read on into.
        lengths = derivations.lengths
        starts = np.concatenate([[0], np.cumsum(lengths + lengths // 2)])
        codons = random.integers(max_codon + 1, size=starts[-1])
        codons[np.arange(len(used)) + np.repeat(starts[:-1] - derivations.starts[:-1], lengths)] = used
        return Ragged(codons, starts)

    def decode(self, genomes: Ragged) -> Ragged:
        derivations = room_for(genomes.rows, len(genomes.values))
        _decode(self._productions, genomes, derivations, self._scratch[0])
        return derivations.trimmed()

    def breed(self, parents: Ragged, random: Random) -> Ragged:
        settings, children = self._settings, room_for(parents.rows, len(parents.values))
        rates = float(settings.crossover), float(settings.mutation)
        _breed(self._productions, parents, rates, settings.max_codon, random, children, self._scratch)
        return children
