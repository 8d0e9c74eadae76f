"""The room: its rays, its paths, and what they add up to."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from mpl_toolkits.mplot3d import Axes3D

from mpclib.model.paths import Paths, to_db
from mpclib.plots.style import ALERT, MUTED, OTHERS, PAGE_IN, letter, panels, styled
from mpclib.scenes.room import Channel

_KINDS = (("Direct", ALERT, "*", 90), ("Single bounce", OTHERS[0], "o", 26), ("Double bounce", OTHERS[5], "D", 15))


def space_axes(figure: Figure, box: tuple[float, float, float, float]) -> Axes3D:
    """3-D axes that draw in the order of the calls, in a fixed box: automatic layout cannot measure them."""
    return figure.add_axes(Axes3D(figure, box, computed_zorder=False))


@styled
def images_figure(size_m: Sequence[float], receiver_m: np.ndarray, images_m: np.ndarray, ray_m: np.ndarray) -> Figure:
    """A side view of the room among its mirrored copies. `images_m` (n, 3) starts with the transmitter, and ends
    with the image that the ray through the points `ray_m` comes from."""
    figure, axes = panels(height_in=3.9)
    width, _, height = size_m
    for x, _, z in images_m:
        corner = (x // width * width, z // height * height)
        axes.add_patch(Rectangle(corner, width, height, fill=False, color=MUTED, lw=0.6))
    axes.add_patch(Rectangle((0, 0), width, height, facecolor="#F3F0E0", edgecolor="black"))
    axes.plot(*images_m[0, ::2], "*", color=ALERT, ms=11, label="Transmitter", zorder=3)
    axes.plot(*images_m[1:, ::2].T, "*", color=ALERT, mfc="white", ms=9, label="Its images")
    axes.plot(*receiver_m[::2], "kv", ms=7, label="Receiver", zorder=3)
    axes.plot(*ray_m[:, ::2].T, color=OTHERS[0], label="A ray")
    axes.plot(*np.array([images_m[-1], receiver_m])[:, ::2].T, "--", color=OTHERS[0], lw=1, label="The same, unfolded")
    axes.set(xlabel="x (m)", ylabel="Height z (m)")
    axes.grid(False)
    axes.legend(loc="upper left")
    return figure


@styled
def fresnel_figure(incidence_deg: np.ndarray, coefficients: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> Figure:
    """Each surface's reflection coefficients for the field (across, in) the plane of incidence."""
    figure, axes = panels(height_in=2.6)
    for colour, (name, (across, within)) in zip(OTHERS, coefficients.items(), strict=False):
        axes.plot(incidence_deg, to_db(abs(across) ** 2), color=colour, label=f"{name}: field across the plane")
        axes.plot(incidence_deg, to_db(abs(within) ** 2), "--", color=colour, label=f"{name}: field in the plane")
    axes.set(xlabel="Angle of incidence, from the normal (deg)", ylabel="Reflected power (dB)")
    axes.set(xlim=(0, 90), ylim=(-40, 1))
    axes.legend(loc="lower left")
    return figure


@styled
def ground_truth_figure(channel: Channel, size_m: Sequence[float]) -> Figure:
    """The paths over azimuth, delay and elevation, and the specular rays in the room."""
    figure = Figure(figsize=(PAGE_IN, 7.0))
    cloud, room = (space_axes(figure, box) for box in ((0, 0.44, 0.9, 0.58), (0, 0.02, 0.92, 0.42)))
    paths = channel.paths
    points = np.stack([paths.azimuth_deg, paths.delay_ns, paths.elevation_deg])
    cloud.scatter(*points[:, channel.diffuse], s=4, color=MUTED, label="Diffuse", depthshade=False)
    for bounces, (name, colour, marker, area) in reversed(list(enumerate(_KINDS))):
        chosen = ~channel.diffuse & (channel.bounces == bounces)
        cloud.scatter(*points[:, chosen], s=area, color=colour, marker=marker, label=name, depthshade=False)
        for azimuth, delay, elevation in points[:, chosen].T:
            cloud.plot([azimuth] * 2, [delay] * 2, [-90, elevation], color=colour, lw=0.4, zorder=0)
        for ray in (ray for ray in channel.rays if len(ray.surfaces) == bounces):
            room.plot(*ray.points_m.T, color=colour, lw=(2.2, 1.2, 0.6)[bounces], clip_on=False)
    cloud.set(xlabel="Azimuth (deg)", ylabel="Delay (ns)", zlabel="Elevation (deg)", xticks=range(0, 361, 90))
    cloud.set(xlim=(0, 360), ylim=(0, 160), yticks=(0, 50, 100, 150), zlim=(-90, 90), zticks=range(-90, 91, 45))
    cloud.view_init(28, -68)
    cloud.set_box_aspect((1.9, 1.6, 1), zoom=1.1)
    for axis in range(3):
        for corner in np.ndindex(2, 2):
            edge = [np.insert(corner, axis, end) * np.array(size_m) for end in (0, 1)]
            room.plot(*np.transpose(edge), color="black", lw=0.5, clip_on=False)
    for name, point, marker in zip(("Transmitter", "Receiver"), channel.rays[0].points_m, "^v", strict=True):
        room.plot(*point, marker, color="black", ms=7, label=name)
    room.set(xlabel="x (m)", zlabel="z (m)", xticks=(0, 5, 10), yticks=(0, 5, 10, 15), zticks=(0, 3))
    room.set(xlim=(0, size_m[0]), ylim=(0, size_m[1]), zlim=(0, size_m[2]))
    room.set_ylabel("y (m)", labelpad=12)
    room.view_init(24, -28)
    room.set_box_aspect(size_m, zoom=1.5)
    room.grid(False)
    figure.legend(*cloud.get_legend_handles_labels(), loc="upper right", reverse=True)
    figure.legend(*room.get_legend_handles_labels(), loc="lower right")
    figure.text(0.02, 0.97, f"(a) {len(paths)} paths; a line drops from each specular one")
    figure.text(0.02, 0.38, f"(b) The {len(channel.rays)} specular rays")
    return figure


@styled
def clusters_figure(channel: Channel, range_db: float = 80.0) -> Figure:
    """Gain against delay, for all paths and for the first few clusters."""
    figure, pair = panels(1, 2, height_in=2.8, sharey=True, width_ratios=(3, 2))
    delay_ns, gain_db = channel.paths.delay_ns, channel.paths.gain_db
    for axes, title in zip(pair, ("All paths", "The first 20 ns"), strict=True):
        axes.scatter(delay_ns[channel.diffuse], gain_db[channel.diffuse], s=5, color=MUTED, label="Diffuse")
        for bounces, (name, colour, marker, area) in enumerate(_KINDS):
            chosen = ~channel.diffuse & (channel.bounces == bounces)
            axes.scatter(delay_ns[chosen], gain_db[chosen], s=area, color=colour, marker=marker, label=name)
        axes.set(xlabel="Delay (ns)", title=title)
    pair[0].set(ylabel="Gain (dB)", ylim=(gain_db.max() - range_db, gain_db.max() + 4))
    pair[1].set_xlim(delay_ns.min() - 1, delay_ns.min() + 20)
    pair[0].legend(ncols=2, columnspacing=0.8, handletextpad=0.2)
    letter(pair)
    return figure


@styled
def impulse_figure(paths: Paths, responses: Mapping[str, tuple[np.ndarray, np.ndarray]], last_ns: float) -> Figure:
    """A panel for each (delays in ns, impulse response), over the true paths."""
    figure, grid = panels(len(responses), height_in=0.5 + 1.45 * len(responses), sharex=True, squeeze=False)
    column = grid[:, 0]
    for axes, (title, (delay_ns, response)) in zip(column, responses.items(), strict=True):
        axes.plot(delay_ns, to_db(abs(response) ** 2), lw=0.9, label="Impulse response")
        axes.plot(paths.delay_ns, paths.gain_db, ".", color=ALERT, ms=3, label="Paths")
        axes.set(title=title, ylabel="Gain (dB)", ylim=paths.gain_db.max() + np.array([-50, 5]))
    column[-1].set(xlabel="Delay (ns)", xlim=(0, last_ns))
    column[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0.1)
    letter(column)
    return figure
