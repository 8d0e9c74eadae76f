"""The normalised mean-square error (NMSE): the share of the power that paths leave unexplained."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from mpclib.model.paths import Paths, to_db


def nmse_db(measured: ArrayLike, reconstructed: ArrayLike) -> float:
    """10 log10(|measured - reconstructed|^2 / |measured|^2), summed over all samples."""
    data, fit = np.asarray(measured), np.asarray(reconstructed)
    if data.shape != fit.shape:
        raise ValueError(
            f"the measured response has shape {data.shape}, but the reconstructed one {fit.shape}"
        )
    if not data.any():
        raise ValueError("the measured response is all zero, so its NMSE is undefined")
    return float(2 * to_db(np.linalg.norm(data - fit) / np.linalg.norm(data)))


def theoretical_nmse_db(paths: Paths) -> np.ndarray:
    """Entry K, from 0 to len(paths), is the share of sum |amplitude|^2 beyond the K strongest
    paths, in dB.

    It is the NMSE of a perfect estimate of K paths, were all paths orthogonal and the element
    isotropic.
    """
    if not paths.amplitude.any():
        raise ValueError("the paths carry no power, so their NMSE is undefined")
    beyond = np.append(np.cumsum(np.sort(abs(paths.amplitude) ** 2))[::-1], 0.0)
    return to_db(beyond / beyond[0])
