"""What the comparison computes: each case is a simulated measurement, and each run an estimator
with its options.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from mpclib.estimators.options import Options
from mpclib.io import read_qd
from mpclib.model.measurement import Measurement
from mpclib.model.paths import Paths
from mpclib.model.presets import PAPER_SOUNDERS, paper_sounder
from mpclib.model.sounder import Sounder
from mpclib.operators.synthesis import path_snr_db, simulate
from mpclib.scenes.room import LOCATIONS, room_paths
from mpclib.study.ablation import PARTS

CAP = 100
# The paper's algorithms take the instrument as it is described, and the simulated one is perfect.
_COMMON = Options(model="narrowband", calibrate=False, dmc="delay")
RUNS = {
    "CLEAN, on grid": ("clean", replace(_COMMON, max_paths=CAP, local_grid=8)),
    "CLEAN, off grid": ("clean", replace(_COMMON, max_paths=CAP)),
    "SAGE": ("sage", replace(_COMMON, max_paths=CAP)),
    "RiMAX": ("rimax", replace(_COMMON, max_paths=CAP)),
    "SAGE, no cap": ("sage", _COMMON),
    "RiMAX, no cap": ("rimax", _COMMON),
}
COMPARED = tuple(RUNS)
CAPPED = tuple(name for name, (_, options) in RUNS.items() if options.max_paths)
UNCAPPED = "RiMAX, no cap"
# The paper's procedure. It gives ranges for the peak threshold and the tolerance, and these values
# lie within them.
_PAPERS = replace(
    _COMMON, max_paths=CAP, paths_per_round=1, local_noise=False, regions=3, peak_threshold_db=15
)
_PAPERS = replace(_PAPERS, min_separation=0.5, fov_check=True, nmse_tolerance=0.01)
AS_IN_THE_PAPER = {
    "CLEAN, as in the paper": ("clean", replace(_PAPERS, local_grid=8)),
    "SAGE, as in the paper": ("sage", _PAPERS),
    "RiMAX, as in the paper": ("rimax", _PAPERS),
}
RUNS |= AS_IN_THE_PAPER
RUNS |= {
    f"{run}, no {part}": (f"rimax without {part}", RUNS[run][1])
    for run in ("RiMAX", UNCAPPED)
    for part in PARTS
}
_UNCAPPED_LOCATIONS = 2
DETECTABLE_SNR_DB = 15.0  # a little above the 13 dB or so at which the estimators accept a path
_room_paths = lru_cache(32)(room_paths)


@dataclass(frozen=True)
class Case:
    """A location of the generated room, or that link of a Q-D file, through one of the paper's
    sounders.

    A Q-D file does not state its carrier. With `qd_carrier_ghz` its gains are rescaled from there
    to the sounder's, as in free space; without, they are taken as they are. The measurement is
    simulated with narrowband steering, as in the paper, unless the case is `wideband`.
    """

    location: int = 1
    size: int = 17
    bandwidth_ghz: float = 1.0
    seed: int = 0
    qd_file: str | None = None
    qd_carrier_ghz: float | None = None
    wideband: bool = False

    @property
    def label(self) -> str:
        return f"{self.size} x {self.size}, {self.bandwidth_ghz:g} GHz"

    def sounder(self) -> Sounder:
        return paper_sounder(self.size, self.bandwidth_ghz)

    def truth(self) -> Paths:
        """The paths, strongest first, with their delays folded into the sounder's window."""
        sounder = self.sounder()
        if self.qd_file:
            paths = read_qd(self.qd_file, self.location)
            if self.qd_carrier_ghz is not None:
                paths = paths.scaled(self.qd_carrier_ghz * 1e9 / sounder.centre_hz)
        else:
            paths = _room_paths(self.location, self.seed)
        return paths.folded(sounder.frequency_hz)

    def detectable(self) -> np.ndarray:
        """(true paths,) whether each would stand clear of the noise if it were alone."""
        return path_snr_db(self.truth(), self.sounder()) > DETECTABLE_SNR_DB

    def measurement(self) -> Measurement:
        """With thermal noise."""
        rng = np.random.default_rng([self.seed, self.location, *self.sounder().shape])
        return simulate(
            self.truth(), self.sounder(), "wideband" if self.wideband else "narrowband", seed=rng
        )


def cases(
    locations: ArrayLike = LOCATIONS,
    size: ArrayLike | None = None,
    bandwidth_ghz: ArrayLike | None = None,
    seed: int = 0,
    qd_file: str | None = None,
    qd_carrier_ghz: float | None = None,
) -> list[Case]:
    """Every combination, sounder by sounder.

    Each setting is one value or several; None takes both of the paper's.
    """
    if qd_carrier_ghz is not None and not (qd_file and 0 < qd_carrier_ghz < np.inf):
        raise ValueError("the carrier of a Q-D file must be positive, and needs the file")
    # A cluster's workers have their own working folders.
    qd_file = qd_file and os.path.abspath(qd_file)
    sizes, bandwidths_ghz = (
        np.unique(paper if given is None else given)
        for given, paper in zip(
            (size, bandwidth_ghz), zip(*PAPER_SOUNDERS, strict=True), strict=True
        )
    )
    return [
        Case(int(location), int(elements), float(width_ghz), seed, qd_file, qd_carrier_ghz)
        for elements, width_ghz, location in product(sizes, bandwidths_ghz, np.unique(locations))
    ]


Plan = dict[Case, tuple[str, ...]]  # the names of the runs that each case gets


def plan(wanted: Sequence[Case]) -> Plan:
    """The capped runs for every case, and the uncapped ones for the first few.

    Without a cap, RiMAX costs about as much as the four capped runs together, and SAGE three to
    five times that. So RiMAX gets two locations, and SAGE one, at the narrowest bandwidth.
    """
    locations = sorted({case.location for case in wanted})
    narrowest_ghz = min(case.bandwidth_ghz for case in wanted)

    def runs(case: Case) -> tuple[str, ...]:
        if (case.location, case.bandwidth_ghz) == (locations[0], narrowest_ghz):
            return COMPARED
        return (*CAPPED, UNCAPPED) if case.location in locations[:_UNCAPPED_LOCATIONS] else CAPPED

    return {case: runs(case) for case in wanted}


def coverage_plan() -> Plan:
    """Where the error bars are tested: on the paper's finest and coarsest sounders, and on one that
    the room crowds.
    """
    return {Case(1, *sounder): (UNCAPPED,) for sounder in ((35, 2.0), (17, 1.0), (8, 0.5))}


def parts_plan(wanted: Sequence[Case]) -> Plan:
    """RiMAX without each of its parts, beside SAGE and the whole RiMAX.

    They are capped at every location of the last sounder, and uncapped in the last case that has an
    uncapped SAGE.
    """

    def runs(sage: str, rimax: str) -> tuple[str, ...]:
        return (rimax, *(f"{rimax}, no {part}" for part in PARTS), sage)

    capped = {case: runs("SAGE", "RiMAX") for case in wanted if case.label == wanted[-1].label}
    last = [case for case, names in plan(wanted).items() if names == COMPARED][-1]
    return _joined(capped, {last: runs("SAGE, no cap", UNCAPPED)})


def procedure_plan(wanted: Sequence[Case]) -> Plan:
    """The paper's procedure at the first location of the last sounder, on narrowband and on
    wideband data.
    """
    first = next(case for case in wanted if case.label == wanted[-1].label)
    return {replace(first, wideband=wideband): tuple(AS_IN_THE_PAPER) for wideband in (False, True)}


def stored_plan() -> Plan:
    """All that data/ holds."""
    return _joined(plan(cases()), coverage_plan(), parts_plan(cases()), procedure_plan(cases()))


def _joined(*plans: Plan) -> Plan:
    joined: Plan = {}
    for case, names in (item for one in plans for item in one.items()):
        joined[case] = tuple(dict.fromkeys(joined.get(case, ()) + names))
    return joined
