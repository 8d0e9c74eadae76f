"""Directions and array layouts, in one right-handed frame with z up."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

SPEED_OF_LIGHT_M_S = 299_792_458.0


def direction(azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> np.ndarray:
    """Unit vectors u = (cos az cos el, sin az cos el, sin el) towards the
    source, shape (..., 3).
    """
    azimuth, elevation = np.deg2rad(azimuth_deg), np.deg2rad(elevation_deg)
    level = np.cos(elevation)
    vector = np.empty((*np.broadcast(azimuth, elevation).shape, 3))
    vector[..., 0] = level * np.cos(azimuth)
    vector[..., 1] = level * np.sin(azimuth)
    vector[..., 2] = np.sin(elevation)
    return vector


def bearings(azimuth_deg: np.ndarray, elevation_deg: np.ndarray) -> np.ndarray:
    """A direction, and the unit vectors along which its azimuth and its elevation grow:
    (3, ..., 3).
    """
    azimuths_deg = azimuth_deg, azimuth_deg + 90, azimuth_deg
    return direction(azimuths_deg, (elevation_deg, 0 * elevation_deg, elevation_deg + 90))


def angles(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Azimuth in [0, 360) and elevation in [-90, 90], in degrees, of vectors (..., 3) of any
    length.
    """
    x, y, z = np.moveaxis(vector, -1, 0)
    return wrap(np.rad2deg(np.arctan2(y, x)), 360.0), np.rad2deg(np.arctan2(z, np.hypot(x, y)))


def wrap(value: ArrayLike, period: float) -> np.ndarray:
    """The value in [0, period). A bare modulo returns the period itself for a
    tiny negative value.
    """
    return np.mod(np.mod(value, period), period)


def wrap_centred(value: ArrayLike, period: float) -> np.ndarray:
    """The value in [-period / 2, period / 2)."""
    return wrap(np.add(value, period / 2), period) - period / 2


def angle_between_deg(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The arc between unit vectors (..., 3), from their chord, which stays accurate at small
    angles.
    """
    return np.rad2deg(2 * np.arcsin(np.minimum(np.linalg.norm(first - second, axis=-1) / 2, 1)))


def planar_positions(across: int, up: int, spacing_m: float, rotation_deg: ArrayLike) -> np.ndarray:
    """An upright grid about the origin for each view, shape (views, across, up, 3).

    The across index grows towards larger azimuth, and the up index towards +z.
    """
    sideways = direction(np.atleast_1d(rotation_deg) + 90.0, 0.0)
    position_m = np.zeros((len(sideways), across, up, 3))
    steps = np.arange(across) - (across - 1) / 2
    position_m += spacing_m * (steps[:, None, None] * sideways[:, None, None])
    position_m[..., 2] = spacing_m * (np.arange(up) - (up - 1) / 2)
    return position_m


def circular_positions(count: int, radius_m: float) -> np.ndarray:
    """One view of a horizontal ring about the origin, shape (1, count, 3)."""
    return radius_m * direction(np.arange(count) * 360.0 / count, 0.0)[None]


def sphere(count: int) -> np.ndarray:
    """Fibonacci's evenly spread unit vectors, (count, 3)."""
    index = np.arange(count) + 0.5
    return direction(index * 180 * (3 - np.sqrt(5)), np.rad2deg(np.arcsin(1 - 2 * index / count)))
