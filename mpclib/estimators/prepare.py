"""From a measurement as it was recorded to one sweep in which every sample is either sound or zero,
and back.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from mpclib.estimators.mending import Run, centred, filled, live_mask, locked, roughly_calibrated
from mpclib.estimators.options import Options
from mpclib.estimators.outliers import BadTones, outlying_tones
from mpclib.estimators.result import Estimate
from mpclib.estimators.symptoms import is_in_fft_order, named_mishaps
from mpclib.model.measurement import Measurement
from mpclib.model.paths import Paths, to_db
from mpclib.model.sounder import Sounder, live_band, tone_gains
from mpclib.operators.repeats import is_there, mean_sweep, sweep_turns
from mpclib.operators.sidelobes import highest_sidelobe

_RESTARTS = 4  # each finds the bad tones within some 20 dB of the worst that is left
# In cm, so many elements a sixth of a wavelength apart would seem this sparse.
_SPARSEST_WAVELENGTHS, _FILLED = 16, 8
_MOVING = 2.0  # of the noise power: sweeps that differ by more are not those of one channel
_MISLEADING = 0.5  # of a path's power, in a sidelobe
_NAMED = 6
_FFT_ORDER = (
    "The first tone and the middle ones do not fit the rest, "
    "as if the tones were in FFT order with junk in the unused "
    "ones. If so, the paths are wrong: set those tones to zero, and read the file with --fft-order."
)


def prepared(
    run: Run, measurement: Measurement, options: Options, start: Paths | None, calibrates: bool
) -> Estimate:
    """What `run` estimates once the tones that do not fit are left out, and the recording is
    mended.
    """
    sounder = measurement.sounder
    # From the inside out.
    for step in (centred, *[roughly_calibrated] * calibrates, locked, filled, _on_mean):
        run = partial(step, run)
    _require_metres(sounder)
    bad = np.zeros(len(sounder.frequency_hz), bool)
    if options.drop_bad_tones:  # before the sweeps are aligned, which a strong one would mislead
        bad = outlying_tones(sounder.flatten(measurement.response), sounder)
    for left in reversed(range(_RESTARTS + 1)):
        try:
            kept = _without(measurement, bad)
            result = run(kept, options if left else replace(options, drop_bad_tones=False), start)
            break
        except BadTones as found:
            bad |= found.mask
    warnings, result = result.warnings, named_mishaps(result, kept)
    bad_hz, window_ns = sounder.frequency_hz[bad], kept.sounder.delay_range_ns
    notes = _notes(kept.sounder, bad_hz, named=result.warnings != warnings)
    notes = [_FFT_ORDER] if is_in_fft_order(measurement) else notes
    return replace(
        result,
        paths=result.paths.folded(sounder.frequency_hz, live_band(kept.sounder)),
        modes=tuple(replace(mode, onset_ns=mode.onset_ns % window_ns) for mode in result.modes),
        bad_tones_hz=tuple(bad_hz.tolist()),
        warnings=(*notes, *result.warnings),
    )


def _require_metres(sounder: Sounder) -> None:
    """A simulation may spread its elements as it likes, but a search over
    directions cannot follow.
    """
    sounder.require_metres()
    position_m = sounder.position_m[0].reshape(-1, 3)
    apart = np.linalg.norm(position_m[:_FILLED, None] - position_m, axis=-1) / sounder.wavelength_m
    closest = apart[apart > 1e-3].min(initial=np.inf)
    if len(position_m) >= _FILLED and _SPARSEST_WAVELENGTHS < closest < np.inf:
        raise ValueError(
            f"neighbouring elements are {closest:.3g} wavelengths apart, "
            f"over the limit of {_SPARSEST_WAVELENGTHS}, "
            "so a unit is probably wrong (position_m must be in metres)"
        )


def _without(measurement: Measurement, bad: np.ndarray) -> Measurement:
    """With zeros at these tones, and wherever the sounder has no gain."""
    sounder = measurement.sounder
    if bad.any():
        sounder = replace(sounder, tone_gain=~bad * tone_gains(sounder))
    if live_band(sounder).sum() < 2:
        raise ValueError("fewer than two tones are left, so no delay can be measured")
    if sounder.live_tones.all() and sounder.channel_gain.all():
        return measurement
    return Measurement(measurement.response * live_mask(sounder), sounder)


def _on_mean(run: Run, measurement: Measurement, options: Options, start: Paths | None) -> Estimate:
    """The noise power, the NMSE and the residual stay those of the single sweeps."""
    count, sounder, response = measurement.repeats, measurement.sounder, measurement.response
    if not count:
        return run(measurement, options, start)
    mean = mean_sweep(response, turns := sweep_turns(measurement))
    options = replace(options, noise_power=options.noise_power and options.noise_power / count)
    result = run(Measurement(mean, sounder), options, start)
    turns = turns.reshape(count, *[1] * (mean.ndim - 1), -1)
    there = is_there(response)
    residual = there * (response - turns * (mean - result.residual))
    noise_power = count * result.noise_power
    if not response.any():
        return replace(result, residual=residual)
    degrees = max(there.sum() - np.count_nonzero(mean), 1)
    scatter = np.linalg.norm(there * (response - turns * mean)) ** 2 / degrees
    notes: tuple[str, ...] = ()
    if lost := np.count_nonzero(~there & (mean != 0)):
        notes += (
            f"{lost} of {there.size} samples were NaN or zero, "
            "and were left out of the sweeps' mean.",
        )
    if scatter > _MOVING * noise_power:
        notes += (
            f"Once aligned, the {count} sweeps still differ by {to_db(scatter / noise_power):.1f} "
            "dB more than noise "
            "would, so their mean may hide paths. Perhaps the channel moves, and needs time_s.",
        )
    nmse_db = float(2 * to_db(np.linalg.norm(residual) / np.linalg.norm(response)))
    return replace(
        result,
        residual=residual,
        noise_power=noise_power,
        nmse_db=nmse_db,
        warnings=(*notes, *result.warnings),
    )


def _notes(sounder: Sounder, bad_hz: np.ndarray, named: bool) -> list[str]:
    """If a mishap has been `named`, that is the likelier cause of the bad tones."""
    notes = []
    if len(bad_hz):
        listed = ", ".join(f"{tone_hz / 1e9:.9g}" for tone_hz in bad_hz[:_NAMED])
        found = f"{len(bad_hz)} tones were" if len(bad_hz) > 1 else "One tone was"
        cause = "" if named else ", as happens with a receiver's offset or an interferer"
        notes.append(
            f"{found} left out for not fitting the rest of the band{cause}: "
            f"{listed} GHz{' and others' * (len(bad_hz) > _NAMED)}."
        )
    power, apart_ns = highest_sidelobe(sounder)
    if power > _MISLEADING:
        notes.append(
            "With these gaps in the band, "
            f"a path has a sidelobe {apart_ns:.3g} ns away that is only "
            f"{-to_db(power):.2g} dB weaker. A weak path's delay may be off by a multiple of that."
        )
    for end, prefix in ((sounder, ""), (sounder.transmitter, "tx_")):
        if end is None or end.pattern_index is None:
            continue
        if end.pattern.count == 1 and np.ptp(end.pattern_index):
            notes.append(
                f"{prefix}pattern_index tells the elements' patterns apart, "
                "but one pattern was given for all."
            )
    return notes
