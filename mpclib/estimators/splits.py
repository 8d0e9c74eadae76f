"""Candidates that the map cannot show: a second path inside the resolution cell of one that is
known.

A path that stands for two has moved to their centre and taken up most of both, so the residual
shows only a faint ring around it. A probe p beside it gains |p^H r|^2 / |P p|^2, where P removes
all that the known paths can do by moving and by changing their amplitudes. The map divides by |p|^2
instead, which is many times larger.
"""

from __future__ import annotations

import numpy as np

from mpclib.estimators.state import CHANGE_TOLERANCE, GRADIENT_TOLERANCE, Fit
from mpclib.operators.algebra import Atoms
from mpclib.operators.fisher import free_parameters, inverse
from mpclib.operators.theta import cell_sizes, moved

_OFFSET_CELLS = 0.25  # so near that two opposite probes give the derivative to a few percent
# What the known paths leave of a probe's energy is computed only to within this share.
_ROUNDING = 1e-3


def best_splits(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """For each path, the best of the probes on either side of it on each axis: its `theta`, and the
    energy gained.
    """
    steering, count = fit.steering, len(fit)
    axes = free_parameters(steering, fit.theta, fit.weights)[2 * fit.weights.shape[1] :].all(axis=1)
    steps = np.eye(axes.size)[axes, :, None] * cell_sizes(steering, fit.theta) * _OFFSET_CELLS
    probes = [moved(steering, fit.theta, step) for step in (*steps, *-steps)]
    theta = np.concatenate([fit.theta, *probes])
    weights = np.tile(fit.weights, (1 + 2 * len(steps), 1))
    atoms = Atoms(steering, theta, weights, fit.whitener, slopes=False)
    gram = atoms.gram(GRADIENT_TOLERANCE)
    gram = (weights.T.conj()[..., None] * (gram * weights.T).sum(axis=2)).sum(axis=0)
    score = np.vecdot(weights, atoms.correlate(fit.residual, CHANGE_TOLERANCE).T)

    def known(rows: np.ndarray) -> np.ndarray:
        """The rows of the known paths' real unknowns, from the atoms': amplitude, phase, and a
        shift on each axis.
        """
        centre, ahead, behind = np.split(rows, [count, (1 + len(steps)) * count])
        return np.concatenate([centre, -1j * centre, ahead - behind])

    mixed = known(gram)
    # Each probe has two real unknowns, the real and the imaginary part of its amplitude.
    overlap = mixed[:, count:].conj().view(float)
    # At end-fire, opposite probes are the same atom.
    own = np.tile(gram.diagonal().real[:count], 2 + len(steps))
    taken = inverse(known(mixed.conj().T).real + np.diag(_ROUNDING**2 * own)) @ overlap
    pull = score[count:, None].view(float) - (known(score).real @ taken).reshape(-1, 2)
    overlap, taken = (one.reshape(len(one), -1, 2) for one in (overlap, taken))
    size = (1 + _ROUNDING) * gram.diagonal().real[count:, None, None] + 1e-200
    normal = size * np.eye(2) - overlap.transpose(1, 2, 0) @ taken.swapaxes(0, 1)
    gain = np.vecdot(pull, np.linalg.solve(normal, pull[..., None])[..., 0]).reshape(-1, count)
    return theta[(1 + gain.argmax(axis=0)) * count + np.arange(count)], gain.max(axis=0)
