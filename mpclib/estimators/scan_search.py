"""The search in a scan with narrow beams. It works in power, where a horn off its axis makes no
fringes.

A peak over pointings and delay becomes a path if that lowers the objective of `scan_likelihood` by
a path's price. Paths at nearly one delay are fitted together, as a group; the groups hardly
overlap, and take turns. The search starts by trusting neither phase nor pattern, and then trusts
each as far as the paths that it has found allow.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy import fft

from mpclib.estimators.scan_likelihood import (
    FLARE,
    Group,
    Likelihood,
    Patch,
    Scan,
    minima,
    refined,
    with_fitted_error,
)
from mpclib.model.geometry import angles, wrap_centred
from mpclib.model.sounder import tone_gains
from mpclib.operators.tools import hann, running_median

# So many paths at most, within so many delay cells: a main lobe and the first sidelobe.
_GROUP, _GROUP_CELLS = 5, 2.5
_NEAR_BEAMS = 1.75  # a Gaussian beam is 37 dB down there
_UNSEEN = 0.05  # of the noise: a pointing with less of a path is left alone
# A median of so many cells passes this many times the noise once in 200.
_LEVEL_CELLS, _RAISED = 12, 2.5
_SHOWN = 0.5  # of a path's energy, at least, lies in its best pointing and on the map's grid
_ROUND_DB = 12  # below the top of the map: just above a path's first sidelobe
_ROUNDS, _PASSES, _REFUSALS = 40, 4, 8
_MEASURED = 0.8  # the mean cosine of a phase that is known to within 40 degrees
_SUSPECT = 0.05  # a misfit that chance gives to so few groups is tried as a path


@dataclass(frozen=True, eq=False)
class Path:
    """A `place` and an `amplitude`; and the `moments` and delays that were subtracted for it from
    these `rows`.
    """

    place: np.ndarray
    amplitude: complex
    rows: np.ndarray
    moments: np.ndarray
    delay_ns: np.ndarray


class ScanSearch:
    """`residual` (pointings, tones) is the data less the `paths`.

    `floor` is the noise power in one sample.
    """

    def __init__(self, scan: Scan, data: np.ndarray, floor: float, price: float, most: int) -> None:
        self.scan = scan
        self.residual = data.astype(complex)
        self.floor = floor
        self.price = price
        self.most = most
        self.paths: list[Path] = []
        self.shared_phase = False
        self._level = np.full(data.shape, floor)

    def run(self, start: Iterable[np.ndarray]) -> None:
        """`start` holds places that get a try first."""
        for place in start:
            nearest = np.linalg.norm(self.scan.beams_off(place[None]), axis=0).argmin()
            self._try(int(nearest), place[0], place)
        self._settle()
        if self.paths and self._adopt_phase():
            self._settle()

    def _settle(self) -> None:
        """Collect paths and fit the pattern's error in turn, until a smaller error shows no further
        path.
        """
        for turn in range(_PASSES):
            count = len(self.paths)
            self._collect()
            if not self.paths or ((turn or self.scan.stable) and len(self.paths) == count):
                return
            for step in range(_PASSES):  # the error still holds that of the paths' own places
                before = self.scan.error[:, 0].sum()
                self.scan = with_fitted_error(self.scan, self._sweep(wide=True), self.price)
                if step and not 0 < self.scan.error[:, 0].sum() < before / 3:
                    break
            self._sweep(wide=True)

    def groups(self) -> Iterator[list[Path]]:
        """Each path in one group, with the strongest first."""
        waiting = sorted(self.paths, key=lambda path: -abs(path.amplitude))
        while waiting:
            group = self._nearest(waiting[0].place, waiting)[:_GROUP]
            waiting = [path for path in waiting if path not in group]
            yield group

    def fitted(self, paths: list[Path], wide: bool = True) -> Likelihood:
        """On the nearest pointings. The phase between paths shows where they overlap, which takes a
        `wide` look.
        """
        places, amplitude = self._arrays(paths)
        rows = self._near(places)
        if wide and len(paths) > 1:
            off = self.scan.beams_off(places)
            rows = np.flatnonzero((off.min(axis=2) < _NEAR_BEAMS).all(axis=0) | (len(off) == 1))
            rows = np.union1d(rows, self._near(places))
        return refined(self.scan, self._patch(paths, rows, places), places, amplitude)

    def _arrays(self, paths: list[Path]) -> tuple[np.ndarray, np.ndarray]:
        places = np.array([path.place for path in paths]).reshape(len(paths), len(self.scan.cell))
        return places, np.array([path.amplitude for path in paths], complex)

    def _nearest(self, place: np.ndarray, among: list[Path]) -> list[Path]:
        """Those within a group's reach in delay, the nearest in all dimensions first."""
        periods = np.r_[self.scan.sounder.window_ns, np.full(len(place) - 1, 360.0)]
        cells = [wrap_centred(path.place - place, periods) / self.scan.cell for path in among]
        order = np.argsort([np.linalg.norm(one) for one in cells], kind="stable")
        return [among[k] for k in order if abs(cells[k][0]) < _GROUP_CELLS]

    def _near(self, places: np.ndarray) -> np.ndarray:
        """The pointings that hold nearly all of these paths, and in a coarse scan their next ones
        too.
        """
        off = np.linalg.norm(self.scan.beams_off(places)[self.scan.turning], axis=0)
        fewest = np.sort(off, axis=0)[min(3 ** (len(self.scan.free) - 1), len(off)) - 1]
        return np.flatnonzero((off <= np.maximum(fewest, _NEAR_BEAMS)).any(axis=1))

    def _patch(self, paths: list[Path], rows: np.ndarray, places: np.ndarray) -> Patch:
        """With these paths put back, and the level at the first of these places."""
        data = self.residual[rows]
        for path in paths:
            _, here, there = np.intersect1d(rows, path.rows, return_indices=True)
            data[here] += self.scan.wave(path.moments[there], path.delay_ns[there], rows[here])
        cell = round(places[0, 0] / self.scan.sounder.delay_resolution_ns) % data.shape[1]
        return Patch(rows, data, self._level[rows, cell])

    def _everywhere(self, paths: list[Path], found: Group) -> Group:
        """The group `found`, which would replace these paths, in all the pointings where it or they
        may show.
        """
        rows = found.patch.rows, self._reached(found), *(path.rows for path in paths)
        places = found.places if len(found.places) else self._arrays(paths)[0]
        patch = self._patch(paths, np.unique(np.concatenate(rows)), places)
        return Group.on(self.scan, patch, found.places, found.amplitude)

    def _reached(self, group: Group) -> np.ndarray:
        """The pointings in which these paths, with their error, would not drown in the noise."""
        scan, everyone = self.scan, np.arange(len(self.residual))
        powers = scan.seen(group.places, everyone)[2]
        largest = powers + scan.error.max() * scan.ceiling(scan.beams_off(group.places))
        energy = largest.prod(axis=0) @ abs(group.amplitude) ** 2 * self.residual.shape[1]
        return everyone[energy * abs(scan.sounder.channel_gain[:, 0]) ** 2 > _UNSEEN * self.floor]

    def _replace(self, paths: list[Path], found: Group) -> Group:
        """Put the paths `found` in the place of these."""
        whole = self._everywhere(paths, found)
        shown = np.isin(whole.patch.rows, self._reached(found))
        rows, delay_ns = whole.patch.rows[shown], whole.delay_ns[shown]
        moments = Likelihood(whole, self.scan).moments[shown]
        self.residual[whole.patch.rows] = whole.patch.data
        self.residual[rows] -= self.scan.wave(moments, delay_ns, rows)
        self.paths = [path for path in self.paths if path not in paths] + [
            Path(place, whole.amplitude[k], rows, moments[:, [k]], delay_ns[:, [k]])
            for k, place in enumerate(whole.places)
        ]
        # The rest is small.
        return replace(whole, patch=replace(whole.patch, data=whole.patch.data[:, :0]))

    def _sweep(self, wide: bool = False) -> list[Group]:
        """Refit each group, and drop the paths that do not pay their price."""
        groups = []
        for paths in list(self.groups()):
            now = self.fitted(paths, wide)
            groups.append(self._replace(paths, self._pruned(minima(now)[0] if wide else now).group))
        return [group for group in groups if len(group.places)]

    def _pruned(self, now: Likelihood) -> Likelihood:
        """Wald's test names the suspects, and a fit without each decides."""
        group = now.group
        doubt = now.deviations()[:, 0] if len(group.places) else np.zeros(0)
        for k in np.argsort(-doubt)[: np.count_nonzero(8 * self.price * doubt**2 > 1)]:
            others = np.delete(group.places, k, 0), np.delete(group.amplitude, k)
            fewer = refined(self.scan, group.patch, *others)
            if fewer.cost < now.cost + self.price:
                return self._pruned(fewer)
        return now

    def _adopt_phase(self) -> bool:
        """Find whether the pointings share a phase, as far as the pattern lets that show; and use
        it if that pays.

        A pattern can be right in gain and wrong in phase, and then the paths are better found
        without the phase.
        """
        groups = list(self.groups())
        stable = replace(self.scan, stable=True, error=np.ones_like(self.scan.error))
        near = [self.fitted(paths) for paths in groups]
        loose = [
            self._everywhere(paths, one.group) for paths, one in zip(groups, near, strict=True)
        ]
        locked = [
            replace(one.group, amplitude=one.group.amplitude * np.sign(one.turn @ one.energy))
            for one in near
        ]
        for _ in range(2):
            locked = [minima(one.refined(stable))[0].group for one in locked]
            whole = [
                Group.on(stable, on.patch, one.places, one.amplitude)
                for on, one in zip(loose, locked, strict=True)
            ]
            stable = with_fitted_error(stable, whole, self.price)
        freed = replace(stable, stable=False)
        pinned = sum(Likelihood(one, stable).occam() for one in locked)
        free = [one.group.refined(freed) for one in near]
        shown = sum(one.cost + one.occam() for one in free) - pinned
        shown -= sum(Likelihood(one, stable).cost for one in locked)
        gain = sum(one.occam() for one in near) - pinned
        for one, other in zip(loose, whole, strict=True):
            unknown = Likelihood(one, self.scan)
            costs = Likelihood(other, stable).costs
            # Elsewhere they differ only in how they fit the sidelobes.
            measured = abs(unknown.turn) > _MEASURED
            gain += (unknown.costs - costs) @ measured
        # Phases that vary by more than the horn's flare explains have wandered.
        flared = stable.error[:, 0, 0].sum() < 4 * FLARE * self.scan.error[:, 0, 0].sum()
        self.shared_phase = bool(max(shown * flared, gain) > self.price / 2)
        if gain > self.price:
            self.scan = stable
            for paths, found in zip(groups, locked, strict=True):
                self._replace(paths, found)
            self._sweep(wide=True)
        return self.scan.stable

    def _collect(self) -> None:
        """Try the peaks of the residual, round after round, and then the largest misfits."""
        refused = np.zeros((len(self.residual), 2 * self.residual.shape[1]), bool)
        for _ in range(_ROUNDS):
            count, refusals = len(self.paths), 0
            for row, column in self._peaks(refused):
                if len(self.paths) >= self.most or refusals == _REFUSALS:
                    break
                if not self._try(row, column * self.scan.sounder.delay_resolution_ns / 2):
                    columns = (column + np.arange(-2, 3)) % refused.shape[1]
                    refused[np.ix_(self._near(self.scan.pointing(row)), columns)] = True
                    refusals += 1
            if len(self.paths) == count:
                break
            self._sweep()  # the earlier paths' misfit had taken up the new ones' sidelobes
        for first, *_ in list(self.groups()):
            for _ in range(_GROUP):
                if len(self.paths) >= self.most or not self._split(first.place):
                    break

    def _peaks(self, refused: np.ndarray) -> Iterator[tuple[int, int]]:
        """The best pointing at each delay, in half cells, strongest first; but not what the earlier
        ones explain.
        """
        sounder, tones = self.scan.sounder, self.residual.shape[1]
        gain = tone_gains(sounder)
        weights = gain.conj() / (np.linalg.norm(gain, axis=1, keepdims=True) + 1e-200)
        weighted = np.multiply(self.residual, weights, dtype=np.complex64)
        self._level = _levels(weighted, self.floor)
        power = abs(fft.ifft(weighted, 2 * tones, norm="forward")) ** 2
        power *= (power > _SHOWN * self.price * self._level.repeat(2, axis=1)) & ~refused
        rows, best = power.argmax(axis=0), power.max(axis=0)
        tops = best > best.max() * 10 ** (-_ROUND_DB / 10)
        tops &= best >= np.maximum(np.roll(best, 1), np.roll(best, -1))
        tops[round(2 * tones * sounder.delay_range_ns / sounder.window_ns) :] = False
        for column in sorted(np.flatnonzero(tops), key=lambda column: -best[column]):
            row = rows[column]
            wave = np.exp(1j * np.pi * column / tones * np.arange(tones))
            if abs(self.residual[row] * weights[row] @ wave) ** 2 > best[column] / 2:
                yield int(row), int(column)

    def _split(self, place: np.ndarray) -> bool:
        """A path at nearly the delay of others hides in their misfit.

        So the largest one gets a try.
        """
        if not (paths := self._nearest(place, self.paths)[:_GROUP]):
            return False
        whole = self._everywhere(paths, self.fitted(paths).group)
        ratio = np.divide(*Likelihood(whole, self.scan).surprise())
        if ratio.max() < np.log(ratio.size / _SUSPECT):
            return False
        row, k, order = np.unravel_index(ratio.argmax(), ratio.shape)
        cells = np.array([0.4, -0.4] if order else [0.0])
        delays_ns = whole.delay_ns[row, k] + self.scan.cell[0] * cells
        return any(self._try(whole.patch.rows[row], one) for one in delays_ns)

    def _try(self, row: int, delay_ns: float, place: np.ndarray | None = None) -> bool:
        """Add a path that shows in this pointing at this delay, or at this place, if it pays its
        price.
        """
        scan, here = self.scan, np.array([row])
        guess = self.scan.pointing(row) if place is None else place[None].copy()
        if place is None:
            guess[:, 0] = delay_ns - scan.seen(guess, here)[1][0]
        others = self._nearest(guess[0], self.paths)[: _GROUP - 1]
        places, amplitude = self._arrays(others)
        patch = self._patch(others, self._near(np.vstack([places, guess])), guess)
        before = refined(scan, patch, places, amplitude)
        means = (before.turn[:, None] * before.mean).reshape(before.group.unit.shape)
        left = replace(patch, data=patch.data - scan.wave(means, before.group.delay_ns, patch.rows))
        probe = Group.on(scan, left, guess, np.ones(1))
        if place is None:  # between the pointings, by their powers
            near = np.isin(patch.rows, self._near(guess))
            power = abs(probe.score[:, 0] * patch.level) ** 2 * near
            centre = [angles(power @ horn.boresights[patch.rows]) for horn in scan.horns]
            guess[0, scan.free[1:]] = np.append(0, centre)[scan.free[1:]]
            probe = Group.on(scan, left, guess, np.ones(1))
        unit = probe.unit[:, 0, 0]
        score = probe.score[:, 0] * np.exp(-1j * np.angle(before.turn))
        size = abs(unit) @ abs(score) / (abs(unit) ** 2 @ probe.gram[:, 0, 0].real + 1e-300)
        first = size * np.exp(1j * np.angle(np.vdot(unit, score)))
        # Beside another path, an unknown phase has taken up the part of this one that is in
        # quadrature with it.
        beside = len(others) and not scan.stable
        overlaps = beside and np.isin(self._near(guess), self._near(places)).any()
        places = np.vstack([before.group.places, guess])
        tries = [
            refined(scan, patch, places, np.append(before.group.amplitude, first * turn))
            for turn in ((1, 1j, -1j) if overlaps else (1,))
        ]
        best = min(tries, key=lambda one: one.cost)
        if not best.cost < before.cost - self.price:
            return False
        self._replace(others, best.group)
        return True


def _levels(weighted: np.ndarray, floor: float) -> np.ndarray:
    """The background in each pointing and delay cell: the floor, or dense multipath just before or
    after that cell.
    """
    tones = weighted.shape[1]
    window = hann(tones).astype(np.float32)
    reach = min(_LEVEL_CELLS, tones // 2) // 2
    power = abs(fft.ifft(weighted * window, norm="forward")) ** 2 / np.mean(window**2)
    median = running_median(power, reach) / np.log(2)
    level = np.maximum(np.roll(median, -reach - 2, axis=1), np.roll(median, reach + 2, axis=1))
    return np.where(level > _RAISED * floor, level, floor)
