"""Estimate the paths in a measurement, or in each of a campaign's."""

from __future__ import annotations

import argparse
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

from mpclib.cli import flags, tables
from mpclib.cli.console import aligned, progress, say
from mpclib.cli.flags import COUNT, FILE, ON_OFF, SWITCH
from mpclib.cli.job import Job, antennas
from mpclib.cli.outputs import plot_format, require_calibration_name, require_writable
from mpclib.cli.summary import held_out_rows, summary
from mpclib.estimators.algorithms import ALGORITHMS
from mpclib.estimators.options import Options
from mpclib.estimators.result import Round
from mpclib.evaluation.held_out import held_out
from mpclib.io.files import write_bytes
from mpclib.io.instrument import read_calibration, write_calibration
from mpclib.io.paths import path_csv, read_paths, require_table_name, written_qd_form
from mpclib.io.reading import Reading
from mpclib.model.calibration import Calibration
from mpclib.model.sounder import MODELS

_PATIENCE_S = 20.0  # our choice: after that, the progress says how to shorten the run


def add_flags(command: argparse.ArgumentParser) -> None:
    add = flags.section(command)
    purpose = ".npz, .mat, .h5, metafile.json or a folder of sweeps"
    add("measurements", purpose, nargs="+", metavar="MEASUREMENT")
    purpose = "the path table: .csv, .mat, or Q-D as .json or Tx0Rx1.txt (default: standard output)"
    add("--out", purpose, FILE)
    tables.add_phase_flag(add)
    purpose = "a picture: .png, .pdf or .svg (default: beside the table)"
    add("--plot", purpose, FILE, nargs="?", const="png")
    flags.add_pattern_flags(add)
    flags.add_option(add, "model", choices=(*MODELS, "auto"), default="auto")
    flags.add_option(add, "calibrate", ON_OFF)
    add("--algorithm", "(default: %(default)s)", choices=list(ALGORITHMS), default="rimax")
    flags.add_option(add, "dmc", choices=("auto", "delay", "angle-delay"))
    flags.add_option(add, "max_paths", COUNT, metavar="K")
    add("--start", "start from these paths", metavar="TABLE")
    add("--save-instrument", "save the calibration that was found: .npz, .mat or .h5", FILE)
    add("--instrument", "apply a saved calibration first; give the same --pattern as then", FILE)
    purpose = "fit again without a tenth of the tones, and say how well it predicts them"
    add("--held-out", purpose, SWITCH)
    add("--quiet", "no progress and no summary, only warnings", SWITCH)

    add = flags.section(command, "a campaign")
    purpose = "write a table for each measurement, and summary.csv; run again to resume"
    add("--out-dir", purpose, metavar="FOLDER")
    add("--format", "of the tables (default: csv)", choices=("csv", "mat", "json"))
    add("--jobs", "processes, or -1 for one per core (default: 1)", COUNT)
    add("--scheduler", "run on this Dask cluster", metavar="ADDRESS")
    flags.add_reading_flags(command)
    flags.add_loop_flags(command)


def run(args: argparse.Namespace) -> int:
    _require_consistent(args)
    plot = None if args.plot is None else plot_format(args.plot, args.plot.rpartition(".")[2])
    reading, options = flags.settings(Reading, args), flags.settings(Options, args)
    if args.save_instrument:
        unasked = args.algorithm == "rimax" and not options.beamspace_db
        if not (unasked if options.calibrate is None else options.calibrate):
            raise ValueError("--save-instrument needs a run that calibrates: add --calibrate")
        require_calibration_name(args.save_instrument)
        options = replace(options, calibrate=True)
    start = read_paths(args.start, max_gb=args.max_gb) if args.start else None
    saved = read_calibration(args.instrument, args.max_gb) if args.instrument else None
    ends = antennas(args)
    job = Job(reading, *ends, options, args.algorithm, plot, start, args.instrument, saved)
    if "out_dir" in args:
        from mpclib.cli.campaign import run_campaign  # it needs SciPy, which is slow to import

        return run_campaign(job, args)
    _one(job, args)
    return 0


def _require_consistent(args: argparse.Namespace) -> None:
    campaign = "out_dir" in args
    if args.dmc == "angle-delay" and args.algorithm != "rimax":
        raise ValueError(
            f"--dmc applies to RiMAX alone: {args.algorithm} has no model of dense multipath"
        )
    if args.save_instrument and (campaign or args.instrument):
        raise ValueError(
            "--save-instrument goes with one measurement, "
            "and with neither --out-dir nor --instrument"
        )
    if args.qd_phase and not (args.out and written_qd_form(args.out)):
        raise ValueError(
            "--qd-phase applies where --out names a Q-D file: .json, or a name like Tx0Rx1.txt"
        )
    if not campaign and flags.given(args, ("format", "jobs", "scheduler")):
        raise ValueError(
            "--format, --jobs and --scheduler apply to a campaign, which needs --out-dir"
        )
    if campaign and args.held_out:
        raise ValueError("--held-out goes with one measurement, not with --out-dir")
    if campaign and args.out:
        raise ValueError("give --out for one table or --out-dir for a campaign, not both")


def _one(job: Job, args: argparse.Namespace) -> None:
    name, plot_file = args.measurements[0], args.plot
    out = None if args.out == "-" else args.out
    if plot_file and "." not in plot_file:
        plot_file = str(Path(out or "paths").with_suffix(f".{job.plot}"))
    written = [file for file in (out, plot_file, args.save_instrument) if file]
    require_writable(written, args.measurements + flags.shared_files(args))
    if out:
        require_table_name(out)
    measurement = job.read(*args.measurements)
    patient_until_s = time.monotonic() + _PATIENCE_S
    with progress("paths", args.max_paths, args.quiet, every_s=5.0) as show:

        def report(state: Round) -> None:
            slow = args.max_paths is None and time.monotonic() > patient_until_s
            advice = " (--max-paths would end this sooner)" * slow
            show(state.paths, f"NMSE {state.nmse_db:.1f} dB{advice}")

        estimate = job.estimate(name, measurement, report)
    check = held_out(measurement, partial(job.estimate, name)) if args.held_out else None

    if plot_file:
        write_bytes(plot_file, job.picture(Path(name).name, measurement, estimate))
    if args.save_instrument:
        flawless = Calibration(frequency_hz=measurement.sounder.frequency_hz)
        write_calibration(args.save_instrument, estimate.calibration or flawless)
    if out:
        tables.write_table(out, estimate.paths, args, measurement.sounder.centre_hz)
    else:
        print(path_csv(estimate.paths), end="", flush=True)
    if not args.quiet:
        say(summary(measurement, estimate, job, written))
    if check:
        say(aligned(held_out_rows(check)))
    for warning in estimate.warnings:
        say(f"Warning: {warning}")
