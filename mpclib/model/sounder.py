"""The instrument: its tones, its arrays and their patterns."""

from __future__ import annotations

from copy import copy
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from mpclib.model.geometry import SPEED_OF_LIGHT_M_S
from mpclib.model.paths import common_step
from mpclib.model.pattern import ISOTROPIC, Pattern

Model = Literal["narrowband", "wideband", "spherical"]
MODELS = ("narrowband", "wideband", "spherical")
BOLTZMANN_J_K = 1.380649e-23
# A radio frequency between these two numbers is likely to be in MHz.
HIGHEST_GHZ, LOWEST_HZ = 400.0, 1e6
_WIDEST_WAVELENGTHS = 1000  # the search over directions grows with the square of this
_CLOSEST_WAVELENGTHS, _FARTHEST_WAVELENGTHS = 0.01, 50  # between neighbours
# The fields with a value for each view and element.
BY_ELEMENT = (
    "position_m",
    "pattern_index",
    "element_gain",
    "element_delay_ns",
    "position_error_m",
    "switch_time_s",
)
_ANGLES = ("rotation_deg", "tilt_deg", "roll_deg")


@dataclass(frozen=True, eq=False)
class Transmitter:
    """A transmit array, which gives each path a direction of departure.

    `position_m` is (views, elements, 3), in global axes about the transmitter's own centre. The
    other fields mean what they do in a `Sounder`, and one angle may stand for all views.
    """

    position_m: np.ndarray
    rotation_deg: np.ndarray | None = None
    tilt_deg: np.ndarray | None = None
    roll_deg: np.ndarray | None = None
    pattern: Pattern = ISOTROPIC
    pattern_index: np.ndarray | None = None
    element_gain: np.ndarray | None = None
    switch_time_s: np.ndarray | None = None

    def __post_init__(self) -> None:
        position = finite("tx_position_m", self.position_m)
        if position.ndim != 3 or position.shape[-1] != 3 or not position.size:
            raise ValueError(
                f"tx_position_m has shape {position.shape}, not (views, transmit elements, 3)"
            )
        object.__setattr__(self, "position_m", position)
        _settle_pose(self, "tx_")
        _settle(self, "tx_element_gain", position.shape[:-1], "the transmit elements")

    @property
    def pose_deg(self) -> np.ndarray:
        """Each view's rotation, tilt and roll, (views, 3)."""
        return _pose_deg(self)


@dataclass(frozen=True, eq=False)
class Sounder:
    """An array in one or more orientations (views), swept over evenly spaced tones.

    `frequency_hz` is (tones,), absolute and ascending. `position_m` is (views, across, up, 3) or
    (views, elements, 3), in the global frame. `rotation_deg` (views,) holds the boresight azimuths.
    Each element has `pattern` times its complex `element_gain`, which broadcasts to
    `position_m.shape[:-1]`; zero leaves it out.

    The rest is optional, and None where it is not given:
        tilt_deg, roll_deg: (views,), the boresight's elevation, and then a turn about it. They turn
            the pattern.
        pattern_index: which of several patterns each element has; it broadcasts as `element_gain`
            does.
        transmitter: a transmit array.
        time_s: (snapshots,), which gives each path a Doppler shift.
        switch_time_s: how long after `time_s` a switched array records each element; it broadcasts
            likewise.
        tone_gain: the frequency response that all paths share; it broadcasts to (views, tones).
            Zero marks a missing tone.
        element_delay_ns: each element's own delay, as its cable adds; it broadcasts as
            `element_gain` does.
        position_error_m: how far each element lies from `position_m`. The latter still decides what
            the array can measure, so that a bent line stays a line.
        coupling: (views, elements, elements), complex. Element m records the sum over n of
            coupling[view, m, n] times what element n would alone, and its gain and delay act after
            that.
        path_std: what the calibrations that were applied leave open; see `Calibration`. Estimates
            include it.
    """

    frequency_hz: np.ndarray
    position_m: np.ndarray
    rotation_deg: np.ndarray
    pattern: Pattern = ISOTROPIC
    element_gain: np.ndarray | None = None
    transmit_dbm: float = 30.0
    temperature_k: float = 290.0
    _: KW_ONLY
    tilt_deg: np.ndarray | None = None
    roll_deg: np.ndarray | None = None
    pattern_index: np.ndarray | None = None
    transmitter: Transmitter | None = None
    time_s: np.ndarray | None = None
    tone_gain: np.ndarray | None = None
    element_delay_ns: np.ndarray | None = None
    position_error_m: np.ndarray | None = None
    coupling: np.ndarray | None = None
    switch_time_s: np.ndarray | None = None
    path_std: np.ndarray | None = None

    def __post_init__(self) -> None:
        for name in ("frequency_hz", "position_m", "rotation_deg"):
            object.__setattr__(self, name, finite(name, getattr(self, name)))
        tones, position = self.frequency_hz, self.position_m
        if tones.ndim != 1 or len(tones) < 2 or tones[0] <= 0 or tones[-1] <= tones[0]:
            raise ValueError(
                "frequency_hz must list at least two positive frequencies in ascending order"
            )
        if abs(tones - np.linspace(tones[0], tones[-1], len(tones))).max() > 1e-3 * self.step_hz:
            raise ValueError(
                "frequency_hz is not evenly spaced: list every tone, "
                "with NaN as a missing one's response"
            )
        if position.ndim not in (3, 4) or position.shape[-1] != 3 or not position.size:
            raise ValueError(
                f"position_m has shape {position.shape}, not (views, across, up, 3) or (views, "
                "elements, 3)"
            )
        if self.rotation_deg.shape != position.shape[:1]:
            raise ValueError(
                f"rotation_deg has shape {self.rotation_deg.shape}, "
                f"but there are {len(position)} views"
            )
        _settle_pose(self, "")
        views, elements = len(position), position[0].size // 3
        _settle(self, "element_gain", position.shape[:-1])
        _settle(self, "tone_gain", (views, len(tones)), "the views and tones")
        _settle(self, "coupling", (views, elements, elements), "the views and pairs of elements")
        _settle(self, "element_delay_ns", position.shape[:-1])
        _settle(self, "position_error_m", position.shape)
        if self.time_s is not None:
            object.__setattr__(self, "time_s", time_s := finite("time_s", self.time_s))
            if time_s.ndim != 1 or not time_s.size:
                raise ValueError(f"time_s has shape {time_s.shape}, not (snapshots,)")
        if not (np.isfinite(self.transmit_dbm) and 0 <= self.temperature_k < np.inf):
            raise ValueError(
                "transmit_dbm and temperature_k must be finite, and the temperature not negative"
            )
        if self.transmitter is not None:
            if len(sent := self.transmitter.position_m) != len(position):
                raise ValueError(
                    f"tx_position_m has shape {sent.shape}, "
                    f"but position_m {position.shape} has {len(position)} views"
                )
            self.transmitter.pattern.require_band(tones)
        self.pattern.require_band(tones)
        self._require_hertz()

    def _require_hertz(self) -> None:
        """In GHz or MHz, the tones leave an array a tiny share of a wavelength wide."""
        highest, width = self.frequency_hz[-1], self.width_wavelengths
        if highest <= HIGHEST_GHZ or (highest < LOWEST_HZ and 0 < width < _CLOSEST_WAVELENGTHS):
            raise ValueError(
                f"frequency_hz ends at {highest:g}, which is too low for Hz: is it in GHz or MHz?"
            )

    def require_metres(
        self, stated: bool = True, advice: str = "position_m must be in metres"
    ) -> None:
        """Refuse an array that only a wrong unit can explain and, unless the unit was `stated`, an
        unlikely one.
        """
        width, count = self.width_wavelengths, self.position_m[0].size // 3
        usual = _CLOSEST_WAVELENGTHS * np.sqrt(count) < width < _FARTHEST_WAVELENGTHS * count
        if not (width < _WIDEST_WAVELENGTHS and (usual or stated or not width)):
            raise ValueError(
                f"the array is {width * self.wavelength_m:.3g} m or {width:.3g} wavelengths wide, "
                f"so a unit is probably wrong ({advice})"
            )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its response: ([snapshots,] views, [transmit elements,] across and up or
        elements, tones).
        """
        views, *elements = self.position_m.shape[:-1]
        snapshots = () if self.time_s is None else self.time_s.shape
        sent = () if self.transmitter is None else self.transmitter.position_m.shape[1:2]
        return (*snapshots, views, *sent, *elements, len(self.frequency_hz))

    @property
    def full_shape(self) -> tuple[int, int, int, int, int]:
        """(snapshots, views, transmit elements, elements, tones), with 1 for an axis that `shape`
        lacks.
        """
        snapshots = 1 if self.time_s is None else len(self.time_s)
        sent = 1 if self.transmitter is None else self.transmitter.position_m.shape[1]
        views, elements = len(self.position_m), self.position_m[0].size // 3
        return snapshots, views, sent, elements, len(self.frequency_hz)

    def flatten(self, response: np.ndarray) -> np.ndarray:
        """A response as (views, channels, tones).

        The channels run over snapshots, transmit elements and, fastest, elements. Repeated sweeps
        count as snapshots.
        """
        _, views, sent, elements, tones = self.full_shape
        by_snapshot = response.reshape(-1, views, sent * elements, tones)
        return by_snapshot.swapaxes(0, 1).reshape(views, -1, tones)

    def unflatten(self, data: np.ndarray) -> np.ndarray:
        """(views, channels, tones) back in `shape`."""
        snapshots, views, _, _, tones = self.full_shape
        return data.reshape(views, snapshots, -1, tones).swapaxes(0, 1).reshape(self.shape)

    def in_views(self, views: ArrayLike) -> Sounder:
        """The sounder with these views alone, given by their indices."""
        names, index = (*BY_ELEMENT, *_ANGLES, "tone_gain", "coupling"), np.ravel(views)
        sent = self.transmitter
        sent = sent and replace(sent, **indexed(sent, names, index))
        return replace(self, **indexed(self, names, index), transmitter=sent)

    def at_elements(self, index: np.ndarray) -> dict[str, Any]:
        """The fields that describe single elements, at flat indices (views, elements) into all the
        views' elements.
        """
        fields = indexed(self, BY_ELEMENT, np.unravel_index(index, self.position_m.shape[:-1]))
        if self.coupling is not None:
            view, element = np.divmod(index, self.coupling.shape[1])
            pairs = view[..., None], element[..., None], element[:, None]
            fields["coupling"] = self.coupling[pairs]
        return fields

    @cached_property
    def pose_deg(self) -> np.ndarray:
        """Each view's rotation, tilt and roll, (views, 3)."""
        return _pose_deg(self)

    @property
    def is_switched(self) -> bool:
        """Whether the elements have times of their own, which matter only beside `time_s`."""
        ends = self, self.transmitter or self
        return self.time_s is not None and any(end.switch_time_s is not None for end in ends)

    @property
    def live_tones(self) -> np.ndarray:
        """A mask (views, tones) of the tones that are not missing."""
        shape = len(self.position_m), len(self.frequency_hz)
        return np.ones(shape, bool) if self.tone_gain is None else self.tone_gain != 0

    @property
    def channel_gain(self) -> np.ndarray:
        """The element gain of each channel of `flatten`, (views, channels)."""
        snapshots, views, sent, elements, _ = self.full_shape
        gain = np.ones(views * elements) if self.element_gain is None else self.element_gain
        gain = np.tile(gain.reshape(views, -1), sent)
        if self.transmitter is not None and self.transmitter.element_gain is not None:
            gain = gain * self.transmitter.element_gain.repeat(elements, axis=1)
        return np.tile(gain, snapshots)

    @property
    def width_wavelengths(self) -> float:
        """The largest extent of a view along a global axis."""
        return float(np.ptp(elements_m(self), axis=1).max()) / self.wavelength_m

    @property
    def centre_hz(self) -> float:
        return float(self.frequency_hz[0] + self.frequency_hz[-1]) / 2

    @property
    def step_hz(self) -> float:
        return float(self.frequency_hz[-1] - self.frequency_hz[0]) / (len(self.frequency_hz) - 1)

    @property
    def bandwidth_hz(self) -> float:
        return self.step_hz * len(self.frequency_hz)

    @property
    def wavelength_m(self) -> float:
        return SPEED_OF_LIGHT_M_S / self.centre_hz

    @property
    def window_ns(self) -> float:
        """Delays that differ by this much look alike."""
        return 1e9 / self.step_hz

    @cached_property
    def delay_range_ns(self) -> float:
        """The same for the tones that are there: half the window if every other one is missing."""
        return self.window_ns / common_step(live_band(self))[1]

    @property
    def delay_resolution_ns(self) -> float:
        return 1e9 / self.bandwidth_hz

    @property
    def aperture_m(self) -> float:
        """The length of an evenly filled line with the array's largest spread: sqrt(12 variance),
        about N d.
        """
        position = elements_m(self)
        centred = position - position.mean(axis=1, keepdims=True)
        return float(np.sqrt(12 / position.shape[1]) * np.linalg.svdvals(centred).max())

    @property
    def beamwidth_deg(self) -> float:
        """The angular resolution at boresight, wavelength over aperture; at most 180."""
        aperture_m = max(self.aperture_m, self.wavelength_m / np.pi)
        return float(np.rad2deg(self.wavelength_m / aperture_m))

    @property
    def noise_power(self) -> float:
        """Thermal noise in one sample, k T W, over the transmit power."""
        transmit_w = 10 ** (self.transmit_dbm / 10 - 3)
        return BOLTZMANN_J_K * self.temperature_k * self.bandwidth_hz / transmit_w


def elements_m(sounder: Sounder) -> np.ndarray:
    """The positions as (views, elements, 3)."""
    return sounder.position_m.reshape(len(sounder.rotation_deg), -1, 3)


def indexed(end: Sounder | Transmitter, names: tuple[str, ...], index: Any) -> dict[str, Any]:
    """Those of the named fields that this end has, at an index."""
    given = {name: getattr(end, name, None) for name in names}
    return {name: value[index] for name, value in given.items() if value is not None}


def tone_gains(sounder: Sounder) -> np.ndarray:
    """`tone_gain` (views, tones), or ones where it is not given."""
    return sounder.live_tones.astype(float) if sounder.tone_gain is None else sounder.tone_gain


def live_band(sounder: Sounder) -> np.ndarray:
    """A mask (tones,) of the tones that some view has."""
    return np.asarray(sounder.live_tones.any(axis=0))


def finite(name: str, values: ArrayLike) -> np.ndarray:
    array = np.array(values, float, ndmin=1)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds a value that is not a finite number")
    return array


def _settle(
    end: Sounder | Transmitter, title: str, shape: tuple[int, ...], owner: str = "the elements"
) -> None:
    """Check the optional field with this title, and broadcast it to its full shape."""
    name = title.removeprefix("tx_")
    if (given := getattr(end, name)) is None:
        return
    is_gain = name.endswith(("gain", "coupling"))
    values = np.asarray(given, complex) if is_gain else finite(title, given)
    try:
        object.__setattr__(end, name, np.broadcast_to(values, shape))
    except ValueError:
        raise ValueError(
            f"{title} has shape {values.shape}, which does not fit {owner}, {shape}"
        ) from None
    if is_gain and not (np.isfinite(values).all() and values.any()):
        raise ValueError(f"{title} must be finite, and not all zero")


def _settle_pose(end: Sounder | Transmitter, prefix: str) -> None:
    """Check the angles and the pattern index of either end of the link, and give them their full
    shapes.
    """
    elements = end.position_m.shape[:-1]
    for name in _ANGLES:
        _settle(end, prefix + name, elements[:1], "the views")
        object.__setattr__(end, name, copy(getattr(end, name)))  # a broadcast array is read-only
    _settle(end, f"{prefix}switch_time_s", elements)
    _settle(end, name := f"{prefix}pattern_index", elements)
    if (index := end.pattern_index) is not None:
        if (index % 1).any() or not 0 <= index.min(initial=0) <= index.max(initial=0) < 2**31:
            raise ValueError(f"{name} must hold whole numbers, counted from 0")
        object.__setattr__(end, "pattern_index", index.astype(int))
    if (count := end.pattern.count) > 1:
        name, ports = f"{prefix}pattern", end.position_m[0].size // 3
        if end.pattern_index is None and count != ports:
            raise ValueError(
                f"{name} holds {count} patterns for {ports} elements, and {name}_index is missing"
            )
        if end.pattern_index is not None and (last := end.pattern_index.max()) >= count:
            raise ValueError(
                f"{name}_index goes up to {last}, but {name} holds {count} patterns, counted from 0"
            )


def _pose_deg(end: Sounder | Transmitter) -> np.ndarray:
    zero = np.zeros(len(end.position_m))
    given = (getattr(end, name) for name in _ANGLES)
    pose_deg = np.column_stack([zero if angle_deg is None else angle_deg for angle_deg in given])
    pose_deg.flags.writeable = False
    return pose_deg
