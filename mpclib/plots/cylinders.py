"""The simulated cylinders: the set-up, and the estimates."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle

from mpclib.estimators.result import Estimate
from mpclib.evaluation.association import Scales
from mpclib.model.geometry import direction
from mpclib.model.paths import Paths
from mpclib.plots.style import ALERT, COLOURS, MARKERS, MUTED, OTHERS, letter, panels, styled
from mpclib.scenes.cylinders import CYLINDERS_M, RADIUS_M, TRANSMITTER_M


def _plan(axes: Axes, aperture_m: float) -> None:
    axes.add_patch(Rectangle((-0.4, 0.8), 1.0, 1.3, facecolor="#F3F0E0", edgecolor=MUTED, zorder=0))
    axes.text(0.56, 2.05, "Table", ha="right", va="top", color="#555555")
    for number, (x, y, _) in enumerate(CYLINDERS_M, 1):
        axes.plot([TRANSMITTER_M[0], x], [TRANSMITTER_M[1], y], color=MUTED, lw=0.5, zorder=1)
        axes.plot([0, x], [0, y], color=OTHERS[0], lw=0.5, zorder=1)
        axes.add_patch(Circle((x, y), RADIUS_M, color="black", zorder=2))
        axes.annotate(str(number), (x, y), (3, 2), textcoords="offset points")
    axes.plot(*TRANSMITTER_M[:2], "*", color=ALERT, ms=10)
    axes.plot([-aperture_m / 2, aperture_m / 2], [0, 0], color="black", lw=3, solid_capstyle="butt")
    for name, point in (("Transmitter", TRANSMITTER_M[:2]), ("Array", (0, 0))):
        axes.annotate(name, point, (0, -13), textcoords="offset points", ha="center")
    axes.set(
        xlabel="x (m)", ylabel="y (m)", xlim=(-0.95, 0.7), ylim=(-0.2, 2.15), xticks=(-0.5, 0, 0.5), aspect="equal"
    )
    axes.grid(False)


@styled
def setup_figure(truth: Paths, aperture_m: float) -> Figure:
    """A plan to scale, and a table of the true paths."""
    figure, (plan, listing) = panels(1, 2, height_in=4.0, width_ratios=(1, 1.25))
    _plan(plan, aperture_m)
    plan.set_title("The simulated set-up, from above")
    columns = zip(truth.azimuth_deg, truth.elevation_deg, truth.delay_ns, truth.gain_db, strict=True)
    table = listing.table(
        [[str(n), f"{az:.2f}", f"{el:.0f}", f"{ns:.2f}", f"{db:.1f}"] for n, (az, el, ns, db) in enumerate(columns, 1)],
        colLabels=["Cylinder", "Azimuth\n(deg)", "Elevation\n(deg)", "Delay\n(ns)", "Gain\n(dB)"],
        bbox=(0, 0.35, 1, 0.62),
        cellLoc="center",
        edges="horizontal",
    )
    table.auto_set_font_size(False)
    table.set_fontsize(9)
    listing.set_title("Its true paths")
    listing.set_axis_off()
    letter([plan, listing])
    return figure


@styled
def estimates_figure(
    truth: Paths, estimates: Mapping[str, Mapping[str, Estimate]], cells: Mapping[str, Scales], title: str
) -> Figure:
    """A panel of azimuth and delay for each sounder, with each algorithm's paths and one resolution cell."""
    columns = min(len(estimates), 2)
    rows = -(-len(estimates) // columns)
    figure, grid = panels(rows, columns, height_in=0.9 + 2.1 * rows, sharex=True, sharey=True, squeeze=False)
    for axes, (sounder, runs) in zip(grid.flat, estimates.items(), strict=False):
        size = (cells[sounder].angle_deg, cells[sounder].delay_ns)
        axes.add_patch(Rectangle((66, 11.6), *size, color="#E0E0E0", lw=0, label="One resolution cell"))
        for (name, estimate), points in zip(runs.items(), (10, 8, 5.5), strict=False):
            found = estimate.paths
            axes.plot(
                found.azimuth_deg, found.delay_ns, MARKERS[name], c=COLOURS[name], mfc="none", ms=points, label=name
            )
        axes.plot(truth.azimuth_deg, truth.delay_ns, "k+", ms=6, mew=0.8, label="Truth")
        for number, point in enumerate(zip(truth.azimuth_deg, truth.delay_ns, strict=True), 1):
            axes.annotate(str(number), point, (-12, 7), textcoords="offset points")
        axes.set(title=sounder, xlabel="Azimuth (deg)", ylabel="Delay (ns)")
        axes.update_datalim([(65, 7), (100, 13.2)])
        axes.label_outer()
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.suptitle(title)
    letter(grid)
    return figure


@styled
def errors_figure(errors: Mapping[str, Mapping[str, np.ndarray]], title: str) -> Figure:
    """By sounder and algorithm, the absolute errors (cylinders, 3) in azimuth, elevation and delay, with their mean."""
    figure, row = panels(1, 3, height_in=3.3)
    quantities = ("Azimuth error (deg)", "Elevation error (deg)", "Delay error (ns)")
    for column, (axes, quantity) in enumerate(zip(row, quantities, strict=True)):
        for place, runs in enumerate(errors.values()):
            for shift, (name, error) in zip((-0.25, 0, 0.25), runs.items(), strict=True):
                x, y, colour = place + shift, error[:, column], COLOURS[name]
                axes.plot([x] * len(y), y.clip(1e-3), ".", color=colour, ms=4, alpha=0.6, label="One cylinder")
                axes.plot(x, y.mean(), MARKERS[name], color=colour, mfc="none", ms=8, label=f"{name}, mean")
        axes.set(ylabel=quantity, yscale="log", ylim=(8e-4, 10))
        axes.set_xticks(range(len(errors)), [label.replace(" x ", "x").replace(", ", "\n") for label in errors], size=7)
        axes.minorticks_off()
    figure.legend(handles=[*row[0].lines[1:6:2], row[0].lines[4]], loc="outside lower center", ncols=4)
    figure.suptitle(title)
    letter(row)
    return figure


@styled
def located_figure(found: Mapping[str, Paths]) -> Figure:
    """A plan for each estimate, with its sources at their estimated directions and distances, over the cylinders."""
    figure, row = panels(1, len(found), height_in=3.3, sharey=True, squeeze=False)
    for axes, (title, paths) in zip(row[0], found.items(), strict=True):
        distance_m = np.full(len(paths), np.inf) if paths.distance_m is None else paths.distance_m
        near = np.isfinite(distance_m)
        x, y, _ = (distance_m[near, None] * direction(paths.azimuth_deg, paths.elevation_deg)[near]).T
        axes.plot(*np.transpose(CYLINDERS_M)[:2], "k+", ms=7, label="Cylinder")
        axes.plot(x, y, "o", color=COLOURS["RiMAX"], mfc="none", ms=7, label="Estimate")
        axes.set(
            title=f"Simulated, {title}",
            xlabel="x (m)",
            ylabel="y (m)",
            aspect="equal",
            xlim=(-0.5, 0.7),
            ylim=(0.8, 2.1),
        )
        axes.label_outer()
    row[0, 0].legend(loc="upper right")
    letter(row)
    return figure
