"""A turning horn's channel statistics as labs usually take them: from power delay profiles."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mpclib.evaluation.statistics import WholeChannelStatistics, statistics_of
from mpclib.model.geometry import angles
from mpclib.model.measurement import Measurement
from mpclib.model.paths import Paths
from mpclib.operators.repeats import averaged
from mpclib.operators.turning import find_horns, pointing_profiles


def profile_statistics(measurement: Measurement) -> WholeChannelStatistics:
    """Those of the profiles, summed over the pointings and divided by the summed beams' gain.

    Each delay cell that stands out of the noise counts as a path along the boresights. So the
    spreads include the beams' width and the band's blur, and the K-factor is NaN. The pointings
    need no common phase.
    """
    sounder = measurement.sounder
    if not (horns := find_horns(sounder)):
        raise ValueError(
            "profiles are summed over the pointings of a turning antenna, which needs its pattern"
        )
    power = pointing_profiles(averaged(measurement))
    noise = np.median(power) / np.log(2)
    # Noise passes this in one scan of 20.
    rows, cells = np.nonzero(power > noise * (np.log(power.size) + 3))
    gain = np.prod([horn.mean_gain for horn in horns]) * len(power)
    amplitude = np.sqrt((power[rows, cells] - noise) / gain)
    delay_ns = cells * sounder.delay_resolution_ns
    paths = Paths(delay_ns, *angles(horns[0].boresights[rows]), amplitude)
    if len(horns) > 1:
        azimuth, elevation = angles(horns[1].boresights[rows])
        paths = replace(paths, departure_azimuth_deg=azimuth, departure_elevation_deg=elevation)
    return replace(statistics_of(paths, None, sounder.window_ns), k_factor_db=np.nan)
