"""Simulated measurements with their truth, on which an estimator can be trained or scored."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mpclib.model.geometry import direction
from mpclib.model.measurement import Measurement
from mpclib.model.paths import Paths, to_amplitude
from mpclib.model.pattern import wr28
from mpclib.model.presets import paper_sounder, planar_sounder
from mpclib.model.sounder import Sounder
from mpclib.operators.layout import find_layout
from mpclib.operators.synthesis import Impairments, cluster_rays, path_snr_db, respond, simulate
from mpclib.scenes.room import room_paths

ARRAYS = ("line", "plane", "views", "drum", "cloud")
CHANNELS = ("sparse", "flawed", "diffuse", "crowded", "faint")
DETECTABLE_SNR_DB = 15.0  # a little above the 13 dB or so at which the estimators accept a path
_WAVELENGTH_M = 0.0107  # at 28 GHz; only ratios to it matter
_POOR = Impairments(  # the worst flaws that are drawn
    element_error=0.15,
    position_error_m=_WAVELENGTH_M / 50,
    ripple_db=1.5,
    element_delay_ns=0.04,
    bow_m=_WAVELENGTH_M / 20,
    coupling_share=0.15,
)


@dataclass(frozen=True, eq=False)
class Scene:
    """The true paths, and a simulated measurement of them."""

    truth: Paths
    measurement: Measurement

    @property
    def detectable(self) -> np.ndarray:
        """A mask of the true paths that would stand 15 dB above the noise if they were alone."""
        return path_snr_db(self.truth, self.measurement.sounder) > DETECTABLE_SNR_DB


def room_scene(
    location: int = 1, size: int = 17, bandwidth_ghz: float = 1.0, seed: int = 0
) -> Scene:
    """One case of the paper's comparison: a place in the room, with narrowband steering."""
    sounder = paper_sounder(size, bandwidth_ghz)
    truth = room_paths(location, seed).folded(sounder.frequency_hz)
    rng = np.random.default_rng([seed, location, *sounder.shape])
    return Scene(truth, simulate(truth, sounder, "narrowband", seed=rng))


def random_scene(seed: int, channel: str = "sparse", array: str | None = None) -> Scene:
    """A random sounder in a random channel.

    `array` is a "line", a "plane", a plane in three "views", a "drum" of rings, or a "cloud" of
    scattered elements. By default the seed picks one. `channel` is one of these:

        sparse   2 to 8 paths at random places, 20 to 50 dB above the noise
        flawed   the same, through an instrument with flaws that the measurement does not state
        diffuse  the same, and a cluster of dense multipath behind the first path
        crowded  clusters of up to 12 paths each, of which many cannot be resolved
        faint    as "sparse", but 8 to 20 dB above the noise, which is around the threshold
    """
    array = array or ARRAYS[seed % len(ARRAYS)]
    if channel not in CHANNELS or array not in ARRAYS:
        raise ValueError(f"the channels are {CHANNELS} and the arrays {ARRAYS}")
    rng = np.random.default_rng([seed, CHANNELS.index(channel)])
    sounder = _sounder(array, rng)
    count = rng.integers(2, 6 if channel == "crowded" else 9)
    reach_deg = 55 if array in ("line", "plane") else 180  # these see only what lies in front
    truth = Paths.from_db(
        rng.uniform(0.1, 0.75, count) * sounder.window_ns,
        rng.uniform(-reach_deg, reach_deg, count),
        rng.uniform(-35, 35, count),
        0.0,
    )
    snr_db = rng.uniform(*{"faint": (8, 20), "crowded": (32, 60)}.get(channel, (20, 50)), count)
    if channel == "crowded":
        truth, snr_db = _in_clusters(truth, snr_db, sounder, rng)
    truth = replace(truth, elevation_deg=truth.elevation_deg * (array != "line"))
    phase_deg = rng.uniform(0, 360, len(truth))
    truth = truth.scaled(to_amplitude(snr_db - path_snr_db(truth, sounder), phase_deg))

    flaws = {
        name: worst * rng.uniform(0.2, 1)
        for name, worst in vars(_POOR).items()
        if channel == "flawed" and rng.random() < 0.4
    }
    response = simulate(truth, sounder, seed=rng, impairments=Impairments(**flaws)).response
    if channel == "diffuse":
        first = truth[truth.delay_ns.argmin()]
        place = first.azimuth_deg[0], first.elevation_deg[0], rng.uniform(15, 60), first.delay_ns[0]
        decay_ns = rng.uniform(0.05, 0.15) * sounder.window_ns
        power = truth.total_power.min()
        response += respond(cluster_rays(*place, decay_ns, power, rng, count=2000), sounder)
    truth = truth.folded(sounder.frequency_hz).strongest_first()
    return Scene(truth, Measurement(response, sounder))


def _sounder(array: str, rng: np.random.Generator) -> Sounder:
    """24 to 80 tones over 1 to 5% of the carrier, and elements under half a wavelength apart."""
    bandwidth_ghz = rng.uniform(0.3, 1.4)
    step_m = rng.uniform(0.36, 0.49) * _WAVELENGTH_M
    sounder = planar_sounder(
        (rng.integers(4, 25), 1) if array == "line" else tuple(rng.integers(3, 10, 2)),
        bandwidth_ghz,
        step_mhz=1e3 * bandwidth_ghz / rng.integers(24, 81),
        spacing_mm=1e3 * step_m,
        rotation_deg=[0, 120, 240] if array == "views" else [0],
    )
    if array == "views":
        return replace(sounder, pattern=wr28(sounder.frequency_hz))
    if array == "drum":
        around = rng.integers(10, 19)
        ring = direction(360 * np.arange(around) / around, 0.0) * around / (2 * np.pi)
        steps = ring[:, None] + np.outer([-1, 0, 1], [0, 0, 1])
        return replace(sounder, position_m=step_m * steps.reshape(1, -1, 3))
    if array == "cloud":
        steps = rng.normal(0, 1.2, (1, rng.integers(24, 57), 3))
        return replace(sounder, position_m=step_m * steps)
    return sounder


def _in_clusters(
    centres: Paths, snr_db: np.ndarray, sounder: Sounder, rng: np.random.Generator
) -> tuple[Paths, np.ndarray]:
    """Each path gets weaker companions, and each cluster its own size in resolution cells."""
    owner = np.repeat(np.arange(len(centres)), rng.integers(1, 13, len(centres)))
    is_companion = np.diff(owner, prepend=-1) == 0
    cells = np.exp(rng.uniform(-1.5, 0.5, (2, len(centres))))
    late_cells, wide_cells = cells[:, owner] * is_companion
    spread_deg = wide_cells * min(find_layout(sounder).beamwidth_deg, 45) / 2
    paths = centres[owner]
    paths = replace(
        paths,
        delay_ns=paths.delay_ns + rng.exponential(late_cells) * sounder.delay_resolution_ns,
        azimuth_deg=paths.azimuth_deg + rng.normal(0, spread_deg).clip(-30, 30),
        elevation_deg=paths.elevation_deg + rng.normal(0, spread_deg).clip(-30, 30),
    )
    return paths, snr_db[owner] - rng.uniform(2, 28, len(owner)) * is_companion
