"""Tones that do not fit: a receiver's offset at its carrier, a spur, or an interferer.

One wrong tone shows at every delay, so the search would explain it with a path at each. But each of
those paths holds only 1 / tones of its energy. So by the time that the search gets down to them,
the tone stands far above its neighbours in the residual, whether or not it is the same at every
element.
"""

from __future__ import annotations

import numpy as np

from mpclib.model.sounder import Sounder, tone_gains
from mpclib.operators.tools import delay_power, running_median, runs

_REACH = 15  # neighbours on each side; an interferer may be half as wide
_FEWEST_TONES = 16
# Standard deviations. They are measured on as few as 16 values, and paths that share a phase also
# make a peak.
_DEVIATIONS = 8.0
# A tone with less excess than the noise itself makes no false path below 2,000 elements.
_LEAST_RATIO = 2.0
# This share of a tone's excess shows in the median over delay; other wrong tones cancel the rest.
_SHOWN = 0.25
# Over the next tone. A model that fits badly leaves its error at the band's edges, but smoothly.
_EDGE_RATIO = 20.0


class BadTones(Exception):
    """Ends a run that must start again without the tones under `mask` (tones,)."""

    def __init__(self, mask: np.ndarray) -> None:
        super().__init__(f"tones {np.flatnonzero(mask).tolist()} do not fit")
        self.mask = mask


def outlying_tones(residual: np.ndarray, sounder: Sounder, floor: float = 0.0) -> np.ndarray:
    """A mask (tones,) of those whose power in (views, channels, tones) stands far above that of
    their neighbours.

    No level counts as lower than `floor`, and a tone may be as much stronger as the sounder's gain
    makes it. The cube root of a mean of exponential powers is nearly Gaussian
    (Wilson and Hilferty). Its spread is measured, since paths that are still in the residual make
    the channels fade together.
    """
    live = sounder.live_tones
    bad = np.zeros(live.shape[1], bool)
    pairs = np.ascontiguousarray(residual).view(residual.real.dtype)
    squares = np.einsum("vct,vct->vt", pairs, pairs)
    by_view = squares.reshape(*live.shape, 2).sum(axis=-1, dtype=float)
    for mask in {row.tobytes(): row for row in live}.values():
        views = (live == mask).all(axis=1)
        power = by_view[views][:, mask]
        if power.shape[1] >= _FEWEST_TONES and power.any():
            rows = len(power) * residual.shape[1]
            excess = np.zeros(len(mask))
            expected = np.mean(abs(tone_gains(sounder)[views][:, mask]) ** 2, axis=0)
            allowed = np.maximum(expected / _typical(expected), 1)
            mean = np.maximum(power.sum(axis=0) / rows, floor) / allowed
            excess[mask] = _excess(mean, rows, np.flatnonzero(mask))
            if excess.any() and _fills_the_window(residual[views], mask, excess):
                bad |= excess > 0
    return bad


def _fills_the_window(residual: np.ndarray, live: np.ndarray, excess: np.ndarray) -> bool:
    """Whether the typical delay is emptier without these tones, as it must be if they are wrong.

    Evenly spaced paths that share a phase also pile up at a few tones, but they leave the other
    delays empty.
    """
    rows = residual.reshape(-1, len(live))
    before, after = (
        np.median(delay_power(rows * kept, 2 * len(live))) / (len(rows) * kept.sum())
        for kept in (live, live & (excess == 0))
    )
    return bool(before - after > _SHOWN * excess.max() / live.sum())


def _typical(values: np.ndarray) -> np.ndarray:
    return running_median(values, _REACH, "reflect")


def _excess(power: np.ndarray, rows: int, index: np.ndarray) -> np.ndarray:
    """The outliers' power beyond their neighbours', and zero for the rest.

    The powers are means over so many rows, at the tones with these indices.
    """
    level = _typical(power)
    ratio = power / np.maximum(level, 1e-12 * power.max())
    excess = np.cbrt(ratio) - 1
    spread = max(1.4826 * np.median(abs(excess)), 1 / (3 * np.sqrt(rows)))
    bad = (excess > _DEVIATIONS * spread) & (ratio > _LEAST_RATIO)
    # Where each band begins, and where the last one ends.
    ends = np.flatnonzero(np.diff(index, prepend=-np.inf, append=np.inf) > _REACH)
    for start, stop in runs(bad):
        beside = [k for k, post in ((start - 1, start), (stop, stop)) if post not in ends]
        # An interferer ends abruptly. A hump, of a filter's response or of paths that fade
        # together, does not.
        sharp = _EDGE_RATIO if len(beside) < 2 else _LEAST_RATIO
        bad[start:stop] = bool(beside) and power[start:stop].max() > sharp * power[beside].max()
    return (power - level) * bad
