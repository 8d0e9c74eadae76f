"""A sounder under one steering law, with all that follows from the two and not from the paths.

A path's response in one view is a `spatial` factor over the channels times a `spectral` factor over
the tones. The channels run over snapshots, transmit elements and, fastest, receive elements. A
transmit array is a `Steering` of its own, for which departure is arrival.

The spatial factor is evaluated at a few frequencies, the *nodes*. Narrowband steering has one node.
Wideband steering is smooth in frequency, so a few nodes interpolate it to every tone.

A pattern that an array's elements share belongs to the spectral factor. Patterns that differ belong
to the spatial one, which then differs between the polarisations: each is a *term*, and takes a row
as if it were a path of its own.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy import fft
from numpy.typing import DTypeLike

from mpclib.model.geometry import SPEED_OF_LIGHT_M_S, bearings, direction
from mpclib.model.orientation import (
    is_upright,
    pattern_index,
    polarisations,
    transmit_array,
)
from mpclib.model.sounder import MODELS, Model, Sounder, elements_m, tone_gains
from mpclib.operators.lattice import Lattice
from mpclib.operators.layout import WIDEST_CELL_DEG, Layout, find_layout
from mpclib.operators.nodes import chebyshev_nodes, empirical_nodes, node_count
from mpclib.operators.tools import centred_index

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


def directions(theta: np.ndarray, azimuth: int = AZIMUTH) -> np.ndarray:
    """The unit vectors (K, 3) of the arrivals, or of the angles from column `azimuth` on."""
    return direction(theta[:, azimuth], theta[:, azimuth + 1])


def tangents(theta: np.ndarray, azimuth: int = AZIMUTH) -> np.ndarray:
    """The `directions` and their derivatives per degree of azimuth and of elevation: (3, K, 3)."""
    vectors = bearings(theta[:, azimuth], theta[:, azimuth + 1])
    vectors[1] *= vectors[2, :, 2:]  # the cosine of the elevation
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
        for name in ("pattern_gram", "resolution", "grid", "element_power", "coupled_squint_rad"):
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
        if (array := transmit_array(self.sounder)) is None:
            return None
        return Steering(array, "wideband" if self.model == "spherical" else self.model)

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
        """How many are sent, and how many received. A path has a *part* for each pair."""
        sent = 1 if self.departure is None else self.departure.polarisations[1]
        return sent, polarisations(self.sounder)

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
        """The lattice, where the spatial factor splits into across and up."""
        sounder, lattice = self.sounder, self.layout.lattice
        errors = sounder.position_error_m, sounder.element_delay_ns, sounder.coupling
        irregular = sounder.is_switched or any(error is not None for error in errors)
        uneven_beams = self.beams is not None and not (self.gain is None and self.shared)
        if self.model == "spherical" or irregular or uneven_beams:
            return None
        return lattice if lattice is not None and lattice.exact else None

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

    @cached_property
    def element_power(self) -> np.ndarray:
        """The elements' squared gains, (views, elements)."""
        return np.ones(self.offset_m.shape[:2]) if self.gain is None else abs(self.gain) ** 2

    @cached_property
    def pattern_power(self) -> np.ndarray:
        """Their sum over the elements of each pattern, (views, patterns)."""
        views = zip(pattern_index(self.sounder), self.element_power, strict=True)
        return np.array([np.bincount(*view, self.sounder.pattern.count) for view in views])

    @cached_property
    def pattern_weights(self) -> np.ndarray:
        """The spline (P, columns) from the pattern's own frequencies to those of the data."""
        column_hz = self.sounder.centre_hz + self.column_hz
        return self.sounder.pattern.interpolation(column_hz).astype(complex)

    @cached_property
    def pattern_gram(self) -> np.ndarray:
        """(views, P, P): a pattern with the samples s (P,) has the energy s @ this @ conj(s)."""
        spline = self.pattern_weights
        return (spline * abs(tone_gains(self.sounder)[:, None]) ** 2) @ spline.T

    @cached_property
    def tone_offset_hz(self) -> np.ndarray:
        return self.sounder.step_hz * centred_index(self.shape[-1])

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
        """The squint between paths that couple. It is infinite unless the arrays are full grids."""
        if not all(end.is_full_grid for end, _ in self.ends):
            return np.inf
        half_band = self.tone_offset_hz[-1] / self.sounder.centre_hz
        return float(np.pi * _COUPLED_BEAMS * half_band * len(self.ends))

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

    def per_metre(self, offset_hz: np.ndarray) -> np.ndarray:
        """The waves in a metre that the steering law assumes at these offsets from the centre."""
        steered_hz = self.sounder.centre_hz + offset_hz * (self.model != "narrowband")
        return steered_hz / SPEED_OF_LIGHT_M_S

    def nodes(
        self, tolerance: float, phase_rad: float | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The nodes (n,) as offsets in Hz, and the weights (n, columns) that interpolate from them.

        The error stays within the tolerance if the phase at the band's edge is `phase_rad`, which
        by default is the squint.
        """
        phase_rad = self.squint_rad if phase_rad is None else phase_rad
        offset_hz, spectra = self.column_hz, self.pattern_spectra
        count = node_count(phase_rad, tolerance, len(offset_hz))
        key = tolerance if spectra else count
        if key not in self._nodes and spectra:
            self._nodes[key] = empirical_nodes(offset_hz, phase_rad, tolerance, spectra)
        elif key not in self._nodes:
            self._nodes[key] = chebyshev_nodes(offset_hz, count)
        return self._nodes[key]

    def to_beams(self, data: np.ndarray) -> np.ndarray:
        """(views, elements, ...) as (views, beams, ...)."""
        lattice = self.layout.lattice
        assert lattice is not None and self.beams is not None
        grid = lattice.arrange(data.reshape(*data.shape[:2], -1))
        every_beam = fft.fft2(grid, axes=(1, 2), norm="ortho").reshape(data.shape)
        return every_beam[np.arange(len(data))[:, None], self.beams]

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
