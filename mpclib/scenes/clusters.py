"""The diffuse rays around a specular one, in NIST's quasi-deterministic model.

The model and its statistics, measured at 60 GHz in a 10 x 19 x 3 m room, are those of NIST's Q-D
Realization Software (github.com/wigig-tools/qd-realization).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpclib.model.paths import Paths

# (s, sigma): each cluster draws |s + sigma (n1 + j n2)|, n1 and n2 standard normal.
Rice = tuple[float, float]
_WEAKEST_DB = -300.0  # a very short decay would leave amplitudes that underflow to zero


@dataclass(frozen=True)
class Side:
    """The rays before, or after, the specular one.

    Their spacing is exponential with `rate_per_ns`. Their power lies `drop_db` under the specular
    ray's, falls as exp(-|offset| / decay_ns), and scatters by exp(N(0, scatter^2)).
    """

    drop_db: Rice
    decay_ns: Rice
    scatter: Rice
    rate_per_ns: Rice


@dataclass(frozen=True)
class Material:
    """A surface's mean reflection loss and its clusters.

    The spreads are standard deviations of a Laplace law.
    """

    loss_db: float
    early: Side | None
    late: Side
    azimuth_spread_deg: Rice
    elevation_spread_deg: Rice


_CEILING = Material(
    6.9,
    Side((3.62, 7.27), (0.96, 0.90), (0.21, 0.09), (0.81, 0.24)),
    Side((7.11, 2.27), (0.07, 1.28), (0.77, 0.25), (0.78, 0.14)),
    (1.98, 0.91),
    (2.70, 1.11),
)
MATERIALS = {
    "left": Material(
        10.7,
        Side((5.12, 1.75), (0.67, 1.00), (0.01, 0.31), (0.98, 0.34)),
        Side((6.22, 3.54), (0.07, 1.20), (0.41, 0.15), (0.82, 0.69)),
        (0.10, 2.25),
        (2.99, 1.66),
    ),
    "right": Material(
        10.8,
        None,
        Side((0.26, 3.17), (0.04, 0.86), (0.64, 0.32), (0.99, 0.42)),
        (3.29, 1.32),
        (3.28, 1.89),
    ),
    "front": Material(
        9.84,
        Side((1.48, 2.13), (0.90, 0.23), (0.56, 0.13), (0.92, 0.22)),
        Side((7.18, 2.53), (0.69, 0.36), (0.26, 0.10), (1.41, 0.58)),
        (1.94, 1.57),
        (2.69, 1.39),
    ),
    "back": Material(
        9.27,
        Side((0.59, 4.52), (0.01, 0.23), (0.24, 0.27), (0.62, 1.13)),
        Side((0.33, 3.72), (0.08, 1.16), (0.20, 0.19), (0.87, 0.38)),
        (2.12, 2.12),
        (2.74, 1.80),
    ),
    "floor": _CEILING,
    "ceiling": _CEILING,
}


def draw_cluster(
    material: Material, rng: np.random.Generator, early: int = 3, late: int = 16
) -> Paths:
    """Diffuse rays relative to their specular ray: offsets, and a real amplitude below 1."""
    offset_ns, gain_db = _draw_side(material.late, late, rng)
    if material.early is not None:
        ahead_ns, ahead_db = _draw_side(material.early, early, rng)
        offset_ns = np.concatenate([-ahead_ns, offset_ns])
        gain_db = np.concatenate([ahead_db, gain_db])
    azimuth_deg, elevation_deg = (
        rng.laplace(0, _draw(spread, rng) / np.sqrt(2), len(offset_ns))
        for spread in (material.azimuth_spread_deg, material.elevation_spread_deg)
    )
    rays = Paths.from_db(offset_ns, azimuth_deg, elevation_deg.clip(-90, 90), gain_db)
    return rays[(gain_db < 0) & (gain_db > _WEAKEST_DB)]


def _draw_side(side: Side, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    offset_ns = np.cumsum(rng.exponential(1 / _draw(side.rate_per_ns, rng), count))
    scatter = rng.normal(0, _draw(side.scatter, rng), count)
    log_power = scatter - offset_ns / _draw(side.decay_ns, rng)
    return offset_ns, 10 * np.log10(np.e) * log_power - _draw(side.drop_db, rng)


def _draw(law: Rice, rng: np.random.Generator) -> float:
    return float(np.hypot(*rng.normal((law[0], 0.0), law[1])))
