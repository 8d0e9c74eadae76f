"""Least squares for a set of paths, with all the others held still."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpclib.estimators import prior
from mpclib.estimators.batches import is_costly
from mpclib.estimators.fit import CHANGE_TOLERANCE, GRADIENT_TOLERANCE, GRAM_TOLERANCE, Fit, energy
from mpclib.operators.algebra import Atoms
from mpclib.operators.fisher import (
    free_parameters,
    normal_matrix,
    real_columns,
    solve,
    used_weights,
)
from mpclib.operators.steering import CURVATURE, DELAY, Steering
from mpclib.operators.theta import cell_sizes, moved

_LONGEST_STEP_CELLS = 0.5  # a linear model of a sinc holds no further
# See `bounded_step`; in the simulated rooms it halves the steps that one damping for all paths
# needs.
_CAUTION = 0.45
_LEAST_DAMPING = 1e-7  # the rounding of a Gram matrix in single precision
_BOLDER = 1.1  # a step that gains so much more than it promised was damped too hard
# A gain that is predicted from the interpolated Gram matrix is off by well under this share of it.
_PREDICTED = 0.01
_VALLEY_FACTOR = 5  # damped steps along a valley add up to a few times the first one's promise


def _weight_change(gram: np.ndarray, correlation: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(H^H H)^-1 H^H r, shape (parts, K)."""
    used = used_weights(weights)
    parts = len(used)
    change = np.zeros(used.shape, complex)
    change[used] = solve(gram[:parts, :, :parts][used][:, used], correlation[:parts][used])
    return change


def solve_weights(fit: Fit) -> None:
    """Set all the amplitudes to their joint least-squares values."""
    if len(fit):
        atoms = Atoms(fit.steering, fit.theta, fit.weights, fit.whitener, slopes=False)
        correlation = atoms.correlate(fit.residual, CHANGE_TOLERANCE)
        change = _weight_change(atoms.gram(CHANGE_TOLERANCE), correlation, fit.weights).T
        residual = fit.subtracted(fit.residual, fit.theta, change)
        fit.update(np.arange(len(fit)), fit.theta, fit.weights + change, residual)


@dataclass(frozen=True, eq=False)
class _Point:
    """Paths with their best amplitudes, and the quadratic model of the cost there."""

    theta: np.ndarray
    weights: np.ndarray
    ridge: np.ndarray
    cost: float
    gradient: np.ndarray  # Re(J^H r), (parameters, K)
    normal: np.ndarray  # Re(J^H J)
    linear_gain: float  # what solving for the amplitudes took off the cost


def _penalty(weights: np.ndarray, ridge: np.ndarray) -> float:
    return float(ridge @ np.vecdot(weights, weights).real)


def _cost(residual: np.ndarray, weights: np.ndarray, ridge: np.ndarray) -> float:
    return energy(residual) + _penalty(weights, ridge)


def _linearise(
    fit: Fit,
    theta: np.ndarray,
    weights: np.ndarray,
    residual: np.ndarray,
    variance: np.ndarray,
    known: np.ndarray,
) -> _Point:
    """Variable projection. The Gram matrix carries the amplitudes' correction into the cost and the
    gradient.
    """
    atoms = Atoms(fit.steering, theta, weights, fit.whitener)
    correlation = atoms.correlate(residual, GRADIENT_TOLERANCE)
    gram = atoms.gram(GRAM_TOLERANCE)
    ridge = prior.ridge(gram, weights, variance, known)
    cost, path = _cost(residual, weights, ridge), np.arange(len(theta))
    for part in range(atoms.parts):
        gram[part, path, part, path] += ridge
        correlation[part] -= ridge * weights[:, part]
    change = _weight_change(gram, correlation, weights)
    gain = np.vdot(correlation[: atoms.parts], change).real
    correlation -= np.tensordot(gram[:, :, : atoms.parts], change)
    weights = weights + change.T
    column, factor = real_columns(atoms, weights, len(gram))
    gradient = (factor.conj() * correlation[column]).real
    cost -= 0.9999 * gain  # it stays positive where the amplitudes explain nearly everything
    return _Point(theta, weights, ridge, cost, gradient, normal_matrix(atoms, gram, weights), gain)


def bounded_step(
    steering: Steering,
    theta: np.ndarray,
    weights: np.ndarray,
    normal: np.ndarray,
    gradient: np.ndarray,
    caution: float,
    held: int = 0,
) -> np.ndarray:
    """The Levenberg-Marquardt step (parameters, K), with more damping for a path that would leave
    its cell.

    A step of d cells misses the linear model by a term in d^2, which costs d^4. A path that would
    move by `a` cells if it were alone therefore does best with a damping in proportion to a^(2/3),
    and gets `caution` times that on top of the least one. So one path that is far from its
    place does not hold the others back.
    """
    first = 2 * weights.shape[1]
    free = free_parameters(steering, theta, weights)
    free[first : first + held] = False
    if steering.model == "spherical":
        row = first + CURVATURE
        free[row] &= (theta[:, CURVATURE] < steering.max_curvature) | (gradient[row] < 0)
    cell = cell_sizes(steering, theta)
    # Damping by the matrix's own diagonal would not restrain an angle that the array hardly sees,
    # as at end-fire.
    stiffness = np.zeros(free.shape)
    stiffness[first:] = normal.diagonal().reshape(free.shape)[first] * (cell[DELAY] / cell) ** 2
    normal = normal.compress(free.ravel(), axis=0).compress(free.ravel(), axis=1)
    alone = (gradient * free)[first:] / (stiffness[first:] * cell + 1e-200)
    step = np.zeros(free.shape)
    dampings = _LEAST_DAMPING + caution * (alone**2).sum(axis=0) ** (1 / 3)
    for _ in range(5):
        step[free] = solve(normal + np.diag((stiffness * dampings)[free]), gradient[free])
        reach = abs(step[first:] / cell).max(axis=0) / _LONGEST_STEP_CELLS
        if reach.max() <= 1:
            break
        dampings = np.where(reach > 1, np.maximum(10 * dampings, 0.03), dampings)
    return step / np.maximum(reach, 1)


def effort(fit: Fit, least: int) -> int:
    """How many iterations to allow in one round.

    A few paths cost little, and there may be no further round.
    """
    return max(least, 60 // len(fit))


def refine(
    fit: Fit,
    chosen: np.ndarray,
    variance: np.ndarray,
    tolerance: float,
    steps: int,
    held: int = 0,
    goal: float = 0.0,
) -> bool:
    """Lower the residual over the chosen paths jointly, by at most `steps` Levenberg-Marquardt
    steps.

    It stops once no path promises to gain more than `tolerance` times its noise `variance`, and
    returns whether that was so from the start. The first `held` columns of `theta` stay as they
    are. With a `goal` for the residual's energy, it also stops when that is reached or out of
    reach.
    """
    known = ~fit.fresh[chosen]
    point = _linearise(fit, fit.theta[chosen], fit.weights[chosen], fit.residual, variance, known)
    target, caution, enough = None, _CAUTION, tolerance * variance
    costly = is_costly(fit.steering, len(chosen))
    at_first = _cost(fit.residual, fit.weights[chosen], point.ridge)
    for left in reversed(range(steps)):
        step = bounded_step(
            fit.steering, point.theta, point.weights, point.normal, point.gradient, caution, held
        )
        promises = (step * point.gradient).sum(axis=0)
        promise = (abs(promises) / enough).max()
        if target is None:
            if promise < 1 and point.linear_gain < enough.min():
                return True
            target = fit.without(chosen)
        if goal:
            gap = point.cost - _penalty(point.weights, point.ridge) - goal
            if gap > _VALLEY_FACTOR * (promises.sum() + _PREDICTED * point.linear_gain):
                return False
        first = 2 * point.weights.shape[1]
        weights = point.weights + (step[0:first:2] + 1j * step[1:first:2]).T
        # In a cluster the data fix amplitude times offset, so a path that grows need not move as
        # far.
        share = np.vecdot(weights, point.weights).real / (np.vecdot(weights, weights).real + 1e-200)
        theta = moved(fit.steering, point.theta, step[first:] * share.clip(0.5, 1.5))
        residual = fit.subtracted(target, theta, weights)
        # Gauss-Newton gains orders of magnitude a step, so a small one needs no look at the next
        # gradient, which costs the more, the more paths there are.
        small = promise < (3 * len(chosen) if costly else 2)
        last = not left or (energy(residual) < goal if goal else small)
        if last and _cost(residual, weights, point.ridge) <= point.cost:
            fit.update(chosen, theta, weights, residual)
            return False
        if promise < 1:
            break
        trial = _linearise(fit, theta, weights, residual, variance, known)
        gained = (point.cost - trial.cost) / abs(promises.sum())
        caution *= 4 if gained <= 0 else 1 / 4 if gained > _BOLDER else 1
        point = trial if gained > 0 else point
    assert target is not None
    residual = fit.subtracted(target, point.theta, point.weights)
    # The amplitudes' last correction was only predicted, from an interpolated Gram matrix.
    if _cost(residual, point.weights, point.ridge) <= at_first:
        fit.update(chosen, point.theta, point.weights, residual)
    return False
