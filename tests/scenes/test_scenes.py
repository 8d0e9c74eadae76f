import csv
import subprocess
import sys
from dataclasses import astuple

import numpy as np
import pytest

from mpclib import planar_sounder
from mpclib.model.geometry import SPEED_OF_LIGHT_M_S
from mpclib.scenes import SCENES, cylinder_paths, cylinders, room_paths
from mpclib.scenes.clusters import MATERIALS, Material, Side, draw_cluster
from mpclib.scenes.room import LOCATIONS, RECEIVERS_M, TRANSMITTER_M, room_channel


@pytest.mark.parametrize("location", LOCATIONS)
def test_a_location_has_some_450_paths_led_by_the_free_space_ray(location):
    channel = room_channel(location)
    paths = channel.paths
    assert 400 < len(paths) <= 481 and np.isfinite(paths.gain_db).all()
    assert np.bincount(channel.bounces[~channel.diffuse]).tolist() == [1, 6, 18]
    distance_m = np.linalg.norm(np.subtract(RECEIVERS_M[location - 1], TRANSMITTER_M))
    assert paths.delay_ns[0] == paths.delay_ns.min() == pytest.approx(distance_m / SPEED_OF_LIGHT_M_S * 1e9)
    assert paths.gain_db[0] == pytest.approx(-32.45 - 20 * np.log10(distance_m * 28), abs=0.01)  # Friis
    assert paths.elevation_deg[0] == pytest.approx(np.rad2deg(np.arcsin(1.3 / distance_m)))
    np.testing.assert_allclose(np.stack([paths.amplitude, paths.cross_amplitude], 1), channel.matrix.sum(axis=2))
    power = (abs(channel.matrix) ** 2).sum(axis=(1, 2))
    assert (power <= power[~channel.diffuse][channel.ray]).all()


def test_the_seed_moves_the_diffuse_rays_alone():
    first, again, other = room_channel(3, 1), room_channel(3, 1), room_channel(3, 2)
    np.testing.assert_array_equal(first.matrix, again.matrix)
    np.testing.assert_array_equal(first.matrix[~first.diffuse], other.matrix[~other.diffuse])
    assert not np.isin(first.paths.delay_ns[first.diffuse], other.paths.delay_ns).any()


def test_a_cluster_follows_its_statistics():
    material = Material(10, None, Side((20, 0), (2, 0), (0.5, 0), (4, 0)), (3, 0), (1, 0))
    rng = np.random.default_rng(0)
    clusters = [draw_cluster(material, rng) for _ in range(400)]
    delay_ns, azimuth_deg, elevation_deg, gain_db = (
        np.array([getattr(one, name) for one in clusters])
        for name in ("delay_ns", "azimuth_deg", "elevation_deg", "gain_db")
    )
    assert np.diff(delay_ns).mean() == pytest.approx(1 / 4, rel=0.05)
    assert (azimuth_deg.std(), elevation_deg.std()) == pytest.approx((3, 1), rel=0.05)
    scatter = np.log(10 ** ((gain_db + 20) / 10)) + delay_ns / 2
    assert (scatter.mean(), scatter.std()) == pytest.approx((0, 0.5), abs=0.02)


def test_the_statistics_are_nists(public_data):
    with (public_data / "nist-qd" / "materials.csv").open() as file:
        rows = {row["Reflector"]: row for row in csv.DictReader(file)}
    names = ("LeftWall", "RightWall", "BottomWall", "TopWall", "Floor", "Ceiling")
    for material, name in zip(MATERIALS.values(), names, strict=True):
        laws = {"sigmaAlphaAz": material.azimuth_spread_deg, "sigmaAlphaEl": material.elevation_spread_deg}
        for side, suffix in ((material.early, "Precursor"), (material.late, "Postcursor")):
            keys = [f"{key}_{suffix}" for key in ("K", "gamma", "sigmaS", "lambda")]
            laws |= zip(keys, astuple(side) if side else [(0, 0)] * 4, strict=True)
        for key, law in laws.items():
            assert law == pytest.approx([float(rows[name][f"{part}_{key}"]) for part in ("s", "sigma")], abs=0.0051)
        assert material.loss_db == float(rows[name]["mu_RL"])


@pytest.mark.parametrize("location", [0, 11, -1, 1.5])
def test_an_unknown_location_is_refused(location):
    with pytest.raises(ValueError, match="1 to 10"):
        room_paths(location)


def test_the_cylinders_keep_the_papers_relations_and_no_others():
    paths, sounder = cylinder_paths(), planar_sounder(35, 2)

    def within(values, limit):
        return (np.argwhere(np.triu(abs(values[:, None] - values) < limit, 1)) + 1).tolist()

    assert within(paths.delay_ns, sounder.delay_resolution_ns) == [[2, 3]]
    assert within(paths.azimuth_deg, sounder.beamwidth_deg) == [[2, 3], [3, 4], [4, 5]]
    assert not paths.elevation_deg.any()


def test_a_cylinders_echo_takes_the_shortest_way_and_obeys_the_radar_equation():
    paths, turn = cylinder_paths(), np.exp(1j * np.linspace(0, 2 * np.pi, 20_000))
    transmitter = complex(*cylinders.TRANSMITTER_M[:2])
    for index, (x, y, _) in enumerate(cylinders.CYLINDERS_M):
        rim = complex(x, y) + cylinders.RADIUS_M * turn
        point = rim[np.argmin(abs(rim) + abs(rim - transmitter))]
        out_m, back_m = abs(point - transmitter), abs(point)
        assert paths.delay_ns[index] * SPEED_OF_LIGHT_M_S / 1e9 == pytest.approx(out_m + back_m, abs=1e-7)
        assert paths.distance_m[index] == pytest.approx(back_m, abs=1e-5)
        # A long cylinder's echo width is pi a cos(half the bistatic angle); in height it acts as a mirror.
        width_m = np.pi * cylinders.RADIUS_M * np.cos(np.angle((point - transmitter) / point) / 2)
        power = (SPEED_OF_LIGHT_M_S / 28e9 / 4 / np.pi) ** 2 * width_m / (2 * np.pi * out_m * back_m * (out_m + back_m))
        assert paths.gain_db[index] == pytest.approx(10 * np.log10(power), abs=0.1)


def test_the_built_in_scenes_differ():
    assert len({scene().delay_ns.sum() for name, scene in SCENES.items() if name != "room"}) == 12
    np.testing.assert_array_equal(SCENES["room"]().amplitude, SCENES["room-1"]().amplitude)


def test_importing_scenes_and_evaluation_loads_nothing_slow():
    code = "import sys, mpclib.scenes, mpclib.evaluation; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"scipy.optimize", "pandas", "matplotlib"} & set(loaded)
