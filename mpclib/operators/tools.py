"""Small tools of signal processing. SciPy has some, but takes as long to import as a short run."""

from __future__ import annotations

from typing import Literal

import numpy as np
from numpy import fft
from numpy.lib.stride_tricks import sliding_window_view

from mpclib.operators.threads import each

_ROWS = 128  # that are transformed together
_MEDIAN_REACH = 64  # a median over more values on each side is thinned


def centred_index(count: int) -> np.ndarray:
    """Each tone's distance from the band's centre, in steps."""
    return np.arange(count) - (count - 1) / 2


def hann(count: int) -> np.ndarray:
    """Hann's window without its two zeros."""
    return np.hanning(count + 2)[1:-1]


def runs(mask: np.ndarray) -> np.ndarray:
    """The start and the stop (n, 2) of each unbroken run of a mask."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def running_median(
    values: np.ndarray, reach: int, ends: Literal["wrap", "reflect"] = "wrap"
) -> np.ndarray:
    """Along the last axis, over `reach` values on each side."""
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(reach, reach)], mode=ends)
    around = sliding_window_view(padded, 2 * reach + 1, axis=-1)[..., :: reach // _MEDIAN_REACH + 1]
    middle = around.shape[-1] // 2
    return np.partition(around, middle, axis=-1)[..., middle]


def to_delay(spectra: np.ndarray, delays: int) -> np.ndarray:
    """The sum over tones f of spectra[..., f] exp(j 2 pi f t / delays), for each t.

    NumPy's FFT is three times as fast on rows that are padded already and scaled its default way.
    """
    padded = np.zeros((*spectra.shape[:-1], delays), spectra.dtype)
    np.multiply(spectra, delays, out=padded[..., : spectra.shape[-1]])
    return fft.ifft(padded, out=padded)


def delay_power(rows: np.ndarray, length: int) -> np.ndarray:
    """|Fourier transform|^2 over `length` delays, summed over the rows of (..., rows, tones)."""

    def block(start: int) -> np.ndarray:
        pairs = to_delay(rows[..., start : start + _ROWS, :], length).view(rows.real.dtype)
        return np.einsum("...rt,...rt->...t", pairs, pairs)

    total = np.sum(each(block, range(0, rows.shape[-2], _ROWS)), axis=0, dtype=float)
    return total[..., ::2] + total[..., 1::2]


def summed_profile(response: np.ndarray, oversampling: int) -> np.ndarray:
    """The same over all the leading axes of (..., tones), in double precision."""
    rows = response.reshape(-1, response.shape[-1]).astype(complex, copy=False)
    return delay_power(rows, oversampling * rows.shape[1])


def at_delays(profile: np.ndarray, delay: np.ndarray) -> np.ndarray:
    """The nearest values of a profile (..., delays) that spans the window, at delays in windows."""
    return profile.take(np.rint(delay * profile.shape[-1]).astype(int), axis=-1, mode="wrap")


def towards_peak(terms: np.ndarray, slope: np.ndarray, x: np.ndarray, longest: float) -> np.ndarray:
    """A Newton step from each of x (n,) up |sum of terms exp(slope x)|, for terms (n or 1, m)."""
    turned = terms * np.exp(np.outer(x, slope))
    value, first, second = slope ** np.arange(3)[:, None] @ turned.T
    bend = np.minimum((second * value.conj()).real + abs(first) ** 2, -1e-200)
    return x - ((first * value.conj()).real / bend).clip(-longest, longest)


def peak_delays(cross: np.ndarray, oversampling: int) -> np.ndarray:
    """The delay, in windows, at which |sum of cross(f) exp(j 2 pi f delay)| peaks in each row."""
    count = 1 << (oversampling * cross.shape[1] - 1).bit_length()  # large primes slow the FFT
    delay = abs(fft.ifft(cross, count)).argmax(axis=1) / count
    for _ in range(3):
        delay = towards_peak(cross, 2j * np.pi * centred_index(cross.shape[1]), delay, 1 / count)
    return delay
