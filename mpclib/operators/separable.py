"""Synthesis and beamforming on a grid, one frequency at a time.

At one frequency a plane wave is (a factor across) x (a factor up), however large the squint. So a
sum of paths is one small matrix product for each *column* of the data, and only the two short
factors are interpolated from nodes.

A grid is symmetric about its centre, so the phases x across it reverse their sign when their order
is reversed. With the real factor h = cos(x - pi / 4), as in Hartley's transform,

    exp(j x) = exp(j pi / 4) (h - j reversed(h)).

The bracket is the same mix for all paths, so it is applied to the data once. The factor across then
stays real, which halves the work, and the factor up takes the phase pi / 4.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product

import numpy as np
from numpy.typing import DTypeLike

from mpclib.operators.lattice import Lattice
from mpclib.operators.steering import Steering, phasor, tangents
from mpclib.operators.threads import each

_BLOCK_SAMPLES = 120_000  # in the two factors of one task, which then stay in the processor's cache


def is_separable(steering: Steering) -> bool:
    plain = steering.shared and steering.beams is None and steering.width == 4
    return plain and steering.grid is not None and steering.grid.symmetric


def _by_blocks(
    steering: Steering,
    grid: Lattice,
    towards: np.ndarray,
    tolerance: float,
    dtype: DTypeLike,
    work: Callable[[int, slice, np.ndarray, np.ndarray], None],
) -> None:
    """Call `work` for each view and block of columns, with the factors across and up.

    Those are (columns, K, length). With one node, one column stands for all.
    """
    node_hz, weights = steering.nodes(tolerance)
    real, columns = np.finfo(dtype).dtype, weights.shape[1]
    weights = weights.T[: 1 if len(node_hz) == 1 else None].astype(real)
    per_m = steering.per_metre(node_hz)[:, None, None]
    sideways = (grid.sideways @ towards.T)[:, None, :, None]
    turns = per_m * sideways * grid.across_m[:, None, None] - 1 / 8
    across = np.cos((2 * np.pi * (turns - np.rint(turns))).astype(real))
    up = phasor(per_m * towards[:, 2:] * grid.up_m[:, None, None] + 1 / 8, dtype)
    count = 1 + min(columns * len(towards) * sum(grid.shape) // _BLOCK_SAMPLES, columns // 8)

    def interpolated(rows: np.ndarray, at_nodes: np.ndarray) -> np.ndarray:
        values = rows @ at_nodes.reshape(len(node_hz), -1).view(real)
        return values.view(at_nodes.dtype).reshape(len(rows), *at_nodes.shape[1:])

    def task(item: tuple[int, int]) -> None:
        view, index = item
        block = slice(index * columns // count, (index + 1) * columns // count)
        rows = weights if len(weights) == 1 else weights[block]
        work(view, block, interpolated(rows, across[view]), interpolated(rows, up[view]))

    each(task, list(product(range(len(across)), range(count))))


def grid_sum(
    steering: Steering, theta: np.ndarray, spectral: np.ndarray, tolerance: float
) -> np.ndarray:
    """The sum (views, elements, D) of the paths with these spectral factors (views, K, D)."""
    grid = steering.grid
    assert grid is not None
    total = np.empty((*grid.cell.shape, spectral.shape[-1]), spectral.dtype)

    def work(view: int, block: slice, across: np.ndarray, up: np.ndarray) -> None:
        weighted = np.multiply(up, spectral[view, :, block].T[..., None], order="C")
        cells = (across.swapaxes(1, 2) @ weighted.view(across.dtype)).view(total.dtype)
        cells -= 1j * cells[:, ::-1]
        cells = cells.reshape(len(cells), -1).T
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
        mixed = cells[view, ..., block].transpose(2, 0, 1).copy()
        mixed += 1j * mixed[:, ::-1]
        lines = (across @ mixed.view(across.dtype)).view(up.dtype)
        moments[view, 0, :, block] = np.vecdot(up, lines).T
        if slopes:
            lines *= (-1j * grid.up_m[view]).astype(up.dtype)
            moments[view, 2, :, block] = np.vecdot(up, lines).T
            weighted = across[..., ::-1] * grid.across_m[view].astype(across.dtype)
            lines = (weighted @ mixed.view(across.dtype)).view(up.dtype)
            moments[view, 1, :, block] = np.vecdot(up, lines).T

    _by_blocks(steering, grid, towards, tolerance, data.dtype, work)
    if slopes:
        sideways = np.einsum("skx,vx->vsk", turned, grid.sideways)[..., None]
        upward = np.array(turned)[..., 2:]
        moments[:, 1:] = sideways * moments[:, 1:2] + upward * moments[:, 2:]
        moments[:, 1:] *= 2 * np.pi * steering.per_metre(steering.column_hz)
    return moments
