"""The spatial factor of a path: its phase at each channel, under the three laws, for any sounder.

It is the Kronecker product of up to three factors: those of the receive array, the transmit array
and the snapshots. Each has the shape (views, nodes, variants, rows, length). Variant 0 is the
factor itself, and with `slopes` its derivatives follow. There is a row for each term and path. The
nodes are offsets from the band's centre, in Hz.
"""

from __future__ import annotations

from functools import lru_cache, reduce

import numpy as np
from numpy import fft
from numpy.typing import DTypeLike

from mpclib.model.orientation import global_field, pattern_index
from mpclib.operators.kronecker import factor_gram, kronecker_gram, nodes_as_paths, product_gram
from mpclib.operators.steering import (
    AZIMUTH,
    CURVATURE,
    DOPPLER,
    ELEVATION,
    Steering,
    as_arrival,
    phasor,
    tangents,
)

_ALIKE = 0.23  # the spread of the elements' powers, as a share, at 1 dB rms


def spatial_factors(
    steering: Steering, theta: np.ndarray, node_hz: np.ndarray, slopes: bool, dtype: DTypeLike
) -> list[np.ndarray]:
    """Those that the sounder has. Together they have a derivative in each used column but delay."""
    received = array_factor(steering, theta, node_hz, slopes, dtype)
    received = _repeated(received, 1, steering.terms[0], len(theta))
    found = [received, *_outer_factors(steering, theta, node_hz, slopes, dtype)]
    sounder = steering.sounder
    # The derivative in Doppler leaves a switch's times out. The snapshots tell far more.
    for index, end in enumerate((sounder, sounder.transmitter) if sounder.is_switched else ()):
        if end is not None and end.switch_time_s is not None:
            time_s = end.switch_time_s.reshape(len(received), 1, 1, 1, -1)
            found[index] = found[index] * phasor(_doppler_hz(steering, theta) * time_s, dtype)
    return found


def spatial_gram(
    steering: Steering,
    theta: np.ndarray,
    node_hz: np.ndarray,
    slopes: bool,
    dtype: DTypeLike,
    rough: bool = False,
) -> np.ndarray:
    """The inner products of the whole factor, (views, variants, rows, variants, rows).

    Each node has rows of its own. A `rough` one takes gains of nearly one size to be exactly so.
    """
    grid, power = steering.grid, steering.element_power
    alike = steering.gain is None or all(power.std(axis=1) <= _ALIKE * rough * power.mean(axis=1))
    plain = steering.shared and steering.terms[0] == 1 and steering.beams is None
    if grid is not None and grid.complete and alike and plain:
        axes = _axes(steering, theta, node_hz, slopes, dtype)
        if grid.symmetric:  # the imaginary parts cancel between an axis's two halves
            axes = [axis.view(axis.real.dtype) for axis in axes]
        across, up = (factor_gram(nodes_as_paths(axis)) for axis in axes)
        up *= power.mean(axis=1)[:, None, None, None, None]
        grams = [product_gram(across, up)]
        factors = _outer_factors(steering, theta, node_hz, slopes, dtype)
    else:
        grams, factors = [], spatial_factors(steering, theta, node_hz, slopes, dtype)
    return reduce(kronecker_gram, grams + [factor_gram(nodes_as_paths(one)) for one in factors])


def array_factor(
    steering: Steering, theta: np.ndarray, node_hz: np.ndarray, slopes: bool, dtype: DTypeLike
) -> np.ndarray:
    """The receive array's factor, with its own terms alone."""
    sounder = steering.sounder
    if steering.grid is not None:
        factor = _on_grid(steering, theta, node_hz, slopes, dtype)
    elif steering.model == "spherical":
        factor = _spherical(steering, theta, node_hz, slopes, dtype)
    else:
        factor = _plane(_leads_m(steering, theta, slopes), steering.per_metre(node_hz), dtype)
    if not steering.shared:
        factor = _times_patterns(steering, factor, theta, node_hz)
    if sounder.coupling is not None:
        rows = factor.reshape(len(factor), -1, factor.shape[-1])
        factor = (rows @ sounder.coupling.swapaxes(1, 2).astype(dtype)).reshape(factor.shape)
    if steering.gain is not None:
        factor *= steering.gain.astype(dtype)[:, None, None, None]
    if sounder.element_delay_ns is not None:
        delay_s = 1e-9 * sounder.element_delay_ns.reshape(len(factor), 1, -1)
        factor *= phasor(-node_hz[:, None] * delay_s, dtype)[:, :, None, None]
    if steering.grid is None and steering.beams is not None:
        return np.moveaxis(steering.to_beams(np.moveaxis(factor, -1, 1)), 1, -1).copy()
    return factor


def _outer_factors(
    steering: Steering, theta: np.ndarray, node_hz: np.ndarray, slopes: bool, dtype: DTypeLike
) -> list[np.ndarray]:
    """Those of the transmit array and of the snapshots, if there are any."""
    found = []
    if steering.departure is not None:
        sent = array_factor(steering.departure, as_arrival(theta), node_hz, slopes, dtype)
        found.append(_repeated(sent, steering.terms[1], 1, len(theta)))
    if steering.sounder.time_s is not None:
        value = phasor(_doppler_hz(steering, theta) * steering.time_offset_s, dtype)
        slope = 2j * np.pi * steering.time_offset_s * value
        factor = np.array([value, slope] if slopes else [value], dtype)
        found.append(np.broadcast_to(factor, (steering.shape[0], len(node_hz), *factor.shape)))
    return found


def _doppler_hz(steering: Steering, theta: np.ndarray) -> np.ndarray:
    """That of each row, (rows, 1)."""
    return np.tile(theta[:, DOPPLER], np.prod(steering.terms))[:, None]


def _repeated(factor: np.ndarray, each: int, whole: int, count: int) -> np.ndarray:
    """One array's rows for all the terms: `each` of its own so often, and the `whole` so often."""
    if each * whole == 1 or not count:
        return factor
    rows = np.arange(factor.shape[-2]).reshape(-1, count)
    return factor[..., np.tile(rows.repeat(each, axis=0).ravel(), whole), :]


def _times_patterns(
    steering: Steering, factor: np.ndarray, theta: np.ndarray, node_hz: np.ndarray
) -> np.ndarray:
    """Each element's own pattern goes in by the product rule, with a term for each polarisation."""
    sounder, slopes = steering.sounder, factor.shape[2] > 1
    field = global_field(sounder, theta[:, AZIMUTH], theta[:, ELEVATION], slopes)
    spline = sounder.pattern.interpolation(sounder.centre_hz + node_hz)
    # (views, nodes, variants, polarisations, K, patterns).
    by_pattern = np.tensordot(field, spline, 1).astype(factor.dtype).transpose(1, 5, 0, 4, 2, 3)
    views = zip(by_pattern, pattern_index(sounder), strict=True)
    own = np.stack([view[..., index] for view, index in views])
    product = factor[:, :, :, None] * own[:, :, :1]
    product[:, :, 1 : own.shape[2]] += factor[:, :, :1, None] * own[:, :, 1:]
    return product.reshape(*factor.shape[:3], own.shape[3] * len(theta), factor.shape[-1])


def _leads_m(steering: Steering, theta: np.ndarray, slopes: bool) -> np.ndarray:
    """How far each element lies towards each path, p . u: (views, variants, K, elements)."""
    return tangents(theta)[: 3 if slopes else 1] @ steering.offset_m[:, None].swapaxes(-1, -2)


def _plane(lead_m: np.ndarray, per_m: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """exp(j 2 pi lead / wavelength) at each node, from leads (views, variants, K, length)."""
    per_m = per_m[:, None, None, None]
    factor = np.empty((len(lead_m), len(per_m), *lead_m.shape[1:]), dtype)
    factor[:, :, :1] = value = phasor(per_m * lead_m[:, None, :1], dtype)
    turning = value * (2j * np.pi * per_m).astype(dtype)
    np.multiply(turning, lead_m[:, None, 1:].astype(dtype), out=factor[:, :, 1:])
    return factor


def _axes(
    steering: Steering, theta: np.ndarray, node_hz: np.ndarray, slopes: bool, dtype: DTypeLike
) -> list[np.ndarray]:
    """A grid's factors across and up. The latter does not depend on azimuth."""
    grid, towards = steering.grid, tangents(theta)[: 3 if slopes else 1]
    assert grid is not None
    across_m = (towards @ grid.sideways[:, None, :, None]) * grid.across_m[:, None, None]
    up_m = towards[None, ::2, :, 2:] * grid.up_m[:, None, None]
    return [_plane(lead_m, steering.per_metre(node_hz), dtype) for lead_m in (across_m, up_m)]


def _on_grid(
    steering: Steering, theta: np.ndarray, node_hz: np.ndarray, slopes: bool, dtype: DTypeLike
) -> np.ndarray:
    grid = steering.grid
    assert grid is not None
    across, up = _axes(steering, theta, node_hz, slopes, dtype)
    if steering.beams is not None:
        across, up = fft.fft(across, norm="ortho"), fft.fft(up, norm="ortho")
    factor = across[..., None] * up[:, :, :1, :, None]
    if slopes:
        factor[:, :, 2] += across[:, :, 0, ..., None] * up[:, :, 1, :, None]
    factor = factor.reshape(*across.shape[:-1], grid.shape[0] * grid.shape[1])
    if steering.beams is None and grid.in_order:
        return factor
    views = zip(factor, grid.cell if steering.beams is None else steering.beams, strict=True)
    return np.stack([view.take(index, axis=-1) for view, index in views])


def _spherical(
    steering: Steering, theta: np.ndarray, node_hz: np.ndarray, slopes: bool, dtype: DTypeLike
) -> np.ndarray:
    key = theta[:, : CURVATURE + 1].astype(float).tobytes()
    lead_m, spreading, fixed, rising = _curved(steering, key, slopes, np.finfo(dtype).dtype)
    per_m = steering.per_metre(node_hz)[:, None, None, None]
    value = phasor(per_m * lead_m[:, None], dtype) * spreading[:, None]
    factor = np.empty((*value.shape[:2], 1 + fixed.shape[1], *value.shape[3:]), dtype)
    factor[:, :, :1], relative = value, factor[:, :, 1:]
    relative.real, relative.imag = fixed[:, None], rising[:, None] * per_m.astype(rising.dtype)
    relative *= value
    return factor


@lru_cache(maxsize=2)  # a Gram matrix asks for one node after another
def _curved(steering: Steering, key: bytes, slopes: bool, real: np.dtype) -> tuple[np.ndarray, ...]:
    """What a spherical wave has at all frequencies, for the `theta` in `key`.

    First come its lead in metres and its spreading, each (views, 1, K, elements). Then come its
    derivatives over itself, (views, 3 or 0, K, elements): the real part, and the imaginary part for
    one wave in a metre.
    """
    theta = np.frombuffer(key).reshape(-1, CURVATURE + 1)
    along_m = _leads_m(steering, theta, slopes)
    # With s = p . u and the curvature k = 1 / d, the ratio r / d = sqrt(1 - 2 k s + k^2 p^2) stays
    # regular at k = 0.
    s = along_m[:, :1]
    k = theta[:, CURVATURE, None]
    p2 = (steering.offset_m**2).sum(axis=-1)[:, None, None]
    ratio = np.sqrt(np.maximum(1 - 2 * k * s + k**2 * p2, 1e-12))
    lead_m = (2 * s - k * p2) / (1 + ratio)
    fixed = rising = along_m[:, 1:]
    if slopes:
        ratio_slopes = np.concatenate([-k * along_m[:, 1:], k * p2 - s], axis=1) / ratio
        by_curvature_m2 = -(p2 + lead_m * ratio_slopes[:, 2:]) / (1 + ratio)
        fixed = -ratio_slopes / ratio
        rising = np.concatenate([along_m[:, 1:] / ratio, by_curvature_m2], axis=1)
    return lead_m, (1 / ratio).astype(real), fixed.astype(real), (2 * np.pi * rising).astype(real)
