"""Time, memory and accuracy side by side: `python -m mpclib.study.benchmark [GROUP ...]`."""

from __future__ import annotations

import argparse
import importlib.metadata
import json
import platform
import re
import time
import timeit
import tracemalloc
from collections.abc import Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_info
from tqdm import tqdm

from mpclib.evaluation import score_estimator
from mpclib.io.files import write_text
from mpclib.scenes import Scene
from mpclib.study.outputs import project_root
from mpclib.study.performance import PAGE, refreshed
from mpclib.study.trials import GROUPS, Trial

FORMAT, STORED = 2, "data/benchmark.json"


def accuracy(trial: Trial, scenes: Sequence[Scene]) -> dict[str, Any]:
    """Pooled over the scenes. A path's error is its distance from the truth in resolution cells."""
    rates, sounder = score_estimator(trial.estimate, scenes), scenes[0].measurement.sounder
    beams = rates.errors["angle_deg"] / sounder.beamwidth_deg
    cells = np.hypot(beams, rates.errors["delay_ns"] / sounder.delay_resolution_ns)
    return {
        "true": sum(len(scene.truth) for scene in scenes),
        "matched": rates.matched,
        "false": rates.false,
        "error_cells": round(float(np.median(cells)), 5) if rates.matched else None,
    }


def _first_run(trial: Trial) -> dict[str, Any]:
    """Accuracy and memory. Tracing the memory slows a run, so this one is not timed, and warms up
    those that are.
    """
    scenes = trial.scenes()
    tracemalloc.start()
    try:
        scores = accuracy(trial, scenes)
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    response = scenes[0].measurement.response
    cost = {"samples": response.size, "megabytes": round((peak_bytes + response.nbytes) / 1e6, 1)}
    return asdict(trial) | cost | scores | {"seconds": []}


def measure(trials: Sequence[Trial], repeats: int) -> list[dict[str, Any]]:
    """A row for each different trial.

    The repeats go round them all, so that a slow spell shows in the spread.
    """
    rows = {
        trial: _first_run(trial) for trial in tqdm(dict.fromkeys(trials), "Accuracy", disable=None)
    }
    for trial in tqdm(repeats * list(rows), "Time", disable=None):
        measurement = trial.scenes()[0].measurement
        start = time.perf_counter()
        trial.estimate(measurement)
        rows[trial]["seconds"].append(round(time.perf_counter() - start, 3))
    return list(rows.values())


def _machine() -> dict[str, Any]:
    """Its rate is that of a large single-precision complex matrix product on all threads, at 8
    operations a term.
    """
    info, square = Path("/proc/cpuinfo"), np.ones((2000, 2000), np.complex64)
    names = re.findall(r"model name\s*: (.*)", info.read_text("utf-8")) if info.exists() else []
    fastest_s = min(timeit.repeat(lambda: square @ square, number=1, repeat=5))
    return {
        "processor": names[0] if names else platform.processor() or platform.machine(),
        "threads": min(
            (one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"),
            default=1,
        ),
        "gigaflop_per_s": round(8 * len(square) ** 3 / fastest_s / 1e9),
        "versions": {
            name: importlib.metadata.version(name) for name in ("mpclib", "numpy", "scipy")
        },
    }


def _grouped(rows: Sequence[dict[str, Any]]) -> pd.DataFrame:
    by_trial = {Trial(*(row[field.name] for field in fields(Trial))): row for row in rows}
    table = pd.DataFrame(
        {"group": group} | by_trial[trial]
        for group, trials in GROUPS.items()
        if by_trial.keys() >= set(trials)
        for trial in trials
    )
    times = table.get("seconds", pd.Series())
    return table.assign(
        repeats=times.map(len),
        fastest=times.map(min),
        slowest=times.map(max),
        seconds=times.map(np.median),
    )


def store(file: Path, machine: dict[str, Any], rows: Sequence[dict[str, Any]]) -> None:
    lines = ",\n".join(map(json.dumps, rows))
    write_text(
        file, f'{{"format": {FORMAT}, "machine": {json.dumps(machine)}, "trials": [\n{lines}\n]}}\n'
    )


def read_benchmark(file: Path) -> tuple[dict[str, Any], pd.DataFrame]:
    """The machine, and a row for each trial of each group.

    `seconds` is the median, between `fastest` and `slowest`.
    """
    stored = json.loads(file.read_bytes())
    if stored.get("format") != FORMAT:
        raise ValueError(
            f"{file.name} has format {stored.get('format')}, not {FORMAT}: run make benchmark"
        )
    return stored["machine"], _grouped(stored["trials"])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        "python -m mpclib.study.benchmark",
        description="Times the estimators. Keep the machine otherwise idle.",
    )
    parser.add_argument(
        "groups", nargs="*", metavar="GROUP", help=f"only these, of {', '.join(GROUPS)}"
    )
    parser.add_argument(
        "--repeats", type=int, default=3, help="of each timing (default: %(default)s)"
    )
    parser.add_argument("--out", type=Path, help=f"default: a whole run renews {STORED} and {PAGE}")
    given = parser.parse_args(arguments)
    if unknown := set(given.groups) - set(GROUPS):
        parser.error(f"there is no group {unknown.pop()}: choose from {', '.join(GROUPS)}")
    if given.repeats < 1:
        parser.error("--repeats must be at least 1")
    rows = measure(
        [trial for group in given.groups or GROUPS for trial in GROUPS[group]], given.repeats
    )
    machine, whole = _machine(), not given.groups and not given.out
    print(machine, _grouped(rows).to_string(index=False), sep="\n")
    if out := project_root() / STORED if whole else given.out:
        store(out, machine, rows)
    if whole:
        page = project_root() / PAGE
        write_text(page, refreshed(page.read_text("utf-8"), machine, _grouped(rows)))


if __name__ == "__main__":
    main()
