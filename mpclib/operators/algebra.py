"""Synthesis, correlation and Gram matrices, without ever forming the samples x paths matrix.

In each view a path's *atom* is (spatial factor over channels) x (spectral factor over tones),
summed over the steering's nodes and terms. So a sum of paths is one matrix product, a correlation
is another, and a Gram matrix is the element-wise product of the factors' small Gram matrices.
Derivatives follow by the product rule.
"""

from __future__ import annotations

import operator
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from numpy.typing import DTypeLike

from mpclib.operators.kronecker import (
    factor_gram,
    kronecker,
    nodes_as_paths,
    product_gram,
    product_rule,
)
from mpclib.operators.separable import grid_beams, grid_sum, is_separable
from mpclib.operators.spatial import spatial_factors, spatial_gram
from mpclib.operators.spectral import spectral_factor
from mpclib.operators.steering import (
    Steering,
)
from mpclib.operators.threads import each, matmul, times

EXACT, _ROUGH = 1e-11, 0.05
# A product over so many paths, or beams, takes as long as rearranging the data for a grid's axes.
_FEW_PATHS, _FEW_BEAMS = 20, 45
_TASK_SAMPLES = 200_000  # in written-out columns; fewer measure no faster on two threads
_LEAST_SQUINT_RAD = 0.01  # one that is smaller holds under 1e-5 of a path's energy
_BLOCK_SAMPLES = 8_000_000  # bounds the memory of a spatial factor


@dataclass(frozen=True, eq=False)
class Whitener:
    """Data (..., tones) times the block-diagonal matrix (tones, D) of these `blocks` has white
    noise.
    """

    blocks: tuple[np.ndarray, ...]

    @cached_property
    def _single(self) -> tuple[np.ndarray, ...]:
        return tuple(block.astype(np.complex64) for block in self.blocks)

    def apply(self, data: np.ndarray) -> np.ndarray:
        return _times_blocks(data, self._single if data.dtype == np.complex64 else self.blocks)

    def adjoint(self, data: np.ndarray) -> np.ndarray:
        blocks = self._single if data.dtype == np.complex64 else self.blocks
        return _times_blocks(data, tuple(block.conj().T for block in blocks))

    def weigh(self, data: np.ndarray) -> np.ndarray:
        """The inverse covariance times the data."""
        return self.adjoint(self.apply(data))


def _times_blocks(data: np.ndarray, blocks: tuple[np.ndarray, ...]) -> np.ndarray:
    if len(blocks) == 1:
        return times(data, blocks[0])
    parts = np.split(data, np.cumsum([len(block) for block in blocks[:-1]]), axis=-1)
    return np.concatenate(list(map(times, parts, blocks)), axis=-1)


def _rows(array: np.ndarray) -> np.ndarray:
    """(views, ..., length) as (views, rows, length)."""
    return array.reshape(len(array), -1, array.shape[-1])


def _precision(tolerance: float) -> DTypeLike:
    return complex if tolerance < 1e-6 else np.complex64


def _blocks(steering: Steering, count: int, copies: int) -> list[slice]:
    (views, channels, tones), elements = steering.shape, steering.offset_m.shape[1]
    outer = (channels > elements) * channels // elements * tones
    samples = views * (elements + outer) * np.prod(steering.terms)
    size = max(1, _BLOCK_SAMPLES // (copies * samples))
    return [slice(start, start + size) for start in range(0, max(count, 1), size)]


def _by_axes(steering: Steering, spared: int, whitener: Whitener | None) -> bool:
    """Whether to take a grid axis by axis.

    So many rows are `spared`, but the data are whitened in their place.
    """
    return is_separable(steering) and spared > (0 if whitener is None else len(whitener.blocks[0]))


def synthesise(
    steering: Steering,
    theta: np.ndarray,
    weights: np.ndarray,
    whitener: Whitener | None = None,
    dtype: DTypeLike = complex,
    tolerance: float = EXACT,
) -> np.ndarray:
    """The sum of the paths, whitened, shape (views, channels, tones)."""
    node_hz, node_weights = steering.nodes(tolerance)
    rows = len(theta) * len(node_hz)
    by_axes = _by_axes(steering, rows - len(theta) - _FEW_PATHS, whitener)
    if whitener is not None and (by_axes or steering.shape[1] < rows):  # whichever has fewer rows
        return whitener.apply(synthesise(steering, theta, weights, None, dtype, tolerance))
    if by_axes:
        spectral = spectral_factor(steering, theta, weights[None])[:, 0].astype(dtype, copy=False)
        return grid_sum(steering, theta, spectral, tolerance)

    def block(chosen: slice) -> np.ndarray:
        spatial, *others = spatial_factors(steering, theta[chosen], node_hz, False, dtype)
        spectral = spectral_factor(steering, theta[chosen], weights[None, chosen]).astype(dtype)
        if len(node_hz) > 1:
            spectral = spectral * node_weights[:, None].astype(dtype)
        if whitener is not None:
            spectral = whitener.apply(spectral)
        spatial, spectral = _rows(spatial).swapaxes(1, 2), _rows(spectral)
        if not others:
            return matmul(spatial, spectral)
        # The other factors join the tones, so that the product of all the channels and paths is
        # never formed.
        outer = _rows(reduce(kronecker, others)).swapaxes(1, 2)
        arriving = np.broadcast_to(spatial[:, None], (*outer.shape[:2], *spatial.shape[1:]))
        return _rows(matmul(arriving, outer[..., None] * spectral[:, None]))

    first, *later = _blocks(steering, len(theta), len(node_hz))
    total = block(first)
    for chosen in later:
        total += block(chosen)
    return total


def beamform(
    steering: Steering,
    theta: np.ndarray,
    data: np.ndarray,
    whitener: Whitener | None = None,
    slopes: bool = False,
    tolerance: float = EXACT,
) -> np.ndarray:
    """Whitened data (views, channels, D) correlated with the spatial factors:
    (views, variants, terms * K, tones).
    """
    node_hz, node_weights = steering.nodes(tolerance)
    rows = len(theta) * (3 if slopes else 1) * len(node_hz)
    by_axes = _by_axes(steering, rows - _FEW_BEAMS, whitener)
    if whitener is not None and (by_axes or steering.shape[1] < rows):  # whichever has fewer rows
        data, whitener = whitener.adjoint(data), None
    if by_axes:
        return grid_beams(steering, theta, data, slopes, tolerance)
    parts = []
    for chosen in _blocks(steering, len(theta), len(node_hz) * (4 if slopes else 1)):
        spatial, *others = spatial_factors(steering, theta[chosen], node_hz, slopes, data.dtype)
        beams = array_beams(spatial, data)
        # (views, nodes, K, variants, outer channels, D): each path then has its own small product.
        if others:
            beams = beams.transpose(0, 2, 4, 3, 1, 5)
            outer = reduce(kronecker, others).conj().swapaxes(2, 3)
            by_outer = [
                (outer[:, :, :, None, :1] @ beams)[..., 0, :],
                outer[:, :, :, 1:] @ beams[:, :, :, 0],
            ]
            beams = np.concatenate(by_outer, axis=3).swapaxes(2, 3)
        else:
            beams = beams[:, 0]
        if whitener is not None:
            beams = whitener.adjoint(beams)
        if len(node_hz) > 1:
            beams *= node_weights.conj()[:, None, None].astype(data.dtype)
        beams = beams.sum(axis=1)
        parts.append(beams.reshape(*beams.shape[:2], np.prod(steering.terms), -1, beams.shape[-1]))
    beams = np.concatenate(parts, axis=3)
    return beams.reshape(*beams.shape[:2], -1, beams.shape[-1])


def array_beams(factor: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Data (views, channels, D) steered by a receive array's factor (views, ..., elements), which
    this overwrites.

    The result is (views, snapshots * transmit elements, ..., D).
    """
    views, *rows, elements = factor.shape
    data = data.reshape(views, -1, elements, data.shape[-1])
    filters = np.conjugate(factor, out=factor).reshape(views, 1, -1, elements)
    beams = matmul(np.broadcast_to(filters, (*data.shape[:2], *filters.shape[2:])), data)
    return beams.reshape(*data.shape[:2], *rows, data.shape[-1])


class Atoms:
    """K paths' atoms as the columns of a matrix that is never formed.

    Each path has one column for each part. With `slopes` it also has the derivatives of (columns @
    `mix`) in each used column of `theta`; `mix` (K, parts) is its weights' direction, of unit
    length.
    """

    def __init__(
        self,
        steering: Steering,
        theta: np.ndarray,
        weights: np.ndarray,
        whitener: Whitener | None = None,
        slopes: bool = True,
    ) -> None:
        self.steering, self.theta, self.whitener, self.slopes = steering, theta, whitener, slopes
        count, self.parts = weights.shape
        mixes = np.broadcast_to(np.eye(self.parts)[:, None], (self.parts, count, self.parts))
        self.mix = mixes[0]
        # A leading variant that only the product rule needs.
        self._helper = int(slopes and self.parts > 1)
        if self._helper:
            length = np.linalg.norm(weights, axis=1, keepdims=True)
            self.mix = np.where(length > 0, weights / np.where(length > 0, length, 1), self.mix)
            mixes = np.concatenate([self.mix[None], mixes])
        self._spectral = spectral_factor(steering, theta, mixes, slopes)

    def _columns(self, array: np.ndarray, axis: int = 1) -> np.ndarray:
        """Axes (variants, rows) as (columns, K): without the helper, and summed over any nodes and
        terms.
        """
        array = array[(slice(None),) * axis + (slice(self._helper, None),)]
        if array.shape[axis + 1] == len(self.theta):
            return array
        before, after = array.shape[: axis + 1], array.shape[axis + 2 :]
        return array.reshape(*before, -1, len(self.theta), *after).sum(axis=axis + 1)

    def _whitened(self, spectral: np.ndarray) -> np.ndarray:
        return spectral if self.whitener is None else self.whitener.apply(spectral)

    def _by_node(self, node_weights: np.ndarray, dtype: DTypeLike) -> np.ndarray:
        """Each node's share of the spectral factor, (views, nodes, variants, rows, tones)."""
        return self._spectral.astype(dtype)[:, None] * node_weights.astype(dtype)[:, None, None]

    def _spatial(self, node_hz: np.ndarray, dtype: DTypeLike) -> np.ndarray:
        factors = spatial_factors(self.steering, self.theta, node_hz, self.slopes, dtype)
        return reduce(kronecker, factors)

    def correlate(self, data: np.ndarray, tolerance: float = EXACT) -> np.ndarray:
        """Each column's inner product with whitened data (views, channels, D),
        shape (columns, K).
        """
        return self.correlate_by_view(data, tolerance).sum(axis=0)

    def correlate_by_view(self, data: np.ndarray, tolerance: float = EXACT) -> np.ndarray:
        """Each view's share of `correlate`, shape (views, columns, K)."""
        beams = beamform(self.steering, self.theta, data, self.whitener, self.slopes, tolerance)
        return self._columns(product_rule(self._spectral, beams, np.vecdot))

    def correlate_along(
        self, data: np.ndarray, tolerance: float = EXACT, tones: bool = False
    ) -> np.ndarray:
        """Each channel's share, or with `tones` each tone's, of the whitened inner products with
        plain data.

        The shape is (views, columns, K, channels or tones). A tone's share is that of the plain
        data, so for those both whiteners act on the columns.
        """
        whitener = self.whitener
        if whitener is not None and not tones:
            data, whitener = whitener.weigh(data), None
        if tones and whitener is None:  # the tones do not mix, so the nodes can be summed first
            beams = beamform(self.steering, self.theta, data, None, self.slopes, tolerance)
            return self._columns(product_rule(self._spectral.conj(), beams))
        node_hz, node_weights = self.steering.nodes(tolerance)

        def share(nodes: slice) -> np.ndarray:
            spatial = nodes_as_paths(self._spatial(node_hz[nodes], data.dtype)).conj()
            spectral = nodes_as_paths(self._by_node(node_weights[nodes], data.dtype))
            spectral = (spectral if whitener is None else whitener.weigh(spectral)).conj()
            summed, other = (spatial, data) if tones else (spectral, data.swapaxes(1, 2))
            summed = matmul(_rows(summed), other).reshape(*summed.shape[:-1], -1)
            both = (spectral, summed) if tones else (summed, spatial)
            return self._columns(product_rule(*both))

        count = max(_TASK_SAMPLES // (self._spectral[..., 0].size * max(data.shape[1:])), 1)
        groups = (slice(start, start + count) for start in range(0, len(node_hz), count))
        return np.asarray(reduce(operator.iadd, map(share, groups)))

    def gram(self, tolerance: float = EXACT) -> np.ndarray:
        """The whitened columns' inner products, shape (columns, K, columns, K)."""
        return self.gram_by_view(tolerance).sum(axis=0)

    def gram_by_view(self, tolerance: float = EXACT) -> np.ndarray:
        """Each view's share of `gram`, shape (views, columns, K, columns, K)."""
        steering, dtype = self.steering, _precision(tolerance)
        if self.whitener is not None and steering.squint_rad > _LEAST_SQUINT_RAD:
            # The whitener may leave little of a path but its squint, and one node has none.
            tolerance = min(tolerance, steering.squint_rad / 2)
        node_hz, node_weights = steering.nodes(tolerance)
        channels, nodes = steering.shape[1], len(node_hz)
        tones_mix = self.whitener is not None and nodes > 1
        if not (tones_mix or steering.pattern_spectra or channels < 2 * nodes):
            return self._columns(self._columns(self._gram_by_tone(tolerance)), axis=3)
        # Squint shifts a path's delay across the array, so each node's share is whitened by itself.
        if channels < 4 * nodes**2:  # it is then quicker to write the columns out
            spatial = np.moveaxis(self._spatial(node_hz, dtype), 1, -1)
            spectral = np.moveaxis(self._whitened(self._by_node(node_weights, dtype)), 1, -2)

            def share(some: np.ndarray) -> np.ndarray:
                columns = product_rule(spectral, some, lambda right, left: left @ right)
                return factor_gram(columns.reshape(*columns.shape[:3], -1))

            count = min(1 + spectral[..., 0, :].size * channels // _TASK_SAMPLES, channels, 2)
            gram = np.sum(each(share, np.array_split(spatial, count, axis=-2)), axis=0)
        else:  # each node's share counts as a path of its own, and the shares are summed afterwards
            spatial = spatial_gram(steering, self.theta, node_hz, self.slopes, dtype)
            spectral = self._whitened(self._by_node(node_weights, complex))
            gram = product_gram(factor_gram(nodes_as_paths(spectral)), spatial)
        return self._columns(self._columns(gram), axis=3)

    def _gram_by_tone(self, tolerance: float) -> np.ndarray:
        """Where tones do not mix, the spatial factors' Gram matrix is itself interpolated between
        the nodes.
        """
        squint_rad = self.steering.squint_rad
        # Opposite directions differ by twice the squint, but at a small squint they hardly couple.
        phase_rad = 2 * squint_rad if tolerance <= EXACT else max(squint_rad, 2 * squint_rad - 2)
        if rough := tolerance >= _ROUGH:
            phase_rad = min(phase_rad, self.steering.coupled_squint_rad)
        node_hz, node_weights = self.steering.nodes(tolerance, phase_rad)
        spectral, dtype = self._whitened(self._spectral), _precision(tolerance)

        def share(node: np.ndarray, weight: np.ndarray) -> np.ndarray:
            weighted = self._whitened(self._spectral * weight) if len(node_hz) > 1 else None
            spatial = spatial_gram(self.steering, self.theta, node[None], self.slopes, dtype, rough)
            return product_gram(factor_gram(spectral, weighted), spatial)

        return np.asarray(reduce(operator.iadd, map(share, node_hz, node_weights)))
