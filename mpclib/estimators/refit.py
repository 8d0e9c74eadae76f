"""The move that fits the background: of several structures for C, the one with the lowest objective
stays.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mpclib.estimators.background import Background, find_lobes
from mpclib.estimators.clusters import ClusterFit, beam_deg
from mpclib.estimators.dense import TIED, Dense, fit_dense
from mpclib.estimators.noise import FEW_ELEMENTS, channel_power, smoothing_cells
from mpclib.estimators.objective import State
from mpclib.model.sounder import live_band, tone_gains
from mpclib.operators.matched_filter import Scanner
from mpclib.operators.steering import DELAY

_FINEST_BEAM_DEG = 2.0  # the work of a fit in space grows with the fourth power of the aperture


def fit_background(state: State, scanner: Scanner | None = None) -> None:
    """Refit it to the residual, and whiten by it.

    With a `scanner`, its lobes in space are sought afresh.
    """
    state.measure()
    residual, sounder = state.plain_residual(), state.steering.sounder
    gain = tone_gains(sounder)
    dense = _dense(state, gain)
    choices = [Background(Dense(state.floor)), state.background]
    if whitener := dense.whitener(gain, None):
        # Its columns are orthogonal, so their lengths give the determinant.
        lengths = np.concatenate([np.linalg.norm(block, axis=0) for block in whitener.blocks])
        size = -2 * np.log(lengths).sum() / live_band(sounder).sum()
        choices.append(Background(dense, whitener, size))
        space = state.background.space
        if scanner and not dense.modes[:, TIED].all() and _wants_space(state, scanner):
            reduced = state.steering.beams is not None
            fit = ClusterFit(scanner if reduced else scanner.following(state.steering))
            sure, seen = fit.clusters(
                state.steering.to_elements(residual), state.floor, state.price
            )
            space = replace(find_lobes(fit, state.steering, seen), clusters=sure)
        if space is not None:
            space = space.fitted(whitener, residual, dense.floor)
            choices.append(Background(dense, whitener, size, space))

    def objective(background: Background) -> float:
        state.background = background
        return state.objective()

    state.background = best = min(choices, key=objective)
    if state.method.joint:
        projector = state.projector
        state.whiten(best.whitener if projector is None else best.dense.whitener(gain, projector))
    state.measure()


def _wants_space(state: State, scanner: Scanner) -> bool:
    """Unasked, it is left out where it would take minutes, or where most beams were thrown away."""
    affordable = beam_deg(scanner) > _FINEST_BEAM_DEG and state.projector is None
    dmc = state.options.dmc
    return state.method.joint and (dmc == "angle-delay" or (dmc == "auto" and affordable))


def _dense(state: State, gain: np.ndarray) -> Dense:
    live, tones = channel_power(state.steering) > 0, gain.shape[1]
    elements = int(live.sum(axis=1).max())
    floors = state.given_floor or max(state.lowest_floor, state.floor / 100), state.floor
    # A short mode would swallow a path that is still missing. It is allowed where nothing else
    # stands for a misfit or for the paths beyond a cap, and many elements can tell it from a path.
    with_misfit = state.options.dmc == "auto" and state.method.joint
    needed = not with_misfit or state.is_capped
    short = needed and elements >= FEW_ELEMENTS
    shortest_cells = 0.05 if short else max(smoothing_cells(elements, tones) // 2, 2)
    delay = state.theta[:, DELAY] / state.steering.sounder.window_ns
    power = state.energies / state.samples * with_misfit
    start = replace(state.background.dense, paths=np.array([delay, power]))
    return fit_dense(state.plain_residual(), gain, live, start, floors, shortest_cells, state.price)
