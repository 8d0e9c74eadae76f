"""Estimates against their truth: the distributions of their errors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from mpclib.evaluation.association import Association, Scales
from mpclib.plots.style import COLOURS, letter, panels, styled

if TYPE_CHECKING:
    import pandas as pd

_ERROR_AXES = {
    "azimuth_deg": ("Azimuth error (deg)", (1e-3, 50)),
    "elevation_deg": ("Elevation error (deg)", (1e-3, 50)),
    "delay_ns": ("Delay error (ns)", (1e-4, 5)),
    "gain_db": ("Gain error (dB)", (1e-3, 50)),
}


@styled
def error_cdf_figure(pairs: pd.DataFrame, runs: pd.DataFrame, cell: Scales) -> Figure:
    """For each run, the share of its matched paths whose error is at most x; the tables are those
    of one sounder.

    A match must lie within the `cell`, and the errors that therefore cannot occur are shaded.
    """
    figure, grid = panels(2, 2, height_in=4.4, sharey=True)
    counts = runs.groupby("run")[["matched", "false"]].sum()
    edges = (cell.angle_deg, cell.angle_deg, cell.delay_ns, cell.gain_db)
    for axes, (key, (label, limits)), edge in zip(
        grid.flat, _ERROR_AXES.items(), edges, strict=True
    ):
        for run, errors in pairs.groupby("run", sort=False)[key]:
            tally = f"{run}: {counts.matched[run]} matched, {counts['false'][run]} false"
            colour, dashes = COLOURS[run.partition(",")[0]], ":" if "on grid" in run else "-"
            axes.ecdf(errors.clip(limits[0] / 2), label=tally, color=colour, ls=dashes)
        axes.axvspan(edge, limits[1], color="#E8E8E8", lw=0)
        axes.text(edge * 1.25, 0.04, "too far to match", rotation=90, fontsize=8)
        axes.set(xscale="log", xlim=limits, xlabel=label, ylabel="Share of matched paths")
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=2,
        handlelength=2.8,
    )
    figure.suptitle(runs.sounder.iloc[0])
    letter(grid)
    return figure


@styled
def error_scatter_figure(pairings: Mapping[str, Association], cell: Scales) -> Figure:
    """Each matched estimate as seen from its true path, which lies at the origin.

    The colour is its error in gain.
    """
    figure, grid = panels(2, 3, height_in=5.1, sharex=True, sharey=True)
    for axes, (run, pairs) in zip(grid.flat, pairings.items(), strict=False):
        errors = pairs.errors
        cells = np.array(
            [errors["delay_ns"] / cell.delay_ns, errors["azimuth_deg"] / cell.angle_deg]
        )
        gain_db = abs(errors["gain_db"]).clip(1e-2)
        # The accurate ones on top, where they would otherwise be buried.
        order = np.argsort(-gain_db)
        inside = cells[:, order].clip(-0.4, 0.4)
        dots = axes.scatter(*inside, 11, gain_db[order], norm=LogNorm(1e-2, cell.gain_db), lw=0)
        tally = f"{pairs.matched} matched, {pairs.false} false"
        axes.set_title(f"{run}\n{tally}\nmedian {np.median(np.hypot(*cells)):.2g} cells")
        axes.set(xlabel="Delay error (cells)", ylabel="Azimuth error (cells)")
        axes.label_outer()
    figure.colorbar(dots, ax=grid, label="Gain error (dB)", pad=0.02, aspect=30, format="{x:g}")
    letter(grid)
    return figure
