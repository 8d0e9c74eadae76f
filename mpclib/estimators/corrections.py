"""The instrument's unknowns: blocks of real parameters, their priors, and the `Calibration` that
they stand for.

Every parameter has a Gaussian prior of mean zero. Its variance is a *share* of a ceiling, which is
as much as a poor instrument could have. The parameters of one *band* have the same share, and it is
fitted to the data.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from mpclib.model.calibration import Calibration
from mpclib.model.orientation import view_axes
from mpclib.model.pattern import TurnedPattern
from mpclib.model.sounder import Sounder, elements_m, live_band
from mpclib.operators.tools import centred_index

BY_VIEW = ("gain", "phase", "delay", "turn", "offset")
BY_TONE = ("response", "echo")
BY_ELEMENT = ("elements", "cables", "positions")
# At one delay, these can imitate another wave.
WAVEFRONTS = (*BY_ELEMENT, "sent", "drift", "bow", "coupling")
# An antenna of radius r has harmonics up to a degree of about 2 pi r / wavelength; 10 suits a
# wavelength or two.
DEGREE, SLOPE_DEGREE = 10, 6
LEVEL_TERMS = (DEGREE + 1) ** 2 - 1
# Polynomials up to this order follow echoes in the instrument up to 40 cells late.
_MOST_ORDERS = 127
# So many cosines in a view hold 93% of a random walk, and the elements' own phases take the rest.
_DRIFTS = 8
# The work grows with the square of the elements, and on more, coupling acts mostly as a pattern.
_MOST_COUPLED = 400


@dataclass(frozen=True, eq=False)
class Correction:
    """Real `values`, and for each its `band`, its `ceiling` and its prior `variance`; all of one
    shape.
    """

    values: np.ndarray
    band: np.ndarray
    ceiling: np.ndarray
    variance: np.ndarray


def price_share(name: str) -> float:
    """What a block pays, in prices of a path.

    In one direction, a response and an echo are exactly further paths, which they must not
    undercut. So a response pays as one, and an echo also for the Occam factor of such a path.
    """
    return {"response": 1.0, "echo": 2.0}.get(name, 0.5)


@lru_cache(maxsize=2)
def blocks(sounder: Sounder) -> dict[str, Correction]:
    """The corrections that this sounder can have, all at zero. The ceilings are given as standard
    deviations.

    pattern: (2, terms), the real and imaginary weights of the harmonics from degree 1 on, and then
        of their slopes.
    gain, phase, delay, turn: (views,) in nepers, radians, ns and degrees.
    offset: (views + 1, 3) in metres: each view's own, and then the one that they share (`mounts`).
    response: (2, orders), the weights of `polynomials` in the logarithm of the response: magnitude,
        then phase.
    echo: (3,), one reflection in the instrument, for which polynomials would be costly: its complex
        amplitude, and its delay in cells.
    sent: (2, transmit elements), in nepers and radians; all views share them.
    drift: (views, 8), the weights of `drifts` in radians.
    bow: (3,), the weights of `bends` in metres. coupling: (2, 5), the real and imaginary weights of
        `kernels`.
    elements, cables, positions: (views, elements, n); nepers and radians, ns, and metres along the
        view's own axes.
    """
    _, views, sent, elements, _ = sounder.full_shape
    wavelength_m, cell_ns = sounder.wavelength_m, sounder.delay_resolution_ns

    def block(
        shape: tuple[int, ...], deviation: np.ndarray | float, band: np.ndarray | int = 0
    ) -> Correction:
        zero = np.zeros(shape)
        return Correction(zero, zero.astype(int) + band, zero + deviation**2, zero + deviation**2)

    found = {}
    if views > 1:  # with one, these errors cannot be told from the paths' own gains and directions
        term = np.r_[1 : (DEGREE + 1) ** 2, 1 : (SLOPE_DEGREE + 1) ** 2]
        degree = np.sqrt(term).astype(int)
        level = np.arange(len(term)) < LEVEL_TERMS
        # A term of degree n grows about as f^n, which ties its slope's size to its own. A slope
        # with a prior of its own would imitate the close companions that reflections have.
        half_band = sounder.bandwidth_hz / (2 * sounder.centre_hz)
        deviation = np.tile(np.where(level, 1, (degree + 1) * half_band) / degree**2, (2, 1))
        # A phase of degree 1 is a shift of the antenna, so all but 1% of it is left to the offsets.
        deviation[1, level & (degree == 1)] /= 10
        found["pattern"] = block((2, len(term)), deviation, degree - 1 + np.array([[0], [DEGREE]]))
        for name, size in {"gain": 0.5, "phase": 2.0, "delay": cell_ns / 4, "turn": 3.0}.items():
            found[name] = block((views,), size)
        # A few paths cannot tell a view's own offset from one that is half a wavelength further, so
        # its prior must.
        shared = np.arange(views + 1)[:, None] == views
        found["offset"] = block((views + 1, 3), wavelength_m / np.where(shared, 2, 10), shared)
    octave = np.log2(np.arange(polynomials(sounder).shape[1]) + 1.5).astype(int)
    found["response"] = block((2, len(octave)), 0.5 / np.sqrt(2.0**octave), octave)
    found["echo"] = block((3,), np.array([0.3, 0.3, 1.0]), np.array([0, 0, 1]))
    if sent > 1:
        found["sent"] = block((2, sent), 0.5, np.arange(2)[:, None])
    if elements > 1:
        found["elements"] = block((views, elements, 2), np.array([0.5, 1.0]), np.arange(2))
        # A random walk's spectrum.
        found["drift"] = block((views, _DRIFTS), 1 / np.arange(1, _DRIFTS + 1))
        found["cables"] = block((views, elements, 1), cell_ns / 4)
        found["positions"] = block((views, elements, 3), wavelength_m / 20)
    if sounder.width_wavelengths > 0.5 and not isinstance(sounder.pattern, TurnedPattern):
        found["bow"] = block((3,), wavelength_m / 4)
        if elements <= _MOST_COUPLED:
            found["coupling"] = block((2, 5), 0.3)
    return found


@lru_cache(maxsize=2)
def polynomials(sounder: Sounder) -> np.ndarray:
    """(tones, orders): from order 1 on, orthogonal and of unit mean square over the tones that are
    there.
    """
    live = live_band(sounder)
    x = np.linspace(-1, 1, len(live))
    rows = np.zeros((min(int(live.sum()), _MOST_ORDERS + 1), len(x)))
    rows[0] = live / np.sqrt(np.count_nonzero(live))
    # Lanczos, since the powers of x are nearly parallel. On a long sweep, each needs only the two
    # before it.
    for memory in (2, len(rows)):
        for order in range(1, len(rows)):
            row = x * rows[order - 1]
            earlier = rows[max(order - memory, 0) : order]
            for _ in range(2):
                row -= earlier @ row @ earlier
            rows[order] = row / np.linalg.norm(row)
        if abs(rows @ rows.T - np.eye(len(rows))).max() < 1e-9:
            break
    return rows[1:].T * np.sqrt(np.count_nonzero(live))


def mounts(sounder: Sounder) -> np.ndarray:
    """(views, 3, unknowns): each view's shift, from its own offset and from the one that all share.

    The shared one turns with the antenna, as when its phase centre is off the turntable's axis.
    """
    axes = view_axes(sounder.pose_deg).swapaxes(1, 2)
    return np.concatenate([np.eye(3 * len(axes)).reshape(len(axes), 3, -1), axes], axis=-1)


def drifts(sounder: Sounder) -> np.ndarray:
    """(elements, 8): slow cosines over the order in which a scan visits the elements."""
    elements = sounder.full_shape[3]
    progress = (np.arange(elements) + 0.5) / elements
    return np.cos(np.pi * np.outer(progress, np.arange(1, _DRIFTS + 1)))


def bends(sounder: Sounder) -> np.ndarray:
    """(views, elements, 3): the three quadratic shapes over the aperture, each of mean zero and a
    size near 1.
    """
    position_m = elements_m(sounder)
    offset_m = position_m - position_m.mean(axis=1, keepdims=True)
    local_m = offset_m @ view_axes(sounder.pose_deg).swapaxes(1, 2)
    reach_m = abs(local_m).max(axis=(0, 1)).clip(sounder.wavelength_m / 10)
    _, across, up = np.moveaxis(local_m / reach_m, -1, 0)
    shapes = np.stack([across**2, up**2, across * up], axis=-1)
    return shapes - shapes.mean(axis=1, keepdims=True)


@lru_cache(maxsize=2)
def kernels(sounder: Sounder) -> np.ndarray:
    """(5, views, elements, elements): shapes of the coupling over distance.

    A dipole's field is a wave that falls with the first three powers of distance. Within half a
    wavelength that law fails for real antennas, and two more shapes take over.
    """
    position = elements_m(sounder) / sounder.wavelength_m
    halves = 2 * np.linalg.norm(position[:, :, None] - position[:, None], axis=-1)
    far, near = 1 / np.maximum(halves, 1), np.maximum(1 - halves, 0)
    wave = np.exp(-1j * np.pi * halves) * (1 - np.eye(position.shape[1]))
    return np.array([far, far**2, far**3, near, near**2]) * wave


@dataclass(frozen=True, eq=False)
class Instrument:
    """The `stated` sounder with the `corrections` in force, and a mask (views, elements) of the
    `dead` elements.

    `penalty` is the corrections' term in the objective: their prior and their Occam factor. A
    further step may gain up to the energy `slack`. An echo's delay counts from `echo_cells`.
    """

    stated: Sounder
    corrections: dict[str, Correction] = field(default_factory=dict)
    dead: np.ndarray | None = None
    penalty: float = 0.0
    slack: float = 0.0
    echo_cells: float = 0.0

    def without(self, names: list[str]) -> Instrument:
        kept = {name: one for name, one in self.corrections.items() if name not in names}
        if not kept:
            return replace(self, corrections={}, penalty=0.0, slack=0.0)
        return replace(self, corrections=kept)

    def normalised(self) -> tuple[Calibration, complex, float]:
        """Its calibration without what all the elements share, and that factor and delay, which
        belong to the paths.
        """
        calibration, factor = self.calibration.normalised(self.stated)
        if (delay_ns := calibration.element_delay_ns) is None:
            return calibration, factor, 0.0
        mean_ns = delay_ns.mean()
        return replace(calibration, element_delay_ns=delay_ns - mean_ns), factor, mean_ns

    @cached_property
    def echo(self) -> np.ndarray:
        """(tones, 4): the logarithm of the echo's response, and its derivatives.

        None has a mean or a delay.
        """
        block = self.corrections.get("echo")
        real, imaginary, cells = np.zeros(3) if block is None else block.values
        slope, live = polynomials(self.stated)[:, :1], live_band(self.stated)
        turn = -2j * np.pi * centred_index(len(live)) / len(live)
        wave = np.exp(turn * (self.echo_cells + cells))
        echo = (real + 1j * imaginary) * wave
        slopes = np.array([wave, 1j * wave, turn * echo]) / (1 + echo)
        shapes = np.column_stack([np.log1p(echo), *slopes])
        delay = 1j * slope @ (slope.T @ shapes.imag) / live.sum()
        return shapes - shapes[live].mean(axis=0) - delay

    @cached_property
    def corrected(self) -> Sounder:
        return self.calibration.apply(self.stated)

    @cached_property
    def calibration(self) -> Calibration:
        """What the corrections amount to."""
        sounder, views = self.stated, len(self.stated.position_m)
        values = {name: one.values for name, one in self.corrections.items()}
        if "offset" in values:
            values["offset"] = mounts(sounder) @ values["offset"].ravel()
        for name in values.keys() & BY_VIEW:
            values[name] = values[name] - values[name].mean(axis=0)
        found = {"view_delay_ns": values.get("delay"), "view_turn_deg": values.get("turn")}
        found["view_offset_m"] = values.get("offset")
        if "gain" in values or "phase" in values:
            found["view_gain"] = np.exp(values.get("gain", 0) + 1j * values.get("phase", 0))
        if "pattern" in values:
            level, slope = np.split([1, 1j] @ values["pattern"], [LEVEL_TERMS])
            slope = np.pad(slope, (0, LEVEL_TERMS - len(slope)))
            found["pattern_gain"] = np.pad([level, slope], ((0, 0), (1, 0)))
        if "response" in values:
            smooth = polynomials(sounder) @ ([1, 1j] @ values["response"])
            found["tone_gain"] = np.exp(smooth + self.echo[:, 0])
        elif "echo" in values:
            found["tone_gain"] = np.exp(self.echo[:, 0])
        if "sent" in values:
            found["tx_element_gain"] = np.tile(np.exp([1, 1j] @ values["sent"]), (views, 1))
        if "elements" in values or "drift" in values or self.dead is not None:
            wander = values.get("drift", np.zeros((views, _DRIFTS))) @ drifts(sounder).T
            gain = np.exp(values.get("elements", np.zeros(2)) @ [1, 1j] + 1j * wander)
            found["element_gain"] = gain if self.dead is None else gain * ~self.dead
        if "cables" in values:
            found["element_delay_ns"] = values["cables"][..., 0]
        if "positions" in values:
            pose_deg = sounder.pose_deg + np.outer(values.get("turn", 0), [1, 0, 0])
            found["element_offset_m"] = values["positions"] @ view_axes(pose_deg)
        if "bow" in values:
            found["bow_m"] = bends(sounder) @ values["bow"]
        if "coupling" in values:
            between = np.tensordot([1, 1j] @ values["coupling"], kernels(sounder), 1)
            found["coupling"] = np.eye(between.shape[1]) + between
        return Calibration(frequency_hz=sounder.frequency_hz, made_for=None, **found)
