"""Element patterns, from named arrays or from a long table with one row per direction and frequency."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from mpclib.io.arrays import ARRAY_SUFFIXES, Arrays, open_arrays
from mpclib.io.files import MAX_GB, File, blaming, note
from mpclib.io.reading import HERTZ
from mpclib.io.table import AZIMUTH, DEGREES, elevation_deg, from_zenith, read_table, require_elevation
from mpclib.io.tones import in_hertz
from mpclib.model.geometry import wrap
from mpclib.model.pattern import ISOTROPIC, Pattern, wr28

BUILT_IN = ("isotropic", "wr28")
_Samples = tuple[np.ndarray, np.ndarray, np.ndarray | None, list[np.ndarray]]  # azimuth, elevation, frequency, fields
_CO, _CROSS = "co|co_?pol(ar)?|", "cross|cross_?pol(ar)?|x_?pol|cx"


def read_pattern(file: File, *, max_gb: float = MAX_GB) -> Pattern:
    """From .npz, .mat, .h5 or a CSV table. A pattern of one frequency holds at all of them."""
    with blaming(file), np.errstate(over="ignore", invalid="ignore"):  # Pattern refuses what overflows
        read = _from_arrays if Path(file).suffix.lower() in ARRAY_SUFFIXES else _from_table
        azimuth, elevation, frequency, fields = read(file, max_gb)
        frequency_hz = np.zeros(1) if frequency is None or len(frequency) == 1 else in_hertz(file, frequency)
        pattern = Pattern.from_samples(azimuth, elevation, frequency_hz, *fields)
        level = abs(fields[0][..., 0])
        ahead = level[abs(wrap(azimuth + 180, 360.0) - 180).argmin(), abs(elevation).argmin()]
        if ahead < 0.3 * level.max():
            a, e = np.unravel_index(level.argmax(), level.shape)
            note(
                file,
                f"the pattern peaks at azimuth {azimuth[a]:g}, elevation {elevation[e]:g}, not at boresight (0, 0)",
            )
        return pattern


def choose_pattern(name: File, frequency_hz: np.ndarray, max_gb: float = MAX_GB) -> Pattern:
    """The pattern that --pattern names, checked against the band: "isotropic", "wr28" or a file."""
    with blaming(name):
        if str(name).lower() in BUILT_IN:
            return wr28(frequency_hz) if str(name).lower() == "wr28" else ISOTROPIC
        if not Path(name).exists():
            raise ValueError(f"there is no such file, and the built-in patterns are {' and '.join(BUILT_IN)}")
        pattern = read_pattern(name, max_gb=max_gb)
        pattern.require_band(frequency_hz)
        return pattern


def _from_arrays(file: File, max_gb: float) -> _Samples:
    with open_arrays(file, max_gb) as arrays:
        azimuth = arrays.vector(arrays.find("azimuth_deg", "phi_deg") or arrays.require("azimuth_deg"))
        if not arrays.find("elevation_deg") and (key := arrays.find("zenith_deg", "theta_deg")):
            elevation = from_zenith(arrays.vector(key))
        else:
            elevation = require_elevation(arrays.vector(arrays.require("elevation_deg")))
        frequency = arrays.vector(key) if (key := arrays.find("frequency_hz")) else None
        shape = (len(azimuth), len(elevation), 1 if frequency is None else len(frequency))
        keys = filter(None, (arrays.require("co"), arrays.find("cross")))
        return azimuth, elevation, frequency, [_field(arrays, key, shape) for key in keys]


def _field(arrays: Arrays, key: str, shape: tuple[int, int, int]) -> np.ndarray:
    field, wanted = arrays.load(key), tuple(size for size in shape if size > 1)
    if field.squeeze().shape == wanted:
        return field.reshape(shape)
    if sorted(field.squeeze().shape) == sorted(set(wanted)):  # the lengths differ, so they tell the axes apart
        return field.squeeze().transpose([field.squeeze().shape.index(size) for size in wanted]).reshape(shape)
    raise ValueError(f"{key} has shape {field.shape}, but azimuth_deg, elevation_deg and frequency_hz need {shape}")


def _from_table(file: File, max_gb: float) -> _Samples:
    table = read_table(file, AZIMUTH, max_gb=max_gb)
    azimuth, elevation = table.require(AZIMUTH, DEGREES), elevation_deg(table)
    frequency = table.get("frequency|freq|f", {**HERTZ, "": 1.0})
    co, cross = table.complex(_CO), table.complex(_CROSS)
    if co is None or not len(co):
        raise ValueError("a pattern needs rows with the columns co_real and co_imag, or co_db and co_phase_deg")
    columns = (azimuth.round(6), elevation.round(6), np.zeros(len(co)) if frequency is None else frequency)
    axes, indices = zip(*(np.unique(column, return_inverse=True) for column in columns), strict=True)
    shape = tuple(len(axis) for axis in axes)
    cells, first, again = np.unique(np.ravel_multi_index(indices, shape), return_index=True, return_inverse=True)
    if (clash := co != co[first][again]).any():
        row = clash.argmax()
        raise ValueError(f"lines {table.lines[first[again[row]]]} and {table.lines[row]} give one point two values")
    if len(cells) < np.prod(shape):
        gap = np.unravel_index(np.append(cells != np.arange(len(cells)), True).argmax(), shape)
        at = "" if frequency is None else f" at {axes[2][gap[2]]:g} Hz"
        point = f"azimuth {axes[0][gap[0]]:g}, elevation {axes[1][gap[1]]:g}{at}"
        raise ValueError(f"the table is truncated or not a full grid: it has no row for {point}")
    fields = [field[first].reshape(shape) for field in (co, cross) if field is not None]
    return axes[0], axes[1], None if frequency is None else axes[2], fields
