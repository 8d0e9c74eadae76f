"""From a scan with narrow beams to an `Estimate`, whether or not its pointings share a phase."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any

import numpy as np

from mpclib.estimators.fit import energy
from mpclib.estimators.noise import live_samples, white_floor
from mpclib.estimators.objective import FALSE_ALARMS, LOWEST_FLOOR
from mpclib.estimators.options import Options
from mpclib.estimators.result import Estimate, Round, Stop, nmse_by_view
from mpclib.estimators.scan_likelihood import Likelihood, Scan, minima
from mpclib.estimators.scan_search import ScanSearch
from mpclib.model.geometry import angles
from mpclib.model.measurement import Measurement
from mpclib.model.paths import DB_PER_NEPER, Paths, to_db
from mpclib.operators.steering import Steering
from mpclib.operators.turning import Horn, end_directions

BUDGET = 200  # paths, without `max_paths`
_OBEYED = (
    "model",
    "noise_power",
    "drop_bad_tones",
    "min_snr_db",
    "detection_threshold_db",
    "max_paths",
    "calibrate",
)
_RAISED_DB = 1.0


def estimate_scan(
    measurement: Measurement,
    horns: tuple[Horn, ...],
    options: Options,
    start: Paths | None,
    joint: bool,
) -> tuple[Estimate, bool]:
    """The estimate, and whether it uses a common phase.

    Its `residual` is free of the paths' misfit.
    """
    sounder, scale = measurement.sounder, float(abs(measurement.response).max())
    scan = Scan.doubted(sounder, horns, options.model != "narrowband")
    data = sounder.flatten(measurement.response) / scale
    steering = Steering(sounder, "narrowband")
    samples = live_samples(steering)
    floor = options.noise_power / scale**2 if options.noise_power else white_floor(data, steering)
    floor = max(floor, LOWEST_FLOOR * energy(data))
    # As `path_price`, with a cell for each pointing.
    price = np.log(samples / FALSE_ALARMS)
    price += len(scan.free) / 2 * np.log(np.pi * price / 3)
    price = price if options.min_snr_db is None else 10 ** (options.min_snr_db / 10)
    search = ScanSearch(scan, data[:, 0], floor, price, options.max_paths or BUDGET)
    search.run(() if start is None else _places(scan, start.strongest_first()[: search.most]))

    paths = _paths(search).scaled(scale).strongest_first()
    left = np.vecdot(search.residual, search.residual).real
    if options.detection_threshold_db is not None:
        least_db = paths.gain_db.max(initial=-np.inf) - options.detection_threshold_db
        paths = paths[paths.gain_db >= least_db]
    nmse_db, by_view = nmse_by_view(left, np.vecdot(data, data).real[:, 0])
    history = (Round(len(paths), nmse_db, by_view, float(paths.gain_db[0])),) if len(paths) else ()
    full: Stop = "max paths" if options.max_paths else "budget"
    result = Estimate(
        paths=paths,
        residual=search.residual.reshape(sounder.shape) * scale,
        nmse_db=nmse_db,
        noise_power=floor * scale**2,
        residual_over_noise_db=float(to_db(left.sum() / samples / floor)),
        stop="noise floor" if len(search.paths) < search.most else full,
        history=history,
        model="wideband" if scan.wideband else "narrowband",
        sounder=sounder,
        background=("misfit",) * bool(len(paths) and search.scan.error.any()),
        shared_phase=search.shared_phase if len(paths) else None,
    )
    coherent = search.scan.stable or not len(paths)
    return replace(result, warnings=_notes(result, options, joint)), coherent


def _places(scan: Scan, paths: Paths) -> np.ndarray:
    """Angles that the scan does not measure are those of its first pointing."""
    places = np.tile(scan.pointing(0), (len(paths), 1))
    departure = paths.departure_azimuth_deg, paths.departure_elevation_deg
    given = paths.delay_ns, paths.azimuth_deg, paths.elevation_deg, *departure
    for column, values in enumerate(given):
        if column in scan.free and values is not None:
            places[:, column] = values
    return places


def _paths(search: ScanSearch) -> Paths:
    """With the deviations of each group's fit, which count the pattern's error and the unknown
    phases.
    """
    scan = search.scan
    fits = [search.fitted(paths) for paths in search.groups()]
    places = np.concatenate([np.zeros((0, len(scan.cell))), *(fit.group.places for fit in fits)])
    turned = (fit.group.amplitude * np.exp(1j * np.angle(fit.turn @ fit.energy)) for fit in fits)
    amplitude = np.concatenate([np.zeros(0), *turned])
    deviations = np.concatenate([np.zeros((0, 2 + len(scan.free))), *map(_deviations, fits)])
    std = np.full(places.shape, np.inf)
    std[:, scan.free] = deviations[:, 2:] * scan.cell[scan.free]
    columns: dict[str, Any] = {"delay_std_ns": std[:, 0]}
    columns["gain_std_db"] = DB_PER_NEPER * deviations[:, 0]
    for end, prefix in enumerate(("", "departure_")[: len(scan.horns)]):
        angles_deg = angles(end_directions(places, end))
        for column, name in enumerate(("azimuth", "elevation")):
            columns[f"{prefix}{name}_deg"] = angles_deg[column].round(12)
            columns[f"{prefix}{name}_std_deg"] = std[:, 1 + 2 * end + column]
    return Paths(delay_ns=places[:, 0], amplitude=amplitude, **columns)


def _deviations(fit: Likelihood) -> np.ndarray:
    """Those at its own minimum, and the distance to any other, as far as that is likely."""
    others, group, scan = minima(fit), fit.group, fit.scan
    costs = np.array([other.cost for other in others])
    # The misfit is not quite Gaussian, so the odds count by their root.
    weight = np.exp((costs.min() - costs) / 2)
    apart = np.zeros((len(others), len(group.places), 2 + len(scan.free)))
    apart[..., 0] = [np.log(abs(other.group.amplitude / group.amplitude)) for other in others]
    cells = np.array([other.group.places - group.places for other in others]) / scan.cell
    apart[..., 2:] = cells[..., scan.free]
    variance = fit.deviations() ** 2 + np.max(weight[:, None, None] * apart**2, axis=0)
    # A beam that is too wide or too narrow errs alike on both flanks, so its error at half power
    # does not average out.
    flank = scan.ceiling(np.array(0.5)).ravel() / [horn.peak for horn in scan.horns]
    variance[:, 0] += flank @ scan.error[:, 0, 0] / 2  # half of it is in the phase
    return np.sqrt(variance)


def _notes(result: Estimate, options: Options, joint: bool) -> tuple[str, ...]:
    notes = []
    if result.shared_phase is False:
        notes.append(
            "The pointings show no common phase, so the phases of the paths cannot be compared."
        )
    if result.residual_over_noise_db > _RAISED_DB:
        notes.append(
            f"The residual is {result.residual_over_noise_db:.1f} dB above the noise: "
            "dense multipath, or paths that "
            "were left out. Weaker paths may hide in it."
        )
    if result.stop == "budget":
        notes.append(
            f"The search spent its budget of {BUDGET} paths. "
            "Give a largest number of paths to go on."
        )
    changed = [one.name for one in fields(options) if getattr(options, one.name) != one.default]
    unused = [name for name in changed if name not in _OBEYED]
    unused += ["calibrate"] * bool(options.calibrate)
    unused += ["the spherical model"] * (options.model == "spherical")
    unused += ["the choice of algorithm"] * (not joint)
    if unused:
        notes.append(
            f"A turning horn has a search of its own, which here ignores {', '.join(unused)}."
        )
    return tuple(notes)
