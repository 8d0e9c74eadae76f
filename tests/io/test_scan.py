import inspect
import json
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import skrf
from skrf.io.touchstone import Touchstone

from mpclib.io import InputWarning, Reading, read_measurement
from mpclib.io.sweep import read_sweep
from mpclib.operators.words import describe

pytestmark = pytest.mark.filterwarnings("error")
UNITS = {"hz": 1, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}


def rows(frequency_hz, s21, unit="ghz", form="ri"):
    """S11, S21, S12 and S22 all differ."""
    s = np.column_stack([0.3 + 0 * s21, s21, 2 * s21.conj(), 0.1j + 0 * s21])
    pairs = {"ri": (s.real, s.imag), "ma": (abs(s), np.angle(s, deg=True))}
    pairs["db"] = (20 * np.log10(abs(s)), pairs["ma"][1])
    return np.column_stack([frequency_hz / UNITS[unit], np.stack(pairs[form], axis=2).reshape(-1, 8)])


def text(values, option="# GHz S RI R 50"):
    return f"! 23 \xb0C\n{option}\n" + "".join(" ".join(map(repr, row)) + "\n" for row in values.tolist())


def binary(values):
    return struct.pack("<II", *values.shape) + values.astype("<f8").tobytes()


@pytest.fixture
def scan(make_arrays):
    return make_arrays(rotations=[0.0])


def positions_mm(scan):
    """Sideways, up and boresight, away from the robot's origin."""
    return 1e3 * scan["position_m"].reshape(-1, 3)[:, [1, 2, 0]] + [100, -20, 60]


@pytest.fixture
def folder(tmp_path, scan):
    def write(content=lambda frequency_hz, s21: text(rows(frequency_hz, s21)).encode(), suffix="s2p"):
        (tmp_path / "scan").mkdir()
        for number, s21 in enumerate(scan["response"].reshape(16, -1), 1):
            (tmp_path / "scan" / f"p{number}.{suffix}").write_bytes(content(scan["frequency_hz"], s21))
        np.savetxt(tmp_path / "positions.csv", positions_mm(scan), delimiter=",")
        return tmp_path / "scan", Reading(positions=tmp_path / "positions.csv")

    return write


@pytest.fixture
def metafile(folder, scan):
    def write(suffix="s2p", version=2.0, working_directory=".", entry=lambda given: given):
        where, _ = folder() if suffix == "s2p" else folder(lambda *sweep: binary(rows(*sweep)), suffix)
        xyz = positions_mm(scan)[:, [0, 1, 2] if float(version) >= 2 else [2, 0, 1]]
        entries = [
            entry({"ID": index, "filename": f"p{index + 1}.{suffix}", "position": [*position, 0, 0, 0]})
            for index, position in enumerate(xyz.tolist())
        ]
        meta = {"metafile_version": version, "working_directory": working_directory, "measurements": entries}
        (where / "metafile.json").write_text(json.dumps(meta, indent=4))
        return where / "metafile.json"

    return write


@pytest.mark.parametrize(
    "option, unit, form",
    [
        *((f"# {unit.upper()} S {form.upper()} R 50", unit, form) for unit in UNITS for form in ("ri", "ma", "db")),
        ("   # hz s ri r 50", "hz", "ri"),
        ("#MHz S DB R 50", "mhz", "db"),
        ("#MHz", "mhz", "ma"),
        ("#", "ghz", "ma"),
        ("#\tS RI R 50.0 Hz ! in another order", "hz", "ri"),
        ("# a remark\n# MHz RI", "mhz", "ri"),
    ],
)
def test_touchstone_option_lines(folder, scan, same, option, unit, form):
    same(read_measurement(*folder(lambda *sweep: text(rows(*sweep, unit, form), option).encode())), scan)


@pytest.mark.parametrize(
    "write",
    [
        lambda values: text(values[::-1]).encode(),
        lambda values: text(values).replace("\n", "\r\n").encode("cp1252"),
        lambda values: text(values).encode("utf-16"),
        lambda values: text(values).encode("utf-8-sig"),
        lambda values: text(values).replace(".", ",").encode(),
        lambda values: text(values).replace(" ", "\t").replace("\n", " ! remark\n\n").encode(),
        lambda values: (text(values) + "27.9 0.7 0.6 69 0.4\n28 0.8 0.5 70 0.4\n").encode(),  # noise parameters
    ],
)
def test_touchstone_spellings(folder, scan, same, write):
    same(read_measurement(*folder(lambda *sweep: write(rows(*sweep)), "S2P")), scan)


@pytest.mark.parametrize("ports, version", [(1, "1.0"), (2, "1.0"), (2, "2.0"), (4, "1.0")])
def test_files_that_scikit_rf_wrote(tmp_path, ports, version):
    s = np.random.default_rng(0).normal(size=(5, ports, ports, 2)) @ [1, 1j]
    network = skrf.Network(frequency=skrf.Frequency(1, 2, 5, "GHz"), s=s, name="a")
    chosen = {} if version == "1.0" else {"version": version}
    if chosen and "version" not in inspect.signature(network.write_touchstone).parameters:
        pytest.skip("this scikit-rf writes version 1 alone")
    (file := tmp_path / f"a.s{ports}p").write_text(network.write_touchstone(return_string=True, **chosen))
    np.testing.assert_allclose(read_sweep(file, Reading()).values[0], s[:, min(ports - 1, 1), 0])
    np.testing.assert_allclose(read_sweep(file, Reading(s_parameter=f"s1{ports}")).values[0], s[:, 0, -1])


def test_the_instrument_files_that_come_with_scikit_rf():
    files = sorted((Path(skrf.__file__).parent / "data").glob("*.s[1-4]p"))
    assert len(files) > 5
    for file in files:
        frequency_hz, s = Touchstone(file).get_sparameter_arrays()
        if frequency_hz[0] > 0:
            sweep = read_sweep(file, Reading(s_parameter="S11"))
            np.testing.assert_allclose([sweep.frequency_hz, *sweep.values], [frequency_hz, s[:, 0, 0]])


@pytest.mark.parametrize(
    "header, line",
    [
        ("# robot, X and Y in mm\n#", "{x},{y},{z},0,0,90"),
        ("Scan of 3 May", "{x} {y} {z}"),
        ("", "{x};{y};{z}"),
        ("Point,Z (mm),X (mm),Y (mm)", "{n},{z},{x},{y}"),
        ("sideways_m,up_m", "{x}e-3,{y}e-3"),
        ("# x y z", "{x} {y} {z}"),
        ("", "p{n}.s2p,{x},{y},{z}"),
    ],
)
def test_position_tables(folder, scan, same, header, line):
    where, reading = folder()
    lines = [line.format(n=n, x=x, y=y, z=z) for n, (x, y, z) in enumerate(positions_mm(scan), 1)]
    body = "\n".join(lines[::-1] if "s2p" in line else lines)  # rows that name their files may come in any order
    reading.positions.write_text(header + "\n" + (body.replace(".", ",") if ";" in line else body))
    (where / "._p1.s2p").write_bytes(b"\0\5")  # left by macOS
    same(read_measurement(where, reading), scan)


@pytest.mark.parametrize(
    "change, cause",
    [
        (lambda lines: lines[:-1], "15 positions for the 16 files"),
        (lambda lines: [*lines[:-1], "1.5,2.5"], "line 16 has 2 values"),
        (lambda lines: ["n/a,1,2,0", *(f"{line},0" for line in lines[1:])], "line 1 has 'n/a'"),
        (lambda lines: ["nan,1,2", *lines[1:]], "line 1 has 'nan'"),
        (lambda lines: [f"{n},{line}" for n, line in enumerate(lines)], "row number"),
    ],
)
def test_a_bad_position_table(folder, refused, change, cause):
    where, reading = folder()
    reading.positions.write_text("\n".join(change(reading.positions.read_text().splitlines())))
    refused(cause, read_measurement, where, reading, blamed=reading.positions)


def test_an_option_line_with_the_wrong_unit(folder, scan, same):
    where, reading = folder(lambda *sweep: text(rows(*sweep, "ghz"), "# Hz S RI R 50").encode())
    with pytest.warns(InputWarning, match="read as GHz"):
        same(read_measurement(where, reading), scan)
    same(read_measurement(where, replace(reading, frequency_unit="GHz")), scan)


def test_positions_in_metres_where_millimetres_are_expected(folder, scan, same, refused):
    where, reading = folder()
    np.savetxt(reading.positions, positions_mm(scan) / 1e3)
    refused("--position-unit", read_measurement, where, reading)
    same(read_measurement(where, replace(reading, position_unit="m")), scan)


def test_a_folder_needs_positions(folder, refused):
    where, _ = folder()
    refused("--positions", read_measurement, where)
    refused("name its folder", read_measurement, where / "p1.s2p")


@pytest.mark.parametrize("name", ["p1.s2p", "p7.s2p"])
@pytest.mark.parametrize(
    "change, cause",
    [
        (lambda values: text(values)[:-60], "truncated"),
        (lambda values: text(values[:-1]), "truncated"),
        (lambda values: text(values[:0]), "no data"),
        (lambda values: "", "empty"),
        (lambda values: text(values * [1, 1, 1, np.nan, 1, 1, 1, 1, 1]), "not finite"),
        (lambda values: text(values, "# THz S RI R 50"), "no option line"),
    ],
)
def test_a_bad_sweep_is_named(folder, scan, refused, name, change, cause):
    where, reading = folder()
    (where / name).write_text(change(rows(scan["frequency_hz"], scan["response"][0, 0, 0])))
    refused(cause, read_measurement, where, reading, blamed=where / name)


@pytest.mark.parametrize("suffix", ["s2p", "s2p_binary"])
@pytest.mark.parametrize("version", [1.02, 2.0, "2.1"])
def test_samurai_versions_and_file_kinds(metafile, scan, same, suffix, version):
    file = metafile(suffix, version)
    same(read_measurement(file), scan)
    same(read_measurement(file.parent), scan)


@pytest.mark.parametrize(
    "working_directory, prefix",
    [("U:\\lab\\3 May\\", ""), ("/no/such/folder", "./"), ("Q:\\lab", "D:\\old\\"), ("\\\\server\\lab", "raw\\")],
)
def test_a_working_directory_from_another_computer(metafile, scan, same, working_directory, prefix):
    file = metafile(working_directory=working_directory, entry=lambda e: e | {"filename": f" {prefix}{e['filename']} "})
    same(read_measurement(file), scan)


@pytest.mark.parametrize("working_directory", ["scan", "C:\\lab\\scan", "{}/scan"])
def test_sweeps_in_a_folder_below_the_metafile(tmp_path, metafile, scan, same, working_directory):
    file = metafile(working_directory=working_directory.format(tmp_path))
    same(read_measurement(file.rename(tmp_path / "metafile.json")), scan)


def test_samurai_units_and_positions_as_text(metafile, scan, same):
    def in_metres(entry):
        return entry | {"position": str([value / 1e3 for value in entry["position"]]), "units": "meters"}

    same(read_measurement(metafile(entry=in_metres)), scan)


def test_an_interrupted_samurai_scan(metafile, scan):
    file = metafile(entry=lambda entry: entry | ({"filename": "INCOMPLETE"} if entry["ID"] > 11 else {}))
    with pytest.warns(InputWarning, match="4 of the 16"):
        np.testing.assert_allclose(read_measurement(file).response[0], scan["response"][0, :3].reshape(12, -1))


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"position": None}, "measurement 5 has no position"),
        ({"position": [1, 2]}, "measurement 5 has no position"),
        ({"filename": "lost.s2p"}, "1 of the 16 files.*lost.s2p"),
        ({"units": "Unknown"}, "--position-unit"),
    ],
)
def test_a_bad_samurai_entry(metafile, refused, change, cause):
    refused(cause, read_measurement, metafile(entry=lambda entry: entry | (change if entry["ID"] == 5 else {})))


def test_truncated_and_oversized_samurai_files(metafile, refused):
    file = metafile("s2p_binary")
    refused("size limit", read_measurement, file, Reading(max_gb=1e-6))
    (sweep := file.parent / "p3.s2p_binary").write_bytes(sweep.read_bytes()[:-8])
    refused("truncated", read_measurement, file, blamed=sweep)
    file.write_text(file.read_text()[:-30])
    refused("truncated", read_measurement, file)


def test_nist_sample_files(public_data, tmp_path):
    sample = public_data / "samurai" / "nominal.s2p_binary"
    values = np.fromfile(sample, "<f8", offset=8).reshape(-1, 9)
    sweep = read_sweep(sample, Reading())
    np.testing.assert_allclose([sweep.frequency_hz, *sweep.values], [values[:, 0] * 1e9, values[:, 3:5] @ [1, 1j]])
    for number in range(1225):
        (tmp_path / f"meas({number}).s2p_binary").write_bytes(binary(values[-20:]))
    measurement = read_measurement(tmp_path, Reading(positions=public_data / "samurai" / "planar_positions.csv"))
    assert describe(measurement.sounder).startswith("35 x 35 grid")
