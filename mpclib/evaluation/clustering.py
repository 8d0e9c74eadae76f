"""Clusters of paths: KPowerMeans on the multipath component distance (Czink et al., 2006).

With unit vectors u of arrival and v of departure, and delays t whose range is T,

    MCD^2 = |u1 - u2|^2 / 4 + |v1 - v2|^2 / 4 + (weight std(t) (t1 - t2) / T^2)^2.

That is the Euclidean distance between suitable coordinates. KPowerMeans is k-means in them, with
each centre weighted by power. We start it from an average-linkage tree that is cut at one distance,
which sets the number of clusters and makes the result the same on every run.
"""

from __future__ import annotations

import numpy as np

from mpclib.evaluation.association import ends
from mpclib.evaluation.statistics import circular_spread_deg, co_polar_power, spread
from mpclib.model.geometry import angles, direction
from mpclib.model.paths import Paths, to_db

# Both are our choice. Alone, 29 degrees then part two clusters, or about a fifth of the delays'
# range.
CLUSTER_DISTANCE, _DELAY_WEIGHT = 0.25, 5.0
_MAX_ROUNDS = 100  # a guard: k-means ends by itself


def cluster_labels(paths: Paths, distance: float = CLUSTER_DISTANCE) -> np.ndarray:
    """Each path's cluster (K,), numbered from 1 by falling power."""
    from scipy.cluster.hierarchy import fclusterdata  # SciPy would slow every command's start
    from scipy.cluster.vq import vq

    if len(paths) < 2:
        return np.ones(len(paths), int)
    points, power = _coordinates(paths), co_polar_power(paths)
    labels = fclusterdata(points, distance, "distance", method="average")
    for _ in range(_MAX_ROUNDS):
        before, labels = labels, vq(points, _shares(labels, power) @ points)[0]
        if np.array_equal(before, labels):
            break
    rank = np.argsort(np.argsort(-np.bincount(labels, power), kind="stable"))
    return 1 + np.unique(rank[labels], return_inverse=True)[1]


def _coordinates(paths: Paths) -> np.ndarray:
    range_ns = np.ptp(paths.delay_ns) or 1.0
    columns = [_DELAY_WEIGHT * paths.delay_ns.std() / range_ns**2 * paths.delay_ns]
    columns += [direction(*pair) / 2 for pair in ends(paths).values()]
    return np.column_stack(columns)


def _shares(labels: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Each path's share in the power of each cluster, (clusters, K)."""
    weight = (np.unique(labels)[:, None] == labels) * np.maximum(power, np.finfo(float).tiny)
    return weight / weight.sum(axis=1, keepdims=True)


def cluster_columns(paths: Paths, labels: np.ndarray) -> dict[str, np.ndarray]:
    """Each cluster's power, centre and spreads, which are defined as in `ChannelStatistics`."""
    power = co_polar_power(paths)
    shares = _shares(labels, power)
    cluster, index, count = np.unique(labels, return_inverse=True, return_counts=True)

    columns = {"cluster": cluster, "paths": count, "gain_db": to_db(np.bincount(index, power))}
    columns["delay_ns"] = shares @ paths.delay_ns
    columns["delay_spread_ns"] = spread(paths.delay_ns, shares)
    for end, (azimuth_deg, elevation_deg) in ends(paths).items():
        columns[f"{end}azimuth_deg"] = angles(shares @ direction(azimuth_deg, 0.0))[0]
        columns[f"{end}azimuth_spread_deg"] = circular_spread_deg(azimuth_deg, shares)
        columns[f"{end}elevation_deg"] = shares @ elevation_deg
        columns[f"{end}elevation_spread_deg"] = spread(elevation_deg, shares)
    return columns
