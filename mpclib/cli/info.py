"""Say what was understood of a measurement, a sweep, a pattern, a path table or a Q-D file, and
draw it.
"""

from __future__ import annotations

import argparse
import io
from dataclasses import replace
from pathlib import Path

import numpy as np

from mpclib.cli import flags
from mpclib.cli.console import aligned
from mpclib.cli.job import PLOT_FORMATS
from mpclib.cli.summary import path_rows, profile_rows, sounder_rows
from mpclib.evaluation.statistics import statistics_of
from mpclib.io.arrays import open_arrays
from mpclib.io.files import InputError, blaming, note, write_bytes
from mpclib.io.formats import identify
from mpclib.io.measurement import read_described
from mpclib.io.paths import path_columns, read_paths
from mpclib.io.pattern import read_pattern
from mpclib.io.qd import qd_form, read_links, time_steps
from mpclib.io.reading import Reading
from mpclib.io.sweep import read_traces, selected
from mpclib.io.tones import band_text
from mpclib.model.geometry import SPEED_OF_LIGHT_M_S
from mpclib.model.paths import to_db
from mpclib.model.pattern import Pattern
from mpclib.model.sounder import Measurement
from mpclib.operators.arrangement import arrangement
from mpclib.operators.turning import find_horns
from mpclib.operators.words import ambiguities


def add_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "measurements", nargs="+", metavar="FILE", help="several measurements are combined as views"
    )
    command.add_argument(
        "--window-ns", type=float, metavar="NS", help="a path table's delays were folded into this"
    )
    command.add_argument(
        "--plot",
        nargs="?",
        const="info.png",
        metavar="FILE",
        help="draw the array or the pattern (default: info.png)",
    )
    flags.add_pattern_flags(
        flags.group(command, "patterns: of the file itself, or of a measurement's elements")
    )
    flags.add_reading_flags(command)


def run(args: argparse.Namespace) -> int:
    reading = flags.settings(Reading, args)
    file = args.measurements[0]
    settings = flags.pattern_settings(args)
    if args.plot and Path(args.plot).suffix[1:].lower() not in PLOT_FORMATS:
        raise InputError(
            f"{args.plot}: a picture's name must end in one of {', '.join(PLOT_FORMATS)}"
        )
    flags.require_writable([args.plot], flags.input_files(args))
    subject: Measurement | Pattern | None = None
    with blaming(file):
        holds = _holds(Path(file), reading) if len(args.measurements) == 1 else "measurement"
        named = {args.pattern.lower(), args.tx_pattern.lower()} != {"isotropic"}
        if settings and holds != "pattern" and not named:
            raise ValueError("--pattern-axes and --pattern-peak-dbi apply to a pattern alone")
        if named and holds != "measurement":
            raise ValueError("--pattern and --tx-pattern apply to a measurement alone")
        table = holds == "paths" and not qd_form(file)
        if args.window_ns is not None and not (table and 0 < args.window_ns < np.inf):
            raise ValueError("--window-ns must be positive, and applies to a path table alone")
        if args.plot and holds not in ("measurement", "pattern"):
            raise ValueError("--plot draws a measurement's array or a pattern, and this is neither")
        if holds == "measurement":
            subject, kind = read_described(args.measurements, reading)
            subject = replace(subject, sounder=flags.with_patterns(subject.sounder, args))
            text = _measurement(subject, kind)
        elif holds == "pattern":
            subject = read_pattern(file, max_gb=reading.max_gb, **settings)
            text = aligned(
                {"Format": f"element pattern ({identify(file, 'pattern').name})"}
                | _pattern(subject)
            )
        elif table:
            text = aligned(_paths(file, reading, args.window_ns))
        else:
            text = aligned((_sweep if holds == "sweep" else _links)(file, reading))
    if args.plot and subject is not None:
        _draw(subject, Path(file).name, args.plot)
    print(text)
    return 0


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
        return (
            "pattern"
            if arrays.find("co")
            else "paths"
            if arrays.find("delay_ns")
            else "measurement"
        )


def _draw(subject: Measurement | Pattern, title: str, file: str) -> None:
    # Matplotlib takes a second to import.
    from mpclib.plots.inspection import array_figure, pattern_figure

    figure = (
        pattern_figure(subject, title)
        if isinstance(subject, Pattern)
        else array_figure(subject, title)
    )
    stream = io.BytesIO()
    figure.savefig(stream, format=Path(file).suffix[1:].lower(), dpi=150)
    write_bytes(file, stream.getvalue())


def _measurement(measurement: Measurement, kind: str) -> str:
    sounder = measurement.sounder
    names = (
        ["repeats"] * bool(measurement.repeats)
        + ["snapshots"] * (sounder.time_s is not None)
        + ["views"]
    )
    names += ["transmit elements"] * (sounder.transmitter is not None)
    names += ["across", "up", "tones"] if sounder.position_m.ndim == 4 else ["elements", "tones"]
    axes = zip(measurement.response.shape, names, strict=True)
    views = sounder.flatten(measurement.response)
    profile = np.mean([(abs(np.fft.ifft(view)) ** 2).mean(axis=0) for view in views], axis=0)
    strongest_ns = np.argmax(profile) * 1e9 / (len(profile) * sounder.step_hz) % sounder.window_ns
    wavelengths = sounder.aperture_m / sounder.wavelength_m
    window_m = sounder.window_ns * 1e-9 * SPEED_OF_LIGHT_M_S
    rows = {
        "Format": kind,
        "Axes": " x ".join(
            f"{size} {name.removesuffix('s' * (size == 1 and name != 'across'))}"
            for size, name in axes
        ),
        **sounder_rows(sounder),
        "Aperture": f"{sounder.aperture_m * 1e3:.4g} mm, or {wavelengths:.3g} wavelengths",
        "Resolution": (
            f"{sounder.delay_resolution_ns:.3g} ns in delay, "
            f"{sounder.beamwidth_deg:.3g} deg at boresight"
        ),
        "Window": f"delays repeat every {sounder.window_ns:.4g} ns, or {window_m:.3g} m",
        "Power": f"{to_db(np.sum(profile) / sounder.live_tones.mean()):z.1f} dB per sample, "
        f"strongest near {strongest_ns:.4g} ns",
    }
    warnings = list(ambiguities(arrangement(sounder).sounder))
    if not wavelengths:  # one element in each view: its pattern resolves the angles
        del rows["Aperture"]
        rows["Resolution"] = f"{sounder.delay_resolution_ns:.3g} ns in delay"
        if horns := find_horns(sounder):
            rows["Resolution"] += "".join(
                f", {horn.width_deg[0]:.3g} deg in {end}"
                for horn, end in zip(horns, ("arrival", "departure"), strict=False)
                if any(horn.turns)
            )
            rows |= profile_rows(measurement)
        ends = [(sounder, "--pattern"), (sounder.transmitter, "--tx-pattern")]
        turning = [
            (end, flag)
            for end, flag in ends
            if end is not None and np.ptp(end.pose_deg, axis=0).any()
        ]
        if needed := " and ".join(flag for end, flag in turning if not end.pattern.is_directional):
            warnings = [
                f"The antenna turns, and its pattern is what tells directions apart: give {needed}."
            ]
    return "\n".join([aligned(rows), *(f"Warning: {sentence}" for sentence in warnings)])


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


def _paths(file: str, reading: Reading, window_ns: float | None = None) -> dict[str, str]:
    paths = read_paths(file, max_gb=reading.max_gb)
    channel = statistics_of(paths, None, window_ns)
    rows = {
        "Format": "path table",
        "Paths": f"{len(paths)}",
        "Columns": ", ".join(path_columns(paths)),
    }
    rows |= path_rows(paths, channel)
    if (
        window_ns is None
        and len(paths)
        and 0 <= paths.delay_ns.min() < (last_ns := paths.delay_ns.max())
    ):
        # In the shortest window that holds them.
        unfolded_ns = statistics_of(paths, None, last_ns).delay_spread_ns
        if unfolded_ns < 0.9 * channel.delay_spread_ns:
            rows["Window"] = (
                f"not given (--window-ns). If delays were folded into one of {last_ns:.4g} ns, "
                f"their spread is {unfolded_ns:.2f} ns"
            )
    return rows


def _pattern(pattern: Pattern) -> dict[str, str]:
    sampled_ghz = pattern.frequency_hz / 1e9
    band = f"{len(sampled_ghz)} frequencies from {sampled_ghz[0]:g} to {sampled_ghz[-1]:g} GHz"
    parts = "co- and cross-polar" if pattern.has_cross else "co-polar only"
    ahead = pattern.at_samples(0.0, 0.0).reshape(pattern.count, -1, len(sampled_ghz))
    ahead_db = to_db((abs(ahead) ** 2).sum(axis=1).mean(axis=1))
    return {
        "Patterns": f"{pattern.count}, for the ports of an array"
        if pattern.count > 1
        else "1, for all elements",
        "Band": band if len(sampled_ghz) > 1 else "one frequency, so it is used at all of them",
        "Parts": parts + (", as theta and phi components" if pattern.pole_sign < 0 else ""),
        "Orders": (
            f"{pattern.series.shape[0] // 2} in azimuth, "
            f"{pattern.series.shape[1] // 2} in elevation"
        ),
        "Boresight": " to ".join(
            dict.fromkeys(f"{level:z.1f}" for level in (ahead_db.min(), ahead_db.max()))
        )
        + " dB",
    }


def _links(file: str, reading: Reading) -> dict[str, str]:
    rows = {"Format": identify(file, "paths").name}
    for number, link in enumerate(read_links(file, reading.max_gb), 1):
        counts = [sum(delay is not None for delay in step) for step in time_steps(link, "Delay")]
        paths = f"{min(counts)} to {max(counts)}" if min(counts) < max(counts) else f"{counts[0]}"
        steps = f"{len(counts)} time step{'s' * (len(counts) > 1)}"
        rows[f"Link {number}"] = (
            f"TX {link.get('tx', '?')} to RX {link.get('rx', '?')}: {steps} of {paths} paths"
        )
    return rows
