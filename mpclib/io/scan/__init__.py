"""A measurement made of sweeps, and the pose of each.

The poses are two arrays (sweeps, ends, 3), whose second end is a transmitter that turns.
`angles_deg` holds the rotation, tilt and roll. `local_m` holds the place along the boresight,
sideways and up, in axes that turn and tilt with the antenna but do not roll.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from mpclib.io.files import InputError, note, parsing, remark, require_size
from mpclib.io.reading import Reading, Recording
from mpclib.io.sweep import read_sweep
from mpclib.io.tones import band_text, in_hertz, same_tones
from mpclib.model.orientation import view_axes
from mpclib.model.sounder import Transmitter


def assemble(
    kind: str, files: list[Path], angles_deg: np.ndarray, local_m: np.ndarray, reading: Reading
) -> Recording:
    """The sweeps of one orientation make a view. If their numbers differ, each sweep is a view."""
    frequency_hz, response = _stack(files, reading)
    views: dict[tuple[float, ...], list[int]] = {}
    for row, pose_deg in enumerate(angles_deg.round(2) % 360):
        views.setdefault(tuple(pose_deg.flat), []).append(row)
    alike = len(set(map(len, views.values()))) == 1
    rows = np.array(list(views.values())) if alike else np.arange(len(response))[:, None]
    response, first = response[rows], rows[:, 0]
    fields = _end(angles_deg[first, 0], local_m[rows, 0])
    if angles_deg.shape[1] == 2:
        fields["transmitter"] = Transmitter(**_end(angles_deg[first, 1], local_m[first, 1:]))
        response = response[:, None]
    return Recording(kind, response, frequency_hz, fields)


def _end(angles_deg: np.ndarray, local_m: np.ndarray) -> dict[str, Any]:
    """The fields of one end, from its angles (views, 3) and its places (views, elements, 3)."""
    position_m = local_m @ view_axes(angles_deg * [1, 1, 0])
    rotation_deg, tilt_deg, roll_deg = angles_deg.T
    return {
        "position_m": position_m.round(15),  # cos 90 is not quite zero
        "rotation_deg": rotation_deg,
        "tilt_deg": tilt_deg if tilt_deg.any() else None,
        "roll_deg": roll_deg if roll_deg.any() else None,
    }


def _stack(files: list[Path], reading: Reading) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies in Hz, and (files x S-parameters, tones)."""
    first_hz, values, names, _ = read_sweep(files[0], reading)
    require_size(16 * len(files) * values.size, reading.max_gb, "the scan")
    response = np.empty((len(files), *values.shape), complex)
    remarks: dict[str, Path] = {}
    for index, file in enumerate(files):
        sweep = read_sweep(file, reading)
        odd, odd_hz, other, other_hz = file, sweep.frequency_hz, files[0], first_hz
        if not same_tones(odd_hz, other_hz):
            if index == 1 and len(odd_hz) > len(other_hz):  # the first is the short one
                odd, odd_hz, other, other_hz = other, other_hz, odd, odd_hz
            raise InputError(
                f"{odd}: it is truncated or from another sweep, "
                f"with {band_text(odd_hz)} where {other.name} has {band_text(other_hz)}"
            )
        if sweep.names != names:
            raise InputError(
                f"{file}: it holds {sweep.names[0] or 'another trace'}, unlike {other.name}"
            )
        response[index] = sweep.values
        remarks = dict.fromkeys(sweep.remarks, file) | remarks  # each once, with its first file
    for message, file in remarks.items():
        note(file, message)
    with parsing(files[0].parent if len(files) > 1 else files[0]):
        if not response.any():
            remark(
                f"{', '.join(names) or 'the trace'} is zero throughout "
                "(--s-parameter selects another)"
            )
        if first_hz[0] == 0 < first_hz[-1]:
            remark("the point at 0 Hz was left out")
            first_hz, response = first_hz[1:], response[..., 1:]
        return in_hertz(first_hz, reading.frequency_unit and "Hz"), response.reshape(
            -1, len(first_hz)
        )
