"""One place of a route, and what its geometry says about its paths."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mpclib.estimators.result import Estimate
from mpclib.evaluation.association import Scales, resolution_scales
from mpclib.evaluation.dense_power import DensePower, dense_power
from mpclib.evaluation.statistics import all_parts, co_polar_power, unfolded
from mpclib.model.geometry import SPEED_OF_LIGHT_M_S, angle_between_deg, angles, direction
from mpclib.model.paths import Paths, to_db
from mpclib.model.sounder import Sounder

LIGHT_M_NS = SPEED_OF_LIGHT_M_S / 1e9
# Our allowance for positions from a tape measure and an array that is aligned by eye.
_SURVEY_M, _SURVEY_DEG = 0.3, 5.0
_CLEAR_DB = 6.0  # what a knife edge takes from a ray that grazes it
HALF_CELL = 0.25  # as a squared distance


@dataclass(frozen=True, eq=False)
class Place:
    """What was found at `position_m` (3,) from a transmitter at `tx_m` (3,), in the room's axes.

    Delays are times of flight, folded into `window_ns` unless that is None. `scales` is the
    sounder's resolution. With `los` None, the paths decide whether there is a line of sight.
    """

    name: str
    position_m: np.ndarray
    tx_m: np.ndarray
    paths: Paths
    carrier_hz: float
    scales: Scales = field(default_factory=Scales)
    window_ns: float | None = None
    dense: DensePower | None = None
    los: bool | None = None

    def __post_init__(self) -> None:
        for name in ("position_m", "tx_m"):
            point_m = np.array(getattr(self, name), float)
            if point_m.shape != (3,) or not np.isfinite(point_m).all():
                raise ValueError(f"{name} of {self.name} must be three finite numbers")
            object.__setattr__(self, name, point_m)
        if not self.distance_m:
            raise ValueError(f"{self.name} has the same position as its transmitter")

    @classmethod
    def from_estimate(
        cls,
        name: str,
        position_m: np.ndarray,
        tx_m: np.ndarray,
        estimate: Estimate,
        sounder: Sounder,
        los: bool | None = None,
    ) -> Place:
        """With the estimate's dense multipath, and the sounder's carrier, resolution and window."""
        seen = sounder.centre_hz, resolution_scales(sounder), sounder.window_ns
        dense = dense_power(estimate, sounder)
        return cls(name, position_m, tx_m, estimate.paths, *seen, dense, los)

    @property
    def distance_m(self) -> float:
        return float(np.linalg.norm(self.tx_m - self.position_m))

    @property
    def first_metre_db(self) -> float:
        """The loss of free space at 1 m."""
        return 20 * np.log10(4 * np.pi * self.carrier_hz / SPEED_OF_LIGHT_M_S)

    @property
    def length_m(self) -> np.ndarray:
        return LIGHT_M_NS * self.paths.delay_ns

    @property
    def towards(self) -> np.ndarray:
        return direction(self.paths.azimuth_deg, self.paths.elevation_deg)

    def unfolded(self) -> Place:
        """With the channel in one piece, and moved by whole windows to where the distance puts it.

        Its strongest part then comes at most a quarter of a window before the direct path's time.
        """
        parts, window_ns = all_parts(self.paths, self.dense), self.window_ns
        if window_ns is None or not parts.power.any():
            return self
        top, moved_ns = parts.power.argmax(), unfolded(parts, window_ns) - parts.onset_ns
        earliest_ns = self.distance_m / LIGHT_M_NS - window_ns / 4
        windows = np.rint((moved_ns - moved_ns[top]) / window_ns)
        windows -= (parts.onset_ns[top] - earliest_ns) // window_ns
        delay_ns, onset_ns = np.split(parts.onset_ns + windows * window_ns, [len(self.paths)])
        # Each window turns the phase by half a turn for each step between the tones.
        steps = round(window_ns / self.scales.delay_ns) - 1
        sign = (-1) ** (steps * windows[: len(self.paths)])
        paths = replace(self.paths, delay_ns=delay_ns).scaled(sign)
        dense = self.dense and replace(self.dense, onset_ns=onset_ns)
        return replace(self, paths=paths, dense=dense, window_ns=None)

    def misses(self, length_m: np.ndarray, source_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far the K paths are from N expected ones, of these lengths and from these points.

        Returns the squared distances in delay and in direction, in resolution cells, each (N, K).
        An angle that the sounder does not measure is taken to agree.
        """
        paths = self.paths
        azimuth_deg, elevation_deg = angles((source_m - self.position_m)[:, None])
        found = direction(
            np.where(unmeasured(paths.azimuth_std_deg), azimuth_deg, paths.azimuth_deg),
            np.where(unmeasured(paths.elevation_std_deg), elevation_deg, paths.elevation_deg),
        )
        arc_deg = angle_between_deg(found, direction(azimuth_deg, elevation_deg))
        cell_m = max(LIGHT_M_NS * self.scales.delay_ns, _SURVEY_M)
        cell_deg = max(self.scales.angle_deg, _SURVEY_DEG)
        return ((length_m[:, None] - self.length_m) / cell_m) ** 2, (arc_deg / cell_deg) ** 2

    @cached_property
    def _direct_misses(self) -> np.ndarray:
        return np.vstack(self.misses(np.array([self.distance_m]), self.tx_m[None]))

    @property
    def _is_clear(self) -> np.ndarray:
        free_db = self.first_metre_db + 20 * np.log10(self.distance_m)
        return abs(to_db(co_polar_power(self.paths)) + free_db) < _CLEAR_DB

    @cached_property
    def is_direct(self) -> np.ndarray:
        """Marks the path, if any, from the transmitter's direction and at its distance; (K,).

        It is the strongest of those that fit within a cell, and within half a cell of the best.
        """
        cost = self._direct_misses.sum(axis=0)
        near = cost < min(cost.min(initial=1) + HALF_CELL, 1)
        return near & (self.paths.strength == self.paths.strength[near].max(initial=0))

    @property
    def has_clear_path(self) -> bool:
        """Whether the direct path is within 6 dB of free space."""
        return bool((self.is_direct & self._is_clear).any())

    @property
    def is_mistimed(self) -> bool:
        """Whether there is no direct path, but one that has all of a clear one but its delay."""
        alike = (self._direct_misses[1] < HALF_CELL) & self._is_clear
        return bool(alike.any() and not self.is_direct.any())

    @cached_property
    def bounce_m(self) -> np.ndarray:
        """Where each path would have bounced if it did so once, (K, 3).

        The point lies at r along the direction of arrival u. With the path's length L and the
        transmitter at t from the receiver, r + |r u - t| = L gives
        r = (L^2 - t^2) / (2 (L - u . t)). It is NaN for the direct path and any shorter one.
        """
        longer = (self.length_m > self.distance_m) & ~self.is_direct
        length_m = np.where(longer, self.length_m, np.nan)
        along_m = self.towards @ (self.tx_m - self.position_m)
        reach_m = (length_m**2 - self.distance_m**2) / (2 * (length_m - along_m))
        return self.position_m + reach_m[:, None] * self.towards


def unmeasured(std: np.ndarray | None) -> np.ndarray:
    """An estimate marks what its sounder cannot see by an infinite standard deviation."""
    return np.isinf(0.0 if std is None else std)
