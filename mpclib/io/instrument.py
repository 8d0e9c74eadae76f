"""An instrument's calibration in a file: the fields of `Calibration` as named arrays.

Other names are passed over. So an array that only describes the corrections, as an uncertainty
does, needs no new format version, and a new kind of correction does. docs/formats.md lists the
names of both.
"""

from __future__ import annotations

import math

import numpy as np

from mpclib.io.arrays import Arrays, open_arrays, write_arrays
from mpclib.io.fields import given_fields
from mpclib.io.files import MAX_GB, File, parsing, remark
from mpclib.io.variables import long_axes
from mpclib.model.calibration import Calibration

# A measurement has frequency_hz and element_gain too, and must not pass for a calibration.
_MARK = "calibration_frequency_hz"
# The axes of each correction, by the first format version that holds it.
_SECOND_VERSION = {
    "tone_gain": "tones",
    "view_gain": "views",
    "view_delay_ns": "views",
    "view_turn_deg": "views",
    "view_offset_m": "views, 3",
    "element_gain": "views, elements",
    "tx_element_gain": "views, transmit elements",
    "pattern_gain": "2, terms",
}
_THIRD_VERSION = {
    "element_delay_ns": "views, elements",
    "bow_m": "views, elements",
    "element_offset_m": "views, elements, 3",
    "coupling": "views, elements, elements",
}
# The arrays that identify the sounder, and the uncertainty; each name has calibration_ in front.
_DESCRIPTIONS = {
    "position_m": "views, elements, 3",
    "pose_deg": "views, 3",
    "pattern": "patterns, samples",
    "pattern_index": "views, elements",
    "tx_position_m": "views, transmit elements, 3",
    "tx_pose_deg": "views, 3",
    "tx_pattern": "transmit patterns, transmit samples",
    "tx_pattern_index": "views, transmit elements",
    "path_std": "7",
}


def write_calibration(file: File, calibration: Calibration) -> None:
    """To .npz, .mat (v5) or .h5, in the oldest format version that holds it."""
    arrays = {_MARK: calibration.frequency_hz} | calibration.corrections
    described = (calibration.made_for or {}) | given_fields(calibration, "path_std")
    arrays |= {f"calibration_{name}": value for name, value in described.items()}
    write_arrays(file, arrays, 3 if arrays.keys() & _THIRD_VERSION else 2)


def read_calibration(file: File, max_gb: float = MAX_GB) -> Calibration:
    """What `write_calibration`, or `mpclib estimate --save-instrument`, wrote."""
    with parsing(file), open_arrays(file, max_gb) as arrays:
        frequency_hz = arrays.vector(_MARK, ", so --save-instrument did not write this file")
        sizes = {"tones": len(frequency_hz), "2": 2, "3": 3, "7": 7}
        found = _load(arrays, "", _SECOND_VERSION | _THIRD_VERSION, sizes)
        made_for = _load(arrays, "calibration_", _DESCRIPTIONS, sizes)
        path_std = made_for.pop("path_std", None)
        if math.sqrt(terms := sizes.get("terms", 1)) % 1:
            raise ValueError(
                f"pattern_gain has shape (2, {terms}), but needs two rows of (degree + 1)^2 terms"
            )
        if "coupling" in found and not np.allclose(found["coupling"].diagonal(axis1=1, axis2=2), 1):
            raise ValueError(
                "coupling must have ones on its diagonal, "
                "since element_gain holds the elements' gains"
            )
        if found and not made_for:
            further = ", and the paths' deviations leave out its uncertainty" * (path_std is None)
            remark(
                "the file does not say which array, element order and pattern it was made for, "
                f"so that is not checked{further}"
            )
        return Calibration(
            frequency_hz=frequency_hz, made_for=made_for or None, path_std=path_std, **found
        )


def _load(
    arrays: Arrays, prefix: str, layout: dict[str, str], sizes: dict[str, int]
) -> dict[str, np.ndarray]:
    """Those arrays of the layout that the file holds."""
    return {
        name: _shaped(key, axes.split(", "), arrays.field(key), sizes)
        for name, axes in layout.items()
        if arrays.find(key := prefix + name)
    }


def _shaped(name: str, axes: list[str], value: np.ndarray, sizes: dict[str, int]) -> np.ndarray:
    """With all its axes, whose lengths must agree with the `sizes` known so far, and join them.

    MATLAB has no vectors and drops the last axes if their length is 1, and its users leave out an
    only view.
    """
    given = long_axes(value.shape) if len(axes) == 1 else value.shape
    ones = (1,) * (len(axes) - len(given))
    for shape in (ones + given, given + ones):
        known = dict(sizes)
        if value.size and tuple(map(known.setdefault, axes, shape)) == shape:
            sizes |= known
            return value.reshape(shape)
    needed = ", ".join(
        f"{axis} = {sizes[axis]}" if axis in sizes and axis.isalpha() else axis for axis in axes
    )
    raise ValueError(f"{name} has shape {value.shape}, but needs ({needed})")
