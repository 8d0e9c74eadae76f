"""The figures of a channel model."""

from __future__ import annotations

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from mpclib.evaluation.route import ChannelModel
from mpclib.model.geometry import wrap_centred
from mpclib.model.paths import to_db
from mpclib.plots.style import ALERT, MUTED, OTHERS, db_bar, letter, mark_sizes, panels, styled

_KINDS = {"los": ("line of sight", OTHERS[0], "o"), "nlos": ("blocked", OTHERS[1], "s")}
_PARAMETERS = {
    "delay_spread_ns": "Delay spread (ns)",
    "k_factor_db": "K-factor (dB)",
    "azimuth_spread_deg": "Azimuth spread (deg)",
    "elevation_spread_deg": "Elevation spread (deg)",
    "departure_azimuth_spread_deg": "Departure azimuth\nspread (deg)",
    "departure_elevation_spread_deg": "Departure elevation\nspread (deg)",
    "dense_share": "Dense share",
    "clusters": "Clusters",
}
_PLACE = "Place along the route"


@styled
def path_loss(model: ChannelModel) -> Figure:
    """The places over distance, with both fits and the close-in exponent's interval."""
    figure, axes = panels(height_in=3.6)
    distance_m, start_db = model.places["distance_m"], model.route[0].first_metre_db
    line_m = np.array([distance_m.min() / 1.1, distance_m.max() * 1.1])

    def close_in_db(exponent: float) -> np.ndarray:
        return start_db + exponent * to_db(line_m)

    axes.semilogx(line_m, close_in_db(2), "k:", label="free space")
    for kind, (name, colour, marker) in _KINDS.items():
        chosen, found = model.places["los"] == (kind == "los"), model.parameters[kind]
        _marks(axes, distance_m, model.places["path_loss_db"], chosen, marker, colour, name)
        if np.isfinite(exponent := found["path_loss_exponent"]):
            axes.plot(line_m, close_in_db(exponent), colour, label=f"close-in, n = {exponent:.2f}")
            low_db = close_in_db(found["path_loss_exponent_low"])
            high_db = close_in_db(found["path_loss_exponent_high"])
            axes.fill_between(line_m, low_db, high_db, color=colour, alpha=0.12, linewidth=0)
        if np.isfinite(slope := found["floating_exponent"]):
            own_m = np.sort(distance_m[chosen])
            fitted_db = found["floating_intercept_db"] + slope * to_db(own_m)
            axes.plot(own_m, fitted_db, "--", color=colour, label=f"floating, n = {slope:.2f}")
    axes.set(xlabel="Distance (m)", ylabel="Path loss (dB)")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("{x:g}" if line_m[1] < 10 * line_m[0] else "")
    figure.legend(loc="outside right center", frameon=False, title="Shaded: 95% interval")
    return figure


@styled
def parameters(model: ChannelModel) -> Figure:
    """Each large-scale parameter that was measured, along the route."""
    shown = [name for name in _PARAMETERS if np.isfinite(model.places[name]).any()]
    rows = (len(shown) + 1) // 2
    figure, grid = panels(rows, 2, height_in=0.6 + 1.7 * rows)
    number = 1 + np.arange(len(model.route))
    for axes, name in zip(grid.flat, shown, strict=False):
        axes.plot(number, model.places[name], MUTED, linewidth=0.7)
        for kind, (title, colour, marker) in _KINDS.items():
            chosen = model.places["los"] == (kind == "los")
            _marks(axes, number, model.places[name], chosen, marker, colour, title)
        axes.set_ylabel(_PARAMETERS[name])
        axes.locator_params("x", integer=True, min_n_ticks=1)
    if len(shown) % 2:
        grid.flat[-1].remove()
    figure.supxlabel(_PLACE, fontsize="medium")
    return _with_legend(figure)


@styled
def clusters(model: ChannelModel) -> Figure:
    """The paths of the first and the middle place, each joined to its cluster's centre."""
    shown = sorted({0, len(model.route) // 2})
    figure, grid = panels(1, len(shown), height_in=3.4, squeeze=False, sharey=True)
    for axes, index in zip(grid.flat, shown, strict=True):
        place, centres = model.route[index], model.clusters[index]
        paths, row = place.paths, model.paths[index]["cluster"] - 1
        colours = colormaps["tab10"](row % 10)
        # A link may cross the cut in azimuth.
        turn_deg = wrap_centred(centres["azimuth_deg"][row] - paths.azimuth_deg, 360.0)
        delay_ns = paths.delay_ns, centres["delay_ns"][row]
        azimuth_deg = paths.azimuth_deg, paths.azimuth_deg + turn_deg
        links = list(np.transpose([delay_ns, azimuth_deg]))
        axes.add_collection(LineCollection(links, colors=colours, linewidths=0.8))
        axes.scatter(paths.delay_ns, paths.azimuth_deg, _sizes(paths.strength), colours)
        name = place.name.replace("$", r"\$")
        title = f"{name}: {len(centres['cluster'])} clusters (larger is stronger)"
        axes.set(xlabel="Delay (ns)", title=title, ylim=(-10, 370), yticks=range(0, 361, 90))
    grid[0, 0].set_ylabel("Azimuth (deg)")
    letter(grid)
    return figure


@styled
def tracks(model: ChannelModel) -> Figure:
    """Delay and azimuth along the route, with a line for each track."""
    figure, both = panels(1, 2, height_in=3.8)
    number = 1 + np.repeat(np.arange(len(model.route)), model.places["paths"])
    track = _column(model, "track")
    own = {name: column[track - 1] for name, column in model.tracks.items()}
    lone = own["places"] == 1
    born = ~lone & (own["first_place"] == number) & (number > 1)
    dying = ~lone & (own["last_place"] == number) & (number < len(model.route))
    order = np.argsort(track, kind="stable")
    scale = Normalize()
    scale.autoscale(own["gain_db"])
    charts = ("delay_ns", "Delay (ns)", np.inf), ("azimuth_deg", "Azimuth (deg)", 180)
    for axes, (name, label, longest) in zip(both, charts, strict=True):
        y = _column(model, name)
        # No line crosses the cut in azimuth.
        breaks = (np.diff(track[order]) > 0) | (abs(np.diff(y[order])) > longest)
        runs = np.split(order, 1 + np.flatnonzero(breaks))
        runs = [run for run in runs if len(run) > 1]
        lines = LineCollection([np.c_[number[run], y[run]] for run in runs], norm=scale)
        lines.set_array([own["gain_db"][run[0]] for run in runs])
        axes.add_collection(lines)
        _marks(axes, number, y, born, ">", "black", "birth", 3.5)
        _marks(axes, number, y, dying, "s", ALERT, "death", 3.5)
        _marks(axes, number, y, lone, "x", MUTED, "seen once", 3.5)
        axes.set(xlabel=_PLACE, ylabel=label)
        axes.locator_params("x", integer=True, min_n_ticks=1)
    if not lone.all():
        db_bar(figure, lines, both, "Mean gain (dB)")
    return _with_legend(figure)


@styled
def floor_plan(model: ChannelModel) -> Figure:
    """From above: the route, the transmitter, and where single bounces would lie."""
    figure, axes = panels(height_in=4.8)
    x_m, y_m = _column(model, "bounce_x_m"), _column(model, "bounce_y_m")
    power = _column(model, "strength")
    lone = (_column(model, "track_places") == 1) & (len(model.route) > 1)
    _marks(axes, x_m, y_m, lone, "x", MUTED, "seen once", 3)
    order = np.argsort(power)
    order = order[~lone[order] & np.isfinite(x_m[order])]
    if len(order):
        size, gain_db = _sizes(power[order]), to_db(power[order])
        dots = axes.scatter(x_m[order], y_m[order], size, gain_db, label="bounce point")
        db_bar(figure, dots, axes, "Gain (dB)")
    axes.plot(model.places["x_m"], model.places["y_m"], "k.-", label="route")
    tx_m = np.unique([place.tx_m[:2] for place in model.route], axis=0)
    axes.plot(*tx_m.T, "^", color=ALERT, markersize=9, label="transmitter")
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal", adjustable="datalim")
    return _with_legend(figure)


def _column(model: ChannelModel, name: str) -> np.ndarray:
    """Of the paths of all places, end to end: a column of the model's, or else of their own."""
    if name in model.paths[0]:
        return np.concatenate([columns[name] for columns in model.paths])
    return np.concatenate([getattr(place.paths, name) for place in model.route])


def _sizes(power: np.ndarray) -> np.ndarray:
    return mark_sizes(power, 6, 60, 30)


def _marks(
    axes: Axes,
    x: np.ndarray,
    y: np.ndarray,
    chosen: np.ndarray,
    marker: str,
    colour: str,
    label: str,
    size: float | None = None,
) -> None:
    if chosen.any():
        axes.plot(x[chosen], y[chosen], marker, color=colour, label=label, markersize=size)


def _with_legend(figure: Figure) -> Figure:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if labels:
        figure.legend(handles, labels, loc="outside upper center", ncols=4, frameon=False)
    return figure


FIGURES = {draw.__name__: draw for draw in (path_loss, parameters, clusters, tracks, floor_plan)}
