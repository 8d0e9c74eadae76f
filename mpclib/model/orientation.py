"""Element patterns as the global frame sees them, after each view's rotation, tilt and roll."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from mpclib.model.geometry import angles, bearings
from mpclib.model.pattern import ISOTROPIC, Pattern, TurnedPattern
from mpclib.model.sounder import Sounder

_RECENT: WeakKeyDictionary[Pattern, dict[tuple[bytes, bytes], np.ndarray]] = WeakKeyDictionary()
_RECENT_FIELDS, _RECENT_SAMPLES = 64, 2_000_000
_FEW_FIELDS = 64  # for so few, the slopes add little to the cost of the call


def view_axes(pose_deg: np.ndarray) -> np.ndarray:
    """For (rotation, tilt, roll) of shape (views, 3), the local x (boresight), y and z axes as
    rows: (views, 3, 3).
    """
    ahead, left, up = bearings(pose_deg[:, 0], pose_deg[:, 1])
    cosine = np.cos(np.deg2rad(pose_deg[:, 2:]))
    sine = np.sin(np.deg2rad(pose_deg[:, 2:]))
    return np.stack([ahead, cosine * left + sine * up, cosine * up - sine * left], axis=1)


def pattern_axes(sounder: Sounder) -> np.ndarray:
    """The axes of each turned copy of the pattern in each view, (views, copies, 3, 3).

    Most patterns have one.
    """
    axes = view_axes(sounder.pose_deg)[:, None]
    return sounder.pattern.turns @ axes if isinstance(sounder.pattern, TurnedPattern) else axes


def is_upright(sounder: Sounder) -> bool:
    """Whether every pattern's own z axis is the global one, so that a turn only
    shifts the azimuth.
    """
    return not isinstance(sounder.pattern, TurnedPattern) and not sounder.pose_deg[:, 1:].any()


def polarisations(sounder: Sounder) -> int:
    """2 if the elements pick up the global phi component as well as theta, else 1."""
    pattern = sounder.pattern
    return 1 + (pattern.has_cross or (pattern.zero_cross and not is_upright(sounder)))


def pattern_index(sounder: Sounder) -> np.ndarray:
    """Which pattern each element has, (views, elements)."""
    _, views, _, elements, _ = sounder.full_shape
    if sounder.pattern.count == 1:
        return np.zeros((views, elements), int)
    if sounder.pattern_index is None:
        return np.tile(np.arange(elements), (views, 1))
    return sounder.pattern_index.reshape(views, elements)


def transmit_array(sounder: Sounder) -> Sounder | None:
    """The transmitter as a sounder of its own.

    By reciprocity, departure is to it what arrival is to a receiver.
    """
    if (end := sounder.transmitter) is None:
        return None
    rotation_deg, tilt_deg, roll_deg = end.pose_deg.T
    return Sounder(
        sounder.frequency_hz,
        end.position_m,
        rotation_deg,
        end.pattern,
        end.element_gain,
        tilt_deg=tilt_deg,
        roll_deg=roll_deg,
        pattern_index=end.pattern_index,
    )


def global_field(
    sounder: Sounder, azimuth_deg: np.ndarray, elevation_deg: np.ndarray, slopes: bool = False
) -> np.ndarray:
    """The patterns at global angles (K,), at their sampled frequencies: (1, views, K, patterns,
    polarisations, P).

    Two polarisations lie along the global theta and phi. With `slopes` the first axis has three
    entries: the field, and its derivatives per degree of global azimuth and of elevation.
    """
    pattern = sounder.pattern
    if len(sounder.pose_deg) > _FEW_FIELDS:  # a scan with both ends repeats each pose many times
        _, first, pose = np.unique(sounder.pose_deg, axis=0, return_index=True, return_inverse=True)
        if len(first) < len(pose):
            distinct = global_field(sounder.in_views(first), azimuth_deg, elevation_deg, slopes)
            return distinct[:, pose.ravel()]
    # One step of a fit asks several times, and for the slopes last.
    known = _RECENT.setdefault(pattern, {})
    key = sounder.pose_deg.tobytes(), np.array([azimuth_deg, elevation_deg], float).tobytes()
    if (field := known.get(key, np.empty(0))).shape[0] < 1 + 2 * slopes:
        if pattern is ISOTROPIC or is_upright(sounder):
            eager = slopes or len(azimuth_deg) * pattern.count <= _FEW_FIELDS
            local_deg = azimuth_deg - sounder.rotation_deg[:, None]
            field = pattern.at_samples(local_deg, elevation_deg, eager)
            field = field.reshape(*field.shape[:3], pattern.count, *pattern.series.shape[-2:])
        else:
            field = _turned_field(sounder, azimuth_deg, elevation_deg, slopes)
        field.flags.writeable = False
        samples = sum(old.size for old in list(known.values()))
        if len(known) >= _RECENT_FIELDS or samples > _RECENT_SAMPLES:
            known.clear()
        known[key] = field
    return field[: 1 + 2 * slopes]


def _turned_field(
    sounder: Sounder, azimuth_deg: np.ndarray, elevation_deg: np.ndarray, slopes: bool
) -> np.ndarray:
    pattern = sounder.pattern
    axes = bearings(azimuth_deg, elevation_deg)
    towards, east, _ = np.einsum("vcix,bkx->bvkci", pattern_axes(sounder), axes)
    own_deg = angles(towards)
    field = pattern.at_samples(*own_deg, slopes)
    per_copy = pattern.count // field.shape[3]
    field = field.reshape(*field.shape[:4], per_copy, *pattern.series.shape[-2:])
    # The global east lies at an angle psi from the pattern's own, towards its north.
    cos_psi, sin_psi = np.vecdot(east, bearings(*own_deg)[1:])[..., None, None, None]
    spin = np.zeros(2)
    if slopes:
        global_rad = np.deg2rad(elevation_deg)[:, None, None, None, None]
        own_rad = np.deg2rad(own_deg[1])[..., None, None, None]
        level, rise = np.cos(global_rad), np.sin(global_rad)
        own_azimuth = np.stack([level * cos_psi, -sin_psi]) / np.maximum(np.cos(own_rad), 1e-9)
        field[1:] = own_azimuth * field[1] + np.stack([level * sin_psi, cos_psi]) * field[2]
        # The derivatives of psi.
        spin = np.deg2rad(np.stack([rise, 0 * rise])[:, None] - np.sin(own_rad) * own_azimuth)
    if polarisations(sounder) == 2:
        co = field[..., :1, :]
        cross = field[..., 1:, :] if pattern.has_cross else 0.0
        turned = cos_psi * co + sin_psi * cross, cos_psi * cross - sin_psi * co
        field = np.concatenate(turned, axis=-2)
        if slopes:
            field[1:] += spin * field[0, ..., ::-1, :] * [[1], [-1]]
    return field.reshape(*field.shape[:3], pattern.count, *field.shape[-2:])
