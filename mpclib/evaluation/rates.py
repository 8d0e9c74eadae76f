"""Any estimator, scored on scenes whose truth is known."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from mpclib.estimators.result import Estimate
from mpclib.evaluation.association import associate, percentile, pooled_errors
from mpclib.model.measurement import Measurement
from mpclib.model.paths import Paths
from mpclib.scenes.population import Scene


@dataclass(frozen=True, eq=False)
class Rates:
    """Counts over all the `scenes`, of which `exact` had no false path and no missed one.

    A path counts as `missed` only if it was detectable. `errors` holds estimate minus truth for
    the matched paths, under the names of `Association.errors`.
    """

    scenes: int
    exact: int
    matched: int
    missed: int
    false: int
    errors: dict[str, np.ndarray]

    def percentile(self, percent: float) -> dict[str, float]:
        """The absolute errors that this percentage of the matched paths stays within."""
        return percentile(self.errors, percent)


def score_estimator(
    estimator: Callable[[Measurement], Paths | Estimate], scenes: Iterable[Scene]
) -> Rates:
    """Run a function from a measurement to its paths on each scene, and `associate` the result.

    `mpclib.scenes` has `random_scene` for a population, and `room_scene` for the paper's cases.
    """
    pairings = []
    for scene in scenes:
        found, sounder = estimator(scene.measurement), scene.measurement.sounder
        paths = found.paths if isinstance(found, Estimate) else found
        if not isinstance(paths, Paths):
            raise TypeError(f"the estimator must return Paths, not {type(found).__name__}")
        pairings.append(associate(scene.truth, paths, sounder, detectable=scene.detectable))
    if not pairings:
        raise ValueError("there is no scene to score on")
    return Rates(
        scenes=len(pairings),
        exact=sum(one.missed == one.false == 0 for one in pairings),
        matched=sum(one.matched for one in pairings),
        missed=sum(one.missed for one in pairings),
        false=sum(one.false for one in pairings),
        errors=pooled_errors(pairings),
    )
