"""Which peaks of one map become candidates."""

from dataclasses import replace

import numpy as np
import pytest

from mpclib import Options, Paths, planar_sounder, respond, simulate, wr28
from mpclib.estimators.candidates import Search
from mpclib.estimators.grid import search_rings
from mpclib.estimators.noise import measure_noise
from mpclib.estimators.objective import path_price
from mpclib.operators.matched_filter import Scanner
from mpclib.operators.steering import Steering
from mpclib.operators.theta import parameters, separations


def large_grid(views=1, spacing_mm=3.75):
    if views == 1:
        return planar_sounder(32, 1.0, spacing_mm=spacing_mm, rotation_deg=[90.0])
    sounder = planar_sounder(20, 1.0, spacing_mm=spacing_mm)
    return replace(sounder, pattern=wr28(sounder.frequency_hz))


def stacked(delays, per_delay, seed=0):
    """Equal paths, of which those at one delay come from well separated directions."""
    rng, count = np.random.default_rng(seed), delays * per_delay
    delay_ns = np.repeat(5 + 7 * np.arange(delays) + rng.random(delays), per_delay)
    elevation_deg = np.tile([-25.0, 25.0][:per_delay], delays) + rng.uniform(-5, 5, count)
    return Paths.from_db(delay_ns, rng.uniform(70, 110, count), elevation_deg, -80.0, rng.uniform(0, 360, count))


def candidates(truth, sounder, joint=True):
    """For each candidate, the true path that it lies on, or -1."""
    steering = Steering(sounder, "narrowband")
    data = sounder.flatten(simulate(truth, sounder, "narrowband").response).astype(np.complex64)
    noise = measure_noise(data, steering, None, sounder.noise_power, sounder.noise_power, path_price(steering))
    search = Search(Scanner(steering, search_rings(steering)), Options(), path_price(steering), noise.gain > 0, joint)
    found = search.candidates(data, noise, None, 40)
    in_delay, in_angle = separations(steering, found, parameters(truth, steering)[0], lobes=True)
    cells = np.hypot(in_delay, in_angle.max(axis=0))
    return np.where(cells.min(axis=1) < 1, cells.argmin(axis=1), -1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("per_delay", [1, 2])
@pytest.mark.parametrize("views", [1, 3])
def test_one_map_of_a_rich_channel_gives_each_path_once_and_no_sidelobe(views, per_delay, seed):
    truth = stacked(12, per_delay, seed)
    assert sorted(candidates(truth, large_grid(views))) == list(range(len(truth)))


@pytest.mark.parametrize(
    ("delays", "spacing_mm", "changes"),
    [(3, 3.75, {}), (12, 7.0, {}), (12, 3.75, {"joint": False})],
    ids=["few delays", "grating lobes", "no joint fit"],
)
def test_otherwise_each_delay_gives_one_candidate(delays, spacing_mm, changes):
    """A continuum is recognised by how few paths a round finds, and would else be taken apart for minutes."""
    found = candidates(stacked(delays, 2), large_grid(1, spacing_mm), **changes)
    assert sorted(found // 2) == list(range(delays))


def test_the_map_of_a_long_line_is_the_plain_matched_filter(monkeypatch):
    """Its beams are looked up by their cosine, and its weights are too many to keep."""
    monkeypatch.setattr("mpclib.operators.matched_filter._CACHED_SAMPLES", 0)
    sounder = planar_sounder((40, 1), 0.08, spacing_mm=5.0)
    sounder = replace(sounder, pattern=wr28(sounder.frequency_hz))
    steering = Steering(sounder, "narrowband")
    scanner = Scanner(steering, search_rings(steering))
    assert len(scanner.towards) > 8 * 40 * 3
    for row in np.random.default_rng(0).choice(np.flatnonzero(abs(scanner.elevation_deg) < 50), 8):
        path = Paths.from_db(scanner.delay_ns[5], scanner.azimuth_deg[row], scanner.elevation_deg[row], 0.0)
        wave = sounder.flatten(respond(path, sounder, "narrowband"))
        assert scanner.power(wave)[row, 5] == pytest.approx(np.sum(abs(wave) ** 2), rel=0.02)
