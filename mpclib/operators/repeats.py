"""Repeated sweeps of a still channel, each with its own gain, phase and timing.

Sweep s is x_s(f) = gain_s exp(j phase_s - j 2 pi (f - fc) delay_s) h(f) + noise. Given h, the
likelihood is largest where the sweep's correlation with h peaks. Given those peaks, h is the
weighted mean of the sweeps, turned back. The two steps alternate.
"""

from __future__ import annotations

import numpy as np
from numpy import fft

from mpclib.model.geometry import SPEED_OF_LIGHT_M_S, wrap_centred
from mpclib.model.measurement import Measurement
from mpclib.model.sounder import Sounder
from mpclib.operators.tools import centred_index, delay_power, peak_delays

# The reference is one sweep in the first, and at 0 dB a sample nothing moves after the third.
_PASSES = 4
_OVERSAMPLING = 8
# A correlation of profiles that fading across an array leaves only to well separated paths.
_COPY = 0.97


def sweep_turns(measurement: Measurement) -> np.ndarray:
    """The factors (repeats, tones) by which each sweep differs from their mean. Their delays
    average to zero.

    Their mean power is 1.
    """
    sounder, tones = measurement.sounder, measurement.response.shape[-1]
    sweeps = measurement.response.reshape(measurement.repeats, -1, tones)
    sweeps = sweeps / (abs(sweeps).max() or 1.0)
    offset = centred_index(tones)
    # Delays count in windows.
    period = sounder.delay_range_ns / sounder.window_ns
    own = (abs(sweeps) ** 2).sum(axis=1)
    # The sweep of middling power is neither a lost packet nor one that an interferer hit.
    middling = sweeps[np.argsort(own.sum(axis=1))[len(own) // 2]]
    cross = np.einsum("sct,ct->st", sweeps, middling.conj())
    for _ in range(_PASSES):
        delay = peak_delays(cross, _OVERSAMPLING)
        ramp = np.exp(-2j * np.pi * np.outer(delay, offset))
        turns = ramp * np.exp(1j * np.angle(np.vecdot(ramp, cross)))[:, None]
        if len(sweeps) <= 2:
            break
        # Each is compared with the others alone, since its own noise would hold it where it is.
        total = np.einsum("sct,st->ct", sweeps, turns.conj())
        cross = np.einsum("sct,ct->st", sweeps, total.conj()) - own * turns
    # Delays are known only round the window, so their mean is taken where they lie together.
    centre = period * np.angle(np.exp(2j * np.pi * delay / period).sum()) / (2 * np.pi)
    mean = centre + wrap_centred(delay - centre, period).mean()
    turns = turns * np.exp(2j * np.pi * mean * offset)
    turns = turns * np.exp(-1j * np.angle(turns[:, tones // 2].sum()))
    for _ in range(2):
        mean = mean_sweep(sweeps, turns)
        seen = abs(np.einsum("sct,ct,st->s", sweeps, mean.conj(), np.sign(turns).conj()))
        gain = seen / (np.einsum("sct,ct->s", is_there(sweeps), abs(mean) ** 2) + 1e-200)
        if gain.any():
            turns = np.sign(turns) * (gain[:, None] / np.sqrt(np.mean(gain**2)) + 1e-100)
    return turns


def is_there(response: np.ndarray) -> np.ndarray:
    """A mask of the samples that were not lost.

    Those are zero, more often than coarse rounding would make them.
    """
    there = response != 0
    if there.all():
        return there
    sweeps = np.broadcast_to(there.any(axis=-1, keepdims=True), response.shape)
    lone = np.count_nonzero(~there & sweeps & there.reshape(-1, there.shape[-1]).any(axis=0))
    halves = np.count_nonzero(there & ((response.real == 0) | (response.imag == 0)))
    return there if lone > halves / 4 else sweeps


def mean_sweep(response: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """The mean of (repeats, ..., tones), with each sweep turned back, and weighted by its power
    where it is there.
    """
    weight = np.einsum("s...t,st->...t", is_there(response), abs(turns) ** 2)
    return np.einsum("s...t,st->...t", response, turns.conj()) / np.where(weight > 0, weight, 1)


def profile_shifts_ns(chains: np.ndarray, sounder: Sounder, position_m: np.ndarray) -> np.ndarray:
    """By how much each chain (chains, ..., tones) lags the strongest, if any clearly does;
    otherwise zeros.

    Their power delay profiles must be shifted copies, further apart than half a cell and the
    array's own width.
    """
    rows = chains.reshape(len(chains), -1, chains.shape[-1])
    profiles = delay_power(rows[:, :: rows.shape[1] // 16 + 1], 2 * rows.shape[-1])
    strongest = profiles.sum(axis=1).argmax()
    profiles = profiles - profiles.mean(axis=1, keepdims=True)
    profiles /= np.linalg.norm(profiles, axis=1, keepdims=True) + 1e-300
    spectra = fft.fftshift(fft.fft(profiles, norm="ortho"), axes=1)
    cross = spectra * spectra[strongest].conj()
    shift = wrap_centred(peak_delays(cross, 2), 1)  # the profiles are oversampled already
    lag = np.arange(cross.shape[1]) - cross.shape[1] // 2
    turned = cross * np.exp(2j * np.pi * np.outer(shift, lag))
    alike, unshifted = turned.sum(axis=1).real, cross.sum(axis=1).real
    width_ns = 1e9 * np.linalg.norm(np.ptp(position_m.reshape(-1, 3), axis=0)) / SPEED_OF_LIGHT_M_S
    far = abs(shift) * sounder.window_ns > sounder.delay_resolution_ns / 2 + width_ns
    copies = alike > _COPY
    clear = (far & copies & (alike > unshifted + 0.2)).any() and copies.mean() > 0.7
    return shift * sounder.window_ns * copies * clear


def averaged(measurement: Measurement) -> Measurement:
    """The measurement itself or, if it has repeated sweeps, their aligned mean."""
    if not measurement.repeats:
        return measurement
    mean = mean_sweep(measurement.response, sweep_turns(measurement))
    return Measurement(mean, measurement.sounder)
