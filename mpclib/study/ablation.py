"""The estimators of the sweep, which include RiMAX with one of its parts switched off.

No user should want those, so the library has no options for them. The function that does the work
is replaced instead.
"""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import replace
from threading import Lock
from unittest.mock import patch

import numpy as np

from mpclib.estimators.algorithms import ALGORITHMS, RIMAX, one_by_one
from mpclib.estimators.dense import Dense
from mpclib.estimators.options import Options
from mpclib.estimators.pipeline import estimate
from mpclib.estimators.result import Estimate
from mpclib.model.measurement import Measurement

_STAND_INS = {
    "splitting": (
        "mpclib.estimators.proposal.best_splits",
        lambda fit: (fit.theta, np.zeros(len(fit))),
    ),
    "ridge": ("mpclib.estimators.prior.ridge", lambda gram, weights, *_: np.zeros(len(weights))),
    "DMC": ("mpclib.estimators.refit._dense", lambda state, gain: Dense(state.floor)),
}
PARTS = ("joint steps", *_STAND_INS)
# A stand-in holds for the whole process, and a Dask worker has several threads.
_ONE_AT_A_TIME = Lock()


def run(algorithm: str, measurement: Measurement, options: Options) -> Estimate:
    """`algorithm` is "clean", "sage", "rimax", or "rimax without" one of the `PARTS`.

    The standard deviations are the bare Cramer-Rao bounds, so a stored sweep does not depend on
    learned weights.
    """
    name, _, part = algorithm.partition(" without ")
    with _ONE_AT_A_TIME, patch(*_STAND_INS[part]) if part in _STAND_INS else nullcontext():
        if name != "rimax":
            return ALGORITHMS[name](measurement, options)
        revisit = one_by_one if part == "joint steps" else RIMAX.revisit
        return estimate(
            measurement, replace(RIMAX, revisit=revisit, judged=False), options, None, None
        )
