"""What the benchmark compares with: CLEAN and SAGE as the paper describes them, and a tensor decomposition."""

from __future__ import annotations

import warnings

import numpy as np

from mpclib.model.beamspace import power_profile
from mpclib.model.geometry import angles, direction
from mpclib.model.paths import Paths
from mpclib.model.sounder import Measurement, Sounder
from mpclib.model.synthesis import respond

_LOCAL_GRID = np.linspace(-0.5, 0.5, 9)  # in resolution cells


def _atom(sounder: Sounder, place: np.ndarray) -> np.ndarray:
    return respond(Paths.from_db(place[0], place[1], place[2], 0.0), sounder, "narrowband")


def _best_place(data: np.ndarray, sounder: Sounder) -> np.ndarray:
    """(delay, azimuth, elevation) of the best atom: a coarse map, then a local grid of atoms written out in full."""
    profile = power_profile(Measurement(data, sounder))
    a, e, d = np.unravel_index(profile.power.argmax(), profile.power.shape)
    delay_ns = profile.delay_ns[d] + _LOCAL_GRID * sounder.delay_resolution_ns
    delayed = np.exp(2e-9j * np.pi * np.outer(sounder.frequency_hz - sounder.centre_hz, delay_ns))
    tried = []
    for azimuth_deg in profile.azimuth_deg[a] + _LOCAL_GRID * sounder.beamwidth_deg:
        for elevation_deg in (profile.elevation_deg[e] + _LOCAL_GRID * sounder.beamwidth_deg).clip(-90, 90):
            atom = _atom(sounder, np.array([0.0, azimuth_deg, elevation_deg]))
            power = abs((atom.conj() * data).reshape(-1, len(delayed)).sum(axis=0) @ delayed) ** 2
            tried.append((power.max() / np.vdot(atom, atom).real, delay_ns[power.argmax()], azimuth_deg, elevation_deg))
    return np.array(max(tried)[1:])


def textbook(measurement: Measurement, count: int, revisit: bool) -> Paths:
    """CLEAN, one path at a time; with `revisit` SAGE, which then searches again for each path after every new one."""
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


def parafac_paths(measurement: Measurement, count: int) -> Paths:
    """TensorLy's `parafac` on the first view of an upright grid. Each factor's mean phase step gives one parameter."""
    from tensorly.decomposition import parafac

    sounder = measurement.sounder
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that the rank exceeds the array's side, so that it pads its start at random
        weights, factors = parafac(measurement.response[0], count, init="svd", random_state=0)
    across, up, tone = (np.angle((part[1:] * part[:-1].conj()).sum(axis=0)) / (2 * np.pi) for part in factors)
    spacing = np.linalg.norm(sounder.position_m[0, 1, 0] - sounder.position_m[0, 0, 0]) / sounder.wavelength_m
    axes = direction(sounder.rotation_deg[0] + np.array([0, 90, 0]), [0, 0, 90])
    cosines = np.array([across, up]) / spacing
    ahead = np.sqrt(np.maximum(1 - (cosines**2).sum(axis=0), 0))
    azimuth_deg, elevation_deg = angles(np.column_stack([ahead, *cosines]) @ axes)
    magnitude = abs(weights) * np.prod([np.sqrt(np.mean(abs(part) ** 2, axis=0)) for part in factors], axis=0)
    pattern = sounder.pattern.gain(azimuth_deg - sounder.rotation_deg[0], elevation_deg, sounder.centre_hz)[:, 0, 0]
    return Paths(-tone % 1 * sounder.window_ns, azimuth_deg, elevation_deg, magnitude / abs(pattern))
