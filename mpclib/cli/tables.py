"""The paths that a command's argument names, and what the flags say of a Q-D file."""

from __future__ import annotations

import argparse
import math
from dataclasses import replace
from pathlib import Path

from mpclib.cli import flags
from mpclib.cli.flags import COUNT, NUMBER
from mpclib.io.files import InputError, blaming, note
from mpclib.io.paths import read_paths, write_paths, written_qd_form
from mpclib.io.qd import qd_form, read_qd
from mpclib.model.paths import Paths
from mpclib.scenes import SCENES

_SCENE_NAMES = "demo, room, room-1 to room-10, cylinders"
SOURCES = f"a path table, a Q-D file, or one of {_SCENE_NAMES}"
_PHASE_NOTES = {
    "whole": (
        "Phase is each path's whole phase (--qd-phase reflection leaves out -2 pi f delay, "
        "as ns-3 expects; conjugate is for NIST's enablePhaseOutput)"
    ),
    "reflection": (
        "Phase leaves out -2 pi f delay at {:.9g} GHz, as ns-3 expects "
        "(--qd-phase whole includes it)"
    ),
    "conjugate": (
        "Phase is the negative of each path's whole phase, "
        "as under the ray tracer's enablePhaseOutput"
    ),
}


def add_phase_flag(add: flags.Add) -> None:
    purpose = (
        "a Q-D file's Phase is the whole phase, only the reflections' (ns-3), "
        "or negated (enablePhaseOutput) (default: whole in JSON, reflection in text)"
    )
    add("--qd-phase", purpose, choices=list(_PHASE_NOTES))


def add_link_flags(command: argparse.ArgumentParser) -> None:
    add = flags.section(command, "a Q-D file")
    add("--link", "the link: its line in the file, from 1 (default: 1)", COUNT)
    add("--time-step", "from 1 (default: 1)", COUNT)
    add("--carrier-ghz", "the file's own carrier: rescales its gains to the sounder's", NUMBER)


def _phase(name: str, form: str | None, args: argparse.Namespace, centre_hz: float) -> str:
    """What Phase means in a Q-D file of this form. A note says so, where a flag can change it."""
    if form is None or "qd_phase" not in args:
        return "whole"
    phase = args.qd_phase or ("whole" if form == "json" else "reflection")
    note(name, _PHASE_NOTES[phase].format(centre_hz / 1e9))
    return phase


def source_paths(name: str, args: argparse.Namespace, centre_hz: float) -> Paths:
    """A built-in scene, a Q-D link or a path table, with its gains at this carrier."""
    link = flags.given(args, ("link", "time_step"))
    with blaming(name):
        form = qd_form(name)
    if form:
        phase = _phase(name, form, args, centre_hz)
        paths = read_qd(
            name,
            **link,
            max_gb=args.max_gb,
            phase_carrier_hz=centre_hz * (phase == "reflection"),
            conjugate=phase == "conjugate",
        )
    elif link:
        raise InputError(f"{name}: --link and --time-step apply to a Q-D file alone")
    elif name in SCENES:
        paths = SCENES[name]()
    elif Path(name).exists():
        paths = read_paths(name, max_gb=args.max_gb)
    else:
        raise InputError(
            f"{name}: there is no such file, and the built-in scenes are {_SCENE_NAMES}"
        )
    if "carrier_ghz" not in args:
        return paths
    if not 0 < args.carrier_ghz < math.inf:
        raise ValueError(f"--carrier-ghz must be positive, not {args.carrier_ghz}")
    return paths.scaled(args.carrier_ghz * 1e9 / centre_hz)


def write_table(name: str, paths: Paths, args: argparse.Namespace, centre_hz: float) -> None:
    form = written_qd_form(name)
    phase = _phase(name, form, args, centre_hz)
    if phase == "conjugate":
        paths = replace(paths, amplitude=paths.amplitude.conj())
    write_paths(name, paths, phase_carrier_hz=centre_hz * (phase == "reflection"))
    if form == "text":
        note(name, "ns-3 sums all the paths into one tap, so its channel is flat over the band")
