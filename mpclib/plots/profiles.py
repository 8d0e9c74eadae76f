"""Power profiles of a measurement, and the paths that are found in them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from mpclib.model.beamspace import Axis, Profile
from mpclib.model.paths import Paths, to_db
from mpclib.plots.charts import Chart, fill
from mpclib.plots.style import COLOURS, MUTED, PAGE_IN, letter, styled

LABELS: dict[Axis, str] = {"azimuth": "Azimuth (deg)", "elevation": "Elevation (deg)", "delay": "Delay (ns)"}
_PAIRS: tuple[tuple[Axis, Axis], ...] = (("azimuth", "elevation"), ("delay", "azimuth"), ("delay", "elevation"))
_RANGE_DB = 50.0


def grid_of(profile: Profile, axis: Axis) -> np.ndarray:
    """The profile's sample points along the named axis."""
    return {"azimuth": profile.azimuth_deg, "elevation": profile.elevation_deg, "delay": profile.delay_ns}[axis]


def _map(profile: Profile, pair: tuple[Axis, Axis], top: float, title: str = "") -> Chart:
    image = grid_of(profile, pair[0]), grid_of(profile, pair[1]), to_db(profile.over(*pair) / top)
    return Chart(LABELS[pair[0]], LABELS[pair[1]], title, image=image, top_db=0, range_db=_RANGE_DB)


@styled
def profiles_and_progress(
    views: Mapping[str, Profile], combined: Profile, peaks: Sequence[Chart], progress: Sequence[Chart]
) -> Figure:
    """The 2-D profiles of each view and of all together, then a row of `peaks` and a row of `progress`.

    Each column of maps is in dB below the combined profile's peak in that column, so the views compare.
    """
    tops = {pair: float(combined.over(*pair).max()) for pair in _PAIRS}
    parts: dict[str, Sequence[Sequence[Chart]]] = {
        "(a) 2-D profiles of each view": [
            [_map(view, pair, top, name) for pair, top in tops.items()] for name, view in views.items()
        ],
        "(b) 2-D profiles of the views combined": [[_map(combined, pair, top) for pair, top in tops.items()]],
        "(c) 1-D profiles of the views combined, and the peaks that define the search regions": [peaks],
        "(d) CLEAN, one path in each round": [progress],
    }
    heights_in = [1.6 * len(views) + 0.2, 1.8, 1.9, 2.2]
    figure = Figure(figsize=(PAGE_IN, sum(heights_in)), layout="constrained")
    strips = figure.subfigures(len(parts), height_ratios=heights_in, squeeze=False)
    for part, (title, rows) in zip(strips.flat, parts.items(), strict=True):
        part.suptitle(title, x=0.01, ha="left")
        grid = part.subplots(len(rows), len(rows[0]), squeeze=False)
        images = [fill(grid[i, j], chart) for i, row in enumerate(rows) for j, chart in enumerate(row)]
        if images[0]:
            part.colorbar(images[0], ax=grid, label="Relative power (dB)", pad=0.02, aspect=14 * len(rows))
    return figure


@styled
def before_and_after(profile: Profile, truth: Paths, estimate: Paths, name: str) -> Figure:
    """The profile over delay and azimuth, the paths that the estimator `name` makes of it, and both against truth."""
    figure = Figure(figsize=(PAGE_IN, 4.9), layout="constrained")
    upper, lower = figure.subfigures(2, squeeze=False).flat
    left, right = upper.subplots(1, 2)
    below = lower.subplots()
    pair, window_ns = _PAIRS[1], (0, profile.delay_ns[-1])
    image = fill(left, _map(profile, pair, float(profile.over(*pair).max()), "What a Fourier transform shows"))
    assert image is not None

    top_db, weakest_first = truth.gain_db.max(initial=-300.0), estimate.strongest_first()[::-1]
    found_db = weakest_first.gain_db - top_db
    fill(right, Chart(LABELS["delay"], LABELS["azimuth"], f"The paths that {name} finds"))
    right.scatter(weakest_first.delay_ns, weakest_first.azimuth_deg, 14, found_db, norm=image.norm, ec="white", lw=0.3)
    for axes in (left, right):
        axes.set(xlim=window_ns, ylim=(0, 360), yticks=range(0, 361, 90))
    upper.colorbar(image, ax=[left, right], label="Relative power (dB)", pad=0.02)

    envelope_db = to_db(profile.power.max(axis=(0, 1)) / profile.power.max())
    below.plot(profile.delay_ns, envelope_db, color=MUTED, linewidth=0.6, label="Fourier transform, best direction")
    below.plot(truth.delay_ns, truth.gain_db - top_db, ".", color=COLOURS["truth"], markersize=2.5, label="true paths")
    below.plot(weakest_first.delay_ns, found_db, "o", color=COLOURS[name], mfc="none", mew=0.8, ms=5, label=name)
    fill(below, Chart(LABELS["delay"], "Relative power (dB)", "Against the truth", xlim=window_ns, ylim=(-70, 5)))
    below.legend(loc="upper right", ncols=3, columnspacing=1, handlelength=1.2)
    letter([left, right, below])
    return figure
