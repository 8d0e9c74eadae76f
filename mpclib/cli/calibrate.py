"""Fit one calibration to many measurements of one sounder, for estimate --instrument."""

from __future__ import annotations

import argparse
import warnings
from functools import partial
from pathlib import Path

from mpclib.cli import flags
from mpclib.cli.console import aligned, counted, progress, say
from mpclib.cli.flags import COUNT, FILE, SWITCH
from mpclib.cli.job import Job, antennas
from mpclib.cli.outputs import require_calibration_name, require_writable
from mpclib.cli.summary import calibration_rows
from mpclib.cli.tasks import measurements_in
from mpclib.estimators.options import Options
from mpclib.estimators.pooling import CAPS, calibrate
from mpclib.io.files import InputWarning, blaming
from mpclib.io.instrument import write_calibration
from mpclib.io.reading import Reading
from mpclib.model.calibration import Calibration, identity
from mpclib.model.sounder import MODELS


def add_flags(command: argparse.ArgumentParser) -> None:
    add = flags.section(command)
    add("measurements", "files, or a folder of them", nargs="+", metavar="MEASUREMENT")
    add("--out", "the calibration: .npz, .mat or .h5", FILE, required=True)
    flags.add_pattern_flags(add)
    add("--model", "the steering law (default: auto)", choices=(*MODELS, "auto"), default="auto")
    add("--jobs", "processes, or -1 for one per core", COUNT, default=1)
    add("--quiet", "no progress and no summary", SWITCH)
    flags.add_reading_flags(command)


def run(args: argparse.Namespace) -> None:
    from mpclib.parallel import WorkerError  # it needs SciPy, which is slow to import

    require_calibration_name(args.out)
    shared = flags.shared_files(args)
    files = list(map(str, measurements_in(args.measurements, Path(), shared)))
    require_writable([args.out], files + shared)
    job = Job(flags.settings(Reading, args), *antennas(args), Options(model=args.model))
    sounder = job.read(files[0]).sounder
    blank = Calibration(frequency_hz=sounder.frequency_hz, made_for=identity(sounder))
    for file in files[1:]:  # before the work starts
        other = job.read(file).sounder
        with blaming(f"{file} has another sounder than {files[0]}"):
            blank.require_fit(other)

    sources = [partial(job.read, file) for file in files]
    bar = progress("fits", len(CAPS) * len(files), args.quiet, every_s=5.0)
    with bar as show, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore", InputWarning)  # each file was read above
        try:
            found = calibrate(sources, job.options, jobs=args.jobs, progress=show)
        except WorkerError as error:
            raise OSError("a worker died, perhaps for lack of memory: try fewer --jobs") from error
    write_calibration(args.out, found)
    if not args.quiet:
        rows = calibration_rows(found) or {"Instrument": "no correction pays its price"}
        say(aligned({"Fitted to": counted(len(files), "measurement"), **rows, "Written": args.out}))
    for warning in caught:
        say(f"Warning: {warning.message}")
