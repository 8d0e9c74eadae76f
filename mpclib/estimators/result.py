"""What an estimator returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from mpclib.model.calibration import Calibration
from mpclib.model.paths import Paths, to_db
from mpclib.model.sounder import Model, Sounder

Rule = Literal[
    "power", "closeness", "field of view", "relative variance", "cancellation", "instrument"
]
# The last only in stored results.
Stop = Literal["noise floor", "max paths", "nmse", "rejections", "budget", "crowded"]
Move = Literal["paths", "law", "instrument", "refit", "swap"]


@dataclass(frozen=True)
class Mode:
    """Dense multipath that is alike in all directions: power / decay * exp(-(delay - onset) /
    decay) from its onset.

    `power` is its mean power in one sample of the response.
    """

    onset_ns: float
    decay_ns: float
    power: float


@dataclass(frozen=True)
class Cluster:
    """Dense multipath from one side, with the delay profile of a `Mode`.

    `spread_deg` is the standard deviation along each axis. `power` is the sum of its rays' squared
    amplitudes, without the element pattern, so it compares with a path's.
    """

    azimuth_deg: float
    elevation_deg: float
    spread_deg: float
    onset_ns: float
    decay_ns: float
    power: float


@dataclass(frozen=True)
class Round:
    """The state after one accepted move. `new_gain_db` is that of its strongest new path
    (NaN if none).

    `move` is "paths" for a round of new ones, "law" for another steering law, "instrument" for
    further corrections, "refit" for a fit of everything including the background, and "swap" for an
    exchange of paths against those. `objective` is the penalised likelihood that every move lowers.
    Only its differences mean anything.
    """

    paths: int
    nmse_db: float
    view_nmse_db: tuple[float, ...]
    new_gain_db: float
    objective: float = np.nan
    move: Move = "paths"


@dataclass(frozen=True)
class Rejection:
    """A new `candidate`, or else an earlier path, that a rule removed in the
    given round (from 0).
    """

    round: int
    rule: Rule
    delay_ns: float
    azimuth_deg: float
    elevation_deg: float
    gain_db: float
    candidate: bool = False


@dataclass(frozen=True, eq=False)
class Estimate:
    """The paths, strongest first and with standard deviations, and how far to trust them.

    `residual` is the response minus the paths. `noise_power` is the white floor in one sample, and
    `residual_over_noise_db` is near 0 once the paths explain everything else. `warnings` says, a
    sentence each, what the array cannot resolve and where the model does not fit. `modes` and
    `clusters` come from RiMAX alone. `kept_share` is the share of beamspace that was fitted: 1
    unless `Options.beamspace_db` is set. `bad_tones_hz` lists the tones that did not fit. They were
    left out, and `residual` is zero at every missing sample. `model` is the steering law that was
    used. `calibration` holds the corrections that the instrument needed, or is None, and `sounder`
    has them applied: `respond(paths, sounder, model)` is the response minus the residual.
    `background` lists what RiMAX found besides noise: dense multipath in "delay", also in "angle",
    and a "misfit". `shared_phase` says whether the pointings of a turning horn share one phase, and
    is None for other sounders. Where they do not, or its pattern has a misfit, `residual` is what
    is left once each pointing has been allowed those.
    """

    paths: Paths
    residual: np.ndarray
    nmse_db: float
    noise_power: float
    residual_over_noise_db: float
    stop: Stop
    history: tuple[Round, ...] = ()
    rejections: tuple[Rejection, ...] = ()
    warnings: tuple[str, ...] = ()
    modes: tuple[Mode, ...] = ()
    clusters: tuple[Cluster, ...] = ()
    kept_share: float = 1.0
    bad_tones_hz: tuple[float, ...] = ()
    model: Model = "wideband"
    calibration: Calibration | None = None
    sounder: Sounder | None = None
    background: tuple[str, ...] = ()
    shared_phase: bool | None = None


def nmse_by_view(left: np.ndarray, recorded: np.ndarray) -> tuple[float, tuple[float, ...]]:
    """A `Round`'s NMSE in all and in each view, from the energies (views,)."""
    by_view = np.divide(left, recorded, out=np.ones(len(left)), where=recorded > 0)
    return float(to_db(left.sum() / recorded.sum())), tuple(to_db(by_view).tolist())
