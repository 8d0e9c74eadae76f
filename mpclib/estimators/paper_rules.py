"""The paper's own rules: its search regions, its local grid, and two reasons to reject a path.

All are off by default. They constrain the search, and so may raise the objective.
"""

from __future__ import annotations

import numpy as np

from mpclib.estimators.fit import GRADIENT_TOLERANCE, Fit
from mpclib.estimators.grid import PER_BEAM, WIDEST_STEP_DEG
from mpclib.estimators.placement import mirrored
from mpclib.model.geometry import angles, direction
from mpclib.operators.algebra import Atoms
from mpclib.operators.matched_filter import Scanner
from mpclib.operators.spectral import view_energies, view_shares
from mpclib.operators.steering import AZIMUTH, DELAY, ELEVATION, phasor
from mpclib.operators.theta import separations

_REACH = 2  # grid points on each side of a peak, which is about one resolution cell


def region_mask(scanner: Scanner, power: np.ndarray, dimensions: int, share: float) -> np.ndarray:
    """The cells of a map (directions, delays) near a peak in delay and, by `dimensions`, in azimuth
    and elevation.

    A peak counts if it has at least `share` of its profile's largest power.
    """
    mask = np.broadcast_to(_near_peaks(power.mean(axis=0), share, "wrap"), power.shape)
    step_deg = min(scanner.steering.layout.beamwidth_deg / PER_BEAM, WIDEST_STEP_DEG)
    sectors = int(360 / step_deg)
    local_deg = scanner.azimuth_deg - scanner.steering.sounder.rotation_deg[0]
    sector = np.floor(local_deg * sectors / 360).astype(int) % sectors
    by_direction = power.mean(axis=1)
    for coordinate, ends in [(sector, "wrap"), (scanner.elevation_deg, "clip")][: dimensions - 1]:
        index = np.unique(coordinate, return_inverse=True)[1]
        profile = np.bincount(index, by_direction)
        mask = mask & _near_peaks(profile, share, ends)[index, None]
    return mask


def _near_peaks(profile: np.ndarray, share: float, ends: str) -> np.ndarray:
    around = np.arange(len(profile)) + np.arange(-_REACH, _REACH + 1)[:, None]
    around = around % len(profile) if ends == "wrap" else around.clip(0, len(profile) - 1)
    peak = profile >= profile[around[_REACH - 1 : _REACH + 2]].max(axis=0)
    peak &= profile >= share * profile.max()
    return peak[around].any(axis=0)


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


def violates_view(fit: Fit, snr: np.ndarray) -> np.ndarray:
    """Whether the views share a path's power more as they would share a mirror image's, by
    Kullback-Leibler.
    """
    steering, theta, weights = fit.steering, fit.theta, fit.weights
    atoms = Atoms(steering, theta, weights, fit.whitener, slopes=False)
    gram = atoms.gram_by_view(np.inf)
    expected = np.einsum("ka,vakbk,kb->vk", weights.conj(), gram, weights).real + 1e-200
    correlation = atoms.correlate_by_view(fit.residual, GRADIENT_TOLERANCE)
    left = np.einsum("ka,vak->vk", weights.conj(), correlation)
    measured = (abs(expected + left) ** 2 / expected).T
    measured /= measured.sum(axis=1, keepdims=True)

    def cross_entropy(share: np.ndarray) -> np.ndarray:
        return -np.vecdot(measured, np.log(share + 1e-3))

    mirrors = [view_shares(steering, mirror) for mirror in mirrored(steering, theta)]
    best = cross_entropy(np.array(mirrors)).min(axis=0)
    return cross_entropy((expected / expected.sum(axis=0)).T) - best > 0.05 + 4 / snr


def too_close(fit: Fit, energies: np.ndarray, least_cells: float) -> np.ndarray:
    """A mask of the paths that lie within so many cells of a stronger one, on every axis."""
    in_delay, in_angle = separations(fit.steering, fit.theta)
    close = np.maximum(in_delay, in_angle.max(axis=0)) < least_cells
    return np.any(close & (energies > energies[:, None]), axis=1)
