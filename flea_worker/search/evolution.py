"""The one loop: a population that a search breeds and an objective judges."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from flea.models.model import Derived
from flea.settings import Settings
from flea_worker.engine.code import weight_counts
from flea_worker.engine.emit import emit
from flea_worker.engine.productions import from_choices, tabulate, to_choices
from flea_worker.engine.ragged import Ints, Ragged, ragged
from flea_worker.search.catalogue import make_search
from flea_worker.search.grow import Grower
from flea_worker.search.interfaces import Objective, Population, Random
from flea_worker.search.loss_cache import LossCache


class Evolution:
    """Its whole state between rounds is `genomes` and `by_size`."""

    def __init__(self, objective: Objective, settings: Settings) -> None:
        self.objective, self._settings = objective, settings
        self._productions = tabulate(settings)
        self._search = make_search(self._productions, settings)
        self._grower = Grower(settings.parsed_grammar)
        self._loss_cache = LossCache(objective)
        self.population = Population(ragged([]), np.empty((0, objective.measures)))
        self._ended = False
        self._last_best: tuple[bytes, float] = (b"", 0.0)
        self._size_losses = np.full(settings.max_nodes + 1, np.inf)
        self._size_genomes: dict[int, Ints] = {}

    @property
    def evaluations(self) -> int:
        """Formulas scored in this round, without those that were remembered."""
        return self._loss_cache.evaluations

    @property
    def by_size(self) -> Ragged:
        """The best genome met at each size, where no smaller one was as good. Smallest first."""
        least_so_far = np.minimum.accumulate(self._size_losses)
        sizes = np.flatnonzero(least_so_far[1:] < least_so_far[:-1]) + 1
        return ragged(self._size_genomes[size] for size in sizes.tolist())

    def begin_round(self, genomes: Ragged, by_size: Ragged, random: Random) -> None:
        """Start from a stored state, or from a random population if `genomes` is empty.

        The first genome is the best one, as `ranked_genomes` leaves it. All is scored afresh, so that a round
        goes the same way whether or not its worker was restarted before it.
        """
        best = self.programs(genomes.take([0])) if genomes.rows else None
        self.objective.adapt(best if best and best.lengths[0] else None)
        self._loss_cache, self._ended, self._last_best = LossCache(self.objective), False, (b"", 0.0)
        self._size_losses[:] = np.inf
        if by_size.rows:
            self._judged(by_size)
        self.population = self._judged(genomes) if genomes.rows else self._random_population(random)

    def take_in(self, immigrants: Sequence[Derived], random: Random) -> list[bool]:
        """Immigrants replace the worst individuals, where they are better. Returns which of them did."""
        arrivals = self._judged(self.genomes_of(immigrants, random))
        everyone = self.population.joined(arrivals)
        staying = np.sort(self._search.rank(everyone.losses)[: len(self.population)])
        taken = np.isin(len(self.population) + np.arange(len(arrivals)), staying)
        self.population = everyone.take(staying)
        return [bool(was_taken) for was_taken in taken]

    def step(self, random: Random) -> None:
        """One generation. If no individual is valid there are no parents, and a new population is drawn."""
        valid = np.flatnonzero(np.isfinite(self.population.losses[:, 0]))
        if not len(valid):
            self.population = self._random_population(random)
        elif not self._ended:
            following = self._search.replace(self.population, partial(self._brood, valid, random))
            self._ended = following is None
            self.population = following or self.population

    def best_score(self) -> float | None:
        """The task's training score of the best individual, or None if none is valid."""
        best = int(self.population.losses[:, 0].argmin())
        if not np.isfinite(self.population.losses[best, 0]):
            return None
        genome = self.population.genomes.row(best)
        if genome.tobytes() != self._last_best[0]:
            self._last_best = genome.tobytes(), self.objective.score(self.programs(ragged([genome])))
        return self._last_best[1]

    def ranked_genomes(self) -> Ragged:
        return self.population.genomes.take(self.population.ranking())

    def leaders(self, count: int) -> list[Derived]:
        """The best valid individuals with their weights, no two with the same formula."""
        ranked = self.population.take(self.population.ranking())
        _, firsts = np.unique(self.programs(ranked.genomes).hashes(), return_index=True)
        rows = [row for row in np.sort(firsts) if np.isfinite(ranked.losses[row, 0])]
        return self.derived(ranked.genomes.take(rows[:count]))

    def derived(self, genomes: Ragged) -> list[Derived]:
        """Valid genomes in the form that travels."""
        derivations = self._search.genome.decode(genomes)
        programs = emit(self._productions, derivations)
        return [
            Derived(
                tuple(to_choices(self._productions, derivations.row(row)).tolist()),
                self.objective.weights(programs.take([row])),
            )
            for row in range(genomes.rows)
        ]

    def genomes_of(self, equations: Sequence[Derived], random: Random) -> Ragged:
        grammar = self._settings.parsed_grammar
        derivations = ragged(from_choices(self._productions, grammar, e.choices) for e in equations)
        return self._search.genome.encode(derivations, random)

    def programs(self, genomes: Ragged) -> Ragged:
        return emit(self._productions, self._search.genome.decode(genomes))

    def _random_population(self, random: Random) -> Population:
        derivations = self._grower.ramped(self._settings.population, self._settings.initial_depth, random)
        return self._judged(self._search.genome.encode(derivations, random))

    def _brood(self, valid: Ints, random: Random, count: int) -> tuple[Population, Ints]:
        parents = valid[self._search.select(self.population.losses[valid], count + count % 2, random)]
        children = self._search.genome.breed(self.population.genomes.take(parents), random)
        children = Ragged(children.values, children.starts[: count + 1]).trimmed()
        return self._judged(children), parents.reshape(-1, 2).repeat(2, axis=0)[:count]

    def _judged(self, genomes: Ragged) -> Population:
        programs = self.programs(genomes)
        losses, sizes = self._loss_cache.losses(programs), programs.lengths
        if self._settings.max_terms:
            losses[weight_counts(programs) > self._settings.max_terms] = np.inf
        for row in np.flatnonzero(losses[:, 0] < self._size_losses[sizes]).tolist():
            if losses[row, 0] < self._size_losses[sizes[row]]:
                self._size_losses[sizes[row]] = losses[row, 0]
                self._size_genomes[int(sizes[row])] = genomes.row(row).copy()
        if self._settings.size_penalty:
            losses *= 1 + self._settings.size_penalty * sizes[:, None]
        return Population(genomes, losses)
