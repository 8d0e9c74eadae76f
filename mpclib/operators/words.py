"""A sounder in words: what it is, and what it cannot resolve."""

from __future__ import annotations

import numpy as np

from mpclib.model.geometry import angles, direction
from mpclib.model.orientation import global_field, polarisations, transmit_array
from mpclib.model.sounder import Sounder, elements_m
from mpclib.operators.layout import ALIGNED, Layout, find_layout

_LISTED = 8  # views whose angles are given one by one


def describe(sounder: Sounder) -> str:
    """The sounder's arrays in words."""
    text = _describe_array(sounder)
    if (sent := transmit_array(sounder)) is not None:
        text += f"; transmitter: {_describe_array(sent)}"
    if sounder.time_s is not None:
        text += f"; {len(sounder.time_s)} snapshots over {np.ptp(sounder.time_s):.4g} s"
    return text


def _describe_array(sounder: Sounder) -> str:
    views, count, _ = elements_m(sounder).shape
    rotation_deg, tilt_deg, roll_deg = sounder.pose_deg.T
    if count == 1 and (poses := len(np.unique(sounder.pose_deg, axis=0))) > _LISTED:
        text = f"one antenna in {poses} pointings, azimuth {_listed(rotation_deg)}"
        text += f", elevation {_listed(tilt_deg)}" * bool(tilt_deg.any())
        position_m = sounder.position_m.reshape(-1, 3)
        radius_mm = 1e3 * np.vecdot(position_m, direction(rotation_deg, tilt_deg)).mean()
        return text + f", {radius_mm:.4g} mm off its axis" * bool(np.ptp(position_m, axis=0).any())
    layout = find_layout(sounder)
    if layout.periods is None:
        text = f"{count} elements, not on an upright grid"
    else:
        across, up = layout.periods.shape
        inexact = layout.lattice is not None and not layout.lattice.exact
        text = f"{across} x {up} grid"
        text += " with position errors" * (inexact and not sounder.pose_deg[:, 1:].any())
        text += f", {layout.spacing_m * 1e3:.4g} mm apart" * (across * up > 1)
        text += f", {across * up - count} elements missing" * (count < across * up)
        text += f", {count} ports" * (count > across * up)
    text += f"; {views} view{'s' * (views > 1)} at {_listed(rotation_deg)}"
    text += f", tilted by {_listed(tilt_deg)}" * bool(tilt_deg.any())
    return text + f", rolled by {_listed(roll_deg)}" * bool(roll_deg.any())


def _listed(angle_deg: np.ndarray) -> str:
    if len(angle_deg) > _LISTED:
        return f"{angle_deg.min():g} to {angle_deg.max():g} deg"
    return ", ".join(f"{one:.4g}" for one in angle_deg) + " deg"


def ambiguities(sounder: Sounder) -> tuple[str, ...]:
    """What this sounder cannot resolve, a sentence each."""
    notes = _array_notes(sounder)
    if (sent := transmit_array(sounder)) is not None:
        notes += [f"For departures, {note[0].lower()}{note[1:]}" for note in _array_notes(sent)]
    if sounder.time_s is not None and not np.ptp(sounder.time_s):
        notes.append("Snapshots at one time measure no Doppler shift: it is reported as 0.")
    return tuple(notes)


def _array_notes(sounder: Sounder) -> list[str]:
    layout = find_layout(sounder)
    notes = []
    if layout.circle is not None:
        words = {(True, False): "no elevation", (False, True): "no azimuth"}
        unseen = words.get(layout.measures, "one angle only")
        notes.append(
            f"An antenna that turns about one axis measures {unseen}: "
            "paths are reported on the circle that its "
            "boresight sweeps, and a path from outside that circle comes out too weak."
        )
    if layout.front is not None:
        notes.append(_fold_note(layout, layout.front))
    if layout.periods is not None and layout.periods.grating:
        notes.append(
            f"The elements are {layout.spacing_m / sounder.wavelength_m:.2f} wavelengths apart, "
            "so there are grating "
            "lobes: a path whose alias fits as well has infinite angular standard deviations."
        )
    if polarisations(sounder) == 2 and _has_one_mixed_polarisation(sounder, layout.boresights[:1]):
        notes.append(
            "The elements share one polarisation that is neither theta nor phi, "
            "so they cannot tell the two apart: "
            "where the data do not, one amplitude stands for both."
        )
    return notes


def _fold_note(layout: Layout, front: np.ndarray) -> str:
    azimuth_deg, elevation_deg = np.round(angles(front))
    side = f"azimuth {azimuth_deg % 360:.0f} deg"
    side += f" and elevation {elevation_deg:.0f} deg" * bool(elevation_deg)
    if len(layout.axes) == 0:
        return "One element position measures no direction: paths are reported at the boresight."
    if len(layout.axes) == 2 and abs(front[2]) > ALIGNED:
        half = "above" if front[2] > 0 else "below"
        return (
            f"A horizontal array cannot tell up from down: paths are reported {half} the horizon."
        )
    if len(layout.axes) == 2:
        return (
            f"One plane of elements cannot tell front from back: paths are reported towards {side}."
        )
    if layout.measures[0]:
        return (
            "A horizontal line measures only the angle to its axis, "
            "so neither elevation nor front from back: "
            f"paths are reported at elevation 0, towards {side}."
        )
    if layout.measures[1]:
        return f"A vertical line measures no azimuth: paths are reported at {side}."
    return "A tilted line measures only the angle to its axis: neither azimuth nor elevation alone."


def _has_one_mixed_polarisation(sounder: Sounder, boresight: np.ndarray) -> bool:
    """Whether, at the boresight, all ports are within 20 dB of one polarisation that has 10% or
    more of each.
    """
    spline = sounder.pattern.interpolation(sounder.centre_hz)
    field = (global_field(sounder, *angles(boresight)) @ spline).reshape(-1, 2)
    gram = field.conj().T @ field
    weaker, stronger = np.linalg.eigvalsh(gram)
    return bool(weaker < 0.01 * stronger and gram.diagonal().real.min() > 0.1 * stronger)
