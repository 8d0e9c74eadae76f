"""A long list of paths on many channels, where the search takes shortcuts that a small scene never meets."""

import pytest

from mpclib import Impairments, Options, paper_sounder, rimax, simulate
from mpclib.evaluation import associate
from mpclib.scenes import room_paths

SOUNDER = paper_sounder(20, 1.0)


def estimated(location, flaws):
    truth = room_paths(location)[:150]
    estimate = rimax(simulate(truth, SOUNDER, seed=location - 1, impairments=flaws), Options(model="auto"))
    pairs = associate(truth, estimate.paths, SOUNDER)
    assert estimate.residual_over_noise_db < 0.1 and not estimate.background
    assert pairs.matched >= 140 and pairs.false <= 15
    return estimate


def test_a_response_does_not_stand_in_for_the_strongest_paths_true_echoes():
    assert estimated(10, Impairments()).calibration is None


def test_verdicts_that_spoil_a_tight_cluster_do_not_end_the_search():
    assert estimated(5, Impairments()).calibration is None


@pytest.mark.parametrize(
    ("location", "flaws", "correction"),
    [(6, Impairments(element_delay_ns=0.03), "element_delay_ns"), (4, Impairments(bow_m=1e-3), "bow_m")],
    ids=["cables", "bow"],
)
def test_an_error_of_the_elements_is_corrected_before_a_background_swallows_the_weak_paths(location, flaws, correction):
    assert correction in estimated(location, flaws).calibration.corrections
