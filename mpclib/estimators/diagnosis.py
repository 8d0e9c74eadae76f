"""Warnings: what the array cannot resolve, and where the chosen model does not fit."""

from __future__ import annotations

import numpy as np

from mpclib.estimators.laws import promises
from mpclib.estimators.objective import State
from mpclib.estimators.result import Estimate
from mpclib.operators.steering import CURVATURE, Steering
from mpclib.operators.theta import separations
from mpclib.operators.words import ambiguities

_LARGE_SQUINT_RAD = 1.0
_LARGE_PHASES_RAD = 1.0  # rms: the ceiling of their prior
# Another law changes little if it gains less than this share of the strongest path.
_BETTER_SHARE = 1e-3
_RAISED_DB = 1.0
# A multiple of the recording's energy. The paths of the simulated rooms add up to at most 1.5.
_CANCELLING = 4.0
# In angle and in delay: where a response that is not flat puts false paths.
_SAME_WAY_CELLS, _ECHO_CELLS = 0.03, 3.0
# In the simulated rooms, under half of the paths have a neighbour within a cell where the error
# bars hold (35 x 35 elements), and over 70% where they do not (17 x 17). A few true pairs are no
# crowd.
_CLOSE_CELLS, _CLOSE_SHARE, _CLOSE_PATHS = 1.0, 0.6, 10


def diagnose(result: Estimate, state: State, misfit_db: float) -> tuple[str, ...]:
    """A sentence for each finding, from the result and the `state` that it came from.

    `misfit_db` is how far the residual exceeds what the background explains.
    """
    steering = state.steering
    notes = list(ambiguities(steering.sounder))
    if len(result.paths):
        theta = state.theta[np.argsort(-state.magnitudes)]
        in_delay, in_angle = separations(steering, theta)
        in_delay = in_delay + np.diag(np.full(len(in_delay), np.inf))
        in_angle = in_angle.max(axis=0)
        notes += [] if state.chooses_law or result.kept_share < 1 else _steering_notes(state)
        if _echoes_everywhere(in_delay, in_angle, state.calibrates):
            notes.append(
                "The strongest paths have companions from their own direction at nearly their "
                "delay. A frequency "
                "response that is not flat does that. Divide out a calibration sweep, "
                "give the pattern, or let the "
                "estimator calibrate on paths from several directions."
            )
        if state.instrument.corrections.keys() & {"response", "echo"} and in_angle[0].max() < 1:
            notes.append(
                "All the paths come from one direction, "
                "where an echo cannot be told from a frequency response that is "
                "not flat. The response that was estimated may hold echoes of the channel."
            )
        if state.energies.sum() > _CANCELLING * state.data_energy:
            notes.append(
                "Some paths nearly cancel each other, and are stronger than the whole recording. "
                "If the model is "
                "right, they are a close pair in opposite phase; "
                "otherwise they imitate a wave that the model lacks."
            )
        close = np.count_nonzero(np.hypot(in_delay, in_angle).min(axis=1) < _CLOSE_CELLS)
        if close >= max(_CLOSE_PATHS, _CLOSE_SHARE * len(in_delay)):
            further = "and are further off than their standard deviations say"
            notes.append(
                f"The channel is crowded for this sounder: {close} of {len(in_delay)} paths have "
                "another within one resolution cell. Many then stand for several unresolved ones, "
                f"{'so read their confidence' if state.method.judged else further}."
            )
    gain = result.calibration.element_gain if result.calibration else None
    if gain is not None and np.angle(gain[gain != 0]).std() > _LARGE_PHASES_RAD:
        notes.append(
            "The elements' phases were corrected by more than a poor instrument should need. "
            "The fit may have settled on wrong ones, which turn the paths: "
            "compare with a run that does not calibrate."
        )
    if result.stop == "budget":
        notes.append(
            "The search spent its budget while paths still paid their price. "
            "They may be pieces of an extended source "
            "or of a misfit. Give a largest number of paths to go on."
        )
    if result.stop in ("max paths", "nmse", "budget") or result.kept_share < 1:
        if result.residual_over_noise_db > _RAISED_DB:
            notes.append(
                f"The residual is {result.residual_over_noise_db:.1f} dB above the noise: "
                "paths that were left out "
                "disturb the others, so the standard deviations are rough."
            )
    elif misfit_db > _RAISED_DB:
        beyond = " and the dense multipath" * ("delay" in result.background)
        cause = "dense multipath, " * (not result.background)
        notes.append(
            f"The residual is {misfit_db:.1f} dB above the noise{beyond}: "
            f"{cause}errors of the instrument, a wrong pattern or a wrong model. "
            "Weaker paths may hide in it."
        )
    return tuple(notes)


def _echoes_everywhere(in_delay: np.ndarray, in_angle: np.ndarray, calibrated: bool) -> bool:
    """A true echo shows in one direction. A response shows in the next as well, or else makes more
    than one echo.

    Where there is a next direction, a `calibrated` run has already decided.
    """
    echoes = np.count_nonzero((in_delay < _ECHO_CELLS) & (in_angle < _SAME_WAY_CELLS), axis=1)
    elsewhere = np.flatnonzero(in_angle[0] > 1)
    if not len(elsewhere):
        return bool(echoes[0] > 1)
    return bool(echoes[0] and echoes[elsewhere[0]] and not calibrated)


def _steering_notes(state: State) -> list[str]:
    """What another law would have promised, where the user named one."""
    state = state.saved()
    state.whiten(None)  # the background has taken up what the law left
    state.measure()
    if not (promised := promises(state)):
        return []
    notes = []
    least = max(_BETTER_SHARE * state.energies.max(), promised.get("wideband", (0,))[0])
    squint_rad = Steering(state.steering.sounder, "wideband").squint_rad
    large = squint_rad > _LARGE_SQUINT_RAD
    if "wideband" in promised and (large or promised["wideband"][0] >= least):
        notes.append(
            f"Beam squint reaches {np.rad2deg(squint_rad):.0f} deg of phase at this bandwidth and "
            "aperture, and the "
            "narrowband model ignores it: use the wideband model, "
            "unless the data were simulated without squint."
        )
    gain, curved = promised["spherical"]
    if gain > 2 * least and (curvature := curved.theta[0, CURVATURE]):
        notes.append(
            f"A source about {1 / curvature:.2g} m away explains the strongest path better than a "
            "plane wave does: "
            "try the spherical model."
        )
    return notes
