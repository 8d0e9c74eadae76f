"""Which path at one place is which at the next.

A wall's image of the transmitter stays where it is as the receiver moves, and so does a scatterer.
Each predicts a path's length and direction at the next place, and the better prediction counts.
The Hungarian algorithm (Kuhn, 1955) then pairs the paths, none by more than one resolution cell.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.linalg import norm

from mpclib.evaluation.association import cheapest_pairs
from mpclib.evaluation.place import HALF_CELL, Place
from mpclib.model.paths import to_db

_MISSED_PLACES = 2  # our choice: a track outlives a fade, but does not wait for a stranger


def track_labels(places: Sequence[Place]) -> list[np.ndarray]:
    """For each place, its paths' tracks (K,), numbered from 1 in the order of their births."""
    labels: list[np.ndarray] = []
    count = 0
    for index, place in enumerate(places):
        own, ended = np.zeros(len(place.paths), int), np.zeros(0, int)
        for back in reversed(range(max(index - 1 - _MISSED_PLACES, 0), index)):
            # A track is continued from the last place that saw it, and the freshest go first.
            rows = np.flatnonzero(~np.isin(labels[back], ended))
            columns = np.flatnonzero(own == 0)
            old, new = cheapest_pairs(_link_cost(places[back], place, rows)[:, columns], 1)
            own[columns[new]] = labels[back][rows[old]]
            ended = np.append(ended, labels[back])
        born = np.flatnonzero(own == 0)
        own[born] = count + 1 + np.arange(len(born))
        count += len(born)
        labels.append(own)
    return labels


def _link_cost(here: Place, there: Place, rows: np.ndarray) -> np.ndarray:
    """The squared distance in cells from these paths' predictions to those there, (rows, K)."""
    image_m = here.position_m + here.length_m[rows, None] * here.towards[rows]
    # If the transmitter moves, its image moves as its mirror image in one wall would.
    normal = np.where(here.is_direct[rows, None], 0, image_m - here.tx_m)
    normal /= np.maximum(norm(normal, axis=1, keepdims=True), np.finfo(float).tiny)
    step_m = there.tx_m - here.tx_m
    image_m += step_m - 2 * normal * (normal @ step_m)[:, None]
    by_wall = np.add(*there.misses(norm(image_m - there.position_m, axis=1), image_m))

    point_m = here.bounce_m[rows]
    length_m = norm(point_m - there.tx_m, axis=1) + norm(point_m - there.position_m, axis=1)
    by_scatterer = np.add(*there.misses(length_m, point_m))

    # The gain may break a tie, but a path that is suddenly blocked is still the same path.
    change_db = to_db(here.paths.strength[rows, None]) - to_db(there.paths.strength)
    by_gain = np.fmin((change_db / there.scales.gain_db) ** 2, HALF_CELL)
    return np.fmin(by_wall, by_scatterer) + by_gain
