"""All that is not a path: noise, dense multipath and misfit, as one Gaussian covariance C.

C is built in two layers. `Dense` is its part over frequency, the same at every element, and its
whitener turns the tones into the eigenvectors of that part, here called *columns*. `Space` then
says how the power of each column is shared among directions. Each layer is a linear map with a
known determinant, so the likelihood of both is exact. With one lobe of directions, C is the
Kronecker product of a spatial and a spectral covariance, plus noise.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from numpy import fft

from mpclib.estimators.clusters import ClusterFit
from mpclib.estimators.dense import TIED, Dense
from mpclib.estimators.fit import energy
from mpclib.estimators.noise import smoothing_cells, whitened_energies
from mpclib.operators.algebra import Whitener
from mpclib.operators.matched_filter import Scanner, plane_waves
from mpclib.operators.steering import DELAY, Steering, directions
from mpclib.operators.threads import each
from mpclib.operators.tools import at_delays

_BLOCK_ELEMENTS = 640  # are diagonalised together; the work grows with the cube of this
_SHORTEST_CELLS = 4  # of a stretch of delay with shares of its own: fewer would follow the speckle
_UPDATES = 30


@dataclass(frozen=True, eq=False)
class Space:
    """Dense multipath from n lobes of directions, of which the first is white between the elements.

    `bases` holds a unitary matrix for each block of elements; its columns are beams. A lobe of unit
    power puts `by_beam` (n, beams) into those, and `by_direction` (n, directions) into the matched
    filters of the `scanner`. `shares` (n, columns) is each lobe's part of the whitened power, and
    `by_delay` (n, delays) the same by delay. `clusters` are those that a `ClusterFit` is sure of;
    there may be more lobes. The shares have `stretches` of delay.
    """

    scanner: Scanner
    steering: Steering
    bases: tuple[np.ndarray, ...]
    by_beam: np.ndarray
    by_direction: np.ndarray
    clusters: np.ndarray
    shares: np.ndarray = field(default_factory=lambda: np.zeros(0))
    by_delay: np.ndarray = field(default_factory=lambda: np.zeros(0))
    stretches: int = 0

    def powers(self, whitened: np.ndarray) -> np.ndarray:
        """The power of (views, channels, columns) in each beam and column,
        summed over the looks.
        """
        views, elements, tones = self.steering.arrival.shape
        looks = self.steering.to_elements(whitened).reshape(views, -1, elements, tones)
        joined = looks.swapaxes(0, 1).reshape(-1, views * elements, tones)
        blocks = np.array_split(joined, len(self.bases), axis=1)
        beams = [basis.conj().T @ block for basis, block in zip(self.bases, blocks, strict=True)]
        return (abs(np.concatenate(beams, axis=1)) ** 2).sum(axis=0, dtype=float)

    @property
    def levels(self) -> np.ndarray:
        """The variance of each beam and column, over that of white noise."""
        return self.by_beam.T @ self.shares

    def level_map(self) -> np.ndarray:
        """The same for each cell of the scanner's map."""
        return (self.by_direction.T @ self._shares_at(self.scanner.delay_ns)).astype(np.float32)

    def level_at(self, theta: np.ndarray) -> np.ndarray:
        """The same for paths, (K,)."""
        row = (directions(theta) @ self.scanner.towards.T).argmax(axis=1)
        return (self.by_direction[:, row] * self._shares_at(theta[:, DELAY])).sum(axis=0)

    def white_level_at(self, theta: np.ndarray) -> np.ndarray:
        """The same for something at their delays that lies in all the beams alike."""
        return 1 / np.mean(1 / (self.by_beam.T @ self._shares_at(theta[:, DELAY])), axis=0)

    def _shares_at(self, delay_ns: np.ndarray) -> np.ndarray:
        return at_delays(self.by_delay, delay_ns / self.steering.sounder.window_ns)

    def fitted(self, whitener: Whitener, residual: np.ndarray, floor: float) -> Space:
        """With the likeliest shares for a residual (views, channels, tones) and this whitener.

        Each share is multiplied by the power seen along its lobe, over the power expected, until
        both agree. The columns that peak in one stretch of delay have the same factor.
        """
        looks = self.steering.shape[1] // self.steering.arrival.shape[1]
        power = self.powers(whitener.apply(residual)) / (looks * floor)
        cells = len(whitener.blocks[0])
        # What each column takes of a path at each delay, (2 cells, columns).
        spectra = abs(np.hstack([fft.fft(one, 2 * cells, axis=0) for one in whitener.blocks])) ** 2
        noise = spectra.mean(axis=0).clip(max=1)
        width = max(smoothing_cells(len(power) * len(whitener.blocks), cells) // 2, _SHORTEST_CELLS)
        stretch = spectra.argmax(axis=0) // (2 * width)
        pooled = np.eye(stretch.max() + 1)[stretch]
        least = np.eye(len(self.by_beam), 1) * noise
        shares = np.tile((1.01 - noise) / len(least), (len(least), 1))
        for _ in range(_UPDATES):
            inverse = 1 / (self.by_beam.T @ (least + shares))
            seen = self.by_beam @ (power * inverse**2) * shares @ pooled
            expected = self.by_beam @ inverse * shares @ pooled
            shares *= ((seen + 1e-30) / (expected + 1e-30))[:, stretch]
        by_delay = (least + shares) @ spectra.T / spectra.sum(axis=1)
        return replace(self, shares=least + shares, by_delay=by_delay, stretches=pooled.shape[1])


@dataclass(frozen=True, eq=False)
class Background:
    """`whitener` is that of `dense`, and None while the background is white. It leaves the floor's
    level as it is.

    `dense_gain` is ln det (C / floor) of `dense`, for each tone.
    """

    dense: Dense
    whitener: Whitener | None = None
    dense_gain: float = 0.0
    space: Space | None = None

    def weighted_energy(self, residual: np.ndarray) -> float:
        """r^H C^-1 r, times the floor."""
        whitened = residual if self.whitener is None else self.whitener.apply(residual)
        if self.space is None:
            return energy(whitened)
        return float(np.sum(self.space.powers(whitened) / self.space.levels))

    def weight(self, steering: Steering, theta: np.ndarray) -> np.ndarray:
        """About the share (K,) of each path's energy that is left after whitening."""
        gain = whitened_energies(self.whitener, steering.sounder)[0].mean(axis=0)
        gain = at_delays(gain, theta[:, DELAY] / steering.sounder.window_ns)
        return gain if self.space is None else gain / self.space.level_at(theta)

    @property
    def log_gain(self) -> float:
        """ln det (C / floor), for each sample."""
        in_space = 0.0 if self.space is None else np.log(self.space.levels).mean()
        return self.dense_gain + float(in_space)

    @property
    def parts(self) -> tuple[str, ...]:
        """What it has besides white noise."""
        tied = self.dense.modes[:, TIED]
        has = {"delay": not tied.all(), "angle": self.space is not None, "misfit": tied.any()}
        return tuple(name for name in has if has[name])

    @property
    def terms(self) -> int:
        """How many optional terms it pays for: its modes and its lobes."""
        return len(self.dense.modes) + (0 if self.space is None else len(self.space.shares))


def find_lobes(fit: ClusterFit, steering: Steering, clusters: np.ndarray) -> Space:
    """A `Space` without shares yet: one lobe that is even over the sphere, and one for each
    cluster.
    """
    laws = np.vstack([np.ones(len(fit.sources)), fit.laws(clusters)])
    waves = plane_waves(fit.scanner.steering.arrival, fit.sources)
    rays = waves.transpose(1, 2, 0, 3).reshape(-1, waves.shape[0] * waves.shape[3])
    weights = np.tile(laws, waves.shape[1])
    weights = (weights / (weights @ np.mean(abs(rays) ** 2, axis=1))[:, None]).astype(np.float32)
    powers = fit.powers(clusters).astype(np.float32)

    def diagonalised(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Lobes in different directions are nearly orthogonal, so the eigenvectors of their sum suit
        # each of them.
        basis = np.linalg.eigh((block.T * (powers @ weights)) @ block.conj())[1]
        return basis, weights @ abs(block @ basis.conj()) ** 2

    blocks = np.array_split(rays, -(-rays.shape[1] // _BLOCK_ELEMENTS), axis=1)
    bases, by_beam = zip(*each(diagonalised, blocks), strict=True)
    lobes = np.hstack(by_beam), fit.on_the_map(weights[:, : laws.shape[1]])
    by_beam, by_direction = (np.pad(one, ((1, 0), (0, 0)), constant_values=1) for one in lobes)
    return Space(fit.scanner, steering, bases, by_beam, by_direction, clusters)
