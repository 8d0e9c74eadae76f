"""Which steering law the data obey.

A run starts with the wideband one, and another must lower the objective.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from mpclib.estimators.calibrate import TESTED_PATHS, noise_level
from mpclib.estimators.corrections import WAVEFRONTS
from mpclib.estimators.fit import GRADIENT_TOLERANCE, GRAM_TOLERANCE, Fit, energy
from mpclib.estimators.grid import search_rings
from mpclib.estimators.joint import refine
from mpclib.estimators.objective import State
from mpclib.estimators.windows import in_batches
from mpclib.model.sounder import MODELS
from mpclib.operators.algebra import Atoms
from mpclib.operators.fisher import inverse
from mpclib.operators.matched_filter import Scanner
from mpclib.operators.steering import CURVATURE, Steering
from mpclib.operators.threads import each


def promises(state: State) -> dict[str, tuple[float, Fit]]:
    """For each other law, the energy that it would gain beyond its price, and the strongest path
    fitted under it.
    """
    if state.steering.model == "spherical":  # it includes the wideband law
        return {}
    strongest = state.strongest(TESTED_PATHS)
    noise = noise_level(state)
    first, sounder = strongest[:1], state.steering.sounder
    theta, weights = state.theta[first], state.weights[first]
    target = state.plain_residual() + state.synthesised(first)

    def fitted(model: Any, theta: np.ndarray) -> Fit:
        trial = Fit(Steering(sounder, model), target, state.whitener)
        return _refitted(trial, theta, weights, noise)

    fits = dict(zip(MODELS, each(lambda model: fitted(model, theta), MODELS), strict=True))
    # A plane wave that explains under half of what arrives with it may be a small part of a curved
    # one.
    left = state.variance[first] * state.steering.offset_m.shape[1]
    if not state.history and 2 * state.energies.max() < left:
        near = fitted("spherical", _from_the_middle(state.steering, target, theta, weights, noise))
        fits["spherical"] = min(fits["spherical"], near, key=lambda fit: energy(fit.residual))
    own = energy(fits.pop(state.steering.model).residual)
    gains = {model: own - energy(fit.residual) for model, fit in fits.items()}
    # Where no beam squints, the strongest path cannot tell the plane-wave laws apart. All the paths
    # then decide.
    other, plane = state.saved(), next(iter(fits))
    if gains[plane] > -state.price * noise:
        other.steer(fits[plane].steering)
        gains[plane] = max(gains[plane], energy(state.residual) - energy(other.residual))
    if state.instrument.corrections.keys() & WAVEFRONTS:
        relative = len(strongest) * np.median(_curvature_gains(state, strongest))
        gains["spherical"] = max(gains["spherical"], relative)
    return {model: (gains[model] - state.price * noise, fit) for model, fit in fits.items()}


def adopt(state: State, strongest: Fit) -> None:
    """Carry on under the law of this fit of the strongest path.

    The next strongest paths may then curve too.
    """
    order = state.strongest(TESTED_PATHS)
    state.theta[order[0]], state.weights[order[0]] = strongest.theta[0], strongest.weights[0]
    if strongest.steering.model == "spherical":
        least = strongest.steering.least_curvature
        state.theta[order, CURVATURE] = state.theta[order, CURVATURE].clip(least)
    state.steering = strongest.steering
    # The elements' corrections have taken up the strongest path's wavefront, and must give it back.
    corrections = dict(state.instrument.corrections)
    for name in corrections.keys() & WAVEFRONTS:
        corrections[name] = replace(corrections[name], values=0 * corrections[name].values)
    state.use(replace(state.instrument, corrections=corrections))


def _refitted(trial: Fit, theta: np.ndarray, weights: np.ndarray, variance: float) -> Fit:
    trial.add(_focused(trial, theta) if trial.steering.model == "spherical" else theta)
    # From a fresh residual: the error of one large update would pass for the gain of another law.
    trial.weights[:] = weights
    trial.steer(trial.steering)
    only = np.arange(1)
    in_batches(trial, [only], lambda one: refine(one, only, np.array([variance]), 1.0, steps=6))
    trial.refresh()
    return trial


def _from_the_middle(
    steering: Steering, data: np.ndarray, theta: np.ndarray, weights: np.ndarray, variance: float
) -> np.ndarray:
    """The strongest spherical wave: found on a quarter of the aperture, where it is nearly plane,
    and then on half.
    """
    sounder = steering.sounder
    offset_m = steering.offset_m[0]
    theta = theta.copy()
    apart_m = np.linalg.norm(offset_m - offset_m[np.linalg.norm(offset_m, axis=1).argmin()], axis=1)
    for share in (0.25, 0.5):
        inner = (apart_m <= share * apart_m.max()).reshape(sounder.position_m.shape[1:-1])
        gain = 1 if sounder.element_gain is None else sounder.element_gain
        part = replace(sounder, element_gain=inner * gain)
        seen = data * (part.channel_gain != 0)[..., None]
        if share == 0.25:
            # Its beams are four times as wide, so every second direction is plenty.
            rings = [(ring_deg[::2], level) for ring_deg, level in search_rings(steering)[::2]]
            scanner = Scanner(Steering(part, "wideband"), rings)
            cell = np.divmod(scanner.power(seen).argmax(), len(scanner.delay_ns))
            theta[0, :CURVATURE] = scanner.places(*cell)
        theta = _refitted(Fit(Steering(part, "spherical"), seen), theta, weights, variance).theta
    return theta


def _focused(trial: Fit, theta: np.ndarray) -> np.ndarray:
    """The path at the best of its own distance and a few others: close by, no gradient leads there
    from afar.
    """
    steering = trial.steering
    others = steering.max_curvature / 2 ** np.arange(1, 6)
    theta = np.tile(theta, (len(others) + 1, 1))
    theta[:, CURVATURE] = *others, max(theta[0, CURVATURE], steering.least_curvature)
    atoms = Atoms(steering, theta, np.ones((len(theta), steering.parts)), slopes=False)
    norm = np.einsum("akak->k", atoms.gram(np.inf)).real + 1e-200
    power = (abs(atoms.correlate(trial.residual, GRADIENT_TOLERANCE)) ** 2).sum(axis=0)
    return theta[[np.argmax(power / norm)]]


def _curvature_gains(fit: Fit, chosen: np.ndarray) -> np.ndarray:
    """What a curvature of either sign would gain for each chosen path, by the score test.

    The elements' gains take up the strongest path's curvature, and the other paths then show theirs
    relative to it.
    """
    spherical = Steering(fit.steering.sounder, "spherical")
    atoms = Atoms(spherical, fit.theta[chosen], fit.weights[chosen], fit.whitener)
    score = atoms.correlate(fit.residual, GRADIENT_TOLERANCE)
    row = atoms.parts + CURVATURE
    spread = inverse(np.einsum("akbk->kab", atoms.gram(GRAM_TOLERANCE)))[:, row]
    turn = np.exp(-1j * np.angle(np.vecdot(atoms.mix, fit.weights[chosen])))
    step = (np.einsum("ka,ak->k", spread, score) * turn).real
    return step**2 / abs(spread[:, row])
