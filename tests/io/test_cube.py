import io
import pickle
import zipfile
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from mpclib import clean
from mpclib.io import InputWarning, Reading, read_measurement, write_measurement
from mpclib.io.arrays import open_arrays

pytestmark = pytest.mark.filterwarnings("error")


def save_npz(file, arrays):
    with open(file, "wb") as stream:
        np.savez(stream, **arrays)


def save_v5(file, arrays):
    scipy.io.savemat(file, arrays, do_compression=True, oned_as="column")


def save_h5(file, arrays):
    with h5py.File(file, "w") as root:
        root.update(arrays)


def save_v73(file, arrays):
    """As MATLAB does: a header, at least two axes, all of them reversed, and real/imag compounds."""
    with h5py.File(file, "w", userblock_size=512) as root:
        for name, array in arrays.items():
            array = np.atleast_2d(array).T
            if np.iscomplexobj(array):
                array = np.rec.fromarrays([array.real, array.imag], names=["real", "imag"])
            root.create_dataset(name, data=array).attrs["MATLAB_class"] = np.bytes_("double")
    with open(file, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.fixture(params=[(save_npz, "npz"), (save_v5, "mat"), (save_v73, "mat"), (save_h5, "h5")], ids=lambda p: p[0])
def save(request, tmp_path):
    def write(arrays):
        request.param[0](file := tmp_path / f"scan.{request.param[1]}", arrays)
        return file

    return write


@pytest.fixture
def npz(tmp_path):
    def write(arrays, name="scan.npz"):
        save_npz(tmp_path / name, arrays)
        return tmp_path / name

    return write


@pytest.mark.parametrize("side, tones", [(4, 12), (4, 11), (3, 3)])  # in the last, every axis has length 3
def test_each_format_keeps_the_axes(save, make_arrays, same, side, tones):
    arrays = make_arrays(side=side, tones=tones)
    same(read_measurement(save(arrays)), arrays)


def test_a_v73_file_gives_the_paths_that_made_it(tmp_path, make_arrays):
    save_v73(tmp_path / "scan.mat", make_arrays(rotations=[0.0]))
    paths = clean(read_measurement(tmp_path / "scan.mat")).paths[:2]
    np.testing.assert_allclose(paths.azimuth_deg, np.rad2deg([0.5, -0.3]) % 360, atol=0.1)
    np.testing.assert_allclose(paths.elevation_deg, np.rad2deg([0.2, -0.6]), atol=0.1)
    np.testing.assert_allclose(paths.delay_ns, [21, 64], atol=0.1)


def test_files_that_matlab_itself_wrote():
    samples = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    if not samples.is_dir():
        pytest.skip("this SciPy comes without its sample files")
    for name in ("testhdf5_7.4_GLNX86.mat", "testdouble_7.4_GLNX86.mat", "testdouble_6.1_SOL2.mat"):
        with open_arrays(samples / name) as arrays:
            np.testing.assert_allclose(arrays.load("testdouble"), [np.arange(9) * np.pi / 4])


def test_no_sound_matlab_file_is_taken_for_a_damaged_one():
    samples = sorted((Path(scipy.io.matlab.__file__).parent / "tests" / "data").glob("test*_[567].[1345]*.mat"))
    if not samples:
        pytest.skip("this SciPy comes without its sample files")
    for file in samples:  # cells, structs, text, sparse matrices and objects, in both byte orders
        with open_arrays(file) as arrays:
            assert arrays.variables or "sparse" in file.name or "func" in file.name


def test_a_matlab_tag_that_would_crash_scipy(tmp_path, refused):
    scipy.io.savemat(file := tmp_path / "scan.mat", {"H": np.ones(3)})
    content = bytearray(file.read_bytes())
    content[content.rindex(b"\x09\0\0\0\x18")] = 200
    file.write_bytes(content)
    refused("damaged", read_measurement, file)


@pytest.mark.parametrize("shape", [(1, -1), (-1, 1)])
def test_row_and_column_vectors(save, arrays, same, shape):
    vectors = {name: arrays[name].reshape(shape) for name in ("frequency_hz", "rotation_deg")}
    same(read_measurement(save(arrays | vectors)), arrays)


@pytest.mark.parametrize("elements", [(4, 4), (16,), (1, 16), (16, 1)])
@pytest.mark.parametrize("positions_keep_the_axis", [False, True])
def test_a_dropped_view_axis(save, make_arrays, same, elements, positions_keep_the_axis):
    arrays = make_arrays(rotations=[30.0])
    position_m = arrays["position_m"].reshape(*[1] * positions_keep_the_axis, *elements, 3)
    given = {"response": arrays["response"].reshape(*elements, -1), "position_m": position_m, "rotation_deg": 30}
    same(read_measurement(save(arrays | given)), arrays)


def test_positions_as_three_rows(save, make_arrays, same):
    arrays = make_arrays(rotations=[30.0])
    given = {"response": arrays["response"].reshape(16, -1), "position_m": arrays["position_m"].reshape(16, 3).T}
    same(read_measurement(save(arrays | given)), arrays)


@pytest.mark.parametrize("step_hz", [10e6, 250e3])
def test_single_precision(save, make_arrays, same, step_hz):
    arrays = make_arrays(step_hz=step_hz)
    single = {name: array.astype("c8" if name == "response" else "f4") for name, array in arrays.items()}
    same(read_measurement(save(single)), arrays, rtol=1e-6)


def test_plain_hdf5_from_a_column_major_language(tmp_path, arrays, same):
    save_h5(tmp_path / "scan.h5", {name: array.T for name, array in arrays.items()})
    same(read_measurement(tmp_path / "scan.h5"), arrays)


def test_a_struct_or_a_group_in_any_letter_case(tmp_path, arrays, same):
    named = {name.title(): array for name, array in arrays.items()}
    save_v5(tmp_path / "a.mat", {"scan": named, "comment": "a text", "cells": np.array([[1, "a"]], object)})
    save_v73(tmp_path / "b.mat", {f"scan/{name}": array for name, array in named.items()})
    for name in ("a.mat", "b.mat"):
        same(read_measurement(tmp_path / name), arrays)
        same(read_measurement(tmp_path / name, Reading(variable="scan.Response")), arrays)


def test_descending_frequencies(save, arrays, same):
    flipped = {name: arrays[name][..., ::-1] for name in ("response", "frequency_hz")}
    same(read_measurement(save(arrays | flipped)), arrays)


@pytest.mark.parametrize("unit, factor", [("GHz", 1e9), ("MHz", 1e6)])
def test_another_unit_where_hertz_is_expected(npz, arrays, same, unit, factor):
    file = npz(arrays | {"frequency_hz": arrays["frequency_hz"] / factor})
    with pytest.warns(InputWarning, match=f"read as {unit}"):
        same(read_measurement(file), arrays)
    same(read_measurement(file, Reading(frequency_unit=unit)), arrays)


def test_positions_in_millimetres(npz, arrays, same, refused):
    file = npz(arrays | {"position_m": arrays["position_m"] * 1e3})
    refused("--position-unit", read_measurement, file)
    same(read_measurement(file, Reading(position_unit="mm")), arrays)


@pytest.mark.parametrize(
    "axes, rearrange",
    [
        ("views,across,up,tones", lambda cube: cube),
        ("tones,up,views,across", lambda cube: cube.transpose(3, 2, 0, 1)),
        ("tones,-across,-up,views", lambda cube: cube[:, ::-1, ::-1].transpose(3, 1, 2, 0)),
    ],
)
def test_a_bare_cube(save, arrays, same, axes, rearrange):
    file = save({"H": rearrange(arrays["response"]).conj()})
    grid = {"spacing_mm": 3.75, "band_ghz": (27.9, 28.01), "rotations": (90, 210, 330)}
    same(read_measurement(file, Reading(variable="H", axes=axes, conjugate=True, **grid)), arrays)


def test_a_bare_cube_without_its_axes(tmp_path, make_arrays, same, refused):
    arrays, reading = make_arrays(rotations=[0.0]), Reading(spacing_mm=3.75, band_ghz=(27.9, 28.01))
    np.save(file := tmp_path / "cube.npy", arrays["response"][0])
    with pytest.warns(InputWarning, match="across,up,tones"):
        same(read_measurement(file, reading), arrays)
    same(read_measurement(file, replace(reading, axes="views,across,up,tones")), arrays)
    np.save(file, arrays["response"][0].T)
    refused("--axes", read_measurement, file, reading)


def test_unequal_spacings(npz):
    reading = Reading(axes="across,up,tones", spacing_mm=(4, 5), band_ghz=(27, 28), rotations=[90])
    position_m = read_measurement(npz({"response": np.ones((2, 3, 8), complex)}), reading).sounder.position_m
    np.testing.assert_allclose(position_m[0, 1, 2], [-2e-3, 0, 5e-3], atol=1e-12)


def test_scans_combine_as_views(npz, make_arrays, arrays, same, refused):
    facing_x = make_arrays(rotations=[0.0])
    files = [npz(facing_x | {"response": arrays["response"][[view]]}, f"{view}.npz") for view in range(3)]
    same(read_measurement(files, Reading(rotations=(90, 210, 330))), arrays)
    refused("--rotations", read_measurement, files, blamed=files[1])
    shorter = npz(make_arrays(rotations=[0.0], tones=11), "shorter.npz")
    refused("11 tones", read_measurement, [files[0], shorter], Reading(rotations=(0, 90)), blamed=shorter)
    smaller = npz(make_arrays(rotations=[50.0], side=3), "smaller.npz")
    refused("9 elements", read_measurement, [files[0], smaller], blamed=smaller)


def test_scans_with_other_grids_combine_as_lists_of_elements(npz, arrays, same):
    gain = np.exp(1j * np.arange(16))
    first = {name: value if name == "frequency_hz" else value[:1] for name, value in arrays.items()}
    others = {name: arrays[name][1:].reshape(2, 2, 8, -1) for name in ("response", "position_m")}
    others |= {"rotation_deg": arrays["rotation_deg"][1:], "element_gain": gain.reshape(2, 8)}
    same(combined := read_measurement([npz(first, "a.npz"), npz(arrays | others, "b.npz")]), arrays)
    np.testing.assert_array_equal(combined.sounder.element_gain, [np.ones(16), gain, gain], strict=True)


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_what_is_written_reads_back(tmp_path, npz, arrays, same, suffix):
    gain = np.exp(1j * np.arange(48)).reshape(3, 4, 4)
    write_measurement(file := tmp_path / f"copy.{suffix}", read_measurement(npz(arrays | {"element_gain": gain})))
    same(copy := read_measurement(file), arrays)
    np.testing.assert_array_equal(copy.sounder.element_gain, gain)


@pytest.mark.parametrize("name", ["response", "frequency_hz", "position_m", "rotation_deg"])
def test_a_missing_or_undefined_array(save, arrays, refused, name):
    refused(f"no variable {name}", read_measurement, save({k: v for k, v in arrays.items() if k != name}))
    arrays[name].flat[1] = np.inf if name == "response" else np.nan  # a NaN there is a lost sample
    refused(f"{name} holds (NaN|infinite)", read_measurement, save(arrays))


@pytest.mark.parametrize(
    "name, change, cause",
    [
        ("response", lambda a: a[..., 1:], "12 frequencies"),
        ("response", lambda a: a[:, 1:], "position_m has shape"),
        ("response", lambda a: a[..., :0], "no sweep"),
        ("response", abs, "must be complex"),
        ("position_m", lambda a: a[..., :2], "position_m has shape"),
        ("position_m", lambda a: a.reshape(3, 16, 3), "position_m has shape"),
        ("rotation_deg", lambda a: a[:2], "3 views"),
        ("rotation_deg", lambda a: a[:1], "3 views"),
        ("frequency_hz", lambda a: a + 3e6 * (np.arange(12) == 5), "not evenly spaced"),
        ("frequency_hz", lambda a: a - a.mean(), "not baseband"),
        ("frequency_hz", lambda a: a.reshape(3, 4), "must be a vector"),
        ("frequency_hz", lambda a: a.astype(str), "not an array of numbers"),
    ],
)
def test_a_wrong_array(npz, arrays, refused, name, change, cause):
    refused(cause, read_measurement, npz(arrays | {name: change(arrays[name])}))


@pytest.mark.parametrize("share", [0.05, 0.5, 0.95])
def test_a_truncated_file(save, arrays, refused, share):
    file = save(arrays)
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    refused("truncated", read_measurement, file)


def test_a_later_format_version(npz, arrays, refused):
    refused("newer mpclib", read_measurement, npz(arrays | {"mpclib_format": 4}))


class Toucher:
    def __init__(self, file):
        self.file = file

    def __reduce__(self):
        return Path.touch, (self.file,)


def test_nothing_is_unpickled(tmp_path, npz, arrays, same, refused):
    trap = np.array([Toucher(tmp_path / "unpickled")])
    refused("never unpickled", read_measurement, npz(arrays | {"response": trap}))
    same(read_measurement(npz(arrays | {"notes": trap})), arrays)
    (tmp_path / "pickle.npz").write_bytes(pickle.dumps(trap))
    refused("not a NumPy", read_measurement, tmp_path / "pickle.npz")
    (tmp_path / "cal.s2p").write_bytes(pickle.dumps(trap))
    reading = Reading(calibration=tmp_path / "cal.s2p")
    refused("not a text file", read_measurement, npz(arrays), reading, blamed=reading.calibration)
    assert not (tmp_path / "unpickled").exists()


def test_the_size_limit_can_be_moved(save, arrays, same, refused):
    refused("size limit.*--max-gb", read_measurement, save(arrays), Reading(max_gb=5e-6))
    same(read_measurement(save(arrays), Reading(max_gb=2e-5)), arrays)


def test_the_size_limit_is_checked_before_loading(tmp_path, refused):
    shape, header = (3, 10**4, 10**4, 10**3), io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"shape": shape, "descr": "<c16", "fortran_order": False})
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("response.npy", header.getvalue())
    with h5py.File(tmp_path / "huge.h5", "w") as root:
        root.create_dataset("response", shape, complex, chunks=True)
    for name in ("huge.npz", "huge.h5"):
        refused("4.8e\\+03 GB, over the size limit of 4 GB", read_measurement, tmp_path / name)
