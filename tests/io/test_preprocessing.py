import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpclib.io import InputWarning, Reading, read_measurement
from mpclib.io.tones import tone_grid


@pytest.fixture
def read(tmp_path):
    def write_and_read(arrays, **settings):
        np.savez(tmp_path / "scan.npz", **arrays)
        return read_measurement(tmp_path / "scan.npz", Reading(**settings))

    return write_and_read


def cable(frequency_hz):
    return (frequency_hz / 30e9) ** 3 * np.exp(-2j * np.pi * frequency_hz * 7.3e-9)


@given(st.floats(1e9, 100e9), st.floats(5e6, 50e6), st.integers(20, 400), st.sampled_from([1.0, 1e3, 1e5, 1e6]))
def test_rounded_frequencies_return_to_their_line(first_hz, step_hz, count, digit_hz):
    exact_hz = first_hz + step_hz * np.arange(count)
    tones_hz, _ = tone_grid((exact_hz / digit_hz).round() * digit_hz)
    assert abs(tones_hz - exact_hz).max() <= 0.7 * digit_hz
    assert np.ptp(np.diff(tones_hz)) < 1e-3


def test_a_sweep_between_round_ends_is_restored_exactly(read, make_arrays, same):
    arrays = make_arrays(step_hz=100e6 / 11)
    same(read(arrays | {"frequency_hz": arrays["frequency_hz"].round(-6)}), arrays)


@pytest.mark.parametrize("offsets_mhz", [[0, 10, 10, 20, 30], [0, 10, 20, 31, 40, 50, 60, 70]])
def test_uneven_frequencies_are_not_taken_for_rounded_ones(offsets_mhz):
    with pytest.raises(ValueError, match="not evenly spaced"):
        tone_grid(28e9 + 1e6 * np.array(offsets_mhz))


@pytest.mark.parametrize("offsets_mhz, step_mhz", [([0, 10, 20, 40, 50], 10), ([0, 10, 20, 25, 30, 35], 5)])
def test_nor_are_frequencies_with_gaps(offsets_mhz, step_mhz):
    tones_hz, index = tone_grid(listed_hz := 28e9 + 1e6 * np.array(offsets_mhz))
    np.testing.assert_allclose(tones_hz[index], listed_hz, rtol=1e-14)
    np.testing.assert_allclose(np.diff(tones_hz), 1e6 * step_mhz)


def test_a_sub_band_includes_its_ends_and_may_leave_out_uneven_tones(read, arrays, same):
    arrays["frequency_hz"][-1] += 4e6
    part = {name: arrays[name][..., 2:8] for name in ("response", "frequency_hz")}
    same(read(arrays, sub_band_ghz=(27.92, 27.97)), arrays | part)
    with pytest.raises(ValueError, match="fewer than two"):
        read(arrays, sub_band_ghz=(30, 31))


@pytest.mark.parametrize(
    "block, index", [(2, np.s_[:, 1:3, 1:3]), ((4, 2), np.s_[:, :, 1:3]), (("0:3", "2:"), np.s_[:, :3, 2:])]
)
def test_a_sub_array_of_elements_in_any_order(read, arrays, same, block, index):
    names = ("response", "position_m")
    backwards = {name: arrays[name].reshape(3, 16, -1)[:, ::-1] for name in names}
    part = {name: arrays[name][index][:, ::-1, ::-1] for name in names}
    same(read(arrays | backwards, sub_array=block), arrays | part)


@pytest.mark.parametrize("block", [5, ("2:2", 2), ("0:9", 2)])
def test_a_sub_array_outside_the_grid(read, arrays, block):
    with pytest.raises(ValueError, match="not within"):
        read(arrays, sub_array=block)


def test_a_cable_delay_is_removed_in_either_phase_convention(read, arrays, same):
    delayed = arrays["response"] * np.exp(-2j * np.pi * arrays["frequency_hz"] * 7.3e-9)
    same(read(arrays | {"response": delayed}, cable_delay_ns=7.3), arrays)
    same(read(arrays | {"response": delayed.conj()}, cable_delay_ns=7.3, conjugate=True), arrays)


@pytest.mark.parametrize("name", ["cal.npz", "cal.s1p", "cal.csv"])
def test_a_calibration_is_divided_out(tmp_path, read, arrays, same, name):
    wider_hz = 27.8e9 + 5e6 * np.arange(60)
    columns = np.column_stack([wider_hz / 1e9, cable(wider_hz).real, cable(wider_hz).imag])
    np.savez(tmp_path / "cal.npz", frequency_hz=wider_hz, response=cable(wider_hz))
    np.savetxt(tmp_path / "cal.s1p", columns, header="GHz S RI R 50")
    np.savetxt(tmp_path / "cal.csv", columns, delimiter=",", header="frequency_ghz,real,imag", comments="")
    recorded = arrays | {"response": arrays["response"] * cable(arrays["frequency_hz"])}
    same(read(recorded, calibration=tmp_path / name), arrays)


def test_a_tone_that_the_calibration_lacks_is_left_out(tmp_path, read, arrays):
    reference = np.where(np.arange(12) == 5, np.nan, cable(arrays["frequency_hz"]))
    np.savez(tmp_path / "cal.npz", frequency_hz=arrays["frequency_hz"], response=reference)
    with pytest.warns(InputWarning, match=r"cal\.npz: the calibration is NaN at 1 of"):
        live = read(arrays, calibration=tmp_path / "cal.npz").sounder.live_tones
    assert np.flatnonzero(~live[0]).tolist() == [5]


def test_a_calibration_on_other_tones(tmp_path, read, arrays, same):
    recorded = arrays | {"response": arrays["response"] * cable(arrays["frequency_hz"])}

    def calibrate(frequency_hz, factor=1):
        np.savez(tmp_path / "cal.npz", frequency_hz=frequency_hz, response=factor * cable(frequency_hz))
        return read(recorded, calibration=tmp_path / "cal.npz")

    with pytest.warns(InputWarning, match="interpolated"):
        same(calibrate(np.linspace(27.8e9, 28.1e9, 24)), arrays, rtol=1e-7)
    for cause, arguments in {
        "turns too fast": [np.linspace(27.8e9, 28.1e9, 7)],
        "does not cover": [arrays["frequency_hz"][1:]],
        "is zero": [arrays["frequency_hz"], 0],
    }.items():
        with pytest.raises(ValueError, match=rf"cal\.npz: .*{cause}"):
            calibrate(*arguments)


@pytest.mark.parametrize(
    "settings",
    [
        {"axes": "across,up"},
        {"axes": "tones,tones"},
        {"axes": "elements,up,tones"},
        {"band_ghz": (28,)},
        {"spacing_mm": -1},
        {"sub_array": "a"},
        {"sub_array": 0},
        {"rotations": [np.nan]},
        {"position_unit": "ft"},
        {"s_parameter": "21"},
        {"max_gb": np.nan},
    ],
)
def test_a_bad_setting_is_named(settings):
    with pytest.raises(ValueError, match=f"^{next(iter(settings))} "):
        Reading(**settings)
