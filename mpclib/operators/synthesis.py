"""From paths to what a sounder records."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from mpclib.model.calibration import Calibration
from mpclib.model.geometry import angles, direction
from mpclib.model.measurement import Measurement
from mpclib.model.orientation import view_axes
from mpclib.model.paths import Paths, to_db
from mpclib.model.pattern import ISOTROPIC, Pattern
from mpclib.model.sounder import Model, Sounder, elements_m
from mpclib.operators.algebra import synthesise
from mpclib.operators.spectral import view_energies
from mpclib.operators.steering import Steering, phasor
from mpclib.operators.theta import parameters

_APART_WAVELENGTHS = 0.01  # closer elements stand at one place


@dataclass(frozen=True, kw_only=True)
class Impairments:
    """How the true sounder differs from the one that the estimator is told of. The random ones are
    rms values.

    element_error: a complex gain error for each element in each view, as a share (0.05 is 5%).
    position_error_m: each element's offset along each axis.
    pattern_error: a complex error of the shared pattern that varies smoothly with direction, as a
        share.
    ripple_db: a smooth frequency response common to all elements, with a phase ripple of the same
        size.
    element_delay_ns: each element's own delay, the same in every view. The delays average to zero.
    bow_m: how far the ends of a bowed rail stand ahead of its middle. It runs sideways, or up a
        vertical line.
    coupling_share: the share of an element's field that its nearest neighbour picks up. It spreads
        as a spherical wave does: it falls as 1 / distance, and lags by the distance at the band's
        centre.
    view_phase_deg: a phase for each view, as where minutes pass between a horn's pointings. 180
        leaves none in common.
    """

    element_error: float = 0.0
    position_error_m: float = 0.0
    pattern_error: float = 0.0
    ripple_db: float = 0.0
    element_delay_ns: float = 0.0
    bow_m: float = 0.0
    coupling_share: float = 0.0
    view_phase_deg: float = 0.0

    def __post_init__(self) -> None:
        if not all(0 <= value < np.inf for value in astuple(self)):
            raise ValueError(f"impairments must be finite and not negative, not {self}")


def respond(
    paths: Paths,
    sounder: Sounder,
    model: Model = "wideband",
    element_patterns: Sequence[Pattern] | None = None,
) -> np.ndarray:
    """The noise-free response, of shape `sounder.shape`: the sum over paths of

        (amplitude co + cross_amplitude cross) exp(-j 2 pi (f - fc) delay) steering,

    where the patterns co and cross depend on the local direction and on f. The steering is

        "narrowband"  exp(j 2 pi fc p.u / c)
        "wideband"    exp(j 2 pi f p.u / c)
        "spherical"   (d / r) exp(j 2 pi f (d - r) / c), with r = |d u - p|.

    A transmit array adds its own pattern and plane-wave steering, and a snapshot at time t adds
    exp(j 2 pi doppler t).
    `element_patterns` replaces the shared pattern by one for each element of a view, in the order
    of the flattened positions.
    """
    if element_patterns is None:
        steering = Steering(sounder, model)
        return sounder.unflatten(synthesise(steering, *parameters(paths, steering)))
    _, views, _, count, _ = sounder.full_shape
    if len(element_patterns) != count:
        raise ValueError(f"there are {len(element_patterns)} element patterns for {count} elements")
    bare = replace(
        sounder,
        pattern=ISOTROPIC,
        pattern_index=None,
        element_gain=None,
        element_delay_ns=None,
        coupling=None,
    )
    singles = (
        replace(bare, **bare.at_elements(e + count * np.arange(views)[:, None]), pattern=pattern)
        for e, pattern in enumerate(element_patterns)
    )
    cube = np.concatenate([respond(paths, single, model) for single in singles], axis=-2)
    cube = cube.reshape(sounder.full_shape)
    if sounder.coupling is not None:
        cube = sounder.coupling[:, None] @ cube
    if (gain := sounder.element_gain) is not None:
        cube *= gain.reshape(views, 1, count, 1)
    if (delay_ns := sounder.element_delay_ns) is not None:
        offset_hz = sounder.frequency_hz - sounder.centre_hz
        cube *= phasor(-1e-9 * delay_ns.reshape(views, 1, count, 1) * offset_hz)
    return cube.reshape(sounder.shape)


def simulate(
    paths: Paths,
    sounder: Sounder,
    model: Model = "wideband",
    *,
    seed: int | np.random.Generator = 0,
    noise: bool = True,
    impairments: Impairments = Impairments(),
) -> Measurement:
    """The response plus thermal noise.

    The measurement carries the nominal sounder, without the impairments.
    """
    rng = np.random.default_rng(seed)
    _, views, _, elements, tones = sounder.full_shape
    actual, flaws = sounder, Calibration(frequency_hz=sounder.frequency_hz)
    if size := impairments.position_error_m:
        actual = replace(actual, position_m=rng.normal(sounder.position_m, size))
    if size := impairments.pattern_error:
        actual = replace(actual, pattern=_perturbed(sounder.pattern, size, rng))
    if size := impairments.element_delay_ns:
        flaws = replace(flaws, element_delay_ns=size * _delays(sounder, rng))
    if size := impairments.bow_m:
        flaws = replace(flaws, bow_m=size * _bow(sounder))
    if size := impairments.coupling_share:
        flaws = replace(flaws, coupling=_coupling(sounder, size))
    cube = respond(paths, flaws.apply(actual), model).reshape(sounder.full_shape)
    if size := impairments.element_error:
        cube *= 1 + size * complex_normal(rng, (views, 1, elements, 1))
    if size := impairments.ripple_db:
        cube *= _ripple(tones, size, rng)
    if size := impairments.view_phase_deg:
        cube *= phasor(rng.normal(0, size / 360, (views, 1, 1, 1)))
    response = cube.reshape(sounder.shape)
    if noise:
        response += np.sqrt(sounder.noise_power) * complex_normal(rng, sounder.shape)
    return Measurement(response, sounder)


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Circular Gaussian samples of unit power."""
    return rng.normal(scale=np.sqrt(0.5), size=(*shape, 2)).view(complex)[..., 0]


def _delays(sounder: Sounder, rng: np.random.Generator) -> np.ndarray:
    """(views, elements), with zero mean and unit rms."""
    drawn = rng.normal(size=sounder.full_shape[3])
    return np.tile((drawn - drawn.mean()) / (drawn.std() or 1), (len(sounder.position_m), 1))


def _bow(sounder: Sounder) -> np.ndarray:
    """A parabola (views, elements) of unit depth and zero mean."""
    axes = view_axes(sounder.pose_deg)[:, 1:]
    sideways_m, up_m = np.einsum("vex,vax->ave", elements_m(sounder), axes)
    least_m = _APART_WAVELENGTHS * sounder.wavelength_m
    rail_m = sideways_m if np.ptp(sideways_m, axis=1).max() > least_m else up_m
    rail_m = rail_m - rail_m.min(axis=1, keepdims=True)
    parabola = (2 * rail_m / rail_m.max(axis=1, keepdims=True).clip(least_m) - 1) ** 2
    return parabola - parabola.mean(axis=1, keepdims=True)


def _coupling(sounder: Sounder, share: float) -> np.ndarray:
    """(views, elements, elements). Two ports at one place couple as strongly as neighbours do."""
    position = elements_m(sounder) / sounder.wavelength_m
    apart = np.linalg.norm(position[:, :, None] - position[:, None], axis=-1)
    nearest = np.median(apart.min(axis=-1, where=apart > _APART_WAVELENGTHS, initial=np.inf))
    picked_up = share * phasor(-apart) / np.maximum(apart / nearest, 1)
    return np.where(np.eye(apart.shape[1]), 1, picked_up)


def _perturbed(pattern: Pattern, error: float, rng: np.random.Generator) -> Pattern:
    """The pattern times 1 + b . u for a random complex b, on a grid that holds its series."""
    count = max(pattern.series.shape[:2]) + 3
    azimuth_deg = np.arange(count) * 360 / count
    elevation_deg = np.linspace(-90, 90, count)
    tilt = complex_normal(rng, (3,))
    tilt *= error * np.sqrt(3) / np.linalg.norm(tilt)
    factor = 1 + direction(azimuth_deg[:, None], elevation_deg) @ tilt
    field = pattern.at_samples(azimuth_deg[:, None], elevation_deg)[0]
    field = field.reshape(count, count, pattern.count, *field.shape[-2:])
    parts = field.transpose(3, 2, 0, 1, 4) * factor[..., None]
    perturbed = Pattern.from_samples(azimuth_deg, elevation_deg, pattern.frequency_hz, *parts)
    return replace(perturbed, zero_cross=pattern.zero_cross)


def _ripple(tones: int, ripple_db: float, rng: np.random.Generator) -> np.ndarray:
    waves = np.cos(np.pi * np.outer(np.arange(1, 4), (np.arange(tones) + 0.5) / tones))
    level, phase = (curve / curve.std() for curve in rng.normal(size=(2, 3)) @ waves)
    return 10 ** (ripple_db / 20 * (level + 1j * phase))


def mode_correlation(
    lag_ghz: np.ndarray, onset_ns: np.ndarray | float, decay_ns: np.ndarray | float
) -> np.ndarray:
    """E[x(f + lag) x*(f)] for dense multipath of unit power: the transform of an exponential delay
    profile.
    """
    return np.exp(-2j * np.pi * lag_ghz * onset_ns) / (1 + 2j * np.pi * lag_ghz * decay_ns)


def dense_multipath(
    sounder: Sounder, onset_ns: float, decay_ns: float, power: float, rng: np.random.Generator
) -> np.ndarray:
    """Gaussian dense multipath of this mean power per sample, independent across elements;
    `sounder.shape`.
    """
    lag_ghz = 1e-9 * np.subtract.outer(sounder.frequency_hz, sounder.frequency_hz)
    values, vectors = np.linalg.eigh(power * mode_correlation(lag_ghz, onset_ns, decay_ns))
    # The Hermitian root is unique, so a seed gives the same draw whatever phases LAPACK picks.
    root = vectors * np.sqrt(values.clip(0)) @ vectors.conj().T
    return complex_normal(rng, sounder.shape) @ root.T


def cluster_rays(
    azimuth_deg: float,
    elevation_deg: float,
    spread_deg: float,
    onset_ns: float,
    decay_ns: float,
    power: float,
    rng: np.random.Generator,
    count: int = 10_000,
) -> Paths:
    """Dense multipath from one side, as many equal rays whose powers sum to `power`."""
    towards = rng.normal(direction(azimuth_deg, elevation_deg), np.deg2rad(spread_deg), (count, 3))
    delay_ns = onset_ns + rng.exponential(decay_ns, count)
    phase_deg = rng.uniform(0, 360, count)
    return Paths.from_db(delay_ns, *angles(towards), to_db(power / count), phase_deg)


def path_snr_db(paths: Paths, sounder: Sounder) -> np.ndarray:
    """Each path's energy over all samples, against the noise power in one; shape (K,)."""
    steering = Steering(sounder, "narrowband")
    energies = view_energies(steering, *parameters(paths, steering)).sum(axis=1)
    return to_db(energies / sounder.noise_power)


def excite(paths: Paths, matrix: ArrayLike, transmit: ArrayLike = (1, 1)) -> Paths:
    """The paths with the two amplitudes that arrive from a transmitted field (V, H).

    This is the polarimetric model H = G_R A G_T, with the receiving side first.
    `matrix` (K, 2, 2) is [[VV, VH], [HV, HH]] for each path, and replaces the amplitudes of
    `paths`. The default is the paper's omni-polar transmitter: amplitude = VV + VH and cross
    amplitude = HV + HH. One receive port can identify no more than these two.
    """
    if np.shape(matrix) != (len(paths), 2, 2) or np.shape(transmit) != (2,):
        raise ValueError(f"matrix must have shape ({len(paths)}, 2, 2), and transmit (2,)")
    field = np.asarray(matrix) @ np.asarray(transmit)
    return replace(paths, amplitude=field[:, 0], cross_amplitude=field[:, 1])
