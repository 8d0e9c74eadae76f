"""The power that an estimate leaves outside its paths, as an isotropic antenna would receive it.

Dense multipath without a direction is taken to come evenly from all sides, and in both
polarisations alike. An element then receives it with its mean gain over the sphere, which is its
efficiency. If it comes mostly from where the elements look, its power is overrated, at most by
their directivity. For a turning horn that would be far too much, so there it is taken to come from
where the scan looks: at each delay, from the pointing that has most.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpclib.estimators.result import Cluster, Estimate, Mode
from mpclib.model.geometry import angles, wrap_centred
from mpclib.model.measurement import Measurement
from mpclib.model.orientation import view_axes
from mpclib.model.paths import Paths
from mpclib.model.pattern import Pattern
from mpclib.model.sounder import Sounder
from mpclib.operators.synthesis import mode_correlation, path_snr_db
from mpclib.operators.tools import summed_profile
from mpclib.operators.turning import find_horns, pointing_profiles

_SHORT_CELLS = 0.25  # a mode that decays faster is a single echo, and not a tail
_CLUSTER_ERROR = 0.05  # of a power that is estimated from 400 independent samples: 1 / sqrt(400)


@dataclass(frozen=True, eq=False)
class DensePower:
    """Parts that decay exponentially from their onsets; each field is (n,).

    The angles are NaN for a part without a direction. `blur_ns` is the spread in delay that the
    band itself adds.
    """

    power: np.ndarray
    onset_ns: np.ndarray
    decay_ns: np.ndarray
    azimuth_deg: np.ndarray
    elevation_deg: np.ndarray
    blur_ns: np.ndarray


def dense_power(estimate: Estimate, sounder: Sounder) -> DensePower:
    """RiMAX's clusters, and what else stands out of the noise in the residual's delay profile.

    The profile serves every estimator, and keeps the residual's energy. RiMAX's modes need not:
    they are fitted to whiten it, for which a weak tail counts as much as a strong onset.
    """
    delay_ns, power = _profile(estimate, sounder)
    rays = np.concatenate([np.zeros((0, 6)), *map(_rays, estimate.clusters)])
    if len(power):
        ray_power, onset_ns, _, azimuth_deg, elevation_deg, _ = rays.T
        paths = Paths(onset_ns, azimuth_deg, elevation_deg, np.sqrt(ray_power))
        if seen := _sample_power(paths, sounder).sum():
            # A surplus within the clusters' own error is theirs: from all sides it would swamp a
            # narrow spread.
            growth = np.clip(power.sum() / seen, 1, 1 + _CLUSTER_ERROR)
            ray_power *= growth
            seen *= growth
        power *= max(1 - seen / power.sum(), 0) / _mean_gain(sounder)
    blur_ns = sounder.delay_resolution_ns / np.sqrt(8)  # from the curvature of the Hann window
    towards_deg = _directions(estimate.residual, sounder, delay_ns)
    cells = np.column_stack(np.broadcast_arrays(power, delay_ns, 0, *towards_deg, blur_ns))
    return DensePower(*np.concatenate([cells, rays]).T)


def _directions(residual: np.ndarray, sounder: Sounder, delay_ns: np.ndarray) -> tuple[Any, Any]:
    """Azimuth and elevation of a turning receiver's strongest pointing at each delay; else NaN."""
    horns = find_horns(sounder) if len(delay_ns) else ()
    if not horns or not any(horns[0].turns):
        return np.nan, np.nan
    sweeps = residual.reshape(-1, *sounder.shape)
    power = sum(pointing_profiles(Measurement(sweep, sounder), 2) for sweep in sweeps)
    cells = np.rint(2 * delay_ns / sounder.delay_resolution_ns).astype(int)
    return angles(horns[0].boresights[np.argmax(power, axis=0)[cells]])


def _profile(estimate: Estimate, sounder: Sounder) -> tuple[np.ndarray, np.ndarray]:
    """The delays, half a cell apart, at which the residual exceeds the noise; and by what power.

    The profile is the transform of the correlation across tones, which missing tones do not bias,
    under a Hann window. The threshold is a chi-squared tail bound on a mean of noise powers, for
    one false cell in e^9 runs.
    """
    rows, tones = sounder.flatten(estimate.residual), len(sounder.frequency_hz)
    live = sounder.live_tones[:, None] & (rows != 0)
    if not live.any():
        return np.zeros(0), np.zeros(0)
    lag, pairs = np.arange(tones), _by_lag(live).real.round()
    correlation = _by_lag(rows * live) / np.maximum(pairs, 1)
    correlation[0] -= estimate.noise_power
    for mode in estimate.modes:
        if _is_misfit(mode, estimate.paths, sounder):
            lag_ghz = lag * sounder.step_hz / 1e9
            correlation -= mode.power * mode_correlation(lag_ghz, mode.onset_ns, mode.decay_ns)
    window = (pairs > 0) * np.cos(np.pi / 2 * lag / tones) ** 2
    excess = np.fft.irfft(correlation * window, 2 * tones)
    repeats = np.gcd.reduce(lag[pairs > 0]) or 1  # a comb of tones repeats the profile
    excess = repeats * excess[: 2 * tones // repeats]
    tail = (np.log(tones) + 9) * tones / repeats / pairs[0]
    cells = np.flatnonzero(excess > (np.sqrt(2 * tail) + tail) * estimate.noise_power / len(excess))
    return cells * sounder.delay_resolution_ns / 2, excess[cells]


def _by_lag(response: np.ndarray) -> np.ndarray:
    """The sum of x[f + lag] x*[f] over (..., tones); shape (tones,)."""
    return np.fft.fft(summed_profile(response, 2), norm="forward")[: response.shape[-1]]


def _is_misfit(mode: Mode, paths: Paths, sounder: Sounder) -> bool:
    """A short mode under a stronger path is that path's misfit, and no part of the channel.

    Any other short mode is a path that is not in the table, and counts.
    """
    cell_ns = sounder.delay_resolution_ns
    near = abs(wrap_centred(mode.onset_ns - paths.delay_ns, sounder.window_ns)) < cell_ns
    is_short = mode.decay_ns < _SHORT_CELLS * cell_ns
    return is_short and any(_sample_power(paths[near], sounder) > mode.power)


def _rays(cluster: Cluster) -> np.ndarray:
    """Four rays around a cluster's centre with its power and spread, as rows of `DensePower`."""
    ahead, left, up = view_axes(np.array([[cluster.azimuth_deg, cluster.elevation_deg, 0]]))[0]
    away = np.sqrt(2) * np.deg2rad(cluster.spread_deg)
    towards = np.cos(away) * ahead + np.sin(away) * np.array([left, up, -left, -up])
    columns = cluster.power / 4, cluster.onset_ns, cluster.decay_ns, *angles(towards), 0
    return np.column_stack(np.broadcast_arrays(*columns))


def _sample_power(paths: Paths, sounder: Sounder) -> np.ndarray:
    """Each path's mean power in one sample of the response, (K,)."""
    if not len(paths):
        return np.zeros(0)
    noisy = replace(sounder, temperature_k=290.0)
    return 10 ** (path_snr_db(paths, noisy) / 10) * noisy.noise_power / np.prod(sounder.shape)


def _mean_gain(sounder: Sounder) -> float:
    """A sample's power from an even field with unit power in each polarisation."""
    band_hz = np.linspace(sounder.frequency_hz[0], sounder.frequency_hz[-1], 5)
    ends = [end for end in (sounder, sounder.transmitter) if end]
    by_horn = [horn.mean_gain for horn in find_horns(sounder)]
    by_end = by_horn or [_efficiency(end.pattern, band_hz) for end in ends]
    channel_gain = sounder.channel_gain
    gain = np.prod(by_end) * np.mean(abs(channel_gain[channel_gain != 0]) ** 2)
    if sounder.tone_gain is not None:
        gain *= np.mean(abs(sounder.tone_gain[sounder.live_tones]) ** 2)
    return float(gain)


def _efficiency(pattern: Pattern, frequency_hz: np.ndarray) -> float:
    """The mean of |co|^2 + |cross|^2 over the sphere, by Gauss-Legendre quadrature."""
    around, upward = pattern.series.shape[:2]
    sine, weight = np.polynomial.legendre.leggauss(upward)
    azimuth_deg = 360 * np.arange(around) / around
    rings = [
        np.mean(abs(pattern.gain(azimuth_deg, ring, frequency_hz)) ** 2)
        for ring in np.rad2deg(np.arcsin(sine))
    ]
    return float(weight @ rings / 2 * (1 + pattern.has_cross))
