"""How paths move: the single-path update for new ones, and the multi-path update for those that
they disturb.

Each function takes a mask of paths, and works through them in batches that hardly couple.
"""

from __future__ import annotations

import numpy as np

from mpclib.estimators.batches import COUPLED, affordable, coupled_batches, coupling, is_costly
from mpclib.estimators.fit import energy
from mpclib.estimators.joint import effort, refine, solve_weights
from mpclib.estimators.objective import State
from mpclib.estimators.paper_rules import place_on_grid
from mpclib.estimators.placement import (
    choose_among_aliases,
    choose_among_lobes,
    choose_among_mirrors,
    choose_polarisations,
)
from mpclib.estimators.windows import in_batches
from mpclib.operators.steering import CURVATURE
from mpclib.operators.theta import separations

_NEIGHBOURS = 14  # on a large array, only so many of its nearest neighbours try to take over a path
# From the real recordings: with less, their strongest echoes lose up to a dB to cancelling
# companions.
_COLOURED = 3.0
_WHITE = 2.0  # up to this many noise floors, the residual at a delay is still mostly white noise
# Paths solved together: the work per path grows with this, and the number of passes over the data
# falls.
BATCH = 40
# Gains in log-likelihood too small to pursue: for a new path, within a round, and at the end.
_PLACED, ROUGHLY, FINALLY = 0.002, 1.0, 0.05


def batches_of(state: State, chosen: np.ndarray) -> list[np.ndarray]:
    index, size = np.flatnonzero(chosen), affordable(state.steering, BATCH)
    return [index[members] for members in coupled_batches(state.steering, state.theta[index], size)]


def place(state: State, new: np.ndarray) -> None:
    """The single-path update, for all the candidates with these indices at once."""
    floor = state.floor
    choose_polarisations(state, new)
    choose_among_lobes(state, state.fresh, floor)
    if state.options.local_grid is not None:
        for k in new:
            place_on_grid(state, k, state.options.local_grid)
    refine_fresh(state, state.fresh)
    if (moved := choose_among_lobes(state, state.movable, floor)).any():
        refine_fresh(state, moved)
    if state.steering.parts > 1 and len(state.data) > 1 and state.steering.layout.front is None:
        batches = batches_of(state, state.fresh)
        if any(in_batches(state, batches, lambda subset: choose_among_mirrors(subset, floor))):
            refine_fresh(state, state.fresh)
    if any([choose_among_aliases(state, k, floor) for k in new]):
        refine_fresh(state, state.fresh)


def refine_fresh(state: State, chosen: np.ndarray) -> None:
    on_grid = state.options.local_grid is not None
    if on_grid and len(state.steering.columns) == CURVATURE:
        return

    def work(subset: State) -> None:
        steps = effort(subset, 3) if state.method.revisit is None else 2
        if state.method.joint and is_costly(subset.steering, len(subset)):
            steps = 1  # the joint fit that follows has narrower windows
        # The noise level still holds these paths' own power, so they must settle far below it.
        refine(
            subset,
            np.arange(len(subset)),
            subset.variance,
            _PLACED,
            steps,
            held=CURVATURE * on_grid,
        )

    in_batches(state, batches_of(state, chosen), work)


def revisit(state: State, chosen: np.ndarray, tolerance: float) -> bool:
    """The multi-path update. Says whether the paths were already where they belong."""
    if (update := state.method.revisit) is None:
        solve_weights(state)
        return False

    def work(subset: State) -> bool:
        # What lies well above the noise floor is not white, and misleads a joint fit more.
        variance = subset.variance
        excess = np.maximum(variance - _WHITE * state.floor, 0) * state.method.joint
        return update(subset, variance + _COLOURED * excess, tolerance)

    return all(in_batches(state, batches_of(state, chosen), work))


def neighbours(state: State, chosen: np.ndarray) -> np.ndarray:
    """A mask of the chosen paths and of those that couple with them."""
    return np.any(coupling(state.steering, state.theta[chosen], state.theta) > COUPLED, axis=0)


def disturbed(state: State) -> np.ndarray:
    """The paths that a fresh one's sidelobes reach above the noise, and those that couple with
    them.
    """
    strength = coupling(state.steering, state.theta, state.theta[state.fresh])
    reached = (strength**2 @ state.energies[state.fresh]) / np.pi**2 > 10 * state.variance
    return neighbours(state, reached | state.fresh)


def hand_over(state: State, k: int, neighbours: np.ndarray) -> bool:
    """Let the paths under a mask explain path k, if that loses less than its price.

    Says if it did.
    """
    group = np.flatnonzero(neighbours)
    if is_costly(state.steering, len(group)):
        in_delay, in_angle = separations(state.steering, state.theta[group], lobes=True)
        (cells,) = np.hypot(in_delay, in_angle.min(axis=0))[group == k]
        group = np.sort(group[np.argsort(cells)[:_NEIGHBOURS]])
    others = group != k

    def work(subset: State) -> bool:
        variance, trial = subset.variance, subset.saved()
        trial.remove(~others)
        if subset.steering.model == "spherical":  # it may have stood in for a neighbour's curvature
            least = subset.steering.least_curvature
            trial.theta[:, CURVATURE] = trial.theta[:, CURVATURE].clip(least)
        goal = energy(subset.residual) + min(state.price, state.threshold) * variance[~others][0]
        if len(trial):
            refine(trial, np.arange(len(trial)), variance[others], ROUGHLY, steps=20, goal=goal)
        if energy(trial.residual) > goal:
            return False
        subset.weights[~others] = 0
        subset.update(others, trial.theta, trial.weights, trial.residual)
        return True

    return in_batches(state, [group], work)[0]
