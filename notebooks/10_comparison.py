# ---
# jupyter:
#   jupytext:
#     cell_metadata_filter: tags,-all
#     formats: ipynb,py:percent
#     notebook_metadata_filter: kernelspec,jupytext,-jupytext.text_representation.jupytext_version
#     text_representation:
#       extension: .py
#       format_name: percent
#       format_version: '1.3'
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 10. Comparison
#
# **Which estimator is best, and on which sounder?**
#
# We have three estimators, each more elaborate than the last, and [metrics](09_metrics.ipynb) that are hard to fool.
# Now comes the paper's main experiment: three algorithms, four sounders, and ten locations in a room with some 450
# paths. The paper finds that CLEAN is reasonable, SAGE better, and RiMAX best.
#
# Before reading on, make a prediction. The weakest of a location's 100 strongest paths still has an SNR near 50 dB, at
# which the Cramér-Rao bound is about a thousandth of a resolution cell. How close to that will the estimators come?

# %% tags=["parameters"]
output_dir = None
pdf = False
size = None  # elements per side; None takes both of the paper's, 17 and 35
bandwidth_ghz = None  # None takes both of the paper's, 1 and 2
seed = 0  # draws the diffuse paths and the noise
locations = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]
qd_file = None  # a NIST Q-D file, whose links then replace the generated room's locations

# %%
from dataclasses import astuple
from functools import reduce

import numpy as np
import pandas as pd

import mpclib
from mpclib.evaluation import associate, channel_statistics, resolution_scales
from mpclib.model.synthesis import path_snr_db
from mpclib.plots import comparison as plots
from mpclib.study import paper
from mpclib.study.outputs import Outputs
from mpclib.study.sweep import sweep
from mpclib.study.sweep_cases import RUNS, UNCAPPED, cases
from mpclib.study.sweep_scores import error_table, score

out = Outputs(output_dir, pdf)
wanted = cases(locations, size, bandwidth_ghz, seed, qd_file)
as_committed = wanted == cases()  # the claims in the text are checked for these
scene = "the Q-D file" if qd_file else "the simulated room"

# %% [markdown]
# ## The experiment
#
# A **case** is one location, seen by one sounder. As in the paper, its measurement is simulated with narrowband
# steering, three views, the WR-28 element with its cross-polar part (ours is modelled), and thermal noise against a
# transmit power of 30 dBm. Four **runs** then estimate the paths from that same measurement:
#
# | Run | What it does | Most paths |
# |---|---|--:|
# | [CLEAN](05_clean.ipynb) | places each path once, on the paper's grid of eight points per cell | 100 |
# | [SAGE](06_sage.ipynb) | revisits its paths, one at a time, off the grid | 100 |
# | [RiMAX](07_rimax.ipynb) | moves its paths together, and treats the rest as dense multipath | 100 |
# | RiMAX, no cap | the same, until it decides to stop | any |
#
# The first three have the same **cap** on their paths, so that they compete on equal terms. The fourth shows what the
# cap costs. All this takes minutes, so `make reproduce` computes it on all cores and stores the estimates in `data/`.
# A stored case is used only if it was made with exactly the settings that we ask for; any other is computed now.

# %%
results = sweep(wanted, out.data, out.stored)
scores = score(results)  # by sounder, then by run
cells = {case.label: resolution_scales(case.sounder()) for case in wanted}
print(f"{len(results)} cases, with {len(RUNS)} runs each")

# %% [markdown]
# `score` does no more than this: associate each location's estimates with its truth, within one resolution cell, and
# pool the errors of all locations.

# %%
first, last = wanted[0].label, wanted[-1].label  # the coarsest sounder, and the finest
pooled = [
    associate(case.truth(), outcomes["SAGE"].paths, case.sounder()).errors["delay_ns"]
    for case, outcomes in results.items()
    if case.label == first
]
assert np.median(abs(np.concatenate(pooled))) == scores[first]["SAGE"].percentile(50)["delay_ns"]

# %% [markdown]
# ## The distribution of the errors
#
# Each curve below is a cumulative distribution: its height is the share of the matched paths whose error is at most
# the value on the horizontal axis. Further left is better. The axis is logarithmic, since the errors span decades.

# %%
numbers = {
    "17 x 17, 1 GHz": "fig07_",
    "17 x 17, 2 GHz": "fig08_",
    "35 x 35, 1 GHz": "fig09_",
    "35 x 35, 2 GHz": "fig10_",
}


def show_errors(label: str) -> None:
    errors, counts = (
        {name: getattr(one, part) for name, one in scores[label].items()} for part in ("errors", "counts")
    )
    out.figure(
        plots.error_cdf_figure(errors, counts, cells[label], label),
        numbers.get(label, "") + "errors_" + label.replace(" ", "").replace(",", "_").lower(),
        f"Distributions of the absolute errors of the matched paths at {label}, pooled over the locations of {scene}.",
    )


show_errors(first)

# %% [markdown]
# Read the legend first. Of its 1,000 paths, CLEAN spends a good share on false ones, mostly to patch up its own earlier
# errors. SAGE and RiMAX waste few. All three miss most of the detectable paths, simply because of the cap.
#
# Then the curves. CLEAN's lies to the right of the others, and starts late: its grid allows no very small error, except
# by luck. SAGE is well ahead of it, and RiMAX a little ahead of SAGE. The dashed curve is the surprise. It covers more
# than twice as many paths, and the added ones are weak, yet it lies furthest left. We will come back to that.
#
# Now double the bandwidth, then the array's side, then both.

# %%
for label in list(scores)[1:]:
    show_errors(label)

# %% [markdown]
# Every curve moves left, and in all four panels. More bandwidth improves the *angles*, and a larger array improves the
# *delays*, which the bound for a lone path would never predict. It is a first hint of what limits the accuracy here:
# a path that is separated from its neighbour along any one axis is no longer disturbed by it along the others.
#
# Here are the same results as numbers, the counterpart of the paper's Table II.

# %%
table = error_table(scores)
out.table(
    table,
    "table2_errors",
    f"The 50% and 90% absolute errors of the matched paths, and the counts, over the locations of {scene}. "
    "A match lies within one resolution cell; a missed path is a detectable one without a match.",
    ".2g",
)
median_deg = pd.DataFrame(
    {label: {name: one.percentile(50)["angle_deg"] for name, one in runs.items()} for label, runs in scores.items()}
)
if as_committed:
    assert (median_deg.loc["CLEAN"] > 1.5 * median_deg.loc["SAGE"]).all()
    assert (median_deg.loc["SAGE"] > median_deg.loc["RiMAX"]).all()
    assert (median_deg.loc[UNCAPPED] == median_deg.min()).all() and (median_deg[last] < median_deg[first]).all()

# %% [markdown]
# ## Where the errors are
#
# Statistics hide geography. The next figure shows every estimate of one location, with its true path.

# %%
shown = next((case for case in wanted if case.label == "35 x 35, 1 GHz"), wanted[0])
truth, sounder = shown.truth(), shown.sounder()
pairings = {
    name: (outcome.paths, associate(truth, outcome.paths, sounder, detectable=shown.detectable()))
    for name, outcome in results[shown].items()
}
out.figure(
    plots.scatter_figure(truth, pairings, sounder.window_ns),
    "fig11_estimates_and_truth",
    f"Estimates and their true paths at location {shown.location} of {scene}, with {shown.label}. A line joins each "
    "pair, though most are too short to see, and the colour is the error in gain.",
)

# %% [markdown]
# On the scale of the room, all four get it right: the lines between truth and estimate are mostly shorter than the
# markers. (The grey dots are shadows on the floor.) The differences are in the colours, and in CLEAN's false paths,
# which huddle around the strongest true ones. Let us zoom in on the direct path, and on the floor and ceiling bounces
# that follow it from the same azimuth.

# %%
near = truth.delay_ns[0] + np.array([-1.5, 9]), truth.azimuth_deg[0] + np.array([-8, 8])
out.figure(plots.pairing_figure(truth, pairings, *map(tuple, near)))

# %% [markdown]
# The direct path is the leftmost cross. CLEAN places it on its grid, a little off, and subtracts it there. What remains
# is still stronger than most true paths, so CLEAN goes on to model its own mistake. SAGE and RiMAX leave no such
# remainder, but under the cap they must ignore the grey paths. Without the cap, those are found too.
#
# ## What limits the accuracy?
#
# Back to the prediction. For the finest sounder, we sort the true paths by their gain, and ask two things of each
# class: how many were found, and how well.

# %%
finest = [case for case in wanted if case.label == last]
truths = [case.truth() for case in finest]
edges_db = np.arange(-160, -69, 10)
centres_db = edges_db[:-1] + 5


def median_by_gain(gain_db: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Only for the classes that hold at least one path per location."""
    classes = pd.Series(values).groupby(pd.cut(gain_db, edges_db), observed=False)
    return classes.median().where(classes.size() >= len(finest)).to_numpy()


every_gain_db = np.concatenate([paths.gain_db for paths in truths])
share, error_ns = {}, {}
for name, one in scores[last].items():
    gain_db = np.concatenate(
        [paths.gain_db[pairs.truth_index] for paths, pairs in zip(truths, one.associations, strict=True)]
    )
    share[name] = np.histogram(gain_db, edges_db)[0] / np.histogram(every_gain_db, edges_db)[0].clip(1)
    error_ns[name] = median_by_gain(gain_db, abs(one.errors["delay_ns"]))

# The median of an absolute Gaussian error is 0.67 standard deviations, and the bound is 0.39 cells / sqrt(SNR).
snr_db = np.concatenate([path_snr_db(paths, finest[0].sounder()) for paths in truths])
bound_ns = median_by_gain(every_gain_db, 0.67 * 0.39 * cells[last].delay_ns * 10 ** (-snr_db / 20))
out.figure(plots.by_gain_figure(centres_db, share, error_ns, bound_ns))
if as_committed:
    typical = np.isin(centres_db, (-95, -105, -115))  # the classes that hold most of the 100 strongest paths
    assert all(np.median((error_ns[name] / bound_ns)[typical]) > 8 for name in ("CLEAN", "SAGE", "RiMAX"))
    assert np.nanmedian(error_ns[UNCAPPED] / bound_ns) < 2

# %% [markdown]
# Panel (a) shows the cap at work: the three capped runs find the strong paths and stop, while RiMAX on its own goes on
# for another 40 dB. Panel (b) answers our question, with three different limits.
#
# - **CLEAN is limited by its grid and its greed.** Its curve is flat: a strong path is placed no better than a weak
#   one. Rounding to eight points per cell alone gives a median error of 1/32 of a cell, here 0.016 ns.
# - **The capped SAGE and RiMAX are limited by the paths that they leave out.** Those do not go away. They lie close to
#   the estimated ones, and pull them aside. For most paths the error is some ten times the bound, or more.
# - **Only without the cap is noise the limit.** That curve stays near the bound, from the strongest path to the
#   weakest.
#
# So the way to measure the strong paths well is to estimate the weak ones too. To make sure that this is no effect of
# who is counted, we compare the runs on the very same paths.

# %%
over_noise_db = {name: np.median([results[case][name].residual_over_noise_db for case in finest]) for name in RUNS}
common = [
    reduce(np.intersect1d, (one.associations[i].truth_index for one in scores[last].values()))
    for i in range(len(finest))
]
rows = []
for name, one in scores[last].items():
    arcs = [
        pairs.errors["angle_deg"][np.isin(pairs.truth_index, kept)]
        for pairs, kept in zip(one.associations, common, strict=True)
    ]
    rows.append([name, np.median(one.nmse_db), over_noise_db[name], np.median(np.concatenate(arcs))])
columns = ["Run", "NMSE (dB)", "Residual over noise (dB)", "50% angle error, same paths (deg)"]
same_paths = pd.DataFrame(rows, columns=columns)
print(f"{last}: medians over the locations, and over the {sum(map(len, common))} paths that all four runs matched")
out.table(same_paths, formats={columns[1]: ".1f", columns[2]: ".1f", columns[3]: ".2g"})

# %% [markdown]
# The capped runs stop with a residual far above the noise. Without the cap it is at the noise, and the same strong
# paths become much more accurate.
#
# ### Why does RiMAX beat SAGE?
#
# Under the cap, the two have the same number of paths and nearly the same NMSE, yet RiMAX's errors are smaller. There
# are two suspects. Perhaps SAGE, which moves one path at a time, has simply not arrived yet. Or it has arrived, but at
# the wrong place. One experiment decides: start SAGE from RiMAX's answer. If it was only slow, it will stay there.

# %%
case = finest[0]
start = results[case]["RiMAX"]
restarted = mpclib.sage(case.measurement(), RUNS["SAGE"][1], start=start.paths)
before, after = (associate(case.truth(), one.paths, case.sounder()).percentile(50) for one in (start, restarted))
fits_better = restarted.nmse_db < start.nmse_db
further_off = all(after[key] > before[key] for key in ("angle_deg", "delay_ns"))
print(f"SAGE fits the measurement better than its start: {fits_better}\nSAGE is further from the truth: {further_off}")
assert not as_committed or (fits_better and further_off)

# %% [markdown]
# SAGE walks away from the better answer, and by its own measure it is right to. It minimises the plain residual power,
# which is the best rule if the residual is white noise. Here the residual is some two hundred weak paths, bunched at
# certain delays, and SAGE bends its paths to soak them up. RiMAX describes that residual as dense multipath, and gives
# those delays less weight. Its lead comes from the better model of what it has *not* estimated.
#
# ## Beside the paper
#
# We had the paper's text but not its Table II, so we know only six of its values: medians for the finest sounder. Our
# room is not the paper's, and its rule for association is not fully stated, so this is no contest. But we can see how
# much the rule matters, by scoring the same estimates with the lenient scales of [the last notebook](09_metrics.ipynb).

# %%
lenient = score({case: results[case] for case in finest}, empirical=True)[last]
rows = []
for name, reported in paper.REPORTED_ERRORS.items():
    rows.append([name, "the paper, its own room", "", *reported])
    for rule, one in (("ours, lenient scales", lenient[name]), ("ours, within a cell", scores[last][name])):
        rows.append([name, rule, str(one.counts["matched"]), *map(one.percentile(50).get, ("angle_deg", "delay_ns"))])
out.table(pd.DataFrame(rows, columns=["Run", "Source", "Matched", "50% angle error (deg)", "50% delay error (ns)"]))

# %% [markdown]
# We find the paper's order: CLEAN, then SAGE, then RiMAX. Our errors are far smaller under either rule, and the gap is
# too large for the rule to explain. But look at the paper's delays. At 2 GHz a cell is 0.5 ns, so its median pair under
# CLEAN is almost three cells apart. Such a pair is hardly a path and its own estimate; it looks more like our blind
# cheat, with a false path matched to some other member of the cluster. That would happen if many of the paper's
# estimates were false, but without its counts we cannot tell.
#
# The paper also finds that its errors, measured in cells, are largest for the finest sounder, and puts that down in
# part to **beam squint**, the change of a beam's direction across the band. But its measurements, like ours, are
# simulated with narrowband steering, and contain no squint. Here are our errors in cells.

# %%
in_cells = median_deg / [cell.angle_deg for cell in cells.values()]
print("50% angle error, in beamwidths")
out.table(in_cells.reset_index(names="Run"), formats=".2g")
assert not as_committed or (in_cells[last] < in_cells[first]).all()

# %% [markdown]
# They *shrink*, because a finer sounder leaves each path fewer neighbours within a cell. Squint is real, though, and
# [a later notebook](13_beyond.ipynb) shows what it does when the measurement does contain it.
#
# ## Does it matter?
#
# Paths are usually wanted for [the channel's statistics](02_channel.ipynb). So we compute those from each estimate
# and from the truth, for the *coarsest* sounder. The table has the median absolute error over the locations, and for
# the delay spread also the largest.

# %%
coarsest = [case for case in wanted if case.label == first]
window_ns = coarsest[0].sounder().window_ns
true_values = np.array([astuple(channel_statistics(case.truth(), window_ns)) for case in coarsest])
rows = [["(the true value)", *np.median(true_values, axis=0), np.nan]]
for name in RUNS:
    error = abs([astuple(channel_statistics(results[case][name].paths, window_ns)) for case in coarsest] - true_values)
    rows.append([name, *np.median(error, axis=0), error[:, 1].max()])
spreads = ["Delay spread (ns)", "Azimuth spread (deg)", "Elevation spread (deg)"]
columns = ["Error of", "Path loss (dB)", *spreads, "K-factor (dB)", "Delay spread, worst (ns)"]
statistics = pd.DataFrame(rows, columns=columns)
out.table(statistics, formats=".2f")
true_row, clean_row = statistics.iloc[0], statistics.iloc[1]
assert not as_committed or (clean_row["Path loss (dB)"] < 0.5 and (clean_row[spreads] < true_row[spreads] / 8).all())
assert not as_committed or statistics.iloc[1:, -1].idxmin() == 1

# %% [markdown]
# For these numbers even CLEAN on the smallest sounder will do: the path loss is right to a fraction of a decibel, and
# the spreads to about a tenth or better. A weak false path beside a strong one does little harm to an average.
#
# Nor do better paths guarantee better statistics: in the last column, CLEAN is *best*. Statistics add the paths'
# powers, whatever their phases. An estimator that moves its paths can explain an unresolved cluster by two
# strong, nearly coincident paths that almost cancel. They fit the measurement well, and add power that is not there.
# mpclib penalises such pairs, but on this coarse sounder some survive. If a statistic surprises you, look for one among
# the strongest paths.
#
# ## What we learnt
#
# - With 100 paths each, the order is the paper's: CLEAN is reasonable, SAGE is better, and RiMAX is best, though
#   on the coarsest sounder only just.
# - In a rich channel, accuracy is limited by the paths that are left out, not by noise. RiMAX suffers least, since it
#   models them.
# - The number of paths matters as much as the algorithm. Left to stop by itself, RiMAX finds most of what can be
#   detected, and comes near the Cramér-Rao bound.
# - More resolution along any axis improves the estimates along all of them.
# - Choose by purpose: CLEAN or SAGE will do for a channel's statistics, while individual paths call for RiMAX.
#
# [The paper's numbers and ours](../docs/paper.md) goes through its claims one by one.
#
# ## Things to try
#
# A case that is not stored takes up to a minute, so start with `locations = [1]`.
#
# 1. Set `seed = 1`, for other diffuse paths. Which conclusions survive on one location, and which need all ten?
# 2. Set `size = 9` and `bandwidth_ghz = 0.5`. Whole clusters now share a cell. What happens to the counts, and to the
#    advantage of lifting the cap?
# 3. Score with `score(results, unmatched_cost=0.01)`. Whose errors improve most, and what has happened to its count?
#
# Next: [the cylinders](11_cylinders.ipynb), where we give up the luxury of a perfect model.
