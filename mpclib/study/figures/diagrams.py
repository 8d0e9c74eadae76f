"""Drawings that hold no data: the method, the instrument, the coordinates and the flow charts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle, Wedge
from numpy.typing import ArrayLike

from mpclib.model.geometry import direction, wrap_centred
from mpclib.plots.style import ALERT, MUTED, OTHERS, letter, panels, styled

_DATA, _STEP, _JUDGE = "#F2F2F2", "#DCE6F5", "#FBE9D9"  # the colours of three kinds of box
_INK = OTHERS[0]
_PITCH = 2.5  # from one box of a row to the next


def _canvas(axes: Axes, x: tuple[float, float], y: tuple[float, float], title: str = "") -> None:
    axes.set(xlim=x, ylim=y, aspect="equal", title=title)
    axes.set_axis_off()


def _text(axes: Axes, at: Any, text: str, colour: str = "black") -> None:
    axes.text(at[0], at[1], text, ha="center", va="center", color=colour, fontsize=8)


def _box(axes: Axes, x: float, y: float, text: str, colour: str, width: float = 2.0) -> None:
    axes.add_patch(Rectangle((x - width / 2, y - 0.5), width, 1, fc=colour, ec="#555555", lw=0.8))
    _text(axes, (x, y), text)


def _arrow(axes: Axes, *points: Any, colour: str = "#333333", dashes: str = "-") -> None:
    """Through the points, with its head at the last."""
    look: dict[str, Any] = {"color": colour, "linewidth": 1.0, "linestyle": dashes}
    axes.plot(*np.transpose(points[:-1]), **look)
    head = {"arrowstyle": "-|>", "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", points[-1], points[-2], arrowprops=head | look)


def _row(axes: Axes, boxes: Mapping[str, str], onward: Mapping[int, str | None]) -> None:
    """Boxes, as their text and colour, from x = 0 on.

    `onward` labels the arrow from a box to the next, and None leaves that arrow out.
    """
    for index, (text, colour) in enumerate(boxes.items()):
        x = _PITCH * index
        _box(axes, x, 0, text, colour)
        if index and (label := onward.get(index - 1, "")) is not None:
            _arrow(axes, (x - _PITCH + 1, 0), (x - 1, 0))
            _text(axes, (x - _PITCH / 2, 0.2), label)


def _polar(radius: float, angle_deg: ArrayLike) -> np.ndarray:
    return radius * direction(angle_deg, 0.0)[..., :2]


def _arc(axes: Axes, radius: float, start_deg: float, end_deg: float, colour: str) -> None:
    _arrow(axes, *_polar(radius, np.linspace(start_deg, end_deg, 30)), colour=colour)


@styled
def method() -> Figure:
    """Known paths go through a model of the sounder and an estimator, and two scores judge."""
    figure, axes = panels(height_in=2.9)
    _canvas(axes, (-1.1, 11.1), (-2.45, 2.45))
    boxes = {
        "True paths\n$\\alpha_k, \\mu_k$": _DATA,
        "Sounder model\narray, antenna,\nnoise": _STEP,
        "Measurement\n$y$": _DATA,
        "Estimator\nCLEAN, SAGE\nor RiMAX": _STEP,
        "Estimated paths\n$\\hat\\alpha_k, \\hat\\mu_k$": _DATA,
    }
    _row(axes, boxes, {})
    _box(axes, 5, 1.9, "Score with the truth:\npair the paths, measure their errors", _JUDGE, 4.2)
    _arrow(axes, (0, 0.5), (0, 1.9), (2.9, 1.9))
    _arrow(axes, (10, 0.5), (10, 1.9), (7.1, 1.9))
    _arrow(axes, (2.5, 0.5), (2.5, 0.85), (7.5, 0.85), (7.5, 0.5), dashes="--")
    _text(axes, (5, 1.07), "the estimator knows the model $h(\\mu)$")
    _box(axes, 7.5, -1.8, "Score without the truth:\nrebuild $y$, measure the NMSE", _JUDGE, 3.6)
    _arrow(axes, (5, -0.5), (5, -1.8), (5.7, -1.8))
    _arrow(axes, (10, -0.5), (10, -1.8), (9.3, -1.8))
    return figure


@styled
def instrument() -> Figure:
    """The analyser, two paths, and the antenna that a robot moves over a grid."""
    figure, axes = panels(height_in=2.6)
    _canvas(axes, (-0.4, 11.6), (-0.6, 3.6))
    _box(
        axes, 5, 0, "Vector network analyser: sends each tone,\nand records what returns", _STEP, 5
    )
    _arrow(axes, (2.5, 0), (1, 0), (1, 1.75))
    _arrow(axes, (9, 1.2), (9, 0), (7.5, 0))
    axes.plot(1, 2, "k^", ms=10)
    _text(axes, (0.7, 2.6), "transmitting\nantenna")
    _box(axes, 4.6, 3.8, "", MUTED, 4)
    _text(axes, (7, 3.45), "wall")
    _arrow(axes, (1.3, 2), (7.8, 2), colour=ALERT)
    _arrow(axes, (1.3, 2.15), (4.6, 3.3), (7.8, 2.2), colour=ALERT)
    _text(axes, (4.6, 2.35), "paths", ALERT)
    steps = 0.4 * np.arange(5)
    axes.plot(*np.meshgrid(8.2 + steps, 1.2 + steps), "o", color=MUTED, mfc="white")
    axes.plot(9, 1.2, "o", color=_INK, ms=8)
    _text(axes, (10.85, 2.1), "a robot moves\none receiving\nantenna over\nthe grid", _INK)
    return figure


@styled
def plane_wave() -> Figure:
    """Three elements from above, and the extra way d sin(azimuth) from one to the next."""
    figure, axes = panels(height_in=3.0, width_in=4.5)
    _canvas(axes, (-1.4, 2.4), (-1.4, 1.9))
    towards, along = _polar(1, 30), _polar(1, 120)
    for n in (-1, 0, 1):
        _arrow(axes, (0, n) + 1.6 * towards, (0, n) + 0.07 * towards, colour=MUTED)
        _text(axes, (-0.6, n), f"$n = {n}$")
    axes.plot([0, 0, 0], [-1, 0, 1], "ko-", lw=0.9, zorder=3)
    _text(axes, (-0.14, 0.5), "$d$")
    axes.plot([0, 1.35], [0, 0], "k:", lw=0.9)
    _text(axes, (1.75, 0), "broadside")
    _arc(axes, 1.1, 0, 30, _INK)
    _text(axes, (1.24, 0.3), "$\\phi$", _INK)
    axes.plot(*np.add((0, 1), np.outer([0.5, -2.2], along)).T, "k--", lw=0.9)
    _text(axes, (1.35, -1.08), "wavefront")
    axes.plot(*np.outer(towards, [0, 0.5]), color=ALERT, lw=3)
    _text(axes, (0.3, -0.2), "$d\\,\\sin\\phi$", ALERT)
    return figure


@styled
def coordinates(rotation_deg: Sequence[float], azimuth_deg: float) -> Figure:
    """The global angles, and a path's local azimuth in each orientation."""
    figure, (space, local) = panels(1, 2, height_in=3.2)
    _global_angles(space)
    _canvas(local, (-2.1, 2.1), (-1.96, 1.96), "Local azimuths")
    for index, (rotation, colour) in enumerate(zip(rotation_deg, OTHERS, strict=False)):
        front = rotation - 90, rotation + 90
        local.add_patch(Wedge((0, 0), 0.95 + 0.13 * index, *front, width=0.09, fc=(colour, 0.45)))
        _arrow(local, (0, 0), _polar(0.85, rotation), colour=colour)
        seen_deg = float(wrap_centred(azimuth_deg - rotation, 360))
        _arc(local, 0.62 - 0.15 * index, rotation, rotation + seen_deg, colour)
        label = f"facing {rotation:g}°\n$\\phi - \\rho = {seen_deg:+g}$°"
        _text(local, _polar(1.9 if rotation > 180 else 1.5, rotation), label, colour)
    _arrow(local, (0, 0), _polar(1.4, azimuth_deg))
    _text(local, _polar(1.7, azimuth_deg), f"path from\n{azimuth_deg:g}°")
    letter([space, local])
    return figure


def _global_angles(axes: Axes) -> None:
    _canvas(axes, (-0.75, 1.35), (-0.75, 1.4), "Global angles")
    page = np.array([[-0.5, -0.45], [1.0, 0.0], [0.0, 1.0]])  # where x, y and z point on the page
    for tip, name in zip(page, "xyz", strict=True):
        _arrow(axes, (0, 0), 1.15 * tip, colour=MUTED)
        _text(axes, 1.28 * tip, f"${name}$")
    azimuth, elevation, share = 65.0, 42.0, np.linspace(0, 1, 12)
    tip = 1.55 * direction(azimuth, elevation)
    axes.plot(*(np.array([(0, 0, 0), tip * (1, 1, 0), tip]) @ page).T, "k:", lw=0.9)
    _arrow(axes, (0, 0), tip @ page)
    _text(axes, 1.12 * tip @ page, "$u$")
    arcs = (
        (0.6 * direction(azimuth * share, 0.0), "azimuth $\\phi$", (0.15, -0.45)),
        (0.8 * direction(azimuth, elevation * share), "elevation\n$\\theta$", (1.05, 0.28)),
        (0.7 * direction(azimuth, 90 - (90 - elevation) * share), "zenith\nangle", (0.3, 0.8)),
    )
    for (arc, name, at), colour in zip(arcs, OTHERS, strict=False):
        _arrow(axes, *arc @ page, colour=colour)
        _text(axes, at, name, colour)


@styled
def _flow(
    *steps: str, jumps: Sequence[tuple[int, int, str]], onward: Mapping[int, str | None]
) -> Figure:
    """Four steps in a row, and their result. A step that ends in "?" is a decision.

    `jumps` holds further arrows (from, to, label), which run below and above the row in turn.
    """
    figure, axes = panels(height_in=1.65)
    _canvas(axes, (-1.1, 11.1), (-1.25, 1.25))
    boxes = {text: _JUDGE if text.endswith("?") else _STEP for text in steps}
    _row(axes, boxes | {"The list\nof paths": _DATA}, onward)
    for (start, end, label), side in zip(jumps, cycle((-1, 1))):
        corners = np.array([(start, 0.5), (start, 0.85), (end, 0.85), (end, 0.5)]) * (_PITCH, side)
        _arrow(axes, *corners)
        _text(axes, (corners[:, 0].mean(), 1.05 * side), label)
    return figure


def clean_flow() -> Figure:
    return _flow(
        "Find the highest\npeak of the\nresidual",
        "Is it too high\nto be noise?",
        "Add a path there,\nand fit all the\namplitudes",
        "Subtract the\npaths from the\nmeasurement",
        jumps=[(3, 0, "look again"), (1, 4, "no")],
        onward={1: "yes", 3: None},
    )


def sage_flow() -> Figure:
    return _flow(
        "Start from\nrough paths",
        "Expectation:\nsubtract all paths\nbut path $k$",
        "Maximisation:\nfit path $k$ to\nwhat is left",
        "Is the cost\nstill falling?",
        jumps=[(2, 1, "next path"), (3, 1, "yes: another iteration")],
        onward={3: "no"},
    )


def rimax_flow() -> Figure:
    return _flow(
        "Has the whitened\nresidual a peak\nover the threshold?",
        "Add a path there,\nand move all\npaths together",
        "Fit the dense\nmultipath to\nthe residual",
        "Drop any path\nthat is too weak\nor too uncertain",
        jumps=[(3, 0, "look again"), (0, 4, "no")],
        onward={0: "yes", 3: None},
    )


def loop_flow() -> Figure:
    """The extraction loop, in the paper's order."""
    return _flow(
        "Take the highest\npeak in the\nsearch region",
        "Does a rule\nreject it?",
        "Add it, refine all\nthe paths, and\nsubtract them",
        "Is it time\nto stop?",
        jumps=[(3, 0, "no: stay in this region"), (1, 0, "yes: go to the next region")],
        onward={1: "no", 3: "yes"},
    )
