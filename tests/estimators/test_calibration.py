"""Instruments with known flaws. The flaws are applied to the samples here, without the library's `Calibration`."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpclib import (
    ISOTROPIC,
    Impairments,
    Measurement,
    Options,
    Paths,
    clean,
    paper_sounder,
    planar_sounder,
    respond,
    rimax,
    sage,
    simulate,
)
from mpclib.evaluation import associate
from mpclib.io import read_measurement, read_qd
from mpclib.operators.synthesis import complex_normal

AUTO = Options(model="auto")
EIGHT = Paths.from_db(
    [12.0, 21.0, 33.0, 41.0, 52.0, 64.0, 75.0, 88.0],
    [140.0, 30.0, 270.0, 200.0, 80.0, 320.0, 165.0, 250.0],
    [10.0, -20.0, 5.0, 30.0, -8.0, 15.0, -30.0, 0.0],
    [-70, -76, -78, -80, -82, -84, -86, -88],
    [0, 70, 200, -40, 10, 120, 250, 300],
)
FRONT = Paths.from_db([20.0, 55.0, 71.0], [105.0, 60.0, 130.0], [5.0, -10.0, 20.0], [-70, -76, -80], [0, 90, 200])


def recorded(paths, sounder, flaw=1.0, model="wideband", true_sounder=None, seed=0):
    noise = simulate(paths[:0], sounder, seed=seed).response
    return Measurement(respond(paths, true_sounder or sounder, model) * flaw + noise, sounder)


def ripple(sounder):
    """Even about the middle of the band, so that it holds no delay; and with no mean phase."""
    x = np.linspace(-1, 1, len(sounder.frequency_hz))
    response = np.exp(0.1 * np.cos(5 * x) - 0.05 * x + 0.2j * (x**2 - np.mean(x**2)))
    return response / np.sqrt(np.mean(abs(response) ** 2))


def exactly(truth, estimate, sounder):
    pairs = associate(truth, estimate.paths, sounder)
    assert (pairs.missed, pairs.false) == (0, 0)
    assert estimate.residual_over_noise_db < 0.3


@pytest.mark.parametrize("seed", range(3))
def test_a_perfect_instrument_gets_no_correction_and_the_same_paths(sounder, seed):
    measurement = simulate(EIGHT, sounder, seed=seed)
    estimate, plain = rimax(measurement, AUTO), rimax(measurement, Options(calibrate=False))
    assert estimate.calibration is None and estimate.model == "wideband"
    np.testing.assert_allclose(estimate.paths.delay_ns, plain.paths.delay_ns, atol=1e-4)


def test_ripple_is_found_and_makes_no_path(sounder, recovers):
    measurement = recorded(EIGHT, sounder, ripple(sounder))
    estimate = rimax(measurement)
    recovers(EIGHT, estimate, sounder)
    assert list(estimate.calibration.corrections) == ["tone_gain"]
    np.testing.assert_allclose(estimate.calibration.tone_gain, ripple(sounder), atol=2e-3)
    assert len(rimax(measurement, Options(calibrate=False, max_paths=12)).paths) == 12


@pytest.mark.parametrize("rho", [0.03, 0.1, 0.3])
def test_an_echo_in_the_instrument_as_strong_as_the_weaker_paths_is_no_path(rho):
    sounder = planar_sounder((8, 1), 0.32, rotation_deg=[90.0])
    truth, offset_ghz = replace(FRONT, elevation_deg=np.zeros(3)), (sounder.frequency_hz - sounder.centre_hz) / 1e9
    exactly(truth, rimax(recorded(truth, sounder, 1 + rho * np.exp(-2j * np.pi * offset_ghz * 8.0))), sounder)


def test_the_paths_through_the_calibrated_sounder_leave_the_residual(sounder):
    measurement = recorded(EIGHT, sounder, ripple(sounder) * np.array([1.1, 0.9j, 1])[:, None, None, None])
    estimate = rimax(measurement)
    left = measurement.response - respond(estimate.paths, estimate.sounder, estimate.model)
    np.testing.assert_allclose(left, estimate.residual, atol=0.05 * np.sqrt(sounder.noise_power))


def test_each_views_gain_phase_and_delay(sounder):
    gain, delay_ns = np.exp(np.array([0.05 + 0.5j, -0.08 - 0.2j, 0.03 - 0.3j])), np.array([0.03, -0.01, -0.02])
    flaw = gain[:, None] * np.exp(-2e-9j * np.pi * np.outer(delay_ns, sounder.frequency_hz - sounder.centre_hz))
    estimate = rimax(recorded(EIGHT, sounder, flaw[:, None, None]))
    exactly(EIGHT, estimate, sounder)
    np.testing.assert_allclose(estimate.calibration.view_gain, gain / np.sqrt(np.mean(abs(gain) ** 2)), atol=5e-3)
    np.testing.assert_allclose(estimate.calibration.view_delay_ns, delay_ns, atol=2e-3)


def test_a_view_that_is_turned_further_than_its_file_says(sounder):
    turn_deg = np.array([1.0, -0.6, -0.4])
    true = planar_sounder(9, 0.4, rotation_deg=sounder.rotation_deg + turn_deg, pattern=sounder.pattern)
    true = replace(true, position_m=true.position_m * sounder.aperture_m / true.aperture_m)
    estimate = rimax(recorded(EIGHT, sounder, true_sounder=true))
    exactly(EIGHT, estimate, sounder)
    np.testing.assert_allclose(estimate.calibration.view_turn_deg, turn_deg, atol=0.05)


def test_element_errors_and_a_dead_element():
    sounder = planar_sounder(6, 0.4, rotation_deg=[90.0])
    gain = np.exp(0.1 * complex_normal(np.random.default_rng(1), (1, 6, 6)))
    gain[0, 2, 3] = 0
    estimate = rimax(recorded(FRONT, sounder, gain[..., None]))
    exactly(FRONT, estimate, sounder)
    found = estimate.calibration.element_gain.reshape(gain.shape)
    assert np.argwhere(found == 0).tolist() == [[0, 2, 3]]
    np.testing.assert_allclose(abs(found), abs(gain) / np.sqrt(np.mean(abs(gain[gain != 0]) ** 2)), atol=5e-3)


@pytest.mark.parametrize("missing", [False, True])
def test_a_wrong_or_missing_pattern_makes_no_path(sounder, missing):
    measurement = simulate(EIGHT, sounder, impairments=Impairments(pattern_error=0.1 * (not missing)))
    estimate = rimax(measurement.with_pattern(ISOTROPIC) if missing else measurement)
    assert len(estimate.paths) == len(EIGHT) and estimate.calibration.pattern_gain is not None
    np.testing.assert_allclose(np.sort(estimate.paths.delay_ns), EIGHT.delay_ns, atol=0.01)


@pytest.mark.parametrize("flawed", [False, True])
def test_a_true_echo_from_the_strongest_paths_direction_stays_a_path(flawed):
    sounder = planar_sounder(8, 0.4, rotation_deg=[90.0])
    truth = Paths.from_db([20.0, 55.0, 71.0, 29.0], [105, 60, 130, 105], [5, -10, 20, 5], [-70, -76, -80, -92])
    exactly(truth, rimax(recorded(truth, sounder, ripple(sounder) if flawed else 1.0)), sounder)


@pytest.mark.parametrize("azimuth_deg", [[40, 10, 60], [45, 10, 30]])
def test_a_cables_echo_behind_every_path_is_a_response_and_not_a_misfit(azimuth_deg):
    sounder = planar_sounder((8, 1), 0.32, rotation_deg=[0.0])
    truth = Paths.from_db([15.0, 42.0, 70.0], azimuth_deg, 0.0, [-75, -78, -82])
    f_ghz = (sounder.frequency_hz - sounder.centre_hz) / 1e9
    cable = (1 + 0.1 * np.exp(-2j * np.pi * f_ghz * 8)) * np.exp(-0.3 * f_ghz)
    response = cable * respond(truth, sounder, "narrowband") + simulate(truth[:0], sounder).response
    found = rimax(Measurement(response, sounder), Options(model="narrowband")).paths
    np.testing.assert_allclose(found.delay_ns, truth.delay_ns, atol=0.1)


@pytest.mark.parametrize("estimator", [clean, sage])
def test_clean_and_sage_calibrate_only_on_request(estimator):
    sounder = planar_sounder(8, 0.4, rotation_deg=[90.0])
    measurement = recorded(FRONT, sounder, ripple(sounder))
    plain = estimator(measurement, Options(max_paths=12))
    assert plain.calibration is None and any("not flat" in warning for warning in plain.warnings)
    exactly(FRONT, estimator(measurement, Options(calibrate=True)), sounder)


@pytest.mark.parametrize(
    ("model", "distance_m"), [("narrowband", None), ("wideband", None), ("spherical", 3.0), ("spherical", 0.06)]
)
def test_the_data_choose_the_model_unless_one_is_given(model, distance_m, recovers):
    sounder, truth = planar_sounder(12, 1.0, rotation_deg=[90.0]), FRONT
    truth = truth if distance_m is None else replace(truth, distance_m=distance_m * np.array([1.0, 2.0, 3.0]))
    measurement = simulate(truth, sounder, model)
    estimate = rimax(measurement, AUTO)
    assert estimate.model == model
    recovers(truth, estimate, sounder)
    assert rimax(measurement, Options(max_paths=4)).model == "wideband"


def with_a_response_for_each_chain(shape, seed):
    sounder, rng = planar_sounder(shape, 0.64, rotation_deg=[90.0]), np.random.default_rng(seed)
    delay_ns, truth = np.arange(0, 8, 0.5), FRONT[:2]
    taps = complex_normal(rng, (*sounder.shape[:-1], len(delay_ns))) * 0.14 * np.exp(-delay_ns / 4)
    flaw = 1 + taps @ np.exp(-2e-9j * np.pi * np.outer(delay_ns, sounder.frequency_hz - sounder.centre_hz))
    return truth, recorded(truth, sounder, flaw, seed=seed)


@pytest.mark.parametrize("shape", [(4, 2), (4, 4)])
def test_a_small_array_judges_by_a_misfit_that_no_correction_removes(shape, recovers):
    truth, measurement = with_a_response_for_each_chain(shape, 0)
    estimate = rimax(measurement)
    recovers(truth, estimate, measurement.sounder)
    assert estimate.residual_over_noise_db > 20


@settings(max_examples=6)
@given(shift_ns=st.floats(0, 100), scale_db=st.floats(-100, 100), phase_deg=st.floats(0, 360))
def test_a_shift_a_scale_and_a_phase_change_nothing_else(shift_ns, scale_db, phase_deg):
    sounder = planar_sounder(6, 0.4, rotation_deg=[90.0])
    measurement = recorded(FRONT, sounder, ripple(sounder))
    factor = 10 ** (scale_db / 20) * np.exp(1j * np.deg2rad(phase_deg))
    factor = factor * np.exp(-2e-9j * np.pi * shift_ns * (sounder.frequency_hz - sounder.centre_hz))
    before, after = (rimax(Measurement(measurement.response * one, sounder)).paths for one in (1, factor))
    assert len(after) == len(before)
    assert (abs((after.delay_ns - before.delay_ns - shift_ns + 50) % 100 - 50) < before.delay_std_ns).all()
    assert (abs(after.azimuth_deg - before.azimuth_deg) < before.azimuth_std_deg).all()
    assert (abs(after.gain_db - before.gain_db - scale_db) < before.gain_std_db).all()


def test_under_a_large_misfit_a_shift_moves_the_paths_only_within_their_error_bars():
    """The search's grid does not shift, and here that decides which corrections it ends with."""
    measurement = with_a_response_for_each_chain((4, 2), 1)[1]
    sounder = measurement.sounder
    factor = 1e3j * np.exp(-2e-9j * np.pi * 13.7 * (sounder.frequency_hz - sounder.centre_hz))
    before, after = (rimax(Measurement(measurement.response * one, sounder)).paths for one in (1, factor))
    assert len(after) == len(before) == 2
    for name, unit, shift in (("delay", "ns", 13.7), ("azimuth", "deg", 0), ("gain", "db", 60)):
        moved = getattr(after, f"{name}_{unit}") - getattr(before, f"{name}_{unit}") - shift
        assert (abs(moved) < 2 * np.hypot(*(getattr(one, f"{name}_std_{unit}") for one in (before, after)))).all()


def test_calibration_needs_the_whole_recording():
    with pytest.raises(ValueError, match="beamspace_db"):
        rimax(simulate(FRONT, paper_sounder(5, 0.2)), Options(calibrate=True, beamspace_db=40))


def test_the_router_on_a_cable_has_one_path_and_one_weak_antenna(public_data):
    estimate = rimax(read_measurement(public_data / "router" / "cable_filled.npz"), AUTO)
    assert len(estimate.paths) == 1 and abs((estimate.paths.azimuth_deg[0] + 180) % 360 - 180) < 1
    gain_db = np.sort(20 * np.log10(abs(estimate.calibration.element_gain.ravel())))
    assert gain_db[1] - gain_db[0] == pytest.approx(6, abs=1.5)


def test_the_office_source_is_found_in_the_near_field_unasked(public_data):
    estimate = rimax(read_measurement(public_data / "office" / "source_6.npz"), replace(AUTO, max_paths=5))
    assert estimate.model == "spherical"
    assert estimate.paths.azimuth_deg[0] == pytest.approx(27.7, abs=2)


def strongest_rays(public_data, link, sounder):
    paths = read_qd(public_data / "nist-qd" / "room_10x19x3.json", link).scaled(60 / 28)
    return paths.folded(sounder.frequency_hz).strongest_first()[:30]


@pytest.mark.parametrize("link", [4, 7])
def test_a_mild_ripple_is_found_although_paths_could_imitate_it(public_data, link):
    """The room's true paths outweigh it in the first rounds, and by then its imitations have hidden it."""
    sounder = paper_sounder(17, 1.0)
    truth, x = strongest_rays(public_data, link, sounder), np.linspace(-1, 1, 100)
    estimate = rimax(recorded(truth, sounder, np.exp(-0.06 * x + 0.15j * x**2)))
    assert estimate.calibration.tone_gain is not None and associate(truth, estimate.paths, sounder).false <= 2


def test_a_ripple_does_not_pass_for_spherical_waves(sounder):
    estimate = rimax(recorded(EIGHT, sounder, ripple(sounder)), AUTO)
    assert estimate.model == "wideband" and estimate.calibration is not None
    assert len(estimate.paths) == 8 and np.isfinite(estimate.paths.delay_std_ns).all()


@pytest.mark.parametrize("echo", [0.1, 0.3])
def test_a_short_line_with_a_tilt_and_a_strong_echo_keeps_only_its_paths(echo):
    sounder = planar_sounder((8, 1), 0.32, rotation_deg=[90.0])
    truth = Paths.from_db([15.0, 42.0, 70.0], [100.0, 55.0, 130.0], 0.0, [-75.0, -78.0, -82.0])
    offset_ghz = (sounder.frequency_hz - sounder.centre_hz) / 1e9
    response = (1 + echo * np.exp(-2j * np.pi * 8 * offset_ghz)) * np.exp(-0.3 * offset_ghz)
    assert rimax(recorded(truth, sounder, response)).paths.delay_ns == pytest.approx(truth.delay_ns, abs=0.1)
