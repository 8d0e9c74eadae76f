"""Pass a path table, a Q-D file or a built-in scene through a sounder."""

from __future__ import annotations

import argparse
import math
from dataclasses import replace
from typing import Any

import numpy as np

from mpclib.cli import flags, tables
from mpclib.cli.console import aligned, say
from mpclib.cli.flags import COUNT, FILE, NUMBER, NUMBERS, SWITCH
from mpclib.cli.job import antennas, with_patterns
from mpclib.cli.outputs import require_writable
from mpclib.cli.summary import sounder_rows
from mpclib.io.files import blaming, require_size
from mpclib.io.measurement import read_measurement, write_measurement
from mpclib.io.paths import require_table_name
from mpclib.io.pointings import listed_angles, pointed
from mpclib.io.reading import Reading
from mpclib.model.measurement import Measurement
from mpclib.model.paths import AMPLITUDE_FIELDS, Paths
from mpclib.model.presets import planar_sounder
from mpclib.model.sounder import MODELS, Sounder
from mpclib.operators.steering import Steering
from mpclib.operators.synthesis import Impairments, complex_normal, simulate

# The paper's smallest sounder.
_GRID: dict[str, Any] = {
    "size": (17,),
    "bandwidth_ghz": 1.0,
    "centre_ghz": 28.0,
    "step_mhz": 10.0,
    "spacing_mm": 3.75,
}
_ROTATIONS_DEG = (90.0, 210.0, 330.0)
_SAMPLE_BYTES = 16


def add_flags(command: argparse.ArgumentParser) -> None:
    add = flags.section(command)
    add("paths", tables.SOURCES)
    add("--out", "the measurement: .npz, .mat or .h5", FILE, required=True)
    add("--truth", "also write the paths as this sounder sees them, for compare", FILE)
    flags.add_pattern_flags(add)
    add("--model", "the steering law (default: %(default)s)", choices=MODELS, default="wideband")
    tables.add_phase_flag(add)
    add("--seed", "of the noise and the impairments (default: 0)", type=int, default=0)
    add("--no-noise", "leave out the thermal noise", SWITCH)
    add("--quiet", "no summary", SWITCH)
    flags.add_size_limit(add)

    add = flags.section(command, "the sounder")
    purpose = "elements per side, or across and up (default: 17)"
    add("--size", purpose, flags.several(int), metavar="N")
    for name in list(_GRID)[1:]:
        add(flags.spelled(name), f"(default: {_GRID[name]})", NUMBER)
    add("--rotations", "the views' boresights (default: 90 210 330)", NUMBERS, metavar="DEG")
    purpose = "take the arrays, the tones and the snapshots from this file instead"
    add("--like", purpose, metavar="MEASUREMENT", default=None)
    add("--repeats", "sweeps with random phases and timings (default: none, or as --like)", COUNT)
    add("--transmit-dbm", "(default: %(default)g)", NUMBER, default=Sounder.transmit_dbm)
    add("--temperature-k", "(default: %(default)g)", NUMBER, default=Sounder.temperature_k)
    flags.add_pointing_flags(flags.section(command, "a turning antenna, in place of the grid"))

    add = flags.section(command, "impairments, as rms values where they are random (default: none)")
    share = NUMBER | {"metavar": "SHARE"}
    add("--element-error", "each element's complex gain; 0.05 is 5%%", share)
    add("--position-error-m", "each element's position, along each axis", NUMBER)
    add("--pattern-error", "the shared pattern, smoothly with direction", share)
    add("--ripple-db", "a frequency response that is not flat", NUMBER)
    add("--element-delay-ns", "each element's own delay, as unequal cables give", NUMBER)
    add("--bow-m", "how far the ends of a bowed rail stand ahead of its middle", NUMBER)
    add("--coupling-share", "the field that a neighbour picks up; 0.1 is -20 dB", NUMBER)
    add("--view-phase-deg", "each view's or pointing's phase; 180 leaves none in common", NUMBER)
    tables.add_link_flags(command)


def run(args: argparse.Namespace) -> None:
    require_writable([args.out, args.truth], [args.paths, args.like, *flags.shared_files(args)])
    if args.truth:
        require_table_name(args.truth)
    if args.seed < 0:
        raise ValueError(f"--seed must not be negative, but is {args.seed}")
    sounder, repeats = _sounder(args)
    flaws = flags.settings(Impairments, args)
    if flaws.coupling_share:
        _, views, _, elements, _ = sounder.full_shape
        require_size(_SAMPLE_BYTES * views * elements**2, args.max_gb, "the coupling matrix")
    paths = tables.source_paths(args.paths, args, sounder.centre_hz)
    rng, noise = np.random.default_rng(args.seed), not args.no_noise
    # Measurement refuses what overflows.
    with blaming(args.paths), np.errstate(over="ignore", invalid="ignore"):
        measurement = simulate(
            paths, sounder, args.model, seed=rng, noise=noise and not repeats, impairments=flaws
        )
        if repeats:
            measurement = _repeated(measurement, repeats, noise, rng)
    write_measurement(args.out, measurement)
    if args.truth:
        tables.write_table(args.truth, _as_seen(paths, sounder), args, sounder.centre_hz)
    if not args.quiet:
        rows = sounder_rows(sounder, repeats)
        rows["Paths"] = f"{len(paths)}"
        if folded := np.sum((paths.delay_ns < 0) | (paths.delay_ns >= sounder.delay_range_ns)):
            rows["Paths"] += f", of which {folded} fold into the delay window"
        rows["Method"] = f"simulated with the {args.model} model, pattern {args.pattern}"
        rows["Written"] = ", ".join(filter(None, (args.out, args.truth)))
        say(aligned(rows))


def _repeated(
    measurement: Measurement, count: int, noise: bool, rng: np.random.Generator
) -> Measurement:
    """Each sweep gets any phase, and a timing error of one delay cell rms about their mean."""
    sounder = measurement.sounder
    jitter_s = 1e-9 * min(sounder.delay_resolution_ns, sounder.delay_range_ns / 20)
    delay_s = rng.normal(0, jitter_s, count)
    lag = np.outer(delay_s - delay_s.mean(), sounder.frequency_hz - sounder.centre_hz)
    turns = rng.random((count, 1)) - lag
    response = np.einsum("st,...t->s...t", np.exp(2j * np.pi * turns), measurement.response)
    response += noise * np.sqrt(sounder.noise_power) * complex_normal(rng, response.shape)
    return Measurement(response, sounder)


def _as_seen(paths: Paths, sounder: Sounder) -> Paths:
    """Folded into the delay window, and without what this sounder does not measure."""
    unseen = set(AMPLITUDE_FIELDS) - set(Steering(sounder, "narrowband").part_names)
    if sounder.transmitter is None:
        unseen |= {name for name in vars(paths) if name.startswith("departure_")}
    if sounder.time_s is None:
        unseen |= {"doppler_hz", "doppler_std_hz"}
    elif paths.doppler_hz is None:
        paths = replace(paths, doppler_hz=np.zeros(len(paths)))
    blanks: dict[str, Any] = dict.fromkeys(unseen)
    live = np.asarray(sounder.live_tones.any(axis=0))
    return replace(paths, **blanks).folded(sounder.frequency_hz, live)


def _sounder(args: argparse.Namespace) -> tuple[Sounder, int]:
    """The sounder, and the number of repeated sweeps."""
    grid = flags.given(args, _GRID)
    scan = Reading(**flags.given(args, vars(Reading()).keys() - {"max_gb", "spacing_mm"}))
    if (scan.radius_mm or scan.tx_radius_mm) and not scan.pointings:
        raise ValueError(
            "--radius-mm and --tx-radius-mm go with --azimuths or another list of pointings"
        )
    if scan.pointings and ("size" in grid or args.like):
        flag = f"--{next(iter(scan.pointings))}s"
        raise ValueError(f"{flag} makes a single antenna, so --size and --like do not apply")
    if args.like is None:
        sounder, repeats = _new_sounder(_GRID | grid, scan, args.max_gb), 0
    elif grid:
        flag = flags.spelled(next(iter(grid)))
        raise ValueError(f"--like gives the sounder, so {flag} does not apply")
    else:
        like = read_measurement(args.like, replace(scan, max_gb=args.max_gb))
        sounder, repeats = like.sounder, like.repeats
    repeats = getattr(args, "repeats", repeats)
    if repeats < 0 or (repeats and sounder.time_s is not None):
        raise ValueError(
            "--repeats must not be negative, and does not apply to snapshots with time_s"
        )
    require_size(_SAMPLE_BYTES * repeats * math.prod(sounder.shape), args.max_gb, "the measurement")
    sounder = replace(sounder, transmit_dbm=args.transmit_dbm, temperature_k=args.temperature_k)
    return with_patterns(sounder, *antennas(args)), repeats


def _new_sounder(grid: dict[str, Any], scan: Reading, max_gb: float) -> Sounder:
    """The grid, or an antenna that turns and has its tones."""
    for name, value in grid.items():
        if np.size(value) not in (1, 2) or not all(0 < one < math.inf for one in np.ravel(value)):
            raise ValueError(
                f"{flags.spelled(name)} must be positive, with at most two values for --size"
            )
    rotations_deg = scan.rotations or _ROTATIONS_DEG
    tones = 1e3 * grid["bandwidth_ghz"] / grid["step_mhz"]
    sweeps = len(rotations_deg) * grid["size"][0] * grid["size"][-1]
    require_size(_SAMPLE_BYTES * sweeps * tones, max_gb, "the measurement")
    if tones < 1.5 or grid["bandwidth_ghz"] >= 2 * grid["centre_ghz"]:
        raise ValueError(
            "--bandwidth-ghz must hold at least two steps, and be less than twice --centre-ghz"
        )
    sounder = planar_sounder(**grid, rotation_deg=rotations_deg)
    if not scan.pointings:
        return sounder
    lists = listed_angles(scan)
    sweeps = math.prod(map(len, lists.values()))
    require_size(_SAMPLE_BYTES * sweeps * tones, max_gb, "the measurement")
    return pointed(sounder.frequency_hz, lists, scan)
