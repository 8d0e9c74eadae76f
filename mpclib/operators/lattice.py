"""A grid among the element positions, and its grating lobes: the directions that it confuses.

The elements may come in any order, and some may be missing.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpclib.model.geometry import direction
from mpclib.model.orientation import view_axes
from mpclib.model.sounder import Sounder, elements_m

_EXACT_WAVELENGTHS = 1e-6  # a phase error 104 dB down; positions stored in single precision pass
_NEAR_WAVELENGTHS = 0.1  # good enough for a coarse search
_MOST_ORDERS = 8
_RIM = 1 - 1e-6  # on the rim itself an angle has no gradient, so a path could not leave it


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
        across_m, i = _levels(offset_m @ sideways, near_m / 2)
        up_m, k = _levels(offset_m[:, 2], near_m / 2)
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


@dataclass(frozen=True, eq=False)
class Periods:
    """A grid in any orientation. Each view's has two `axes` (views, 2, 3), with `shape` elements
    along them.

    Its steering repeats when the direction's cosine to an axis grows by wavelength / `spacing_m`
    (views, 2). An alias just beyond endfire counts too: within half a beamwidth, or where the
    highest tone would see it.
    """

    axes: np.ndarray
    spacing_m: np.ndarray
    shape: tuple[int, int]
    wavelength_m: float
    half_band: float  # of the centre frequency

    @property
    def grating(self) -> bool:
        """Whether the elements are more than half a wavelength apart."""
        return bool(self.spacing_m.max() > 0.501 * self.wavelength_m)

    @property
    def has_aliases(self) -> bool:
        period, margin = self._periods()
        return bool((period < 2 + margin).any())

    def _periods(self) -> tuple[np.ndarray, np.ndarray]:
        period = self.wavelength_m / np.maximum(self.spacing_m, 1e-3 * self.wavelength_m)
        share = np.maximum(0.5 / np.array(self.shape), self.half_band)
        return period, period * share * (self.spacing_m > 0)

    def shortest(self, difference: np.ndarray) -> np.ndarray:
        """Differences of directions (..., 3), less the whole periods of the first view that they
        hold.
        """
        period = self._periods()[0][0]
        return difference - (np.rint(difference @ self.axes[0].T / period) * period) @ self.axes[0]

    def aliases(self, towards: np.ndarray) -> np.ndarray:
        """The directions (n, 3), on both sides of the grid, that some view confuses with `towards`
        (3,).
        """
        found = [np.empty((0, 3))]
        for axes, period, margin in zip(self.axes, *self._periods(), strict=True):
            highest = np.minimum((2 + margin) // period, _MOST_ORDERS)
            orders = np.meshgrid(*(np.arange(-n, n + 1) for n in highest))
            order = np.stack(orders, axis=-1).reshape(-1, 2)
            cosines = axes @ towards + order * period
            radius = np.linalg.norm(cosines, axis=1, keepdims=True)
            seen = (radius[:, 0] <= 1 + margin.max()) & (order.any(axis=1) | self.grating)
            cosines = (cosines * _RIM / np.maximum(radius, _RIM))[seen]
            normal = np.sqrt(1 - np.vecdot(cosines, cosines))[:, None] * np.cross(*axes)
            found += [cosines @ axes + normal, cosines @ axes - normal]
        return np.concatenate(found)


def find_periods(sounder: Sounder, upright: Lattice | None, spread: np.ndarray) -> Periods | None:
    """From the upright lattice if there is one, else in each view's own axes, or along a line
    `spread` (1, 3).
    """
    position_m = elements_m(sounder)
    lattice, turn = upright, np.tile(np.eye(3), (len(position_m), 1, 1))
    # A small grid that leans a little also lies near a finer upright one, whose periods are not its
    # own.
    if lattice is None or (not lattice.exact and sounder.pose_deg[:, 1:].any()):
        turn = view_axes(sounder.pose_deg)
        if len(spread) == 1:
            turn[:] = np.linalg.svd(spread)[2][[1, 0, 2]]
        rounded = (position_m[0] / sounder.wavelength_m).round(4)
        places = np.unique(rounded, axis=0, return_index=True)[1]
        local_m = position_m[:, places] @ turn.swapaxes(1, 2)  # two ports at one place count once
        if (lattice := lattice_of(local_m, np.zeros(len(turn)), sounder.wavelength_m)) is None:
            return None
    axes = np.stack(np.broadcast_arrays(lattice.sideways, [0.0, 0.0, 1.0]), axis=1) @ turn
    spacing_m = [
        np.diff(levels_m).min(axis=1) if levels_m.shape[1] > 1 else np.zeros(len(turn))
        for levels_m in (lattice.across_m, lattice.up_m)
    ]
    half_band = sounder.frequency_hz[-1] / sounder.centre_hz - 1
    return Periods(axes, np.transpose(spacing_m), lattice.shape, sounder.wavelength_m, half_band)
