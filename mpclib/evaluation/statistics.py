"""The few numbers that a channel model takes from a set of paths."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpclib.model.geometry import wrap
from mpclib.model.paths import Paths, to_db

_EARLY_SHARE = 0.1  # of the window: how far ahead of the strongest path another may arrive


@dataclass(frozen=True)
class ChannelStatistics:
    """With w = |amplitude|^2 / sum |amplitude|^2, for an isotropic co-polar antenna:

    path_loss_db: -10 log10(sum |amplitude|^2).
    delay_spread_ns, elevation_spread_deg: the standard deviations under the weights w.
    azimuth_spread_deg: sqrt(-2 ln |sum w exp(j azimuth)|), which does not depend on where azimuth wraps.
    k_factor_db: the strongest path's power over that of all the others; infinite for one path.
    """

    path_loss_db: float
    delay_spread_ns: float
    azimuth_spread_deg: float
    elevation_spread_deg: float
    k_factor_db: float


def channel_statistics(paths: Paths, window_ns: float | None = None) -> ChannelStatistics:
    """The statistics of the paths. With no path the loss is infinite and the others are NaN.

    Give the sounder's `window_ns` for estimates, whose delays are folded: they are then counted from a tenth of the
    window before the strongest path, so that a channel across the window's edge stays in one piece.
    """
    power = abs(paths.amplitude) ** 2
    if not power.any():
        return ChannelStatistics(np.inf, np.nan, np.nan, np.nan, np.nan)
    weight, strongest = power / power.sum(), power.argmax()
    delay_ns = paths.delay_ns - paths.delay_ns[strongest]
    if window_ns is not None:
        delay_ns = wrap(delay_ns + _EARLY_SHARE * window_ns, window_ns)
    resultant = abs(weight @ np.exp(1j * np.deg2rad(paths.azimuth_deg - paths.azimuth_deg[strongest])))
    with np.errstate(divide="ignore"):
        azimuth_spread = np.sqrt(2 * abs(np.log(resultant)))
    return ChannelStatistics(
        path_loss_db=float(-to_db(power.sum())),
        delay_spread_ns=_spread(delay_ns, weight),
        azimuth_spread_deg=float(np.rad2deg(azimuth_spread)),
        elevation_spread_deg=_spread(paths.elevation_deg, weight),
        k_factor_db=float(to_db(power[strongest]) - to_db(np.delete(power, strongest).sum())),
    )


def _spread(value: np.ndarray, weight: np.ndarray) -> float:
    return float(np.sqrt(weight @ (value - weight @ value) ** 2))
