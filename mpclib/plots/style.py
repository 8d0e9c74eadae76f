"""One look for every figure: a colour per algorithm, a perceptual map, and legible text."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.rcsetup import cycler

from mpclib.model.paths import to_db

# Okabe and Ito's palette, which readers with a colour deficiency can tell apart; the markers
# survive grey print.
COLOURS = {"CLEAN": "#E69F00", "SAGE": "#009E73", "RiMAX": "#0072B2", "truth": "#000000"}
MARKERS = {"CLEAN": "s", "SAGE": "^", "RiMAX": "o", "truth": "+"}
LABELS = {"clean": "CLEAN", "sage": "SAGE", "rimax": "RiMAX"}
# For whatever is not an algorithm, so that the three colours above keep one meaning.
OTHERS = ("#332288", "#CC3311", "#AA4499", "#777777", "#999933", "#33BBEE")
ALERT, MUTED = "#CC3311", "#999999"
COLOUR_MAP = "viridis"
PAGE_IN = 7.2

_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "figure.titlesize": 10,
    "legend.fontsize": 8,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "axes.prop_cycle": cycler(color=OTHERS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#E5E5E5",
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.3,
    "lines.markersize": 4.5,
    "legend.framealpha": 0.9,
    "legend.edgecolor": "#DDDDDD",
    "image.cmap": COLOUR_MAP,
    "pdf.fonttype": 42,
}

_Draw = TypeVar("_Draw", bound=Callable[..., Any])


def style() -> Any:
    """A context with this look, after which the user's own Matplotlib settings return."""
    return matplotlib.style.context(["default", _STYLE])


def use_style() -> None:
    """Take this look for good, as a notebook does."""
    matplotlib.style.use(["default", _STYLE])


def styled(draw: _Draw) -> _Draw:
    """Decorates a drawing function, so that it runs under `style()`."""
    return style()(draw)


def panels(
    rows: int = 1,
    columns: int = 1,
    *,
    height_in: float | None = None,
    width_in: float = PAGE_IN,
    **options: Any,
) -> tuple[Figure, Any]:
    """A figure and its axes, like `pyplot.subplots`, but known to no window."""
    figure = Figure(figsize=(width_in, height_in or 0.4 + 2.3 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def power_image(
    axes: Axes,
    x: np.ndarray,
    y: np.ndarray,
    power_db: np.ndarray,
    range_db: float = 60.0,
    top_db: float | None = None,
) -> AxesImage:
    """Draws `power_db` (x, y) over evenly spaced axes, from `top_db` or its peak downwards."""
    top_db = float(power_db.max()) if top_db is None else top_db
    half_x, half_y = (
        (axis[-1] - axis[0]) / (2 * len(axis) - 2) if len(axis) > 1 else 0.5 for axis in (x, y)
    )
    axes.grid(False)
    return axes.imshow(
        np.maximum(power_db, top_db - range_db).T,
        extent=(x[0] - half_x, x[-1] + half_x, y[0] - half_y, y[-1] + half_y),
        origin="lower",
        aspect="auto",
        vmin=top_db - range_db,
        vmax=top_db,
    )


def db_bar(figure: Figure, image: ScalarMappable, axes: Any, label: str = "Power (dB)") -> Colorbar:
    """A labelled colour bar beside one or several axes."""
    return figure.colorbar(image, ax=axes, label=label, pad=0.02, aspect=25)


def mark_sizes(power: np.ndarray, least: float, growth: float, range_db: float) -> np.ndarray:
    """Marker areas that grow over the top `range_db` of these powers."""
    power_db = to_db(power)
    return least + growth * (1 + (power_db - power_db.max(initial=-np.inf)) / range_db).clip(0) ** 2


def letter(axes: Any) -> None:
    """Puts (a), (b), ... before the panels' titles, so that the text can point at them."""
    for index, panel in enumerate(np.ravel(axes)):
        title = panel.get_title()
        panel.set_title("")
        panel.set_title(f"({chr(ord('a') + index)}) {title}".rstrip(), loc="left")
