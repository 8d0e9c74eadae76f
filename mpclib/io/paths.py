"""Path tables: CSV, MATLAB and NIST Q-D."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from mpclib.io.arrays import open_arrays, write_arrays
from mpclib.io.fields import given_fields
from mpclib.io.files import MAX_GB, File, InputError, parsing, remark, suffix, write_text
from mpclib.io.formats import identify
from mpclib.io.qd import TEXT_NAME, qd_form, read_qd, write_qd
from mpclib.io.table import (
    AZIMUTH,
    DECIBELS,
    DEGREES,
    ELEVATION,
    LENGTHS,
    ZENITH,
    Table,
    parse_table,
    require_elevation,
)
from mpclib.model.geometry import wrap
from mpclib.model.paths import AMPLITUDE_FIELDS, STD_FIELDS, Paths, to_amplitude, to_db

QD_SUFFIXES = (".json", ".jsonl")
# The units that a column may have, by the one that its field has.
_UNITS = {
    "ns": {"ns": 1.0, "s": 1e9, "us": 1e3, "ps": 1e-3},
    "hz": {"hz": 1.0, "khz": 1e3},
    "deg": DEGREES,
    "db": DECIBELS,
    "m": LENGTHS,
}
# The optional fields in the order of their columns, those of release 0.1 first.
_FURTHER = (
    *STD_FIELDS[:4],
    "distance_m",
    "distance_std_m",
    *AMPLITUDE_FIELDS[1:],
    "departure_azimuth_deg",
    "departure_elevation_deg",
    "departure_azimuth_std_deg",
    "departure_elevation_std_deg",
    "doppler_hz",
    "doppler_std_hz",
    "confidence",
)


def read_paths(file: File, *, max_gb: float = MAX_GB) -> Paths:
    """The paths of a CSV or MATLAB table, in its order.

    Of a Q-D file, they are those of the first link and time step; see `read_qd`.
    """
    with parsing(file):
        if qd_form(file):
            return read_qd(file, max_gb=max_gb)
        if (found := identify(file, "paths")).name == "arrays":
            table = _vectors(file, max_gb)
        else:
            table = parse_table(found.text(file, max_gb), "delay")
        delay_ns = table.require("delay", _UNITS["ns"])
        # Only a path with another polarisation may lack this gain.
        polarised = table.find("cross_gain", DECIBELS) or table.find("h_gain", DECIBELS)
        gain_db = table.require("gain|path_gain", DECIBELS, -np.inf if polarised else None)
        amplitude = to_amplitude(gain_db, table.column("phase", DEGREES))
        azimuth_deg = wrap(table.require(AZIMUTH, DEGREES), 360.0)
        elevation_deg = _elevation_deg(table, "")
        further = {name: _further(table, name) for name in _FURTHER}
        if table.rows and not table.find("phase", DEGREES):
            remark("there is no column phase_deg, so every phase was taken as zero")
        return Paths(delay_ns, azimuth_deg, elevation_deg, amplitude, **further)


def _vectors(file: File, max_gb: float) -> Table:
    """The table whose columns are the file's vectors."""
    with open_arrays(file, max_gb) as arrays:
        needed = arrays.shape("delay_ns")
        columns = {
            key: load().ravel()
            for key, (shape, dtype, load) in arrays.variables.items()
            if shape == needed and dtype.kind in "iuf"
        }
    header = [key.rpartition("/")[2] for key in columns]
    rows = np.column_stack(list(columns.values())).astype(str).tolist()
    return Table(header, rows, range(1, len(rows) + 1))


def _elevation_deg(table: Table, prefix: str) -> np.ndarray:
    """From a column of elevations, or else of zenith angles, whose name has this prefix."""
    elevation = prefix + ELEVATION.replace("|", f"|{prefix}")
    if table.find(elevation, DEGREES) or not (zenith := table.find(f"{prefix}({ZENITH})", DEGREES)):
        return require_elevation(table.require(elevation, DEGREES))
    elevation_deg = 90 - table.numbers(*zenith)
    if (abs(elevation_deg) > 90.01).any():
        raise ValueError(
            "zenith angles must lie in [0, 180]: "
            "name them elevation_deg if they count from the horizon"
        )
    return elevation_deg.clip(-90, 90)


def _further(table: Table, name: str) -> Any:
    """One of the optional fields of `Paths`, or None."""
    stem, _, unit = name.rpartition("_")
    if name == "confidence":
        return table.get(name)
    if name == "departure_elevation_deg":
        departs = table.find("departure_azimuth", DEGREES)
        return departs and _elevation_deg(table, "departure_")
    if unit != "amplitude":
        return table.get(
            stem, _UNITS[unit], np.inf if name in (*STD_FIELDS, "distance_m") else None
        )
    gain_db = table.get(f"{stem}_gain", DECIBELS, -np.inf)
    phase_deg = table.get(f"{stem}_phase", DEGREES, 0.0)
    if gain_db is None and phase_deg is None:
        return None
    if gain_db is None or (phase_deg is None and table.find("phase", DEGREES)):
        raise ValueError(
            f"{stem}_gain_db and {stem}_phase_deg go together, but the table has only one of them"
        )
    return to_amplitude(gain_db, 0.0 if phase_deg is None else phase_deg)


def path_columns(paths: Paths) -> dict[str, np.ndarray]:
    """The columns of a path table, in the paths' order: `pandas.DataFrame(path_columns(paths))`."""
    columns = {}
    fields = given_fields(paths, "delay_ns", "azimuth_deg", "elevation_deg", "amplitude", *_FURTHER)
    for name, values in fields.items():
        if name in AMPLITUDE_FIELDS:
            columns[name.replace("amplitude", "gain_db")] = to_db(abs(values) ** 2)
            columns[name.replace("amplitude", "phase_deg")] = np.angle(values, deg=True)
        else:
            columns[name] = wrap(values, 360.0) if name.endswith("azimuth_deg") else values
    return columns


def path_csv(paths: Paths) -> str:
    # Every digit is kept: a path can stand 100 dB above the noise, and rounding could carry
    # 359.99... to 360.
    columns = path_columns(paths.strongest_first())
    rows = (",".join(map(repr, row)) for row in np.column_stack(list(columns.values())).tolist())
    return "\n".join([",".join(columns), *rows]) + "\n"


def require_table_name(file: File) -> None:
    if suffix(file) not in ("", ".csv", ".txt", ".mat", *QD_SUFFIXES):
        raise InputError(
            f"{file}: a path table's name must end in .csv, .mat or .json, or be like Tx0Rx1.txt"
        )


def written_qd_form(file: File) -> str | None:
    """The form of Q-D file that this name asks for, "json" or "text", or None for another table."""
    if suffix(file) in QD_SUFFIXES:
        return "json"
    return "text" if TEXT_NAME.fullmatch(Path(file).name) else None


def write_paths(file: File, paths: Paths, *, phase_carrier_hz: float | None = None) -> None:
    """Strongest first: to .csv, as MATLAB column vectors to .mat, or as a Q-D link.

    A Q-D file's name ends in .json, or is like Tx0Rx1.txt. With `phase_carrier_hz`, its `Phase`
    leaves out the -2 pi f delay that ns-3 adds to it.
    """
    require_table_name(file)
    paths = paths.strongest_first()
    if written_qd_form(file):
        write_qd(file, paths, phase_carrier_hz)
    elif suffix(file) == ".mat":
        write_arrays(file, {name: column[:, None] for name, column in path_columns(paths).items()})
    else:
        write_text(file, path_csv(paths))
