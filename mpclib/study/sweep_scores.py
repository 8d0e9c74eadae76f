"""The sweep's estimates against their truth, as tables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from mpclib.evaluation.association import associate, empirical_scales
from mpclib.study.sweep_cases import Case
from mpclib.study.sweep_store import Outcomes

_HEADINGS = {
    "azimuth_deg": "Az. (deg)",
    "elevation_deg": "El. (deg)",
    "delay_ns": "Delay (ns)",
    "gain_db": "Gain (dB)",
}


@dataclass(frozen=True, eq=False)
class Scores:
    """Two tables that both begin with the columns sounder, location and run.

    `runs` has a row for each estimate: its matched, missed and false counts, and its residual over
    the noise. `pairs` has a row for each matched path: its index in the truth, and its absolute
    errors.
    """

    runs: pd.DataFrame
    pairs: pd.DataFrame


def score(results: Mapping[Case, Outcomes], empirical: bool = False) -> Scores:
    """Associates in units of each sounder's resolution or, if `empirical`, of the paper's standard
    deviations.
    """
    runs, pairs = [], []
    for case, outcomes in results.items():
        truth = case.truth()
        sounder = case.sounder()
        detectable = case.detectable()
        for name, outcome in outcomes.items():
            scales = None
            if empirical:
                scales = empirical_scales(truth[detectable], outcome.paths, sounder.window_ns)
            found = associate(truth, outcome.paths, sounder, scales=scales, detectable=detectable)
            where = {"sounder": case.label, "location": case.location, "run": name}
            counts = {"matched": found.matched, "missed": found.missed, "false": found.false}
            errors = {key: abs(error) for key, error in found.errors.items()}
            runs.append(where | counts | {"residual_over_noise_db": outcome.residual_over_noise_db})
            pairs.append(pd.DataFrame(where | {"path": found.truth_index} | errors))
    return Scores(pd.DataFrame(runs), pd.concat(pairs, ignore_index=True))


def error_table(scores: Scores) -> pd.DataFrame:
    """The counts, and the 50% and 90% errors, pooled over the locations; a row for each sounder and
    run.
    """
    runs, pairs = (
        table.groupby(["sounder", "run"], sort=False) for table in (scores.runs, scores.pairs)
    )
    table = runs[["matched", "missed", "false"]].sum().rename(columns=str.capitalize)
    table.insert(0, "Locations", runs.size())
    for key, heading in _HEADINGS.items():
        for percent in (50, 90):
            table[f"{heading} {percent}%"] = pairs[key].quantile(percent / 100)
    return table.reset_index(names=["Sounder", "Estimator"])
