"""Files in the forms of other programs, made here from closed forms."""

import json
import warnings

import numpy as np
import pytest

from mpclib import Paths
from mpclib.io import InputError, Reading, read_qd, write_paths
from mpclib.io.files import InputWarning, parsing
from mpclib.io.pattern.samples import whole_sphere
from mpclib.io.pattern.tables import gain_field, parse_columns
from mpclib.io.sweep import read_sweep

GHZ = np.linspace(27, 28, 5)
WANTED, OTHER = 0.01 * np.exp(-2j * GHZ), 0.2 * np.exp(5j * GHZ)
ANRITSU = "MS4644B\n!PARAMETER:,S11,S21\nPNT,FREQ1.GHZ,LOGMAG1,PHASE1.DEG,FREQ2.GHZ,REAL2,IMAG2"
PNA = 'Freq(Hz),"R1,1"(REAL),"R1,1"(IMAG),"B,1"(REAL),"B,1"(IMAG)'
BOTH = [GHZ * 1e9, OTHER.real, OTHER.imag, WANTED.real, WANTED.imag]


def polar(values):
    return [20 * np.log10(abs(values) + 1e-12), np.angle(values, deg=True)]


NUMBERED = [np.arange(1, 6), GHZ, *polar(OTHER), GHZ, WANTED.real, WANTED.imag]


def table(tmp_path, header, columns):
    np.savetxt(tmp_path / "a.csv", np.column_stack(columns), delimiter=",", header=header, comments="")
    return tmp_path / "a.csv"


@pytest.mark.parametrize(
    ("header", "columns", "name"),
    [
        (ANRITSU, NUMBERED, None),
        ("!PARAMETER:,S11,S21\nIMAG2,REAL2,FREQ2.GHZ,PHASE1.DEG,LOGMAG1,FREQ1.GHZ,PNT", NUMBERED[::-1], None),
        (ANRITSU.replace("PARAMETER", "TITLE"), NUMBERED, "trc2"),
        ("!PARAMETER:,S21\nPNT,FREQ1.GHZ,LOGMAG1,PHASE1.DEG", [np.arange(1, 6), GHZ, *polar(WANTED)], None),
        ("freq,reMem2[Trc1]_S21,imMem2[Trc1]_S21,reTrc1_S21,imTrc1_S21", BOTH, None),
        ("freq,dbLink_S21,angLink_S21", [GHZ * 1e9, *polar(WANTED)], None),
        ("freq,magnitude_S21,angle_S21", [GHZ * 1e9, abs(WANTED), polar(WANTED)[1]], None),
        (PNA, BOTH, "B,1"),
        (PNA.replace('"R1,1"', "S21").replace("B,1", "b2/a1,1"), BOTH, "b2/a1,1"),
        (PNA.replace('"B,1"', "S11"), BOTH, None),
    ],
)
def test_an_analysers_table(tmp_path, header, columns, name):
    sweep = read_sweep(table(tmp_path, header, columns), Reading(s_parameter=name))
    np.testing.assert_allclose(sweep.frequency_hz, GHZ * 1e9)
    np.testing.assert_allclose(sweep.values, [WANTED])


def test_receivers_can_be_the_elements(tmp_path):
    sweep = read_sweep(table(tmp_path, PNA, BOTH), Reading(s_parameter="B,1,R1,1"))
    np.testing.assert_allclose(sweep.values, [WANTED, OTHER])


@pytest.mark.parametrize(
    ("header", "columns", "cause"),
    [
        (PNA, BOTH, "choose among B,1, R1,1"),
        (ANRITSU.replace("S11,", ""), NUMBERED, "but the columns hold 2"),
        (ANRITSU, [*NUMBERED[:4], GHZ + 1, *NUMBERED[5:]], "different frequencies"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, header, columns, cause):
    with pytest.raises(InputError, match=cause):
        read_sweep(table(tmp_path, header, columns), Reading())


def dipoles(theta_deg, phi_deg):
    """The theta and phi components of an elliptically polarised pair of dipoles, along x and y."""
    theta, phi = np.deg2rad(theta_deg), np.deg2rad(phi_deg)
    return np.cos(theta) * (np.cos(phi) + 0.3j * np.sin(phi)), 0.3j * np.cos(phi) - np.sin(phi)


def assert_dipoles(file, scale=1.0):
    with parsing(file), warnings.catch_warnings(action="ignore", category=InputWarning):
        samples = whole_sphere(parse_columns(file.read_text()))
    expected = dipoles(*np.meshgrid(90 - samples.elevation_deg, samples.azimuth_deg))
    np.testing.assert_allclose(samples.field[:, :, 0, :, 0], scale * np.stack(expected, axis=-1), atol=1e-6)


@pytest.mark.parametrize(
    ("names", "circular", "scale"),
    [
        ("Abs(Left )[dBi],Phase(Left )[deg.],Abs(Right)[dBi],Phase(Right)[deg.],Abs(Dir.)[dBi]", True, 1.0),
        ("dB(rELHCP),ang_deg(rELHCP)[deg],dB(rERHCP),ang_deg(rERHCP)[deg],other", True, gain_field(1.0, 1.0)),
        ("dB(rETheta),ang_deg(rETheta)[deg],dB(rEPhi),ang_deg(rEPhi)[deg],other", False, gain_field(1.0, 1.0)),
    ],
)
def test_a_solvers_components(tmp_path, names, circular, scale):
    theta, phi = (grid.ravel() for grid in np.meshgrid(np.arange(0, 181, 20), np.arange(0, 360, 20)))
    first, second = dipoles(theta, phi)
    if circular:
        first, second = (first - 1j * second) / np.sqrt(2), (first + 1j * second) / np.sqrt(2)
    total_db = polar(np.hypot(abs(first), abs(second)))[0]
    columns = [theta, phi, *polar(first), *polar(second), total_db]
    assert_dipoles(table(tmp_path, f"Theta [deg],Phi [deg],{names}", columns), scale)


@pytest.mark.parametrize(("beyond", "south"), [(1, 1), (-1, 1), (-1, -1)])
def test_a_signed_theta_is_continuous_at_the_poles(tmp_path, beyond, south):
    theta, phi = (grid.ravel() for grid in np.meshgrid(np.arange(-180, 181, 15), np.arange(-90, 91, 15)))
    first, second = np.select([theta == -180, theta < 0], [south, beyond], 1) * np.array(dipoles(theta, phi))
    names = "Theta [deg],Phi [deg],Abs(Theta)[dBi],Phase(Theta)[deg],Abs(Phi)[dBi],Phase(Phi)[deg]"
    assert_dipoles(table(tmp_path, names, [theta, phi, *polar(first), *polar(second)]))


def test_q_d_with_its_phases_switched_on(tmp_path):
    delay_s, reflection = np.array([10.004e-9, 16.675e-9 + 1e-12]), np.array([0, np.pi])
    link = {"Delay": delay_s, "Gain": [-70, -80], "Phase": reflection + 2 * np.pi * 60e9 * delay_s}
    link |= {"AOAEL": [90, 90], "AOAAZ": [0, 40]}
    (tmp_path / "a.json").write_text(json.dumps({key: [list(row)] for key, row in link.items()}))
    amplitude = read_qd(tmp_path / "a.json", conjugate=True).amplitude
    np.testing.assert_allclose(amplitude / abs(amplitude), np.exp(1j * (reflection - 2 * np.pi * 60e9 * delay_s)))


def test_more_paths_than_ns_3_counts_have_a_note(tmp_path):
    with pytest.warns(InputWarning, match="at most 255 paths"):
        write_paths(tmp_path / "Tx0Rx1.txt", Paths.from_db(np.arange(256.0), 0.0, 0.0, -70), phase_carrier_hz=28e9)


def test_q_d_text_without_paths_is_read_back(tmp_path):
    write_paths(tmp_path / "Tx0Rx1.txt", Paths.from_db([], [], [], []), phase_carrier_hz=28e9)
    assert not len(read_qd(tmp_path / "Tx0Rx1.txt", phase_carrier_hz=28e9))
