"""A turning antenna's pointings as lists of angles, one for each axis of a cube."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from mpclib.io.reading import Angles, Reading
from mpclib.io.text import words_of
from mpclib.model.presets import turning_sounder
from mpclib.model.sounder import Sounder

_MOST_ANGLES = 10_000


def listed_angles(
    reading: Reading, variable: Callable[[str], np.ndarray] | None = None
) -> dict[str, np.ndarray]:
    """`Reading.pointings` as numbers. `variable` gives the values behind a name."""
    if reading.rotations is not None or reading.spacing_mm is not None:
        raise ValueError(
            f"--{next(iter(reading.pointings))}s does not go with --rotations or --spacing-mm"
        )
    return {
        axis: _angles(f"--{axis}s", given, variable) for axis, given in reading.pointings.items()
    }


def _angles(flag: str, given: Angles, variable: Callable[[str], np.ndarray] | None) -> np.ndarray:
    words = words_of(given)
    text = " ".join(words)
    if variable and re.fullmatch(r"[^-+.0-9]\S*", text):
        return variable(text)
    with suppress(ValueError, ZeroDivisionError):
        if re.fullmatch(r"\S*:\S*", text):
            first, step, last = map(float, text.split(":"))
            steps = min(np.floor((last - first) / step + 1e-9), _MOST_ANGLES)
            values = first + step * np.arange(steps + 1)
        else:
            values = np.array(words, float)
        if 0 < len(values) <= _MOST_ANGLES and np.isfinite(values).all():
            return values
    raise ValueError(
        f"{flag} needs angles in degrees, or first:step:last as in 0:10:350, not {text}"
    )


def pointed(frequency_hz: np.ndarray, lists: dict[str, np.ndarray], reading: Reading) -> Sounder:
    """The sounder with a view for each combination of the angles."""
    angles: dict[str, Any] = {f"{axis.replace('-', '_')}_deg": one for axis, one in lists.items()}
    if "tx-elevation" in lists or reading.tx_radius_mm:
        angles.setdefault("tx_azimuth_deg", 0.0)
    radius_m, tx_radius_m = reading.radius_mm / 1e3, reading.tx_radius_mm / 1e3
    return turning_sounder(frequency_hz, radius_m=radius_m, tx_radius_m=tx_radius_m, **angles)
