"""Files that users have stored still open.

Release 0.1.0 wrote those in written/ whose names end in 1, 0.2.0 those that end in 2, and 0.3.0 those that end
in 3. Never write them anew. No release writes a pattern.
"""

from pathlib import Path

import numpy as np
import pytest

from mpclib.cli import main
from mpclib.io import path_columns, read_calibration, read_measurement, read_paths, read_qd

WRITTEN = Path(__file__).with_name("written")
COLUMNS = [[1.234, 1250.5], [350.5, 3], [-12.25, 40], [-70.5, -81], [10, -100.75]]
CORRECTIONS = {
    "tone_gain": [1 + 0.1j, 0.9, 1.1 - 0.2j],
    "element_gain": [[1, 0.8j, 0, -1.2], [1.1, 0.7j, 0, -1.3]],
    "tx_element_gain": [[1, 0.5 + 0.5j], [0.9, 0.6 - 0.4j]],
    "view_gain": [1.05, 0.95j],
    "view_delay_ns": [0.25, -0.5],
    "view_turn_deg": [-1.5, 2],
    "view_offset_m": [[1e-3, 2e-3, 3e-3], [-4e-3, 0, 5e-3]],
    "pattern_gain": [[0.01, 0.02j, -0.03, 0.04], [0.05j, 0, 0.06, -0.07j]],
}
ELEMENT_CORRECTIONS = {
    "element_delay_ns": [[0.01, -0.02, 0.04, -0.03], [0.02, -0.01, 0.03, -0.04]],
    "element_offset_m": 1e-5 * np.arange(-12, 12).reshape(2, 4, 3),
    "bow_m": [[1e-4, -1e-4, -2e-4, 2e-4], [3e-4, -3e-4, -4e-4, 4e-4]],
    "coupling": np.where(np.eye(4), 1, (1e-3 - 2e-3j) * np.arange(32).reshape(2, 4, 4)),
}
MIMO_FIELDS = {
    "delay_ns": [12.5, 40.25],
    "azimuth_deg": [350.5, 3],
    "elevation_deg": [-12.25, 40],
    "amplitude": [3e-4 + 4e-4j, -1e-5j],
    "cross_amplitude": [2e-5j, 0],
    "h_amplitude": [-4e-4 + 1e-4j, 2e-5],
    "h_cross_amplitude": [1e-5 - 3e-5j, -5e-6],
    "distance_m": [3.75, np.inf],
    "departure_azimuth_deg": [170.5, 200],
    "departure_elevation_deg": [12, -35.5],
    "doppler_hz": [93.5, -20],
    "delay_std_ns": [0.01, 0.02],
    "azimuth_std_deg": [0.03, 0.04],
    "elevation_std_deg": [0.05, 0.06],
    "gain_std_db": [0.07, 0.08],
    "distance_std_m": [0.09, np.inf],
    "departure_azimuth_std_deg": [0.11, 0.12],
    "departure_elevation_std_deg": [0.13, 0.14],
    "doppler_std_hz": [0.15, 0.16],
}
RATED_FIELDS = MIMO_FIELDS | {"confidence": [0.99, 0.25]}
MADE_FOR = {
    "position_m": 1e-3 * np.arange(24).reshape(2, 4, 3),
    "pose_deg": [[30, 0, 0], [150, 10, 90]],
    "pattern": (1 + 0.5j) * np.arange(18).reshape(1, 18),
    "pattern_index": np.zeros((2, 4)),
    "tx_position_m": -1e-3 * np.arange(12).reshape(2, 2, 3),
    "tx_pose_deg": [[180, 0, 0], [200, -5, 0]],
    "tx_pattern": (1 - 0.5j) * np.arange(36).reshape(2, 18),
    "tx_pattern_index": [[0, 1], [1, 0]],
}


@pytest.mark.parametrize("name", ["1.npz", "1.mat", "1.h5", "2.npz", "3.npz", "3.mat", "3.h5"])
def test_measurements(name):
    measurement = read_measurement(WRITTEN / f"measurement_{name}")
    np.testing.assert_allclose(measurement.response, (np.arange(12) * (1 + 2j) + 1).reshape(1, 2, 2, 3))
    np.testing.assert_allclose(measurement.sounder.frequency_hz, [27.99e9, 28e9, 28.01e9])
    np.testing.assert_allclose(measurement.sounder.position_m[0, 1, 1], 1.875e-3 * np.array([-0.5, 0.75**0.5, 1]))
    np.testing.assert_allclose(measurement.sounder.pose_deg, [[30, 0, 90 * name.startswith("2")]])


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_a_measurement_with_its_elements_errors(suffix):
    sounder = read_measurement(WRITTEN / f"measurement_3.{suffix}").sounder
    np.testing.assert_array_equal(sounder.element_delay_ns.ravel(), ELEMENT_CORRECTIONS["element_delay_ns"][0])
    np.testing.assert_array_equal(sounder.position_error_m.reshape(4, 3), ELEMENT_CORRECTIONS["element_offset_m"][0])
    np.testing.assert_array_equal(sounder.coupling, ELEMENT_CORRECTIONS["coupling"][:1])


@pytest.mark.parametrize("suffix", ["csv", "mat", "json"])
def test_path_tables_in_python_and_on_the_command_line(tmp_path, suffix):
    file, truth = WRITTEN / f"paths_1.{suffix}", tmp_path / "truth.csv"
    sounder = ["--size", "2", "--bandwidth-ghz", "0.002", "--step-mhz", "0.5"]
    assert not main(["simulate", str(file), "--out", str(tmp_path / "a.npz"), "--truth", str(truth), *sounder])
    for table in (file, truth):
        np.testing.assert_allclose(list(path_columns(read_paths(table)).values()), COLUMNS)


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
@pytest.mark.parametrize("version, expected", [(2, CORRECTIONS), (3, CORRECTIONS | ELEMENT_CORRECTIONS)])
def test_a_calibration_with_every_correction(suffix, version, expected):
    calibration = read_calibration(WRITTEN / f"calibration_{version}.{suffix}")
    np.testing.assert_array_equal(calibration.frequency_hz, [27.99e9, 28e9, 28.01e9], strict=True)
    assert calibration.corrections.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_array_equal(getattr(calibration, name), values, err_msg=name, strict=True)


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_a_calibration_that_says_what_it_was_made_for(suffix):
    calibration = read_calibration(WRITTEN / f"described_calibration_3.{suffix}")
    np.testing.assert_array_equal(calibration.element_gain, CORRECTIONS["element_gain"])
    np.testing.assert_array_equal(calibration.path_std, np.arange(1, 8) / 100)
    assert calibration.made_for.keys() == MADE_FOR.keys()
    for name, values in MADE_FOR.items():
        np.testing.assert_array_equal(calibration.made_for[name], values, err_msg=name)


@pytest.mark.parametrize("suffix", ["csv", "mat"])
@pytest.mark.parametrize("version, expected", [(2, MIMO_FIELDS), (3, RATED_FIELDS)])
def test_a_path_table_with_every_column(suffix, version, expected):
    paths = read_paths(WRITTEN / f"paths_{version}.{suffix}")
    for name, values in expected.items():
        np.testing.assert_allclose(getattr(paths, name), values, rtol=1e-12, err_msg=name)


def test_the_path_table_of_a_place_on_a_route():
    """It adds clusters, tracks and bounces, whose cells may be empty."""
    paths = read_paths(WRITTEN / "place_3.csv")
    for name, values in RATED_FIELDS.items():
        np.testing.assert_allclose(getattr(paths, name), values, rtol=1e-12, err_msg=name)


@pytest.mark.parametrize("suffix", ["json", "txt"])
def test_a_qd_link_with_departures_and_time_steps(suffix):
    first, second = (read_qd(WRITTEN / f"link_3.{suffix}", 1, step, phase_carrier_hz=28e9) for step in (1, 2))
    names = "delay_ns", "azimuth_deg", "elevation_deg", "amplitude", "departure_azimuth_deg", "departure_elevation_deg"
    for name in names:
        np.testing.assert_allclose(getattr(first, name), MIMO_FIELDS[name], rtol=1e-9, err_msg=name)
    assert not len(second)


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_a_measurement_with_a_turning_horn_at_each_end(suffix):
    measurement = read_measurement(WRITTEN / f"horns_3.{suffix}")
    sounder, transmitter = measurement.sounder, measurement.sounder.transmitter
    np.testing.assert_array_equal(measurement.response, (np.arange(24) * (1 + 2j) + 1).reshape(8, 1, 1, 3))
    np.testing.assert_array_equal(sounder.pose_deg, [[0, 0, 0], [0, 30, 0], [90, 0, 0], [90, 30, 0]] * 2)
    np.testing.assert_array_equal(transmitter.pose_deg, [[180, -10, 0]] * 4 + [[270, -10, 0]] * 4)
    np.testing.assert_allclose(sounder.position_m[3, 0], [0, 0.05 * 0.75**0.5, 0.025], atol=1e-15)
    np.testing.assert_allclose(np.linalg.norm(transmitter.position_m, axis=-1), 0.02)


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_a_measurement_with_a_switched_array_at_each_end(suffix):
    measurement = read_measurement(WRITTEN / f"switched_3.{suffix}")
    sounder, transmitter = measurement.sounder, measurement.sounder.transmitter
    np.testing.assert_array_equal(measurement.response, (np.arange(48) * (1 + 2j) + 1).reshape(2, 1, 2, 2, 2, 3))
    np.testing.assert_array_equal(sounder.time_s, [0, 1e-3])
    np.testing.assert_array_equal(sounder.switch_time_s, [[[0, 1e-5], [2e-5, 3e-5]]])
    np.testing.assert_array_equal(sounder.tone_gain, [CORRECTIONS["tone_gain"]])
    np.testing.assert_array_equal(sounder.pattern_index, [[[0, 1], [1, 0]]])
    np.testing.assert_array_equal(transmitter.switch_time_s, [[0, 4e-5]])
    np.testing.assert_array_equal(transmitter.element_gain, CORRECTIONS["tx_element_gain"][:1])
