import re

import numpy as np
import pytest

from mpclib.io import InputError


@pytest.fixture(scope="session")
def make_arrays():
    """A measurement's arrays from the closed form. The array is square and the paths lopsided, so that a
    transposed or mirrored axis changes the numbers but not the shapes."""

    def make(rotations=(90.0, 210.0, 330.0), tones=12, side=4, step_hz=10e6):
        frequency_hz = 27.9e9 + step_hz * np.arange(tones)
        offset_m = 3.75e-3 * (np.arange(side) - (side - 1) / 2)
        position_m = np.zeros((len(rotations), side, side, 3))
        for view, rotation in enumerate(np.deg2rad(rotations)):
            position_m[view] = offset_m[:, None, None] * [-np.sin(rotation), np.cos(rotation), 0]
        position_m[..., 2] = offset_m
        response = 0
        for delay_s, azimuth, elevation, amplitude in ((21e-9, 0.5, 0.2, 1e-3), (64e-9, -0.3, -0.6, 4e-4j)):
            towards = np.cos(elevation) * np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)])
            cycles = (position_m @ towards)[..., None] * frequency_hz / 299_792_458
            response += amplitude * np.exp(2j * np.pi * (cycles - (frequency_hz - frequency_hz.mean()) * delay_s))
        rotation_deg = np.array(rotations)
        return dict(response=response, frequency_hz=frequency_hz, position_m=position_m, rotation_deg=rotation_deg)

    return make


@pytest.fixture
def arrays(make_arrays):
    return make_arrays()


@pytest.fixture(scope="session")
def same():
    """Asserts that a measurement holds these arrays, however its element axes are shaped."""

    def check(measurement, arrays, rtol=1e-9):
        sounder, views = measurement.sounder, len(arrays["rotation_deg"])
        expected = arrays["response"].reshape(views, -1, len(arrays["frequency_hz"]))
        assert measurement.response.shape[:: measurement.response.ndim - 1] == expected.shape[::2]
        np.testing.assert_allclose(measurement.response.reshape(expected.shape), expected, atol=rtol * 1e-3, rtol=0)
        np.testing.assert_allclose(sounder.frequency_hz, arrays["frequency_hz"], rtol=max(rtol / 10, 1e-12))
        np.testing.assert_allclose(sounder.position_m.ravel(), arrays["position_m"].ravel(), atol=rtol * 1e-2)
        np.testing.assert_allclose(sounder.rotation_deg, arrays["rotation_deg"])

    return check


@pytest.fixture(scope="session")
def refused():
    """Asserts that reading fails with one line that starts with the file and gives this cause."""

    def check(cause, read, file, *args, blamed=None, **options):
        with pytest.raises(InputError) as caught:
            read(file, *args, **options)
        message = str(caught.value)
        assert message.startswith(f"{blamed or file}: ") and "\n" not in message
        assert re.search(cause, message.removeprefix(f"{blamed or file}: ")), message

    return check
