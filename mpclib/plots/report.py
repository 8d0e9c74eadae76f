"""One measurement and its estimate on one page: the picture of `mpclib estimate --plot`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.ticker import MultipleLocator

from mpclib.estimators.result import Estimate
from mpclib.io.files import legible
from mpclib.model.measurement import Measurement
from mpclib.model.paths import Paths, to_db
from mpclib.model.sounder import Sounder
from mpclib.operators.repeats import averaged, mean_sweep, sweep_turns
from mpclib.operators.tools import hann, summed_profile
from mpclib.plots.corrections import correction_panels, draw_corrections
from mpclib.plots.maps import (
    RANGE_DB,
    array_maps,
    azimuth_ticks,
    pointing_maps,
    rings,
    shown_profile,
)
from mpclib.plots.style import COLOURS, LABELS, MUTED, letter, panels, styled

_SHOWN_CELLS = 200  # our choice of the least that is shown
_TITLE_LETTERS = 56  # what fits the page
_LOWEST_DB = -300.0  # where a response of zeros is drawn


@styled
def report(
    measurement: Measurement, estimate: Estimate, algorithm: str = "rimax", title: str = ""
) -> Figure:
    """The paths on the power over angle and delay, what they leave, and their gains.

    Further rows show the departures and the Doppler shifts where they are measured, and the
    instrument's corrections.
    """
    measurement, estimate = _as_fitted(measurement, estimate)
    paths, name = estimate.paths, LABELS[algorithm]
    colour, last_ns = COLOURS[name], _last_delay_ns(measurement.sounder, paths)
    further = paths.departure_azimuth_deg is not None or paths.doppler_hz is not None
    rows = 2 + further + (len(correction_panels(estimate.calibration)) + 1) // 2
    figure, axes = panels(rows, 2, height_in=0.6 + 2.5 * rows)
    maps = array_maps if estimate.shared_phase is None else pointing_maps
    image = maps(axes[0], measurement, paths, last_ns)
    # An inset shares its margin with the corrections' phase axes, which leaves the panels wider.
    figure.colorbar(image, axes[0, 1].inset_axes((1.04, 0, 0.04, 1)), label="Relative power (dB)")
    _delay_profiles(axes[1, 0], measurement, estimate, colour, last_ns)
    _gains(axes[1, 1], paths, colour)
    for panel in axes[1]:
        panel.set(xlim=(0, last_ns), xlabel="Delay (ns)")
    if further:
        _departures_and_doppler(axes[2], paths, colour, last_ns)
    corrected = draw_corrections(axes[2 + further :].ravel(), estimate.calibration)
    letter([*axes[: 2 + further].flat, *corrected])
    found = f"{len(paths)} path{'s' * (len(paths) != 1)} by {name}, NMSE {estimate.nmse_db:.0f} dB"
    figure.suptitle(f"{_shown_title(title)}: {found}" if title else found, parse_math=False)
    return figure


def _shown_title(title: str) -> str:
    """With escapes for what the font lacks, and without its middle if it would not fit the page."""
    glyphs = get_font(findfont(FontProperties())).get_charmap()
    shown = "".join(one if ord(one) in glyphs else ascii(one)[1:-1] for one in legible(title))
    half = _TITLE_LETTERS // 2
    return shown if len(shown) <= _TITLE_LETTERS else f"{shown[:half]}…{shown[1 - half :]}"


def _as_fitted(measurement: Measurement, estimate: Estimate) -> tuple[Measurement, Estimate]:
    """Without the tones that were left out, and with repeated sweeps averaged."""
    kept = ~np.isin(measurement.sounder.frequency_hz, estimate.bad_tones_hz)
    measurement = replace(measurement, response=measurement.response * kept)
    if measurement.repeats:
        residual = mean_sweep(estimate.residual, sweep_turns(measurement))
        noise_power = estimate.noise_power / measurement.repeats
        estimate = replace(estimate, residual=residual, noise_power=noise_power)
    return averaged(measurement), estimate


def _last_delay_ns(sounder: Sounder, paths: Paths) -> float:
    """The window's end, unless a long sweep would squeeze its paths into a corner."""
    shown_ns = max(1.5 * paths.delay_ns.max(initial=0), _SHOWN_CELLS * sounder.delay_resolution_ns)
    window_ns = sounder.delay_range_ns
    return shown_ns if len(paths) and shown_ns < window_ns / 2 else window_ns


def delay_profile_db(response: np.ndarray, oversampling: int = 4) -> np.ndarray:
    """The mean power over the elements at each delay, under a Hann window.

    White noise lies at its power per sample. Zeros count as missing.
    """
    window = hann(response.shape[-1])
    energy = np.sum((response != 0) @ window**2) or 1
    return to_db(summed_profile(response * window, oversampling) / energy).clip(_LOWEST_DB)


def _delay_profiles(
    axes: Axes, measurement: Measurement, estimate: Estimate, colour: str, last_ns: float
) -> None:
    curves = ("measured", measurement.response, MUTED), ("residual", estimate.residual, colour)
    for label, response, shade in curves:
        power_db = delay_profile_db(response)
        delay_ns = np.linspace(0, measurement.sounder.window_ns, len(power_db), endpoint=False)
        axes.plot(delay_ns[delay_ns < last_ns], power_db[delay_ns < last_ns], shade, label=label)
    floor_db = max(float(to_db(estimate.noise_power)), _LOWEST_DB)
    axes.axhline(floor_db, color="black", linestyle="--", linewidth=0.9, label="noise")
    low_db, high_db = axes.get_ylim()
    axes.set_ylim(top=high_db + 0.15 * (high_db - low_db))  # room for the legend
    axes.set(ylabel="Power (dB)", title="What the paths leave")
    axes.legend(
        loc="upper right",
        ncols=3,
        handlelength=1.0,
        handletextpad=0.3,
        columnspacing=0.6,
        frameon=False,
    )


def _gains(axes: Axes, paths: Paths, colour: str) -> None:
    if len(paths):
        gain_db = to_db(paths.strength)
        floor_db = gain_db.min() - 5
        axes.vlines(paths.delay_ns, floor_db, gain_db, colour, linewidth=0.5, alpha=0.5)
        axes.plot(paths.delay_ns, gain_db, "o", color=colour, markersize=2.5, clip_on=False)
        axes.set_ylim(floor_db)
        axes.locator_params("y", nbins=6, steps=[1, 2, 5, 10])
    else:
        axes.text(0.5, 0.5, "No path was found", ha="center", transform=axes.transAxes)
        axes.set_yticks([])
    axes.set(ylabel="Gain (dB)", title="The paths' gains")


def _departures_and_doppler(axes: np.ndarray, paths: Paths, colour: str, last_ns: float) -> None:
    """The first two of these charts that the paths allow."""
    quarters = range(0, 361, 90)
    delay = {"xlim": (0, last_ns), "xlabel": "Delay (ns)"}
    azimuth = {"xlim": (0, 360), "xticks": quarters, "xlabel": "Azimuth (deg)"}
    arrival = azimuth | {"xlabel": "Azimuth of arrival (deg)"}
    elevation = {"ylim": (-90, 90), "yticks": range(-90, 91, 45), "ylabel": "Elevation (deg)"}
    departure = {"ylim": (0, 360), "yticks": quarters, "ylabel": "Azimuth of departure (deg)"}
    doppler = {"ylabel": "Doppler (Hz)"}
    sent_deg = paths.departure_azimuth_deg
    charts: list[Any] = [
        (sent_deg, paths.departure_elevation_deg, azimuth | elevation, "Directions of departure"),
        (paths.delay_ns, paths.doppler_hz, delay | doppler, "Doppler shifts"),
        (paths.azimuth_deg, paths.doppler_hz, arrival | doppler, "Doppler shifts"),
        (paths.delay_ns, sent_deg, delay | departure, "Departure and delay"),
    ]
    possible = [chart for chart in charts if chart[1] is not None]
    for panel, (x, y, settings, title) in zip(axes, possible, strict=False):
        rings(panel, x, y, paths, colour)
        panel.set(title=title, **settings)


@styled
def profiles(measurement: Measurement) -> Figure:
    """The highest power at each delay, each azimuth and each elevation."""
    profile, first_deg, span_deg = shown_profile(averaged(measurement))
    figure, axes = panels(1, 3, height_in=2.4, sharey=True)
    curves = (
        (profile.delay_ns, (0, 1), "Delay (ns)"),
        (profile.azimuth_deg, (1, 2), "Azimuth (deg)"),
        (profile.elevation_deg, (0, 2), "Elevation (deg)"),
    )
    for panel, (x, hidden, label) in zip(axes, curves, strict=True):
        panel.plot(x, to_db(profile.power.max(axis=hidden)), linewidth=0.9)
        panel.set(xlabel=label, xlim=(x[0], x[-1]))
    axes[0].set(ylabel="Relative power (dB)", ylim=(-RANGE_DB, 2))
    azimuth_ticks(axes[1].xaxis, span_deg, first_deg)
    axes[2].xaxis.set_major_locator(MultipleLocator(45))
    letter(axes)
    return figure
