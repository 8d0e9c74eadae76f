"""Specular rays in an empty box, by the method of images, and each bounce's effect on the field."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

# At 0 and at the far end of x, y and z.
SURFACES = (("left", "right"), ("front", "back"), ("floor", "ceiling"))
_AXIS = {name: axis for axis, pair in enumerate(SURFACES) for name in pair}


@dataclass(frozen=True, eq=False)
class Ray:
    """`points_m` (bounces + 2, 3) runs from transmitter to receiver, by way of the `surfaces`."""

    points_m: np.ndarray
    surfaces: tuple[str, ...]

    @property
    def length_m(self) -> float:
        return float(np.linalg.norm(np.diff(self.points_m, axis=0), axis=1).sum())

    @property
    def arrival(self) -> np.ndarray:
        """The unit vector from the receiver to where the ray comes from."""
        return _unit(self.points_m[-2] - self.points_m[-1])


def trace(
    size_m: ArrayLike, transmitter_m: ArrayLike, receiver_m: ArrayLike, bounces: int = 2
) -> list[Ray]:
    """All rays with at most `bounces` bounces in the box from 0 to `size_m`, shortest first.

    Mirrored copies of the box tile space, each with one image of the transmitter. A ray is the
    straight line from an image to the receiver, folded back into the box: 1 direct, 6 single and 18
    double bounces.
    """
    size, source, receiver = map(np.asarray, (size_m, transmitter_m, receiver_m))
    if not (size.shape == source.shape == receiver.shape == (3,)):
        raise ValueError("the room's size and the two positions each need three coordinates")
    if not ((source >= 0) & (source <= size) & (receiver > 0) & (receiver < size)).all():
        raise ValueError("the transmitter and the receiver must be inside the room")
    if (source == receiver).all():
        raise ValueError("the transmitter and the receiver must be apart")
    copies = map(np.array, product(range(-bounces, bounces + 1), repeat=3))
    rays = [_fold(copy, size, source, receiver) for copy in copies if abs(copy).sum() <= bounces]
    # Ties keep their order on every processor.
    return sorted(rays, key=lambda ray: round(ray.length_m, 9))


def _fold(copy: np.ndarray, size: np.ndarray, source: np.ndarray, receiver: np.ndarray) -> Ray:
    """The ray from the image in the copy of the box with these three indices."""
    image = copy * size + np.where(copy % 2, size - source, source)
    crossings = []
    for axis, boxes in enumerate(copy):
        for plane in range(min(boxes, 0) + 1, max(boxes, 0) + 1):
            share = (plane * size[axis] - image[axis]) / (receiver[axis] - image[axis])
            crossings.append((share, SURFACES[axis][plane % 2]))
    crossings.sort()
    along = np.array([0.0, *(share for share, _ in crossings), 1.0])
    unfolded = image + along[:, None] * (receiver - image)
    return Ray(size - abs(unfolded % (2 * size) - size), tuple(name for _, name in crossings))


def fresnel(cos_incidence: ArrayLike, permittivity: complex) -> tuple[np.ndarray, np.ndarray]:
    """Reflection coefficients for the field across and in the plane of incidence.

    With c the cosine from the normal and r = sqrt(eps - 1 + c^2), they are (c - r) / (c + r) and
    (eps c - r) / (eps c + r): -1 and +1 on a conductor.
    """
    cosine = np.asarray(cos_incidence, complex)
    root, scaled = np.sqrt(permittivity - 1 + cosine**2), permittivity * cosine
    return (cosine - root) / (cosine + root), (scaled - root) / (scaled + root)


def polarisation_matrix(ray: Ray, permittivity: Mapping[str, complex]) -> np.ndarray:
    """[[VV, VH], [HV, HH]] of the bounces alone: rows arrive, and columns leave.

    For a wave that travels along k, H is z x k and V is k x H. `permittivity` is relative, by
    surface.
    """
    # Walk back from the receiver: the first leg has no length where the transmitter touches a
    # surface.
    outgoing = -ray.arrival
    transfer = _vertical_horizontal(outgoing).astype(complex)
    for surface in reversed(ray.surfaces):
        normal = np.eye(3)[_AXIS[surface]]
        incoming = outgoing * (1 - 2 * normal)
        across = _perpendicular(normal, incoming)
        gain_across, gain_in_plane = fresnel(abs(normal @ incoming), permittivity[surface])
        in_plane = np.outer(np.cross(across, outgoing), np.cross(across, incoming))
        transfer = transfer @ (gain_across * np.outer(across, across) + gain_in_plane * in_plane)
        outgoing = incoming
    return transfer @ _vertical_horizontal(outgoing).T


def _vertical_horizontal(travel: np.ndarray) -> np.ndarray:
    horizontal = _perpendicular(np.eye(3)[2], travel)
    return np.array([np.cross(travel, horizontal), horizontal])


def _perpendicular(axis: np.ndarray, travel: np.ndarray) -> np.ndarray:
    """The unit vector along axis x travel; another coordinate axis where the two are parallel."""
    vector = np.cross(axis, travel)
    return _unit(vector) if np.linalg.norm(vector) > 1e-9 else np.roll(axis, 2)


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.linalg.norm(vector)
