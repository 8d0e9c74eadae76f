"""The model's derivatives in the real unknowns, in three forms that never need a samples x unknowns
matrix.

A path's own parameters, and the corrections of the views and of the pattern, change each path's
gain, delay or direction. Their derivatives are combinations of the columns of `Atoms`, and a
*design* holds the factors.

An error of the elements changes all paths alike. Its derivative is a *cube*
(views, channels, tones) times a weight for each channel. One of the frequency response is the model
times a *spectrum*.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import numpy as np

from mpclib.estimators.corrections import (
    BY_VIEW,
    DEGREE,
    SLOPE_DEGREE,
    Instrument,
    bends,
    drifts,
    kernels,
    mounts,
    polynomials,
)
from mpclib.estimators.fit import CHANGE_TOLERANCE
from mpclib.model.calibration import harmonics
from mpclib.model.geometry import SPEED_OF_LIGHT_M_S
from mpclib.model.orientation import view_axes
from mpclib.model.sounder import Sounder
from mpclib.operators.algebra import Atoms, synthesise
from mpclib.operators.fisher import free_parameters, real_columns
from mpclib.operators.steering import AZIMUTH, CURVATURE, DELAY, ELEVATION, Steering, tangents


def designs(
    atoms: Atoms, weights: np.ndarray, names: list[str], instrument: Instrument
) -> dict[str, np.ndarray]:
    """(views, columns * K, unknowns) for the "paths", and for each of the named blocks that has
    this form.
    """
    steering, theta, parts = atoms.steering, atoms.theta, atoms.parts
    sounder, count, views = steering.sounder, len(theta), steering.shape[0]
    columns = parts + len(steering.columns)

    def combined(
        gain: np.ndarray | complex = 0, slopes: dict[int, np.ndarray] | None = None
    ) -> np.ndarray:
        """From each path's relative change of gain, and its changes in columns of `theta`:
        (..., K, unknowns).
        """
        amplitude = np.vecdot(atoms.mix, weights)[:, None]
        changes = {parts + column: amplitude * change for column, change in (slopes or {}).items()}
        changes |= {part: weights[:, part, None] * gain for part in range(parts)}
        unknowns = max(change.shape[-1] for change in changes.values())
        design = np.zeros((views, columns, count, unknowns), complex)
        for column, change in changes.items():
            design[:, column] = change
        return design.reshape(views, columns * count, -1)

    column, factor = real_columns(atoms, weights, columns)
    factor *= free_parameters(steering, theta, weights)
    index = count * column[:, None] + np.arange(count)
    own = np.eye(columns * count)[:, index.ravel()] * factor.ravel()
    found = {"paths": np.broadcast_to(own, (views, *own.shape))}
    towards, east, north = tangents(theta)
    if "pattern" in names:
        terms = harmonics(towards @ view_axes(sounder.pose_deg).swapaxes(1, 2), DEGREE)[..., 1:]
        # The derivative in delay is the atom times a slope over frequency.
        edge_rad_per_ns = 2e-9 * np.pi * steering.tone_offset_hz[-1]
        slope = 1j * terms[..., : (SLOPE_DEGREE + 1) ** 2 - 1] / edge_rad_per_ns
        real = combined(terms), combined(slopes={DELAY: slope})
        found["pattern"] = np.concatenate([*real, 1j * real[0], 1j * real[1]], axis=-1)
    if wanted := [name for name in names if name in BY_VIEW]:
        one = np.ones(1)
        by_view = {"gain": combined(1), "phase": combined(1j)}
        by_view["delay"] = combined(slopes={DELAY: one})
        # A shift along u advances the wave, and brings a nearby source closer. A shift across u
        # turns its direction.
        curvature = theta[:, CURVATURE, None]
        slopes = {DELAY: -1e9 / SPEED_OF_LIGHT_M_S * towards * (steering.model != "narrowband")}
        if steering.model == "spherical":
            for angle, tangent in ((AZIMUTH, east), (ELEVATION, north)):
                square = np.vecdot(tangent, tangent)[:, None]
                slopes[angle] = -curvature * tangent / (square + 1e-20)
            slopes[CURVATURE] = curvature**2 * towards
        gain = (2j * np.pi / sounder.wavelength_m + curvature) * towards
        by_view["offset"] = combined(gain, slopes)
        by_view["turn"] = combined(slopes={AZIMUTH: -one})
        # It comes after the turn, and stays.
        if (offset_m := instrument.calibration.view_offset_m) is not None:
            swing_m = np.deg2rad(np.cross([0, 0, 1], offset_m))
            by_view["turn"] -= by_view["offset"] @ swing_m[..., None]
        centring = np.eye(views) - 1 / views  # what all the views share belongs to the paths
        for name in wanted:
            centred = np.einsum("vcn,vw->vcwn", by_view[name], centring)
            found[name] = centred.reshape(views, columns * count, -1)
        if "offset" in found:
            found["offset"] = found["offset"] @ mounts(instrument.stated).reshape(3 * views, -1)
    return found


def spectra(names: list[str], instrument: Instrument) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Real shapes (tones, n), and their mix (n, unknowns) for each named block whose derivatives
    are the model times a spectrum.
    """
    smooth = polynomials(instrument.stated)[:, : None if "response" in names else 1]
    echo = instrument.echo[:, 1:]
    shapes = np.hstack([echo.real, echo.imag, smooth])
    real, imag, level = np.split(np.eye(shapes.shape[1]), echo.shape[1] * np.array([1, 2]), axis=1)
    phase = 1j * level
    phase[:, 0] = 0  # its slope is a delay, which the paths have
    mixes = {"response": np.hstack([level, phase]), "echo": real + 1j * imag}
    return shapes, {name: mixes[name] for name in names if name in mixes}


def cubes(
    atoms: Atoms, weights: np.ndarray, model: np.ndarray, names: list[str], instrument: Instrument
) -> tuple[list[np.ndarray], dict[str, list[tuple[int, np.ndarray]]]]:
    """The cubes that the named blocks need, and each block's terms: a cube's index, and weights
    (views, channels, n).

    A block's unknowns are those of its terms in turn. In a block of single elements, every element
    has its own.
    """
    steering, stated = atoms.steering, instrument.stated
    snapshots, views, sent, elements, _ = stated.full_shape
    looks = snapshots * sent
    found: list[np.ndarray] = []

    def added(cube: np.ndarray) -> int:
        found.append(cube)
        return len(found) - 1

    def waves(through: Steering, factor: np.ndarray | float = 1.0) -> np.ndarray:
        return synthesise(
            through, atoms.theta, weights * factor, None, np.complex64, CHANGE_TOLERANCE
        )

    one = np.ones((*model.shape[:2], 1))
    terms: dict[str, list[tuple[int, np.ndarray]]] = {}
    if {"elements", "sent", "drift"}.intersection(names):
        gains = added(model)
        by_sent = one * np.tile(np.eye(sent).repeat(elements, axis=0), (snapshots, 1))
        terms["elements"] = [(gains, one), (gains, 1j * one)]
        terms["sent"] = [(gains, by_sent), (gains, 1j * by_sent)]
        wander = np.einsum("vw,cn->vcwn", np.eye(views), np.tile(drifts(stated), (looks, 1)))
        terms["drift"] = [(gains, 1j * wander.reshape(*model.shape[:2], -1))]
    if "cables" in names:
        slope = (-2e-9j * np.pi * steering.tone_offset_hz).astype(model.dtype)
        terms["cables"] = [(added(model * slope), one)]
    if "positions" in names or "bow" in names:
        pushes = np.array([waves(steering, along[:, None]) for along in tangents(atoms.theta)[0].T])
        pushes *= (2j * np.pi * steering.per_metre(steering.tone_offset_hz)).astype(model.dtype)
        axes = view_axes(steering.sounder.pose_deg).astype(model.dtype)
        axes = axes[:, : 3 if "positions" in names else 1]
        pushes = (axes @ pushes.reshape(3, views, -1).swapaxes(0, 1)).swapaxes(0, 1)
        terms["positions"] = [(added(push.reshape(model.shape)), one) for push in pushes]
        terms["bow"] = [(terms["positions"][0][0], np.tile(bends(stated), (1, looks, 1)))]
    if "coupling" in names:
        coupled = [added(waves(through)) for through in _through_kernels(steering, stated)]
        terms["coupling"] = [(index, unit * one) for unit in (1, 1j) for index in coupled]
    return found, {name: terms[name] for name in names if name in terms}


@lru_cache(maxsize=1)  # setting these up takes longer than using them
def _through_kernels(steering: Steering, stated: Sounder) -> list[Steering]:
    """The steering with each of the `kernels` as its coupling."""
    sounders = (replace(steering.sounder, coupling=shape + 1e-30) for shape in kernels(stated))
    return [Steering(sounder, steering.model) for sounder in sounders]
