"""Two paths within one resolution cell."""

import numpy as np
import pytest

from mpclib import Measurement, Options, Paths, planar_sounder, respond, rimax, sage, simulate
from mpclib.estimators.fit import Fit, energy
from mpclib.estimators.joint import refine
from mpclib.estimators.proposal import best_splits
from mpclib.operators.steering import Steering
from mpclib.operators.theta import parameters

SOUNDER = planar_sounder(8, 0.64, rotation_deg=[90.0])
GAIN_DB = 10 * np.log10(SOUNDER.noise_power / 64**2) + 60  # over the noise, after integration


def pair(phase_deg, delay_cells=0.0, azimuth_deg=0.0):
    delay_ns = [20.0, 20.0 + delay_cells * SOUNDER.delay_resolution_ns, 45.0]
    return Paths.from_db(delay_ns, [105.0, 105.0 + azimuth_deg, 55.0], 0.0, GAIN_DB, [0.0, phase_deg, 0.0])


@pytest.mark.parametrize("phase_deg", [0, 60, 120, 165, 180, 270])
def test_a_quarter_of_a_cell_is_resolved_at_any_phase_and_without_a_warning(phase_deg):
    truth = pair(phase_deg, delay_cells=0.25)
    estimate = rimax(simulate(truth, SOUNDER, seed=phase_deg))
    np.testing.assert_allclose(np.sort(estimate.paths.delay_ns), truth.delay_ns, atol=0.1 * SOUNDER.delay_resolution_ns)
    assert estimate.calibration is None
    assert not any("not flat" in warning for warning in estimate.warnings)


def test_a_true_pair_draws_no_warning_from_an_estimator_that_does_not_calibrate():
    assert not any("not flat" in warning for warning in sage(simulate(pair(90, delay_cells=0.8), SOUNDER)).warnings)


@pytest.mark.parametrize("gap", [{"delay_cells": 0.2}, {"azimuth_deg": 4.0}])
@pytest.mark.parametrize("phase_deg", [0, 90])
def test_a_split_predicts_what_a_second_path_gains(gap, phase_deg):
    """Without noise, the pair explains all that one path leaves."""
    steering, truth = Steering(SOUNDER, "wideband"), pair(phase_deg, **gap)[:2].scaled(10 ** (-GAIN_DB / 20))
    fit = Fit(steering, respond(truth, SOUNDER).reshape(steering.shape).astype(np.complex64))
    refine(fit, fit.add(parameters(truth[:1], steering)[0]), np.array([1e-9]), 1.0, steps=20)
    theta, gain = best_splits(fit)
    assert gain[0] == pytest.approx(energy(fit.residual), rel=0.3)
    assert (abs(theta[0, 1] - fit.theta[0, 1]) > 1) == ("azimuth_deg" in gap)


def test_a_slope_that_only_a_merging_pair_could_fit_gives_no_huge_paths():
    one = pair(0)[:1]
    response = respond(one, SOUNDER) * np.linspace(-1, 1, 64) + simulate(one[:0], SOUNDER).response
    paths = rimax(Measurement(response, SOUNDER), Options(calibrate=False)).paths
    assert len(paths) == 2 and paths.gain_db.max() < GAIN_DB + 12


def test_a_crowded_channel_gets_a_warning_about_its_error_bars():
    rng = np.random.default_rng(0)
    delay_ns = np.repeat(np.arange(10.0, 90, 10), 2) + np.tile([0, 0.6], 8) * SOUNDER.delay_resolution_ns
    azimuth_deg, phase_deg = np.repeat(rng.uniform(50, 130, 8), 2), rng.uniform(0, 360, 16)
    crowded, sparse = (
        Paths.from_db(delay_ns + more, azimuth_deg, 0.0, GAIN_DB, phase_deg) for more in (0, np.tile([0, 4], 8))
    )
    assert any("crowded" in warning for warning in rimax(simulate(crowded, SOUNDER)).warnings)
    assert not any("crowded" in warning for warning in rimax(simulate(sparse, SOUNDER)).warnings)


@pytest.mark.parametrize("delay_cells", [0.3, 0.7])
@pytest.mark.parametrize(("phase_deg", "weaker_db"), [(0, 0), (90, 0), (0, 20)])
def test_a_pair_with_no_other_path_is_not_taken_for_a_response(delay_cells, phase_deg, weaker_db):
    delay_ns = [20.0, 20.0 + delay_cells * SOUNDER.delay_resolution_ns]
    truth = Paths.from_db(delay_ns, 105.0, 0.0, [GAIN_DB + 10, GAIN_DB + 10 - weaker_db], [0.0, phase_deg])
    estimate = rimax(simulate(truth, SOUNDER))
    assert estimate.calibration is None
    np.testing.assert_allclose(np.sort(estimate.paths.delay_ns), delay_ns, atol=0.1 * SOUNDER.delay_resolution_ns)
