"""Several paths within one resolution cell: the prior on their amplitudes, the step, and merging them."""

from dataclasses import replace

import numpy as np
import pytest

from mpclib import Paths, planar_sounder, respond, rimax, simulate
from mpclib.estimators import prior, proposal
from mpclib.estimators.batches import coupling
from mpclib.estimators.fit import Fit, energy
from mpclib.estimators.joint import refine
from mpclib.operators.algebra import Atoms
from mpclib.operators.steering import Steering
from mpclib.operators.theta import parameters

SOUNDER = planar_sounder(8, 0.64, rotation_deg=[90.0])
STEERING = Steering(SOUNDER, "wideband")
NOISE_DB = 10 * np.log10(SOUNDER.noise_power / 64**2)  # the gain of a path that equals the noise after integration


def at_cells(cells, gain_db=0.0, phase_deg=0.0):
    return Paths.from_db(20 + np.array(cells) * SOUNDER.delay_resolution_ns, 105.0, 0.0, gain_db, phase_deg)


def shrinkage(paths, snr_db=60, known=True):
    """The share of its amplitude that the prior would take from each path if it stood alone."""
    theta, weights = parameters(paths, STEERING)
    gram, count = Atoms(STEERING, theta, weights).gram(1e-9), len(paths)
    size = gram[0, :, 0].diagonal().real
    return prior.ridge(gram, weights, size * 10 ** (-snr_db / 10), np.full(count, known)) / size


def test_the_prior_leaves_a_lone_path_and_a_pair_in_phase_alone():
    assert shrinkage(at_cells([0])) == pytest.approx(0, abs=1e-8)
    assert shrinkage(at_cells([0, 0.3])) == pytest.approx(0, abs=1e-8)


def test_the_prior_holds_back_an_opposed_pair_and_three_known_paths_in_a_cell():
    assert shrinkage(at_cells([0, 0.1], phase_deg=[0, 180])).min() > 1e-6
    assert shrinkage(at_cells([0, 0.2, 0.4])).min() > 1e-6
    assert shrinkage(at_cells([0, 0.2, 0.4]), known=False) == pytest.approx(0, abs=1e-8)


def test_the_prior_fades_with_the_noise_and_never_takes_much_from_paths_in_phase():
    three = at_cells([0, 0.2, 0.4])
    np.testing.assert_allclose(shrinkage(three, 70), shrinkage(three, 60) / 10, rtol=0.01)
    assert max(shrinkage(three, snr_db).max() for snr_db in range(0, 60, 10)) < 0.03


@pytest.mark.parametrize("seed", range(5))
def test_a_cluster_converges_from_a_rough_start(seed):
    rng = np.random.default_rng(seed)
    delay_ns = 20 + np.arange(5) * 0.7 * SOUNDER.delay_resolution_ns
    truth = Paths.from_db(delay_ns, rng.uniform(95, 115, 5), 0.0, rng.uniform(-20, 0, 5), rng.uniform(0, 360, 5))
    fit = Fit(STEERING, respond(truth, SOUNDER).reshape(STEERING.shape).astype(np.complex64))
    theta, weights = parameters(truth, STEERING)
    start = theta + np.pad(rng.normal(0, [0.15, 2, 2], (5, 3)), ((0, 0), (0, 1)))
    fit.move(fit.add(start), start, weights)
    refine(fit, np.arange(5), np.full(5, 1e-9), 1.0, steps=20)
    assert energy(fit.residual) < 1e-7 * fit.data_energy
    np.testing.assert_allclose(np.sort(fit.theta[:, 0]), delay_ns, atol=1e-3)


@pytest.mark.parametrize("snr_db", [50, 90, 100])
@pytest.mark.parametrize("pieces", [2, 3, 4])
def test_a_strong_path_in_coincident_pieces_comes_back_as_one(snr_db, pieces):
    start = at_cells(np.arange(pieces) * 1e-4, NOISE_DB + snr_db - 20 * np.log10(pieces))
    paths = rimax(simulate(at_cells([0], NOISE_DB + snr_db), SOUNDER), start=start).paths
    assert paths.gain_db == pytest.approx([NOISE_DB + snr_db], abs=0.1)


def test_remembering_the_probes_for_splits_changes_no_path(monkeypatch):
    rng = np.random.default_rng(0)
    gain_db, phase_deg = NOISE_DB + rng.uniform(20, 60, 30), rng.uniform(0, 360, 30)
    truth = Paths.from_db(rng.uniform(10, 40, 30), rng.uniform(60, 120, 30), 0.0, gain_db, phase_deg)
    measurement, splits = simulate(truth, SOUNDER), proposal.Proposer._splits
    remembering = rimax(measurement).paths

    def forgetful(self, state, chosen):
        self._probed.clear()
        return splits(self, state, chosen)

    monkeypatch.setattr(proposal.Proposer, "_splits", forgetful)
    np.testing.assert_allclose(rimax(measurement).paths.delay_ns, remembering.delay_ns, atol=1e-3)


@pytest.mark.parametrize(("spacing", "azimuth_deg"), [(1, [20, 160]), (2, [60, 120]), (1, [70, 110]), (1, [45, 150])])
def test_paths_couple_through_a_grating_lobe_as_their_atoms_do(spacing, azimuth_deg):
    steering = Steering(replace(SOUNDER, position_m=spacing * SOUNDER.position_m), "narrowband")
    theta, weights = parameters(Paths.from_db(20.0, azimuth_deg, 0.0, 0.0), steering)
    gram = abs(Atoms(steering, theta, weights, slopes=False).gram(1e-9)[0, :, 0])
    correlation = gram[0, 1] / np.sqrt(gram[0, 0] * gram[1, 1])
    envelope = coupling(steering, theta)[0, 1]
    assert envelope > correlation - 1e-6
    assert (envelope == 1) == (correlation > 0.5)
