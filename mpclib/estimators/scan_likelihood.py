"""The objective for a few paths in a scan with narrow beams, where neither phase nor pattern can be
trusted.

In pointing p, the paths' moments (see `operators.turning`) are turned by an unknown phase, and miss
their true values by a Gaussian *misfit*. With B the paths' spectra as columns, and the noise scaled
to unit power,

    y = exp(j chi) B (m + misfit) + noise,    C = I + B V B^H,    s = B m.

If the pointings share their phase, chi is 0. Otherwise it is uniform, and integrating over it gives
a Bessel function:

    L = y^H C^-1 y + s^H C^-1 s + ln det C - 2 Re(s^H C^-1 y),    or    ... - ln I0(2 |s^H C^-1 y|).

Both are exact likelihoods, so they can be compared. All products follow from B^H B and B^H y, which
are small. The variances V are the path's power times the pattern's *error*: a function of the angle
off the boresight, which all the paths share, and which is fitted to them. It is zero for a pattern
that is right.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from numpy.polynomial import legendre
from scipy.special import i0e, i1e

from mpclib.model.geometry import angles
from mpclib.model.sounder import Sounder
from mpclib.operators.fisher import FIRST_DAMPING, inverse, solve
from mpclib.operators.steering import phasor
from mpclib.operators.threads import times
from mpclib.operators.turning import ORDERS, Horn, end_directions, seen

# Beamwidths off the boresight, between which the error's share is interpolated. The main lobe has
# one share, since a path's own gain and direction would hide its finer details.
_KNOTS = np.array([1.2, 2, 3, 5, 8])
_BY_ORDER = 3.0 ** -np.arange(ORDERS)  # each further moment may have a third of the error
# A horn's flare makes this much more error in phase than in gain, as in a modelled pyramidal horn.
# Unknown phases hide it from a lone path, but paths that overlap see it in each other.
FLARE = 8.0
# Times its variance: a larger misfit may be a further path, and must not raise the pattern's error.
_OUTLIER = 6.0
_UPDATES, _STEPS, _NUDGE = 15, 25, 1e-6  # the last in cells, for the derivatives
_HOPS = np.delete(np.linspace(-0.4, 0.4, 11), 5)  # in beamwidths
_FOLLOWED = 4  # of those, the best that are refined
_WIDE_PRIOR = 1e-3  # some 20 cells wide, for an unknown that the data do not see
_TIMES_X = np.array([np.pad(legendre.legmulx(row), (0, ORDERS))[:ORDERS] for row in np.eye(ORDERS)])


@dataclass(frozen=True, eq=False)
class Scan:
    """A sounder with its `horns`.

    `error` (ends, knots, 3) is the share of its ceiling that the error has.
    """

    sounder: Sounder
    horns: tuple[Horn, ...]
    wideband: bool
    stable: bool
    error: np.ndarray

    @classmethod
    def doubted(cls, sounder: Sounder, horns: tuple[Horn, ...], wideband: bool) -> Scan:
        """With unknown phases and the largest error."""
        return cls(sounder, horns, wideband, False, np.ones((len(horns), len(_KNOTS), ORDERS)))

    @cached_property
    def free(self) -> np.ndarray:
        """The columns of a place that are unknowns."""
        return np.flatnonzero([True, *(turns for horn in self.horns for turns in horn.turns)])

    @cached_property
    def cell(self) -> np.ndarray:
        """One resolution cell in each column of a place."""
        return np.append(self.sounder.delay_resolution_ns, [horn.width_deg for horn in self.horns])

    @cached_property
    def turning(self) -> list[bool]:
        """A mask of the ends that turn."""
        return [any(horn.turns) for horn in self.horns]

    def pointing(self, row: int) -> np.ndarray:
        """One pointing as a place (1, columns), of delay 0."""
        return np.append(0, [angles(horn.boresights[row]) for horn in self.horns])[None]

    def seen(
        self, places: np.ndarray, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        return seen(self.horns, self.sounder, self.wideband, places, rows)

    @cached_property
    def polynomials(self) -> np.ndarray:
        x = np.linspace(-1, 1, len(self.sounder.frequency_hz))
        return legendre.legvander(x, ORDERS - 1).astype(complex)

    def beams_off(self, places: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """How far the places lie off the boresights, (ends, rows, n)."""
        ends = enumerate(self.horns)
        return np.array([horn.beams_off(end_directions(places, end))[rows] for end, horn in ends])

    def overlapping(self, places: np.ndarray) -> np.ndarray:
        """A mask of those that share a pointing with another, within their main lobes."""
        inside = (self.beams_off(places)[self.turning] < _KNOTS[0]).all(axis=0)
        return (inside & (inside.sum(axis=1, keepdims=True) > 1)).any(axis=0)

    def ceiling(self, off: np.ndarray) -> np.ndarray:
        """The largest error at so many beamwidths `off` the boresight.

        It is a datasheet's 0.5 dB at the boresight, and grows to -13 dB at the beam's edge. Then it
        falls as the sidelobes of an evenly lit aperture do, to a back lobe 30 dB down.
        """
        peak = np.array([horn.peak for horn in self.horns])[:, None, None]
        main_lobe = np.minimum(0.004 + 0.08 * off**2, 0.05)
        sidelobes = np.maximum((2.78 * off + 1e-9) ** -2, 1e-3)
        return peak * np.minimum(main_lobe, sidelobes)

    def spectra(self, delay_ns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(rows, n, tones), for delays (rows, n).

        A product of a coarse and a fine factor spares most of the sines.
        """
        sounder, tones = self.sounder, len(self.polynomials)
        size = int(np.sqrt(tones)) + 1
        turns = -delay_ns[..., None] / sounder.window_ns
        coarse = phasor(turns * (size * np.arange(size) - (tones - 1) / 2))
        fine = phasor(turns * np.arange(size))
        coarse *= sounder.channel_gain[rows, :, None]
        spectra = (coarse[..., None] * fine[..., None, :]).reshape(*delay_ns.shape, size**2)
        spectra = spectra[..., :tones]
        return spectra if sounder.tone_gain is None else spectra * sounder.tone_gain[rows, None]

    def wave(self, moments: np.ndarray, delay_ns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The sum (rows, tones) of paths with these moments and delays."""
        return (self.spectra(delay_ns, rows) * (moments @ self.polynomials.T)).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Patch:
    """The `data` (rows, tones) of some pointings, without the other paths, and the background's
    `level` (rows,).
    """

    rows: np.ndarray
    data: np.ndarray
    level: np.ndarray


@dataclass(frozen=True, eq=False)
class Group:
    """n paths on a patch, and all that does not depend on the error. A *column* is one moment of
    one path.

    `unit` (rows, n, 3) and `delay_ns` (rows, n) are those of `seen`, and `powers` its patterns.
    `gram` is B^H B and `score` B^H y, both over the level. `shapes` (ends, rows, n, knots) turns
    the error into variances.
    """

    patch: Patch
    places: np.ndarray
    amplitude: np.ndarray
    unit: np.ndarray
    delay_ns: np.ndarray
    powers: np.ndarray
    shapes: np.ndarray
    gram: np.ndarray
    score: np.ndarray

    @classmethod
    def on(cls, scan: Scan, patch: Patch, places: np.ndarray, amplitude: np.ndarray) -> Group:
        rows, count, basis = patch.rows, len(places), scan.polynomials
        unit, delay_ns, powers = scan.seen(places, rows)
        spectra = scan.spectra(delay_ns, rows)
        gram = np.empty((len(rows), count, ORDERS, count, ORDERS), complex)
        pairs = (basis[:, :, None] * basis[:, None]).reshape(-1, ORDERS**2)
        for k, n in zip(*np.triu_indices(count), strict=True):
            block = ((spectra[:, k].conj() * spectra[:, n]) @ pairs).reshape(-1, ORDERS, ORDERS)
            gram[:, k, :, n], gram[:, n, :, k] = block, block.conj()
        score = times(spectra.conj() * patch.data[:, None], basis).reshape(len(rows), -1)
        off = scan.beams_off(places, rows)
        shares = [np.interp(off, _KNOTS, knot) for knot in np.eye(len(_KNOTS))]
        shapes = np.stack(shares, axis=-1) * scan.ceiling(off)[..., None]
        if not scan.stable:
            shapes[..., 0] *= np.where(scan.overlapping(places), FLARE, 1)
        gram = gram.reshape(len(rows), count * ORDERS, count * ORDERS) / patch.level[:, None, None]
        score /= patch.level[:, None]
        return cls(patch, places, amplitude, unit, delay_ns, np.array(powers), shapes, gram, score)

    def refined(self, scan: Scan) -> Likelihood:
        return refined(scan, self.patch, self.places, self.amplitude)

    def exposure(self, error: np.ndarray) -> np.ndarray:
        """The variances' derivatives in the error, (ends, rows, n, knots).

        Each end's passes the other's beam.
        """
        whole = self.powers + np.einsum("epnk,ek->epn", self.shapes, error[..., 0])
        through = whole[::-1] if len(whole) > 1 else np.ones_like(whole)
        return self.shapes * (through * abs(self.amplitude) ** 2)[..., None]

    def variances(self, error: np.ndarray) -> np.ndarray:
        """V, (rows, columns)."""
        by_path = np.einsum("epnk,ekm->pnm", self.exposure(error), error * _BY_ORDER)
        return by_path.reshape(self.score.shape)


class Likelihood:
    """L of a group, less y^H y, as `cost`.

    `turn` (rows,) is the mean of exp(j chi), given the data.
    """

    def __init__(self, group: Group, scan: Scan, variances: np.ndarray | None = None) -> None:
        self.group, self.scan = group, scan
        self.variances = group.variances(scan.error) if variances is None else variances
        system = np.eye(group.gram.shape[1]) + group.gram * self.variances[:, None]
        solved = np.linalg.solve(system, np.dstack([group.gram, group.score]))
        self.gram, self.score = solved[..., :-1], solved[..., -1]  # B^H C^-1 B and B^H C^-1 y
        self.mean = (group.unit * group.amplitude[:, None]).reshape(group.score.shape)
        self.own = np.einsum("pij,pj->pi", self.gram, self.mean)
        self.energy, overlap = np.vecdot(self.mean, self.own).real, np.vecdot(self.mean, self.score)
        if scan.stable:
            self.turn, fit = np.ones(len(overlap)), 2 * overlap.real
        else:
            size = 2 * abs(overlap)
            self.turn, fit = i1e(size) / i0e(size) * np.sign(overlap), size + np.log(i0e(size))
        absorbed = np.vecdot(group.score, self.variances * self.score).real
        self.costs = self.energy - fit - absorbed + np.linalg.slogdet(system)[1]
        self.cost = float(self.costs.sum())

    @property
    def pull(self) -> np.ndarray:
        """B^H C^-1 r, (rows, columns)."""
        return self.score - self.turn[:, None] * self.own

    @property
    def moments(self) -> np.ndarray:
        """What each pointing most likely recorded of each path, with its phase and its misfit:
        (rows, n, 3).
        """
        recorded = self.turn[:, None] * self.mean + self.variances * self.pull
        return recorded.reshape(self.group.unit.shape)

    def surprise(self) -> tuple[np.ndarray, np.ndarray]:
        """The squared `pull`, and what is expected of it; each (rows, n, 3)."""
        squared = abs(self.pull) ** 2 + (1 - abs(self.turn[:, None]) ** 2) * abs(self.own) ** 2
        expected = np.einsum("pii->pi", self.gram).real.clip(1e-300)
        return squared.reshape(self.group.unit.shape), expected.reshape(self.group.unit.shape)

    def equations(self) -> tuple[np.ndarray, np.ndarray]:
        """Gauss-Newton's matrix and gradient.

        Path after path, the unknowns are the amplitude's real and imaginary parts, relative to
        itself, and then the free columns of the place, in cells.
        """
        group, scan = self.group, self.scan
        count = len(group.places)
        nudges = _NUDGE * np.diag(scan.cell)[scan.free]
        nudged = (group.places[:, None] + nudges).reshape(-1, len(scan.cell))
        unit, delay_ns, _ = scan.seen(nudged, group.patch.rows)
        shape = (len(unit), count, len(nudges), -1)
        here = group.unit[:, :, None]
        later_s = 1e-9 * (delay_ns.reshape(shape) - group.delay_ns[..., None, None])
        later = later_s * np.ptp(scan.sounder.frequency_hz)
        slopes = (unit.reshape(shape) - here - 1j * np.pi * later * (here @ _TIMES_X)) / _NUDGE
        slopes = np.concatenate([here, 1j * here, slopes], axis=2) * group.amplitude[:, None, None]
        jacobian = np.einsum("pnum,nk->pnmku", slopes, np.eye(count))
        jacobian = jacobian.reshape(len(unit), count * ORDERS, -1)
        normal = np.einsum("piu,piv->uv", jacobian.conj(), self.gram @ jacobian, optimize=True).real
        if not scan.stable:  # a pointing's phase takes up whatever turns all of its paths alike
            taken = np.einsum("piu,pi->pu", jacobian.conj(), 1j * self.own).real
            normal -= (taken.T * abs(self.turn) ** 2 / (self.energy + 1e-300)) @ taken
        pull = self.turn.conj()[:, None] * self.score - self.own
        return normal, np.einsum("piu,pi->u", jacobian.conj(), pull).real

    def amplitudes(self) -> np.ndarray:
        """The best (n,) for these places, if the pointings' phases stay."""
        unit, count = self.group.unit, len(self.group.places)
        columns = np.einsum("pnm,nk->pnmk", unit, np.eye(count)).reshape(len(unit), -1, count)
        normal = np.einsum("pik,pin->kn", columns.conj(), self.gram @ columns)
        score = self.score * np.exp(-1j * np.angle(self.turn))[:, None]
        return solve(normal, np.einsum("pik,pi->k", columns.conj(), score))

    def occam(self) -> float:
        """What it costs to pin the unknowns down, each from about two cells or radians."""
        normal = self.equations()[0]
        return float(np.linalg.slogdet(np.eye(len(normal)) + 8 * normal)[1] / 2)

    def deviations(self) -> np.ndarray:
        """(n, unknowns), in the units of `equations`."""
        normal = self.equations()[0]
        variance = abs(inverse(normal + _WIDE_PRIOR * np.eye(len(normal))).diagonal()) / 2
        return np.sqrt(variance).reshape(len(self.group.places), -1)


def refined(scan: Scan, patch: Patch, places: np.ndarray, amplitude: np.ndarray) -> Likelihood:
    """Levenberg-Marquardt from these paths.

    The variances follow the paths, but stand still within a step.
    """
    now = Likelihood(Group.on(scan, patch, places, amplitude), scan)
    damping = FIRST_DAMPING
    for _ in range(_STEPS if len(places) else 0):
        normal, gradient = now.equations()
        for _ in range(5):
            step = solve(normal + np.diag(damping * normal.diagonal() + _WIDE_PRIOR), gradient)
            if step @ gradient < 0.02:
                return now
            step = step.reshape(len(places), -1)
            step /= max(abs(step[:, :2]).max(), abs(step[:, 2:]).max() / 0.3, 1)
            places = now.group.places.copy()
            places[:, scan.free] += step[:, 2:] * scan.cell[scan.free]
            amplitude = now.group.amplitude * np.exp(step[:, :2] @ [1, 1j])
            moved = Group.on(scan, patch, places, amplitude)
            if Likelihood(moved, scan, now.variances).cost < now.cost:
                now, damping = Likelihood(moved, scan), damping / 10
                break
            damping = max(10 * damping, FIRST_DAMPING)
        else:
            break
    return now


def minima(now: Likelihood) -> list[Likelihood]:
    """This fit, and those with overlapping paths started again from further along an angle; the
    best first.

    Off the axis, the phase between such paths turns quickly with their directions, and each turn
    makes a minimum.
    """
    scan, patch, found = now.scan, now.group.patch, [now]
    movers = np.flatnonzero(scan.overlapping(now.group.places))
    for k, column in product([*movers[:, None], movers] if len(movers) else [], scan.free[1:]):
        best, starts = found[0].group, []
        for hop in _HOPS:
            places = best.places.copy()
            places[k, column] += hop * scan.cell[column]
            group = Group.on(scan, patch, places, best.amplitude)
            for _ in range(3):
                amplitude = Likelihood(group, scan, now.variances).amplitudes()
                group = replace(group, amplitude=amplitude)
            starts.append((Likelihood(group, scan, now.variances).cost, group))
        starts.sort(key=lambda start: start[0])
        found += [group.refined(scan) for _, group in starts[:_FOLLOWED]]
        found.sort(key=lambda fit: fit.cost)
    return found


def with_fitted_error(scan: Scan, groups: Sequence[Group], price: float) -> Scan:
    """Each share is multiplied by the misfit seen along it, over that expected.

    An error must gain its `price`.
    """
    scan = replace(scan, error=np.ones_like(scan.error))
    for _ in range(_UPDATES):
        sums = np.full((2, *scan.error.shape), 1e-300)
        for group in groups:
            squared, expected = Likelihood(group, scan).surprise()
            both = np.array([np.minimum(squared, _OUTLIER * expected), expected])
            sums += np.einsum("epnk,spnm->sekm", group.exposure(scan.error), both)
        error = np.clip(scan.error * sums[0] / sums[1], 1e-12, 1)
        # A beam with wrong shoulders is not right between them.
        error[:, 0] = error[:, :2].max(axis=1)
        scan = replace(scan, error=error)
    exact = replace(scan, error=0 * scan.error)
    gain = sum(Likelihood(group, exact).cost - Likelihood(group, scan).cost for group in groups)
    return scan if gain > price else exact
