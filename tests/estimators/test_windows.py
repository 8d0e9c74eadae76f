"""A batch within its own stretch of delay must see what the whole band shows."""

from dataclasses import replace

import numpy as np
import pytest

from mpclib import planar_sounder, wr28
from mpclib.estimators.dense import Dense
from mpclib.estimators.fit import Fit, energy
from mpclib.estimators.windows import in_batches
from mpclib.operators.algebra import Atoms, synthesise
from mpclib.operators.steering import Steering
from mpclib.operators.synthesis import complex_normal


def make_sounder(kind):
    if kind == "huge squint":
        return planar_sounder((48, 1), 0.2, centre_ghz=0.25, step_mhz=2, spacing_mm=300, rotation_deg=[0])
    grid = planar_sounder(9, 4, step_mhz=40)
    changes = {
        "pattern": {"pattern": wr28(grid.frequency_hz)},
        "missing tones": {"tone_gain": np.random.default_rng(0).random((3, 100)) > 0.02},
        "off centre": {"position_m": grid.position_m + 0.02},
    }
    return replace(grid, **changes[kind])


@pytest.mark.parametrize("whitened", [False, True])
@pytest.mark.parametrize("kind", ["pattern", "missing tones", "off centre", "huge squint"])
def test_a_part_has_the_gradient_and_the_changes_of_the_whole(kind, whitened):
    rng = np.random.default_rng(1)
    steering = Steering(make_sounder(kind), "wideband")
    theta = np.column_stack([rng.uniform(20, 25, 8) * steering.resolution[0], rng.uniform(-60, 60, (8, 2)), [0] * 8])
    weights = complex_normal(rng, (8, steering.parts))
    whitener = Dense(1.0, np.array([[0.2, 0.03, 2.0, 0.0]])).whitener(np.ones((1, 100)), None) if whitened else None
    fit = Fit(steering, synthesise(steering, theta, weights, dtype=np.complex64), whitener)
    everyone, before = fit.add(theta), energy(fit.residual)
    atoms = Atoms(steering, theta, weights, whitener)
    expected, length = atoms.correlate(fit.residual), np.sqrt(np.einsum("akak->ak", atoms.gram()).real * before)

    def work(part):
        assert part.residual.shape[-1] < 40
        correlation = Atoms(part.steering, theta, weights, part.whitener).correlate(part.residual)
        part.move(everyone, theta, weights)
        return correlation

    assert (abs(in_batches(fit, [everyone], work)[0] - expected) <= 2e-3 * length).all()
    assert energy(fit.residual) < 1e-5 * before


def test_batches_with_and_without_a_window_all_bring_their_changes_back():
    rng = np.random.default_rng(2)
    steering = Steering(make_sounder("pattern"), "wideband")
    cells = np.array([20, 22, 40, 43, 60, 61, 5, 30, 50, 75])
    theta = np.column_stack([cells * steering.resolution[0], rng.uniform(-60, 60, (10, 2)), [0] * 10])
    weights = complex_normal(rng, (10, steering.parts))
    fit = Fit(steering, synthesise(steering, theta, weights, dtype=np.complex64))
    batches = np.split(fit.add(theta), [2, 4, 6])

    def work(part):
        own = np.isin(theta[:, 0], part.theta[:, 0])
        if not own[2]:
            part.move(np.arange(len(part)), theta[own], weights[own])
        return part.residual.shape[-1] < 100

    assert in_batches(fit, batches, work) == [True, True, True, False]
    assert energy(fit.residual - synthesise(steering, theta[2:4], weights[2:4])) < 1e-5 * fit.data_energy
    np.testing.assert_array_equal(fit.weights, weights * ~np.isin(np.arange(10), [2, 3])[:, None])


@pytest.mark.parametrize("shape", [(0, 4), (3, 5), (2, 256), (3, 1225, 31)])
def test_energy_is_the_sum_of_squares_whatever_the_layout(shape):
    data = complex_normal(np.random.default_rng(0), shape).astype(np.complex64)
    for one in (data, data.T, data[..., ::2], data.real):
        assert energy(one) == pytest.approx((abs(one.astype(complex)) ** 2).sum(), rel=2e-7)
