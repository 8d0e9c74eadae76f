"""Beamspace reduction: fit only the beams and the delays that hold a strong cell."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy import fft

from mpclib.estimators.fit import Fit
from mpclib.estimators.noise import MANY_ELEMENTS
from mpclib.operators.algebra import Whitener
from mpclib.operators.steering import Steering


def reduced_fit(steering: Steering, data: np.ndarray, range_db: float) -> Fit:
    """A fit to the projection of data (views, elements, tones) on every cell within `range_db` of
    the strongest.

    The kept set is a product, of some beams in each view and of some delays, so that an atom still
    splits into two factors. The transform is unitary, so the noise stays white. An array that is no
    full grid keeps its elements. It takes many beams to tell a path from the rest at its delay, so
    a small array is not reduced at all.
    """
    views, elements, tones = data.shape
    if elements < MANY_ELEMENTS:
        return Fit(steering, data)
    lattice = steering.layout.lattice
    if lattice is not None and lattice.complete and lattice.cell.shape[1] == elements:
        steering = replace(steering, beams=np.tile(np.arange(elements), (views, 1)))
        data = steering.to_beams(data)
    power = abs(fft.ifft(data)) ** 2
    strong = power >= power.max() * 10 ** (-range_db / 10)
    if steering.beams is not None:
        beams = np.argsort(-power.max(axis=2), axis=1)
        beams = beams[:, : max(strong.any(axis=2).sum(axis=1).max(), MANY_ELEMENTS)]
        steering = replace(steering, beams=beams)
        data = np.take_along_axis(data, beams[..., None], axis=1)
    delays = np.flatnonzero(strong.any(axis=(0, 1)))
    # A delay shows in the ratio of neighbouring cells.
    delays = np.unique((delays[:, None] + [-1, 0, 1]) % tones)
    matrix = np.exp(2j * np.pi * np.outer(np.arange(tones), delays) / tones) / np.sqrt(tones)
    return Fit(steering, data, Whitener((matrix,)))
