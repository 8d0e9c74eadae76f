"""Dropping paths: those that do not pay their price, and those that one of the paper's rules
forbids.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from mpclib.estimators.batches import COUPLED, coupling, is_costly
from mpclib.estimators.clusters import are_rays
from mpclib.estimators.evidence import gather, irreplaceable, offenders, switch_optional
from mpclib.estimators.fit import energy
from mpclib.estimators.objective import State
from mpclib.estimators.result import Rule
from mpclib.estimators.schedule import (
    ROUGHLY,
    batches_of,
    hand_over,
    neighbours,
    refine_fresh,
    revisit,
)
from mpclib.estimators.windows import in_batches
from mpclib.model.geometry import direction
from mpclib.operators.steering import directions

_SETTLING_CYCLES = 12
_IDLE = 0.1  # of its price: a path that adds so little to its neighbours only slows the search down
# Dense multipath that comes from all sides is up to this much stronger in a beam than on average.
_EXTENDED = 2.0
# `irreplaceable` is too large by this factor for two equal paths, and by less for unequal ones.
_OVERSTATED = 4.0


def drop_rays(state: State) -> None:
    """Drop the paths that belong to a dense cluster."""
    if (space := state.background.space) is not None:
        gone = [(one.azimuth_deg, one.elevation_deg, one.gain_db) for one in state.rejections]
        azimuth_deg, elevation_deg, gain_db = np.reshape(gone, (-1, 3)).T
        towards = np.vstack([directions(state.theta), direction(azimuth_deg, elevation_deg)])
        magnitudes = np.append(state.magnitudes, 10 ** (gain_db / 20) / state.scale)
        rays = are_rays(space.clusters, state.steering, towards, magnitudes)[: len(state)]
        state.drop(dict.fromkeys(np.flatnonzero(rays).tolist(), "power"), state)


def verdicts_can_wait(state: State) -> bool:
    """A costly round that still finds many paths finds strong ones, of which hardly one fails.

    The paper's rules cannot wait, and nor can a curvature or a polarisation, for which false paths
    would stand in.
    """
    plain = state.method.joint and not (state.is_ruled or _has_optional_parameters(state))
    return plain and is_costly(state.steering, state.fresh.sum())


def _has_optional_parameters(state: State) -> bool:
    return state.steering.parts > 1 or state.steering.model == "spherical"


def settle(state: State, doubtful: np.ndarray, strict: bool) -> np.ndarray:
    """Judge the paths under a mask, refit around whatever changed, and repeat there until nothing
    does.

    While neighbours are still missing, a joint fit has large variances everywhere: only `strict`
    applies them all. Returns a mask of the paths that were refitted, which is done only roughly.
    """
    touched, unjudged = ~state.everyone, state.saved()
    for cycle in range(_SETTLING_CYCLES if strict else 4):  # the next round carries on
        switched, verdicts = _examine(state, doubtful, strict, optional=cycle < 4)
        before = state.saved()
        verdicts = _confirmed(state, verdicts, strict)
        dropped = np.isin(np.arange(len(state)), list(verdicts))
        if not (switched | dropped).any():
            break
        doubtful = neighbours(state, switched | dropped)[~dropped]
        touched = touched[~dropped] | doubtful
        state.drop(verdicts, before)
        if state.method.revisit is None:
            refine_fresh(state, switched[~dropped] & state.fresh)
        revisit(state, doubtful, ROUGHLY)
        if switched.any():
            state.measure()
    if not (strict or state.is_ruled) and _is_spoilt(state, unjudged):
        state.restore(unjudged)
        return ~state.everyone
    return touched


def _is_spoilt(state: State, unjudged: State) -> bool:
    """Whether the verdicts cost more likelihood than they save in prices, by more than a rough fit
    leaves open.

    They assume that the neighbours make up for a change, which in a tight cluster can take more
    steps than a costly list gets in a round.
    """
    if not is_costly(state.steering, len(state)):
        return False
    saved = state.price * (len(unjudged) - len(state) + 1) + ROUGHLY * len(state)
    return energy(state.residual) > energy(unjudged.residual) * np.exp(saved / state.samples)


def _examine(
    state: State, doubtful: np.ndarray, strict: bool, optional: bool
) -> tuple[np.ndarray, dict[int, Rule]]:
    """A mask of the paths whose optional parameters were switched, and the rule that each offender
    breaks.
    """
    switched = np.zeros(len(state), bool)
    strongest = state.magnitudes.max(initial=0)
    batches = batches_of(state, doubtful)
    optional &= _has_optional_parameters(state)

    def work(subset: State) -> tuple[dict[Rule, np.ndarray], np.ndarray | bool]:
        evidence = gather(subset, state.noise)
        if (angular := state.noise.angular) is not None:
            # An extended source looks like dense multipath from one side. Its strongest wave still
            # stands for it.
            excess = (angular(subset.theta) / _EXTENDED * (subset.magnitudes == strongest)).clip(1)
            evidence = replace(
                evidence,
                variance=evidence.variance / excess,
                covariances=evidence.covariances / excess[:, None, None],
            )
        broken = offenders(subset, evidence, state.options, state.threshold, strongest)
        if "relative variance" in broken and state.method.joint:
            loss = irreplaceable(evidence) / min(state.price, state.threshold)
            doubted = (loss < 1) | (broken["relative variance"] & (loss < _OVERSTATED))
            broken["relative variance"] = doubted & ~subset.needed if strict else loss < _IDLE
        return broken, optional and switch_optional(
            subset, evidence, subset.movable, state.price / 2
        )

    verdicts: dict[int, Rule] = {}
    findings = in_batches(state, batches, work, with_residual=optional or state.options.fov_check)
    for batch, (broken, changed) in zip(batches, findings, strict=True):
        switched[batch] = changed
        # Once it is refitted, it may explain far more, and the views may share it in another way.
        for rule in broken.keys() & ("power", "field of view"):
            broken[rule] &= ~switched[batch]
        for rule, mask in reversed(broken.items()):
            verdicts |= dict.fromkeys(batch[mask].tolist(), rule)
    return switched, verdicts


def _confirmed(state: State, verdicts: dict[int, Rule], strict: bool) -> dict[int, Rule]:
    """Those to act on. A split pair fails together, so only the weakest path of a neighbourhood
    goes in one cycle.
    """
    dropped, spared = np.zeros((2, len(state)), bool)
    weakest_first = sorted(verdicts, key=state.magnitudes.__getitem__)
    for k in weakest_first:
        if spared[k]:
            continue
        coupled = coupling(state.steering, state.theta[[k]], state.theta)[0] > COUPLED
        on_trial = verdicts[k] == "relative variance" and state.method.joint
        if on_trial and not hand_over(state, k, coupled & ~dropped):
            # Before that, the neighbours that could take over may still be missing.
            state.needed[k] = strict
        else:
            dropped[k], spared = True, spared | coupled
    return {k: verdicts[k] for k in weakest_first if dropped[k]}


def losses(state: State) -> np.ndarray:
    """By how many prices (K,) the likelihood would fall without each path, to first order."""
    found, batches = np.zeros(len(state)), batches_of(state, state.everyone)
    gathered = in_batches(state, batches, partial(gather, noise=state.noise), with_residual=False)
    for batch, evidence in zip(batches, gathered, strict=True):
        found[batch] = irreplaceable(evidence) / state.price
    return found
