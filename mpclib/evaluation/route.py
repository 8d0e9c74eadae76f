"""From the places along a route to a channel model. docs/route.md defines every column."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpclib.evaluation.clustering import CLUSTER_DISTANCE, cluster_columns, cluster_labels
from mpclib.evaluation.large_scale import SPREADS, Columns, large_scale_parameters
from mpclib.evaluation.place import LIGHT_M_NS, Place, unmeasured
from mpclib.evaluation.statistics import statistics_of
from mpclib.evaluation.tracking import track_labels
from mpclib.model.paths import to_db

_SAME_CARRIER = 0.01  # as a share; it moves the loss of free space by under 0.1 dB


@dataclass(frozen=True, eq=False)
class ChannelModel:
    """Each table maps a column's name to its values, as for `pandas.DataFrame`. NaN is unknown.

    route: the places, with their delays unfolded.
    paths: for each place, its paths' `cluster`, `track`, `track_places` and `bounce_x_m` to
        `bounce_z_m`.
    clusters: for each place, a table of its clusters.
    places, tracks: a row for each.
    parameters: the figures by name, under "los" and under "nlos".
    warnings: a sentence for each thing that left cells empty.
    """

    route: tuple[Place, ...]
    paths: tuple[Columns, ...]
    clusters: tuple[Columns, ...]
    places: Columns
    tracks: Columns
    parameters: dict[str, dict[str, float]]
    warnings: tuple[str, ...]


def channel_model(
    places: Sequence[Place], cluster_distance: float = CLUSTER_DISTANCE
) -> ChannelModel:
    """Clusters, tracks, bounces and large-scale parameters of places in their order along a route.

    `cluster_distance` is the multipath component distance at which two clusters stay apart.
    """
    if not places:
        raise ValueError("a route needs at least one place")
    if not 0 < cluster_distance < np.inf:
        raise ValueError(f"the cluster distance must be a positive number, not {cluster_distance}")
    for place in places:
        if abs(place.carrier_hz / places[0].carrier_hz - 1) > _SAME_CARRIER:
            raise ValueError(
                f"{place.name} has another carrier than {places[0].name}: model each band apart"
            )
    route = tuple(place.unfolded() for place in places)
    labels = track_labels(route)
    tracks = _tracks(route, labels)
    # A cable's delay shows only where there is a line of sight, but it spoils every place.
    mistimed = [place.name for place in route if place.is_mistimed]
    cable = len(mistimed) > sum(place.has_clear_path for place in route)
    paths, clusters, rows = [], [], []
    for given, place, track in zip(places, route, labels, strict=True):
        cluster = cluster_labels(place.paths, cluster_distance)
        columns = {"cluster": cluster, "track": track, "track_places": tracks["places"][track - 1]}
        inside = given.paths.delay_ns == place.paths.delay_ns
        paths.append(columns | _bounces(place, inside & (not cable and not place.is_mistimed)))
        clusters.append(_measured(cluster_columns(place.paths, cluster), place))
        rows.append(_row(place, clusters[-1]))
    table = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    table |= _turnover(route, tracks)
    kinds = {"los": table["los"], "nlos": ~table["los"]}
    parameters = {kind: large_scale_parameters(table, chosen) for kind, chosen in kinds.items()}
    warnings = _warnings(places, mistimed)
    return ChannelModel(route, tuple(paths), tuple(clusters), table, tracks, parameters, warnings)


def _tracks(route: Sequence[Place], labels: list[np.ndarray]) -> Columns:
    """Places count from 1. The gain is the mean power over those that saw the track."""
    label = np.concatenate(labels)
    number = 1 + np.repeat(np.arange(len(route)), [len(one) for one in labels])
    track, first, count = np.unique(label, return_index=True, return_counts=True)
    last = np.unique(label[::-1], return_index=True)[1]
    power = np.bincount(label - 1, np.concatenate([place.paths.strength for place in route]))
    ends = {"first_place": number[first], "last_place": number[::-1][last]}
    return {"track": track, **ends, "places": count, "gain_db": to_db(power / count)}


def _turnover(route: Sequence[Place], tracks: Columns) -> Columns:
    """Births and deaths on the step to each place, of the tracks that more than one place saw."""
    position_m = np.array([place.position_m for place in route])
    step_m = np.linalg.norm(np.diff(position_m, axis=0, prepend=position_m[:1]), axis=1)
    lasting = tracks["places"] > 1
    births = np.bincount(tracks["first_place"][lasting] - 1, minlength=len(route))
    deaths = np.bincount(tracks["last_place"][lasting], minlength=len(route))[: len(route)]
    births[0] = 0
    return {"step_m": step_m, "births": births, "deaths": deaths}


def _bounces(place: Place, timed: np.ndarray) -> Columns:
    known = timed & ~unmeasured(place.paths.azimuth_std_deg)
    x_m, y_m, z_m = np.where(known, place.bounce_m.T, np.nan)
    z_m = np.where(unmeasured(place.paths.elevation_std_deg), np.nan, z_m)
    return {"bounce_x_m": x_m, "bounce_y_m": y_m, "bounce_z_m": z_m}


def _measured(columns: Columns, place: Place) -> Columns:
    """With NaN in the columns of an angle that the sounder sees for none of the paths."""
    ends = ("azimuth", "elevation", "departure_azimuth", "departure_elevation")
    blind = tuple(end for end in ends if unmeasured(getattr(place.paths, f"{end}_std_deg")).all())
    return {
        name: value * np.nan if name.startswith(blind) else value for name, value in columns.items()
    }


def _row(place: Place, clusters: Columns) -> dict[str, object]:
    channel = vars(statistics_of(place.paths, place.dense, None))
    x_m, y_m, z_m = place.position_m
    row = {
        "name": place.name,
        "x_m": x_m,
        "y_m": y_m,
        "z_m": z_m,
        "distance_m": place.distance_m,
        "first_metre_db": place.first_metre_db,
        "los": place.has_clear_path if place.los is None else bool(place.los),
        **_measured({name: np.array(value, float) for name, value in channel.items()}, place),
        "paths": len(place.paths),
        "clusters": len(clusters["cluster"]),
    }
    power = 10 ** (clusters["gain_db"] / 10)
    for name in SPREADS.values():
        known = name in clusters and power.any()
        variance = power @ clusters[name] ** 2 / power.sum() if known else np.nan
        row[f"cluster_{name}"] = np.sqrt(variance)
    return row


def _warnings(places: Sequence[Place], mistimed: list[str]) -> tuple[str, ...]:
    far = [one.name for one in places if one.distance_m > LIGHT_M_NS * (one.window_ns or np.inf)]
    causes = {
        "the transmitter lies beyond the delay window, "
        "so delays are unfolded and give no bounces": far,
        "a path like the direct one has the wrong delay, so bounces are left out: "
        "check the positions and the cable's delay": mistimed,
        "no path was found": [place.name for place in places if not len(place.paths)],
    }
    return tuple(
        f"At {len(names)} of {len(places)} places, first at {names[0]}, {cause}."
        for cause, names in causes.items()
        if names
    )
