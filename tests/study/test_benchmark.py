import json

import pytest

from mpclib import Paths, planar_sounder, simulate
from mpclib.evaluation import associate
from mpclib.study.baselines import parafac_paths, textbook
from mpclib.study.benchmark import Trial, read_benchmark, run_trial, trials
from mpclib.study.outputs import project_root

SOUNDER = planar_sounder(8, 0.2, rotation_deg=[90.0, 210.0])
TRUTH = Paths.from_db([12.0, 47.0], [120.0, 60.0], [20.0, -10.0], [-80, -84])


@pytest.mark.parametrize("revisit", [False, True])
def test_the_textbook_algorithms_are_right_to_their_grid(revisit):
    pairs = associate(TRUTH, textbook(simulate(TRUTH, SOUNDER, "narrowband"), 2, revisit), SOUNDER)
    assert pairs.matched == 2
    assert abs(pairs.errors["delay_ns"]).max() < SOUNDER.delay_resolution_ns / 12
    assert pairs.errors["angle_deg"].max() < SOUNDER.beamwidth_deg / 8


def test_the_peer_gets_a_fair_reading_of_its_factors():
    pytest.importorskip("tensorly")
    pairs = associate(TRUTH, parafac_paths(simulate(TRUTH, SOUNDER, "narrowband"), 2), SOUNDER)
    assert pairs.matched == 2
    assert pairs.errors["angle_deg"].max() < 0.3 and abs(pairs.errors["gain_db"]).max() < 0.3


def test_a_trial_reports_its_cost_and_its_score():
    row = run_trial(Trial("test", "clean", size=8, bandwidth_ghz=1.0, max_paths=3))
    assert (row["samples"], row["matched"] + row["false"]) == (3 * 64 * 100, 3)
    assert min(row["seconds"], row["megabytes"], row["gigaflop"]) > 0


def test_the_stored_benchmark_holds_every_trial_and_another_format_is_refused(tmp_path):
    _, rows = read_benchmark(project_root() / "data" / "benchmark.json")
    assert list(zip(rows.group, rows.method, strict=True)) == [(trial.group, trial.method) for trial in trials()]
    (tmp_path / "old.json").write_text(json.dumps({"format": 0}))
    with pytest.raises(ValueError, match="make benchmark"):
        read_benchmark(tmp_path / "old.json")
