"""Plain panels of curves, points and power maps, so that a notebook states a figure in one
expression.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from numpy.typing import ArrayLike

from mpclib.model.paths import to_db
from mpclib.plots.style import (
    ALERT,
    COLOURS,
    MARKERS,
    OTHERS,
    PAGE_IN,
    db_bar,
    letter,
    panels,
    power_image,
    styled,
)

Series = Mapping[str, tuple[ArrayLike, ArrayLike]]


@dataclass(frozen=True, eq=False)
class Chart:
    """One panel. `lines`, `guides` (dashed) and `points` map a legend entry to (x, y).

    An entry that starts with an algorithm's name, or with "truth", takes that one's colour and
    marker; one that starts with "_" stays out of the legend. `image` is (x, y, decibels of shape
    (x, y)), drawn from `top_db` (default: its peak) down by `range_db`; `bar` labels its colours.
    `log` names the logarithmic axes, as in "xy". `legend` is one of Matplotlib's locations, or
    None.
    """

    xlabel: str
    ylabel: str
    title: str = ""
    lines: Series = field(default_factory=dict)
    guides: Series = field(default_factory=dict)
    points: Series = field(default_factory=dict)
    image: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
    range_db: float = 60.0
    top_db: float | None = None
    bar: str = "Power (dB)"
    xlim: tuple[float, float] | None = None
    ylim: tuple[float, float] | None = None
    log: str = ""
    legend: Any = "best"


@styled
def draw(*charts: Chart, columns: int | None = None, height_in: float | None = None) -> Figure:
    """The charts side by side, or in full rows of `columns`. Maps on one scale share a bar."""
    columns = columns or len(charts)
    rows = len(charts) // columns
    width_in = PAGE_IN if columns > 1 else 0.8 * PAGE_IN
    figure, grid = panels(rows, columns, height_in=height_in, width_in=width_in, squeeze=False)
    scales: dict[tuple[Any, ...], list[AxesImage]] = {}
    for axes, chart in zip(grid.flat, charts, strict=True):
        if image := _fill(axes, chart):
            scales.setdefault((chart.bar, *image.get_clim()), []).append(image)
    for (label, *_), images in scales.items():
        db_bar(figure, images[0], [image.axes for image in images], label)
    if len(charts) > 1:
        letter(grid)
    return figure


def _fill(axes: Axes, chart: Chart) -> AxesImage | None:
    """Draws one chart into the given axes, and returns its map if it has one."""
    image = None
    if chart.image is not None:
        image = power_image(axes, *chart.image, chart.range_db, chart.top_db)
        image.set_interpolation("nearest")  # shows the cells as they are, and keeps the file small
        axes.autoscale(False)
    colours = cycle((ALERT, "white") if image else OTHERS)
    for label, (x, y) in chart.lines.items():
        axes.plot(x, y, color=_colour(label, colours), label=label)
    for (label, (x, y)), dashes in zip(chart.guides.items(), cycle(("--", ":", "-."))):
        axes.plot(x, y, dashes, color="black", linewidth=0.9, label=label)
    shapes = cycle("oxDv")
    for label, (x, y) in chart.points.items():
        colour = _colour(label, colours)
        marker = MARKERS.get(_first_word(label)) or next(shapes)
        axes.plot(x, y, marker, color=colour, mfc="none", ms=7, mew=1.1, label=label)
    axes.set(xlabel=chart.xlabel, ylabel=chart.ylabel, title=chart.title)
    axes.set(**{f"{axis}scale": "log" for axis in chart.log})
    axes.set_xlim(chart.xlim)
    axes.set_ylim(chart.ylim)
    if chart.legend and axes.get_legend_handles_labels()[0]:
        axes.legend(loc=chart.legend, facecolor="#CCCCCC" if image else "white", handlelength=1.5)
    return image


def _first_word(label: str) -> str:
    return label.lstrip("_").partition(" ")[0].rstrip(",:")


def _colour(label: str, spare: Iterator[str]) -> str:
    return COLOURS.get(_first_word(label)) or next(spare)


def over_azimuth(
    title: str, azimuth_deg: np.ndarray, snr: Mapping[str, np.ndarray], points: Series
) -> Chart:
    """Power profiles over the noise, as ratios.

    `points` are (azimuth, ratio); the highest sets the scale.
    """
    lines = {name: (azimuth_deg, to_db(curve)) for name, curve in snr.items()}
    marks = {name: (x, to_db(y)) for name, (x, y) in points.items()}
    top_db = max(np.max(y, initial=0) for _, y in marks.values())
    look: dict[str, Any] = {"ylim": (-5, 1.3 * top_db), "legend": "upper right"}
    return Chart("Azimuth (deg)", "Power over the noise (dB)", title, lines, points=marks, **look)


def over_delay_and_azimuth(
    title: str,
    paths: Mapping[str, np.ndarray],
    snr: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None,
    **options: Any,
) -> Chart:
    """Marks sets of path parameters (K, 3), on top of `snr` = (delays, azimuths, ratios by delay,
    azimuth, elevation).

    The picture shows the largest ratio over elevation. `options` are further fields of the `Chart`.
    """
    image = None if snr is None else (snr[0], snr[1], to_db(snr[2].max(axis=2)))
    points = {name: (mus[:, 0], mus[:, 1]) for name, mus in paths.items()}
    return Chart("Delay (ns)", "Azimuth (deg)", title, points=points, image=image, **options)
