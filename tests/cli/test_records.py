"""A campaign loses no work: it replaces only its own files, and its summary covers the whole folder."""

import csv
import os
import shutil
from dataclasses import field, make_dataclass
from pathlib import Path

import pytest

from mpclib import Options, clean
from mpclib.cli import campaign, records
from mpclib.io import read_measurement
from mpclib.plots.report import report

WRITTEN = Path(__file__).parent / "written"  # by releases 0.1 to 0.3, from two copies of a.npz with the time below
WRITTEN_S = 1_700_000_000
INTO = "--out-dir out --max-paths 1"


@pytest.fixture
def measure(mpclib):
    def run(*names, seed=0):
        for index, name in enumerate(names):
            mpclib(f"simulate demo --out {name} --size 3 --bandwidth-ghz 0.1 --seed {seed + index}")

    return run


@pytest.fixture
def refused(mpclib):
    def run(line, name):
        before = files()
        told = mpclib(line, 2).err
        assert name in told and told.count("\n") == 1 and files() == before

    return run


def files(folder="."):
    return {file: (file.read_bytes(), file.stat().st_mtime_ns) for file in Path(folder).rglob("*") if file.is_file()}


def summary(column="table", folder="out"):
    with Path(folder, "summary.csv").open(encoding="utf-8-sig", newline="") as stream:
        return [row[column] for row in csv.DictReader(stream)]


@pytest.mark.parametrize("after_a_run", [False, True])
@pytest.mark.parametrize(
    ("name", "flag"), [("m.mat", "--format mat"), ("m.csv", ""), ("m.png", "--plot"), ("summary.csv", "")]
)
def test_a_users_file_is_never_replaced(mpclib, measure, refused, name, flag, after_a_run):
    measure("m.npz")
    Path("out").mkdir()
    if after_a_run:
        mpclib(f"estimate m.npz {INTO} {flag}")
    Path("out", name).write_text("measurement,table,notes\nm.npz,m.csv,mine\n")
    refused(f"estimate m.npz {INTO} {flag}", name)


def test_a_file_that_appears_during_the_run_is_not_replaced(mpclib, measure, monkeypatch):
    measure("m.npz")
    Path("out").mkdir()
    work = campaign._work
    monkeypatch.setattr(campaign, "_work", lambda *given: Path("out/m.csv").write_text("mine") and work(*given))
    mpclib(f"estimate m.npz {INTO}", 1)
    assert Path("out/m.csv").read_text() == "mine"


def test_the_table_of_an_archived_measurement_is_not_anothers(mpclib, measure, refused):
    measure("d1/a.npz", "d2/a.npz")
    for name in ("d1/a.npz", "d2/a.npz"):
        os.utime(name, (0, 0))  # so that only the content differs
    mpclib(f"estimate d1/a.npz {INTO}")
    os.rename("d1", "archive")
    refused(f"estimate d2/a.npz {INTO}", "a.csv")
    assert "already done" in mpclib(f"estimate archive/a.npz {INTO}").err
    Path("out/a.csv").unlink()
    mpclib(f"estimate d2/a.npz {INTO}")
    assert summary("measurement") == ["d2/a.npz"]


@pytest.mark.parametrize("move", [os.rename, lambda old, new: shutil.copytree(old, new, copy_function=shutil.copy)])
def test_a_moved_or_copied_project_resumes(mpclib, measure, move):
    measure("p/a.npz", "p/b.npz")
    os.symlink("b.npz", "p/latest.npz")
    mpclib("estimate p --out-dir p/out --max-paths 1")
    move("p", "q")
    assert "3 of 3 measurements were already" in mpclib("estimate q --out-dir q/out --max-paths 1").err
    measure("q/a.npz", seed=5)
    os.rename("q", "r")
    told = mpclib("estimate r --out-dir r/out --max-paths 1").err
    assert "1 of 3 tables will be redone, since their measurements have changed" in told


@pytest.mark.parametrize("last", ["m.png", "m.csv", "summary.csv"])
def test_a_run_that_ends_between_two_writes_resumes(mpclib, measure, monkeypatch, last):
    measure("m.npz")
    mpclib(f"estimate m.npz {INTO} --plot")
    replace = Path.replace

    def interrupted(partial, target):
        if target.name == last:
            raise KeyboardInterrupt
        return replace(partial, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", interrupted)
        mpclib("estimate m.npz --out-dir out --max-paths 2 --plot", 130)
    mpclib("estimate m.npz --out-dir out --max-paths 2 --plot")
    assert summary("paths") == ["2"]


def test_the_summary_describes_every_table_in_the_folder(mpclib, measure):
    measure("d1/a.npz", "d1/b.npz", "d2/a.npz", "d3/c.npz")
    Path("d1/bad.npz").write_text("?")
    mpclib(f"estimate d1 {INTO}", 1)
    first = Path("out/summary.csv").read_bytes()
    mpclib(f"estimate d1/b.npz {INTO}")
    assert Path("out/summary.csv").read_bytes() == first
    mpclib(f"estimate mistyped {INTO}", 1)
    assert summary() == ["a.csv", "b.csv", "", ""]
    mpclib(f"estimate d3 {INTO}")
    assert "2 of 4 measurements were already" in mpclib(f"estimate d1 d2 {INTO}", 1).err
    assert "already done" in mpclib(f"estimate d2 {INTO}").err
    assert summary() == ["a.csv", "b.csv", "", "c.csv", "d2_a.csv"]
    Path("out/c.csv").unlink()
    Path("d1/b.npz").write_text("?")
    mpclib(f"estimate d1/b.npz {INTO}", 1)
    assert summary() == ["a.csv", "b.csv", "", "d2_a.csv"] and "earlier run" in summary("error")[1]


def test_changed_flags_are_announced_and_leave_no_old_picture(mpclib, measure):
    measure("m.npz")
    mpclib(f"estimate m.npz {INTO} --plot")
    mpclib(f"estimate m.npz {INTO} --plot svg")
    Path("out/m.pdf").write_text("mine")
    assert Path("out/m.png").exists()
    told = mpclib("estimate m.npz --out-dir out --max-paths 2 --quiet").err
    assert told == "1 of 1 tables will be redone, since the settings have changed\n"
    assert sorted(file.name for file in Path("out").glob("m.*")) == ["m.csv", "m.pdf"]


def test_a_new_field_at_its_default_changes_no_key():
    old = make_dataclass("Settings", [("a", int, 0)])
    new = make_dataclass("Settings", [("a", int, 0), ("b", int, 3), ("c", list, field(default_factory=list))])
    assert records.settings_digest(old(1)) == records.settings_digest(new(1)) != records.settings_digest(new(1, 4))


@pytest.mark.parametrize("release", ["0_1", "0_2"])
@pytest.mark.parametrize("day", ["day", "archive/monday"])
def test_an_earlier_releases_folder_opens_whole(mpclib, measure, refused, release, day):
    shutil.copytree(WRITTEN / f"campaign_{release}", "out")
    Path(day).mkdir(parents=True)
    for name in "ab":
        shutil.copy(WRITTEN / "a.npz", f"{day}/{name}.npz")
        Path(f"out/{name}.svg").write_text("<svg>Matplotlib</svg>")
        if day != "day":  # moved without the output folder, so that only the old key tells
            os.utime(f"{day}/{name}.npz", (WRITTEN_S, WRITTEN_S))
    measure("other/a.npz")
    refused(f"estimate other {INTO}", "a.csv")
    assert "redone, since another release" in mpclib(f"estimate {day}/a.npz {INTO}").err
    assert dict(zip(summary(), summary("measurement"), strict=True)) == {"a.csv": f"{day}/a.npz", "b.csv": "day/b.npz"}
    assert [file.name for file in Path("out").glob("*.svg")] == ["b.svg"]
    mpclib(f"estimate {day} {INTO} --plot svg")
    assert "2 of 2 measurements were already" in mpclib(f"estimate {day} {INTO} --plot svg").err


@pytest.mark.parametrize("day", ["day", "archive/monday"])
def test_a_folder_of_release_0_3_resumes(mpclib, monkeypatch, day):
    shutil.copytree(WRITTEN / "campaign_0_3", "out")
    Path(day).mkdir(parents=True)
    for name in "ab":
        shutil.copy(WRITTEN / "a.npz", f"{day}/{name}.npz")
    before, losses_db = files("out"), summary("path_loss_db")
    monkeypatch.setattr(campaign, "__version__", "0.3.0")
    assert "2 of 2 measurements were already" in mpclib(f"estimate {day} {INTO}").err
    assert all(files("out")[table] == before[table] for table in (Path("out/a.csv"), Path("out/b.csv")))
    assert summary("path_loss_db") == losses_db
    monkeypatch.setattr(campaign, "__version__", "0.3.1")
    assert "2 of 2 tables will be redone, since another release" in mpclib(f"estimate {day} {INTO}").err


def test_a_folder_of_release_0_3_gives_a_channel_model(mpclib):
    shutil.copytree(WRITTEN / "campaign_0_3", "out")
    Path("route.csv").write_text("name,x_m,y_m,z_m,tx_x_m,tx_y_m,tx_z_m\na,3,0,0,0,0,0\nb,4,0,0,0,0,0\n")
    mpclib("model out --route route.csv --out-dir model")
    places = list(csv.DictReader(Path("model/places.csv").read_text().splitlines()))
    for column in ("path_loss_db", "delay_spread_ns", "dense_share"):
        stored = [float(cell) for cell in summary(column)]
        assert [float(place[column]) for place in places] == pytest.approx(stored, rel=1e-4)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["H\udcf6rsaal", "a\rb", "测量", "x" * 245, "测" * 83 + "xx"], ids=range(5))
def test_any_name_gets_its_table_picture_and_row(mpclib, name):
    Path("day").mkdir()
    try:
        shutil.copy(WRITTEN / "a.npz", f"day/{name}.npz")
    except OSError:
        pytest.skip("this file system does not allow the name")
    mpclib(f"estimate day {INTO} --plot")
    (table,) = set(Path("out").glob("*.csv")) - {Path("out/summary.csv")}
    assert table.stem[:80] == name[:80] and table.with_suffix(".png").exists()
    assert summary() == [table.name.replace("\udcf6", r"\xf6")]
    assert "already done" in mpclib(f"estimate day {INTO} --plot").err


def test_a_long_title_fits_the_page():
    measurement = read_measurement(WRITTEN / "a.npz")
    figure = report(measurement, clean(measurement, Options(max_paths=1)), "clean", "x" * 245)
    assert figure.texts[0].get_window_extent().width < figure.bbox.width
