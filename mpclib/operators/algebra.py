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

from mpclib.model.geometry import SPEED_OF_LIGHT_M_S
from mpclib.model.orientation import global_field
from mpclib.model.paths import Paths
from mpclib.operators.kronecker import (
    factor_gram,
    kronecker,
    nodes_as_paths,
    product_gram,
    product_rule,
)
from mpclib.operators.separable import grid_beams, grid_sum, is_separable
from mpclib.operators.steering import (
    AZIMUTH,
    CURVATURE,
    DELAY,
    DEPARTURE,
    DOPPLER,
    ELEVATION,
    Steering,
    as_arrival,
    phasor,
    tangents,
)
from mpclib.operators.threads import matmul

EXACT, _ROUGH = 1e-11, 0.05
_FEW_PATHS = 20  # a product over this many takes as long as rearranging the data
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
        return _times(data, blocks[0])
    parts = np.split(data, np.cumsum([len(block) for block in blocks[:-1]]), axis=-1)
    return np.concatenate(list(map(_times, parts, blocks)), axis=-1)


def _times(data: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """data @ matrix as one BLAS call, where a stacked product would make many small ones."""
    return matmul(data.reshape(-1, data.shape[-1]), matrix).reshape(
        *data.shape[:-1], matrix.shape[-1]
    )


def parameters(paths: Paths, steering: Steering) -> tuple[np.ndarray, np.ndarray]:
    """The paths as `theta` (K, 4 or 7) and complex `weights` (K, parts).

    Without a Doppler shift, a path is still.
    """
    theta = np.zeros((len(paths), steering.width))
    zero = np.zeros(len(paths), complex)
    theta[:, :CURVATURE] = np.column_stack([paths.delay_ns, paths.azimuth_deg, paths.elevation_deg])
    weights = np.column_stack(
        [zero if (part := getattr(paths, name)) is None else part for name in steering.part_names]
    )
    if steering.model == "spherical" and paths.distance_m is not None:
        theta[:, CURVATURE] = 1 / paths.distance_m
    if steering.departure is not None and len(paths):
        if paths.departure_azimuth_deg is None:
            raise ValueError(
                "the sounder has a transmit array, but the paths have no departure_azimuth_deg"
            )
        theta[:, DEPARTURE], theta[:, DEPARTURE + 1] = (
            paths.departure_azimuth_deg,
            paths.departure_elevation_deg,
        )
    if steering.sounder.time_s is not None and paths.doppler_hz is not None:
        theta[:, DOPPLER] = paths.doppler_hz
        weights *= phasor(paths.doppler_hz[:, None] * steering.sounder.time_s.mean())
    return theta, weights


def spectral_factor(
    steering: Steering, theta: np.ndarray, mix: np.ndarray, slopes: bool = False
) -> np.ndarray:
    """Shared patterns times frequency response times delay phase, shape
    (views, variants, terms * K, tones).

    `mix` (variants, K, parts) combines the parts. With `slopes`, the derivatives of the first
    variant follow, in each used column of `theta`.
    """
    (sent, received), (sent_terms, received_terms) = steering.polarisations, steering.terms
    # A polarisation that is a term gets rows of its own. The others are mixed here.
    mix = mix.reshape(
        len(mix),
        len(theta),
        sent_terms,
        sent // sent_terms,
        received_terms,
        received // received_terms,
    )
    theta = np.tile(theta, (sent_terms * received_terms, 1))
    mix = mix.transpose(3, 0, 2, 4, 1, 5).reshape(mix.shape[3], len(mix), len(theta), mix.shape[5])
    factor = _array_spectra(steering, theta, mix[0], slopes)
    if (departure := steering.departure) is not None:

        def times_sent(arrived: np.ndarray, polarisation: np.ndarray) -> np.ndarray:
            left = _array_spectra(
                departure, as_arrival(theta), np.tile(polarisation, (1, len(theta), 1)), slopes
            )
            return np.concatenate([arrived * left[:, :1], arrived[:, :1] * left[:, 2:]], axis=1)

        factor = times_sent(factor, np.eye(len(mix))[0])
        if len(mix) > 1:
            factor += times_sent(_array_spectra(steering, theta, mix[1], slopes), np.eye(2)[1])
    factor *= delay_factor(steering, theta)[:, None]
    if slopes and steering.sounder.time_s is not None:
        factor = np.concatenate([factor, np.zeros_like(factor[:, :1])], axis=1)
    return factor


def delay_factor(steering: Steering, theta: np.ndarray) -> np.ndarray:
    """The frequency response times the delay's phase, shape (views or 1, K, columns)."""
    gain, projector = steering.sounder.tone_gain, steering.projector
    turns = -1e-9 * theta[None, :, DELAY, None] * steering.tone_offset_hz
    factor = phasor(turns, complex if projector is None else np.complex64)
    if gain is not None:
        factor = factor * gain[:, None].astype(factor.dtype)
    return factor if projector is None else _times(factor, projector)


def _array_spectra(
    steering: Steering, theta: np.ndarray, mix: np.ndarray, slopes: bool
) -> np.ndarray:
    """One array's pattern and its centre's phase, with the factors of the derivatives in delay and
    in its angles.
    """
    sounder, offset_hz = steering.sounder, steering.column_hz
    if steering.shared:
        field = global_field(sounder, theta[:, AZIMUTH], theta[:, ELEVATION], slopes)[:, :, :, 0]
        spline = steering.pattern_weights
    else:
        field = np.zeros((3, steering.shape[0], len(theta), 1, 1))
        spline = np.ones((1, len(offset_hz)), complex)
        field[0] = 1
    sampled = [np.einsum("vkcp,skc->vskp", field[0], mix)]
    if slopes:
        sampled += [sampled[0][:, :1], np.einsum("dvkcp,kc->vdkp", field[1:], mix[0])]
        sampled += [np.zeros_like(sampled[1])] * (steering.model == "spherical")
    factor = _times(np.concatenate(sampled, axis=1), spline)
    if slopes:
        factor[:, len(mix)] *= -2e-9j * np.pi * offset_hz
    if abs(steering.centre_m).max() > 1e-12 * sounder.wavelength_m:
        per_m = (
            sounder.centre_hz + offset_hz * (steering.model != "narrowband")
        ) / SPEED_OF_LIGHT_M_S
        centre_turns = np.einsum("skx,vx,f->vskf", tangents(theta), steering.centre_m, per_m)
        if slopes:
            factor[:, -2:] += 2j * np.pi * centre_turns[:, 1:] * factor[:, :1]
        factor *= phasor(centre_turns[:, :1])
    return factor


def part_energies(steering: Steering, theta: np.ndarray) -> np.ndarray:
    """The inner products between each path's own parts, as a plane wave; shape
    (views, K, parts, parts).

    The two arrays' patterns are averaged over the band one by one.
    """
    gram = steering.array_energies(theta) * len(steering.time_offset_s)
    if steering.departure is None:
        return gram
    sent = steering.departure.array_energies(as_arrival(theta)) / steering.shape[-1]
    return np.einsum("vkab,vkcd->vkacbd", sent, gram).reshape(
        *gram.shape[:2], steering.parts, steering.parts
    )


def view_energies(steering: Steering, theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each path's energy in each view, as a plane wave; shape (K, views)."""
    gram = part_energies(steering, theta)[..., : weights.shape[1], : weights.shape[1]]
    return abs(np.einsum("ka,vkab,kb->kv", weights.conj(), gram, weights))


def view_shares(steering: Steering, theta: np.ndarray) -> np.ndarray:
    """Each view's part of the energy of a path's main parts, shape (K, views)."""
    energy = (
        np.einsum("vkaa,a->kv", part_energies(steering, theta).real, steering.main_parts) + 1e-200
    )
    return energy / energy.sum(axis=1, keepdims=True)


def _precision(tolerance: float) -> DTypeLike:
    return complex if tolerance < 1e-6 else np.complex64


def _blocks(steering: Steering, count: int, copies: int) -> list[slice]:
    (views, channels, tones), elements = steering.shape, steering.offset_m.shape[1]
    samples = (
        views
        * (elements + (channels > elements) * channels // elements * tones)
        * np.prod(steering.terms)
    )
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
    if _by_axes(steering, len(theta) * (len(node_hz) - 1) - _FEW_PATHS, whitener):
        spectral = spectral_factor(steering, theta, weights[None])[:, 0].astype(dtype, copy=False)
        total = grid_sum(steering, theta, spectral, tolerance)
        return total if whitener is None else whitener.apply(total)

    def block(chosen: slice) -> np.ndarray:
        spatial, *others = steering.factors(theta[chosen], node_hz, False, dtype)
        spectral = spectral_factor(steering, theta[chosen], weights[None, chosen]).astype(
            dtype, copy=False
        )
        if len(node_hz) > 1:
            spectral = spectral * node_weights[:, None].astype(dtype)
        if whitener is not None:
            spectral = whitener.apply(spectral)
        spatial, spectral = (
            part.reshape(len(part), -1, part.shape[-1]) for part in (spatial, spectral)
        )
        if not others:
            return matmul(spatial.swapaxes(1, 2), spectral)
        # The other factors join the tones, so that the product of all the channels and paths is
        # never formed.
        outer = reduce(kronecker, others)
        outer = outer.reshape(*spatial.shape[:2], outer.shape[-1]).swapaxes(1, 2)
        arriving = np.broadcast_to(
            spatial.swapaxes(1, 2)[:, None], (*outer.shape[:2], *spatial.shape[:0:-1])
        )
        return matmul(arriving, outer[..., None] * spectral[:, None]).reshape(
            len(outer), -1, spectral.shape[-1]
        )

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
    if _by_axes(steering, len(theta) * (3 if slopes else 1) * len(node_hz) - 2, whitener):
        return grid_beams(
            steering, theta, data if whitener is None else whitener.adjoint(data), slopes, tolerance
        )
    parts = []
    for chosen in _blocks(steering, len(theta), len(node_hz) * (4 if slopes else 1)):
        spatial, *others = steering.factors(theta[chosen], node_hz, slopes, data.dtype)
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
        return array.reshape(
            *array.shape[: axis + 1], -1, len(self.theta), *array.shape[axis + 2 :]
        ).sum(axis=axis + 1)

    def correlate(self, data: np.ndarray, tolerance: float = EXACT) -> np.ndarray:
        """Each column's inner product with whitened data (views, channels, D),
        shape (columns, K).
        """
        return self.correlate_by_view(data, tolerance).sum(axis=0)

    def correlate_by_view(self, data: np.ndarray, tolerance: float = EXACT) -> np.ndarray:
        """Each view's share of `correlate`, shape (views, columns, K)."""
        beams = beamform(
            self.steering, self.theta, data, self.whitener, self.slopes, tolerance
        ).astype(complex)
        return self._columns(product_rule(self._spectral, beams, np.vecdot))

    def correlate_along(
        self, data: np.ndarray, tolerance: float = EXACT, tones: bool = False
    ) -> np.ndarray:
        """Each channel's share, or with `tones` each tone's, of the whitened inner products with
        plain data.

        The shape is (views, columns, K, channels or tones). Both whiteners act on the columns, and
        none on the data.
        """
        if (
            tones and self.whitener is None
        ):  # the tones do not mix, so the nodes can be summed first
            beams = beamform(self.steering, self.theta, data, None, self.slopes, tolerance)
            return self._columns(product_rule(self._spectral.conj(), beams))
        result: np.ndarray | int = 0
        for node_hz, weight in zip(*self.steering.nodes(tolerance), strict=True):
            spatial = self.steering.factor(self.theta, node_hz[None], self.slopes, data.dtype)
            spatial = spatial[:, 0].conj()
            spectral = (self._spectral * weight).astype(data.dtype)
            spectral = (spectral if self.whitener is None else self.whitener.weigh(spectral)).conj()
            summed, other = (spatial, data) if tones else (spectral, data.swapaxes(1, 2))
            summed = matmul(summed.reshape(len(data), -1, summed.shape[-1]), other).reshape(
                *summed.shape[:-1], -1
            )
            result += product_rule(spectral, summed) if tones else product_rule(summed, spatial)
        return self._columns(np.asarray(result))

    def gram(self, tolerance: float = EXACT) -> np.ndarray:
        """The whitened columns' inner products, shape (columns, K, columns, K)."""
        return self.gram_by_view(tolerance).sum(axis=0)

    def gram_by_view(self, tolerance: float = EXACT) -> np.ndarray:
        """Each view's share of `gram`, shape (views, columns, K, columns, K)."""
        node_hz, node_weights = self.steering.nodes(tolerance)
        tones_mix = self.whitener is not None and len(node_hz) > 1
        if not (
            tones_mix or self.steering.pattern_spectra or self.steering.shape[1] < 2 * len(node_hz)
        ):
            gram = self._gram_by_tone(tolerance)
        else:
            # Squint shifts a path's delay across the array, so each node's share is whitened by
            # itself.
            spectral = self._spectral[:, None] * node_weights[:, None, None]
            spectral = spectral if self.whitener is None else self.whitener.apply(spectral)
            few_channels = self.steering.shape[1] < 4 * len(node_hz) ** 2
            gram = (self._gram_outright if few_channels else self._gram_by_pairs)(
                node_hz, spectral, _precision(tolerance)
            )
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
        spectral = self._spectral if self.whitener is None else self.whitener.apply(self._spectral)

        def share(node: np.ndarray, weight: np.ndarray) -> np.ndarray:
            weighted = None
            if len(node_hz) > 1:
                weighted = self._spectral * weight
                weighted = weighted if self.whitener is None else self.whitener.apply(weighted)
            spatial = self.steering.gram(
                self.theta, node[None], self.slopes, _precision(tolerance), rough
            )
            return product_gram(factor_gram(spectral, weighted), spatial)

        return np.asarray(reduce(operator.iadd, map(share, node_hz, node_weights)))

    def _gram_by_pairs(
        self, node_hz: np.ndarray, spectral: np.ndarray, dtype: DTypeLike
    ) -> np.ndarray:
        """Each node's share of a path counts as a path of its own, and the shares are summed
        afterwards.
        """
        spatial = self.steering.gram(self.theta, node_hz, self.slopes, dtype)
        return product_gram(factor_gram(nodes_as_paths(spectral)), spatial)

    def _gram_outright(
        self, node_hz: np.ndarray, spectral: np.ndarray, dtype: DTypeLike
    ) -> np.ndarray:
        """With few elements and many nodes, it is quicker to write the columns out."""
        spatial = np.moveaxis(self.steering.factor(self.theta, node_hz, self.slopes, dtype), 1, -1)
        spectral = np.moveaxis(spectral, 1, -2).astype(dtype)
        columns = product_rule(spectral, spatial, lambda tones, channels: channels @ tones)
        return factor_gram(columns.reshape(*columns.shape[:3], -1))
