"""One calibration from many measurements.

The measurements share the corrections c, and each has paths and a background of its own. So the
objective is the sum of theirs, with the corrections' prior counted once. In a pass, each
measurement gets its paths through the present c, and gives its normal equations

    [A  B] [paths' step]   [a]
    [B' D] [step in c  ] = [d],   and without its paths:  (D - B' A^-1 B) step = d - B' A^-1 a.

Those are summed, and solved for one Gauss-Newton step in c. Only the sum and the path tables are
kept, so no more than one recording is in memory for each process. Among the elements' own unknowns
B' A^-1 B is left out, as it would join them all. That shortens the step, and leaves the optimum.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mpclib.estimators.algorithms import RIMAX
from mpclib.estimators.calibrate import added_variance, joint_paths, left_open, noise_level
from mpclib.estimators.corrections import BY_ELEMENT, Correction, Instrument, blocks
from mpclib.estimators.equations import Equations, linearise
from mpclib.estimators.mending import about_origin
from mpclib.estimators.objective import State
from mpclib.estimators.options import Options
from mpclib.estimators.pipeline import as_array
from mpclib.estimators.posterior import DAMPING, solve
from mpclib.estimators.prepare import prepared
from mpclib.estimators.result import Estimate
from mpclib.model.calibration import Calibration, identity
from mpclib.model.measurement import Measurement
from mpclib.model.paths import Paths
from mpclib.operators.arrangement import arrangement
from mpclib.operators.fisher import inverse
from mpclib.operators.turning import find_horns

Source = Measurement | Callable[[], Measurement]
# The most paths in each pass. While the corrections are rough, weaker ones would be their errors.
CAPS = (12, 24, 48)
_DEFAULTS = Options()
_SUMMED = ("normal", "gradient", "own_normal", "own_gradient", "coupling")
# A measurement's own calibration fits some of its noise, but gains far less by that.
_WORSE_DB = 3.0


@dataclass(frozen=True, eq=False)
class _Share:
    """One measurement's paths, and its equations for the corrections in noise of unit power."""

    paths: Paths
    equations: Equations
    path_std: np.ndarray
    misfit_db: float


def calibrate(
    measurements: Sequence[Source],
    options: Options = _DEFAULTS,
    *,
    jobs: int = 1,
    progress: Callable[[int], None] | None = None,
) -> Calibration:
    """The one calibration that fits all these measurements of one sounder best.

    A measurement may be a function that reads one, so that a campaign need not fit in memory. The
    first should have strong paths, since the fit starts from its own calibration. `options` are
    RiMAX's, and `jobs` is the number of processes, or -1 for one per core. `progress` gets the
    number of fits so far; there are three for each measurement. It warns of measurements that do
    not fit.
    """
    from mpclib import parallel  # it needs SciPy, which takes as long to import as a short run

    if not len(measurements):
        raise ValueError("a calibration needs at least one measurement")
    if options.beamspace_db is not None:
        raise ValueError("a calibration needs every element and tone, so not beamspace_db")
    first = _read(measurements[0])
    sounder = first.sounder
    if find_horns(sounder):
        raise ValueError("a turning horn cannot be calibrated over several scans")
    _, state = _fit(first, replace(options, calibrate=True, max_paths=CAPS[0]))
    if state is None or not len(state):
        raise ValueError("the first measurement has no path, so the calibration has no start")
    instrument, price = _awake(state.instrument), state.price
    options = replace(options, calibrate=False, model=state.steering.model)
    blank = Calibration(frequency_hz=sounder.frequency_hz, made_for=identity(sounder))

    found: dict[int, Paths] = {}
    for done, cap in enumerate(CAPS):
        work = partial(_share, blank, instrument, replace(options, max_paths=cap))
        items = [(number, source, found.get(number)) for number, source in enumerate(measurements)]
        total, path_std, misfits_db = None, [], []
        for count, (item, share) in enumerate(parallel.run(work, items, jobs=jobs), 1):
            if share is not None:
                total = share.equations if total is None else _sum(total, share.equations)
                found[item[0]] = share.paths
                path_std.append(share.path_std)
                misfits_db.append(share.misfit_db)
            if progress is not None:
                progress(done * len(items) + count)
        assert total is not None
        corrections = _step(total, instrument.corrections, price if cap == CAPS[-1] else 0)
        instrument = replace(instrument, corrections=corrections)

    if worse := np.count_nonzero(np.array(misfits_db) > state.misfit_db() + _WORSE_DB):
        warnings.warn(
            f"{worse} of {len(misfits_db)} measurements fit the common calibration over "
            f"{_WORSE_DB:.0f} dB worse than the first fits its own. Perhaps the instrument changes "
            "between them, or its elements' patterns differ.",
            stacklevel=2,
        )
    calibration = arrangement(sounder).restore_calibration(instrument.normalised()[0])
    left = np.median(path_std, axis=0) if calibration.corrections else None
    return about_origin(replace(calibration, path_std=left), sounder)


def _read(source: Source) -> Measurement:
    return source if isinstance(source, Measurement) else source()


def _fit(
    measurement: Measurement,
    options: Options,
    known: Calibration | None = None,
    start: Paths | None = None,
) -> tuple[Estimate, State | None]:
    """RiMAX through the `known` corrections. Mending may take several runs, and the best counts."""
    runs = []

    def run(mended: Measurement, options: Options, _: Paths | None) -> Estimate:
        runs.append(as_array(RIMAX, start, None, mended, options, known))
        return runs[-1][0]

    prepared(run, measurement, options, None, calibrates=True)
    return min(runs, key=lambda one: one[0].nmse_db)


def _awake(own: Instrument) -> Instrument:
    """One measurement's instrument with every block in force, on a band without gaps."""
    stated, kept = replace(own.stated, tone_gain=None), dict(own.corrections)
    if not own.stated.live_tones.all():  # its polynomials were those of the tones that it has
        kept.pop("response", None)
    # A drift belongs to one scan, and an echo can be refined only where its delay is known.
    corrections = {
        name: replace(block, values=kept.get(name, block).values, variance=block.ceiling / 100)
        for name, block in blocks(stated).items()
        if name != "drift" and (name != "echo" or name in kept)
    }
    return Instrument(stated, corrections, own.dead, echo_cells=own.echo_cells)


def _share(
    blank: Calibration,
    instrument: Instrument,
    options: Options,
    item: tuple[int, Source, Paths | None],
) -> _Share | None:
    """None for a measurement without paths, which says nothing about the instrument."""
    number, source, start = item
    measurement = _read(source)
    try:
        blank.require_fit(measurement.sounder)
    except ValueError as error:
        raise ValueError(
            f"measurement {number + 1} has another sounder than the first: {error}"
        ) from None
    result, state = _fit(measurement, options, instrument.calibration, start)
    if state is None or not len(state):
        return None
    state.instrument = instrument
    equations = linearise(state, joint_paths(state), list(instrument.corrections))
    equations = _without_paths(equations, noise_level(state))
    path_std = left_open(state, added_variance(state))
    return _Share(result.paths, equations, path_std, state.misfit_db())


def _without_paths(equations: Equations, noise: float) -> Equations:
    """The Schur complement, divided by the noise power."""
    size, normal = equations.places["paths"].stop, equations.normal
    spread = inverse(normal[:size, :size], DAMPING)
    follow = spread @ normal[:size, size:]
    step = spread @ equations.gradient[:size]
    to_paths, to_rest = np.split(equations.coupling, [size], axis=-1)
    places = {
        name: place if name in BY_ELEMENT else slice(max(place.start - size, 0), place.stop - size)
        for name, place in equations.places.items()
    }
    return replace(
        equations,
        places=places,
        normal=(normal[size:, size:] - normal[size:, :size] @ follow) / noise,
        gradient=(equations.gradient[size:] - normal[size:, :size] @ step) / noise,
        own_normal=equations.own_normal / noise,
        own_gradient=(equations.own_gradient - to_paths @ step) / noise,
        coupling=((to_rest - to_paths @ follow) / noise).astype(np.float32),
    )


def _sum(left: Equations, right: Equations) -> Equations:
    return replace(left, **{name: getattr(left, name) + getattr(right, name) for name in _SUMMED})


def _step(
    total: Equations, corrections: dict[str, Correction], price: float
) -> dict[str, Correction]:
    """The corrections after the step, without the blocks that do not pay their share of `price`."""
    paying = list(corrections)
    posterior = solve(total, corrections, 1.0)
    while price and paying:  # one block can stand in for another, so they go one by one
        weakest, evidence = next(iter(posterior.evidence(paying).items()))
        if evidence > price:
            break
        paying.remove(weakest)
        none = 1e-14 * corrections[weakest].ceiling  # a prior that holds it at zero
        held = replace(corrections[weakest], ceiling=none, variance=none)
        posterior = solve(total, posterior.corrections | {weakest: held}, 1.0)
    return {name: one for name, one in posterior.stepped(posterior.step).items() if name in paying}
