"""A start for the views' phases, where they differ by more than small steps can make up.

A view in opposite phase has no gradient in its phase, so its offset or the pattern would stand in.
It also cancels the other views at a path's own direction, and the search then takes a sidelobe for
the path.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mpclib.estimators.corrections import blocks
from mpclib.estimators.grid import search_rings
from mpclib.estimators.joint import solve_weights
from mpclib.estimators.objective import State
from mpclib.operators.matched_filter import Scanner

_LINEAR_RAD = 1.0  # a step on a linear model still covers five sixths of such a phase
# In phase, the views' peak is lower than the fitted path's energy, as it lies on a grid. Two paths
# that pass for one, each in its own view, could at most double it.
_HIDDEN = 2.0


def hidden_path(empty: State, rival: float) -> State | None:
    """The state with the strongest path alone, if the views' phases have hidden that from the
    search, whose best path gained the energy `rival`.
    """
    if empty.steering.arrival is not empty.steering:  # the map has no departure or Doppler shift
        return None
    scanner = Scanner(empty.steering, search_rings(empty.steering))
    power = scanner.power_in_phase(empty.data)
    if power.max() < _HIDDEN * rival:
        return None
    theta = np.array([[*scanner.places(*np.divmod(power.argmax(), power.shape[1])), 0]])
    trial = empty.saved()
    trial.add(theta)
    solve_weights(trial)
    return trial


def in_phase(state: State) -> State:
    """The state with each view's phase where the paths fit best, if some view's is far from it."""
    by_view = np.vecdot(state.data - state.plain_residual(), state.data).sum(axis=1)
    phase_rad = np.angle(by_view * by_view[abs(by_view).argmax()].conj())
    if abs(phase_rad).max() < _LINEAR_RAD:
        return state
    state = state.saved()
    phase = replace(blocks(state.instrument.stated)["phase"], values=phase_rad - phase_rad.mean())
    corrections = state.instrument.corrections | {"phase": phase}
    state.use(replace(state.instrument, corrections=corrections))
    solve_weights(state)
    return state
