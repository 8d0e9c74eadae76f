"""Measurements whose sounders have delayed, displaced and coupled elements."""

from dataclasses import replace

import numpy as np
import pytest

from mpclib import Measurement, Paths, Transmitter, planar_sounder, respond
from mpclib.cli import main
from mpclib.io import InputWarning, Reading, read_measurement, write_measurement
from mpclib.io.fields import ELEMENT_ERRORS
from mpclib.operators.synthesis import complex_normal

PATH = Paths.from_db(12.0, 50.0, 10.0, -60.0)


def measured(names=ELEMENT_ERRORS, size=(4, 3), rotations=(20, 170)):
    rng, sounder = np.random.default_rng(0), planar_sounder(size, 0.05, rotation_deg=rotations)
    count = size[0] * size[1]
    errors = {
        "element_delay_ns": rng.normal(size=sounder.shape[:-1]),
        "position_error_m": rng.normal(0, 1e-3, sounder.position_m.shape),
        "coupling": np.where(np.eye(count), 1, 0.1 * complex_normal(rng, (len(rotations), count, count))),
    }
    sounder = replace(sounder, **{name: errors[name] for name in names})
    return Measurement(respond(PATH, sounder), sounder)


@pytest.fixture
def file(tmp_path):
    write_measurement(tmp_path / "m.npz", measured())
    return tmp_path / "m.npz"


def rewrite(file, **changes):
    with np.load(file) as stored:
        arrays = dict(stored)
    np.savez(file, **arrays | changes)


def assert_explained(measurement, path=PATH):
    np.testing.assert_allclose(respond(path, measurement.sounder), measurement.response, atol=1e-10)


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
@pytest.mark.parametrize("size, rotations", [((4, 3), (20, 170)), ((3, 1), (20,)), ((1, 1), (20, 90, 170))])
def test_convert_keeps_them(tmp_path, suffix, size, rotations):
    first, second, given = tmp_path / f"a.{suffix}", tmp_path / "b.npz", measured(size=size, rotations=rotations)
    write_measurement(first, given)
    assert not main(["convert", str(first), "--out", str(second)])
    back = read_measurement(second).sounder
    for name in ELEMENT_ERRORS:
        np.testing.assert_array_equal(getattr(back, name), getattr(given.sounder, name), strict=True)


@pytest.mark.parametrize("name", ELEMENT_ERRORS)
def test_each_needs_the_third_version(file, name):
    write_measurement(file, measured([name]))
    with np.load(file) as stored:
        assert stored["mpclib_format"] == 3
    rewrite(file, mpclib_format=2)
    with pytest.warns(InputWarning, match=f"{name} was not used"):
        assert getattr(read_measurement(file).sounder, name) is None


def test_they_turn_with_their_views(file):
    assert_explained(read_measurement(file, Reading(rotations=[60, 210])), replace(PATH, azimuth_deg=[90.0]))


@pytest.mark.parametrize("order", [1, -1])
def test_they_join_a_scan_without_them(file, order):
    write_measurement(other := file.with_name("other.npz"), measured([], rotations=[300]))
    assert_explained(read_measurement([file, other][::order]))


def test_a_sub_array_keeps_its_delays_and_displacements(file):
    write_measurement(file, measured(ELEMENT_ERRORS[:2]))
    assert_explained(read_measurement(file, Reading(sub_array=2)))


def test_coupling_changes_its_phase_convention_with_the_response(file):
    given = measured()
    rewrite(file, response=given.response.conj(), coupling=given.sounder.coupling.conj())
    assert_explained(read_measurement(file, Reading(conjugate=True)))


def test_the_gains_at_both_ends_change_their_phase_convention_with_the_response(file):
    sent = Transmitter(np.zeros((1, 2, 3)), element_gain=[1, 1j])
    sounder = replace(planar_sounder((2, 1), 0.05, rotation_deg=[20]), element_gain=[[1j], [2]], transmitter=sent)
    path = replace(PATH, departure_azimuth_deg=[0.0], departure_elevation_deg=[0.0])
    write_measurement(file, Measurement(respond(path, sounder), sounder))
    with np.load(file) as arrays:
        opposite = {name: arrays[name].conj() for name in ("response", "element_gain", "tx_element_gain")}
    np.savez(file, **dict(np.load(file)) | opposite)
    read = read_measurement(file, Reading(conjugate=True))
    np.testing.assert_allclose(respond(path, read.sounder), read.response, rtol=1e-6)


def test_displacements_have_the_unit_of_the_positions(file):
    sounder = measured().sounder
    rewrite(file, position_m=1e3 * sounder.position_m, position_error_m=1e3 * sounder.position_error_m)
    assert_explained(read_measurement(file, Reading(position_unit="mm")))


@pytest.mark.parametrize(
    "changes, reading, cause",
    [
        ({}, Reading(sub_array=2), "--sub-array does not apply to a file with coupling"),
        ({}, Reading(axes=["views", "-across", "up", "tones"]), "do not apply to a file with element_delay_ns"),
        ({}, Reading(axes=["views", "across", "up", "tones"], spacing_mm=4), "do not apply"),
        ({"coupling": np.eye(11)}, Reading(), r"coupling has shape \(11, 11\), but the elements need \(2, 12, 12\)"),
        ({"element_delay_ns": np.ones((3, 4))}, Reading(), "element_delay_ns has shape"),
        ({"position_error_m": np.full((4, 3, 3), np.nan)}, Reading(), "position_error_m holds NaN"),
    ],
)
def test_what_would_spoil_them_is_refused(file, refused, changes, reading, cause):
    rewrite(file, **changes)
    refused(cause, read_measurement, file, reading)
