"""Simulated scenes in which the paper's model breaks. A notebook shows them, and the benchmark times them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mpclib import Estimate, Impairments, Measurement, Options, Paths, planar_sounder, respond, rimax, sage, simulate
from mpclib.model.sounder import Sounder
from mpclib.model.synthesis import cluster_rays
from mpclib.scenes import cylinder_paths

CAP = 25  # a model that does not fit never runs out of paths to report
CLUSTER: dict[str, Any] = {
    "azimuth_deg": 100.0,
    "elevation_deg": 0.0,
    "onset_ns": 10.0,
    "decay_ns": 5.0,
    "power": 10**-8.5,
}
_PLANE = Options(model="narrowband", max_paths=CAP)
_FIVE = Paths.from_db(
    [6.2, 11.7, 17.4, 24.9, 32.3],
    [52.0, 128.0, 75.0, 141.0, 96.0],
    [14.0, -27.0, 6.0, 19.0, -8.0],
    [-70, -77, -83, -88, -94],
)


@dataclass(frozen=True, eq=False)
class Effect:
    """`paper` estimates under the paper's assumptions, and `remedy` without the one that fails."""

    truth: Paths
    measurement: Measurement
    paper: Callable[[], Estimate]
    remedy: Callable[[], Estimate]


def _one_view(size: int, bandwidth_ghz: float) -> Sounder:
    return planar_sounder(size, bandwidth_ghz, step_mhz=25.0, rotation_deg=[90.0])


def _effect(truth: Paths, measurement: Measurement, paper: Options, remedy: Options) -> Effect:
    return Effect(truth, measurement, partial(rimax, measurement, paper), partial(rimax, measurement, remedy))


def squint(seed: int = 0, bandwidth_ghz: float = 2.0) -> Effect:
    return _effect(_FIVE, simulate(_FIVE, _one_view(35, bandwidth_ghz), seed=seed), _PLANE, Options())


def near_field(seed: int = 0) -> Effect:
    truth = cylinder_paths()
    measurement = simulate(truth, _one_view(35, 2.0), "spherical", seed=seed)
    return _effect(truth, measurement, Options(max_paths=CAP), Options(model="spherical"))


def positions(seed: int = 0) -> Effect:
    """A scanner whose rail bows by half a millimetre. The paper's model knows only the perfect grid."""
    grid = _one_view(17, 1.0)
    across = grid.position_m[..., :1] / grid.position_m[..., 0].max()
    bowed = replace(grid, position_m=grid.position_m + 5e-4 * (across**2 - np.mean(across**2)) * [0, 1, 0])
    measurement = simulate(_FIVE, bowed, "narrowband", seed=seed)
    assumed = partial(rimax, Measurement(measurement.response, grid), _PLANE)
    return Effect(_FIVE, measurement, assumed, partial(rimax, measurement, _PLANE))


def element_errors(seed: int = 0, error: float = 0.05) -> Effect:
    impairments = Impairments(element_error=error)
    measurement = simulate(_FIVE, _one_view(17, 1.0), "narrowband", seed=seed, impairments=impairments)
    white = partial(sage, measurement, replace(_PLANE, local_noise=False))
    return Effect(_FIVE, measurement, white, partial(rimax, measurement, _PLANE))


def ripple(seed: int = 0) -> Effect:
    """A gain that rises by 6 dB across the band. The remedy divides it out, as a calibration sweep does."""
    sounder = _one_view(17, 1.0)
    flat = simulate(_FIVE, sounder, "narrowband", seed=seed)
    gain = 2 ** np.linspace(-0.5, 0.5, sounder.shape[-1])
    measurement = Measurement(flat.response * gain, sounder)
    calibrated = partial(rimax, Measurement(measurement.response / gain, sounder), _PLANE)
    return Effect(_FIVE, measurement, partial(rimax, measurement, _PLANE), calibrated)


def cluster(seed: int = 0, spread_deg: float = 12.0) -> Effect:
    rng, sounder = np.random.default_rng(seed), _one_view(17, 1.0)
    dense = respond(cluster_rays(**CLUSTER, spread_deg=spread_deg, rng=rng), sounder, "narrowband")
    measurement = Measurement(simulate(_FIVE, sounder, "narrowband", seed=rng).response + dense, sounder)
    return _effect(_FIVE, measurement, _PLANE, replace(_PLANE, dmc="angle-delay"))


EFFECTS: dict[str, Callable[[], Effect]] = {
    "beam squint": squint,
    "near field": near_field,
    "bowed rail": positions,
    "element errors": element_errors,
    "sloping response": ripple,
    "cluster": cluster,
}
