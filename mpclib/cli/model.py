"""Turn a campaign's results along a route into a channel model."""

from __future__ import annotations

import argparse
import json
import os
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from mpclib.cli import flags, records
from mpclib.cli.console import aligned, say
from mpclib.cli.flags import FILE, NUMBER, SWITCH
from mpclib.cli.outputs import in_the_way, picture, require_writable
from mpclib.evaluation.association import Scales
from mpclib.evaluation.clustering import CLUSTER_DISTANCE
from mpclib.evaluation.dense_power import DensePower
from mpclib.evaluation.place import Place
from mpclib.evaluation.route import ChannelModel, channel_model
from mpclib.io.exports import cdl_json, dense_rays, quadriga_conf, table_csv, with_rays
from mpclib.io.files import InputError, blaming, legible, note, write_bytes, write_text
from mpclib.io.paths import path_columns, read_paths
from mpclib.io.places import Stop, read_stops
from mpclib.io.qd import qd_text

_WRITTEN = f"{records.RECORDS}/model.sha256"
_OWN_TABLES = ("parameters", "places", "clusters", "tracks")


def add_flags(command: argparse.ArgumentParser) -> None:
    add = flags.section(command)
    add("results", "the --out-dir of mpclib estimate")
    columns = "name, x_m, y_m, z_m, tx_x_m, tx_y_m, tx_z_m and optionally los"
    add("--route", f"a table of the places, in order: {columns}", FILE, required=True)
    add("--out-dir", "for the tables, figures and exports", metavar="FOLDER", required=True)
    purpose = "the multipath component distance at which clusters stay apart (default: %(default)s)"
    add("--cluster-distance", purpose, NUMBER, default=CLUSTER_DISTANCE, metavar="MCD")
    add("--quiet", "no summary", SWITCH)


def run(args: argparse.Namespace) -> None:
    results, folder = Path(args.results), Path(args.out_dir)
    places = _read_places(results, args.route)
    if folder.resolve() == results.resolve():
        raise InputError(
            f"{folder}: this holds the campaign's own tables, so use another --out-dir"
        )
    model = channel_model(places, args.cluster_distance)
    texts = _tables(places, model) | _exports(model, folder)
    files = {name: text.encode(errors="backslashreplace") for name, text in texts.items()}
    _write(folder, files | _figures(model), args.route)
    if not args.quiet:
        say(aligned(_summary(model) | {"Written": f"{folder / 'parameters.csv'} and others"}))
    for warning in model.warnings:
        say(legible(f"Warning: {warning}"))


def _read_places(results: Path, route: str) -> list[Place]:
    stops, known = read_stops(route), records.read_records(results).values()
    if not known:
        raise InputError(f"{results}: this is no output folder of mpclib estimate --out-dir")
    # Of a measurement's tables, a Q-D file holds the least.
    ranked = sorted(known, key=lambda one: (bool(one.channel), not one.name.endswith(".json")))
    by_name = {record.stem: record for record in ranked}
    by_file = defaultdict(list)
    for record in by_name.values():
        by_file[Path(record.source).name].append(record)
    places: dict[str, Place] = {}
    for stop in stops:
        found = [by_name[stop.name]] if stop.name in by_name else by_file[stop.name]
        if len(found) != 1:
            raise InputError(legible(f"{route}: {results} has no table for the place {stop.name}"))
        name = found[0].stem
        if name in places:
            raise InputError(legible(f"{route}: {name} is listed twice"))
        if name.lower() in _OWN_TABLES:
            raise InputError(
                f"{route}: a place cannot be called {name}, as a table of the model is"
            )
        with blaming(route):
            places[name] = _place(stop, found[0], results)
    if left := sorted(by_name.keys() - places):
        remark = f"it leaves out {len(left)} of the campaign's tables, such as {left[0]}"
        note(route, legible(remark))
    return list(places.values())


def _place(stop: Stop, record: records.Record, results: Path) -> Place:
    table, entry = results / record.name, record.channel
    again = "so estimate the campaign again, with a new --out-dir"
    if not entry:
        raise InputError(f"{table}: an older mpclib stored no dense profile with it, {again}")
    if not record.is_intact(results):
        raise InputError(f"{table}: it was changed or removed after the campaign wrote it, {again}")
    try:
        columns = {name: np.array(column, float) for name, column in entry["dense"].items()}
        dense = DensePower(**columns)
        seen = float(entry["carrier_hz"]), Scales(**entry["scales"]), float(entry["window_ns"])
    except (KeyError, TypeError, ValueError, AttributeError):
        raise InputError(f"{records.record_file(table)}: this record is damaged, {again}") from None
    return Place(record.stem, stop.position_m, stop.tx_m, read_paths(table), *seen, dense, stop.los)


def _tables(places: list[Place], model: ChannelModel) -> dict[str, str]:
    texts = {
        f"{place.name}.csv": table_csv(path_columns(place.paths) | columns, spec="")
        for place, columns in zip(places, model.paths, strict=True)
    }
    clusters = {"name": np.repeat(model.places["name"], model.places["clusters"])}
    for name in max(model.clusters, key=len):
        parts = [one.get(name, np.nan * one["gain_db"]) for one in model.clusters]
        clusters[name] = np.concatenate(parts)
    parameters: dict[str, Any] = {"parameter": list(model.parameters["los"])}
    parameters |= {kind: list(found.values()) for kind, found in model.parameters.items()}
    tables = map(table_csv, (parameters, model.places, clusters, model.tracks))
    return texts | {f"{name}.csv": text for name, text in zip(_OWN_TABLES, tables, strict=True)}


def _exports(model: ChannelModel, folder: Path) -> dict[str, str]:
    texts, steps, carrier_hz = {}, [], model.route[0].carrier_hz
    for index, (place, columns) in enumerate(zip(model.route, model.paths, strict=True)):
        rays = dense_rays(place, seed=index)
        steps.append(with_rays(place.paths, rays).strongest_first())
        row = {name: column[index] for name, column in model.places.items()}
        if np.isfinite(row["path_loss_db"]):
            texts[f"cdl/{place.name}.json"] = cdl_json(place, columns["cluster"], rays, row)
    texts["qd.json"] = qd_text(folder / "qd.json", steps)
    texts["Tx0Rx1.txt"] = qd_text(folder / "Tx0Rx1.txt", steps, carrier_hz)
    for kind, figures in model.parameters.items():
        if np.isfinite(figures["path_loss_exponent"]):
            texts[f"mpclib_{kind.upper()}.conf"] = quadriga_conf(figures, kind == "los", carrier_hz)
    return texts


def _figures(model: ChannelModel) -> dict[str, bytes]:
    from mpclib.plots.route import FIGURES  # Matplotlib takes a second to import

    return {f"{name}.png": picture(draw(model), "png") for name, draw in FIGURES.items()}


def _write(folder: Path, files: dict[str, bytes], route: str) -> None:
    """Replaces only what an earlier run wrote, and removes what of that no longer holds."""
    require_writable([folder / name for name in (*files, _WRITTEN)], [route])
    earlier: dict[str, list[str]] = {}
    with suppress(OSError, ValueError, TypeError):
        earlier = dict(json.loads((folder / _WRITTEN).read_bytes()))
    own = {}
    for file in (*folder.glob("*"), *folder.glob("cdl/*")):
        name = file.relative_to(folder).as_posix()
        if name in earlier and (digest := records.file_digest(file)) in earlier[name]:
            own[name] = [digest]
    for name in files:
        if name not in own and os.path.lexists(folder / name):
            raise in_the_way(f"{folder / name}: mpclib model did not write this file as it is now")
    # The digests come first and keep the old ones, so that a run that is killed knows its files.
    digests = {
        name: [records.digest(content), *own.get(name, [])] for name, content in files.items()
    }
    write_text(folder / _WRITTEN, json.dumps(own | digests))
    for name in own.keys() - files.keys():
        (folder / name).unlink()
    for name, content in files.items():
        write_bytes(folder / name, content)


def _summary(model: ChannelModel) -> dict[str, str]:
    rows = {}
    for kind, title in (("los", "Line of sight"), ("nlos", "Blocked")):
        found = model.parameters[kind]
        parts = {
            "path loss exponent {:.2f}": found["path_loss_exponent"],
            "shadowing {:.1f} dB": found["shadowing_db"],
            "delay spread {:.1f} ns": 1e9 * 10 ** found["lg_ds_mean"],
        }
        known = [text.format(value) for text, value in parts.items() if np.isfinite(value)]
        rows[title] = ", ".join([f"{found['places']:.0f} of {len(model.route)} places", *known])
    seen = model.tracks["places"]
    rows["Clusters"] = f"{model.places['clusters'].mean():.1f} at a place, on average"
    rows["Tracks"] = f"{np.sum(seen > 1)}, and {np.sum(seen == 1)} paths that only one place saw"
    return rows
