"""Work on a few paths within their own stretch of delay, where the data are several times smaller.

The residual and the model go through the same projection, so it biases nothing. The basis holds all
but 1e-5 of these paths' energy, so it loses no accuracy either.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, reduce
from typing import TypeVar

import numpy as np

from mpclib.estimators.batches import uncoupled_waves
from mpclib.estimators.fit import Fit, energy
from mpclib.model.sounder import Sounder
from mpclib.operators.algebra import Whitener
from mpclib.operators.spectral import spectral_factor
from mpclib.operators.steering import DELAY, phasor
from mpclib.operators.threads import each
from mpclib.operators.tools import centred_index

_Result = TypeVar("_Result")
_Fit = TypeVar("_Fit", bound=Fit)
_ROOM_CELLS = 1.0  # on each side, for the paths to move in
_LOST_SHARE = 1e-5
# Beyond so many values, projecting the spectra takes longer than the smaller data save.
_LARGEST_BASIS = 500_000


@lru_cache(maxsize=64)
def _slepian(tones: int, half_cells: int) -> tuple[np.ndarray, np.ndarray]:
    """The `_columns` that span the delays within `half_cells` of zero; D is
    about 2 half_cells + 7.
    """
    cells = np.linspace(-half_cells, half_cells, 4 * half_cells + 9)
    turns = np.outer(cells, centred_index(tones)) / tones
    # The delays come in +- pairs, so the span is real.
    atoms = np.cos(2 * np.pi * turns) + np.sin(2 * np.pi * turns)
    return _columns(atoms)


def _columns(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal rows (D, tones) that span these, and the frequency (D,) of each, in tones from
    the band's centre.

    They are eigenvectors of frequency, so a smooth function of it acts on each by itself, as in
    Gauss quadrature.
    """
    values, vectors = np.linalg.eigh(rows @ rows.conj().T)
    kept = values > _LOST_SHARE / 10 * values[-1]
    basis = (vectors[:, kept] / np.sqrt(values[kept])).conj().T @ rows
    places, turn = np.linalg.eigh(basis * centred_index(rows.shape[1]) @ basis.conj().T)
    return turn.conj().T @ basis, places


@lru_cache(maxsize=32)
def _span(sounder: Sounder, half_cells: int, most: float) -> tuple[np.ndarray, np.ndarray] | None:
    """`_slepian` times the views' tone gains, or None if that takes over `most` columns."""
    basis, places = _slepian(len(sounder.frequency_hz), half_cells)
    if (gain := sounder.tone_gain) is None:
        return basis, places
    gain = gain / (np.linalg.norm(gain, axis=1, keepdims=True) + 1e-200)
    # Their principal components, each as large as the views need it.
    _, values, shapes = np.linalg.svd(gain, full_matrices=False)
    shapes = (values[:, None] * shapes)[values**2 > _LOST_SHARE / 10]
    if len(shapes) * len(basis) > 3 * most:
        return None
    basis, places = _columns((shapes[:, None] * basis).reshape(-1, gain.shape[1]))
    return (basis, places) if len(basis) <= most else None


def _basis(fit: Fit, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The `_columns` that span the chosen paths' spectra; None if that would save little."""
    steering, sounder = fit.steering, fit.steering.sounder
    delay_ns = np.sort(fit.theta[chosen, DELAY] % sounder.window_ns)
    gaps_ns = np.diff(delay_ns, append=delay_ns[0] + sounder.window_ns)
    half_ns = (sounder.window_ns - gaps_ns.max()) / 2
    room_cells = _ROOM_CELLS + steering.squint_rad / np.pi
    half_cells = int(np.ceil(half_ns / sounder.delay_resolution_ns + room_cells))
    most = min(0.6 * fit.residual.shape[-1], _LARGEST_BASIS / len(steering.tone_offset_hz))
    if 2 * half_cells + 8 > most or steering.projector is not None:
        return None
    if (span := _span(sounder, half_cells, most)) is None:
        return None
    turns = -1e-9 * (delay_ns[gaps_ns.argmax()] - half_ns) * steering.tone_offset_hz
    basis, places = span[0] * phasor(turns), span[1]
    # A pattern can delay or smear a path, as a cable in it does.
    theta = fit.theta[chosen[:4]]
    spectra = spectral_factor(steering, theta, np.ones((1, len(theta), steering.parts)))
    for rows in steering.pattern_spectra:
        spectra = spectra[..., None, :] * rows[np.linalg.norm(rows, axis=1) ** 2 > _LOST_SHARE]
    spectra = spectra.reshape(-1, len(turns))
    held = energy(spectra @ basis.conj().T) >= (1 - 10 * _LOST_SHARE) * energy(spectra)
    return (basis, places) if held else None


def in_batches(
    fit: _Fit,
    batches: list[np.ndarray],
    work: Callable[[_Fit], _Result],
    with_residual: bool = True,
) -> list[_Result]:
    """Call `work` on a fit that holds one batch of paths alone, for each batch, and take over what
    it changes.

    Batches that do not couple work side by side. Without the residual, a subset serves for Gram
    matrices only.
    """
    results: dict[int, _Result] = {}
    at_once = [range(len(batches))]
    for wave in uncoupled_waves(fit.steering, fit.theta, batches) if with_residual else at_once:
        # So that the threads finish together.
        order = sorted(wave, key=lambda index: -len(batches[index]))
        found = _side_by_side(fit, [batches[index] for index in order], work, with_residual)
        results |= zip(order, found, strict=True)
    return [results[index] for index in range(len(batches))]


def _side_by_side(
    fit: _Fit, batches: list[np.ndarray], work: Callable[[_Fit], _Result], with_residual: bool
) -> list[_Result]:
    """One pass over the residual fills all the batches' windows, and one brings back what changed
    in them.
    """
    if not batches:
        return []
    zoomed = each(lambda batch: _zoomed(fit, batch), batches)
    projectors = [projector for _, projector in zoomed]
    source = fit.residual if with_residual else fit.residual[:, :0]
    edges = np.cumsum([one.shape[1] for one in projectors])
    windows = np.split(_joined(projectors).apply(source), edges, axis=-1)

    def task(index: int) -> tuple[_Result, np.ndarray | None]:
        subset = zoomed[index][0]
        if projectors[index].size:
            subset.residual = np.ascontiguousarray(windows[index])
        before, result = subset.residual, work(subset)
        return result, None if subset.residual is before else subset.residual - before

    done = each(task, range(len(batches)))
    changes = {index: change for index, (_, change) in enumerate(done) if change is not None}
    narrow = [index for index in changes if projectors[index].size]
    whole = [changes[index] for index in changes if index not in narrow]
    if narrow:
        together = np.concatenate([changes[index] for index in narrow], axis=-1)
        whole.append(_joined([projectors[index] for index in narrow]).adjoint(together))
    residual = reduce(lambda total, change: np.add(change, total, out=change), whole, fit.residual)
    for index in changes:
        fit.update(batches[index], zoomed[index][0].theta, zoomed[index][0].weights, residual)
    return [result for result, _ in done]


def _joined(projectors: list[np.ndarray]) -> Whitener:
    return Whitener((np.hstack(projectors),))


def _zoomed(fit: _Fit, chosen: np.ndarray) -> tuple[_Fit, np.ndarray]:
    """A subset, and the projector (columns, D) into its window. D is 0 if it needs none."""
    subset, columns = fit.subset(chosen), _basis(fit, chosen)
    if columns is None:
        return subset, np.zeros((fit.residual.shape[-1], 0))
    projector = columns[0].conj().T
    column_hz = columns[1] * fit.steering.sounder.step_hz
    subset.steering = fit.steering.zoomed(projector.astype(np.complex64), column_hz)
    if fit.whitener is not None:
        whitened, mix = np.linalg.qr(fit.whitener.apply(columns[0]).T)
        projector, subset.whitener = whitened.conj(), Whitener((mix.T,))
    return subset, projector
