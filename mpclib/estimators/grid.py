"""Where the coarse search looks: its directions, curvatures and Doppler shifts."""

from __future__ import annotations

import numpy as np

from mpclib.model.geometry import angles, direction
from mpclib.operators.matched_filter import Ring, require_map_memory, require_memory
from mpclib.operators.steering import DOPPLER, Steering

PER_BEAM, WIDEST_STEP_DEG = 1.5, 10.0  # the directions in a beamwidth, and their largest spacing
_MOST_CURVATURES = 16
_MANY_RINGS = 180  # from here on the rings are under a degree apart, and their maps fill the memory


def search_rings(steering: Steering) -> list[Ring]:
    """Directions two thirds of a beamwidth apart, over as much of the sphere as the array can tell
    apart.

    They turn with the first view, and avoid the poles and the array's own plane, where an angle has
    no gradient.
    """
    layout, sounder = steering.layout, steering.sounder
    # Views at different places form a larger aperture.
    spread = np.ptp(steering.centre_m, axis=0).max()
    together_deg = np.rad2deg(sounder.wavelength_m / max(2 * spread, 1e-12))
    beamwidth_deg = np.clip(together_deg, layout.beamwidth_deg / 3, layout.beamwidth_deg)
    count = 2 * int(np.ceil(90 / min(beamwidth_deg / PER_BEAM, WIDEST_STEP_DEG)))
    on_arc = layout.circle is not None or (layout.front is not None and len(layout.axes) < 2)
    sides = 2 if layout.front is None else 1
    require_map_memory(steering, sides * (count if on_arc else 2 / np.pi * count**2))
    arc_deg = (np.arange(count) + 0.5) * 180 / count - 90
    if on_arc:
        arc = _arc(steering, np.deg2rad(arc_deg)[:, None])
        azimuth_deg, elevation_deg = angles(layout.fold(arc))
        elevation_deg = elevation_deg.round(12)
        return [(azimuth_deg[elevation_deg == level], level) for level in np.unique(elevation_deg)]
    if layout.is_level and count > _MANY_RINGS:
        # Level elements see the elevation's cosine alone, and that changes slowly near the horizon.
        upper_deg = np.rad2deg(np.arccos(np.arange(1 - np.pi / count / 4, 0, -np.pi / count)))
        arc_deg = np.concatenate([-upper_deg[::-1], upper_deg])
    rings = []
    for level in arc_deg:
        around = 4 * int(np.ceil(count / 2 * np.cos(np.deg2rad(level))))
        azimuth_deg = sounder.rotation_deg[0] + (np.arange(around) + 0.5) * 360 / around
        if layout.front is not None:
            azimuth_deg = azimuth_deg[direction(azimuth_deg, level) @ layout.front > 1e-9]
        if len(azimuth_deg):
            rings.append((azimuth_deg, level))
    return rings


def _arc(steering: Steering, half_turn_rad: np.ndarray) -> np.ndarray:
    """Vectors that fold onto a turning antenna's whole circle, a line's half circle, or the
    boresight alone.
    """
    layout = steering.layout
    if layout.circle is None:
        return np.sin(half_turn_rad) * layout.axes if len(layout.axes) else np.zeros((1, 3))
    aside = np.cross(layout.circle[0], layout.boresights[0])
    half = np.cos(half_turn_rad) * np.cross(aside, layout.circle[0]) + np.sin(half_turn_rad) * aside
    return np.concatenate([half, -half])


def curvatures(steering: Steering) -> np.ndarray:
    """Steps that leave a wave between two of them at most a fifth of a turn out at the array's
    edge.
    """
    if steering.model != "spherical":
        return np.zeros(1)
    steps = steering.max_curvature * steering.radius_m**2 / (0.75 * steering.sounder.wavelength_m)
    count = min(int(steps) + 1, _MOST_CURVATURES)
    return np.linspace(0, steering.max_curvature, count, endpoint=False)


def doppler_shifts_hz(steering: Steering) -> np.ndarray:
    """Steps of a third of a cell, up to half the snapshots' usual rate on each side."""
    gaps_s = np.diff(np.unique(steering.time_offset_s))
    if not len(gaps_s):
        return np.zeros(1)
    rate_hz = 1 / np.quantile(gaps_s, 0.5, method="lower")
    count = 2 * int(np.ceil(1.5 * rate_hz / steering.resolution[DOPPLER]))
    size = 16 * count * len(steering.time_offset_s)
    require_memory(size, f"{count:.3g} Doppler shifts", "check time_s")
    return rate_hz * ((np.arange(count) + 0.5) / count - 0.5)
