"""A path against its own sidelobes in delay or Doppler, where gaps make them too high for the
coarse search.
"""

from __future__ import annotations

import numpy as np

from mpclib.estimators.grid import doppler_shifts_hz
from mpclib.estimators.state import CHANGE_TOLERANCE, Fit
from mpclib.model.geometry import wrap_centred
from mpclib.model.sounder import tone_gains
from mpclib.operators.algebra import Atoms
from mpclib.operators.sidelobes import MISLEADING, highest_sidelobe
from mpclib.operators.spectral import view_energies
from mpclib.operators.steering import DELAY, DOPPLER, phasor
from mpclib.operators.tools import peak_delays, towards_peak

_OVERSAMPLING = 64  # the grid then misses a lobe's height by less than neighbouring lobes differ


def choose_among_lobes(fit: Fit, movable: np.ndarray, variance: float) -> np.ndarray:
    """Move each of the paths under a mask to the lobe that explains the most.

    Returns a mask of those that moved.
    """
    return _in_delay(fit, movable, variance) | _in_doppler(fit, movable, variance)


def _in_doppler(fit: Fit, movable: np.ndarray, variance: float) -> np.ndarray:
    """Snapshots in bursts make fringes. Those of placed paths are compared at their tops."""
    steering, time_s = fit.steering, fit.steering.time_offset_s
    moved = np.zeros(len(fit), bool)
    gaps_s = np.diff(np.unique(time_s))
    if len(gaps_s) < 2 or gaps_s.max() < 3 * np.median(gaps_s) or fit.whitener is not None:
        return moved
    grid_hz, cell_hz = doppler_shifts_hz(steering), steering.resolution[DOPPLER]
    for k in np.flatnonzero(movable & fit.weights.any(axis=1)):
        theta, weights = fit.theta[[k]], fit.weights[[k]]
        own = view_energies(steering, theta, weights).sum()
        series = _along(fit, theta, weights, tones=False).reshape(len(time_s), -1).sum(axis=1)
        series = series + own / len(time_s)
        shift_hz, here = grid_hz - theta[0, DOPPLER], abs(series.sum())
        shift_hz = shift_hz[abs(phasor(-np.outer(shift_hz, time_s)) @ series) > 0.8 * here]
        for _ in range(4):
            shift_hz = towards_peak(series, -2j * np.pi * time_s, shift_hz, 0.3 * cell_hz)
        there = np.append(phasor(-np.outer(shift_hz, time_s)) @ series, 0)
        best = abs(there).argmax()
        if abs(there[best]) ** 2 - here**2 > variance * own and abs(shift_hz[best]) > cell_hz / 2:
            theta[0, DOPPLER] += shift_hz[best]
            fit.move(np.array([k]), theta, weights * there[best] / own)
            moved[k] = True
    return moved


def _along(fit: Fit, theta: np.ndarray, weights: np.ndarray, tones: bool) -> np.ndarray:
    """One path's correlation with the residual, channel by channel or tone by tone."""
    atoms = Atoms(fit.steering, theta, weights, slopes=False)
    shares = atoms.correlate_along(fit.residual, CHANGE_TOLERANCE, tones)
    return weights[0].conj() @ shares.sum(axis=0)[:, 0]


def _in_delay(fit: Fit, movable: np.ndarray, variance: float) -> np.ndarray:
    """Gaps in the band make them.

    Candidates, which have no amplitude yet, get one in turn. So a later one cannot share an earlier
    one's lobes.
    """
    sounder, moved = fit.steering.sounder, np.zeros(len(fit), bool)
    power, apart_ns = highest_sidelobe(sounder)
    if power < MISLEADING or fit.whitener is not None:
        return moved
    by_tone = abs(tone_gains(sounder)) ** 2
    by_tone /= by_tone.sum(axis=1, keepdims=True) + 1e-200
    for k in np.flatnonzero(movable):
        theta, placed = fit.theta[[k]], fit.weights[k].any()
        weights = fit.weights[[k]] if placed else np.eye(1, fit.weights.shape[1], dtype=complex)
        own = view_energies(fit.steering, theta, weights)[0] @ by_tone + 1e-200
        spectrum = _along(fit, theta, weights, tones=True) + own * placed
        shift_ns = peak_delays(spectrum[None], _OVERSAMPLING)[0] * sounder.window_ns
        shift_ns = wrap_centred(shift_ns, sounder.delay_range_ns)
        there = spectrum @ np.exp(2e-9j * np.pi * fit.steering.tone_offset_hz * shift_ns)
        better = abs(there) ** 2 - abs(spectrum.sum()) ** 2 > variance * own.sum()
        if not placed or (better and abs(shift_ns) > apart_ns / 2):
            theta[0, DELAY] += shift_ns
            fit.move(np.array([k]), theta, weights * there / own.sum())
            moved[k] = True
    return moved
