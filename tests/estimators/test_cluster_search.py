"""The search for clusters of dense multipath."""

from dataclasses import replace

import numpy as np
import pytest

from mpclib import Measurement, Paths, planar_sounder, respond, rimax, simulate
from mpclib.estimators.clusters import ClusterFit
from mpclib.estimators.grid import search_rings
from mpclib.operators.matched_filter import Scanner
from mpclib.operators.steering import Steering
from mpclib.operators.synthesis import cluster_rays, complex_normal


def test_a_refused_cluster_leaves_its_power_to_the_white_level():
    sounder, rng = planar_sounder(6, 1.0, rotation_deg=[0.0]), np.random.default_rng(0)
    steering = Steering(sounder, "wideband")
    rays = cluster_rays(20.0, 0.0, 25.0, 20.0, 10.0, 1.0, rng, count=2000)
    residual = sounder.flatten(respond(rays, sounder) + complex_normal(rng, sounder.shape))
    fit = ClusterFit(Scanner(steering, search_rings(steering)))
    assert [len(one) for one in fit.clusters(residual, 1.0, price=15)] == [1, 1]
    none = fit.clusters(residual, 1.0, price=1e4)[1]
    after_refusal = fit.powers(none)
    fit._seed = lambda clusters: None
    fit.clusters(residual, 1.0, price=1e4)
    assert len(none) == 0 and after_refusal == pytest.approx(fit.powers(none))


def test_a_weak_cluster_on_few_scattered_elements_is_not_taken_for_paths():
    """In some draws its parameters are too uncertain to report, but the background still needs its lobe."""
    truth, false = Paths.from_db([10.0, 70.0], [200.0, 310.0], [10.0, -20.0], -85), 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        sounder = planar_sounder(4, 0.6, rotation_deg=[0.0])
        sounder = replace(sounder, position_m=sounder.wavelength_m * rng.uniform(-0.7, 0.7, (1, 20, 3)))
        rays = cluster_rays(60.0, 10.0, 15.0, 25.0, 5.0, 1e-10, rng, count=2000)
        estimate = rimax(Measurement(simulate(truth, sounder, seed=rng).response + respond(rays, sounder), sounder))
        assert abs(estimate.paths.delay_ns[:, None] - truth.delay_ns).min(axis=0).max() < 0.1
        assert len(estimate.clusters) <= 1
        false += len(estimate.paths) - len(truth)
    assert false <= 8
