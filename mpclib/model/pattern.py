"""Element patterns, interpolated by their effective aperture distribution function (EADF).

The EADF is the 2-D Fourier series of a pattern that has been continued over the poles:
G(az, el, f) = sum over m, n of c[m, n](f) exp(j m az) exp(j n el).
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
from numpy import fft
from numpy.typing import ArrayLike

from mpclib.model.geometry import SPEED_OF_LIGHT_M_S, direction, wrap

# A direct path can stand 100 dB above the noise, and a larger truncation error would return as
# false paths.
_TRUNCATED_SHARE = 1e-13
_FEW_LEVELS = 64  # so few elevations are summed sooner than they are sorted
_ANGLE_TOLERANCE_DEG = 0.011  # angles printed to two decimals


@dataclass(frozen=True, eq=False)
class Pattern:
    """A complex field pattern in local angles, with boresight at (0, 0). Build one with
    `from_samples`.

    `series` is (azimuth orders, elevation orders, parts, frequencies), with orders from -M to M;
    the parts are co-polar and, if given, cross-polar. `pole_sign` is -1 for theta and phi
    components, which flip over a pole. An array with a pattern for each port has a further axis, of
    patterns, before that of the parts.

    A pattern with a cross-polar part is a vector field, along the element's own theta and phi.
    `zero_cross` marks one whose cross-polar part was given as zero: it is left out of `series`, but
    appears when the element is rolled.
    """

    series: np.ndarray
    frequency_hz: np.ndarray
    pole_sign: int = 1
    zero_cross: bool = False

    @classmethod
    def from_samples(
        cls,
        azimuth_deg: ArrayLike,
        elevation_deg: ArrayLike,
        frequency_hz: ArrayLike,
        co: ArrayLike,
        cross: ArrayLike | None = None,
    ) -> Pattern:
        """From field samples (azimuths, elevations, frequencies), evenly spaced over the sphere, in
        any order.

        Samples (patterns, azimuths, elevations, frequencies) give a pattern for each port.
        """
        axes = [
            np.asarray(axis, float).ravel() for axis in (azimuth_deg, elevation_deg, frequency_hz)
        ]
        azimuth, elevation, frequency, samples = _on_sphere(axes, {"co": co, "cross": cross})
        flat = samples.reshape(*samples.shape[:2], -1, len(frequency))
        by_azimuth = _truncate(_series(flat, azimuth[0]))
        options = {sign: _over_poles(by_azimuth, elevation, sign) for sign in (1, -1)}
        sign = min(options, key=lambda sign: _roughness(options[sign]))
        series = np.ascontiguousarray(_truncate(options[sign]).swapaxes(0, 1))
        several = samples.shape[2] > 1
        series = series.reshape(*series.shape[:2], *samples.shape[2 if several else 3 :])
        return cls(series, frequency, sign, cross is not None and samples.shape[3] == 1)

    @property
    def count(self) -> int:
        """How many patterns it holds."""
        return self.series.shape[2] if self.series.ndim == 5 else 1

    @property
    def has_cross(self) -> bool:
        return self.series.shape[-2] == 2

    @property
    def is_directional(self) -> bool:
        return self.series.shape[:2] != (1, 1)

    @cached_property
    def cross_share(self) -> float:
        """The cross-polar part's share of the series' energy."""
        return float(np.linalg.norm(self.series[..., 1:, :]) / np.linalg.norm(self.series)) ** 2

    def gain(
        self, azimuth_deg: ArrayLike, elevation_deg: ArrayLike, frequency_hz: ArrayLike
    ) -> np.ndarray:
        """The field at local angles (...) and frequencies (F,), shape (...,
        [patterns,] parts, F).
        """
        return self.at_samples(azimuth_deg, elevation_deg)[0] @ self.interpolation(frequency_hz)

    def at_samples(
        self, azimuth_deg: ArrayLike, elevation_deg: ArrayLike, slopes: bool = False
    ) -> np.ndarray:
        """The field at the sampled frequencies, shape (1, ..., [patterns,] parts, P).

        With `slopes` the first axis has three entries: the field, and its derivatives per degree of
        azimuth and of elevation.
        """
        azimuth = np.asarray(np.deg2rad(azimuth_deg))
        elevation = np.asarray(np.deg2rad(elevation_deg))
        m, n = (1j * np.pi / 180 * (np.arange(size) - size // 2) for size in self.series.shape[:2])
        # The rows of a grid share their elevations, so that sum is taken once for each distinct
        # value.
        level: np.ndarray | slice
        levels, level = elevation.ravel(), np.s_[:]
        if elevation.size > _FEW_LEVELS:
            levels, level = np.unique(levels, return_inverse=True)
        upward = _harmonics(levels, len(n))
        around = _harmonics(azimuth, len(m))[..., None, :]

        def rings(harmonics: np.ndarray) -> np.ndarray:
            summed = (harmonics @ self._by_elevation)[level]
            return summed.reshape(*elevation.shape, len(m), self.series[0, 0].size)

        values = [around @ (own := rings(upward))]
        if slopes:
            values += [(around * m) @ own, around @ rings(upward * n)]
        return np.array(values).reshape(len(values), *values[0].shape[:-2], *self.series.shape[2:])

    @cached_property
    def _by_elevation(self) -> np.ndarray:
        return self.series.swapaxes(0, 1).reshape(self.series.shape[1], -1)

    def interpolation(self, frequency_hz: ArrayLike) -> np.ndarray:
        """The cubic-spline weights (P, F) that carry the sampled frequencies to the given ones."""
        wanted = np.array(frequency_hz, float, ndmin=1)
        self.require_band(wanted)
        if len(self.frequency_hz) == 1:
            return np.ones((1, len(wanted)))
        return _spline_weights(self.frequency_hz, self._bending, wanted)

    @cached_property
    def _bending(self) -> np.ndarray:
        return _spline_bending(self.frequency_hz)

    def spectra(self, frequency_hz: np.ndarray) -> np.ndarray:
        """Orthogonal rows (n, F) that span the field's course over frequency in every direction,
        strongest first.

        Their lengths are their shares of the field, and the first has length 1.
        """
        courses = self._by_frequency @ self.interpolation(frequency_hz)
        _, strength, rows = np.linalg.svd(courses, full_matrices=False)
        return rows * strength[:, None] / strength[0]

    @cached_property
    def _by_frequency(self) -> np.ndarray:
        return np.asarray(np.linalg.qr(self.series.reshape(-1, len(self.frequency_hz)), mode="r"))

    def require_band(self, frequency_hz: np.ndarray) -> None:
        """Refuse to extrapolate. A pattern of one frequency holds at all of them."""
        low, high = self.frequency_hz[[0, -1]]
        outside = frequency_hz.min() < low * (1 - 1e-6) or frequency_hz.max() > high * (1 + 1e-6)
        if low < high and outside:
            raise ValueError(
                f"the pattern covers {low / 1e9:g} to {high / 1e9:g} GHz, "
                f"but the band is {frequency_hz.min() / 1e9:g} to {frequency_hz.max() / 1e9:g} GHz"
            )


@dataclass(frozen=True, eq=False)
class TurnedPattern(Pattern):
    """Copies of a pattern that look different ways. `turns` (copies, 3, 3) holds each one's x, y
    and z axes as rows.

    Its patterns count copy by copy. `gain` and `at_samples` give those of one copy, in its own
    angles.
    """

    turns: np.ndarray = field(kw_only=True)

    @property
    def count(self) -> int:
        return len(self.turns) * super().count


def _harmonics(angle_rad: np.ndarray, count: int) -> np.ndarray:
    """exp(j order angle) for `count` orders about 0, shape (..., count).

    Powers are ten times quicker than exp.
    """
    rising = np.exp(1j * angle_rad[..., None]).repeat(count // 2, axis=-1).cumprod(axis=-1)
    one = np.ones((*angle_rad.shape, 1))
    return np.concatenate([rising[..., ::-1].conj(), one, rising], axis=-1)


def _spline_bending(knots: np.ndarray) -> np.ndarray:
    """The matrix that takes a not-a-knot cubic spline's values at the knots to its second
    derivatives there.
    """
    count, width = len(knots), np.diff(knots) / np.ptp(knots)
    slope = np.diff(np.eye(count), axis=0) / width[:, None]
    system = np.zeros((count, count))
    known = np.zeros((count, count))
    inner = np.arange(1, count - 1)
    system[inner, inner - 1], system[inner, inner + 1] = width[:-1], width[1:]
    system[inner, inner], known[inner] = 2 * (width[:-1] + width[1:]), 6 * np.diff(slope, axis=0)
    # Two knots give a line and three a parabola. With more, the third derivative is continuous at
    # the outer ones.
    ends = {2: np.eye(count), 3: slope}.get(count, np.diff(slope, axis=0))
    system[[0, -1]] = ends[[0, -1]]
    return np.linalg.solve(system, known)


def _spline_weights(knots: np.ndarray, second: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """SciPy's `CubicSpline` as a matrix (knots, wanted).

    Importing that takes longer than a short run.
    """
    count, width = len(knots), np.diff(knots) / (knots[-1] - knots[0])
    piece = np.clip(np.searchsorted(knots, wanted) - 1, 0, count - 2)
    after = ((wanted - knots[piece]) / np.diff(knots)[piece])[:, None]
    t, k = np.stack([1 - after, after]), np.stack([piece, piece + 1])
    bend = (t**3 - t) * second[k] * width[piece, None] ** 2 / 6
    return (t * np.eye(count)[k] + bend).sum(axis=0).T


def _on_sphere(
    axes: list[np.ndarray], given: dict[str, ArrayLike | None]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The three axes checked and sorted, and the samples
    (A, E, patterns, parts, P) in their order.
    """
    shape = tuple(len(axis) for axis in axes)
    parts = {name: np.asarray(part, complex) for name, part in given.items() if part is not None}
    for name, part in parts.items():
        if shape not in (part.shape, (*part.shape, 1), part.shape[1:]) or not part.size:
            raise ValueError(
                f"the pattern's {name} has shape {part.shape}, but its axes have lengths {shape}"
            )
        if part.size != parts["co"].size:
            raise ValueError(
                f"the pattern's cross has shape {part.shape}, "
                f"but its co has shape {parts['co'].shape}"
            )
    if not all(np.isfinite(array).all() for array in (*axes, *parts.values())):
        raise ValueError("the pattern holds a value that is not a finite number")
    if not any(part.any() for part in parts.values()):
        raise ValueError("the pattern is zero in every direction")
    if abs(axes[1]).max() > 90 + _ANGLE_TOLERANCE_DEG:
        raise ValueError(
            "the pattern's elevation_deg goes beyond 90 degrees, as angles from the zenith do"
        )
    azimuth, a = np.unique(wrap(wrap(axes[0], 360.0).round(3), 360.0), return_index=True)
    elevation, e = np.unique(axes[1], return_index=True)
    frequency, p = np.unique(axes[2], return_index=True)
    if len(frequency) < shape[2]:
        raise ValueError("the pattern lists a frequency twice")
    steps_deg = np.diff(azimuth, append=azimuth[0] + 360)
    if len(azimuth) < 3 or np.ptp(steps_deg) > 2 * _ANGLE_TOLERANCE_DEG:
        raise ValueError(
            "the pattern's azimuths must go evenly round the full circle: "
            "a hemisphere is not enough"
        )
    edges = np.linspace(-90, 90, len(elevation))
    middles = -90 + (np.arange(len(elevation)) + 0.5) * 180 / len(elevation)
    exact = [
        grid for grid in (edges, middles) if abs(grid - elevation).max() < _ANGLE_TOLERANCE_DEG
    ]
    if len(elevation) < 3 or not exact:
        raise ValueError(
            "the pattern's elevations must go evenly from -90 to 90 degrees: "
            "a hemisphere is not enough"
        )
    used = [part.reshape(-1, *shape) for name, part in parts.items() if name == "co" or part.any()]
    return azimuth, exact[0], frequency, np.moveaxis(np.stack(used, axis=3), 0, 2)[a][:, e][..., p]


def _series(samples: np.ndarray, start_deg: float) -> np.ndarray:
    """Fourier coefficients of orders -M to M along axis 0, for samples that go once round from
    `start_deg`.
    """
    count = len(samples)
    order = np.arange(-(count // 2), count // 2 + 1)
    weight = np.exp(-1j * order * np.deg2rad(start_deg))
    weight[2 * abs(order) == count] /= 2
    return fft.fft(samples, axis=0, norm="forward")[order] * weight[:, None, None, None]


def _over_poles(by_azimuth: np.ndarray, elevation_deg: np.ndarray, sign: int) -> np.ndarray:
    """The series in elevation too, elevation first, by G(az, 180 - el) = sign G(az + 180, el)."""
    near = by_azimuth.swapaxes(0, 1)
    half_turn = (-1.0) ** (np.arange(len(by_azimuth)) - len(by_azimuth) // 2)
    back = near[-2:0:-1] if elevation_deg[0] == -90 else near[::-1]
    far = sign * half_turn[:, None, None] * back
    return _series(np.concatenate([near, far]), elevation_deg[0])


def _energy_by_order(series: np.ndarray) -> np.ndarray:
    energy = (abs(series) ** 2).sum(axis=(1, 2, 3))
    return np.bincount(abs(np.arange(len(series)) - len(series) // 2), energy)


def _roughness(series: np.ndarray) -> float:
    energy = _energy_by_order(series)
    return float(energy @ np.arange(len(energy)) ** 2)


def _truncate(series: np.ndarray) -> np.ndarray:
    beyond = np.cumsum(_energy_by_order(series)[::-1])[::-1]
    highest = np.count_nonzero(beyond > _TRUNCATED_SHARE * beyond[0]) - 1
    middle = len(series) // 2
    return series[middle - highest : middle + highest + 1]


ISOTROPIC = Pattern(np.ones((1, 1, 1, 1), complex), np.zeros(1))


def horn(beamwidth_deg: float, gain_dbi: float) -> Pattern:
    """A modelled horn, from its datasheet: a Gaussian beam of this half-power width and gain,
    without sidelobes.

    Its field is exp(kappa (cos psi - 1)) at an angle psi off the boresight, times the gain, at
    every frequency.
    """
    if not (1 <= beamwidth_deg <= 120 and abs(gain_dbi) < 80):
        raise ValueError(
            "a horn needs a beamwidth of 1 to 120 degrees and a gain in dBi, "
            f"not {beamwidth_deg:g} and {gain_dbi:g}"
        )
    kappa = np.log(2) / (2 - 2 * np.cos(np.deg2rad(beamwidth_deg / 2)))
    orders = int(6 * np.sqrt(kappa)) + 10  # the series falls as exp(-order^2 / (2 kappa))
    azimuth_deg = np.arange(2 * orders) * 180 / orders
    elevation_deg = np.linspace(-90, 90, orders + 1)
    field = np.exp(kappa * (direction(azimuth_deg[:, None], elevation_deg)[..., 0] - 1))
    return Pattern.from_samples(azimuth_deg, elevation_deg, [0.0], 10 ** (gain_dbi / 20) * field)


def wr28_field(
    azimuth_deg: ArrayLike, elevation_deg: ArrayLike, frequency_hz: ArrayLike
) -> np.ndarray:
    """A modelled open WR-28 waveguide, unnormalised, at local angles (...), shape (..., 2, F): co,
    then cross.

    The co-polar part is the transform of the TE10 field over the 7.112 x 3.556 mm aperture, times
    an obliquity factor that leaves a back lobe, with the phase centre 0.8 mm inside the guide. The
    cross-polar part is a smooth stand-in whose shape differs from it, as a measured one does.
    """
    ahead, sideways, upward = np.moveaxis(direction(azimuth_deg, elevation_deg), -1, 0)[..., None]
    waves_per_m = np.atleast_1d(frequency_hz) / SPEED_OF_LIGHT_M_S
    broad = 7.112e-3 * waves_per_m * sideways
    narrow = 3.556e-3 * waves_per_m * upward
    half_cosine = np.sinc(broad - 0.5) + np.sinc(broad + 0.5)
    inside = np.exp(-2j * np.pi * waves_per_m * 0.8e-3 * ahead)
    co = half_cosine * np.sinc(narrow) * (1 + 0.75 * ahead) * inside
    return np.stack([co, co * (0.3j + sideways + 2 * sideways * upward)], axis=-2)


def wr28(frequency_hz: ArrayLike) -> Pattern:
    """The modelled WR-28 over a band, sampled at 1 degree and 500 MHz like a measured one.

    It is lossless, and its cross-polar part carries 15 dB less power than its co-polar part.
    """
    steps = np.asarray(frequency_hz) / 500e6
    if steps.min() < 2 or steps.max() - steps.min() > 100:
        raise ValueError("the modelled WR-28 needs a band above 1 GHz and at most 50 GHz wide")
    return _sampled_wr28(int(np.floor(steps.min())) - 1, int(np.ceil(steps.max())) + 1)


@lru_cache(maxsize=8)
def _sampled_wr28(first_step: int, last_step: int) -> Pattern:
    azimuth_deg, elevation_deg = np.arange(360.0), np.arange(-90.0, 91.0)
    frequency_hz = 500e6 * np.arange(first_step, last_step + 1)
    samples = wr28_field(azimuth_deg[:, None], elevation_deg, frequency_hz)
    by_elevation = (abs(samples) ** 2).mean(axis=0)
    power = np.average(by_elevation, axis=0, weights=np.cos(np.deg2rad(elevation_deg)))
    share = np.array([[1.0], [10**-1.5]]) / (1 + 10**-1.5)
    samples *= np.sqrt(share / power)
    return Pattern.from_samples(
        azimuth_deg, elevation_deg, frequency_hz, samples[:, :, 0], samples[:, :, 1]
    )
