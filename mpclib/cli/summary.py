"""A sounder and an estimate in a few lines of text."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from mpclib.cli.console import aligned
from mpclib.cli.job import Job
from mpclib.estimators.result import Estimate
from mpclib.evaluation.statistics import channel_statistics
from mpclib.io.tones import band_text
from mpclib.model.layout import describe
from mpclib.model.paths import Paths, to_db
from mpclib.model.sounder import Sounder

_STOPS = {
    "noise floor": "nothing more stands out of the residual",
    "crowded": "the paths crowd into a continuum",
    "max paths": "--max-paths was reached",
    "nmse": "the NMSE no longer fell",
    "rejections": "too many candidates in a row were rejected",
}
_LISTED = 5


def sounder_rows(sounder: Sounder) -> dict[str, str]:
    return {
        "Array": describe(sounder),
        "Band": f"{band_text(sounder.frequency_hz)}, {sounder.step_hz / 1e6:.6g} MHz apart",
    }


def path_rows(paths: Paths, window_ns: float | None = None) -> dict[str, str]:
    if not len(paths):
        return {}
    first, channel = paths.strongest_first()[:1], channel_statistics(paths, window_ns)
    strongest = (
        f"{first.gain_db[0]:.1f} dB at {first.delay_ns[0]:.3f} ns, "
        f"azimuth {first.azimuth_deg[0]:z.2f} deg, elevation {first.elevation_deg[0]:z.2f} deg"
    )
    if first.distance_m is not None and np.isfinite(first.distance_m[0]):
        strongest += f", {first.distance_m[0]:.3f} m away"
    return {
        "Strongest": strongest,
        "Channel": f"path loss {channel.path_loss_db:.1f} dB, K-factor {channel.k_factor_db:.1f} dB",
        "Spreads": f"{channel.delay_spread_ns:.2f} ns in delay, {channel.azimuth_spread_deg:.1f} deg in azimuth, "
        f"{channel.elevation_spread_deg:.1f} deg in elevation",
    }


def summary(sounder: Sounder, estimate: Estimate, job: Job, written: Sequence[str]) -> str:
    rows = sounder_rows(sounder)
    rows["Method"] = f"{job.algorithm}, {job.options.model} model, pattern {job.pattern}"
    rows["Paths"] = f"{len(estimate.paths)}; stopped because {_STOPS.get(estimate.stop, estimate.stop)}"
    if rules := Counter(rejection.rule for rejection in estimate.rejections):
        rows["Rejected"] = ", ".join(f"{count} for {rule}" for rule, count in rules.most_common())
    rows["Residual"] = (
        f"NMSE {estimate.nmse_db:z.1f} dB; {estimate.residual_over_noise_db:z.1f} dB over the noise floor of "
        f"{to_db(estimate.noise_power):.1f} dB"
    )
    if job.options.beamspace_db is not None:
        rows["Beamspace"] = f"{estimate.kept_share:.1%} of the cells were fitted"
    rows |= path_rows(estimate.paths, sounder.window_ns)
    modes = sorted(estimate.modes, key=lambda mode: -mode.power)
    for number, mode in enumerate(modes[:_LISTED], 1):
        rows[f"Dense {number}"] = (
            f"{to_db(mode.power):.1f} dB from {mode.onset_ns:.2f} ns, decay {mode.decay_ns:.3g} ns"
        )
    if len(modes) > _LISTED:
        rows["..."] = f"and {len(modes) - _LISTED} weaker modes of dense multipath"
    for number, cluster in enumerate(estimate.clusters, 1):
        rows[f"Cluster {number}"] = (
            f"{to_db(cluster.power):.1f} dB from {cluster.onset_ns:.2f} ns, decay {cluster.decay_ns:.3g} ns; azimuth "
            f"{cluster.azimuth_deg:.1f} deg, elevation {cluster.elevation_deg:.1f} deg, "
            f"spread {cluster.spread_deg:.1f} deg"
        )
    return aligned(rows | ({"Written": ", ".join(written)} if written else {}))
