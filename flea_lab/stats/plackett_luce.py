"""Bayesian Plackett–Luce ranking, by the Gibbs sampler of Caron and Doucet (2012).

The model is a race: on each patient, each method finishes after an exponential time whose rate is its weight.

The prior is a flat Dirichlet, and a tie counts as an order that was not observed.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flea_lab.stats.omnibus import Floats
from flea_lab.stats.paired import Estimate

WARM_UP, DRAWS = 300, 700


@dataclass(frozen=True)
class Strength:
    weight: Estimate  # the chance of coming first on a new patient, with its credible interval
    probability_best: float  # that no method has a greater weight


def plackett_luce(ranks: Floats, methods: list[str], alpha: float) -> dict[str, Strength]:
    weights = _sample(ranks)
    low, high = np.quantile(weights, [alpha / 2, 1 - alpha / 2], axis=0).tolist()
    best = np.bincount(weights.argmax(axis=1), minlength=len(methods)) / len(weights)
    return {
        method: Strength(Estimate(float(weights[:, j].mean()), low[j], high[j]), float(best[j]))
        for j, method in enumerate(methods)
    }


def _sample(ranks: Floats) -> Floats:
    """Posterior weights, a row a draw, under a flat Dirichlet prior."""
    rng = np.random.default_rng(0)
    n, k = ranks.shape
    chains = int(np.clip(4000 // ranks.size, 2, 32))
    shape, chain = (chains, n, k), np.arange(chains)[:, None, None]
    tied = bool((np.diff(np.sort(ranks)) == 0).any())

    def any_order() -> NDArray[np.intp]:
        return np.argsort(ranks + rng.random(shape) / 4)  # jitter that only breaks ties

    def still_racing(order: NDArray[np.intp]) -> Floats:
        return np.cumsum(weights[chain, order][..., ::-1], axis=-1)[..., ::-1]

    weights, order, kept = np.ones((chains, k)), any_order(), []
    for _ in range(WARM_UP + DRAWS):
        if tied:
            # A tie is an order that we did not see: a Metropolis step draws it.
            proposal = any_order()
            log_odds = np.log(still_racing(order) / still_racing(proposal)).sum(axis=-1, keepdims=True)
            order = np.where(-rng.exponential(size=log_odds.shape) < log_odds, proposal, order)
        finishes = np.cumsum(rng.exponential(size=shape) / still_racing(order), axis=-1)
        total = np.bincount((chain * k + order).ravel(), finishes.ravel()).reshape(chains, k)
        shares = rng.gamma(1 + n, 1 / (1 + total))
        shares /= shares.sum(axis=1, keepdims=True)
        kept.append(shares)
        # Rankings say nothing of the weights' sum. Drawing it afresh speeds up mixing.
        weights = shares * rng.gamma(k, size=(chains, 1))
    return np.concatenate(kept[WARM_UP:])
