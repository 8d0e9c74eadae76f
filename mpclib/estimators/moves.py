"""The trial states that the loop compares: each function here proposes one, and none decides."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mpclib.estimators.background import Background
from mpclib.estimators.batches import is_costly
from mpclib.estimators.calibrate import calibrate
from mpclib.estimators.corrections import BY_VIEW
from mpclib.estimators.dense import Dense
from mpclib.estimators.fit import energy
from mpclib.estimators.noise import MANY_ELEMENTS
from mpclib.estimators.objective import State
from mpclib.estimators.refit import fit_background
from mpclib.estimators.schedule import BATCH, FINALLY, ROUGHLY, disturbed, revisit
from mpclib.estimators.verdicts import drop_rays, losses, settle, verdicts_can_wait
from mpclib.operators.matched_filter import Scanner
from mpclib.operators.steering import DELAY
from mpclib.operators.theta import delay_cells, separations

_SLIGHT = 0.1  # of the residual: fresh paths with less energy hardly change the corrections
_WEAK = 7  # prices: the tallest peaks of a background whose level was underrated
# In the simulated rooms, a strong path's imitations come within 0.004 beams, and true neighbours no
# nearer than 0.02.
_EXACT_CELLS = 0.01
# What a poor instrument leaves of a path's energy, and how far its echoes reach.
_FAINT, _NEAR_CELLS = 0.05, 8


def improved(
    trial: State, white: bool, strict: bool = False, rival: float = 0.0, new: bool = True
) -> State:
    """The trial, refitted and judged: around its fresh paths if those are what is `new`, or else
    throughout.

    The background stays as it is if it is `white`. The best fresh path gained the energy `rival`.
    """
    trial.fresh &= new
    drop_rays(trial)
    doubtful = disturbed(trial) if trial.fresh.any() else trial.everyone
    # A costly list stops after a small step, and a strict verdict would come before a split pays.
    fine = strict and is_costly(trial.steering, len(trial))
    revisit(trial, doubtful, FINALLY if fine else ROUGHLY)
    waits = not trial.instrument.corrections or _corrections_can_wait(trial, rival)
    if white and not strict and waits and verdicts_can_wait(trial):
        trial.postpone_synthesis()
        return trial
    # Further paths leave a white background white.
    if white or (trial.fresh.any() and not trial.background.parts):
        trial.measure()
    else:
        fit_background(trial)
    if waits:
        settle(trial, doubtful, strict or not trial.method.joint)
        return trial
    for _ in range(2):
        spared = BY_VIEW if white else tuple(trial.instrument.corrections)
        calibrate(trial, rival, spared)
        # Under another law most paths gain or lose a curvature, which the corrections must then
        # follow.
        changed = settle(trial, trial.everyone, strict or not trial.method.joint)
        if new or 2 * changed.sum() < len(changed):
            break
    return trial


def _corrections_can_wait(trial: State, rival: float) -> bool:
    """They can if the fresh paths are slight. In a costly round, they wait until a further step may
    gain more than the best of those paths, or until paths explain little of a large residual.
    """
    slight = 0 < trial.energies @ trial.fresh < _SLIGHT * energy(trial.running_residual())
    if slight and is_costly(trial.steering, len(trial)) and trial.is_far_above_noise:
        return False
    if is_costly(trial.steering, trial.fresh.sum()):
        return 2 * rival >= trial.instrument.slack
    return slight


def refitted(state: State, scanner: Scanner | None) -> State:
    """The paths, the instrument and, with a `scanner`, the background, fitted in turn until they
    stand still.
    """
    trial = state.saved()
    joint = state.method.joint
    trial.fresh[:] = False
    # Under a cap, the background is really the paths left out, and is no reason to doubt those that
    # are in.
    capped = trial.is_capped and scanner is not None
    if joint:  # needless paths slow the fit down
        settle(trial, trial.everyone, not capped)
    objective = trial.objective()
    for turn in range(1 if capped or (joint and scanner is None) else 3):
        if scanner is not None:
            unasked = capped and is_costly(trial.steering, BATCH) and trial.options.dmc == "auto"
            _with_background(trial, None if turn or unasked else scanner)
            trial.needed &= trial.whitener is None
        revisit(trial, trial.everyone, FINALLY)
        calibrate(trial)
        revisit(trial, settle(trial, trial.everyone, not capped), FINALLY)
        before, objective = objective, trial.objective()
        if before - objective < trial.price + len(trial):
            break
    return trial


def polished(state: State, before: State) -> State:
    """Only the paths that are new or have moved since `before`, fitted to their last digits."""
    trial = state.saved()
    trial.fresh[:] = False
    revisit(trial, ~np.isin(trial.theta[:, DELAY], before.theta[:, DELAY]), FINALLY)
    return trial


def _with_background(trial: State, scanner: Scanner | None) -> None:
    """Fit the background, and once more if paths then turn out to be rays of it."""
    count = len(trial)
    fit_background(trial, scanner)
    drop_rays(trial)
    if len(trial) < count:
        fit_background(trial, scanner)


def weak(state: State, refit: State) -> np.ndarray:
    """A mask of the paths that may be peaks of the background that a `refit` saw, even if it lost
    to them.
    """
    return _suspects(state, refit, lambda: losses(state) < _WEAK)


def faint(state: State) -> np.ndarray:
    """A mask of those that may be what the instrument leaves of a stronger one."""
    delay_ns, energies = state.theta[:, DELAY], state.energies
    near = delay_cells(state.steering, delay_ns, delay_ns) < _NEAR_CELLS
    return _suspects(state, state, lambda: energies < _FAINT * (near * energies).max(axis=1))


def echoes(state: State) -> np.ndarray:
    """A mask of those that may imitate a response, since they come from exactly a stronger one's
    direction.
    """
    energies = state.energies
    in_angle = separations(state.steering, state.theta)[1].max(axis=0)
    # As their errors grow.
    exact = _EXACT_CELLS * np.sqrt(_FAINT * energies.max(initial=0) / (energies + 1e-200))
    follows = in_angle < exact.clip(_EXACT_CELLS, 10 * _EXACT_CELLS)[:, None]
    follows &= energies[:, None] < energies
    # A response shows on the strongest path, if on any.
    shown = (follows & (in_angle < _EXACT_CELLS))[:, state.strongest(1)].any()
    # A costly list would take minutes to recover the true paths among them. Without the strongest
    # one's followers, the response is free to move, and the other false ones then fade.
    if is_costly(state.steering, len(state)):
        follows = follows[:, state.strongest(1)]
    return follows.any(axis=1) & shown & state.calibrates


def is_one_arrival(state: State) -> bool:
    """Whether nearly all the paths' energy lies within a cell of the strongest one's delay."""
    delay_ns, energies = state.theta[:, DELAY], state.energies
    late = delay_cells(state.steering, delay_ns, delay_ns) > 1
    return bool(len(state)) and bool(late[energies.argmax()] @ energies < _FAINT * energies.sum())


def _suspects(state: State, refit: State, test: Callable[[], np.ndarray]) -> np.ndarray:
    # On many elements, no list of paths takes up a background or a flaw without leaving a trace in
    # the residual.
    many = MANY_ELEMENTS * (3 if state.instrument.corrections else 1)
    if len(state) < 2 or (state.data[..., 0].size >= many and not _has_a_trace(refit)):
        return ~state.everyone
    return test() & (state.energies < state.energies.max())


def _has_a_trace(state: State) -> bool:
    """Whether its background gains a path's price. A crowd that is still settling leaves less."""
    white = state.saved()
    white.background = Background(Dense(state.floor))
    return state.whitener is not None and state.objective() < white.objective() - state.price


def without(state: State, dropped: np.ndarray, scanner: Scanner | None) -> State:
    """The other paths, once they have taken over what they can.

    With a `scanner`, so have the background and the corrections that are in force.
    """
    trial = state.saved()
    trial.remove(dropped)
    trial.fresh[:] = trial.needed[:] = False
    revisit(trial, trial.everyone, ROUGHLY)
    if scanner is None:
        trial.measure()
    else:
        _with_background(trial, scanner)
        calibrate(trial, spared=tuple(trial.instrument.corrections))
    return trial
