"""What was understood of a file, as a picture: those of `mpclib info --plot`.

A wrong axis shows at once.
"""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator

from mpclib.model.measurement import Measurement
from mpclib.model.orientation import view_axes
from mpclib.model.paths import to_db
from mpclib.model.pattern import Pattern
from mpclib.model.sounder import Sounder
from mpclib.plots.style import ALERT, MUTED, db_bar, letter, panels, power_image, styled

_RANGE_DB = 40.0
_QUARTERS_DEG = range(-180, 181, 90)
_TINY = 1e-30  # the power at which a zero is drawn


@styled
def array_figure(measurement: Measurement, title: str = "") -> Figure:
    """The elements from above, the strongest echo's phase across them, and the delay profile."""
    sounder = measurement.sounder
    figure, axes = panels(1, 3, height_in=3.1, width_in=9.6)
    taps = np.fft.ifft(sounder.flatten(measurement.response)[:, : sounder.full_shape[3]])
    power = (abs(taps) ** 2).mean(axis=1)
    view, tap = divmod(int(power.argmax()), power.shape[1])
    delay_ns = np.arange(power.shape[1]) * sounder.delay_resolution_ns
    _from_above(axes[0], sounder)
    if taps.shape[1] > 1:
        _phases(figure, axes[1], sounder, view, taps[view, :, tap], delay_ns[tap])
    else:
        _pointings(figure, axes[1], sounder, power.sum(axis=1))
    axes[2].plot(delay_ns, to_db(power.mean(axis=0) + _TINY), linewidth=0.9)
    axes[2].set(title="Delay profile", xlabel="Delay (ns)", ylabel="Mean power (dB)")
    axes[2].set_xmargin(0)
    letter(axes)
    figure.suptitle(title, parse_math=False)
    return figure


def _from_above(axes: Axes, sounder: Sounder) -> None:
    position_mm = 1e3 * sounder.position_m.reshape(len(sounder.position_m), -1, 3)
    length_mm = 0.4 * max(np.ptp(position_mm, axis=(0, 1)).max(), 1e3 * sounder.wavelength_m)
    starts = position_mm.mean(axis=1)[:, :2]
    steps = length_mm * view_axes(sounder.pose_deg)[:, 0, :2]
    axes.plot(position_mm[..., 0].ravel(), position_mm[..., 1].ravel(), ".", markersize=3)
    axes.quiver(*starts.T, *steps.T, scale_units="xy", scale=1, color=ALERT, width=0.006)
    axes.update_datalim(starts + steps)
    axes.set_aspect("equal", "datalim")
    axes.set(title="From above, with boresights", xlabel="x (mm)", ylabel="y (mm)")


def _phases(
    figure: Figure, axes: Axes, sounder: Sounder, view: int, echo: np.ndarray, delay_ns: float
) -> None:
    plane = view_axes(sounder.pose_deg * [1, 1, 0])[view, 1:]  # without the roll
    x_mm, y_mm = 1e3 * plane @ sounder.position_m[view].reshape(-1, 3).T
    phase_deg = np.where(echo == 0, np.nan, np.angle(echo, deg=True))
    size = min(150, 9000 / len(echo))
    dots = axes.scatter(x_mm, y_mm, size, phase_deg, cmap="twilight", edgecolors=MUTED, lw=0.3)
    dots.set_clim(-180, 180)
    below = 0, -(size**0.5) / 2 - 8
    axes.annotate("first", (x_mm[0], y_mm[0]), below, textcoords="offset points", ha="center")
    axes.set_aspect("equal", "datalim")
    axes.margins(0.15)
    title = f"View {view + 1} from the front, at {delay_ns:.4g} ns"
    axes.set(title=title, xlabel="Sideways (mm)", ylabel="Up (mm)")
    db_bar(figure, dots, axes, "Phase (deg)").set_ticks(_QUARTERS_DEG)


def _pointings(figure: Figure, axes: Axes, sounder: Sounder, power: np.ndarray) -> None:
    rotation_deg, tilt_deg, _ = sounder.pose_deg.T
    db_bar(figure, axes.scatter(rotation_deg, tilt_deg, s=20, c=to_db(power + _TINY)), axes)
    axes.set(title="Each view's power", xlabel="Rotation (deg)", ylabel="Tilt (deg)")
    axes.set_ylim(-95, 95)
    axes.xaxis.set_major_locator(MultipleLocator(90))


@styled
def pattern_figure(pattern: Pattern, title: str = "") -> Figure:
    """The first port's gain in the band's middle: over the sphere, and on two cuts."""
    azimuth_deg, elevation_deg = np.arange(-180.0, 181, 2), np.arange(-90.0, 91, 2)
    angle_deg, middle = np.arange(-180.0, 181), len(pattern.frequency_hz) // 2
    ports = pattern.series.reshape(*pattern.series.shape[:2], -1, *pattern.series.shape[-2:])
    one = Pattern(ports[:, :, 0, :, middle, None], np.zeros(1))

    def power(azimuth: np.ndarray | float, elevation: np.ndarray | float) -> np.ndarray:
        return abs(one.at_samples(azimuth, elevation)[0, ..., 0]) ** 2 + _TINY

    figure, axes = panels(1, 3, height_in=3.1, width_in=9.6, width_ratios=(1.4, 1, 1))
    sphere, horizontal, vertical = axes
    total_db = to_db([power(azimuth_deg, level).sum(axis=-1) for level in elevation_deg]).T
    image = power_image(sphere, azimuth_deg, elevation_deg, total_db, _RANGE_DB)
    db_bar(figure, image, sphere, "dB")
    sphere.plot(0, 0, "+", color=ALERT, markersize=9)
    sphere.set(title="Total gain; + is the boresight", xlabel="Azimuth (deg)")
    sphere.set(ylabel="Elevation (deg)", xticks=_QUARTERS_DEG, yticks=range(-90, 91, 45))
    lines = horizontal.plot(angle_deg, to_db(power(angle_deg, 0.0)))
    horizontal.set(title="Horizontal cut", xlabel="Azimuth (deg)")
    horizontal.legend(lines, ["co-polar", "cross-polar"][: len(lines)], loc="lower center")
    vertical.plot(angle_deg, to_db(power(0.0, angle_deg)))
    vertical.set(title="Vertical cut", xlabel="Elevation (deg)")
    limits_db = total_db.max() - _RANGE_DB - 10, total_db.max() + 3
    for cut in (horizontal, vertical):
        cut.set(ylabel="Gain (dB)", ylim=limits_db, xmargin=0, xticks=_QUARTERS_DEG)
    letter(axes)
    if pattern.count > 1:
        title += f", pattern 0 of {pattern.count}"
    if middle:
        title += f", {pattern.frequency_hz[middle] / 1e9:g} GHz"
    figure.suptitle(title, parse_math=False)
    return figure
