"""Measurements, from any supported file and to the formats of named arrays."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mpclib.io.arrays import write_arrays
from mpclib.io.cube import read_cube
from mpclib.io.fields import as_arrays, joined
from mpclib.io.files import File, InputError, parsing, require_size, suffix
from mpclib.io.formats import identify
from mpclib.io.preprocessing import corrected
from mpclib.io.reading import Reading, Recording
from mpclib.io.scan.folder import read_folder
from mpclib.io.scan.samurai import read_metafile
from mpclib.io.tones import band_text, same_tones
from mpclib.model.measurement import Measurement
from mpclib.model.sounder import Sounder

METAFILE = "metafile.json"
# The settings that apply to a cube alone, and to sweeps with a table of positions alone.
_FOR_CUBES = ["variable", "axes", "spacing_mm", "band_ghz", "fft_order", "azimuths", "elevations"]
_FOR_CUBES += ["tx_azimuths", "tx_elevations", "radius_mm", "tx_radius_mm"]
_FOR_FOLDERS = ["positions", "position_axes"]
_MISTAKEN = {
    "paths": "a file of paths is not a measurement: `mpclib simulate` turns it into one",
    "pattern": "a file of patterns is not a measurement: it goes after --pattern",
    "positions": "this table is not a measurement: name the folder of the sweeps",
}


def read_measurement(
    source: File | Sequence[File],
    reading: Reading = Reading(),  # noqa: B008
) -> Measurement:
    """A measurement with isotropic elements; `with_pattern` gives it others.

    `source` is a NumPy, MATLAB or HDF5 file, a SAMURAI metafile, or a folder of sweeps. Several
    sources are combined as views, and `reading.rotations` then has one value for each. Bad input
    raises `InputError`.
    """
    return read_described(source, reading)[0]


def read_described(source: File | Sequence[File], reading: Reading) -> tuple[Measurement, str]:
    """The measurement, and the format that it came in."""
    files = [source] if isinstance(source, str | os.PathLike) else list(source)
    if not files:
        raise InputError("no measurement is named")
    readings = [reading] * len(files)
    if len(files) > 1 and reading.rotations is not None:
        readings = [replace(reading, rotations=[one]) for one in np.ravel(reading.rotations)]
    if len(readings) != len(files):
        raise InputError(f"{files[0]} and the others: {len(files)} scans need as many --rotations")
    parts: list[Measurement] = []
    for file, settings in zip(files, readings, strict=True):
        with parsing(file):
            recording = _read(Path(file), settings)
            parts.append(corrected(recording, settings))
            size_bytes = sum(part.response.nbytes for part in parts)
            require_size(size_bytes, reading.max_gb, "the measurement")
            _require_alike(parts, files[0], distinct=reading.rotations is None)
    return parts[0] if len(parts) == 1 else _combined(parts), recording.kind


def _read(file: Path, reading: Reading) -> Recording:
    file.stat()  # of all faults, name a missing file first
    if reading.positions is None and (file / METAFILE).exists():
        file /= METAFILE
    holds = "sweep" if file.is_dir() else identify(file).holds
    read: Callable[[Path, Reading], Recording]
    if holds == "sweep":
        read, foreign = read_folder, _FOR_CUBES
    elif suffix(file) == ".json":
        read, foreign = read_metafile, _FOR_CUBES + _FOR_FOLDERS
    elif holds == "measurement":
        read, foreign = read_cube, _FOR_FOLDERS
    else:
        raise ValueError(_MISTAKEN[holds])
    for name in foreign:
        if not np.array_equal(getattr(reading, name), getattr(Reading, name)):
            raise ValueError(f"--{name.replace('_', '-')} does not apply to this format")
    with parsing(file):
        return read(file, reading)


def _require_alike(parts: list[Measurement], first_file: File, distinct: bool) -> None:
    """Refuses the last part unless it can be a further view of the first."""
    first, last = parts[0].sounder, parts[-1].sounder
    if not same_tones(first.frequency_hz, last.frequency_hz):
        raise ValueError(
            f"it has {band_text(last.frequency_hz)}, "
            f"but {first_file} has {band_text(first.frequency_hz)}"
        )
    for what, count in _counts(parts[-1]).items():
        if count != (needed := _counts(parts[0])[what]):
            raise ValueError(
                f"it has {count or 'no'} {what}, but {first_file} has {needed or 'none'}"
            )
    if np.any(first.time_s != last.time_s):
        raise ValueError(
            f"its time_s differs from that of {first_file}, and all views must share it"
        )
    if distinct and any(_poses(last) & _poses(part.sounder) for part in parts[:-1]):
        raise ValueError(
            "it repeats an earlier file's rotation: give --rotations for views, "
            "or --out-dir for a campaign"
        )


def _counts(measurement: Measurement) -> dict[str, int]:
    sounder = measurement.sounder
    snapshots, _, sent, elements, _ = sounder.full_shape
    return {
        "elements": elements,
        "repeated sweeps": measurement.repeats,
        "snapshots": snapshots * (sounder.time_s is not None),
        "transmit elements": sent * bool(sounder.transmitter),
    }


def _poses(sounder: Sounder) -> set[tuple[float, ...]]:
    ends = [end.pose_deg for end in (sounder, sounder.transmitter) if end]
    return set(map(tuple, np.hstack(ends)))


def _combined(parts: list[Measurement]) -> Measurement:
    sounders = [part.sounder for part in parts]
    if len({one.position_m.shape[1:] for one in sounders}) > 1:
        sounders = list(map(_as_list, sounders))
    sounder = joined(sounders)
    cubes = [part.response.reshape(-1, *part.sounder.full_shape[1:]) for part in parts]
    response = np.concatenate(cubes, axis=1)
    return Measurement(response.reshape((-1,) * bool(parts[0].repeats) + sounder.shape), sounder)


def _as_list(sounder: Sounder) -> Sounder:
    """With one axis of elements in place of across and up."""
    _, views, _, elements, _ = sounder.full_shape
    return replace(sounder, **sounder.at_elements(np.arange(views * elements).reshape(views, -1)))


def write_measurement(file: File, measurement: Measurement) -> None:
    """To .npz, .mat (v5) or .h5. The element patterns are not stored."""
    write_arrays(file, *as_arrays(measurement))
