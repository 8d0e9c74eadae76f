"""Views that share no phase, as when the cable moves between them."""

import numpy as np
import pytest

from mpclib import Impairments, Measurement, Options, Paths, paper_sounder, respond, rimax, simulate
from mpclib.evaluation import associate
from mpclib.operators.matched_filter import Scanner
from mpclib.operators.steering import Steering

SOUNDER = paper_sounder(17, 1.0)


def test_the_map_in_phase_is_the_matched_filter_with_the_best_phase_for_each_view():
    sounder = paper_sounder(4, 0.2)
    data = np.random.default_rng(0).normal(size=(*sounder.shape, 2)).view(complex)[..., 0]
    scanner = Scanner(Steering(sounder, "narrowband"), [(np.array([30.0, 140.0]), 10.0)])
    power = scanner.power_in_phase(sounder.flatten(data))
    for row, column in [(0, 0), (0, 7), (1, 22)]:
        atom = respond(Paths.from_db(*scanner.places([row], [column]), 0.0), sounder, "narrowband")
        by_view = (atom.conj() * data).sum(axis=(1, 2, 3))
        assert power[row, column] == pytest.approx(abs(by_view).sum() ** 2 / np.sum(abs(atom) ** 2), rel=1e-3)


def found_exactly(truth, measurement):
    pairs = associate(truth, rimax(measurement, Options(model="auto", max_paths=30)).paths, SOUNDER)
    return (pairs.missed, pairs.false) == (0, 0)


@pytest.mark.parametrize("azimuth_deg", [143.0, 157.0])
def test_a_path_between_two_views_in_opposite_phase(azimuth_deg):
    truth = Paths.from_db([20.0, 45.0, 70.0], [azimuth_deg, 300.0, 60.0], [5.0, -20.0, 15.0], [-80, -95, -100])
    turned = respond(truth, SOUNDER) * np.array([1, -1, 1])[:, None, None, None]
    assert found_exactly(truth, Measurement(turned + simulate(truth[:0], SOUNDER).response, SOUNDER))


@pytest.mark.parametrize("seed", [3, 55, 101, 110])
def test_views_with_random_phases(seed):
    """Small steps from zero give 7 to 15 false paths on these draws."""
    rng = np.random.default_rng(seed)
    places = [rng.uniform(*span, 8) for span in ((10, 80), (0, 360), (-40, 40))]
    truth = Paths.from_db(*places, np.r_[-80, rng.uniform(-110, -88, 7)], rng.uniform(0, 360, 8))
    assert found_exactly(truth, simulate(truth, SOUNDER, seed=seed, impairments=Impairments(view_phase_deg=180)))
