"""Pair estimated paths with true ones, and measure the errors of the pairs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np
from numpy.typing import ArrayLike

from mpclib.model.geometry import angle_between_deg, direction, wrap_centred
from mpclib.model.paths import Paths, to_db
from mpclib.model.sounder import Sounder

ERRORS = ("azimuth_deg", "elevation_deg", "angle_deg", "delay_ns", "gain_db")
_COSTED = ("angle_deg", "delay_ns", "gain_db")


@dataclass(frozen=True)
class Scales:
    """The errors that each cost 1; infinity ignores one. The defaults suit the 17 x 17, 1 GHz sounder."""

    angle_deg: float = 9.6
    delay_ns: float = 1.0
    gain_db: float = 6.0

    def __post_init__(self) -> None:
        if not all(scale > 0 for scale in astuple(self)):
            raise ValueError(f"the scales of the cost must be positive, not {astuple(self)}")


@dataclass(frozen=True, eq=False)
class Association:
    """True path `truth_index[i]` goes with estimate `estimate_index[i]`.

    `errors` maps each name in `ERRORS` to estimate minus truth, one value a pair; "angle_deg" is the arc between
    the two directions. `missed_index` lists the detectable true paths, and `false_index` the estimates, left over.
    """

    truth_index: np.ndarray
    estimate_index: np.ndarray
    missed_index: np.ndarray
    false_index: np.ndarray
    errors: dict[str, np.ndarray]

    @property
    def matched(self) -> int:
        return len(self.truth_index)

    @property
    def missed(self) -> int:
        return len(self.missed_index)

    @property
    def false(self) -> int:
        return len(self.false_index)

    def percentile(self, percent: float) -> dict[str, float]:
        """The absolute errors that this percentage of the pairs stays within; NaN if there is no pair."""
        return percentile(self.errors, percent)


def associate(
    truth: Paths,
    estimate: Paths,
    sounder: Sounder | None = None,
    *,
    unmatched_cost: float = 1.0,
    scales: Scales | None = None,
    window_ns: float | None = None,
    detectable: ArrayLike | None = None,
) -> Association:
    """The one-to-one pairing of least total cost, by the Hungarian algorithm.

    A pair costs (arc / angle scale)^2 + (delay error / delay scale)^2 + (gain error in dB / gain scale)^2, as in
    the paper. Leaving a true path and an estimate both unpaired costs `unmatched_cost`, so no pair costs more.
    `scales` default to the sounder's resolution, and delays are compared modulo its window, or `window_ns`.
    `detectable` (true paths,) marks those that count as missed when left over; by default all do.
    """
    from scipy.optimize import linear_sum_assignment  # slow to import, and estimating does without

    if not 0 < unmatched_cost < np.inf:
        raise ValueError(f"unmatched_cost must be positive and finite, not {unmatched_cost!r}")
    counted = np.ones(len(truth), bool) if detectable is None else np.asarray(detectable, bool)
    if counted.shape != (len(truth),):
        raise ValueError(f"detectable has shape {counted.shape}, but there are {len(truth)} true paths")
    if sounder is not None:
        scales = scales or resolution_scales(sounder)
        window_ns = sounder.window_ns if window_ns is None else window_ns
    errors = pair_errors(truth, estimate, window_ns)
    cost = np.sum([(errors[name] / getattr(scales or Scales(), name)) ** 2 for name in _COSTED], axis=0)
    rows, columns = linear_sum_assignment(np.minimum(cost, unmatched_cost))
    kept = cost[rows, columns] < unmatched_cost
    rows, columns = rows[kept], columns[kept]
    missed, false = np.setdiff1d(np.flatnonzero(counted), rows), np.setdiff1d(np.arange(len(estimate)), columns)
    return Association(rows, columns, missed, false, {name: error[rows, columns] for name, error in errors.items()})


def pair_errors(truth: Paths, estimate: Paths, window_ns: float | None = None) -> dict[str, np.ndarray]:
    """Estimate minus truth for every pair, each of shape (true paths, estimates)."""
    if window_ns is not None and not 0 < window_ns < np.inf:
        raise ValueError(f"the delay window must be positive and finite, not {window_ns!r}")
    true_u, found_u = (direction(paths.azimuth_deg, paths.elevation_deg) for paths in (truth, estimate))
    # A zero amplitude counts as the smallest number, so that it is far from any real path but not NaN.
    true_db, found_db = (2 * to_db(abs(paths.amplitude).clip(np.finfo(float).tiny)) for paths in (truth, estimate))
    delay_ns = estimate.delay_ns - truth.delay_ns[:, None]
    return {
        "azimuth_deg": wrap_centred(estimate.azimuth_deg - truth.azimuth_deg[:, None], 360.0),
        "elevation_deg": estimate.elevation_deg - truth.elevation_deg[:, None],
        "angle_deg": angle_between_deg(true_u[:, None], found_u),
        "delay_ns": delay_ns if window_ns is None else wrap_centred(delay_ns, window_ns),
        "gain_db": found_db - true_db[:, None],
    }


def resolution_scales(sounder: Sounder) -> Scales:
    """One beamwidth, one delay bin and 6 dB: the same ruler for every estimator on that sounder."""
    return Scales(sounder.beamwidth_deg, sounder.delay_resolution_ns)


def empirical_scales(truth: Paths, estimate: Paths, window_ns: float | None = None) -> Scales:
    """The paper's scales, read as the standard deviation of each error over all pairs, matched or not."""
    if len(truth) * len(estimate) < 2:
        raise ValueError("empirical scales need at least two pairs of paths")
    errors = pair_errors(truth, estimate, window_ns)
    return Scales(*(float(errors[name].std()) or np.inf for name in _COSTED))


def pooled_errors(associations: Sequence[Association]) -> dict[str, np.ndarray]:
    """The errors of several associations, such as those of ten locations, end to end."""
    return {name: np.concatenate([one.errors[name] for one in associations]) for name in ERRORS}


def percentile(errors: dict[str, np.ndarray], percent: float) -> dict[str, float]:
    """That percentile of each absolute error; NaN where there is none."""
    return {name: float(np.percentile(abs(error), percent)) if len(error) else np.nan for name, error in errors.items()}
