import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from mpclib.evaluation import associate
from mpclib.io.qd import write_qd
from mpclib.scenes import demo_paths
from mpclib.study import ablation
from mpclib.study import sweep as module
from mpclib.study.sweep import compute, main, sweep
from mpclib.study.sweep_cases import (
    CAP,
    CAPPED,
    COMPARED,
    RUNS,
    UNCAPPED,
    Case,
    cases,
    coverage_plan,
    plan,
    procedure_plan,
    stored_plan,
)
from mpclib.study.sweep_scores import error_table, score
from mpclib.study.sweep_store import Outcome, file_of, load, save

STORED = Path(__file__).parents[2] / "data"


@pytest.fixture
def tiny(tmp_path):
    """Three paths through a sounder so small that all the runs take a moment."""
    write_qd(tmp_path / "three.json", demo_paths()[:3])
    return Case(1, 5, 0.2, 0, str(tmp_path / "three.json"))


def alike(paths, names=COMPARED):
    return dict.fromkeys(names, Outcome(paths, -30.0, 1.0, "max paths"))


def test_the_default_is_ten_locations_by_the_papers_four_sounders():
    assert [(case.size, case.bandwidth_ghz) for case in cases()[::10]] == [(17, 1), (17, 2), (35, 1), (35, 2)]
    assert [case.location for case in cases()] == [*range(1, 11)] * 4
    assert cases([3, 3], 35, seed=2) == [Case(3, 35, 1.0, 2), Case(3, 35, 2.0, 2)]


def test_only_the_first_locations_get_the_uncapped_runs():
    assert list(plan(cases([4, 6, 7, 9], 17, 1)).values()) == [COMPARED, (*CAPPED, UNCAPPED), CAPPED, CAPPED]
    assert [case.bandwidth_ghz for case, names in plan(cases()).items() if "SAGE, no cap" in names] == [1, 1]


def test_data_holds_every_case_with_todays_settings_and_no_other():
    lacking = [case for case, names in stored_plan().items() if set(names) - set(load(case, STORED))]
    assert lacking == [], "run: make reproduce"
    assert all(load(case, STORED)[UNCAPPED].paths.delay_std_ns is not None for case in coverage_plan())
    assert sorted(STORED.glob("sweep/*")) == sorted(file_of(case, STORED) for case in stored_plan())


def test_a_recomputed_sample_agrees_with_the_stored_estimates():
    # Another processor changes last digits, and with them some of a greedy run's late decisions.
    # The finest sounder has the fewest close calls.
    case = Case(1, 35, 2.0)
    stored, fresh = load(case, STORED), compute((case, (*CAPPED, UNCAPPED)))
    for name in fresh:
        before, after = (associate(case.truth(), run[name].paths, case.sounder()) for run in (stored, fresh))
        strongest = associate(stored[name].paths[:20], fresh[name].paths, case.sounder(), unmatched_cost=0.1**2)
        assert strongest.matched >= 16, name
        assert fresh[name].nmse_db == pytest.approx(stored[name].nmse_db, abs=0.7), name
        assert after.matched == pytest.approx(before.matched, rel=0.06), name
        assert after.percentile(50) == pytest.approx(before.percentile(50), rel=0.35), name
        assert name == UNCAPPED or len(fresh[name].paths) <= CAP


def test_a_stored_case_comes_back_and_says_what_made_it(tmp_path):
    case, paths = Case(), replace(Case().truth()[:50], delay_std_ns=[np.inf, *np.geomspace(1e-7, 1, 49)])
    save(case, alike(paths), tmp_path)
    loaded = load(case, tmp_path)["SAGE"]
    np.testing.assert_allclose(loaded.paths.delay_ns, paths.delay_ns, rtol=0, atol=1e-6)
    np.testing.assert_allclose(loaded.paths.amplitude, paths.amplitude, rtol=2e-4)
    np.testing.assert_allclose(loaded.paths.delay_std_ns, paths.delay_std_ns, rtol=5e-3)
    record = json.loads(file_of(case, tmp_path).read_text())
    assert (record["format_version"], record["packages"]["numpy"]) == (1, np.__version__)
    assert record["settings"]["runs"]["CLEAN, on grid"]["local_grid"] == 8


def test_a_file_of_release_0_1_opens_whole_and_keeps_its_runs_when_it_gains_others(tmp_path):
    case, text = Case(1, 3, 0.1), (Path(__file__).parent / "sweep_from_0_1.json").read_text()
    file_of(case, tmp_path).parent.mkdir()
    file_of(case, tmp_path).write_text(text)
    names = {"CLEAN": "CLEAN, on grid", "SAGE": "SAGE", "RiMAX": "RiMAX", "RiMAX, no cap": UNCAPPED}
    opened = load(case, tmp_path)
    assert list(opened) == list(names.values())
    sweep({case: ("CLEAN, off grid",)}, tmp_path, jobs=1)
    assert len(load(case, tmp_path)) == 5
    for outcomes in (opened, load(case, tmp_path)):
        for old, estimate in json.loads(text)["estimates"].items():
            now = outcomes[names[old]]
            assert (now.release, now.nmse_db, now.stop) == ("0.1.0", estimate["nmse_db"], estimate["stop"])
            for column, values in estimate["paths"].items():
                assert getattr(now.paths, column) == pytest.approx(values)


@pytest.mark.parametrize("other", [{"location": 2}, {"size": 18}, {"bandwidth_ghz": 1.01}, {"seed": 1}])
def test_a_file_is_refused_for_another_case_even_under_its_name(tmp_path, other):
    save(Case(), alike(demo_paths()), tmp_path)
    file_of(Case(), tmp_path).rename(file_of(Case(**other), tmp_path))
    assert load(Case(**other), tmp_path) == {}


def test_a_file_is_refused_once_the_options_or_the_scene_have_changed(tmp_path, tiny, monkeypatch):
    save(tiny, alike(demo_paths()), tmp_path)
    assert load(tiny, tmp_path) and str(tmp_path) not in file_of(tiny, tmp_path).read_text()
    with monkeypatch.context() as patch:
        patch.setitem(RUNS, "SAGE", ("sage", replace(RUNS["SAGE"][1], max_rejections=7)))
        assert set(COMPARED) - set(load(tiny, tmp_path)) == {"SAGE"}
    write_qd(tiny.qd_file, demo_paths()[:3].scaled(1.01))
    assert load(tiny, tmp_path) == {}


@pytest.mark.parametrize(
    "damage", [lambda text: text[:-40], lambda _: "[]", lambda text: text.replace('version": 1', 'version": 2')]
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, damage):
    save(Case(), alike(demo_paths()), tmp_path)
    file = file_of(Case(), tmp_path)
    file.write_text(damage(file.read_text()))
    assert load(Case(), tmp_path) == {}


def test_an_interrupted_sweep_continues_and_leaves_the_stored_folder_alone(tmp_path, monkeypatch):
    wanted, calls = cases([1, 2, 3, 4], 5, 0.2), []

    def interrupted_once(job):
        case, names = job
        calls.append(case.location)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return alike(case.truth()[:2], names)

    monkeypatch.setattr(module, "compute", interrupted_once)
    save(wanted[0], alike(demo_paths()), tmp_path / "stored")
    with pytest.raises(KeyboardInterrupt):
        sweep(plan(wanted), tmp_path / "out", tmp_path / "stored", jobs=1)
    results = sweep(plan(wanted), tmp_path / "out", tmp_path / "stored", jobs=1)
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
    assert found.gain_db == pytest.approx(demo_paths().gain_db[:3], abs=0.1)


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
    assert len(table) == 12 and (row["Locations"], row["Matched"], row["False"]) == (3, 30, 3)
    assert row["Missed"] == sum(case.detectable().sum() for case in wanted[3:]) - 30
    assert (row["Delay (ns) 50%"], row["Delay (ns) 90%"], row["Az. (deg) 90%"]) == pytest.approx((0.02, 0.03, 0))


def test_wideband_data_are_another_case_with_a_file_of_their_own(tmp_path):
    narrow, wide = procedure_plan(cases([1], 5, 2.0))
    assert not np.allclose(narrow.measurement().response, wide.measurement().response, atol=0)
    save(narrow, alike(demo_paths()), tmp_path)
    file_of(narrow, tmp_path).rename(file_of(wide, tmp_path))
    assert load(wide, tmp_path) == load(narrow, tmp_path) == {}


def test_each_part_of_rimax_is_really_switched_off_and_comes_back():
    case, options = Case(1, 6, 0.3), replace(RUNS["RiMAX"][1], max_paths=25)
    names = ["rimax", *(f"rimax without {part}" for part in ablation.PARTS), "rimax"]
    whole, *lacking, again = (ablation.run(name, case.measurement(), options) for name in names)
    assert again.nmse_db == whole.nmse_db and whole.paths.confidence is None
    assert all(found.nmse_db != whole.nmse_db for found in lacking)
    assert whole.modes and not lacking[ablation.PARTS.index("DMC")].modes
