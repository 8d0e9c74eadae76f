"""The search's second stage: the Doppler shift and the departure of candidates whose delay and
arrival are known.

The product of all the dimensions is never searched. Steering the data to a candidate leaves one
number for each snapshot and transmit element. Those are searched over Doppler shift with the
elements summed in power, and then, at that shift, over departure.
"""

from __future__ import annotations

import numpy as np

from mpclib.estimators.fit import GRADIENT_TOLERANCE
from mpclib.estimators.grid import doppler_shifts_hz, search_rings
from mpclib.model.geometry import angles, direction
from mpclib.operators.algebra import array_beams
from mpclib.operators.fisher import ridge_solve
from mpclib.operators.matched_filter import common_phase, plane_waves, require_memory
from mpclib.operators.spatial import array_factor
from mpclib.operators.spectral import array_energies, spectral_factor
from mpclib.operators.steering import DEPARTURE, DOPPLER, Steering, phasor

_RIDGE = 0.005  # of the trace: the map, too, leaves out a polarisation 20 dB under the best one


class DepartureSearch:
    def __init__(self, steering: Steering) -> None:
        self.steering, self._doppler_hz = steering, doppler_shifts_hz(steering)
        self._in_time = phasor(-np.outer(self._doppler_hz, steering.time_offset_s), np.complex64)
        self._towards, self._phase = np.eye(3)[:1], np.ones(steering.shape[-1])
        # (views, polarisations, directions, elements).
        self._sent = np.ones((steering.shape[0], 1, 1, 1), np.complex64)
        if (array := steering.departure) is not None:
            self._towards = np.concatenate([direction(*ring) for ring in search_rings(array)])
            size = 32 * len(self._towards) * array.offset_m[..., 0].size
            extent = f"{len(self._towards):.3g} departures"
            require_memory(size, extent, "check that tx_position_m is in metres")
            self._sent = plane_waves(array, self._towards)
            self._phase = common_phase(array)
        self._sent_gram = np.einsum("vbdm,vcdm->vdbc", self._sent.conj(), self._sent)

    def complete(self, arrivals: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whole `theta` for `arrivals` (K, 4), and each one's coherent power |h^H y|^2 / |h|^2
        in the data.
        """
        steering, path = self.steering, np.arange(len(arrivals))
        seen = self._steered(arrivals, data)
        by_shift = (self._in_time @ own.reshape(len(own), -1) for own in seen)
        shift = np.array([np.vecdot(own, own).real.argmax() for own in by_shift])
        seen = np.einsum("kt,ktvma->kvma", self._in_time[shift], seen)
        main = steering.arrival.main_parts
        received_gram = array_energies(steering.arrival, arrivals)[:, :, main][..., main]
        received_gram = received_gram * len(steering.time_offset_s)
        correlation = np.einsum("vbdm,kvma->kdba", self._sent.conj(), seen, optimize=True)
        correlation = correlation.reshape(*correlation.shape[:2], -1)
        gram = np.einsum("vdbc,vkae->kdbace", self._sent_gram, received_gram, optimize=True)
        gram = gram.reshape(*correlation.shape, -1)
        power = np.vecdot(correlation, ridge_solve(gram, correlation, _RIDGE)).real
        best = power.argmax(axis=1)
        theta = np.pad(arrivals, ((0, 0), (0, steering.width - arrivals.shape[1])))
        theta[:, DEPARTURE], theta[:, DEPARTURE + 1] = angles(self._towards[best])
        theta[:, DOPPLER] = self._doppler_hz[shift]
        return theta, power[path, best]

    def _steered(self, arrivals: np.ndarray, data: np.ndarray) -> np.ndarray:
        """The data correlated with each arrival: (K, snapshots, views, transmit elements,
        polarisations received).
        """
        array, count = self.steering.arrival, len(arrivals)
        node_hz, node_weights = array.nodes(GRADIENT_TOLERANCE)
        mixes = np.eye(array.parts)[array.main_parts, None].repeat(count, axis=1)
        spectral = spectral_factor(array, arrivals, mixes) * self._phase
        spectral = (spectral[:, None] * node_weights[:, None, None]).astype(data.dtype)
        beams = array_beams(array_factor(array, arrivals, node_hz, False, data.dtype), data)
        seen = np.vecdot(spectral[:, None], beams).sum(axis=2)
        snapshots, views, sent, _, _ = self.steering.sounder.full_shape
        by_term = seen.reshape(views, snapshots, sent, len(mixes), -1, count)
        return np.einsum("vtmask->ktvma", by_term)
