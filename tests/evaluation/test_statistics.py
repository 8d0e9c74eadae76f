from dataclasses import astuple, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpclib import Paths
from mpclib.evaluation import channel_statistics, nmse_db, theoretical_nmse_db
from mpclib.scenes import demo_paths


def test_two_equal_paths_in_closed_form():
    statistics = channel_statistics(Paths.from_db([10, 30], [350, 10], [-5, 15], -80, [0, 180]))
    circular_deg = np.rad2deg(np.sqrt(-2 * np.log(np.cos(np.deg2rad(10)))))
    assert astuple(statistics) == pytest.approx((80 - 10 * np.log10(2), 10, circular_deg, 10, 0))


def test_one_path_and_none():
    assert astuple(channel_statistics(demo_paths()[:1])) == pytest.approx((75, 0, 0, 0, np.inf))
    np.testing.assert_array_equal(astuple(channel_statistics(demo_paths()[:0])), [np.inf, *[np.nan] * 4])


@given(st.floats(0, 100), st.floats(0, 360))
def test_a_cable_delay_and_a_turn_change_nothing(delay_ns, turn_deg):
    paths = demo_paths()
    moved = replace(paths, delay_ns=(paths.delay_ns + delay_ns) % 100, azimuth_deg=(paths.azimuth_deg + turn_deg) % 360)
    assert astuple(channel_statistics(moved, window_ns=100)) == pytest.approx(astuple(channel_statistics(paths)))


def test_theoretical_nmse_is_the_measured_one_for_orthogonal_paths():
    paths = demo_paths()[[3, 0, 4, 1, 2]]
    parts = paths.strongest_first().amplitude[:, None] * np.fft.fft(np.eye(8))[:5]
    measured = [nmse_db(parts.sum(axis=0), parts[:count].sum(axis=0)) for count in range(6)]
    assert theoretical_nmse_db(paths) == pytest.approx(measured)
    assert nmse_db([1j, 1], [0.9j, 0.9]) == pytest.approx(-20)


def test_an_undefined_nmse_is_refused():
    with pytest.raises(ValueError, match="all zero"):
        nmse_db(np.zeros(3), np.ones(3))
    with pytest.raises(ValueError, match="shape"):
        nmse_db(np.ones(3), np.ones((3, 1)))
    with pytest.raises(ValueError, match="no power"):
        theoretical_nmse_db(demo_paths()[:0])
