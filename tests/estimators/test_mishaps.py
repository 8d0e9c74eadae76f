"""What goes wrong in a lab: the table is right, or a warning names the cause. The recordings are plain sums."""

from dataclasses import replace

import numpy as np
import pytest

from mpclib import Measurement, Options, Paths, Sounder, Transmitter, planar_sounder, respond, rimax, simulate
from mpclib.io import read_measurement, write_measurement
from mpclib.model.geometry import direction
from mpclib.operators.synthesis import complex_normal

GRID = planar_sounder((5, 4), 0.8, spacing_mm=5, rotation_deg=[0.0])
LINE = planar_sounder((5, 1), 0.06, centre_ghz=5.3, step_mhz=0.625, spacing_mm=27, rotation_deg=[0.0])
CAUSES = ("swapped", "inverted", "FFT order", "taper", "time gate", "clipped", "Transmit element", "steps", "zeros")


def scene(sounder, **others):
    delay_ns = np.array([4.2, 9.9, 17.3]) * sounder.delay_resolution_ns
    elevation_deg = np.array([8, -12, 20]) * (sounder.shape[-2] > 1)
    return Paths.from_db(delay_ns, [15.0, 320.0, 48.0], elevation_deg, [0, -5, -11], [0, 100, 250], **others)


def waves(truth, sounder):
    """(paths, elements, tones)."""
    lead_m = direction(truth.azimuth_deg, truth.elevation_deg) @ sounder.position_m.reshape(-1, 3).T
    late = 1e-9 * np.outer(truth.delay_ns, sounder.frequency_hz - sounder.centre_hz)[:, None]
    return truth.amplitude[:, None, None] * np.exp(
        2j * np.pi * (lead_m[..., None] * sounder.frequency_hz / 299792458 - late)
    )


def noisy(response, noise_db=-30, seed=0):
    return response + 10 ** (noise_db / 20) * complex_normal(np.random.default_rng(seed), response.shape)


def estimated(response, sounder, **options):
    repeats = (-1,) * bool(response.size > np.prod(sounder.shape))
    return rimax(Measurement(response.reshape(*repeats, *sounder.shape), sounder), Options(**options))


def causes(estimate):
    return [cause for cause in CAUSES if any(cause in warning for warning in estimate.warnings)]


def assert_right(estimate, truth, sounder):
    found = estimate.paths
    assert len(found) == len(truth)
    np.testing.assert_allclose(found.delay_ns, truth.delay_ns, atol=0.05 * sounder.delay_resolution_ns)
    np.testing.assert_allclose(found.azimuth_deg, truth.azimuth_deg, atol=1)
    np.testing.assert_allclose(found.gain_db, truth.gain_db, atol=0.3)


@pytest.mark.parametrize("sounder", [GRID, LINE])
@pytest.mark.parametrize("noise_db", [-10, -60, -300])
def test_a_sound_recording_gets_no_such_warning(sounder, noise_db):
    assert causes(estimated(noisy(waves(scene(sounder), sounder).sum(axis=0), noise_db), sounder)) == []


@pytest.mark.parametrize("sounder", [GRID, LINE])
@pytest.mark.parametrize("noise_db", [-20, -50])
@pytest.mark.parametrize("steps", [{40: 1j}, {24: np.exp(0.6j), 55: 0.8 * np.exp(-2j)}])
@pytest.mark.parametrize("gap", [0, 3])
def test_steps_between_the_parts_of_a_band_are_corrected(sounder, noise_db, steps, gap):
    gain = np.ones(sounder.shape[-1], complex)
    for tone, factor in steps.items():
        gain[tone:] *= factor
    response = noisy(waves(scene(sounder), sounder).sum(axis=0) * gain / np.sqrt(np.mean(abs(gain) ** 2)), noise_db)
    response[:, tone - gap : tone] = 0
    estimate = estimated(response, sounder)
    assert_right(estimate, scene(sounder), sounder)
    assert causes(estimate) == ["steps"]
    rebuilt = respond(estimate.paths, estimate.calibration.apply(sounder))
    np.testing.assert_allclose(
        (rebuilt + estimate.residual).reshape(response.shape)[:, tone:], response[:, tone:], atol=1e-3
    )


@pytest.mark.parametrize("sounder", [GRID, LINE])
@pytest.mark.parametrize("cells", [0.2, 2.0])
def test_unequal_cables_are_corrected_and_named(sounder, cells):
    delay_ns = cells * sounder.delay_resolution_ns * (np.arange(sounder.full_shape[3]) == 2)
    cables = np.exp(-2e-9j * np.pi * np.outer(delay_ns - delay_ns.mean(), sounder.frequency_hz - sounder.centre_hz))
    estimate = estimated(noisy(waves(scene(sounder), sounder).sum(axis=0) * cables), sounder)
    assert_right(estimate, scene(sounder), sounder)
    assert any("Element 3 (from 1) needed a delay" in warning for warning in estimate.warnings)


@pytest.mark.parametrize("sounder", [GRID, LINE, planar_sounder(10, 0.4, spacing_mm=5, rotation_deg=[0.0])])
@pytest.mark.parametrize("fault", ["swapped", "inverted"])
def test_wrong_wiring_is_named_and_the_error_bars_cover_it(sounder, fault):
    response, other = waves(scene(sounder), sounder).sum(axis=0), 2 if sounder is LINE else 13
    response[[1, other]] = response[[other, 1]] if fault == "swapped" else response[[1, other]] * [[-1], [1]]
    estimate = estimated(noisy(response), sounder)
    assert causes(estimate) == [fault]
    assert any(
        (f"elements 2 and {other + 1} " if fault == "swapped" else "element 2 ") in one for one in estimate.warnings
    )
    assert abs((estimate.paths.azimuth_deg[0] + 165) % 360 - 180) < 3 * estimate.paths.azimuth_std_deg[0]


@pytest.mark.parametrize("cause", ["taper", "time gate", "clipped", "FFT order", "zeros"])
@pytest.mark.parametrize("sounder", [GRID, LINE])
def test_a_recording_that_was_tampered_with_gets_its_cause(sounder, cause):
    response, tones = noisy(waves(scene(sounder), sounder).sum(axis=0)), sounder.shape[-1]
    unused = (abs(np.arange(tones) - tones // 2) > tones // 2 - 4) | (np.arange(tones) == tones // 2)
    spoilt = {
        "taper": response * np.hamming(tones),
        "time gate": np.fft.fft(np.fft.ifft(response) * (np.arange(tones) < 0.4 * tones)),
        "clipped": response.view(float).clip(-1.4, 1.4).view(complex),
        "FFT order": np.fft.ifftshift(np.where(unused, 1 + 1j, response), -1),
        "zeros": 0 * response,
    }
    assert causes(estimated(spoilt[cause], sounder, max_paths=12)) == [cause]


@pytest.mark.parametrize("shift_ns", [0, 50, -200])
def test_a_delay_between_transmit_chains_is_named(shift_ns):
    truth = scene(LINE, departure_azimuth_deg=[10, 340, 30], departure_elevation_deg=[0, 0, 0])
    sounder = replace(LINE, transmitter=Transmitter(LINE.position_m[:, :3, 0]))
    response = respond(truth, sounder)
    response[:, 2] *= np.exp(-2e-9j * np.pi * shift_ns * (LINE.frequency_hz - LINE.centre_hz))
    estimate = estimated(noisy(response), sounder, max_paths=8)
    assert causes(estimate) == ["Transmit element"] * bool(shift_ns)
    assert not shift_ns or any("element 3 has a delay of" in warning for warning in estimate.warnings)


@pytest.mark.parametrize("model", ["narrowband", "wideband", "spherical"])
def test_an_array_far_from_the_origin(model):
    centre_m = np.array([-3.0, 1.5, 2.0])
    sounder, truth = replace(GRID, position_m=GRID.position_m + centre_m), scene(GRID)
    truth = replace(truth, delay_ns=truth.delay_ns + 30)
    estimate = estimated(response := noisy(respond(truth, sounder, model)), sounder, model=model)
    assert_right(estimate, truth, sounder)
    assert (abs(estimate.paths.delay_ns - truth.delay_ns) < 4 * estimate.paths.delay_std_ns).all()
    np.testing.assert_allclose(
        respond(estimate.paths, estimate.sounder, model), response - estimate.residual, atol=1e-3
    )


def test_a_calibration_found_far_from_the_origin_belongs_to_that_array():
    sounder = replace(GRID, position_m=GRID.position_m + np.array([1.0, 2.0, 0.0]))
    gain = 1 + 0.1 * complex_normal(np.random.default_rng(0), (1, 5, 4, 1))
    estimate = estimated(response := noisy(respond(scene(GRID), sounder) * gain), sounder)
    rebuilt = respond(estimate.paths, estimate.calibration.apply(sounder), estimate.model)
    np.testing.assert_allclose(rebuilt, response - estimate.residual, atol=1e-3)


def test_a_near_source_keeps_its_place_in_the_room():
    near = planar_sounder(12, 0.4, rotation_deg=[0.0])
    sounder = replace(near, position_m=near.position_m + np.array([1.0, 0.5, 0.0]))
    truth = Paths.from_db(30.0, 25.0, 1.0, -20, distance_m=[1.35])
    estimate = estimated(response := noisy(respond(truth, sounder, "spherical")), sounder, model="spherical")
    assert_right(estimate, truth, sounder)
    np.testing.assert_allclose(respond(estimate.paths, sounder, "spherical"), response - estimate.residual, atol=1e-3)


@pytest.mark.parametrize(("share", "noise_db"), [(0.002, -60), (0.1, -30)])
def test_lone_samples_that_are_nan_are_left_out(share, noise_db):
    response = noisy(waves(scene(GRID), GRID).sum(axis=0), noise_db)
    response[lost := np.random.default_rng(1).random(response.shape) < share] = np.nan
    estimate = estimated(response, GRID)
    assert_right(estimate, scene(GRID), GRID)
    assert f"{lost.sum()} of {lost.size} samples" in estimate.warnings[0] + estimate.warnings[1]
    assert not estimate.bad_tones_hz and abs(estimate.residual_over_noise_db) < 0.7


@pytest.mark.parametrize("absent", [0, np.nan])
def test_packets_with_gains_of_their_own_and_an_antenna_that_drops_out(absent):
    rng = np.random.default_rng(0)
    gain = 10 ** rng.uniform(-0.4, 0.4, (20, 1, 1)) * np.exp(2j * np.pi * rng.random((20, 1, 1)))
    response = noisy(waves(scene(LINE), LINE).sum(axis=0) * gain / np.sqrt(np.mean(abs(gain) ** 2)))
    response[5:15, 1] = absent
    estimate = estimated(response, LINE)
    assert_right(estimate, scene(LINE), LINE)
    assert estimate.calibration is None and not any("still differ" in warning for warning in estimate.warnings)


def moving(time_s, doppler_hz, switch_s=0.0, sounder=GRID):
    turns = np.multiply.outer(doppler_hz, time_s[:, None] + switch_s * np.ones(sounder.full_shape[3]))
    return np.einsum("ktn,knf->tnf", np.exp(2j * np.pi * turns), waves(scene(sounder), sounder))


@pytest.mark.parametrize("doppler_hz", [[0, 0, 0], [60, -110, 200]])
@pytest.mark.parametrize(("turns", "cells"), [(0, 0), (0.03, 0), (1, 0), (1, 0.7)])
def test_time_stamps_without_a_common_phase(doppler_hz, turns, cells):
    rng, time_s = np.random.default_rng(0), 1e-3 * np.arange(12)
    late = rng.normal(0, cells, (12, 1, 1))
    own = rng.normal(0, turns, (12, 1, 1)) - (late - late.mean()) * np.linspace(-0.5, 0.5, LINE.shape[-1])
    response = moving(time_s, doppler_hz, sounder=LINE) * np.exp(2j * np.pi * own)
    # In this noise, two faint paths can take up the error of the first alignment.
    estimate = estimated(noisy(response, seed=8), replace(LINE, time_s=time_s))
    assert_right(estimate, scene(LINE), LINE)
    np.testing.assert_allclose(estimate.paths.doppler_hz, np.subtract(doppler_hz, doppler_hz[0] * bool(turns)), atol=1)
    assert any("relative to that of the strongest" in warning for warning in estimate.warnings) == bool(turns)


@pytest.mark.parametrize("gap_s", [0.03, 0.5])
def test_bursts_far_apart_keep_the_doppler_shifts_on_their_fringes(gap_s):
    time_s = 1e-3 * np.arange(12) + gap_s * (np.arange(12) > 5)
    estimate = estimated(noisy(moving(time_s, [137, -61, 290])), replace(GRID, time_s=time_s))
    assert_right(estimate, scene(GRID), GRID)
    np.testing.assert_allclose(estimate.paths.doppler_hz, [137, -61, 290], atol=0.1)


def test_a_switched_array_is_simulated_stored_and_estimated(tmp_path):
    time_s, switch_s = 2e-3 * np.arange(6), np.random.default_rng(0).permutation(20) * 9e-5
    sounder = replace(GRID, time_s=time_s, switch_time_s=switch_s.reshape(5, 4))
    truth = scene(GRID, doppler_hz=[210, -150, 30])
    response = moving(time_s, truth.doppler_hz, switch_s)
    np.testing.assert_allclose(simulate(truth, sounder, noise=False).response.ravel(), response.ravel(), atol=1e-8)
    write_measurement(tmp_path / "m.mat", Measurement(noisy(response).reshape(sounder.shape), sounder))
    estimate = rimax(read_measurement(tmp_path / "m.mat"))
    assert_right(estimate, truth, GRID)
    assert estimate.calibration is None
    assert (abs(estimate.paths.doppler_hz - truth.doppler_hz) < 4 * estimate.paths.doppler_std_hz).all()


def test_a_switched_transmitter(tmp_path):
    sent = Transmitter(GRID.position_m[:, :, 0], switch_time_s=3e-4 * np.arange(5))
    sounder = Sounder(GRID.frequency_hz[:30], GRID.position_m, [0], transmitter=sent, time_s=2e-3 * np.arange(4))
    truth = scene(
        sounder, doppler_hz=[200, -90, 10], departure_azimuth_deg=[10, 340, 30], departure_elevation_deg=[0] * 3
    )
    plain = replace(sounder, transmitter=replace(sent, switch_time_s=None))
    by_element = [respond(truth, replace(plain, time_s=sounder.time_s + 3e-4 * m))[:, :, m] for m in range(5)]
    write_measurement(tmp_path / "m.npz", Measurement(noisy(np.stack(by_element, axis=2)), sounder))
    estimate = rimax(read_measurement(tmp_path / "m.npz"))
    assert_right(estimate, truth, sounder)
    np.testing.assert_allclose(estimate.paths.departure_azimuth_deg, truth.departure_azimuth_deg, atol=0.3)
