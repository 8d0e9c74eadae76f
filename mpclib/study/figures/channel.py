"""The room's rays and paths: the paper's Figure 2."""

from __future__ import annotations

from collections.abc import Sequence

from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from mpclib.plots.style import ALERT, MUTED, OTHERS, letter, panels, styled
from mpclib.scenes.room import Channel

_KINDS = ("Line of sight", "Single bounce", "Double bounce")  # by the number of bounces
_COLOURS = (ALERT, OTHERS[0], OTHERS[5])


@styled
def ground_truth_figure(channel: Channel, size_m: Sequence[float]) -> Figure:
    """The specular rays, from above and from the side, and every path's angles over delay."""
    figure, grid = panels(2, 2, height_in=5.6, width_ratios=(1, 1.75))
    transmitter_m, receiver_m = channel.rays[0].points_m
    for axes, up, view in zip(grid[:, 0], (1, 2), ("above", "the side"), strict=True):
        axes.add_patch(Rectangle((0, 0), size_m[0], size_m[up], fc="#F3F0E0", ec="black"))
        for ray in reversed(channel.rays):
            bounces = len(ray.surfaces)
            axes.plot(*ray.points_m[:, [0, up]].T, color=_COLOURS[bounces], lw=2 - 0.75 * bounces)
        axes.plot(*transmitter_m[[0, up]], "k^", ms=7, label="Transmitter")
        axes.plot(*receiver_m[[0, up]], "kv", ms=7, label="Receiver")
        axes.set(xlabel="x (m)", ylabel=f"{'xyz'[up]} (m)", title=f"The rays from {view}")
    for axes, angle in zip(grid[:, 1], ("azimuth", "elevation"), strict=True):
        x, y = channel.paths.delay_ns, getattr(channel.paths, f"{angle}_deg")
        axes.plot(x[channel.diffuse], y[channel.diffuse], ".", color=MUTED, label="Diffuse")
        for bounces, kind in enumerate(_KINDS):
            own = ~channel.diffuse & (channel.bounces == bounces)
            axes.plot(x[own], y[own], "*oD"[bounces], color=_COLOURS[bounces], label=kind)
        axes.set(xlabel="Delay (ns)", ylabel=f"{angle.title()} (deg)", title=f"Each path's {angle}")
    handles = [handle for axes in grid[0] for handle in axes.get_legend_handles_labels()[0]]
    figure.legend(handles=handles, loc="outside upper center", ncols=6, columnspacing=1)
    letter(grid.T)
    return figure
