"""Self-calibration: the moves that change the instrument's corrections, always together with the
paths.

Taking turns would fail, because a false path takes up an error before the calibration sees it. In a
joint step the other paths say whether an error is shared, and a path that the corrections can stand
in for is then dropped.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mpclib.estimators.batches import affordable, is_costly
from mpclib.estimators.corrections import BY_TONE, Correction, blocks, price_share
from mpclib.estimators.equations import linearise
from mpclib.estimators.fit import energy
from mpclib.estimators.joint import bounded_step, solve_weights
from mpclib.estimators.objective import State
from mpclib.estimators.posterior import DAMPING, Posterior, promise, solve
from mpclib.estimators.schedule import BATCH, ROUGHLY, batches_of, revisit
from mpclib.estimators.windows import in_batches
from mpclib.model.paths import DB_PER_NEPER
from mpclib.operators.fisher import free_parameters, inverse
from mpclib.operators.steering import DELAY, DOPPLER
from mpclib.operators.theta import moved, separations

TESTED_PATHS = 8  # the strongest paths, on which a correction or a law is tested before it is tried
_STEPS = 12  # in one move; the next carries on from there
# The paths' `caution`, and the share of the step.
_ATTEMPTS = ((0.1, 1.0), (2.0, 1.0), (10.0, 0.4), (100.0, 0.1))
# The blocks that enter as exponents, and the size in nepers beyond which they could overflow.
_EXPONENTS, _ABSURD = ("pattern", "gain", "response", "sent", "elements"), 10
_LATEST_CELLS = 80  # of an echo: 12 m of cable at 1 GHz of bandwidth
_FEW_CABLES = 8  # one of so few holds enough of a path to pass for another
_OWN_CELLS = 2.0  # a path's main lobe and first sidelobe


def noise_level(state: State) -> float:
    """The power of white noise that disturbs the corrections as the background does.

    They lie at the strongest path's delay. There the residual holds their own error, so the cells
    beside it count.
    """
    theta = np.tile(state.theta[state.strongest(1)], (8, 1))
    theta[:, DELAY] += state.steering.resolution[DELAY] * np.r_[-5:-1, 2:6]
    around = np.quantile(state.noise.variance(state.steering, theta), 0.75)
    return float(max(around, energy(state.residual) / state.samples))


def promises(state: State, rival: float) -> dict[str, tuple[float, Correction]]:
    """For each block that is not in force, the energy that it would gain beyond its price, and its
    first prior.

    Paths that are still missing, of which the best would gain the energy `rival`, must not pass for
    an error.
    """
    noise, barred = noise_level(state), list(state.instrument.corrections)
    (in_delay,), apart = separations(state.steering, state.theta[state.strongest(1)], state.theta)
    (in_angle,) = apart.min(axis=0)
    if rival:
        # On many elements such errors make no peak and can wait.
        barred += ["positions"] + ["cables"] * (state.steering.offset_m.shape[1] > _FEW_CABLES)
        # These tests take time. Such an error first shows as a drift or in the elements' gains.
        if is_costly(state.steering, BATCH) and not state.instrument.corrections:
            barred += ["bow", "coupling"]
        if _share_of_error(state, in_delay < _OWN_CELLS, _by_element, noise, rival) <= 1 / 2:
            barred.append("elements")
    state = with_likeliest_echo(state)
    possible = blocks(state.instrument.stated)
    absent = [name for name in possible if name not in barred]
    equations = linearise(state, state.strongest(TESTED_PATHS), absent, jointly=False)
    found = {}
    for name in absent:
        gain, start = promise(name, possible[name], equations, noise)
        found[name] = noise * (gain - state.price * price_share(name)), start
    # A costly list takes too few steps to get rid of a response that stands in for true echoes.
    due = [name for name in found.keys() & BY_TONE if 0 < rival < found[name][0]]
    if due and is_costly(state.steering, len(state)):
        share = _share_of_error(state, in_angle < _OWN_CELLS, _by_tone, noise)
        found |= {name: (share * found[name][0], found[name][1]) for name in due}
    return found


def with_likeliest_echo(state: State) -> State:
    """The same state, with the delay at which an echo that is not yet in force
    would gain the most.
    """
    if "echo" in state.instrument.corrections:
        return state
    score = _by_tone(state, state.data - state.plain_residual(), state.filtered)
    cells = np.fft.fftfreq(8 * len(score), 1 / len(score))
    power = abs(np.fft.ifft(score, len(cells))) * ((cells > 1) & (cells < _LATEST_CELLS))
    state = state.saved()
    state.instrument = replace(state.instrument, echo_cells=cells[power.argmax()])
    return state


def _by_element(state: State, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The inner products (views, elements) of two cubes."""
    elements = state.steering.offset_m.shape[1]
    return np.vecdot(left, right).reshape(len(left), -1, elements).sum(axis=1)


def _by_tone(_: State, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left.conj() * right).sum(axis=(0, 1))


def _share_of_error(
    state: State,
    first: np.ndarray,
    inner: Callable[..., np.ndarray],
    noise: float,
    rival: float = 0.0,
) -> float:
    """How much of what the paths under a mask leave is an error of each element, or of each tone,
    as the `inner` products are taken.

    At one delay, a gain for each element explains any wavefront. In one direction, a gain for each
    tone explains any echoes. So the error must show on the other paths too or, if those are too
    weak to tell, be spread so evenly that no `rival` path stands out from it.
    """
    residual, near = state.plain_residual(), state.synthesised(first)
    (score, own), (other_score, other) = (
        [inner(state, one, data) for data in (residual, one)]
        for one in (near, state.data - residual - near)
    )
    gain = float((abs(score) ** 2 / (own.real + noise)).sum())
    # Wiener's: a horn sees a path in few of its pointings.
    error = score / (own.real + noise * own.real.sum() / gain)
    expected = (abs(error) ** 2 * other.real).sum()
    seen = np.vdot(error, other_score).real
    if expected > state.price * noise:
        return float(np.clip(seen / expected, 0, 1))
    return float(rival < state.price * (gain / np.count_nonzero(own) + noise))


def dead_elements(state: State) -> np.ndarray:
    """A mask (views, elements) of those that record noise alone, where the paths would lie 7 dB
    above it.
    """
    model = state.data - state.plain_residual()
    recorded = _by_element(state, state.data, state.data).real
    expected = _by_element(state, model, model).real
    looks = state.steering.shape[1] / state.steering.offset_m.shape[1]
    noise = state.floor * looks * state.steering.sounder.live_tones.sum(axis=1, keepdims=True)
    return (recorded < 2 * noise) & (expected > 5 * noise)


def joint_paths(state: State) -> np.ndarray:
    """The strongest paths, those that a correction could most easily mimic, and the closest pairs,
    which mimic one.

    The elements' gains mimic a path as far as the energy lies at its delay; the response, in its
    direction.
    """
    in_delay, in_angle = separations(state.steering, state.theta)
    in_angle, energies = in_angle.min(axis=0), state.energies
    mimicry = (np.maximum([in_delay, in_angle], 1) ** -2 @ energies).max(axis=0)
    nearest = (np.hypot(in_delay, in_angle) + np.diag(np.full(len(state), np.inf))).min(axis=1)
    ranks = np.min([np.argsort(np.argsort(one)) for one in (-energies, -mimicry, nearest)], axis=0)
    return np.sort(np.argsort(ranks, kind="stable")[: affordable(state.steering, BATCH)])


def _posterior(state: State, chosen: np.ndarray, missing: float = 0.0) -> Posterior:
    """The joint step of the chosen paths and the corrections.

    The pattern and the views' offsets could take up a missing path beside each known one. They
    would then be wild in other directions, and leave the paths found there a whole turn of phase
    off in some view. Missing paths of the energy `missing` disturb them as noise of that power
    would, so their ceilings are lower by its ratio to the noise.
    """
    corrections, noise = dict(state.instrument.corrections), noise_level(state)
    for name in corrections.keys() & ("pattern", "offset"):
        ceiling = blocks(state.instrument.stated)[name].ceiling / max(missing / noise, 1)
        variance = np.minimum(corrections[name].variance, ceiling)
        corrections[name] = replace(corrections[name], ceiling=ceiling, variance=variance)
    return solve(linearise(state, chosen, list(corrections)), corrections, noise)


def calibrate(state: State, rival: float = 0.0, spared: tuple[str, ...] = ()) -> None:
    """Step until little is gained beside the energy `rival`, which a further path would gain.

    Paths and blocks that do not pay their price are dropped.
    """
    enough = rival if len(state) > BATCH else rival / 10  # steps on a few paths cost little
    # On a long, costly list a step takes as long as three rounds, and mostly gains far less.
    slack = enough / 2 if len(state) > BATCH and is_costly(state.steering, len(state)) else enough
    for _ in range(_STEPS):
        if not (len(state) and state.instrument.corrections):
            return
        state.refresh()
        chosen = joint_paths(state)
        posterior = _posterior(state, chosen, rival)
        gain = _take(state, posterior, chosen)
        state.measure()
        # A step that kept its promise has reached the optimum, unless the noise that it assumed has
        # gone with it.
        quieter = noise_level(state) < posterior.noise / 2
        left = gain if quieter else min(gain, abs(posterior.gain - gain))
        state.instrument = replace(state.instrument, slack=slack)
        # The other paths follow only roughly, which hides a little gain for each of them.
        small = max(enough, (state.price + len(state) - len(chosen)) * posterior.noise / 4)
        if left > 100 * small:  # too far from the optimum to judge anything
            continue
        evidence = posterior.evidence([one for one in posterior.corrections if one not in spared])
        idle = [name for name in evidence if evidence[name] < state.price]
        least = state.threshold * state.variance[chosen]
        if needless := posterior.needless(state.weights[chosen], least):
            # The corrections have yet to take those paths over, but a costly step can wait.
            left += state.energies[chosen[needless]].sum()
            state.drop(dict.fromkeys(chosen[needless].tolist(), "instrument"), state)
            if left < enough and is_costly(state.steering, len(state)):
                return
        elif idle:  # one can stand in for another, so those with any evidence go one by one
            baseless = [name for name in idle if evidence[name] < 2]
            state.use(state.instrument.without(baseless or idle[:1]))
        elif left < small:
            return


def _take(state: State, posterior: Posterior, chosen: np.ndarray) -> float:
    """Go as far along the step as lowers the objective. Returns the energy gained."""
    theta = state.theta[chosen]
    weights = state.weights[chosen]
    first = 2 * state.weights.shape[1]
    # The step reckons with more noise than the objective does, which would make the corrections
    # look cheap.
    level = state.background.weighted_energy(state.plain_residual()) / state.samples
    space = state.background.space
    level *= 1 if space is None else space.white_level_at(state.theta[state.strongest(1)])[0]
    paths = posterior.equations.places["paths"]
    occam = posterior.occam(max(level, state.lowest_floor))
    normal = inverse(posterior.spread[paths, paths])
    wanted = posterior.step[paths]
    gradient = (normal @ wanted).reshape(-1, len(chosen))

    def prior(corrections: dict[str, Correction]) -> float:
        return float(sum((one.values**2 / one.variance).sum() for one in corrections.values())) / 2

    penalty = prior(posterior.corrections)
    state.instrument = replace(
        state.instrument, corrections=posterior.corrections, penalty=penalty + occam
    )
    before = energy(state.residual) + posterior.noise * penalty
    saved = state.saved()
    for caution, share in _ATTEMPTS:
        change = bounded_step(state.steering, theta, weights, normal, gradient, caution)
        # The corrections make up for what the paths were not allowed to do.
        step = posterior.step + posterior.spread[:, paths] @ (normal @ (change.ravel() - wanted))
        corrections = posterior.stepped(step, share)
        exponents = corrections.keys() & _EXPONENTS
        if any(abs(corrections[name].values).max() > _ABSURD for name in exponents):
            continue
        of_all = posterior.equations.follow @ step
        of_all[:, chosen] = change
        state.theta = moved(state.steering, state.theta, share * of_all[first:])
        state.weights += share * (of_all[0:first:2] + 1j * of_all[1:first:2]).T
        penalty = prior(corrections)
        state.use(replace(state.instrument, corrections=corrections, penalty=penalty + occam))
        goal = before - posterior.noise * penalty
        if energy(state.residual) > goal - posterior.gain / 2 + state.price * posterior.noise:
            if len(chosen) < len(state):  # the others have yet to follow the elements
                revisit(state, state.everyone, ROUGHLY)
            else:  # a correction times an amplitude is not linear in both
                in_batches(state, batches_of(state, state.everyone), solve_weights)
            state.refresh()
        if energy(state.residual) < goal:
            return goal - energy(state.residual)
        state.restore(saved)
    return 0.0


def added_variance(state: State) -> np.ndarray:
    """What the corrections' own uncertainty adds to the variance of each real parameter, shape
    (parameters, K).

    A path outside the joint step gets what the strongest one does, in proportion to its power where
    it is a weight.
    """
    free = free_parameters(state.steering, state.theta, state.weights)
    if not (len(state) and state.instrument.corrections):
        return np.zeros(free.shape)
    chosen, first = joint_paths(state), 2 * state.weights.shape[1]
    posterior = _posterior(state, chosen)
    paths = posterior.equations.places["paths"]
    alone = inverse(posterior.equations.normal[paths, paths], DAMPING)
    own = (posterior.spread.diagonal()[paths] - alone.diagonal()).clip(0) * posterior.noise / 2
    own = own.reshape(-1, len(chosen))
    strongest = state.energies[chosen].argmax()
    power = np.vecdot(state.weights, state.weights).real
    added = np.tile(own[:, [strongest]], len(state))
    added[:first] = own[:2, strongest].mean() * power / power[chosen[strongest]]
    added[:, chosen] = own
    return added * free


def left_open(state: State, added: np.ndarray) -> np.ndarray:
    """`Calibration.path_std`, from the `added_variance` of the strongest path, where its own noise
    hides the least.
    """
    if not len(state):
        return np.zeros(DOPPLER + 1)
    strongest, first = state.energies.argmax(), 2 * state.weights.shape[1]
    variance = np.zeros(DOPPLER + 1)
    variance[state.steering.columns] = added[first:, strongest]
    part = abs(state.weights[strongest]).argmax()
    weight = state.weights[strongest, part]
    real, imag = added[2 * part : 2 * part + 2, strongest]
    relative = (real * weight.real**2 + imag * weight.imag**2) / abs(weight) ** 4
    return np.sqrt(np.append(variance[:DOPPLER], DB_PER_NEPER**2 * relative))
