"""The paper's search regions: the neighbourhoods of the peaks of the 1-D power profiles."""

from __future__ import annotations

import numpy as np

from mpclib.estimators.grid import PER_BEAM, WIDEST_STEP_DEG
from mpclib.operators.matched_filter import Scanner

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
