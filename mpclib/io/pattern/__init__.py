"""Element patterns. Each format gives `Samples`, which are completed, scaled and turned."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mpclib.io.arrays import Arrays, open_arrays
from mpclib.io.files import MAX_GB, File, parsing, remark
from mpclib.io.formats import identify
from mpclib.io.pattern.cuts import parse_msi
from mpclib.io.pattern.samples import Samples, frame, turned, whole_sphere
from mpclib.io.pattern.tables import parse_columns, parse_ffd, parse_ffe, parse_ffs
from mpclib.io.table import require_elevation
from mpclib.io.tones import in_hertz
from mpclib.io.variables import long_axes
from mpclib.model.geometry import wrap_centred
from mpclib.model.paths import to_db
from mpclib.model.pattern import ISOTROPIC, Pattern, horn, wr28

_PARSERS = {
    "CST far-field source": parse_ffs,
    "HFSS far-field data": parse_ffd,
    "FEKO far field": parse_ffe,
    "MSI cuts": parse_msi,
    "table": parse_columns,
}
_SPHERE_DEG2 = 41253  # square degrees


def is_built_in(name: File) -> bool:
    return bool(re.fullmatch("(?is)isotropic|wr28|horn:.*", str(name)))


def read_pattern(
    file: File,
    *,
    max_gb: float = MAX_GB,
    axes: str | Sequence[str] | None = None,
    peak_dbi: float | None = None,
) -> Pattern:
    """From named arrays, a table, a solver's export or two cuts. One frequency holds for all.

    `axes` names the file's axes that become the boresight and, optionally, up, as in "z,-x".
    Without it, a solver's pattern is turned by its main lobe and polarisation, and no other is
    turned. `peak_dbi` scales the pattern to this gain at its peak. An `InputWarning` says what was
    done.
    """
    with parsing(file):
        stated = [] if axes is None else frame(axes)
        if (found := identify(file, "pattern")).name == "arrays":
            with open_arrays(file, max_gb) as arrays:
                samples = _from_arrays(arrays)
        else:
            samples = _PARSERS[found.name](found.text(file, max_gb))
        samples = whole_sphere(samples)
        samples = replace(samples, field=samples.field * _scale(samples, peak_dbi))
        if stated or samples.from_solver:
            samples = turned(samples, stated)
        _remark_off_boresight(samples)
        return samples.pattern(in_hertz(samples.frequency) if len(samples.frequency) > 1 else [0.0])


def choose_pattern(
    name: File,
    frequency_hz: np.ndarray,
    max_gb: float = MAX_GB,
    axes: str | Sequence[str] | None = None,
    peak_dbi: float | None = None,
) -> Pattern:
    """What --pattern names, checked against the band: isotropic, wr28, horn:15:21 or a file."""
    with parsing(name):
        if is_built_in(name):
            if axes is not None or peak_dbi is not None:
                raise ValueError("only a pattern from a file can be turned or scaled")
            kind, *values = str(name).lower().split(":")
            if values:
                return _datasheet_horn(values)
            return wr28(frequency_hz) if kind == "wr28" else ISOTROPIC
        if not Path(name).exists():
            raise ValueError(
                "there is no such file, and the built-in patterns are isotropic, "
                "wr28 and horn:DEG:DBI"
            )
        pattern = read_pattern(name, max_gb=max_gb, axes=axes, peak_dbi=peak_dbi)
        pattern.require_band(frequency_hz)
        return pattern


def _datasheet_horn(values: list[str]) -> Pattern:
    try:
        beamwidth_deg, gain_dbi = map(float, values)
    except ValueError:
        raise ValueError(
            "a horn is given by its beamwidth in degrees and its gain in dBi, as in horn:15:21"
        ) from None
    pattern = horn(beamwidth_deg, gain_dbi)
    lossless_dbi = to_db(_SPHERE_DEG2 / beamwidth_deg**2)
    if not -6 < gain_dbi - lossless_dbi < 1:
        remark(
            f"a horn with a beam of {beamwidth_deg:g} deg usually has about "
            f"{lossless_dbi - 1.5:.0f} dBi"
        )
    return pattern


def _from_arrays(arrays: Arrays) -> Samples:
    azimuth = arrays.vector(arrays.find("azimuth_deg", "phi_deg") or "azimuth_deg")
    if not arrays.find("elevation_deg") and (key := arrays.find("zenith_deg", "theta_deg")):
        elevation = 90 - arrays.vector(key)
    else:
        elevation = require_elevation(arrays.vector("elevation_deg"))
    frequency = arrays.vector("frequency_hz") if arrays.find("frequency_hz") else np.zeros(1)
    shape = len(azimuth), len(elevation), len(frequency)
    parts = [_field(arrays, key, shape) for key in ("co", arrays.find("cross")) if key]
    if len(parts[0]) != len(parts[-1]):
        raise ValueError(f"co holds {len(parts[0])} patterns, but cross holds {len(parts[-1])}")
    return Samples(azimuth, elevation, frequency, np.array(parts, complex).transpose(2, 3, 1, 0, 4))


def _field(arrays: Arrays, key: str, shape: tuple[int, int, int]) -> np.ndarray:
    """As (patterns, azimuths, elevations, frequencies), with NaN where nothing was measured."""
    field = arrays.load(key, gaps=True)
    if np.isinf(field).any():
        raise ValueError(
            f"{key} holds infinite values: it must be a field amplitude, not a level in dB"
        )
    given, wanted = long_axes(field.shape), long_axes(shape)
    if sorted(given) == sorted(set(wanted)):  # the lengths differ, so they tell the axes apart
        field = field.squeeze().transpose(list(map(given.index, wanted)))
    elif wanted not in (given, given[1:]):
        raise ValueError(
            f"{key} has shape {field.shape}, but azimuth_deg, elevation_deg and frequency_hz "
            f"need {shape}, perhaps after an axis of patterns"
        )
    return field.reshape(-1, *shape)


def _scale(samples: Samples, peak_dbi: float | None) -> np.ndarray | float:
    """The factor that makes the squared field a gain."""
    power = (abs(samples.field) ** 2).sum(axis=3, keepdims=True)
    if peak_dbi is not None:
        if not abs(peak_dbi) < 200:
            raise ValueError(f"--pattern-peak-dbi must be a gain in dBi, not {peak_dbi}")
        return 10 ** (peak_dbi / 20) / np.sqrt(power.max())
    if samples.scale is None:
        return 1.0
    # The mean gain is the efficiency, so a wrong unit or power shows in it.
    mean = np.average(power.mean(axis=0), axis=0, weights=np.cos(np.deg2rad(samples.elevation_deg)))
    divisor = 1.0 if samples.scale else mean
    peak_db, mean_db = to_db([np.max(power / divisor), np.mean(mean / divisor)])
    remark(
        f"the pattern holds {samples.scale or 'directivity, for want of a stated power'}: "
        f"{peak_db:.1f} dBi at the peak, {mean_db:z.1f} dBi on average "
        "(--pattern-peak-dbi sets another)"
    )
    return divisor**-0.5


def _remark_off_boresight(samples: Samples) -> None:
    """The ports of an array may each look their own way, but a lone element should look ahead."""
    azimuth, elevation = samples.azimuth_deg, samples.elevation_deg
    level = np.linalg.norm(samples.field[:, :, 0, :, 0], axis=-1)
    ahead = level[abs(wrap_centred(azimuth, 360.0)).argmin(), abs(elevation).argmin()]
    if samples.field.shape[2] == 1 and ahead < 0.3 * level.max():
        a, e = np.unravel_index(level.argmax(), level.shape)
        remark(
            f"the pattern peaks at azimuth {azimuth[a]:g}, elevation {elevation[e]:g}, "
            "not at boresight (0, 0) (--pattern-axes turns it)"
        )
