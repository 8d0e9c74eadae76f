"""The search for the objective's minimum, which the three estimators share.

Paths are collected in white noise first, because a background that is fitted early swallows those
not yet found. By the time that it is fitted, some paths may be pieces of it, or of an error of the
instrument, and no single removal gets rid of them. So they are dropped together, the search starts
again from there, and the lower objective wins.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import count, islice

import numpy as np

from mpclib.estimators.alternatives import Alternatives
from mpclib.estimators.batches import is_costly
from mpclib.estimators.candidates import Search
from mpclib.estimators.fit import energy
from mpclib.estimators.grid import search_rings
from mpclib.estimators.joint import solve_weights
from mpclib.estimators.moves import (
    echoes,
    faint,
    improved,
    is_one_arrival,
    polished,
    refitted,
    weak,
    without,
)
from mpclib.estimators.objective import State
from mpclib.estimators.outliers import BadTones, outlying_tones
from mpclib.estimators.proposal import Proposer
from mpclib.estimators.result import Move, Round, Stop, nmse_by_view
from mpclib.estimators.verdicts import losses
from mpclib.operators.matched_filter import Scanner
from mpclib.operators.steering import DELAY

# Rounds in one search without `max_paths`. The simulated rooms need up to 35 in white noise, and 5
# after that.
WHITE_BUDGET, BUDGET = 50, 8
# Work, in paths times samples. No swap starts once the earlier ones have taken a few seconds, or if
# each of its dozens of moves would take about one.
_SWAP_BUDGET, _LARGEST_SWAP = 5e6, 1e8
_FULL_ROUND = 40  # candidates; a smaller round counts as a part of one
_LEAST_ROUND = 8  # paths that such a round usually keeps
_FEW = 4  # paths; a try with more would cost as much as the run itself
# A share of the residual. In the simulated rooms, a round takes a fifth or more until near the end.
_STUCK = 0.1


def _is_costly(state: State) -> bool:
    return is_costly(state.steering, len(state))


def _not_worth_the_work(state: State) -> float:
    """A gain too small to go through a costly list again: a path's price, and the last digits of
    all the paths. It is 0 for other lists.
    """
    return _is_costly(state) * (state.price + len(state))


class Loop:
    """One run. `state` is the best so far, and `objective` is its value."""

    def __init__(self, state: State, progress: Callable[[Round], None] | None) -> None:
        self.state = state
        self.objective = state.objective()
        self.progress = progress
        steering = state.steering
        elements = steering if steering.beams is None else replace(steering, beams=None)
        self.scanner = Scanner(elements, search_rings(elements))
        threshold, kept = min(state.price, state.threshold), state.noise.gain > 0.5
        self.search = Search(self.scanner, state.options, threshold, kept, state.method.joint)
        self.proposer, self._work, self._spent = Proposer(self.search), 0, 0.0
        self._alternatives: Alternatives | None = None  # of the latest series of rounds
        self._exhausted = False  # whether the last round found nothing to keep
        self._view_energy = np.array([energy(view) for view in state.data])

    def run(self) -> Stop:
        """Leaves the result in `state`, and says why the search ended."""
        joint = self.state.method.joint
        stop = self._in_white_noise()
        collected = self.state
        # CLEAN and SAGE need a background only if a peak stands out at its own delay, but not from
        # the whole residual.
        hidden = stop == "noise floor" and self.search.found_peaks and collected.options.local_noise
        white = not (joint or hidden)
        refit = self._refit(white)
        # Under a cap, what follows the paths is their neighbours that were left out.
        misfit = "misfit" in self.state.background.parts and not self.state.is_capped
        if misfit and not self.state.instrument.corrections:
            self._calibrate_instead(collected)
        if white or stop in ("nmse", "rejections") or self.state.is_capped:
            return stop
        if not joint:
            return self._finish()
        done = stop == "noise floor" and self._exhausted and self._is_as_before(collected)
        swapped = self._swap(weak(self.state, refit))
        stop = swapped or (stop if done else self._finish())
        # A swap that won shows that the list holds pieces, however its own search ended.
        if swapped or stop == "noise floor":
            stop = self._swap(echoes(self.state), white=True) or stop
            stop = self._swap(faint(self.state)) or stop
        return stop

    def _in_white_noise(self) -> Stop:
        if len(self.state):  # the paths that the user gave
            solve_weights(start := self.state.saved())
            self._accept(improved(start, white=True), "paths", forced=True)
        start, stop = self.state, self._collect(white=True)
        if self._paths_instead(start):
            stop = self._collect(white=True)
        while stop == "noise floor" and self._mostly_an_error():
            stop = self._collect(white=True)
        if stop == "max paths" and self.state.method.joint:  # needless paths make room for others
            self._refit(white=True)
            stop = self._collect(white=True, strict=True)
        return stop

    def _mostly_an_error(self) -> bool:
        """Whether a correction has taken most of a large residual off a costly list.

        The error hid many paths, which a background would swallow with it. Of dense multipath, a
        correction can take only the part at the strong paths' delays.
        """
        state = self.state
        if not (_is_costly(state) and state.is_far_above_noise):
            return False
        alternatives = Alternatives(state, least=energy(state.residual) / 2)
        return self._explained_otherwise(alternatives, state, 0.0, white=True)

    def _is_as_before(self, before: State) -> bool:
        """A refit that changed no more than the paths' last digits leaves nothing new to search."""
        same = self.state.whitener is None and len(self.state) == len(before)
        return same and self.objective > before.objective() - before.price - len(before)

    def _collect(self, white: bool, strict: bool = False) -> Stop:
        """Round after round: search, place, refit and judge."""
        options, early = self.state.options, white and self.state.method.joint
        ruled = self.state.is_ruled
        # Where the background has stayed white, a costly list is all but complete.
        last = self.state.method.joint and _is_costly(self.state) and not white
        last &= self.state.whitener is None
        size = min(options.paths_per_round / _FULL_ROUND, 1)
        # Towards a low cap the rounds shrink to a twelfth of it, and gain that much less.
        if options.max_paths:
            size = min(size, options.max_paths / (12 * _LEAST_ROUND))
        alternatives = Alternatives(self.state, self._alternatives if last else None)
        self._alternatives, rejected, failed = alternatives, 0, False
        self.search.forget()
        budget = round((WHITE_BUDGET if white else BUDGET) / size)
        for _ in count() if options.max_paths else range(budget):
            before = self.state
            trial = self.state.saved()
            objective = self.objective
            if len(before) >= before.most:
                return "max paths" if before.is_capped else "budget"
            rival = self.proposer.propose(trial, last)
            worth_testing = rival or not early
            if worth_testing and self._explained_otherwise(alternatives, trial, rival, white):
                continue
            waiting_ns = alternatives.hold_back(trial, rival)
            if trial.fresh.any() and self._accept(improved(trial, white, strict, rival), "paths"):
                added, rejected = len(trial) - len(before), 0
                gained_ns = trial.theta[trial.fresh & (added > 0), DELAY]
                self.search.remember(np.append(gained_ns, waiting_ns))
                gained = 1 - energy(trial.plain_residual()) / energy(before.plain_residual())
                if gained < (options.nmse_tolerance or -np.inf):
                    return "nmse"
                # Peaks of a background leave it far above the noise, or come in numbers and barely
                # pay. Costly rounds that barely pay can wait for the search after the refit.
                far = trial.is_far_above_noise
                least = max(2 * (added - 3) * trial.price, _not_worth_the_work(trial))
                lean = objective - self.objective < least
                stuck = early and gained < _STUCK * size and (far or lean) and not len(waiting_ns)
                stuck |= last and objective - self.objective < trial.price
                stuck, failed = stuck or (failed and added <= 0), added <= 0 and not white
                self._exhausted = False
            else:
                self.search.remember(waiting_ns)
                dropped = trial.rejections[len(before.rejections) :]
                refused = tuple(one for one in dropped if one.candidate)
                before.rejections += refused
                rejected += len(refused)
                if ruled and rejected >= options.max_rejections:
                    return "rejections"
                # The next peaks get one chance, since these may have hidden them.
                again = self.search.found_peaks and not (failed or early or last)
                stuck = not (again or (ruled and refused))
                failed = self._exhausted = True
            if stuck:
                return "noise floor"
        return "budget"

    def _explained_otherwise(
        self, alternatives: Alternatives, proposed: State, rival: float, white: bool
    ) -> bool:
        for move, trial in alternatives.trials(self.state, proposed, rival):
            if self._accept(improved(trial, white, rival=rival, new=False), move):
                alternatives.renew()
                self.search.forget()
                return True
        return False

    def _refit(self, white: bool = False) -> State:
        """Returns its trial, whether or not that was kept."""
        if white and self.state.method.revisit is None:
            return self.state
        trial = refitted(self.state, None if white else self.scanner)
        rules = {one.rule for one in trial.rejections[len(self.state.rejections) :]}
        self._accept(trial, "refit", forced=bool(rules & {"closeness", "field of view"}))
        return trial

    def _paths_instead(self, start: State) -> bool:
        """Corrections can stand in for paths at one delay, if no other delay tells them apart.

        So those get a try.
        """
        if not (self.state.instrument.corrections and is_one_arrival(self.state)):
            return False
        trial = start.saved()
        trial.calibrates, trial.most = False, min(start.most, len(start) + _FEW)
        with self._starting_from(trial):
            self._collect(white=True)
            self._refit(white=True)
            trial = self.state
        if trial.objective() < self.objective:  # the corrections were left rough
            self._refit(white=True)
        trial.calibrates, trial.most, trial.history = True, start.most, self.state.history
        return self._accept(trial, "swap")

    def _calibrate_instead(self, white: State) -> None:
        """A misfit in the background hides its own cause.

        So the likeliest gets a try from before it was fitted.
        """
        for move, trial in islice(Alternatives(white).trials(white, white, 0.0), 1):
            trial.history = self.state.history
            self._accept(refitted(improved(trial, white=True, new=False), self.scanner), move)

    @contextmanager
    def _starting_from(self, trial: State) -> Iterator[None]:
        """Within this block the moves improve the trial, unreported. Then the state comes back."""
        best = self.state, self.objective, self.progress
        self.state, self.objective, self.progress = trial, trial.objective(), None
        yield
        self.state, self.objective, self.progress = best

    def _finish(self) -> Stop:
        """Search against the background, and fit everything again."""
        before, objective = self.state, self.objective
        stop = self._collect(white=False, strict=True)
        if objective - self.objective > _not_worth_the_work(self.state):
            self._refit()
        elif self.state is not before:
            self._accept(polished(self.state, before), "refit")
        return stop

    def _swap(self, suspects: np.ndarray, white: bool = False) -> Stop | None:
        """Drop the paths under a mask together, and finish from there.

        If `white`, a new correction gets its try before the background or another correction can
        take them up. Says why the search ended, if it did better.
        """
        best = self.state
        per_path = best.samples * (1 + best.steering.squint_rad)
        few = white and _is_costly(best)  # see `echoes`
        too_long = len(best) * per_path > _LARGEST_SWAP and not few
        if not suspects.any() or self._spent > _SWAP_BUDGET or too_long:
            return None
        self._work = 0
        with self._starting_from(without(best, suspects, None if white else self.scanner)):
            alternatives = Alternatives(best)
            while self._explained_otherwise(alternatives, self.state, 0.0, white):
                pass
            if white:
                self._refit(white=True)
            self._take_back(best, suspects)
            self._refit()
            stop, trial = self._finish(), self.state
        self._spent += self._work * per_path
        trial.history, trial.rejections = best.history, best.rejections
        return stop if self._accept(trial, "swap") else None

    def _take_back(self, best: State, dropped: np.ndarray) -> None:
        """The background has swallowed the true ones among the `dropped` paths, where no search
        would see them. So they get a try.
        """
        waiting = sorted(np.flatnonzero(dropped), key=losses(best).__getitem__, reverse=True)
        size, refused = 1, 0
        while waiting and refused < 2:
            trial, back, known = self.state.saved(), waiting[:size], len(self.state)
            trial.move(trial.add(best.theta[back]), best.theta[back], best.weights[back])
            self._accept(improved(trial, white=False, strict=True), "paths")
            kept = len(self.state) > known  # a try can also gain by the background alone
            if kept or size == 1:
                waiting, refused = waiting[size:], 0 if kept else refused + 1
            size = 2 * size if kept else 1

    def _accept(self, trial: State, move: Move, forced: bool = False) -> bool:
        """Make the trial the state if it has lowered the objective, or if the paper's rules have
        `forced` it.

        Raises `BadTones` if some tones then do not fit.
        """
        objective, self._work = trial.objective(), self._work + len(trial)
        # A move that leaves the list as long as it was must gain more than further steps of the
        # same fit would.
        margin = trial.price / 2 * (move != "refit" and len(trial) == len(self.state))
        if not (forced or objective < self.objective - margin):
            return False
        trial.refresh()
        trial.measure()
        residual = trial.plain_residual()
        if trial.options.drop_bad_tones:
            bad = outlying_tones(residual, trial.steering.sounder, trial.lowest_floor)
            if bad.any():
                raise BadTones(bad)
        nmse_db = nmse_by_view(np.array([energy(view) for view in residual]), self._view_energy)
        new_db = max(map(trial.gain_db, np.flatnonzero(trial.fresh).tolist()), default=np.nan)
        trial.history += (Round(len(trial), *nmse_db, new_db, objective, move),)
        self.state, self.objective = trial, objective
        if self.progress is not None:
            self.progress(trial.history[-1])
        return True
