"""A narrow beam that turns, at one end of the link or at both: what each pointing sees of a path.

A pointing is a view with one element. It records a path as

    (m0 P0 + m1 P1 + m2 P2)(f) exp(-j 2 pi (f - fc) delay),

where the P are Legendre's polynomials over the band. The three *moments* m hold the amplitude, the
patterns and the carrier's phase at the antennas. A horn that stands off its axis also shortens the
delay, by its lead towards the path.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from mpclib.model.geometry import SPEED_OF_LIGHT_M_S, angles, direction, wrap_centred
from mpclib.model.measurement import Measurement
from mpclib.model.orientation import polarisations, transmit_array, view_axes
from mpclib.model.pattern import Pattern
from mpclib.model.sounder import Sounder, tone_gains
from mpclib.operators.layout import WIDEST_CELL_DEG
from mpclib.operators.tools import hann

ORDERS = 3
_NODES = legendre.leggauss(ORDERS)[0]
_TO_MOMENTS = np.linalg.inv(legendre.legvander(_NODES, ORDERS - 1)).T


@dataclass(frozen=True, eq=False)
class Horn:
    """One end. Pointing p has the pose `pose[p]`, an index into `axes` (poses, 3, 3), and stands at
    `position_m[p]`.

    `pattern` is the co-polar part at three frequencies, or at one. `width_deg` holds its half-power
    widths in azimuth and elevation, and `peak` its power at the boresight. `turns` says in which of
    the two angles the poses differ.
    """

    pattern: Pattern
    axes: np.ndarray
    pose: np.ndarray
    position_m: np.ndarray
    width_deg: np.ndarray
    peak: float
    turns: tuple[bool, bool]

    @property
    def boresights(self) -> np.ndarray:
        """Each pointing's, (pointings, 3)."""
        return self.axes[self.pose, 0]

    @property
    def mean_gain(self) -> float:
        """A pose's mean power, for waves from where the scan looks: along the poses, and halfway to
        their nearest.
        """
        ahead, every = self.axes[:, 0], len(self.axes) // 30 + 1
        nearest = ahead[(ahead @ ahead.T - 2 * np.eye(len(ahead))).argmax(axis=1)]
        towards = np.vstack([ahead[::every], (ahead + nearest)[::every]])
        field = self.field(towards, np.unique(self.pose, True)[1])
        return float((abs(field) ** 2).mean())

    def beams_off(self, towards: np.ndarray) -> np.ndarray:
        """How many beamwidths each of the directions (n, 3) lies off each pointing's boresight,
        (pointings, n).
        """
        azimuth_deg, elevation_deg = angles(towards @ self.axes.swapaxes(1, 2))
        sideways = wrap_centred(azimuth_deg, 360.0) / self.width_deg[0]
        return np.hypot(sideways, elevation_deg / self.width_deg[1])[self.pose]

    def field(self, towards: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The pattern in these pointings and directions, (rows, n, frequencies)."""
        poses, index = np.unique(self.pose[rows], return_inverse=True)
        local = angles(towards @ self.axes[poses].swapaxes(1, 2))
        return self.pattern.at_samples(*local)[0, index, :, 0]


def find_horns(sounder: Sounder) -> tuple[Horn, ...]:
    """The receiver's and, if there is one, the transmitter's.

    Empty unless the sounder is a scan with narrow beams.
    """
    ends = [end for end in (sounder, transmit_array(sounder)) if end is not None]
    snapshots, _, sent, elements, _ = sounder.full_shape
    if snapshots * sent * elements > 1 or sounder.time_s is not None:
        return ()
    for end in ends:  # a roll stands for another polarisation, which takes a second amplitude
        roll_deg = end.pose_deg[:, 2]
        rolled = np.ptp(roll_deg) or (polarisations(end) == 2 and roll_deg.any())
        if end.pattern.count > 1 or rolled:
            return ()
    horns = tuple(_horn(end) for end in ends)
    turning = [horn for horn in horns if any(horn.turns)]
    narrow = all(
        len(horn.axes) > 2 and (horn.width_deg[list(horn.turns)] < WIDEST_CELL_DEG).all()
        for horn in turning
    )
    # An antenna that moves without turning makes a virtual array, which only its phases resolve.
    still = all(
        len(np.unique(np.c_[horn.pose, horn.position_m.round(4)], axis=0)) == len(horn.axes)
        for horn in horns
    )
    return horns if turning and narrow and still else ()


def _horn(end: Sounder) -> Horn:
    pose_deg, pose = np.unique(end.pose_deg.round(6), axis=0, return_inverse=True)
    pattern = end.pattern
    node_hz = end.centre_hz + np.ptp(end.frequency_hz) / 2 * _NODES
    node_hz = node_hz if len(pattern.frequency_hz) > 1 else node_hz[1:2]
    series = pattern.series[..., :1, :] @ pattern.interpolation(node_hz)
    pattern = Pattern(series, node_hz, pattern.pole_sign)
    off_deg = np.outer([1, -1], np.geomspace(0.1, 90, 120))
    ahead = np.zeros((2, 120))
    peak, *cuts = (
        (abs(pattern.at_samples(*local)[0]) ** 2).mean(axis=(-2, -1))
        for local in ((0.0, 0.0), (off_deg, ahead), (ahead, off_deg))
    )
    width_deg = np.where(np.array(cuts) < peak / 2, abs(off_deg), 180.0).min(axis=2).sum(axis=1)
    # Jitter of a tenth of a beam, as a positioner's readings have, is no scan.
    spans_deg = np.ptp(wrap_centred(pose_deg[:, :2] - pose_deg[0, :2], 360.0), axis=0)
    position_m = end.position_m + (0 if end.position_error_m is None else end.position_error_m)
    turns = tuple((spans_deg > np.minimum(width_deg / 10, 1)).tolist())
    axes, position_m = view_axes(pose_deg), position_m.reshape(-1, 3)
    return Horn(pattern, axes, pose.ravel(), position_m, width_deg, float(peak), turns)


def pointing_profiles(measurement: Measurement, oversampling: int = 1) -> np.ndarray:
    """Each pointing's power over delay, under a Hann window.

    A path's cells add up to its power, as it is received.
    """
    sounder = measurement.sounder
    window = hann(len(sounder.frequency_hz))
    gain = sounder.channel_gain * tone_gains(sounder)
    rows = sounder.flatten(measurement.response)[:, 0] * window
    energy = abs(gain) ** 2 @ window**2
    power = abs(np.fft.ifft(rows, oversampling * len(window), norm="forward")) ** 2
    return power / (len(window) * np.where(energy > 0, energy, np.inf)[:, None])


def end_directions(places: np.ndarray, end: int) -> np.ndarray:
    """Of *places* (n, 1 + 2 ends), which hold a delay, and then an azimuth and an elevation for
    each end.
    """
    return direction(places[:, 1 + 2 * end], places[:, 2 + 2 * end])


def seen(
    horns: tuple[Horn, ...], sounder: Sounder, wideband: bool, places: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Paths of unit amplitude in these pointings: moments (rows, n, 3), delays (rows, n), and each
    end's power.
    """
    ends = [(horn, end_directions(places, end)) for end, horn in enumerate(horns)]
    fields = [horn.field(towards, rows) for horn, towards in ends]
    lead_m = np.sum([horn.position_m[rows] @ towards.T for horn, towards in ends], axis=0)
    lead_s = lead_m / SPEED_OF_LIGHT_M_S
    at_nodes = np.exp(2j * np.pi * sounder.centre_hz * lead_s)[..., None] * np.ones(ORDERS)
    for field in fields:
        at_nodes = at_nodes * field
    delay_ns = places[:, 0] - 1e9 * lead_s * wideband
    if sounder.element_delay_ns is not None:
        delay_ns = delay_ns + sounder.element_delay_ns.reshape(-1, 1)[rows]
    return at_nodes @ _TO_MOMENTS, delay_ns, [(abs(field) ** 2).mean(axis=-1) for field in fields]
