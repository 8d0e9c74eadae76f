"""The normal equations of the paths and the instrument together: Re(J^H Q J) and Re(J^H Q r), with
Q = C^-1.

Each element's own unknowns meet only its own channels, so their part of the matrix is
block-diagonal and is kept apart. The other unknowns are *dense*. The derivatives come in the three
forms of `derivatives`.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import accumulate, chain, pairwise
from operator import call

import numpy as np

from mpclib.estimators.corrections import BY_ELEMENT, WAVEFRONTS
from mpclib.estimators.derivatives import cubes, designs, spectra
from mpclib.estimators.fit import GRADIENT_TOLERANCE
from mpclib.estimators.objective import State
from mpclib.estimators.schedule import batches_of
from mpclib.estimators.windows import in_batches
from mpclib.operators.algebra import Atoms
from mpclib.operators.fisher import inverse
from mpclib.operators.threads import each, matmul, times

# A path and a correction can be all but alike, and what tells them apart is a small difference of
# these products.
_TOLERANCE = 5e-5


@dataclass(frozen=True, eq=False)
class Equations:
    """`places` says where each block lies: among the n dense unknowns, or among the m of each
    element.

    `normal` (n, n) and `gradient` (n,) begin with the paths, as (parameters, K), and the first
    `designed` of them have a design. The elements have `own_normal` (elements, m, m) and
    `own_gradient` (elements, m), and `coupling` (elements, m, n) joins them to the rest. The paths
    that were not chosen are no unknowns, but `follow` (parameters, all paths, n) the views and the
    pattern.
    """

    places: dict[str, slice]
    designed: int
    normal: np.ndarray
    gradient: np.ndarray
    own_normal: np.ndarray
    own_gradient: np.ndarray
    coupling: np.ndarray
    follow: np.ndarray


def _places(sizes: dict[str, int]) -> dict[str, slice]:
    edges = pairwise(accumulate(sizes.values(), initial=0))
    return {name: slice(*pair) for name, pair in zip(sizes, edges, strict=True)}


def _real_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Re(left^H right), summed over all but the last axes."""
    left = np.concatenate([left.real, left.imag]).reshape(-1, left.shape[-1])
    return matmul(left.T, np.concatenate([right.real, right.imag]).reshape(len(left), -1))


def _by_design(
    atoms: Atoms, design: np.ndarray, residual: np.ndarray, tolerance: float
) -> np.ndarray:
    """The normal matrix of a design, with the gradient as a further column."""
    views, size, _ = design.shape
    # In white noise the Gram matrix is interpolated by itself, and not through the same nodes as
    # the gradient.
    gram = atoms.gram_by_view(tolerance / 100 if atoms.whitener is None else tolerance)
    gram = gram.reshape(views, size, size).astype(design.dtype, copy=False)
    score = atoms.correlate_by_view(residual, _TOLERANCE).reshape(views, size, 1)
    right = np.concatenate([gram @ design, score], axis=-1, dtype=design.dtype)
    return _real_products(design, right)


def linearise(
    state: State, chosen: np.ndarray, names: list[str], jointly: bool = True
) -> Equations:
    """For the chosen paths and the named blocks.

    Unless `jointly`, it leaves out what joins one block to another.
    """
    tolerance = _TOLERANCE if jointly else GRADIENT_TOLERANCE / 10
    whitener, weights = state.whitener, state.weights[chosen]
    model, filtered = state.data - state.plain_residual(), state.filtered
    atoms = Atoms(state.steering, state.theta[chosen], weights, whitener)
    by_design = designs(atoms, weights, names, state.instrument)
    # A slope of the elements' phases is nearly a turn of every path. Paths that are no unknowns
    # would hold it still, so they stay out of the elements' equations, and are refitted afterwards.
    apart = jointly and len(chosen) < len(state) and not set(names).isdisjoint(WAVEFRONTS)
    own_model = state.synthesised(chosen) if apart else model
    found, terms = cubes(atoms, weights, own_model, names, state.instrument)
    shapes, by_spectrum = spectra(names, state.instrument)
    mix = np.hstack([np.zeros((shapes.shape[1], 0)), *by_spectrum.values()])
    design = np.concatenate(list(by_design.values()), axis=-1)
    views, count = len(model), state.steering.offset_m[..., 0].size
    shared = {name: own for name, own in terms.items() if name not in BY_ELEMENT}
    single = {name: own for name, own in terms.items() if name in BY_ELEMENT}
    sizes = {name: one.shape[-1] for name, one in (by_design | by_spectrum).items()}
    sizes |= {name: sum(factor.shape[-1] for _, factor in own) for name, own in shared.items()}
    places = _places(sizes)
    first, size = design.shape[-1], max(place.stop for place in places.values())
    response = slice(first, first + mix.shape[1])
    shared_terms, single_terms = [*chain(*shared.values())], [*chain(*single.values())]
    reach = first if jointly else places["paths"].stop
    where = np.s_[:] if jointly else np.r_[:reach, response.stop : size + 1]

    # Each function below fills rows of its own.
    system = np.zeros((size, size + 1))  # its lower triangle, and the gradient
    own = np.zeros((count, len(single_terms), len(single_terms)))
    coupling = np.zeros((count, len(single_terms), size + 1), np.float32)
    follow = np.zeros((places["paths"].stop // len(chosen), len(state), size))

    def of_designs() -> None:
        system[:first, np.r_[:first, size]] = _by_design(atoms, design, state.residual, tolerance)
        if jointly and len(by_design) > 1:
            place = slice(places["paths"].stop, first)
            batches = batches_of(state, ~np.isin(np.arange(len(state)), chosen))
            added = in_batches(state, batches, lambda subset: _followers(subset, names))
            for batch, (reduced, follows) in zip(batches, added, strict=True):
                system[place, np.r_[place, size]] += reduced
                follow[:, batch, place] = follows

    def of_spectra() -> None:
        by_tone = atoms.correlate_along(model, tolerance, tones=True).reshape(
            views, -1, len(shapes)
        )
        by_tone = (design[..., :reach].conj().swapaxes(1, 2) @ by_tone).sum(axis=0)
        by_tone = np.vstack([by_tone, (model * filtered.conj()).sum(axis=(0, 1))])
        system[response, np.r_[:reach, size]] = (by_tone @ shapes @ mix).real.T
        system[response, response] = (mix.conj().T @ _among_shapes(state, model, shapes) @ mix).real

    def by_channel(cube: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Each channel's share of cube^H Q, times the columns `where`, and times each cube."""
        weighted = cube if whitener is None else whitener.weigh(cube)
        with_cubes = [np.vecdot(weighted, other)[..., None] for other in found]
        with_atoms = atoms.correlate_along(cube, tolerance).reshape(views, design.shape[1], -1)
        row = [matmul(with_atoms.conj().swapaxes(1, 2), design[..., :reach].astype(cube.dtype))]
        if jointly:
            row.append(times(weighted.conj() * model, (shapes @ mix).astype(cube.dtype)))
        row += [with_cubes[index] * factor.astype(cube.dtype) for index, factor in shared_terms]
        row.append(np.vecdot(cube, filtered)[..., None])
        return np.concatenate(row, axis=-1), with_cubes

    def by_element(values: np.ndarray) -> np.ndarray:
        looks = values.real.reshape(views, -1, count // views, values.shape[-1])
        return looks.sum(axis=1).reshape(count, -1)

    def of_cubes() -> None:
        rows, start = each(by_channel, found), response.stop
        for index, factor in shared_terms:
            row = rows[index][0]
            products = np.tensordot(factor.conj().astype(row.dtype), row, ([0, 1], [0, 1]))
            system[start : start + factor.shape[-1], where] = products.real
            start += factor.shape[-1]
        for i, (index, factor) in enumerate(single_terms):
            row, with_cubes = rows[index]
            coupling[:, i, where] = by_element(factor.conj().astype(row.dtype) * row)
            among = np.concatenate([with_cubes[j] * other for j, other in single_terms], axis=-1)
            own[:, i] = by_element(factor.conj() * among)

    each(call, [of_designs, of_cubes] + [of_spectra] * bool(by_spectrum))
    normal = np.where(np.tri(size, dtype=bool), system[:, :size], system[:, :size].T)
    gradient, own_gradient = system[:, size], coupling[..., size].astype(float)
    places |= _places({name: len(own_terms) for name, own_terms in single.items()})
    return Equations(
        places, first, normal, gradient, own, own_gradient, coupling[..., :size], follow
    )


def _among_shapes(state: State, model: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """(model times shape a)^H Q (model times shape b), for the real `shapes` (tones, n)."""
    rows = model.reshape(-1, len(shapes))
    if state.whitener is None:
        weighted = np.linalg.norm(rows, axis=0)[:, None] * shapes
        return weighted.T @ weighted
    total, start = np.zeros((shapes.shape[1],) * 2, complex), 0
    for block in state.whitener.blocks:
        band, start = slice(start, start + len(block)), start + len(block)
        own = rows[:, band].astype(complex)
        between_tones = (own.conj().T @ own) * (block.conj() @ block.T)
        total += shapes[band].T @ between_tones @ shapes[band]
    return total


def _followers(state: State, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """What weaker paths add to the equations of the views and the pattern, and how they follow a
    change of those.

    They see the pattern in directions where no strong path lies. Their own parameters are
    eliminated.
    """
    atoms = Atoms(state.steering, state.theta, state.weights, state.whitener)
    by_design = designs(atoms, state.weights, names, state.instrument)
    # The damping below is far above the rounding of single precision.
    design = np.concatenate(list(by_design.values()), axis=-1, dtype=np.complex64)
    system = _by_design(atoms, design, state.residual, np.inf).astype(float)
    size = by_design["paths"].shape[-1]
    follow = -inverse(system[:size, :size], 1e-3) @ system[:size, size:]
    reduced = system[size:, size:] + system[size:, :size] @ follow
    return reduced, follow[:, :-1].reshape(-1, len(state), len(reduced))
