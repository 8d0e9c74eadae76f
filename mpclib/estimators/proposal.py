"""The first step of a round: new paths, from the peaks of the map or by splitting a known path.

The map cannot show a second path inside the resolution cell of a known one. A path that stands for
two has moved to their centre and taken up most of both, so the residual shows only a faint ring
around it. A probe p beside it gains |p^H r|^2 / |P p|^2, where P removes all that the known paths
can do by moving and by changing their amplitudes. The map divides by |p|^2 instead, which is many
times larger.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from mpclib.estimators.batches import (
    COUPLED,
    coupling,
    coupling_in_angle,
    is_costly,
    uncoupled_batches,
)
from mpclib.estimators.candidates import Search
from mpclib.estimators.fit import CHANGE_TOLERANCE, GRADIENT_TOLERANCE, Fit, energy
from mpclib.estimators.objective import State
from mpclib.estimators.schedule import batches_of, place
from mpclib.estimators.windows import in_batches
from mpclib.operators.algebra import Atoms
from mpclib.operators.fisher import free_parameters, inverse
from mpclib.operators.theta import cell_sizes, moved

# A coupling: what is left of two paths that were fitted as one peaks within 1.4 cells of it.
_RING = 0.7
# Of what a refined pair gains, a probe on one axis shows about 0.7, and in a cluster this share.
_PROBE_LOSS = 0.3
_OFFSET_CELLS = 0.25  # so near that two opposite probes give the derivative to a few percent
# What the known paths leave of a probe's energy is computed only to within this share.
_ROUNDING = 1e-3


def _unsettled(state: State, theta: np.ndarray) -> np.ndarray:
    """The energy (n,) that paths `theta` could gain from what the corrections have yet to fit.

    That lies on the known paths, in proportion to their energy. A weaker candidate must wait: the
    next step would make it a companion that no later step removes. An error of the response lies in
    the known paths' directions at any delay.
    """
    if not state.instrument.slack:
        return np.zeros(len(theta))
    reach = coupling_in_angle if "response" in state.instrument.corrections else coupling
    share = reach(state.steering, theta, state.theta) ** 2 @ state.energies / state.data_energy
    return state.instrument.slack / 2 * share


@dataclass(frozen=True)
class Proposer:
    """It adds to a state's paths, up to the most that it may have."""

    search: Search
    _probed: dict[tuple[object, ...], tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    def propose(self, state: State, last: bool = False) -> float:
        """Add and place fresh paths. Returns the energy that the best of them gains, or 0 if there
        is none. The round may be the `last`.
        """
        room = state.most - len(state)
        # Near a cap, small rounds let a strong path that another one hid still get in.
        count = min(self.search.options.paths_per_round, room, max(room // 2, state.most // 12, 1))
        self.search.follow(state.steering)
        filtered = state.steering.to_elements(state.filtered)
        space = state.background.space
        angular = None if space is None else space.level_map()
        peaks = self.search.candidates(filtered, state.noise, angular, count)
        known = state.saved()
        if len(new := state.add(peaks)):
            place(state, new)
        energies = state.energies[new]
        # While a round still finds many peaks, they gain more than splits would, and probing is
        # slow. Before the search may end, as when no peak pays, every path is probed.
        ringed = coupling(state.steering, known.theta, peaks).max(axis=1, initial=0) > _RING
        ringed &= not is_costly(state.steering, len(peaks))
        ringed |= last or (energies < state.threshold * state.variance[new]).all()
        splits, gain = self._splits(known, ringed)
        # A peak and a split near each other are two cures for one misfit, and the better is taken.
        near = coupling(state.steering, splits, state.theta[new]) > COUPLED
        best = min(energies.max(initial=0), energy(known.residual) - energy(state.residual))
        better = np.flatnonzero(gain > (near * energies).max(axis=1, initial=0))[:count]
        best = float(max(best, gain[better].max(initial=0), 0))
        better = better[gain[better] >= _unsettled(known, splits[better])]
        waiting = near[better].any(axis=0) | (energies < _unsettled(known, state.theta[new]))
        self.search.withdraw(waiting)
        state.remove(np.isin(np.arange(len(state)), new[waiting]))
        placed = state.fresh
        state.add(splits[better][: state.most - len(state)])
        state.fresh[: len(placed)] = placed
        return best

    def _splits(self, state: State, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Second paths `theta` beside the chosen ones, best first and uncoupled, and the energy
        that each would gain.

        Only a joint fit can move both to their places.
        """
        theta, gain = state.theta.copy(), np.zeros(len(state))
        if not state.method.joint or not chosen.any():
            return theta[:0], gain[:0]
        least = _PROBE_LOSS * state.threshold * state.variance
        # A batch that has not moved since it was last probed would give nearly the same answer.
        batches = {
            (state.steering, state.whitener, state.theta[one].tobytes()): one
            for one in batches_of(state, chosen)
        }
        new = {key: batch for key, batch in batches.items() if key not in self._probed}
        self._probed.update(zip(new, in_batches(state, [*new.values()], best_splits), strict=True))
        for key, batch in batches.items():
            theta[batch], gain[batch] = self._probed[key]
        best = np.argsort(-gain)
        if len(best := best[gain[best] > least[best]]):
            best = best[uncoupled_batches(state.steering, theta[best])[0]]
        return theta[best], gain[best]


def best_splits(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """For each path, the best of the probes on either side of it on each axis: its `theta`, and the
    energy gained.
    """
    steering, count = fit.steering, len(fit)
    axes = free_parameters(steering, fit.theta, fit.weights)[2 * fit.weights.shape[1] :].all(axis=1)
    steps = np.eye(axes.size)[axes, :, None] * cell_sizes(steering, fit.theta) * _OFFSET_CELLS
    probes = [moved(steering, fit.theta, step) for step in (*steps, *-steps)]
    theta = np.concatenate([fit.theta, *probes])
    weights = np.tile(fit.weights, (1 + 2 * len(steps), 1))
    atoms = Atoms(steering, theta, weights, fit.whitener, slopes=False)
    gram = atoms.gram(GRADIENT_TOLERANCE)
    gram = (weights.T.conj()[..., None] * (gram * weights.T).sum(axis=2)).sum(axis=0)
    score = np.vecdot(weights, atoms.correlate(fit.residual, CHANGE_TOLERANCE).T)

    def known(rows: np.ndarray) -> np.ndarray:
        """The rows of the known paths' real unknowns, from the atoms': amplitude, phase, and a
        shift on each axis.
        """
        centre, ahead, behind = np.split(rows, [count, (1 + len(steps)) * count])
        return np.concatenate([centre, -1j * centre, ahead - behind])

    mixed = known(gram)
    # Each probe has two real unknowns, the real and the imaginary part of its amplitude.
    overlap = mixed[:, count:].conj().view(float)
    # At end-fire, opposite probes are the same atom.
    own = np.tile(gram.diagonal().real[:count], 2 + len(steps))
    taken = inverse(known(mixed.conj().T).real + np.diag(_ROUNDING**2 * own)) @ overlap
    pull = score[count:, None].view(float) - (known(score).real @ taken).reshape(-1, 2)
    overlap, taken = (one.reshape(len(one), -1, 2) for one in (overlap, taken))
    size = (1 + _ROUNDING) * gram.diagonal().real[count:, None, None] + 1e-200
    normal = size * np.eye(2) - overlap.transpose(1, 2, 0) @ taken.swapaxes(0, 1)
    gain = np.vecdot(pull, np.linalg.solve(normal, pull[..., None])[..., 0]).reshape(-1, count)
    return theta[(1 + gain.argmax(axis=0)) * count + np.arange(count)], gain.max(axis=0)
