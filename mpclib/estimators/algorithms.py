"""CLEAN, SAGE and RiMAX. They find paths in the same way, and differ in how they revisit them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mpclib.estimators.batches import is_costly, uncoupled_batches
from mpclib.estimators.fit import Fit, energy
from mpclib.estimators.joint import effort, refine, solve_weights
from mpclib.estimators.objective import Method
from mpclib.estimators.options import Options
from mpclib.estimators.pipeline import estimate
from mpclib.estimators.result import Estimate, Round
from mpclib.model.measurement import Measurement
from mpclib.model.paths import Paths
from mpclib.operators.theta import difference, moved

_DEFAULTS = Options()
_RIMAX_STEPS, _COSTLY_STEPS = 6, 2  # in one round; the next round carries on from there
_SWEEPS = 4  # in one round; the next round carries on from there


def _jointly(fit: Fit, variance: np.ndarray, tolerance: float) -> bool:
    """The paths move together, with all their parameters."""
    steps = _COSTLY_STEPS if is_costly(fit.steering, len(fit)) else effort(fit, _RIMAX_STEPS)
    return refine(fit, np.arange(len(fit)), variance, tolerance, steps)


RIMAX = Method(_jointly, joint=True, judged=True)


def clean(
    measurement: Measurement,
    options: Options = _DEFAULTS,
    *,
    start: Paths | None = None,
    progress: Callable[[Round], None] | None = None,
) -> Estimate:
    """Matching pursuit: each path maximises |h^H r|^2 / |h|^2 on the residual r, and then stays
    where it is.

    After each round all the amplitudes are solved again, as (H^H H)^-1 H^H y. The method is
    Hogbom's, "Aperture Synthesis with a Non-Regular Distribution of Interferometer Baselines",
    1974. The parameters and the result are those of `rimax`, without a confidence.
    """
    return estimate(measurement, Method(None), options, start, progress)


def sage(
    measurement: Measurement,
    options: Options = _DEFAULTS,
    *,
    start: Paths | None = None,
    progress: Callable[[Round], None] | None = None,
) -> Estimate:
    """As `clean`, but after each round every path is revisited in turn.

    The expectation step gives path k the data x = r + alpha_k h_k, and the maximisation step moves
    it to the nearest maximum of |h^H x|^2 / |h|^2 (Fleury et al., "Channel Parameter Estimation in
    Mobile Radio Environments Using the SAGE Algorithm", 1999). The parameters and the result are
    those of `rimax`, without a confidence.
    """
    return estimate(measurement, Method(one_by_one), options, start, progress)


def rimax(
    measurement: Measurement,
    options: Options = _DEFAULTS,
    *,
    start: Paths | None = None,
    progress: Callable[[Round], None] | None = None,
) -> Estimate:
    """As `clean`, but after each round the paths minimise r^H C^-1 r jointly, by
    Levenberg-Marquardt.

    C is white until the search finds no more. Then C gets as much dense multipath and misfit as
    pays its price, and the whitened residual is searched again. `mpclib.estimators.objective`
    derives what all this minimises. The method is Richter's, "Estimation of Radio Channel
    Parameters: Models and Algorithms", 2005.

    Parameters
        measurement: the sounder, and its response of the shape
            ([snapshots,] views, [transmit elements,] across and up or elements, tones).
        options: the model, the search, the rules and when to stop.
        start: paths that are known already. They are refitted and judged like any others.
        progress: is called with a `Round` after each move that is kept.

    Returns
        An `Estimate`. Its `paths` hold arrays (K,), strongest first, with standard deviations and a
        confidence. Its `residual` has the response's shape.
    """
    return estimate(measurement, RIMAX, options, start, progress)


ALGORITHMS = {"clean": clean, "sage": sage, "rimax": rimax}


def one_by_one(fit: Fit, variance: np.ndarray, tolerance: float) -> bool:
    """SAGE's sweeps, until no path moves. Says if none did.

    Each path in turn is fitted to the residual plus itself. Paths that do not couple take their
    turn together.
    """
    turns = uncoupled_batches(fit.steering, fit.theta)
    trail = [fit.theta.copy()]
    sweeps = effort(fit, _SWEEPS)
    for sweep in range(sweeps):
        # Close paths share the way to their optimum over many small steps, so small steps must
        # count too.
        share = tolerance * _SWEEPS / sweeps
        if all([refine(fit, turn, variance[turn], share, steps=1) for turn in turns]):
            return not sweep
        solve_weights(fit)
        trail.append(fit.theta.copy())
        if len(trail) == 3:
            _leap(fit, difference(fit.steering, *trail[:2]), difference(fit.steering, *trail[1:]))
            trail = [fit.theta.copy()]
    return False


def _leap(fit: Fit, step: np.ndarray, next_step: np.ndarray) -> None:
    """Two sweeps' steps (columns, K) begin a geometric series. Go to its limit, if that fits
    better.

    This is Varadhan and Roland's squared extrapolation. It moves none of SAGE's fixed points.
    """
    cell = fit.steering.resolution[fit.steering.columns, None]
    first, bend = step / cell, (next_step - step) / cell
    length = np.linalg.norm(first) / (np.linalg.norm(bend) + 1e-200)
    for reach in (length, np.sqrt(length)) if 1.5 < length < 1e4 else ():
        change = (2 * (reach - 1) * first + (reach**2 - 1) * bend).clip(-0.25, 0.25) * cell
        everyone = np.arange(len(fit))
        trial = fit.subset(everyone)
        trial.move(everyone, moved(fit.steering, fit.theta, change), fit.weights)
        solve_weights(trial)
        if energy(trial.residual) < energy(fit.residual):
            fit.update(everyone, trial.theta, trial.weights, trial.residual)
            return
