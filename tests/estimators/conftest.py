import numpy as np
import pytest

from mpclib import Paths, paper_sounder
from mpclib.evaluation import associate


@pytest.fixture(scope="session")
def sounder():
    """Three views of 9 x 9 waveguides and 40 tones: 18 deg beams, 2.5 ns cells, a floor of -118 dB."""
    return paper_sounder(9, 0.4)


@pytest.fixture(scope="session")
def four():
    """Paths at the azimuth seam, at both ends of the delay window, and near a pole."""
    return Paths.from_db(
        [0.2, 31.0, 58.4, 99.7],
        [359.9, 140.0, 222.0, 75.0],
        [4.0, -25.0, 80.0, 33.0],
        [-80, -86, -90, -95],
        [0, 70, 200, -40],
    )


@pytest.fixture(scope="session")
def recovers():
    """Asserts that the paths are the true ones and no others, each within five standard deviations."""

    def check(truth, estimate, sounder, deviations=5.0):
        found = estimate.paths
        pairs = associate(truth.folded(sounder.frequency_hz), found, sounder)
        assert (pairs.missed, pairs.false) == (0, 0)
        for name in ("delay_ns", "azimuth_deg", "elevation_deg", "gain_db"):
            quantity, unit = name.split("_")
            std = getattr(found, f"{quantity}_std_{unit}")[pairs.estimate_index]
            np.testing.assert_array_less(abs(pairs.errors[name]), deviations * std, name)

    return check
