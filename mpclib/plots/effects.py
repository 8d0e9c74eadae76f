"""Two estimates of one scene side by side, over what each leaves in the residual."""

from __future__ import annotations

from collections.abc import Mapping

from matplotlib.figure import Figure

from mpclib.estimators.result import Estimate
from mpclib.evaluation import associate
from mpclib.model.beamspace import power_profile
from mpclib.model.paths import Paths, to_db
from mpclib.model.sounder import Measurement
from mpclib.plots.style import ALERT, COLOURS, db_bar, letter, panels, power_image, styled


@styled
def failure_and_remedy(truth: Paths, measurement: Measurement, estimates: Mapping[str, Estimate]) -> Figure:
    """For one view that faces azimuth 90 deg. Each map is the residual's largest power over elevation."""
    sounder = measurement.sounder
    figure, grid = panels(1, len(estimates), height_in=3.1, sharey=True)
    for axes, (title, estimate) in zip(grid, estimates.items(), strict=True):
        profile = power_profile(Measurement(estimate.residual, sounder))
        level_db = to_db(profile.power.max(axis=1).T / sounder.noise_power)
        image = power_image(axes, profile.delay_ns, profile.azimuth_deg, level_db, range_db=50, top_db=60)
        image.set(cmap="Greys", alpha=0.8, interpolation="nearest")
        pairs = associate(truth, estimate.paths, sounder)
        marks = {
            "false": (estimate.paths[pairs.false_index], "x", ALERT, 4.5),
            "matched": (estimate.paths[pairs.estimate_index], "o", COLOURS["RiMAX"], 9),
            "true": (truth, "+", COLOURS["truth"], 7),
        }
        for label, (paths, marker, colour, size) in marks.items():
            axes.plot(paths.delay_ns, paths.azimuth_deg, marker, color=colour, mfc="none", ms=size, label=label)
        reach_ns = min(sounder.window_ns, 1.25 * truth.delay_ns.max() + 2)
        margin_deg = 0.3 * (truth.azimuth_deg.max() - truth.azimuth_deg.min())
        limits_deg = truth.azimuth_deg.min() - margin_deg, truth.azimuth_deg.max() + margin_deg
        axes.set(xlabel="Delay (ns)", title=f"{title}: {pairs.false} false", xlim=(0, reach_ns), ylim=limits_deg)
    grid[0].set_ylabel("Azimuth (deg)")
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    db_bar(figure, image, grid, "Residual over noise (dB)")
    letter(grid)
    return figure
