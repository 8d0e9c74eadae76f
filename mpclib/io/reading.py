"""What a measurement's file does not say, and what to do with it once read."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mpclib.io.files import MAX_GB, File
from mpclib.io.text import words_of

HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
METRES = {"mm": 1e-3, "cm": 1e-2, "m": 1.0, "in": 0.0254, "um": 1e-6}
POSITION_AXES = ("sideways", "up", "boresight")
Angles = str | Sequence[float] | Sequence[str]
# An S-parameter or any other trace, such as a PNA's receiver B,1.
_TRACE = r"S([1-9][1-9]|[1-9]\d?_[1-9]\d?)|[A-RT-Z][\w/]*(,\d+)?"


@dataclass(frozen=True, kw_only=True)
class Reading:
    """Settings for `read_measurement`. Each is also a flag of the command line, such as
    --spacing-mm.

    Any file
        rotations: the views' boresight azimuths in degrees. Positions are turned along with their
            view.
        frequency_unit: "Hz", "kHz", "MHz" or "GHz", in place of the file's own.
        position_unit: "mm", "cm", "m" or "in", in place of the format's own.
        conjugate: the file has the opposite phase convention, in which a delay is exp(+j 2 pi f
            delay).
        max_gb: the size limit, at 16 bytes a sample.
    A bare cube
        variable: the name of the response.
        axes: its axes in order, as its writer saw them, among views, across, up, elements and
            tones, and snapshots and transmit. "-across" runs towards smaller azimuth, and "-up"
            downwards. A number picks that index, from 0, of a further axis.
        spacing_mm: of an upright grid; one value, or across and up.
        band_ghz: the frequencies of the first and the last tone.
        fft_order: the tones start at the carrier, as an FFT leaves them, and `band_ghz` gives the
            lowest and highest. By default they are taken so, with a note, if guard bands stand in
            the middle.
    A turning antenna's cube
        azimuths, elevations, tx_azimuths, tx_elevations: the pointings along one axis each, in
            degrees: numbers, a variable's name, or "first:step:last". `axes` calls them azimuth,
            elevation, tx-azimuth and tx-elevation.
        radius_mm, tx_radius_mm: how far the phase centre stands in front of the axis that it turns
            about.
    One sweep per position
        positions: the table of positions for a folder of sweeps, or for the ports of one file.
        position_axes: what its columns are, in order, among sideways, up and boresight; "-up" runs
            downwards.
        s_parameter: such as "S12". The default is S21, or S11 in a one-port file. "S21,S31" makes
            ports elements.
        both_polarisations: keep a SAMURAI scan's rolled sweeps as a second view, for a pattern with
            a cross part.
    Corrections
        sub_band_ghz: keep the tones from one frequency to another.
        sub_array: keep so many elements across and up from the middle of the grid, or ranges such
            as "0:8".
        calibration: a file with one sweep, by which every element's is divided.
        cable_delay_ns: a delay to remove from all paths.
    """

    rotations: Sequence[float] | None = None
    frequency_unit: str | None = None
    position_unit: str | None = None
    conjugate: bool = False
    max_gb: float = MAX_GB
    variable: str | None = None
    axes: Sequence[str] | None = None
    spacing_mm: float | Sequence[float] | None = None
    band_ghz: Sequence[float] | None = None
    fft_order: bool | None = None
    positions: File | None = None
    position_axes: Sequence[str] | None = None
    s_parameter: str | Sequence[str] | None = None
    both_polarisations: bool = False
    sub_band_ghz: Sequence[float] | None = None
    sub_array: int | Sequence[int | str] | None = None
    calibration: File | None = None
    cable_delay_ns: float = 0.0
    azimuths: Angles | None = None
    elevations: Angles | None = None
    tx_azimuths: Angles | None = None
    tx_elevations: Angles | None = None
    radius_mm: float = 0.0
    tx_radius_mm: float = 0.0

    def __post_init__(self) -> None:
        def require(name: str, holds: Callable[[Any], Any], rule: str) -> None:
            if (value := getattr(self, name)) is not None and not holds(value):
                raise ValueError(f"{name} {rule}, not {value!r}")

        for name in ("axes", "position_axes"):
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, tuple(map(str.lower, words_of(given))))
        require("frequency_unit", lambda unit: unit.lower() in HERTZ, "must be Hz, kHz, MHz or GHz")
        require("position_unit", lambda unit: unit.lower() in METRES, "must be mm, cm, m, in or um")
        for name in ("band_ghz", "sub_band_ghz"):
            require(name, _positive(2), "needs 2 positive numbers")
        require("spacing_mm", _positive(1, 2), "needs 1 or 2 positive numbers")
        require("max_gb", _positive(1), "needs 1 positive number")
        for name in ("rotations", "cable_delay_ns", "radius_mm", "tx_radius_mm"):
            require(
                name, lambda given: np.size(given) and np.isfinite(given).all(), "must be finite"
            )
        require(
            "s_parameter",
            lambda _: _distinct(self.parameters, _TRACE),
            "must be a name such as S21, or several as in S21,S31",
        )
        require(
            "position_axes",
            lambda axes: _distinct(
                [one.removeprefix("-") for one in axes], "|".join(POSITION_AXES)
            ),
            "must name some of sideways, up and boresight",
        )
        require(
            "sub_array",
            lambda _: re.fullmatch(r"(([1-9]\d*|\d*:\d*) ){1,2}", " ".join(self.block) + " "),
            "needs one or two counts, or ranges such as 0:8",
        )
        require(
            "axes",
            lambda axes: self.pointings or _are_cube_axes(axes),
            "must name tones, and may name views, either across and up or elements, snapshots, "
            "transmit, or the index to take from a further axis",
        )

    @property
    def pointings(self) -> dict[str, Angles]:
        """The lists that were given, by the name of their axis, in the usual order of those."""
        lists = {
            "tx-azimuth": self.tx_azimuths,
            "tx-elevation": self.tx_elevations,
            "azimuth": self.azimuths,
            "elevation": self.elevations,
        }
        return {axis: given for axis, given in lists.items() if given is not None}

    @property
    def parameters(self) -> list[str]:
        """The S-parameters, spelled S21 or, with a port beyond 9, S10_1.

        A receiver keeps its source port: B,1.
        """
        names = re.findall(r"[^,]+(?:,\d+\b)?", ",".join(words_of(self.s_parameter or "")).upper())
        return [re.sub(r"^S(\d)_(\d)$", r"S\1\2", name) for name in names]

    @property
    def block(self) -> list[str]:
        return [] if self.sub_array is None else list(map(str, np.ravel(self.sub_array)))


def unit_hz(reading: Reading, usual: str = "hz") -> float:
    """The frequency unit in Hz: the one that was stated, or else the format's `usual` one."""
    return HERTZ[(reading.frequency_unit or usual).lower()]


def unit_m(reading: Reading, usual: str) -> float:
    """The same for the position unit."""
    return METRES[(reading.position_unit or usual).lower()]


def _positive(*counts: int) -> Callable[[Any], bool]:
    return lambda given: np.size(given) in counts and all(0 < x < np.inf for x in np.ravel(given))


def _distinct(names: list[str], allowed: str) -> bool:
    """Whether there are names, and each matches the expression and stands once."""
    return 0 < len(names) == len({name for name in names if re.fullmatch(allowed, name)})


def _are_cube_axes(axes: Sequence[str]) -> bool:
    names = [re.sub("^-(?=across$|up$)", "", name) for name in axes if not name.isdecimal()]
    spatial = "elements" if "elements" in names else "across|up"
    return "tones" in names and _distinct(names, f"snapshots|views|transmit|{spatial}|tones")


class Recording(NamedTuple):
    """A file's content with the shapes of a measurement, but with the file's own tones.

    These may be rounded, and in any order. `fields` holds the other arguments of a `Sounder`.
    """

    kind: str
    response: np.ndarray
    frequency_hz: np.ndarray
    fields: dict[str, Any]
