"""Five simulated metal cylinders on a table, in place of the paper's unpublished measurement.

The positions are ours. They keep what the paper states: a diameter of 2.5 cm, elevation 0,
cylinders 2 and 3 within the delay resolution at 2 GHz, and the pairs (2, 3), (3, 4) and (4, 5)
within the 35 x 35 array's beamwidth.
"""

from __future__ import annotations

import numpy as np

from mpclib.model.geometry import SPEED_OF_LIGHT_M_S, angles
from mpclib.model.paths import Paths

# The receiver is at the origin, and its view at 90 degrees faces the table. No direct path arrives.
TRANSMITTER_M = (-0.6, 0.1, 0.0)
CYLINDERS_M = (
    (0.36, 0.98, 0.0),
    (0.15, 1.50, 0.0),
    (0.06, 1.58, 0.0),
    (-0.05, 1.90, 0.0),
    (-0.12, 1.36, 0.0),
)
RADIUS_M = 0.0125


def cylinder_paths(carrier_ghz: float = 28.0) -> Paths:
    """The echoes of cylinders 1 to 5, each a spherical wave from its point of reflection.

    By geometrical optics an echo is as strong as a mirror's, wavelength / (4 pi (d1 + d2)), times
    the divergence sqrt(rho (d1 + d2) / (d1 (rho + d2))), where 1 / rho = 1 / d1 + 2 / (radius
    cos(incidence)).
    """
    centre, transmitter = np.array(CYLINDERS_M), np.array(TRANSMITTER_M)
    point = centre
    for _ in range(5):  # the normal bisects the two legs; each step gains two digits
        normal = _unit(_unit(transmitter - point) - _unit(point))
        point = centre + RADIUS_M * normal
    out_m = np.linalg.norm(point - transmitter, axis=1)
    back_m = np.linalg.norm(point, axis=1)
    curvature_m = 1 / (1 / out_m + 2 / (RADIUS_M * np.sum(-normal * _unit(point), axis=1)))
    length_m = out_m + back_m
    divergence = np.sqrt(curvature_m * length_m / (out_m * (curvature_m + back_m)))
    waves = length_m * carrier_ghz * 1e9 / SPEED_OF_LIGHT_M_S
    amplitude = -divergence * np.exp(-2j * np.pi * waves) / (4 * np.pi * waves)
    return Paths(length_m / SPEED_OF_LIGHT_M_S * 1e9, *angles(point), amplitude, distance_m=back_m)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
