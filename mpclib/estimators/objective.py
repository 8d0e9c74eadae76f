"""The one objective that paths, corrections, the steering law and the background all compete in.

The data are paths s seen through an instrument with corrections c, plus a Gaussian background of
covariance C:

    y = s(paths, c, law) + background.

With r = y - s, the negative log-likelihood is r^H C^-1 r + ln det C (Richter, "Estimation of Radio
Channel Parameters: Models and Algorithms", 2005). More paths, corrections or structure in C can
always lower that, so each pays a price:

    L = r^H C^-1 r + ln det C                      the misfit, and the background's room
      + sum over the paths of T + u/2 ln(S / T)    each path's price, and its Occam factor
      + sum over the paths of 8 |path| / |y|       the amplitudes' prior
      + sum of c^2 / (2 v) + ln det(I + V F) / 2   the corrections' prior and Occam factor
      + T / 2 (optional terms)                     a block of corrections, a mode, a curvature,
                                                   a polarisation, a law

A path with u real unknowns and a signal-to-noise ratio S is pinned down more finely than one at the
threshold, and pays for that precision; otherwise many strong paths would be a cheap way to describe
a background. The amplitudes' prior is Laplace's, which no path can lower by breaking in two; it
matters only to paths that cancel each other. The fourth line is what remains of the corrections
once they are integrated out under a Gaussian prior of variances V = diag(v), with F their Fisher
matrix (MacKay, "Bayesian Interpolation", 1992). An optional term is tested in one place or a few,
where a path is sought everywhere, so half a path's price keeps chance out as well. A correction
that could replace a path pays more (`price_share`).

T is the height that noise alone reaches somewhere in the searched volume, in few runs. The matched
filter's output is a complex Gaussian field, and over D dimensions with n resolution cells the
expected number of its peaks above T is

    n (pi T / 3)^(D / 2) exp(-T)

(Rice's formula, as in Adler and Taylor, "Random Fields and Geometry", 2007). `path_price` sets that
to `FALSE_ALARMS`.

The rest of this folder only proposes moves, and may do so by any approximation. A move is made on a
copy of the `State`, and is kept if `State.objective`, on a fresh residual, has fallen.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mpclib.estimators.background import Background
from mpclib.estimators.corrections import Instrument, price_share
from mpclib.estimators.dense import DECAY, TIED, Dense
from mpclib.estimators.fit import Fit, energy
from mpclib.estimators.grid import doppler_shifts_hz
from mpclib.estimators.noise import live_samples, measure_noise, white_floor
from mpclib.estimators.options import Options
from mpclib.estimators.result import Rejection, Round, Rule
from mpclib.model.paths import to_db
from mpclib.operators.algebra import Whitener
from mpclib.operators.fisher import free_parameters
from mpclib.operators.steering import CURVATURE, Steering
from mpclib.operators.theta import separations

FALSE_ALARMS = 0.008  # of the runs on noise alone, at most: the search does not climb every peak
# A fitted background is surer of its mean than of its tallest peaks, which come from its being
# neither smooth nor quite Gaussian. This factor was chosen on random sounders with dense multipath;
# it guides the search and the rules.
MARGIN = 1.5
# A path's mean amplitude, over the recording's: as if a dozen paths shared its energy.
_TYPICAL = 0.25
# Below this share of the whole recording's energy, rounding and interpolation errors would come
# back as paths.
LOWEST_FLOOR = 5e-13
_SAMPLES_PER_PATH = 6  # at least: twelve real values for a path's five real unknowns


def path_price(steering: Steering) -> float:
    """T, for this sounder. It is a little higher for a short recording, whose noise power is itself
    uncertain.
    """
    sounder = steering.sounder
    samples = live_samples(steering)
    live = np.flatnonzero(sounder.live_tones.any(axis=0))
    lengths = [np.sqrt(12) * live.std() * sounder.delay_range_ns / sounder.window_ns]
    lengths.append(len(doppler_shifts_hz(steering)) // 3)
    price = np.log(samples / FALSE_ALARMS)
    for _ in range(3):  # T stands on both sides, but hardly moves the right one
        per_cell = np.sqrt(np.pi * price / 3)
        peaks = np.prod(1 + per_cell * np.array(lengths)) * steering.main_parts.sum()
        for end, _ in steering.ends:
            peaks *= _peaks_in_angle(end, per_cell)
        price = np.log(peaks / FALSE_ALARMS)
    return float(samples / 2 * np.expm1(2 * price / samples))


def _peaks_in_angle(array: Steering, per_cell: float) -> float:
    """In beamwidths, the directions form an ellipsoid.

    Its surface counts, or its length if it is a needle.
    """
    cells = array.layout.cells
    axes = per_cell**2 * abs(np.linalg.eigvalsh(np.mean(cells @ cells.swapaxes(1, 2), axis=0)))
    surface = 4 * np.pi * np.sqrt(np.mean(axes * np.roll(axes, 1)))
    sides = 2 if array.layout.front is None else 1
    return float(1 + sides * max(surface / 2, 2 * np.sqrt(axes.max())))


@dataclass(frozen=True, eq=False)
class Method:
    """What sets one estimator apart.

    `revisit(fit, variance, tolerance)` improves a batch of paths as `refine` does, and says if that
    was so from the start; None leaves a path where it was first placed. A `joint` method also fits
    under the background's covariance, and can tell whether a doubtful path's neighbours make up for
    it. The paths of a `judged` one get a confidence, and deviations that allow for a crowd.
    """

    revisit: Callable[[Fit, np.ndarray, float], bool] | None
    joint: bool = False
    judged: bool = False

    def calibrates(self, options: Options) -> bool:
        """Whether it estimates the instrument's errors under these options."""
        by_default = self.joint and options.beamspace_db is None
        return by_default if options.calibrate is None else options.calibrate


class State(Fit):
    """A `Fit` with all else that a move can change, so that a copy which is thrown away leaves no
    trace.

    `background` and `instrument` are the other terms of the objective, and `price` is T. `floor`
    and `noise` are measured on the residual: they tell the search and the rules what is worth
    trying, and give the error bars.
    """

    def __init__(self, fit: Fit, method: Method, options: Options, price: float) -> None:
        vars(self).update(vars(fit))
        self.method, self.options, self.price = method, options, price
        self.threshold = price if options.min_snr_db is None else 10 ** (options.min_snr_db / 10)
        self.projector: Whitener | None = fit.whitener
        self.lowest_floor = LOWEST_FLOOR * fit.data_energy
        self.given_floor = options.noise_power and max(
            options.noise_power / fit.scale**2, self.lowest_floor
        )
        self.samples = live_samples(fit.steering)
        self.calibrates = method.calibrates(options)
        self.chooses_law = options.model == "auto" and options.beamspace_db is None
        most = max(min(self.samples, fit.residual.size) // _SAMPLES_PER_PATH, 1)
        self.most = min(options.max_paths or most, most)
        self.instrument = Instrument(fit.steering.sounder)
        self.background = Background(Dense(1.0))
        self.rejections: tuple[Rejection, ...] = ()
        self.history: tuple[Round, ...] = ()
        self.measure()

    def objective(self) -> float:
        """L, less a constant."""
        left = self.background.weighted_energy(self.plain_residual())
        # C's scale, at its most likely.
        power = self.given_floor or max(left / self.samples, self.lowest_floor)
        likelihood = left / power + self.samples * (np.log(power) + self.background.log_gain)
        optional = 2 * sum(map(price_share, self.instrument.corrections))
        optional += int(np.count_nonzero(self.weights) - np.count_nonzero(self.weights.any(axis=1)))
        optional += int(np.count_nonzero(self.theta[:, CURVATURE]))
        optional += self.background.terms
        optional += self.chooses_law and self.steering.model == "narrowband"
        # Akaike's price for the level in each stretch of delay.
        if self.background.space is not None:
            likelihood += self.background.space.stretches
        prices = self._prices(power).sum() + self.price * optional / 2
        return float(likelihood + prices + self.instrument.penalty)

    def _prices(self, power: float) -> np.ndarray:
        """Each path's (K,), for a floor of this power."""
        price, energies = min(self.price, self.threshold), self.energies
        in_delay, in_angle = separations(self.steering, self.theta)
        # Within a cell of a stronger path, the information on a path's place falls with the fourth
        # power of distance.
        squares = in_delay**2 + in_angle.max(axis=0) ** 2
        square = squares.min(axis=1, initial=1, where=energies > energies[:, None])
        snr = energies * self.background.weight(self.steering, self.theta) / power
        unknowns = free_parameters(self.steering, self.theta, self.weights).sum(axis=0)
        occam = unknowns / 2 * np.log(np.maximum(snr * square**2 / price, 1))
        return price + occam + 2 / _TYPICAL * np.sqrt(energies / self.data_energy)

    def misfit_db(self) -> float:
        """How far the residual exceeds noise and dense multipath.

        A mode much shorter than a cell is a misfit too.
        """
        dense, cells = self.background.dense, self.data.shape[-1]
        whitened = self.background.weighted_energy(self.plain_residual()) / self.samples
        if not len(dense.modes):
            return float(to_db(whitened / self.floor))
        powers = dense.columns(dense.modes, 1)[:, 0].real
        is_dense = (dense.modes[:, TIED] == 0) & (dense.modes[:, DECAY] * cells > 0.25)
        short = (dense.floor + powers.sum()) / (dense.floor + powers @ is_dense)
        return float(to_db(whitened / dense.floor * short))

    @property
    def is_capped(self) -> bool:
        """Whether it has all the paths that the user allows, so that true ones may be left out."""
        return len(self) == self.options.max_paths

    @property
    def is_ruled(self) -> bool:
        """Whether one of the paper's rules may reject a path that pays its price."""
        options = self.options
        return bool(options.fov_check or options.min_separation or options.detection_threshold_db)

    @property
    def is_far_above_noise(self) -> bool:
        """Whether most of the residual is something other than noise."""
        return energy(self.residual) > 2 * self.samples * self.floor

    @property
    def movable(self) -> np.ndarray:
        """A mask of the paths that the method may still move."""
        return self.fresh | (self.method.revisit is not None)

    @property
    def variance(self) -> np.ndarray:
        """The power of white noise (K,) that would disturb each path as much as the background
        does.
        """
        return self.noise.variance(self.steering, self.theta)

    @property
    def filtered(self) -> np.ndarray:
        """The residual as a matched filter sees it: C^-1 r, in frequency."""
        return self.residual if self.whitener is None else self.whitener.adjoint(self.residual)

    def measure(self, margin: float = MARGIN) -> None:
        """Let `floor` and `noise` follow the residual."""
        self.floor = self.given_floor or max(
            white_floor(self.running_residual(), self.steering), self.lowest_floor
        )
        white, space = self.whitener is self.projector, self.background.space
        modelled, margin = (self.floor, 1) if white else (self.background.dense.floor, margin)
        floor = self.floor if self.options.local_noise else None
        noise = measure_noise(
            self.filtered, self.steering, self.whitener, modelled, floor, self.price, margin
        )
        self.noise = replace(noise, angular=None if space is None else space.level_at)

    def use(self, instrument: Instrument) -> None:
        """Take the paths as they stand through this instrument."""
        self.instrument = instrument
        self.steer(Steering(instrument.corrected, self.steering.model))

    def drop(self, verdicts: dict[int, Rule], before: Fit) -> None:
        """Remove these paths, and record the rule that each broke and what it was `before` others
        took it over.
        """
        for k, rule in verdicts.items():
            delay_ns, azimuth_deg, elevation_deg = before.theta[k, :CURVATURE].tolist()
            place = delay_ns % self.steering.sounder.window_ns, azimuth_deg % 360, elevation_deg
            gain_db, fresh = before.gain_db(k), bool(self.fresh[k])
            self.rejections += (Rejection(len(self.history), rule, *place, gain_db, fresh),)
        self.remove(np.isin(np.arange(len(self)), list(verdicts)))
