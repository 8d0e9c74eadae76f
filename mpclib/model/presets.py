"""Common sounders, ready made: a grid, the paper's grid, and a turning antenna."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpclib.model.geometry import direction, planar_positions
from mpclib.model.pattern import ISOTROPIC, Pattern, wr28
from mpclib.model.sounder import Sounder, Transmitter, finite

# Elements per side, and bandwidth in GHz.
PAPER_SOUNDERS = ((17, 1.0), (17, 2.0), (35, 1.0), (35, 2.0))


def planar_sounder(
    size: int | tuple[int, int] = 17,
    bandwidth_ghz: float = 1.0,
    *,
    centre_ghz: float = 28.0,
    step_mhz: float = 10.0,
    spacing_mm: float = 3.75,
    rotation_deg: ArrayLike = (90.0, 210.0, 330.0),
    pattern: Pattern = ISOTROPIC,
) -> Sounder:
    """An upright grid of `size` elements per side, or (across, up), turned to each rotation."""
    across, up = np.broadcast_to(size, 2)
    if not all(0 < value < np.inf for value in (across, up, bandwidth_ghz, step_mhz, spacing_mm)):
        raise ValueError("the size, bandwidth, frequency step and spacing must be positive")
    tones = round(bandwidth_ghz * 1e3 / step_mhz)
    frequency_hz = centre_ghz * 1e9 + step_mhz * 1e6 * (np.arange(tones) - (tones - 1) / 2)
    position_m = planar_positions(across, up, spacing_mm * 1e-3, rotation_deg)
    return Sounder(frequency_hz, position_m, np.asarray(rotation_deg), pattern)


def turning_sounder(
    frequency_hz: ArrayLike,
    azimuth_deg: ArrayLike = 0.0,
    pattern: Pattern = ISOTROPIC,
    *,
    elevation_deg: ArrayLike = 0.0,
    radius_m: float = 0.0,
    tx_azimuth_deg: ArrayLike | None = None,
    tx_pattern: Pattern = ISOTROPIC,
    tx_elevation_deg: ArrayLike = 0.0,
    tx_radius_m: float = 0.0,
) -> Sounder:
    """An antenna that points to each of these azimuths and elevations, with its phase centre
    `radius_m` off the axis.

    With `tx_azimuth_deg`, the transmitter turns too. There is a view for each combination, in the
    order of an array (tx azimuths, tx elevations, azimuths, elevations).
    """
    sent_deg = 0.0 if tx_azimuth_deg is None else tx_azimuth_deg
    lists = sent_deg, tx_elevation_deg, azimuth_deg, elevation_deg
    axes = [finite("a pointing", one) for one in lists]
    grids = [grid.ravel() for grid in np.meshgrid(*axes, indexing="ij")]
    if max(abs(grids[1]).max(initial=0), abs(grids[3]).max(initial=0)) > 90:
        raise ValueError("a pointing's elevation must lie in [-90, 90]: it counts from the horizon")

    def end(rotation_deg: np.ndarray, tilt_deg: np.ndarray, arm_m: float) -> dict[str, Any]:
        position_m = arm_m * direction(rotation_deg, tilt_deg)[:, None]
        return {
            "position_m": position_m,
            "rotation_deg": rotation_deg,
            "tilt_deg": tilt_deg if tilt_deg.any() else None,
        }

    sent = None
    if tx_azimuth_deg is not None:
        sent = Transmitter(**end(grids[0], grids[1], tx_radius_m), pattern=tx_pattern)
    received = end(grids[2], grids[3], radius_m)
    return Sounder(np.asarray(frequency_hz), **received, pattern=pattern, transmitter=sent)


def paper_sounder(size: int | tuple[int, int] = 17, bandwidth_ghz: float = 1.0) -> Sounder:
    """The paper's sounder with the modelled WR-28 elements.

    `PAPER_SOUNDERS` lists its four settings.
    """
    sounder = planar_sounder(size, bandwidth_ghz)
    return replace(sounder, pattern=wr28(sounder.frequency_hz))
