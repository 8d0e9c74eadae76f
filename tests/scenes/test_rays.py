import json
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpclib.model.geometry import angle_between_deg, direction
from mpclib.scenes.rays import SURFACES, fresnel, polarisation_matrix, trace
from mpclib.scenes.room import PERMITTIVITY, RECEIVERS_M, SIZE_M

PLANES = {name: (axis, end * SIZE_M[axis]) for axis, pair in enumerate(SURFACES) for end, name in enumerate(pair)}
seeds = st.integers(0, 2**32 - 1)


def random_ends(seed):
    return np.random.default_rng(seed).uniform(0.02, 0.98, (2, 3)) * SIZE_M


def legs(ray):
    steps = np.diff(ray.points_m, axis=0)
    return steps / np.linalg.norm(steps, axis=1, keepdims=True)


@given(seeds)
def test_every_bounce_lies_on_its_surface_and_obeys_the_mirror_law(seed):
    ends = random_ends(seed)
    rays = trace(SIZE_M, *ends)
    assert np.bincount([len(ray.surfaces) for ray in rays]).tolist() == [1, 6, 18]
    assert len({ray.surfaces for ray in rays}) == 25
    for ray in rays:
        np.testing.assert_allclose(ray.points_m[[0, -1]], ends)
        for name, point, (before, after) in zip(ray.surfaces, ray.points_m[1:], pairwise(legs(ray)), strict=False):
            axis, level = PLANES[name]
            assert point[axis] == pytest.approx(level, abs=1e-9)
            np.testing.assert_allclose(after, before * (1 - 2 * np.eye(3)[axis]), atol=1e-7)


def test_lengths_and_angles_equal_those_in_nists_file(public_data):
    lines = (public_data / "nist-qd" / "room_10x19x3.json").read_text().splitlines()
    for line, receiver in zip(lines, RECEIVERS_M, strict=True):
        link = {key: np.ravel(value) for key, value in json.loads(line).items()}
        length_m, arrival = link["Delay"] * 3e8, direction(link["AOAAZ"], 90 - link["AOAEL"])
        found = set()
        for ray in trace(SIZE_M, (5, 9.5, 3), receiver):
            same = (abs(length_m - ray.length_m) < 2e-3) & (angle_between_deg(arrival, ray.arrival) < 0.02)
            assert same.sum() == 1, ray.surfaces
            found.add(same.argmax())
        specular = abs(np.sin(link["Phase"])) < 1e-5  # NIST turns the phase by half a turn a bounce
        assert found == set(np.flatnonzero(specular)) and len(found) == 19


def test_fresnel_at_normal_brewster_and_grazing_incidence():
    np.testing.assert_allclose(fresnel(1.0, 4.0), (-1 / 3, 1 / 3))
    assert abs(fresnel(np.cos(np.arctan(2.0)), 4.0)[1]) < 1e-12
    np.testing.assert_allclose(fresnel(0.0, 4.0), (-1, -1))


@given(seeds)
def test_conducting_walls_give_the_field_of_the_image_source(seed):
    def basis(travel):
        azimuth, elevation = np.arctan2(travel[1], travel[0]), np.rad2deg(np.arcsin(travel[2]))
        return np.array([direction(np.rad2deg(azimuth), elevation + 90), [-np.sin(azimuth), np.cos(azimuth), 0]])

    for ray in trace(SIZE_M, *random_ends(seed)):
        image = np.prod([np.ones(3), *(2 * np.eye(3)[PLANES[name][0]] - 1 for name in ray.surfaces)], axis=0)
        expected = basis(legs(ray)[-1]) * image @ basis(legs(ray)[0]).T
        np.testing.assert_allclose(polarisation_matrix(ray, dict.fromkeys(PLANES, 1e20)), expected, atol=1e-6)


@given(seeds)
def test_polarisation_is_reciprocal_and_passive(seed):
    ends = random_ends(seed)
    backward = {ray.surfaces[::-1]: polarisation_matrix(ray, PERMITTIVITY) for ray in trace(SIZE_M, *ends[::-1])}
    for ray in trace(SIZE_M, *ends):
        matrix = polarisation_matrix(ray, PERMITTIVITY)
        # Turning round keeps V and reverses H.
        np.testing.assert_allclose(backward[ray.surfaces], matrix.T * [[1, -1], [-1, 1]], atol=1e-7)
        assert np.linalg.norm(matrix, 2) <= 1 + 1e-12


@pytest.mark.parametrize("receiver", [(5, 9.5, 1), (8, 9.5, 3 - 1e-9)])
def test_normal_incidence_and_a_transmitter_on_the_ceiling_stay_finite(receiver):
    assert np.isfinite([polarisation_matrix(ray, PERMITTIVITY) for ray in trace(SIZE_M, (5, 9.5, 3), receiver)]).all()


@pytest.mark.parametrize(("receiver", "cause"), [((11, 1, 1), "inside"), ((1, 1, 1), "apart"), ((1, 2), "three")])
def test_impossible_positions_are_refused(receiver, cause):
    with pytest.raises(ValueError, match=cause):
        trace(SIZE_M, (1, 1, 1), receiver)
