"""Which paths the data do not support, and which of a path's optional parameters they do."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpclib.estimators.fit import GRADIENT_TOLERANCE, GRAM_TOLERANCE, Fit
from mpclib.estimators.noise import Noise
from mpclib.estimators.options import Options
from mpclib.estimators.paper_rules import too_close, violates_view
from mpclib.estimators.result import Rule
from mpclib.operators.algebra import Atoms
from mpclib.operators.fisher import (
    free_parameters,
    inverse,
    normal_matrix,
    path_covariances,
    real_columns,
    relative_variance,
    used_weights,
)
from mpclib.operators.steering import CURVATURE

# A share of the price. Wald's test and the score test differ, and must not undo each other.
_LEAVE = 0.8


@dataclass(frozen=True, eq=False)
class Evidence:
    """The local quadratic model of a batch of paths, with the noise `variance` (K,) at each."""

    atoms: Atoms
    gram: np.ndarray
    weights: np.ndarray
    variance: np.ndarray
    covariances: np.ndarray


def gather(fit: Fit, noise: Noise) -> Evidence:
    atoms = Atoms(fit.steering, fit.theta.copy(), fit.weights, fit.whitener)
    gram = atoms.gram(GRAM_TOLERANCE)
    weights = fit.weights.copy()
    variance = noise.variance(fit.steering, atoms.theta)
    covariances = variance[:, None, None] * path_covariances(atoms, gram, weights)
    return Evidence(atoms, gram, weights, variance, covariances)


def switch_optional(fit: Fit, evidence: Evidence, movable: np.ndarray, price: float) -> np.ndarray:
    """Free a cross-polar weight or a curvature by the score test, and zero it by Wald's. Returns
    who changed (K,).

    A parameter is free when it is not exactly zero, so freeing one only nudges it.
    """
    atoms, steering = evidence.atoms, fit.steering
    theta, weights = atoms.theta.copy(), evidence.weights.copy()
    column, factor = real_columns(atoms, weights, len(evidence.gram))
    gradient = (factor.conj() * atoms.correlate(fit.residual, GRADIENT_TOLERANCE)[column]).real.T
    free = free_parameters(steering, theta, weights)
    normal = normal_matrix(atoms, evidence.gram, weights)
    normals = np.einsum("ikjk->kij", normal.reshape(free.shape * 2))

    def supported(k: int, rows: list[int], value: np.ndarray) -> bool:
        if value.any():
            loss = value @ inverse(evidence.covariances[k][np.ix_(rows, rows)]) @ value / 2
            return bool(loss > _LEAVE * price)
        used = [*rows, *np.flatnonzero(free[:, k])]
        spread = inverse(normals[k][np.ix_(used, used)])[: len(rows)]
        if spread[0, 0] * normals[k, rows[0], rows[0]] > 1e4:  # the other parameters can mimic it
            return False
        step = spread @ gradient[k, used]
        gain = step @ inverse(spread[:, : len(rows)]) @ step
        return bool(gain > price * evidence.variance[k] and (len(rows) > 1 or step[0] > 0))

    for k in range(len(fit)):
        first = np.argmax(weights[k] != 0)  # it stays
        for part in np.delete(np.arange(atoms.parts), first).tolist():
            keep = supported(k, [2 * part, 2 * part + 1], weights[k, part : part + 1].view(float))
            weights[k, part] = (weights[k, part] or 1e-9 * weights[k, first]) if keep else 0
        if steering.model == "spherical" and movable[k]:
            keep = supported(k, [2 * atoms.parts + CURVATURE], theta[k, [CURVATURE]])
            theta[k, CURVATURE] = (theta[k, CURVATURE] or steering.least_curvature) if keep else 0
    changed = (theta != atoms.theta).any(axis=1) | (weights != evidence.weights).any(axis=1)
    if changed.any():
        fit.move(changed, theta[changed], weights[changed])
    return changed


def offenders(
    fit: Fit, evidence: Evidence, options: Options, threshold: float, strongest: float
) -> dict[Rule, np.ndarray]:
    """For each rule in force, a mask of the paths that break it. Of a pair, it is the weaker one
    that does.

    `threshold` is the least signal-to-noise ratio of a path, and `strongest` the largest amplitude
    of all.
    """
    weights, parts = evidence.weights, evidence.atoms.parts
    own = np.einsum("ka,akbk,kb->k", weights.conj(), evidence.gram[:parts, :, :parts], weights).real
    explained = _explained(evidence.gram[:parts, :, :parts], weights)
    broken: dict[Rule, np.ndarray] = {"power": explained < threshold * evidence.variance}
    if options.detection_threshold_db is not None:
        broken["power"] |= fit.magnitudes < strongest * 10 ** (-options.detection_threshold_db / 20)
    if options.min_separation is not None:
        broken["closeness"] = too_close(fit, own, options.min_separation)
    if options.fov_check:
        broken["field of view"] = violates_view(fit, own / evidence.variance)
    if options.max_relative_variance is not None:
        variance = relative_variance(evidence.covariances, weights)
        broken["relative variance"] = variance > options.max_relative_variance
    return broken


def irreplaceable(evidence: Evidence) -> np.ndarray:
    """The log-likelihood (K,) that would be lost without each path, if the others could also move;
    to first order.
    """
    values = np.ascontiguousarray(evidence.weights).view(float)
    information = inverse(evidence.covariances)[:, : values.shape[1], : values.shape[1]]
    return np.einsum("ki,kij,kj->k", values, information, values) / 2


def _explained(linear: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """How much the residual would grow without each path, once the others' amplitudes had made up
    for it.
    """
    used = used_weights(weights)
    spread = np.zeros((used.size, used.size), complex)
    spread[np.ix_(used.ravel(), used.ravel())] = inverse(linear[used][:, used])
    unused = np.eye(len(used)) * ~used.T[:, None]
    blocks = np.einsum("akbk->kab", spread.reshape(used.shape * 2)) + unused
    return np.vecdot(weights, np.linalg.solve(blocks, weights[..., None])[..., 0]).real
