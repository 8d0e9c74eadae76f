"""What the elements' patterns tell about a direction, where they differ or look different ways.

A wave leaves a *signature*: its response over all views and elements. Two directions can be told
apart as far as their signatures are not parallel, whatever the polarisation. The measures here are
averages over a few directions, weighted by the energy that the array receives from each.
"""

from __future__ import annotations

import numpy as np

from mpclib.model.geometry import angles, bearings, direction, sphere
from mpclib.model.orientation import global_field, pattern_axes, pattern_index
from mpclib.model.sounder import Sounder, elements_m

_SPREAD_PROBES, _AIMED_PROBES = 16, 8


def sharpness(sounder: Sounder) -> tuple[float, float, float]:
    """How fast the signature turns with direction, in (rad / rad)^2: by the patterns, the
    positions, and both.

    For an array of isotropic elements, this is (2 pi / wavelength)^2 times the variance of the
    positions.
    """
    azimuth_deg, elevation_deg = _probes(sounder)
    value, *by_angle = _signatures(sounder, azimuth_deg, elevation_deg, slopes=True)
    level = np.cos(np.deg2rad(elevation_deg))[:, None, None]
    by_pattern = np.rad2deg(1) * np.stack([by_angle[0] / level, by_angle[1]])
    position_m = elements_m(sounder)
    offset_m = (position_m - position_m.mean(axis=1, keepdims=True)).reshape(-1, 3)
    sideways = bearings(azimuth_deg, elevation_deg)[1:]
    by_phase = 2j * np.pi / sounder.wavelength_m * (sideways @ offset_m.T)[..., None]
    return (
        _turn_rate(value, by_pattern),
        _turn_rate(np.ones(by_phase.shape[1:]), by_phase),
        _turn_rate(value, by_pattern + by_phase * value),
    )


def mirror_contrast(sounder: Sounder, normal: np.ndarray) -> float:
    """The share of a wave's energy that its mirror image in the array's plane cannot explain."""
    towards = direction(*_probes(sounder))
    own = _signatures(sounder, *angles(towards))[0]
    image = _signatures(sounder, *angles(towards - 2 * np.outer(towards @ normal, normal)))[0]
    strongest = own @ _principal(own)
    return float((abs(_outside(image, strongest)) ** 2).sum() / (abs(strongest) ** 2).sum())


def _probes(sounder: Sounder) -> tuple[np.ndarray, np.ndarray]:
    """Fibonacci's even spread, and a few boresights, which are all that a narrow beam sees."""
    axes = pattern_axes(sounder).reshape(-1, 3, 3)
    aimed = axes[np.unique(np.linspace(0, len(axes) - 1, _AIMED_PROBES).astype(int))]
    aside = [1, 0.02, 0.01] @ aimed  # a boresight itself may be a pole
    return angles(np.concatenate([sphere(_SPREAD_PROBES), aside]))


def _signatures(
    sounder: Sounder, azimuth_deg: np.ndarray, elevation_deg: np.ndarray, slopes: bool = False
) -> np.ndarray:
    """The patterns at the band's centre, shape (1 or 3, K, views * elements, polarisations)."""
    weights = sounder.pattern.interpolation(sounder.centre_hz)[:, 0]
    field = global_field(sounder, azimuth_deg, elevation_deg, slopes) @ weights
    index = pattern_index(sounder)
    return field.swapaxes(1, 2)[:, :, np.arange(len(index)).repeat(index.shape[1]), index.ravel()]


def _principal(signatures: np.ndarray) -> np.ndarray:
    """The polarisation (K, polarisations, 1) that the array receives best."""
    return np.linalg.eigh(signatures.conj().swapaxes(1, 2) @ signatures)[1][..., -1:]


def _outside(signatures: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The part of `vectors` (..., K, n, 1) that no polarisation of `signatures`
    (K, n, polarisations) explains.
    """
    return vectors - signatures @ (np.linalg.pinv(signatures, rtol=1e-6) @ vectors)


def _turn_rate(signatures: np.ndarray, slopes: np.ndarray) -> float:
    best = _principal(signatures)
    change = _outside(signatures, slopes @ best)[..., 0]
    steepest = np.linalg.eigvalsh(np.einsum("ikn,jkn->kij", change.conj(), change).real)[:, -1]
    return float(steepest.sum() / (abs(signatures @ best) ** 2).sum())
