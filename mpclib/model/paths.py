"""A set of propagation paths. Truth and estimate are the same type."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpclib.model.geometry import wrap

STD_FIELDS = (
    "delay_std_ns",
    "azimuth_std_deg",
    "elevation_std_deg",
    "gain_std_db",
    "departure_azimuth_std_deg",
    "departure_elevation_std_deg",
    "doppler_std_hz",
    "distance_std_m",
)
DB_PER_NEPER = 20 / np.log(10)
AMPLITUDE_FIELDS = ("amplitude", "cross_amplitude", "h_amplitude", "h_cross_amplitude")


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

    Angles point to where the wave comes from, with elevation from the horizon. `amplitude` is
    complex, at the band's centre and the frame's origin, without the element pattern.
    `cross_amplitude` feeds the pattern's cross-polar part. A `distance_m` of infinity is a plane
    wave. Index with a slice, a mask or indices.

    The departure angles point away from the transmitter. `doppler_hz` turns a path by
    exp(j 2 pi doppler t), from its amplitudes at t = 0. With two polarisations at both ends,
    `amplitude` is theta received from theta sent, `cross_amplitude` phi from theta, `h_amplitude`
    phi from phi, and `h_cross_amplitude` theta from phi.

    `confidence` is the probability that an estimate stands for a true path, within one resolution
    cell and 6 dB.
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
    departure_azimuth_deg: np.ndarray | None = None
    departure_elevation_deg: np.ndarray | None = None
    doppler_hz: np.ndarray | None = None
    h_amplitude: np.ndarray | None = None
    h_cross_amplitude: np.ndarray | None = None
    departure_azimuth_std_deg: np.ndarray | None = None
    departure_elevation_std_deg: np.ndarray | None = None
    doppler_std_hz: np.ndarray | None = None
    confidence: np.ndarray | None = None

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
        if (self.departure_azimuth_deg is None) != (self.departure_elevation_deg is None):
            raise ValueError(
                "departure_azimuth_deg and departure_elevation_deg must be given together"
            )
        for name in ("elevation_deg", "departure_elevation_deg"):
            if (elevation := getattr(self, name)) is not None and (abs(elevation) > 90).any():
                raise ValueError(
                    f"{name} must lie in [-90, 90]: it counts from the horizon, not from the zenith"
                )
        if self.confidence is not None and (abs(self.confidence - 0.5) > 0.5).any():
            raise ValueError("confidence must lie in [0, 1]: it is a probability, not a percentage")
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
        return {
            field.name: value
            for field in fields(self)
            if (value := getattr(self, field.name)) is not None
        }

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

    @property
    def total_power(self) -> np.ndarray:
        """The sum of the squared amplitudes, over all the polarisations that are given."""
        return np.sum([abs(amplitude) ** 2 for amplitude in self._amplitudes().values()], axis=0)

    @property
    def strength(self) -> np.ndarray:
        """The power that ranks the paths: the total where two polarisations were sent, else that of
        `amplitude`.
        """
        one_sent = self.h_amplitude is None and self.h_cross_amplitude is None
        return abs(self.amplitude) ** 2 if one_sent else self.total_power

    def _amplitudes(self) -> dict[str, Any]:
        return {
            name: column for name, column in self._columns().items() if name in AMPLITUDE_FIELDS
        }

    def strongest_first(self) -> Paths:
        return self[np.argsort(-self.strength, kind="stable")]

    def scaled(self, factor: ArrayLike) -> Paths:
        """Every amplitude times a complex factor: one for all paths, or one each."""
        amplitudes = {name: one * np.asarray(factor) for name, one in self._amplitudes().items()}
        return replace(self, **amplitudes)

    def folded(self, frequency_hz: np.ndarray, live: np.ndarray | None = None) -> Paths:
        """The paths with the same response at these tones, with delay in [0, 1 / step) and azimuths
        in [0, 360).

        With a mask `live` (tones,), the step is the common one of those tones. Each window turns
        the phase by as many turns as there are steps from one of them to the band's centre.
        """
        steps = len(frequency_hz) - 1
        first, stride = (0, 1) if live is None else common_step(live)
        window_ns = 1e9 * steps / (frequency_hz[-1] - frequency_hz[0]) / stride
        delay_ns = wrap(self.delay_ns, window_ns)
        windows = np.round((self.delay_ns - delay_ns) / window_ns)
        half_turns = windows * (steps - 2 * first) / stride % 2
        inside = replace(self, delay_ns=delay_ns, azimuth_deg=wrap(self.azimuth_deg, 360.0))
        if self.departure_azimuth_deg is not None:
            inside = replace(inside, departure_azimuth_deg=wrap(self.departure_azimuth_deg, 360.0))
        return inside.scaled(np.where(half_turns == 1, -1, np.exp(1j * np.pi * half_turns)))


def common_step(live: np.ndarray) -> tuple[int, int]:
    """The first of the tones under a mask (tones,), and the largest step, in tones, that reaches
    all of them.
    """
    index = np.flatnonzero(live)
    return int(index[0]), max(int(np.gcd.reduce(index - index[0])), 1)
