"""The metafile of NIST's SAMURAI sounder, which lists each sweep's file and the robot's pose."""

from __future__ import annotations

import re
from contextlib import suppress
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from mpclib.io.files import note, remark, suffix
from mpclib.io.formats import identify
from mpclib.io.reading import METRES, Reading, Recording, unit_m
from mpclib.io.scan import assemble
from mpclib.io.sweep import locate, nominal_sweep
from mpclib.io.text import parse_json
from mpclib.model.geometry import wrap_centred

Entry = dict[str, Any]
_NOT_MEASURED = "INCOMPLETE"  # the filename of a position that an interrupted scan never reached
_UNIT_WORDS = {"millimet": "mm", "centimet": "cm", "met": "m", "inch": "in"}
_STILL_DEG = 1.0  # a robot holds its angles far better than this


def read_metafile(file: Path, reading: Reading) -> Recording:
    meta, entries = _contents(file, reading.max_gb)
    done = [entry["filename"] != _NOT_MEASURED for entry in entries]
    if not any(done):
        raise ValueError(f"every measurement is still marked {_NOT_MEASURED}")
    local_m, angles_deg = _poses(meta, entries, reading)
    if lost := done.count(False):
        remark(f"{lost} of the {len(done)} positions are marked {_NOT_MEASURED}, and were left out")
    if len(reading.parameters) > 1:
        raise ValueError(
            "a metafile has one position for each file, so --s-parameter must name one parameter"
        )
    files, local_m = listed_sweeps(file, reading.max_gb), local_m[done]
    roll_deg = _roll_deg(angles_deg[done])
    if np.ptp(roll_deg) and not reading.both_polarisations:
        kept = roll_deg == (upright_deg := min(roll_deg, key=abs))
        files, local_m, roll_deg = list(compress(files, kept)), local_m[kept], roll_deg[kept]
        remark(
            f"the probe has two polarisations, and its {len(files)} sweeps at a roll of "
            f"{upright_deg:g} degrees were used "
            "(--both-polarisations uses all, given a pattern with a cross-polar part)"
        )
    kind = f"SAMURAI metafile, version {meta.get('metafile_version', 1)}"
    angles_deg, local_m = np.outer(roll_deg, [0, 0, 1]), local_m - local_m.mean(axis=0)
    return assemble(kind, files, angles_deg[:, None], local_m[:, None], reading)


def listed_sweeps(file: Path, max_gb: float) -> list[Path]:
    """The files of the measured positions. A .meas file stands for the nominal result in it."""
    meta, entries = _contents(file, max_gb)
    names = [name for entry in entries if (name := entry["filename"]) != _NOT_MEASURED]
    if not names:
        return []
    try:
        files = locate(file, str(meta.get("working_directory") or ".").strip(), names)
        return [nominal_sweep(one, max_gb) for one in files]
    except ValueError:
        # A calibrated campaign keeps copies of its nominal results, often all that is passed on.
        copy = file.parent / "touchstone" / file.name
        if suffix(names[0]) != ".meas" or not copy.is_file():
            raise
        files = listed_sweeps(copy, max_gb)
        if len(files) != len(names):
            raise
    note(file, f"its .meas files could not be followed, so the sweeps that {copy} lists were read")
    return files


def _contents(file: Path, max_gb: float) -> tuple[Entry, list[Entry]]:
    values = parse_json(identify(file, "measurement").text(file, max_gb))
    meta = values[0] if values and isinstance(values[0], dict) else {}
    entries = meta.get("measurements")
    if not isinstance(entries, list) or set(map(type, entries)) != {dict}:
        advice = ": a Q-D file holds paths, which `mpclib simulate` turns into one"
        advice *= "delay" in meta
        raise ValueError(f"this is not a SAMURAI metafile with a list of measurements{advice}")
    for index, entry in enumerate(entries):
        entry["label"] = f"measurement {str(entry.get('id', index))[:20]}"
        name = entry.get("filename")
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"{entry['label']} has no filename")
        entry["filename"] = name.strip()
    return meta, entries


def _poses(meta: Entry, entries: list[Entry], reading: Reading) -> tuple[np.ndarray, np.ndarray]:
    """The places as (boresight, sideways, up) in metres, and the angles with the roll last."""
    place, angles_deg = np.hsplit(np.array(list(map(_position, entries))), 2)
    unit = reading.position_unit
    if str(meta.get("positioner")).strip().lower() == "maturo":
        remark(
            "the maturo positioner's entry 3 was taken as sideways and entry 0 as up, "
            f"in {unit or 'cm'}"
        )
        place = np.outer(angles_deg[:, 0], [0, 1, 0]) + np.outer(place[:, 0], [0, 0, 1])
        return place * unit_m(reading, "cm"), 0 * angles_deg
    if not (version := re.match(r"\s*v?(\d+)", str(meta.get("metafile_version")))):
        raise ValueError("there is no metafile_version, on which the meaning of X, Y and Z depends")
    place_m = place * [[_metres(entry, unit)] for entry in entries]
    if int(version[1]) >= 2:
        return place_m[:, [2, 0, 1]], angles_deg
    # The boresight is X, and a roll is alpha if that changes.
    alpha_deg, _, gamma_deg = np.ptp(angles_deg, axis=0)
    return place_m, angles_deg[:, ::-1] if alpha_deg > gamma_deg else angles_deg


def _position(entry: Entry) -> np.ndarray:
    given = entry.get("position")
    if isinstance(given, str):  # as in a metafile that was rebuilt from SAMURAI's raw log
        given = given.strip("[] ").split(",")
    with suppress(TypeError, ValueError):
        pose = np.array(given, float)
        if pose.ndim == 1 and len(pose) >= 3 and np.isfinite(pose).all():
            return np.append(pose, [0, 0, 0])[:6]
    raise ValueError(f"{entry['label']} has no position of the form [X, Y, Z, alpha, beta, gamma]")


def _metres(entry: Entry, unit: str | None) -> float:
    word = str(unit or entry.get("units") or "mm").strip().lower()
    word = next((short for start, short in _UNIT_WORDS.items() if word.startswith(start)), word)
    if word not in METRES:
        raise ValueError(
            f"{entry['label']} has the unit {word[:20]!r}, "
            f"which is none of {', '.join(METRES)} (--position-unit)"
        )
    return METRES[word]


def _roll_deg(angles_deg: np.ndarray) -> np.ndarray:
    """Zero throughout, unless the roll has two values a quarter turn apart."""
    change_deg = wrap_centred(angles_deg - angles_deg[0], 360.0)
    moved = abs(change_deg) > _STILL_DEG
    rolled = moved[:, 2]
    quarter_deg = 90 * np.sign(change_deg[rolled.argmax(), 2])
    dual = rolled.any() and (abs(change_deg[rolled, 2] - quarter_deg) < _STILL_DEG).all()
    if moved[:, : 2 if dual else 3].any():
        remark(
            "the antenna's angles change during the scan, "
            "but all elements are taken to face one way"
        )
    return np.where(dual, wrap_centred(angles_deg[0, 2].round() + rolled * quarter_deg, 360.0), 0)
