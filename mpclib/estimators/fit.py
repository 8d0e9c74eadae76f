"""The data, the paths so far, and the residual that they leave."""

from __future__ import annotations

from copy import copy
from typing import Self

import numpy as np

from mpclib.estimators.batches import is_costly
from mpclib.model.paths import to_db
from mpclib.operators.algebra import Whitener, synthesise
from mpclib.operators.spectral import view_energies
from mpclib.operators.steering import Steering

# Wideband interpolation errors, at the worst element and tone. The residual is computed afresh now
# and then, so only changes go through the looser second one. A slightly wrong gradient costs a
# little efficiency, and a slightly wrong Gram matrix only slows the iteration.
_RESIDUAL_TOLERANCE, CHANGE_TOLERANCE, GRADIENT_TOLERANCE, GRAM_TOLERANCE = 3e-5, 5e-3, 8e-2, 3e-1
_FALL = 30  # the updates' errors, 50 dB under what they removed, are then 35 dB under the residual
_RUN = 512  # long enough to outweigh the call to BLAS, and short enough to lose no digit


def energy(data: np.ndarray) -> float:
    """The sum of squares. Runs of `_RUN` values are summed in the data's precision, and their sums
    in double.
    """
    values = data.ravel().view(data.real.dtype)
    rest = values[: len(values) % _RUN]
    runs = values[len(values) % _RUN :].reshape(-1, _RUN)
    return float(np.vecdot(runs, runs).sum(dtype=float) + float(rest @ rest))


class Fit:
    """`theta` (K, 4 or 7) and `weights` (K, parts) are the paths. Masks (K,) mark those that are
    `fresh` in this round, and those that proved `needed` when the others tried to do without them.

    `data` (views, channels, tones) is in single precision, which halves every pass over it and
    still leaves 110 dB between the whole recording and the weakest path. `residual` is the data
    minus the paths, whitened. Data and weights are `scale` times smaller than the measurement's.
    """

    scale = 1.0

    def __init__(
        self, steering: Steering, data: np.ndarray, whitener: Whitener | None = None
    ) -> None:
        self.steering = steering
        self.data = data
        self.data_energy = energy(data)
        self.theta = np.zeros((0, steering.width))
        self.weights = np.zeros((0, steering.parts), complex)
        self.fresh, self.needed = np.zeros((2, 0), bool)
        self._plain: np.ndarray | None = data
        self._anchor = steering, self.theta, self.weights, data
        self.whiten(whitener)

    def __len__(self) -> int:
        return len(self.theta)

    @property
    def magnitudes(self) -> np.ndarray:
        """Each path's size (K,), over the polarisations that the sounder receives well."""
        return np.linalg.norm(self.weights[:, self.steering.main_parts], axis=1)

    @property
    def everyone(self) -> np.ndarray:
        """The mask of all the paths."""
        return np.ones(len(self), bool)

    @property
    def energies(self) -> np.ndarray:
        """Each path's own energy, (K,)."""
        return view_energies(self.steering, self.theta, self.weights).sum(axis=1)

    def strongest(self, count: int) -> np.ndarray:
        """The indices of so many paths with the most energy, strongest first."""
        return np.argsort(-self.energies)[:count]

    def gain_db(self, k: int) -> float:
        """Path k's gain in the measurement's units."""
        return float(to_db((self.magnitudes[k] * self.scale) ** 2))

    def subtracted(self, data: np.ndarray, theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Whitened data minus these paths, as a new array."""
        model = synthesise(
            self.steering, theta, weights, self.whitener, np.complex64, CHANGE_TOLERANCE
        )
        return np.subtract(data, model, out=model)

    def without(self, chosen: np.ndarray) -> np.ndarray:
        """The residual if the chosen paths were left out of the fit: what they have to explain."""
        if not self.weights[chosen].any():
            return self.residual
        return self.subtracted(self.residual, self.theta[chosen], -self.weights[chosen])

    def synthesised(self, chosen: np.ndarray) -> np.ndarray:
        """The sum of the chosen paths, before whitening."""
        return self._sum(self.theta[chosen], self.weights[chosen])

    def _sum(self, theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return synthesise(self.steering, theta, weights, None, np.complex64, _RESIDUAL_TOLERANCE)

    def plain_residual(self) -> np.ndarray:
        """The residual before whitening, computed afresh so that the small errors of the updates do
        not pile up.
        """
        if self._plain is None:
            self._plain = self._from_anchor()
        if self._plain is None:
            model = self.synthesised(self.everyone)
            self._plain = np.subtract(self.data, model, out=model)
            self._anchor = self.steering, self.theta.copy(), self.weights.copy(), self._plain
        return self._plain

    def _from_anchor(self) -> np.ndarray | None:
        """The same from the *anchor*, the latest residual for which all the paths were synthesised.

        Only those that have changed since are exchanged. It is None unless that saves time.
        """
        steering, theta, weights, residual = self._anchor
        if steering is not self.steering or not is_costly(steering, len(self)):
            return None
        theta, row = np.unique(np.vstack([self.theta, theta]), axis=0, return_inverse=True)
        change = np.zeros((len(theta), steering.parts), complex)
        np.add.at(change, row.ravel(), np.vstack([self.weights, -weights]))
        changed = change.any(axis=1)
        if changed.sum() >= len(self):
            return None
        return residual - self._sum(theta[changed], change[changed])

    def postpone_synthesis(self) -> None:
        """Let the running residual stand for the plain one, while its errors cannot matter."""
        if self.whitener is None and energy(self._anchor[-1]) < _FALL * energy(self.residual):
            self._plain = self.residual

    def running_residual(self) -> np.ndarray:
        """The same with those errors, where that spares computing it."""
        return self.residual if self.whitener is None else self.plain_residual()

    def whiten(self, whitener: Whitener | None) -> None:
        self.whitener, plain = whitener, self.plain_residual()
        self.residual = plain if whitener is None else whitener.apply(plain)

    def refresh(self) -> None:
        """Rid `residual` of the updates' errors."""
        self.whiten(self.whitener)

    def steer(self, steering: Steering) -> None:
        """Take the paths as they stand through another sounder or model."""
        self.steering, self._plain = steering, None
        self.refresh()

    def update(
        self, chosen: np.ndarray, theta: np.ndarray, weights: np.ndarray, residual: np.ndarray
    ) -> None:
        self.theta[chosen] = theta
        self.weights[chosen] = weights
        self.residual = residual
        self._plain = None

    def move(self, chosen: np.ndarray, theta: np.ndarray, weights: np.ndarray) -> None:
        self.update(chosen, theta, weights, self.subtracted(self.without(chosen), theta, weights))

    def add(self, theta: np.ndarray) -> np.ndarray:
        """Append paths of zero amplitude, as the only fresh ones, and return their indices."""
        self.fresh = np.arange(len(self) + len(theta)) >= len(self)
        self.needed = np.append(self.needed, np.zeros(len(theta), bool))
        self.weights = np.concatenate([self.weights, np.zeros((len(theta), self.weights.shape[1]))])
        self.theta = np.concatenate([self.theta, theta])
        return np.flatnonzero(self.fresh)

    def remove(self, dropped: np.ndarray) -> None:
        """Drop the paths under a mask (K,)."""
        if dropped.any():
            self.residual, self._plain = self.without(dropped), None
            vars(self).update(vars(self.subset(~dropped)))

    def saved(self) -> Self:
        """The fit as it stands now, to compare with or to `restore`."""
        return self.subset(np.arange(len(self)))

    def restore(self, saved: Fit) -> None:
        vars(self).update(vars(saved.saved()))

    def subset(self, chosen: np.ndarray) -> Self:
        """A fit that can move the chosen paths alone, and leaves this one as it is.

        They share the residual.
        """
        subset = copy(self)
        subset.theta, subset.weights = self.theta[chosen], self.weights[chosen]
        subset.fresh, subset.needed = self.fresh[chosen], self.needed[chosen]
        return subset
