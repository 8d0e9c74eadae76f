"""A measurement from named arrays, or from one bare cube and the settings that describe it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpclib.io.arrays import Arrays, open_arrays
from mpclib.io.fields import ELEMENT_ERRORS, given_fields, read_fields
from mpclib.io.files import File, remark
from mpclib.io.pointings import listed_angles, pointed
from mpclib.io.reading import Reading, Recording, unit_hz, unit_m
from mpclib.io.tones import in_hertz
from mpclib.io.variables import fits, loaded, long_axes
from mpclib.model.geometry import planar_positions

_ROUNDING = 4.0  # machine epsilons of a spectrum's rms; a transform there and back leaves about one


def read_cube(file: File, reading: Reading) -> Recording:
    with open_arrays(file, reading.max_gb) as arrays:
        if reading.variable:
            key = arrays.require(reading.variable)
        else:
            usual = arrays.find("response", "impulse_response")
            key = usual or arrays.require("response", " (--variable names another)")
        if not reading.axes and _is_reversed(arrays, key):
            arrays.variables.update({name: v.reversed() for name, v in arrays.variables.items()})
        response = arrays.load(key, gaps=True)
        if not response.size or not response.ndim:
            raise ValueError(f"{key} has shape {response.shape}, so it holds no sweep")
        if np.isrealobj(response) and response.any():
            raise ValueError(f"{key} is real, but a sounder's response must be complex")
        return (_turning if reading.pointings else _array)(arrays, key, response, reading)


def _is_reversed(arrays: Arrays, key: str) -> bool:
    """Whether the shapes agree only back to front, as when Julia or Fortran writes plain HDF5."""
    hdf5 = arrays.kind in ("HDF5", "MATLAB v7.3")
    if not (hdf5 and arrays.find("position_m") and arrays.find("frequency_hz")):
        return False
    response, position = arrays.shape(key), arrays.shape("position_m")
    ends = math.prod(arrays.shape("frequency_hz")), 3
    return response[-1:] + position[-1:] != ends == response[:1] + position[:1]


def _turning(arrays: Arrays, key: str, response: np.ndarray, reading: Reading) -> Recording:
    lists = listed_angles(reading, arrays.vector)
    response = _by_pointing(response, key, reading.axes, lists)
    for axis, values in lists.items():
        if len(values) > 8 and np.ptp(values) <= 2 * np.pi + 0.01:
            remark(f"--{axis}s spans only {np.ptp(values):.3g} degrees: is it in radians?")
    response, frequency_hz = _tones(arrays, key, response.reshape(-1, response.shape[-1]), reading)
    sounder = pointed(np.array([frequency_hz.min(), frequency_hz.max()]), lists, reading)
    fields = given_fields(sounder, "position_m", "rotation_deg", "tilt_deg", "transmitter")
    return Recording(arrays.kind, response.reshape(*sounder.shape[:-1], -1), frequency_hz, fields)


def _array(arrays: Arrays, key: str, response: np.ndarray, reading: Reading) -> Recording:
    if reading.radius_mm or reading.tx_radius_mm:
        raise ValueError(
            "--radius-mm and --tx-radius-mm go with --azimuths or another list of pointings"
        )
    bare, metres = reading.spacing_mm is not None, unit_m(reading, "m")
    if not bare:
        arrays.require("position_m", " (--spacing-mm describes a grid without it)")
    rotation_deg = _rotation_deg(arrays, reading, bare)
    views = len(rotation_deg)
    axes = reading.axes or (_usual_axes(key, response.shape, views) if bare else ())
    if "transmit" in axes:
        advice = " for the axis transmit (a number in --axes picks one transmit element)"
        arrays.require("tx_position_m", advice)
    if axes:
        cube = _named_axes(response, key, axes)
        response = _arranged(cube, axes)
    if reading.axes:
        _arrange_elements(arrays, key, axes, cube.shape)
    response, frequency_hz = _tones(arrays, key, response, reading)

    if bare:
        position_m = _grid_m(response.shape, axes, reading.spacing_mm, rotation_deg)
    else:
        position_m = metres * _positions(arrays, key, response.shape, views)
    fields = read_fields(arrays, position_m.shape[:-1], metres)
    fields |= {"position_m": position_m, "rotation_deg": rotation_deg}
    if not bare:
        response = _in_full(arrays, key, response, fields)
    elif np.any(fields.get("tilt_deg")) or np.any(fields.get("roll_deg")):
        raise ValueError(
            "--spacing-mm makes an upright grid, so a file with a tilt or a roll needs position_m"
        )
    if axes and (errors := " and ".join(name for name in ELEMENT_ERRORS if name in fields)):
        raise ValueError(f"--axes and --spacing-mm do not apply to a file with {errors}")
    return Recording(arrays.kind, response, frequency_hz, fields)


def _rotation_deg(arrays: Arrays, reading: Reading, bare: bool) -> np.ndarray:
    """Those that the file's positions stand at. A bare cube's grid is made at the wanted ones."""
    stored = arrays.find("rotation_deg")
    if reading.rotations is not None and (bare or not stored):
        return np.ravel(reading.rotations).astype(float)
    if bare and not stored:
        return np.zeros(1)
    return arrays.vector("rotation_deg", " (--rotations gives the boresights without it)")


def _grid_m(
    shape: tuple[int, ...], axes: Sequence[str], spacing_mm: Any, rotation_deg: np.ndarray
) -> np.ndarray:
    if "elements" in axes:
        raise ValueError("--spacing-mm needs the axes across and up, not a list of elements")
    if (views := shape["snapshots" in axes]) != len(rotation_deg):
        raise ValueError(f"the response has {views} views, so --rotations needs as many values")
    across_mm, up_mm = np.broadcast_to(spacing_mm, 2)
    *_, across, up, _ = shape
    return planar_positions(across, up, 1e-3, rotation_deg) * [across_mm, across_mm, up_mm]


def _positions(arrays: Arrays, key: str, shape: tuple[int, ...], views: int) -> np.ndarray:
    """With a view axis, and the element axes of a response of this shape."""
    position_m = arrays.real("position_m")
    given = position_m.shape
    if given[-1:] != (3,):
        position_m = position_m.squeeze()
        if position_m.shape[:1] != (3,):
            raise _mismatch(arrays, key, shape)
        position_m = np.moveaxis(position_m, 0, -1)
    own = position_m.shape[:-1]
    plain = fits(own, shape[:-1])
    elements = shape[:-1] if plain and not arrays.find("time_s", "tx_position_m") else own
    if views == 1 and (len(elements) < 2 or (len(elements) == 2 and elements[0] > 1)):
        elements = (1, *(elements or (1,)))
    elif elements == (views,):
        elements = (views, 1)
    elif len(elements) > 3:  # the response has an axis for its only snapshot
        elements = own
    if len(elements) not in (2, 3):
        raise ValueError(
            f"position_m has shape {given}, not (views, across, up, 3) or (views, elements, 3)"
        )
    if elements[0] == views:
        return position_m.reshape(*elements, 3)
    if plain or given[-1] == 3:
        raise ValueError(
            f"position_m {given} has {elements[0]} views, but the number of rotations is {views}"
        )
    raise _mismatch(arrays, key, shape)


def _mismatch(arrays: Arrays, key: str, shape: tuple[int, ...]) -> ValueError:
    given, needed = arrays.shape("position_m"), (*shape[:-1], 3)
    return ValueError(f"position_m has shape {given}, but {key} {shape} needs {needed}")


def _in_full(arrays: Arrays, key: str, response: np.ndarray, fields: dict[str, Any]) -> np.ndarray:
    """The response as ([snapshots,] views, [transmit elements,] elements..., tones)."""
    given, position = response.shape, fields["position_m"].shape
    shape, sources = [*position[:-1], given[-1]], []
    if transmitter := fields.get("transmitter"):
        shape.insert(1, transmitter.position_m.shape[1])
        sources.append(f"tx_position_m {transmitter.position_m.shape}")
    if "time_s" in fields:
        shape.insert(0, snapshots := len(fields["time_s"]))
        sources.insert(0, f"time_s ({snapshots},)")
    if fits(given, shape):
        return response.reshape(shape)
    if "time_s" not in fields and fits(given[1:], shape):
        if len(given) <= len(shape):
            remark(f"the first axis of {key} {given} was taken for {given[0]} repeated sweeps")
        return response.reshape(-1, *shape)
    if not sources:
        raise _mismatch(arrays, key, given)
    raise ValueError(
        f"{key} has shape {given}, "
        f"but {', '.join(sources)} and position_m {position} need {tuple(shape)}"
    )


def _tones(
    arrays: Arrays, key: str, response: np.ndarray, reading: Reading
) -> tuple[np.ndarray, np.ndarray]:
    """The response over its tones, and their frequencies."""
    band_ghz = reading.band_ghz
    listed = band_ghz is not None or arrays.find("frequency_hz")
    sampled = reading.variable and arrays.find("sample_rate_hz") and not listed
    if sampled or key == arrays.find("impulse_response"):
        if band_ghz is not None:
            raise ValueError(
                "--band-ghz does not apply to an impulse response: carrier_hz and sample_rate_hz do"
            )
        return _from_taps(arrays, response)
    if band_ghz is None:
        frequency_hz = _frequency_hz(arrays, response.shape, reading)
    else:
        frequency_hz = 1e9 * np.linspace(band_ghz[0], band_ghz[1], response.shape[-1])
    if reading.fft_order is None and (np.diff(frequency_hz) > 0).all() and _in_fft_order(response):
        remark(
            f"{key} is empty at its first tone and in the middle, "
            "so it was taken in FFT order (--no-fft-order keeps it as it is)"
        )
    elif not reading.fft_order:
        return response, frequency_hz
    return np.fft.fftshift(response, -1), np.sort(frequency_hz)


def _frequency_hz(arrays: Arrays, shape: tuple[int, ...], reading: Reading) -> np.ndarray:
    values = arrays.vector("frequency_hz", " (--band-ghz gives the tones without it)")
    if len(values) != shape[-1]:
        advice = " (--axes gives another order)" * (len(values) in shape)
        raise ValueError(
            f"there are {len(values)} frequencies, but the response's shape is {shape}, "
            f"tones last{advice}"
        )
    if not arrays.find("carrier_hz"):
        return in_hertz(values, reading.frequency_unit)
    offset_hz, carrier_hz = values * unit_hz(reading), in_hertz(_positive(arrays, "carrier_hz"))
    if offset_hz.min() <= carrier_hz / 2:
        return carrier_hz + offset_hz
    # Many files note their carrier beside tones that are absolute already.
    remark(
        "frequency_hz lies near carrier_hz, so it was read as absolute and not as offsets from it"
    )
    return offset_hz


def _positive(arrays: Arrays, name: str) -> np.ndarray:
    value = arrays.real(name, ", which an impulse response needs").squeeze()
    if value.ndim or value <= 0:
        raise ValueError(f"{name} must be one positive number, but is {value}"[:120])
    return value


def _from_taps(arrays: Arrays, taps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The response and its frequencies, from its inverse FFT with the carrier first."""
    carrier_hz = in_hertz(_positive(arrays, "carrier_hz"))
    if (rate_hz := _positive(arrays, "sample_rate_hz")) < 1e3:
        raise ValueError(f"sample_rate_hz is {rate_hz:g}, which is too low for Hz")
    response, count = np.fft.fft(taps.astype(complex)), taps.shape[-1]
    # A guard band that was exactly zero comes back as rounding errors, and must count as missing.
    epsilon = np.finfo(np.result_type(taps, np.complex64)).eps
    level = np.sqrt(np.mean(abs(response) ** 2, axis=-1, keepdims=True))
    live = abs(response) > _ROUNDING * epsilon * level
    response[..., ~live.reshape(-1, count).any(axis=0)] = 0
    return response, carrier_hz + np.fft.fftfreq(count, 1 / rate_hz)


def _in_fft_order(response: np.ndarray) -> bool:
    """Whether the guard bands of an OFDM channel stand in the middle.

    A tone counts as empty 40 dB under the mean.
    """
    count = response.shape[-1]
    power = np.nan_to_num(abs(response.reshape(-1, count)[:64]) ** 2).mean(axis=0)
    empty = power <= 1e-4 * power.mean()
    return count >= 16 and empty[[0, count // 2 - 1, count // 2]].all() and not empty[[3, -3]].any()


# From the axes as the cube's writer ordered them to those of a measurement

_SPATIAL = ("views", "elements", "across", "up")
_ORDER = ("snapshots", "views", "transmit", "elements", "across", "up", "tones")
_OTHER_ORDER = "(--axes gives another order)"


def _usual_axes(key: str, shape: tuple[int, ...], views: int) -> list[str]:
    """Those of a bare cube for which none were given."""
    with_views = views > 1 or len(shape) == 4
    spatial = len(shape) - 1 - with_views
    # Two equal lengths at the end are more likely a square array than an array as high as the sweep
    # is long.
    doubtful = spatial == 2 and shape[-3:].count(shape[-1]) == 2
    if doubtful or not 0 <= spatial <= 2:
        raise ValueError(
            f"{key} has shape {shape}: give the order of its axes, as in --axes tones,across,up"
        )
    axes = ["views"] * with_views + ["across", "up"][:spatial] + ["tones"]
    remark(f"the axes of {key} {shape} were taken as {','.join(axes)} {_OTHER_ORDER}")
    return axes


def _named_axes(response: np.ndarray, key: str, axes: Sequence[str]) -> np.ndarray:
    """The response with exactly these axes. MATLAB adds and drops axes of length 1."""
    cube = response.squeeze() if response.ndim > len(axes) else response
    lacking = len(axes) - cube.ndim
    if lacking == 1 and "views" in axes:
        cube = np.expand_dims(cube, axes.index("views"))
    elif lacking == 1 and axes[-1] != "tones":
        cube = cube[..., None]
    elif lacking:
        advice = " (a number picks that index of a further axis)" * (lacking < 0)
        raise ValueError(
            f"{key} has shape {response.shape}, but --axes names {len(axes)} axes{advice}"
        )
    for name, size in zip(axes, cube.shape, strict=True):
        if name.isdigit() and int(name) >= size:
            raise ValueError(
                f"--axes picks index {name}, counted from 0, "
                f"of an axis of {key} that has length {size}"
            )
    return cube


def _arranged(cube: np.ndarray, axes: Sequence[str]) -> np.ndarray:
    """To ([snapshots,] views, [transmit,] across and up or elements, tones)."""
    cube = np.flip(cube, tuple(at for at, name in enumerate(axes) if name.startswith("-")))
    cube = cube[tuple(int(name) if name.isdigit() else slice(None) for name in axes)]
    names = [name.lstrip("-") for name in axes if not name.isdigit()]
    for name in ["views"] if "elements" in names else ["views", "across", "up"]:
        if name not in names:
            cube = cube[..., None]
            names.append(name)
    return cube.transpose([names.index(name) for name in _ORDER if name in names])


def _arrange_elements(
    arrays: Arrays, key: str, axes: Sequence[str], shape: tuple[int, ...]
) -> None:
    """Turns the positions and the other arrays of the elements like a response of this shape.

    They are taken to have their axes in the response's order, unless their lengths show them to be
    in ours already.
    """
    sizes = {name: n for name, n in zip(axes, shape, strict=True) if name.lstrip("-") in _SPATIAL}
    moved = [name.lstrip("-") for name, size in sizes.items() if size > 1]
    for name in ("position_m", "element_gain", "pattern_index", "switch_time_s"):
        if not (found := arrays.find(name)):
            continue
        values = arrays.load(found).squeeze()
        width = 3 if name == "position_m" else 1
        stored = (*sizes.values(), width)
        if long_axes(stored) != values.shape == long_axes((width, *sizes.values())):
            values = np.moveaxis(values, 0, -1)
        if values.shape != long_axes(stored):
            continue
        turned = _arranged(values.reshape(stored), [*sizes, "tones"])
        arrays.variables[found] = loaded(turned if width > 1 else turned[..., 0])
        alike = width > 1 and long_axes(turned.shape) == values.shape
        if alike and moved != sorted(moved, key=_ORDER.index):
            remark(f"{found} was taken to have its axes in the order of {key}: {','.join(moved)}")


def _by_pointing(
    response: np.ndarray, key: str, given: Sequence[str] | None, lists: dict[str, np.ndarray]
) -> np.ndarray:
    """A turning antenna's cube, with an axis for each list of several angles, and then tones."""
    usual = [*(axis for axis, values in lists.items() if len(values) > 1), "tones"]
    axes = [axis for axis in given or usual if axis in usual or axis not in lists]
    if sorted(axes) != sorted(usual):
        raise ValueError(
            f"with these lists of angles, --axes must name {','.join(usual)} in the file's order"
        )
    cube = response.squeeze()
    sizes = dict(zip(axes, cube.shape, strict=False))
    if cube.ndim != len(axes) or any(sizes[axis] != len(lists[axis]) for axis in usual[:-1]):
        needed = " x ".join(f"{len(lists[a])} ({a})" if a in lists else a for a in axes)
        raise ValueError(
            f"{key} has shape {response.shape}, but the angles need {needed} {_OTHER_ORDER}"
        )
    if not given and len(set(cube.shape)) < cube.ndim:
        remark(f"the axes of {key} {cube.shape} were taken as {','.join(axes)} {_OTHER_ORDER}")
    return cube.transpose([axes.index(axis) for axis in usual])
