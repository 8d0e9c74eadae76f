"""The first picture: what a beamformer shows of a measurement, beside the paths that an estimator
finds in it.
"""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from scipy.ndimage import uniform_filter1d

from mpclib.model.geometry import wrap_centred
from mpclib.model.measurement import Measurement
from mpclib.model.paths import Paths, to_db
from mpclib.operators.beamspace import power_profile
from mpclib.plots.style import ALERT, COLOURS, db_bar, letter, panels, power_image, styled

_RANGE_DB, _OVERSAMPLING = 50.0, 4
_POWER = "Power (dB; the strongest path is 0)"


@styled
def before_and_after(measurement: Measurement, truth: Paths, estimate: Paths, name: str) -> Figure:
    """The power over delay and azimuth, the paths that the estimator `name` finds, and one cluster
    enlarged.
    """
    profile = power_profile(measurement, oversampling=_OVERSAMPLING)
    delay_ns, azimuth_deg = profile.delay_ns, profile.azimuth_deg
    power = profile.power.max(axis=1).T / profile.power.max()
    truth = truth.folded(measurement.sounder.frequency_hz).strongest_first()
    truth, estimate = (
        paths.scaled(1 / abs(truth.amplitude[0]))
        for paths in (truth, estimate.strongest_first()[::-1])
    )
    truth, estimate = (paths[paths.gain_db > -_RANGE_DB] for paths in (truth, estimate))

    figure, grid = panels(2, 2, height_in=5.4)
    seen, found, near, gains = grid.flat
    # A sidelobe is one cell long, too fine for this scale: the mean over a cell draws their ridge
    # as an even line.
    image = power_image(
        seen, delay_ns, azimuth_deg, to_db(uniform_filter1d(power, _OVERSAMPLING, 0)), _RANGE_DB, 0
    )
    found.plot(
        truth.delay_ns,
        truth.azimuth_deg,
        "+",
        color="#AAAAAA",
        ms=6,
        mew=0.7,
        zorder=0,
        label="True path",
    )
    found.legend(loc="lower right", handletextpad=0)
    found.scatter(
        estimate.delay_ns,
        estimate.azimuth_deg,
        13,
        estimate.gain_db,
        norm=image.norm,
        ec="white",
        lw=0.3,
    )

    # The strongest cluster that lies clear of the first path's sidelobes.
    centre = int(np.argmax(abs(wrap_centred(truth.azimuth_deg - truth.azimuth_deg[0], 360)) > 30))
    x = truth.delay_ns[centre] + np.array([-2, 8])
    y = truth.azimuth_deg[centre] + np.array([-12, 12])
    for axes, title in (
        (seen, "What a beamformer sees"),
        (found, f"What {name} finds in the same data"),
    ):
        axes.add_patch(
            Rectangle((x[0], y[0]), np.ptp(x), np.ptp(y), fill=False, color=ALERT, lw=1.2)
        )
        axes.set(xlim=(0, delay_ns[-1]), ylim=(-10, 370), yticks=range(0, 361, 90), title=title)

    power_image(near, delay_ns, azimuth_deg, to_db(power), _RANGE_DB, 0).set_interpolation(
        "bicubic"
    )
    near.set(xlim=x, ylim=y, title="The red box, enlarged")
    beams = (azimuth_deg > y[0]) & (azimuth_deg < y[1])
    gains.plot(delay_ns, to_db(power[:, beams].max(axis=1)), color="#777777", label="Beamformer")
    true, own = (
        one[(one.azimuth_deg > y[0]) & (one.azimuth_deg < y[1])] for one in (truth, estimate)
    )
    near.plot(true.delay_ns, true.azimuth_deg, "k.")
    near.plot(own.delay_ns, own.azimuth_deg, "wo", ms=8, mfc="none")
    gains.plot(true.delay_ns, true.gain_db, "k.", label="True path")
    gains.plot(own.delay_ns, own.gain_db, "o", color=COLOURS[name], ms=8, mfc="none", label=name)
    gains.set(
        xlim=x,
        ylim=(-_RANGE_DB - 2, 0),
        xlabel="Delay (ns)",
        ylabel="Power (dB)",
        title="The same paths",
    )
    gains.legend(loc="upper right", ncols=3, columnspacing=0.7, handlelength=1.0, handletextpad=0.4)
    for axes in (seen, found, near):
        axes.set(xlabel="Delay (ns)", ylabel="Azimuth (deg)")
    db_bar(figure, image, grid, _POWER)
    letter(grid)
    return figure
