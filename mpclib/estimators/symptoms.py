"""Mishaps that no model takes up, each known by its own trace in the recording.

A warning names the cause.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

import numpy as np

from mpclib.estimators.result import Estimate
from mpclib.model.geometry import angle_between_deg, direction, sphere
from mpclib.model.measurement import Measurement
from mpclib.model.paths import Paths, to_db
from mpclib.operators.matched_filter import plane_waves
from mpclib.operators.repeats import averaged, profile_shifts_ns
from mpclib.operators.steering import Steering, phasor
from mpclib.operators.synthesis import path_snr_db
from mpclib.operators.tools import delay_power, hann

_ROWS, _NAMED = 256, 4  # sweeps that are looked at, and elements that a warning lists
_DEAF_DB = 15.0  # a waveguide is this much weaker only behind itself
# What an ordinary instrument's elements stay within: their gain, their phase, and their delay in
# cells.
_ORDINARY_DB, _ORDINARY_DEG, _ORDINARY_CELLS = 4.0, 60.0, 0.1
_SUSPECTS, _ARRIVALS, _SMALL_ARRAY = 8, 6, 64


def named_mishaps(result: Estimate, measurement: Measurement) -> Estimate:
    """The result with a warning for each, and with wider error bars where the wiring leaves
    directions in doubt.
    """
    if not measurement.response.any():
        notes = ["The recording holds nothing but zeros."]
        return replace(result, warnings=(*notes, *result.warnings))
    notes = _clipping(measurement) + _windows(result, measurement)
    notes += _too_strong(result.paths, measurement) + _transmit_delays(measurement)
    wiring, doubt_deg = _wiring(result, measurement)
    paths = result.paths
    if wiring and paths.azimuth_std_deg is not None and paths.elevation_std_deg is not None:
        wider = np.hypot([paths.azimuth_std_deg, paths.elevation_std_deg], doubt_deg)
        paths = replace(paths, azimuth_std_deg=wider[0], elevation_std_deg=wider[1])
    notes += wiring or _large_corrections(result, measurement)
    return replace(result, paths=paths, warnings=(*notes, *result.warnings))


def _some_rows(response: np.ndarray) -> np.ndarray:
    rows = response.reshape(-1, response.shape[-1])
    return rows[:: len(rows) // _ROWS + 1]


def is_in_fft_order(measurement: Measurement) -> bool:
    """Whether the first tone and the middle ones hold junk, as an OFDM receiver's carrier and guard
    tones do.
    """
    rows = _some_rows(measurement.response)
    power, middle = np.mean(abs(rows) ** 2, axis=0), rows.shape[1] // 2
    junk = (power > 6 * np.median(power)) | (power < np.median(power) / 100)
    junk |= (rows == rows[0]).all(axis=0) & (len(rows) > 1)
    unused = 0, middle - 1, middle, middle + 1
    return bool(middle >= 8 and junk.take(unused).all() and not junk[[3, -3]].any())


def _clipping(measurement: Measurement) -> list[str]:
    """Values pile up at a converter's limit.

    Without noise they repeat too, but the next one then does as often.
    """
    rows = np.ascontiguousarray(_some_rows(measurement.response))
    for values in (abs(rows.view(float)), abs(rows)):
        at_limit = values > values.max() * (1 - 1e-6)
        below = values[~at_limit]
        beside = int(np.count_nonzero(below > below.max(initial=0) * (1 - 1e-6)))
        if at_limit.sum() > 4 * max(beside, 1) and len(below) > values.size / 4 and below.any():
            return [
                "The recording seems clipped: "
                f"{at_limit.mean():.1%} of its values lie exactly at the largest one. "
                "That weakens the paths and adds false ones. Lower the receiver's gain."
            ]
    return []


def _windows(result: Estimate, measurement: Measurement) -> list[str]:
    """An analyser's window shapes the noise too, which no channel does."""
    sounder = measurement.sounder
    live = np.asarray(measurement.sounder.live_tones.all(axis=0))
    if live.sum() < 24 or result.nmse_db < -90:
        return []
    gain = 1 if sounder.tone_gain is None else np.mean(abs(sounder.tone_gain[:, live]) ** 2, axis=0)
    falls = []
    for data in (measurement.response, result.residual):
        power = np.mean(abs(_some_rows(data)[:, live]) ** 2, axis=0) / gain
        parts = [part.mean() for part in np.array_split(power, 10)]
        falls.append(float(to_db(min(parts[3:7]) / max(parts[0], parts[-1], 1e-300))))
    if min(falls) > 6:
        return [
            f"The recording and its noise both fall by {min(falls):.0f} dB towards the band's "
            "edges, as under a taper. "
            "Gains and error bars are then wrong. Export it without the analyser's window, "
            "or divide that out."
        ]
    tones = len(live)
    profile = delay_power(_some_rows(result.residual) * np.kaiser(tones, 8), tones)
    level_db = to_db(sum(np.roll(profile, shift) for shift in (-1, 0, 1)) + 1e-300)
    inside = level_db > np.quantile(level_db, 0.95) - 12
    flat = inside.sum() > 8 and np.ptp(np.quantile(level_db[inside], [0.25, 0.75])) < 4
    if flat and np.mean(level_db < np.median(level_db[inside]) - 25) > 0.6 * np.mean(~inside) > 0.1:
        return [
            f"There is noise at only {inside.mean():.0%} of the delays, as behind a time gate. "
            "Paths near its ends are "
            "distorted, and the noise within it passes for dense multipath. "
            "Export the recording without it."
        ]
    return []


def _too_strong(paths: Paths, measurement: Measurement) -> list[str]:
    """Where the antennas are nearly deaf, a little misfit becomes a huge path, and the residual
    shows nothing.
    """
    sounder = replace(measurement.sounder, temperature_k=290.0)
    ends = [end for end in (sounder, sounder.transmitter) if end is not None]
    if not (len(paths) and any(end.pattern.is_directional for end in ends)):
        return []
    received, sent = ends[0].pose_deg[:1].T, ends[-1].pose_deg[:1].T
    departure = {"departure_azimuth_deg": sent[0], "departure_elevation_deg": sent[1]}
    ahead = Paths.from_db(0.0, received[0], received[1], 0.0, **departure)
    recorded = np.linalg.norm(measurement.response) ** 2 / max(measurement.repeats, 1)
    unit_db = path_snr_db(ahead, sounder)[0] + to_db(sounder.noise_power)
    excess_db = unit_db + to_db(paths.total_power.sum() / recorded)
    if excess_db < _DEAF_DB:
        return []
    return [
        f"The paths add up to {excess_db:.0f} dB more power than the recording holds, "
        "if the antennas had faced them. "
        "Their gains and the path loss rest on the weak parts of the pattern, and may be far off."
    ]


def _transmit_delays(measurement: Measurement) -> list[str]:
    sounder = measurement.sounder
    if sounder.transmitter is None or sounder.full_shape[2] < 2:
        return []
    cube = averaged(measurement).response.reshape(sounder.full_shape)
    shift_ns = profile_shifts_ns(cube[0].swapaxes(0, 1), sounder, sounder.transmitter.position_m)
    if not shift_ns.any():
        return []
    late = int(abs(shift_ns - shift_ns[0]).argmax())
    return [
        f"Transmit element {late + 1} has a delay of {shift_ns[late] - shift_ns[0]:.3g} ns against "
        "the first, as a "
        "cyclic shift between transmit chains gives. Each path then comes back more than once: "
        "remove that delay."
    ]


def _wiring(result: Estimate, measurement: Measurement) -> tuple[list[str], float]:
    """Whether the strongest arrivals become plane waves once one element is inverted, or two change
    places.

    Also returns the largest angle by which that would move them.
    """
    sounder, paths = measurement.sounder, result.paths
    _, views, _, elements, tones = sounder.full_shape
    cells = abs(paths.delay_ns[:, None] - paths.delay_ns) / sounder.delay_resolution_ns
    strong = paths.strength > paths.strength.max(initial=0) / 300
    leading = np.flatnonzero(strong & ~np.tril(cells < 1.5, -1).any(axis=1))
    troubled = result.calibration is not None or result.background or len(leading) < len(paths)
    if elements < 4 or not troubled or len(leading) < (1 if elements >= 8 else 2):
        return [], 0.0
    leading = leading[:_ARRIVALS]
    steering = Steering(sounder, "narrowband").arrival
    towards = direction(paths.azimuth_deg[leading], paths.elevation_deg[leading])
    if elements <= _SMALL_ARRAY:  # there the estimate itself is misled
        towards = np.vstack([towards, steering.layout.fold(sphere(3000))])
    turns = 1e-9 * np.outer(steering.tone_offset_hz, paths.delay_ns[leading])
    taper = hann(tones)[:, None] * phasor(turns)
    arrivals = averaged(measurement).response.reshape(sounder.full_shape)[0, :, 0] @ taper
    for view, waves in enumerate(plane_waves(steering, towards)[:, 0]):
        waves = waves / (np.linalg.norm(waves, axis=1, keepdims=True) + 1e-30)
        if found := _rewired(waves, arrivals[view], towards):
            where = f" of view {view + 1}" * (views > 1)
            faults = "; or else ".join(_fault(changed, where) for changed, _ in found)
            note = (
                f"The wiring seems wrong, with {faults}: "
                "the strongest arrivals are plane waves only if that is undone."
            )
            return [note], max(moved_deg for _, moved_deg in found)
    return [], 0.0


def _fault(changed: list[int], where: str) -> str:
    if len(changed) == 1:
        return f"element {changed[0] + 1}{where} (from 1) inverted"
    return f"elements {changed[0] + 1} and {changed[1] + 1}{where} (from 1) swapped"


def _rewired(
    waves: np.ndarray, arrivals: np.ndarray, towards: np.ndarray
) -> list[tuple[list[int], float]]:
    """The elements that may be at fault, and how far undoing that moves the arrivals.

    `waves` (directions, elements) have unit length, and `arrivals` are (elements, n). A short line
    can have two equally good answers.
    """
    beams, total = waves.conj() @ arrivals, np.linalg.norm(arrivals) ** 2
    before = abs(beams).argmax(axis=0)
    left = abs(arrivals - waves[before].T * beams[before, np.arange(len(before))]) ** 2
    suspects, tried = np.argsort(-left.sum(axis=1))[:_SUSPECTS].tolist(), []
    for changed in map(sorted, (*combinations(suspects, 1), *combinations(suspects, 2))):
        undone = arrivals[changed[::-1]] * (-1 if len(changed) == 1 else 1)
        power = abs(beams + waves[:, changed].conj() @ (undone - arrivals[changed])) ** 2
        moved_deg = angle_between_deg(towards[before], towards[power.argmax(axis=0)]).max()
        tried.append((total - power.max(axis=0).sum(), changed, float(moved_deg)))
    tried.sort(key=lambda one: one[0])
    # Wrong wiring leaves about two elements' energy. In a crowd, chance gains a little, but never
    # leaves so little.
    least = tried[0][0]
    if least >= min(left.sum() / 4, total / 20) or left.sum() <= total / len(arrivals) / 4:
        return []
    return [one[1:] for one in tried[:2] if one[0] < 1.5 * least + total / 1000]


def _large_corrections(result: Estimate, measurement: Measurement) -> list[str]:
    """Self-calibration takes these up, but they point to a fault."""
    found, notes = result.calibration, []
    if found is not None and (gain := found.element_gain) is not None:
        live = np.ma.masked_equal(gain, 0)
        gain_db = abs(to_db(abs(live.filled(1)) ** 2))
        turn_deg = abs(np.angle(live / live.mean(axis=1)[:, None], deg=True))
        odd = np.ma.filled((gain_db > _ORDINARY_DB) | (turn_deg > _ORDINARY_DEG), False)
        if (inverted := np.ma.filled(turn_deg > 180 - _ORDINARY_DEG / 2, False)).any():
            notes.append(
                f"{_listed(inverted)} had to be turned by about 180 deg, and may be inverted."
            )
        elif odd.any():
            notes.append(
                f"{_listed(odd)} needed a correction of over {_ORDINARY_DB:g} dB or "
                f"{_ORDINARY_DEG:g} deg, as a "
                "loose or wrong cable does. A slope of phase across the array cannot be seen, "
                "and would turn every "
                "direction."
            )
    if found is not None and (delay_ns := found.element_delay_ns) is not None:
        apart_ns = abs(delay_ns - np.median(delay_ns, axis=1, keepdims=True))
        if (late := apart_ns > _ORDINARY_CELLS * measurement.sounder.delay_resolution_ns).any():
            notes.append(
                f"{_listed(late)} needed a delay of up to {apart_ns.max():.3g} ns, "
                "as cables of unequal length do. "
                "Those also turn the carrier's phase, "
                "and the directions hold only if that was calibrated."
            )
    return notes


def _listed(mask: np.ndarray) -> str:
    """The elements under a mask (views, elements)."""
    index = np.argwhere(mask) + 1
    names = [f"{element}" + f" of view {view}" * (len(mask) > 1) for view, element in index]
    named = ", ".join(names[:_NAMED]) + " and others" * (len(names) > _NAMED)
    return f"Element{'s' * (len(names) > 1)} {named} (from 1)"
