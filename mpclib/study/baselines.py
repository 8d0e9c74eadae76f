"""What the benchmark compares with: CLEAN and SAGE as the paper describes them."""

from __future__ import annotations

import numpy as np

from mpclib.model.measurement import Measurement
from mpclib.model.paths import Paths
from mpclib.model.sounder import Sounder
from mpclib.operators.beamspace import power_profile
from mpclib.operators.synthesis import respond

_LOCAL_GRID = np.linspace(-0.5, 0.5, 9)  # in resolution cells


def _atom(sounder: Sounder, place: np.ndarray) -> np.ndarray:
    return respond(Paths.from_db(place[0], place[1], place[2], 0.0), sounder, "narrowband")


def _best_place(data: np.ndarray, sounder: Sounder) -> np.ndarray:
    """(delay, azimuth, elevation) of the best atom: a coarse map, then a local grid of atoms
    written out in full.
    """
    profile = power_profile(Measurement(data, sounder))
    a, e, d = np.unravel_index(profile.power.argmax(), profile.power.shape)
    delay_ns = profile.delay_ns[d] + _LOCAL_GRID * sounder.delay_resolution_ns
    delayed = np.exp(2e-9j * np.pi * np.outer(sounder.frequency_hz - sounder.centre_hz, delay_ns))
    tried = []
    for azimuth_deg in profile.azimuth_deg[a] + _LOCAL_GRID * sounder.beamwidth_deg:
        for elevation_deg in (profile.elevation_deg[e] + _LOCAL_GRID * sounder.beamwidth_deg).clip(
            -90, 90
        ):
            atom = _atom(sounder, np.array([0.0, azimuth_deg, elevation_deg]))
            power = abs((atom.conj() * data).reshape(-1, len(delayed)).sum(axis=0) @ delayed) ** 2
            tried.append(
                (
                    power.max() / np.vdot(atom, atom).real,
                    delay_ns[power.argmax()],
                    azimuth_deg,
                    elevation_deg,
                )
            )
    return np.array(max(tried)[1:])


def textbook(measurement: Measurement, count: int, revisit: bool) -> Paths:
    """CLEAN, one path at a time; with `revisit` SAGE, which then searches again for each path after
    every new one.
    """
    sounder, data = measurement.sounder, measurement.response
    places, atoms, residual = [], [], data
    for _ in range(count):
        places.append(_best_place(residual, sounder))
        atoms.append(_atom(sounder, places[-1]))
        amplitude = np.linalg.lstsq(np.reshape(atoms, (len(atoms), -1)).T, data.ravel())[0]
        residual = data - np.tensordot(amplitude, atoms, 1)
        for k in range(len(places) * revisit):
            own = residual + amplitude[k] * atoms[k]
            places[k] = _best_place(own, sounder)
            atoms[k] = _atom(sounder, places[k])
            amplitude[k] = np.vdot(atoms[k], own) / np.vdot(atoms[k], atoms[k])
            residual = own - amplitude[k] * atoms[k]
    delay_ns, azimuth_deg, elevation_deg = np.transpose(places)
    return Paths(delay_ns, azimuth_deg, elevation_deg, amplitude).folded(sounder.frequency_hz)
