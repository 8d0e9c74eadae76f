"""Choices that no gradient makes: a path's polarisations, and which of its look-alikes it is.

Those are its mirror images and grating lobes and, where the band or the snapshots have gaps, its
sidelobes in delay or Doppler.
"""

from __future__ import annotations

import numpy as np

from mpclib.estimators.fit import CHANGE_TOLERANCE, GRADIENT_TOLERANCE, Fit
from mpclib.estimators.grid import doppler_shifts_hz
from mpclib.model.geometry import angles, wrap_centred
from mpclib.model.orientation import view_axes
from mpclib.model.sounder import tone_gains
from mpclib.operators.algebra import Atoms
from mpclib.operators.fisher import ridge_solve
from mpclib.operators.sidelobes import MISLEADING, highest_sidelobe
from mpclib.operators.spectral import view_energies
from mpclib.operators.steering import (
    AZIMUTH,
    DELAY,
    DOPPLER,
    ELEVATION,
    Steering,
    directions,
    phasor,
)
from mpclib.operators.tools import peak_delays, towards_peak

# A difference of log-likelihoods; noise favours the wrong one by this much less than once in 1,000.
_DECISIVE = 7.0
_DISTINCT = 0.05  # of the strongest part's energy: a part that adds less waits for the score test
_OVERSAMPLING = 64  # the grid then misses a lobe's height by less than neighbouring lobes differ


def _unit_weights(fit: Fit, count: int) -> np.ndarray:
    return np.tile(np.eye(fit.weights.shape[1], dtype=complex)[0], (count, 1))


def _own_weights(gram: np.ndarray, correlation: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Each path's least-squares weights (K, parts) as if it were alone, from `Atoms.gram` and
    `Atoms.correlate`.

    Of the `allowed` parts, each is used that the earlier ones cannot imitate.
    """
    gram = np.einsum("akbk->kab", gram) * np.outer(allowed, allowed)
    rest, used = gram.copy(), np.zeros(gram.shape[:2], bool)
    least = _DISTINCT * np.einsum("kaa->ka", gram).real.max(axis=1) + 1e-200
    for part in range(len(allowed)):
        used[:, part] = rest[:, part, part].real > least
        pivot = np.where(used[:, part], rest[:, part, part].real, np.inf)
        rest -= rest[:, :, part, None] * rest[:, None, part] / pivot[:, None, None]
    gram = np.where(used[:, :, None] & used[:, None], gram, np.eye(len(allowed)))
    return np.linalg.solve(gram, (correlation.T * used)[..., None])[..., 0]


def choose_polarisations(fit: Fit, new: np.ndarray) -> None:
    """Give new paths a weight for each polarisation that the sounder can tell apart in their
    direction.
    """
    if fit.steering.main_parts.sum() > 1:
        atoms = Atoms(fit.steering, fit.theta[new], fit.weights[new], fit.whitener, slopes=False)
        correlation = atoms.correlate(fit.residual, GRADIENT_TOLERANCE)
        weights = _own_weights(atoms.gram(np.inf), correlation, fit.steering.main_parts)
        fit.move(new, fit.theta[new], weights)


def _contenders(
    fit: Fit, k: int, end: Steering, azimuth: int, variance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Of path k and its aliases at one end, those that explain about as much as the best: `theta`
    and weights.
    """
    theta, layout = fit.theta[[k]], end.layout
    if not (layout.has_aliases and len(aliases := layout.aliases(directions(theta, azimuth)[0]))):
        return theta, fit.weights[[k]]
    theta = np.tile(theta, (1 + len(aliases), 1))
    theta[1:, azimuth], theta[1:, azimuth + 1] = angles(aliases)
    atoms = Atoms(fit.steering, theta, _unit_weights(fit, len(theta)), fit.whitener, slopes=False)
    gram = atoms.gram()
    correlation = atoms.correlate(fit.residual, 1e-5) + gram[..., 0] @ fit.weights[k]
    weights = _own_weights(gram, correlation, fit.steering.main_parts)
    explained = np.vecdot(correlation.T, weights).real
    close = explained >= explained.max() * (1 - 1e-9) - _DECISIVE * variance
    return theta[close], weights[close]


def choose_among_aliases(fit: Fit, k: int, variance: float) -> bool:
    """Move path k to the alias that fits best; of equals, to the one nearest a boresight.

    Says if it moved.
    """
    before = fit.theta[k].copy()
    for end, azimuth in fit.steering.ends:
        theta, weights = _contenders(fit, k, end, azimuth, variance)
        best = (directions(theta, azimuth) @ end.layout.boresights.T).max(axis=1).argmax()
        if (theta[best] != fit.theta[k]).any():
            fit.move(np.array([k]), theta[[best]], weights[[best]])
    return bool((fit.theta[k] != before).any())


def ambiguous_parameters(fit: Fit, k: int, variance: float) -> list[int]:
    """Which of path k's real parameters are angles of a direction that another one can replace."""
    unsure = []
    for end, azimuth in fit.steering.ends:
        if len(_contenders(fit, k, end, azimuth, variance)[0]) > 1:
            row = 2 * fit.steering.parts + fit.steering.columns.index(azimuth)
            unsure += [row, row + 1]
    return unsure


def mirrored(steering: Steering, theta: np.ndarray) -> np.ndarray:
    """The paths' images in the plane of each view, shape (views, *theta.shape)."""
    normal = view_axes(steering.sounder.pose_deg)[:, :1]
    images = np.tile(theta, (len(normal), 1, 1))
    towards = directions(theta)
    reflected = towards - 2 * np.vecdot(towards, normal)[..., None] * normal
    images[..., AZIMUTH], images[..., ELEVATION] = angles(reflected)
    return images


def choose_among_mirrors(fit: Fit, variance: float) -> bool:
    """Move each path to its mirror image, if that fits better with all polarisations. Says if any
    moved.

    The search ignores a weak cross-polar pattern. A mostly cross-polar wave shares its power among
    the views in another way, and its mirror image can then have the higher peak. The paths must not
    overlap each other.
    """
    count = len(fit)
    theta = np.concatenate([fit.theta, *mirrored(fit.steering, fit.theta)])
    atoms = Atoms(fit.steering, theta, _unit_weights(fit, len(theta)), fit.whitener, slopes=False)
    correlation = atoms.correlate(fit.without(np.arange(count)), GRADIENT_TOLERANCE).T
    weights = ridge_solve(np.einsum("akbk->kab", atoms.gram(np.inf)), correlation, 1e-6)
    explained = np.vecdot(correlation, weights).real.reshape(-1, count)
    better = np.flatnonzero(explained.max(axis=0) > explained[0] + _DECISIVE * variance)
    if len(better):
        best = explained.argmax(axis=0)[better] * count + better
        fit.move(better, theta[best], weights[best])
    return bool(len(better))


def choose_among_lobes(fit: Fit, movable: np.ndarray, variance: float) -> np.ndarray:
    """Move each of the paths under a mask to the lobe that explains the most.

    Returns a mask of those that moved.
    """
    return _in_delay(fit, movable, variance) | _in_doppler(fit, movable, variance)


def _in_doppler(fit: Fit, movable: np.ndarray, variance: float) -> np.ndarray:
    """Snapshots in bursts make fringes. Those of placed paths are compared at their tops."""
    steering, time_s = fit.steering, fit.steering.time_offset_s
    moved = np.zeros(len(fit), bool)
    gaps_s = np.diff(np.unique(time_s))
    if len(gaps_s) < 2 or gaps_s.max() < 3 * np.median(gaps_s) or fit.whitener is not None:
        return moved
    grid_hz, cell_hz = doppler_shifts_hz(steering), steering.resolution[DOPPLER]
    for k in np.flatnonzero(movable & fit.weights.any(axis=1)):
        theta, weights = fit.theta[[k]], fit.weights[[k]]
        own = view_energies(steering, theta, weights).sum()
        series = _along(fit, theta, weights, tones=False).reshape(len(time_s), -1).sum(axis=1)
        series = series + own / len(time_s)
        shift_hz, here = grid_hz - theta[0, DOPPLER], abs(series.sum())
        shift_hz = shift_hz[abs(phasor(-np.outer(shift_hz, time_s)) @ series) > 0.8 * here]
        for _ in range(4):
            shift_hz = towards_peak(series, -2j * np.pi * time_s, shift_hz, 0.3 * cell_hz)
        there = np.append(phasor(-np.outer(shift_hz, time_s)) @ series, 0)
        best = abs(there).argmax()
        if abs(there[best]) ** 2 - here**2 > variance * own and abs(shift_hz[best]) > cell_hz / 2:
            theta[0, DOPPLER] += shift_hz[best]
            fit.move(np.array([k]), theta, weights * there[best] / own)
            moved[k] = True
    return moved


def _along(fit: Fit, theta: np.ndarray, weights: np.ndarray, tones: bool) -> np.ndarray:
    """One path's correlation with the residual, channel by channel or tone by tone."""
    atoms = Atoms(fit.steering, theta, weights, slopes=False)
    shares = atoms.correlate_along(fit.residual, CHANGE_TOLERANCE, tones)
    return weights[0].conj() @ shares.sum(axis=0)[:, 0]


def _in_delay(fit: Fit, movable: np.ndarray, variance: float) -> np.ndarray:
    """Gaps in the band make them.

    Candidates, which have no amplitude yet, get one in turn. So a later one cannot share an earlier
    one's lobes.
    """
    sounder, moved = fit.steering.sounder, np.zeros(len(fit), bool)
    power, apart_ns = highest_sidelobe(sounder)
    if power < MISLEADING or fit.whitener is not None:
        return moved
    by_tone = abs(tone_gains(sounder)) ** 2
    by_tone /= by_tone.sum(axis=1, keepdims=True) + 1e-200
    for k in np.flatnonzero(movable):
        theta, placed = fit.theta[[k]], fit.weights[k].any()
        weights = fit.weights[[k]] if placed else np.eye(1, fit.weights.shape[1], dtype=complex)
        own = view_energies(fit.steering, theta, weights)[0] @ by_tone + 1e-200
        spectrum = _along(fit, theta, weights, tones=True) + own * placed
        shift_ns = peak_delays(spectrum[None], _OVERSAMPLING)[0] * sounder.window_ns
        shift_ns = wrap_centred(shift_ns, sounder.delay_range_ns)
        there = spectrum @ np.exp(2e-9j * np.pi * fit.steering.tone_offset_hz * shift_ns)
        better = abs(there) ** 2 - abs(spectrum.sum()) ** 2 > variance * own.sum()
        if not placed or (better and abs(shift_ns) > apart_ns / 2):
            theta[0, DELAY] += shift_ns
            fit.move(np.array([k]), theta, weights * there / own.sum())
            moved[k] = True
    return moved
