"""The spectral factor of a path, and the energy that a path has in each view.

The factor is the product of the shared patterns, the frequency response, and the phases of the
delay and of the arrays' centres. Its variants and rows are those of the `spatial` one.
"""

from __future__ import annotations

import numpy as np

from mpclib.model.orientation import global_field
from mpclib.operators.steering import (
    AZIMUTH,
    DELAY,
    ELEVATION,
    Steering,
    as_arrival,
    phasor,
    tangents,
)
from mpclib.operators.threads import times


def spectral_factor(
    steering: Steering, theta: np.ndarray, mix: np.ndarray, slopes: bool = False
) -> np.ndarray:
    """The factor (views, variants, terms * K, columns).

    `mix` (variants, K, parts) combines the parts. With `slopes`, the derivatives of the first
    variant follow, in each used column of `theta`.
    """
    (sent, received), (sent_terms, received_terms) = steering.polarisations, steering.terms
    # A polarisation that is a term gets rows of its own. The others are mixed here.
    sent, received, variants = sent // sent_terms, received // received_terms, len(mix)
    mix = mix.reshape(variants, len(theta), sent_terms, sent, received_terms, received)
    theta = np.tile(theta, (sent_terms * received_terms, 1))
    mix = mix.transpose(3, 0, 2, 4, 1, 5).reshape(sent, variants, len(theta), received)

    def both_ends(polarisation: int) -> np.ndarray:
        arrived = _array_spectra(steering, theta, mix[polarisation], slopes)
        if steering.departure is None:
            return arrived
        one = np.tile(np.eye(sent)[polarisation], (1, len(theta), 1))
        left = _array_spectra(steering.departure, as_arrival(theta), one, slopes)
        return np.concatenate([arrived * left[:, :1], arrived[:, :1] * left[:, 2:]], axis=1)

    factor = both_ends(0) if sent == 1 else both_ends(0) + both_ends(1)
    factor *= _delay_factor(steering, theta)[:, None]
    if slopes and steering.sounder.time_s is not None:
        factor = np.concatenate([factor, np.zeros_like(factor[:, :1])], axis=1)
    return factor


def _delay_factor(steering: Steering, theta: np.ndarray) -> np.ndarray:
    """The frequency response times the delay's phase, (views or 1, K, columns)."""
    gain, projector = steering.sounder.tone_gain, steering.projector
    turns = -1e-9 * theta[None, :, DELAY, None] * steering.tone_offset_hz
    factor = phasor(turns, complex if projector is None else np.complex64)
    if gain is not None:
        factor = factor * gain[:, None].astype(factor.dtype)
    return factor if projector is None else times(factor, projector)


def _array_spectra(
    steering: Steering, theta: np.ndarray, mix: np.ndarray, slopes: bool
) -> np.ndarray:
    """One array's pattern and its centre's phase, with the derivatives in delay and its angles."""
    sounder, offset_hz = steering.sounder, steering.column_hz
    if steering.shared:
        field = global_field(sounder, theta[:, AZIMUTH], theta[:, ELEVATION], slopes)[:, :, :, 0]
        spline = steering.pattern_weights
    else:
        field = np.zeros((3, steering.shape[0], len(theta), 1, 1))
        spline = np.ones((1, len(offset_hz)), complex)
        field[0] = 1
    sampled = [np.einsum("vkcp,skc->vskp", field[0], mix)]
    if slopes:
        sampled += [sampled[0][:, :1], np.einsum("dvkcp,kc->vdkp", field[1:], mix[0])]
        sampled += [np.zeros_like(sampled[1])] * (steering.model == "spherical")
    factor = times(np.concatenate(sampled, axis=1), spline)
    if slopes:
        factor[:, len(mix)] *= -2e-9j * np.pi * offset_hz
    if abs(steering.centre_m).max() > 1e-12 * sounder.wavelength_m:
        lead_m = np.einsum("skx,vx->vsk", tangents(theta), steering.centre_m)
        turns = lead_m[..., None] * steering.per_metre(offset_hz)
        if slopes:
            factor[:, -2:] += 2j * np.pi * turns[:, 1:] * factor[:, :1]
        factor *= phasor(turns[:, :1])
    return factor


def array_energies(steering: Steering, theta: np.ndarray) -> np.ndarray:
    """The inner products between a plane wave's polarisations at one array, (views, K, n, n)."""
    field = global_field(steering.sounder, theta[:, AZIMUTH], theta[:, ELEVATION])[0]
    weighted = field.reshape(len(field), -1, field.shape[-1]) @ steering.pattern_gram
    weighted = weighted.reshape(field.shape) * steering.pattern_power[:, None, :, None, None]
    return np.einsum("vknap,vknbp->vkab", field.conj(), weighted)


def part_energies(steering: Steering, theta: np.ndarray) -> np.ndarray:
    """The same between a path's parts, over all the channels: (views, K, parts, parts).

    The two arrays' patterns are averaged over the band one by one.
    """
    gram = array_energies(steering, theta) * len(steering.time_offset_s)
    if steering.departure is None:
        return gram
    sent = array_energies(steering.departure, as_arrival(theta)) / steering.shape[-1]
    both = np.einsum("vkab,vkcd->vkacbd", sent, gram)
    return both.reshape(*gram.shape[:2], steering.parts, steering.parts)


def view_energies(steering: Steering, theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each path's energy in each view, as a plane wave: (K, views)."""
    gram = part_energies(steering, theta)[..., : weights.shape[1], : weights.shape[1]]
    return abs(np.einsum("ka,vkab,kb->kv", weights.conj(), gram, weights))


def view_shares(steering: Steering, theta: np.ndarray) -> np.ndarray:
    """Each view's share of the energy of a path's main parts, (K, views)."""
    gram = part_energies(steering, theta).real
    energy = np.einsum("vkaa,a->kv", gram, steering.main_parts) + 1e-200
    return energy / energy.sum(axis=1, keepdims=True)
