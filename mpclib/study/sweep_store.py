"""The sweep's stored estimates: one small JSON file for each case, which says what made it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from mpclib.estimators.options import Options
from mpclib.io.files import write_text
from mpclib.model.paths import Paths, to_db
from mpclib.operators.synthesis import path_snr_db
from mpclib.study.sweep_cases import RUNS, Case

FORMAT_VERSION = 1
# Rounding stays well under the errors of all but the very strongest paths.
_DECIMALS = {"delay_ns": 6, "azimuth_deg": 5, "elevation_deg": 5, "gain_db": 4, "phase_deg": 2}
_DEVIATIONS = ("delay_std_ns", "azimuth_std_deg", "elevation_std_deg", "gain_std_db")


@dataclass(frozen=True, eq=False)
class Outcome:
    """What is kept of an estimate.

    The paths have no cross amplitudes, and from release 0.1 no standard deviations.
    """

    paths: Paths
    nmse_db: float
    residual_over_noise_db: float
    stop: str
    # A file may gain runs from a later one.
    release: str = field(default_factory=lambda: version("mpclib"))


Outcomes = dict[str, Outcome]  # by the name of the run


def file_of(case: Case, folder: Path) -> Path:
    scene = f"qd-{Path(case.qd_file).stem}" if case.qd_file else "room"
    sounder = f"{case.size}x{case.size}_{case.bandwidth_ghz:g}ghz{'_wideband' * case.wideband}"
    return folder / "sweep" / f"{scene}_{case.location:02}_{sounder}_seed{case.seed}.json"


def settings_of(case: Case) -> dict[str, Any]:
    """All that a stored estimate must share with a request.

    The sums stand for the scene and the sounder, so that a changed generator, pattern or Q-D file
    is noticed. A hash of their bytes would differ between processors.
    """
    truth = case.truth()
    snr = 10 ** (path_snr_db(truth, case.sounder()) / 10)
    sums = [
        len(truth),
        truth.delay_ns.sum(),
        truth.azimuth_deg.sum(),
        truth.elevation_deg.sum(),
        to_db(snr.sum()),
    ]
    # Files of earlier releases must still match, and they name neither of these. The carrier shows
    # in the sums.
    stated = {
        name: value
        for name, value in asdict(case).items()
        if name not in ("qd_carrier_ghz", "wideband")
    }
    stated |= {"wideband": True} if case.wideband else {}
    return {
        "case": stated | {"qd_file": case.qd_file and Path(case.qd_file).name},
        "scene_checksums": [round(float(value), 3) for value in sums],
    }


def _settings_of_run(name: str) -> dict[str, Any]:
    algorithm, options = RUNS[name]
    return {"algorithm": algorithm, **asdict(options)}


def save(case: Case, outcomes: Mapping[str, Outcome], folder: Path) -> None:
    record = {
        "format_version": FORMAT_VERSION,
        "packages": {name: version(name) for name in ("mpclib", "numpy", "scipy")},
        "settings": settings_of(case)
        | {"runs": {name: _settings_of_run(name) for name in outcomes}},
        "estimates": {name: _packed(outcome) for name, outcome in outcomes.items()},
    }
    write_text(file_of(case, folder), _laid_out(record) + "\n")


def load(case: Case, folder: Path) -> Outcomes:
    """Those of today's runs that the file holds: none if it is missing or damaged, or is of another
    format or case.

    A run is known by its settings, not by its name. An option that is newer than the file counts as
    at its default.
    """
    settings = settings_of(case)
    # Release 0.1 had no such option, and never calibrated.
    defaults = asdict(Options(calibrate=False, dmc="delay"))
    try:
        record = json.loads(file_of(case, folder).read_bytes())
        runs = record["settings"].pop("runs")
        if (record["format_version"], record["settings"]) != (FORMAT_VERSION, settings):
            return {}
        return {
            name: _unpacked(
                **{"release": record["packages"]["mpclib"]} | record["estimates"][stored_name]
            )
            for name in RUNS
            for stored_name, stored in runs.items()
            if defaults | stored == _settings_of_run(name)
        }
    except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
        return {}


def _packed(outcome: Outcome) -> dict[str, Any]:
    columns = {
        name: np.round(getattr(outcome.paths, name), n).tolist() for name, n in _DECIMALS.items()
    }
    for name in _DEVIATIONS:
        if (column := getattr(outcome.paths, name)) is not None:
            columns[name] = [float(f"{value:.3g}") for value in column]
    return {
        "nmse_db": round(outcome.nmse_db, 3),
        "residual_over_noise_db": round(outcome.residual_over_noise_db, 3),
        "stop": outcome.stop,
        "release": outcome.release,
        "paths": columns,
    }


def _unpacked(paths: dict[str, Any], **others: Any) -> Outcome:
    return Outcome(Paths.from_db(**paths), **others)


def _laid_out(value: Any, depth: int = 0) -> str:
    """JSON with each column, and each run's options, on one line: short, and readable in a diff."""
    if not isinstance(value, dict) or not any(
        isinstance(inner, dict | list) for inner in value.values()
    ):
        return json.dumps(value, separators=(",", ":"))
    lines = (
        f"{' ' * (depth + 1)}{json.dumps(key)}: {_laid_out(inner, depth + 1)}"
        for key, inner in value.items()
    )
    return "{\n" + ",\n".join(lines) + f"\n{' ' * depth}}}"
