"""The factored algebra against a plain sum over paths, elements and tones, and against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpclib import Paths, Sounder, planar_sounder, respond, wr28
from mpclib.evaluation.bounds import cramer_rao
from mpclib.model.geometry import circular_positions
from mpclib.model.sounder import MODELS
from mpclib.operators.algebra import Atoms, Whitener, synthesise
from mpclib.operators.fisher import large_inverse, normal_matrix, real_columns
from mpclib.operators.matched_filter import Scanner
from mpclib.operators.steering import Steering
from mpclib.operators.synthesis import complex_normal
from mpclib.operators.theta import parameters

C = 299_792_458.0


def plain_sum(theta, weights, sounder, model):
    f, total = sounder.frequency_hz, np.zeros(sounder.shape, complex)
    fc = (f[0] + f[-1]) / 2
    for (delay_ns, az, el, curvature), weight in zip(theta, weights, strict=True):
        a, e = np.deg2rad([az, el])
        u = np.array([np.cos(a) * np.cos(e), np.sin(a) * np.cos(e), np.sin(e)])
        for view, p in enumerate(sounder.position_m):
            lead, spreading = p @ u, np.ones(p.shape[:-1])
            if model == "spherical":
                r = np.linalg.norm(u / curvature - p, axis=-1)
                lead, spreading = 1 / curvature - r, 1 / curvature / r
            steer = spreading[..., None] * np.exp(
                2j * np.pi * lead[..., None] * (fc if model == "narrowband" else f) / C
            )
            pattern = weight @ sounder.pattern.gain(az - sounder.rotation_deg[view], el, f)
            total[view] += pattern * np.exp(-2e-9j * np.pi * (f - fc) * delay_ns) * steer
    return total if sounder.element_gain is None else total * sounder.element_gain[..., None]


def make_sounder(kind):
    rng = np.random.default_rng(1)
    grid = planar_sounder((5, 4), 2.4, step_mhz=100, rotation_deg=(20, 170))
    if kind == "isotropic":
        return grid
    grid = replace(grid, pattern=wr28(grid.frequency_hz))
    flat = grid.position_m.reshape(2, -1, 3)
    changes = {
        "grid": {},
        "shuffled": {"position_m": rng.permuted(flat.view("f8,f8,f8"), axis=1).view(float)},
        "missing": {"position_m": np.delete(flat, [3, 7, 8], axis=1)},
        "uneven": {"position_m": np.delete(grid.position_m, 1, axis=1)},
        "off centre": {"position_m": flat + np.array([[[0.02, -0.01, 0.03]], [[0.0, 0.04, 0.0]]])},
        "jittered": {"position_m": rng.normal(flat, 5e-5)},
        "gains": {"element_gain": 1 + 0.3 * complex_normal(rng, (5, 4))},
        "ring": {"position_m": circular_positions(12, 0.01), "rotation_deg": [0.0]},
    }
    return replace(grid, **changes[kind])


KINDS = ["isotropic", "grid", "shuffled", "missing", "uneven", "off centre", "jittered", "gains", "ring"]


def random_paths(rng, count=3):
    return Paths(
        rng.uniform(0, 12, count),
        rng.uniform(0, 360, count),
        rng.uniform(-80, 80, count),
        complex_normal(rng, (count,)),
        complex_normal(rng, (count,)),
        rng.uniform(0.2, 2, count),
    )


def numerical_jacobian(theta, weights, sounder, model):
    """Columns in the order (parameters, K)."""
    columns = []
    values = np.hstack([np.ascontiguousarray(weights).view(float), theta])
    split = 2 * weights.shape[1]
    for i in range(split + 3 + (model == "spherical")):
        for row in values:
            ends = [(row + sign * 1e-4 * np.eye(len(row))[i])[None] for sign in (1, -1)]
            high, low = (plain_sum(x[:, split:], x[:, :split].copy().view(complex), sounder, model) for x in ends)
            columns.append((high - low).ravel() / 2e-4)
    return np.array(columns).T


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("kind", KINDS)
def test_synthesis_gram_and_gradient_match_brute_force(kind, model):
    rng = np.random.default_rng(2)
    sounder, paths = make_sounder(kind), random_paths(rng)
    steering = Steering(sounder, model)
    theta, weights = parameters(paths, steering)
    np.testing.assert_allclose(respond(paths, sounder, model), plain_sum(theta, weights, sounder, model), atol=1e-9)

    jacobian = numerical_jacobian(theta, weights, sounder, model)
    length = np.linalg.norm(jacobian, axis=0)
    atoms = Atoms(steering, theta, weights)
    error = normal_matrix(atoms, atoms.gram(), weights) - (jacobian.conj().T @ jacobian).real
    assert abs(error / np.outer(length, length)).max() < 1e-5

    data = complex_normal(rng, (len(sounder.rotation_deg), steering.offset_m.shape[1], sounder.shape[-1]))
    correlation = atoms.correlate(data)
    column, factor = real_columns(atoms, weights, len(correlation))
    error = (factor.conj() * correlation[column]).ravel() - jacobian.conj().T @ data.ravel()
    assert abs(error / length).max() < 1e-4


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("kind", ["shuffled", "gains"])
def test_whitening_and_beams_are_applied_to_the_atoms(kind, model):
    rng = np.random.default_rng(3)
    sounder, paths = make_sounder(kind), random_paths(rng)
    steering = Steering(sounder, model, beams=np.array([[0, 3, 7, 19], [1, 2, 3, 11]]))
    theta, weights = parameters(paths, steering)
    whitener = Whitener((complex_normal(rng, (24, 10)),))
    plain = plain_sum(theta, weights, sounder, model).reshape(2, 20, 24)
    expected = steering.to_beams(plain) @ whitener.blocks[0]
    np.testing.assert_allclose(synthesise(steering, theta, weights, whitener), expected, atol=1e-8)
    data = complex_normal(rng, expected.shape)
    correlation = Atoms(steering, theta, weights, whitener, slopes=False).correlate(data)
    assert np.vdot(weights.T, correlation) == pytest.approx(np.vdot(expected, data))


@pytest.mark.parametrize("size", [3, 18])  # the columns are written out, and paired node by node
def test_the_gram_matrix_is_exact_under_squint_and_whitening(monkeypatch, size):
    monkeypatch.setattr("mpclib.operators.algebra._TASK_SAMPLES", 1)  # written-out columns then come in halves
    rng = np.random.default_rng(4)
    sounder = planar_sounder(size, 0.8, step_mhz=100, rotation_deg=[20.0])
    steering, whitener = Steering(sounder, "wideband"), Whitener((complex_normal(rng, (8, 8)),))
    theta, weights = parameters(random_paths(rng), steering)
    atoms = Atoms(steering, theta, weights, whitener)
    gram = atoms.gram()
    for k in range(len(theta)):
        atom = plain_sum(theta[[k]], np.ones((1, 1)), sounder, "wideband").reshape(1, -1, 8) @ whitener.blocks[0]
        np.testing.assert_allclose(gram[:, :, 0, k], atoms.correlate(atom), atol=1e-7 * size**2)
    np.testing.assert_allclose(gram, gram.transpose(2, 3, 0, 1).conj(), atol=1e-7)


@given(st.integers(1, 6), st.integers(1, 6), st.integers(2, 30), st.floats(1, 400), st.integers(0, 1000))
def test_wideband_synthesis_holds_at_any_size_and_fractional_bandwidth(across, up, tones, step_mhz, seed):
    rng = np.random.default_rng(seed)
    sounder = planar_sounder(
        (across, up), tones * step_mhz / 1e3, centre_ghz=7, step_mhz=step_mhz, spacing_mm=20, rotation_deg=[seed]
    )
    paths = random_paths(rng)
    expected = plain_sum(*parameters(paths, Steering(sounder, "wideband")), sounder, "wideband")
    np.testing.assert_allclose(respond(paths, sounder), expected, atol=1e-8)


def test_only_an_exact_grid_takes_the_fast_route():
    fast = {kind for kind in KINDS if Steering(make_sounder(kind), "wideband").grid is not None}
    assert fast == set(KINDS) - {"jittered", "ring"}
    assert make_sounder("jittered").position_m.shape == (2, 20, 3)
    assert Steering(make_sounder("jittered"), "wideband").layout.lattice.shape == (5, 4)


def test_the_bound_for_one_path_has_its_closed_form():
    sounder = planar_sounder((8, 6), 0.4, rotation_deg=[0])
    bound = cramer_rao(Paths.from_db(10, 0, 0, -100), sounder, "narrowband")
    snr = 1e-10 * 8 * 6 * 40 / sounder.noise_power

    def cycles(count):
        return np.sqrt(6 / (snr * (count**2 - 1))) / (2 * np.pi)

    per_cycle_deg = np.rad2deg(sounder.wavelength_m / 3.75e-3)
    assert bound.delay_std_ns == pytest.approx(100 * cycles(40))
    assert bound.azimuth_std_deg == pytest.approx(per_cycle_deg * cycles(8))
    assert bound.elevation_std_deg == pytest.approx(per_cycle_deg * cycles(6))
    assert bound.gain_std_db == pytest.approx(20 / np.log(10) / np.sqrt(2 * snr))


def test_no_paths_give_no_response():
    sounder = Sounder([1e9, 2e9], np.zeros((1, 1, 3)), [0])
    assert not respond(Paths.from_db([], [], [], []), sounder).any()
    assert not respond(Paths.from_db([], [], [], []), make_sounder("grid")).any()


@pytest.mark.parametrize("model", MODELS)
def test_the_shares_of_a_correlation_are_those_of_masked_data(model):
    rng = np.random.default_rng(5)
    sounder = replace(make_sounder("gains"), tone_gain=complex_normal(rng, (2, 24)))
    steering, paths = Steering(sounder, model), random_paths(rng)
    atoms, data = Atoms(steering, *parameters(paths, steering)), complex_normal(rng, (2, 20, 24))
    flat = respond(paths, replace(sounder, tone_gain=None), model)
    assert respond(paths, sounder, model) == pytest.approx(flat * sounder.tone_gain[:, None, None])

    def only(*index):
        masked = np.zeros_like(data)
        masked[index] = data[index]
        return pytest.approx(atoms.correlate(masked))

    assert atoms.correlate_by_view(data)[1] == only(1)
    assert atoms.correlate_along(data)[1, ..., 7] == only(1, 7)
    assert atoms.correlate_along(data, tones=True)[0, ..., 5] == only(0, slice(None), 5)


def test_a_rough_gram_matrix_follows_gains_that_are_nearly_alike():
    rng, sounder = np.random.default_rng(5), make_sounder("grid")
    gain = np.array([3, 0.5])[:, None, None] * (1 + 0.05 * rng.normal(size=(5, 4))) * np.exp(6j * rng.random((5, 4)))
    steering = Steering(replace(sounder, element_gain=gain), "narrowband")
    atoms = Atoms(steering, *parameters(random_paths(rng), steering))
    rough, exact = (atoms.gram(tolerance).reshape(15, 15) for tolerance in (0.3, 1e-11))
    length = np.sqrt(exact.diagonal().real)
    assert 0 < abs((rough - exact) / np.outer(length, length)).max() < 0.05


def test_the_map_for_curved_waves_follows_views_a_little_off_the_origin():
    grid = planar_sounder(8, 0.1)
    sounder = replace(grid, position_m=grid.position_m + np.random.default_rng(6).normal(0, 3e-3, (3, 1, 1, 3)))
    response = sounder.flatten(respond(Paths.from_db(0, 150, 20, 0, distance_m=0.5), sounder, "spherical"))
    scanner = Scanner(Steering(sounder, "spherical"), [(np.array([150.0]), 20.0)])
    assert scanner.power(response, 2.0)[0, 0] == pytest.approx((abs(response) ** 2).sum(), rel=0.01)


@pytest.mark.parametrize("change", ["tone_gain", "element_gain", "position_m", "rotation_deg", "model"])
@pytest.mark.parametrize("on_grid", [False, True])
def test_a_map_that_follows_a_correction_is_that_of_the_corrected_sounder(change, on_grid):
    rng, sounder = np.random.default_rng(8), planar_sounder(4, 0.2)
    jitter_m = rng.normal(0, 2e-3, sounder.position_m.shape)
    sounder = sounder if on_grid else replace(sounder, position_m=sounder.position_m + jitter_m)
    changes = {
        "tone_gain": complex_normal(rng, (3, 20)),
        "element_gain": complex_normal(rng, (3, 4, 4)),
        "position_m": sounder.position_m * 1.1,
        "rotation_deg": sounder.rotation_deg + 5,
    }
    data, rings = complex_normal(rng, (3, 16, 20)), [(np.arange(0.0, 360, 30), 20.0)]
    scanner = Scanner(Steering(sounder, "wideband"), rings)
    scanner.power(data, 2.0)
    steering = Steering(sounder, "spherical")
    if change != "model":
        steering = Steering(replace(sounder, **{change: changes[change]}), "wideband")
    np.testing.assert_array_equal(
        scanner.following(steering).power(data, 2.0), Scanner(steering, rings).power(data, 2.0)
    )


@pytest.mark.parametrize("whitened", [False, True])
@pytest.mark.parametrize("kind", ["grid", "shuffled", "missing", "uneven", "off centre", "gains"])
def test_many_paths_on_a_grid_give_what_they_give_one_by_one(kind, whitened):
    rng = np.random.default_rng(7)
    steering = Steering(make_sounder(kind), "wideband")
    theta, weights = parameters(random_paths(rng, 30), steering)
    whitener = Whitener((complex_normal(rng, (24, 10)),)) if whitened else None
    each = [(steering, theta[[k]], weights[[k]], whitener) for k in range(30)]
    total = synthesise(steering, theta, weights, whitener)
    np.testing.assert_allclose(total, sum(synthesise(*one) for one in each), atol=1e-8)
    data = complex_normal(rng, total.shape)
    expected = np.hstack([Atoms(*one).correlate(data) for one in each])
    np.testing.assert_allclose(Atoms(steering, theta, weights, whitener).correlate(data), expected, atol=1e-7)


@pytest.mark.parametrize("spacing_mm", [4, 25])  # the second has grating lobes
def test_a_rough_gram_matrix_of_a_crowded_cluster_is_right_in_every_direction(spacing_mm):
    rng = np.random.default_rng(8)
    steering = Steering(planar_sounder(24, 2, step_mhz=50, spacing_mm=spacing_mm, rotation_deg=[0]), "wideband")
    theta = np.pad(rng.normal(size=(16, 3)), ((0, 0), (0, 1))) * steering.resolution
    theta[8:, 1] += np.rad2deg(np.arcsin(steering.sounder.wavelength_m / 25e-3))
    atoms = Atoms(steering, theta, np.ones((16, 1)))
    rough, exact = (atoms.gram(tolerance).reshape(64, 64) for tolerance in (0.3, 1e-11))
    assert abs(np.linalg.eigvals(np.linalg.solve(exact, rough)) - 1).max() < 0.1


def test_a_rough_gram_matrix_keeps_the_squint_of_a_path_that_the_whitener_removes():
    sounder = planar_sounder((16, 4), 0.4, rotation_deg=[90.0])
    steering, path = Steering(sounder, "wideband"), Paths.from_db(20.0, 140.0, 0.0, 0.0)
    assert len(steering.nodes(0.3)[0]) == 1
    spectrum = np.exp(-2e-9j * np.pi * 20.0 * steering.tone_offset_hz) / np.sqrt(steering.shape[2])
    notch = np.eye(len(spectrum)) - 0.99 * np.outer(spectrum.conj(), spectrum)
    gram = Atoms(steering, *parameters(path, steering), Whitener((notch,))).gram(0.3)
    assert gram[0, 0, 0, 0] == pytest.approx(np.linalg.norm(respond(path, sounder) @ notch) ** 2, rel=0.05)


@pytest.mark.parametrize("size", [7, 201, 450])
def test_a_large_inverse_keeps_its_digits_whatever_the_units(size):
    rng = np.random.default_rng(size)
    axes, values = np.linalg.qr(rng.normal(size=(size, size)))[0], np.logspace(-7, 0, size)
    units = np.outer(*[10 ** rng.uniform(-6, 6, size)] * 2)
    expected = axes / values @ axes.T
    found = large_inverse(axes * values @ axes.T * units) * units
    np.testing.assert_allclose(found, expected, atol=1e-5 * abs(expected).max())
