"""Measurements, from any supported file and to the formats of named arrays."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mpclib.io.arrays import write_arrays
from mpclib.io.corrections import corrected
from mpclib.io.cube import read_cube
from mpclib.io.files import File, InputError, blaming, require_size
from mpclib.io.reading import Reading, Recording
from mpclib.io.scan import read_folder, read_metafile
from mpclib.io.sweep import SWEEP_SUFFIX
from mpclib.io.tones import band_text, same_tones
from mpclib.model.sounder import Measurement

METAFILE = "metafile.json"


def read_measurement(source: File | Sequence[File], reading: Reading = Reading()) -> Measurement:  # noqa: B008
    """A measurement with isotropic elements; `with_pattern` gives it others.

    `source` is a NumPy, MATLAB or HDF5 file, a SAMURAI metafile, or a folder of Touchstone files. Several sources
    are combined as views, and `reading.rotations` then has one value for each. Bad input raises `InputError`.
    """
    return read_described(source, reading)[0]


def read_described(source: File | Sequence[File], reading: Reading) -> tuple[Measurement, str]:
    """The measurement, and the format that it came in."""
    files = [source] if isinstance(source, str | os.PathLike) else list(source)
    if not files:
        raise InputError("no measurement is named")
    readings = [reading] * len(files)
    if len(files) > 1 and reading.rotations is not None:
        if len(rotations := np.ravel(reading.rotations)) != len(files):
            raise InputError(f"{files[0]} and the others: {len(files)} scans need as many --rotations")
        readings = [replace(reading, rotations=[rotation]) for rotation in rotations]
    parts: list[Measurement] = []
    for file, settings in zip(files, readings, strict=True):
        with blaming(file), np.errstate(over="ignore", invalid="ignore"):  # the value types refuse what overflows
            recording = _read(Path(file), settings)
            parts.append(corrected(recording, settings))
            require_size(sum(part.response.nbytes for part in parts), reading.max_gb, "the measurement")
            _require_alike(parts, files[0], distinct=reading.rotations is None)
    return parts[0] if len(parts) == 1 else _combined(parts), recording.kind


def _read(file: Path, reading: Reading) -> Recording:
    file.stat()  # of all faults, name a missing file first
    if file.is_dir() and reading.positions is None and (file / METAFILE).exists():
        file /= METAFILE
    if SWEEP_SUFFIX.fullmatch(file.suffix):
        raise ValueError("one sweep is not a measurement: name its folder, with --positions")
    if file.suffix.lower() == ".csv":
        raise ValueError("a table is not a measurement: `mpclib simulate` turns a table of paths into one")
    metafile = file.suffix.lower() == ".json"
    unused = ["variable", "axes", "spacing_mm", "band_ghz", *["positions"] * metafile]
    for name in unused if metafile or file.is_dir() else ["positions"]:
        if getattr(reading, name) is not None:
            raise ValueError(f"--{name.replace('_', '-')} does not apply to this format")
    with blaming(file):
        return (read_folder if file.is_dir() else read_metafile if metafile else read_cube)(file, reading)


def _require_alike(parts: list[Measurement], first_file: File, distinct: bool) -> None:
    first, last = parts[0].sounder, parts[-1].sounder
    if not same_tones(first.frequency_hz, last.frequency_hz):
        raise ValueError(f"it has {band_text(last.frequency_hz)}, but {first_file} has {band_text(first.frequency_hz)}")
    if (count := last.position_m[0].size // 3) != (needed := first.position_m[0].size // 3):
        raise ValueError(f"it has {count} elements, but {first_file} has {needed}")
    if distinct and any(np.isin(last.rotation_deg, part.sounder.rotation_deg).any() for part in parts[:-1]):
        raise ValueError(
            "it repeats an earlier file's rotation: give --rotations for views, or --out-dir for a campaign"
        )


def _combined(parts: list[Measurement]) -> Measurement:
    sounders = [part.sounder for part in parts]
    alike = len({sounder.shape[1:] for sounder in sounders}) == 1
    elements = sounders[0].shape[1:-1] if alike else (sounders[0].position_m[0].size // 3,)

    def join(arrays: list[np.ndarray], *rest: int) -> np.ndarray:
        return np.concatenate([array.reshape(-1, *elements, *rest) for array in arrays])

    gains = [np.ones(one.shape[:-1]) if one.element_gain is None else one.element_gain for one in sounders]
    sounder = replace(
        sounders[0],
        position_m=join([one.position_m for one in sounders], 3),
        rotation_deg=np.concatenate([one.rotation_deg for one in sounders]),
        element_gain=join(gains) if any(one.element_gain is not None for one in sounders) else None,
    )
    return Measurement(join([part.response for part in parts], sounder.shape[-1]), sounder)


def write_measurement(file: File, measurement: Measurement) -> None:
    """To .npz, .mat (v5) or .h5. The element pattern is not stored."""
    sounder = measurement.sounder
    names = ("frequency_hz", "position_m", "rotation_deg", "element_gain")
    arrays = {name: getattr(sounder, name) for name in names if getattr(sounder, name) is not None}
    write_arrays(file, {"response": measurement.response, **arrays})
