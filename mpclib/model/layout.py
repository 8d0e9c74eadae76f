"""What an array's geometry can and cannot tell about a direction."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpclib.model.geometry import angles, direction
from mpclib.model.lattice import Lattice, elements_m, find_lattice
from mpclib.model.sounder import Sounder

_FLAT_WAVELENGTHS = 1 / 30  # an rms extent below this is a positioner's jitter, not an aperture
_ALIGNED = 0.999  # the cosine above which two axes count as parallel
_UP = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True, eq=False)
class Layout:
    """The spread of all views' elements together.

    `axes` (rank, 3) spans it: a point, a line, a plane or space. Directions with the same projection on the axes
    have the same steering vector. Where the pattern cannot tell them apart either, `front` is the unit vector
    towards the one that is reported; otherwise it is None. `cells` (views, 3, 3) turns a difference of directions
    into beamwidths.
    """

    axes: np.ndarray
    front: np.ndarray | None
    cells: np.ndarray
    lattice: Lattice | None
    wavelength_m: float

    @property
    def measures(self) -> tuple[bool, bool]:
        """Whether azimuth, and elevation, mean anything by themselves."""
        if self.front is None or len(self.axes) > 1:
            return True, True
        tilt = abs(self.axes[0, 2]) if len(self.axes) else np.nan
        return bool(tilt == 0), bool(tilt == 1)

    def fold(self, towards: np.ndarray) -> np.ndarray:
        """The reported direction for each of `towards` (..., 3)."""
        if self.front is None:
            return towards
        seen = towards @ self.axes.T
        hidden = np.sqrt(np.maximum(1 - (seen**2).sum(axis=-1, keepdims=True), 0))
        return seen @ self.axes + hidden * self.front

    @property
    def has_rivals(self) -> bool:
        return self.grating or (len(self.axes) == 2 and self.front is None)

    def rivals(self, towards: np.ndarray) -> np.ndarray:
        """Other directions (n, 3) that some view cannot tell from `towards` (3,): mirror images, grating lobes."""
        found = [np.empty((0, 3))]
        if len(self.axes) == 2:
            found.append((2 * towards @ self.axes.T @ self.axes - towards)[None])
        if self.lattice is not None and self.grating:
            for sideways, *levels_m in zip(
                self.lattice.sideways, self.lattice.across_m, self.lattice.up_m, strict=True
            ):
                across, up = np.meshgrid(*map(self._aliases, (towards @ sideways, towards[2]), levels_m))
                visible = across**2 + up**2 <= 1
                across, up = across[visible, None], up[visible, None]
                normal = np.sqrt(1 - across**2 - up**2) * np.cross(sideways, _UP)
                found += [across * sideways + up * _UP + side * normal for side in (1, -1)]
        others = self.fold(np.concatenate(found))
        others = others[np.unique(others.round(6), axis=0, return_index=True)[1]]
        return others[np.linalg.norm(others - towards, axis=1) > 0.5 / max(float(np.linalg.norm(self.cells[0], 2)), 1)]

    def _aliases(self, cosine: float, levels_m: np.ndarray) -> np.ndarray:
        period = self.wavelength_m / _spacing_m(levels_m) if len(levels_m) > 1 else np.inf
        orders = min(int(2 / period), 8)
        return cosine + np.arange(-orders, orders + 1) * min(period, 2)

    @property
    def spacing_m(self) -> float:
        """The larger of a grid's two element spacings; 0 for other arrays."""
        grid = self.lattice
        return 0.0 if grid is None else max(_spacing_m(levels) for levels in (*grid.across_m, *grid.up_m))

    @property
    def grating(self) -> bool:
        return self.spacing_m > 0.501 * self.wavelength_m


def _spacing_m(levels_m: np.ndarray) -> float:
    return float(np.diff(levels_m).min()) if len(levels_m) > 1 else 0.0


def find_layout(sounder: Sounder) -> Layout:
    position_m = elements_m(sounder)
    variance_m2, vectors = np.linalg.eigh(_covariance(position_m.reshape(-1, 3)))
    axes = vectors.T[variance_m2 > (_FLAT_WAVELENGTHS * sounder.wavelength_m) ** 2]
    if len(axes) == 1:  # snap a line that is level or upright but for jitter
        level = np.append(axes[0, :2], 0.0)
        if np.linalg.norm(level) > _ALIGNED:
            axes = level[None] / np.linalg.norm(level)
        elif abs(axes[0, 2]) > _ALIGNED:
            axes = _UP[None]
    values, bases = np.linalg.eigh([_covariance(view_m) for view_m in position_m])
    cells = bases * np.sqrt(12 * values.clip(0))[:, None] / sounder.wavelength_m
    return Layout(axes, _front(sounder, axes), cells, find_lattice(sounder), sounder.wavelength_m)


def _covariance(position_m: np.ndarray) -> np.ndarray:
    centred_m = position_m - position_m.mean(axis=0)
    return centred_m.T @ centred_m / len(centred_m)


def _front(sounder: Sounder, axes: np.ndarray) -> np.ndarray | None:
    boresight = direction(sounder.rotation_deg, 0.0)
    hidden = np.eye(3) - axes.T @ axes
    # A turned pattern separates azimuths that the phases confuse, but not up from down.
    turned = sounder.pattern.is_directional and (boresight @ boresight[0]).min() < _ALIGNED
    level_line = len(axes) == 1 and axes[0, 2] == 0
    if len(axes) == 3 or (turned and hidden[2, 2] < _ALIGNED and not level_line):
        return None
    choices = np.array([boresight[0], np.cross(_UP, boresight[0]), _UP]) @ hidden
    length = np.linalg.norm(choices, axis=1)
    first = np.argmax(length > 0.1)
    return choices[first] / length[first]


def describe(sounder: Sounder) -> str:
    """The array in words."""
    layout = find_layout(sounder)
    views, count, _ = elements_m(sounder).shape
    grid = layout.lattice
    if grid is None:
        text = f"{count} elements, not on an upright grid"
    else:
        text = f"{grid.shape[0]} x {grid.shape[1]} grid" + ("" if grid.exact else " with position errors")
        text += f", {layout.spacing_m * 1e3:.4g} mm apart" if count > 1 else ""
        text += "" if grid.complete else f", {grid.shape[0] * grid.shape[1] - count} elements missing"
    return f"{text}; {views} view{'s' * (views > 1)} at {', '.join(f'{r:g}' for r in sounder.rotation_deg)} deg"


def ambiguities(sounder: Sounder) -> tuple[str, ...]:
    """What this geometry cannot resolve, a sentence each."""
    layout = find_layout(sounder)
    notes = []
    if layout.front is not None:
        side = f"azimuth {angles(layout.front)[0].round() % 360:.0f} deg"
        if len(layout.axes) == 0:
            notes.append("One element position measures no direction: paths are reported at the boresight.")
        elif len(layout.axes) == 2 and layout.front[2] > _ALIGNED:
            notes.append("A horizontal array cannot tell up from down: paths are reported above the horizon.")
        elif len(layout.axes) == 2:
            notes.append(f"One plane of elements cannot tell front from back: paths are reported towards {side}.")
        elif layout.measures[0]:
            notes.append(
                "A horizontal line measures only the angle to its axis, so neither elevation nor front from back: "
                f"paths are reported at elevation 0, towards {side}."
            )
        elif layout.measures[1]:
            notes.append(f"A vertical line measures no azimuth: paths are reported at {side}.")
        else:
            notes.append("A tilted line measures only the angle to its axis: neither azimuth nor elevation alone.")
    if layout.grating:
        notes.append(
            f"The elements are {layout.spacing_m / layout.wavelength_m:.2f} wavelengths apart, so there are grating "
            "lobes: a path whose alias fits as well has infinite angular standard deviations."
        )
    return tuple(notes)
