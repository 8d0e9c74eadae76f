"""What may explain the residual in place of further paths: another steering law, or an error of the
instrument.

An error shows on every path, so its correction gains more than any one path that imitates it. A
true path shows once, and a correction that imitates it spoils the other paths, so there the path
gains more. Moves are therefore tried in the order of what they promise, and a candidate waits while
an alternative promises more than it does.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from mpclib.estimators import laws
from mpclib.estimators.batches import coupling_in_angle, is_costly
from mpclib.estimators.calibrate import dead_elements, noise_level, promises, with_likeliest_echo
from mpclib.estimators.corrections import BY_TONE, BY_VIEW, Correction
from mpclib.estimators.fit import Fit
from mpclib.estimators.objective import State
from mpclib.estimators.result import Move
from mpclib.estimators.view_phases import hidden_path, in_phase
from mpclib.model.sounder import MODELS
from mpclib.operators.steering import DELAY
from mpclib.operators.threads import each

# The energy that each would gain, and where it would start.
_Promises = Mapping[str, tuple[float, Correction | Fit]]
_QUIETER = 0.8  # a test that failed is repeated once the noise has fallen by 1 dB


class Alternatives:
    """It follows one series of rounds.

    In each, the *rival* of the alternatives is the energy that the best fresh path would gain.
    """

    def __init__(
        self, state: State, earlier: Alternatives | None = None, least: float = 0.0
    ) -> None:
        """The tests of an `earlier` series stand, as if they had been made in this one. What
        promises less than the energy `least` gets no try.
        """
        self._tests: dict[Move, Callable[[State, float], _Promises]] = {}
        if state.chooses_law:
            self._tests["law"] = lambda tested, _: laws.promises(tested)
        if state.calibrates:
            self._tests["instrument"] = promises
        self._promises: dict[Move, _Promises] = earlier._promises if earlier else {}
        self._noise: dict[Move, float] = earlier._noise if earlier else {}  # at the latest test
        self._least = least
        self._tried: dict[str, float] = {}  # the rival at the latest trial

    def trials(self, state: State, proposed: State, rival: float) -> Iterator[tuple[Move, State]]:
        """The states worth a try before the `proposed` one with its fresh paths, best first."""
        tested = state if len(state) else proposed
        if not len(tested):
            return
        if state.calibrates and len(state) and (dead := dead_elements(state)).any():
            trial, known = state.saved(), state.instrument.dead
            trial.use(replace(state.instrument, dead=dead if known is None else dead | known))
            yield "instrument", trial
        fresh = proposed.energies[proposed.fresh]
        costly = is_costly(state.steering, len(fresh))
        # Further steps may gain more than the path. A costly round takes them with its paths,
        # unless the best of those waits for them.
        rough = 0 < 2 * rival < min(state.instrument.slack, self._tried.get("steps", np.inf))
        if rough and not (costly and fresh.max() >= rival):
            self._tried["steps"] = rival
            yield "instrument", state.saved()
        # Few of a costly round's paths wait for a promise, so only the best of them counts.
        typical = np.median(fresh.clip(max=rival)) if len(fresh) else 0
        self._test(tested, rival, rival if costly else typical)
        least = max(rival, self._least)
        while due := {name: one for name, one in self._pending(rival).items() if one[0] > least}:
            trial = tested.saved()
            best = max(due, key=lambda name: due[name][0])
            self._tried[best] = rival
            if isinstance(start := due[best][1], Fit):
                trial.remove((trial.energies < trial.energies.max()) & (tested is proposed))
                laws.adopt(trial, start)
                yield "law", trial
                continue
            # The views' corrections cost little, and others would stand in for them if they stayed
            # out.
            woken = {
                name: block
                for name, (gain, block) in self._promises["instrument"].items()
                if isinstance(block, Correction)
                and (name in BY_VIEW or (name in due and gain > due[best][0] / 2))
            }
            self._tried |= dict.fromkeys(woken, rival)
            if "phase" in woken and not len(state):
                trial = hidden_path(state, rival) or trial
            trial = with_likeliest_echo(trial) if "echo" in woken else trial
            corrections = trial.instrument.corrections | woken
            trial.instrument = replace(trial.instrument, corrections=corrections)
            yield "instrument", in_phase(trial) if "phase" in woken else trial

    def _test(self, state: State, rival: float, typical: float) -> None:
        """Renew the promises that could matter beside fresh paths of this `typical` energy."""
        noise, due = noise_level(state), []
        for move in self._tests:
            most = max((gain for gain, _ in self._promises.get(move, {}).values()), default=0)
            before = self._noise.get(move, np.inf)
            matters = typical < 2 * max(most, state.price * before)
            if matters and (most > 0 or noise < _QUIETER * before or not rival):
                due.append(move)
        found = each(lambda move: self._tests[move](state, rival), due)
        self._promises |= zip(due, found, strict=True)
        self._noise |= dict.fromkeys(due, noise)

    def renew(self) -> None:
        """Forget the promises, which one that was kept has made void."""
        self._promises, self._noise = {}, {}

    def hold_back(self, proposed: State, rival: float) -> np.ndarray:
        """Remove the fresh paths that might only imitate what is pending, and
        return their delays.
        """
        # Further paths from one direction hide a response for good, and a curved wave breaks into
        # ever more plane ones.
        pending, energies = self._pending(rival), proposed.energies
        by_law, by_response = (
            max((pending[name][0] for name in pending.keys() & names), default=0)
            for names in (MODELS, BY_TONE)
        )
        # A response's error lies in the paths' directions, in proportion to their energies.
        if is_costly(proposed.steering, proposed.fresh.sum()):
            near = coupling_in_angle(proposed.steering, proposed.theta, proposed.theta)
            by_response *= near**2 @ energies / energies.sum()
        most = np.maximum(by_law, by_response).clip(max=rival)
        waiting = proposed.fresh & (energies > 0) & (energies < most)
        waiting_ns = proposed.theta[waiting, DELAY]
        proposed.remove(waiting)
        return waiting_ns

    def _pending(self, rival: float) -> _Promises:
        """Those that have not been tried since the rounds gained four times as much."""
        everything = (item for found in self._promises.values() for item in found.items())
        return {name: one for name, one in everything if 4 * rival < self._tried.get(name, np.inf)}
