"""Learns the weights of `mpclib.estimators.trust`: `python -m mpclib.study.training`.

It runs RiMAX on seeded scenes, and writes three files: the weights, and in data/trust a row for
each estimated path (paths.csv) and the counts under each setting that was tried (counts.csv).
With --qd-file it learns nothing, and prints how the present weights do on that file's links.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression, QuantileRegressor
from tqdm import tqdm

from mpclib import parallel
from mpclib.estimators import trust
from mpclib.estimators.algorithms import RIMAX
from mpclib.estimators.options import Options
from mpclib.estimators.pipeline import estimate
from mpclib.evaluation.association import associate
from mpclib.io.files import write_text
from mpclib.scenes.population import ARRAYS, Scene, random_scene, room_scene
from mpclib.study.outputs import project_root
from mpclib.study.sweep_cases import Case

# The columns of paths.csv that hold an absolute error over its bound, for each kind of deviation.
KINDS = {"delay": ["delay_ns"], "angle": ["azimuth_deg", "elevation_deg"], "gain": ["gain_db"]}
# Of the paths in a crowd, this share is to lie within two deviations. Their errors have heavy
# tails, so a Gaussian's 95% would make the deviations several times too wide for most paths.
COVERED = 0.9
_SOUNDERS = ((35, 2.0), (17, 1.0), (8, 0.5))  # elements a side, and GHz
_SEEN, _UNSEEN = ARRAYS[:3], ARRAYS[3:]
_TRAINING = {"crowded": 150, "faint": 90, "sparse": 24, "flawed": 24, "diffuse": 24}
_SETTINGS = {"min_snr_db": (11, 12, 15, 17), "max_relative_variance": (0.003, 0.01, 0.03, None)}
Run = tuple[str, str, str, Callable[[], Scene], Options]  # group, channel, setting, scene, options


def runs() -> list[Run]:
    """Only the group "training" is learned from. It has no drum, no cloud and no room."""
    found: list[Run] = []

    def add(
        group: str, channel: str, seeds: range, arrays: tuple[str, ...], **given: float | None
    ) -> None:
        setting = "".join(f"{name}={value}" for name, value in given.items()) or "default"
        for seed in seeds:
            scene = partial(random_scene, seed, channel, arrays[seed % len(arrays)])
            found.append((group, channel, setting, scene, Options(**given)))  # type: ignore[arg-type]

    for size, bandwidth_ghz in _SOUNDERS:
        scene = partial(room_scene, 1, size, bandwidth_ghz)
        found.append(
            (f"room {size} x {size}", "room", "default", scene, Options(model="narrowband"))
        )
    for channel, count in _TRAINING.items():
        add("training", channel, range(count), _SEEN)
    # Few rows have a low confidence, and it takes about a hundred to check that within ten points.
    add("new scenes", "crowded", range(1000, 1120), _SEEN)
    add("new arrays", "crowded", range(1000, 1120), _UNSEEN)
    for channel in ("sparse", "flawed", "diffuse"):
        add("rates", channel, range(1000, 1050), ARRAYS)
    for given in ({}, *({name: value} for name, values in _SETTINGS.items() for value in values)):
        add("tuning", "faint", range(2000, 2040), ARRAYS, **given)
        add("tuning", "crowded", range(2000, 2010), ARRAYS, **given)
    return found


def labelled(scene: Scene, options: Options) -> tuple[pd.DataFrame, dict[str, int]]:
    """For each estimate its features, whether it is true, and its errors over their bounds; and
    counts.
    """
    result = estimate(scene.measurement, replace(RIMAX, judged=False), options, None, None)
    paths, sounder = result.paths, scene.measurement.sounder
    pairs = associate(scene.truth, paths, sounder, detectable=scene.detectable)
    rows = pd.DataFrame(trust.features(result) if len(paths) else None, columns=trust.FEATURES)
    rows["true"] = np.isin(np.arange(len(paths)), pairs.estimate_index).astype(int)
    for name in (name for names in KINDS.values() for name in names):
        bound = getattr(paths, "_std_".join(name.split("_")))[pairs.estimate_index]
        ratio = np.where(np.isfinite(bound), abs(pairs.errors[name]) / bound, np.nan)
        rows[name] = pd.Series(ratio, pairs.estimate_index)
    counts = {"true": len(scene.truth), "matched": pairs.matched, "missed": pairs.missed}
    return rows, counts | {
        "false": pairs.false,
        "exact": pairs.missed + pairs.false == 0,
        "scenes": 1,
    }


def fit(rows: pd.DataFrame) -> pd.DataFrame:
    """The weights, with a row for each feature."""
    names = list(trust.FEATURES[1:])
    models = {"confidence": LogisticRegression(tol=1e-8, max_iter=1000).fit(rows[names], rows.true)}
    # A flaw that all paths share, such as a delay, cannot be seen and is in no deviation.
    crowd = rows[(rows.alone == 0) & (rows.channel != "flawed")]
    for kind, columns in KINDS.items():
        ratios = crowd.melt(names, columns).dropna()
        model = QuantileRegressor(quantile=COVERED, alpha=0, solver="highs-ipm")
        models[kind] = model.fit(ratios[names], np.log(ratios.value / 2))
    columns_of = {name: np.append(one.intercept_, one.coef_) for name, one in models.items()}
    return pd.DataFrame(columns_of, pd.Index(trust.FEATURES, name="feature"))


def coverage(rows: pd.DataFrame, kind: str, deviations: float = 2, widened: bool = True) -> float:
    """The share of the true rows whose error lies within so many deviations, or
    Cramer-Rao bounds.
    """
    factor = trust.widening(rows[list(trust.FEATURES)].to_numpy(), kind) if widened else 1
    ratios = rows[KINDS[kind]].div(factor, axis=0).to_numpy()
    return float(np.mean(ratios[~np.isnan(ratios)] < deviations))


def report(rows: pd.DataFrame) -> pd.DataFrame:
    """For each group of rows, how well the confidence and the deviations hold, in percent.

    The Brier score is the confidence's mean squared error, here over that of the best constant.
    """
    lines = []
    for group, own in rows.groupby("group", sort=False):
        confidence = trust.confidence(own[list(trust.FEATURES)].to_numpy())
        brier = np.mean((confidence - own.true) ** 2) / (own.true.var(ddof=0) or np.nan)
        line = {"Scenes": group, "Rows": len(own), "True": 100 * own.true.mean()}
        line |= {"Confidence": 100 * confidence.mean(), "Brier": 100 * brier}
        for kind in KINDS:
            before, after = (100 * coverage(own, kind, widened=one) for one in (False, True))
            line[kind.capitalize()] = f"{before:.0f} to {after:.0f}"
        lines.append(line)
    return pd.DataFrame(lines)


def ray_traced(qd_file: str) -> pd.DataFrame:
    """The rows of the first three links of NIST's 60 GHz lecture room, on three sounders."""
    tables = []
    for link, (size, bandwidth_ghz) in product((1, 2, 3), _SOUNDERS):
        case = Case(link, size, bandwidth_ghz, qd_file=qd_file, qd_carrier_ghz=60.0)
        rows, _ = labelled(Scene(case.truth(), case.measurement()), Options(model="narrowband"))
        tables.append(rows.assign(group=f"NIST {size} x {size}"))
    return pd.concat(tables)


def _work(run: Run) -> tuple[pd.DataFrame, dict[str, int]]:
    return labelled(run[3](), run[4])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--qd-file", metavar="FILE", help="NIST's room_10x19x3.json")
    if qd_file := parser.parse_args(arguments).qd_file:
        return print(report(ray_traced(qd_file)).to_markdown(index=False, floatfmt=".0f"))
    wanted = runs()
    done = dict(tqdm(parallel.run(_work, wanted, jobs=-1), "Scenes", len(wanted)))
    keys, tables, counts = ["group", "channel", "setting"], [], []
    for run in wanted:
        rows, count = done[run]
        counts.append(dict(zip(keys, run[:3], strict=True)) | count)
        if run[2] == "default" and len(rows):
            tables.append(rows.assign(group=run[0], channel=run[1]))
    folder = project_root() / "data" / "trust"
    write_text(folder / "paths.csv", pd.concat(tables).to_csv(index=False, float_format="%.3g"))
    write_text(folder / "counts.csv", pd.DataFrame(counts).groupby(keys, sort=False).sum().to_csv())
    rows = pd.read_csv(folder / "paths.csv")  # with the file's rounding, as the notebook sees them
    weights = fit(rows[rows.group == "training"])
    write_text(trust.WEIGHTS_FILE, weights.to_csv(float_format="%.3f"))


if __name__ == "__main__":
    main()
