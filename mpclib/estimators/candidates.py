"""The coarse search: the peaks of the residual's beamspace map that may be paths."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import compress

import numpy as np

from mpclib.estimators.batches import is_costly
from mpclib.estimators.departure import DepartureSearch
from mpclib.estimators.grid import curvatures
from mpclib.estimators.noise import Noise
from mpclib.estimators.options import Options
from mpclib.estimators.paper_rules import region_mask
from mpclib.operators.matched_filter import Scanner
from mpclib.operators.sidelobes import sidelobe_power
from mpclib.operators.steering import Steering
from mpclib.operators.theta import beam_cells, delay_cells, lobe_cells
from mpclib.operators.threads import each

# A path between the points of the coarse grid shows about this share of its power.
_GRID_LOSS = 0.65
# The same for the further grid of departures, which is searched at that point.
_SECOND_GRID_LOSS = 0.8
# Noise passes this in one cell of 100, and the second stage then turns it down. On 64 transmit
# elements, five in six lone paths at 16 dB are then found; a lower value finds no more.
_SUM_DEVIATIONS = 2.3
# So far from a path, a full grid's sidelobes are 18 dB down. Counting on only 10 dB leaves room for
# squint and for errors of the elements, and in the simulated rooms it takes no more rounds.
_APART_BEAMS, _APART_SHARE = 3.0, 0.1
_PASSES = 6  # of the second stage in one round, while it turns all the candidates down

_Cells = tuple[np.ndarray, np.ndarray]  # rows and columns of the map


@dataclass(frozen=True)
class _Peak:
    row: int
    column: int
    power: float
    snr: float


class Search:
    """Nominates candidates, round after round, and remembers those that it has tried."""

    def __init__(
        self, scanner: Scanner, options: Options, threshold: float, kept: np.ndarray, joint: bool
    ) -> None:
        """`kept` says which delays the fit can see, on a grid at least as fine as the map's.

        Only a `joint` fit gets several candidates at one delay: the others would keep their bias as
        false paths.
        """
        self.options = options
        self.threshold = _GRID_LOSS * threshold
        self._kept = kept[:: len(kept) // len(scanner.delay_ns)]
        self._use(scanner)
        self._tried: list[_Peak] = []
        self.found_peaks = False
        self._joint = joint
        self._latest: list[_Peak] = []
        self._regions: tuple[np.ndarray, float] | None = None

    def _use(self, scanner: Scanner) -> None:
        self.scanner, self.steering = scanner, scanner.steering
        arrival_only = self.steering.arrival is self.steering
        self._departures = None if arrival_only else DepartureSearch(self.steering)

    def follow(self, steering: Steering) -> None:
        """Search the same grid with the present calibration and model."""
        if steering is not self.steering and steering.beams is None:
            self._use(self.scanner.following(steering))

    def withdraw(self, unused: np.ndarray) -> None:
        """The latest candidates under this mask gave way to splits. They may come again."""
        self._latest = list(compress(self._latest, ~unused))

    def remember(self, gained_ns: np.ndarray) -> None:
        """Mark the latest candidates as tried, but for those that gave a new path at one of these
        delays.
        """
        delay_ns = self.scanner.delay_ns[[peak.column for peak in self._latest]]
        gave = (delay_cells(self.steering, delay_ns, gained_ns) < 1.5).sum(axis=1)
        self._tried += [peak for peak, done in zip(self._latest, gave, strict=True) if not done]

    def forget(self) -> None:
        self._tried, self._regions = [], None

    def candidates(
        self, filtered: np.ndarray, noise: Noise, angular: np.ndarray | None, count: int
    ) -> np.ndarray:
        """At most `count` paths `theta`, strongest first.

        `noise` was measured on the `filtered` residual, and `angular` is a factor on its level in
        each cell of the map.
        """
        scanner = self.scanner
        stride = len(noise.gain) // len(scanner.delay_ns)
        by_view = noise.search_level[:, ::stride].astype(np.float32)
        gain = noise.gain[::stride].astype(np.float32)

        def level(rows: slice | np.ndarray) -> np.ndarray:
            even = scanner.share[rows] @ by_view
            return even if angular is None else even * angular[rows]

        def peaks(rows: np.ndarray, columns: np.ndarray) -> list[_Peak]:
            power = score[rows, columns]
            snr = power * gain[columns] / level(rows)[np.arange(len(rows)), columns]
            return list(map(_Peak, rows, columns, power, snr))

        # A map can take hundreds of megabytes, so it becomes the score in place.
        score, curvature = self._map(filtered)
        power = None if self.options.regions is None else score / gain
        each(lambda rows: self._to_score(score[rows], level(rows), gain), scanner.ring_rows)
        tried = np.array([(peak.row, peak.column) for peak in self._tried], int).reshape(-1, 2)
        self._tried = [
            old
            for old, new in zip(self._tried, peaks(*tried.T), strict=True)
            if 0.5 < new.power / old.power < 2 and new.snr < 1.5 * old.snr
        ]
        self._hide(score, self._tried)
        for _ in range(_PASSES):
            within = score if power is None else self._within_regions(score, power)
            cells = self._peaks(within, count)
            self._latest = peaks(*cells)
            self.found_peaks = bool(self._latest)
            theta = np.column_stack([*scanner.places(*cells), curvature[cells]])
            if self._departures is None or not len(theta):
                return theta.reshape(-1, self.steering.width)
            theta, coherent = self._departures.complete(theta, filtered)
            levels = score[cells] * gain[cells[1]] / [peak.snr for peak in self._latest]
            passed = coherent > _SECOND_GRID_LOSS * self.threshold * levels
            failed = list(compress(self._latest, ~passed))
            self._tried, self._latest = self._tried + failed, list(compress(self._latest, passed))
            self.found_peaks = bool(passed.any())
            if self.found_peaks:
                break
            self._hide(score, failed)
        return theta[passed]

    def _to_score(self, power: np.ndarray, level: np.ndarray, gain: np.ndarray) -> None:
        """Turn some rows of the map into a path's energy, or into zero under the threshold."""
        looks, threshold = self.scanner.looks, self.threshold
        if looks > 1:
            # Each further look adds its own noise. Their sum follows a gamma law, with this
            # quantile (Cornish-Fisher).
            power -= (looks - 1) * level
            quantile = 1 + _SUM_DEVIATIONS * looks**0.5 + (_SUM_DEVIATIONS**2 - 1) / 3
            threshold = max(threshold, quantile)
        power *= power > threshold * level
        power *= self._kept / gain

    def _map(self, filtered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's largest power over the curvatures, and the curvature that gives it."""
        power = self.scanner.power(filtered)
        curvature = np.zeros(power.shape, np.float32)
        for value in curvatures(self.steering)[1:]:
            focused = self.scanner.power(filtered, value)
            curvature[focused > power] = value
            np.maximum(power, focused, out=power)
        return power, curvature

    def _hide(self, score: np.ndarray, tried: list[_Peak]) -> None:
        """A rejected peak and its sidelobes wait until something changes around it."""
        scanner = self.scanner
        for peak in tried:
            (cells,) = delay_cells(self.steering, scanner.delay_ns[[peak.column]], scanner.delay_ns)
            in_delay = self._sidelobes(cells)
            apart = beam_cells(self.steering, scanner.towards[[peak.row]], scanner.towards)
            in_angle = _envelope(apart.min(axis=0)[0])
            rows = np.flatnonzero(in_angle > 1e-2)
            columns = np.flatnonzero(in_delay > 1e-3)
            near = np.ix_(rows, columns)
            leaked = peak.power * np.outer(in_angle[rows], in_delay[columns])
            score[near] *= score[near] > 2 * leaked

    def _within_regions(self, score: np.ndarray, power: np.ndarray) -> np.ndarray:
        """Regions are kept until they hold no peak within the peak threshold, and are then drawn
        anew.
        """
        share = 10 ** (-self.options.peak_threshold_db / 10)
        if self._regions is None or (score * self._regions[0]).max() <= self._regions[1]:
            mask = region_mask(self.scanner, power, self.options.regions or 3, share)
            if not (score * mask).any():  # a weak path may show in no profile
                mask = score == score.max()
            self._regions = mask, share * float((score * mask).max())
        return score * self._regions[0] * (score > self._regions[1])

    def _peaks(self, score: np.ndarray, count: int) -> _Cells:
        """The best direction at each delay, or in a rich channel all the directions that a large
        grid tells apart.

        Peaks that are stacked at a few delays may be pieces of one misfit or of a continuum.
        There, one direction at a time is safer.
        """
        peaks = self._pick(score, count, by_direction=False)
        resolving = self._joint and self.scanner.looks == 1 and self.steering.is_full_grid
        if resolving and is_costly(self.steering, len(peaks[0])):
            return self._pick(score, count, by_direction=True)
        return peaks

    def _pick(self, score: np.ndarray, count: int, by_direction: bool) -> _Cells:
        """The tops of the map, strongest first, unless the sidelobes of the stronger picks could
        explain them.
        """
        scanner, steering = self.scanner, self.steering
        bands = scanner.ring_rows if by_direction else [slice(0, len(score))]
        rows, columns = _tops(score, bands, 10 ** (-self.options.peak_threshold_db / 10))
        height = score[rows, columns]
        delay_ns = scanner.delay_ns[columns]
        towards = scanner.towards[rows]
        picked: list[int] = []
        leaked = np.zeros(len(rows))
        while len(picked) < count and (clear := height > 2 * leaked).any():
            picked.append(k := int(clear.argmax()))
            cells = delay_cells(steering, delay_ns[[k]], delay_ns)[0]
            in_angle = np.where(cells > 1.4, 1, np.inf)
            if by_direction:
                (beams,) = lobe_cells(steering, towards[[k]], towards).min(axis=0)
                in_angle[beams > _APART_BEAMS] = _APART_SHARE
            leaked += height[k] * self._sidelobes(cells) * in_angle
        return rows[picked], columns[picked]

    def _sidelobes(self, cells: np.ndarray) -> np.ndarray:
        return np.maximum(_envelope(cells), sidelobe_power(self.steering.sounder, cells))


def _tops(score: np.ndarray, bands: list[slice], share: float) -> _Cells:
    """The rows and columns of the local maxima over delay and these bands of rows, from the highest
    down to a share.
    """
    best = np.array([score[band].max(axis=0) for band in bands])
    padded = np.pad(best, ((1, 1), (0, 0)))
    around = np.roll(best, 1, axis=1), np.roll(best, -1, axis=1), padded[2:], padded[:-2]
    top = (best > share * best.max()) & (best >= np.max(around, axis=0))
    rows = np.concatenate(
        [band.start + score[band, one].argmax(axis=0) for band, one in zip(bands, top, strict=True)]
    )
    order = np.argsort(-best[top], kind="stable")
    return rows[order], np.nonzero(top)[1][order]


def _envelope(cells: np.ndarray) -> np.ndarray:
    """An upper bound on sinc^2 at this distance from a grid point, whose peak may lie a quarter
    cell nearer.
    """
    return 1 / np.maximum(np.pi * (cells - 0.25), 1) ** 2
