"""A check that needs no truth: how well an estimate predicts tones that it has not seen.

The NMSE on the fitted tones can only fall as paths are added. On other tones a false path is an
error of its own, so there the NMSE rises.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mpclib.estimators.result import Estimate
from mpclib.evaluation.nmse import nmse_db
from mpclib.model.measurement import Measurement
from mpclib.model.sounder import Sounder
from mpclib.operators.repeats import averaged, is_there
from mpclib.operators.synthesis import mode_correlation, respond


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The `estimate` that was made without the tones `tones_hz`, and three NMSEs.

    `paths_nmse_db` is that of its paths, through its calibration, on those tones. `nmse_db` also
    predicts the dense multipath there. `fitted_nmse_db` is the paths' on the other tones.
    """

    estimate: Estimate
    tones_hz: np.ndarray
    nmse_db: float
    paths_nmse_db: float
    fitted_nmse_db: float


def held_out(
    measurement: Measurement,
    estimator: Callable[[Measurement], Estimate],
    share: float = 0.1,
    seed: int = 0,
) -> HeldOut:
    """Run the estimator without a random `share` of the tones, and predict those.

    Repeated sweeps are averaged first. To compare estimators or options, give each the same seed.
    """
    sounder, response = measurement.sounder, averaged(measurement).response
    # The band's two ends stay, so that every prediction lies between tones that were seen.
    inner = np.flatnonzero(sounder.live_tones.all(axis=0))[1:-1]
    if not (0 < share <= 0.5 and len(inner) and response.any()):
        raise ValueError("holding tones out needs a share in (0, 0.5], three tones, and a signal")
    chosen = np.random.default_rng(seed).choice(inner, max(round(share * len(inner)), 1), False)
    out = np.isin(np.arange(len(sounder.frequency_hz)), chosen)
    estimate = estimator(Measurement(response * ~out, sounder))

    actual = _with_all_tones(estimate, sounder, out)
    data, residual = sounder.flatten(response), sounder.flatten(estimate.residual)
    model = sounder.flatten(respond(estimate.paths, actual, estimate.model))
    there = is_there(data) & ~np.isin(sounder.frequency_hz, estimate.bad_tones_hz)
    seen = there & ~out
    # Where pointings or snapshots have a phase of their own, the fit knows it and the paths do not.
    turn = np.vecdot(model * seen, data - residual) / (np.vecdot(model * seen, model) + 1e-300)
    model = turn[..., None] * model
    whole = model + _predicted(estimate, actual, residual, seen.any(axis=(0, 1)), out)
    unseen = there & out
    return HeldOut(
        estimate,
        sounder.frequency_hz[out],
        nmse_db(data[unseen], whole[unseen]),
        nmse_db(data[unseen], model[unseen]),
        nmse_db(data[seen], model[seen]),
    )


def _with_all_tones(estimate: Estimate, stated: Sounder, out: np.ndarray) -> Sounder:
    """The calibrated sounder, with its smooth frequency response carried over the tones `out`."""
    from scipy.interpolate import CubicSpline  # slow to import, and estimating does without

    calibration = estimate.calibration
    if calibration is None:
        return stated
    if calibration.tone_gain is not None:
        tones_hz, gain = stated.frequency_hz, calibration.tone_gain
        known = stated.live_tones.any(axis=0) & ~out & ~np.isin(tones_hz, estimate.bad_tones_hz)
        between = CubicSpline(tones_hz[known], gain[known])(tones_hz)
        calibration = replace(calibration, tone_gain=np.where(out, between, gain))
    return calibration.apply(stated)


def _predicted(
    estimate: Estimate, sounder: Sounder, residual: np.ndarray, seen: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """The dense multipath (views, channels, tones) at the tones `out`, by Wiener's filter:

    R[out, seen] (R[seen, seen] + noise I)^-1 residual[seen], with R the modes' covariance.
    """
    dense = np.zeros(residual.shape, complex)
    if estimate.modes:
        lag_ghz = 1e-9 * np.subtract.outer(sounder.frequency_hz, sounder.frequency_hz[seen])
        covariance = np.zeros(lag_ghz.shape, complex)
        for mode in estimate.modes:
            covariance += mode.power * mode_correlation(lag_ghz, mode.onset_ns, mode.decay_ns)
        if sounder.tone_gain is not None:
            gain = sounder.tone_gain[0] / np.sqrt(np.mean(abs(sounder.tone_gain[0, seen]) ** 2))
            covariance *= np.outer(gain, gain[seen].conj())
        noisy = covariance[seen] + estimate.noise_power * np.eye(covariance.shape[1])
        dense[..., out] = residual[..., seen] @ np.linalg.solve(noisy.T, covariance[out].T)
    return dense
