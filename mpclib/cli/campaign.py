"""Many measurements in one run.

Workers only read and compute; this process writes each result as it arrives.
"""

from __future__ import annotations

import argparse
import os
import tempfile
from collections import Counter
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from mpclib import __version__, parallel
from mpclib.cli import flags, moves, records
from mpclib.cli.console import collecting_notes, progress, say
from mpclib.cli.job import Job
from mpclib.cli.outputs import PLOT_FORMATS, require_writable
from mpclib.cli.overview import DIGESTS, SUMMARY, Row, require_own_summary, write_summary
from mpclib.cli.records import Method, Record, digest, file_digest
from mpclib.cli.summary import calibration_rows
from mpclib.cli.tasks import Task, plan
from mpclib.evaluation.association import resolution_scales
from mpclib.evaluation.dense_power import dense_power
from mpclib.evaluation.statistics import statistics_of
from mpclib.io.files import MAX_GB, InputError, blaming, legible, write_bytes
from mpclib.io.paths import write_paths
from mpclib.model.paths import Paths, to_db


@dataclass(frozen=True)
class Result:
    """`row`, `content` and `channel` go into the record, and `pictures` are by format."""

    paths: Paths
    row: Row
    content: str
    channel: dict[str, Any]
    pictures: dict[str, bytes]


def run_campaign(job: Job, args: argparse.Namespace) -> int:
    folder, jobs = Path(args.out_dir), getattr(args, "jobs", 1)
    if jobs < 1 and jobs != -1:
        raise ValueError(f"--jobs must be at least 1, or -1 for all cores, not {jobs}")
    tasks = _tasks(job, args, folder)
    # A worker has its own working folder.
    named = flags.given(args, ("positions", "calibration"))
    located: dict[str, Any] = {flag: os.path.abspath(file) for flag, file in named.items() if file}
    work = partial(_work, replace(job, reading=replace(job.reading, **located)))
    rows = _resume(tasks, job.plot, args.quiet)
    waiting = [task for task in tasks if task not in rows]
    address = getattr(args, "scheduler", None)
    try:
        with progress("measurements", len(tasks), args.quiet, done=len(rows)) as show:
            for task, result in parallel.run(work, waiting, jobs=jobs, scheduler=address):
                row = rows[task] = _store(task, result, job.plot)
                remark = "failed" if "error" in row else f"{row['paths']} paths"
                show(len(rows), f"{legible(task.label)}: {remark}")
    except parallel.WorkerError as error:
        rows |= {task: {"error": parallel.DEADLY} for task in error.deadly}
        if len(rows) < len(tasks):
            say(f"mpclib: {error}")
    finally:
        if rows:
            pending = {"error": "not run yet"}
            run = [(task.label, task.table.name, rows.get(task, pending)) for task in tasks]
            write_summary(folder, run)
    return _report(tasks, rows, folder, args.quiet)


def _tasks(job: Job, args: argparse.Namespace, folder: Path) -> list[Task]:
    """A fault in the shared files, or a file in the way, ends the run here."""
    for file in flags.shared_files(args):
        with blaming(file):
            os.stat(file)
    shared = list(map(moves.absolute, flags.shared_files(args)))
    suffix = getattr(args, "format", "csv")
    tasks = plan(args.measurements, shared, _method(job, args), folder, suffix)
    outputs = [folder / SUMMARY, folder / DIGESTS]
    for task in tasks:
        outputs += [*task.outputs(job.plot), records.record_file(task.table)]
    require_writable(outputs, shared + [task.source for task in tasks])
    for task in tasks:
        task.require_own(job.plot)
    require_own_summary(folder)
    return tasks


def _method(job: Job, args: argparse.Namespace) -> Method:
    files = [getattr(args, flag, None) for flag in flags.FILE_FLAGS]
    names: list[Any] = [Path(file).name if file else None for file in files]
    pattern, tx_pattern, instrument, start, positions, calibration = names
    reading = replace(job.reading, max_gb=MAX_GB, positions=positions, calibration=calibration)
    settings = job.receiver.settings, job.transmitter.settings
    return Method(
        reading, pattern, job.algorithm, job.options, start, None, tx_pattern, settings, instrument
    )


def _resume(tasks: list[Task], plot: str | None, quiet: bool) -> dict[Task, Row]:
    """The rows of the tables that still hold. The user hears of the others before any is redone."""
    rows, causes = {}, Counter[str]()
    for task in tasks:
        record = next((one for one in task.earlier if one.name == task.table.name), None)
        if not record or not record.is_intact(task.table.parent):
            continue
        undrawn = plot and file_digest(task.picture(plot)) != record.pictures.get(plot)
        if cause := _outdated(record, task) or (undrawn and "they lack a picture"):
            causes[cause] += os.path.exists(task.source)
            continue
        moved = replace(record, row=record.row | {"measurement": task.label}, **_whereabouts(task))
        if moved != record:
            records.write_record(task.table, moved)
        rows[task] = moved.row
    if rows and not quiet:
        say(f"{len(rows)} of {len(tasks)} measurements were already done")
    for cause, count in (+causes).items():
        say(f"{count} of {len(tasks)} tables will be redone, since {cause}")
    return rows


def _outdated(record: Record, task: Task) -> str | None:
    if record.version != __version__:
        return "another release of mpclib made them"
    if record.key != task.key:
        return "the settings have changed"
    if record.source == str(task.source):
        same = record.stamp == task.stamp
    else:  # a copy has new times
        same = record.content == records.content_of(task.source)
    return None if same else "their measurements have changed"


def _whereabouts(task: Task) -> dict[str, Any]:
    route = moves.route(task.table.parent, task.source)
    return {"source": str(task.source), "route": route, "stamp": task.stamp}


def _work(job: Job, task: Task) -> Result | str:
    """The result, or why there is none."""
    try:
        return _estimated(job, task)
    except Exception as error:  # whatever one file does, the others still deserve their turn
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        return cause.removeprefix(f"{task.source}: ")


def _estimated(job: Job, task: Task) -> Result:
    source = str(task.source)
    with collecting_notes() as notes:
        measurement = job.read(source)
    content = records.content_of(task.source)
    estimate, sounder = job.estimate(source, measurement), measurement.sounder
    dense = dense_power(estimate, sounder)
    corrections = [Path(job.instrument).name] if job.instrument else []
    corrections += map(str.lower, calibration_rows(estimate.calibration))
    remarks = [f"Note: {note.removeprefix(f'{source}: ')}." for note in notes]
    row = asdict(statistics_of(estimate.paths, dense, sounder.window_ns)) | {
        "paths": len(estimate.paths),
        "nmse_db": float(estimate.nmse_db),
        "noise_db": float(to_db(estimate.noise_power)),
        "residual_over_noise_db": float(estimate.residual_over_noise_db),
        "stop": estimate.stop,
        "model": estimate.model,
        "corrections": ", ".join(corrections) or "none",
        "warnings": " ".join([*remarks, *estimate.warnings]),
        "measurement": task.label,
        "table": task.table.name,
    }
    channel = {
        "carrier_hz": sounder.centre_hz,
        "window_ns": sounder.window_ns,
        "scales": asdict(resolution_scales(sounder)),
        "dense": {name: column.tolist() for name, column in vars(dense).items()},
    }
    pictures = {job.plot: job.picture(task.table.stem, measurement, estimate)} if job.plot else {}
    return Result(estimate.paths, row, content, channel, pictures)


def _store(task: Task, result: Result | str, plot: str | None) -> Row:
    if isinstance(result, str):
        return {"error": result}
    try:
        task.require_own(plot)  # again, since hours may have passed
        _write(task, result, plot)
    except (InputError, OSError) as error:
        return {"error": str(error)}
    return result.row


def _write(task: Task, result: Result, plot: str | None) -> None:
    """The record comes first and the table last, so a run that is killed knows what to redo."""
    with tempfile.TemporaryDirectory() as scratch:
        write_paths(draft := Path(scratch, f"table{task.table.suffix}"), result.paths)
        table = draft.read_bytes()
    present = list(filter(task.owns, [task.table, *map(task.picture, PLOT_FORMATS)]))
    pictures: dict[str, str] = {}
    for record in task.earlier:
        if not _outdated(record, task):
            pictures |= record.pictures
    pictures |= {form: digest(content) for form, content in result.pictures.items()}
    record = Record(
        key=task.key,
        plot=plot,
        row=result.row,
        table=digest(table),
        version=__version__,
        content=result.content,
        channel=result.channel,
        pictures=pictures,
        replaced=list(map(file_digest, present)),
        **_whereabouts(task),
    )
    records.write_record(task.table, record)
    for file in present:
        if file not in task.outputs(plot) and file_digest(file) not in pictures.values():
            file.unlink()  # a picture of the old table
    for form, content in result.pictures.items():
        write_bytes(task.picture(form), content)
    write_bytes(task.table, table)


def _report(tasks: list[Task], rows: dict[Task, Row], folder: Path, quiet: bool) -> int:
    failed = [task for task in tasks if "error" in rows.get(task, {})]
    done = len(rows) - len(failed)
    warned = sum(bool(row.get("warnings")) for row in rows.values())
    if rows and not quiet:
        counts = f"{done} of {len(tasks)} measurements are done, {warned} with warnings"
        say(f"{counts}: see {folder / SUMMARY}")
    for task in failed:
        say(legible(f"Failed: {task.label}: {rows[task]['error']}"))
    return int(done < len(tasks))
