import io
import json
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from mpclib import Impairments, Options
from mpclib.cli import flags, parser
from mpclib.io import Reading, read_measurement, read_paths, write_paths
from mpclib.operators.synthesis import cluster_rays

SMALL = "--size 6 --bandwidth-ghz 0.2"
HEADER = "delay_ns,azimuth_deg,elevation_deg,gain_db,phase_deg"
DEVIATIONS = "delay_std_ns,azimuth_std_deg,elevation_std_deg,gain_std_db,confidence"


def table(file):
    return np.atleast_1d(np.genfromtxt(file, delimiter=",", names=True))


def test_the_defaults_round_trip(mpclib):
    mpclib("simulate demo --out m.npz --truth truth.csv")
    assert np.load("m.npz")["response"].shape == (3, 17, 17, 100)
    said = mpclib("estimate m.npz --out paths.csv")
    assert said.out == "" and re.search(r"Paths +5;", said.err) and "Warning" not in said.err
    assert Path("paths.csv").read_text().startswith(f"{HEADER},{DEVIATIONS}\n")
    for name in HEADER.split(","):
        np.testing.assert_allclose(table("paths.csv")[name], table("truth.csv")[name], atol=0.2)
    assert "5 of 5 true and 5 estimated" in mpclib("compare truth.csv paths.csv").out


@pytest.mark.parametrize("algorithm", ["clean", "sage", "rimax"])
def test_each_algorithm_with_a_cap_and_the_table_on_standard_output(mpclib, algorithm):
    mpclib(f"simulate demo --out m.h5 {SMALL}")
    said = mpclib(f"estimate m.h5 --algorithm {algorithm} --max-paths 2")
    np.testing.assert_allclose(table(io.StringIO(said.out))["delay_ns"], [15.2, 21.7], atol=0.3)
    assert "--max-paths was reached" in said.err and "Warning: The residual" in said.err


def test_the_spherical_model_and_a_cross_polar_pattern_add_their_columns(mpclib):
    Path("near.csv").write_text(f"{HEADER},distance_m,cross_gain_db,cross_phase_deg\n9,100,5,-60,0,0.4,-60,30\n")
    mpclib(f"simulate near.csv --out m.npz --model spherical --pattern wr28 {SMALL}")
    assert "m away" in mpclib("estimate m.npz --out paths.csv --model spherical --pattern wr28").err
    found = table("paths.csv")
    np.testing.assert_allclose([found["distance_m"], found["cross_gain_db"]], [[0.4], [-60]], rtol=0.03)


@pytest.mark.parametrize("scale", [0, 1])
def test_zeros_or_noise_give_the_header_alone_and_a_picture(mpclib, scale):
    Path("none.csv").write_text(HEADER)
    mpclib(f"simulate none.csv --out m.npz {SMALL} {'' if scale else '--no-noise'}")
    mpclib("estimate m.npz --out paths.csv --plot")
    assert Path("paths.csv").read_text() == f"{HEADER},{DEVIATIONS}\n"
    assert Image.open("paths.png").size[0] > 500
    assert re.search(r"Missed +5", mpclib("compare demo paths.csv").out)


def test_the_summary_names_what_a_line_cannot_resolve_even_when_quiet(mpclib):
    mpclib("simulate demo --out m.npz --size 12 1 --rotations 90 --bandwidth-ghz 0.2")
    assert mpclib("estimate m.npz --out a.mat --plot a.pdf --quiet").err.startswith("Warning: A horizontal line")
    assert Path("a.pdf").read_bytes().startswith(b"%PDF")


def test_the_summary_lists_dense_multipath_and_the_reduction(mpclib):
    write_paths("rays.csv", cluster_rays(100, 0, 15, 20, 12, 1e-8, np.random.default_rng(0), count=3000))
    with Path("rays.csv").open("a") as file:
        file.write("10,200,0,-70,0\n")
    mpclib("simulate rays.csv --out m.npz --size 8 --bandwidth-ghz 0.3")
    assert re.search(r"Dense 1 .* decay", mpclib("estimate m.npz --max-paths 3").err)
    assert re.search(r"Cluster 1 .* spread", mpclib("estimate m.npz --max-paths 3 --dmc angle-delay").err)
    mpclib("simulate demo --out m.npz --bandwidth-ghz 0.3")
    assert re.search(r"Beamspace +\d\d?\.\d%", mpclib("estimate m.npz --max-paths 3 --beamspace-db 10").err)


def test_a_given_noise_power_is_used(mpclib):
    mpclib(f"simulate demo --out m.npz {SMALL}")
    said = mpclib("estimate m.npz --noise-power 1e-3")
    assert len(said.out.splitlines()) == 1 and "noise floor of -30.0 dB" in said.err


def test_a_terminal_gets_a_progress_bar(mpclib, monkeypatch):
    mpclib(f"simulate demo --out m.npz {SMALL}")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert re.search(r"\r.*\|.*NMSE", mpclib("estimate m.npz --max-paths 3").err)


def test_a_qd_link_as_the_sounder_sees_it(mpclib):
    link = {"Delay": [[], [130e-9]], "AOAAZ": [[], [80]], "AOAEL": [[], [70]], "Gain": [[], [-80]], "Phase": [[], [0]]}
    Path("qd.json").write_text(json.dumps(dict.fromkeys(link, [[]])) + "\n" + json.dumps(link))  # noqa: RUF024
    source = "--link 2 --time-step 2 --carrier-ghz 56"
    assert "1 fold" in mpclib(f"simulate qd.json {source} --out m.npz --truth truth.csv {SMALL}").err
    mpclib("estimate m.npz --out paths.json")
    for paths in (read_paths("truth.csv"), read_paths("paths.json")):
        np.testing.assert_allclose([paths.delay_ns, paths.elevation_deg], [[30], [20]], atol=0.02)
        np.testing.assert_allclose(paths.amplitude, [-2e-4], rtol=0.01)  # 19 half turns for the one window
    assert "--window-ns" in mpclib(f"compare qd.json paths.json {source}").err
    assert "1 of 1 true" in mpclib(f"compare qd.json paths.json {source} --like m.npz").out
    assert "Link 2      TX ? to RX ?: 2 time steps of 0 to 1 paths" in mpclib("info qd.json").out


def test_compare_gives_the_errors_that_were_put_in(mpclib):
    Path("a.csv").write_text(f"{HEADER}\n10,359.5,0,-70,0\n20,90,0,-80,0\n30,180,0,-90,0\n")
    Path("b.csv").write_text(f"{HEADER}\n20.3,90,0,-80,0\n10.1,0.5,0,-70,0\n60,0,0,-90,0\n")
    said = mpclib("compare a.csv b.csv --out pairs.csv").out
    assert re.search(r"Matched +2 .*\nMissed +1\nFalse +1", said) and re.search(r"delay_ns +0.2 +0.28", said)
    assert table("pairs.csv")[["truth_row", "estimate_row", "error_azimuth_deg"]].tolist() == [(1, 2, 1), (2, 1, 0)]


@pytest.mark.parametrize(
    "flag",
    ["--seed 1", "--element-error 0.05", "--position-error-m 1e-4", "--pattern-error 0.05", "--ripple-db 1"],
)
def test_a_simulation_repeats_until_a_flag_changes_it(mpclib, flag):
    for name, extra in (("a", ""), ("b", ""), ("c", flag)):
        mpclib(f"simulate demo --out {name}.npz {SMALL} {extra}")
    a, b, c = (np.load(f"{name}.npz")["response"] for name in "abc")
    assert (a == b).all() and (a != c).any()


def test_info_says_what_was_understood(mpclib):
    mpclib("simulate demo --out m.mat --truth truth.csv --size 6 4 --bandwidth-ghz 0.5 --rotations -30 30")
    said = mpclib("info m.mat").out
    for fact in (
        "MATLAB v5",
        "2 views x 6 across x 4 up x 50 tones",
        "27.755 to 28.245 GHz",
        "2 ns in",
        "every 100 ns",
    ):
        assert fact in said
    Path("a.s1p").write_text("# MHz S DB R 50\n900 -20 0\n950 -20 90\n")
    assert re.search(r"2 tones from 0.9 to 0.95 GHz\nPower +-20.0 dB", mpclib("info a.s1p").out)
    assert "path loss 74.0 dB" in mpclib("info truth.csv").out
    axes = {"azimuth_deg": [0, 120, 240], "elevation_deg": [-90, 0, 90], "frequency_hz": [27e9, 29e9]}
    np.savez("pattern.npz", **axes, co=np.full((3, 3, 2), 10.0))
    assert re.search(r"27 to 29 GHz.*Boresight +20.0 dB", mpclib("info pattern.npz").out, re.DOTALL)


def test_a_bare_cube_through_flags_gives_the_same_paths(mpclib):
    mpclib(f"simulate demo --out m.npz {SMALL}")
    np.savez("cube.npz", H=np.load("m.npz")["response"].T.conj())
    assert "H (20, 6, 6, 3)" in mpclib("info cube.npz", 2).err
    given = "--variable H --axes tones,up,across,views --spacing-mm 3.75 --band-ghz 27.905 28.095 --conjugate"
    mpclib(f"convert cube.npz {given} --rotations 90,210,330 --out same.h5")
    found, expected = (table(io.StringIO(mpclib(f"estimate {name}").out)).tolist() for name in ("same.h5", "m.npz"))
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_simulate_like_another_measurement(mpclib):
    mpclib(f"simulate demo --out a.npz {SMALL} --rotations 10")
    mpclib("simulate demo --out b.npz --like a.npz")
    np.testing.assert_allclose(read_measurement("a.npz").response, read_measurement("b.npz").response)


@pytest.mark.parametrize(
    "line, cause",
    [
        ("estimate lost.npz", "lost.npz: no such file"),
        ("estimate nan.npz", "nan.npz: response holds .*nothing but NaN"),
        ("estimate cut.npz --plot new.png", "cut.npz: .*truncated"),
        ("estimate m.npz --pattern wr29", "wr29: .*isotropic, wr28 and horn"),
        ("estimate m.npz --pattern m.npz", "m.npz: there is no variable azimuth_deg"),
        ("estimate m.npz --tx-pattern wr28", "wr28: --tx-pattern needs a transmit array"),
        ("estimate m.npz --tx-pattern-axes z", "--tx-pattern from a file"),
        ("estimate m.npz --plot new.doc", "new.doc: "),
        ("estimate m.npz --plot m.npz/new.png", "m.npz/new.png: it cannot be written"),
        ("estimate m.npz --max-paths 0", "--max-paths must be"),
        ("estimate m.npz --max-gb 1e-6", "m.npz: .*size limit"),
        ("estimate m.npz --model flat", "--model"),
        ("estimate m.npz --rotations a", "--rotations"),
        ("estimate m.npz --jobs 2", "--out-dir"),
        ("estimate m.npz m.npz", "m.npz: .*--out-dir"),
        ("estimate m.npz --algorithm clean --dmc angle-delay", "RiMAX alone"),
        ("estimate m.npz --start nan.npz", "nan.npz: there is no variable delay_ns"),
        ("estimate old.csv", "old.csv: writing it would replace an input"),
        ("simulate hall", "hall: .*built-in scenes"),
        ("simulate demo", "old.csv: the name must end in .npz"),
        ("simulate demo --size 100000", "size limit"),
        ("simulate demo --bandwidth-ghz 0.001", "--bandwidth-ghz"),
        ("simulate demo --ripple-db -1", "not negative"),
        ("simulate demo --link 2", "Q-D"),
        ("compare demo m.npz", "m.npz: there is no variable delay_ns"),
    ],
)
def test_bad_input_gets_one_sentence_and_changes_no_file(mpclib, line, cause):
    mpclib(f"simulate demo --out m.npz {SMALL}")
    np.savez("nan.npz", **dict(np.load("m.npz")) | {"response": np.full((3, 6, 6, 20), np.nan + 0j)})
    Path("cut.npz").write_bytes(Path("m.npz").read_bytes()[:5000])
    Path("old.csv").write_text("earlier")
    before = {file: file.read_bytes() for file in Path().iterdir()}
    said = mpclib(f"{line} --out old.csv", 2)
    assert re.search(cause, said.err) and said.err.count("\n") == 1 and not said.out
    assert {file: file.read_bytes() for file in Path().iterdir()} == before


@pytest.mark.parametrize("command, kind", [("estimate", Options), ("estimate", Reading), ("simulate", Impairments)])
def test_every_setting_has_a_flag_with_its_default(mpclib, command, kind):
    text = mpclib(f"{command} --help").out
    assert [field.name for field in fields(kind) if f"--{field.name.replace('_', '-')}" not in text] == []
    defaults = Options(model="auto") if kind is Options else kind()  # only the command lets the data choose unasked
    assert flags.settings(kind, parser().parse_args([command, "a", "--out", "b"])) == defaults


def test_a_rule_can_be_switched_off():
    args = parser().parse_args(["estimate", "a", "--max-relative-variance", "none", "--no-local-noise"])
    assert flags.settings(Options, args) == Options(model="auto", max_relative_variance=None, local_noise=False)


def test_estimating_imports_nothing_heavy(mpclib):
    mpclib(f"simulate demo --out m.npz {SMALL}")
    script = "import sys, mpclib.cli; assert not mpclib.cli.main(['estimate', 'm.npz']); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"matplotlib", "pandas", "h5py", "skrf", "joblib", "IPython", "distributed", "scipy.io"} & set(loaded)


def test_the_horn_scan_as_touchstone_files_gives_the_same_path(mpclib, public_data):
    scan = np.load(public_data / "horn-scan" / "plane_19.npz")
    Path("scan").mkdir()
    for number, s21 in enumerate(scan["response"].reshape(1225, -1)):
        rows = np.column_stack([scan["frequency_hz"], s21.real, s21.imag])
        np.savetxt(f"scan/p{number}.s1p", rows, header="Hz S RI R 50")
    np.savetxt("positions.txt", 1e3 * scan["position_m"].reshape(-1, 3)[:, [1, 2, 0]])
    for name, source in (("a", "scan --positions positions.txt"), ("b", public_data / "horn-scan" / "plane_19.npz")):
        mpclib(f"estimate {source} --model narrowband --algorithm clean --max-paths 1 --out {name}.csv")
    np.testing.assert_allclose(table("a.csv").tolist(), table("b.csv").tolist(), atol=1e-3)
