"""The spatial factor of a path: its phase at each channel, under the three models and for any
sounder.

The channels of a view run over snapshots, transmit elements and, fastest, receive elements, so the
factor is the Kronecker product of up to three. A transmit array is a `Steering` of its own, for
which departure is arrival.

Everything is per view and per *node*, a frequency at which the factor is evaluated. Narrowband
steering has one node. Wideband steering is smooth in frequency, so a few nodes interpolate it to
every tone.

A pattern that an array's elements share belongs to the spectral factor. Patterns that differ belong
here, and then the factor differs between the polarisations: each is a *term*, which takes a row as
if it were a path of its own.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, reduce

import numpy as np
from numpy import fft
from numpy.typing import DTypeLike

from mpclib.model.geometry import SPEED_OF_LIGHT_M_S, direction
from mpclib.model.orientation import (
    global_field,
    is_upright,
    pattern_index,
    polarisations,
    transmit_array,
)
from mpclib.model.sounder import MODELS, Model, Sounder
from mpclib.operators.kronecker import (
    factor_gram,
    kronecker,
    kronecker_gram,
    nodes_as_paths,
    product_gram,
)
from mpclib.operators.lattice import Lattice, elements_m
from mpclib.operators.layout import WIDEST_CELL_DEG, Layout, find_layout
from mpclib.operators.nodes import chebyshev_nodes, empirical_nodes, node_count

# The columns of `theta`: ns, deg, deg, and 1 / distance in 1/m.
DELAY, AZIMUTH, ELEVATION, CURVATURE = range(4)
# With a transmit array or snapshots there follow azimuth and elevation in deg, and Hz.
DEPARTURE, DOPPLER = 4, 6
_COUPLED_BEAMS = 5  # this leaves the eigenvalues of a crowded cluster within 2%
# [sent, received].
_PART_NAMES = np.array([["amplitude", "cross_amplitude"], ["h_cross_amplitude", "h_amplitude"]])


def phasor(turns: np.ndarray, dtype: DTypeLike = complex) -> np.ndarray:
    """exp(j 2 pi turns). Whole turns go first, in double precision, so single precision keeps all
    its digits.
    """
    result = np.empty(np.shape(turns), dtype)
    angle = (2 * np.pi * (turns - np.rint(turns))).astype(result.real.dtype, copy=False)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result


def tangents(theta: np.ndarray, azimuth: int = AZIMUTH) -> np.ndarray:
    """The direction u and its derivatives per degree of azimuth and of
    elevation, shape (3, K, 3).
    """
    elevation = theta[:, azimuth + 1]
    vectors = direction(
        theta[:, azimuth] + np.array([[0], [90], [0]]),
        np.array([elevation, 0 * elevation, elevation + 90]),
    )
    vectors[1] *= np.cos(np.deg2rad(elevation))[:, None]
    vectors[1:] *= np.pi / 180
    return vectors


def as_arrival(theta: np.ndarray) -> np.ndarray:
    """The departures as the `theta` (K, 4) of the transmit array's own steering."""
    return np.pad(theta[:, DEPARTURE : DEPARTURE + 2], ((0, 0), (AZIMUTH, 1)))


@dataclass(frozen=True, eq=False)
class Steering:
    """A sounder under one model.

    With `beams` (views, B), flat indices into a complete grid's unitary 2-D DFT, those beams stand
    in for the elements everywhere. With a `projector`, which `zoomed` sets, a few columns stand in
    for the tones.
    """

    sounder: Sounder
    model: Model
    beams: np.ndarray | None = None
    projector: np.ndarray | None = field(default=None, init=False, repr=False)
    _nodes: dict[float, tuple[np.ndarray, np.ndarray]] = field(
        default_factory=dict, init=False, repr=False
    )

    def __post_init__(self) -> None:
        if self.model not in MODELS:
            raise ValueError(f"model must be one of {MODELS}, not {self.model!r}")

    def zoomed(self, projector: np.ndarray, column_hz: np.ndarray) -> Steering:
        """The steering of data times a `projector` (tones, D) on a stretch of delay.

        Each column must stand for one frequency, so that what is smooth over the band is simply
        evaluated there.
        """
        for name in ("pattern_gram", "resolution", "grid", "gain", "coupled_squint_rad"):
            getattr(self, name)  # computed once, for all
        zoomed = copy(self)
        departure = self.departure and self.departure.zoomed(projector, column_hz)
        vars(zoomed).update(
            projector=projector, column_hz=column_hz, departure=departure, _nodes={}
        )
        for stale in ("pattern_weights", "pattern_spectra"):
            vars(zoomed).pop(stale, None)
        return zoomed

    @cached_property
    def layout(self) -> Layout:
        return find_layout(self.sounder)

    @cached_property
    def departure(self) -> Steering | None:
        """The transmit array's steering. Its waves are plane."""
        array = transmit_array(self.sounder)
        return (
            None
            if array is None
            else Steering(array, "wideband" if self.model == "spherical" else self.model)
        )

    @cached_property
    def arrival(self) -> Steering:
        """The receive array alone."""
        if self.width == 4:
            return self
        return Steering(replace(self.sounder, transmitter=None, time_s=None), self.model)

    @property
    def ends(self) -> list[tuple[Steering, int]]:
        """Each array, with the column of `theta` that holds its azimuth."""
        return [(self, AZIMUTH)] + ([] if self.departure is None else [(self.departure, DEPARTURE)])

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        """That of the data: (views, channels, tones)."""
        snapshots, views, sent, elements, tones = self.sounder.full_shape
        return views, snapshots * sent * elements, tones

    @property
    def width(self) -> int:
        """The number of columns of `theta`."""
        return 4 if self.sounder.transmitter is None and self.sounder.time_s is None else 7

    @cached_property
    def columns(self) -> list[int]:
        """The columns of `theta` that are in use, which is also the order of the derivatives."""
        used = [DELAY, AZIMUTH, ELEVATION] + [CURVATURE] * (self.model == "spherical")
        used += [DEPARTURE, DEPARTURE + 1] * (self.departure is not None)
        return used + [DOPPLER] * (self.sounder.time_s is not None)

    @cached_property
    def polarisations(self) -> tuple[int, int]:
        """How many are sent, and how many received.

        A path has a weight, or *part*, for each pair.
        """
        return 1 if self.departure is None else self.departure.polarisations[1], polarisations(
            self.sounder
        )

    @property
    def parts(self) -> int:
        return self.polarisations[0] * self.polarisations[1]

    @property
    def part_names(self) -> list[str]:
        """The field of `Paths` that each part stands for."""
        return _PART_NAMES[: self.polarisations[0], : self.polarisations[1]].ravel().tolist()

    @cached_property
    def main_parts(self) -> np.ndarray:
        """A mask of the parts that may carry a path by themselves: all but those of a weak
        cross-polar leak.
        """
        pattern = self.sounder.pattern
        # 10 dB down.
        received = np.array([True, not is_upright(self.sounder) or pattern.cross_share > 0.1])
        sent = [True] if self.departure is None else self.departure.main_parts
        return np.outer(sent, received[: self.polarisations[1]]).ravel()

    @cached_property
    def shared(self) -> bool:
        """Whether the receive elements share one pattern."""
        return self.sounder.pattern.count == 1

    @cached_property
    def terms(self) -> tuple[int, int]:
        """How many polarisations the transmit and the receive factor depend on."""
        sent = 1 if self.departure is None else self.departure.terms[1]
        received = 1 if self.shared else self.polarisations[1]
        return sent, received

    @cached_property
    def time_offset_s(self) -> np.ndarray:
        """The snapshots' times from their mean, to which the weights refer so that they do not
        couple with Doppler.
        """
        time_s = self.sounder.time_s
        return np.zeros(1) if time_s is None else time_s - time_s.mean()

    @cached_property
    def grid(self) -> Lattice | None:
        """The lattice, where the factor splits into across and up."""
        if (
            self.model == "spherical"
            or self.is_irregular
            or not (self.beams is None or self._plain)
        ):
            return None
        lattice = self.layout.lattice
        return lattice if lattice is not None and lattice.exact else None

    @property
    def is_irregular(self) -> bool:
        """Whether the elements are displaced, delayed, coupled or switched, so that each must be
        steered by itself.
        """
        sounder = self.sounder
        errors = sounder.position_error_m, sounder.element_delay_ns, sounder.coupling
        return sounder.is_switched or any(one is not None for one in errors)

    @cached_property
    def centre_m(self) -> np.ndarray:
        """(views, 3). A plane wave's phase there goes into the spectral factor, which leaves fewer
        nodes here.
        """
        lattice = self.layout.lattice
        centre_m = elements_m(self.sounder).mean(axis=1) if lattice is None else lattice.centre_m
        return centre_m * (self.model != "spherical")

    @cached_property
    def offset_m(self) -> np.ndarray:
        offset_m = elements_m(self.sounder) - self.centre_m[:, None]
        error_m = self.sounder.position_error_m
        return offset_m if error_m is None else offset_m + error_m.reshape(offset_m.shape)

    @cached_property
    def radius_m(self) -> float:
        return float(np.linalg.norm(self.offset_m, axis=-1).max())

    @cached_property
    def gain(self) -> np.ndarray | None:
        gain = self.sounder.element_gain
        return None if gain is None else gain.reshape(len(gain), -1)

    @property
    def _plain(self) -> bool:
        return self.gain is None and self.shared

    @cached_property
    def _nearly_alike(self) -> bool:
        """Whether the gains of each view are within 1 dB rms of each other.

        Their phases cancel in a Gram matrix.
        """
        power = np.ones((1, 1)) if self.gain is None else abs(self.gain) ** 2
        return bool((power.std(axis=1) <= 0.23 * power.mean(axis=1)).all())

    @cached_property
    def element_power(self) -> np.ndarray:
        """The sum of the elements' squared gains, (views,)."""
        return (np.ones(self.offset_m.shape[:2]) if self.gain is None else abs(self.gain) ** 2).sum(
            axis=1
        )

    @cached_property
    def pattern_power(self) -> np.ndarray:
        """The same for the elements of each pattern, (views, patterns)."""
        index = pattern_index(self.sounder)
        power = np.ones(index.shape) if self.gain is None else abs(self.gain) ** 2
        return np.array(
            [
                np.bincount(*view, self.sounder.pattern.count)
                for view in zip(index, power, strict=True)
            ]
        )

    @cached_property
    def pattern_weights(self) -> np.ndarray:
        return self.sounder.pattern.interpolation(self.sounder.centre_hz + self.column_hz).astype(
            complex
        )

    @cached_property
    def pattern_gram(self) -> np.ndarray:
        """(views, P, P): s @ this @ conj(s) is the energy over the tones of a pattern with samples
        s (P,).
        """
        gain, spline = self.sounder.tone_gain, self.pattern_weights
        power = np.ones((len(self.offset_m), 1, 1)) if gain is None else abs(gain[:, None]) ** 2
        return (spline * power) @ spline.T

    @cached_property
    def tone_offset_hz(self) -> np.ndarray:
        count = len(self.sounder.frequency_hz)
        return self.sounder.step_hz * (np.arange(count) - (count - 1) / 2)

    @cached_property
    def column_hz(self) -> np.ndarray:
        """The frequencies of the data's columns, as offsets from the band's centre."""
        return self.tone_offset_hz

    @cached_property
    def squint_rad(self) -> float:
        """The largest phase that the band's edge adds to the steering at its centre.

        Two arrays' phases add as independent ones do: hardly a channel has the largest of both.
        """
        reach_s = self.radius_m / SPEED_OF_LIGHT_M_S * (self.model != "narrowband")
        if self.sounder.element_delay_ns is not None:
            reach_s += 1e-9 * abs(self.sounder.element_delay_ns).max()
        sent_rad = 0.0 if self.departure is None else self.departure.squint_rad
        return float(np.hypot(2 * np.pi * self.tone_offset_hz[-1] * reach_s, sent_rad))

    @cached_property
    def is_full_grid(self) -> bool:
        """Whether the receive array is a complete grid without grating lobes, whose sidelobes fall
        off as a sinc's.
        """
        grid = self.layout.lattice
        if grid is None or not grid.complete or self.beams is not None:
            return False
        step_m = max(np.diff(axis_m).max(initial=0) for axis_m in (grid.across_m, grid.up_m))
        return bool(step_m <= 0.51 * self.sounder.wavelength_m)

    @cached_property
    def coupled_squint_rad(self) -> float:
        """The squint between paths that couple.

        That is infinite unless the arrays are full grids.
        """
        if not all(end.is_full_grid for end, _ in self.ends):
            return np.inf
        return float(
            np.pi
            * _COUPLED_BEAMS
            * self.tone_offset_hz[-1]
            / self.sounder.centre_hz
            * len(self.ends)
        )

    @cached_property
    def pattern_spectra(self) -> list[np.ndarray]:
        """`Pattern.spectra` for each array whose patterns differ between its elements and vary over
        the band.
        """
        patterns = [end.sounder.pattern for end, _ in self.ends if not end.shared]
        column_hz = self.sounder.centre_hz + self.column_hz
        return [pattern.spectra(column_hz) for pattern in patterns if len(pattern.frequency_hz) > 1]

    @cached_property
    def resolution(self) -> np.ndarray:
        """One resolution cell in each column of `theta`."""
        sounder = self.sounder
        curvature = sounder.wavelength_m / max(sounder.aperture_m / 2, sounder.wavelength_m) ** 2
        cell = np.ones(self.width)
        cell[DELAY], cell[CURVATURE] = sounder.delay_resolution_ns, curvature
        for end, azimuth in self.ends:
            cell[azimuth : azimuth + 2] = min(end.layout.beamwidth_deg, WIDEST_CELL_DEG)
        if self.time_offset_s.any():
            # As for an aperture: about 1 / duration.
            cell[DOPPLER] = 1 / (np.sqrt(12) * self.time_offset_s.std())
        return cell

    @cached_property
    def max_curvature(self) -> float:
        """A source stays outside the array."""
        return 1 / (1.05 * max(self.radius_m, self.sounder.wavelength_m))

    @property
    def least_curvature(self) -> float:
        """As good as a plane wave; but any curvature other than zero is an unknown of the fit."""
        return 1e-9 * self.max_curvature

    def nodes(
        self, tolerance: float, phase_rad: float | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The nodes (n,) in Hz, and the weights (n, columns) that interpolate from them to within
        the tolerance.

        The phase at the band's edge is the squint, unless given.
        """
        phase_rad = self.squint_rad if phase_rad is None else phase_rad
        offset_hz = self.column_hz
        count = node_count(phase_rad, tolerance, len(offset_hz))
        if (key := tolerance if self.pattern_spectra else count) not in self._nodes:
            if self.pattern_spectra:
                node_hz, weights = empirical_nodes(
                    offset_hz, phase_rad, tolerance, self.pattern_spectra
                )
            else:
                node_hz, weights = chebyshev_nodes(offset_hz, count)
            self._nodes[key] = self.sounder.centre_hz + node_hz, weights
        return self._nodes[key]

    def factor(
        self, theta: np.ndarray, node_hz: np.ndarray, slopes: bool, dtype: DTypeLike
    ) -> np.ndarray:
        """Shape (views, nodes, variants, terms * K, channels).

        The variants are the factor and, with `slopes`, its derivatives in each used column of
        `theta` but delay.
        """
        return reduce(kronecker, self.factors(theta, node_hz, slopes, dtype))

    def factors(
        self, theta: np.ndarray, node_hz: np.ndarray, slopes: bool, dtype: DTypeLike
    ) -> list[np.ndarray]:
        """Those of the receive array, and of the transmit array and the snapshots if there are any,
        in that form.
        """
        sent, received = self.terms
        found = [_repeated(self.array_factor(theta, node_hz, slopes, dtype), 1, sent, len(theta))]
        if self.departure is not None:
            factor = self.departure.array_factor(as_arrival(theta), node_hz, slopes, dtype)
            found.append(_repeated(factor, received, 1, len(theta)))
        if self.sounder.time_s is not None:
            # The derivative in Doppler leaves a switch's times out. The snapshots tell far more, so
            # that costs little.
            for index, end in enumerate((self.sounder, self.sounder.transmitter)):
                if end is not None and end.switch_time_s is not None:
                    turns = np.tile(theta[:, DOPPLER], sent * received)
                    turns = turns[:, None] * end.switch_time_s.reshape(self.shape[0], 1, -1)
                    found[index] = found[index] * phasor(turns, dtype)[:, None, None]
            found.append(self._time_factor(theta, len(node_hz), slopes, dtype))
        return found

    def array_factor(
        self, theta: np.ndarray, node_hz: np.ndarray, slopes: bool, dtype: DTypeLike
    ) -> np.ndarray:
        """The receive array's factor, shape (views, nodes, variants, its terms * K, elements)."""
        steered_hz = (
            np.full(len(node_hz), self.sounder.centre_hz) if self.model == "narrowband" else node_hz
        )
        if self.grid is None:
            factor = self._by_element(theta, steered_hz, slopes, dtype)
        else:
            factor = self._by_axes(self.grid, theta, steered_hz, slopes, dtype)
        if not self.shared:
            factor = self._times_patterns(factor, theta, node_hz)
        if (coupling := self.sounder.coupling) is not None:
            rows = factor.reshape(len(factor), -1, factor.shape[-1])
            factor = (rows @ coupling.swapaxes(1, 2).astype(dtype)).reshape(factor.shape)
        if self.gain is not None:
            factor *= self.gain.astype(dtype)[:, None, None, None]
        if (delay_ns := self.sounder.element_delay_ns) is not None:
            turns = (
                -1e-9
                * (node_hz - self.sounder.centre_hz)[:, None]
                * delay_ns.reshape(len(factor), 1, -1)
            )
            factor *= phasor(turns, dtype)[:, :, None, None]
        if self.grid is None and self.beams is not None:
            return np.stack(
                [
                    self.to_beams(view.swapaxes(-1, -2), v).swapaxes(-1, -2)
                    for v, view in enumerate(factor)
                ]
            )
        return factor

    def gram(
        self,
        theta: np.ndarray,
        node_hz: np.ndarray,
        slopes: bool,
        dtype: DTypeLike,
        rough: bool = False,
    ) -> np.ndarray:
        """The inner products of `factor`, (views, variants, rows, variants, rows), with nodes *
        terms * K rows.

        A `rough` one takes elements whose gains are nearly alike in size to be exactly so.
        """
        if self.terms != (1, 1) or self.sounder.is_switched:
            grams = [
                factor_gram(nodes_as_paths(factor))
                for factor in self.factors(theta, node_hz, slopes, dtype)
            ]
            return reduce(kronecker_gram, grams)
        alike = self._plain or (rough and self.shared and self._nearly_alike)
        if self.grid is not None and self.grid.complete and alike and self.beams is None:
            steered_hz = (
                np.full(len(node_hz), self.sounder.centre_hz)
                if self.model == "narrowband"
                else node_hz
            )
            axes = self._axes(self.grid, theta, steered_hz, slopes, dtype)
            gram = product_gram(*(factor_gram(nodes_as_paths(axis)) for axis in axes))
            if self.gain is not None:
                gram *= (self.element_power / self.gain.shape[1])[:, None, None, None, None]
        else:
            gram = factor_gram(nodes_as_paths(self.array_factor(theta, node_hz, slopes, dtype)))
        if self.departure is not None:
            gram = kronecker_gram(
                gram, self.departure.gram(as_arrival(theta), node_hz, slopes, dtype)
            )
        if self.sounder.time_s is not None:
            in_time = self._time_factor(theta, len(node_hz), slopes, dtype)[:1]
            gram = kronecker_gram(gram, factor_gram(nodes_as_paths(in_time)))
        return gram

    def array_energies(self, theta: np.ndarray) -> np.ndarray:
        """The receive array's inner products between a plane wave's polarisations, shape
        (views, K, 1 or 2, 1 or 2).
        """
        return self.field_energies(
            global_field(self.sounder, theta[:, AZIMUTH], theta[:, ELEVATION])[0]
        )

    def field_energies(self, field: np.ndarray) -> np.ndarray:
        """The same from the patterns' field, (views, K, patterns, polarisations, P)."""
        weighted = (field.reshape(len(field), -1, field.shape[-1]) @ self.pattern_gram).reshape(
            field.shape
        )
        return np.einsum(
            "vknap,vknbp->vkab", field.conj(), weighted * self.pattern_power[:, None, :, None, None]
        )

    def to_beams(self, data: np.ndarray, view: int) -> np.ndarray:
        """One view's (..., elements, n) as (..., beams, n)."""
        lattice = self.layout.lattice
        assert lattice is not None and self.beams is not None
        ordered = data[..., np.argsort(lattice.cell[view]), :].reshape(
            *data.shape[:-2], *lattice.shape, -1
        )
        every_beam = fft.fft2(ordered, axes=(-3, -2), norm="ortho").reshape(data.shape)
        return every_beam[..., self.beams[view], :]

    def to_elements(self, data: np.ndarray) -> np.ndarray:
        """(views, beams, tones) as (views, elements, tones), with the other beams zero."""
        lattice = self.layout.lattice
        if lattice is None or self.beams is None:
            return data
        view = np.arange(len(data))[:, None]
        full = np.zeros((*lattice.cell.shape, data.shape[-1]), data.dtype)
        full[view, self.beams] = data
        grid = fft.ifft2(full.reshape(len(data), *lattice.shape, -1), axes=(1, 2), norm="ortho")
        return grid.reshape(full.shape)[view, lattice.cell]

    def _time_factor(
        self, theta: np.ndarray, nodes: int, slopes: bool, dtype: DTypeLike
    ) -> np.ndarray:
        value = phasor(
            np.outer(np.tile(theta[:, DOPPLER], self.terms[0] * self.terms[1]), self.time_offset_s),
            dtype,
        )
        factor = np.array([value, 2j * np.pi * self.time_offset_s * value][: 1 + slopes], dtype)
        return np.broadcast_to(factor, (self.shape[0], nodes, *factor.shape))

    def _times_patterns(
        self, factor: np.ndarray, theta: np.ndarray, node_hz: np.ndarray
    ) -> np.ndarray:
        """Each element's own pattern goes in, by the product rule, and makes a term of each
        polarisation.
        """
        sounder, slopes = self.sounder, factor.shape[2] > 1
        field = global_field(sounder, theta[:, AZIMUTH], theta[:, ELEVATION], slopes)
        at_nodes = np.tensordot(field, sounder.pattern.interpolation(node_hz), 1).astype(
            factor.dtype
        )
        # (views, nodes, variants, polarisations, K, patterns).
        by_pattern = at_nodes.transpose(1, 5, 0, 4, 2, 3)
        own = np.stack(
            [
                view[..., index]
                for view, index in zip(by_pattern, pattern_index(sounder), strict=True)
            ]
        )
        product = factor[:, :, :, None] * own[:, :, :1]
        product[:, :, 1 : own.shape[2]] += factor[:, :, :1, None] * own[:, :, 1:]
        return product.reshape(*factor.shape[:3], own.shape[3] * len(theta), factor.shape[-1])

    def _axes(
        self, grid: Lattice, theta: np.ndarray, node_hz: np.ndarray, slopes: bool, dtype: DTypeLike
    ) -> list[np.ndarray]:
        """The across and up factors, (views, nodes, variants, K, length).

        Up does not depend on azimuth.
        """
        towards = tangents(theta)[: 3 if slopes else 1]
        across_m = np.einsum("skx,vx,vi->vski", towards, grid.sideways, grid.across_m)
        up_m = towards[None, ::2, :, 2:] * grid.up_m[:, None, None]
        return [_with_slopes(lead_m, node_hz, dtype) for lead_m in (across_m, up_m)]

    def _by_axes(
        self, grid: Lattice, theta: np.ndarray, node_hz: np.ndarray, slopes: bool, dtype: DTypeLike
    ) -> np.ndarray:
        across, up = self._axes(grid, theta, node_hz, slopes, dtype)
        if self.beams is not None:
            across = fft.fft(across, norm="ortho")
            up = fft.fft(up, norm="ortho")
        factor = across[..., None] * up[:, :, :1, :, None]
        if slopes:
            factor[:, :, 2] += across[:, :, 0, ..., None] * up[:, :, 1, :, None]
        factor = factor.reshape(*across.shape[:-1], grid.shape[0] * grid.shape[1])
        if self.beams is None and grid.in_order:
            return factor
        cell = grid.cell if self.beams is None else self.beams
        return np.stack(
            [view.take(index, axis=-1) for view, index in zip(factor, cell, strict=True)]
        )

    def _by_element(
        self, theta: np.ndarray, node_hz: np.ndarray, slopes: bool, dtype: DTypeLike
    ) -> np.ndarray:
        if self.model != "spherical":
            along_m = tangents(theta)[: 3 if slopes else 1] @ self.offset_m[:, None].swapaxes(
                -1, -2
            )
            return _with_slopes(along_m, node_hz, dtype)
        lead_m, spreading, fixed, rising = _curved(
            self, theta[:, :4].astype(float).tobytes(), slopes, np.dtype(dtype)
        )
        per_m = (node_hz / SPEED_OF_LIGHT_M_S)[:, None, None, None]
        value = phasor(per_m * lead_m[:, None], dtype) * spreading[:, None]
        factor = np.empty((len(value), len(node_hz), 1 + fixed.shape[1], *value.shape[3:]), dtype)
        factor[:, :, :1], relative = value, factor[:, :, 1:]
        relative.real, relative.imag = fixed[:, None], rising[:, None] * per_m.astype(rising.dtype)
        relative *= value
        return factor


@lru_cache(maxsize=2)  # a Gram matrix asks for one node after another
def _curved(
    steering: Steering, theta_bytes: bytes, slopes: bool, dtype: np.dtype
) -> tuple[np.ndarray, ...]:
    """A spherical wave's lead in metres and its spreading, each (views, 1, K, elements); and in its
    derivatives,
    relative to itself, the real part and the imaginary part per wave number, each
    (views, 3 or 0, K, elements)."""
    theta = np.frombuffer(theta_bytes).reshape(-1, 4)
    along_m = tangents(theta)[: 3 if slopes else 1] @ steering.offset_m[:, None].swapaxes(-1, -2)
    # With s = p . u and curvature k = 1 / d: r / d = sqrt(1 - 2 k s + k^2 p^2), which stays regular
    # at k = 0.
    s = along_m[:, :1]
    k = theta[:, CURVATURE, None]
    p2 = (steering.offset_m**2).sum(axis=-1)[:, None, None]
    ratio = np.sqrt(np.maximum(1 - 2 * k * s + k**2 * p2, 1e-12))
    lead_m, real = (2 * s - k * p2) / (1 + ratio), np.finfo(dtype).dtype
    fixed = rising = along_m[:, 1:]
    if slopes:
        ratio_slopes = np.concatenate([-k * along_m[:, 1:], k * p2 - s], axis=1) / ratio
        by_curvature_m2 = -(p2 + lead_m * ratio_slopes[:, 2:]) / (1 + ratio)
        fixed = -ratio_slopes / ratio
        rising = np.concatenate([along_m[:, 1:] / ratio, by_curvature_m2], axis=1)
    return lead_m, (1 / ratio).astype(real), fixed.astype(real), (2 * np.pi * rising).astype(real)


def _repeated(factor: np.ndarray, each: int, whole: int, count: int) -> np.ndarray:
    """One array's rows for all the terms: `each` of its own terms so many times, and the `whole` so
    many times.
    """
    if each * whole == 1 or not count:
        return factor
    rows = np.arange(factor.shape[-2]).reshape(-1, count)
    return factor[..., np.tile(rows.repeat(each, axis=0).ravel(), whole), :]


def _with_slopes(lead_m: np.ndarray, node_hz: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """exp(j 2 pi f lead / c) and its derivatives, from the lead and its derivatives
    (views, variants, K, length).
    """
    per_m = (node_hz / SPEED_OF_LIGHT_M_S)[:, None, None, None]
    value = phasor(per_m * lead_m[:, None, :1], dtype)
    factor = np.empty((len(lead_m), len(node_hz), *lead_m.shape[1:]), dtype)
    factor[:, :, :1] = value
    np.multiply(
        value * (2j * np.pi * per_m).astype(dtype),
        lead_m[:, None, 1:].astype(dtype),
        out=factor[:, :, 1:],
    )
    return factor
