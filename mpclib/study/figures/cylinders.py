"""The simulated cylinders: the set-up, and the estimates."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from mpclib.estimators.result import Estimate
from mpclib.evaluation.association import Scales
from mpclib.model.paths import Paths
from mpclib.plots.style import (
    ALERT,
    COLOURS,
    LABELS,
    MARKERS,
    MUTED,
    OTHERS,
    letter,
    panels,
    styled,
)
from mpclib.scenes.cylinders import CYLINDERS_M, TRANSMITTER_M

_HEADINGS = {"azimuth_deg": "az. (deg)", "elevation_deg": "el. (deg)", "delay_ns": "delay (ns)"}


@styled
def setup_figure(truth: Paths, aperture_m: float) -> Figure:
    """A plan to scale, with each cylinder's true path in the legend."""
    figure, axes = panels(height_in=4.0, width_in=6.0)
    for k, (x, y, _) in enumerate(CYLINDERS_M):
        axes.plot([TRANSMITTER_M[0], x], [TRANSMITTER_M[1], y], color=MUTED, lw=0.5)
        axes.plot([0, x], [0, y], color=OTHERS[0], lw=0.5)
        path = f"{truth.delay_ns[k]:.2f} ns, {truth.azimuth_deg[k]:.1f}°, {truth.gain_db[k]:.1f} dB"
        axes.plot(x, y, "ko", label=f"{k + 1}: {path}")
        axes.annotate(str(k + 1), (x, y), (4, 2), textcoords="offset points")
    axes.plot(*TRANSMITTER_M[:2], "*", color=ALERT, ms=10, label="Transmitter")
    axes.plot([-aperture_m / 2, aperture_m / 2], [0, 0], "k", lw=3, label="Array")
    axes.set(xlabel="x (m)", ylabel="y (m)", xlim=(-0.8, 0.7), aspect="equal")
    axes.set_title("The simulated set-up, from above")
    figure.legend(loc="outside right center")
    return figure


@styled
def estimates_figure(
    truth: Paths, estimates: Mapping[tuple[str, str], Estimate], cells: Mapping[str, Scales]
) -> Figure:
    """A column for each sounder: the estimates (by sounder and algorithm), and a close-up of
    cylinders 2 and 3.
    """
    figure, grid = panels(2, len(cells), height_in=5.0, sharex="row", sharey="row", squeeze=False)
    for (whole, close), (sounder, cell) in zip(grid.T, cells.items(), strict=True):
        box = Rectangle((11.6, 66), cell.delay_ns, cell.angle_deg, fc="#D8D8D8", label="One cell")
        whole.add_patch(box)
        for axes in (whole, close):
            # The sizes differ, so that markers in the same place do not hide each other.
            for name, size in zip(LABELS.values(), (7, 11, 5), strict=True):
                found = estimates[sounder, name].paths
                look = {"color": COLOURS[name], "mfc": "none", "ms": size, "label": name}
                axes.plot(found.delay_ns, found.azimuth_deg, MARKERS[name], **look)
            axes.plot(truth.delay_ns, truth.azimuth_deg, "k+", mew=0.8, label="True path")
            for number, point in enumerate(zip(truth.delay_ns, truth.azimuth_deg, strict=True), 1):
                axes.annotate(str(number), point, (-13, 0), textcoords="offset points")
            axes.set_xlabel("Delay (ns)")
        whole.set(title=sounder, xlim=(6.2, 13.6), ylim=(64, 100))
        close.set(title="Cylinders 2 and 3", xlim=(9.8, 11.1), ylim=(79.5, 91.5))
    figure.supylabel("Azimuth (deg)", size="medium")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.suptitle("Simulated cylinders, estimated as narrowband plane waves")
    letter(grid)
    return figure


def error_table(errors: Mapping[tuple[str, str], pd.DataFrame]) -> pd.DataFrame:
    """The layout of the paper's Table III, from the errors by sounder and algorithm, each with a
    row per cylinder.
    """
    blocks: dict[str, list[pd.DataFrame]] = {}
    for (sounder, name), block in errors.items():
        named = block.rename(
            columns={key: f"{name} {heading}" for key, heading in _HEADINGS.items()}, index=str
        )
        blocks.setdefault(sounder, []).append(pd.concat([named, named.mean().to_frame("mean").T]))
    table = pd.concat({sounder: pd.concat(row, axis=1) for sounder, row in blocks.items()})
    return table.reset_index(names=["Sounder", "Cylinder"])
