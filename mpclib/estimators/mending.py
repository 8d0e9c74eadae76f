"""Faults too large for a correction to find by small steps. Each is found in the recording, and
undone around a run.

A *run* takes a measurement, options and paths to start from. Every function here takes one, and is
one too.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mpclib.estimators.grid import doppler_shifts_hz
from mpclib.estimators.options import Options
from mpclib.estimators.outliers import BadTones, outlying_tones
from mpclib.estimators.result import Estimate
from mpclib.model.calibration import Calibration, identity
from mpclib.model.geometry import SPEED_OF_LIGHT_M_S, angles, bearings, direction
from mpclib.model.measurement import Measurement
from mpclib.model.orientation import view_axes
from mpclib.model.paths import Paths
from mpclib.model.sounder import Sounder
from mpclib.operators.repeats import is_there, profile_shifts_ns, sweep_turns
from mpclib.operators.steering import Steering, phasor
from mpclib.operators.synthesis import respond
from mpclib.operators.tools import centred_index, hann, peak_delays

Run = Callable[[Measurement, Options, Paths | None], Estimate]
_RUNS = 5  # at most, in which a guess is improved from the paths that it gave
_MISALIGNED = 1e-3  # of a path's power: what an error of a fiftieth of a cell in delay leaves
_ORDER, _ROWS = 12, 32  # of the prediction from tone to tone, and the sweeps that it is fitted to
_LEAST_STEP_RAD = 0.15  # a smaller one is within the reach of the frequency response's correction
_SMALL_ARRAY = 64  # elements that may each have a cable of their own


def centred(run: Run, measurement: Measurement, options: Options, start: Paths | None) -> Estimate:
    """About the array's own centre.

    Far from the origin, a direction and a delay would hardly be told apart.
    """
    sounder, centre_m = measurement.sounder, _far_centre_m(measurement.sounder)
    if not centre_m.any():
        return run(measurement, options, start)
    moved = replace(measurement, sounder=replace(sounder, position_m=sounder.position_m - centre_m))
    start = start and _seen_from(centre_m, start, sounder.centre_hz, options.model)
    result = run(moved, options, start)
    paths = _seen_from(-centre_m, result.paths, sounder.centre_hz, result.model)
    calibration = result.calibration and about_origin(result.calibration, sounder)
    # Dense multipath keeps its place behind the strongest path.
    later_ns = (paths.delay_ns - result.paths.delay_ns)[:1].sum()
    return replace(
        result,
        paths=paths,
        calibration=calibration,
        sounder=sounder if calibration is None else calibration.apply(sounder),
        modes=tuple(replace(one, onset_ns=one.onset_ns + later_ns) for one in result.modes),
        clusters=tuple(
            replace(one, onset_ns=(one.onset_ns + later_ns) % sounder.window_ns)
            for one in result.clusters
        ),
    )


def _far_centre_m(sounder: Sounder) -> np.ndarray:
    """The array's centre (3,), or zeros if the origin is near enough to serve."""
    centre_m = sounder.position_m.reshape(-1, 3).mean(axis=0)
    radius_m = np.linalg.norm(sounder.position_m - centre_m, axis=-1).max()
    far = np.linalg.norm(centre_m) >= 2 * (radius_m + sounder.wavelength_m)
    return centre_m * bool(radius_m and far)


def about_origin(calibration: Calibration, sounder: Sounder) -> Calibration:
    """What a `centred` run found, as the calibration of this sounder.

    Its turns are about the origin.
    """
    calibration = replace(calibration, made_for=identity(sounder))
    centre_m = _far_centre_m(sounder)
    if calibration.view_turn_deg is None or not centre_m.any():
        return calibration
    swing_m = centre_m - centre_m @ view_axes(np.outer(calibration.view_turn_deg, [1, 0, 0]))
    offset_m = swing_m + calibration.corrections.get("view_offset_m", 0)
    return replace(calibration, view_offset_m=offset_m)


def _seen_from(origin_m: np.ndarray, paths: Paths, centre_hz: float, model: str) -> Paths:
    """The same waves, referred to another origin."""
    towards = direction(paths.azimuth_deg, paths.elevation_deg)
    distance_m = np.full(len(paths), np.inf) if paths.distance_m is None else paths.distance_m
    source = towards - origin_m / distance_m[:, None]  # in units of the old distance
    ratio = np.linalg.norm(source, axis=1)
    further_m = (origin_m @ origin_m / distance_m - 2 * towards @ origin_m) / (1 + ratio)
    ns_per_m = 1e9 / SPEED_OF_LIGHT_M_S * (model != "narrowband")
    azimuth_deg, elevation_deg = angles(source)
    paths = replace(
        paths.scaled(phasor(-further_m * centre_hz / SPEED_OF_LIGHT_M_S) / ratio),
        delay_ns=paths.delay_ns + further_m * ns_per_m,
        azimuth_deg=azimuth_deg,
        elevation_deg=elevation_deg,
        distance_m=None if paths.distance_m is None else distance_m * ratio,
    )
    east_std, north_std = paths.azimuth_std_deg, paths.elevation_std_deg
    if paths.delay_std_ns is None or east_std is None or north_std is None:
        return paths
    _, east, north = bearings(azimuth_deg, elevation_deg)
    variance = paths.delay_std_ns**2
    for along, std_deg in ((east * north[:, 2:], east_std), (north, north_std)):
        variance = variance + (along @ origin_m * ns_per_m * np.deg2rad(std_deg.clip(max=45))) ** 2
    return replace(paths, delay_std_ns=np.sqrt(variance))


def live_mask(sounder: Sounder) -> np.ndarray:
    """A mask, in the response's shape, of the samples at which the sounder has a gain."""
    return sounder.unflatten(sounder.live_tones[:, None] & (sounder.channel_gain != 0)[..., None])


def filled(run: Run, measurement: Measurement, options: Options, start: Paths | None) -> Estimate:
    """Single samples that are zero were lost.

    Each run fills them in from its paths, so that they add nothing (EM).
    """
    sounder, response = measurement.sounder, measurement.response
    if response.all():
        return run(measurement, options, start)
    zero = ~is_there(sounder.flatten(response))
    empty = zero.all(axis=(1, 2), keepdims=True)  # a view of zeros has no paths
    lost = sounder.unflatten(zero & ~empty) & live_mask(sounder)
    if not 0 < lost.mean() < 0.5:
        return run(measurement, options, start)
    for _ in range(_RUNS):  # until they are filled in, their tones would look bad
        result = run(Measurement(response, sounder), replace(options, drop_bad_tones=False), start)
        power = abs(result.residual) ** 2
        if power[lost].sum() < power[~lost].sum() / 10:
            break
        response = response - lost * result.residual
    residual = result.residual * ~lost
    if options.drop_bad_tones and (bad := outlying_tones(sounder.flatten(residual), sounder)).any():
        raise BadTones(bad)
    note = f"{lost.sum()} of {lost.size} samples were NaN or zero, and were left out."
    return replace(result, residual=residual, warnings=(note, *result.warnings))


def locked(run: Run, measurement: Measurement, options: Options, start: Paths | None) -> Estimate:
    """Snapshots without a common phase take that of the strongest path, if fewer paths then explain
    them.
    """
    sounder = measurement.sounder
    if sounder.time_s is None or len(sounder.time_s) < 4 or not measurement.response.any():
        return run(measurement, options, start)
    sweeps = measurement.response.reshape(len(sounder.time_s), -1, len(sounder.frequency_hz))
    strongest = _strongest_arrival(sweeps)
    shifts_hz = doppler_shifts_hz(Steering(sounder, "narrowband"))
    shifts_hz = np.linspace(shifts_hz[0], shifts_hz[-1], 8 * len(shifts_hz))
    by_shift = phasor(-np.outer(shifts_hz, sounder.time_s)) @ np.exp(1j * np.angle(strongest))
    steady = abs(by_shift).max() / len(sweeps)
    # Paths that fade together, and noise, move the magnitude as much as the phase.
    if -2 * np.log(steady) < max(3 * np.log(abs(strongest) + 1e-300).var(), 0.003):
        return run(measurement, options, start)
    turns = sweep_turns(Measurement(measurement.response, replace(sounder, time_s=None)))
    strongest = _strongest_arrival(sweeps * turns.conj()[:, None])
    turns = np.exp(1j * np.angle(turns * strongest[:, None]))
    for attempt in range(_RUNS):
        aligned = (sweeps / turns[:, None]).reshape(sounder.shape)
        result = run(Measurement(aligned, sounder), options, start)
        # Faint paths take up the first guess's error, and would then confirm it.
        power = result.paths.total_power
        faint = result.paths[power < _MISALIGNED * power.max(initial=0) * (not attempt)]
        model = aligned - result.residual - respond(faint, result.sounder or sounder, result.model)
        model = model.reshape(sweeps.shape)
        cross = np.einsum("sct,sct->st", aligned.reshape(sweeps.shape), model.conj())
        ramp = phasor(-np.outer(peak_delays(cross, 8), centred_index(cross.shape[1])))
        gain = np.vecdot(ramp, cross) / (np.linalg.norm(model, axis=(1, 2)) ** 2 + 1e-300)
        change = ramp * gain[:, None]
        gained = np.linalg.norm(model * (change[:, None] - 1)) ** 2
        if not len(result.paths) or gained < 4 * len(sweeps) * result.noise_power:
            break
        turns = turns * change / np.sqrt(np.mean(abs(turns * change) ** 2))
    plain = run(measurement, replace(options, max_paths=len(result.paths) + 1), start)
    as_good = len(plain.paths) <= len(result.paths) and plain.nmse_db < result.nmse_db + 0.1
    if as_good or not len(result.paths):
        return run(measurement, options, start)
    note = (
        "The snapshots share no phase, "
        "so the Doppler shifts are relative to that of the strongest path."
    )
    residual = (result.residual.reshape(sweeps.shape) * turns[:, None]).reshape(sounder.shape)
    return replace(result, residual=residual, warnings=(note, *result.warnings))


def _strongest_arrival(sweeps: np.ndarray) -> np.ndarray:
    """Its amplitude in each of the sweeps (snapshots, channels, tones), by the best beam at the
    strongest delay.
    """
    tones = sweeps.shape[-1]
    taps = np.fft.ifft(sweeps[:, :: sweeps.shape[1] // 256 + 1] * hann(tones), 2 * tones)
    at_peak = taps[..., (abs(taps) ** 2).sum(axis=(0, 1)).argmax()]
    return np.linalg.svd(at_peak, full_matrices=False)[0][:, 0]


def roughly_calibrated(
    run: Run, measurement: Measurement, options: Options, start: Paths | None
) -> Estimate:
    """With the steps between the parts of the band, and with elements whose delays differ by over
    half a cell.
    """
    sounder = measurement.sounder
    _, views, _, elements, _ = sounder.full_shape
    steps, delay_ns = _band_steps(measurement), np.zeros(1)
    alike = sounder.pattern.count == 1 and sounder.element_delay_ns is None
    if alike and 1 < elements <= _SMALL_ARRAY:
        cube = measurement.response.reshape(sounder.full_shape)[0]
        delay_ns = profile_shifts_ns(np.moveaxis(cube, 2, 0), sounder, sounder.position_m)
    if (steps == 1).all() and not delay_ns.any():
        return run(measurement, options, start)
    edges = np.flatnonzero(np.diff(steps)) + 1
    cables_ns = np.tile(delay_ns - delay_ns.mean(), (views, 1)) if delay_ns.any() else None
    rough = Calibration(frequency_hz=sounder.frequency_hz, element_delay_ns=cables_ns)
    for _ in range(_RUNS):
        steps = steps / np.sqrt(np.mean(abs(steps) ** 2))
        rough = replace(rough, tone_gain=steps if len(edges) else None)
        result = run(Measurement(measurement.response, rough.apply(sounder)), options, start)
        model = sounder.flatten(measurement.response - result.residual)
        by_tone = np.sum(model.conj() * [sounder.flatten(result.residual), model], axis=(1, 2))
        pull, energy = np.add.reduceat(by_tone, np.r_[0, edges], axis=1) + 1e-300
        if np.sum(abs(pull) ** 2 / energy.real) < len(pull) * result.noise_power or not len(edges):
            break
        # The paths took half.
        steps = steps * np.repeat(1 + 2 * pull / energy, np.diff(np.r_[0, edges, len(steps)]))
    both = rough.corrections
    for name, value in (result.calibration.corrections if result.calibration else {}).items():
        both[name] = value * both.get(name, 1) if name == "tone_gain" else value + both.get(name, 0)
    named = ", ".join(f"{tone_hz / 1e9:.9g}" for tone_hz in sounder.frequency_hz[edges])
    note = f"The phase steps between parts of the band, at {named} GHz. That was corrected."
    notes = [note] if len(edges) else []
    calibration = replace(result.calibration or rough, **both, made_for=identity(sounder))
    return replace(result, calibration=calibration, warnings=(*notes, *result.warnings))


def _band_steps(measurement: Measurement) -> np.ndarray:
    """A gain for each tone that is constant between steps.

    A sum of paths can be predicted from tone to tone. At a step, the prediction misses by one
    factor in every sweep.
    """
    sounder, tones = measurement.sounder, measurement.response.shape[-1]
    live = np.asarray(sounder.live_tones.all(axis=0))
    order = min(_ORDER, tones // 6)
    steps = np.ones(tones, complex)
    whole = sliding_window_view(live, order + 1).all(axis=1)
    if order < 4 or whole.sum() <= 2 * order:
        return steps
    rows = sounder.flatten(measurement.response)
    if sounder.tone_gain is not None:
        rows = rows / np.where(live, sounder.tone_gain, 1)[:, None]
    rows = rows.reshape(-1, tones)[:: rows.size // tones // _ROWS + 1] / (abs(rows).max() or 1)
    windows, fitted = sliding_window_view(rows, order + 1, axis=1), whole
    for _ in range(3):  # without the windows that hold a step
        used = windows[:, np.flatnonzero(fitted)[:: tones // 500 + 1]].reshape(-1, order + 1)
        weights = np.linalg.lstsq(used[:, :-1], used[:, -1], rcond=1e-6)[0]
        error = (abs(windows @ np.append(weights, -1)) ** 2).sum(axis=0)
        wild = whole & (error > 10 * np.median(error[whole]))
        fitted = whole & (np.convolve(wild, np.ones(order), "full")[: len(error)] == 0)
        if not wild.any() or fitted.sum() < order:
            break
    after_gaps = np.flatnonzero(live[1:] & ~live[:-1]) + 1
    for tone in np.union1d(np.flatnonzero(wild) + order, after_gaps)[:100]:
        last = np.flatnonzero(np.append(True, live[:tone]))[-1]
        reach = order // 2
        known = np.arange(last - order, last)
        later = np.arange(tone, tone + reach)
        inside = known[0] >= 0 and later[-1] < tones
        if tone - last > reach or not (inside and live[np.r_[known, later]].all()):
            continue
        predicted = rows[:, known] / steps[known]
        for _ in range(tone - last + reach):
            predicted = np.column_stack([predicted, predicted[:, -order:] @ weights])
        predicted, seen = predicted[:, -reach:], rows[:, later] / steps[later]
        factor = np.vdot(predicted, seen) / (np.linalg.norm(predicted) ** 2 + 1e-300)
        clear = np.linalg.norm(seen - predicted) > 3 * np.linalg.norm(seen - factor * predicted)
        if clear and abs(np.angle(factor)) > _LEAST_STEP_RAD and 0.3 < abs(factor) < 3:
            steps[tone:] *= factor
    return steps
