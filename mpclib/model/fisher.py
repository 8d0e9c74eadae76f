"""The normal equations in real parameters, and the standard deviations that follow from them.

A path's real parameters, in order: the real and imaginary part of each weight, then delay, azimuth, elevation
and, for spherical waves, curvature. With J the Jacobian of the whitened model, the Fisher matrix is
2 Re(J^H J) / variance.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mpclib.model.algebra import Atoms
from mpclib.model.paths import Paths
from mpclib.model.steering import CURVATURE, ELEVATION, Steering

RIDGE = 1e-12  # of the diagonal: keeps coincident paths from making a matrix singular


def free_parameters(steering: Steering, theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Which real parameters are unknown, shape (parameters, K).

    Left out: a cross-polar weight or a curvature of exactly zero, and an angle that the array cannot measure.
    """
    always = np.ones(len(theta), bool)
    rows = [always, always] + [weights[:, -1] != 0] * 2 * (weights.shape[1] - 1) + [always]
    measures = steering.layout.measures
    tilted_line = not any(measures) and len(steering.layout.axes) == 1  # it needs both to move along its arc
    rows += [always & (measured or tilted_line) for measured in measures]
    return np.array(rows + [theta[:, CURVATURE] != 0] * (steering.model == "spherical"))


def real_columns(atoms: Atoms, weights: np.ndarray, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Each real parameter's derivative is a column of `atoms` times a factor: shapes (parameters,), (parameters, K)."""
    column = np.concatenate([np.repeat(np.arange(atoms.parts), 2), np.arange(atoms.parts, columns)])
    factor = np.empty((len(column), len(weights)), complex)
    factor[: 2 * atoms.parts] = np.tile([1, 1j], atoms.parts)[:, None]
    factor[2 * atoms.parts :] = np.vecdot(atoms.mix, weights)
    return column, factor


def normal_matrix(atoms: Atoms, gram: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Re(J^H J), square over the flattened (parameters, K)."""
    column, factor = real_columns(atoms, weights, len(gram))
    matrix = (factor.conj()[:, :, None, None] * gram[column][:, :, column] * factor).real
    return matrix.reshape(factor.size, factor.size)


def _equilibrated(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A Gram matrix scaled to a unit diagonal, since its columns have very different units; and that scale."""
    scale = 1 / np.sqrt(np.maximum(abs(matrix.diagonal()), 1e-200))
    scaled = matrix * scale * scale[:, None]
    scaled[np.diag_indices(len(scale))] = 1 + RIDGE
    return scaled, scale


def inverse(matrix: np.ndarray) -> np.ndarray:
    scaled, scale = _equilibrated(matrix)
    return np.linalg.inv(scaled) * scale * scale[:, None]


def solve(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    scaled, scale = _equilibrated(matrix)
    return np.linalg.solve(scaled, vector * scale) * scale


def path_covariances(atoms: Atoms, gram: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each path's block (K, parameters, parameters) of the inverse Fisher matrix, for unit noise variance."""
    free = free_parameters(atoms.steering, atoms.theta, weights)
    chosen = np.ix_(free.ravel(), free.ravel())
    covariance = np.zeros((free.size, free.size))
    covariance[chosen] = inverse(normal_matrix(atoms, gram, weights)[chosen]) / 2
    return np.einsum("ikjk->kij", covariance.reshape(free.shape * 2))


def relative_variance(covariances: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """var(|w|) / |w|^2 for each path, where w is the vector of its first `weights.shape[1]` weights."""
    values = np.ascontiguousarray(weights).view(float)
    block = covariances[:, : values.shape[1], : values.shape[1]]
    power = (values**2).sum(axis=1)
    variance = abs(np.einsum("ki,kij,kj->k", values, block, values))
    return np.divide(variance, power**2, out=np.full(len(power), np.inf), where=power**2 > 0)


def with_deviations(paths: Paths, steering: Steering, covariances: np.ndarray, weights: np.ndarray) -> Paths:
    """The paths with standard deviations from their covariance blocks; infinite for what is not measured."""
    std = np.sqrt(abs(np.einsum("kii->ik", covariances)))[2 * weights.shape[1] :]
    angle_std = np.where(np.array(steering.layout.measures)[:, None], std[1 : ELEVATION + 1], np.inf)
    angle_std[angle_std > 360] = np.inf
    distance_std_m = None
    if steering.model == "spherical" and paths.distance_m is not None:
        curved = np.isfinite(paths.distance_m)
        distance_std_m = np.multiply(std[CURVATURE], paths.distance_m**2, out=np.full(len(paths), np.inf), where=curved)
    return replace(
        paths,
        delay_std_ns=std[0],
        azimuth_std_deg=angle_std[0],
        elevation_std_deg=angle_std[1],
        gain_std_db=20 / np.log(10) * np.sqrt(relative_variance(covariances, weights[:, :1])),
        distance_std_m=distance_std_m,
    )
