from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpclib import ISOTROPIC, Impairments, Measurement, Paths, paper_sounder, planar_sounder, respond, simulate
from mpclib.operators.beamspace import from_beamspace, power_profile, to_beamspace
from mpclib.operators.synthesis import complex_normal, dense_multipath, excite, path_snr_db

SOUNDER = paper_sounder(6, 0.25)
PATHS = Paths.from_db([12.0, 47.5], [100.0, 300.0], [10.0, -30.0], [-70, -75], [0, 80])


def power(array):
    return np.mean(abs(array) ** 2)


def test_noise_is_thermal_and_seeded():
    noise = simulate(PATHS, SOUNDER, seed=4).response - respond(PATHS, SOUNDER)
    assert power(noise) == pytest.approx(1.380649e-23 * 290 * 0.25e9, rel=0.06)
    np.testing.assert_array_equal(simulate(PATHS, SOUNDER, seed=4).response, simulate(PATHS, SOUNDER, seed=4).response)
    assert path_snr_db(PATHS[:1], SOUNDER)[0] == pytest.approx(
        10 * np.log10(np.sum(abs(respond(PATHS[:1], SOUNDER)) ** 2) / SOUNDER.noise_power)
    )


@given(delay_ns=st.floats(-300, 300), bandwidth_ghz=st.sampled_from([0.1, 0.11]))
def test_folding_a_delay_keeps_the_response(delay_ns, bandwidth_ghz):
    sounder, paths = planar_sounder(2, bandwidth_ghz), Paths.from_db(delay_ns, 400.0, 5.0, 0.0)
    folded = paths.folded(sounder.frequency_hz)
    assert 0 <= folded.delay_ns[0] < 100
    np.testing.assert_allclose(respond(folded, sounder), respond(paths, sounder), atol=1e-9)


@pytest.mark.parametrize(
    ("impairments", "share"),
    [
        (Impairments(element_error=0.05), 0.05),
        (Impairments(position_error_m=1e-4), 2 * np.pi * 1e-4 / SOUNDER.wavelength_m),
        (Impairments(ripple_db=0.3), np.sqrt(2) * 0.3 / 8.686),
        (Impairments(pattern_error=0.05), 0.05),
    ],
)
def test_an_impairment_has_the_size_that_it_names(impairments, share):
    rng = np.random.default_rng(0)
    paths = Paths.from_db(rng.uniform(0, 100, 200), rng.uniform(0, 360, 200), rng.uniform(-60, 60, 200), 0.0)
    sounder = replace(SOUNDER, pattern=ISOTROPIC)
    clean = respond(paths, sounder)
    error = simulate(paths, sounder, noise=False, impairments=impairments).response - clean
    assert np.sqrt(power(error) / power(clean)) == pytest.approx(share, rel=0.2)


def test_each_element_can_have_its_own_pattern():
    sounder = paper_sounder(2, 0.1)
    mixed = respond(PATHS, sounder, element_patterns=[ISOTROPIC, sounder.pattern] * 2)
    np.testing.assert_allclose(mixed[:, :, 1], respond(PATHS, sounder)[:, :, 1])
    np.testing.assert_allclose(mixed[:, :, 0], respond(PATHS, replace(sounder, pattern=ISOTROPIC))[:, :, 0])


def test_the_polarimetric_response_is_the_product_of_three_matrices():
    rng, path = np.random.default_rng(0), Paths.from_db(0.0, 100.0, 10.0, 0.0)
    matrix, transmit, sounder = complex_normal(rng, (1, 2, 2)), complex_normal(rng, (2, 2)), paper_sounder(1, 0.05)
    co, cross = sounder.pattern.gain(10.0, 10.0, sounder.frequency_hz[:1])[:, 0]
    response = [respond(excite(path, matrix, field), sounder)[0, 0, 0, 0] for field in transmit.T]
    np.testing.assert_allclose(response, np.array([co, cross]) @ matrix[0] @ transmit)
    assert excite(path, matrix).amplitude[0] == pytest.approx(matrix[0, 0].sum())


def test_dense_multipath_has_an_exponential_delay_profile():
    sounder = planar_sounder(20, 1.0)
    profile = (abs(np.fft.ifft(dense_multipath(sounder, 20.0, 10.0, 1.0, np.random.default_rng(0)))) ** 2).mean(
        (0, 1, 2)
    )
    assert profile.sum() == pytest.approx(1, rel=0.03)
    np.testing.assert_allclose(profile[23:45], np.exp(-np.arange(3, 25) / 10) / 10, rtol=0.15)


@given(shape=st.tuples(*[st.integers(1, 6)] * 3), seed=st.integers(0, 99))
def test_beamspace_is_invertible_and_keeps_the_energy(shape, seed):
    response = complex_normal(np.random.default_rng(seed), shape)
    cube = to_beamspace(response)
    np.testing.assert_allclose(from_beamspace(cube), response, atol=1e-12)
    assert np.sum(abs(cube) ** 2) == pytest.approx(power(response))
    assert np.sum(abs(to_beamspace(response, 2)) ** 2) == pytest.approx(8 * power(response))


@pytest.mark.parametrize("view", [None, 1])
def test_the_power_profile_is_the_matched_filter(view):
    response = complex_normal(np.random.default_rng(0), SOUNDER.shape)
    profile = power_profile(Measurement(response, SOUNDER), view)
    views = slice(None) if view is None else view
    for a, e, d in [(0, 3, 7), (20, 9, 0), (31, 17, 49)]:
        path = Paths.from_db(profile.delay_ns[d], profile.azimuth_deg[a], profile.elevation_deg[e], 0.0)
        atom = respond(path, SOUNDER, "narrowband")[views]
        expected = abs(np.vdot(atom, response[views])) ** 2 / np.vdot(atom, atom).real
        assert profile.power[a, e, d] == pytest.approx(expected, rel=1e-3)
    np.testing.assert_allclose(profile.over("delay", "azimuth"), profile.power.mean(axis=1).T)
