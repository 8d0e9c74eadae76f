"""What the benchmark runs: each trial is one method on one simulated scene."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mpclib.estimators.algorithms import ALGORITHMS, rimax
from mpclib.estimators.options import Options
from mpclib.model.geometry import SPEED_OF_LIGHT_M_S
from mpclib.model.measurement import Measurement
from mpclib.model.paths import Paths, to_amplitude
from mpclib.model.pattern import horn, wr28
from mpclib.model.presets import paper_sounder, planar_sounder, turning_sounder
from mpclib.model.sounder import Sounder
from mpclib.operators.synthesis import Impairments, simulate
from mpclib.scenes import Scene, room_paths
from mpclib.study.baselines import textbook
from mpclib.study.rivals import as_paths, esprit, nomp

_RIVAL_SCENES, _RIVAL_PATHS, _RIVAL_DRAWS = ("scattered", "clustered"), 30, 5
_ROOMS, _HORNS = ("room", "wideband room"), ("stable phase", "no common phase")
_HARD = ("every flaw", "long line")
_FLAWS = Impairments(element_error=0.1, pattern_error=0.05, ripple_db=1.0)
_CLUSTERS, _CLUSTER_CELLS, _SNR_DB = 6, 0.5, (20, 60)


@dataclass(frozen=True)
class Trial:
    """`scene` is one of `_ROOMS`, `_RIVAL_SCENES`, `_HORNS` or `_HARD`.

    The wideband room and the last two kinds run as the command does with no flag.
    """

    method: str
    scene: str = "room"
    size: int = 35
    bandwidth_ghz: float = 2.0
    max_paths: int | None = 100

    def scenes(self) -> list[Scene]:
        """The draws over which the accuracy is pooled. The first one is timed."""
        draws = range(_RIVAL_DRAWS if self.scene in _RIVAL_SCENES else 1)
        return [Scene(*self._simulated(np.random.default_rng(draw))) for draw in draws]

    def _simulated(self, rng: np.random.Generator) -> tuple[Paths, Measurement]:
        if self.scene in _RIVAL_SCENES:
            return self._exponentials(rng)
        if self.scene in _HORNS:
            return self._horns(rng)
        if self.scene == "long line":
            return self._line(rng)
        sounder = paper_sounder(self.size, self.bandwidth_ghz)
        # Without the cross-polar part, which the textbook algorithms do not model.
        sounder = replace(
            sounder,
            pattern=replace(sounder.pattern, series=sounder.pattern.series[:, :, :1].copy()),
        )
        truth = room_paths(1).folded(sounder.frequency_hz)
        if self.scene == "every flaw":
            return truth, _with_every_flaw(truth, sounder, rng)
        return truth, simulate(
            truth, sounder, "narrowband" if self.scene == "room" else "wideband", seed=rng
        )

    def _line(self, rng: np.random.Generator) -> tuple[Paths, Measurement]:
        """20 paths on the horizon, and a rail of `size` positions that is turned to three sides."""
        sounder = planar_sounder((self.size, 1), self.bandwidth_ghz, spacing_mm=5.0)
        sounder = replace(sounder, pattern=wr28(sounder.frequency_hz))
        delay_ns, azimuth_deg, gain_db, phase_deg = rng.uniform(
            [5, 0, -140, 0], [80, 360, -115, 360], (20, 4)
        ).T
        truth = Paths.from_db(delay_ns, azimuth_deg, 0, gain_db, phase_deg)
        return truth, simulate(truth, sounder, seed=rng)

    def _horns(self, rng: np.random.Generator) -> tuple[Paths, Measurement]:
        """12 paths between two horns 8 cm off their axes, with `size` pointings each and tones 25
        MHz apart.
        """
        around = np.arange(self.size) * 360 / self.size
        pattern = horn(400 / self.size, 24)
        tones_hz = 140e9 + 25e6 * np.arange(round(40 * self.bandwidth_ghz) + 1)
        sounder = turning_sounder(
            tones_hz,
            around,
            pattern,
            radius_m=0.08,
            tx_azimuth_deg=around,
            tx_pattern=pattern,
            tx_radius_m=0.08,
        )
        arrival_deg, departure_deg, phase_deg = rng.uniform(0, 360, (3, 12))
        leaving = {"departure_azimuth_deg": departure_deg, "departure_elevation_deg": np.zeros(12)}
        truth = Paths.from_db(
            rng.uniform(3, 35, 12),
            arrival_deg,
            0,
            rng.uniform(-140, -115, 12),
            phase_deg,
            **leaving,
        )
        impairments = Impairments(view_phase_deg=180 * (self.scene == "no common phase"))
        return truth, simulate(truth, sounder, seed=rng, impairments=impairments)

    def _exponentials(self, rng: np.random.Generator) -> tuple[Paths, Measurement]:
        """The rivals' own ground: one view of isotropic elements, half a wavelength apart, and no
        dense multipath.
        """
        spacing_mm = 1e3 * SPEED_OF_LIGHT_M_S / 28e9 / 2
        sounder = planar_sounder(
            self.size, self.bandwidth_ghz, spacing_mm=spacing_mm, rotation_deg=[0.0]
        )
        # Within 45 degrees of broadside, at any delay.
        nu = rng.uniform(-1, 1, (_RIVAL_PATHS, 3)) * [0.25, 0.25, 0.5]
        if self.scene == "clustered":
            nu = (
                np.resize(nu[:_CLUSTERS], nu.shape)
                + rng.normal(0, _CLUSTER_CELLS, nu.shape) / sounder.shape[1:]
            )
        amplitude = to_amplitude(
            rng.uniform(*_SNR_DB, _RIVAL_PATHS), rng.uniform(0, 360, _RIVAL_PATHS)
        )
        truth = as_paths(
            nu, amplitude * np.sqrt(sounder.noise_power / np.prod(sounder.shape)), sounder
        )
        return truth, simulate(truth, sounder, "narrowband", seed=rng)

    def estimate(self, measurement: Measurement) -> Paths:
        """ESPRIT is told the number of paths, and NOMP the noise power.

        The three estimators are told neither.
        """
        sounder, view = measurement.sounder, measurement.response[0]
        if self.method == "esprit":
            return as_paths(*esprit(view, _RIVAL_PATHS), sounder)
        if self.method == "nomp":
            return as_paths(*nomp(view, sounder.noise_power), sounder)
        if self.method.startswith("textbook"):
            return textbook(measurement, self.max_paths or 0, revisit="sage" in self.method)
        options = Options(model="narrowband", max_paths=self.max_paths)
        if self.scene in ("wideband room", *_HORNS, *_HARD):
            options = Options(model="auto")
        if self.method == "beamspace":
            return rimax(measurement, replace(options, beamspace_db=30)).paths
        return ALGORITHMS[self.method](measurement, options).paths


def _with_every_flaw(truth: Paths, sounder: Sounder, rng: np.random.Generator) -> Measurement:
    """Errors of the response, the elements and the pattern; dead elements; and
    views that differ.
    """
    views = len(sounder.rotation_deg)
    offset_m = rng.normal(0, 2e-4, (views, 1, 1, 3))
    actual = replace(sounder, position_m=sounder.position_m + offset_m - offset_m.mean(axis=0))
    response = simulate(truth, actual, seed=rng, impairments=_FLAWS, noise=False).response
    gain = to_amplitude(rng.normal(0, 0.5, views), rng.normal(0, 10, views))[:, None, None, None]
    alive = rng.random((*sounder.shape[:3], 1)) > 0.01
    return Measurement(
        response * gain * alive + simulate(truth[:0], sounder, seed=rng).response, sounder
    )


def rival_trial(method: str, scene: str) -> Trial:
    """On 16 x 16 elements and 64 tones."""
    return Trial(method, scene, 16, 0.64, None)


# A trial that stands in several groups is run once.
GROUPS = {
    "estimators": [
        *map(Trial, ALGORITHMS),
        *(Trial("rimax", scene, max_paths=None) for scene in _ROOMS),
    ],
    "textbook": [
        Trial(name, "room", 12, 1.0, 5)
        for name in ("textbook clean", "clean", "textbook sage", "sage")
    ],
    "rivals": [
        rival_trial(name, scene)
        for scene in _RIVAL_SCENES
        for name in ("esprit", "nomp", "sage", "rimax")
    ],
    "beamspace": [Trial(name, max_paths=30) for name in ("rimax", "beamspace")],
    "horns": [Trial("rimax", scene, 36, 20.0, None) for scene in _HORNS],
    "hard": [
        Trial("rimax", "every flaw", max_paths=None),
        Trial("rimax", "long line", 400, 1.0, None),
    ],
    "samples": [
        Trial(name, "room", *size, 25)
        for name in ALGORITHMS
        for size in ((17, 1.0), (35, 2.0), (52, 3.0))
    ],
    "paths": [Trial(name, max_paths=count) for name in ALGORITHMS for count in (6, 25, 100)],
}
