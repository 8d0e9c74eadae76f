"""What a sounder records."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mpclib.model.pattern import Pattern
from mpclib.model.sounder import BY_ELEMENT, Sounder, indexed, tone_gains


@dataclass(frozen=True, eq=False)
class Measurement:
    """A complex frequency response of shape `sounder.shape`, and the sounder that recorded it.

    Without `sounder.time_s`, a further axis in front holds repeated sweeps of a still channel.

    A tone that is NaN or zero at every element of a view is missing, and so is an element that is
    NaN throughout. Both become zeros, in `response` and in the sounder's `tone_gain` or
    `element_gain`. A snapshot or a transmit element that is NaN throughout is dropped from both.
    Any other NaN becomes a zero, which counts as a lost sample.
    """

    response: np.ndarray
    sounder: Sounder

    def __post_init__(self) -> None:
        given, sounder = np.asarray(self.response), self.sounder
        response = np.asarray(given, complex)
        repeated = response.shape[1:] == sounder.shape and response.size > 0
        if response.shape != sounder.shape and not (repeated and sounder.time_s is None):
            sources = "positions" + ", tx_position_m" * (sounder.transmitter is not None)
            sources += ", time_s" * (sounder.time_s is not None)
            raise ValueError(
                f"response has shape {response.shape}, "
                f"but the {sources} and frequencies need {sounder.shape}"
            )
        if not np.isfinite(response).all():
            response, sounder = _without_nan(response, sounder)
        if not np.iscomplexobj(given) and np.ptp(response.real):
            raise ValueError("response is real, but a frequency response must be complex")
        is_real = not response.flat[0].imag and not response.imag.any()
        if is_real and np.ptp(response.real, axis=-1).any():
            raise ValueError(
                "response has no imaginary part, but a frequency response must be complex"
            )
        _, views, sent, elements, tones = sounder.full_shape
        live = np.asarray(response.reshape(-1, views, sent * elements, tones).any(axis=(0, 2)))
        live |= ~live.any(axis=1, keepdims=True)  # a view of zeros is a channel without paths
        if not live.all():
            sounder = replace(sounder, tone_gain=live * tone_gains(sounder))
        object.__setattr__(self, "response", response)
        object.__setattr__(self, "sounder", sounder)

    @property
    def repeats(self) -> int:
        """The number of repeated sweeps; 0 if the response has no axis for them."""
        return len(self.response) if self.response.ndim > len(self.sounder.shape) else 0

    def with_pattern(self, pattern: Pattern, tx_pattern: Pattern | None = None) -> Measurement:
        """The same with this element pattern and, if given, this one at the transmit array."""
        transmitter = self.sounder.transmitter
        if tx_pattern is not None:
            if transmitter is None:
                raise ValueError(
                    "a transmit pattern needs a transmit array, "
                    "but the measurement has no tx_position_m"
                )
            transmitter = replace(transmitter, pattern=tx_pattern)
        sounder = replace(self.sounder, pattern=pattern, transmitter=transmitter)
        return replace(self, sounder=sounder)


def _without_nan(response: np.ndarray, sounder: Sounder) -> tuple[np.ndarray, Sounder]:
    """Zeros in place of NaN, and the sounder that lacks the elements and snapshots which are NaN
    throughout.
    """
    cube = response.reshape(-1, *sounder.full_shape[1:])
    gone = np.isnan(cube)
    snapshots, sent = ~gone.all(axis=(1, 2, 3, 4)), ~gone.all(axis=(0, 1, 3, 4))
    elements = ~gone.all(axis=(0, 2, 4), keepdims=True)
    if (infinite := np.isinf(cube)).any() or gone.all():
        first = tuple(int(index) for index in np.unravel_index(infinite.argmax(), response.shape))
        raise ValueError(
            f"response holds infinite values or nothing but NaN, the first at index {first}"
        )
    if not elements.all():
        gain = 1 if sounder.element_gain is None else sounder.element_gain
        live = elements.reshape(sounder.position_m.shape[:-1])
        sounder = replace(sounder, element_gain=live * gain)
    leading = (-1,) * (response.ndim - len(sounder.shape))
    if sounder.time_s is not None:
        sounder = replace(sounder, time_s=sounder.time_s[snapshots])
    if (end := sounder.transmitter) is not None and not sent.all():
        # By default element n has pattern n, which must stay true of those that are left.
        kept = indexed(end, BY_ELEMENT, np.s_[:, sent])
        kept.setdefault("pattern_index", np.flatnonzero(sent))
        sounder = replace(sounder, transmitter=replace(end, **kept))
    return np.where(gone, 0, cube)[snapshots][:, :, sent].reshape(*leading, *sounder.shape), sounder
