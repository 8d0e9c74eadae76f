"""The joint normal equations against a Jacobian from finite differences of the calibrated sounder."""

from dataclasses import replace

import numpy as np
import pytest

from mpclib import Options, Transmitter, planar_sounder, wr28
from mpclib.estimators.corrections import BY_ELEMENT, Instrument, blocks
from mpclib.estimators.equations import linearise
from mpclib.estimators.fit import Fit
from mpclib.estimators.moves import improved
from mpclib.estimators.objective import Method, State
from mpclib.model.calibration import harmonics
from mpclib.model.geometry import direction
from mpclib.model.sounder import MODELS
from mpclib.operators.algebra import Whitener, synthesise
from mpclib.operators.steering import Steering
from mpclib.operators.synthesis import complex_normal


@pytest.mark.parametrize("whitened", [False, True])
@pytest.mark.parametrize(("model", "sent"), [*((model, 0) for model in MODELS), ("wideband", 4)])
def test_every_correction_has_the_derivative_of_its_calibration(model, sent, whitened):
    rng = np.random.default_rng(0)
    sounder = planar_sounder((4, 3), 1.2, step_mhz=100, rotation_deg=(20, 150, 260))
    if sent:
        sounder = replace(sounder, transmitter=Transmitter(rng.normal(0, 3e-3, (3, sent, 3))), time_s=[0, 1e-3])
    sounder = replace(sounder, pattern=wr28(sounder.frequency_hz))
    theta = np.array([[2.0, 40, 10, 0.05], [5.5, 200, -30, 0.03]]) * [1, 1, 1, model == "spherical"]
    theta = np.hstack([theta, [[100, 20, 50], [300, -40, -120]]]) if sent else theta
    weights = complex_normal(rng, (2, 2))
    whitener = Whitener((complex_normal(rng, (5, 5)), complex_normal(rng, (7, 7)))) if whitened else None

    def steering(corrections):
        return Steering(Instrument(sounder, corrections, echo_cells=3.3).corrected, model)

    def drawn(name, size):
        values = rng.normal(0, size * np.sqrt(blocks(sounder)[name].ceiling))
        if name == "response":
            values[1, 0] = 0  # its delay is no unknown
        return values

    # A displacement acts before the coupling, and stays when its view turns. The derivatives neglect both.
    now = {
        name: replace(one, values=drawn(name, 0.001 if name == "coupling" else 0.02))
        for name, one in blocks(sounder).items()
    }
    data = synthesise(steering(now), theta, weights) + (residual := complex_normal(rng, steering(now).shape))
    state = State(Fit(steering(now), data.astype(np.complex64)), Method(None), Options(), 20.0)
    state.move(state.add(theta), theta, weights)
    state.instrument = Instrument(sounder, now, echo_cells=3.3)
    state.whiten(whitener)
    equations = linearise(state, np.arange(2), list(now))

    dense, own = np.zeros((len(now), *equations.gradient.shape)), np.zeros((len(now), *equations.own_gradient.shape))
    columns = []
    for i, name in enumerate(now):
        change = drawn(name, 1.0)
        part = (own if name in BY_ELEMENT else dense)[i, ..., equations.places[name]]
        part[:] = change.reshape(part.shape)
        ends = [now | {name: replace(now[name], values=now[name].values + side * change)} for side in (1e-4, -1e-4)]
        high, low = (synthesise(steering(end), theta, weights, whitener) for end in ends)
        columns.append((high - low).ravel() / 2e-4)
    columns, residual = np.array(columns), whitener.apply(residual) if whitened else residual
    mixed = np.einsum("aei,ein,bn->ab", own, equations.coupling, dense)
    normal = dense @ equations.normal @ dense.T + mixed + mixed.T
    normal += np.einsum("aei,eij,bej->ab", own, equations.own_normal, own)
    gradient = dense @ equations.gradient + np.tensordot(own, equations.own_gradient)
    size = np.linalg.norm(columns, axis=1)
    expected = (columns.conj() @ columns.T).real
    assert normal / np.outer(size, size) == pytest.approx(expected / np.outer(size, size), abs=1e-2)
    assert gradient / size == pytest.approx((columns.conj() @ residual.ravel()).real / size, abs=4e-2)


def test_the_harmonics_are_orthonormal_over_the_sphere():
    sine, weight = np.polynomial.legendre.leggauss(8)
    terms = harmonics(direction(np.arange(16)[:, None] * 22.5, np.rad2deg(np.arcsin(sine))), 6)
    assert np.einsum("aei,aej,e->ij", terms, terms, weight / 32) == pytest.approx(np.eye(49), abs=1e-12)


@pytest.mark.filterwarnings("error")
def test_a_trial_with_corrections_that_has_lost_all_its_paths_raises_no_warning():
    sounder = planar_sounder(4, 0.2, rotation_deg=[0.0])
    steering = Steering(sounder, "wideband")
    noise = complex_normal(np.random.default_rng(0), steering.shape).astype(np.complex64)
    state = State(Fit(steering, noise), Method(None), Options(), 20.0)
    state.instrument = Instrument(sounder, {"elements": blocks(sounder)["elements"]})
    assert len(improved(state, white=True, new=False)) == 0
