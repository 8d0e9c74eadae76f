"""Say what was understood of a measurement, a sweep, a pattern, a path table or a Q-D file, and
draw it.
"""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mpclib.cli import flags
from mpclib.cli.console import aligned, counted
from mpclib.cli.flags import FILE, NUMBER
from mpclib.cli.job import antennas, pattern_settings, with_patterns
from mpclib.cli.outputs import picture, plot_format, require_writable
from mpclib.cli.summary import path_rows, profile_rows, sounder_rows
from mpclib.evaluation.statistics import statistics_of
from mpclib.io.arrays import open_arrays
from mpclib.io.files import blaming, note, write_bytes
from mpclib.io.formats import identify
from mpclib.io.measurement import read_described
from mpclib.io.paths import path_columns, read_paths
from mpclib.io.pattern import read_pattern
from mpclib.io.qd import qd_form, read_links, time_steps
from mpclib.io.reading import Reading
from mpclib.io.sweep import read_traces, selected
from mpclib.io.tones import band_text
from mpclib.model.geometry import SPEED_OF_LIGHT_M_S
from mpclib.model.measurement import Measurement
from mpclib.model.paths import Paths, to_db
from mpclib.model.pattern import Pattern
from mpclib.model.sounder import Sounder
from mpclib.operators.arrangement import arrangement
from mpclib.operators.tools import summed_profile
from mpclib.operators.turning import find_horns
from mpclib.operators.words import ambiguities


def add_flags(command: argparse.ArgumentParser) -> None:
    add = flags.section(command)
    add("measurements", "several measurements are combined as views", FILE, nargs="+")
    add("--window-ns", "a path table's delays were folded into this", NUMBER)
    purpose = "draw the array or the pattern (default: info.png)"
    add("--plot", purpose, FILE, nargs="?", const="info.png")
    add = flags.section(command, "patterns: of the file itself, or of a measurement's elements")
    flags.add_pattern_flags(add)
    flags.add_reading_flags(command)


def run(args: argparse.Namespace) -> None:
    file, reading = args.measurements[0], flags.settings(Reading, args)
    form = args.plot and plot_format(args.plot, Path(args.plot).suffix[1:])
    require_writable([args.plot], args.measurements + flags.shared_files(args))
    subject: Any = None
    warnings = []
    with blaming(file):
        holds = _holds(Path(file), reading) if len(args.measurements) == 1 else "measurement"
        if holds == "paths" and qd_form(file):
            holds = "links"
        _require_fitting_flags(args, holds)
        if holds == "measurement":
            subject, kind = read_described(args.measurements, reading)
            subject = replace(subject, sounder=with_patterns(subject.sounder, *antennas(args)))
            rows, warnings = _measurement(subject, kind), _warnings(subject.sounder)
        elif holds == "pattern":
            subject = read_pattern(file, max_gb=args.max_gb, **pattern_settings(args))
            rows = _pattern(subject, file)
        elif holds == "paths":
            rows = _paths(read_paths(file, max_gb=args.max_gb), args.window_ns)
        elif holds == "sweep":
            rows = _sweep(file, reading)
        else:
            rows = _links(file, args.max_gb)
    if form:
        from mpclib.plots import inspection  # Matplotlib takes a second to import

        draw = inspection.pattern_figure if holds == "pattern" else inspection.array_figure
        write_bytes(args.plot, picture(draw(subject, Path(file).name), form))
    print(aligned(rows))
    for sentence in warnings:
        print(f"Warning: {sentence}")


def _require_fitting_flags(args: argparse.Namespace, holds: str) -> None:
    named = {args.pattern.lower(), args.tx_pattern.lower()} != {"isotropic"}
    if pattern_settings(args) and holds != "pattern" and not named:
        raise ValueError("--pattern-axes and --pattern-peak-dbi apply to a pattern alone")
    if named and holds != "measurement":
        raise ValueError("--pattern and --tx-pattern apply to a measurement alone")
    if args.window_ns is not None and not (holds == "paths" and 0 < args.window_ns < np.inf):
        raise ValueError("--window-ns must be positive, and applies to a path table alone")
    if args.plot and holds not in ("measurement", "pattern"):
        raise ValueError("--plot draws a measurement's array or a pattern, and this is neither")


def _holds(file: Path, reading: Reading) -> str:
    file.stat()
    if file.is_dir() or reading.positions is not None:
        return "measurement"
    found = identify(file)
    if found.holds == "positions":
        raise ValueError(
            "this table holds no paths, pattern or sweep; one of positions goes after --positions"
        )
    if found.name != "arrays":
        return found.holds
    with open_arrays(file, reading.max_gb) as arrays:
        if reading.variable or arrays.find("response", "impulse_response"):
            return "measurement"
        if arrays.find("co"):
            return "pattern"
        return "paths" if arrays.find("delay_ns") else "measurement"


def _measurement(measurement: Measurement, kind: str) -> dict[str, str]:
    sounder = measurement.sounder
    profile = summed_profile(measurement.response, 1)
    power_db = to_db(profile.mean() / measurement.response.size / sounder.live_tones.mean())
    strongest_ns = profile.argmax() * sounder.delay_resolution_ns
    wavelengths = sounder.aperture_m / sounder.wavelength_m
    window_m = sounder.window_ns * 1e-9 * SPEED_OF_LIGHT_M_S
    rows = {
        "Format": kind,
        "Axes": _axes(measurement),
        **sounder_rows(sounder),
        "Aperture": f"{sounder.aperture_m * 1e3:.4g} mm, or {wavelengths:.3g} wavelengths",
        "Resolution": f"{sounder.delay_resolution_ns:.3g} ns in delay",
        "Window": f"delays repeat every {sounder.window_ns:.4g} ns, or {window_m:.3g} m",
        "Power": f"{power_db:z.1f} dB per sample, strongest near {strongest_ns:.4g} ns",
    }
    if wavelengths:
        rows["Resolution"] += f", {sounder.beamwidth_deg:.3g} deg at boresight"
        return rows
    del rows["Aperture"]  # one element in each view: its pattern resolves the angles
    horns = find_horns(sounder)
    for horn, end in zip(horns, ("arrival", "departure"), strict=False):
        if any(horn.turns):
            rows["Resolution"] += f", {horn.width_deg[0]:.3g} deg in {end}"
    return rows | profile_rows(measurement) if horns else rows


def _axes(measurement: Measurement) -> str:
    sounder = measurement.sounder
    grid = sounder.position_m.ndim == 4
    present = {
        "repeat": measurement.repeats,
        "snapshot": sounder.time_s is not None,
        "view": True,
        "transmit element": sounder.transmitter,
        "across": grid,
        "up": grid,
        "element": not grid,
        "tone": True,
    }
    axes = zip(measurement.response.shape, filter(present.get, present), strict=True)
    return " x ".join(
        f"{size} {name}" if name in ("across", "up") else counted(size, name) for size, name in axes
    )


def _warnings(sounder: Sounder) -> list[str]:
    ends = {"--pattern": sounder, "--tx-pattern": sounder.transmitter}
    needed = " and ".join(
        flag
        for flag, end in ends.items()
        if end and np.ptp(end.pose_deg, axis=0).any() and not end.pattern.is_directional
    )
    if needed and not sounder.aperture_m:
        cause = "The antenna turns, and its pattern is what tells directions apart"
        return [f"{cause}: give {needed}."]
    return list(ambiguities(arrangement(sounder).sounder))


def _sweep(file: str, reading: Reading) -> dict[str, str]:
    traces = read_traces(file, reading)
    used = selected(traces, reading.parameters)
    for remark in used.remarks:
        note(file, remark)
    levels = (f"{to_db(np.mean(abs(values) ** 2)):z.1f} dB" for values in used.values)
    return {
        "Format": (
            f"one sweep ({identify(file, 'sweep').name}); a measurement is a folder of them, "
            "with --positions"
        ),
        "Holds": ", ".join(traces.names)[:100] or "one trace",
        "Band": band_text(used.frequency_hz),
        "Power": f"{', '.join(levels)} per sample of {', '.join(used.names) or 'that trace'}",
    }


def _paths(paths: Paths, window_ns: float | None) -> dict[str, str]:
    channel = statistics_of(paths, None, window_ns)
    rows = {
        "Format": "path table",
        "Paths": f"{len(paths)}",
        "Columns": ", ".join(path_columns(paths)),
        **path_rows(paths, channel),
    }
    last_ns = paths.delay_ns.max(initial=0)
    if window_ns is None and 0 <= paths.delay_ns.min(initial=last_ns) < last_ns:
        # In the shortest window that holds them.
        unfolded_ns = statistics_of(paths, None, last_ns).delay_spread_ns
        if unfolded_ns < 0.9 * channel.delay_spread_ns:
            rows["Window"] = (
                f"not given (--window-ns). If delays were folded into one of {last_ns:.4g} ns, "
                f"their spread is {unfolded_ns:.2f} ns"
            )
    return rows


def _pattern(pattern: Pattern, file: str) -> dict[str, str]:
    sampled_ghz = pattern.frequency_hz / 1e9
    band = f"{len(sampled_ghz)} frequencies from {sampled_ghz[0]:g} to {sampled_ghz[-1]:g} GHz"
    users = "the ports of an array" if pattern.count > 1 else "all elements"
    parts = "co- and cross-polar" if pattern.has_cross else "co-polar only"
    around, upward = pattern.series.shape[:2]
    ahead = pattern.at_samples(0.0, 0.0).reshape(pattern.count, -1, len(sampled_ghz))
    ahead_db = to_db((abs(ahead) ** 2).sum(axis=1).mean(axis=1))
    return {
        "Format": f"element pattern ({identify(file, 'pattern').name})",
        "Patterns": f"{pattern.count}, for {users}",
        "Band": band if len(sampled_ghz) > 1 else "one frequency, so it is used at all of them",
        "Parts": parts + ", as theta and phi components" * (pattern.pole_sign < 0),
        "Orders": f"{around // 2} in azimuth, {upward // 2} in elevation",
        "Boresight": _span(ahead_db, "z.1f") + " dB",
    }


def _links(file: str, max_gb: float) -> dict[str, str]:
    rows = {"Format": identify(file, "paths").name}
    for number, link in enumerate(read_links(file, max_gb), 1):
        counts = [sum(delay is not None for delay in step) for step in time_steps(link, "Delay")]
        ends = f"TX {link.get('tx', '?')} to RX {link.get('rx', '?')}"
        steps = counted(len(counts), "time step")
        rows[f"Link {number}"] = f"{ends}: {steps} of {_span(counts)} paths"
    return rows


def _span(values: Any, spec: str = "") -> str:
    low, high = format(min(values), spec), format(max(values), spec)
    return low if low == high else f"{low} to {high}"
