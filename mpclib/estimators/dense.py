"""Dense multipath in delay: a Toeplitz covariance of exponential modes plus white noise, by maximum
likelihood.

With S the residual's sample covariance over n elements, the fit minimises n (ln det C + tr C^-1 S).
Any Toeplitz matrix over F tones is a sum of p[t] d_t d_t^H over 2F delay atoms d_t, with a real
profile p. So the score and the Fisher matrix of every parameter follow from those of p, which take
a few FFTs. Delays here are in windows.

Dense multipath passes through the sounder's frequency response G and the noise does not:
C = G T G^H + floor I, over the tones that are there.

The *misfit* is what the model cannot describe of the paths themselves, such as each element's own
pattern. It consists of modes too, but these are *tied*: one follows every path, with the same small
share of that path's power.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import product
from operator import call

import numpy as np
from numpy import fft
from numpy.lib.stride_tricks import sliding_window_view

from mpclib.estimators.noise import lag_sums
from mpclib.operators.algebra import Whitener
from mpclib.operators.fisher import FIRST_DAMPING, inverse, next_damping, scoring_step
from mpclib.operators.steering import phasor
from mpclib.operators.synthesis import mode_correlation
from mpclib.operators.threads import each, matmul

# A sweep of more tones is cut into bands, since the work grows with the cube of their number.
_LONGEST_BAND = 512
_MOST_MODES, _PASSES, _STEPS = 48, 6, 5
# The misfit's onsets and decay times, in cells: an error of gain, spread by the time that a wave
# takes to cross a small array; an error of delay; and an element's early and late echoes.
_MISFIT_CELLS = np.array([(-0.02, 0.02), (-0.3, 0.3), (0.3, 1), (1.5, 2)])
# Shares of a path's power. At its own delay, an error of over 10% must be paths or corrections.
# Echoes have no correction.
_MISFIT_CEILING, _ECHO_CEILING = 0.01, 0.1
_SMALLEST_EXCESS = 0.1  # a mode that raises the level by less changes no estimate
_LONGEST_NEPERS = 1.5  # in one step, for a power or a decay time
_SETTLED = 0.05  # of what no mode explains: a gain that is not worth another step
_TRIED_CELLS = np.array([0.1, 1, 4, 16, 64])  # the decay times that a new mode may start from
_ALIKE = 0.8  # of their energy: with less in common, responses have no shared phase worth following
ONSET, DECAY, POWER, TIED = range(4)


@dataclass(frozen=True, eq=False)
class Dense:
    """The white `floor`, and `modes` (n, 4): onset, decay time, power, and 1 if it is tied to the
    paths or else 0.

    `paths` (2, K) holds the paths' delays, and their mean powers in a sample.
    """

    floor: float
    modes: np.ndarray = field(default_factory=lambda: np.zeros((0, 4)))
    paths: np.ndarray = field(default_factory=lambda: np.zeros((2, 0)))

    def columns(self, modes: np.ndarray, tones: int) -> np.ndarray:
        """The first column (n, tones) of each mode's Toeplitz covariance."""
        lag, (onset, decay, power, tied) = np.arange(tones), modes.T[..., None]
        at_paths = self.paths[1] @ phasor(-np.outer(self.paths[0], lag)) if tied.any() else 0
        return power * mode_correlation(lag, onset, decay) * np.where(tied, at_paths, 1)

    def covariance(self, response: np.ndarray) -> np.ndarray:
        """C for a frequency response (tones,)."""
        lag = np.arange(len(response))
        column = self.columns(self.modes, len(lag)).sum(axis=0)
        toeplitz = sliding_window_view(np.concatenate([column[:0:-1].conj(), column]), len(lag))
        toeplitz = toeplitz[:, ::-1]
        return toeplitz * np.outer(response, response.conj()) + self.floor * np.eye(len(lag))

    def reported(self, power: float) -> np.ndarray:
        """Onset, decay time and power (n, 3) of the free modes, and of the misfit at each path
        where it tops the floor.

        They are scaled down if they would exceed a residual of this mean power. The likelihood
        weighs every delay alike, so modes of the wrong shape may overshoot a peak to cover its
        tail.
        """
        tied, (delay, own) = self.modes[self.modes[:, TIED] > 0], self.paths
        share = tied[:, POWER].sum()
        decay = tied[:, POWER] @ (tied[:, ONSET] + tied[:, DECAY]) / (share or 1)
        misfit = np.column_stack([delay, np.full(len(delay), max(decay, 1e-6)), share * own])
        misfit = misfit[share * own > self.floor / 10]
        modes = np.vstack([self.modes[self.modes[:, TIED] == 0, :TIED], misfit])
        return modes * [1, 1, min(power / (modes[:, POWER].sum() or 1), 1)]

    def whitener(self, tone_gain: np.ndarray, projector: Whitener | None) -> Whitener | None:
        """A root of floor C^-1, within the projector's subspace, for these tone gains
        (views, tones).

        It leaves the floor's level as it is, and its columns are eigenvectors of C.
        """
        if not len(self.modes):
            return projector
        response = _shared_response(_unit(tone_gain))
        if projector is not None:
            (matrix,) = projector.blocks
            within = matrix.conj().T @ self.covariance(response).conj() @ matrix
            return Whitener((matrix @ self._inverse_root(within),))
        parts = [response[band] for band in _bands(len(response))]
        distinct = {part.tobytes(): part for part in parts}
        roots = {key: self._inverse_root(self.covariance(a).conj()) for key, a in distinct.items()}
        return Whitener(tuple(roots[part.tobytes()] for part in parts))

    def _inverse_root(self, covariance: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(covariance / self.floor)
        return vectors / np.sqrt(values.clip(1))


def _unit(gain: np.ndarray) -> np.ndarray:
    """With a mean power of 1 over the samples that are there, so that a mode's power is that in a
    sample.
    """
    return gain / np.sqrt(np.mean(abs(gain[gain != 0]) ** 2))


def _shared_response(gains: np.ndarray) -> np.ndarray:
    """One response for the rows of (n, tones): their rms, with their phase if they differ by little
    but a factor.
    """
    level = np.sqrt((abs(gains) ** 2).sum(axis=0) / np.maximum(np.count_nonzero(gains, axis=0), 1))
    if not gains.imag.any() and (gains.real >= 0).all():
        return level
    _, values, shapes = np.linalg.svd(gains, full_matrices=False)
    alike = values[0] ** 2 > _ALIKE * (values**2).sum()
    return level * np.exp(1j * np.angle(shapes[0])) if alike else level


def _bands(tones: int) -> list[np.ndarray]:
    return np.array_split(np.arange(tones), -(-tones // _LONGEST_BAND))


def _profiles(correlation: np.ndarray) -> np.ndarray:
    """The profiles (..., 2F) of Toeplitz matrices, from their first columns (..., F)."""
    return fft.irfft(correlation, 2 * correlation.shape[-1])


class _Likelihood:
    """The cost per element at one model and, once `expand` is called, its quadratic model in the
    profile.

    `sample` covers the tones at which `response` is not zero.
    """

    def __init__(self, dense: Dense, sample: np.ndarray, response: np.ndarray) -> None:
        self.dense, self.sample, self.response = dense, sample, response
        self._live = np.outer(response != 0, response != 0)
        if len(dense.modes):
            covariance = dense.covariance(response)[self._live].reshape(sample.shape)
            self.precision, size = each(
                call, [lambda: np.linalg.inv(covariance), lambda: np.linalg.slogdet(covariance)[1]]
            )
        else:
            self.precision = np.eye(len(sample)) / dense.floor
            size = len(sample) * np.log(dense.floor)
        self.cost = size + np.vdot(self.precision, sample).real

    def _after_response(self, matrix: np.ndarray) -> np.ndarray:
        """G^H matrix, over all the tones."""
        full = np.zeros(self._live.shape, complex)
        full[self._live] = matrix.ravel()
        return full * self.response.conj()[:, None]

    def _find_fisher(self) -> None:
        """|d_s^H G^H C^-1 G d_t|^2 between two delays, and |C^-1 G d_t|^2 with the floor."""
        delays = 2 * len(self.response)
        half = fft.ifft(self._after_response(self.precision), delays, axis=0, norm="forward")
        between = fft.fft(half * self.response, delays)
        self.level = between.diagonal().real
        self.fisher = between.real**2 + between.imag**2
        self._floor_fisher = np.vecdot(half, half).real

    def _find_score(self) -> None:
        """That of each delay, and of the floor."""
        slope = self.precision @ self.sample @ self.precision - self.precision
        by_lag = lag_sums(self._after_response(slope) * self.response)
        self.score = fft.irfft(by_lag, 2 * len(by_lag), norm="forward")
        self._floor_score = np.trace(slope).real

    def expand(self) -> _Likelihood:
        each(call, [self._find_fisher, self._find_score])
        excess = np.maximum(self.score / self.level, -0.999)
        # About twice the cost that a perfect model would save.
        self.misfit = float((excess - np.log1p(excess)).sum())
        return self

    def system(self) -> tuple[np.ndarray, np.ndarray]:
        """The Fisher matrix and the score (1 + 3 n,): of the floor, then each mode's onset, decay
        and power.

        All but the onsets count in logarithms. Of a tied mode, only the power moves.
        """
        lag = np.arange(len(self.response))
        _, decay, _, tied = self.dense.modes.T[..., None]
        value = self.dense.columns(self.dense.modes, len(lag))
        turn = -2j * np.pi * lag * (1 - tied)
        by_mode = np.stack([value * turn, value * turn * decay / (1 - turn * decay), value], axis=1)
        slopes = _profiles(by_mode.reshape(-1, len(lag)))
        floor = self.dense.floor
        fisher = np.pad(slopes @ self.fisher @ slopes.T, (1, 0))
        own = floor * np.linalg.norm(self.precision) ** 2
        fisher[0] = fisher[:, 0] = floor * np.append(own, slopes @ self._floor_fisher)
        return fisher, np.append(floor * self._floor_score, slopes @ self.score)


class _Fitter:
    def __init__(
        self,
        residual: np.ndarray,
        tone_gain: np.ndarray,
        channels: np.ndarray,
        floors: tuple[float, float],
        shortest_cells: float,
        price: float,
    ) -> None:
        self.price = price
        bands = _bands(residual.shape[-1])
        self.tones, self.cells = len(bands[-1]), residual.shape[-1]
        # One covariance must hold for all the pieces, so only those with the same tones missing are
        # pooled.
        groups: dict[bytes, list[tuple[int, slice]]] = {}
        for view, band in product(np.flatnonzero(channels.any(axis=1)), bands):
            piece = view, slice(band[0], band[0] + self.tones)
            groups.setdefault((tone_gain[piece] != 0).tobytes(), []).append(piece)
        pieces = max(
            groups.values(), key=lambda group: len(group) * np.count_nonzero(tone_gain[group[0]])
        )
        unit = _unit(tone_gain)
        self.response = _shared_response(np.array([unit[piece] for piece in pieces]))
        rows = np.concatenate([residual[view, channels[view], band] for view, band in pieces])
        rows = rows if self.response.all() else rows[:, self.response != 0]
        self.count = len(rows)
        self.sample = matmul(rows.T, rows.conj()).astype(complex) / self.count
        # Rounding in single precision leaves the sample covariance uncertain at about this level.
        self.floors = np.maximum(floors, 1e-6 * self.sample.diagonal().real.mean())
        self.decays = min(shortest_cells / residual.shape[-1], 0.4), 0.4

    def at(self, dense: Dense) -> _Likelihood:
        modes = dense.modes.copy()
        tied = modes[:, TIED] > 0
        modes[~tied, DECAY] = modes[~tied, DECAY].clip(*self.decays)
        ceiling = np.where(modes[tied, ONSET] > 0, _ECHO_CEILING, _MISFIT_CEILING)
        modes[tied, POWER] = modes[tied, POWER].clip(max=ceiling)
        floor = dense.floor if len(modes) else self.sample.diagonal().real.mean()
        dense = replace(dense, floor=float(np.clip(floor, *self.floors)), modes=modes)
        return _Likelihood(dense, self.sample, self.response)

    def negligible(self, now: _Likelihood) -> float:
        """A gain not worth another step: one that chance would give, or one far below what no mode
        explains.
        """
        return max(_SETTLED * (now.misfit - 1.3 * self.tones / self.count), 0.2 / self.count)

    def pruned(self, now: _Likelihood) -> _Likelihood:
        """Backward elimination on the powers, in the quadratic model."""
        fisher, score = now.system()
        fisher, score = fisher[::3, ::3], score[::3]
        target, kept = score + fisher.sum(axis=1), np.arange(len(score))
        while True:
            spread = inverse(fisher[np.ix_(kept, kept)])
            factor = spread @ target[kept]
            significance = (factor * np.sqrt(self.count / abs(spread.diagonal())))[1:]
            if not len(significance) or significance.min() > np.sqrt(self.price):
                break
            kept = np.delete(kept, 1 + significance.argmin())
        if len(kept) == len(score):
            return now
        modes = now.dense.modes[kept[1:] - 1]
        modes[:, POWER] *= factor[1:]
        fewer = self.at(replace(now.dense, modes=modes))
        allowed = (len(score) - len(kept)) * self.price / 2 / self.count + self.negligible(now)
        # Far from the fit, the model misleads.
        return fewer.expand() if fewer.cost < now.cost + allowed else now

    def grown(self, now: _Likelihood) -> _Likelihood:
        """The score test over onsets and a few decay times.

        Modes that do not overlap come in together.
        """
        delays = 2 * self.tones
        onset = np.arange(delays) / delays
        spectrum, tried = fft.rfft(now.fisher), []
        for decay in np.unique(np.clip(_TRIED_CELLS / self.tones, self.decays[0], 0.25)):
            profile = _profiles(mode_correlation(np.arange(self.tones), 0.0, decay))
            # A column for each onset.
            profiles = sliding_window_view(np.tile(profile, 2)[1:], delays)[:, ::-1]
            spread = fft.irfft(spectrum * fft.rfft(profile).conj())  # fisher @ profiles
            score = now.score @ profiles
            fisher = abs(np.einsum("ts,ts->s", profiles, spread))
            shows = score > _SMALLEST_EXCESS * (now.level @ profiles)
            significance = score * np.sqrt(self.count / fisher) * shows
            columns = np.broadcast_arrays(onset, decay, score / fisher, 0, significance)
            tried.append(np.column_stack(columns))
        rest, modes = np.concatenate(tried), list(now.dense.modes)
        tied, least = self._best_tied(now), np.sqrt(self.price)
        if tied[-1] > max(rest[:, -1].max(), least):
            return self.at(replace(now.dense, modes=np.array([*modes, tied[:-1]]))).expand()
        rest = rest[rest[:, -1] > max(least, rest[:, -1].max() / 30)]
        while len(rest) and len(modes) < _MOST_MODES:
            best = rest[rest[:, -1].argmax()]
            modes.append(best[:-1])
            after, margin = (rest[:, ONSET] - best[ONSET]) % 1, 2 / self.tones
            behind = after > 4 * best[DECAY] + margin
            ahead = 1 - after > 4 * rest[:, DECAY] + margin
            rest = rest[behind & ahead]
            # Its decay time is a guess so far, and its tail must not get a mode of its own.
            if best[DECAY] > margin:
                break
        if len(modes) == len(now.dense.modes):
            return now
        return self.at(replace(now.dense, modes=np.array(modes))).expand()

    def _best_tied(self, now: _Likelihood) -> np.ndarray:
        """The same for the shapes of misfit that are not in the model: the best one's mode, and its
        significance.
        """
        shapes = np.pad(_MISFIT_CELLS / self.cells, ((0, 0), (0, 2)), constant_values=1)
        profiles = _profiles(now.dense.columns(shapes, self.tones))
        score = profiles @ now.score
        fisher = np.vecdot(profiles @ now.fisher, profiles) + 1e-200
        absent = ~np.isin(shapes[:, ONSET], now.dense.modes[now.dense.modes[:, TIED] > 0, ONSET])
        shapes[:, POWER] = score / fisher
        significance = absent * score * np.sqrt(self.count / fisher)
        return np.append(shapes[significance.argmax()], significance.max())

    def scored(self, now: _Likelihood, steps: int) -> _Likelihood:
        """Fisher scoring on all the parameters, damped as in Levenberg-Marquardt."""
        damping = FIRST_DAMPING
        for _ in range(steps if len(now.dense.modes) else 0):
            (fisher, score), modes = now.system(), now.dense.modes
            longest = np.full(len(score), _LONGEST_NEPERS)
            longest[1::3] = np.maximum(modes[:, DECAY], 1 / self.tones) / 2
            longest[0] *= (self.floors[0] < self.floors[1]) + 1e-9
            step = scoring_step(fisher, score, damping, longest)
            if step @ score < self.negligible(now):
                break
            change, moved = step[1:].reshape(-1, TIED), modes.copy()
            moved[:, ONSET] += change[:, ONSET]
            moved[:, DECAY:TIED] *= np.exp(change[:, DECAY:])
            floor = now.dense.floor * np.exp(step[0])
            trial = self.at(replace(now.dense, floor=floor, modes=moved))
            damping = next_damping(damping, trial.cost < now.cost)
            now = trial.expand() if trial.cost < now.cost else now
        return now


def fit_dense(
    residual: np.ndarray,
    tone_gain: np.ndarray,
    channels: np.ndarray,
    start: Dense,
    floors: tuple[float, float],
    shortest_cells: float,
    price: float,
) -> Dense:
    """Improve `start` for a residual (views, channels, tones), at the `channels` under a mask
    (views, channels).

    Each pass drops idle modes, adds needed ones, and fits them all. `tone_gain` is (views, tones).
    The floor stays within `floors`, and no mode decays faster than in `shortest_cells` delay cells.
    A mode must gain half a path's `price`.
    """
    fitter = _Fitter(residual, tone_gain, channels, floors, shortest_cells, price)
    now = fitter.at(start).expand()
    for _ in range(_PASSES):
        before = now
        now = fitter.scored(fitter.grown(fitter.pruned(now)), _STEPS)
        if before.cost - now.cost < 10 * fitter.negligible(now):
            break
    return fitter.pruned(now).dense
