"""Multipath components from channel-sounder measurements.

The public names are those in `__all__`.
"""

from mpclib.estimators.algorithms import clean, rimax, sage
from mpclib.estimators.options import Options
from mpclib.estimators.pooling import calibrate
from mpclib.estimators.result import Estimate
from mpclib.model.calibration import Calibration
from mpclib.model.measurement import Measurement
from mpclib.model.paths import Paths
from mpclib.model.pattern import ISOTROPIC, Pattern, horn, wr28
from mpclib.model.presets import PAPER_SOUNDERS, paper_sounder, planar_sounder, turning_sounder
from mpclib.model.sounder import Sounder, Transmitter
from mpclib.operators.synthesis import Impairments, respond, simulate

__version__ = "0.3.4"

__all__ = [
    "ISOTROPIC",
    "PAPER_SOUNDERS",
    "Calibration",
    "Estimate",
    "Impairments",
    "Measurement",
    "Options",
    "Paths",
    "Pattern",
    "Sounder",
    "Transmitter",
    "calibrate",
    "clean",
    "horn",
    "paper_sounder",
    "planar_sounder",
    "respond",
    "rimax",
    "sage",
    "simulate",
    "turning_sounder",
    "wr28",
]
