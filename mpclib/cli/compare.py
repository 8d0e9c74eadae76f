"""Pair estimated paths with true ones, and print the 50% and 90% errors."""

from __future__ import annotations

import argparse
import math
from dataclasses import astuple, replace

import numpy as np

from mpclib.cli import flags, tables
from mpclib.cli.console import aligned
from mpclib.cli.flags import FILE, NUMBER
from mpclib.cli.outputs import require_writable
from mpclib.evaluation.association import Association, Scales, associate, ends, resolution_scales
from mpclib.io.files import blaming, note, write_text
from mpclib.io.measurement import read_measurement
from mpclib.io.paths import read_paths
from mpclib.io.pattern import choose_pattern
from mpclib.io.reading import Reading
from mpclib.model.geometry import angle_between_deg, angles, direction
from mpclib.model.orientation import transmit_array
from mpclib.model.paths import Paths
from mpclib.model.presets import planar_sounder
from mpclib.model.sounder import Sounder
from mpclib.operators.layout import find_layout

_PRINTED_DEG = 0.1  # a table's rounding, which grows near a line's axis
_FURTHER = {"departure_angle_deg": "deg in departure", "doppler_hz": "Hz in Doppler"}


def add_flags(command: argparse.ArgumentParser) -> None:
    add = flags.section(command)
    add("truth", tables.SOURCES)
    add("estimate", "a path table")
    add("--out", "write each pair's rows (from 1) and errors to this CSV file", FILE)
    purpose = "take the scales, the delay window and the carrier from this file"
    add("--like", purpose, metavar="MEASUREMENT")
    purpose = "with --like: for a horn, whose pattern sets its resolution"
    add("--pattern", purpose, FILE, default="isotropic")
    add("--window-ns", "compare delays modulo this (default: as they are)", NUMBER)
    purpose = (
        "the errors that each cost 1 "
        "(default: the resolution of simulate's default sounder, and 6 dB)"
    )
    add("--scales", purpose, NUMBER, nargs=3, metavar=("DEG", "NS", "DB"))
    same = "the same for the {} error (default: the resolution from --like, else {:g})".format
    add("--departure-scale-deg", same("departure", Scales.departure_angle_deg), NUMBER)
    add("--doppler-scale-hz", same("doppler", Scales.doppler_hz), NUMBER)
    add("--unmatched-cost", "the most that a pair may cost (default: 1)", NUMBER, default=1.0)
    flags.add_size_limit(add)
    tables.add_link_flags(command)


def run(args: argparse.Namespace) -> None:
    require_writable([args.out], [args.truth, args.estimate, args.like, args.pattern])
    like = _like(args)
    sounder = like or planar_sounder()
    truth = tables.source_paths(args.truth, args, sounder.centre_hz)
    estimate = read_paths(args.estimate, max_gb=args.max_gb)
    scales, window_ns, moved = _scales(args, sounder), args.window_ns, 0
    latest_ns = truth.delay_ns.max(initial=0)
    if like:
        truth, moved = _as_reported(truth, estimate, like)
    elif window_ns is None and latest_ns >= sounder.window_ns > estimate.delay_ns.max(initial=0):
        advice = "if the sounder folds them, give --window-ns or --like"
        note(args.truth, f"some delays exceed {sounder.window_ns:g} ns: {advice}")
    pairs = associate(
        truth,
        estimate,
        like,
        unmatched_cost=args.unmatched_cost,
        scales=scales,
        window_ns=window_ns,
    )
    if args.out:
        write_text(args.out, _pairs_csv(pairs))
    cost = f"{scales.angle_deg:.3g} deg, {scales.delay_ns:.3g} ns or {scales.gain_db:.3g} dB"
    for name, scale in vars(scales).items():
        if name in _FURTHER and name in pairs.errors and scale < math.inf:
            cost += f", or {scale:.3g} {_FURTHER[name]}"
    rows = {
        "Matched": f"{pairs.matched} of {len(truth)} true and {len(estimate)} estimated paths",
        "Missed": f"{pairs.missed}",
        "False": f"{pairs.false}",
        "Cost of 1": cost,
    }
    if moved:
        rows["Folded"] = (
            f"{moved} true paths were moved to the directions that the array reports for them"
        )
    print(aligned(rows))
    if pairs.matched:
        width = 1 + max(15, *map(len, pairs.errors))
        print(f"\n{'Error':<{width}}{'50%':>10}{'90%':>10}")
        median, most = pairs.percentile(50), pairs.percentile(90)
        for name in pairs.errors:
            print(f"{name:<{width}}{median[name]:>10.3g}{most[name]:>10.3g}")


def _like(args: argparse.Namespace) -> Sounder | None:
    if not args.like:
        if args.pattern.lower() != "isotropic":
            raise ValueError("--pattern needs the measurement that it belongs to, as --like")
        return None
    like = read_measurement(args.like, Reading(max_gb=args.max_gb)).sounder
    with blaming(args.pattern):
        return replace(like, pattern=choose_pattern(args.pattern, like.frequency_hz, args.max_gb))


def _pairs_csv(pairs: Association) -> str:
    header = ["truth_row", "estimate_row", *(f"error_{name}" for name in pairs.errors)]
    rows = zip(pairs.truth_index + 1, pairs.estimate_index + 1, *pairs.errors.values(), strict=True)
    return "".join(",".join(map(str, row)) + "\n" for row in (header, *rows))


def _as_reported(truth: Paths, estimate: Paths, sounder: Sounder) -> tuple[Paths, int]:
    """The truth with the directions that the arrays report for it, and how many paths that moves.

    The estimate must follow the same rule. If it does not, it knew of patterns that tell those
    directions apart.
    """
    moved = np.zeros(len(truth), bool)
    arrays = {"": sounder, "departure_": transmit_array(sounder)}
    for end in ends(truth).keys() & ends(estimate).keys():
        if (array := arrays[end]) is None:
            continue
        true, found = direction(*ends(truth)[end]), direction(*ends(estimate)[end])
        fold = find_layout(array).fold
        if (angle_between_deg(found, fold(found)) < _PRINTED_DEG).all():
            moved |= angle_between_deg(true, fold(true)) > _PRINTED_DEG
            azimuth_deg, elevation_deg = angles(fold(true))
            folded = {f"{end}azimuth_deg": azimuth_deg, f"{end}elevation_deg": elevation_deg}
            truth = replace(truth, **folded)
    return truth, int(moved.sum())


def _scales(args: argparse.Namespace, sounder: Sounder) -> Scales:
    scales = resolution_scales(sounder)
    if not args.like:
        scales = Scales(scales.angle_deg, scales.delay_ns)
    given = [*(args.scales or [None] * 3), args.departure_scale_deg, args.doppler_scale_hz]
    pairs = zip(given, astuple(scales), strict=True)
    return Scales(*(default if value is None else value for value, default in pairs))
