"""Tree GP with strict offspring selection (Affenzeller and Wagner 2005).

At `max_selection_pressure` it stops for the rest of the round, and tries again with the next round's
immigrants.
"""

from functools import partial

import numpy as np

from flea.settings import Settings
from flea_worker.engine.productions import Productions
from flea_worker.search.interfaces import Brood, Population, Search
from flea_worker.search.selection import tournament
from flea_worker.search.trees import Trees


def strict_offspring(population: Population, brood: Brood, *, max_pressure: float) -> Population | None:
    """The best individual, and children that beat both their parents.

    Selection pressure is the number of children made for each place in the population. If the places are
    not filled by `max_pressure`, the search has converged, and ends.
    """
    places, allowed = len(population), int(max_pressure * len(population))
    following, made = population.take(population.ranking()[:1]), 0
    while len(following) < places:
        if made >= allowed:
            return None
        children, parents = brood(min(places, allowed - made))
        made += len(children)
        better = np.flatnonzero(children.losses[:, 0] < population.losses[parents, 0].min(axis=1))
        following = following.joined(children.take(better[: places - len(following)]))
    return following


def search(productions: Productions, settings: Settings) -> Search:
    return Search(
        Trees(productions, settings),
        partial(tournament, size=1),  # parents are drawn at random: all the pressure is on their children
        partial(strict_offspring, max_pressure=settings.max_selection_pressure),
    )
