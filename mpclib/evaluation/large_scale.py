"""Path loss and the large-scale parameters of 3GPP TR 38.901 (table 7.5-6), over a set of places.

Whatever the places do not determine is NaN.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np
from numpy.linalg import norm

from mpclib.model.paths import to_db

Columns = dict[str, np.ndarray]
SPREADS = {
    "ds": "delay_spread_ns",
    "asa": "azimuth_spread_deg",
    "zsa": "elevation_spread_deg",
    "asd": "departure_azimuth_spread_deg",
    "zsd": "departure_elevation_spread_deg",
}
_RATIOS = {"k": "k_factor_db", "xpr": "cross_polar_ratio_db"}
_UPPER = 0.975  # the quantile at the upper end of a 95% interval
_ROUNDING = 1e-5  # in ns, degrees or dB: a smaller spread is zero
# With fewer, a coefficient's standard error 1 / sqrt(n - 1) exceeds a third.
_CORRELATED_PLACES = 10
_DECORRELATIONS = 20  # in a route; removing the mean lowers an autocorrelation by about 2 / this


def large_scale_parameters(table: Columns, chosen: np.ndarray) -> dict[str, float]:
    """Of the places under the mask `chosen`, from the columns of `ChannelModel.places`."""

    def column(name: str) -> np.ndarray:
        return np.where(chosen & np.isfinite(table[name]), table[name], np.nan)

    distance_db = to_db(table["distance_m"])
    loss_db = column("path_loss_db")
    found = {"places": float(chosen.sum())}
    excess_db = loss_db - table["first_metre_db"]
    found |= _fit({"path_loss_exponent": distance_db}, excess_db, "shadowing_db")
    terms = {"floating_exponent": distance_db, "floating_intercept_db": np.ones(len(chosen))}
    found |= _fit(terms, loss_db, "floating_shadowing_db")

    # As in the standard, a positive shadow fading means more power than the fit gives.
    values = {"sf": found["path_loss_exponent"] * distance_db - excess_db}
    for name, source in SPREADS.items():
        spread = np.where(column(source) > _ROUNDING, column(source), np.nan)
        values[name] = np.log10(spread * (1e-9 if name == "ds" else 1))
        found[f"lg_{name}_mean"], found[f"lg_{name}_std"] = mean_and_std(values[name])
    for name, source in _RATIOS.items():
        values[name] = column(source)
        found[f"{name}_mean_db"], found[f"{name}_std_db"] = mean_and_std(values[name])
    for name in ("dense_share", "clusters", *(f"cluster_{one}" for one in SPREADS.values())):
        found[f"mean_{name}"] = mean_and_std(column(name))[0]
    walked_m = table["step_m"][chosen].sum()
    for name in ("births", "deaths"):
        found[f"{name}_per_m"] = table[name][chosen].sum() / walked_m if walked_m else np.nan
    position_m = np.column_stack([table[f"{axis}_m"] for axis in "xyz"])
    for name, value in values.items():
        found[f"decorrelation_{name}_m"] = _decorrelation_m(value, position_m)
    return found | _correlations(values)


def mean_and_std(value: np.ndarray) -> tuple[float, float]:
    """Of those that are not NaN, with n - 1 in the deviation."""
    value = value[~np.isnan(value)]
    return value.mean() if len(value) else np.nan, value.std(ddof=1) if len(value) > 1 else np.nan


def _fit(terms: Columns, loss_db: np.ndarray, scatter: str) -> dict[str, float]:
    """Least squares with Student's 95% intervals. The r.m.s. residual is named `scatter`."""
    from scipy.special import stdtrit  # SciPy would slow every command's start

    known = ~np.isnan(loss_db)
    design, loss_db = np.column_stack(list(terms.values()))[known], loss_db[known]
    value = margin = np.full(len(terms), np.nan)
    freedom, rms_db = len(loss_db) - len(terms), np.nan
    if freedom >= 0 and np.linalg.matrix_rank(design, tol=_ROUNDING) == len(terms):
        inverse = np.linalg.pinv(design)
        value = inverse @ loss_db
        if freedom:
            left_db = norm(loss_db - design @ value)
            margin = stdtrit(freedom, _UPPER) * left_db / np.sqrt(freedom) * norm(inverse, axis=1)
            rms_db = left_db / np.sqrt(len(loss_db))
    found: dict[str, float] = {}
    for name, middle, half in zip(terms, value, margin, strict=True):
        found |= {name: middle, f"{name}_low": middle - half, f"{name}_high": middle + half}
    return found | {scatter: rms_db}


def _correlations(values: Columns) -> dict[str, float]:
    """Pearson's, all from the same places, so that they form a valid correlation matrix."""
    varying = {name: one for name, one in values.items() if mean_and_std(one)[1] > _ROUNDING}
    complete = ~np.isnan(list(varying.values())).any(axis=0)
    found = {}
    for first, second in combinations(values, 2):
        known = {first, second} <= set(varying) and complete.sum() >= _CORRELATED_PLACES
        pair = values[first][complete], values[second][complete]
        found[f"correlation_{first}_{second}"] = np.corrcoef(*pair)[0, 1] if known else np.nan
    return found


def _decorrelation_m(value: np.ndarray, position_m: np.ndarray) -> float:
    """Where the autocorrelation along the route falls to 1 / e (TR 38.901, equation 7.4-5).

    It is NaN if neighbours are already further apart than that, or if the route is too short.
    """
    mean, std = mean_and_std(value)
    if not std > _ROUNDING:
        return np.nan
    score, before = (value - mean) / std, (1.0, 0.0)
    for lag in range(1, np.count_nonzero(~np.isnan(value)) // _DECORRELATIONS + 1):
        products = score[lag:] * score[:-lag]
        apart_m = norm(position_m[lag:] - position_m[:-lag], axis=1)
        now = mean_and_std(products)[0], mean_and_std(apart_m + 0 * products)[0]
        if now[0] < 1 / np.e:
            correlation, distance_m = np.transpose([now, before])
            return float(np.interp(1 / np.e, correlation, distance_m)) if lag > 1 else np.nan
        before = now
    return np.nan
