"""One objective decides: on flawed sounders, in dense multipath, and on noise alone."""

import os
import subprocess
import sys
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from mpclib import (
    Calibration,
    Impairments,
    Measurement,
    Options,
    Paths,
    Transmitter,
    paper_sounder,
    planar_sounder,
    respond,
    rimax,
    simulate,
)
from mpclib.estimators import laws
from mpclib.estimators.algorithms import RIMAX
from mpclib.estimators.alternatives import Alternatives
from mpclib.estimators.background import Background
from mpclib.estimators.calibrate import calibrate
from mpclib.estimators.corrections import blocks
from mpclib.estimators.dense import Dense
from mpclib.estimators.diagnosis import diagnose
from mpclib.estimators.equations import linearise
from mpclib.estimators.loop import Loop
from mpclib.estimators.moves import echoes, improved, polished, weak, without
from mpclib.estimators.objective import State
from mpclib.estimators.pipeline import as_array
from mpclib.estimators.posterior import solve
from mpclib.estimators.refit import fit_background
from mpclib.evaluation import associate
from mpclib.model.orientation import view_axes
from mpclib.operators.synthesis import cluster_rays, dense_multipath
from mpclib.operators.theta import to_paths
from mpclib.scenes import room_paths

SOUNDER = planar_sounder(8, 0.6, rotation_deg=[90.0])
FLAWS = {
    "none": Impairments(),
    "positions": Impairments(position_error_m=2e-4),
    "bow": Impairments(bow_m=5e-4),
    "coupling": Impairments(coupling_share=0.1),
    "cables": Impairments(element_delay_ns=0.05),
    "ripple and gains": Impairments(ripple_db=1.0, element_error=0.1),
}


def scene(seed):
    rng = np.random.default_rng(seed)
    delay_ns = np.linspace(10, 70, 6) + rng.uniform(-3, 3, 6)
    angles_deg = rng.uniform(50, 130, 6), rng.uniform(-30, 30, 6)
    return Paths.from_db(delay_ns, *angles_deg, np.linspace(-80, -95, 6), rng.uniform(0, 360, 6))


def assert_exact(truth, estimate):
    pairs = associate(truth, estimate.paths, SOUNDER)
    assert (pairs.missed, pairs.false) == (0, 0)
    assert all(after.objective < before.objective for before, after in pairwise(estimate.history))
    assert estimate.history[-1].paths == len(estimate.paths) and estimate.stop == "noise floor"


@pytest.mark.parametrize("seed, flaw", list(enumerate(FLAWS)))
def test_a_flaw_goes_into_the_calibration_and_every_move_lowers_the_objective(seed, flaw):
    estimate = rimax(simulate(scene(seed), SOUNDER, seed=seed, impairments=FLAWS[flaw]))
    assert_exact(scene(seed), estimate)
    assert (estimate.calibration is None) == (flaw == "none")
    assert any(one.move == "instrument" for one in estimate.history) == (flaw != "none")


@pytest.mark.parametrize("seed", range(3))
def test_a_tail_is_background_and_draws_no_warning_of_a_misfit(seed):
    tail = dense_multipath(SOUNDER, 10.0, 15.0, 1e-9, np.random.default_rng(seed))
    estimate = rimax(Measurement(simulate(scene(seed), SOUNDER, seed=seed).response + tail, SOUNDER))
    assert_exact(scene(seed), estimate)
    assert estimate.background == ("delay",) and estimate.calibration is None
    assert not any("above the noise" in warning for warning in estimate.warnings)


def test_a_tail_from_one_side_gets_directions_unless_the_papers_model_is_asked_for():
    rays = cluster_rays(110.0, 5.0, 15.0, 25.0, 10.0, 1e-10, np.random.default_rng(0), count=5000)
    measurement = Measurement(simulate(scene(7), SOUNDER).response + respond(rays, SOUNDER), SOUNDER)
    estimate = rimax(measurement)
    assert_exact(scene(7), estimate)
    assert "angle" in estimate.background
    assert "angle" not in rimax(measurement, Options(dmc="delay", max_paths=10)).background


@pytest.mark.parametrize("kind", ["plain", "mimo", "moving"])
def test_noise_alone_rarely_gives_a_path(kind):
    """At a rate of 1%, four alarms or more in 60 runs have a chance of 0.3%."""
    sounder = planar_sounder(4, 0.2, rotation_deg=[90.0])
    if kind == "mimo":
        sounder = replace(sounder, transmitter=Transmitter(sounder.position_m[:, 0], sounder.rotation_deg))
    if kind == "moving":
        sounder = replace(sounder, time_s=1e-3 * np.arange(6))
    nothing = scene(0)[:0]
    assert sum(len(rimax(simulate(nothing, sounder, seed=seed)).paths) > 0 for seed in range(60)) < 4


def test_a_trial_that_is_refused_leaves_nothing_in_the_result(monkeypatch):
    accept = Loop._accept

    def refusing(loop, trial, move, forced=False):
        return move != "instrument" and accept(loop, trial, move, forced)

    monkeypatch.setattr(Loop, "_accept", refusing)
    estimate = rimax(simulate(scene(1), SOUNDER, impairments=FLAWS["positions"]), Options(max_paths=8))
    assert estimate.calibration is None
    assert not any(rejection.rule == "instrument" for rejection in estimate.rejections)


def test_a_calibrating_run_gives_the_same_bytes_under_any_hash_seed():
    program = """
import mpclib
truth = mpclib.Paths.from_db([10.0, 30.0, 55.0], [70.0, 95.0, 120.0], 5.0, [-80, -85, -90])
flaws = mpclib.Impairments(element_error=0.1, ripple_db=1.0)
found = mpclib.rimax(mpclib.simulate(truth, mpclib.paper_sounder(5, 0.3), impairments=flaws))
assert found.calibration is not None
print(found.paths.delay_ns.tobytes().hex(), found.paths.delay_std_ns.tobytes().hex())
"""
    outputs = {
        subprocess.check_output([sys.executable, "-c", program], env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "123"
    }
    assert len(outputs) == 1


@pytest.mark.parametrize("seed", [4, 7])
def test_elements_with_patterns_of_their_own_give_no_path_even_if_a_swap_spends_its_budget(monkeypatch, seed):
    """Many weak paths can absorb this misfit, and it takes more than one swap to be rid of them."""
    monkeypatch.setattr("mpclib.estimators.loop.BUDGET", 2)
    rng = np.random.default_rng(seed)
    line = planar_sounder((8, 1), 1.0, rotation_deg=[0.0])
    gain_db = 10 * np.log10(line.noise_power) + rng.uniform(15, 45, 14)
    truth = Paths.from_db(np.linspace(8, 70, 14), rng.uniform(-55, 55, 14), 0, gain_db, rng.uniform(0, 360, 14))
    response = simulate(truth[:0], line, seed=rng).response
    for k in range(len(truth)):
        response += respond(truth[[k]], line) * (1 + rng.normal(0, 0.035, (*line.shape[:-1], 1, 2)) @ [1, 1j])
    estimate = rimax(Measurement(response, line))
    pairing = associate(truth, estimate.paths, line)
    assert (pairing.matched, pairing.false) == (14, 0)
    assert "misfit" in estimate.background


def test_a_cap_that_the_samples_never_let_the_list_reach_is_not_given_as_the_reason(monkeypatch):
    monkeypatch.setattr("mpclib.estimators.objective._SAMPLES_PER_PATH", np.prod(SOUNDER.shape) // 4)
    estimate = rimax(simulate(scene(0), SOUNDER), Options(max_paths=5))
    assert (len(estimate.paths), estimate.stop) == (4, "budget")


@pytest.mark.parametrize("seed", [0, 2, 5])
def test_a_list_that_pieces_of_a_cluster_have_filled_is_still_doubted(monkeypatch, seed):
    """The samples allow ten paths here. Unlike a user's cap, that limit is no sign that true paths are left out."""
    monkeypatch.setattr("mpclib.estimators.objective._SAMPLES_PER_PATH", 32)
    rng = np.random.default_rng(seed)
    line = planar_sounder((4, 1), 0.8, rotation_deg=[0.0])
    azimuth_deg, gain_db = rng.uniform(-55, 55, 4), 10 * np.log10(line.noise_power) + rng.uniform(50, 60, 4)
    truth = Paths.from_db(np.linspace(8, 70, 4), azimuth_deg, 0, gain_db, rng.uniform(0, 360, 4))
    rays = cluster_rays(20.0, 0.0, 10.0, 8.0, 40.0, 1e4 * line.noise_power, rng, count=2000)
    estimate = rimax(Measurement(simulate(truth, line, seed=rng).response + respond(rays, line), line))
    pairing = associate(truth, estimate.paths, line)
    assert max(one.paths for one in estimate.history) == 10 and estimate.stop == "noise floor"
    assert pairing.matched == 4 and pairing.false <= 2


def settled(truth, measurement):
    """The state of RiMAX once it has fitted these paths, and no others."""
    return as_array(RIMAX, truth, None, measurement, Options(calibrate=False, max_paths=len(truth)))[1]


def test_no_other_law_promises_anything_for_a_very_strong_plane_wave():
    sounder = planar_sounder(24, 2.0, step_mhz=40, rotation_deg=[90.0])
    truth = Paths.from_db(10.0, 130.0, 25.0, -55.0)
    promised = laws.promises(settled(truth, simulate(truth, sounder)))
    assert set(promised) == {"narrowband", "spherical"} and max(gain for gain, _ in promised.values()) < 0


@pytest.mark.parametrize(("slack", "expected_ns"), [(0.0, [22.5, 60.0]), (0.002, [60.0])])
def test_a_candidate_beside_a_strong_path_waits_until_the_corrections_have_settled(slack, expected_ns):
    truth = Paths.from_db([20.0, 22.5, 60.0], [100, 100, 60], 0.0, [-70, -108, -108])
    state = settled(truth[:1], simulate(truth, SOUNDER))
    state.whiten(None)
    state.measure()
    state.most, state.instrument = 20, replace(state.instrument, slack=slack * state.data_energy)
    Loop(state, None).proposer.propose(state)
    np.testing.assert_allclose(np.sort(state.theta[state.fresh, 0]), expected_ns, atol=0.5)


@pytest.mark.parametrize(("names", "expected_ns"), [([], [45.0, 60.0]), (["response"], [60.0])])
def test_a_late_candidate_from_a_strong_paths_direction_waits_for_an_unsettled_response(names, expected_ns):
    truth = Paths.from_db([20.0, 45.0, 60.0], [100, 100, 40], 0.0, [-70, -108, -100])
    state = settled(truth[:1], simulate(truth, SOUNDER))
    state.whiten(None)
    state.measure()
    corrections = {name: blocks(state.instrument.stated)[name] for name in names}
    state.most = 20
    state.instrument = replace(state.instrument, corrections=corrections, slack=0.002 * state.data_energy)
    Loop(state, None).proposer.propose(state)
    np.testing.assert_allclose(np.sort(state.theta[state.fresh, 0]), expected_ns, atol=0.5)


def test_paths_outside_the_joint_step_do_not_hold_a_slope_of_the_elements_phases(monkeypatch):
    """The slope turns every path by half a degree, and only the beams' squint shows that."""
    monkeypatch.setattr("mpclib.estimators.calibrate.BATCH", 3)
    sounder = planar_sounder((16, 4), 2.0, step_mhz=40, rotation_deg=[90.0])
    truth = Paths.from_db(np.linspace(2, 22, 8), np.linspace(70, 110, 8), 0.0, np.linspace(-40, -50, 8))
    slope = np.exp(0.02j * (np.arange(16) - 7.5))[None, :, None] * np.ones((1, 16, 4))
    measurement = Measurement(simulate(truth, replace(sounder, element_gain=slope)).response, sounder)
    state = settled(truth, measurement)

    def error_deg():
        return abs(np.mean(np.sort(state.theta[:, 1]) - truth.azimuth_deg))

    state.whiten(None)
    state.measure()
    assert len(state) == len(truth) and error_deg() > 0.4
    state.instrument = replace(state.instrument, corrections={"elements": blocks(state.instrument.stated)["elements"]})
    calibrate(state)
    assert error_deg() < 0.05


def long_list():
    """Twelve paths, of which the last two come from exactly the directions of the first two."""
    azimuth_deg = [*np.linspace(50, 130, 10), 50, 50 + 80 / 9]
    truth = Paths.from_db(np.linspace(5, 90, 12), azimuth_deg, 0.0, -40 - 2.0 * np.arange(12))
    state = settled(truth, simulate(truth, SOUNDER))
    state.whiten(None)
    state.measure()
    state.calibrates = True
    return state


@pytest.mark.parametrize(("costly_channels", "expected"), [(1000, [10, 11]), (10, [10])])
def test_a_costly_list_suspects_only_the_strongest_paths_echoes(monkeypatch, costly_channels, expected):
    state = long_list()
    monkeypatch.setattr("mpclib.estimators.batches._COSTLY_CHANNELS", costly_channels)
    assert np.flatnonzero(echoes(state)).tolist() == expected


@pytest.mark.parametrize(("error", "steps"), [(0.0, 0), (0.5, 1)])
def test_a_costly_list_calibrates_when_fresh_paths_explain_little_of_a_large_residual(monkeypatch, error, steps):
    state, taken = long_list(), []
    monkeypatch.setattr("mpclib.estimators.batches._COSTLY_CHANNELS", 10)
    monkeypatch.setattr("mpclib.estimators.moves.calibrate", lambda *_: taken.append(1))
    monkeypatch.setattr("mpclib.estimators.moves._SLIGHT", np.inf)
    gains = np.exp(1j * error * np.random.default_rng(0).normal(size=(1, 64, 1)))
    state.data = (state.data * gains).astype(np.complex64)
    state.use(replace(state.instrument, corrections={"elements": blocks(state.instrument.stated)["elements"]}))
    state.fresh[-1] = True
    improved(state, white=True)
    assert len(taken) == steps


def test_a_costly_lists_residual_is_exact_after_a_few_changes_and_synthesises_only_those(monkeypatch):
    state, counts, exact = long_list(), [], State._sum
    monkeypatch.setattr("mpclib.estimators.batches._COSTLY_CHANNELS", 10)
    state.move(state.add(state.theta[[0]]), state.theta[[0]], state.weights[[0]])  # a twin
    state.steer(replace(state.steering))
    monkeypatch.setattr(State, "_sum", lambda fit, *paths: counts.append(len(paths[0])) or exact(fit, *paths))
    state.move(np.array([3]), state.theta[[3]] + [0.5, 2, 0, 0], state.weights[[3]])
    state.move(np.array([5]), state.theta[[5]], 1j * state.weights[[5]])
    state.remove(np.arange(13) == 12)
    model = respond(to_paths(state.steering, state.theta, state.weights), SOUNDER).reshape(state.data.shape)
    np.testing.assert_allclose(state.plain_residual(), state.data - model, atol=1e-4 * abs(model).max())
    assert counts == [4]


@pytest.mark.parametrize(("share", "postponed"), [(0.5, True), (1.0, False)])
def test_a_synthesis_is_postponed_only_while_the_residual_has_not_fallen_far(share, postponed):
    state = long_list()
    weights, state.weights = state.weights, 0 * state.weights
    state.steer(state.steering)
    state.move(state.everyone, state.theta, share * weights)
    state.postpone_synthesis()
    assert (state.plain_residual() is state.residual) == postponed


@pytest.mark.parametrize(
    ("fresh", "strict", "separation", "kept"),
    [(11, False, None, True), (5, False, None, False), (11, True, None, False), (11, False, 0.5, False)],
)
def test_only_a_costly_round_without_rules_keeps_a_needless_path(monkeypatch, fresh, strict, separation, kept):
    state = long_list()
    monkeypatch.setattr("mpclib.estimators.batches._COSTLY_CHANNELS", 10)
    state.options = replace(state.options, min_separation=separation)
    state.add(np.array([[97.0, 120.0, 40.0, 0.0]]))
    state.fresh[-fresh:] = True
    assert len(improved(state, white=True, strict=strict)) == 12 + kept


def test_a_costly_lists_last_search_splits_paths_beside_a_peak_that_pays(monkeypatch):
    truth = Paths.from_db([20.0, 20.3, 70.0], [100.0, 100.0, 60.0], 0.0, [-85.0, -85.0, -100.0])
    for last, expected in ((False, 1), (True, 2)):
        state = settled(truth[:1], simulate(truth, SOUNDER))
        state.whiten(None)
        state.measure()
        state.most, proposer = 20, Loop(state, None).proposer
        monkeypatch.setattr(proposer.search, "candidates", lambda *_: np.array([[70.0, 60.0, 0.0, 0.0]]))
        proposer.propose(state, last)
        assert state.fresh.sum() == expected


@pytest.mark.parametrize(("rival_share", "steps"), [(1, 0), (1.5, 1)])
def test_a_costly_round_steps_first_if_its_best_candidate_waits_for_that(monkeypatch, rival_share, steps):
    state = long_list()
    monkeypatch.setattr("mpclib.estimators.batches._COSTLY_CHANNELS", 10)
    state.calibrates = state.chooses_law = False
    proposed = state.saved()
    proposed.fresh[1:] = True
    rival = rival_share * proposed.energies[1:].max()
    state.instrument = replace(state.instrument, slack=3 * rival)
    assert len(list(Alternatives(state).trials(state, proposed, rival))) == steps


def test_polishing_fits_the_paths_that_moved_and_no_others():
    before = long_list()
    state = before.saved()
    state.move(np.array([3]), state.theta[[3]] + [0.05, 0.2, 0, 0], state.weights[[3]])
    after = polished(state, before)
    np.testing.assert_allclose(after.theta[3], before.theta[3], atol=2e-3)
    np.testing.assert_array_equal(np.delete(after.theta, 3, axis=0), np.delete(before.theta, 3, axis=0))


def test_no_swap_starts_on_a_list_that_would_take_too_long(monkeypatch):
    truth, started = scene(0), []
    measurement = simulate(truth, SOUNDER)
    loop = Loop(settled(truth, measurement), None)
    monkeypatch.setattr("mpclib.estimators.loop.without", lambda *given: started.append(1) or without(*given))
    for limit in (0.9, 9):
        monkeypatch.setattr("mpclib.estimators.loop._LARGEST_SWAP", limit * len(truth) * measurement.response.size)
        loop._swap(np.arange(len(truth)) > 3)
        assert len(started) == (limit > 1)


def test_a_path_counts_as_taken_back_only_if_it_stays(monkeypatch):
    """Every try is accepted here, as when the background is still improving, but the noise peaks are dropped again."""
    truth, tries = scene(0), []
    loop = Loop(settled(truth, simulate(truth, SOUNDER)), None)
    best = loop.state.saved()
    peaks = best.add(best.theta + np.array([3.0, 25.0, 0.0, 0.0]))
    best.weights[peaks] = 1e-6 * best.weights[0]
    accept = loop._accept
    monkeypatch.setattr(loop, "_accept", lambda trial, move: tries.append(len(trial)) or accept(trial, move, True))
    loop._take_back(best, best.fresh)
    assert tries == [len(truth)] * 2


@pytest.mark.parametrize("seed", range(4))
def test_a_step_exists_where_one_path_cannot_tell_an_elements_place_from_its_phase(seed):
    """The two columns are alike, so single precision leaves their normal matrix on either side of singular."""
    sounder, truth = planar_sounder(8, 4.0, rotation_deg=[90.0]), scene(seed)[:1]
    state = settled(truth, simulate(truth, sounder, seed=seed))
    both = {name: blocks(state.instrument.stated)[name] for name in ("elements", "positions")}
    equations = linearise(state, np.arange(1), list(both))
    rounding = 1 + 3e-6 * np.random.default_rng(seed).normal(size=equations.own_normal.shape)
    posterior = solve(replace(equations, own_normal=equations.own_normal * rounding), both, 1e-12)
    assert np.isfinite(posterior.step).all() and np.linalg.eigvalsh(posterior.own_spread).min() > 0


@pytest.mark.parametrize("seed", [0, 1, 4])
def test_a_mount_is_found_among_many_missing_paths(seed):
    """Corrections that follow the first few paths too freely leave a view most of a wavelength from its place."""
    sounder = paper_sounder(12, 0.6)
    offset_m = 2e-3 * view_axes(sounder.pose_deg)[:, 0]
    mounted = Calibration(frequency_hz=sounder.frequency_hz, view_offset_m=offset_m).apply(sounder)
    flaws = Impairments(pattern_error=0.1, view_phase_deg=30)
    response = simulate(room_paths(1 + seed)[:150], mounted, seed=seed, impairments=flaws).response
    estimate = rimax(Measurement(response, sounder), Options(max_paths=40))
    assert estimate.calibration.view_offset_m == pytest.approx(offset_m, abs=5e-4)


def test_a_peak_of_noise_does_not_keep_the_paths_from_being_probed_for_splits(monkeypatch):
    truth = Paths.from_db([20.0, 20.3], 100.0, 0.0, -85.0)
    state = settled(truth[:1], simulate(truth, SOUNDER))
    state.whiten(None)
    state.measure()
    state.most, proposer = 20, Loop(state, None).proposer
    monkeypatch.setattr(proposer.search, "candidates", lambda *_: np.array([[70.0, 60.0, 10.0, 0.0]]))
    proposer.propose(state)
    np.testing.assert_allclose(np.sort(state.theta[state.fresh, 0]), [20.15, 70], atol=SOUNDER.delay_resolution_ns)


def test_a_cluster_is_swapped_in_although_its_first_fit_lost_to_the_paths(monkeypatch):
    rng, accept, lost = np.random.default_rng(0), Loop._accept, []
    sounder = planar_sounder(12, 0.5, rotation_deg=[90.0])

    def losing_once(loop, trial, move, forced=False):
        if move == "refit" and not lost:
            lost.append(len(loop.state))
            return False
        return accept(loop, trial, move, forced)

    monkeypatch.setattr(Loop, "_accept", losing_once)
    truth = scene(0)
    rays = cluster_rays(100.0, 0.0, 12.0, 20.0, 8.0, 3 * sounder.noise_power, rng, count=2000)
    estimate = rimax(Measurement(simulate(truth, sounder, seed=rng).response + respond(rays, sounder), sounder))
    pairing = associate(truth, estimate.paths, sounder)
    assert lost[0] > 20 and "angle" in estimate.background
    assert pairing.matched == 6 and pairing.false <= 1


@pytest.mark.parametrize(("gain", "expected"), [(0.5, False), (2.0, True)])
def test_many_elements_suspect_weak_paths_only_if_the_background_gains_a_price(gain, expected):
    sounder, rng = planar_sounder(12, 0.5, rotation_deg=[90.0]), np.random.default_rng(0)
    noise_db = 10 * np.log10(sounder.noise_power / np.prod(sounder.shape))
    truth = Paths.from_db([10.0, 70.0], 100.0, 0.0, noise_db + np.array([40, 19]))
    dense = dense_multipath(sounder, 30.0, 5.0, sounder.noise_power, rng)
    state = settled(truth, Measurement(simulate(truth, sounder).response + dense, sounder))
    fit_background(state)
    white = state.saved()
    white.background = Background(Dense(state.floor))
    lead, known = white.objective() - state.objective(), state.background
    extra = (lead - gain * state.price) / state.samples  # the background then leads by `gain` prices
    state.background = replace(known, dense_gain=known.dense_gain + extra)
    assert weak(state, state).tolist() == [False, expected]


@pytest.mark.parametrize(("rms_rad", "warned"), [(0.7, False), (1.4, True)])
def test_element_phases_beyond_their_prior_draw_a_warning(rms_rad, warned):
    result, state = as_array(RIMAX, None, None, simulate(scene(0), SOUNDER), Options())
    gain = np.exp(1j * rms_rad * np.sqrt(3) * np.linspace(-1, 1, 64))[None]
    result = replace(result, calibration=Calibration(frequency_hz=SOUNDER.frequency_hz, element_gain=gain))
    assert any("settled on wrong ones" in note for note in diagnose(result, state, 0.0)) == warned
