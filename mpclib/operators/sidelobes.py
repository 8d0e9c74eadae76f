"""How a path shows at other delays, where tones are missing or the frequency response is not flat.

With w = |tone gain|^2, two paths a delay t apart have the correlation sum w(f) exp(j 2 pi f t) /
sum w(f). A full, flat band makes that a sinc. Gaps raise its sidelobes, and two narrow bands make
them nearly as high as its peak.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy import fft

from mpclib.model.sounder import Sounder, tone_gains

# A sidelobe's share of the peak's power. Between a search's delays, a split band's peak may show
# only half.
MISLEADING = 0.3
_FINE = 8  # samples per delay cell


def band_overlap(sounder: Sounder) -> np.ndarray:
    """The autocorrelation of w at each lag (tones,), as the views share it; 1 - lag / tones for a
    flat band.
    """
    tones = len(sounder.frequency_hz)
    weight = abs(tone_gains(sounder)) ** 2
    return fft.irfft((abs(fft.rfft(weight, 2 * tones)) ** 2).sum(axis=0))[:tones] / weight.sum()


@lru_cache(maxsize=4)
def _envelope(sounder: Sounder) -> np.ndarray:
    weight = abs(tone_gains(sounder)) ** 2
    distinct = {row.tobytes(): row / row.sum() for row in weight if row.any()}
    power = abs(fft.rfft([*distinct.values()], _FINE * len(sounder.frequency_hz))).max(axis=0) ** 2
    power = power[: int(len(power) * sounder.delay_range_ns / sounder.window_ns) + 1]
    reach = _FINE // 2
    # What was taken for the peak may be any lobe nearly as high.
    if highest_sidelobe(sounder)[0] >= MISLEADING:
        reach = max(reach, np.flatnonzero(power >= MISLEADING)[-1])
    return _running_maximum(power, reach)


def _running_maximum(values: np.ndarray, reach: int) -> np.ndarray:
    """Within `reach` of each, by doubling."""
    done = 0
    while step := min(done + 1, reach - done):
        padded, done = np.pad(values, step), done + step
        values = np.maximum(values, np.maximum(padded[: -2 * step], padded[2 * step :]))
    return values


def sidelobe_power(sounder: Sounder, cells: np.ndarray) -> np.ndarray:
    """The highest squared correlation near these distances, which lie within half a window.

    It is zero for a sounder without tone gains, whose callers know the sinc's envelope.
    """
    if sounder.tone_gain is None:
        return np.zeros(np.shape(cells))
    return _envelope(sounder).take(np.rint(cells * _FINE).astype(int), mode="clip")


@lru_cache(maxsize=4)
def highest_sidelobe(sounder: Sounder) -> tuple[float, float]:
    """Its power over the peak's, and its distance in ns, within the delays that the tones tell
    apart.

    Both are zero for a sounder without tone gains.
    """
    if sounder.tone_gain is None:
        return 0.0, 0.0
    weight = (abs(sounder.tone_gain) ** 2).sum(axis=0)
    count = 4 * _FINE * len(weight)
    power = abs(fft.rfft(weight / weight.sum(), count)) ** 2
    power = power[: int(count / 2 * sounder.delay_range_ns / sounder.window_ns) + 1]
    power[: np.argmax(np.append(np.diff(power) > 0, True)) + 1] = 0
    return float(power.max()), float(power.argmax() * sounder.window_ns / count)
