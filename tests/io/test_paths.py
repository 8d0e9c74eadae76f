import json
import re

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from mpclib import Paths
from mpclib.io import path_columns, read_paths, read_qd, write_paths
from mpclib.io.files import writing

pytestmark = pytest.mark.filterwarnings("error")
TABLE = "delay_ns,azimuth_deg,elevation_deg,gain_db,phase_deg\n1.234,350.5,-12.25,-70.5,10\n1250.5,3,40,-81,-100.75\n"
VALUES = np.array([[1.234, 350.5, -12.25, -70.5, 10], [1250.5, 3, 40, -81, -100.75]])
LINK = {
    "Delay": [[1.2505e-6, 1.234e-9]],
    "AOAAZ": [[3, 350.5]],
    "AOAEL": [[50, 102.25]],
    "Gain": [[-81, -70.5]],
    "Phase": [np.deg2rad([-100.75, 10]).tolist()],
}


def values(paths):
    return np.column_stack(list(path_columns(paths).values()))


def european(text):
    return text.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"])
def test_encodings(tmp_path, encoding):
    (tmp_path / "a.csv").write_bytes(f"B\xfcro\n{TABLE}".replace("\n", "\r\n").encode(encoding))
    np.testing.assert_allclose(values(read_paths(tmp_path / "a.csv")), VALUES)


@pytest.mark.parametrize(
    "content",
    [
        european(TABLE),
        european(TABLE).replace("1250", "1.250"),
        european(TABLE).replace("1250", "1\xa0250"),
        "sep=;\n" + european(TABLE),
        re.sub(r"[^;\n]+", r'"\g<0>"', european(TABLE)).replace(";", ","),
        TABLE.replace("1250.5", '"1,250.5"'),
        TABLE.replace(",", ";"),
        TABLE.replace(",", "\t"),
        TABLE.replace(",", "   "),
        TABLE.replace(",", " , "),
        TABLE.upper(),
        TABLE.replace("\n", "\r"),
        TABLE.replace("\n", ",,\n,,,,\n\n"),
        TABLE.replace("-", "\u2212"),
        TABLE.replace("350.5", "-9.5"),
        "Delay and angles, room 2,,,\nRun,3,2026\n\n" + TABLE,
        "delay,azimuth,elevation,gain,phase\nns,deg,deg,dB,deg" + TABLE[TABLE.index("\n") :],
        "# " + TABLE + "# the end",
        "Delay (ns),Azimuth (\xb0),Elevation [deg],Gain (dB),Phase (deg)" + TABLE[TABLE.index("\n") :],
        "".join(f"{remark},{line}\n" for remark, line in zip(("note", "wall", ""), TABLE.split(), strict=True)),
        "".join(f"{line},{remark}\n" for remark, line in zip(("note", '"a,\nb"', ""), TABLE.split(), strict=True)),
        "phase_deg,gain_db,zenith_deg,azimuth_deg,delay_us\n10,-70.5,102.25,350.5,1.234e-3\n-100.75,-81,50,3,1.2505",
    ],
)
def test_tables_as_spreadsheets_save_them(tmp_path, content):
    (tmp_path / "a.csv").write_text(content, encoding="utf-8", newline="")
    np.testing.assert_allclose(values(read_paths(tmp_path / "a.csv")), VALUES)


@pytest.mark.parametrize(
    "content, cause",
    [
        ("", "empty"),
        (TABLE[:-12], "line 3 has 3 values.*truncated"),
        (TABLE.replace("-81", "nan"), "line 3 has 'nan'.*gain_db"),
        (TABLE.replace("-81", ""), "line 3 has an empty cell for gain_db"),
        (TABLE.replace("1.234", "#DIV/0!"), "line 2 has '#DIV/0!'"),
        (TABLE.replace("1.234", "n/a"), "line 2 has 'n/a'"),
        (TABLE.replace("-81", "1e4"), "not a finite number"),
        (TABLE.replace(".", ","), "decimal mark"),
        (european(TABLE).replace("-100,75", "-100.75"), "line 3 has '-100.75', with another decimal mark"),
        (TABLE.replace(",40,", ",140,"), "zenith"),
        (TABLE.replace("delay_ns", "delay"), "no column delay_ns"),
        (TABLE.replace("phase_deg", "gain_db"), "same quantity"),
        (TABLE.partition("\n")[2], "no header"),
        (TABLE.split()[0] + '\n"1,234",0,0,0,0', "thousands separator"),
    ],
)
def test_a_bad_table(tmp_path, refused, content, cause):
    (tmp_path / "a.csv").write_text(content)
    refused(cause, read_paths, tmp_path / "a.csv")


@given(seed=st.integers(0, 2**32), count=st.integers(0, 4))
def test_every_column_survives_a_table(tmp_path_factory, seed, count):
    rng, file = np.random.default_rng(seed), tmp_path_factory.mktemp("paths") / "a.csv"
    sometimes = rng.integers(2, size=count)
    extras = {name: np.where(sometimes, rng.random(count), np.inf) for name in ("distance_m", "elevation_std_deg")}
    paths = Paths.from_db(*rng.uniform(-90, 90, (5, count)), cross_amplitude=1e-9j * sometimes, **extras)
    write_paths(file, paths)
    np.testing.assert_allclose(values(read_paths(file)), values(paths.strongest_first()), rtol=1e-12)
    assert len(file.read_text().splitlines()) == count + 1


def test_a_path_with_only_a_horizontal_part_among_four_amplitudes(tmp_path):
    others = {"cross_amplitude": [0, 1e-5], "h_amplitude": [1e-3j, 1e-4], "h_cross_amplitude": [0, 0]}
    write_paths(tmp_path / "a.csv", Paths.from_db([5, 9], 10, 20, [-np.inf, -80], **others))
    paths = read_paths(tmp_path / "a.csv")
    np.testing.assert_allclose([paths.amplitude, paths.h_amplitude], [[0, 1e-4], [1e-3j, 1e-4]])


def test_written_values_stay_in_their_ranges(tmp_path):
    write_paths(tmp_path / "a.csv", Paths.from_db(100 - 1e-13, [360 - 1e-13, -1e-20], 0, [-80, -70]))
    table = np.genfromtxt(tmp_path / "a.csv", delimiter=",", names=True)
    assert (table["delay_ns"] < 100).all() and (table["azimuth_deg"] < 360).all()
    np.testing.assert_allclose(table["gain_db"], [-70, -80])


def test_matlab_and_qd_output(tmp_path):
    paths = Paths.from_db(*VALUES.T)
    write_paths(tmp_path / "a.mat", paths)
    np.testing.assert_allclose(scipy.io.loadmat(tmp_path / "a.mat")["azimuth_deg"], VALUES[:, [1]])
    write_paths(tmp_path / "a.json", paths)
    link = json.loads((tmp_path / "a.json").read_text())
    assert {"TX", "RX", "PAA_TX", "PAA_RX", "AODAZ", "AODEL"} < set(link)
    for key in ("Delay", "AOAAZ", "AOAEL", "Gain"):
        np.testing.assert_allclose(link[key], np.flip(LINK[key]))
    np.testing.assert_allclose(values(read_paths(tmp_path / "a.json")), VALUES)


@pytest.mark.parametrize(
    "content",
    [
        json.dumps(LINK),
        json.dumps([LINK], indent=2),
        json.dumps({key: value[0] for key, value in LINK.items()}),
        json.dumps({key: [[*value[0], None]] for key, value in LINK.items()}),
    ],
)
def test_qd_forms(tmp_path, content):
    (tmp_path / "qd.json").write_text(content)
    np.testing.assert_allclose(values(read_qd(tmp_path / "qd.json")), VALUES)


def test_qd_links_and_time_steps(tmp_path, refused):
    moving = {key: [[], value[0][1], value[0]] for key, value in LINK.items()}
    (file := tmp_path / "qd.json").write_text(f"{json.dumps({key: [[]] for key in LINK})}\n{json.dumps(moving)}\n")
    assert [len(read_qd(file, *where)) for where in ((1, 1), (2, 1), (2, 2), (2, 3))] == [0, 0, 1, 2]
    refused("links are 1 to 2", read_qd, file, 0)
    refused("are 1 to 3", read_qd, file, 2, 4)


@pytest.mark.parametrize(
    "content, cause",
    [
        (json.dumps(LINK)[:-9], "truncated"),
        (json.dumps(LINK | {"Gain": [[-81]]}), "number of paths"),
        (json.dumps(LINK | {"Gain": [[np.nan, 1]]}), "Gain holds"),
        (json.dumps(LINK | {"AOAEL": [[-10, 40]]}), "zenith"),
        ("{}", "has no Delay"),
    ],
)
def test_a_bad_qd_file(tmp_path, refused, content, cause):
    (tmp_path / "qd.json").write_text(content)
    refused(cause, read_qd, tmp_path / "qd.json")


def test_nist_direct_path_points_at_the_transmitter(public_data):
    direct = read_qd(public_data / "nist-qd" / "room_10x19x3.json")[:1]
    x, y, z = offset_m = np.subtract((5, 9.5, 3), (8.2361, 11.851, 1.2))
    length_m = np.linalg.norm(offset_m)
    expected = [length_m / 0.3, np.rad2deg(np.arctan2(y, x)) % 360, np.rad2deg(np.arcsin(z / length_m))]
    np.testing.assert_allclose(values(direct)[0, :3], expected, atol=0.01)
    assert not len(read_qd(public_data / "nist-qd" / "cubicles.json", 6))
    first, last = (read_qd(public_data / "nist-qd" / "l_room_moving.json", 1, step) for step in (1, 200))
    assert first.delay_ns.min() != last.delay_ns.min(initial=np.inf)


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    (file := tmp_path / "a.csv").write_text("earlier")
    with pytest.raises(KeyboardInterrupt), writing(file) as partial:
        partial.write_text("half")
        raise KeyboardInterrupt
    assert file.read_text() == "earlier" and list(tmp_path.iterdir()) == [file]
