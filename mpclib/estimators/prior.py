"""A Gaussian prior on the amplitudes of paths that share a resolution cell, where least squares has
too much freedom.

A path that stands alone is not touched. The prior scales with the residual's level, so that paths
which bring the residual down to the noise overrule it, and paths which only chase a misfit do not.
"""

from __future__ import annotations

import numpy as np

# The log-likelihood that it costs to inflate a path by its partners' joint energy: well under one
# detection threshold. With much less, clusters on small arrays come back as opposed pairs; with
# much more, they are pushed into false paths.
_CANCELLING = 4.0
# A heavier tail, so that a true pair that cancels deeply does not pay in proportion.
_LENIENCE = 0.5
# The log-likelihood that it costs one of three coincident paths to take their whole energy. In the
# simulated rooms on 8 x 8 elements, values from 40 to 80 match equally many paths.
_SHARING = 40.0


def ridge(
    gram: np.ndarray, weights: np.ndarray, variance: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """The penalty (K,) on each path's |weight|^2, in units of the residual's energy. It has two
    terms.

    Cancelling: close paths can mimic an atom's derivative ever better as they merge and grow
    without bound. So a path should be no stronger than what is left of it beside its neighbours.

    Sharing: three or more paths in one cell can trade amplitude for position at almost no cost, and
    least squares then tends to one strong path with weak satellites. So they should share the
    cell's energy. The term grows with a path's likeness to its second closest neighbour, and leaves
    a pair alone. Only paths under the mask `known` count, since a new one is not yet in its place.
    """
    parts, count = weights.shape[1], len(weights)
    overlap = np.einsum("ia,aibj,jb->ij", weights.conj(), gram[:parts, :, :parts], weights)
    own = overlap.diagonal().real
    with_one = (own + own[:, None] + 2 * overlap.real).min(axis=1)
    # The sum of all the paths, projected on one path's atom and derivatives, is what lies in that
    # path's cell.
    seen = np.einsum("aibj,jb->ia", gram[:, :, :parts], weights)
    block = np.einsum("aibi->iab", gram)
    block = block * (1 + 1e-3 * np.eye(len(gram))) + 1e-200 * np.eye(len(gram))
    in_cell = np.vecdot(seen, np.linalg.solve(block, seen[..., None])[..., 0]).real
    together = np.maximum(np.minimum(in_cell, with_one), 1e-12 * own + 1e-200)
    by_part = np.einsum("ia,aiai->i", abs(weights) ** 2, gram[:parts, :, :parts]).real
    apart = np.maximum(own, by_part / 2)  # polarisations can cancel too
    left = together / np.maximum(apart, together)
    cancelling = _CANCELLING * ((1 - left) * left**_LENIENCE) / np.maximum(together, variance)

    pairs = np.outer(known, known) & ~np.eye(count, dtype=bool)
    alike = abs(overlap) ** 2 / (np.outer(own, own) + 1e-300) * pairs
    second = np.sqrt(np.sort(alike, axis=1)[:, -min(2, count)])
    # In a weak cell the term levels off, where it shrinks an amplitude by 1 / _SHARING.
    sharing = _SHARING * second * left / (in_cell + _SHARING**2 * variance + 1e-300)

    norm = np.where(apart > 0, apart / (np.vecdot(weights, weights).real + 1e-300), 0)
    return (cancelling + sharing) * variance * norm
