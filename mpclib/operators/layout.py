"""What an array's geometry and patterns can and cannot tell about a direction."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mpclib.model.geometry import direction
from mpclib.model.orientation import pattern_axes
from mpclib.model.sounder import Sounder, elements_m
from mpclib.operators.diversity import mirror_contrast, sharpness
from mpclib.operators.lattice import Lattice, Periods, find_lattice, find_periods

WIDEST_CELL_DEG = 45.0  # a fit treats a wider beam as this wide
_FLAT_WAVELENGTHS = 1 / 30  # an rms extent below this is a positioner's jitter, not an aperture
ALIGNED = 0.999  # the cosine above which two axes count as parallel
# The sharpness of such an array: patterns below it tell no more.
_BLUNT = (2 * np.pi * _FLAT_WAVELENGTHS) ** 2
# The sharpness of a beam of that width.
_NARROW = (2 * np.pi / np.deg2rad(WIDEST_CELL_DEG)) ** 2 / 12
_DISTINCT = 1e-3  # of a wave's energy: less than this is the error of a measured pattern
_UP = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True, eq=False)
class Layout:
    """The spread of all views' elements together, and what their patterns add to it.

    `axes` (rank, 3) spans the spread: a point, a line, a plane or space. Directions with the same
    projection on the axes have the same steering vector. Where the patterns cannot tell them apart
    either, `front` is the unit vector towards the one that is reported; otherwise it is None.

    An antenna that turns about one axis alone measures only the angle round it. `circle` is then
    that axis and the boresights' cosine to it, and paths are reported on the circle that the
    boresights sweep.

    `cells` (views, 3, 3) turns a difference of directions into beamwidths.
    """

    axes: np.ndarray
    front: np.ndarray | None
    circle: tuple[np.ndarray, float] | None
    cells: np.ndarray
    beamwidth_deg: float
    boresights: np.ndarray
    lattice: Lattice | None
    periods: Periods | None

    @property
    def measures(self) -> tuple[bool, bool]:
        """Whether azimuth, and elevation, mean anything by themselves."""
        if self.circle is not None:
            return bool(self.circle[0][2] == 1), bool(self.circle[0][2] == 0)
        if self.front is None or len(self.axes) > 1:
            return True, True
        tilt = abs(self.axes[0, 2]) if len(self.axes) else np.nan
        return bool(tilt == 0), bool(tilt == 1)

    @property
    def moves(self) -> tuple[bool, bool]:
        """Whether a fit varies azimuth, and elevation. Moving along a slanting arc takes both."""
        on_arc = self.circle is not None or len(self.axes) == 1
        return (True, True) if on_arc and not any(self.measures) else self.measures

    @property
    def is_level(self) -> bool:
        """Whether the elements fill a horizontal plane, so that phase tells only the elevation's
        cosine.
        """
        return len(self.axes) == 2 and not self.axes[:, 2].round(3).any()

    def fold(self, towards: np.ndarray) -> np.ndarray:
        """The reported direction for each of `towards` (..., 3)."""
        if self.circle is not None:
            axis, height = self.circle
            # The axis itself goes to the first boresight.
            around = towards + 1e-12 * self.boresights[0]
            around -= (around @ axis)[..., None] * axis
            around /= np.linalg.norm(around, axis=-1, keepdims=True)
            return height * axis + np.sqrt(1 - height**2) * around
        if self.front is None:
            return towards
        seen = towards @ self.axes.T
        hidden = np.sqrt(np.maximum(1 - (seen**2).sum(axis=-1, keepdims=True), 0))
        return seen @ self.axes + hidden * self.front

    @property
    def has_aliases(self) -> bool:
        two_sided = len(self.axes) == 2 and self.front is None and self.circle is None
        return two_sided or (self.periods is not None and self.periods.has_aliases)

    def aliases(self, towards: np.ndarray) -> np.ndarray:
        """Other directions (n, 3) that some view cannot tell from `towards` (3,): mirror images,
        grating lobes.
        """
        found = [np.empty((0, 3))]
        if len(self.axes) == 2:
            found.append((2 * towards @ self.axes.T @ self.axes - towards)[None])
        if self.periods is not None and self.periods.has_aliases:
            found.append(self.periods.aliases(towards))
        others = self.fold(np.concatenate(found))
        others = others[list({tuple(one): k for k, one in enumerate(others.round(6))}.values())]
        beamwidth_rad = 1 / max(float(np.linalg.norm(self.cells[0], axis=0).max()), 1)
        return others[np.linalg.norm(others - towards, axis=1) > beamwidth_rad / 2]

    @property
    def spacing_m(self) -> float:
        """The larger of a grid's two element spacings; 0 for other arrays."""
        return 0.0 if self.periods is None else float(self.periods.spacing_m.max())


@lru_cache(maxsize=2)  # the steering laws share it
def find_layout(sounder: Sounder) -> Layout:
    position_m, pattern = elements_m(sounder), sounder.pattern
    axes = _spread(sounder)
    boresights = pattern_axes(sounder)[..., 0, :].reshape(-1, 3)
    variance_m2, bases = np.linalg.eigh([_covariance(view_m) for view_m in position_m])
    # In wavelengths, or beamwidths per radian.
    extent = np.sqrt(12 * variance_m2.clip(0)) / sounder.wavelength_m
    beamwidth_deg, circle = sounder.beamwidth_deg, None
    turned = pattern.is_directional and (boresights @ boresights[0]).min() < ALIGNED
    leaning = np.ptp(sounder.pose_deg[:, 1:], axis=0).any()
    varied = pattern.count > 1 or (pattern.is_directional and leaning)
    # An upright pattern that turns separates azimuths which the phases confuse, but not up from
    # down.
    level_line = len(axes) == 1 and axes[0, 2] == 0
    told = turned and (axes[:, 2] ** 2).sum() > 1 - ALIGNED and not level_line
    if varied or (turned and beamwidth_deg > WIDEST_CELL_DEG):
        by_pattern, by_position, by_both = sharpness(sounder)
        # Elements that look outwards use only a part of the aperture, and narrow beams resolve
        # without one.
        used = min(by_both / (by_position + 1e-200), 1)
        added = max(by_both - by_position, 0)
        extent = np.sqrt(used * extent**2 + 12 * added / (2 * np.pi) ** 2)
        beamwidth_deg = float(np.rad2deg(1 / max(extent.max(), 1 / np.pi)))
        if turned and by_pattern > max(min(by_both / 10, _NARROW), _BLUNT):
            circle = _circle(boresights, axes)
        if len(axes) == 2 and varied:
            told = mirror_contrast(sounder, np.cross(*axes)) > _DISTINCT
        elif varied or not len(axes):
            told = by_pattern > _BLUNT
    front = None if told or circle or len(axes) == 3 else _front(sounder, axes, boresights[0])
    lattice = find_lattice(sounder)
    periods = find_periods(sounder, lattice, axes)
    cells = bases * extent[:, None]
    return Layout(axes, front, circle, cells, beamwidth_deg, boresights, lattice, periods)


def _spread(sounder: Sounder) -> np.ndarray:
    variance_m2, vectors = np.linalg.eigh(_covariance(sounder.position_m.reshape(-1, 3)))
    axes = vectors.T[variance_m2 > (_FLAT_WAVELENGTHS * sounder.wavelength_m) ** 2]
    return _snapped(axes[0])[None] if len(axes) == 1 else axes


def _snapped(axis: np.ndarray) -> np.ndarray:
    """An axis that is level or upright but for jitter, made exactly so."""
    level = np.append(axis[:2], 0.0)
    if np.linalg.norm(level) > ALIGNED:
        return level / np.linalg.norm(level)
    return _UP if abs(axis[2]) > ALIGNED else axis


def _covariance(position_m: np.ndarray) -> np.ndarray:
    centred_m = position_m - position_m.mean(axis=0)
    return centred_m.T @ centred_m / len(centred_m)


def _circle(boresights: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, float] | None:
    """The circle that holds all the boresights: a level one, or a great one.

    The elements must lie in its plane.
    """
    for axis in (_UP, _snapped(np.linalg.eigh(boresights.T @ boresights)[1][:, 0])):
        height = boresights @ axis
        # A degree is mere jitter.
        if np.ptp(height) < np.deg2rad(1) and (abs(axes @ axis) < 1 - ALIGNED**2).all():
            return axis, float(height.mean().round(12))
    return None


def _front(sounder: Sounder, axes: np.ndarray, boresight: np.ndarray) -> np.ndarray:
    # A level line reports elevation 0, however its elements are tilted.
    if len(axes) == 1 and axes[0, 2] == 0:
        boresight = direction(sounder.rotation_deg[0], 0.0)
    left = direction(sounder.rotation_deg[0] + 90, 0.0)
    choices = np.array([boresight, left, _UP, np.cross(left, _UP)]) @ (np.eye(3) - axes.T @ axes)
    length = np.linalg.norm(choices, axis=1)
    first = np.argmax(length > 0.1)
    return choices[first] / length[first]
