"""From a file's content to a measurement: even tones, a part of the data, a calibrated phase."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mpclib.io.arrays import ARRAY_SUFFIXES, open_arrays
from mpclib.io.fields import given_fields
from mpclib.io.files import File, parsing, remark, require_size, suffix
from mpclib.io.reading import Reading, Recording
from mpclib.io.sweep import read_traces, selected
from mpclib.io.tones import band_text, in_hertz, nearest, print_tolerance_hz, tone_grid
from mpclib.io.variables import fits, long_axes
from mpclib.model.measurement import Measurement
from mpclib.model.sounder import Sounder
from mpclib.operators.lattice import find_lattice


def corrected(recording: Recording, reading: Reading) -> Measurement:
    response, sounder = _on_even_tones(recording, reading)
    stated = bool(reading.position_unit) or reading.spacing_mm is not None
    sounder.require_metres(stated, "--position-unit, --frequency-unit")
    if reading.rotations is not None:
        sounder = _turned(sounder, np.ravel(reading.rotations))
    if reading.calibration is not None:
        with parsing(reading.calibration):
            reference = _read_reference(reading.calibration, reading)
            response = _calibrated(response, sounder.frequency_hz, *reference)
    if reading.conjugate:
        sent = sounder.transmitter and _conjugated(sounder.transmitter)
        response, sounder = response.conj(), replace(_conjugated(sounder), transmitter=sent)
    if reading.cable_delay_ns:
        response = response * np.exp(2e-9j * np.pi * sounder.frequency_hz * reading.cable_delay_ns)
    measurement = Measurement(np.ascontiguousarray(response, complex), sounder)
    return _sub_array(measurement, reading.block) if reading.block else measurement


def _on_even_tones(recording: Recording, reading: Reading) -> tuple[np.ndarray, Sounder]:
    """The chosen tones in ascending order, with zeros for those that the file leaves out."""
    _, response, listed_hz, fields = recording
    kept = np.argsort(listed_hz)
    if reading.sub_band_ghz is not None:
        low_hz, high_hz = 1e9 * np.sort(reading.sub_band_ghz)
        beyond_hz = listed_hz - listed_hz.clip(low_hz, high_hz)
        kept = kept[abs(beyond_hz[kept]) <= 1e-7 * high_hz]
        if len(kept) < 2:
            raise ValueError(f"the sub-band holds fewer than two of the {band_text(listed_hz)}")
    frequency_hz, index = tone_grid(listed_hz[kept])

    def spread(array: np.ndarray, name: str) -> np.ndarray:
        if array.shape[-1:] != listed_hz.shape:
            raise ValueError(
                f"{name} has shape {array.shape}, but the frequencies have {listed_hz.shape}"
            )
        if len(kept) == len(listed_hz) and np.array_equal(kept, range(len(frequency_hz))):
            return array  # a copy may take gigabytes
        shape = (*array.shape[:-1], len(frequency_hz))
        require_size(
            16 * math.prod(shape), reading.max_gb, f"with its missing tones, {name} {shape}"
        )
        full = np.zeros(shape, complex)
        full[..., index] = array[..., kept]
        return full

    if "tone_gain" in fields:
        fields["tone_gain"] = spread(fields["tone_gain"], "tone_gain")
    return spread(response, "response"), Sounder(frequency_hz, **fields)


def _turned(sounder: Sounder, rotation_deg: np.ndarray) -> Sounder:
    if len(rotation_deg) != (views := len(sounder.rotation_deg)):
        raise ValueError(f"--rotations has {len(rotation_deg)} values for {views} views")
    turn = np.exp(1j * np.deg2rad(rotation_deg - sounder.rotation_deg))
    vectors = given_fields(sounder, "position_m", "position_error_m")
    for name, vector_m in vectors.items():
        x, y, z = vector_m.T
        level = (x + 1j * y) * turn
        vectors[name] = np.transpose([level.real, level.imag, z])
    return replace(sounder, rotation_deg=rotation_deg, **vectors)


def _sub_array(measurement: Measurement, block: list[str]) -> Measurement:
    """The origin stays where it is, so delays and phases compare with those of the whole array."""
    sounder = measurement.sounder
    if sounder.coupling is not None:
        raise ValueError(
            "--sub-array does not apply to a file with coupling: "
            "the other elements leak into those kept"
        )
    if (lattice := find_lattice(sounder)) is None:
        raise ValueError("--sub-array needs elements on an upright grid")
    ranges = []
    for part, size in zip(block * 2, lattice.shape, strict=False):
        first, colon, last = part.partition(":")
        if size == len(block) == 1:  # a single count suits a line too
            start, stop = 0, 1
        elif colon:
            start, stop = int(first or 0), int(last or size)
        else:
            start, stop = (size - int(part)) // 2, (size + int(part)) // 2
        if not 0 <= start < stop <= size:
            raise ValueError(
                f"the sub-array {' x '.join(block)} is not within the {lattice.shape} grid"
            )
        ranges.append(slice(start, stop))
    wanted = np.zeros(lattice.shape, bool)
    wanted[*ranges] = True
    inside = wanted.flat[lattice.cell]  # (views, elements)
    counts = inside.sum(axis=1)
    if np.ptp(counts) or not counts.all():
        raise ValueError(
            "the sub-array is empty, or holds more elements in one view than in another"
        )
    chosen = np.flatnonzero(inside).reshape(len(inside), -1)
    smaller = replace(sounder, **sounder.at_elements(chosen))
    cube = measurement.response.reshape(-1, *sounder.full_shape[1:])
    response = np.take_along_axis(cube, chosen[None, :, None, :, None] % inside.shape[1], axis=3)
    return Measurement(response.reshape((-1,) * bool(measurement.repeats) + smaller.shape), smaller)


# The reference of a calibration: a sweep through a cable, or one for each port of a splitter.


def _read_reference(file: File, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
    """Ascending frequencies above zero, and the reference (..., tones)."""
    if suffix(file) in ARRAY_SUFFIXES:
        with open_arrays(file, reading.max_gb) as arrays:
            values, given = arrays.vector("frequency_hz"), arrays.load("response", gaps=True)
            if arrays.find("carrier_hz"):
                values += arrays.vector("carrier_hz")[0]
        reference = np.atleast_1d(given.squeeze())
        if reference.shape[-1] != len(values):
            reference = np.moveaxis(reference, 0, -1)
        if reference.shape[-1] != len(values):
            raise ValueError(
                f"there are {len(values)} frequencies, but response has shape {given.shape}"
            )
    else:
        traces = read_traces(file, replace(reading, frequency_unit=None))
        wanted = reading.parameters
        lacking = set(wanted) - set(traces.names)
        values, reference, names, remarks = selected(traces, [] if lacking else wanted)
        if lacking and names[0]:
            remark(f"the calibration lacks {', '.join(wanted)}, so its {names[0]} was used")
        for one in remarks:
            remark(one)
    values, order = np.unique(values, return_index=True)
    start = int(values[0] == 0 < values[-1])  # a sweep for the time domain starts at 0 Hz
    return in_hertz(values[start:]), reference[..., order[start:]]


def _calibrated(
    response: np.ndarray, frequency_hz: np.ndarray, given_hz: np.ndarray, reference: np.ndarray
) -> np.ndarray:
    """The response over the reference. A tone that is missing in either is missing afterwards."""
    reference, count = _by_element(reference, response.shape[:-1]), len(frequency_hz)
    needed = np.nan_to_num(response).reshape(-1, count).any(axis=0)
    needed |= not needed.any()
    divisor = np.ones((*reference.shape[:-1], count), complex)
    step_hz = np.ptp(frequency_hz) / count
    divisor[..., needed] = _at_tones(given_hz, reference, frequency_hz[needed], step_hz)
    if lost := np.isnan(divisor).reshape(-1, count).all(axis=0).sum():
        remark(f"the calibration is NaN at {lost} of the measured tones, which were left out")
    return response / divisor


def _by_element(reference: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """With axes that broadcast to sweeps of this shape, whose last axes are its chains."""
    chains = long_axes(reference.shape[:-1])
    for start in range(len(shape), -1, -1):
        if fits(chains, axes := shape[start:], [math.prod(axes)]):
            return reference.reshape(*axes, -1)
    raise ValueError(
        "a calibration has one sweep, or one for each element, "
        f"but has {chains} for the measurement's {shape}"
    )


def _at_tones(
    given_hz: np.ndarray, reference: np.ndarray, tones_hz: np.ndarray, step_hz: float
) -> np.ndarray:
    tolerance_hz = min(print_tolerance_hz(given_hz), 0.2 * step_hz)
    if max(given_hz[0] - tones_hz[0], tones_hz[-1] - given_hz[-1]) > tolerance_hz:
        raise ValueError(
            f"the calibration has {band_text(given_hz)}, and does not cover {band_text(tones_hz)}"
        )
    index = nearest(given_hz, tones_hz)
    on_tones = abs(given_hz[index] - tones_hz).max() <= tolerance_hz
    used = index if on_tones else slice(max(index[0] - 2, 0), index[-1] + 3)
    reference = reference[..., used]
    if not reference.all():
        raise ValueError("the calibration is zero at a tone, so nothing can be divided by it")
    if on_tones:
        return reference
    if np.isnan(reference).any():
        raise ValueError(
            "the calibration has other tones than the measurement, and some of them are NaN"
        )
    from scipy.interpolate import CubicSpline

    logarithm = np.log(abs(reference)) + 1j * np.unwrap(np.angle(reference))
    if abs(np.diff(logarithm.imag)).max() > np.pi / 2:
        raise ValueError(
            "the calibration has other tones, "
            "and its phase turns too fast to interpolate between them"
        )
    remark("the calibration has other tones than the measurement, and was interpolated")
    return np.exp(CubicSpline(given_hz[used], logarithm, axis=-1)(tones_hz))


def _conjugated(end: Any) -> Any:
    """A sounder or a transmitter, with its complex gains in the other phase convention."""
    gains = given_fields(end, "element_gain", "tone_gain", "coupling")
    return replace(end, **{name: gain.conj() for name, gain in gains.items()})
