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
# # 11. Metrics
#
# **How good is an estimate?**
#
# An estimator hands you a hundred multipath components (MPCs). The simulated room had some 450. Two students compare
# the two lists. One reports a median error of a hundredth of a degree, the other of several degrees, and neither has
# miscalculated. They only disagreed on which estimate belongs to which true path, and on what to do with the rest.
#
# A metric therefore needs as much care as an estimator. In this notebook you will build four, and try to fool each:
#
# | Metric | It needs | It answers |
# |---|---|---|
# | the errors after *association* | the ground truth | Which paths were found, and how exactly? |
# | the normalised mean-square error (NMSE) | only the measurement | How much of the measurement is explained? |
# | the *Cramér-Rao bound* | only the model | How well could any estimator do? |
# | the *coverage* of the error bars | the ground truth | Can we believe an estimator's own standard deviations? |

# %% tags=["parameters"]
output_dir = None
pdf = False
size = 17
bandwidth_ghz = 1.0
seed = 0
locations = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]  # Figure 5 averages over them; the rest uses the first
qd_file = None  # a NIST Q-D file, whose links then replace the generated room's locations
qd_carrier_ghz = None  # the carrier that the file was made for; None leaves its gains as they are

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

import mpclib
from mpclib import Paths
from mpclib.evaluation import Scales, associate, cramer_rao, empirical_scales, nmse_db
from mpclib.model.geometry import direction
from mpclib.operators.synthesis import complex_normal
from mpclib.study import paper
from mpclib.study.figures.charts import Chart, draw
from mpclib.study.lesson import Lesson
from mpclib.study.sweep import sweep
from mpclib.study.sweep_cases import cases, coverage_plan

out = Lesson("11_metrics", globals())

# %% [markdown]
# We need some estimates to judge. Estimating a whole room takes a while, so we load results that
# [the next notebook](12_comparison.ipynb) describes and that are stored with the project. A *case* is one location in
# the room, seen by one sounder. SAGE was allowed at most 100 paths, a limit that we call the *cap*, and RiMAX ran
# without one.

# %%
every_case = cases(locations, size, bandwidth_ghz, seed, qd_file, qd_carrier_ghz)
case = every_case[0]
sounder, truth = case.sounder(), case.truth()
outcomes = sweep({case: ("SAGE", "RiMAX, no cap")}, out.data, out.stored)[case]  # computed only if not stored
print(f"Location {case.location} has {len(truth)} true paths, and the sounder is {case.label}.")

# %% [markdown]
# ## Which estimate goes with which path?
#
# An estimator returns its paths in no particular order, and not as many as there are. Before we can speak of an error,
# we must pair estimates with true paths. This step is called *association*.
#
# It needs a distance between a true path and an estimate, and so a way to add degrees to nanoseconds and decibels. The
# paper divides each error by a *scale* $s$, and adds the squares to get the *cost* of the pair. (This is not the cost
# $\lVert r \rVert^2$ that the estimators minimise.)
#
# $$
# C = \left(\frac{\arccos(u^\mathsf{T} \hat{u})}{s_\mathrm{angle}}\right)^2
#   + \left(\frac{\tau - \hat\tau}{s_\tau}\right)^2
#   + \left(\frac{20 \log_{10} |\alpha / \hat\alpha|}{s_\alpha}\right)^2 .
# $$
#
# A hat marks the estimate, and $u$ is the unit vector towards the source. The first term is the arc between the two
# directions, which we call the *angle error*. Unlike a difference of azimuths, it knows that 359° is next to 0°.
#
# As scales we take one resolution cell in angle (a beamwidth), one in delay ($1 / W$), and 6 dB. Then $C < 1$ means
# "within one resolution cell, and with roughly the right gain".

# %%
cell = Scales(angle_deg=sounder.beamwidth_deg, delay_ns=sounder.delay_resolution_ns, gain_db=6.0)


def cost(truth: Paths, found: Paths) -> np.ndarray:
    """C for every true path (rows) and every estimate (columns)."""
    u = direction(truth.azimuth_deg, truth.elevation_deg)
    u_hat = direction(found.azimuth_deg, found.elevation_deg)
    angle_deg = np.rad2deg(np.arccos((u @ u_hat.T).clip(-1, 1)))
    delay_ns = abs(truth.delay_ns[:, None] - found.delay_ns)
    delay_ns = np.minimum(delay_ns, sounder.window_ns - delay_ns)  # delays wrap round, as azimuths do
    gain_db = truth.gain_db[:, None] - found.gain_db
    return (angle_deg / cell.angle_deg) ** 2 + (delay_ns / cell.delay_ns) ** 2 + (gain_db / cell.gain_db) ** 2


# %% [markdown]
# Let us try it on a toy: three true paths and three estimates, all equally strong.


# %%
def at_cells(delay: list[float], azimuth: list[float]) -> Paths:
    """Paths of -80 dB, so many resolution cells away from 20 ns and 90 degrees."""
    return Paths.from_db(20 + cell.delay_ns * np.array(delay), 90 + cell.angle_deg * np.array(azimuth), 0, -80)


toy_truth = at_cells(delay=[0, 0.7, 2.4], azimuth=[0, 0.1, 0.6])
toy_found = at_cells(delay=[0.45, 1.2, 1.5], azimuth=[0.14, 0.0, -0.8])
print(cost(toy_truth, toy_found).round(2))

# %% [markdown]
# Each row is a true path, and each column an estimate. Two obvious rules fail on this table.
#
# - *Give each true path its nearest estimate.* The first two true paths both choose the first estimate, so the
#   estimator would get credit for two paths from one guess.
# - *Take the cheapest pair, strike out its row and column, and repeat.* The second true path takes the first estimate,
#   at a cost of 0.06. That leaves the first true path nothing with a cost under 1, although both could have had a good
#   partner, at 0.22 and 0.26.
#
# What we want is the one-to-one pairing with the least *total* cost. Finding it is known as the assignment problem, and
# the *Hungarian algorithm* of [Kuhn (1955)](../docs/references.md) solves it without trying every permutation.
#
# One thing is still missing. The algorithm pairs everything, even the third true path, which was plainly not found. So
# we offer it a way out: it may leave a true path and an estimate both unpaired, for a fixed *unmatched cost*
# $C_\mathrm{um}$. A pair that costs more than $C_\mathrm{um}$ is then never worth keeping. In code, we replace every
# cost above $C_\mathrm{um}$ by $C_\mathrm{um}$, solve the assignment problem, and drop the pairs whose cost was
# replaced.


# %%
def pair_up(costs: np.ndarray, unmatched_cost: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the columns of the pairs."""
    rows, columns = linear_sum_assignment(np.minimum(costs, unmatched_cost))
    kept = costs[rows, columns] < unmatched_cost
    return rows[kept], columns[kept]


# %%
print("the true paths and the estimates that are paired:", *pair_up(cost(toy_truth, toy_found)))

# %% [markdown]
# These two pairs are *matched*. The true path that is left over is *missed*, and the estimate that is left over is
# a *false path*. mpclib's `associate` does both steps, the costs and the pairing.
#
# Now for SAGE's estimate of the room. Many true paths lie under the noise, where no estimator could find them. So we
# count a path as missed only if it is *detectable*, by which we mean a signal-to-noise ratio (SNR) above 15 dB once all
# samples are summed. That is a little above the threshold of notebook 5.

# %%
found, detectable = outcomes["SAGE"].paths, case.detectable()
pairs = associate(truth, found, sounder, detectable=detectable)
print(f"Of {len(found)} estimates, {pairs.matched} are matched and {pairs.false} are false.")
print(f"Of {detectable.sum()} detectable true paths, {pairs.missed} are missed.")
out.agree("our pairs and mpclib's", pair_up(cost(truth, found)), (pairs.truth_index, pairs.estimate_index))

# %% [markdown]
# The main reason for so many missed paths is that SAGE was stopped at 100.
#
# Errors are measured on the matched pairs. A few are always far larger than the rest and would dominate a mean, so we
# quote percentiles. The *50% error* is the median, and the *90% error* is the one that nine pairs in ten stay within.
#
# These errors depend on the rule. A small unmatched cost admits only the best pairs, and so reports small errors. The
# scales matter just as much. The paper's are "the empirical standard deviations" of the three errors, but it does not
# say over which pairs, nor what its unmatched cost is. Before any pairing exists, the natural reading is over *all*
# combinations of a true path and an estimate:

# %%
lenient = empirical_scales(truth[detectable], found, sounder.window_ns)
rules = {"one cell": cell, "lenient": lenient}
for rule, scales in rules.items():
    print(f"{rule}: {scales.angle_deg:.1f} deg, {scales.delay_ns:.1f} ns, {scales.gain_db:.1f} dB")

# %% [markdown]
# The second set describes how far the paths are spread over the room, and has nothing to do with the sounder. With
# scales this large, an estimate can be tens of degrees from a true path and still be matched to it, so we call them the
# *lenient scales*.
#
# ### Break it: two cheats
#
# A good metric must expose a cheat. The *timid* cheat runs SAGE, but hands in only its ten strongest paths. The *blind*
# cheat never looks at the measurement. It knows roughly where the paths are, and hands in the 100 strongest true ones,
# each displaced at random by about two resolution cells along every axis.

# %%
top = truth[:100]  # the truth is sorted, strongest first
shift = np.random.default_rng(seed).normal(0, 2, (3, len(top)))
blind = Paths(
    delay_ns=top.delay_ns + shift[0] * cell.delay_ns,
    azimuth_deg=top.azimuth_deg + shift[1] * cell.angle_deg,
    elevation_deg=(top.elevation_deg + shift[2] * cell.angle_deg).clip(-90, 90),
    amplitude=top.amplitude,
)
entries = {"SAGE": found, "timid": found[:10], "blind": blind}

# %%
rows = []
for rule, scales in rules.items():
    for name, paths in entries.items():
        pairs = associate(truth, paths, sounder, scales=scales, detectable=detectable)
        rows.append([rule, name, pairs.matched, pairs.missed, pairs.false, pairs.percentile(50)["angle_deg"]])
verdicts = pd.DataFrame(rows, columns=["Scales", "Entry", "Matched", "Missed", "False", "50% angle error (deg)"])
out.table(verdicts, formats=".2f")

# %%
verdict = verdicts.set_index(["Scales", "Entry"])
error_deg = verdict["50% angle error (deg)"]["one cell"]
out.check("the timid cheat's error over SAGE's", error_deg["timid"] / error_deg["SAGE"], below=1, digits=2)
out.check("the blind cheat's false paths, within one cell", verdict["False"]["one cell", "blind"], above=70, digits=0)
out.check("and with the lenient scales", verdict["False"]["lenient", "blind"], below=10, digits=0)

# %% [markdown]
# The timid cheat has the smallest errors of all, and only its counts of matched and missed paths give it away. With the
# scales of one cell, the blind cheat is caught by its false paths. With the lenient scales nearly all its guesses find
# a partner, and only the size of its errors gives it away.
#
# So we always report counts and errors together, and we prefer the scales of one cell, under which "matched" really
# means found. Even then the blind cheat scores some matches: where true paths are crowded, a few matches are luck.
#
# ## Without the truth: the NMSE
#
# A real measurement comes with no list of true paths. We can still rebuild the measurement $y$ from the estimates, and
# ask what share of its power is left in the residual. That share is the NMSE:
#
# $$
# \mathrm{NMSE} = \frac{\| y - \sum_k \hat\alpha_k \, h(\hat\mu_k) \|^2}{\| y \|^2} .
# $$
#
# What should we hope for with $K$ paths? Suppose that we found the $K$ strongest exactly, and that the responses
# $h(\mu)$ of all paths were orthogonal and had equal norms. Powers would then simply add, and the residual would hold
# the power of the other paths:
#
# $$
# \mathrm{NMSE}_\mathrm{theory}(K) = \frac{\sum_{k > K} |\alpha_k|^2}{\sum_k |\alpha_k|^2} .
# $$
#
# The paper's Figure 5 shows this curve and the sorted gains, both averaged over ten locations. Here it is for our room.

# %%
gain_db, theory_db = paper.mean_curves_db([each.truth() for each in every_case], count=200)
K, xlabel, scene = np.arange(1, 201), "Paths K, strongest first", "the Q-D file" if qd_file else "the simulated room"
hundredth = {"the paper's text": (100, -paper.REPORTED_RANGE_DB)}
reported = {"the paper's text": (list(paper.REPORTED_NMSE_DB), list(paper.REPORTED_NMSE_DB.values()))}
left = Chart(xlabel, "Gain of path K over the first (dB)", lines={scene: (K, gain_db)}, points=hundredth)
right = Chart(xlabel, "Theoretical NMSE (dB)", lines={scene: (K, theory_db)}, points=reported)
caption = "(a) The normalised gain of the sorted true paths and (b) the theoretical NMSE with K of them, as powers "
caption += f"averaged over {len(every_case)} locations of {scene}. The circles are for the paper's own room."
out.figure(draw(left, right), "fig05_gain_and_nmse", caption)

# %% [markdown]
# (a) The gains fall steeply over the first few paths, and slowly after that. The circle shows that the hundredth path
# is weaker in the paper's room than in ours. (b) The first few paths hold most of the power, and after them each
# further path adds little. The two rooms agree at 20 paths. Beyond that, ours has more power in its weak diffuse paths,
# so the same number of paths explains less of it. An NMSE depends on the channel as much as on the estimator, and
# cannot be compared between channels.
#
# ### Break it: a better fit than the truth
#
# Let us compare SAGE's NMSE with what the 100 strongest *true* paths leave of the same measurement.

# %%
true_db = nmse_db(case.measurement().response, mpclib.respond(truth[:100], sounder, "narrowband"))
out.check("SAGE's NMSE minus that of 100 true paths", outcomes["SAGE"].nmse_db - true_db, "dB", below=-1)
left_db = outcomes["RiMAX, no cap"].residual_over_noise_db
out.check("the residual of RiMAX without a cap, over the noise", left_db, "dB", above=-1, below=1)

# %% [markdown]
# SAGE's 100 paths fit the measurement better than the 100 strongest true ones do. Each estimate has shifted a little,
# so as to absorb part of the weaker neighbours that are not on the list. A lower NMSE has been bought with an error in
# the parameters.
#
# So a good estimate has a low NMSE, but a low NMSE does not prove that an estimate is good. A better test is whether
# the residual has come down *to the noise*, as that of RiMAX without a cap has.
#
# ## How well could any estimator do?
#
# Imagine changing a path's delay very slightly. If the noise-free measurement changes by much more than the noise, an
# estimator can notice. If it changes by much less, none can. So the best possible accuracy depends on the *derivative*
# of the measurement with respect to the delay, compared with the noise.
#
# ### One element and one path
#
# Take a single element, so that the measurement is just $F$ tones across a band $W$:
#
# $$
# y(f) = \alpha \, e^{-j 2 \pi (f - f_c) \tau} + w(f) .
# $$
#
# [Notebook 7](07_rimax.ipynb) introduced the *Fisher information* $\mathcal{F}$, which says how sharply the likelihood
# falls off around the true value. In white noise of power $\sigma^2$ per sample, it is the energy of that derivative,
# times $2 / \sigma^2$. The derivative of each tone with respect to $\tau$ has the magnitude $2 \pi |f - f_c| |\alpha|$,
# and the mean of $(f - f_c)^2$ across the band is $W^2 / 12$. Hence
#
# $$
# \mathcal{F} = \frac{2}{\sigma^2} \sum_f (2 \pi)^2 (f - f_c)^2 |\alpha|^2
#   = 2 \, \mathrm{SNR} \, \frac{(2 \pi W)^2}{12} ,
# \qquad \mathrm{SNR} = \frac{F |\alpha|^2}{\sigma^2} .
# $$
#
# This SNR is that of the whole path, with all its samples summed. The *Cramér-Rao bound* says that an estimator which
# is *unbiased*, that is, right on average, has a variance of at least $1 / \mathcal{F}$
# (see [Kay (1993)](../docs/references.md) for the proof). For the standard deviation, that gives
#
# $$
# \operatorname{std}(\hat\tau) \ge \frac{1}{W} \cdot \frac{\sqrt{3 / 2}}{\pi \sqrt{\mathrm{SNR}}}
#   \approx \frac{0.39}{\sqrt{\mathrm{SNR}}} \text{ cells} .
# $$
#
# Resolution is thus no limit to accuracy. At an SNR of 40 dB, a lone path can be located to 1/250 of a cell. The same
# formula holds for an angle near broadside, in beamwidths, since the elements of an array play the part of the tones.


# %%
def bound_cells(snr_db: np.ndarray | float) -> np.ndarray:
    return np.sqrt(1.5) / np.pi / np.sqrt(10 ** (np.asarray(snr_db) / 10))


# %% [markdown]
# Can the bound be reached? The maximum-likelihood estimate of one path's delay is the peak of the matched filter, which
# for one element is an oversampled inverse FFT. It is so cheap that we can try it on a thousand draws of the noise.


# %%
def delay_errors_cells(snr_db: float, draws: int = 1000, tones: int = 32, oversampling: int = 128) -> np.ndarray:
    """The errors of the matched filter's peak, for a path at a delay of 0."""
    noise = complex_normal(np.random.default_rng(seed), (draws, tones))  # of power 1
    y = np.sqrt(10 ** (snr_db / 10) / tones) + noise
    peak = abs(np.fft.ifft(y, oversampling * tones)).argmax(axis=1)
    return np.fft.fftfreq(oversampling * tones, 1 / tones)[peak]  # each index, as a delay in cells


snrs_db = np.arange(0, 31, 2)
rms_cells = np.array([np.sqrt(np.mean(delay_errors_cells(snr_db) ** 2)) for snr_db in snrs_db])

# %%
plt.semilogy(snrs_db, rms_cells, label="the matched filter's peak")
plt.semilogy(snrs_db, bound_cells(snrs_db), "k--", label="the bound")
plt.gca().set(xlabel="SNR (dB)", ylabel="RMS delay error (cells)")
plt.legend()
plt.show()
over_bound = rms_cells / bound_cells(snrs_db)
out.check("RMS error over the bound, from 16 dB up", over_bound[snrs_db >= 16].mean(), above=0.9, below=1.1, digits=2)
out.check("the same at 10 dB", over_bound[snrs_db == 10][0], above=5, digits=0)

# %% [markdown]
# At a high SNR the root-mean-square (RMS) error lies on the bound, so there no unbiased estimator can beat the matched
# filter. Below about 14 dB it leaves the bound abruptly, which is called the *threshold effect*. Most errors are still
# small there. But now and then a peak of the noise is higher than the path's own, and the estimate lands anywhere at
# all. The bound knows only the shape of the true peak, so it cannot foresee these outliers. They are the reason why an
# estimator refuses peaks below the threshold $\eta$ of [notebook 5](05_clean.ipynb).
#
# ### Break it: a neighbour
#
# With more unknowns, the Fisher information is the matrix of notebook 7, and the bounds are the diagonal of its
# inverse. mpclib's `cramer_rao` computes them. We add a second, equally strong path from the same direction, and bring
# it closer and closer in delay. We divide the bound on the first path's delay by the bound for a lone path.

# %%
gaps, lone_ns = np.geomspace(0.05, 3, 40), cramer_rao(at_cells([0], [0]), sounder, "narrowband").delay_std_ns[0]
for name, turn in {"in phase": 1, "90° apart": 1j}.items():
    bounds = [cramer_rao(at_cells([0, gap], [0, 0]).scaled([1, turn]), sounder, "narrowband") for gap in gaps]
    plt.loglog(gaps, [bound.delay_std_ns[0] / lone_ns for bound in bounds], label=name)
plt.gca().set(xlabel="Gap between the two delays (cells)", ylabel="Factor on the bound")
plt.legend()
plt.show()

# %% [markdown]
# Beyond a cell or two, the neighbour hardly matters. Closer in, the two responses become alike, so that a change in one
# path can be undone by a change in the other. The Fisher matrix is then nearly singular, and the bound rises steeply.
# How steeply depends on the phase between the two amplitudes. Of the two cases drawn, the paths that are in phase are
# the harder one, because their sum looks most like a single path between them.
#
# This is what resolution means for an estimator. Paths closer than a cell can be separated, but only at a higher SNR.
# The bound falls with $\sqrt{\mathrm{SNR}}$, so it takes 20 dB to make up for each factor of 10 in this plot.
#
# ## Can we believe the error bars?
#
# The bound is useful even without a ground truth. Evaluated at the *estimated* paths, it gives each of them a standard
# deviation, or *error bar*. Fields such as `delay_std_ns` start from this bound. mpclib's RiMAX then widens some of
# them, and this section shows why it must. The stored estimates that we test here have the bare bounds.
#
# An error bar is a promise: if the errors are Gaussian, 68% of them lie within one standard deviation, and 95% within
# two. The share that really does is called the *coverage*, and in a simulation we can measure it. We take RiMAX's
# uncapped estimate of the first location, and count the matched paths whose delay lies within two standard deviations.
# The last three columns sort them by their number of *neighbours*, the other detectable true paths within one cell.
# Beside the paper's finest and coarsest sounders we try a small one, of a common size.


# %%
def within_a_cell(paths: Paths, k: int, sounder: mpclib.Sounder) -> np.ndarray:
    u = direction(paths.azimuth_deg, paths.elevation_deg)
    beams = np.rad2deg(np.arccos((u @ u[k]).clip(-1, 1))) / sounder.beamwidth_deg
    return np.hypot(beams, (paths.delay_ns - paths.delay_ns[k]) / sounder.delay_resolution_ns) < 1


rows = []
for each, stored in sweep(coverage_plan(), out.data, out.stored).items():
    true, array, estimate = each.truth()[each.detectable()], each.sounder(), stored["RiMAX, no cap"].paths
    pairs = associate(true, estimate, array)
    neighbours = np.array([np.sum(within_a_cell(true, k, array)) - 1 for k in pairs.truth_index])
    covered = abs(pairs.errors["delay_ns"]) < 2 * estimate.delay_std_ns[pairs.estimate_index]
    classes = [covered[neighbours == 0], covered[(neighbours > 0) & (neighbours < 4)], covered[neighbours >= 4]]
    rows.append([each.label, 100 * covered.mean(), *(f"{one.sum()} of {len(one)}" for one in classes)])

# %%
out.table(pd.DataFrame(rows, columns=["Sounder", "Coverage (%)", "No neighbour", "1 to 3", "4 or more"]), formats=".0f")
out.check("coverage at 35 x 35", rows[0][1], "%", above=88, below=99.5, digits=0)
out.check("at 8 x 8", rows[2][1], "%", below=60, digits=0)

# %% [markdown]
# The large array keeps the promise. The smaller ones do not, although the estimator and the room are the same. To see
# why, read along a row, and pass over any entry with only a handful of paths. Paths with more neighbours are covered
# less often. The bound assumes that the model is *complete*, so that every path is on the list and the residual is
# nothing but noise. Where many true paths share one cell, one estimate often stands for several of them. The missing
# neighbours pull the estimate aside, and the bound knows nothing of them. On a crowded sounder even a path with a cell
# to itself is not safe, because it lies in the sidelobes of all the others.
#
# So believe the bare bound only if two conditions hold. The paths must be mostly a cell or more apart. And the residual
# must be what the estimator assumed. In white noise that means a residual at the noise. With
# [dense multipath](08_dense.ipynb) it means that the *whitened* residual looks like white noise of power 1.
#
# You can test both conditions without a ground truth, and mpclib adds a sentence to `Estimate.warnings` if either
# fails. For crowded paths it does more: [notebook 18](18_trust.ipynb) learns from simulations how far to widen their
# error bars.
#
# ## What we learnt
#
# - Errors need an association, and an association needs scales and an unmatched cost. State them, and always give the
#   matched, missed and false counts beside the errors.
# - The NMSE needs no ground truth, but a wrong set of paths can have a lower NMSE than the right one. Compare the
#   residual with the noise.
# - A lone path can be located to $0.39 / \sqrt{\mathrm{SNR}}$ cells, unless the SNR is so low that the threshold effect
#   sets in.
# - A close neighbour raises the bound if it is found, and makes the error bars too small if it is missed.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** Write the greedy rule: take the cheapest pair, strike out its row and column, and repeat. It failed on
# the toy. Does it matter for SAGE's estimate of the room?
#
# <details><summary>Answer</summary>
#
# Hardly. On the toy it finds one pair in place of two, but in the room it loses next to nothing. Most estimates
# there are far closer to one true path than to any other. The choice of the scales matters much more.
#
# ```python
# def greedy_count(costs):
#     costs, count = costs.copy(), 0
#     while costs.min() < 1:
#         row, column = np.unravel_index(costs.argmin(), costs.shape)
#         costs[row], costs[:, column], count = np.inf, np.inf, count + 1
#     return count
#
# out.check("greedy pairs in the toy", greedy_count(cost(toy_truth, toy_found)), above=0, below=2, digits=0)
# lost = len(pair_up(cost(truth, found))[0]) - greedy_count(cost(truth, found))
# out.check("pairs that it loses in the room", lost, below=3, digits=0)
# ```
#
# </details>

# %%
out.check_answers()

# %% [markdown]
# Next: [the comparison](12_comparison.ipynb), which applies these metrics to all three estimators.
