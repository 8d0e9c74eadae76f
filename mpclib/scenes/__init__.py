"""Simulated scenes. `SCENES` has a function for each name that the command line knows."""

from collections.abc import Callable
from functools import partial

from mpclib.model.paths import Paths
from mpclib.scenes.cylinders import cylinder_paths
from mpclib.scenes.population import Scene, random_scene, room_scene
from mpclib.scenes.room import LOCATIONS, room_paths

__all__ = [
    "SCENES",
    "Scene",
    "cylinder_paths",
    "demo_paths",
    "random_scene",
    "room_paths",
    "room_scene",
]


def demo_paths() -> Paths:
    """Five made-up paths from all sides, far enough apart for any of the paper's sounders."""
    return Paths.from_db(
        delay_ns=[15.2, 21.7, 33.4, 46.9, 62.3],
        azimuth_deg=[72.0, 118.0, 205.0, 321.0, 254.0],
        elevation_deg=[14.0, -27.0, 6.0, 19.0, -8.0],
        gain_db=[-75.0, -82.0, -88.0, -93.0, -99.0],
        phase_deg=[0.0, 130.0, -70.0, 45.0, -160.0],
    )


SCENES: dict[str, Callable[[], Paths]] = {
    "demo": demo_paths,
    "room": room_paths,
    **{f"room-{location}": partial(room_paths, location) for location in LOCATIONS},
    "cylinders": cylinder_paths,
}
