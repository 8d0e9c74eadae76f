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
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 12. Comparison
#
# **Which estimator is best, and why?**
#
# We have three estimators, each more elaborate than the last, and [metrics](11_metrics.ipynb) that are hard to fool.
# Now comes the paper's main experiment: three algorithms, four sounders, and ten locations in a room with some 450
# paths. The paper finds that CLEAN is reasonable, SAGE better, and RiMAX best. We repeat that experiment, and then ask
# where the differences come from.
#
# Before reading on, make a prediction. Even the hundredth strongest path in the room has an SNR of over 40 dB, at
# which the Cramér-Rao bound is under a hundredth of a resolution cell. How close to that will the estimators come?

# %% tags=["parameters"]
output_dir = None
pdf = False
size = None  # elements per side; None takes both of the paper's, 17 and 35
bandwidth_ghz = None  # None takes both of the paper's, 1 and 2
seed = 0  # draws the diffuse paths and the noise
locations = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]  # with other settings, each takes minutes: start with [1]
qd_file = None  # a NIST Q-D file, whose links then replace the generated room's locations
qd_carrier_ghz = None  # the carrier that the file was made for; None leaves its gains as they are

# %%
import pandas as pd

import mpclib
from mpclib.evaluation import associate, cramer_rao, resolution_scales
from mpclib.study import paper
from mpclib.study import sweep_scores as tables
from mpclib.study.figures import comparison as plots
from mpclib.study.lesson import Lesson
from mpclib.study.sweep import sweep
from mpclib.study.sweep_cases import CAPPED, cases, parts_plan, plan, procedure_plan

out = Lesson("12_comparison", globals())
scene = "the Q-D file" if qd_file else "the simulated room"

# %% [markdown]
# ## The experiment
#
# A *case* is one location, seen by one sounder. As in the paper, its measurement is simulated with the narrowband
# model, three orientations of the array, the WR-28 element with its cross-polar part (ours is modelled), and thermal
# noise against a transmit power of 1 W. Apart from that noise, the simulated instrument is perfect. We call the sounder
# with 17 x 17 elements and 1 GHz the *coarsest*, and the one with 35 x 35 elements and 2 GHz the *finest*.
#
# A *run* is an algorithm with its options. A comparison is fair only if it changes one thing at a time, so we have six
# runs, which all see the same measurement. Four have a *cap* of 100 paths: CLEAN on the paper's grid of eight points
# per cell, CLEAN off the grid, SAGE and RiMAX. SAGE and RiMAX also run without a cap, on fewer cases, because that
# takes much longer. No run [calibrates the instrument](16_calibration.ipynb), since the paper's algorithms do not, and
# `dmc="delay"` selects the paper's model of dense multipath.
#
# Here is one run of one case, from start to finish: simulate, estimate, and associate with the ground truth.

# %%
wanted = cases(locations, size, bandwidth_ghz, seed, qd_file, qd_carrier_ghz)
cells = {case.label: resolution_scales(case.sounder()) for case in wanted}  # the resolution cell of each sounder
coarsest, finest = wanted[0].label, wanted[-1].label
example = next(case for case in wanted if case.label == finest)

# %%
options = mpclib.Options(model="narrowband", calibrate=False, dmc="delay", max_paths=100)
estimate = mpclib.rimax(example.measurement(), options)
matches = associate(example.truth(), estimate.paths, example.sounder())
out.check("matched paths, to the nearest ten", matches.matched, above=95, digits=-1)

# %% [markdown]
# All the runs together take many minutes, so `make reproduce` computes them on all cores and stores the estimates. The
# function `sweep` loads those that were made with exactly our settings, and computes any others. Then `score` does the
# association for each, within one resolution cell, and returns two tables. One has a row for each run of each case, and
# the other a row for each matched path, with its absolute errors in the columns `angle_deg` and `delay_ns`.

# %%
results = sweep(plan(wanted), out.data, out.stored)
scores = tables.score(results)
runs, pairs = scores.runs, scores.pairs
capped_pairs = pairs[pairs.run.isin(CAPPED)]
print(f"{len(results)} cases, {len(runs)} estimates and {len(pairs)} matched paths")

# %% [markdown]
# ## With 100 paths each
#
# ### The distribution of the errors
#
# Each curve below is a *cumulative distribution function* (CDF). Its height is the share of the matched paths whose
# error is at most the value on the horizontal axis, so a curve further to the left is better. It crosses 0.5 at the
# median. We show the coarsest sounder, and save all four as the counterparts of the paper's Figures 7 to 10.

# %%
numbers = {"17 x 17, 1 GHz": 7, "17 x 17, 2 GHz": 8, "35 x 35, 1 GHz": 9, "35 x 35, 2 GHz": 10}
for label in cells:
    prefix = f"fig{numbers[label]:02}_" if label in numbers else ""
    name = prefix + "errors_" + label.replace(" ", "").replace(",", "_").lower()
    caption = f"Absolute errors of the matched paths at {label}. They are pooled over the locations of {scene}, with "
    caption += "at most 100 paths at each. A match must lie within one cell and 6 dB, so no curve enters the grey area."
    matched, counts = capped_pairs[capped_pairs.sounder == label], runs[runs.sounder == label]
    out.figure(plots.error_cdf_figure(matched, counts, cells[label]), name, caption, show=label == coarsest)

# %% [markdown]
# Read the legend first. Each run may report 1,000 paths over the ten locations. CLEAN spends a good share of them on
# false paths, which mostly patch up its own earlier errors, while SAGE and RiMAX waste few.
#
# Then read the curves. CLEAN on its grid has the largest errors. Leaving the grid helps it, mainly in the angles, but
# does not bring it level with SAGE and RiMAX, which lie close together. That every curve ends before the grey area is
# *not* a finding: an estimate further off than that is counted as false, and never enters the curve.
#
# On the finer sounders every curve moves to the left, as [the gallery](../figures/README.md) shows. The next cell saves
# [our counterpart of the paper's Table II](../figures/table2_errors.md), which has the numbers.

# %%
caption = f"The counts, and the 50% and 90% absolute errors of the matched paths, over the locations of {scene}. "
caption += "A match lies within one resolution cell. Runs have at most 100 paths a location unless they say otherwise."
out.table(tables.error_table(scores), "table2_errors", caption, ".2g", show=False)

# %% [markdown]
# ### Is the order a finding, or luck?
#
# A pooled median hides how much the result varies. Some locations are harder than others for every run, so the fair
# test is a *paired* one: at each location we divide one run's median error by another's. The runs do not find quite the
# same paths, and a run that finds more weak ones should not be punished for it, so we use only the paths that both have
# matched.


# %%
def error_ratio(first: str, second: str, pairs: pd.DataFrame = pairs) -> pd.Series:
    """By sounder and location, the first run's median angle error over the second's, on the paths they share."""
    errors = pairs.pivot(index=["sounder", "location", "path"], columns="run", values="angle_deg")
    medians = errors[[first, second]].dropna().groupby(["sounder", "location"]).median()
    return medians[first] / medians[second]


# %%
duels = [("CLEAN, off grid", "CLEAN, on grid"), ("SAGE", "CLEAN, off grid"), ("RiMAX", "SAGE")]
rows = []
for first, second in duels:
    for label, ratio in error_ratio(first, second).groupby("sounder"):
        rows.append([first, second, label, f"{sum(ratio < 1)} of {len(ratio)}", *ratio.quantile([0, 0.5, 1])])
wins = pd.DataFrame(rows, columns=["Run", "Against", "Sounder", "Wins", "Least ratio", "Median ratio", "Largest ratio"])
caption = f"Wins at each location of {scene}. The ratio is that of the median angle errors on the paths that both runs "
caption += "matched, with at most 100 paths each. A ratio under 1 is a win."
out.table(wins, "wins_by_location", caption, ".2f")

# %%
out.check("CLEAN off the grid over CLEAN on it", error_ratio(*duels[0]).median(), below=0.9, digits=2)
out.check("SAGE over CLEAN off the grid", error_ratio(*duels[1]).median(), below=0.6, digits=2)
out.check("RiMAX over SAGE", error_ratio(*duels[2]).median(), above=0.45, below=1, digits=2)

# %% [markdown]
# How many wins are convincing? If two runs were equally good, each location would be the toss of a coin. Nine or ten
# wins in ten would then happen by chance only once in a hundred tries, but seven or more about once in six.
#
# By that standard, leaving the grid helps CLEAN. SAGE beats CLEAN beyond doubt, and by the largest factor. RiMAX's lead
# over SAGE is much smaller, and it loses at a few locations. But on every sounder it wins far more often than it loses,
# so that lead is unlikely to be luck either.
#
# Two cautions remain. All this is one room, with one draw of its diffuse paths and its noise. And the ten receivers
# stand on a circle around the transmitter, so the line of sight (LoS) and the reflections from the ceiling and the
# floor have the same delays and gains everywhere. The locations are less independent than ten different rooms would be.
#
# ## Without the cap
#
# Under the cap, two thirds of the detectable paths stay in the residual. What happens if the estimators may go on? The
# next figure, our counterpart of the paper's Figure 11, shows all six runs at one location. The paper joins each true
# path to its estimate by a line across the room. Our lines would be too short to see, so we move every true path to the
# origin, and draw each estimate as a dot at its error in delay and azimuth.

# %%
shown = next((case for case in wanted if case.label == "35 x 35, 1 GHz"), wanted[0])
truth, sounder = shown.truth(), shown.sounder()
pairings = {name: associate(truth, outcome.paths, sounder) for name, outcome in results[shown].items()}

# %%
caption = f"Each matched estimate as seen from its true path, at location {shown.location} of {scene} with "
caption += f"{shown.label}. The colour is the error in gain. Errors beyond the axes are drawn on their edge."
out.figure(plots.error_scatter_figure(pairings, cells[shown.label]), "fig11_estimates_and_truth", caption)

# %% [markdown]
# A perfect estimator would put all its dots on the origin, and colour them dark. The cloud tightens from CLEAN (a, b)
# to SAGE and RiMAX (c, d). Without the cap (e, f) there are about three times as many dots, the added paths are the
# weak ones, and yet the median distance from the origin shrinks further. The dots far out are mostly green or yellow,
# so a path that is misplaced also has the wrong gain.
#
# On the paths that they share, how does each run without the cap compare with the same run under it?

# %%
left_db = runs.groupby("run").residual_over_noise_db.median()
for name in ("SAGE", "RiMAX"):
    out.check(f"{name}'s residual over the noise with the cap", left_db[name], "dB", above=5)
    out.check("and without it", left_db[f"{name}, no cap"], "dB", below=1)
    ratio = error_ratio(f"{name}, no cap", name).median()
    out.check("its error without the cap, over that with it", ratio, below=0.3, digits=2)

# %% [markdown]
# Both algorithms bring the residual down to the noise, and for both the *same strong paths* become much more accurate.
# Lifting the cap helps more than changing from SAGE to RiMAX does. **The way to measure the strong paths well is to
# estimate the weak ones too.**
#
# ## What limits the accuracy?
#
# Back to your prediction. For each matched path of one case on the finest sounder, we compute the Cramér-Rao bound that
# it would have if it were alone. That bound is a standard deviation, and half of all Gaussian errors lie within 0.67
# standard deviations. So an estimator that is limited only by noise has a median error of 0.67 bounds.

# %%
truth, sounder = example.truth(), example.sounder()
own = pairs[(pairs.sounder == finest) & (pairs.location == example.location)]
bound_ns = {k: cramer_rao(truth[k], sounder, "narrowband").delay_std_ns[0] for k in set(own.path)}
in_bounds = (own.delay_ns / own.path.map(bound_ns)).groupby(own.run, sort=False).median()
out.table(in_bounds.rename("Median delay error (bounds)").rename_axis("Run").reset_index(), formats=".1f")
out.check("the best capped run", in_bounds[[*CAPPED]].min(), "bounds", above=4, digits=0)
out.check("RiMAX without the cap", in_bounds["RiMAX, no cap"], "bounds", below=2)

# %% [markdown]
# The capped runs are far from the bound, because they are limited by the paths that they leave out. Those lie close to
# the estimated ones and pull them aside. CLEAN suffers most, since it never corrects a path once the neighbours have
# been found. Only without the cap does noise become the limit.
#
# ## Where does RiMAX's lead come from?
#
# mpclib's RiMAX differs from its SAGE in four main ways. To learn what each is worth, we switch it off and leave the
# other three on. Such an experiment is called an *ablation*.
#
# | Part | What it does | Without it |
# |---|---|---|
# | [Joint steps](07_rimax.ipynb) | Close paths move together. | They move one at a time, as in SAGE. |
# | [Splitting](10_program.ipynb) | A known path is tried as two. | New paths come only from peaks of the residual. |
# | Ridge penalty | A prior on the amplitudes keeps close paths from growing and cancelling. | They have no prior. |
# | [DMC](08_dense.ipynb) | The residual is modelled as dense multipath, and whitened. | It counts as white noise. |
#
# These runs are stored too. We begin under the cap, on the finest sounder, where RiMAX's lead is largest.

# %%
parts = tables.score(sweep(parts_plan(wanted), out.data, out.stored))


def ablation(whole: str, sage: str) -> pd.DataFrame:
    """Each run against the `whole` RiMAX. A ratio over 1 means that the run is worse."""
    rows = {}
    for name in (whole, *(f"{whole}, no {part}" for part in ("joint steps", "splitting", "ridge", "DMC")), sage):
        ratio = pd.Series(1.0) if name == whole else error_ratio(name, whole, parts.pairs)
        rows[name] = [ratio.median(), ratio.min(), ratio.max(), parts.runs[parts.runs.run == name]["false"].sum()]
    return pd.DataFrame.from_dict(rows, "index", columns=["Median ratio", "Least", "Largest", "False paths"])


# %%
capped = ablation("RiMAX", "SAGE")
caption = "RiMAX with one part switched off. The ratio is that of a run's median angle error to RiMAX's, at each "
caption += f"location of {scene}, with {finest} and at most 100 paths."
out.table(capped.reset_index(names="Run"), "ablation", caption, ".2f")
ratios = capped["Median ratio"]
like_sage = error_ratio("RiMAX, no DMC", "SAGE", parts.pairs).median()
out.check("RiMAX without DMC, over SAGE", like_sage, above=0.85, below=1.15, digits=2)
out.check("RiMAX without joint steps, over RiMAX", ratios["RiMAX, no joint steps"], above=1.15, digits=2)
idle = ratios[["RiMAX, no splitting", "RiMAX, no ridge"]].max()
out.check("without splitting or without the ridge, at worst", idle, below=1.1, digits=2)

# %% [markdown]
# **Under the cap, RiMAX without its model of DMC is no better than SAGE.** The room has no true DMC, but some two
# hundred weak paths stay in the residual, bunched at certain delays. SAGE takes them for white noise, and shifts its
# paths to absorb them. RiMAX describes them as DMC, and gives those delays less weight. So its lead comes from a better
# model of what it has *not* estimated.
#
# That model is worth less without the joint steps, so the two parts work together. Splitting and the ridge make no
# difference at a typical location. Now we lift the cap. These runs are slow, so we have only one location, with
# 35 x 35 elements and 1 GHz.

# %%
uncapped = ablation("RiMAX, no cap", "SAGE, no cap").drop(columns=["Least", "Largest"])
out.table(uncapped.reset_index(names="Run"), formats=".2f")
ratios = uncapped["Median ratio"]
out.check("the ratio without DMC", ratios["RiMAX, no cap, no DMC"], above=0.9, below=1.1, digits=2)
out.check("and without joint steps", ratios["RiMAX, no cap, no joint steps"], above=1.3, digits=2)

# %% [markdown]
# Now the model of DMC does nothing, since only noise is left to model. **Without the cap, the joint steps matter
# most.** Paths that move one at a time stop short of their best fit in a cluster, and the search takes what they leave
# for new paths. Splitting is of little use in this room, where a second path usually shows as a peak of the residual
# anyway.
#
# ## Beside the paper
#
# We had the paper's text but not its tables, so we know only six of its errors, all medians for the finest sounder.
# They are far larger than ours. Our room is not the paper's, so that does not make our estimators better. But we can
# try three possible causes of the gap, and add them one after another.
#
# 1. **The scoring.** We associate with the lenient scales of [notebook 11](11_metrics.ipynb), which are our reading of
#    the paper's.
# 2. **The procedure**, which [notebook 22](22_rules.ipynb) writes out. The paper adds one path in each round, searches
#    only in regions, rejects paths that are too close or in the wrong field of view, and stops when the NMSE falls too
#    slowly. It gives only ranges for its thresholds. We take 15 dB for the regions and 1% for the stop.
# 3. **Beam squint**, the change of a beam's direction across a wide band. The paper suspects it, and the narrowband
#    model leaves it out. We simulate wideband data, and give them to the same narrowband estimators.

# %%
narrow, wide = sweep(procedure_plan(wanted), out.data, out.stored).values()
ours = {name: results[example][name] for name in paper.REPORTED_ERRORS}
stages = {"ours": ours, "+ scoring": ours, "+ procedure": narrow, "+ squint": wide}
rows = []
for index, (name, reported) in enumerate(paper.REPORTED_ERRORS.items()):
    for stage, outcomes in stages.items():
        one = tables.score({example: {name: list(outcomes.values())[index]}}, empirical=stage != "ours")
        rows.append([name, stage, len(one.pairs), *one.pairs[["angle_deg", "delay_ns"]].median()])
    rows.append([name, "the paper, in its own room", "", *reported])

# %%
gap = pd.DataFrame(rows, columns=["Run", "Stage", "Matched", "50% angle error (deg)", "50% delay error (ns)"])
caption = f"From our settings towards the paper's. Our rows are for location {example.location} of {scene}, with "
caption += f"{finest}, and each adds one change to the row above. The paper's rows are for another channel."
out.table(gap, "towards_the_paper", caption, ".2g")
last, theirs = (gap.iloc[start::5, 3:].to_numpy() for start in (3, 4))
out.check("the paper's angle errors over our last, at least", (theirs / last)[:, 0].min(), above=2, digits=0)
out.check("and its delay errors", (theirs / last)[:, 1].min(), above=8, digits=0)

# %% [markdown]
# The scoring matters only for CLEAN. The paper's procedure can stop short of 100 paths, at the first round that gains
# less than 1%, but it hardly changes the errors. Squint ends the search of SAGE and RiMAX much sooner, and makes their
# errors several times larger. So on this room, too, the finest sounder is beyond the narrowband model. With so few
# paths at one location these medians are rough, but they keep the paper's order.
#
# **The three causes narrow the gap, but do not close it.** The paper's errors remain several times ours in angle, and
# over ten times ours in delay. Its channel and its implementations differ from ours too, and without its counts of
# matched paths we cannot tell which of those matters.
#
# ## What we learnt
#
# - With 100 paths each, the order is the paper's. The step from CLEAN to SAGE is large, and only part of CLEAN's
#   deficit is its grid. The step from SAGE to RiMAX is small, and it does not show at every location.
# - In a rich channel, accuracy is limited by the paths that are left out, and not by noise. Lifting the cap helps more
#   than changing from SAGE to RiMAX.
# - Under a cap, RiMAX's lead comes from its model of DMC. Without a cap, it comes mostly from the joint steps.
# - The paper's scoring, its procedure and beam squint explain only a part of the gap between its errors and ours.
# - If you need the individual paths, lift the cap and use RiMAX.
#
# [The paper's numbers and ours](../docs/paper.md) goes through the paper's claims one by one.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** How sure is RiMAX's lead over SAGE on the coarsest sounder? Write a *bootstrap*: draw ten of the ten
# locations with replacement, take the median of their ratios, and repeat that many times.
#
# <details><summary>Answer</summary>
#
# The middle 95% of those medians is a confidence interval. It lies below 1, so the lead is real. But it is wide, so ten
# locations do not fix the size of the lead well.
#
# ```python
# import numpy as np
#
# ratio = error_ratio("RiMAX", "SAGE")[coarsest].to_numpy()
# drawn = np.random.default_rng(0).choice(ratio, (2000, len(ratio)))
# low, high = np.percentile(np.median(drawn, axis=1), [2.5, 97.5])
# out.check("the upper end of the interval", high, below=1, digits=2)
# out.check("its width", high - low, above=0.1, digits=2)
# ```
#
# </details>

# %%
out.check_answers()

# %% [markdown]
# Next: [the cylinders](13_cylinders.ipynb), where the estimators' model is no longer exactly right.
