"""The parts that a search is made of, and the objective that a task gives it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from flea_worker.engine.ragged import Ints, Ragged

Random = np.random.Generator
# [individual, measure]; less is better. Column 0 is the one that ranks, and is infinite if invalid.
Losses = NDArray[np.float64]


def by_first_measure(losses: Losses) -> Ints:
    """Best first. Of equals, the earlier."""
    return np.argsort(losses[:, 0], kind="stable")


@dataclass(frozen=True)
class Population:
    genomes: Ragged
    losses: Losses

    def __len__(self) -> int:
        return len(self.losses)

    def take(self, indices: Ints) -> "Population":
        return Population(self.genomes.take(indices), self.losses[indices])

    def joined(self, other: "Population") -> "Population":
        return Population(self.genomes.joined(other.genomes), np.concatenate([self.losses, other.losses]))

    def ranking(self) -> Ints:
        return by_first_measure(self.losses)


class Genome(Protocol):
    """A way to store derivations and vary them."""

    def encode(self, derivations: Ragged, random: Random) -> Ragged:
        """Genomes that decode to these derivations: how the first generation and immigrants get theirs."""

    def decode(self, genomes: Ragged) -> Ragged:
        """One derivation a genome, empty where it has none."""

    def breed(self, parents: Ragged, random: Random) -> Ragged:
        """Rows 2k and 2k + 1 are a couple, and the same rows of the result are their children."""


class Objective(Protocol):
    """What a task wants of a formula. Programs read the grammar's `input_names`, in that order."""

    measures: int  # the columns of its losses

    def losses(self, programs: Ragged) -> Losses:
        """None is below 0, and no program is empty. A row with any value that is not finite is invalid."""

    def weights(self, program: Ragged) -> tuple[float, ...]:
        """The fitted value of each `w` in a single program."""

    def score(self, program: Ragged) -> float:
        """The task's score of a single valid program, on training data."""

    def adapt(self, program: Ragged | None) -> None:
        """Called as each round begins, with the best program so far. Losses may change only here."""


# (losses of valid individuals, how many) -> indices of parents
Selection = Callable[[Losses, int, Random], Ints]
# how many -> (that many children, each one's two parents as indices into the population)
Brood = Callable[[int], tuple[Population, Ints]]
# (this generation, a source of children) -> the next generation, or None if the search has ended
Replacement = Callable[[Population, Brood], Population | None]


@dataclass(frozen=True)
class Search:
    genome: Genome
    select: Selection
    replace: Replacement
    rank: Callable[[Losses], Ints] = by_first_measure  # decides whom immigrants replace
