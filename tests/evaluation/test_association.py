from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpclib import Paths, planar_sounder
from mpclib.evaluation import Scales, associate, empirical_scales
from mpclib.evaluation.association import pooled_errors
from mpclib.scenes import demo_paths


def crowd(count, rng):
    return Paths.from_db(*rng.uniform((0, 0, 0, -6), (2, 15, 15, 0), (count, 4)).T)


def papers_cost(one, other):
    (a, b), (c, d) = (np.deg2rad([path.azimuth_deg[0], path.elevation_deg[0]]) for path in (one, other))
    arc_deg = np.rad2deg(np.arccos(np.sin(b) * np.sin(d) + np.cos(b) * np.cos(d) * np.cos(a - c)))
    gain_db = 20 * np.log10(abs(one.amplitude[0] / other.amplitude[0]))
    return (arc_deg / 8) ** 2 + ((one.delay_ns[0] - other.delay_ns[0]) / 0.7) ** 2 + (gain_db / 5) ** 2


@given(st.integers(0, 4), st.integers(0, 4), st.floats(0.3, 6), st.integers(0, 10**6))
def test_no_other_pairing_costs_less(true_count, found_count, unmatched, seed):
    rng = np.random.default_rng(seed)
    truth, found = crowd(true_count, rng), crowd(found_count, rng)
    saving = {(i, j): papers_cost(truth[i], found[j]) - unmatched for i, j in np.ndindex(true_count, found_count)}
    choices = set(permutations([*range(found_count), *[None] * true_count], true_count))
    best = min(sum(saving.get(pair, 0) for pair in enumerate(choice)) for choice in choices)
    pairs = associate(truth, found, unmatched_cost=unmatched, scales=Scales(8, 0.7, 5))
    assert sum(saving[pair] for pair in zip(pairs.truth_index, pairs.estimate_index, strict=True)) == pytest.approx(
        best
    )
    assert (pairs.matched + pairs.missed, pairs.matched + pairs.false) == (true_count, found_count)


def test_errors_are_estimate_minus_truth_across_both_wraps():
    truth, found = Paths.from_db(199.9, 359.5, 60, -80), Paths.from_db(0.1, 0.5, 60, -81)
    errors = associate(truth, found, planar_sounder()).errors
    assert np.ravel(list(errors.values())) == pytest.approx([1, 0, 0.5, 0.2, -1], abs=1e-4)
    assert associate(truth, found).matched == 0
    assert associate(truth, found, window_ns=100).matched == 1


def test_a_finer_sounder_is_judged_more_strictly():
    truth, found = Paths.from_db(10, 0, 0, -80), Paths.from_db(10, 6, 0, -80)
    assert [associate(truth, found, planar_sounder(size)).matched for size in (17, 35)] == [1, 0]


def test_only_detectable_paths_count_as_missed_but_any_can_match():
    truth = demo_paths()
    pairs = associate(truth, truth[[4, 0]], detectable=[True, True, False, False, False])
    assert (pairs.truth_index.tolist(), pairs.estimate_index.tolist()) == ([0, 4], [1, 0])
    assert (pairs.missed_index.tolist(), pairs.false) == ([1], 0)


def test_percentiles_are_of_absolute_errors_and_nan_without_pairs():
    truth = demo_paths()
    pairs = associate(truth, truth.scaled(10 ** (np.array([-5, 1, -2, 4, 3]) / 20)))
    assert (pairs.percentile(50)["gain_db"], pairs.percentile(100)["gain_db"]) == pytest.approx((3, 5))
    nothing = associate(truth, truth[:0])
    assert np.isnan(list(nothing.percentile(50).values())).all()
    assert pooled_errors([pairs, nothing, pairs])["gain_db"] == pytest.approx([-5, 1, -2, 4, 3] * 2)


def test_a_path_of_zero_amplitude_matches_no_real_one():
    truth = demo_paths()
    assert associate(truth.scaled([0, 1, 1, 1, 1]), truth).missed_index.tolist() == [0]


def test_empirical_scales_are_deviations_over_all_pairs():
    scales = empirical_scales(Paths.from_db([0, 4], [0, 20], 0, -80), Paths.from_db(0, 0, 0, -80))
    assert (scales.angle_deg, scales.delay_ns, scales.gain_db) == pytest.approx((10, 2, np.inf))


@pytest.mark.parametrize("bad", [{"unmatched_cost": 0}, {"window_ns": -1}, {"detectable": [True]}])
def test_bad_settings_are_refused(bad):
    with pytest.raises(ValueError, match=next(iter(bad)).split("_")[0]):
        associate(demo_paths(), demo_paths(), **bad)
