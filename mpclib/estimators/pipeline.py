"""Around the loop: from a measurement to its working state, and from there to an `Estimate`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mpclib.estimators.batches import coupled_batches
from mpclib.estimators.calibrate import added_variance, left_open
from mpclib.estimators.clusters import report
from mpclib.estimators.diagnosis import diagnose
from mpclib.estimators.evidence import gather
from mpclib.estimators.fit import Fit, energy
from mpclib.estimators.loop import Loop
from mpclib.estimators.noise import live_samples, white_floor
from mpclib.estimators.objective import Method, State, path_price
from mpclib.estimators.options import Options
from mpclib.estimators.placement import ambiguous_parameters
from mpclib.estimators.prepare import prepared
from mpclib.estimators.reduction import reduced_fit
from mpclib.estimators.result import Estimate, Mode, Round, Stop
from mpclib.estimators.schedule import BATCH
from mpclib.estimators.trust import judged
from mpclib.estimators.windows import in_batches
from mpclib.model.calibration import Calibration, identity
from mpclib.model.geometry import SPEED_OF_LIGHT_M_S, angle_between_deg, direction
from mpclib.model.measurement import Measurement
from mpclib.model.paths import Paths, to_db
from mpclib.operators.arrangement import Arrangement, arrangement
from mpclib.operators.fisher import STD_OF_COLUMN, with_deviations
from mpclib.operators.steering import CURVATURE, DELAY, DOPPLER, Steering
from mpclib.operators.theta import parameters, reported, to_paths
from mpclib.operators.threads import own_threads
from mpclib.operators.turning import Horn, find_horns, pointing_profiles
from mpclib.operators.words import ambiguities

_IDEAL_PATHS = 60  # with more, a try that fails would take longer than the search in power
_OPEN_FIELDS = (*STD_OF_COLUMN[:DOPPLER], "gain_std_db")  # in the order of `Calibration.path_std`


def estimate(
    measurement: Measurement,
    method: Method,
    options: Options,
    start: Paths | None,
    progress: Callable[[Round], None] | None,
) -> Estimate:
    if options.calibrate and options.beamspace_db is not None:
        raise ValueError(
            "calibrate needs every element and tone, so it does not go with beamspace_db"
        )

    def run(mended: Measurement, options: Options, start: Paths | None) -> Estimate:
        result = _on_any_sounder(method, progress, mended, options, start)
        return replace(result, paths=judged(result)) if method.judged else result

    # Dense multipath in space takes a value for each pair of a view's elements, and a Gram matrix
    # one for each pair of the delay cells that a wave crosses within the array.
    sounder = measurement.sounder
    pairs = sounder.position_m[0, ..., 0].size ** 2
    cells = 1 + sounder.aperture_m / SPEED_OF_LIGHT_M_S * sounder.bandwidth_hz
    with own_threads(max(measurement.response.size * cells**2, pairs)):
        result = prepared(run, measurement, options, start, method.calibrates(options))
    path_std = sounder.path_std
    return result if path_std is None else replace(result, paths=_widened(result.paths, path_std))


def _widened(paths: Paths, path_std: np.ndarray) -> Paths:
    """With what an earlier calibration left open added to the standard deviations."""
    added = dict(zip(_OPEN_FIELDS, path_std, strict=True))
    if paths.distance_m is not None:  # a plane wave's deviation is infinite already
        added["distance_std_m"] *= np.nan_to_num(paths.distance_m, posinf=0) ** 2
    own = {name: std for name in added if (std := getattr(paths, name)) is not None}
    return replace(paths, **{name: np.hypot(std, added[name]) for name, std in own.items()})


def _on_any_sounder(
    method: Method,
    progress: Callable[[Round], None] | None,
    measurement: Measurement,
    options: Options,
    start: Paths | None,
) -> Estimate:
    """A turning horn is searched in power first.

    It is fitted as an array only where its phase and pattern hold.
    """
    horns = find_horns(measurement.sounder)
    if not (horns and measurement.response.any()):
        return as_array(method, start, progress, measurement, options)[0]
    # Fringes would mislead the array's search.
    off_axis = any(np.ptp(horn.position_m, axis=0).any() for horn in horns)
    simple = len(horns) == 1 and not off_axis
    if simple and (ideal := _if_ideal(method, measurement, horns[0], options, start)):
        return ideal
    # It needs SciPy, which takes as long to import as a short run.
    from mpclib.estimators.scan import estimate_scan

    scan, coherent = estimate_scan(measurement, horns, options, start, method.joint)
    only_there = options.calibrate or Steering(measurement.sounder, "narrowband").parts > 1
    if coherent and (only_there or not (scan.background or off_axis)):
        known = scan.paths if off_axis else start
        array = as_array(method, known, progress, measurement, options)[0]
        return replace(array, shared_phase=scan.shared_phase)
    calibrates = method.joint and options.calibrate is None
    if coherent and calibrates and simple and scan.stop == "noise floor":
        # The misfit may be a gain for each pointing. If so, calibration removes it and needs no
        # further path.
        capped = replace(options, max_paths=len(scan.paths) + 1)
        array = as_array(method, start, None, measurement, capped)[0]
        if len(array.paths) <= len(scan.paths) and not array.background:
            return replace(array, shared_phase=True)
    if progress is not None and scan.history:
        progress(scan.history[-1])
    notes = ambiguities(arrangement(measurement.sounder).sounder)
    return replace(scan, warnings=notes + scan.warnings)


def _if_ideal(
    method: Method, measurement: Measurement, horn: Horn, options: Options, start: Paths | None
) -> Estimate | None:
    """A horn's scan as an array, which is far quicker, if that leaves only noise and no paths that
    patch each other.
    """
    sounder = measurement.sounder
    profile = pointing_profiles(measurement).max(axis=0)
    peaks = int(np.sum((profile > np.roll(profile, 1)) & (profile > np.roll(profile, -1))))
    most = min(options.max_paths or 2 * peaks, 2 * peaks, _IDEAL_PATHS)
    options = replace(options, calibrate=False, max_paths=max(most, 1))
    result = as_array(method, start, None, measurement, options)[0]
    paths, only_noise = result.paths, not result.background and result.residual_over_noise_db <= 0.3
    if not (only_noise and result.stop == "noise floor" and len(paths)):
        return None
    towards = direction(paths.azimuth_deg, paths.elevation_deg)
    beams = angle_between_deg(towards[:, None], towards) / horn.width_deg.max()
    cells = abs(paths.delay_ns[:, None] - paths.delay_ns) / sounder.delay_resolution_ns
    stacked = (cells < 0.1) & (beams < 3)
    stacked |= beams < 0.1  # the echoes of a frequency response that is not flat
    # Or else a wrong phase might not.
    shown = profile.max() * len(sounder.frequency_hz) > 1e3 * result.noise_power
    return replace(result, shared_phase=True) if shown and stacked.sum() == len(paths) else None


def as_array(
    method: Method,
    start: Paths | None,
    progress: Callable[[Round], None] | None,
    measurement: Measurement,
    options: Options,
    known: Calibration | None = None,
) -> tuple[Estimate, State | None]:
    """The estimate, and the state that it came from, which a recording of zeros lacks.

    `known` corrects the sounder as the loop sees it, which is that of its `arrangement`.
    """
    arranged, response = arrangement(measurement.sounder), measurement.response
    sounder = known.apply(arranged.sounder) if known else arranged.sounder
    steering = Steering(sounder, "wideband" if options.model == "auto" else options.model)
    # The loop works on data of about unit size, so that neither single precision nor a tolerance
    # depends on the units.
    scale = float(max(abs(response.real).max(), abs(response.imag).max()))
    data = np.empty(steering.shape, np.complex64)
    np.multiply(arranged.arrange(response), 1 / (scale or 1), out=data, casting="same_kind")
    whole = Fit(steering, data)
    if not scale:
        return _of_zeros(whole, measurement, options), None
    fit = whole
    if options.beamspace_db is not None:
        fit = reduced_fit(steering, data, options.beamspace_db)
    if start is not None and len(start):
        _begin(fit, start.strongest_first()[: options.max_paths].scaled(1 / scale))
    fit.scale = scale
    loop = Loop(State(fit, method, options, path_price(steering)), progress)
    stop, state = loop.run(), loop.state
    flat = state.steering.model == "spherical" and not state.theta[:, CURVATURE].any()
    if flat and state.chooses_law:
        state.steer(Steering(state.steering.sounder, "wideband"))
    if fit is whole:
        return _result(state, state, arranged, stop), state
    whole.move(whole.add(state.theta), state.theta, state.weights)
    return _result(state, whole, arranged, stop), state


def _of_zeros(fit: Fit, measurement: Measurement, options: Options) -> Estimate:
    steering = fit.steering
    none = np.zeros((0, *[2 * steering.parts + len(steering.columns)] * 2))
    paths = with_deviations(to_paths(steering, fit.theta, fit.weights), steering, none, fit.weights)
    return Estimate(
        paths=paths,
        residual=measurement.response,
        nmse_db=0.0,
        noise_power=options.noise_power or 0.0,
        residual_over_noise_db=0.0,
        stop="noise floor",
        warnings=ambiguities(steering.sounder),
        model=steering.model,
        sounder=measurement.sounder,
    )


def _result(state: State, whole: Fit, arranged: Arrangement, stop: Stop) -> Estimate:
    """`whole` has the state's paths in all the data. It is the state, unless that was reduced."""
    steering, scale, joint = whole.steering, state.scale, state.method.joint
    dense, space, residual = state.background.dense, state.background.space, whole.plain_residual()
    power = energy(residual) / (state.samples if whole is state else live_samples(steering))
    floor = dense.floor if len(dense.modes) and joint else state.floor
    if whole is not state and not state.options.noise_power:
        floor = min(floor, white_floor(residual, steering) or floor)
    units = steering.sounder.window_ns, steering.sounder.window_ns, scale**2
    modes = [Mode(*mode) for mode in (dense.reported(power) * units).tolist()] if joint else []
    calibration, factor, delay_ns = state.instrument.normalised()
    calibration = arranged.restore_calibration(calibration)
    state.measure(margin=1)
    added = added_variance(state)
    if calibration.corrections:
        path_std = left_open(state, added)
        calibration = replace(calibration, made_for=identity(arranged.given), path_std=path_std)
    result = Estimate(
        paths=_paths(state, scale * factor, delay_ns, added.T),
        residual=np.multiply(arranged.restore(residual), scale, dtype=complex),
        nmse_db=float(to_db(energy(residual) / whole.data_energy)),
        noise_power=floor * scale**2,
        residual_over_noise_db=float(to_db(power / floor)),
        stop=stop,
        history=state.history,
        rejections=state.rejections,
        modes=tuple(sorted(modes, key=lambda mode: -mode.power)),
        clusters=() if space is None else report(space.clusters, steering, scale),
        kept_share=state.residual.size / whole.data.size,
        model=state.steering.model,
        calibration=calibration if calibration.corrections else None,
        sounder=calibration.apply(arranged.given),
        background=state.background.parts if joint else (),
    )
    misfit_db = state.misfit_db() if joint and whole is state else result.residual_over_noise_db
    return replace(result, warnings=diagnose(result, state, misfit_db))


def _begin(fit: Fit, paths: Paths) -> None:
    theta, weights = parameters(paths, fit.steering)
    theta = reported(fit.steering, theta)
    fit.move(fit.add(theta), theta, weights)
    fit.fresh[:] = False


def _paths(state: State, factor: complex, delay_ns: float, added: np.ndarray) -> Paths:
    """The paths, scaled and delayed, with standard deviations that include what the calibration
    leaves open.
    """
    steering, theta, weights = state.steering, state.theta, state.weights
    covariances = added[..., None] * np.eye(added.shape[1])
    batches = coupled_batches(steering, theta, 2 * BATCH)
    gathered = in_batches(state, batches, partial(gather, noise=state.noise), with_residual=False)
    for batch, evidence in zip(batches, gathered, strict=True):
        covariances[batch] += evidence.covariances
        for k, variance in zip(batch, evidence.variance, strict=True):
            unsure = ambiguous_parameters(state, k, variance)
            covariances[k, unsure, unsure] = np.inf
    theta = theta + delay_ns * np.eye(theta.shape[1])[DELAY]
    paths = to_paths(steering, theta, weights * factor)
    paths = with_deviations(paths, steering, covariances, weights)
    return paths.folded(steering.sounder.frequency_hz).strongest_first()
