"""The few numbers that a channel model takes from a measurement.

Delay, elevation and Doppler spreads are the r.m.s. spreads of Recommendation ITU-R P.1407: the root
of a power profile's second central moment. Azimuth spreads are the circular ones of 3GPP TR 38.901,
equation (A-1).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import astuple, dataclass

import numpy as np

from mpclib.estimators.result import Estimate
from mpclib.evaluation.dense_power import DensePower, dense_power
from mpclib.model.paths import Paths, to_db
from mpclib.model.sounder import Sounder

# A gap between arrivals of less than this share of the window does not show where a channel begins.
_SILENT_SHARE = 0.1
_TAIL_DECAYS = 2  # a dense tail fills this many decay times, which hold 86% of its power
_EVEN_DEG2 = np.rad2deg(1.0) ** 2 * (np.pi**2 / 4 - 2)  # the mean of elevation^2 over the sphere


@dataclass(frozen=True)
class ChannelStatistics:
    """What an isotropic co-polar antenna would see.

    With each path's power P, and the weights w = P / sum P:

    path_loss_db: -10 log10(sum P).
    delay_spread_ns, elevation_spread_deg: the standard deviations under the weights w.
    azimuth_spread_deg: sqrt(-2 ln |sum w exp(j azimuth)|), which does not depend on where azimuth
        wraps.
    k_factor_db: the strongest path's power over all the rest; infinite if there is nothing else.

    P is |amplitude|^2, or its mean with |h_amplitude|^2 where two polarisations were sent.
    Cross-polar power is left out.
    """

    path_loss_db: float
    delay_spread_ns: float
    azimuth_spread_deg: float
    elevation_spread_deg: float
    k_factor_db: float


@dataclass(frozen=True)
class WholeChannelStatistics(ChannelStatistics):
    """The statistics of the paths and the dense multipath together. What was not measured is None.

    dense_share: the part of the power, from 0 to 1, that is in no path. It counts in the path loss,
        the K-factor, the delay spread and the spreads of arrival. Where it has no direction, it
        comes evenly from all sides.
    departure_azimuth_spread_deg, departure_elevation_spread_deg, doppler_spread_hz: those of the
        paths.
    cross_polar_ratio_db: the paths' co-polar power over their cross-polar power.
    """

    dense_share: float | None = None
    departure_azimuth_spread_deg: float | None = None
    departure_elevation_spread_deg: float | None = None
    doppler_spread_hz: float | None = None
    cross_polar_ratio_db: float | None = None


def channel_statistics(paths: Paths, window_ns: float | None = None) -> ChannelStatistics:
    """The statistics of the paths alone. With no path the loss is infinite and the others are NaN.

    Give the sounder's `window_ns` for estimates, whose delays are folded, so that the channel stays
    in one piece.
    """
    return ChannelStatistics(*astuple(statistics_of(paths, None, window_ns))[:5])


def whole_channel_statistics(
    estimate: Estimate | Paths, sounder: Sounder
) -> WholeChannelStatistics:
    """The statistics of all that an estimate found with this sounder, or of paths alone."""
    if isinstance(estimate, Paths):
        return statistics_of(estimate, None, sounder.window_ns)
    return statistics_of(estimate.paths, dense_power(estimate, sounder), sounder.window_ns)


def statistics_of(
    paths: Paths, dense: DensePower | None, window_ns: float | None
) -> WholeChannelStatistics:
    """Without a window the delays are taken as they are."""
    parts = all_parts(paths, dense)
    own, total = parts.power[: len(paths)], parts.power.sum()
    if not total:
        return WholeChannelStatistics(np.inf, np.nan, np.nan, np.nan, np.nan)
    weight = parts.power / total
    onset_ns = parts.onset_ns if window_ns is None else unfolded(parts, window_ns)
    # An exponential tail has its mean one decay time after its onset, and that time as its spread.
    between_ns = spread(onset_ns + parts.decay_ns, weight)
    within_ns2 = weight @ (parts.decay_ns**2 - parts.blur_ns**2)
    strongest = own.max(initial=0)
    rest = np.delete(parts.power, own.argmax()).sum() if strongest else total

    def of_paths(measure: Callable[..., np.ndarray], value: np.ndarray | None) -> float | None:
        if value is None:
            return None
        return float(measure(value, own / own.sum())) if strongest else np.nan

    return WholeChannelStatistics(
        float(-to_db(total)),
        float(np.sqrt(max(between_ns**2 + within_ns2, 0))),
        *_arrival_spreads_deg(parts, weight),
        k_factor_db=float(to_db(strongest) - to_db(rest)),
        dense_share=float(weight[len(paths) :].sum()) if dense else None,
        departure_azimuth_spread_deg=of_paths(circular_spread_deg, paths.departure_azimuth_deg),
        departure_elevation_spread_deg=of_paths(spread, paths.departure_elevation_deg),
        doppler_spread_hz=of_paths(spread, paths.doppler_hz),
        cross_polar_ratio_db=_cross_polar_ratio_db(paths) if strongest else None,
    )


def all_parts(paths: Paths, dense: DensePower | None) -> DensePower:
    """The paths, as parts that do not decay, and then the dense multipath."""
    power, zero = co_polar_power(paths), np.zeros(len(paths))
    columns = np.array([power, paths.delay_ns, zero, paths.azimuth_deg, paths.elevation_deg, zero])
    if dense:
        columns = np.hstack([columns, astuple(dense)])
    return DensePower(*columns)


def _arrival_spreads_deg(parts: DensePower, weight: np.ndarray) -> tuple[float, float]:
    """In azimuth and in elevation. A part without a direction comes evenly from all sides."""
    even = np.isnan(parts.azimuth_deg)
    if not weight[~even].any():
        return np.nan, np.nan
    between_deg = spread(np.nan_to_num(parts.elevation_deg), weight)
    elevation_deg = np.sqrt(between_deg**2 + _EVEN_DEG2 * weight[even].sum())
    return float(circular_spread_deg(parts.azimuth_deg[~even], weight[~even])), float(elevation_deg)


def _cross_polar_ratio_db(paths: Paths) -> float | None:
    cross = paths.cross_amplitude, paths.h_cross_amplitude
    if all(one is None for one in cross):
        return None
    return float(to_db(co_polar_power(paths).sum()) - to_db(_mean_power(*cross).sum()))


def co_polar_power(paths: Paths) -> np.ndarray:
    """The P of `ChannelStatistics`, (K,)."""
    return _mean_power(paths.amplitude, paths.h_amplitude)


def _mean_power(*amplitudes: np.ndarray | None) -> np.ndarray:
    return np.mean([abs(one) ** 2 for one in amplitudes if one is not None], axis=0)


def unfolded(parts: DensePower, window_ns: float) -> np.ndarray:
    """The onsets counted from where the channel begins, on the circle that folded delays form.

    A channel rises abruptly and dies away slowly, so its bulk begins at the arrival after which the
    power comes soonest on average. Weak arrivals, such as a blocked direct path, may lead the bulk
    by up to half a window. The first of them is the one after the longest silence. A silence that
    holds delay zero counts twice, since a sounder is usually set up for the channel to follow zero.
    A channel without a silence fills the window, and is cut a tenth of the window before its bulk.
    """
    folded_ns, power = parts.onset_ns % window_ns, parts.power
    order = np.flatnonzero(power)[np.argsort(folded_ns[power > 0], kind="stable")]
    start_ns, weight = folded_ns[order], power[order] / power.sum()
    # Beginning at an arrival moves all those before it on by a window.
    bulk_ns = start_ns[np.argmin(window_ns * (np.cumsum(weight) - weight) - start_ns)]
    end_ns = start_ns + _TAIL_DECAYS * parts.decay_ns[order]
    silence_ns = start_ns - np.maximum.accumulate(np.append(end_ns.max() - window_ns, end_ns[:-1]))
    leading = (bulk_ns - start_ns) % window_ns <= window_ns / 2
    silence_ns *= leading & (silence_ns >= _SILENT_SHARE * window_ns)
    silence_ns[0] *= 2
    if silence_ns.any():
        return (folded_ns - start_ns[silence_ns.argmax()]) % window_ns
    return (folded_ns - bulk_ns + _SILENT_SHARE * window_ns) % window_ns


def spread(value: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The r.m.s. spread of values (K,), under each row of weights (..., K) that add up to 1."""
    mean = weight @ value
    return np.sqrt(np.vecdot(weight, (value - mean[..., None]) ** 2))


def circular_spread_deg(angle_deg: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """As `spread`. What the weights lack to 1 comes from all sides, and adds to no resultant."""
    if not len(angle_deg):
        return np.zeros(0)
    # Seen from the strongest, a single angle has no spread from rounding.
    apart = np.deg2rad(angle_deg - angle_deg[weight.argmax(axis=-1)][..., None])
    resultant = abs(np.vecdot(weight, np.exp(1j * apart)))
    with np.errstate(divide="ignore"):
        return np.rad2deg(np.sqrt(2 * abs(np.log(resultant))))
