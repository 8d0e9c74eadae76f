"""The room with both ends of each path: where it leaves, and what becomes of each polarisation."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from mpclib.model.geometry import SPEED_OF_LIGHT_M_S, angles
from mpclib.model.paths import Paths
from mpclib.scenes.rays import Ray, polarisation_matrix
from mpclib.scenes.room import PERMITTIVITY, SIZE_M

_CROSS_SECTION_M2 = 0.1  # assumed: a door handle, a socket or the edge of a frame
_OBJECT = ("object",)


def ray_paths(
    rays: Sequence[Ray], wavelength_m: float, velocity_m_s: ArrayLike = (0, 0, 0)
) -> Paths:
    """A path for each ray, with its departure, four amplitudes, and a moving receiver's Doppler.

    A ray of length L has the amplitudes wavelength / (4 pi L) exp(-j 2 pi L / wavelength) times its
    bounces' matrix. A small object keeps the polarisation. By the radar equation, 1 / L then
    becomes sqrt(cross-section / (4 pi)) / (first leg x second leg).
    """
    length_m = np.array([ray.length_m for ray in rays])
    arrival = np.array([ray.arrival for ray in rays])
    first_m = np.array([ray.points_m[1] - ray.points_m[0] for ray in rays])
    matrices = []
    for ray, leg_m in zip(rays, np.linalg.norm(first_m, axis=1), strict=True):
        if ray.surfaces == _OBJECT:
            legs_m2 = leg_m * (ray.length_m - leg_m)
            matrices.append(np.sqrt(_CROSS_SECTION_M2 / (4 * np.pi)) / legs_m2 * np.eye(2))
        else:
            matrices.append(polarisation_matrix(ray, PERMITTIVITY) / ray.length_m)
    travel = wavelength_m / (4 * np.pi) * np.exp(-2j * np.pi * length_m / wavelength_m)
    # V is minus theta at both ends. H is phi for the wave that leaves, and minus phi for the one
    # that arrives.
    matrix = np.multiply(matrices, [1, -1]) * travel[:, None, None]
    departure_azimuth_deg, departure_elevation_deg = angles(first_m)
    return Paths(
        1e9 * length_m / SPEED_OF_LIGHT_M_S,
        *angles(arrival),
        amplitude=matrix[:, 0, 0],
        cross_amplitude=matrix[:, 1, 0],
        h_amplitude=matrix[:, 1, 1],
        h_cross_amplitude=matrix[:, 0, 1],
        departure_azimuth_deg=departure_azimuth_deg,
        departure_elevation_deg=departure_elevation_deg,
        doppler_hz=arrival @ np.asarray(velocity_m_s, float) / wavelength_m,
    )


def with_wall_objects(
    rays: Sequence[Ray], wavelength_m: float, count: int, rng: np.random.Generator
) -> Paths:
    """The paths of the rays, and then those by way of `count` small objects along the walls."""
    width, depth, height = SIZE_M
    corner_m = np.cumsum([0, width, depth, width, depth])
    along_m = (np.arange(count) + rng.random(count)) / count * corner_m[-1]
    x_m = np.interp(along_m, corner_m, [0, width, width, 0, 0])
    y_m = np.interp(along_m, corner_m, [0, 0, depth, depth, 0])
    objects_m = np.column_stack([x_m, y_m, rng.uniform(0, height, count)])
    start_m, *_, end_m = rays[0].points_m
    scattered = [Ray(np.array([start_m, point_m, end_m]), _OBJECT) for point_m in objects_m]
    return ray_paths([*rays, *scattered], wavelength_m)
