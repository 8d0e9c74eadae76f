"""Which paths disturb each other.

Those that do are solved together; the rest need not wait for them.
"""

from __future__ import annotations

import numpy as np

from mpclib.operators.sidelobes import sidelobe_power
from mpclib.operators.steering import DELAY, Steering
from mpclib.operators.theta import separations

COUPLED = 0.25
_CROWD, _COSTLY_CHANNELS = 10, 1000  # from here on, the passes over the data take most of a step
_PAPER_WORK = 3 * 5 * 3**2  # three views, 2 radians of squint, and three parameters
# From here on, a batch's time goes into its window of delay, and not into setting it up.
_MANY_CHANNELS = 20_000


def coupling(steering: Steering, theta: np.ndarray, others: np.ndarray | None = None) -> np.ndarray:
    """The sidelobes' envelope between K paths and n `others`, or among themselves; shape (K, n).

    It is 1 within a cell, and falls as 1 / distance on each axis. The atoms' own correlation would
    not do: it has nulls, where their derivatives couple most.
    """
    in_delay, in_angle = separations(steering, theta, others, lobes=True)
    by_gaps = np.pi * np.sqrt(sidelobe_power(steering.sounder, in_delay))
    by_delay = by_gaps.clip(1 / np.maximum(in_delay, 1), 1)
    return by_delay / np.maximum(in_angle.min(axis=0), 1)


def coupling_in_angle(steering: Steering, theta: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The same if the delays were equal. An error of the frequency response couples them so."""
    return 1 / np.maximum(separations(steering, theta, others, lobes=True)[1].min(axis=0), 1)


def coupled_batches(steering: Steering, theta: np.ndarray, size: int) -> list[np.ndarray]:
    """Index sets of at most `size` paths that cut only weak couplings: Kruskal's algorithm with a
    size limit.
    """
    shared = size if steering.shape[0] * steering.shape[1] < _MANY_CHANNELS else size // 8
    if len(theta) <= shared:
        return [np.arange(len(theta))] if len(theta) else []
    strength = np.triu(coupling(steering, theta), 1)
    first, second = np.nonzero(strength > COUPLED / 2)
    order = np.argsort(-strength[first, second], kind="stable")
    group = [[k] for k in range(len(theta))]  # the members of a group share one list
    for a, b in zip(first[order].tolist(), second[order].tolist(), strict=True):
        if group[a] is not group[b] and len(group[a]) + len(group[b]) <= size:
            group[a] += group[b]
            for k in group[b]:
                group[k] = group[a]
    # Small groups share a batch with their neighbours in delay.
    batches: list[list[int]] = [[]]
    by_delay = np.argsort(theta[:, DELAY] % steering.sounder.window_ns).tolist()
    for members in {group[k][0]: group[k] for k in by_delay}.values():
        if batches[-1] and len(batches[-1]) + len(members) > shared:
            batches.append([])
        batches[-1] += members
    return [np.sort(batch) for batch in batches]


def uncoupled_batches(steering: Steering, theta: np.ndarray) -> list[np.ndarray]:
    """Index sets within which no two paths couple."""
    return _colour_classes(coupling(steering, theta) > COUPLED)


def uncoupled_waves(
    steering: Steering, theta: np.ndarray, batches: list[np.ndarray]
) -> list[np.ndarray]:
    """Sets of indices into `batches`, within which no two batches couple."""
    if len(batches) < 2:
        return [np.arange(len(batches))]
    starts = np.cumsum([0] + [len(batch) for batch in batches[:-1]])
    coupled = coupling(steering, theta[np.concatenate(batches)]) > COUPLED
    by_batch = np.maximum.reduceat(coupled, starts)
    return _colour_classes(np.maximum.reduceat(by_batch, starts, axis=1))


def _colour_classes(linked: np.ndarray) -> list[np.ndarray]:
    """A greedy colouring of a graph, in the order of its nodes."""
    colour = np.zeros(len(linked), int)
    for k in range(len(linked)):
        colour[k] = np.argmin(np.bincount(colour[:k][linked[k, :k]], minlength=k + 1))
    return [np.flatnonzero(colour == value) for value in np.unique(colour)]


def is_costly(steering: Steering, paths: int) -> bool:
    """Whether so many paths on so many channels are better left rough for now, since further rounds
    will follow.

    A small array gets every step: its paths overlap more, and an early mistake lasts.
    """
    return paths > _CROWD and steering.shape[0] * steering.shape[1] > _COSTLY_CHANNELS


def affordable(steering: Steering, paths: int) -> int:
    """As many paths as have a Gram matrix that costs what that of `paths` does on the paper's
    sounder.

    The work grows with the square of their number, with the views, and with the nodes that the
    squint needs.
    """
    work = steering.shape[0] * (1 + 2 * steering.squint_rad) * len(steering.columns) ** 2
    return int(paths * np.clip(np.sqrt(_PAPER_WORK / work), 0.3, 1))
