"""Choices that no gradient makes: a path's polarisations, the paper's local grid, mirror images and
grating lobes.
"""

from __future__ import annotations

import numpy as np

from mpclib.estimators.state import GRADIENT_TOLERANCE, Fit
from mpclib.model.geometry import angles, direction
from mpclib.model.orientation import view_axes
from mpclib.operators.algebra import Atoms
from mpclib.operators.fisher import ridge_solve
from mpclib.operators.spectral import view_energies
from mpclib.operators.steering import AZIMUTH, DELAY, ELEVATION, Steering, directions, phasor

# A difference of log-likelihoods; noise favours the wrong one by this much less than once in 1,000.
_DECISIVE = 7.0
_DISTINCT = 0.05  # of the strongest part's energy: a part that adds less waits for the score test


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


def place_on_grid(fit: Fit, k: int, fineness: int) -> None:
    """Move path k to the best of (fineness + 1)^3 points that fill one cell of delay and arrival
    around it.
    """
    steering, centre = fit.steering, fit.theta[k]
    offset = (np.arange(fineness + 1) - fineness // 2) / fineness
    beamwidth_deg = steering.resolution[AZIMUTH]
    across_deg = min(beamwidth_deg / np.cos(np.deg2rad(centre[ELEVATION])), 180.0)
    azimuth_deg = centre[AZIMUTH] + offset * across_deg
    elevation_deg = centre[ELEVATION] + offset * beamwidth_deg
    towards = direction(azimuth_deg[:, None], elevation_deg).reshape(-1, 3)
    theta = np.tile(centre, (len(towards), 1))
    theta[:, AZIMUTH], theta[:, ELEVATION] = angles(steering.layout.fold(towards))
    chosen = np.array([k])
    own = fit.weights[k] if fit.weights[k].any() else np.eye(steering.parts, dtype=complex)[0]
    weights, target = np.tile(own, (len(theta), 1)), fit.without(chosen)
    target = target if fit.whitener is None else fit.whitener.adjoint(target)
    atoms = Atoms(steering, theta, weights, slopes=False)
    by_part = atoms.correlate_along(target, GRADIENT_TOLERANCE, tones=True)
    by_tone = np.einsum("vakf,ka->kf", by_part, weights.conj())
    shift_ns = offset * steering.resolution[DELAY]
    correlation = by_tone @ phasor(1e-9 * np.outer(steering.tone_offset_hz, shift_ns))
    norm = view_energies(steering, theta, weights).sum(axis=1, keepdims=True) + 1e-200
    row, column = np.unravel_index(np.argmax(abs(correlation) ** 2 / norm), correlation.shape)
    theta[row, DELAY] += shift_ns[column]
    fit.move(chosen, theta[[row]], weights[[row]] * correlation[row, column] / norm[row])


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
