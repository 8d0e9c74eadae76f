"""The Cramer-Rao bound."""

from __future__ import annotations

from mpclib.model.paths import Paths
from mpclib.model.sounder import Model, Sounder
from mpclib.operators.algebra import Atoms
from mpclib.operators.fisher import path_covariances, with_deviations
from mpclib.operators.steering import Steering
from mpclib.operators.theta import parameters


def cramer_rao(
    paths: Paths, sounder: Sounder, model: Model = "wideband", noise_power: float | None = None
) -> Paths:
    """The paths, with the smallest standard deviations that an unbiased estimator can reach.

    The covariance is (2 Re(J^H J) / noise power)^-1. The unknowns are every path's delay, direction
    and complex amplitude, its other polarisations and its distance where it has them, and its
    departure and Doppler shift where the sounder measures them. The sounder is known exactly, and
    the noise is white and Gaussian, at the sounder's thermal level unless given.
    """
    if not len(paths):
        return paths
    steering = Steering(sounder, model)
    theta, weights = parameters(paths, steering)
    atoms = Atoms(steering, theta, weights)
    variance = sounder.noise_power if noise_power is None else noise_power
    covariances = variance * path_covariances(atoms, atoms.gram(), weights)
    return with_deviations(paths, steering, covariances, weights)
