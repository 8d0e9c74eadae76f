"""The same sounder in the form that is quickest to work with, and the way back.

A grid's elements are sorted once, which spares every steering vector from being shuffled. The views
of a single antenna, such as a turning horn, become the elements of one view, each with its own
turned copy of the pattern. Its delay profile and its noise are then measured over all the
pointings, as an array's are over its elements.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpclib.model.calibration import Calibration
from mpclib.model.orientation import pattern_index, transmit_array, view_axes
from mpclib.model.pattern import TurnedPattern
from mpclib.model.sounder import Sounder, Transmitter, tone_gains
from mpclib.operators.lattice import find_lattice

_SAME_WAVELENGTHS = 1e-4


@dataclass(frozen=True, eq=False)
class Arrangement:
    """`sounder` stands in for `given`.

    `rows` (views, channels) says which sweep of the given response each of its channels is.
    `elements`, of the shape of the given elements, says which of its elements each of those is.
    Both are flat indices.
    """

    given: Sounder
    sounder: Sounder
    rows: np.ndarray
    elements: np.ndarray

    @property
    def _in_order(self) -> bool:
        return bool((np.diff(self.rows.ravel()) == 1).all())

    def arrange(self, response: np.ndarray) -> np.ndarray:
        """A response of the given sounder as (views, channels, tones)."""
        sweeps = response.reshape(-1, response.shape[-1])
        return sweeps.reshape(*self.rows.shape, -1) if self._in_order else sweeps[self.rows]

    def restore(self, data: np.ndarray) -> np.ndarray:
        """The inverse of `arrange`."""
        sweeps = data.reshape(-1, data.shape[-1])
        sweeps = sweeps if self._in_order else sweeps[np.argsort(self.rows.ravel())]
        return sweeps.reshape(self.given.shape)

    def restore_calibration(self, calibration: Calibration) -> Calibration:
        """Corrections to `sounder` as those to the given one."""
        found = calibration.corrections
        index = self.elements.reshape(len(self.elements), -1)
        view, element = np.divmod(index, self.sounder.full_shape[3])
        names = ("element_gain", "element_delay_ns", "element_offset_m", "bow_m")
        restored: dict[str, Any] = {
            name: found[name][view, element] for name in names if name in found
        }
        ahead = view_axes(self.sounder.pose_deg)[view, 0]
        # Merged pointings.
        if "bow_m" in found and not np.allclose(ahead, view_axes(self.given.pose_deg)[:, :1]):
            offset_m = restored["bow_m"][..., None] * ahead + restored.get("element_offset_m", 0)
            restored |= {"element_offset_m": offset_m, "bow_m": None}
        if (coupling := calibration.coupling) is not None:
            restored["coupling"] = coupling[view[..., None], element[..., None], element[:, None]]
            if np.count_nonzero(restored["coupling"]) < np.count_nonzero(coupling[view, element]):
                raise ValueError("the pointings of a turning antenna cannot couple with each other")
        if "tx_element_gain" in found:
            restored["tx_element_gain"] = self.restore_sent(found["tx_element_gain"])
        return replace(calibration, **restored)

    def restore_sent(self, gain: np.ndarray) -> np.ndarray:
        """A value for each view and transmit element of `sounder`, as that for those of the given
        one.
        """
        snapshots, _, _, elements, _ = self.sounder.full_shape
        by_channel = np.tile(gain.repeat(elements, axis=1), snapshots)
        given = by_channel.ravel()[np.argsort(self.rows.ravel())]
        return given.reshape(self.given.full_shape[:-1])[0, ..., 0]


def arrangement(given: Sounder) -> Arrangement:
    snapshots, views, sent, count, _ = given.full_shape
    rows = np.arange(snapshots * views * sent * count).reshape(snapshots, views, sent, count)
    sounder, elements = given, np.arange(views * count).reshape(views, count)
    if (table := _pointings(given)) is not None:
        sounder = _merged(given, table[0])
        if (array := transmit_array(given)) is not None:
            array = _merged(array, table[:, 0])
            pose_deg = array.rotation_deg, array.tilt_deg, array.roll_deg
            transmitter = Transmitter(
                array.position_m, *pose_deg, array.pattern, array.pattern_index, array.element_gain
            )
            sounder = replace(sounder, transmitter=transmitter)
        rows = rows[:, table].swapaxes(2, 3).reshape(snapshots, 1, len(table) * sent, -1)
        elements[table] = np.arange(table.shape[1] * count).reshape(-1, count)
    if (lattice := find_lattice(sounder)) is not None and (np.diff(lattice.cell) < 0).any():
        order = np.argsort(lattice.cell)
        flat = order + np.arange(len(order))[:, None] * order.shape[1]
        fields = sounder.at_elements(flat) | {"pattern_index": pattern_index(sounder).ravel()[flat]}
        sounder = replace(sounder, **fields)
        rows = np.take_along_axis(rows, order[None, :, None], axis=3)
        elements = np.argsort(flat.ravel())[elements]
    by_view = rows.swapaxes(0, 1).reshape(rows.shape[1], -1)
    return Arrangement(given, sounder, by_view, elements.reshape(given.position_m.shape[:-1]))


def _pointings(sounder: Sounder) -> np.ndarray | None:
    """The views as a table (transmitter's states, receiver's), if they fill one and only single
    antennas move.
    """
    views, gain = len(sounder.position_m), tone_gains(sounder)
    if views == 1 or sounder.is_switched or sounder.coupling is not None or (gain != gain[0]).any():
        return None
    array = transmit_array(sounder)
    sent = np.zeros(views, int) if array is None else _states(array)
    received = _states(sounder) if sent.any() else np.arange(views)
    for end, state in ((array, sent), (sounder, received)):
        if end is not None and state.any() and end.width_wavelengths > _SAME_WAVELENGTHS:
            return None
    table = np.full((sent.max() + 1, received.max() + 1), -1)
    table[sent, received] = np.arange(views)
    return table if table.size == views and table.min() == 0 else None


def _states(array: Sounder) -> np.ndarray:
    """A label (views,) from 0, which is the same for the views in which one array is the same."""
    parts = [array.pose_deg, array.position_m / array.wavelength_m, pattern_index(array)]
    if array.element_gain is not None:
        parts += [array.element_gain.real, array.element_gain.imag]
    if array.element_delay_ns is not None:
        parts.append(array.element_delay_ns / array.delay_resolution_ns)
    if array.position_error_m is not None:
        parts.append(array.position_error_m / array.wavelength_m)
    state = np.hstack([part.reshape(len(part), -1) for part in parts]) / _SAME_WAVELENGTHS
    _, first, label = np.unique(state.round(), axis=0, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[label.ravel()]


def _merged(array: Sounder, views: np.ndarray) -> Sounder:
    """One view whose elements are those of these views."""
    pattern = array.pattern
    pose_deg = array.pose_deg[views]
    index = pattern_index(array)[views]
    turning_shows = pattern.is_directional or pattern.has_cross or pattern.zero_cross
    if np.ptp(pose_deg, axis=0).any() and turning_shows:
        axes, pose_deg = view_axes(pose_deg), pose_deg * [1, 0, 0]
        index = index + pattern.count * np.arange(len(views))[:, None]
        turns = axes @ view_axes(pose_deg[:1])[0].T
        pattern = TurnedPattern(
            pattern.series, pattern.frequency_hz, pattern.pole_sign, pattern.zero_cross, turns=turns
        )
    count = index.shape[1]
    flat = (count * views[:, None] + np.arange(count)).reshape(1, -1)
    return replace(
        array,
        **array.at_elements(flat) | {"pattern_index": index.ravel()},
        rotation_deg=pose_deg[:1, 0],
        tilt_deg=pose_deg[:1, 1],
        roll_deg=pose_deg[:1, 2],
        pattern=pattern,
        tone_gain=None if array.tone_gain is None else array.tone_gain[0],
        transmitter=None,
    )
