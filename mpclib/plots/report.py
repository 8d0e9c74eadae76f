"""One measurement and its estimate on one page: the picture of `mpclib estimate --plot`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, MultipleLocator

from mpclib.estimators.result import Estimate
from mpclib.model.beamspace import Profile, power_profile
from mpclib.model.geometry import SPEED_OF_LIGHT_M_S, wrap
from mpclib.model.layout import find_layout
from mpclib.model.paths import Paths, to_db
from mpclib.model.sounder import Measurement, Sounder
from mpclib.plots.style import ALERT, COLOURS, LABELS, MUTED, db_bar, letter, panels, power_image, styled

_RANGE_DB = 40.0
_UNSEEN = 1e-9
_LOWEST_DB = -300.0  # where a response of zeros is drawn


@styled
def report(measurement: Measurement, estimate: Estimate, algorithm: str = "rimax", title: str = "") -> Figure:
    """The paths on the power over angle and delay; the delay profiles of data and residual; and the paths' gains."""
    figure, axes = panels(2, 2, height_in=5.6)
    _maps(figure, axes[0], measurement, estimate.paths)
    _delay_profiles(axes[1, 0], measurement, estimate, COLOURS[LABELS[algorithm]])
    _gains(axes[1, 1], estimate.paths, measurement.sounder, COLOURS[LABELS[algorithm]])
    letter(axes)
    found = f"{len(estimate.paths)} path{'s' * (len(estimate.paths) != 1)} by {LABELS[algorithm]}"
    figure.suptitle(f"{title}{': ' * bool(title)}{found}, NMSE {estimate.nmse_db:.0f} dB", parse_math=False)
    return figure


@styled
def profiles(measurement: Measurement) -> Figure:
    """The highest power at each delay, each azimuth and each elevation."""
    profile, first_deg, span_deg = _shown_profile(measurement)
    figure, axes = panels(1, 3, height_in=2.4, sharey=True)
    curves = (
        (profile.delay_ns, (0, 1), "Delay (ns)"),
        (profile.azimuth_deg, (1, 2), "Azimuth (deg)"),
        (profile.elevation_deg, (0, 2), "Elevation (deg)"),
    )
    for panel, (x, hidden, label) in zip(axes, curves, strict=True):
        panel.plot(x, to_db(profile.power.max(axis=hidden)), linewidth=0.9)
        panel.set(xlabel=label, xlim=(x[0], x[-1]))
    axes[0].set(ylabel="Relative power (dB)", ylim=(-_RANGE_DB, 2))
    _azimuth_ticks(axes[1], first_deg, span_deg)
    axes[2].xaxis.set_major_locator(MultipleLocator(45))
    letter(axes)
    return figure


def _shown_profile(measurement: Measurement) -> tuple[Profile, float, float]:
    """The profile relative to its peak, over the azimuths worth showing; the first of those, and their span."""
    sounder = measurement.sounder
    cells = (180 / sounder.beamwidth_deg) ** 2 * sounder.shape[-1]
    wide = sounder.bandwidth_hz * sounder.aperture_m > SPEED_OF_LIGHT_M_S  # beams then squint by over their width
    oversampling = 4 if cells < 1e5 else 2 if cells < 2e6 else 1
    profile = power_profile(measurement, None, oversampling, "wideband" if wide else "narrowband")
    first_deg, span_deg = _azimuth_range(sounder)
    azimuth_deg = wrap(profile.azimuth_deg - first_deg, 360.0) + first_deg
    shown = np.argsort(azimuth_deg)[: np.count_nonzero(azimuth_deg <= first_deg + span_deg)]
    power = profile.power[shown] / (profile.power.max() or 1.0)
    if find_layout(sounder).measures == (True, False):  # a line sees cones, whose peaks would cover every azimuth
        power[:, abs(profile.elevation_deg) > 1e-9] = _UNSEEN
    return replace(profile, azimuth_deg=azimuth_deg[shown], power=power), first_deg, span_deg


def _azimuth_ticks(axes: Axes, first_deg: float, span_deg: float) -> None:
    axes.xaxis.set_major_locator(MultipleLocator(span_deg / 4))
    if first_deg:
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value % 360:g}"))


def _maps(figure: Figure, axes: np.ndarray, measurement: Measurement, paths: Paths) -> None:
    profile, first_deg, span_deg = _shown_profile(measurement)
    size = 10 + 40 * (1 + (paths.gain_db - paths.gain_db.max(initial=-np.inf)) / _RANGE_DB).clip(0) ** 2
    views = (
        (1, profile.delay_ns, paths.delay_ns, "Delay (ns)"),
        (2, profile.elevation_deg, paths.elevation_deg, "Elevation (deg)"),
    )
    for panel, (hidden, y, marked, label) in zip(axes, views, strict=True):
        image = power_image(panel, profile.azimuth_deg, y, to_db(profile.power.max(axis=hidden)), _RANGE_DB, 0.0)
        panel.autoscale(False)
        x = wrap(paths.azimuth_deg - first_deg, 360.0) + first_deg
        panel.scatter(x, marked, size, facecolors="none", edgecolors=ALERT, linewidths=0.8, clip_on=False)
        panel.set(xlabel="Azimuth (deg)", ylabel=label, title="Peak power, and the paths (rings)")
        _azimuth_ticks(panel, first_deg, span_deg)
    axes[1].yaxis.set_major_locator(MultipleLocator(45))
    db_bar(figure, image, axes, "Relative power (dB)")


def _azimuth_range(sounder: Sounder) -> tuple[float, float]:
    """The first azimuth and the span. One view is centred on its boresight, and a plane shows only its front."""
    layout = find_layout(sounder)
    if layout.front is not None and abs(layout.front[2]) < 0.01:
        return round(float(np.rad2deg(np.arctan2(layout.front[1], layout.front[0])))) - 90.0, 180.0
    return (float(sounder.rotation_deg[0]) - 180 if len(sounder.rotation_deg) == 1 else 0.0), 360.0


def delay_profile_db(response: np.ndarray, oversampling: int = 4) -> np.ndarray:
    """The mean power over the elements at each delay, under a Hann window. White noise lies at its power per sample."""
    tones = response.shape[-1]
    window = np.hanning(tones + 2)[1:-1]
    rows = response.reshape(-1, tones)
    blocks = (rows[start : start + 1024] * window for start in range(0, len(rows), 1024))
    power = sum((abs(np.fft.ifft(block, oversampling * tones, norm="forward")) ** 2).sum(axis=0) for block in blocks)
    return to_db(power / (len(rows) * window @ window)).clip(_LOWEST_DB)


def _delay_profiles(axes: Axes, measurement: Measurement, estimate: Estimate, colour: str) -> None:
    window_ns = measurement.sounder.window_ns
    measured_db, residual_db = delay_profile_db(measurement.response), delay_profile_db(estimate.residual)
    delay_ns = np.arange(len(measured_db)) * window_ns / len(measured_db)
    axes.plot(delay_ns, measured_db, color=MUTED, label="measured")
    axes.plot(delay_ns, residual_db, color=colour, label="residual")
    floor_db = max(float(to_db(estimate.noise_power)), _LOWEST_DB)
    axes.axhline(floor_db, color="black", linestyle="--", linewidth=0.9, label="noise")
    low_db, high_db = axes.get_ylim()
    axes.set(xlim=(0, window_ns), ylim=(low_db, high_db + 0.15 * (high_db - low_db)))
    axes.set(xlabel="Delay (ns)", ylabel="Power (dB)", title="What the paths leave")
    axes.legend(loc="upper right", ncols=3, handlelength=1.3, columnspacing=1.0, frameon=False)


def _gains(axes: Axes, paths: Paths, sounder: Sounder, colour: str) -> None:
    if len(paths):
        floor_db = paths.gain_db.min() - 5
        axes.vlines(paths.delay_ns, floor_db, paths.gain_db, color=colour, linewidth=0.5, alpha=0.5)
        axes.plot(paths.delay_ns, paths.gain_db, "o", color=colour, markersize=2.5, clip_on=False)
        axes.set_ylim(bottom=floor_db)
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    else:
        axes.text(0.5, 0.5, "No path was found", ha="center", transform=axes.transAxes)
        axes.set_yticks([])
    axes.set(xlim=(0, sounder.window_ns), xlabel="Delay (ns)", ylabel="Gain (dB)", title="The paths' gains")
