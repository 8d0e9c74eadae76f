"""What the calibration found: a panel for each part of the instrument that needed a correction."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mpclib.model.calibration import Calibration
from mpclib.model.paths import to_db
from mpclib.plots.style import ALERT, OTHERS, letter, panels, styled

_TITLES = {
    "tone_gain": "Frequency response",
    "element_gain": "Elements",
    "element_delay_ns": "Elements' delays",
    "element_offset_m": "Elements' positions",
    "bow_m": "Bow",
    "coupling": "Coupling",
    "tx_element_gain": "Transmit elements",
    "view_gain": "Views",
    "pattern_gain": "Pattern's correction",
}
# Each is drawn in a thousandth of its field's unit.
_LABELS = {
    "element_delay_ns": "Delay (ps)",
    "element_offset_m": "Offset (mm)",
    "bow_m": "Along the boresight (mm)",
}
_FEW_MARKS = 70  # more would run together at their full size


@styled
def corrections(calibration: Calibration) -> Figure:
    """The panels on a page of their own, two to a row."""
    count = max(len(correction_panels(calibration)), 1)
    figure, axes = panels((count + 1) // 2, min(count, 2), squeeze=False)
    letter(draw_corrections(axes.ravel(), calibration))
    return figure


def correction_panels(calibration: Calibration | None) -> list[str]:
    """The fields that get a panel."""
    return [name for name in _TITLES if getattr(calibration, name, None) is not None]


def draw_corrections(axes: np.ndarray, calibration: Any) -> np.ndarray:
    """Draws the panels, removes the axes that are left over, and returns the others.

    The calibration may be None.
    """
    names = correction_panels(calibration)
    for panel, name in zip(axes, names, strict=False):
        values = getattr(calibration, name)
        panel.set_title(_TITLES[name])
        panel.locator_params("x", nbins=5, steps=None, integer=name != "tone_gain")
        if name == "tone_gain":
            _gains(panel, values, "Frequency (GHz)", calibration.frequency_hz / 1e9)
        elif name == "pattern_gain":
            azimuth_deg = np.linspace(-90, 90, 181)
            gain = calibration.pattern_factor(azimuth_deg, 0 * azimuth_deg)
            _gains(panel, gain, "Local azimuth at elevation 0 (deg)", azimuth_deg)
        elif name == "view_gain":
            _gains(panel, values, "View")
        elif name == "coupling":
            _coupling(panel, values)
        elif name in _LABELS:
            _elements(panel, 1e3 * values, _LABELS[name])
        else:
            _gains(panel, *_by_element(values))
    for panel in axes[len(names) :]:
        panel.remove()
    return axes[: len(names)]


def _by_element(values: np.ndarray) -> tuple[np.ndarray, str]:
    """The views (views, elements, ...) end to end, or one if all are equal; and the axis' label."""
    if np.allclose(values, values[0], equal_nan=True):
        return values[0], "Element"
    return np.concatenate(values), "Element, view after view"


def _gains(axes: Axes, gain: np.ndarray, label: str, x: np.ndarray | None = None) -> None:
    """A complex gain as curves over `x`, or else as a mark for each of some things."""
    separate, live, twin = x is None, gain != 0, axes.twinx()
    x = np.arange(len(gain)) + 1 if x is None else x
    curves = (
        (axes, to_db(abs(gain[live]) ** 2), "Gain (dB)", OTHERS[0], "o", 0.1),
        (twin, np.angle(gain[live], deg=True), "Phase (deg)", OTHERS[4], "x", 1.0),
    )
    size = 5 if len(x) < _FEW_MARKS else 1.5
    for panel, y, name, colour, marker, least in curves:
        panel.plot(x[live], y, marker if separate else "-", color=colour, markersize=size)
        panel.set_ylabel(name, color=colour)
        reach = max(1.15 * abs(y).max(initial=0), least)
        panel.set_ylim(-reach, reach)
    if not live.all():
        axes.plot(x[~live], 0 * x[~live] + axes.get_ylim()[0], "^", color=ALERT, clip_on=False)
        axes.set_title(f"{axes.get_title()} (triangles: dead)")
    twin.grid(False)
    twin.spines["right"].set_visible(True)
    axes.set_xlabel(label)


def _elements(axes: Axes, values: np.ndarray, label: str) -> None:
    """Real values (views, elements), or (views, elements, 3) along x, y and z."""
    values, counting = _by_element(values)
    x = np.arange(len(values)) + 1
    size = 3 if len(x) < _FEW_MARKS else 1.5
    columns = np.atleast_2d(values.T)
    for y, name, marker, colour in zip(columns, "xyz", "o^s", OTHERS[::2], strict=False):
        axes.plot(x, y, marker, color=colour, markersize=size, label=name)
    if len(columns) > 1:
        axes.margins(y=0.2)
        axes.legend(loc="upper right", ncols=3, handletextpad=0, columnspacing=0.5, borderaxespad=0)
    axes.set(xlabel=counting, ylabel=label)


def _coupling(axes: Axes, coupling: np.ndarray) -> None:
    """The row of the element that picks up most. A whole matrix would be too fine to see."""
    power = abs(coupling - np.eye(coupling.shape[1])) ** 2
    view, element = divmod(power.sum(axis=-1).argmax(), power.shape[1])
    row = power[view, element][None]
    _elements(axes, np.where(row > 0, to_db(row), np.nan), "Coupling (dB)")
    where = "" if np.allclose(power, power[0]) else f" of view {view + 1}"
    axes.set_title(f"Coupling into element {element + 1}{where}")
