"""The output of NIST's Q-D ray tracer: JSON with a line for each link, or ns-3's text for one."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from mpclib.io.files import MAX_GB, File, note, parsing, remark, require_count, write_text
from mpclib.io.formats import identify
from mpclib.io.text import numbers, parse_json, read_text, split_lines
from mpclib.model.geometry import wrap
from mpclib.model.paths import Paths

Link = dict[str, Any]  # with keys in lower case, and lists indexed [time step][path]
TEXT_NAME = re.compile(r"tx(\d+)rx(\d+)\.txt", re.IGNORECASE)
# In the order of the text form's lines.
_KEYS = ("Delay", "Gain", "Phase", "AODEL", "AODAZ", "AOAEL", "AOAAZ")
_SILENT_DB = -6000.0  # neither form has minus infinity
_NS3_PATHS = 255  # its qd-channel counts them in eight bits
_WHOLE_PHASE = (
    "Phase was taken as each path's whole phase, "
    "although ns-3 adds -2 pi f delay to it (phase_carrier_hz)"
)


def read_qd(
    file: File,
    link: int = 1,
    time_step: int = 1,
    *,
    max_gb: float = MAX_GB,
    phase_carrier_hz: float | None = None,
    conjugate: bool = False,
) -> Paths:
    """The paths of one link at one time step, both counted from 1, strongest first.

    `Phase` is taken as each path's whole phase. NIST's ray tracer writes only that of the
    reflections, to which ns-3 adds -2 pi f delay: `phase_carrier_hz` does the same, with this f.
    The text form, which is made for ns-3, gives an `InputWarning` unless it is set; 0 states that
    the phase is whole. Under `enablePhaseOutput` the ray tracer adds +2 pi f delay itself, which is
    the opposite sign to ours: `conjugate` reads such a file.

    Gains hold at the file's own carrier, which it does not state. To move them to another, add
    20 log10(file's carrier / new carrier) dB: `paths.scaled(60 / 28)`. Delays are not folded.
    """
    with parsing(file):
        links = read_links(file, max_gb)
        if not 1 <= link <= len(links):
            raise ValueError(f"there is no link {link}: the links are 1 to {len(links)}")
        departs = links[link - 1].keys() & {"aodel", "aodaz"}
        keys = [key for key in _KEYS if departs or not key.startswith("AOD")]
        lists = {key: time_steps(links[link - 1], key) for key in keys}
        last = _common_length(lists, link, "time steps")
        if not 1 <= time_step <= last:
            raise ValueError(
                f"there is no time step {time_step}: those of link {link} are 1 to {last}"
            )
        columns = {key: _numbers(steps[time_step - 1], key) for key, steps in lists.items()}
        _common_length(columns, link, "paths")
        if conjugate:
            columns["Phase"] *= -1
        elif phase_carrier_hz is None and qd_form(file) == "text":
            remark(_WHOLE_PHASE)
        return _paths(columns, phase_carrier_hz or 0.0).strongest_first()


def _common_length(lists: dict[str, Any], link: int, what: str) -> int:
    length, *others = set(map(len, lists.values()))
    if others:
        raise ValueError(f"the lists of link {link} differ in their number of {what}")
    return length


def _paths(columns: dict[str, np.ndarray], carrier_hz: float) -> Paths:
    def angles(end: str) -> tuple[np.ndarray, np.ndarray]:
        elevation_deg = 90 - columns[f"{end}EL"]
        if (abs(elevation_deg) > 90 + 1e-4).any():
            raise ValueError(
                f"{end}EL must lie in [0, 180]: in a Q-D file it counts from the zenith"
            )
        return wrap(columns[f"{end}AZ"], 360.0), elevation_deg.clip(-90, 90)

    delay_s, arrival = columns["Delay"], angles("AOA")
    phase_deg = np.rad2deg(columns["Phase"]) - 360 * (carrier_hz * delay_s % 1)
    paths = Paths.from_db(delay_s * 1e9, *arrival, columns["Gain"], phase_deg)
    if "AODAZ" in columns:
        azimuth_deg, elevation_deg = departure = angles("AOD")
        # Departures all along +x stand for "not measured", but for a line of sight along x.
        if np.any(departure) or np.array_equal(arrival, [[180], [0]]):
            return replace(
                paths, departure_azimuth_deg=azimuth_deg, departure_elevation_deg=elevation_deg
            )
    return paths


def qd_form(file: File) -> str | None:
    """The form of a Q-D file, "json" or "text", and None for any other file."""
    return {"NIST Q-D": "json", "NIST Q-D text": "text"}.get(identify(file, "paths").name)


def read_links(file: File, max_gb: float = MAX_GB) -> list[Link]:
    """JSON has one object for each link. They may also be indented, or gathered in one list."""
    form = qd_form(file)
    text = read_text(file, identify(file, "paths").limit(max_gb) if form else max_gb)
    if form == "text":
        ends = TEXT_NAME.fullmatch(Path(file).name)
        return [_text_link(text) | ({"tx": int(ends[1]), "rx": int(ends[2])} if ends else {})]
    links = parse_json(text)
    if list(map(type, links)) == [list]:
        (links,) = links
    if set(map(type, links)) != {dict}:
        raise ValueError("this is not a Q-D file, which has one JSON object per link")
    return links


def _text_link(text: str) -> Link:
    """For each time step, the number of paths and, unless that is zero, a line for each key."""
    lines = iter(split_lines(text))
    link: Link = {key.lower(): [] for key in _KEYS}
    for first in lines:
        count, *others = map(first.value, first.words)
        if others or count < 0 or count % 1:
            raise ValueError(f"line {first.number} should hold the number of paths of a time step")
        rows: list[list[float]] = [[]] * len(_KEYS)
        if count:
            block = list(islice(lines, len(_KEYS)))
            require_count(len(block), len(_KEYS), "lines", "the last time step")
            rows = numbers(block, int(count)).tolist()
        for steps, values in zip(link.values(), rows, strict=True):
            steps.append(values)
    return link


def time_steps(link: Link, key: str) -> list[list[Any]]:
    """The lists of one quantity. MATLAB drops the brackets round a lone time step or path."""
    if key.lower() not in link:
        raise ValueError(f"this is not a Q-D file, or not a whole one: a link has no {key}")
    steps = _listed(link[key.lower()])
    return list(map(_listed, steps)) if list in map(type, steps) else [steps]


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _numbers(values: list[Any], key: str) -> np.ndarray:
    while values and values[-1] is None:  # padding up to the longest time step
        values.pop()
    if not all(type(value) in (int, float) and math.isfinite(value) for value in values):
        raise ValueError(f"{key} holds a value that is not a finite number")
    return np.array(values, float)


def write_qd(file: File, paths: Paths, phase_carrier_hz: float | None = None) -> None:
    """One link at one time step."""
    write_text(file, qd_text(file, [paths], phase_carrier_hz))


def qd_text(file: File, steps: Sequence[Paths], phase_carrier_hz: float | None = None) -> str:
    """One link with these time steps, in the form that the file's name asks for."""
    tables = [_rows(paths, phase_carrier_hz or 0.0) for paths in steps]
    if not TEXT_NAME.fullmatch(Path(file).name):
        link = {"TX": 0, "RX": 1, "PAA_TX": 0, "PAA_RX": 0}
        lists = {key: [rows[index].tolist() for rows in tables] for index, key in enumerate(_KEYS)}
        return json.dumps(link | lists, separators=(",", ":")) + "\n"
    if phase_carrier_hz is None:
        note(file, _WHOLE_PHASE)
    if (most := max(map(len, steps))) > _NS3_PATHS:
        note(
            file,
            f"ns-3 takes at most {_NS3_PATHS} paths, "
            f"but there are {most} (--max-paths limits them)",
        )
    text = ""
    for rows in tables:
        text += f"{len(rows[0])}\n"
        for row in filter(len, rows):
            text += ",".join(np.format_float_scientific(value, trim="0") for value in row) + "\n"
    return text


def _rows(paths: Paths, carrier_hz: float) -> tuple[np.ndarray, ...]:
    """In the order of `_KEYS`. An unmeasured departure is at azimuth 0 on the horizon."""
    delay_s, zeros = paths.delay_ns * 1e-9, np.zeros(len(paths))
    return (
        delay_s,
        paths.gain_db.clip(_SILENT_DB),
        wrap(np.angle(paths.amplitude) + 2 * np.pi * (carrier_hz * delay_s % 1), 2 * np.pi),
        90 - (zeros if paths.departure_elevation_deg is None else paths.departure_elevation_deg),
        zeros if paths.departure_azimuth_deg is None else wrap(paths.departure_azimuth_deg, 360.0),
        90 - paths.elevation_deg,
        wrap(paths.azimuth_deg, 360.0),
    )
