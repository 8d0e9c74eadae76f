"""A sounder and an estimate in a few lines of text."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.linalg import norm

from mpclib.cli.console import aligned
from mpclib.cli.job import Job
from mpclib.estimators.loop import BUDGET, WHITE_BUDGET
from mpclib.estimators.result import Cluster, Estimate, Mode
from mpclib.evaluation.association import ends
from mpclib.evaluation.held_out import HeldOut
from mpclib.evaluation.profiles import profile_statistics
from mpclib.evaluation.statistics import WholeChannelStatistics, whole_channel_statistics
from mpclib.io.tones import band_text
from mpclib.model.calibration import Calibration
from mpclib.model.measurement import Measurement
from mpclib.model.paths import Paths, to_db
from mpclib.model.sounder import Sounder
from mpclib.operators.words import describe

_STOPS = {
    "noise floor": "no further path pays its price",
    "budget": (
        f"the budget was spent: {WHITE_BUDGET} rounds, {BUDGET} against a background, "
        "or a path in 6 samples"
    ),
    "max paths": "--max-paths was reached",
    "nmse": "the NMSE no longer fell",
    "rejections": "too many candidates in a row were rejected",
}
_BACKGROUNDS = {
    "delay": "dense multipath over delay",
    "angle": "clusters with directions",
    "misfit": "a misfit that follows the paths",
}
_LISTED, _SURE = 5, 0.9


def sounder_rows(sounder: Sounder, repeats: int = 0) -> dict[str, str]:
    array, live = describe(sounder), sounder.live_tones
    if sounder.element_gain is not None and (dead := np.sum(sounder.element_gain == 0)):
        array += f"; {dead} of {sounder.element_gain.size} elements left out"
    band = f"{band_text(sounder.frequency_hz)}, {sounder.step_hz / 1e6:.6g} MHz apart"
    if missing := np.sum(~live.all(axis=0)):
        band += f"; {missing} missing"
    if (live != live[0]).any():
        band += " from some views"
    if sounder.delay_range_ns < sounder.window_ns:
        band += f", which leaves a delay window of {sounder.delay_range_ns:.6g} ns"
    rows = {"Array": array, "Band": band}
    if repeats:
        rows["Sweeps"] = (
            f"{repeats} repeats of a still channel, each with its own gain, phase and timing"
        )
    return rows


def path_rows(paths: Paths, channel: WholeChannelStatistics) -> dict[str, str]:
    rows = {"Strongest": _path_text(paths.strongest_first())} if len(paths) else {}
    return rows | _channel_rows(channel) if np.isfinite(channel.path_loss_db) else rows


def _path_text(paths: Paths) -> str:
    """Of the first path."""
    towards = {
        end: f"azimuth {azimuth_deg[0]:z.2f} deg, elevation {elevation_deg[0]:z.2f} deg"
        for end, (azimuth_deg, elevation_deg) in ends(paths).items()
    }
    text = f"{to_db(paths.strength[0]):.1f} dB at {paths.delay_ns[0]:.3f} ns, {towards['']}"
    if paths.distance_m is not None and np.isfinite(paths.distance_m[0]):
        text += f", {paths.distance_m[0]:.3f} m away"
    if "departure_" in towards:
        text += f"; leaving at {towards['departure_']}"
    if paths.doppler_hz is not None:
        text += f"; Doppler {paths.doppler_hz[0]:z.4g} Hz"
    return text


def _channel_rows(channel: WholeChannelStatistics) -> dict[str, str]:
    rows = {
        "Channel": (
            f"path loss {channel.path_loss_db:.1f} dB, K-factor {channel.k_factor_db:.1f} dB"
        ),
        "Spreads": f"{channel.delay_spread_ns:.2f} ns in delay",
    }
    if channel.dense_share is not None:
        rows["Channel"] += f", dense share {channel.dense_share:.1%}"
    if channel.doppler_spread_hz is not None:
        rows["Spreads"] += f", {channel.doppler_spread_hz:.3g} Hz in Doppler"
    angular = "{:.1f} deg in azimuth, {:.1f} deg in elevation".format
    if not np.isnan(channel.azimuth_spread_deg):
        rows["Spreads"] += ", " + angular(channel.azimuth_spread_deg, channel.elevation_spread_deg)
    if channel.departure_azimuth_spread_deg is not None:
        sent_deg = channel.departure_azimuth_spread_deg, channel.departure_elevation_spread_deg
        rows["Departure"] = "spreads of " + angular(*sent_deg)
    if channel.cross_polar_ratio_db is not None:
        rows["Cross-polar"] = (
            f"ratio {channel.cross_polar_ratio_db:z.1f} dB; "
            "the path loss counts co-polar power alone"
        )
    return rows


def profile_rows(measurement: Measurement) -> dict[str, str]:
    """What a lab would read from a turning horn's summed profiles."""
    channel = profile_statistics(measurement)
    if not np.isfinite(channel.path_loss_db):
        return {}
    text = (
        f"summed over the pointings: path loss {channel.path_loss_db:.1f} dB; "
        f"spreads {channel.delay_spread_ns:.2f} ns, {channel.azimuth_spread_deg:.1f} deg in azimuth"
    )
    sent_deg = channel.departure_azimuth_spread_deg
    return {"Profiles": text + ("" if sent_deg is None else f", {sent_deg:.1f} deg in departure")}


def held_out_rows(check: HeldOut) -> dict[str, str]:
    return {
        "Held out": (
            f"{len(check.tones_hz)} tones, "
            f"with an NMSE of {check.paths_nmse_db:z.1f} dB from the paths "
            f"and {check.nmse_db:z.1f} dB with the dense multipath; "
            f"{check.fitted_nmse_db:z.1f} dB on the other tones"
        )
    }


def _rms(values: np.ndarray) -> float:
    return np.sqrt(np.mean(values**2))


def _size(gain: np.ndarray) -> str:
    return f"{to_db(abs(gain) ** 2).std():.2f} dB and {np.angle(gain, deg=True).std():.1f} deg rms"


def _listed(values: np.ndarray, digits: int, unit: str) -> str:
    if len(values) > _LISTED:
        return f"{_rms(values):.{digits}f} {unit} rms"
    return ", ".join(f"{value:z.{digits}f}" for value in values) + f" {unit}"


def _of_elements(values: np.ndarray, digits: int, unit: str) -> str:
    return (
        f"of the elements corrected by {_rms(values):.{digits}f} {unit} rms, "
        f"{abs(values).max():.{digits}f} {unit} at most"
    )


def _dead(gain: np.ndarray) -> str:
    dead = np.argwhere(gain == 0) + 1
    name = "{1} of view {0}" if len(gain) > 1 else "{1}"
    named = ", ".join(name.format(*index) for index in dead[:_LISTED])
    return f"{len(dead)} left out: element {named}{' and others' * (len(dead) > _LISTED)} (from 1)"


def calibration_rows(found: Calibration | None) -> dict[str, str]:
    """A line for each correction."""
    if found is None:
        return {}
    rows = {}
    if found.tone_gain is not None:
        rows["Response"] = f"corrected by {_size(found.tone_gain)}"
    if (gain := found.element_gain) is not None:
        if (gain[gain != 0] != 1).any():
            rows["Elements"] = f"corrected by {_size(gain[gain != 0])}"
        if not gain.all():
            rows["Dead"] = _dead(gain)
    if found.element_delay_ns is not None:
        rows["Delays"] = _of_elements(1e3 * found.element_delay_ns, 1, "ps")
    if found.element_offset_m is not None:
        rows["Positions"] = _of_elements(1e3 * norm(found.element_offset_m, axis=-1), 3, "mm")
    if found.bow_m is not None:
        rows["Bow"] = f"{1e3 * np.ptp(found.bow_m, axis=1).max():.3f} mm deep, along the boresight"
    if found.coupling is not None:
        strongest = abs(found.coupling - np.eye(found.coupling.shape[1])).max()
        rows["Coupling"] = f"up to {to_db(strongest**2):.1f} dB between two elements"
    if found.tx_element_gain is not None:
        rows["Transmitter"] = f"its elements corrected by {_size(found.tx_element_gain)}"
    if (gain := found.view_gain) is not None:
        gain_db, phase_deg = to_db(abs(gain) ** 2), np.angle(gain, deg=True)
        rows["View gains"] = f"{_listed(gain_db, 2, 'dB')}; {_listed(phase_deg, 1, 'deg')}"
    if found.view_delay_ns is not None:
        rows["View delays"] = _listed(1e3 * found.view_delay_ns, 1, "ps")
    if found.view_turn_deg is not None:
        rows["View turns"] = _listed(found.view_turn_deg, 2, "deg")
    if found.view_offset_m is not None:
        rows["View offsets"] = _listed(1e3 * norm(found.view_offset_m, axis=1), 2, "mm")
    if found.pattern_gain is not None:
        front = found.pattern_factor(*np.mgrid[-60:61:10, -30:31:10])
        rows["Pattern"] = f"corrected by {_size(front)} within 60 deg of the boresight"
    return rows


def summary(measurement: Measurement, estimate: Estimate, job: Job, written: Sequence[str]) -> str:
    sounder, paths = measurement.sounder, estimate.paths
    turning = estimate.shared_phase is not None
    repeated = estimate.residual.ndim > len(sounder.shape)
    rows = sounder_rows(sounder, len(estimate.residual) * repeated)
    chosen = " (chosen by the data)" * (job.options.model == "auto")
    rows["Method"] = f"{job.algorithm}, {estimate.model} model{chosen}, pattern {job.receiver.name}"
    if sounder.transmitter:
        rows["Method"] += f", transmit pattern {job.transmitter.name}"
    if estimate.shared_phase:
        doubt = ", as far as the pattern's error lets that show" * ("misfit" in estimate.background)
        rows["Phase"] = f"shared by the pointings{doubt}"
    elif turning:
        rows["Phase"] = "not shared by the pointings"
    if job.instrument:
        rows["Instrument"] = f"calibration from {job.instrument}"
    rows |= calibration_rows(estimate.calibration)
    stop = _STOPS.get(estimate.stop, estimate.stop)
    if turning:  # a scan has a budget of its own
        stop = stop.partition(":")[0]
    rows["Paths"] = f"{len(paths)}; stopped because {stop}"
    if paths.confidence is not None and len(paths):
        doubtful = np.sum(paths.confidence < _SURE)
        rows["Confidence"] = f"under {_SURE} for {doubtful} of the paths, if the model fits"
    if rules := Counter(rejection.rule for rejection in estimate.rejections):
        rows["Rejected"] = ", ".join(f"{count} for {rule}" for rule, count in rules.most_common())
    backgrounds = [_BACKGROUNDS[part] for part in estimate.background]
    rows["Background"] = ", ".join(["white noise", *backgrounds])
    rows["Residual"] = (
        f"NMSE {estimate.nmse_db:z.1f} dB; "
        f"{estimate.residual_over_noise_db:z.1f} dB over the noise floor of "
        f"{to_db(estimate.noise_power):.1f} dB"
    )
    if job.options.beamspace_db is not None:
        rows["Beamspace"] = f"{estimate.kept_share:.1%} of the cells were fitted"
    rows |= path_rows(paths, whole_channel_statistics(estimate, sounder))
    if turning:
        rows |= profile_rows(measurement)
    rows |= _dense_rows(estimate)
    if written:
        rows["Written"] = ", ".join(written)
    return aligned(rows)


def _dense_rows(estimate: Estimate) -> dict[str, str]:
    def tail(part: Mode | Cluster) -> str:
        return (
            f"{to_db(part.power):.1f} dB from {part.onset_ns:.2f} ns, decay {part.decay_ns:.3g} ns"
        )

    modes = sorted(estimate.modes, key=lambda mode: -mode.power)
    rows = {f"Dense {number}": tail(mode) for number, mode in enumerate(modes[:_LISTED], 1)}
    if len(modes) > _LISTED:
        rows["..."] = f"and {len(modes) - _LISTED} weaker modes of dense multipath"
    for number, cluster in enumerate(estimate.clusters, 1):
        rows[f"Cluster {number}"] = (
            f"{tail(cluster)}; azimuth {cluster.azimuth_deg:.1f} deg, "
            f"elevation {cluster.elevation_deg:.1f} deg, spread {cluster.spread_deg:.1f} deg"
        )
    return rows
