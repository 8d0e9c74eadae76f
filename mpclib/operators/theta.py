"""`theta`, the paths' geometric parameters: what they stand for, how they move, how far apart."""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np

from mpclib.model.geometry import angles, wrap_centred
from mpclib.model.paths import Paths
from mpclib.operators.steering import (
    CURVATURE,
    DELAY,
    DOPPLER,
    Steering,
    directions,
    phasor,
    tangents,
)

# The field of `Paths` that each column stands for.
_FIELDS = (
    "delay_ns",
    "azimuth_deg",
    "elevation_deg",
    "distance_m",
    "departure_azimuth_deg",
    "departure_elevation_deg",
    "doppler_hz",
)


def parameters(paths: Paths, steering: Steering) -> tuple[np.ndarray, np.ndarray]:
    """The paths as `theta` (K, 4 or 7) and complex `weights` (K, parts)."""
    if steering.departure is not None and len(paths) and paths.departure_azimuth_deg is None:
        raise ValueError(
            "the sounder has a transmit array, but the paths have no departure_azimuth_deg"
        )
    theta = np.zeros((len(paths), steering.width))
    weights = np.zeros((len(paths), steering.parts), complex)
    for column in steering.columns:
        if (values := getattr(paths, _FIELDS[column])) is not None:
            theta[:, column] = 1 / values if column == CURVATURE else values
    for part, name in enumerate(steering.part_names):
        if (values := getattr(paths, name)) is not None:
            weights[:, part] = values
    return theta, weights * _mean_turn(steering, theta)


def to_paths(steering: Steering, theta: np.ndarray, weights: np.ndarray) -> Paths:
    """The inverse of `parameters`."""
    fields: dict[str, Any] = {_FIELDS[column]: theta[:, column] for column in steering.columns}
    if CURVATURE in steering.columns:
        with np.errstate(divide="ignore"):
            fields["distance_m"] = 1 / abs(theta[:, CURVATURE])
    amplitudes = weights / _mean_turn(steering, theta)
    return Paths(**fields, **dict(zip(steering.part_names, amplitudes.T, strict=True)))


def _mean_turn(steering: Steering, theta: np.ndarray) -> np.ndarray | int:
    """What takes amplitudes from the time 0 to the snapshots' mean time, where the weights hold."""
    time_s = steering.sounder.time_s
    return 1 if time_s is None else phasor(theta[:, DOPPLER, None] * time_s.mean())


def reported(steering: Steering, theta: np.ndarray) -> np.ndarray:
    """The nearest `theta` that this sounder can report."""
    theta = theta.copy()
    for end, azimuth in steering.ends:
        folded = end.layout.fold(directions(theta, azimuth))
        theta[:, azimuth], theta[:, azimuth + 1] = angles(folded)
    theta[:, CURVATURE] = np.minimum(theta[:, CURVATURE], steering.max_curvature)
    return theta


def moved(steering: Steering, theta: np.ndarray, change: np.ndarray) -> np.ndarray:
    """`theta` plus a change (columns in use, K), within the directions and curvatures that can be
    reported.
    """
    step = np.zeros(theta.shape)
    step[:, steering.columns] = change.T
    result = theta + step
    for end, azimuth in steering.ends:
        both = slice(azimuth, azimuth + 2)
        if step[:, both].any():  # along the sphere, so that a pole is a direction like any other
            towards, east, north = tangents(theta, azimuth)
            before = towards[:, 2]
            towards = towards + east * step[:, azimuth, None] + north * step[:, azimuth + 1, None]
            if end.layout.is_level and end.layout.front is not None:
                # Phase is linear in the two level cosines, so they go where the step puts them. The
                # height follows, and stops short of the horizon, where it would have no gradient.
                height_squared = 1 - (towards[:, :2] ** 2).sum(axis=1)
                towards[:, 2] = np.sqrt(np.maximum(height_squared, before**2 / 4))
            towards = end.layout.fold(towards / np.linalg.norm(towards, axis=1, keepdims=True))
            result[:, azimuth], result[:, azimuth + 1] = angles(towards)
    result[:, CURVATURE] = np.clip(result[:, CURVATURE], 0, steering.max_curvature)
    return result


def difference(steering: Steering, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The change (columns in use, K) from one `theta` to another, the short way
    round in azimuth.
    """
    change = after - before
    for _, azimuth in steering.ends:
        change[:, azimuth] = wrap_centred(change[:, azimuth], 360.0)
    return change.T[steering.columns]


def cell_sizes(steering: Steering, theta: np.ndarray) -> np.ndarray:
    """A resolution cell at each path, (columns in use, K).

    Towards a pole it spans more azimuth. Towards the horizon it spans more elevation if the array
    is level, up to the angle whose cosine lies one beamwidth below 1.
    """
    cell = np.tile(steering.resolution[:, None], len(theta))
    for end, azimuth in steering.ends:
        elevation_rad = np.deg2rad(theta[:, azimuth + 1])
        cell[azimuth] /= np.maximum(np.cos(elevation_rad), 1e-3)
        if end.layout.is_level and end.layout.front is not None:
            least = np.sqrt(np.deg2rad(cell[azimuth + 1]) / 2)
            cell[azimuth + 1] /= np.maximum(abs(np.sin(elevation_rad)), least)
    return cell[steering.columns]


def delay_cells(steering: Steering, first_ns: np.ndarray, second_ns: np.ndarray) -> np.ndarray:
    """The distance between delays (m,) and (n,) in resolution cells, round the window; shape
    (m, n).
    """
    sounder = steering.sounder
    turns = (first_ns[:, None] - second_ns) / sounder.delay_range_ns
    return abs(turns - np.rint(turns)) * (sounder.delay_range_ns / sounder.delay_resolution_ns)


def beam_cells(steering: Steering, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The distance between directions (m, 3) and (n, 3) in each view's beamwidths, shape
    (views, m, n).
    """
    left, right = first @ steering.layout.cells, second @ steering.layout.cells
    square = -2 * left @ right.swapaxes(1, 2)
    square += np.vecdot(left, left)[:, :, None]
    square += np.vecdot(right, right)[:, None]
    return np.sqrt(np.abs(square, out=square), out=square)  # rounding can leave it just under zero


def lobe_cells(steering: Steering, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The same, but to the nearest grating lobe, unless a turned view tells the lobes apart.

    Even at half a wavelength, the two end-fire directions of a grid are neighbours in this sense.
    """
    direct = beam_cells(steering, first, second)
    periods = steering.layout.periods
    if periods is None or np.ptp(periods.axes, axis=0).max() > 1e-6:
        return direct
    around = periods.shortest(first[:, None] - second) @ steering.layout.cells[0]
    return np.minimum(direct, np.sqrt(np.vecdot(around, around)))


def separations(
    steering: Steering, theta: np.ndarray, others: np.ndarray | None = None, lobes: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The distances in cells from K paths to n `others`, or to each other: in delay (K, n), and in
    arrival, departure and Doppler together (views, K, n). With `lobes`, a path's grating lobes
    count as the path.
    """
    others = theta if others is None else others
    cells = lobe_cells if lobes else beam_cells
    apart = [cells(end, directions(theta, at), directions(others, at)) for end, at in steering.ends]
    if steering.sounder.time_s is not None:
        apart.append((theta[:, DOPPLER, None] - others[:, DOPPLER]) / steering.resolution[DOPPLER])
    return delay_cells(steering, theta[:, DELAY], others[:, DELAY]), reduce(np.hypot, apart)
