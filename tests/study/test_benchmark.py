import json

import numpy as np
import pandas as pd
import pytest

from mpclib import Paths, planar_sounder, simulate
from mpclib.evaluation import associate
from mpclib.study import benchmark, rivals
from mpclib.study.baselines import textbook
from mpclib.study.benchmark import accuracy, measure, read_benchmark
from mpclib.study.outputs import project_root
from mpclib.study.performance import PAGE, refreshed, slopes
from mpclib.study.trials import GROUPS, Trial, rival_trial

SOUNDER = planar_sounder(8, 0.2, rotation_deg=[90.0, 210.0])
TRUTH = Paths.from_db([12.0, 67.0], [120.0, 60.0], [20.0, -10.0], [-80, -84], [30, -100])
STORED = project_root() / "data" / "benchmark.json"
RIVALS = {
    "esprit": lambda data, count, _: rivals.esprit(data, count),
    "nomp": lambda data, _, noise: rivals.nomp(data, noise),
}


@pytest.mark.parametrize("revisit", [False, True])
def test_the_textbook_algorithms_are_right_to_their_grid(revisit):
    pairs = associate(TRUTH, textbook(simulate(TRUTH, SOUNDER, "narrowband"), 2, revisit), SOUNDER)
    assert pairs.matched == 2
    assert abs(pairs.errors["delay_ns"]).max() < SOUNDER.delay_resolution_ns / 12
    assert pairs.errors["angle_deg"].max() < SOUNDER.beamwidth_deg / 8


@pytest.mark.parametrize("name", RIVALS)
@pytest.mark.parametrize("size", [(8, 8), (7, 6)])
def test_a_rival_returns_the_paths_in_our_conventions(name, size):
    sounder = planar_sounder(size, 0.2, rotation_deg=[90.0])
    data = simulate(TRUTH, sounder, "narrowband").response[0]
    found = rivals.as_paths(*RIVALS[name](data, 2, sounder.noise_power), sounder).strongest_first()
    for field, within in (("delay_ns", 0.01), ("azimuth_deg", 0.1), ("elevation_deg", 0.1), ("phase_deg", 0.5)):
        assert getattr(found, field) == pytest.approx(getattr(TRUTH, field), abs=within)


def test_esprit_is_exact_without_noise_and_pairs_frequencies_that_coincide():
    nu = np.array([[0.1, 0.2, -0.3], [0.1, -0.2, 0.31], [0.12, 0.2, 0.31], [0.12, 0.21, 0.32]])
    index = np.moveaxis(np.indices((6, 7, 9)), 0, -1) - [2.5, 3, 4]
    found, alpha = rivals.esprit(np.exp(2j * np.pi * index @ nu.T) @ [4, 3j, -2, 1], 4)
    order = np.argsort(-abs(alpha))
    np.testing.assert_allclose(found[order], nu, atol=1e-6)
    np.testing.assert_allclose(alpha[order], [4, 3j, -2, 1], atol=1e-4)
    with pytest.raises(ValueError, match="cannot find 9"):
        rivals.esprit(np.ones(12), 9)


@pytest.mark.parametrize(("name", "most"), [("esprit", 1.5), ("nomp", 1.2)])
def test_a_rival_is_near_the_cramer_rao_bound(name, most):
    rng, errors = np.random.default_rng(0), []
    for nu in rng.uniform(0.1, 0.4, 150):
        data = 3 * np.exp(2j * np.pi * nu * np.arange(32)) + rng.normal(0, np.sqrt(0.5), (32, 2)) @ [1, 1j]
        errors.append(RIVALS[name](data, 1, 1.0)[0][0, 0] - nu)
    bound = np.sqrt(6 / (9 * 32 * (32**2 - 1))) / (2 * np.pi)
    assert 0.8 * bound < np.sqrt(np.mean(np.square(errors))) < most * bound


def test_nomp_keeps_its_false_alarm_rate():
    noises = np.random.default_rng(0).normal(0, np.sqrt(0.5), (1500, 4, 8, 2)) @ [1, 1j]
    assert 5 <= sum(len(rivals.nomp(noise, 1.0)[0]) > 0 for noise in noises) <= 28  # 15 are expected


@pytest.mark.parametrize("name", RIVALS)
def test_a_rival_is_worthy(name):
    """The limits are those of a published ESPRIT on such scenes: 0.008 cells, and 77% in clusters."""
    scores = {}
    for scene in ("scattered", "clustered"):
        trial = rival_trial(name, scene)
        scores[scene] = accuracy(trial, trial.scenes()[:2])
    assert scores["scattered"]["matched"] == 60 and scores["scattered"]["error_cells"] < 0.01
    assert scores["clustered"]["matched"] >= 0.77 * 60


def test_a_trial_is_run_once_however_often_it_is_listed_and_timed_as_often_as_asked():
    (row,) = measure(2 * [Trial("clean", size=8, bandwidth_ghz=1.0, max_paths=3)], repeats=2)
    assert (row["samples"], row["matched"] + row["false"], len(row["seconds"])) == (3 * 64 * 100, 3, 2)
    assert row["megabytes"] > 2 * 16 * row["samples"] / 1e6


def test_the_stored_benchmark_holds_every_trial_and_another_format_is_refused(tmp_path):
    _, rows = read_benchmark(STORED)
    assert list(zip(rows.group, rows.method, strict=True)) == [
        (name, one.method) for name in GROUPS for one in GROUPS[name]
    ]
    (tmp_path / "old.json").write_text(json.dumps({"format": 1}))
    with pytest.raises(ValueError, match="make benchmark"):
        read_benchmark(tmp_path / "old.json")


def test_the_performance_page_shows_the_stored_benchmark():
    text = (project_root() / PAGE).read_text(encoding="utf-8")
    machine, rows = read_benchmark(STORED)
    assert text == refreshed(text, machine, rows), "run: make benchmark"
    assert text != refreshed(text, machine, rows.assign(matched=rows.matched - 1))


def test_only_a_whole_run_renews_the_stored_result_and_the_page(tmp_path, monkeypatch):
    (tmp_path / "docs").mkdir()
    (tmp_path / PAGE).write_text(page := "Before\n<!-- rivals -->\nstale\n<!-- end -->\nAfter\n")
    stored = json.loads(STORED.read_bytes())
    monkeypatch.setattr(benchmark, "project_root", lambda: tmp_path)
    monkeypatch.setattr(benchmark, "measure", lambda *_: stored["trials"])
    monkeypatch.setattr(benchmark, "_machine", lambda: stored["machine"])
    benchmark.main(["rivals"])
    benchmark.main(["--out", str(tmp_path / "mine.json")])
    assert (tmp_path / PAGE).read_text() == page and not (tmp_path / "data").exists()
    benchmark.main([])
    assert (tmp_path / benchmark.STORED).read_bytes() == (tmp_path / "mine.json").read_bytes() == STORED.read_bytes()
    renewed = (tmp_path / PAGE).read_text()
    assert "ESPRIT" in renewed and "stale" not in renewed and renewed.endswith("<!-- end -->\nAfter\n")


def test_a_slope_and_its_range_in_closed_form():
    rows = pd.DataFrame({"samples": [10, 100], "seconds": [1, 100], "fastest": [1, 10], "slowest": [10, 1000]})
    assert slopes(rows, "samples") == pytest.approx((2, 0, 3))


def test_the_stored_accuracy_is_still_that_of_the_code():
    trial = rival_trial("rimax", "clustered")
    fresh = accuracy(trial, trial.scenes())
    stored = read_benchmark(STORED)[1].query("method == 'rimax' and scene == 'clustered'").iloc[0]
    assert fresh["matched"] == pytest.approx(stored.matched, abs=4), "run: make benchmark"
    assert fresh["error_cells"] == pytest.approx(stored.error_cells, rel=0.25), "run: make benchmark"
