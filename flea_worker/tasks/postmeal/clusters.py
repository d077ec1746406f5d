"""k-means on the two hours before each meal. It runs on one patient's segments, on their worker."""

import numpy as np
from numpy.typing import NDArray

from flea.settings.framing import LEAST_CLUSTER, PostmealOptions
from flea_worker.engine.evaluation import Doubles

_RESTARTS = 100


def nearest_centre(before_mg_dl: Doubles, centres: Doubles) -> NDArray[np.intp]:
    nearest: NDArray[np.intp] = np.square(before_mg_dl[:, None] - centres).sum(axis=2).argmin(axis=1)
    return nearest


def find_centres(before_mg_dl: Doubles, options: PostmealOptions, seed: int) -> Doubles:
    """[cluster, 9], the lowest first. Each is the mean of at least LEAST_CLUSTER segments.

    If no restart gives every cluster that many, there is one cluster fewer.
    """
    random = np.random.default_rng(seed)
    for count in range(min(len(before_mg_dl) // options.meals_per_cluster, options.max_clusters), 1, -1):
        if found := [fit for _ in range(_RESTARTS) if (fit := _k_means(before_mg_dl, count, random))]:
            centres = min(found, key=lambda fit: fit[0])[1]
            return centres[np.argsort(centres.mean(axis=1))]
    only: Doubles = np.round(before_mg_dl.mean(axis=0, keepdims=True), 1)
    return only


def _k_means(points: Doubles, count: int, random: np.random.Generator) -> tuple[float, Doubles] | None:
    """The squared distance within the clusters and their centres, or None if a cluster is too small."""
    from scipy.cluster.vq import ClusterError, kmeans2  # slow to load, and predicting does not need it

    starts = points[random.choice(len(points), count, replace=False)]
    try:
        means, members = kmeans2(points, starts, iter=30, minit="matrix", missing="raise")
    except ClusterError:
        return None
    centres = np.round(means, 1)
    nearest = nearest_centre(points, centres)
    if min(np.bincount(labels, minlength=count).min() for labels in (members, nearest)) < LEAST_CLUSTER:
        return None
    return float(np.square(points - centres[nearest]).sum()), centres
