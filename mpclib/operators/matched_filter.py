"""The matched filter |h^H y|^2 / |h|^2 over rings of directions and a grid of delays, with all
views coherent.

What else a path has is not searched here. Snapshots, transmit elements, the two polarisations of a
dual-polarised receiver, and views between which the transmitter moves are *looks*, and the map is
the sum of the looks' powers.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from mpclib.model.geometry import angles, direction
from mpclib.model.orientation import global_field, pattern_index
from mpclib.model.sounder import tone_gains
from mpclib.operators.lattice import Lattice
from mpclib.operators.spatial import array_factor
from mpclib.operators.spectral import array_energies
from mpclib.operators.steering import AZIMUTH, CURVATURE, ELEVATION, Steering, phasor
from mpclib.operators.threads import each, matmul
from mpclib.operators.tools import to_delay

_SQUINT_PER_BAND_RAD = 2.0  # steering at a sub-band's centre then loses under 1 dB
_CACHED_SAMPLES = 40_000_000
_LOOKS_AT_ONCE = 16
_COSINES = 8  # in a long line's beamwidth; the nearest one loses under 0.06 dB
_UNSEEN = 0.01  # a polarisation 20 dB under the best one is left to the fit
_MEMORY_VARIABLE, _MEMORY_GB = "MPCLIB_SEARCH_GB", 4.0

Ring = tuple[np.ndarray, float]  # azimuths, and their common elevation, in degrees


def require_memory(size: float, extent: str, advice: str) -> None:
    """Refuse a search of so many bytes if that is over the limit, before any of it is built."""
    try:
        limit_gb = float(os.environ.get(_MEMORY_VARIABLE, _MEMORY_GB))
    except ValueError:
        raise ValueError(
            f"{_MEMORY_VARIABLE} must be a number of GB, not {os.environ[_MEMORY_VARIABLE]!r}"
        ) from None
    if size > 1e9 * limit_gb:
        raise ValueError(
            f"a search over {extent} needs {size / 1e9:.3g} GB of memory, "
            f"and the limit is {limit_gb:g} GB: "
            f"{advice}, or raise the limit with the environment variable {_MEMORY_VARIABLE}"
        )


def require_map_memory(steering: Steering, directions: float) -> None:
    """Each direction and tone takes two delays in each of five maps."""
    tones = steering.shape[2]
    extent = (
        f"{directions:.3g} directions (for a beam {steering.layout.beamwidth_deg:.2g} deg wide) "
        f"and {tones} tones"
    )
    advice = "check that the positions are in metres, use a part of the array or of the band"
    require_memory(directions * tones * 40, extent, advice)


def as_theta(towards: np.ndarray, curvature: float = 0.0) -> np.ndarray:
    """Waves of no delay from directions (K, 3), as `theta` (K, 4)."""
    theta = np.zeros((len(towards), 4))
    theta[:, AZIMUTH], theta[:, ELEVATION], theta[:, CURVATURE] = *angles(towards), curvature
    return theta


def plane_waves(steering: Steering, towards: np.ndarray) -> np.ndarray:
    """One array's response at the band's centre to each main polarisation:
    (views, polarisations, K, elements).
    """
    sounder, theta = steering.sounder, as_theta(towards)
    factor = array_factor(steering, theta, np.zeros(1), False, np.complex64)
    factor = factor.reshape(len(factor), -1, len(towards), factor.shape[-1])
    scale = phasor(steering.centre_m @ towards.T / sounder.wavelength_m)[:, None, :, None]
    if steering.shared:
        field = global_field(sounder, theta[:, AZIMUTH], theta[:, ELEVATION])[0, :, :, 0]
        scale = scale * (field @ sounder.pattern.interpolation(sounder.centre_hz)).swapaxes(1, 2)
    return (factor * scale.astype(np.complex64))[:, steering.main_parts]


def common_phase(steering: Steering) -> np.ndarray:
    """The phase (tones,) that an array's patterns have in common, as that of a cable."""
    return np.exp(1j * np.angle(steering.sounder.pattern.spectra(steering.sounder.frequency_hz)[0]))


def whitening(gram: np.ndarray) -> np.ndarray:
    """W (..., n, n) such that |W c|^2 = c^H gram^-1 c, without the combinations that are hardly
    seen.
    """
    if gram.shape[-1] == 1:
        return 1 / np.sqrt(gram.real + 1e-200)
    values, vectors = np.linalg.eigh(gram)
    scale = (values > _UNSEEN * values[..., -1:]) / np.sqrt(abs(values) + 1e-200)
    return (vectors.conj() * scale[..., None, :]).swapaxes(-1, -2)[..., ::-1, :]


def _coherent_views(steering: Steering) -> list[np.ndarray]:
    """The sets of views within which the transmitter stays as it is."""
    views = steering.shape[0]
    if (sent := steering.departure) is None:
        return [np.arange(views)]
    array = sent.sounder
    state = [array.position_m / array.wavelength_m, pattern_index(array)]
    state += [array.pose_deg] * (array.pattern.is_directional or sent.parts > 1)
    rows = np.hstack([part.reshape(views, -1) for part in state]).round(2)
    label = np.unique(rows, axis=0, return_inverse=True)[1]
    return [np.flatnonzero(label.ravel() == value) for value in range(label.max() + 1)]


class Scanner:
    """Maps of one sounder, in single precision. What does not depend on the data is computed once.

    `azimuth_deg` and `elevation_deg` are (directions,), ring after ring. `delay_ns` is (delays,).
    `share` (directions, views) is each view's part of an atom's energy. `looks` counts the powers
    that a cell sums.
    """

    def __init__(self, steering: Steering, rings: Sequence[Ring], oversampling: int = 2) -> None:
        sounder = steering.sounder
        self.steering, self.rings, self._array = steering, rings, steering.arrival
        self.groups = _coherent_views(steering)
        self._polarisations = int(self._array.main_parts.sum())
        outer = steering.shape[1] // self._array.shape[1]
        self.looks = len(self.groups) * self._polarisations * outer
        azimuths_deg, levels_deg = zip(*rings, strict=True)
        sizes = [len(ring) for ring in azimuths_deg]
        self.azimuth_deg = np.concatenate(azimuths_deg)
        self.elevation_deg = np.repeat(levels_deg, sizes)
        self.towards = direction(self.azimuth_deg, self.elevation_deg)
        self.ring_rows = [slice(*pair) for pair in pairwise(np.cumsum([0, *sizes]))]
        tones = len(sounder.frequency_hz)
        delays = oversampling * tones
        self.delay_ns = np.arange(delays) * sounder.window_ns / delays
        count = np.ceil(self._array.squint_rad / _SQUINT_PER_BAND_RAD)
        # Each shape within 10 dB of the strongest takes two more bands.
        for spectra in self._array.pattern_spectra:
            count += 2 * np.count_nonzero(np.linalg.norm(spectra[1:], axis=1) > 0.3)
        bands = np.array_split(np.arange(tones), int(np.clip(count, 1, tones)))
        self._bands = [slice(band[0], band[-1] + 1) for band in bands]
        self._band_hz = np.array([steering.tone_offset_hz[band].mean() for band in self._bands])
        self._tone_weights = self._common_spectrum()
        patterns = each(self._ring_patterns, range(len(rings)))
        self._sampled, self._mixes, shares = zip(*patterns, strict=True)
        kept = len(self.towards) * tones * steering.shape[0] < _CACHED_SAMPLES
        self._weights = each(self._spectral_weights, range(len(rings))) if kept else None
        self.share = np.concatenate(shares)
        self._cache: dict[tuple[int, float], tuple[np.ndarray, ...]] = {}
        self._cached_samples = 0

    def places(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, ...]:
        """The delays, azimuths and elevations of these cells of the map."""
        return self.delay_ns[columns], self.azimuth_deg[rows], self.elevation_deg[rows]

    def following(self, steering: Steering) -> Scanner:
        """The same grid for a corrected sounder.

        It keeps the filters if the elements have stayed as they were.
        """
        new = Scanner(steering, self.rings, len(self.delay_ns) // self.steering.shape[2])
        same = all(map(np.array_equal, self._filter_inputs(), new._filter_inputs()))
        if self._array.shared and same:
            new._cache, new._cached_samples = self._cache, self._cached_samples
        return new

    def _filter_inputs(self) -> tuple[np.ndarray, ...]:
        """All that `_steering` depends on, where the elements share one pattern."""
        array, sounder = self._array, self._array.sounder
        stated = array.model, array.shared, sounder.position_m, sounder.pose_deg, self._band_hz
        errors = array.gain, sounder.position_error_m, sounder.element_delay_ns, sounder.coupling
        return tuple(map(np.asarray, (*stated, *errors)))

    def _common_spectrum(self) -> np.ndarray:
        """The conjugate of what all directions share, (views, tones)."""
        steering = self.steering
        spectrum = tone_gains(steering.sounder).astype(complex)
        if steering.departure is not None:
            spectrum *= common_phase(steering.departure)
        # The filters hold these patterns at the middle of each band.
        if self._array.pattern_spectra:
            phase = common_phase(self._array)
            for band in self._bands:
                spectrum[:, band] *= phase[band] / phase[(band.start + band.stop) // 2]
        return spectrum.conj().astype(np.complex64)

    def _ring_patterns(self, index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A ring's conj(pattern) / |h| at the pattern's own frequencies, its mix of the
        polarisations, and the shares.

        The mix, of shape (views, azimuths, polarisations, polarisations), makes orthonormal looks
        of them.
        """
        theta, count = np.zeros((len(self.rings[index][0]), 4)), self._polarisations
        theta[:, AZIMUTH], theta[:, ELEVATION] = self.rings[index]
        field = global_field(self._array.sounder, theta[:, AZIMUTH], theta[:, ELEVATION])
        field = field[0, ..., :count, :]
        gram = array_energies(self._array, theta)[..., :count, :count]
        mix = np.empty_like(gram)
        for group in self.groups:
            mix[group] = whitening(gram[group].sum(axis=0))
        sampled = (mix @ field[:, :, 0].conj()).swapaxes(1, 2).astype(np.complex64)
        energy = np.einsum("vkaa->kv", gram).real + 1e-200
        return sampled, mix, (energy / energy.sum(axis=1, keepdims=True)).astype(np.float32)

    def _spectral_weights(self, index: int) -> np.ndarray:
        """A ring's weights (views, polarisations, azimuths, tones): a shared pattern, and each
        view's centre.
        """
        array, sounder, rows = self._array, self._array.sounder, self.ring_rows[index]
        weights = self._tone_weights[:, None, None]
        if array.shared:
            weights = self._sampled[index] @ (array.pattern_weights.astype(np.complex64) * weights)
        if abs(array.centre_m).max() > 1e-6 * sounder.wavelength_m:
            lead_m = (array.centre_m @ self.towards[rows].T)[:, None, :, None]
            turns = lead_m * array.per_metre(array.tone_offset_hz)
            weights = weights * phasor(-turns, np.complex64)
        return weights

    def power(self, data: np.ndarray, curvature: float = 0.0, one_look: bool = False) -> np.ndarray:
        """The map (directions, delays) of data (views, channels, tones), for sources at distance 1
        / `curvature`.

        With `one_look` it is that of the first look alone, whose noise follows an exponential law.
        """
        looks = data.astype(np.complex64, copy=False).reshape(len(data), -1, *self._array.shape[1:])
        looks = looks[:, : 1 if one_look else None].swapaxes(1, 2)
        power = self._power(looks[:, :, :_LOOKS_AT_ONCE], curvature, one_look)
        for start in range(_LOOKS_AT_ONCE, looks.shape[2], _LOOKS_AT_ONCE):
            power += self._power(looks[:, :, start : start + _LOOKS_AT_ONCE], curvature, one_look)
        return power

    def power_in_phase(self, data: np.ndarray) -> np.ndarray:
        """The first look's map, if in each cell each view takes the phase that suits it best."""
        first = data[:, : self._array.shape[1], None]
        return self._power(first.astype(np.complex64, copy=False), 0.0, True, in_phase=True)

    def _power(
        self, data: np.ndarray, curvature: float, one_look: bool, in_phase: bool = False
    ) -> np.ndarray:
        """The same for data (views, elements, looks, tones)."""
        power = np.empty((len(self.towards), len(self.delay_ns)), np.float32)
        steered = self._beams(np.ascontiguousarray(data), curvature)

        def fill(index: int) -> None:
            ring = power[self.ring_rows[index]]
            weights = self._weights[index] if self._weights else self._spectral_weights(index)
            weights = weights[..., None, :]
            beams = steered(index).reshape(len(data), -1, len(ring), *data.shape[2:])
            in_place = beams.shape[1] == self._polarisations
            beams = np.multiply(beams, weights, out=beams if in_place else None)
            if in_phase:
                ring[:] = abs(to_delay(beams[:, 0, :, 0], len(self.delay_ns))).sum(axis=0) ** 2
                return
            if len(self.groups) == 1:
                spectra = beams.sum(axis=0)
            else:
                spectra = np.concatenate([beams[group].sum(axis=0) for group in self.groups])
            if one_look or self.looks == 1:
                np.abs(to_delay(spectra[0, :, 0], len(self.delay_ns)), out=ring)
                ring *= ring
            else:
                pairs = to_delay(spectra, len(self.delay_ns)).view(np.float32)
                total = np.einsum("pklt,pklt->kt", pairs, pairs)
                np.add(total[:, ::2], total[:, 1::2], out=ring)

        each(fill, range(len(self.rings)))
        return power

    def leakage(self, rows: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """What a unit plane wave from each of `sources` (S, 3) adds to the map's rows, per tone;
        shape (rows, S).
        """
        extent = f"{len(sources):.3g} directions of clusters"
        require_memory(8 * len(rows) * len(sources), extent, "use dmc delay")
        plane = Steering(self._array.sounder, "narrowband")

        def atoms(towards: np.ndarray) -> np.ndarray:
            waves = plane_waves(plane, towards)[self.groups[0], 0]
            return waves.swapaxes(0, 1).reshape(len(towards), -1)

        filters = atoms(self.towards[rows]).conj()
        filters /= np.linalg.norm(filters, axis=1, keepdims=True) + np.float32(1e-30)
        blocks = np.array_split(sources, len(sources) // 500 + 1)
        return np.hstack(each(lambda block: abs(filters @ atoms(block).T) ** 2, blocks))

    def _beams(self, data: np.ndarray, curvature: float) -> Callable[[int], np.ndarray]:
        """For a ring's index, the data steered to each of its directions:
        (views, filters, looks, tones).
        """
        steering = self._array
        lattice = steering.layout.lattice if steering.shared else None
        if lattice is not None and steering.model == "spherical":
            centred = abs(lattice.centre_m).max() < steering.sounder.wavelength_m
            lattice = lattice if centred and min(lattice.shape) > 1 else None
        if lattice is None:
            return lambda index: self._steer(self._steering(index, curvature, None)[0], data)
        if steering.gain is not None:
            data = data * steering.gain.conj().astype(np.complex64)[..., None, None]
        # Up first, which depends on elevation alone and so serves a whole ring; one product does
        # all the rings.
        columns = lattice.arrange(data.reshape(*data.shape[:2], -1)).swapaxes(1, 2)
        many = len(self.towards) > _COSINES * lattice.shape[0] * len(data)
        if lattice.shape[1] == 1 and many and not curvature:
            return self._line_beams(lattice, columns.reshape(len(data), -1, *data.shape[2:]))
        factors = [self._steering(index, curvature, lattice) for index in range(len(self.rings))]
        up = np.concatenate([factor[1] for factor in factors], axis=2)
        lines = self._steer(up, columns.reshape(*columns.shape[:3], *data.shape[2:]))
        return lambda index: self._steer(factors[index][0], lines[:, index])

    def _line_beams(self, lattice: Lattice, data: np.ndarray) -> Callable[[int], np.ndarray]:
        """A line sees one cosine of a direction, so its beams are formed once, and each ring looks
        them up.
        """
        half = int(_COSINES * np.ptp(lattice.across_m) / self._array.sounder.wavelength_m) + 1
        cosines = np.linspace(-1, 1, 2 * half + 1)
        blocks = np.array_split(cosines[None], half // 100 + 1, axis=1)
        beams = each(lambda one: self._steer(self._fresnel(one, lattice.across_m, 0), data), blocks)
        table = np.concatenate(beams, axis=1)
        nearest = np.rint(half * (1 + lattice.sideways @ self.towards.T)).astype(int)
        return lambda index: table[np.arange(len(data))[:, None], nearest[:, self.ring_rows[index]]]

    def _steer(self, factor: np.ndarray, data: np.ndarray) -> np.ndarray:
        """Each band's filters (views, bands, filters, n) times data (views, n, ..., tones)."""
        shape, found = (*factor.shape[::2], *data.shape[2:-1], -1), []
        for index, band in enumerate(self._bands):
            own = data[..., band].reshape(*data.shape[:2], -1)
            found.append(matmul(factor[:, index], own).reshape(shape))
        return found[0] if len(found) == 1 else np.concatenate(found, axis=-1)

    def _steering(
        self, index: int, curvature: float, lattice: Lattice | None
    ) -> tuple[np.ndarray, ...]:
        """One ring's conjugate steering, (views, bands, filters, length): per element, or across
        and up.
        """
        if (index, curvature) in self._cache:
            return self._cache[index, curvature]
        rows = self.ring_rows[index]
        factors: tuple[np.ndarray, ...]
        if lattice is None:
            array, theta = self._array, as_theta(self.towards[rows], curvature)
            factor = array_factor(array, theta, self._band_hz, False, np.complex64)[:, :, 0].conj()
            if not array.shared:
                terms = factor.reshape(*factor.shape[:2], -1, len(theta), factor.shape[-1])
                terms = terms[:, :, : self._polarisations]
                mix = self._mixes[index].astype(np.complex64)
                mixed = np.einsum("vkoa,vbakn->vbokn", mix, terms)
                factor = mixed.reshape(*factor.shape[:2], -1, factor.shape[-1])
            elif curvature:  # spreading changes the atom's energy
                plane = array.element_power.sum(axis=1, dtype=np.float32)[:, None, None, None]
                factor *= np.sqrt(plane) / np.linalg.norm(factor, axis=-1, keepdims=True)
            factors = (factor,)
        else:
            towards = self.towards[rows]
            across = self._fresnel(lattice.sideways @ towards.T, lattice.across_m, curvature)
            # The weights lack the centre's phase, which is nearly a plane wave's.
            if self._array.model == "spherical":
                lead_m = (lattice.centre_m @ towards.T)[..., None]
                across *= self._conjugate(lead_m)
            factors = across, self._fresnel(towards[:1, 2:], lattice.up_m, curvature)
        if self._cached_samples < _CACHED_SAMPLES:
            self._cache[index, curvature] = factors
            self._cached_samples += factors[0].size
        return factors

    def _fresnel(self, cosine: np.ndarray, level_m: np.ndarray, curvature: float) -> np.ndarray:
        """Conjugate steering along one axis, to second order, where a curved wave still splits by
        axis.
        """
        cosine, level_m = cosine[..., None], level_m[:, None]
        return self._conjugate(cosine * level_m - curvature / 2 * (1 - cosine**2) * level_m**2)

    def _conjugate(self, lead_m: np.ndarray) -> np.ndarray:
        """What undoes leads (views, filters, length) in each band."""
        per_m = self._array.per_metre(self._band_hz)[:, None, None]
        return phasor(-lead_m[:, None] * per_m, np.complex64)
