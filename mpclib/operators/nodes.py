"""Interpolation over frequency from a few *nodes*, for a spatial factor that is smooth across the
band.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev


def _coefficient_bound(phase_rad: float, order: int) -> float:
    """On [-1, 1], exp(j x t) has Chebyshev coefficients below 2 (x / 2)^n / n!, and these bound the
    error too.
    """
    if not phase_rad:
        return 0.0
    return 2 * math.exp(min(order * math.log(phase_rad / 2) - math.lgamma(order + 1), 0))


@lru_cache(maxsize=64)
def node_count(phase_rad: float, tolerance: float, tones: int) -> int:
    """How many Chebyshev nodes interpolate a phase that runs from -`phase_rad` to `phase_rad` over
    the band.
    """
    count = 1
    while count < tones and _coefficient_bound(phase_rad, count) > tolerance:
        count += 1
    return count


def chebyshev_nodes(offset_hz: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes (count,) as offsets from the band's centre, and the weights (count, tones) that
    interpolate them.
    """
    if count == len(offset_hz):
        return offset_hz, np.eye(count)
    edge_hz, order = abs(offset_hz).max(), np.arange(count)
    node_rad = np.pi * (order[::-1] + 0.5) / count
    # By the cosines' orthogonality.
    series = np.cos(np.outer(node_rad, order)) * np.where(order, 2, 1) / count
    polynomials = np.cos(np.outer(order, np.arccos(offset_hz / edge_hz)))
    return edge_hz * np.cos(node_rad), series @ polynomials


def empirical_nodes(
    offset_hz: np.ndarray, phase_rad: float, tolerance: float, spectra: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The same for such a phase times patterns that vary over the band, each within the span of its
    `spectra`.

    Polynomials would need many nodes for a spline, or for a cable's delay. Instead the products are
    reduced to a basis, and each basis function in turn picks the tone at which the earlier ones
    predict it worst. There are at least two nodes, and the weights are complex.
    """
    tones = len(offset_hz)
    # The strengths are averages over the directions, and the tolerance is not.
    least = min(tolerance, 1) / 10
    orders = range(max(node_count(phase_rad, least, tones), 2))
    strength = [_coefficient_bound(phase_rad, order) if order else 1.0 for order in orders]
    basis = (chebyshev.chebvander(offset_hz / abs(offset_hz).max(), orders[-1]) * strength).T
    for rows in spectra:
        rows = rows[np.linalg.norm(rows, axis=1) > least]
        products = (basis[:, None] * rows).reshape(-1, tones)
        _, values, basis = np.linalg.svd(products, full_matrices=False)
        kept = max(np.count_nonzero(values > least * values[0]), 2)
        unit, basis = basis[:kept], basis[:kept] * values[:kept, None]
    picked, rest = [], unit.copy()
    for i, row in enumerate(rest):
        picked.append(tone := int(abs(row).argmax()))
        rest[i + 1 :] -= np.outer(rest[i + 1 :, tone] / row[tone], row)
    return offset_hz[picked], np.linalg.solve(unit[:, picked], unit)
