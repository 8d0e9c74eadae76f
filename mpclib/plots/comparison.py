"""Estimates against their truth: pairings, and the distributions of their errors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from mpclib.evaluation.association import Association, Scales
from mpclib.model.paths import Paths
from mpclib.plots.channel import space_axes
from mpclib.plots.style import ALERT, COLOURS, MUTED, PAGE_IN, letter, panels, styled

Pairing = tuple[Paths, Association]  # an estimate, and its association with the truth
_ERROR_AXES = {
    "azimuth_deg": ("Azimuth error (deg)", (1e-4, 20)),
    "elevation_deg": ("Elevation error (deg)", (1e-4, 20)),
    "delay_ns": ("Delay error (ns)", (1e-5, 2)),
    "gain_db": ("Gain error (dB)", (1e-4, 20)),
}


def _line(name: str) -> dict[str, Any]:
    """The algorithm's colour, dashed for a variant such as "RiMAX, no cap"."""
    algorithm, _, variant = name.partition(",")
    return {"color": COLOURS[algorithm], "linestyle": "--" if variant else "-"}


@styled
def error_cdf_figure(
    errors: Mapping[str, Mapping[str, np.ndarray]], counts: Mapping[str, Mapping[str, int]], cell: Scales, title: str
) -> Figure:
    """For each run, the share of its matched paths whose absolute error is at most x. `cell` is the resolution."""
    figure, grid = panels(2, 2, height_in=4.7, sharey=True)
    resolutions = (cell.angle_deg, cell.angle_deg, cell.delay_ns, None)
    for axes, (key, (label, limits)), resolution in zip(grid.flat, _ERROR_AXES.items(), resolutions, strict=True):
        for name, error in errors.items():
            if len(error[key]):
                tally = ", ".join(f"{count} {kind}" for kind, count in counts[name].items())
                axes.ecdf(abs(error[key]).clip(limits[0] / 2), label=f"{name}: {tally}", **_line(name))
        if resolution:
            axes.axvline(resolution, color="black", ls=":", lw=1)
            axes.text(resolution * 0.85, 0.03, "resolution", rotation=90, ha="right", fontsize=8)
        axes.set(xscale="log", xlim=limits, xlabel=label, yticks=(0, 0.25, 0.5, 0.75, 0.9, 1))
        axes.minorticks_off()
    for axes in grid[:, 0]:
        axes.set_ylabel("Share of matched paths")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, columnspacing=1)
    figure.suptitle(title)
    letter(grid)
    return figure


@styled
def scatter_figure(truth: Paths, pairings: Mapping[str, Pairing], window_ns: float) -> Figure:
    """Up to four 3-D panels of matched paths, each joined to its truth and coloured by its gain error."""
    figure = Figure(figsize=(PAGE_IN, 6.6))
    colours = ScalarMappable(LogNorm(1e-3, 6))
    for index, (name, (found, pairs)) in enumerate(pairings.items()):
        left, bottom = 0.48 * (index % 2), 0.58 - 0.45 * (index // 2)
        axes = space_axes(figure, (left, bottom, 0.45, 0.4))
        true = _points(truth[pairs.truth_index])
        # Truth plus error, so that a pair on both sides of a wrap gets a short line.
        estimated = true + [pairs.errors[key] for key in ("azimuth_deg", "delay_ns", "elevation_deg")]
        colour = colours.to_rgba(abs(pairs.errors["gain_db"]).clip(1e-3))
        axes.plot(*true[:2], -70, ".", color="#C8C8C8", ms=3, zorder=0)  # shadows on the floor give depth
        axes.add_collection(Line3DCollection(np.stack([true.T, estimated.T], axis=1), colors=colour), autolim=False)
        axes.scatter(*estimated, c=colour, s=22, depthshade=False, linewidths=0)
        axes.scatter(*true, color="black", marker="+", s=9, linewidths=0.45, depthshade=False)
        axes.scatter(*_points(found[pairs.false_index]), color=ALERT, marker="x", s=12, lw=0.7, depthshade=False)
        axes.set(xlim=(0, 360), ylim=(0, window_ns), zlim=(-70, 70), xticks=(0, 120, 240, 360), zticks=(-45, 0, 45))
        axes.set_yticks(np.linspace(0, window_ns, 3))
        for axis, label in ((axes.xaxis, "Azimuth (deg)"), (axes.yaxis, "Delay (ns)"), (axes.zaxis, "Elevation (deg)")):
            axis.set_label_text(label, fontsize=8)
            axis.labelpad = -3
        axes.tick_params(pad=-1)
        axes.view_init(24, -68)
        axes.set_box_aspect((1.5, 1.4, 1), zoom=1.02)
        figure.text(
            left + 0.04, bottom + 0.39, f"({'abcd'[index]}) {name}: {pairs.matched} matched, {pairs.false} false"
        )
    figure.colorbar(
        colours, figure.add_axes((0.5, 0.075, 0.42, 0.018)), orientation="horizontal", label="Gain error (dB)"
    )
    figure.legend(
        handles=_keys(), loc="lower left", bbox_to_anchor=(0.03, 0.04), ncols=3, columnspacing=1, handletextpad=0.2
    )
    return figure


def _points(paths: Paths) -> np.ndarray:
    return np.stack([paths.azimuth_deg, paths.delay_ns, paths.elevation_deg])


def _keys() -> list[Line2D]:
    looks = (("Truth", "+", "black"), ("Its estimate", "o", "#21918C"), ("False path", "x", ALERT))
    return [Line2D([], [], ls="", marker=marker, color=colour, label=label) for label, marker, colour in looks]


@styled
def pairing_figure(
    truth: Paths,
    pairings: Mapping[str, Pairing],
    delay_ns: tuple[float, float],
    azimuth_deg: tuple[float, float],
    columns: int = 2,
) -> Figure:
    """A window of azimuth and delay for each estimate, with a line for each pair."""
    rows = -(-len(pairings) // columns)
    figure, grid = panels(rows, columns, height_in=0.8 + 2.1 * rows, sharex=True, sharey=True, squeeze=False)
    for axes, (name, (found, pairs)) in zip(grid.flat, pairings.items(), strict=False):
        _pairs(axes, truth, found, pairs, COLOURS.get(name.partition(",")[0], "#332288"))
        axes.set(title=name, xlim=delay_ns, ylim=azimuth_deg, xlabel="Delay (ns)", ylabel="Azimuth (deg)")
        axes.label_outer()
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    letter(grid)
    return figure


def _pairs(axes: Axes, truth: Paths, found: Paths, pairs: Association, colour: str) -> None:
    true, estimated = truth[pairs.truth_index], found[pairs.estimate_index]
    ends = (
        np.stack([getattr(true, key), getattr(true, key) + pairs.errors[key]]) for key in ("delay_ns", "azimuth_deg")
    )
    axes.plot(*ends, color=colour, lw=0.9)
    for label, paths, marker, shade in (
        ("Matched truth", true, "+", "black"),
        ("Its estimate", estimated, "o", colour),
        ("Missed truth", truth[pairs.missed_index], ".", MUTED),
        ("False path", found[pairs.false_index], "x", ALERT),
    ):
        face = "none" if marker == "o" else shade
        axes.plot(paths.delay_ns, paths.azimuth_deg, marker, color=shade, mfc=face, ms=6.5, label=label)


@styled
def by_gain_figure(
    gain_db: np.ndarray, share: Mapping[str, np.ndarray], error_ns: Mapping[str, np.ndarray], bound_ns: np.ndarray
) -> Figure:
    """Over the true gain, strongest first: each run's share of matched paths, and its median delay error."""
    figure, pair = panels(1, 2, height_in=3.2, sharex=True)
    for axes, curves in zip(pair, (share, error_ns), strict=True):
        for name, values in curves.items():
            axes.plot(gain_db, values, marker=".", label=name, **_line(name))
        axes.set_xlabel("True gain (dB)")
    pair[1].plot(gain_db, bound_ns, "k:", label="Bound for a lone path")
    pair[0].set(ylabel="Share of the true paths matched", xlim=(gain_db.max() + 3, gain_db.min() - 3))
    pair[1].set(ylabel="Median delay error (ns)", yscale="log")
    figure.legend(*pair[1].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    letter(pair)
    return figure
