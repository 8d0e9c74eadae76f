"""Tilted, polarimetric, double-directional and moving sounders, against a plain sum over closed-form patterns."""

from dataclasses import replace

import numpy as np
import pytest

from mpclib import Calibration, Measurement, Paths, Pattern, Sounder, Transmitter, planar_sounder, respond
from mpclib.evaluation import cramer_rao
from mpclib.model.geometry import direction
from mpclib.model.sounder import MODELS
from mpclib.operators.algebra import Atoms, Whitener, synthesise
from mpclib.operators.arrangement import arrangement
from mpclib.operators.beamspace import power_profile
from mpclib.operators.fisher import normal_matrix, real_columns
from mpclib.operators.steering import Steering
from mpclib.operators.synthesis import complex_normal, path_snr_db
from mpclib.operators.theta import parameters, to_paths

C = 299_792_458.0
TONES_HZ = 28e9 + 2e8 * np.arange(-3, 4)
AZIMUTH, ELEVATION = np.arange(0.0, 360, 30), np.arange(-75.0, 90, 30)


class Dipoles:
    """A short dipole for each port, whose moment varies linearly with direction and, if it drifts, with frequency.

    The field is a vector in space, so turning it needs no angles.
    """

    def __init__(self, rng, ports, vector, drifts):
        self.moment, self.lean, self.drift = complex_normal(rng, (3, ports, 3))
        self.vector, self.drifts = vector, drifts

    def field(self, local, frequency_hz):
        """(..., ports, 3 or 1, tones), in local axes."""
        moment = self.moment[..., None] + self.drifts * self.drift[..., None] * (frequency_hz - 28e9) / 2e9
        return (1 + 0.5 * local @ self.lean.T)[..., None, None] * moment[:, : 3 if self.vector else 1]

    def pattern(self):
        tones = TONES_HZ[::3] if self.drifts else TONES_HZ[:1]
        field = self.field(direction(AZIMUTH[:, None], ELEVATION), tones)
        if not self.vector:
            return Pattern.from_samples(AZIMUTH, ELEVATION, tones, np.moveaxis(field[..., 0, :], 2, 0))
        parts = np.einsum("aenxf,paex->pnaef", field, theta_phi(AZIMUTH[:, None], ELEVATION))
        return Pattern.from_samples(AZIMUTH, ELEVATION, tones, *parts)


def theta_phi(azimuth, elevation):
    return np.stack([direction(azimuth, elevation - 90), direction(azimuth + 90, 0 * elevation)])


def turn(axis, angle_deg):
    i, j = (axis + 1) % 3, (axis + 2) % 3
    matrix, angle = np.eye(3), np.deg2rad(angle_deg)
    matrix[[i, i, j, j], [i, j, i, j]] = np.cos(angle), -np.sin(angle), np.sin(angle), np.cos(angle)
    return matrix


def plain_end(end, dipoles, view, azimuth, elevation, curvature, model):
    """(elements, polarisations, tones)."""
    u, position = direction(azimuth, elevation), end.position_m[view].reshape(-1, 3)
    lead, spreading = position @ u, np.ones(len(position))
    if curvature:
        reach = np.linalg.norm(u / curvature - position, axis=-1)
        lead, spreading = 1 / curvature - reach, 1 / curvature / reach
    steer = spreading[:, None] * np.exp(2j * np.pi * lead[:, None] * (28e9 if model == "narrowband" else TONES_HZ) / C)
    rotation, tilt, roll = end.pose_deg[view]
    to_global = turn(2, rotation) @ turn(1, -tilt) @ turn(0, roll)
    field = dipoles.field(u @ to_global, TONES_HZ)
    if dipoles.vector:
        field = theta_phi(azimuth, elevation) @ to_global @ field
    return (field if end.pattern_index is None else field[end.pattern_index[view].ravel()]) * steer[:, None]


def plain_sum(theta, weights, sounder, dipoles, model):
    """(views, channels, tones), with the weights at the snapshots' mean time."""
    total = np.zeros(sounder.full_shape, complex)
    time_s = np.zeros(1) if sounder.time_s is None else sounder.time_s - sounder.time_s.mean()
    for row, weight in zip(np.pad(theta, ((0, 0), (0, 7 - theta.shape[1]))), weights, strict=True):
        for view in range(total.shape[1]):
            received, sent = plain_end(sounder, dipoles[0], view, *row[1:4], model), np.ones((1, 1, 7))
            if sounder.transmitter is not None:
                sent = plain_end(sounder.transmitter, dipoles[1], view, *row[4:6], 0, model)
            matrix = weight.reshape(sent.shape[1], received.shape[1])
            delayed, turning = np.exp(-2e-9j * np.pi * row[0] * (TONES_HZ - 28e9)), np.exp(2j * np.pi * row[6] * time_s)
            total[:, view] += np.einsum("t,mbf,ba,naf,f->tmnf", turning, sent, matrix, received, delayed)
    return sounder.flatten(total)


# At each end: the number of patterns, whether they are vector fields, and whether they vary over the band.
KINDS = {
    "tilted": ((1, False, True), None, False),
    "rolled vector": ((1, True, True), None, False),
    "own patterns": ((6, False, False), None, True),
    "own patterns over the band": ((6, True, True), None, False),
    "transmit array": ((1, False, False), (1, False, True), False),
    "shared vectors": ((1, True, True), (1, True, True), True),
    "dual receiver": ((2, True, False), (1, True, True), False),
    "dual transmitter": ((1, True, False), (2, True, True), False),
    "everything": ((2, True, True), (2, True, True), True),
}


def make(kind):
    rng = np.random.default_rng(0)
    received, sent, moving = KINDS[kind]
    dipoles = [Dipoles(rng, *end) for end in (received, sent) if end]
    transmitter = sent and Transmitter(
        rng.normal(0, 4e-3, (2, 3, 3)),
        *rng.uniform(-80, 80, (3, 2)),
        dipoles[1].pattern(),
        [0, 1, 0] if sent[0] == 2 else None,
    )
    sounder = Sounder(
        TONES_HZ,
        planar_sounder((3, 2), rotation_deg=[20, 170]).position_m + np.array([0.003, 0, 0.002]),
        [20, 170],
        dipoles[0].pattern(),
        tilt_deg=[25, -40],
        roll_deg=[-30, 100],
        pattern_index=[0, 1] if received[0] == 2 else None,
        transmitter=transmitter,
        time_s=np.array([10.0, 10.1, 10.4]) if moving else None,
    )
    angles = rng.uniform(-70, 70, (4, 2))
    paths = Paths(
        rng.uniform(0, 4, 2),
        3 * angles[0],
        angles[1],
        *complex_normal(rng, (2, 2)),
        rng.uniform(0.2, 1, 2),
        departure_azimuth_deg=3 * angles[2],
        departure_elevation_deg=angles[3],
        doppler_hz=rng.normal(size=2),
        h_amplitude=complex_normal(rng, (2,)),
        h_cross_amplitude=complex_normal(rng, (2,)),
    )
    return sounder, dipoles, paths


def numerical_jacobian(steering, theta, weights, dipoles):
    values, split, columns = np.hstack([np.ascontiguousarray(weights).view(float), theta]), 2 * steering.parts, []
    for i in [*range(split), *(split + column for column in steering.columns)]:
        for row in values:
            ends = [(row + sign * 1e-5 * np.eye(len(row))[i])[None] for sign in (1, -1)]
            high, low = (
                plain_sum(x[:, split:], x[:, :split].copy().view(complex), steering.sounder, dipoles, steering.model)
                for x in ends
            )
            columns.append((high - low) / 2e-5)
    return np.array(columns)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("kind", KINDS)
def test_the_response_and_every_derivative_match_a_plain_sum(kind, model):
    rng = np.random.default_rng(1)
    sounder, dipoles, paths = make(kind)
    steering = Steering(sounder, model)
    theta, weights = parameters(paths, steering)
    expected = plain_sum(theta, weights, sounder, dipoles, model)
    np.testing.assert_allclose(sounder.flatten(respond(paths, sounder, model)), expected, atol=1e-8)
    np.testing.assert_allclose(synthesise(steering, theta, weights, tolerance=1e-3), expected, atol=1e-2)

    derivatives = numerical_jacobian(steering, theta, weights, dipoles)
    for whitener in (Whitener((complex_normal(rng, (7, 5)),)), None):
        whitened = derivatives if whitener is None else whitener.apply(derivatives)
        jacobian = whitened.reshape(len(whitened), -1).T
        length, atoms = np.linalg.norm(jacobian, axis=0), Atoms(steering, theta, weights, whitener)
        error = normal_matrix(atoms, atoms.gram(), weights) - (jacobian.conj().T @ jacobian).real
        assert abs(error / np.outer(length, length)).max() < 1e-5
        data = complex_normal(rng, whitened.shape[1:])
        correlation = atoms.correlate(data)
        column, factor = real_columns(atoms, weights, len(correlation))
        error = (factor.conj() * correlation[column]).ravel() - jacobian.conj().T @ data.ravel()
        assert abs(error / length).max() < 1e-4
    by_element = atoms.correlate_along(data)
    assert by_element.shape[-1] == data.shape[1]
    for shares in (by_element, atoms.correlate_along(data, tones=True)):
        np.testing.assert_allclose(shares.sum(axis=(0, 3)), correlation, atol=1e-7)


def test_each_amplitude_joins_the_polarisations_that_its_name_says():
    ports = np.eye(2)[:, :, None, None, None] * np.ones((12, 6, 1))
    dual = Pattern.from_samples(AZIMUTH, ELEVATION, [28e9], *ports)
    sounder = Sounder(
        TONES_HZ, np.zeros((1, 2, 3)), [0], dual, transmitter=Transmitter(np.zeros((1, 2, 3)), pattern=dual)
    )
    path = Paths(
        0, 10, 20, 1, 2, h_cross_amplitude=3, h_amplitude=4, departure_azimuth_deg=30, departure_elevation_deg=40
    )
    np.testing.assert_allclose(respond(path, sounder)[0, :, :, 0], [[1, 2], [3, 4]], atol=1e-12)  # [sent, received]


def test_a_pure_vertical_element_on_its_side_receives_the_horizontal_wave():
    vertical = Pattern.from_samples(AZIMUTH, ELEVATION, [28e9], np.ones((12, 6)), np.zeros((12, 6)))
    sounder, path = Sounder(TONES_HZ, np.zeros((1, 1, 3)), [0], vertical), Paths(0, 0, 0, 1, 5)
    assert respond(path, sounder)[0, 0, 0] == pytest.approx(1)
    assert respond(path, replace(sounder, roll_deg=[90]))[0, 0, 0] == pytest.approx(5)  # its theta, -z, turns to +y


def test_doppler_turns_the_amplitude_from_time_zero_and_has_its_closed_form_bound():
    time_s = 3.0 + 1e-3 * np.arange(16)
    sounder, path = replace(planar_sounder(2, 0.05), time_s=time_s), Paths.from_db(0, 0, 0, -90, doppler_hz=123.4)
    still = respond(path, replace(sounder, time_s=None))
    np.testing.assert_allclose(respond(path, sounder), np.multiply.outer(np.exp(2j * np.pi * 123.4 * time_s), still))
    steering = Steering(sounder, "wideband")
    assert to_paths(steering, *parameters(path, steering)).amplitude == pytest.approx(path.amplitude)
    snr = 10 ** (path_snr_db(path, sounder) / 10)
    assert snr == pytest.approx(1e-9 * np.prod(sounder.shape) / sounder.noise_power)
    assert cramer_rao(path, sounder).doppler_std_hz == pytest.approx(1e3 * np.sqrt(6 / (snr * 255)) / (2 * np.pi))


def test_the_bound_on_departure_is_that_on_arrival_with_the_ends_swapped():
    grid = planar_sounder((5, 4), 0.1, rotation_deg=[30.0])
    swapped = Sounder(
        grid.frequency_hz, np.zeros((1, 1, 3)), [0], transmitter=Transmitter(grid.position_m.reshape(1, -1, 3), 30)
    )
    path = Paths.from_db(5, 50, 20, -90, departure_azimuth_deg=50, departure_elevation_deg=20)
    arriving, leaving = cramer_rao(path, grid), cramer_rao(path, swapped)
    assert leaving.departure_azimuth_std_deg == pytest.approx(arriving.azimuth_std_deg)
    assert leaving.departure_elevation_std_deg == pytest.approx(arriving.elevation_std_deg)
    assert np.isinf(leaving.azimuth_std_deg).all() and arriving.departure_azimuth_std_deg is None


@pytest.mark.parametrize("kind", KINDS)
def test_the_profile_of_one_path_peaks_at_it_with_its_whole_energy(kind):
    sounder, _, paths = make(kind)
    if sounder.transmitter is not None:  # the views are coherent only while the transmitter stands still
        sounder = replace(sounder, transmitter=sounder.in_views([0, 0]).transmitter)
    path = replace(paths[:1], delay_ns=[2.5], azimuth_deg=[60.0], elevation_deg=[20.0])
    response = respond(path, sounder, "narrowband")
    profile = power_profile(Measurement(response, sounder))
    at_path = profile.power[profile.azimuth_deg == 60, profile.elevation_deg == 20, profile.delay_ns == 2.5]
    assert at_path == pytest.approx(profile.power.max(), rel=0.02)
    # Patterns that differ between the elements are matched at the band's centre only, and these drift by 30%.
    least = 0.7 if Steering(sounder.in_views([0]), "narrowband").arrival.pattern_spectra else 0.9
    assert least < at_path / (abs(response) ** 2).sum() < 1.01


@pytest.mark.parametrize("kind", ["tilted", "rolled vector", "transmit array", "everything"])
def test_the_views_of_single_antennas_become_the_elements_of_one_view(kind):
    rng = np.random.default_rng(2)
    sounder, _, paths = make(kind)
    order = rng.permutation(6)
    ends = []
    for states, label in ((3, order % 3), (2, order // 3)):
        ends += [
            (rng.normal(0, 3e-3, (states, 1, 3))[label].repeat(2, axis=1), *rng.uniform(-80, 80, (3, states))[:, label])
        ]
    gain = complex_normal(rng, (2, 2))[order // 3]
    transmitter = sounder.transmitter and Transmitter(*ends[1], sounder.transmitter.pattern, element_gain=gain)
    position_m, rotation, tilt, roll = ends[0]
    given = Sounder(
        TONES_HZ,
        position_m,
        rotation,
        sounder.pattern,
        [1, 2j],
        tilt_deg=tilt,
        roll_deg=roll,
        transmitter=transmitter,
        time_s=sounder.time_s,
    )
    arranged, response = arrangement(given), respond(paths, given)
    assert len(arranged.sounder.position_m) == 1
    data = arranged.sounder.flatten(respond(paths, arranged.sounder))
    np.testing.assert_allclose(arranged.arrange(response), data, atol=1e-8)
    np.testing.assert_allclose(arranged.restore(data), response, atol=1e-8)
    if transmitter:
        found = Calibration(frequency_hz=TONES_HZ, tx_element_gain=arranged.sounder.transmitter.element_gain)
        assert (arranged.restore_calibration(found).tx_element_gain == gain).all()


def test_patterns_that_do_not_fit_the_elements_and_missing_departures_are_named():
    sounder, _, paths = make("dual transmitter")
    with pytest.raises(ValueError, match="tx_pattern holds 2 patterns for 3 elements, and tx_pattern_index"):
        replace(sounder.transmitter, pattern_index=None)
    with pytest.raises(ValueError, match="tx_pattern_index goes up to 2, but tx_pattern holds 2"):
        replace(sounder.transmitter, pattern_index=[0, 1, 2])
    with pytest.raises(ValueError, match="no departure_azimuth_deg"):
        respond(replace(paths, departure_azimuth_deg=None, departure_elevation_deg=None), sounder)
