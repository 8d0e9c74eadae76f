"""Dense multipath in angle and delay, fitted in beamspace.

There its covariance is nearly diagonal, so the map's cells count as independent (Whittle's
likelihood), with means

    m(direction, delay) = white(delay) + sum over clusters of power * a(direction) * p(delay).

Here a is a von Mises-Fisher law seen through the beams, sidelobes included, and p is an exponential
mode seen through the band. The likelihood has heavy tails, so that paths which are still in the
residual do not bend the fit.
"""

from __future__ import annotations

import math

import numpy as np
from numpy import fft

from mpclib.estimators.grid import PER_BEAM
from mpclib.estimators.result import Cluster
from mpclib.model.geometry import angles, direction, sphere
from mpclib.operators.fisher import FIRST_DAMPING, next_damping, scoring_step
from mpclib.operators.matched_filter import Scanner
from mpclib.operators.sidelobes import band_overlap
from mpclib.operators.steering import Steering
from mpclib.operators.synthesis import mode_correlation

_MOST_CLUSTERS, _MOST_DIRECTIONS = 8, 1000
# A cell's power follows a Lomax law of this shape, where Whittle's has an exponential one.
_TAIL = 8.0
_BIAS = 1.1064  # by which that fit underrates the mean of exponential powers
_LOWER_QUARTILE = 0.288  # of an exponential law of mean 1
_LEAST_EXCESS = 0.8  # nepers of power, or 3.5 dB, at which a cluster gets a try
_REACH = 4.5  # spreads from its centre, within which a cluster has rays
# A cluster has a few hundred resolution cells, so a ray holds less than a mean one.
_RAY_SHARE, _MANY_RAYS = 2e-3, 3
_UNKNOWNS = 6  # of a cluster
# Deg, deg, ln deg, windows, ln windows, ln power.
_AZIMUTH, _ELEVATION, _SPREAD, _ONSET, _DECAY, _POWER = range(_UNKNOWNS)


def beam_deg(scanner: Scanner) -> float:
    """The finest detail in direction that matters."""
    return min(scanner.steering.layout.beamwidth_deg, 20.0)


def report(clusters: np.ndarray, steering: Steering, scale: float) -> tuple[Cluster, ...]:
    """Strongest first, for data that were divided by `scale`."""
    window_ns, found = steering.sounder.window_ns, []
    for cluster in clusters:
        centre = angles(steering.layout.fold(direction(*cluster[:_SPREAD])))
        spread_deg, decay, power = np.exp(cluster[[_SPREAD, _DECAY, _POWER]])
        timing = cluster[_ONSET] % 1 * window_ns, decay * window_ns
        found.append(Cluster(*map(float, (*centre, spread_deg, *timing, _BIAS * power * scale**2))))
    return tuple(sorted(found, key=lambda cluster: -cluster.power))


def are_rays(
    clusters: np.ndarray, steering: Steering, towards: np.ndarray, magnitudes: np.ndarray
) -> np.ndarray:
    """A mask of the paths that belong to a cluster.

    Dense multipath consists of rays, and where a cluster thins out they stand out one by one. They
    are told from other paths by being many, within its reach, and each a tiny part of it.
    """
    centres = steering.layout.fold(direction(*clusters.T[:_SPREAD]))
    reach_rad = np.minimum(_REACH * np.deg2rad(np.exp(clusters[:, _SPREAD, None])), np.pi)
    inside = centres @ towards.T > np.cos(reach_rad)
    faint = inside & (magnitudes**2 < _RAY_SHARE * np.exp(clusters[:, _POWER, None]))
    return faint[faint.sum(axis=1) >= _MANY_RAYS].any(axis=0)


class ClusterFit:
    """How dense multipath shows on one scanner's map.

    A *law* (sources,) shares power among the directions.
    """

    def __init__(self, scanner: Scanner) -> None:
        self.scanner, steering = scanner, scanner.steering
        self.beam_deg = beam_deg(scanner)
        self.tones = len(steering.tone_offset_hz)
        self._lowest = np.full(_UNKNOWNS, -np.inf)
        self._lowest[[_SPREAD, _DECAY]] = np.log([0.6 * self.beam_deg, min(2 / self.tones, 0.4)])
        self._overlap = band_overlap(steering.sounder)
        count = len(scanner.towards)
        self._rows = np.arange(0, count, math.ceil(count / _MOST_DIRECTIONS))
        self._seen = scanner.towards[self._rows]
        self.sources = sphere(int(4 * np.pi / np.deg2rad(0.75 * self.beam_deg) ** 2))
        self._leakage = scanner.leakage(self._rows, self.sources)
        self._by_angle: dict[bytes, np.ndarray] = {}
        blocks = np.array_split(scanner.towards, count // _MOST_DIRECTIONS + 1)
        self._nearest = np.concatenate([(block @ self._seen.T).argmax(axis=1) for block in blocks])
        # The grid is oversampled, and so holds fewer independent cells than points.
        independent = min(count / PER_BEAM**2, steering.offset_m[..., 0].size)
        self._independent = min(independent / len(self._rows), 1.0)

    def clusters(
        self, residual: np.ndarray, floor: float, price: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Two sets (n, 6) in a residual (views, elements, tones): the sure ones, and all that show.

        Sure ones gain half a path's `price` for each unknown, so their parameters can be reported.
        The map of a small array understates what a lobe gains in the exact likelihood. So the
        search goes on while they gain one `price`, and the objective judges those lobes.
        """
        self._power = self.scanner.power(residual, one_look=True)[self._rows, ::2]
        self._floor = floor / _BIAS
        mean = np.quantile(self._power, 0.25, axis=0) / _LOWER_QUARTILE
        self._white = np.maximum(mean / _BIAS, self._floor)
        dear = _UNKNOWNS * price / 2
        sure = clusters = self._fitted(np.zeros((0, _UNKNOWNS)), dear)
        while len(clusters) < _MOST_CLUSTERS and (seed := self._seed(clusters)) is not None:
            before, white = self._cost(clusters), self._white
            more = self._fitted(np.vstack([clusters, seed]), dear)
            if (gain := before - self._cost(more)) < price:
                self._white = white  # the refused cluster had taken over some of it
                break
            if gain > dear and sure is clusters:
                sure = more
            clusters = more
        return self._pruned(sure, dear), self._pruned(clusters, price)

    def _pruned(self, clusters: np.ndarray, price: float) -> np.ndarray:
        for k in reversed(range(len(clusters))):
            if self._cost(fewer := np.delete(clusters, k, axis=0)) < self._cost(clusters) + price:
                clusters = fewer
        # One that is as narrow and as short as a cluster can be is a path, which the search has yet
        # to find.
        return clusters[(clusters > self._lowest + np.log(1.2))[:, [_SPREAD, _DECAY]].any(axis=1)]

    def laws(self, clusters: np.ndarray) -> np.ndarray:
        """Each cluster's von Mises-Fisher law."""
        spread_rad = np.deg2rad(np.exp(clusters[:, _SPREAD, None]))
        cosine = direction(*clusters.T[:_SPREAD]) @ self.sources.T
        law = np.exp((cosine - 1) / spread_rad**2).clip(1e-12)
        return law / law.sum(axis=1, keepdims=True)

    def powers(self, clusters: np.ndarray) -> np.ndarray:
        """In one sample: that of the white level over the floor, and then each cluster's."""
        white = self._white.mean() / self._floor - 1 + 1e-3
        return np.append(white, np.exp(clusters[:, _POWER]) / self._floor)

    def on_the_map(self, laws: np.ndarray) -> np.ndarray:
        """What each law adds to the scanner's directions, (n, directions)."""
        return (laws.astype(np.float32) @ self._leakage.T)[:, self._nearest]

    def _factors(self, clusters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """a (n, directions) and power * p (n, delays)."""
        # The leakage is large, and a step asks for the same clusters several times.
        if (key := clusters[:, :_ONSET].tobytes()) not in self._by_angle:
            self._by_angle[key] = self.laws(clusters).astype(np.float32) @ self._leakage.T
        by_angle = self._by_angle[key]
        lag = np.arange(self.tones)
        by_lag = mode_correlation(lag, clusters[:, _ONSET, None], np.exp(clusters[:, _DECAY, None]))
        by_delay = fft.irfft(by_lag * self._overlap, 2 * self.tones, norm="forward")[:, ::2]
        return by_angle, (by_delay * np.exp(clusters[:, _POWER, None])).astype(np.float32)

    def _mean(self, clusters: np.ndarray) -> np.ndarray:
        by_angle, by_delay = self._factors(clusters)
        return by_angle.T @ by_delay + self._white.astype(np.float32)

    def _cost(self, clusters: np.ndarray) -> float:
        mean = self._mean(clusters)
        cells = np.log(mean) + (_TAIL + 1) * np.log1p(self._power / (_TAIL * mean))
        return float(cells.sum(dtype=float) * self._independent)

    def _seed(self, clusters: np.ndarray) -> np.ndarray | None:
        """A first guess, where the map most exceeds the model over a few beams and delays; None if
        nowhere.
        """
        mean = self._mean(clusters)
        exponent = (self._seen @ self._seen.T - 1) / np.deg2rad(self.beam_deg) ** 2
        around = np.exp(exponent.clip(-30), dtype=np.float32)
        excess = np.log(self._power / mean + 1e-6) + np.euler_gamma
        excess = around @ excess / around.sum(axis=1)[:, None]
        excess = np.mean([np.roll(excess, -shift, axis=1) for shift in range(5)], axis=0)
        if excess.max() <= _LEAST_EXCESS:
            return None
        # Among the places well above the model, the brightest: the others may be its sidelobes.
        above = excess > max(_LEAST_EXCESS, excess.max() / 2)
        brightness = np.where(above, excess + np.log(mean), -np.inf)
        row, column = np.unravel_index(brightness.argmax(), excess.shape)
        sizes = np.log(1.5 * self.beam_deg), column / self.tones, np.log(min(5 / self.tones, 0.25))
        seed = np.array([[*angles(self._seen[row]), *sizes, 0.0]])
        by_angle, by_delay = self._factors(seed)
        seed[0, _POWER] = brightness[row, column] - np.log(by_angle[0, row] * by_delay.max())
        return seed

    def _fitted(self, clusters: np.ndarray, price: float) -> np.ndarray:
        """Damped Fisher scoring, in turn with the white level.

        Each derivative of the mean is an outer product.
        """
        each_step = self.beam_deg, self.beam_deg, 0.3, 1 / self.tones, 0.5, 1.5
        longest = np.tile(each_step, len(clusters))
        highest = [np.inf, np.inf, np.log(60.0), np.inf, np.log(0.4), np.inf]
        damping = FIRST_DAMPING
        for _ in range(20):
            mean = self._mean(clusters)
            pull = (_TAIL + 1) * self._power / (_TAIL * mean + self._power)
            ratio = (pull / mean).sum(axis=0) / (1 / mean).sum(axis=0)
            self._white = np.maximum(self._white * ratio, self._floor)
            if not len(clusters):
                continue
            by_angle, by_delay = self._slopes(clusters, longest / 100)
            score = np.vecdot(by_angle @ ((pull - 1) / mean), by_delay).astype(float)
            unit = mean.min()  # single precision has a small range
            pairs = (by_angle[:, None] * by_angle).reshape(len(score) ** 2, -1) @ (unit / mean) ** 2
            scaled = by_delay.astype(float) / unit
            fisher = np.vecdot(pairs.reshape(len(score), len(score), -1), scaled[:, None] * scaled)
            step = scoring_step(fisher, score, damping, longest).reshape(clusters.shape)
            trial = (clusters + step).clip(self._lowest, highest)
            gain = self._cost(clusters) - self._cost(trial)
            clusters, damping = trial if gain > 0 else clusters, next_damping(damping, gain > 0)
            if abs(gain) < price / 15:
                break
        return clusters

    def _slopes(self, clusters: np.ndarray, nudge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The two factors of the mean's derivative in each parameter, by forward differences."""
        cluster, parameter = np.indices(clusters.shape).reshape(2, -1)
        nudge = nudge[:, None].astype(np.float32)
        by_angle, by_delay = (factor[cluster] for factor in self._factors(clusters))
        moved = clusters[cluster] + nudge * np.eye(_UNKNOWNS)[parameter]
        moved_angle, moved_delay = self._factors(moved)
        angular = parameter[:, None] < _ONSET
        by_angle = np.where(angular, (moved_angle - by_angle) / nudge, by_angle)
        return by_angle, np.where(angular, by_delay, (moved_delay - by_delay) / nudge)
