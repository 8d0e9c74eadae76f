"""Recognise an upright grid among element positions, whatever their order, and with elements
missing.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpclib.model.geometry import direction
from mpclib.model.sounder import Sounder

_EXACT_WAVELENGTHS = 1e-6  # a phase error 104 dB down; positions stored in single precision pass
_NEAR_WAVELENGTHS = 0.1  # good enough for a coarse search


@dataclass(frozen=True, eq=False)
class Lattice:
    """Element e of view v lies at centre + across[i] sideways + up[k] z, where cell[v, e] = i *
    len(up) + k.

    Shapes: `centre_m` and `sideways` (views, 3), `across_m` (views, across), `up_m` (views, up),
    `cell` (views, elements). It is `exact` unless the elements only lie near these points, as a
    robot measures them. It is `symmetric` if each axis is its own mirror image in the centre.
    """

    centre_m: np.ndarray
    sideways: np.ndarray
    across_m: np.ndarray
    up_m: np.ndarray
    cell: np.ndarray
    exact: bool
    symmetric: bool

    @property
    def shape(self) -> tuple[int, int]:
        return self.across_m.shape[1], self.up_m.shape[1]

    @property
    def complete(self) -> bool:
        return self.cell.shape[1] == self.shape[0] * self.shape[1]

    @cached_property
    def in_order(self) -> bool:
        return self.complete and bool((np.diff(self.cell) == 1).all())

    def arrange(self, data: np.ndarray) -> np.ndarray:
        """(views, elements, tones) as (views, across, up, tones), with zeros
        for missing elements.
        """
        views, _, tones = data.shape
        if not self.in_order:
            grid = np.zeros((views, self.shape[0] * self.shape[1], tones), data.dtype)
            grid[np.arange(views)[:, None], self.cell] = data
            data = grid
        return data.reshape(views, *self.shape, tones)


def elements_m(sounder: Sounder) -> np.ndarray:
    """The positions as (views, elements, 3)."""
    return sounder.position_m.reshape(len(sounder.rotation_deg), -1, 3)


def find_lattice(sounder: Sounder) -> Lattice | None:
    """The grid that the elements of every view lie on, if they fill at least a quarter of it."""
    return lattice_of(elements_m(sounder), sounder.rotation_deg, sounder.wavelength_m)


def lattice_of(
    position_m: np.ndarray, rotations_deg: np.ndarray, wavelength_m: float
) -> Lattice | None:
    """The same for bare positions (views, elements, 3)."""
    centre_m = position_m.mean(axis=1)
    near_m = _NEAR_WAVELENGTHS * wavelength_m
    views, error_m = [], 0.0
    for offset_m, rotation_deg in zip(position_m - centre_m[:, None], rotations_deg, strict=True):
        sideways = _sideways(offset_m, rotation_deg, near_m)
        (across_m, i) = _levels(offset_m @ sideways, near_m / 2)
        (up_m, k) = _levels(offset_m[:, 2], near_m / 2)
        cell = i * len(up_m) + k
        if len(across_m) * len(up_m) > 4 * len(cell) or len(np.unique(cell)) < len(cell):
            return None
        snapped_m = np.outer(across_m[i], sideways) + np.outer(up_m[k], [0, 0, 1])
        error_m = max(error_m, np.linalg.norm(offset_m - snapped_m, axis=1).max())
        views.append((sideways, across_m, up_m, cell))
    if error_m > near_m or len({(len(view[1]), len(view[2])) for view in views}) > 1:
        return None
    sideways, across_m, up_m, cell = (np.array(part) for part in zip(*views, strict=True))
    # Missing elements shift the mean, but not the grid's middle.
    middles_m = [(levels_m[:, :1] + levels_m[:, -1:]) / 2 for levels_m in (across_m, up_m)]
    centre_m = centre_m + middles_m[0] * sideways + middles_m[1] * [0, 0, 1]
    across_m, up_m = across_m - middles_m[0], up_m - middles_m[1]
    skew_m = max(abs(levels_m + levels_m[:, ::-1]).max() for levels_m in (across_m, up_m))
    exact_m = _EXACT_WAVELENGTHS * wavelength_m
    return Lattice(centre_m, sideways, across_m, up_m, cell, error_m < exact_m, skew_m < exact_m)


def _sideways(offset_m: np.ndarray, rotation_deg: float, near_m: float) -> np.ndarray:
    """The horizontal axis that the elements spread along, which need not be square to the
    boresight.
    """
    nominal = direction(rotation_deg + 90, 0.0)
    if abs(offset_m[:, :2]).max() < near_m:
        return nominal
    axis = np.append(np.linalg.eigh(offset_m[:, :2].T @ offset_m[:, :2])[1][:, -1], 0.0)
    return axis if axis @ nominal >= 0 else -axis


def _levels(coordinate_m: np.ndarray, gap_m: float) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values among the coordinates, and each coordinate's index into them."""
    order = np.argsort(coordinate_m)
    index = np.empty(len(order), int)
    index[order] = np.concatenate([[0], np.cumsum(np.diff(coordinate_m[order]) > gap_m)])
    return np.bincount(index, coordinate_m) / np.bincount(index), index
