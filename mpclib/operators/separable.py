"""Synthesis and beamforming on a grid, one frequency at a time.

At one frequency a plane wave is (a factor across) x (a factor up), however large the squint. So a
sum of paths is one small matrix product for each *column* of the data, and only the two short
factors are interpolated from nodes.

A grid is symmetric about its centre, so the phases x along an axis reverse their sign when their
order is reversed. With the real factor h = cos(x - pi / 4), as in Hartley's transform,

    exp(j x) = exp(j pi / 4) h + exp(-j pi / 4) reversed(h).

That mix is the same for all paths. It is applied to the data once, and the factors stay real, which
halves the work.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product

import numpy as np
from numpy.typing import DTypeLike

from mpclib.operators.lattice import Lattice
from mpclib.operators.steering import Steering, tangents
from mpclib.operators.threads import each

_BLOCK_SAMPLES = 120_000  # in the two factors of one task, which then stay in the processor's cache


def is_separable(steering: Steering) -> bool:
    plain = steering.shared and steering.beams is None and steering.width == 4
    return plain and steering.grid is not None and steering.grid.symmetric


def _mixed(cells: np.ndarray) -> np.ndarray:
    """The mix along both axes of (across, up, columns)."""
    mixed = cells - cells[::-1, ::-1]
    mixed *= 1j
    mixed += cells[::-1]
    mixed += cells[:, ::-1]
    return mixed


def _by_blocks(
    steering: Steering,
    grid: Lattice,
    towards: np.ndarray,
    tolerance: float,
    dtype: DTypeLike,
    work: Callable[[int, slice, np.ndarray, np.ndarray], None],
) -> None:
    """Call `work` for each view and block of columns, with the real factors across and up.

    Those are (columns, length, K). With one node, one column stands for all.
    """
    node_hz, weights = steering.nodes(tolerance)
    real, columns = np.finfo(dtype).dtype, weights.shape[1]
    weights = weights.T[: 1 if len(node_hz) == 1 else None].astype(real)

    def factor(lead_m: np.ndarray) -> np.ndarray:
        turns = steering.per_metre(node_hz)[:, None, None] * lead_m[:, None] - 1 / 8
        return np.cos((2 * np.pi * (turns - np.rint(turns))).astype(real))

    across = factor(grid.across_m[..., None] * (grid.sideways @ towards.T)[:, None])
    up = factor(grid.up_m[..., None] * towards[:, 2])
    count = 1 + min(columns * len(towards) * sum(grid.shape) // _BLOCK_SAMPLES, columns // 8)

    def interpolated(rows: np.ndarray, at_nodes: np.ndarray) -> np.ndarray:
        return (rows @ at_nodes.reshape(len(node_hz), -1)).reshape(len(rows), *at_nodes.shape[1:])

    def task(item: tuple[int, int]) -> None:
        view, index = item
        block = slice(index * columns // count, (index + 1) * columns // count)
        rows = weights if len(weights) == 1 else weights[block]
        work(view, block, *(interpolated(rows, one[view]) for one in (across, up)))

    each(task, list(product(range(len(across)), range(count))))


def grid_sum(
    steering: Steering, theta: np.ndarray, spectral: np.ndarray, tolerance: float
) -> np.ndarray:
    """The sum (views, elements, D) of the paths with these spectral factors (views, K, D)."""
    grid = steering.grid
    assert grid is not None
    total = np.empty((*grid.cell.shape, spectral.shape[-1]), spectral.dtype)
    # (views, D, real and imaginary part, 1, K).
    parts = np.array([[spectral.real], [spectral.imag]]).transpose(2, 4, 0, 1, 3).copy()

    def work(view: int, block: slice, across: np.ndarray, up: np.ndarray) -> None:
        weighted = parts[view, block] * across[:, None]
        cells = weighted.reshape(len(weighted), -1, len(theta)) @ up.swapaxes(1, 2)
        cells = np.ascontiguousarray(cells.reshape(2 * len(cells), -1).T).view(total.dtype)
        cells = _mixed(cells.reshape(*grid.shape, -1)).reshape(cells.shape)
        cells = cells if grid.in_order else cells[grid.cell[view]]
        if steering.gain is not None:
            cells *= steering.gain[view, :, None].astype(cells.dtype)
        total[view, :, block] = cells

    _by_blocks(steering, grid, tangents(theta)[0], tolerance, spectral.dtype, work)
    return total


def grid_beams(
    steering: Steering, theta: np.ndarray, data: np.ndarray, slopes: bool, tolerance: float
) -> np.ndarray:
    """Data (views, elements, D) correlated with the spatial factors: (views, variants, K, D).

    A derivative in angle weights each element by its place, so it needs the data's moments and no
    factor of its own.
    """
    grid = steering.grid
    assert grid is not None
    if steering.gain is not None:
        data = data * steering.gain.conj().astype(data.dtype)[..., None]
    cells = grid.arrange(data)
    towards, *turned = tangents(theta)
    moments = np.empty((len(data), 3 if slopes else 1, len(theta), data.shape[-1]), data.dtype)

    def work(view: int, block: slice, across: np.ndarray, up: np.ndarray) -> None:
        mixed = _mixed(np.ascontiguousarray(cells[view, ..., block])).view(up.dtype)
        mixed = np.ascontiguousarray(mixed.T).reshape(-1, 2 * grid.shape[1], grid.shape[0])

        def keep(variant: int, lines: np.ndarray, up: np.ndarray) -> None:
            sums = np.einsum("dcuk,duk->ckd", lines.reshape(len(mixed), 2, -1, len(theta)), up)
            kept = moments[view, variant, :, block]
            kept.real, kept.imag = sums

        def moment(factor: np.ndarray, place_m: np.ndarray) -> np.ndarray:
            return factor[:, ::-1] * place_m[view, :, None].astype(factor.dtype)

        keep(0, lines := mixed @ across, up)
        if slopes:
            keep(1, mixed @ moment(across, grid.across_m), up)
            keep(2, lines, moment(up, grid.up_m))

    # The opposite direction has the conjugate factors.
    _by_blocks(steering, grid, -towards, tolerance, data.dtype, work)
    if slopes:
        sideways = np.einsum("skx,vx->vsk", turned, grid.sideways)[..., None]
        upward = np.array(turned)[..., 2:]
        moments[:, 1:] = sideways * moments[:, 1:2] + upward * moments[:, 2:]
        moments[:, 1:] *= -2 * np.pi * steering.per_metre(steering.column_hz)
    return moments
