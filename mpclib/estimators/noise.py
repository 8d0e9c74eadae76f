"""What a path has to stand out from: the white floor, and the residual at its own delay.

The noise is white in the samples that are there. The sounder's tone and element gains weight the
matched filter, and so they weight the level that it sees; where a gain is zero, the sample counts
for nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy import fft

from mpclib.model.sounder import Sounder, tone_gains
from mpclib.operators.algebra import Whitener
from mpclib.operators.spectral import view_shares
from mpclib.operators.steering import DELAY, Steering
from mpclib.operators.tools import delay_power, running_median, runs

_FINE = 8  # profile samples per delay cell
MANY_ELEMENTS, FEW_ELEMENTS = 128, 32


def channel_power(steering: Steering) -> np.ndarray:
    """The squared gain of each row of the data, (views, channels). Beams all count alike."""
    if steering.beams is not None:
        return np.ones(steering.beams.shape)
    return abs(steering.sounder.channel_gain) ** 2


def live_samples(steering: Steering) -> int:
    """How many samples are not missing."""
    channels = np.count_nonzero(channel_power(steering), axis=1)
    return int(channels @ steering.sounder.live_tones.sum(axis=1))


def effective_count(power: np.ndarray) -> int:
    """The number of equal weights whose mean is as steady as one under these weights (views, n)."""
    power = power[power.any(axis=1)]
    return max(round(float(np.mean(power.sum(axis=1) ** 2 / (power**2).sum(axis=1)))), 1)


def lag_sums(matrix: np.ndarray) -> np.ndarray:
    """The sums of matrix[f + lag, f] over f, for each lag from 0."""
    size = len(matrix)
    # Rows that are read one longer than they were written shear the diagonals into columns.
    padded = np.pad(matrix.T, ((0, 1), (0, size))).ravel()
    return padded[: size * (2 * size + 1)].reshape(size, -1)[:, :size].sum(axis=0)


def _fine_profile(rows: np.ndarray, tones: int) -> np.ndarray:
    """The same per tone, at `_FINE` samples a cell.

    Two a cell hold all of it, and the rest is interpolation.
    """
    return fft.irfft(fft.rfft(delay_power(rows, 2 * tones)), _FINE * tones) * _FINE / (2 * tones)


@lru_cache(maxsize=256)
def _taper(mask: bytes) -> np.ndarray:
    """A window of unit energy on each unbroken run of live tones.

    Short runs, which leak the most, count the least.
    """
    live = np.frombuffer(mask, bool)
    taper = np.zeros(len(live))
    for start, stop in runs(live):
        taper[start:stop] = (stop - start) * np.kaiser(stop - start + 2, 9.0)[1:-1]
    return (taper / np.linalg.norm(taper)).astype(np.float32)


def white_floor(residual: np.ndarray, steering: Steering) -> float:
    """The noise power in one sample: the mean of the emptiest delays, behind a taper that keeps
    paths out of them.
    """
    tones, live = residual.shape[-1], steering.sounder.live_tones
    view, channel = np.nonzero(channel_power(steering) * live.any(axis=1, keepdims=True))
    every = max(len(view) * tones // 200_000, 1)  # enough for 0.01 dB
    tapers = np.array([_taper(mask.tobytes()) if mask.any() else mask for mask in live], np.float32)
    rows = residual[view[::every], channel[::every]] * tapers[view[::every]]
    profile = delay_power(rows, tones) / len(rows)
    # Above this, a mean of so many exponentials is not noise.
    margin = 1 + 4 / np.sqrt(len(rows)) + 2 / len(rows)
    floor = np.quantile(profile, 0.05)
    for _ in range(20):
        floor = profile[profile <= margin * floor].mean()
    return float(floor)


def smoothing_cells(elements: int, tones: int) -> int:
    """How many delay cells it takes to tell a path from dense multipath, where there are too few
    elements for it.
    """
    return min(2 * (MANY_ELEMENTS // elements) + 1, tones)


@dataclass(frozen=True, eq=False)
class Noise:
    """The variance of a matched filter's output, per view and delay: shapes (views, `_FINE` tones).

    `level` judges a fitted path. `search_level` judges a peak, which is still part of the residual.
    Whitening scales an atom's energy by `view_gain`. `angular` is a further factor for paths
    `theta`, from angular clusters.
    """

    floor: float
    level: np.ndarray
    search_level: np.ndarray
    view_gain: np.ndarray
    angular: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def gain(self) -> np.ndarray:
        """The mean of `view_gain` over the views."""
        return self.view_gain[0] if len(self.view_gain) == 1 else self.view_gain.mean(axis=0)

    def variance(self, steering: Steering, theta: np.ndarray) -> np.ndarray:
        """The power of white noise that would disturb each path as much as the
        residual does, (K,).
        """
        count = self.level.shape[1]
        before, after = np.divmod(theta[:, DELAY] / steering.sounder.window_ns * count, 1)
        around = (before.astype(int) + np.array([[0], [1]])) % count
        level = self.level[:, around] / self.view_gain[:, around]
        by_view = level[:, 0] * (1 - after) + level[:, 1] * after
        variance = np.vecdot(by_view.T, view_shares(steering, theta))
        return variance if self.angular is None else variance * self.angular(theta)


def _unit_response(sounder: Sounder) -> np.ndarray:
    """The tone gains with a mean power of 1: (views, tones), or (1, tones) if
    the views share them.
    """
    gain = tone_gains(sounder)
    shared = (gain == gain[0]).all()
    gain = gain[:1] if shared else np.where(gain.any(axis=1, keepdims=True), gain, 1)
    return gain / np.sqrt(np.mean(abs(gain) ** 2, axis=1, keepdims=True))


@lru_cache(maxsize=4)
def whitened_energies(whitener: Whitener | None, sounder: Sounder) -> tuple[np.ndarray, np.ndarray]:
    """|a W|^2 and |a W W^H|^2 for the spectrum a of a path of unit energy at each delay;
    (views or 1, delays).
    """
    tones = len(sounder.frequency_hz)
    if whitener is None:
        return np.ones((1, _FINE * tones)), np.ones((1, _FINE * tones))
    responses, start, known = _unit_response(sounder), 0, {}
    by_lag = np.zeros((2, len(responses), max(map(len, whitener.blocks))), complex)
    for block in whitener.blocks:
        parts = responses[:, start : start + len(block)]
        start = start + len(block)
        # The bands of a long sweep are mostly alike.
        if (key := (id(block), parts.tobytes())) not in known:
            once = block @ block.conj().T
            known[key] = [
                [lag_sums(one * np.outer(a, a.conj())) for a in parts]
                for one in (once, once @ once)
            ]
        by_lag[..., : len(block)] += known[key]
    gain, lowest = fft.irfft(by_lag.conj(), _FINE * tones, norm="forward") / tones
    return np.maximum(gain, 1e-12), np.maximum(lowest, 1e-24)


def measure_noise(
    filtered: np.ndarray,
    steering: Steering,
    whitener: Whitener | None,
    modelled: float,
    floor: float | None,
    price: float,
    margin: float = 1.0,
) -> Noise:
    """From the residual (views, channels, tones) as a matched filter sees it: whitened, and then by
    the adjoint.

    The level is at least that of whitened noise of the `modelled` power. Given the white `floor`,
    it is also measured, as the mean over the channels, which holds whether or not the whitener
    fits. Few elements cannot tell that mean from a path still missing, and look at the delays
    around. What is not white noise counts `margin` times.
    """
    sounder, (views, _, tones) = steering.sounder, filtered.shape
    gain, lowest = whitened_energies(whitener, sounder)
    least = np.broadcast_to(modelled * gain, (views, gain.shape[1]))
    if floor is None:
        return Noise(modelled, least, least, gain)
    power, response = channel_power(steering), _unit_response(sounder)
    if sounder.tone_gain is not None:
        filtered = filtered * response.conj().astype(filtered.dtype)[:, None]
    if (power != 1).any():
        filtered = filtered * np.sqrt(power, dtype=np.float32)[..., None]
    mean = _fine_profile(filtered, tones) / np.maximum(power.sum(axis=1, keepdims=True), 1e-200)
    excess = smooth = np.maximum(mean - floor * lowest, 0)
    elements = effective_count(power)
    # With fewer tones that count, a path spreads over more cells.
    cells = smoothing_cells(elements, tones) // 2 * tones / effective_count(abs(response) ** 2)
    if half := min(round(cells), tones // 2):
        smooth = gain * _smoothed(excess / gain, half)
    # A level measured on few values is sometimes too low. This margin keeps the rate of false
    # alarms.
    share = price / max(elements, FEW_ELEMENTS)
    judged = (excess if elements >= FEW_ELEMENTS else smooth) * np.expm1(share) / share
    white = min(floor, modelled) * lowest
    levels = np.maximum(floor * lowest + np.array([judged, smooth]), least)
    level, search_level = white + margin * (levels - white)
    return Noise(floor, level, search_level, gain)


def _smoothed(profile: np.ndarray, half_cells: int) -> np.ndarray:
    """Of (views, `_FINE` tones), round the window. It is taken twice a cell, and interpolated."""
    step = _FINE // 2
    median = running_median(profile[:, ::step], 2 * half_cells)[..., None]
    after = np.arange(step) / step
    return (median * (1 - after) + np.roll(median, -1, axis=1) * after).reshape(profile.shape)
