"""How an instrument differs from what its files state, and the sounder that results."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from functools import lru_cache

import numpy as np
from numpy import fft

from mpclib.model.geometry import direction, wrap_centred
from mpclib.model.orientation import pattern_index, transmit_array, view_axes
from mpclib.model.pattern import Pattern
from mpclib.model.sounder import Sounder, live_band

# A correction lengthens a pattern's Fourier series. A beam 20 degrees wide needs about so many.
_FURTHER_ORDERS = 26
_TRUNCATED_SHARE = 1e-12
_DESCRIPTIONS = ("frequency_hz", "made_for", "path_std")  # the fields that correct nothing
# Where a pattern is sampled to identify it, at any beamwidth. Stored files depend on these.
_AZIMUTH_DEG = (0, 2, -5, 11, -23, 47, -80, 125, -170)
_ELEVATION_DEG = (0, -1, 4, 9, -17, -31, 53, 20, -65)
# A positioner does not report the same values twice.
_SAME_WAVELENGTHS, _SAME_DEG, _SAME_SHARE = 0.02, 0.1, 0.01


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """Corrections to a sounder with the tones `frequency_hz`. A field is None where none was
    needed.

    tone_gain: (tones,), complex; the frequency response that all paths share.
    element_gain: (views, elements), complex; zero marks a dead element.
    tx_element_gain: (views, transmit elements), complex.
    view_gain, view_delay_ns: (views,); each view's complex gain, and its delay.
    view_turn_deg, view_offset_m: (views,) and (views, 3); each view's turn about the z axis, and
        then its shift.
    pattern_gain: (2, terms), complex. With Y the `harmonics` at a local direction, and x the
        frequency from -1 to 1 across the band, the pattern is multiplied by exp(Y . pattern_gain[0]
        + x Y . pattern_gain[1]).
    element_delay_ns: (views, elements); each element's own delay, as its cable adds.
    element_offset_m: (views, elements, 3); each element's displacement, in global axes.
    bow_m: (views, elements); a further displacement along the boresight, quadratic over the
        aperture.
    coupling: (views, elements, elements), complex, with a unit diagonal; see `Sounder`.

    Two fields describe the corrections, and are None where that is not known.
    made_for: the `identity` of the sounder that they belong to. `apply` refuses any other.
    path_std: (7,); the standard deviations that they leave open in a path's delay (ns), azimuth and
        elevation (deg), inverse distance (1/m), departure azimuth and elevation (deg), and gain
        (dB).
    """

    frequency_hz: np.ndarray
    tone_gain: np.ndarray | None = None
    element_gain: np.ndarray | None = None
    tx_element_gain: np.ndarray | None = None
    view_gain: np.ndarray | None = None
    view_delay_ns: np.ndarray | None = None
    view_turn_deg: np.ndarray | None = None
    view_offset_m: np.ndarray | None = None
    pattern_gain: np.ndarray | None = None
    element_delay_ns: np.ndarray | None = None
    element_offset_m: np.ndarray | None = None
    bow_m: np.ndarray | None = None
    coupling: np.ndarray | None = None
    made_for: dict[str, np.ndarray] | None = None
    path_std: np.ndarray | None = None

    @property
    def corrections(self) -> dict[str, np.ndarray]:
        """The corrections that are not None, by name."""
        names = (field.name for field in fields(self) if field.name not in _DESCRIPTIONS)
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def apply(self, sounder: Sounder) -> Sounder:
        """The sounder as it really is.

        Estimate with that, and the paths are free of these errors.
        """
        if not self.corrections:
            return sounder
        self.require_fit(sounder)
        views = len(sounder.rotation_deg)
        elements = sounder.position_m.shape[:-1]
        tone_gain = sounder.tone_gain
        element_gain = sounder.element_gain
        position_m = sounder.position_m
        if self.tone_gain is not None:
            tone_gain = _times(tone_gain, self.tone_gain)
        if self.view_gain is not None:
            tone_gain = _times(tone_gain, self.view_gain[:, None])
        if self.view_delay_ns is not None:
            offset_hz = sounder.frequency_hz - sounder.centre_hz
            turns = 1e-9 * np.outer(self.view_delay_ns, offset_hz)
            tone_gain = _times(tone_gain, np.exp(-2j * np.pi * turns))
        if self.element_gain is not None:
            element_gain = _times(element_gain, self.element_gain.reshape(elements))
        if (transmitter := sounder.transmitter) is not None and self.tx_element_gain is not None:
            sent_gain = _times(transmitter.element_gain, self.tx_element_gain)
            transmitter = replace(transmitter, element_gain=sent_gain)
        turn_deg = np.zeros(views) if self.view_turn_deg is None else self.view_turn_deg
        turn = view_axes(np.outer(turn_deg, [1, 0, 0]))
        position_m = position_m.reshape(views, -1, 3) @ turn
        if self.view_offset_m is not None:
            position_m += self.view_offset_m[:, None]
        delay_ns = sounder.element_delay_ns
        error_m = sounder.position_error_m
        coupling = sounder.coupling
        if error_m is not None:
            error_m = (error_m.reshape(views, -1, 3) @ turn).reshape(error_m.shape)
        if self.element_delay_ns is not None:
            delay_ns = _plus(delay_ns, self.element_delay_ns.reshape(elements))
        if self.element_offset_m is not None:
            error_m = _plus(error_m, self.element_offset_m.reshape(*elements, 3))
        if self.bow_m is not None:
            sag_m = self.bow_m[..., None] * view_axes(sounder.pose_deg)[:, :1]
            error_m = _plus(error_m, sag_m.reshape(*elements, 3))
        if self.coupling is not None:
            stated = 0 if coupling is None else coupling - np.eye(coupling.shape[1])
            coupling = self.coupling + stated
        path_std = sounder.path_std
        if self.path_std is not None:
            path_std = np.hypot(self.path_std, 0 if path_std is None else path_std)
        return replace(
            sounder,
            path_std=path_std,
            element_delay_ns=delay_ns,
            position_error_m=error_m,
            coupling=coupling,
            position_m=position_m.reshape(*elements, 3),
            rotation_deg=sounder.rotation_deg + turn_deg,
            pattern=self._pattern(sounder.pattern),
            element_gain=element_gain,
            tone_gain=tone_gain,
            transmitter=transmitter,
        )

    def normalised(self, sounder: Sounder) -> tuple[Calibration, complex]:
        """The calibration with unit mean power in each gain, and the factor that the paths take
        over for that.
        """
        changed, taken = {}, 1 + 0j
        for name, gain in self.corrections.items():
            if not name.endswith("_gain") or name == "pattern_gain":
                continue
            live = gain[live_band(sounder) if name == "tone_gain" else gain != 0]
            phase = np.angle(live).mean() * ("element" in name)
            mean = np.sqrt(np.mean(abs(live) ** 2)) * np.exp(1j * phase)
            changed[name], taken = gain / mean, taken * mean
        if self.pattern_gain is not None:
            azimuth_deg = np.arange(0, 360, 6.0)[:, None]
            elevation_deg = np.rad2deg(np.arcsin(np.arange(-29, 30, 2) / 30))
            factor = self.pattern_factor(azimuth_deg, elevation_deg)
            stated = sounder.pattern.at_samples(azimuth_deg, elevation_deg)
            stated = stated.reshape(*factor.shape, -1)
            mean = np.linalg.norm(stated * factor[..., None]) / np.linalg.norm(stated)
            changed["pattern_gain"] = self.pattern_gain.copy()
            taken = taken * float(mean)
            changed["pattern_gain"][0, 0] -= np.log(mean)
        return replace(self, **changed), complex(taken)

    def pattern_factor(self, azimuth_deg: np.ndarray, elevation_deg: np.ndarray) -> np.ndarray:
        """What the pattern is multiplied by at mid-band, at local angles of any one shape."""
        gain = np.zeros((2, 1)) if self.pattern_gain is None else self.pattern_gain
        terms = harmonics(direction(azimuth_deg, elevation_deg), math.isqrt(gain.shape[1]) - 1)
        return np.exp(terms @ gain[0])

    def _pattern(self, pattern: Pattern) -> Pattern:
        """The product, taken on a grid round both circles of the Fourier series."""
        if (gain := self.pattern_gain) is None:
            return pattern
        band_hz, stated = self.frequency_hz[[0, -1]], pattern.series
        knots_hz = pattern.frequency_hz
        knots_hz = knots_hz if len(knots_hz) > 1 else np.linspace(band_hz[0], band_hz[1], 4)
        sizes = [16 * math.ceil((size + 2 * _FURTHER_ORDERS) / 16) for size in stated.shape[:2]]
        basis = _round_both_circles(*sizes, math.isqrt(gain.shape[1]) - 1)
        terms = (basis @ gain.T.copy().view(float)).view(complex)
        x = (2 * knots_hz - band_hz.sum()) / np.ptp(band_hz)
        factor = np.exp(terms[..., :1] + terms[..., 1:] * x)
        series = np.zeros((*sizes, *stated.shape[2:]), complex)
        series[np.ix_(*(np.arange(size) - size // 2 for size in stated.shape[:2]))] = stated
        factor = np.expand_dims(factor, tuple(range(2, series.ndim - 1)))
        field = fft.ifft2(series, axes=(0, 1)) * factor
        series = fft.fftshift(fft.fft2(field, axes=(0, 1)), (0, 1))[1:, 1:]
        for _ in range(2):
            energy = (abs(series) ** 2).reshape(len(series), -1).sum(axis=1)
            outer = np.cumsum(energy + energy[::-1])
            idle = np.count_nonzero(outer < _TRUNCATED_SHARE * energy.sum())
            series = series[idle : len(series) - idle].swapaxes(0, 1)
        return replace(pattern, series=np.ascontiguousarray(series), frequency_hz=knots_hz)

    def require_fit(self, sounder: Sounder) -> None:
        """Raises a `ValueError` that names the difference if this is not the
        sounder's calibration.
        """
        ours, theirs = self.frequency_hz, sounder.frequency_hz
        if ours.shape != theirs.shape or abs(ours - theirs).max() > 0.01 * sounder.step_hz:
            bands = [
                f"{len(one)} tones from {one[0] / 1e9:.7g} to {one[-1] / 1e9:.7g} GHz"
                for one in (ours, theirs)
            ]
            raise ValueError(
                f"the calibration was made for {bands[0]}, but the measurement has {bands[1]}"
            )
        if self.made_for:
            _require_same(self.made_for, sounder)
        _, views, sent, elements, tones = sounder.full_shape
        shapes = {
            "tone_gain": (tones,),
            "view_offset_m": (views, 3),
            "element_offset_m": (views, elements, 3),
        }
        shapes |= dict.fromkeys(("element_gain", "element_delay_ns", "bow_m"), (views, elements))
        shapes["coupling"] = (views, elements, elements)
        shapes["tx_element_gain"] = (views, sent * (sounder.transmitter is not None))
        for name, value in self.corrections.items():
            if name != "pattern_gain" and value.shape != (needed := shapes.get(name, (views,))):
                raise ValueError(
                    f"the calibration's {name} has shape {value.shape}, "
                    f"but the sounder needs {needed}"
                )


def identity(sounder: Sounder) -> dict[str, np.ndarray]:
    """What tells a sounder from another with the same tones: each end's positions, poses and
    patterns.
    """
    found: dict[str, np.ndarray] = {}
    for prefix, end in (("", sounder), ("tx_", transmit_array(sounder))):
        if end is not None:
            samples = end.pattern.gain(_AZIMUTH_DEG, _ELEVATION_DEG, end.frequency_hz[[0, -1]])
            samples = samples.reshape(len(samples), end.pattern.count, -1).swapaxes(0, 1)
            found[f"{prefix}position_m"] = end.position_m.reshape(len(end.position_m), -1, 3)
            found[f"{prefix}pose_deg"] = end.pose_deg
            found[f"{prefix}pattern"] = samples.reshape(len(samples), -1)
            found[f"{prefix}pattern_index"] = pattern_index(end)
    return found


def _require_same(made_for: dict[str, np.ndarray], sounder: Sounder) -> None:
    given = identity(sounder)
    if "position_m" in made_for and ("tx_position_m" in made_for) != ("tx_position_m" in given):
        raise ValueError(
            f"the calibration was made with{'out' * ('tx_position_m' in given)} a transmit array"
        )
    for name, ours in made_for.items():
        if cause := _difference(name, ours, given.get(name, np.empty(0)), sounder.wavelength_m):
            raise ValueError(
                "the calibration was made for "
                f"{cause}{', at the transmitter' * name.startswith('tx_')}"
            )


def _difference(name: str, ours: np.ndarray, theirs: np.ndarray, wavelength_m: float) -> str:
    """In words, how one array of an `identity` differs from the measurement's; empty if it does
    not.
    """
    alike = ours.shape == theirs.shape
    if name.endswith("position_m"):
        if not alike:
            return (
                f"another array, whose views and elements number {ours.shape[:2]} and not "
                f"{theirs.shape[:2]}"
            )
        apart_m, same_m = abs(ours - theirs).max(), _SAME_WAVELENGTHS * wavelength_m
        if apart_m < same_m:
            return ""
        if abs(np.sort(ours, axis=1) - np.sort(theirs, axis=1)).max() < same_m:
            return "another order of the elements"
        return f"another array, whose positions differ by up to {1e3 * apart_m:.3g} mm"
    if name.endswith("pose_deg"):
        same = alike and abs(wrap_centred(ours - theirs, 360.0)).max() < _SAME_DEG
        return "" if same else "another orientation"
    if name.endswith("pattern_index"):
        return "" if np.array_equal(ours, theirs) else "another order of the elements' patterns"
    same = alike and abs(ours - theirs).max() <= _SAME_SHARE * abs(ours).max()
    return "" if same else "another element pattern"


def _times(given: np.ndarray | None, factor: np.ndarray) -> np.ndarray:
    return factor if given is None else given * factor


def _plus(given: np.ndarray | None, term: np.ndarray) -> np.ndarray:
    return term if given is None else given + term


@lru_cache(maxsize=2)
def _round_both_circles(azimuths: int, elevations: int, degree: int) -> np.ndarray:
    azimuth_deg = np.arange(azimuths)[:, None] * 360 / azimuths
    return harmonics(direction(azimuth_deg, np.arange(elevations) * 360 / elevations), degree)


def harmonics(towards: np.ndarray, degree: int) -> np.ndarray:
    """The real spherical harmonics at unit vectors (..., 3), shape (..., (degree + 1)^2), degree
    after degree.

    Each has a mean square of 1 over the sphere. They follow from the three-term recurrence in the
    degree n.
    """
    x, y, z = np.moveaxis(towards, -1, 0)
    result = np.empty((*z.shape, (degree + 1) ** 2))
    sectoral = np.ones(z.shape, complex)
    for m in range(degree + 1):
        before, now, last = 0 * sectoral, sectoral, 1.0
        for n in range(m, degree + 1):
            result[..., n * (n + 1) - m] = now.imag * np.sqrt(2)
            result[..., n * (n + 1) + m] = now.real * np.sqrt(2 if m else 1)
            ratio = np.sqrt((4 * (n + 1) ** 2 - 1) / ((n + 1) ** 2 - m**2))
            before, now, last = now, ratio * (z * now - before / last), ratio
        sectoral = sectoral * (x + 1j * y) * np.sqrt((2 * m + 3) / (2 * m + 2))
    return result
