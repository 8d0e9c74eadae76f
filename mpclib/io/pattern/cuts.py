"""A pattern from a data sheet's horizontal and vertical cut: an MSI Planet file, or a table."""

from __future__ import annotations

import re

import numpy as np

from mpclib.io.files import remark, require_count
from mpclib.io.pattern.samples import Samples
from mpclib.io.text import Line, numbers, sections, split_lines
from mpclib.model.geometry import wrap_centred
from mpclib.model.paths import to_amplitude

_Cut = tuple[np.ndarray, np.ndarray]  # angles in degrees from the boresight, and levels in dB
# Azimuths and elevations, at the step of an MSI file.
_GRID = np.arange(360.0), np.arange(-90.0, 91.0)
_DIPOLE_DBI = 2.15
_FLOOR_DB = 60.0  # under the peak; a deeper null is noise, and would spread far in dB
_REBUILT = (
    "the pattern was rebuilt from two cuts, without phase, and is only a guess away from them"
)


def parse_msi(text: str) -> Samples:
    """Losses in dB under GAIN. The angles run clockwise, and downwards from the front."""
    lines = split_lines(text)
    stated = next((line.text for line in lines if line.key == "gain"), "")
    if not (gain := re.fullmatch(r"gain ([-+]?[\d.]+(?:e[-+]?\d+)?) ?\(?(db[id]?)?\)?", stated)):
        raise ValueError("there is no line such as 'GAIN 17.5 dBi'")
    peak_dbi = float(gain[1]) + _DIPOLE_DBI * (gain[2] != "dbi")
    field = _sphere(_msi_cut(lines, "horizontal", peak_dbi), _msi_cut(lines, "vertical", peak_dbi))
    unit = "; its GAIN has no unit, and was read as dBd" * (gain[2] not in ("dbi", "dbd"))
    remark(
        f"{_REBUILT}; horizontal angles were taken clockwise from above, "
        f"and vertical ones downwards{unit}"
    )
    return Samples(*_GRID, np.zeros(1), field, scale="the stated gain")


def _msi_cut(lines: list[Line], name: str, peak_dbi: float) -> _Cut:
    for title, body in sections(lines, lambda line: not line.is_numeric):
        if title.key == name and len(title.words) < 3:
            angle_deg, loss_db = numbers(body, 2).T
            needed = max(len(body), 3, *map(title.value, title.words[1:]))
            require_count(len(body), needed, "rows", name.upper())
            return -angle_deg, peak_dbi - abs(loss_db)  # some makers write losses as negative gains
    raise ValueError(f"the file is truncated or no MSI file: it has no line {name.upper()}")


def from_cut_rows(
    azimuth_deg: np.ndarray, elevation_deg: np.ndarray, frequency: np.ndarray, field: np.ndarray
) -> Samples | None:
    """The pattern of a table whose rows all lie on the two cuts through the boresight, or None."""
    azimuth_deg, elevation_deg = wrap_centred(azimuth_deg, 360.0).round(6), elevation_deg.round(6)
    level, upright = elevation_deg == 0, azimuth_deg % 180 == 0
    if level.all() or upright.all() or not (level | upright).all():
        return None
    level_db = 20 * np.log10(np.linalg.norm(field, axis=1))
    level_db = level_db.clip(np.nanmax(level_db) - _FLOOR_DB)
    over_deg = np.where(azimuth_deg == 0, elevation_deg, 180 - elevation_deg)
    frequencies, fields = np.unique(frequency), []
    for one in frequencies:
        across, over = [level, upright] & (frequency == one) & ~np.isnan(level_db)
        if min(across.sum(), over.sum()) < 3:
            raise ValueError("each of the two cuts needs at least three angles at every frequency")
        horizontal = azimuth_deg[across], level_db[across]
        fields.append(_sphere(horizontal, (over_deg[over], level_db[over])))
    remark(_REBUILT)
    return Samples(*_GRID, frequencies, np.concatenate(fields, axis=-1))


def _sphere(horizontal: _Cut, vertical: _Cut) -> np.ndarray:
    """The field of `Samples` on `_GRID`. The vertical cut's angle rises from the front.

    In dB, it is the vertical cut's front or back half, plus what the horizontal cut adds to that,
    times cos(elevation). This keeps both cuts, and has one value at each pole.
    """
    peak_db = max(*horizontal[1], *vertical[1])
    azimuth, elevation = np.ix_(*_GRID)
    front = 0.5 + 0.5 * np.sin(np.pi * np.cos(np.deg2rad(azimuth)).clip(-0.5, 0.5))

    def at(cut: _Cut, angle_deg: np.ndarray | float) -> np.ndarray:
        return np.interp(angle_deg, cut[0], cut[1].clip(peak_db - _FLOOR_DB), period=360)

    def halves(cut: _Cut, angle_deg: np.ndarray | float) -> np.ndarray:
        return front * at(cut, angle_deg) + (1 - front) * at(cut, 180 - angle_deg)

    added_db = at(horizontal, azimuth) - halves(horizontal, 0.0)
    level_db = halves(vertical, elevation) + added_db * np.cos(np.deg2rad(elevation))
    return to_amplitude(level_db.clip(max=peak_db))[..., None, None, None]
