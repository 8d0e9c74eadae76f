"""Beamspace: the response over angle and delay, where paths are peaks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy import fft

from mpclib.model.measurement import Measurement
from mpclib.model.sounder import Model
from mpclib.operators.matched_filter import Scanner, require_map_memory
from mpclib.operators.steering import Steering

Axis = Literal["azimuth", "elevation", "delay"]
_AXES = ("azimuth", "elevation", "delay")


def to_beamspace(response: np.ndarray, oversampling: int = 1) -> np.ndarray:
    """The 3-D Fourier transform of (..., across, up, tones), each axis `oversampling` times as
    long.

    A path of amplitude a on a cell gives a peak of magnitude |a|. The spatial axes run over spacing
    * cosine / wavelength from -1/2, with boresight at index length // 2, as `fftshift` puts it. The
    last axis runs over delay from 0 to the window. The phase refers to the first element and tone.
    """
    if response.ndim < 3 or oversampling < 1:
        raise ValueError(
            "the response must end in (across, up, tones), and oversampling must be at least 1"
        )
    across, up, tones = response.shape[-3:]
    delayed = fft.ifft(response, oversampling * tones, norm="forward")
    beams = fft.fft2(delayed, (oversampling * across, oversampling * up), axes=(-3, -2))
    return fft.fftshift(beams, axes=(-3, -2)) / (across * up * tones)


def from_beamspace(cube: np.ndarray) -> np.ndarray:
    """The inverse of the critically sampled `to_beamspace`."""
    return fft.fft(fft.ifft2(fft.ifftshift(cube, axes=(-3, -2)), axes=(-3, -2), norm="forward"))


@dataclass(frozen=True, eq=False)
class Profile:
    """The paper's 3-D power profile |h^H y|^2 / |h|^2; `power` is (azimuths, elevations, delays),
    in global angles.
    """

    azimuth_deg: np.ndarray
    elevation_deg: np.ndarray
    delay_ns: np.ndarray
    power: np.ndarray

    def over(self, *axes: Axis) -> np.ndarray:
        """The 2-D or 1-D profile over the named axes, in that order: the mean over the others."""
        if not axes or len(set(axes) & set(_AXES)) < len(axes):
            raise ValueError(f"name distinct axes among {_AXES}, not {axes}")
        kept = [_AXES.index(axis) for axis in axes]
        others = tuple(range(len(kept), 3))
        return np.moveaxis(self.power, kept, range(len(kept))).mean(axis=others, dtype=float)


def power_profile(
    measurement: Measurement,
    view: int | None = None,
    oversampling: int = 2,
    model: Model = "narrowband",
) -> Profile:
    """The profile of one view, or of all combined coherently, over the whole sphere and for any
    array.

    Snapshots, transmit elements and a dual-polarised receiver's two polarisations are summed in
    power.
    """
    sounder = measurement.sounder
    data = sounder.flatten(measurement.response)
    beamwidth_deg = min(Steering(sounder, model).layout.beamwidth_deg, 20.0)
    quarter = int(np.ceil(90 * oversampling / beamwidth_deg))
    if view is not None:
        sounder, data = sounder.in_views([view]), data[[view]]
    steering = Steering(sounder, model)
    require_map_memory(steering, 8 * quarter**2)
    azimuth_deg = np.arange(4 * quarter) * 90 / quarter
    elevation_deg = np.linspace(-90, 90, 2 * quarter + 1)
    scanner = Scanner(steering, [(azimuth_deg, level) for level in elevation_deg], oversampling)
    scale = float(abs(data).max()) or 1.0  # single precision has a small range
    power = scanner.power(data / scale).astype(float) * scale**2
    cube = power.reshape(len(elevation_deg), len(azimuth_deg), -1).swapaxes(0, 1)
    return Profile(azimuth_deg, elevation_deg, scanner.delay_ns, cube)
