"""What the orientations of an array see, alone and together: the paper's Figures 3 and 6."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import maximum_filter1d
from scipy.signal import resample

from mpclib.estimators.result import Round
from mpclib.model.measurement import Measurement
from mpclib.model.paths import Paths, to_db
from mpclib.model.sounder import Sounder
from mpclib.operators.beamspace import Axis, Profile, power_profile
from mpclib.study.figures.charts import Chart, draw

_LABELS: dict[Axis, str] = {
    "azimuth": "Azimuth (deg)",
    "elevation": "Elevation (deg)",
    "delay": "Delay (ns)",
}
_PAIRS: tuple[tuple[Axis, Axis], ...] = (
    ("azimuth", "elevation"),
    ("delay", "azimuth"),
    ("delay", "elevation"),
)


def _name(rotation_deg: float) -> str:
    return f"Facing {rotation_deg:.0f}°"


def _values(source: Profile | Paths, axis: Axis) -> np.ndarray:
    return getattr(source, "delay_ns" if axis == "delay" else f"{axis}_deg")


def element_patterns(sounder: Sounder) -> Figure:
    """The co-polar power pattern in global angles, averaged over the band: for each orientation,
    and their sum.
    """
    azimuth, elevation = np.arange(0, 361, 3.0), np.arange(-90, 91, 3.0)
    powers = {}
    for rotation in sounder.rotation_deg:
        field = sounder.pattern.gain(azimuth[:, None] - rotation, elevation, sounder.frequency_hz)
        field = field[..., 0, :]
        powers[_name(rotation)] = np.mean(abs(field) ** 2, axis=-1)
    powers["The sum"] = np.sum(list(powers.values()), axis=0)
    labels = "Global azimuth (deg)", _LABELS["elevation"]
    charts = [
        Chart(
            *labels,
            title,
            image=(azimuth, elevation, to_db(power)),
            top_db=7,
            range_db=20,
            bar="Gain (dBi)",
        )
        for title, power in powers.items()
    ]
    return draw(*charts, columns=2, height_in=4.2)


def profile_maps(measurement: Measurement, together: Profile, marked: Paths) -> Figure:
    """The 2-D profiles of each orientation, and of all `together`; some paths are `marked`.

    Each column is in dB below its peak in the last row, so that the rows compare.
    """
    names = map(_name, measurement.sounder.rotation_deg)
    profiles = {name: power_profile(measurement, view=m) for m, name in enumerate(names)}
    charts = []
    for title, profile in (profiles | {"All together": together}).items():
        for x, y in _PAIRS:
            power = profile.over(x, y) / together.over(x, y).max()
            # Two samples to a cell would draw each sidelobe ridge as a dotted line.
            if x == "delay":
                power = maximum_filter1d(power, 2, axis=0, mode="wrap")
            image = _values(profile, x), _values(profile, y), to_db(power)
            points = {"_": (_values(marked, x), _values(marked, y))}
            labels = _LABELS[x], _LABELS[y], title
            charts.append(Chart(*labels, points=points, image=image, range_db=50, top_db=0))
    return draw(*charts, columns=3, height_in=8.0)


def _peak_chart(profile: Profile, axis: Axis, peaks: np.ndarray, threshold_db: float) -> Chart:
    grid = _values(profile, axis)
    power = profile.over(axis) / profile.over(axis).max()
    points = {"peaks": (grid[peaks], to_db(power[peaks]))}
    # Two samples to a cell hold the whole curve, so Fourier interpolation is exact.
    if axis == "delay":
        power, grid = resample(power, 8 * len(grid), grid)
    lines = {"_profile": (grid, to_db(abs(power)))}
    guides = {"peak threshold": (grid[[0, -1]], [-threshold_db] * 2)}
    title = f"The profile in {axis}"
    legend = "upper right" if axis == "delay" else None
    return Chart(
        _LABELS[axis],
        "Relative power (dB)",
        title,
        lines,
        guides,
        points,
        ylim=(-45, 4),
        legend=legend,
    )


def peaks_and_progress(
    profile: Profile,
    peaks: Mapping[Axis, np.ndarray],
    threshold_db: float,
    measurement: Measurement,
    history: Sequence[Round],
) -> Figure:
    """The 1-D profiles with the indices `peaks` circled, and how the residual falls over the rounds
    of CLEAN.
    """
    rounds, response = np.arange(len(history) + 1), measurement.response
    nmse_db = np.array([np.zeros(len(response)), *(state.view_nmse_db for state in history)])
    power_db = nmse_db + to_db(np.mean(abs(response.reshape(len(response), -1)) ** 2, axis=1))
    names = [_name(rotation) for rotation in measurement.sounder.rotation_deg]
    nmse, power = (
        {name: (rounds, db[:, m]) for m, name in enumerate(names)} for db in (nmse_db, power_db)
    )
    overall = {"All together": (rounds, [0, *(state.nmse_db for state in history)])}
    gain = {"_CLEAN": (rounds[1:], [state.new_gain_db for state in history])}
    return draw(
        *(_peak_chart(profile, axis, peaks[axis], threshold_db) for axis in _LABELS),
        Chart("Round", "NMSE (dB)", "CLEAN's error", nmse, overall, legend="upper right"),
        Chart("Round", "Power (dB)", "Its residual", power, legend=None),
        Chart("Round", "Gain (dB)", "Its new path", gain),
        columns=2,
        height_in=6.6,
    )
