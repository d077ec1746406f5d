"""ε-lexicase selection (La Cava, Spector and Danai 2016).

A parent is whoever is left after the cases have been gone through in a random order, each keeping only those
within ε of the best that remain. So an individual that suits some cases can breed, whatever its mean.
"""

import numpy as np

from flea_worker.engine.jit import kernel
from flea_worker.engine.ragged import Ints
from flea_worker.search.interfaces import Losses, Random


@kernel
def _select(cases: Losses, epsilons: Losses, count: int, random: Random) -> Ints:
    parents, pool = np.empty(count, np.int64), np.empty(cases.shape[1], np.int64)
    order = np.arange(len(cases))
    for parent in range(count):
        left = len(pool)
        for individual in range(left):
            pool[individual] = individual
        for turn in range(len(order)):
            # The order is shuffled only as far as it is used.
            drawn = turn + int(random.random() * (len(order) - turn))
            order[turn], order[drawn] = order[drawn], order[turn]
            errors, least, kept = cases[order[turn]], np.inf, 0
            for place in range(left):
                least = min(least, errors[pool[place]])
            for place in range(left):
                pool[kept] = pool[place]
                kept += errors[pool[place]] <= least + epsilons[order[turn]]
            left = kept
            if left == 1:
                break
        parents[parent] = pool[int(random.random() * left)]
    return parents


def epsilon_lexicase(losses: Losses, count: int, random: Random) -> Ints:
    """The cases are the measures after the first, or the first if it is alone.

    A case's ε is the median absolute deviation of the population's losses on it.
    """
    cases = np.array(losses[:, 1:].T if losses.shape[1] > 1 else losses.T, order="C")
    epsilons = np.median(np.abs(cases - np.median(cases, axis=1, keepdims=True)), axis=1)
    return _select(cases, epsilons, count, random)
