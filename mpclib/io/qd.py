"""The output of NIST's Q-D ray tracer: one JSON object per link, with lists indexed [time step][path]."""

from __future__ import annotations

import json
import re
from typing import Any

import numpy as np

from mpclib.io.files import MAX_GB, File, blaming, read_text, write_text
from mpclib.model.geometry import wrap
from mpclib.model.paths import Paths

_KEYS = ("Delay", "AOAAZ", "AOAEL", "Gain", "Phase")
_GAP = re.compile(r"\s*")
_SILENT_DB = -6000.0  # JSON has no minus infinity


def read_qd(file: File, link: int = 1, time_step: int = 1, *, max_gb: float = MAX_GB) -> Paths:
    """The arrivals of one link (a line of the file) at one time step, both counted from 1, strongest first.

    Gains hold at the file's own carrier, which it does not state. To move them to another, add
    20 log10(file's carrier / new carrier) dB: `paths.scaled(60 / 28)`. Delays are not folded.
    """
    with blaming(file):
        links = read_links(file, max_gb)
        if not 1 <= link <= len(links):
            raise ValueError(f"there is no link {link}: the links are 1 to {len(links)}")
        lists = [time_steps(links[link - 1], key) for key in _KEYS]
        if len({len(steps) for steps in lists}) > 1:
            raise ValueError(f"the lists of link {link} differ in their number of time steps")
        if not 1 <= time_step <= len(lists[0]):
            raise ValueError(f"there is no time step {time_step}: those of link {link} are 1 to {len(lists[0])}")
        columns = [_numbers(steps[time_step - 1], key) for steps, key in zip(lists, _KEYS, strict=True)]
        if len({len(column) for column in columns}) > 1:
            raise ValueError(f"the lists of link {link} differ in their number of paths")
        delay_s, azimuth_deg, zenith_deg, gain_db, phase_rad = columns
        if (abs(zenith_deg - 90) > 90 + 1e-6).any():
            raise ValueError("AOAEL must lie in [0, 180]: in a Q-D file it counts from the zenith")
        with np.errstate(over="ignore", invalid="ignore"):  # Paths refuses what overflows
            arrival = wrap(azimuth_deg, 360.0), (90 - zenith_deg).clip(-90, 90)
            return Paths.from_db(delay_s * 1e9, *arrival, gain_db, np.rad2deg(phase_rad)).strongest_first()


def read_links(file: File, max_gb: float = MAX_GB) -> list[dict[str, Any]]:
    """Every link's object, with lower-case keys. They may also be indented, or gathered in one list."""
    values = read_json(file, max_gb)
    links = values[0] if len(values) == 1 and isinstance(values[0], list) else values
    if not links or not all(isinstance(link, dict) for link in links):
        raise ValueError("this is not a Q-D file, which has one JSON object per link")
    return links


def read_json(file: File, max_gb: float = MAX_GB) -> list[Any]:
    """The JSON values that follow each other in the file, with keys in lower case."""
    text, values, end = read_text(file, max_gb).strip(), [], 0
    decoder = json.JSONDecoder(object_pairs_hook=lambda pairs: {key.strip().lower(): value for key, value in pairs})
    while end < len(text):
        try:
            value, end = decoder.raw_decode(text, end)
        except json.JSONDecodeError as error:
            where = f"line {error.lineno}, column {error.colno}"
            raise ValueError(f"the JSON is truncated or damaged at {where} ({error.msg})") from None
        except RecursionError:
            raise ValueError("the JSON is nested too deeply") from None
        values.append(value)
        end = gap.end() if (gap := _GAP.match(text, end)) else end
    return values


def time_steps(link: dict[str, Any], key: str) -> list[list[Any]]:
    """The lists of one quantity. MATLAB's encoder drops the brackets round a lone time step or path."""
    if key.lower() not in link:
        raise ValueError(f"this is not a Q-D file, or not a whole one: a link has no {key}")
    steps = link[key.lower()]
    if not isinstance(steps, list):
        return [[steps]]
    if not any(isinstance(step, list) for step in steps):
        return [steps]
    return [step if isinstance(step, list) else [step] for step in steps]


def _numbers(values: list[Any], key: str) -> np.ndarray:
    while values and values[-1] is None:  # padding up to the longest time step
        values = values[:-1]
    if not all(type(value) in (int, float) for value in values) or not np.isfinite(np.array(values, float)).all():
        raise ValueError(f"{key} holds a value that is not a finite number")
    return np.array(values, float)


def write_qd(file: File, paths: Paths) -> None:
    """One link at one time step. Departures are not measured, and are written as azimuth 0 on the horizon."""
    columns = {
        "Delay": paths.delay_ns * 1e-9,
        "Gain": paths.gain_db.clip(_SILENT_DB),
        "Phase": wrap(np.angle(paths.amplitude), 2 * np.pi),
        "AODEL": np.full(len(paths), 90.0),
        "AODAZ": np.zeros(len(paths)),
        "AOAEL": 90 - paths.elevation_deg,
        "AOAAZ": wrap(paths.azimuth_deg, 360.0),
    }
    link = {"TX": 0, "RX": 1, "PAA_TX": 0, "PAA_RX": 0} | {key: [value.tolist()] for key, value in columns.items()}
    write_text(file, json.dumps(link, separators=(",", ":")) + "\n")
