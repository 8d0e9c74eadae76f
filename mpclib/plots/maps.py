"""A turning horn's power as it was recorded, pointing by pointing, with the paths on it."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh

from mpclib.model.geometry import SPEED_OF_LIGHT_M_S, direction, wrap
from mpclib.model.paths import Paths, to_db
from mpclib.model.sounder import Measurement
from mpclib.operators.turning import pointing_profiles
from mpclib.plots.style import ALERT, MUTED

_OVERSAMPLING, _COLUMNS = 2, 130


def pointing_maps(
    axes: np.ndarray,
    measurement: Measurement,
    paths: Paths,
    size: np.ndarray,
    last_ns: float,
    range_db: float,
) -> QuadMesh:
    """Over delay and the first angle that is scanned; and over the first two, or the only one."""
    sounder = measurement.sounder
    power = pointing_profiles(measurement, _OVERSAMPLING)
    step_ns = sounder.window_ns / power.shape[1]
    # Delays count from the axes, as the paths' do, and each column shows the highest of its cells.
    ends = [end for end in (sounder, sounder.transmitter) if end is not None]
    lead_m = sum(
        np.vecdot(end.position_m.reshape(-1, 3), direction(*end.pose_deg.T[:2])) for end in ends
    )
    shifts = np.rint(1e9 * np.asarray(lead_m) / SPEED_OF_LIGHT_M_S / step_ns).astype(int)
    power = np.array([np.roll(row, shift) for row, shift in zip(power, shifts, strict=True)])
    power = power[:, : round(last_ns / step_ns)]
    starts = np.arange(0, power.shape[1], pooled := -(-power.shape[1] // _COLUMNS))
    power_db = to_db(np.maximum.reduceat(power, starts, axis=1) / power.max()).clip(-range_db)
    sent_deg = np.zeros((1, 3)) if sounder.transmitter is None else sounder.transmitter.pose_deg
    choices = {
        "Receiver's azimuth (deg)": (sounder.pose_deg[:, 0], paths.azimuth_deg),
        "Transmitter's azimuth (deg)": (sent_deg[:, 0], paths.departure_azimuth_deg),
        "Receiver's elevation (deg)": (sounder.pose_deg[:, 1], paths.elevation_deg),
        "Transmitter's elevation (deg)": (sent_deg[:, 1], paths.departure_elevation_deg),
    }
    scanned = [
        (label, *_binned(pointing_deg, path_deg))
        for label, (pointing_deg, path_deg) in choices.items()
        if path_deg is not None and np.ptp(pointing_deg)
    ]
    (label, angle_deg, index, marked_deg), *others = sorted(
        scanned, key=lambda one: len(one[1]) < 3
    )
    by_angle = np.full((len(angle_deg), len(starts)), -range_db)
    np.maximum.at(by_angle, index, power_db)

    def drawn(
        panel: Axes,
        x: np.ndarray,
        y: np.ndarray,
        image: np.ndarray,
        marks: tuple[np.ndarray, np.ndarray],
    ) -> QuadMesh:
        panel.grid(False)
        mesh = panel.pcolormesh(
            x, y, image, shading="nearest", vmin=-range_db, vmax=0, rasterized=True
        )
        panel.scatter(
            marks[0], marks[1], s=size, facecolors="none", edgecolors=ALERT, linewidths=0.8
        )
        return mesh

    delay_ns = (starts + (pooled - 1) / 2) * step_ns
    mesh = drawn(axes[0], delay_ns, angle_deg, by_angle, (paths.delay_ns, marked_deg))
    axes[0].set(
        xlim=(0, last_ns),
        xlabel="Delay (ns)",
        ylabel=label,
        title="Power in each pointing, and the paths",
    )
    if others and len(others[0][1]) > 2:
        other, other_deg, other_index, other_marked_deg = others[0]
        by_both = np.full((len(angle_deg), len(other_deg)), -range_db)
        np.maximum.at(by_both, (index, other_index), power_db.max(axis=1))
        drawn(axes[1], other_deg, angle_deg, by_both, (other_marked_deg, marked_deg))
        axes[1].set(xlabel=other, ylabel=label, title="The same over both pointings")
    else:
        axes[1].plot(angle_deg, by_angle.max(axis=1), ".-", color=MUTED)
        gain_db = to_db(paths.strength / paths.strength.max(initial=0))
        axes[1].scatter(
            marked_deg, gain_db, s=size, facecolors="none", edgecolors=ALERT, linewidths=0.8
        )
        axes[1].set(
            xlabel=label,
            ylabel="Relative power (dB)",
            ylim=(-range_db, 3),
            title="The peak of each pointing",
        )
    return mesh


def _binned(
    pointing_deg: np.ndarray, path_deg: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The different pointings to half a degree, each view's index into them, and the paths' angles
    in their range.
    """
    angle_deg, index = np.unique(np.round(2 * pointing_deg) / 2, return_inverse=True)
    first_deg = (angle_deg[0] + angle_deg[-1]) / 2 - 180
    return angle_deg, index, wrap(path_deg - first_deg, 360.0) + first_deg
