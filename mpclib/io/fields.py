"""The fields of a sounder as named arrays: read from a file, written to one, or joined as views."""

from __future__ import annotations

import math
from collections import ChainMap
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpclib.io.arrays import Arrays
from mpclib.io.files import remark
from mpclib.io.variables import fits
from mpclib.model.measurement import Measurement
from mpclib.model.sounder import Transmitter

ELEMENT_ERRORS = ("element_delay_ns", "position_error_m", "coupling")
_POSE = ("tilt_deg", "roll_deg", "pattern_index", "switch_time_s")
_AT_BOTH_ENDS = ("position_m", "rotation_deg", "element_gain", *_POSE)
_FIRST_VERSION = {"response", "frequency_hz", "position_m", "rotation_deg", "element_gain"}
_THIRD_VERSION = {*ELEMENT_ERRORS, "switch_time_s", "tx_switch_time_s"}


def read_fields(arrays: Arrays, elements: tuple[int, ...], metres: float) -> dict[str, Any]:
    """The optional arguments of a `Sounder` whose elements have this shape, views first."""
    views, *grid = elements
    fields = _read_end(arrays, "", _POSE, elements)
    if arrays.find("time_s"):
        fields["time_s"] = arrays.vector("time_s")
    if arrays.find("tone_gain"):
        fields["tone_gain"] = arrays.load("tone_gain").squeeze()

    if arrays.find("tx_position_m"):
        position_m = np.array(metres * arrays.real("tx_position_m"), ndmin=3)
        if len(position_m) == 1:  # it stands still in every view
            position_m = position_m.repeat(views, axis=0)
        sent = _read_end(arrays, "tx_", _AT_BOTH_ENDS[1:], position_m.shape[:-1])
        fields["transmitter"] = Transmitter(position_m, **sent)
    elif key := arrays.find(*(f"tx_{name}" for name in _AT_BOTH_ENDS)):
        raise ValueError(f"{key} describes a transmit array, but there is no tx_position_m")

    shapes = grid, grid, [*grid, 3], [math.prod(grid)] * 2
    for name, shape in zip(("element_gain", *ELEMENT_ERRORS), shapes, strict=True):
        if name in ELEMENT_ERRORS and arrays.version < 3:  # the name is then the writer's own
            if name in arrays.variables:
                remark(f"{name} was not used, since that needs mpclib_format = 3 in the file")
        elif arrays.find(name):
            values, full = arrays.field(name), (views, *shape)
            if not fits(values.shape, full, shape):
                raise ValueError(f"{name} has shape {values.shape}, but the elements need {full}")
            fields[name] = values.reshape(-1, *shape) * (metres if name.endswith("_m") else 1)
    return fields


def _read_end(
    arrays: Arrays, prefix: str, names: Sequence[str], elements: tuple[int, ...]
) -> dict[str, Any]:
    """An array that has no value for each element is left for the sounder to broadcast."""
    fields, grid = {}, elements[1:]
    for name in names:
        if arrays.find(key := prefix + name):
            if name.endswith("_deg"):
                fields[name] = arrays.vector(key)
                continue
            values = arrays.field(key)
            whole = fits(values.shape, elements, grid, [math.prod(grid)])
            fields[name] = values.reshape(-1, *grid) if whole else values
    return fields


def as_arrays(measurement: Measurement) -> tuple[dict[str, np.ndarray], int]:
    """What is written, with NaN at missing tones, and the lowest format version that holds it."""
    sounder, response = measurement.sounder, measurement.response
    live = sounder.live_tones
    if not live.all():
        cube = response.reshape(-1, *sounder.full_shape[1:])
        response = np.where(live[:, None, None], cube, np.nan).reshape(response.shape)
    arrays = {"response": response} | given_fields(
        sounder, "frequency_hz", "time_s", *ELEMENT_ERRORS
    )
    for prefix, end in (("", sounder), ("tx_", sounder.transmitter)):
        if end is not None:
            arrays[f"{prefix}rotation_deg"] = end.pose_deg[:, 0]
            for name, values in given_fields(end, *_AT_BOTH_ENDS).items():
                if values.any() or name in ("position_m", "pattern_index"):
                    arrays[prefix + name] = values
    if sounder.tone_gain is not None and (sounder.tone_gain != live).any():
        arrays["tone_gain"] = sounder.tone_gain
    if arrays.keys() & _THIRD_VERSION:
        return arrays, 3
    further = arrays.keys() - _FIRST_VERSION or measurement.repeats or not live.all()
    return arrays, 2 if further else 1


def given_fields(owner: object, *names: str) -> dict[str, Any]:
    """Those of these fields that it has, and that are not None."""
    return {name: value for name in names if (value := getattr(owner, name, None)) is not None}


def joined(ends: Sequence[Any]) -> Any:
    """Sounders or transmitters with the same shape of elements as one, view after view."""
    count = ends[0].position_m[0].size // 3
    neutral: dict[str, Any] = {"element_gain": 1, "tone_gain": 1}
    neutral |= {"pattern_index": np.arange(count), "coupling": np.eye(count)}
    given = [given_fields(end, *_AT_BOTH_ENDS, *ELEMENT_ERRORS, "tone_gain") for end in ends]
    fields = {}
    for name, example in ChainMap(*given).items():
        parts = [one.get(name, neutral.get(name, 0.0)) for one in given]
        shapes = [(len(end.position_m), *example.shape[1:]) for end in ends]
        fields[name] = np.concatenate(list(map(np.resize, parts, shapes)))
    if given_fields(ends[0], "transmitter"):
        fields["transmitter"] = joined([end.transmitter for end in ends])
    return replace(ends[0], **fields)
