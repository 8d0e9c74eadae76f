"""Pair estimated paths with true ones, and measure the errors of the pairs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpclib.model.geometry import angle_between_deg, direction, wrap_centred
from mpclib.model.orientation import transmit_array
from mpclib.model.paths import AMPLITUDE_FIELDS, Paths, to_db
from mpclib.model.sounder import Sounder
from mpclib.operators.layout import find_layout
from mpclib.operators.steering import Steering


@dataclass(frozen=True)
class Scales:
    """The errors that each cost 1; infinity ignores one.

    The defaults suit the 17 x 17, 1 GHz sounder, and an 8 x 8 transmit array that is watched for
    10 ms.
    """

    angle_deg: float = 9.6
    delay_ns: float = 1.0
    gain_db: float = 6.0
    departure_angle_deg: float = 20.0
    doppler_hz: float = 100.0

    def __post_init__(self) -> None:
        if not all(scale > 0 for scale in astuple(self)):
            raise ValueError(f"the scales of the cost must be positive, not {astuple(self)}")


@dataclass(frozen=True, eq=False)
class Association:
    """True path `truth_index[i]` goes with estimate `estimate_index[i]`.

    `errors` holds estimate minus truth, one value a pair, as "azimuth_deg", "elevation_deg",
    "delay_ns" and "gain_db"; "angle_deg" is the arc between the two directions. Where both sets
    have them, there follow the same three angles with "departure_" in front, "doppler_hz", and
    "polarisation_deg", the angle between the vectors of amplitudes. `missed_index` lists the
    detectable true paths, and `false_index` the estimates, left over.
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
        """The absolute errors that this percentage of the pairs stays within; NaN without one."""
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

    A pair costs (arc / angle scale)^2 + (delay error / delay scale)^2 + (gain error in dB / gain
    scale)^2, as in the paper, and such a term for the departure and for the Doppler shift where
    both sets have them. The gain is that of all polarisations together where both sets have four
    amplitudes, or the sounder has two polarisations. Leaving a true path and an estimate both
    unpaired costs `unmatched_cost`, so no pair costs more. `scales` default to the sounder's
    resolution, and delays are compared modulo its window, or `window_ns`. `detectable`
    (true paths,) marks those that count as missed when left over; by default all do.
    """
    if not 0 < unmatched_cost < np.inf:
        raise ValueError(f"unmatched_cost must be positive and finite, not {unmatched_cost!r}")
    counted = np.ones(len(truth), bool) if detectable is None else np.asarray(detectable, bool)
    if counted.shape != (len(truth),):
        raise ValueError(
            f"detectable has shape {counted.shape}, but there are {len(truth)} true paths"
        )
    if sounder is not None:
        scales = scales or resolution_scales(sounder)
        window_ns = sounder.delay_range_ns if window_ns is None else window_ns
    polarimetric = sounder is not None and Steering(sounder, "narrowband").main_parts.sum() > 1
    errors = pair_errors(truth, estimate, window_ns, polarimetric)
    costed = vars(scales or Scales()).items()
    cost = sum((errors[name] / scale) ** 2 for name, scale in costed if name in errors)
    rows, columns = cheapest_pairs(cost, unmatched_cost)
    missed = np.setdiff1d(np.flatnonzero(counted), rows)
    false = np.setdiff1d(np.arange(len(estimate)), columns)
    paired = {name: error[rows, columns] for name, error in errors.items()}
    return Association(rows, columns, missed, false, paired)


def cheapest_pairs(cost: Any, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns that the Hungarian algorithm pairs, if no pair costs `limit` or more."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and estimating does without

    rows, columns = linear_sum_assignment(np.minimum(cost, limit))
    kept = cost[rows, columns] < limit
    return rows[kept], columns[kept]


def pair_errors(
    truth: Paths, estimate: Paths, window_ns: float | None = None, polarimetric: bool = False
) -> dict[str, np.ndarray]:
    """Estimate minus truth for every pair, each of shape (true paths, estimates)."""
    if window_ns is not None and not 0 < window_ns < np.inf:
        raise ValueError(f"the delay window must be positive and finite, not {window_ns!r}")

    def shared(name: str) -> bool:
        return getattr(truth, name) is not None and getattr(estimate, name) is not None

    def difference(name: str) -> np.ndarray:
        return getattr(estimate, name) - getattr(truth, name)[:, None]

    def in_direction(end: str) -> dict[str, np.ndarray]:
        true, found = direction(*ends(truth)[end]), direction(*ends(estimate)[end])
        return {
            f"{end}azimuth_deg": wrap_centred(difference(f"{end}azimuth_deg"), 360.0),
            f"{end}elevation_deg": difference(f"{end}elevation_deg"),
            f"{end}angle_deg": angle_between_deg(true[:, None], found),
        }

    polarimetric |= shared("h_amplitude") or shared("h_cross_amplitude")
    parts = list(filter(shared, AMPLITUDE_FIELDS)) if polarimetric else ["amplitude"]
    true_db, true_vector = _gain_and_polarisation(truth, parts)
    found_db, found_vector = _gain_and_polarisation(estimate, parts)
    delay_ns = difference("delay_ns")
    errors = in_direction("")
    errors["delay_ns"] = wrap_centred(delay_ns, window_ns) if window_ns else delay_ns
    errors["gain_db"] = found_db - true_db[:, None]
    if shared("departure_azimuth_deg"):
        errors |= in_direction("departure_")
    if shared("doppler_hz"):
        errors["doppler_hz"] = difference("doppler_hz")
    if len(parts) > 1:
        alike = abs(true_vector.conj() @ found_vector.T)
        errors["polarisation_deg"] = np.rad2deg(np.arccos(alike.clip(0, 1)))
    return errors


def _gain_and_polarisation(paths: Paths, parts: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Of these amplitudes together: the gain in dB (K,), and the unit vector (K, parts)."""
    amplitudes = np.column_stack([getattr(paths, name) for name in parts])
    # Zero counts as the smallest number, so that it is far from any real path but not NaN.
    size = np.hypot.reduce(abs(amplitudes), axis=1).clip(np.finfo(float).tiny)
    return 2 * to_db(size), amplitudes / size[:, None]


def ends(paths: Paths) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Azimuth and elevation at each end that has them, by the prefix of their columns."""
    found = {"": (paths.azimuth_deg, paths.elevation_deg)}
    if paths.departure_azimuth_deg is not None and paths.departure_elevation_deg is not None:
        found["departure_"] = paths.departure_azimuth_deg, paths.departure_elevation_deg
    return found


def resolution_scales(sounder: Sounder) -> Scales:
    """One beamwidth at each end, one delay bin, one Doppler bin and 6 dB.

    That is the same ruler for every estimator. What the sounder does not measure costs nothing.
    """
    sent = transmit_array(sounder)
    span_s = 0.0 if sounder.time_s is None else float(np.ptp(sounder.time_s))
    return Scales(
        find_layout(sounder).beamwidth_deg,
        sounder.delay_resolution_ns,
        departure_angle_deg=np.inf if sent is None else find_layout(sent).beamwidth_deg,
        doppler_hz=1 / span_s if span_s else np.inf,
    )


def empirical_scales(truth: Paths, estimate: Paths, window_ns: float | None = None) -> Scales:
    """The paper's scales, read as each error's deviation over all pairs, matched or not."""
    if len(truth) * len(estimate) < 2:
        raise ValueError("empirical scales need at least two pairs of paths")
    errors = pair_errors(truth, estimate, window_ns)
    names = errors.keys() & vars(Scales())
    return Scales(**{name: float(errors[name].std()) or np.inf for name in names})


def pooled_errors(associations: Sequence[Association]) -> dict[str, np.ndarray]:
    """The errors of several associations, such as those of ten locations, end to end."""
    tables = [one.errors for one in associations]
    names = [name for name in tables[0] if all(name in table for table in tables)]
    return {name: np.concatenate([table[name] for table in tables]) for name in names}


def percentile(errors: dict[str, np.ndarray], percent: float) -> dict[str, float]:
    """That percentile of each absolute error; NaN where there is none."""
    return {
        name: float(np.percentile(abs(error), percent)) if len(error) else np.nan
        for name, error in errors.items()
    }
