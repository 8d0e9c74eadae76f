"""The sweep's estimates against their truth."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpclib.evaluation.association import Association, associate, empirical_scales, percentile, pooled_errors
from mpclib.study.sweep_cases import Case
from mpclib.study.sweep_store import Outcomes


@dataclass(frozen=True, eq=False)
class Score:
    """One run on one sounder, with an association and an NMSE for each location."""

    associations: tuple[Association, ...]
    nmse_db: tuple[float, ...]

    @property
    def errors(self) -> dict[str, np.ndarray]:
        """Those of all locations, end to end."""
        return pooled_errors(self.associations)

    def percentile(self, percent: float) -> dict[str, float]:
        return percentile(self.errors, percent)

    @property
    def counts(self) -> dict[str, int]:
        """Summed over the locations."""
        return {kind: sum(getattr(one, kind) for one in self.associations) for kind in ("matched", "missed", "false")}


Scores = dict[str, dict[str, Score]]  # by the sounder's label, then by the name of the run


def score(results: Mapping[Case, Outcomes], unmatched_cost: float = 1.0, empirical: bool = False) -> Scores:
    """Associates in units of each sounder's resolution or, if `empirical`, of the paper's standard deviations."""
    found: dict[str, dict[str, list[tuple[Association, float]]]] = {}
    for case, outcomes in results.items():
        truth, sounder, detectable = case.truth(), case.sounder(), case.detectable()
        for name, outcome in outcomes.items():
            scales = empirical_scales(truth[detectable], outcome.paths, sounder.window_ns) if empirical else None
            pairs = associate(
                truth, outcome.paths, sounder, unmatched_cost=unmatched_cost, scales=scales, detectable=detectable
            )
            found.setdefault(case.label, {}).setdefault(name, []).append((pairs, outcome.nmse_db))
    return {
        label: {name: Score(*zip(*rows, strict=True)) for name, rows in runs.items()} for label, runs in found.items()
    }


def error_table(scores: Scores) -> pd.DataFrame:
    """The counts, and the 50% and 90% errors, with a row for each sounder and run."""
    headings = {
        "azimuth_deg": "Az. (deg)",
        "elevation_deg": "El. (deg)",
        "delay_ns": "Delay (ns)",
        "gain_db": "Gain (dB)",
    }
    rows = [
        {"Sounder": label, "Estimator": name}
        | {kind.capitalize(): count for kind, count in one.counts.items()}
        | {f"{text} {share}%": one.percentile(share)[key] for key, text in headings.items() for share in (50, 90)}
        for label, runs in scores.items()
        for name, one in runs.items()
    ]
    return pd.DataFrame(rows)
