"""From frequencies as a file prints them to evenly spaced tones in Hz."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mpclib.io.files import remark
from mpclib.io.reading import HERTZ
from mpclib.model.geometry import wrap_centred
from mpclib.model.sounder import HIGHEST_GHZ, LOWEST_HZ

# The common step is at most this many times finer than the smallest step that is listed.
_FINEST = 4
# Tones of the common grid for each one listed; two Wi-Fi channels, at 2.4 and 5 GHz, have 75.
_SPARSEST = 200


def in_hertz(values: np.ndarray, unit: str | None = None) -> np.ndarray:
    """Frequencies that should be in Hz. Numbers too small for radio are taken for GHz or MHz."""
    low, high = values.min(), values.max()
    if low <= 0:
        raise ValueError(
            "the frequencies must be absolute, not baseband, "
            f"but one is {low:g} (offsets need carrier_hz)"
        )
    if unit is None and high < LOWEST_HZ:
        unit = "GHz" if high <= HIGHEST_GHZ else "MHz"
        remark(f"frequencies of {low:g} to {high:g} are too low for Hz, and were read as {unit}")
    return values * HERTZ[(unit or "hz").lower()]


def tone_grid(frequency_hz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The evenly spaced tones that hold these ascending frequencies, and the index of each."""
    if len(frequency_hz) < 2 or frequency_hz[0] <= 0:
        raise ValueError("a measurement needs at least two frequencies, all above zero")
    steps_hz = np.diff(frequency_hz)
    if steps_hz.all():
        for grid_hz, index, tolerance_hz in _grids(frequency_hz, steps_hz):
            if abs(grid_hz[index] - frequency_hz).max() <= tolerance_hz:
                return grid_hz, index
    usual_hz = np.median(steps_hz)
    worst = abs(steps_hz - usual_hz).argmax()
    raise ValueError(
        "the frequencies are not evenly spaced: "
        f"the step after {frequency_hz[worst] / 1e9:.9g} GHz is {steps_hz[worst] / 1e6:.6g} MHz, "
        f"and the usual one {usual_hz / 1e6:.6g} MHz (--sub-band-ghz selects a part)"
    )


def _grids(
    frequency_hz: np.ndarray, steps_hz: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """The grids to try, each with the frequencies' indices in it and the error that it allows."""
    first_hz, last_hz = frequency_hz[[0, -1]]
    index, tolerance_hz = np.arange(len(frequency_hz)), print_tolerance_hz(frequency_hz)
    # A sweep usually starts and stops on round numbers. If not, all its tones fix the line.
    yield np.linspace(first_hz, last_hz, len(index)), index, tolerance_hz
    line = np.polyfit(index, frequency_hz - first_hz, 1)
    yield first_hz + np.polyval(line, index), index, 1.4 * tolerance_hz

    # Tones were left out. Any list lies near a grid that is fine enough, so only the step that the
    # list itself shows gets an allowance for printing.
    step_hz = steps_hz[steps_hz < 1.45 * steps_hz.min()].mean()
    tolerance_hz = print_tolerance_hz(frequency_hz, step_hz)
    for parts in range(1, _FINEST + 1):
        if parts > 1:
            step_hz = steps_hz.min() / parts
            tolerance_hz = 1e-3 * step_hz
        index = np.append(0, np.cumsum(np.rint(steps_hz / step_hz))).astype(int)
        if len(index) <= index[-1] <= _SPARSEST * len(index):
            yield np.linspace(first_hz, last_hz, index[-1] + 1), index, tolerance_hz


def print_tolerance_hz(frequency_hz: np.ndarray, step_hz: float | None = None) -> float:
    """How far printing or single precision can have moved a tone.

    That is half the last digit, if it is well under a step.
    """
    step_hz = step_hz or np.ptp(frequency_hz) / max(len(frequency_hz) - 1, 1)
    highest_hz = frequency_hz.max()
    tolerance_hz = max(1e-3 * step_hz, min(1.2e-7 * highest_hz, 0.2 * step_hz))
    # With a fixed count of significant digits, the top decade is rounded the most.
    top_hz = frequency_hz[frequency_hz >= 10 ** np.floor(np.log10(highest_hz))]
    for digit_hz in np.logspace(9, 0, 10):
        if digit_hz < 0.4 * step_hz and abs(wrap_centred(top_hz / digit_hz, 1)).max() < 1e-3:
            return max(0.501 * digit_hz, tolerance_hz)
    return tolerance_hz


def same_tones(first_hz: np.ndarray, second_hz: np.ndarray) -> bool:
    if first_hz.shape != second_hz.shape:
        return False
    error_hz = abs(first_hz - second_hz).max()
    return not error_hz or error_hz <= print_tolerance_hz(first_hz) + print_tolerance_hz(second_hz)


def nearest(ascending: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The index of the value that is nearest to each wanted one."""
    return np.interp(wanted, ascending, range(len(ascending))).round().astype(int)


def band_text(frequency_hz: np.ndarray) -> str:
    low_ghz, high_ghz = frequency_hz.min() / 1e9, frequency_hz.max() / 1e9
    return f"{len(frequency_hz)} tones from {low_ghz:.7g} to {high_ghz:.7g} GHz"
