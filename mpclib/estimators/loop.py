"""The extraction loop that the three estimators share: search, place, refine, judge, and again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mpclib.estimators.background import Background
from mpclib.estimators.fit import Fit, energy
from mpclib.estimators.groups import COUPLED, coupled_batches, coupling
from mpclib.estimators.noise import detection_threshold
from mpclib.estimators.options import Options
from mpclib.estimators.placement import choose_among_rivals, place_on_grid
from mpclib.estimators.refine import effort, refine, solve_weights
from mpclib.estimators.result import Rejection, Round, Rule, Stop
from mpclib.estimators.rules import gather, offenders, switch_optional
from mpclib.estimators.search import Search
from mpclib.estimators.zoom import zoomed
from mpclib.model.algebra import view_energies
from mpclib.model.geometry import wrap
from mpclib.model.paths import to_db
from mpclib.model.steering import AZIMUTH, CURVATURE, ELEVATION

BATCH = 40  # paths solved together: the work per path grows with this, and the number of passes over the data falls
# Gains in log-likelihood too small to pursue: for a new path, within a round, and at the end.
_PLACED, _ROUGHLY, _FINALLY = 0.002, 1.0, 0.05
_SETTLING_CYCLES, _ALTERNATIONS = 12, 3
_SPARE = 10.0  # detection thresholds: how much worse the fit may get for the sake of losing a doubtful path


@dataclass(frozen=True)
class Method:
    """What sets one estimator apart.

    `revisit(fit, variance, tolerance)` improves a batch of paths as `refine` does, and says if that was so from the
    start; None leaves a path where it was first placed. A `joint` method also fits dense multipath, and can tell whether a doubtful path's neighbours make up for it.
    """

    revisit: Callable[[Fit, np.ndarray, float], bool] | None
    joint: bool = False


class Loop:
    """One run. Its data are `scale` times smaller than the measurement, and its records are not."""

    def __init__(
        self, fit: Fit, method: Method, options: Options, scale: float, progress: Callable[[Round], None] | None
    ) -> None:
        self.fit, self.method, self.options, self.scale, self.progress = fit, method, options, scale, progress
        floor = None if options.noise_power is None else options.noise_power / scale**2
        samples = int(np.prod(fit.steering.sounder.shape))
        snr_db = options.min_snr_db
        self.threshold = detection_threshold(samples) if snr_db is None else 10 ** (snr_db / 10)
        self.most = min(options.max_paths or samples, max(fit.residual.size // 6, 1))
        self.search = Search(
            replace(fit.steering, beams=None) if fit.whitener else fit.steering, options, self.threshold
        )
        self.background = Background(fit, self.search.scanner, options, method.joint, floor, self.threshold)
        self.strict = not method.joint
        self.history: list[Round] = []
        self.rejections: list[Rejection] = []
        self._view_energy = np.array([energy(view) for view in fit.data])

    def run(self) -> Stop:
        """Extract under white noise first: dense multipath that is fitted too early swallows the paths not yet found."""
        if len(self.fit):
            solve_weights(self.fit)
            self.background.measure()
            self._improve()
        stop = self._extract()
        self.strict = True
        self._alternate(1 if stop == "max paths" else _ALTERNATIONS)
        if stop == "max paths" or (stop != "nmse" and self.background.hides_paths()):
            rounds = len(self.history)
            self.search.forget()
            stop = self._extract()
            if len(self.history) > rounds:
                self._alternate(1)
        if self.history:
            self.history[-1] = replace(self._round(), new_gain_db=self.history[-1].new_gain_db)
        return stop

    def _extract(self) -> Stop:
        fit, options = self.fit, self.options
        best_count, rejected_before = len(fit), len(self.rejections)
        while len(fit) < self.most:
            # Near a cap, small rounds let a strong path that another one hid still get in.
            room = self.most - len(fit)
            count = min(options.paths_per_round, room, max(room * 2 // 3, 8))
            candidates = self.search.candidates(*self.background.for_search(), count)
            if not len(candidates):
                return "noise floor"
            before_db = self.history[-1].nmse_db if self.history else 0.0
            self._place(fit.add(candidates))
            self._improve()
            if len(fit) > best_count:
                best_count, rejected_before = len(fit), len(self.rejections)
                lowered = 1 - 10 ** ((self.history[-1].nmse_db - before_db) / 10)
                if options.nmse_tolerance is not None and lowered < options.nmse_tolerance:
                    return "nmse"
            elif len(self.rejections) - rejected_before >= options.max_rejections:
                return "rejections"
        return "max paths"

    def _alternate(self, times: int) -> None:
        """Fit the background and the paths in turn, until both stand still."""
        self.fit.fresh[:] = False
        if self.method.revisit is None:
            return
        for _ in range(times):
            self.background.fit_dense()
            if self._revisit(np.ones(len(self.fit), bool), _FINALLY):
                break
        self.background.update()
        self._settle(np.ones(len(self.fit), bool))

    def _batches(self, chosen: np.ndarray) -> list[np.ndarray]:
        index = np.flatnonzero(chosen)
        return [index[members] for members in coupled_batches(self.fit.steering, self.fit.theta[index], BATCH)]

    def _variance(self, part: Fit) -> np.ndarray:
        return self.background.noise.variance(part.steering, part.theta)

    def _place(self, new: np.ndarray) -> None:
        """The single-path update, for all the candidates at once."""
        fit = self.fit
        if self.options.local_grid is not None:
            for k in new:
                place_on_grid(fit, k, self.options.local_grid)
        self._refine_fresh(fit.fresh)
        if fit.steering.layout.has_rivals:
            variance = self.background.noise.floor
            if any([choose_among_rivals(fit, k, variance) for k in new]):
                self._refine_fresh(fit.fresh)

    def _refine_fresh(self, chosen: np.ndarray) -> None:
        on_grid = self.options.local_grid is not None
        if on_grid and self.fit.steering.model != "spherical":
            return
        for batch in self._batches(chosen):
            with zoomed(self.fit, batch) as part:
                steps = effort(part, 5) if self.method.revisit is None else 2
                # The noise level still holds these paths' own power, so they must settle far below it.
                refine(part, np.arange(len(part)), self._variance(part), _PLACED, steps, held=CURVATURE * on_grid)

    def _revisit(self, chosen: np.ndarray, tolerance: float) -> bool:
        """The multi-path update. Says whether the paths were already where they belong."""
        if self.method.revisit is None:
            solve_weights(self.fit)
            return False
        settled = True
        for batch in self._batches(chosen):
            with zoomed(self.fit, batch) as part:
                settled &= self.method.revisit(part, self._variance(part), tolerance)
        return settled

    def _disturbed(self) -> np.ndarray:
        """The paths that a fresh one's sidelobes reach above the noise, and those that couple with them."""
        fit = self.fit
        strength = coupling(fit.steering, fit.theta)
        fresh_energy = view_energies(fit.steering, fit.theta[fit.fresh], fit.weights[fit.fresh]).sum(axis=1)
        reached = (strength[:, fit.fresh] ** 2 @ fresh_energy) / np.pi**2 > 10 * self._variance(fit)
        return (strength[reached | fit.fresh] > COUPLED).any(axis=0)

    def _improve(self) -> None:
        disturbed = self._disturbed() if self.fit.fresh.any() else np.ones(len(self.fit), bool)
        self._revisit(disturbed, _ROUGHLY)
        self.background.update()
        self._settle(disturbed)
        self.history.append(self._round())
        if self.progress is not None:
            self.progress(self.history[-1])

    def _settle(self, doubtful: np.ndarray) -> None:
        """Apply the rules, refit around whatever they changed, and repeat there until they change nothing."""
        fit, frozen = self.fit, self.method.revisit is None
        for cycle in range(_SETTLING_CYCLES):
            switched, dropped = self._judge(doubtful, optional=cycle < 4)
            if not (switched | dropped).any():
                break
            doubtful = (coupling(fit.steering, fit.theta)[switched | dropped] > COUPLED).any(axis=0)[~dropped]
            fit.remove(dropped)
            if frozen:
                self._refine_fresh(switched[~dropped] & fit.fresh)
            self._revisit(doubtful, _ROUGHLY)
            if switched.any():
                self.background.measure()
        if cycle:
            self.background.measure()

    def _judge(self, doubtful: np.ndarray, optional: bool) -> tuple[np.ndarray, np.ndarray]:
        """Masks of the paths whose optional parameters were switched, and of those to drop."""
        fit, noise = self.fit, self.background.noise
        switched, dropped, spared = np.zeros((3, len(fit)), bool)
        movable = fit.fresh | (self.method.revisit is not None)
        verdicts: dict[int, Rule] = {}
        for batch in self._batches(doubtful):
            with zoomed(fit, batch) as part:
                evidence = gather(part, noise)
                broken = offenders(part, evidence, noise, self.options, self.threshold, abs(fit.weights[:, 0]).max())
                if optional:
                    switched[batch] = switch_optional(part, evidence, movable[batch])
            for rule, mask in reversed(broken.items()):
                excused = rule == "relative variance" and (fit.needed[batch] | (not self.strict))
                verdicts |= dict.fromkeys(batch[mask & np.logical_not(excused)].tolist(), rule)
        # A split pair fails together, so only the weakest path of a neighbourhood goes in one cycle.
        coupled = coupling(fit.steering, fit.theta) > COUPLED
        for k in sorted(verdicts, key=lambda k: abs(fit.weights[k, 0])):
            if spared[k]:
                continue
            delay_ns, azimuth_deg = wrap(fit.theta[k, : AZIMUTH + 1], [fit.steering.sounder.window_ns, 360.0])
            where = float(delay_ns), float(azimuth_deg), float(fit.theta[k, ELEVATION])
            rejection = Rejection(len(self.history), verdicts[k], *where, self._gain_db(fit.weights[k, 0]))
            if (
                verdicts[k] == "relative variance"
                and self.method.joint
                and not self._hand_over(k, coupled[k] & ~dropped)
            ):
                fit.needed[k] = True
                continue
            self.rejections.append(rejection)
            dropped[k], spared = True, spared | coupled[k]
        return switched, dropped

    def _hand_over(self, k: int, neighbours: np.ndarray) -> bool:
        """Let its neighbours explain path k, and say whether they can. If they cannot, nothing changes."""
        group = np.flatnonzero(neighbours)
        with zoomed(self.fit, group) as part:
            variance, others = self._variance(part), group != k
            trial = part.part(np.arange(len(part)))
            trial.remove(~others)
            if len(trial):
                refine(trial, np.arange(len(trial)), variance[others], _ROUGHLY, steps=10)
            if energy(trial.residual) - energy(part.residual) > _SPARE * self.threshold * variance[~others][0]:
                return False
            part.weights[~others] = 0
            part.update(others, trial.theta, trial.weights, trial.residual)
        return True

    def _gain_db(self, weight: complex) -> float:
        return float(to_db(abs(weight * self.scale) ** 2))

    def _round(self) -> Round:
        fit = self.fit
        left = np.array([energy(view) for view in fit.plain_residual()])
        by_view = to_db(np.divide(left, self._view_energy, out=np.ones(len(left)), where=self._view_energy > 0))
        new_db = self._gain_db(abs(fit.weights[fit.fresh, 0]).max()) if fit.fresh.any() else np.nan
        return Round(len(fit), float(to_db(left.sum() / self._view_energy.sum())), tuple(by_view.tolist()), new_db)
