"""Read, correct and combine measurements, and save the result as one file."""

from __future__ import annotations

import argparse

from mpclib.cli import flags
from mpclib.cli.console import aligned, say
from mpclib.cli.flags import FILE
from mpclib.cli.outputs import require_writable
from mpclib.cli.summary import sounder_rows
from mpclib.io.measurement import read_measurement, write_measurement
from mpclib.io.reading import Reading


def add_flags(command: argparse.ArgumentParser) -> None:
    add = flags.section(command)
    add("measurements", "several are combined as views", nargs="+", metavar="MEASUREMENT")
    add("--out", ".npz, .mat or .h5", FILE, required=True)
    flags.add_reading_flags(command)


def run(args: argparse.Namespace) -> None:
    require_writable([args.out], args.measurements + flags.shared_files(args))
    measurement = read_measurement(args.measurements, flags.settings(Reading, args))
    write_measurement(args.out, measurement)
    say(aligned(sounder_rows(measurement.sounder, measurement.repeats) | {"Written": args.out}))
