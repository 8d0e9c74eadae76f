"""The objective's quadratic model in the paths and the corrections: its minimum, its priors, and
what it can spare.

In units of energy, a prior of variance v adds noise / (2 v) to its unknown's diagonal entry. Its
most likely value is MacKay's fixed point: the band's sum of squares, over the number of its
unknowns that the data determine.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mpclib.estimators.corrections import BY_ELEMENT, LEVEL_TERMS, Correction, price_share
from mpclib.estimators.equations import Equations
from mpclib.operators.fisher import inverse, inverse_root, large_inverse
from mpclib.operators.threads import each

# A share of the diagonal, just above the equations' errors, for what only a prior determines.
DAMPING = 1e-6
# A share of what the noise alone would give: a band that shrank to nothing could never grow again.
_LEAST_VARIANCE = 0.01
# The shares of its ceiling at which a block that is not in force is tried.
_SHARES = np.logspace(-9, 0, 19)[:, None]


def _entries(name: str, places: dict[str, slice], dense: np.ndarray, own: np.ndarray) -> np.ndarray:
    """One block's entries, flat, from values for the dense unknowns (n,) and for the elements'
    (elements, m).
    """
    return own[:, places[name]].ravel() if name in BY_ELEMENT else dense[places[name]]


def _diagonal(name: str, equations: Equations) -> np.ndarray:
    own = np.einsum("eii->ei", equations.own_normal)
    return _entries(name, equations.places, equations.normal.diagonal(), own)


def promise(
    name: str, block: Correction, equations: Equations, noise: float
) -> tuple[float, Correction]:
    """By how much a block that is not in force would lower the objective, before its price; and its
    best prior.

    This is the score test. Along an axis of curvature F and pull g, a prior variance v gains
    g^2 / (F noise) x / (1 + x) - ln(1 + x) / 2, with x = 2 v F / noise.
    """
    size, band = np.sqrt(block.ceiling.ravel()), block.band.ravel()
    pull = _entries(name, equations.places, equations.gradient, equations.own_gradient)
    curvature = _diagonal(name, equations)
    pull, curvature = pull * size, curvature * size**2
    # Those are nearly orthogonal to each other and to the paths.
    if name not in (*BY_ELEMENT, "response"):
        large = size > size.max() / 20
        paths = equations.places["paths"]
        place = np.flatnonzero(large) + equations.places[name].start
        taken = equations.normal[place, paths] @ inverse(equations.normal[paths, paths], 1e-3)
        normal = equations.normal[np.ix_(place, place)] - taken @ equations.normal[paths, place]
        curvature, axes = np.linalg.eigh(normal * np.outer(size[large], size[large]))
        pull = (equations.gradient[place] - taken @ equations.gradient[paths]) * size[large] @ axes
        band = 0 * band
    x = 2 * _SHARES * np.maximum(curvature, DAMPING * curvature.max()) / noise
    gains = 2 * _SHARES * (pull / noise) ** 2 / (1 + x) - np.log1p(x) / 2
    by_band = np.array([np.bincount(band[: len(pull)], row) for row in gains])
    share = _SHARES[by_band.argmax(axis=0)][band].reshape(block.band.shape)
    return float(by_band.max(axis=0).clip(0).sum()), replace(block, variance=share * block.ceiling)


@dataclass(frozen=True, eq=False)
class Posterior:
    """The dense unknowns' `step`, the `gain` in energy that it promises, their `matrix` once the
    elements' own are eliminated, and its inverse `spread`. Their covariance is `spread` times half
    the `noise`.

    `own_spread` (elements, m, m) is the same for the elements' unknowns if the rest stand still,
    and `own_pull` their right-hand side.
    """

    equations: Equations
    corrections: dict[str, Correction]
    noise: float
    step: np.ndarray
    gain: float
    matrix: np.ndarray
    spread: np.ndarray
    own_spread: np.ndarray
    own_pull: np.ndarray

    def stepped(self, step: np.ndarray, share: float = 1.0) -> dict[str, Correction]:
        """The corrections after a share of this step of the dense unknowns, which the elements
        follow.
        """
        pull = self.own_pull - self.equations.coupling @ step.astype(np.float32)
        own = np.einsum("eij,ej->ei", self.own_spread, pull)
        moved = {}
        for name, one in self.corrections.items():
            change = _entries(name, self.equations.places, step, own).reshape(one.values.shape)
            moved[name] = replace(one, values=one.values + share * change)
        return moved

    def _left(self, name: str) -> np.ndarray:
        """For each unknown, the share of its prior variance that the data leave."""
        own = np.einsum("eii->ei", self.own_spread)
        spread = _entries(name, self.equations.places, self.spread.diagonal(), own)
        left = spread * self.noise / (2 * self.corrections[name].variance.ravel())
        return left.clip(1e-30, 1 - 1e-9)

    def favoured(self) -> tuple[dict[str, Correction], float]:
        """The corrections as they were, with the variances that this solution suggests.

        It also returns the largest change of a log-variance. One that shrinks counts only as far as
        its unknown was still free.
        """
        result, change = {}, 0.0
        for name, moved in self.stepped(self.step).items():
            band = moved.band.ravel()
            ceiling = moved.ceiling.ravel()
            determined = 1 - self._left(name)
            squares = np.bincount(band, moved.values.ravel() ** 2 / ceiling)[band]
            unknowns = np.bincount(band, determined)[band]
            curvature = np.bincount(band, _diagonal(name, self.equations) * ceiling)[band]
            least = _LEAST_VARIANCE * self.noise * np.bincount(band)[band] / (curvature + 1e-200)
            variance = ceiling * np.maximum(squares / unknowns, least).clip(max=1)
            growth = np.log(variance / moved.variance.ravel())
            change = max(change, np.maximum(growth, -growth * determined).max())
            variance = variance.reshape(moved.band.shape)
            result[name] = replace(self.corrections[name], variance=variance)
        return result, change

    def occam(self, noise: float) -> float:
        """ln det(I + V F) / 2 over the corrections, with the paths held, in this much noise."""
        start = self.equations.places["paths"].stop
        total = np.linalg.slogdet(self.matrix[start:, start:])[1]
        total -= np.linalg.slogdet(self.own_spread)[1].sum()
        for name, one in self.corrections.items():
            total += np.log(2 * one.variance / self.noise).sum()
            total += (1 - self._left(name)).sum() * np.log(self.noise / noise)
        return float(total) / 2

    def evidence(self, names: list[str]) -> dict[str, float]:
        """The path's price at which each of these blocks would just pay its own, weakest first."""
        moved = self.stepped(self.step)
        found = {name: self._loss(name, moved[name]) / price_share(name) for name in names}
        return dict(sorted(found.items(), key=lambda item: item[1]))

    def _loss(self, name: str, moved: Correction) -> float:
        """By how much the objective would rise without a block (Savage and Dickey)."""
        deviation = np.sqrt(moved.variance.ravel())
        standard = moved.values.ravel() / deviation
        if name in BY_ELEMENT:
            return float((standard**2 / self._left(name) + np.log(self._left(name))).sum() / 2)
        place = self.equations.places[name]
        left = self.spread[place, place] * self.noise / (2 * np.outer(deviation, deviation))
        return float(standard @ np.linalg.solve(left, standard) + np.linalg.slogdet(left)[1]) / 2

    def needless(self, weights: np.ndarray, least: np.ndarray) -> list[int]:
        """The paths that explain less than the energy `least` (K,) once the corrections may make up
        for them.

        They go one by one, weakest first, since of two that stand in for each other one is needed.
        A view's gain or the pattern could take over any path in a linear model, but not in fact. So
        those stay as they are, but for the pattern's slope over frequency.
        """
        linear = np.flatnonzero(np.repeat(weights.T != 0, 2, axis=0))
        count = len(weights)
        index = np.r_[linear, self.equations.designed : len(self.step)]
        if (place := self.equations.places.get("pattern")) is not None:
            slopes = np.arange(place.start, place.stop).reshape(2, -1)[:, LEVEL_TERMS:]
            index = np.append(index, slopes)
        spread = inverse(self.matrix[np.ix_(index, index)])[: len(linear), : len(linear)]
        values = weights.view(float).T.ravel()[linear]
        turned = (1j * weights).view(float).T.ravel()[linear]
        # A gain that all paths share leaves each in doubt by the same factor, so their sum is held.
        common = self.equations.normal[np.ix_(linear, linear)] @ np.column_stack([values, turned])
        spread -= spread @ common @ np.linalg.solve(common.T @ spread @ common, common.T @ spread)
        strongest = linear[abs(values * common[:, 0]).argmax()] % count
        dropped = []
        others = np.setdiff1d(linear % count, strongest).tolist()
        rows = {k: np.flatnonzero(linear % count == k) for k in others}
        while rows:
            margin = {
                k: abs(values[i] @ inverse(spread[np.ix_(i, i)]) @ values[i]) / least[k]
                for k, i in rows.items()
            }
            weakest = min(margin, key=margin.__getitem__)
            if margin[weakest] > 1:
                break
            dropped.append(weakest)
            i = rows.pop(weakest)
            transfer = spread[:, i] @ inverse(spread[np.ix_(i, i)])
            values = values - transfer @ values[i]
            spread = spread - transfer @ spread[i]
        return dropped


def _solved(equations: Equations, corrections: dict[str, Correction], noise: float) -> Posterior:
    pull = equations.gradient.copy()
    own_pull = equations.own_gradient.copy()
    paths = equations.places["paths"]
    stiffness = DAMPING * equations.normal.diagonal()
    own_stiffness = DAMPING * np.einsum("eii->ei", equations.own_normal)
    stiffness[paths] += stiffness[paths] == 0  # a parameter that is not free
    for name, correction in corrections.items():
        diagonal, side = (own_stiffness, own_pull) if name in BY_ELEMENT else (stiffness, pull)
        place = np.s_[..., equations.places[name]]
        prior = noise / (2 * correction.variance)
        diagonal[place] += prior.reshape(diagonal[place].shape)
        side[place] -= (prior * correction.values).reshape(side[place].shape)
    matrix = equations.normal + np.diag(stiffness)
    own_matrix = equations.own_normal + own_stiffness[..., None] * np.eye(own_pull.shape[1])
    # To a single path, an element's place and its phase are one unknown, so this is near singular.
    root = inverse_root(own_matrix, DAMPING)
    own_spread = root.swapaxes(1, 2) @ root
    own_step = np.einsum("eij,ej->ei", own_spread, own_pull)
    if own_pull.size:
        unit = np.sqrt(matrix.diagonal())  # single precision has a small range
        scaled = (root.astype(np.float32) @ equations.coupling).reshape(-1, len(pull))
        scaled *= (1 / unit).astype(np.float32)
        taken = sum(each(lambda half: half.T @ half, np.array_split(scaled, 2)))
        matrix -= taken * np.outer(unit, unit)
        pull -= np.einsum("ei,ein->n", own_step, equations.coupling)
    spread = large_inverse(matrix)
    step = spread @ pull
    gain = step @ pull + np.vdot(own_step, own_pull)
    return Posterior(
        equations, corrections, noise, step, gain, matrix, spread, own_spread, own_pull
    )


def solve(equations: Equations, corrections: dict[str, Correction], noise: float) -> Posterior:
    """The minimum under these priors, and again under those that it favours, until they stand
    nearly still.
    """
    posterior = _solved(equations, corrections, noise)
    for _ in range(4):
        favoured, change = posterior.favoured()
        if change < 1:
            break
        posterior = _solved(equations, favoured, noise)
    return posterior
