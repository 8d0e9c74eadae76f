"""The normal equations in real parameters, and the standard deviations that follow from them.

A path's real parameters, in order: the real and imaginary part of each weight, then the used
columns of `theta`: delay, azimuth, elevation and, where they apply, curvature, departure and
Doppler shift. With J the Jacobian of the whitened model, the Fisher matrix is 2 Re(J^H J) /
variance.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from mpclib.model.paths import DB_PER_NEPER, Paths
from mpclib.operators.algebra import Atoms
from mpclib.operators.steering import CURVATURE, DOPPLER, Steering
from mpclib.operators.threads import matmul

RIDGE = 1e-12  # of the diagonal: keeps coincident paths from making a matrix singular
FIRST_DAMPING = 1e-3  # Marquardt's
_LEAST_HALF = 100  # rows; with fewer, `large_inverse` measures no faster than LAPACK
# The standard deviation in `Paths` that belongs to each column of `theta`.
STD_OF_COLUMN = (
    "delay_std_ns",
    "azimuth_std_deg",
    "elevation_std_deg",
    "distance_std_m",
    "departure_azimuth_std_deg",
    "departure_elevation_std_deg",
    "doppler_std_hz",
)


def used_weights(weights: np.ndarray) -> np.ndarray:
    """Which weights are unknown, (parts, K): those that are not exactly zero, or else the first."""
    used = weights.T != 0
    used[0] |= ~used.any(axis=0)
    return used


def free_parameters(steering: Steering, theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Which real parameters are unknown, shape (parameters, K).

    Left out: a weight or a curvature of exactly zero, and what the sounder cannot measure.
    """
    free = np.ones(theta.shape[::-1], bool)
    free[CURVATURE] = theta[:, CURVATURE] != 0
    for end, azimuth in steering.ends:
        free[azimuth], free[azimuth + 1] = end.layout.moves
    free[DOPPLER:] = steering.time_offset_s.any()
    return np.concatenate([used_weights(weights).repeat(2, axis=0), free[steering.columns]])


def real_columns(atoms: Atoms, weights: np.ndarray, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Each real parameter's derivative is a column of `atoms` times a factor: shapes (parameters,),
    (parameters, K).
    """
    column = np.concatenate([np.repeat(np.arange(atoms.parts), 2), np.arange(atoms.parts, columns)])
    factor = np.empty((len(column), len(weights)), complex)
    factor[: 2 * atoms.parts] = np.tile([1, 1j], atoms.parts)[:, None]
    factor[2 * atoms.parts :] = np.vecdot(atoms.mix, weights)
    return column, factor


def normal_matrix(atoms: Atoms, gram: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Re(J^H J), square over the flattened (parameters, K)."""
    column, factor = real_columns(atoms, weights, len(gram))
    right = gram.take(column, axis=2)
    right *= factor
    matrix = right.take(column, axis=0).reshape(factor.size, factor.size)
    matrix *= factor.conj().reshape(-1, 1)
    return np.ascontiguousarray(matrix.real)


def _equilibrated(matrix: np.ndarray, damping: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Gram matrices (..., n, n) scaled to a unit diagonal, as their columns differ in units; and
    the scale.
    """
    scale = 1 / np.sqrt(np.maximum(abs(np.einsum("...ii->...i", matrix)), 1e-200))
    scaled = matrix * (scale[..., None] * scale[..., None, :])
    np.einsum("...ii->...i", scaled)[:] = 1 + RIDGE + damping
    return scaled, scale


def inverse(matrix: np.ndarray, damping: float = 0.0) -> np.ndarray:
    """That of Gram matrices (..., n, n), with their diagonals raised by the share `damping`."""
    scaled, scale = _equilibrated(matrix, damping)
    return np.linalg.inv(scaled) * scale[..., None, :] * scale[..., None]


def large_inverse(matrix: np.ndarray) -> np.ndarray:
    """The `inverse` of one real, damped matrix, by halves and their Schur complement.

    Its products use all the threads, which LAPACK's own steps do not.
    """
    if (half := len(matrix) // 2) < _LEAST_HALF:
        return inverse(matrix)
    first, between = matrix[:half, :half], matrix[:half, half:]
    spread = large_inverse(first)
    follow = matmul(spread, between)
    follow += matmul(spread, between - matmul(first, follow))  # the complement needs every digit
    last = large_inverse(matrix[half:, half:] - matmul(between.T, follow))
    corner = -matmul(follow, last)
    return np.block([[spread - matmul(corner, follow.T), corner], [corner.T, last]])


def inverse_root(matrix: np.ndarray, least: float) -> np.ndarray:
    """R (..., n, n) with R^T R the inverse of real Gram matrices, even of those that rounding has
    made indefinite.

    With the diagonal scaled to 1, no eigenvalue counts as less than `least`.
    """
    scaled, scale = _equilibrated(matrix)
    values, vectors = np.linalg.eigh(scaled)
    return vectors.swapaxes(-1, -2) * scale[..., None, :] / np.sqrt(values.clip(least))[..., None]


def solve(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    scaled, scale = _equilibrated(matrix)
    return np.linalg.solve(scaled, vector * scale) * scale


def ridge_solve(gram: np.ndarray, correlation: np.ndarray, share: float) -> np.ndarray:
    """Least-squares weights (..., n), with this share of the Gram matrix's trace as a ridge."""
    ridge = share * np.linalg.trace(gram)[..., None, None] + 1e-200
    return np.linalg.solve(gram + ridge * np.eye(gram.shape[-1]), correlation[..., None])[..., 0]


def scoring_step(
    fisher: np.ndarray, score: np.ndarray, damping: float, longest: np.ndarray
) -> np.ndarray:
    """A step of Fisher scoring, damped as in Levenberg-Marquardt, and within the `longest`."""
    # The second term restrains a parameter that the data hardly see.
    stiffness = damping * fisher.diagonal() + abs(score) / longest
    return solve(fisher + np.diag(stiffness), score).clip(-longest, longest)


def next_damping(damping: float, gained: bool) -> float:
    """Marquardt's rule. After a step that failed, a small damping would only repeat it."""
    return damping / 10 if gained else max(10 * damping, 0.3)


def path_covariances(atoms: Atoms, gram: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each path's block (K, parameters, parameters) of the inverse Fisher matrix, for unit noise
    variance.
    """
    free = free_parameters(atoms.steering, atoms.theta, weights)
    chosen = np.ix_(free.ravel(), free.ravel())
    covariance = np.zeros((free.size, free.size))
    covariance[chosen] = inverse(normal_matrix(atoms, gram, weights)[chosen]) / 2
    return np.einsum("ikjk->kij", covariance.reshape(free.shape * 2))


def relative_variance(covariances: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """var(|w|) / |w|^2 for each path, where w is the vector of its first `weights.shape[1]`
    weights.
    """
    values = np.ascontiguousarray(weights).view(float)
    block = covariances[:, : values.shape[1], : values.shape[1]]
    power = (values**2).sum(axis=1)
    variance = abs(np.einsum("ki,kij,kj->k", values, block, values))
    return np.divide(variance, power**2, out=np.full(len(power), np.inf), where=power**2 > 0)


def with_deviations(
    paths: Paths, steering: Steering, covariances: np.ndarray, weights: np.ndarray
) -> Paths:
    """The paths with standard deviations from their covariances; infinite if not measured."""
    std = np.full((steering.width, len(paths)), np.inf)
    std[steering.columns] = np.sqrt(abs(np.einsum("kii->ik", covariances)))[2 * weights.shape[1] :]
    for end, azimuth in steering.ends:
        angle_std = std[azimuth : azimuth + 2]
        angle_std[(angle_std > 360) | ~np.array(end.layout.measures)[:, None]] = np.inf
    if not steering.time_offset_s.any():
        std[DOPPLER:] = np.inf
    fields: dict[str, Any] = {"distance_std_m": None}
    fields |= {STD_OF_COLUMN[column]: std[column] for column in steering.columns}
    if steering.model == "spherical":
        distance_m = paths.distance_m  # a plane wave's is infinite, and so is its deviation
        std_m = None if distance_m is None else std[CURVATURE].clip(1e-300) * distance_m**2
        fields["distance_std_m"] = std_m
    gain_std_db = DB_PER_NEPER * np.sqrt(relative_variance(covariances, weights[:, :1]))
    return replace(paths, **fields, gain_std_db=gain_std_db)
