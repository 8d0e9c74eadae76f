"""A simulated conference room: 25 specular rays, and diffuse rays around each reflected one."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import repeat

import numpy as np
from numpy.typing import ArrayLike

from mpclib.model.geometry import SPEED_OF_LIGHT_M_S, angles, direction
from mpclib.model.paths import Paths
from mpclib.operators.synthesis import excite
from mpclib.scenes.clusters import MATERIALS, draw_cluster
from mpclib.scenes.rays import Ray, polarisation_matrix, trace

SIZE_M = (10.0, 19.0, 3.0)
# The receivers are those of NIST's ray-traced room. Its transmitter touches the ceiling, where 6 of
# the 25 images coincide with others; ours hangs half a metre lower.
TRANSMITTER_M = (5.0, 9.5, 2.5)
RECEIVERS_M = (
    (8.2361, 11.851, 1.2),
    (6.2361, 13.304, 1.2),
    (3.7652, 13.305, 1.2),
    (1.7655, 11.853, 1.2),
    (1.0, 9.5039, 1.2),
    (1.7609, 7.153, 1.2),
    (3.7578, 5.6978, 1.2),
    (6.2288, 5.6934, 1.2),
    (8.2308, 7.1416, 1.2),
    (9.0, 9.4898, 1.2),
)
LOCATIONS = range(1, len(RECEIVERS_M) + 1)
_LOSS_TANGENT = 0.05  # assumed; it fills in the null at Brewster's angle


def _permittivity(loss_db: float) -> complex:
    """That of a half space with this loss at normal incidence, where |G| = (n - 1) / (n + 1)."""
    reflection = 10 ** (-loss_db / 20)
    return ((1 + reflection) / (1 - reflection)) ** 2 * (1 - 1j * _LOSS_TANGENT)


PERMITTIVITY = {name: _permittivity(material.loss_db) for name, material in MATERIALS.items()}


@dataclass(frozen=True, eq=False)
class Channel:
    """K paths, and where each came from.

    `matrix` (K, 2, 2) holds [[VV, VH], [HV, HH]], of which `paths` has the row sums: the paper's
    transmitter sends both polarisations alike. `ray` (K,) indexes `rays`, and `diffuse` (K,) is
    False for the specular ray itself.
    """

    paths: Paths
    matrix: np.ndarray
    rays: tuple[Ray, ...]
    ray: np.ndarray
    diffuse: np.ndarray

    @property
    def bounces(self) -> np.ndarray:
        """(K,) the bounces of each path's specular ray."""
        return np.array([len(ray.surfaces) for ray in self.rays])[self.ray]


def room_paths(location: int = 1, seed: int = 0) -> Paths:
    """Some 450 paths at 28 GHz to the receiver at `location` (1 to 10), strongest first."""
    return room_channel(location, seed).paths.strongest_first()


def room_channel(location: int = 1, seed: int = 0, carrier_ghz: float = 28.0) -> Channel:
    """The channel to the receiver at `location` (1 to 10). The seed moves the diffuse rays."""
    if location not in LOCATIONS:
        raise ValueError(f"the room's locations are 1 to {LOCATIONS[-1]}, not {location!r}")
    index = LOCATIONS.index(location)
    rays = trace(SIZE_M, TRANSMITTER_M, RECEIVERS_M[index])
    return channel_from_rays(rays, np.random.default_rng([seed, index]), carrier_ghz)


def channel_from_rays(
    rays: list[Ray], rng: np.random.Generator, carrier_ghz: float = 28.0
) -> Channel:
    """A ray of length L has wavelength / (4 pi L) exp(-j 2 pi L / wavelength) times its matrix.

    A reflected ray also gets a cluster with the statistics of its last surface. A diffuse ray has
    the magnitudes of its specular ray's matrix, scaled down, and four uniform phases; none arrives
    before the direct ray.
    """
    wavelength_m = SPEED_OF_LIGHT_M_S / (carrier_ghz * 1e9)
    first_ns = min(ray.length_m for ray in rays) / SPEED_OF_LIGHT_M_S * 1e9
    rows: list[tuple[ArrayLike, ...]] = []
    for index, ray in enumerate(rays):
        waves = ray.length_m / wavelength_m
        delay_ns = ray.length_m / SPEED_OF_LIGHT_M_S * 1e9
        bounces = polarisation_matrix(ray, PERMITTIVITY)
        matrix = bounces * np.exp(-2j * np.pi * waves) / (4 * np.pi * waves)
        rows.append((delay_ns, ray.arrival, matrix, index, False))
        if ray.surfaces:
            offsets = draw_cluster(MATERIALS[ray.surfaces[-1]], rng)
            offsets = offsets[delay_ns + offsets.delay_ns > first_ns]
            azimuth, elevation = angles(ray.arrival)
            arrival = direction(azimuth + offsets.azimuth_deg, elevation + offsets.elevation_deg)
            phases = np.exp(2j * np.pi * rng.random((len(offsets), 2, 2)))
            scatter = abs(matrix) * (offsets.amplitude[:, None, None] * phases)
            rows += zip(delay_ns + offsets.delay_ns, arrival, scatter, repeat(index), repeat(True))
    delays_ns, arrivals, matrices, origin, diffuse = map(np.array, zip(*rows, strict=True))
    paths = excite(Paths(delays_ns, *angles(arrivals), np.ones(len(rows))), matrices)
    return Channel(paths, matrices, tuple(rays), origin, diffuse)
