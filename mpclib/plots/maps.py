"""The power over angle and delay, with the paths on it: the first row of a report.

An array's power comes from its beams. A turning horn's is shown as it was recorded.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.ticker import MultipleLocator

from mpclib.model.geometry import SPEED_OF_LIGHT_M_S, angles, direction, wrap
from mpclib.model.measurement import Measurement
from mpclib.model.paths import Paths, to_db
from mpclib.operators.beamspace import Profile, power_profile
from mpclib.operators.layout import find_layout
from mpclib.operators.turning import pointing_profiles
from mpclib.plots.style import ALERT, MUTED, mark_sizes, power_image

RANGE_DB = 40.0
_OVERSAMPLING, _COLUMNS = 2, 130  # of a horn's delays, to fit the panel's pixels


def rings(axes: Axes, x: Any, y: Any, paths: Paths, colour: str, width: float = 0.8) -> None:
    """A ring for each path, which is the larger the stronger that is."""
    size = mark_sizes(paths.strength, 10, 40, RANGE_DB)
    axes.scatter(x, y, size, facecolors="none", edgecolors=colour, linewidths=width, clip_on=False)


def array_maps(
    axes: np.ndarray, measurement: Measurement, paths: Paths, last_ns: float
) -> ScalarMappable:
    """Over delay and azimuth, and over azimuth and elevation."""
    profile, first_deg, span_deg = shown_profile(measurement)
    azimuth_deg = _from(first_deg, paths.azimuth_deg)
    shown = np.count_nonzero(profile.delay_ns < last_ns)
    power = profile.power[..., :shown]
    left, right = axes
    by_delay_db, by_angle_db = to_db(power.max(axis=1).T), to_db(power.max(axis=2))
    power_image(left, profile.delay_ns[:shown], profile.azimuth_deg, by_delay_db, RANGE_DB, 0)
    image = power_image(right, profile.azimuth_deg, profile.elevation_deg, by_angle_db, RANGE_DB, 0)
    left.autoscale(False)
    right.autoscale(False)
    for colour, width in (("black", 2.0), ("white", 0.9)):  # so that a ring shows on every colour
        rings(left, paths.delay_ns, azimuth_deg, paths, colour, width)
        rings(right, azimuth_deg, paths.elevation_deg, paths, colour, width)
    left.set(xlabel="Delay (ns)", ylabel="Azimuth (deg)", title="Peak power, and the paths")
    right.set(xlabel="Azimuth (deg)", ylabel="Elevation (deg)", title="The same over direction")
    azimuth_ticks(left.yaxis, span_deg, first_deg)
    azimuth_ticks(right.xaxis, span_deg, first_deg)
    right.yaxis.set_major_locator(MultipleLocator(45))
    return image


def shown_profile(measurement: Measurement) -> tuple[Profile, float, float]:
    """The profile relative to its peak, the first azimuth worth showing, and their span.

    One view is centred on its boresight, and a plane shows only its front.
    """
    sounder = measurement.sounder
    layout = find_layout(sounder)
    first_deg, span_deg = 0.0, 360.0
    if layout.front is not None and abs(layout.front[2]) < 0.01:
        first_deg, span_deg = round(float(angles(layout.front)[0])) - 90.0, 180.0
    elif len(sounder.rotation_deg) == 1:
        first_deg = sounder.rotation_deg[0] - 180
    cells = (180 / layout.beamwidth_deg) ** 2 * sounder.shape[-1]
    oversampling = 4 if cells < 1e5 else 2 if cells < 2e6 else 1
    wide = sounder.bandwidth_hz * sounder.aperture_m > SPEED_OF_LIGHT_M_S  # beams then squint
    profile = power_profile(measurement, None, oversampling, "wideband" if wide else "narrowband")
    azimuth_deg = _from(first_deg, profile.azimuth_deg)
    shown = np.argsort(azimuth_deg)[: np.count_nonzero(azimuth_deg <= first_deg + span_deg)]
    power = profile.power[shown] / (profile.power.max() or 1.0)
    # A line sees cones, whose peaks would cover every azimuth.
    if layout.measures == (True, False):
        power[:, ~np.isclose(profile.elevation_deg, 0)] = 1e-9  # far under the range
    return replace(profile, azimuth_deg=azimuth_deg[shown], power=power), first_deg, span_deg


def _from(first_deg: float, angle_deg: np.ndarray) -> np.ndarray:
    return first_deg + wrap(angle_deg - first_deg, 360.0)


def azimuth_ticks(axis: Axis, span_deg: float, first_deg: float) -> None:
    axis.set_major_locator(MultipleLocator(span_deg / 4))
    if first_deg:
        axis.set_major_formatter(lambda value, _: f"{value % 360:g}")


def pointing_maps(
    axes: np.ndarray, measurement: Measurement, paths: Paths, last_ns: float
) -> ScalarMappable:
    """Over delay and the first angle that is scanned; and over the first two, or the only one."""
    delay_ns, power_db = _pointing_power(measurement, last_ns)
    (label, angle_deg, index, marked_deg), *others = _scanned(measurement, paths)

    def draw(panel: Axes, x: Any, cells: Any, values: Any, marked: Any) -> ScalarMappable:
        peaks_db = np.full((len(angle_deg), len(x)), -RANGE_DB)
        np.maximum.at(peaks_db, cells, values)
        panel.grid(False)
        mesh = panel.pcolormesh(x, angle_deg, peaks_db, vmin=-RANGE_DB, vmax=0, rasterized=True)
        rings(panel, marked, marked_deg, paths, ALERT)
        panel.set_ylabel(label)
        return mesh

    left, right = axes
    mesh: Any = draw(left, delay_ns, index, power_db, paths.delay_ns)
    left.set(xlim=(0, last_ns), xlabel="Delay (ns)", title="Power in each pointing, and the paths")
    if others and len(others[0][1]) > 2:
        other, other_deg, other_index, other_marked_deg = others[0]
        draw(right, other_deg, (index, other_index), power_db.max(axis=1), other_marked_deg)
        right.set(xlabel=other, title="The same over both pointings")
    else:
        right.plot(angle_deg, mesh.get_array().max(axis=1), ".-", color=MUTED)
        gain_db = to_db(paths.strength / paths.strength.max(initial=0))
        shown = gain_db > -RANGE_DB
        rings(right, marked_deg[shown], gain_db[shown], paths[shown], ALERT)
        right.set(xlabel=label, ylabel="Relative power (dB)", title="The peak of each pointing")
        right.set_ylim(-RANGE_DB, 3)
    return mesh


def _pointing_power(measurement: Measurement, last_ns: float) -> tuple[np.ndarray, np.ndarray]:
    """The columns' delays, and the highest relative power (views, columns) of their cells in dB."""
    sounder = measurement.sounder
    power = pointing_profiles(measurement, _OVERSAMPLING)
    step_ns = sounder.window_ns / power.shape[1]
    # Delays count from the axes, as the paths' do.
    lead_m: Any = sum(
        np.vecdot(end.position_m.reshape(-1, 3), direction(*end.pose_deg.T[:2]))
        for end in (sounder, sounder.transmitter)
        if end
    )
    shifts = np.rint(1e9 * lead_m / SPEED_OF_LIGHT_M_S / step_ns).astype(int)
    power = np.array(list(map(np.roll, power, shifts)))[:, : round(last_ns / step_ns)]
    pooled = -(-power.shape[1] // _COLUMNS)
    starts = np.arange(0, power.shape[1], pooled)
    power_db = to_db(np.maximum.reduceat(power, starts, axis=1) / power.max())
    return (starts + (pooled - 1) / 2) * step_ns, power_db


def _scanned(measurement: Measurement, paths: Paths) -> list[tuple[str, Any, Any, Any]]:
    """The angles that are scanned, with those of only two values last.

    Each has its label, its values to half a degree, each view's index into them, and the paths'.
    """
    pose_deg, sent = measurement.sounder.pose_deg, measurement.sounder.transmitter
    sent_deg = sent.pose_deg if sent else 0 * pose_deg
    choices = {
        "Receiver's azimuth (deg)": (pose_deg[:, 0], paths.azimuth_deg),
        "Transmitter's azimuth (deg)": (sent_deg[:, 0], paths.departure_azimuth_deg),
        "Receiver's elevation (deg)": (pose_deg[:, 1], paths.elevation_deg),
        "Transmitter's elevation (deg)": (sent_deg[:, 1], paths.departure_elevation_deg),
    }
    scanned = []
    for label, (pointing_deg, path_deg) in choices.items():
        if path_deg is not None and np.ptp(pointing_deg):
            angle_deg, index = np.unique(np.round(2 * pointing_deg) / 2, return_inverse=True)
            first_deg = (angle_deg[0] + angle_deg[-1]) / 2 - 180
            scanned.append((label, angle_deg, index, _from(first_deg, path_deg)))
    return sorted(scanned, key=lambda one: len(one[1]) < 3)
