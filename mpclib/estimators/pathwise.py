"""SAGE's sweeps: each path in turn is fitted to the residual plus itself."""

from __future__ import annotations

import numpy as np

from mpclib.estimators.batches import uncoupled_batches
from mpclib.estimators.joint import effort, refine, solve_weights
from mpclib.estimators.state import Fit, energy
from mpclib.operators.theta import difference, moved

_SWEEPS = 4  # in one round; the next round carries on from there


def one_by_one(fit: Fit, variance: np.ndarray, tolerance: float) -> bool:
    """Sweep until no path moves, and say if none did.

    Paths that do not couple take their turn together.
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
        trial = fit.part(everyone)
        trial.move(everyone, moved(fit.steering, fit.theta, change), fit.weights)
        solve_weights(trial)
        if energy(trial.residual) < energy(fit.residual):
            fit.update(everyone, trial.theta, trial.weights, trial.residual)
            return
