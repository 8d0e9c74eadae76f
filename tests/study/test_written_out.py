"""What the notebooks write out agrees with the library."""

import numpy as np
import pytest

import mpclib
from mpclib.evaluation import cramer_rao
from mpclib.study import rivals
from mpclib.study.reuse import reuse

CLEAN, SAGE, RIMAX, VIEWS, RIVALS = map(reuse, ["05_clean", "06_sage", "07_rimax", "09_multi_fov", "23_rivals"])
NOISE_POWER = CLEAN.sounder.noise_power
TEXTBOOK = mpclib.Options(model="narrowband", paths_per_round=1, noise_power=NOISE_POWER, local_noise=False)
APART = mpclib.Paths.from_db([8.3, 13.6, 21.2, 10.9], [101, 62, 125, 97], [5, -12, 18, -3], [-80, -92, -103, -120])
CLOSE = mpclib.Paths.from_db([12, 12.3, 13.1], [85, 98, 74], [0, 4, -6], [-80, -83, -90], [0, 60, 200])


@pytest.mark.parametrize(
    ("ours", "theirs", "truth"), [(CLEAN.clean, mpclib.clean, APART), (SAGE.sage, mpclib.sage, CLOSE)]
)
def test_clean_and_sage(ours, theirs, truth):
    measurement = mpclib.simulate(truth, CLEAN.sounder, "narrowband", seed=0)
    mus, alpha = ours(measurement.response.ravel(), NOISE_POWER, CLEAN.h, CLEAN.peak)
    paths, order = theirs(measurement, TEXTBOOK).paths, np.argsort(-abs(alpha))
    assert CLEAN.parameters(paths) / CLEAN.cell == pytest.approx(mus[order] / CLEAN.cell, abs=0.01)
    assert paths.amplitude == pytest.approx(alpha[order], rel=0.02)


def test_joint_steps_and_their_error_bars():
    truth = mpclib.Paths.from_db([12, 12.3], [85, 89.5], 5, [-80, -83], [0, 60])
    measurement = mpclib.simulate(truth, CLEAN.sounder, "narrowband", seed=0)
    mus = RIMAX.refine(measurement.response.ravel(), CLEAN.h, CLEAN.parameters(truth), iterations=20)
    covariance = RIMAX.error_covariance(CLEAN.h, CLEAN.parameters(truth), truth.amplitude, NOISE_POWER)
    std = np.sqrt(covariance.diagonal()).reshape(2, 5)[:, :3]
    theirs = mpclib.rimax(measurement, mpclib.Options(model="narrowband")).paths
    assert CLEAN.parameters(theirs) / std == pytest.approx(mus / std, abs=0.5)
    assert cramer_rao(truth, CLEAN.sounder, "narrowband").azimuth_std_deg == pytest.approx(std[:, 1], rel=1e-3)


def test_the_response_of_three_orientations():
    theirs = mpclib.respond(mpclib.Paths(5.3, 140.0, 10.0, amplitude=1), VIEWS.small, "narrowband").ravel()
    assert VIEWS.h([5.3, 140.0, 10.0]) == pytest.approx(theirs, abs=1e-4 * abs(theirs).max())


def test_esprit_and_nomp():
    noise = np.random.default_rng(0).normal(0, np.sqrt(RIVALS.noise_power / 2), (RIVALS.N, 2)) @ [1, 1j]
    y = RIVALS.steering(RIVALS.true_cells / RIVALS.N) @ [0.5, 1, 0.8j] + noise
    assert RIVALS.esprit(y, 3) == pytest.approx(np.sort(rivals.esprit(y, 3)[0].ravel()), abs=1e-5)
    theirs = (rivals.nomp(y, RIVALS.noise_power)[0].ravel() + 0.5) % 1 - 0.5
    assert RIVALS.nomp(y, RIVALS.noise_power) == pytest.approx(np.sort(theirs), abs=1e-5)
