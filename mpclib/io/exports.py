"""A channel model as the text of files: its tables, and what three simulators read."""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from mpclib.evaluation.clustering import cluster_columns
from mpclib.evaluation.large_scale import SPREADS
from mpclib.evaluation.place import Place
from mpclib.evaluation.statistics import co_polar_power
from mpclib.io.fields import given_fields
from mpclib.model.geometry import SPEED_OF_LIGHT_M_S, angles, sphere, wrap_centred
from mpclib.model.paths import Paths, to_db

# Our choice: enough to fade like Rayleigh's law, and few beside ns-3's limit of 255.
_DENSE_RAYS = 32
_STRIDE = 13  # near 32 over the golden ratio squared: it parts a ray's elevation from its delay
_TAIL_NODES = 8  # of Gauss and Laguerre's rule, which keeps an exponential tail's moments
_DEPARTURE = ("departure_azimuth_deg", "departure_elevation_deg")
_NOTHING_DB = -100.0  # as QuaDRiGa's own files write a K-factor of zero
_SPREAD_OF = {"cASA": "aoa", "cZSA": "zoa", "cASD": "aod", "cZSD": "zod"}
# The name of each parameter in QuaDRiGa's keys for its law, and in those for its correlations. The
# order is that of the latter: esD_asA, but not asA_esD.
_QUADRIGA = {
    "xpr": ("XPR", "xpr"),
    "zsd": ("ES_D", "esD"),
    "zsa": ("ES_A", "esA"),
    "asd": ("AS_D", "asD"),
    "asa": ("AS_A", "asA"),
    "ds": ("DS", "ds"),
    "sf": ("SF", "sf"),
    "k": ("KF", "kf"),
}


def table_csv(columns: Mapping[str, Any], spec: str = ".6g") -> str:
    """NaN is an empty cell, and a truth value 1 or 0. An empty `spec` keeps every digit."""

    def cell(value: Any) -> Any:
        if isinstance(value, float):
            return "" if math.isnan(value) else format(value, spec)
        return int(value) if isinstance(value, bool) else value

    stream = io.StringIO()
    cells = (map(cell, np.asarray(column).tolist()) for column in columns.values())
    csv.writer(stream, lineterminator="\n").writerows([columns, *zip(*cells, strict=True)])
    # Without the mark, Excel reads a name such as Hörsaal in its own code page.
    return "\ufeff" * (not stream.getvalue().isascii()) + stream.getvalue()


def dense_rays(place: Place, seed: int) -> Paths:
    """Rays of equal power that have the dense multipath's power, mean delay and delay spread.

    Each stands for one quantile of the delay profile. Those without a direction are spread evenly
    over the sphere. They leave as the paths do, and their phases are drawn at random.
    """
    dense, paths = place.dense, place.paths
    if dense is None or not dense.power.any():
        return paths[:0]
    nodes, weights = np.polynomial.laguerre.laggauss(_TAIL_NODES)
    total = dense.power.sum()
    fine_ns = (dense.onset_ns[:, None] + np.outer(dense.decay_ns, nodes)).ravel()
    share = np.outer(dense.power / total, weights).ravel()
    order = np.argsort(fine_ns)
    picked = order[_quantiles(share[order])]
    mean_ns, part = share @ fine_ns, picked // _TAIL_NODES
    variance_ns2 = share @ (fine_ns - mean_ns) ** 2 - dense.power @ dense.blur_ns**2 / total
    delay_ns = fine_ns[picked] - fine_ns[picked].mean()
    stretch = np.sqrt(max(variance_ns2, 0)) / delay_ns.std() if np.ptp(delay_ns) else 0.0

    mixed = _STRIDE * np.arange(_DENSE_RAYS) % _DENSE_RAYS
    own_deg = np.array([dense.azimuth_deg[part], dense.elevation_deg[part]])
    even = np.flatnonzero(np.isnan(own_deg[0]))
    around_deg, up_deg = angles(sphere(len(even)))
    # No resultant.
    around_deg[np.argsort(around_deg)] = np.linspace(0, 360, len(even), endpoint=False)
    own_deg[:, even[np.argsort(mixed[even])]] = around_deg, up_deg
    phase_deg = np.random.default_rng(seed).uniform(0, 360, _DENSE_RAYS)
    gain_db = to_db(total / _DENSE_RAYS)
    rays = Paths.from_db(mean_ns + stretch * delay_ns, own_deg[0], own_deg[1], gain_db, phase_deg)
    if not (power := co_polar_power(paths)).any():
        return rays
    return replace(rays, **given_fields(paths[_quantiles(power)[mixed]], *_DEPARTURE))


def _quantiles(power: np.ndarray) -> np.ndarray:
    """The index at the middle of each ray's share of the power."""
    middles = (np.arange(_DENSE_RAYS) + 0.5) / _DENSE_RAYS
    return np.searchsorted(np.cumsum(power) / power.sum(), middles)


def with_rays(paths: Paths, rays: Paths) -> Paths:
    """Both as one set of co-polar paths.

    A false path that was unfolded to before zero comes at zero.
    """
    amplitude = np.sqrt(co_polar_power(paths)) * np.exp(1j * np.angle(paths.amplitude))
    names = given_fields(rays, "delay_ns", "azimuth_deg", "elevation_deg", *_DEPARTURE)
    columns = {name: np.append(getattr(paths, name), getattr(rays, name)) for name in names}
    columns["delay_ns"] = columns["delay_ns"].clip(0)
    return Paths(amplitude=np.append(amplitude, rays.amplitude), **columns)


def cdl_json(place: Place, cluster: np.ndarray, rays: Paths, row: Mapping[str, Any]) -> str:
    """A clustered delay line (TR 38.901, 7.7.1) with the keys of Sionna's files, such as
    CDL-D.json.

    `row` is the place's own in `ChannelModel.places`. Each dense ray is one more cluster. Under a
    line of sight the direct path comes first, and Sionna adds it to a second row at the same delay.
    """
    direct = place.is_direct & bool(row["los"])
    own = cluster.max(initial=0) + 1 + np.arange(len(rays))
    labels = np.append(np.where(direct, 0, cluster), own)
    table = cluster_columns(with_rays(place.paths, rays), labels)
    los = bool(direct.any())
    first_ns = table["delay_ns"][0] if los else table["delay_ns"].min()
    delay_ns = (table["delay_ns"] - first_ns).clip(0)
    order = np.append([0] * los, np.argsort(delay_ns, kind="stable")).astype(int)
    power_db = (table["gain_db"][order] + row["path_loss_db"]).clip(_NOTHING_DB)
    if los:
        power_db[1] = _NOTHING_DB
    zeros = np.zeros(len(delay_ns))
    lists = {
        "delays": delay_ns / (row["delay_spread_ns"] or 1.0),
        "aoa": wrap_centred(table["azimuth_deg"], 360.0),
        "zoa": 90 - table["elevation_deg"],
        "aod": wrap_centred(table.get("departure_azimuth_deg", zeros), 360.0),
        "zod": 90 - table.get("departure_elevation_deg", zeros),
    }
    figures = {
        f"c{name.upper()}": row[f"cluster_{source}"]
        for name, source in SPREADS.items()
        if name != "ds"
    }
    figures["xpr"] = row["cross_polar_ratio_db"]
    unknown = [name for name, value in figures.items() if not np.isfinite(value)]
    figures |= {name: -_NOTHING_DB if name == "xpr" else 0.0 for name in unknown}
    unknown += [_SPREAD_OF[name] for name in unknown if name != "xpr"]
    content = {"los": int(los), "num_clusters": len(order) - los, **figures}
    content["powers"] = power_db.tolist()
    content |= {name: values[order].tolist() for name, values in lists.items()}
    content |= {name: row[name] for name in ("delay_spread_ns", "path_loss_db")}
    return json.dumps(content | {"not_measured": unknown}) + "\n"


def quadriga_conf(figures: Mapping[str, float], los: bool, carrier_hz: float) -> str:
    """A scenario's parameter file, with the keys that QuaDRiGa's `set_scenario_table` reads."""
    # Its K-factor is that of the direct path, which it counts as a cluster even if it is blocked.
    names: Sequence[str] = [name for name in _QUADRIGA if los or name != "k"]
    keys = {} if los else {"KF_mu": _NOTHING_DB, "KF_sigma": 0.0}
    keys["NumClusters"] = max(round(figures["mean_clusters"]) + (not los), 1)
    keys["SF_sigma"] = figures["shadowing_db"]
    for name in names:
        law = _QUADRIGA[name][0]
        if name != "sf":
            source = f"lg_{name}_{{}}" if name in SPREADS else f"{name}_{{}}_db"
            keys[f"{law}_mu"] = figures[source.format("mean")]
            keys[f"{law}_sigma"] = figures[source.format("std")]
        if name in SPREADS:
            keys[f"PerCluster{law}"] = figures[f"mean_cluster_{SPREADS[name]}"]
        keys[f"{law}_lambda"] = figures[f"decorrelation_{name}_m"]
    for first, second in combinations(names, 2):
        key = f"{_QUADRIGA[first][1]}_{_QUADRIGA[second][1]}"
        value = figures.get(
            f"correlation_{first}_{second}", figures.get(f"correlation_{second}_{first}")
        )
        keys[key.lower() if first == "xpr" else key] = np.nan if value is None else value
    keys["PL_A"] = 10 * figures["path_loss_exponent"]
    keys["PL_B"] = 20 * np.log10(4e9 * np.pi / SPEED_OF_LIGHT_M_S)  # free space at 1 m and 1 GHz
    keys["PL_C"] = 20.0
    lines = [f"% Fitted by mpclib to {figures['places']:.0f} places at {carrier_hz / 1e9:g} GHz."]
    lines += ["PL_model = logdist"]
    lines += [f"{key} = {value:.10g}" for key, value in keys.items() if np.isfinite(value)]
    lines += ["", "% The route does not determine these, so QuaDRiGa takes its own defaults:"]
    lines += [f"% {key}" for key, value in keys.items() if not np.isfinite(value)]
    return "\n".join([*lines, "% r_DS", "% LNS_ksi", ""])
