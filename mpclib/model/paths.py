"""A set of propagation paths. Truth and estimate are the same type."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpclib.model.geometry import wrap

STD_FIELDS = ("delay_std_ns", "azimuth_std_deg", "elevation_std_deg", "gain_std_db", "distance_std_m")


def to_amplitude(gain_db: ArrayLike, phase_deg: ArrayLike = 0.0) -> np.ndarray:
    """10^(gain / 20) exp(j phase)."""
    return 10 ** (np.asarray(gain_db, float) / 20) * np.exp(1j * np.deg2rad(phase_deg))


def to_db(power: ArrayLike) -> np.ndarray:
    """10 log10(power), and minus infinity for zero."""
    with np.errstate(divide="ignore"):
        return 10 * np.log10(power)


@dataclass(frozen=True, eq=False)
class Paths:
    """K paths; every field has shape (K,), or is None where it does not apply.

    Angles point to where the wave comes from, with elevation from the horizon. `amplitude` is complex, at the
    band's centre and the frame's origin, without the element pattern. `cross_amplitude` feeds the pattern's
    cross-polar part. A `distance_m` of infinity is a plane wave. Index with a slice, a mask or indices.
    """

    delay_ns: np.ndarray
    azimuth_deg: np.ndarray
    elevation_deg: np.ndarray
    amplitude: np.ndarray
    cross_amplitude: np.ndarray | None = None
    distance_m: np.ndarray | None = None
    delay_std_ns: np.ndarray | None = None
    azimuth_std_deg: np.ndarray | None = None
    elevation_std_deg: np.ndarray | None = None
    gain_std_db: np.ndarray | None = None
    distance_std_m: np.ndarray | None = None

    def __post_init__(self) -> None:
        count = np.size(self.delay_ns)
        for name, given in self._columns().items():
            column = np.array(given, complex if name.endswith("amplitude") else float, ndmin=1)
            if column.shape != (count,):
                raise ValueError(f"{name} has shape {column.shape}, but there are {count} delays")
            may_be_infinite = name in STD_FIELDS or name == "distance_m"
            if np.isnan(column).any() or not (may_be_infinite or np.isfinite(column).all()):
                raise ValueError(f"{name} holds a value that is not a finite number")
            object.__setattr__(self, name, column)
        if (abs(self.elevation_deg) > 90).any():
            raise ValueError("elevation_deg must lie in [-90, 90]: it counts from the horizon, not from the zenith")
        if self.distance_m is not None and (self.distance_m <= 0).any():
            raise ValueError("distance_m must be positive, or inf for a plane wave")

    @classmethod
    def from_db(
        cls,
        delay_ns: ArrayLike,
        azimuth_deg: ArrayLike,
        elevation_deg: ArrayLike,
        gain_db: ArrayLike,
        phase_deg: ArrayLike = 0.0,
        **others: Any,
    ) -> Paths:
        """Paths from gains and phases. Scalars are repeated; `others` are further fields."""
        delay, azimuth, elevation, amplitude = np.broadcast_arrays(
            delay_ns, azimuth_deg, elevation_deg, to_amplitude(gain_db, phase_deg)
        )
        return cls(delay, azimuth, elevation, amplitude, **others)

    def _columns(self) -> dict[str, np.ndarray]:
        return {field.name: value for field in fields(self) if (value := getattr(self, field.name)) is not None}

    def __len__(self) -> int:
        return len(self.delay_ns)

    def __getitem__(self, index: Any) -> Paths:
        return Paths(**{name: column[index] for name, column in self._columns().items()})

    @property
    def gain_db(self) -> np.ndarray:
        return to_db(abs(self.amplitude) ** 2)

    @property
    def phase_deg(self) -> np.ndarray:
        return np.angle(self.amplitude, deg=True)

    def strongest_first(self) -> Paths:
        return self[np.argsort(-abs(self.amplitude), kind="stable")]

    def scaled(self, factor: ArrayLike) -> Paths:
        """Both amplitudes times a complex factor: one for all paths, or one each."""
        cross = None if self.cross_amplitude is None else self.cross_amplitude * np.asarray(factor)
        return replace(self, amplitude=self.amplitude * np.asarray(factor), cross_amplitude=cross)

    def folded(self, frequency_hz: np.ndarray) -> Paths:
        """The paths with the same response at these tones, with delay in [0, 1 / step) and azimuth in [0, 360).

        The band's centre lies (tones - 1) / 2 steps above the first tone, so each window turns the phase by
        (tones - 1) half turns.
        """
        steps = len(frequency_hz) - 1
        window_ns = 1e9 * steps / (frequency_hz[-1] - frequency_hz[0])
        delay_ns = wrap(self.delay_ns, window_ns)
        windows = np.round((self.delay_ns - delay_ns) / window_ns)
        inside = replace(self, delay_ns=delay_ns, azimuth_deg=wrap(self.azimuth_deg, 360.0))
        return inside.scaled(1 - 2 * (windows * steps % 2))
