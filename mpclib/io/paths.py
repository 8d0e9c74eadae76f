"""Path tables: CSV, MATLAB and NIST Q-D."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from mpclib.io.arrays import write_arrays
from mpclib.io.files import MAX_GB, File, InputError, blaming, write_text
from mpclib.io.qd import read_qd, write_qd
from mpclib.io.table import AZIMUTH, DECIBELS, DEGREES, Table, elevation_deg, read_table
from mpclib.model.geometry import wrap
from mpclib.model.paths import STD_FIELDS, Paths, to_amplitude, to_db

QD_SUFFIXES = (".json", ".jsonl")
_NANOSECONDS = {"ns": 1.0, "s": 1e9, "us": 1e3, "ps": 1e-3}


def read_paths(file: File, *, max_gb: float = MAX_GB) -> Paths:
    """The paths of a CSV table, in its order, or of a Q-D file's first link and time step (see `read_qd`)."""
    if Path(file).suffix.lower() in QD_SUFFIXES:
        return read_qd(file, max_gb=max_gb)
    with blaming(file), np.errstate(over="ignore", invalid="ignore"):  # Paths refuses what overflows
        if Path(file).suffix.lower() == ".mat":
            raise ValueError("path tables are read from CSV and Q-D files, and only written as .mat")
        table = read_table(file, "delay", max_gb=max_gb)
        return Paths(
            table.require("delay", _NANOSECONDS),
            wrap(table.require(AZIMUTH, DEGREES), 360.0),
            elevation_deg(table),
            to_amplitude(table.require("gain|path_gain", DECIBELS), table.require("phase", DEGREES)),
            _cross_amplitude(table),
            **{name: table.get(name, blank=np.inf) for name in ("distance_m", *STD_FIELDS)},
        )


def _cross_amplitude(table: Table) -> np.ndarray | None:
    gain_db, phase_deg = table.get("cross_gain", DECIBELS, blank=-np.inf), table.get("cross_phase", DEGREES, blank=0.0)
    if gain_db is None and phase_deg is None:
        return None
    if gain_db is None or phase_deg is None:
        raise ValueError("cross_gain_db and cross_phase_deg go together, but the table has only one of them")
    return to_amplitude(gain_db, phase_deg)


def path_columns(paths: Paths) -> dict[str, np.ndarray]:
    """The columns of a path table, in the paths' order: `pandas.DataFrame(path_columns(paths))`."""
    columns = {
        "delay_ns": paths.delay_ns,
        "azimuth_deg": wrap(paths.azimuth_deg, 360.0),
        "elevation_deg": paths.elevation_deg,
        "gain_db": paths.gain_db,
        "phase_deg": paths.phase_deg,
    }
    for name in (*STD_FIELDS[:-1], "distance_m", "distance_std_m"):
        if getattr(paths, name) is not None:
            columns[name] = getattr(paths, name)
    if paths.cross_amplitude is not None:
        columns["cross_gain_db"] = to_db(abs(paths.cross_amplitude) ** 2)
        columns["cross_phase_deg"] = np.angle(paths.cross_amplitude, deg=True)
    return columns


def path_csv(paths: Paths) -> str:
    # Every digit is kept: a path can stand 100 dB above the noise, and rounding could carry 359.99... to 360.
    columns = path_columns(paths.strongest_first())
    rows = (",".join(map(repr, row)) for row in np.column_stack(list(columns.values())).tolist())
    return "\n".join([",".join(columns), *rows]) + "\n"


def require_table_name(file: File) -> None:
    if Path(file).suffix.lower() not in ("", ".csv", ".txt", ".mat", *QD_SUFFIXES):
        raise InputError(f"{file}: a path table's name must end in .csv, .mat or .json")


def write_paths(file: File, paths: Paths) -> None:
    """Strongest first: to .csv, as MATLAB column vectors to .mat, or as a Q-D link to .json."""
    require_table_name(file)
    paths, suffix = paths.strongest_first(), Path(file).suffix.lower()
    if suffix in QD_SUFFIXES:
        write_qd(file, paths)
    elif suffix == ".mat":
        write_arrays(file, {name: column[:, None] for name, column in path_columns(paths).items()})
    else:
        write_text(file, path_csv(paths))
