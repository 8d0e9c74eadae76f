"""How far each estimated path can be trusted, by two small models that were learned from
simulations.

Both are linear in a path's `features` x, none of which depends on the sounder's size or units:

    confidence = 1 / (1 + exp(-w . x))
    deviation  = Cramer-Rao bound * exp(max(w . x, 0))

The bound assumes that every row is one path. In a crowd a row stands for several, and is further
off than that. A path with no other within `REACH_CELLS` keeps its bound. The weights w are in
trust.csv, with one column for the confidence and one for each kind of deviation, and
`mpclib.study.training` fits them.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from mpclib.estimators.objective import path_price
from mpclib.estimators.result import Estimate
from mpclib.model.paths import DB_PER_NEPER, STD_FIELDS, Paths
from mpclib.model.sounder import Sounder
from mpclib.operators.arrangement import arrangement
from mpclib.operators.steering import Steering
from mpclib.operators.theta import parameters, separations
from mpclib.operators.tools import at_delays, delay_power

WEIGHTS_FILE = Path(__file__).with_name("trust.csv")
FEATURES = ("constant", "evidence", "alone", "close", "around", "stronger", "misfit")
REACH_CELLS = 1.5  # a path's main lobe ends at one cell, and its first sidelobe peaks here
_LARGEST_MISFIT = 30  # standard deviations; few of the paths in training have more


def features(estimate: Estimate) -> np.ndarray:
    """The features (K, 7) of paths whose deviations are still Cramer-Rao bounds.

    With d the distance to another path in resolution cells, they are:

        constant  1
        evidence  ln(S / T), where S is the signal-to-noise ratio that the path's bounds imply,
                  and T the threshold
        alone     1 if no path is within `REACH_CELLS`, else 0
        close     ln(1 + sum of exp(-2 d^2)), which counts the paths within half a cell
        around    ln(1 + sum of exp(-d^2 / 8)), which counts those within two cells
        stronger  as `close`, with each path weighted by its power over this one's
        misfit    ln(1 + z), where the residual at the path's delay is z standard deviations
                  above the noise
    """
    paths, sounder = estimate.paths, estimate.sounder
    assert sounder is not None and paths.delay_std_ns is not None and paths.gain_std_db is not None
    steering = Steering(arrangement(sounder).sounder, estimate.model)
    in_delay, in_angle = separations(steering, parameters(paths, steering)[0])
    squares = in_delay**2 + in_angle.min(axis=0) ** 2 + np.diag(np.full(len(paths), np.inf))
    alone = squares.min(axis=1) > REACH_CELLS**2
    close, power = np.exp(-2 * squares), paths.total_power.clip(1e-300)

    # These are equal for a lone path. A neighbour takes more from the second, which tells more.
    by_delay = 3 / (2 * (np.pi * paths.delay_std_ns / sounder.delay_resolution_ns) ** 2)
    gain_std = paths.gain_std_db / DB_PER_NEPER
    known = ~alone & np.isfinite(gain_std) & (paths.amplitude != 0)
    variance = 2 * (gain_std[known] * abs(paths.amplitude[known])) ** 2
    snr = by_delay.copy()
    snr[known] = power[known] / variance
    columns = (
        np.ones(len(paths)),
        np.log(snr.clip(1 / 2) / path_price(steering)),
        alone,
        np.log1p(close.sum(axis=1)),
        np.log1p(np.exp(-squares / 8).sum(axis=1)),
        np.log1p(close @ power / power),
        np.log1p(_excess(estimate, sounder).clip(0, _LARGEST_MISFIT)),
    )
    return np.column_stack(columns)


def _excess(estimate: Estimate, sounder: Sounder) -> np.ndarray:
    """The residual's power at each path's delay, less the noise, in standard deviations (K,)."""
    tones = len(sounder.frequency_hz)
    sweeps = estimate.residual.reshape(-1, tones) / np.sqrt(estimate.noise_power)
    profile = delay_power(sweeps.astype(np.complex64), 2 * tones) / max(np.count_nonzero(sweeps), 1)
    level = at_delays(profile, estimate.paths.delay_ns / sounder.window_ns)
    return (level - 1) * np.sqrt(len(sweeps))


@cache
def weights() -> np.ndarray:
    """One vector (7,) under each of the names "confidence", "delay", "angle" and "gain"."""
    return np.genfromtxt(WEIGHTS_FILE, delimiter=",", names=True)


def confidence(x: np.ndarray) -> np.ndarray:
    """The probability (K,) that each path stands for a true one, from its features (K, 7)."""
    return (1 + np.tanh(x @ weights()["confidence"] / 2)) / 2


def widening(x: np.ndarray, kind: str) -> np.ndarray:
    """The factor (K,) from the Cramer-Rao bound to the deviation of a "delay",
    "angle" or "gain".
    """
    crowded = 1 - x[:, FEATURES.index("alone")]
    return np.exp(crowded * np.maximum(x @ weights()[kind], 0))


def judged(estimate: Estimate) -> Paths:
    """Its paths, with a confidence and with deviations that allow for a crowd."""
    paths = estimate.paths
    x = features(estimate) if len(paths) else np.zeros((0, len(FEATURES)))
    columns: dict[str, Any] = {"confidence": confidence(x)}
    for name in STD_FIELDS:
        # A Doppler shift and a distance were not learned. They are places of a peak, as a delay is.
        kind = {"deg": "angle", "db": "gain"}.get(name.rpartition("_")[2], "delay")
        if (bound := getattr(paths, name)) is not None:
            columns[name] = bound * widening(x, kind)
    return replace(paths, **columns)
