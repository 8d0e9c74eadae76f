"""A pattern's samples: placed on a grid, completed over the sphere, and turned."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from mpclib.io.files import remark
from mpclib.io.text import words_of
from mpclib.io.tones import nearest
from mpclib.model.geometry import angles, direction, wrap, wrap_centred
from mpclib.model.pattern import Pattern

_TOLERANCE_DEG = 0.011  # angles printed to two decimals
# Over about this angle, the field fades beyond the last samples; a gap at a mast is as wide.
_FADE_DEG = 20.0
_FINEST_DEG = 0.5  # of a grid made here


@dataclass(frozen=True, eq=False)
class Samples:
    """`field` is (azimuths, elevations, patterns, parts, frequencies), and NaN where the file has
    no value.

    The elevation is 90 degrees less the zenith angle, and passes the poles where that is signed. A
    pattern `from_solver` is in axes of its own, and its two parts are theta and phi components.
    `scale` says what its squared field is, such as "realised gain": "" is an unknown scale, and
    None one that needs no remark.
    """

    azimuth_deg: np.ndarray
    elevation_deg: np.ndarray
    frequency: np.ndarray
    field: np.ndarray
    from_solver: bool = False
    scale: str | None = None

    def pattern(self, frequency_hz: ArrayLike) -> Pattern:
        parts = self.field.transpose(3, 2, 0, 1, 4)
        return Pattern.from_samples(self.azimuth_deg, self.elevation_deg, frequency_hz, *parts)


def from_rows(points: np.ndarray, field: np.ndarray, lines: Sequence[int]) -> Samples:
    """From a field (rows, parts), at `points` in any order.

    These are (4, rows): the azimuth, the elevation, the port and the frequency.
    """
    if not len(field):
        raise ValueError("a pattern needs rows of numbers")
    axes, indices = zip(*map(np.unique_inverse, [*points[:2].round(6), *points[2:]]), strict=True)
    azimuth, elevation, _, frequency = axes
    shape = tuple(map(len, axes))
    if math.prod(shape) > 2 * len(field):
        raise ValueError(
            f"the {len(field)} rows are no grid: "
            f"they have {len(azimuth)} azimuths and {len(elevation)} elevations"
        )
    rows = np.full(shape, len(field))  # the first that gives each point, or one past the last
    np.minimum.at(rows, indices, np.arange(len(field)))
    first = rows[indices]
    if (clash := (abs(field - field[first]) > 0).any(axis=1)).any():
        row = clash.argmax()
        raise ValueError(f"lines {lines[first[row]]} and {lines[row]} give one point two values")
    # Rows may skip directions that could not be measured. A file that was cut short does not end on
    # a corner.
    listed = rows < len(field)
    whole = all(index[-1] in (0, index.max()) for index in indices)
    if not listed.all() and not (whole and (listed == listed[..., :1, :1]).all()):
        a, e, _, p = np.argwhere(~listed)[0]
        at = f" at {frequency[p]:g} Hz" * (len(frequency) > 1)
        raise ValueError(
            "the table is truncated or not a full grid: "
            f"it has no row for azimuth {azimuth[a]:g}, elevation {elevation[e]:g}{at}"
        )
    padded = np.vstack([field, np.nan * field[0]]).astype(complex)
    return Samples(azimuth, elevation, frequency, padded[rows].mT)


def _over_poles(field: np.ndarray, elevation_deg: np.ndarray, sign: int) -> np.ndarray:
    """A field (azimuths, elevations, ...) continued over the poles, so that it is periodic along
    both axes.

    G(az, 180 - el) = sign G(az + 180, el), with sign -1 for theta and phi components. The azimuths
    are even in number.
    """
    far = np.roll(field, len(field) // 2, axis=0)
    far = far[:, -2:0:-1] if elevation_deg[0] == -90 else far[:, ::-1]  # a pole stands only once
    return np.hstack([field, sign * far])


def whole_sphere(samples: Samples) -> Samples:
    """With ascending and evenly spaced angles, and a value everywhere."""
    if not (abs(samples.field) > 0).any():
        raise ValueError("the pattern is zero or empty in every direction")
    azimuth, elevation, field = _folded(samples)
    if min(field.shape[:2]) < 3:
        raise ValueError(
            "a pattern needs at least three azimuths and three elevations, or two cuts: "
            "one is not enough"
        )
    gaps_deg = np.diff(azimuth, append=azimuth[0] + 360)
    level = _level_grid(elevation)
    even = np.ptp(gaps_deg) < 2 * _TOLERANCE_DEG and len(level) == len(elevation)
    if even and _lies_on(elevation, level).all() and not np.isnan(field).any():
        return replace(samples, azimuth_deg=azimuth, elevation_deg=level, field=field)

    start = gaps_deg.argmax() + 1  # the widest gap is the part that was not measured
    azimuth = np.append(azimuth[start:], azimuth[:start] + 360)
    field = np.roll(field, -start, axis=0)
    count = 2 * _steps_in_half_turn(azimuth)
    around = np.linspace(azimuth[0], azimuth[0] + 360, count, endpoint=False)
    if not _lies_on(azimuth, around).all() and gaps_deg.max() < 2 * np.median(gaps_deg):
        azimuth = np.append(azimuth, azimuth[0] + 360)  # uneven, but all the way round
        field = np.concatenate([field, field[:1]])
    field = _onto(level, elevation, _onto(around, azimuth, field))
    missing = np.isnan(field).any(axis=(2, 3, 4))
    if missing.any():
        field = _filled(field, missing, level)
        share = np.average(missing.mean(axis=0), weights=np.cos(np.deg2rad(level)) + 1e-3)
        remark(
            f"the pattern is missing or empty over {100 * share:.2g}% of the sphere, "
            "where it was continued smoothly and fades out: do not trust paths from there"
        )
    return replace(samples, azimuth_deg=around, elevation_deg=level, field=field)


def _folded(samples: Samples) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Azimuths in [0, 360) and elevations in [-90, 90], ascending and distinct, and the field."""
    # Of two samples of one direction, the one written last stays. That is to be the first azimuth,
    # and a zenith angle of 180 rather than -180.
    order = np.argsort(abs(samples.elevation_deg), kind="stable")[::-1]
    given, signed = samples.field[::-1, order], wrap_centred(samples.elevation_deg[order], 360.0)
    # Each sample's angles on the near side of the poles, and on the far side.
    azimuths = wrap(wrap(np.add.outer([0, 180], samples.azimuth_deg[::-1]), 360.0).round(3), 360.0)
    levels = np.array([signed, np.copysign(180, signed) - signed])
    on_side = abs(levels) < 90 + _TOLERANCE_DEG
    sides = 1 if on_side[0].all() else 2
    levels = levels.clip(-90, 90).round(3)
    azimuth, level = np.unique(azimuths[:sides]), np.unique(levels[on_side])
    grids = np.full((sides, len(azimuth), len(level), *given.shape[2:]), np.nan, complex)
    for grid, around, up, kept in zip(grids, azimuths, levels, on_side, strict=False):
        grid[nearest(azimuth, around)[:, None], nearest(level, up[kept])] = given[:, kept]
    if sides == 1:
        return azimuth, level, grids[0]
    poles, size = abs(level) == 90, np.linalg.norm(grids, axis=4)
    at_poles = np.vstack(size[:, :, poles])
    spread = np.append(abs(size[0] - size[1]), np.fmax.reduce(at_poles) - np.fmin.reduce(at_poles))
    if (spread > 0.3 * np.nanmax(size)).any():
        raise ValueError(
            "the zenith angles leave [0, 180], and give one direction different gains: "
            "name them elevation_deg if they count from the horizon"
        )
    return azimuth, level, _joined(grids[0], grids[1], poles)


def _joined(near: np.ndarray, far: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """Theta and phi components change their sign over a pole, and others do not.

    The smoother choice is the true one. A pole has a choice of its own, because a solver may flip
    the components beyond it, but lists the pole only once.
    """

    def distance(first: np.ndarray, second: np.ndarray) -> float:
        return np.nansum(abs(first - second) ** 2)

    def roughness(field: np.ndarray) -> float:
        return distance(field, np.roll(field, 1, axis=0))

    choices = [np.where(np.isnan(near), sign * far, near) for sign in (1, -1)]
    choices.sort(key=lambda one: roughness(one[:, ~poles]))
    field = choices[0]
    for pole in np.flatnonzero(poles):
        beside = field[:, pole - 1 if pole else min(1, len(poles) - 1)]
        rings = [one[:, pole] for one in choices]  # in a tie, the sign of the rest stays
        field[:, pole] = rings[np.argmin([roughness(one) + distance(one, beside) for one in rings])]
    return field


def _steps_in_half_turn(angle_deg: np.ndarray) -> int:
    """Of the shortest step, averaged where it was rounded in print, and not far under the usual."""
    steps_deg = np.diff(angle_deg)
    shortest_deg = steps_deg[steps_deg < steps_deg.min() + 2 * _TOLERANCE_DEG].mean()
    return max(round(180 / max(shortest_deg, np.median(steps_deg) / 10)), 2)


def _level_grid(elevation_deg: np.ndarray) -> np.ndarray:
    """Even elevations from pole to pole or, if the given ones lie there, half a step short."""
    count = _steps_in_half_turn(elevation_deg)
    if count > len(elevation_deg):
        count = min(count, round(180 / _FINEST_DEG))
    edges = np.linspace(-90, 90, count + 1)
    middles = edges[1:] - 90 / count
    return middles if _lies_on(elevation_deg, middles).all() else edges


def _lies_on(angle_deg: np.ndarray, grid_deg: np.ndarray) -> np.ndarray:
    return abs(grid_deg[nearest(grid_deg, angle_deg)] - angle_deg) < _TOLERANCE_DEG


def _onto(grid_deg: np.ndarray, given_deg: np.ndarray, field: np.ndarray) -> np.ndarray:
    """The field at other angles along its first axis, which then changes places with the second.

    It is NaN beyond the given angles, and inside a wide gap between them.
    """
    result, given = field[nearest(given_deg, grid_deg)], _lies_on(grid_deg, given_deg)
    result[~given] = np.nan
    gap_deg = np.diff(given_deg, prepend=-np.inf, append=np.inf)[given_deg.searchsorted(grid_deg)]
    between = ~given & (gap_deg <= max(2 * np.median(np.diff(given_deg)), _FADE_DEG))
    if between.any():
        from scipy.interpolate import CubicSpline

        spline = CubicSpline(given_deg, np.nan_to_num(field))
        result[between] = np.where(np.isnan(field).any(axis=0), np.nan, spline(grid_deg[between]))
    return result.swapaxes(0, 1)


def _filled(field: np.ndarray, missing: np.ndarray, elevation_deg: np.ndarray) -> np.ndarray:
    """With values in the gaps that minimise |Laplacian G|^2 + |G|^2 / fade^4 on the doubled sphere.

    The field and its slope then run on from the samples. An edge would ring through the whole
    Fourier series.
    """
    from scipy.sparse import csr_array, eye_array, kronsum
    from scipy.sparse.linalg import splu

    def curvature(size: int) -> csr_array:
        shift = eye_array(size, k=1) + eye_array(size, k=1 - size)
        return (shift + shift.T - 2 * eye_array(size)) * (size * _FADE_DEG / 360) ** 2

    if missing.all():
        raise ValueError("no direction has a value for every part and frequency of the pattern")
    unknown = _over_poles(missing, elevation_deg, 1)
    laplacian = kronsum(*map(curvature, unknown.shape[::-1]), format="csc")
    gaps = np.flatnonzero(unknown)
    free = laplacian[:, gaps]
    system = (free.T @ free + eye_array(len(gaps))).tocsc()
    solver = splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})

    def continued(sign: int) -> np.ndarray:
        """(directions, real and imaginary parts)."""
        doubled = _over_poles(field, elevation_deg, sign)
        values = np.ascontiguousarray(doubled.reshape(unknown.size, -1)).view(float)
        values[gaps] = 0
        values[gaps] = solver.solve(-(free.T @ (laplacian @ values)))
        return values

    values = min(map(continued, (1, -1)), key=lambda one: np.linalg.norm(laplacian @ one))
    doubled = values.view(complex).reshape(len(field), -1, *field.shape[2:])
    return np.where(np.isnan(field), doubled[:, : len(elevation_deg)], field)


# Turning from the file's axes to the element's own: the boresight along x, and up along z

_X, _Y, _Z = np.eye(3)
# Of several axes that are equally near the main lobe, as round a dipole, the first is taken.
_AXES = {"+x": _X, "+z": _Z, "+y": _Y, "-x": -_X, "-z": -_Z, "-y": -_Y}
_FEWEST_AZIMUTHS = 72  # splines need steps of at most 5 degrees


def frame(axes: str | Sequence[str]) -> list[str]:
    """The boresight and perhaps up, as keys of `_AXES`."""
    text = ",".join(words_of(axes)).lower()
    if not re.fullmatch(r"[-+]?([xyz])(,[-+]?(?!\1)[xyz])?", text):
        raise ValueError(
            f"--pattern-axes needs the boresight and perhaps up, as in z,-x, not {text}"
        )
    return [word.rjust(2, "+") for word in text.split(",")]


def turned(samples: Samples, stated: Sequence[str]) -> Samples:
    """To the `stated` boresight and up, or else by the main lobe and the main polarisation."""
    if samples.from_solver and (planes := len(samples.azimuth_deg)) < 8:
        remark(f"the pattern has {planes} half-planes of phi, and was interpolated between them")
    first = replace(samples, field=samples.field[..., :1])
    sign = 1 if samples.from_solver else first.pattern([0.0]).pole_sign
    vector = samples.field.shape[3] == 2 and (samples.from_solver or sign < 0)
    azimuth, field = _with_enough_azimuths(samples.azimuth_deg, samples.field)
    elevation = samples.elevation_deg
    grid = np.ix_(azimuth, elevation)
    power = (abs(field) ** 2).sum(axis=(2, 3, 4))
    peaks = direction(*grid)[power >= 0.98 * power.max()]
    boresight, *up = stated or [max(_AXES, key=lambda name: round(max(peaks @ _AXES[name]), 2))]
    # These signs are those of the shortest turn from +z, which keeps the sign of a co-polar field
    # along +x or +y.
    uprights = [name for name in ("+z", "-x", "-y") if name[1] != boresight[1]]
    if vector:  # Cartesian components are smooth over the poles, and the same in any axes
        field, sign = np.einsum("aenkp,kaex->aenxp", field, _theta_phi(*grid)), 1
        lobe = (power >= 0.5 * power.max()) * np.cos(np.deg2rad(elevation)).clip(1e-3)
        share = np.einsum("ae,aenxp->x", lobe, abs(field) ** 2)
        uprights.sort(key=lambda name: -round(share @ abs(_AXES[name]) / share.sum(), 2))
    if not up:
        up, reason = uprights, ", along its main polarisation," * vector
        remark(
            f"the file's {boresight} axis is the boresight, "
            f"and {up[0]}{reason} is up (--pattern-axes names others)"
        )
    if (boresight, up[0]) == ("+x", "+z"):
        return samples

    ahead, above = _AXES[boresight], _AXES[up[0]]
    rows = np.array([ahead, np.cross(above, ahead), above])
    doubled = _over_poles(field, elevation, sign)
    count = max(doubled.shape[:2])
    around, level = np.arange(count) * 360 / count, np.linspace(-90, 90, count // 2 + 1)
    grid = np.ix_(around, level)
    field = _interpolated(doubled, (azimuth[0], elevation[0]), direction(*grid) @ rows)
    if vector:
        field = np.einsum("aenxp,kaex->aenkp", field, _theta_phi(*grid) @ rows)
    return replace(samples, azimuth_deg=around, elevation_deg=level, field=field)


def _theta_phi(azimuth_deg: np.ndarray, elevation_deg: np.ndarray) -> np.ndarray:
    """The two transverse unit vectors, (2, ..., 3)."""
    theta = direction(azimuth_deg, elevation_deg - 90)
    return np.stack([theta, direction(azimuth_deg + 90, 0 * elevation_deg)])


def _with_enough_azimuths(
    azimuth_deg: np.ndarray, field: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An even number, and enough for splines, by Fourier interpolation.

    That is exact for a horn's two planes.
    """
    count = len(azimuth_deg)
    if count >= _FEWEST_AZIMUTHS and not count % 2:
        return azimuth_deg, field
    finer = 2 * count * math.ceil(_FEWEST_AZIMUTHS / (2 * count))
    steps = np.arange(finer) * count / finer
    waves = np.exp(2j * np.pi * np.outer(steps, np.fft.fftfreq(count)))
    weights = np.fft.fft(waves).real / count  # the real part makes the highest order a cosine
    return azimuth_deg[0] + steps * 360 / count, np.tensordot(weights, field, 1)


def _interpolated(
    doubled: np.ndarray, first_deg: Sequence[float], towards: np.ndarray
) -> np.ndarray:
    """Periodic splines through a field on the doubled sphere, at unit vectors (A, E, 3)."""
    from scipy.ndimage import map_coordinates

    sizes, others = doubled.shape[:2], doubled.shape[2:]
    cells = wrap(np.transpose(angles(towards)) - first_deg, 360.0) * sizes / 360
    order = 3 if min(sizes) >= 180 else 5  # at steps of 2 degrees, the quicker one is exact enough
    field = np.empty((*towards.shape[:2], *others), complex)
    for layer in np.ndindex(others):
        field[..., *layer] = map_coordinates(
            doubled[..., *layer], cells.T, order=order, mode="grid-wrap"
        )
    return field
