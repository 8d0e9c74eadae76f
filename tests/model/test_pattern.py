import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

from mpclib import Pattern, wr28
from mpclib.model.pattern import wr28_field

AZIMUTH, ELEVATION = np.arange(0.0, 360, 4), np.arange(-90.0, 91, 3)


@given(count=st.integers(2, 9), seed=st.integers(0, 99))
def test_the_spline_is_scipys(count, seed):
    rng = np.random.default_rng(seed)
    knots = 27e9 + 1e8 * np.cumsum(rng.uniform(1, 5, count))
    wanted = np.linspace(knots[0], knots[-1], 23)
    weights = Pattern(np.ones((1, 1, 1, count)), knots).interpolation(wanted)
    np.testing.assert_allclose(weights, CubicSpline(knots, np.eye(count))(wanted).T, atol=1e-11)


@pytest.mark.parametrize("shapes", [((), ()), ((5,), ()), ((), (5,)), ((4, 1), (3,)), ((9, 1), (9, 10)), ((0,), (0,))])
def test_angles_broadcast_and_give_what_they_give_one_by_one(shapes):
    rng, pattern = np.random.default_rng(1), wr28(np.linspace(27e9, 29e9, 3))
    azimuth, elevation = (rng.integers(-8, 8, shape) * 10.0 for shape in shapes)
    together, pairs = pattern.at_samples(azimuth, elevation, slopes=True), np.broadcast(azimuth, elevation)
    assert together.shape == (3, *pairs.shape, *pattern.series.shape[2:])
    for index, pair in zip(np.ndindex(pairs.shape), pairs, strict=True):
        np.testing.assert_allclose(together[:, *index], pattern.at_samples(*pair, slopes=True), atol=1e-12)


def test_the_series_gives_the_closed_form_between_its_samples():
    rng, tones = np.random.default_rng(0), np.linspace(27e9, 29e9, 5)
    field = wr28_field(AZIMUTH[:, None], ELEVATION, tones)
    pattern = Pattern.from_samples(AZIMUTH - 180, ELEVATION, tones, *np.roll(field, 45, axis=0).transpose(2, 0, 1, 3))
    azimuth, elevation = rng.uniform(-400, 400, 50), rng.uniform(-90, 90, 50)
    np.testing.assert_allclose(
        pattern.gain(azimuth, elevation, [27.7e9]), wr28_field(azimuth, elevation, 27.7e9), atol=2e-5
    )
    assert pattern.pole_sign == 1


def test_theta_and_phi_components_flip_over_the_poles():
    def theta_of_a_level_dipole(azimuth, elevation):
        return np.cos(np.deg2rad(azimuth)) * np.sin(np.deg2rad(elevation))

    pattern = Pattern.from_samples(AZIMUTH, ELEVATION, [28e9], theta_of_a_level_dipole(AZIMUTH[:, None], ELEVATION))
    assert pattern.pole_sign == -1
    assert pattern.gain(33.3, 88.8, [28e9]).item() == pytest.approx(theta_of_a_level_dipole(33.3, 88.8))


def test_the_modelled_waveguide_is_lossless_with_its_cross_part_15_db_down():
    elevation = np.rad2deg(np.arcsin(np.linspace(-1, 1, 201)[1::2]))
    power = (abs(wr28([28e9]).gain(AZIMUTH[:, None], elevation, [28e9])) ** 2).mean(axis=(0, 1)).ravel()
    assert power.sum() == pytest.approx(1, rel=0.01)
    assert 10 * np.log10(power[1] / power[0]) == pytest.approx(-15, abs=0.1)


@pytest.mark.parametrize(
    ("azimuth", "elevation", "message"),
    [
        (AZIMUTH / 2, ELEVATION, "full circle"),
        (AZIMUTH, ELEVATION + 90, "zenith"),
        (AZIMUTH, ELEVATION / 2, "-90 to 90"),
    ],
)
def test_a_pattern_must_cover_the_sphere(azimuth, elevation, message):
    with pytest.raises(ValueError, match=message):
        Pattern.from_samples(azimuth, elevation, [28e9], np.ones((90, 61)))
