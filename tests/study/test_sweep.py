import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from mpclib.evaluation import associate
from mpclib.io.qd import write_qd
from mpclib.scenes import demo_paths
from mpclib.study import sweep as module
from mpclib.study.sweep import compute, main, sweep
from mpclib.study.sweep_cases import CAP, RUNS, UNCAPPED, Case, cases
from mpclib.study.sweep_scores import error_table, score
from mpclib.study.sweep_store import Outcome, file_of, load, save

STORED = Path(__file__).parents[2] / "data"


@pytest.fixture
def tiny(tmp_path):
    """Three paths through a sounder so small that all four runs take a moment."""
    write_qd(tmp_path / "three.json", demo_paths()[:3])
    return Case(1, 5, 0.2, 0, str(tmp_path / "three.json"))


def alike(paths):
    return dict.fromkeys(RUNS, Outcome(paths, -30.0, 1.0, "max paths"))


def test_the_default_is_ten_locations_by_the_papers_four_sounders():
    assert [(case.size, case.bandwidth_ghz) for case in cases()[::10]] == [(17, 1), (17, 2), (35, 1), (35, 2)]
    assert [case.location for case in cases()] == [*range(1, 11)] * 4
    assert cases([3, 3], 35, seed=2) == [Case(3, 35, 1.0, 2), Case(3, 35, 2.0, 2)]


def test_data_holds_every_case_with_todays_settings_and_no_other():
    assert [case for case in cases() if load(case, STORED) is None] == [], "run: make reproduce"
    assert sorted(STORED.glob("sweep/*")) == sorted(file_of(case, STORED) for case in cases())


def test_a_recomputed_sample_agrees_with_the_stored_estimates():
    # Another processor changes last digits, and with them some of a greedy run's late decisions.
    # The finest sounder has the fewest close calls.
    case = Case(1, 35, 2.0)
    stored, fresh = load(case, STORED), compute(case)
    before, after = (score({case: outcomes})[case.label] for outcomes in (stored, fresh))
    for name in RUNS:
        strongest = associate(stored[name].paths[:20], fresh[name].paths, case.sounder(), unmatched_cost=0.1**2)
        assert strongest.matched >= 16, name
        assert fresh[name].nmse_db == pytest.approx(stored[name].nmse_db, abs=0.7), name
        assert after[name].counts["matched"] == pytest.approx(before[name].counts["matched"], rel=0.06), name
        assert after[name].percentile(50) == pytest.approx(before[name].percentile(50), rel=0.35), name
        assert name == UNCAPPED or len(fresh[name].paths) <= CAP


def test_a_stored_case_comes_back_and_says_what_made_it(tmp_path):
    case, paths = Case(), Case().truth()[:50]
    save(case, alike(paths), tmp_path)
    loaded = load(case, tmp_path)["SAGE"]
    np.testing.assert_allclose(loaded.paths.delay_ns, paths.delay_ns, rtol=0, atol=1e-6)
    np.testing.assert_allclose(loaded.paths.amplitude, paths.amplitude, rtol=2e-4)
    record = json.loads(file_of(case, tmp_path).read_text())
    assert (record["format_version"], record["packages"]["numpy"]) == (1, np.__version__)
    assert record["settings"]["runs"]["CLEAN"]["local_grid"] == 8


@pytest.mark.parametrize("other", [{"location": 2}, {"size": 18}, {"bandwidth_ghz": 1.01}, {"seed": 1}])
def test_a_file_is_refused_for_another_case_even_under_its_name(tmp_path, other):
    save(Case(), alike(demo_paths()), tmp_path)
    file_of(Case(), tmp_path).rename(file_of(Case(**other), tmp_path))
    assert load(Case(**other), tmp_path) is None


def test_a_file_is_refused_once_the_options_or_the_scene_have_changed(tmp_path, tiny, monkeypatch):
    save(tiny, alike(demo_paths()), tmp_path)
    assert load(tiny, tmp_path) and str(tmp_path) not in file_of(tiny, tmp_path).read_text()
    with monkeypatch.context() as patch:
        patch.setitem(RUNS, "SAGE", ("sage", replace(RUNS["SAGE"][1], max_rejections=7)))
        assert load(tiny, tmp_path) is None
    write_qd(tiny.qd_file, demo_paths()[:3].scaled(1.01))
    assert load(tiny, tmp_path) is None


@pytest.mark.parametrize(
    "damage", [lambda text: text[:-40], lambda _: "[]", lambda text: text.replace('version": 1', 'version": 2')]
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, damage):
    save(Case(), alike(demo_paths()), tmp_path)
    file = file_of(Case(), tmp_path)
    file.write_text(damage(file.read_text()))
    assert load(Case(), tmp_path) is None


def test_an_interrupted_sweep_continues_and_leaves_the_stored_folder_alone(tmp_path, monkeypatch):
    wanted, calls = cases([1, 2, 3, 4], 5, 0.2), []

    def interrupted_once(case):
        calls.append(case.location)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return alike(case.truth()[:2])

    monkeypatch.setattr(module, "compute", interrupted_once)
    save(wanted[0], alike(demo_paths()), tmp_path / "stored")
    with pytest.raises(KeyboardInterrupt):
        sweep(wanted, tmp_path / "out", tmp_path / "stored", jobs=1)
    results = sweep(wanted, tmp_path / "out", tmp_path / "stored", jobs=1)
    assert calls == [2, 3, 3, 4]
    assert [len(results[case]["SAGE"].paths) for case in wanted] == [5, 2, 2, 2]
    assert len(list(tmp_path.glob("stored/sweep/*"))) == 1


def test_two_processes_write_what_one_does_and_find_a_qd_files_paths(tmp_path, tiny):
    words = ["--locations", "1", "--size", "5", "6", "--bandwidth-ghz", "0.2", "--qd-file", tiny.qd_file]
    for jobs in "12":
        assert main([*words, "--jobs", jobs, "--out", str(tmp_path / jobs)]) == 0
    serial, side_by_side = ([file.read_text() for file in sorted(tmp_path.glob(f"{jobs}/sweep/*"))] for jobs in "12")
    assert len(serial) == 2 and serial == side_by_side
    found = load(tiny, tmp_path / "2")[UNCAPPED].paths
    assert found.gain_db == pytest.approx(demo_paths().gain_db[:3] + 20 * np.log10(60 / 28), abs=0.1)


@pytest.mark.parametrize(
    ("words", "cause"), [(["--locations", "11"], "1 to 10"), (["--size", "0"], "positive"), (["--qd-file", "no"], "no")]
)
def test_bad_settings_give_one_sentence_and_no_file(tmp_path, capsys, words, cause):
    assert main([*words, "--out", str(tmp_path)]) == 2
    message = capsys.readouterr().err
    assert cause in message and message.count("\n") == 1 and not list(tmp_path.iterdir())


def test_the_table_pools_the_locations_of_each_sounder():
    def shifted(case):  # the ten strongest, late by 0.01 ns times the location; and one from the zenith
        paths = case.truth()[:11]
        elevation_deg = np.append(paths.elevation_deg[:10], -90)
        return alike(replace(paths, delay_ns=paths.delay_ns + 0.01 * case.location, elevation_deg=elevation_deg))

    wanted = cases([1, 2, 3], 17)
    table = error_table(score({case: shifted(case) for case in wanted})).set_index(["Sounder", "Estimator"])
    row = table.loc["17 x 17, 2 GHz", "SAGE"]
    assert len(table) == 8 and (row["Matched"], row["False"]) == (30, 3)
    assert row["Missed"] == sum(case.detectable().sum() for case in wanted[3:]) - 30
    assert (row["Delay (ns) 50%"], row["Delay (ns) 90%"], row["Az. (deg) 90%"]) == pytest.approx((0.02, 0.03, 0))
