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
# # 9. Metrics
#
# **How good is an estimate?**
#
# An estimator hands you a hundred paths. The simulated room had some 450. Two students compare the lists: one reports
# a median error of a hundredth of a degree, the other of several degrees, and neither has miscalculated. They only
# disagreed on which estimate belongs to which path, and on what to do with the rest.
#
# So a metric needs as much care as an estimator. We build three, and try to fool each:
#
# | Metric | It needs | It answers |
# |---|---|---|
# | errors after **association** | the true paths | Which paths were found, and how exactly? |
# | the **NMSE** | only the measurement | How much of the measurement is explained? |
# | the **Cramér-Rao bound** | only the model | How well could anyone do? |

# %% tags=["parameters"]
output_dir = None
pdf = False
size = 17
bandwidth_ghz = 1.0
seed = 0
locations = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]  # Figure 5 averages over them; the rest uses the first
qd_file = None  # a NIST Q-D file, whose links then replace the generated room's locations

# %%
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

import mpclib
from mpclib import Options, Paths
from mpclib.evaluation import Association, Scales, associate, cramer_rao, empirical_scales, theoretical_nmse_db
from mpclib.model.geometry import direction
from mpclib.model.paths import to_db
from mpclib.model.synthesis import path_snr_db
from mpclib.plots.charts import Chart, draw
from mpclib.plots.comparison import pairing_figure
from mpclib.study import paper
from mpclib.study.outputs import Outputs
from mpclib.study.sweep import sweep
from mpclib.study.sweep_cases import UNCAPPED, cases

out = Outputs(output_dir, pdf)
every_case = cases(locations, size, bandwidth_ghz, seed, qd_file)
as_committed = every_case == cases(size=17, bandwidth_ghz=1.0)  # the claims in the text are checked for these

case = every_case[0]
sounder, truth, detectable = case.sounder(), case.truth(), case.detectable()
outcomes = sweep([case], out.data, out.stored)[case]  # stored estimates; computed if there are none for this case

# %% [markdown]
# ## Which estimate goes with which path?
#
# We need a distance between a true path and an estimate, and so a way to add degrees to nanoseconds and decibels.
# The paper divides each error by a **scale** $s$, and adds the squares:
#
# $$ C = \left(\frac{\arccos(u \cdot \hat{u})}{s_\text{angle}}\right)^2
#      + \left(\frac{\tau - \hat\tau}{s_\text{delay}}\right)^2
#      + \left(\frac{20 \log_{10} |\alpha / \hat\alpha|}{s_\text{gain}}\right)^2 . $$
#
# A hat marks the estimate, and $u$ is the unit vector towards the source. The arc between the two vectors
# knows that 359° is next to 0°, and that azimuth means little near the zenith. Delays wrap too, at the sounder's
# window. As scales we take one beamwidth, one delay cell $1 / W$, and 6 dB, so that $C < 1$ means "within the
# resolution".

# %%
cell = Scales(sounder.beamwidth_deg, sounder.delay_resolution_ns, gain_db=6.0)


def cost(truth: Paths, found: Paths) -> np.ndarray:
    """C for every true path (rows) and every estimate (columns)."""
    u, u_hat = (direction(paths.azimuth_deg, paths.elevation_deg) for paths in (truth, found))
    arc_deg = np.rad2deg(np.arccos((u @ u_hat.T).clip(-1, 1)))
    half_ns = sounder.window_ns / 2
    delay_ns = (truth.delay_ns[:, None] - found.delay_ns + half_ns) % sounder.window_ns - half_ns
    gain_db = truth.gain_db[:, None] - found.gain_db
    return (arc_deg / cell.angle_deg) ** 2 + (delay_ns / cell.delay_ns) ** 2 + (gain_db / cell.gain_db) ** 2


def at_cells(delay: list[float], azimuth: list[float]) -> Paths:
    """Equally strong paths, placed in units of the resolution."""
    return Paths.from_db(20 + cell.delay_ns * np.array(delay), 90 + cell.angle_deg * np.array(azimuth), 0, -80)


toy_truth, toy_found = at_cells([0, 0.7, 2.4], [0, 0.1, 0.6]), at_cells([0.45, 1.2, 1.5], [0.15, 0.0, -0.8])
print(cost(toy_truth, toy_found).round(2))

# %% [markdown]
# Here are three true paths (rows) and three estimates (columns). Try the obvious rules on them.
#
# - *Give each true path its nearest estimate.* The first two both take the first estimate, so one guess is paid twice.
# - *Take the cheapest pair, strike out its row and column, and repeat.* The second path takes the first estimate, for
#   0.07, and leaves the first path nothing within the resolution. Yet both could have had a good partner.
#
# We want the one-to-one pairing with the least *total* cost. That is the assignment problem, and the **Hungarian
# algorithm** solves it exactly without trying all permutations. One thing is still missing: it pairs everybody, even
# the third path, which was plainly not found. So we offer a way out. Leaving a path and an estimate both single costs
# a fixed **unmatched cost** $C_\text{um}$. No dearer pair is then worth keeping, so we can clip the costs there,
# solve, and drop the clipped pairs.


# %%
def pair_up(costs: np.ndarray, unmatched_cost: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the columns of the pairs."""
    rows, columns = linear_sum_assignment(np.minimum(costs, unmatched_cost))
    kept = costs[rows, columns] < unmatched_cost
    return rows[kept], columns[kept]


found = outcomes["SAGE"].paths  # now in earnest: 100 estimates of the room
pairs = associate(truth, found, sounder, detectable=detectable)
assert np.array_equal(pair_up(cost(truth, found)), (pairs.truth_index, pairs.estimate_index))

toy = {f"Unmatched cost {c}": (toy_found, associate(toy_truth, toy_found, sounder, unmatched_cost=c)) for c in (1, 10)}
assert [result.matched for _, result in toy.values()] == [2, 3]
corners = at_cells([-0.3, 2.7], [-1, 0.8])
out.figure(pairing_figure(toy_truth, toy, tuple(corners.delay_ns), tuple(corners.azimuth_deg)))

# %% [markdown]
# In (a) two pairs are **matched**. The true path that is left over is **missed**, and the estimate that is left over
# is **false**. In (b) the way out is too dear, and the same estimate scores three matches, one of them with a huge
# error. (Of the room's paths, we count as missed only the **detectable** ones, with an SNR above 15 dB. Nobody can be
# blamed for the others.)
#
# ### The errors depend on the referee
#
# Errors are measured on the matched pairs. A few are always far larger than the rest, so we quote percentiles, not
# means: the 50% error is the one that half of the pairs stay within. Let us keep the estimates fixed, and change only
# the unmatched cost.

# %%
unmatched_costs = np.logspace(-3, 2, 21)
judged = {
    name: [associate(truth, outcomes[name].paths, sounder, unmatched_cost=c) for c in unmatched_costs]
    for name in ("CLEAN", "SAGE", "RiMAX")
}
matched = {name: (unmatched_costs, [one.matched for one in row]) for name, row in judged.items()}
error_charts = [
    Chart(
        "Unmatched cost",
        f"{percent}% angle error (deg)",
        lines={
            name: (unmatched_costs, [one.percentile(percent)["angle_deg"] for one in row])
            for name, row in judged.items()
        },
        log="xy",
        ylim=(0.01, 30),
        legend=None,
    )
    for percent in (50, 90)
]
out.figure(draw(Chart("Unmatched cost", "Matched paths", lines=matched, log="x"), *error_charts))

# %% [markdown]
# A strict referee admits only the best pairs, and reports small errors. A lenient one admits the false paths too, and
# the 90% error grows with them. The median is steadier, once most paths are in. **An error means nothing without the
# number of matched paths beside it.**
#
# The paper does not state its unmatched cost. Its scales are "the empirical standard deviations" of the three errors,
# but it does not say over which pairs. Before the pairing exists, the natural reading is over *all* of them:

# %%
loose = empirical_scales(truth[detectable], found, sounder.window_ns)
for name, scales in (("the resolution", cell), ("over all pairs", loose)):
    print(f"{name}: {scales.angle_deg:.1f} deg, {scales.delay_ns:.1f} ns, {scales.gain_db:.1f} dB")

# %% [markdown]
# Those scales measure the room, not the sounder, and they are very lenient.
#
# ### Break it: two cheats
#
# The *timid* cheat runs SAGE, but hands in only its ten strongest paths. The *blind* cheat never looks at the
# measurement. It knows roughly where the clusters are, and hands in the 100 strongest true paths, each displaced at
# random by about two resolution cells. A good metric must expose both.

# %%
rng = np.random.default_rng(seed)
top = truth[:100]
shift = rng.normal(0, 2, (3, len(top))) * [[cell.delay_ns], [cell.angle_deg], [cell.angle_deg]]
blind = Paths(
    top.delay_ns + shift[0], top.azimuth_deg + shift[1], (top.elevation_deg + shift[2]).clip(-90, 90), top.amplitude
)


def report(pairs: Association) -> dict[str, float]:
    median = pairs.percentile(50)
    counts = {"Matched": pairs.matched, "Missed": pairs.missed, "False": pairs.false}
    return counts | {"50% angle (deg)": median["angle_deg"], "50% delay (ns)": median["delay_ns"]}


entries = {"SAGE": found, "timid": found[:10], "blind": blind}
verdicts = {
    (ruler, name): report(associate(truth, paths, sounder, scales=scales, detectable=detectable))
    for ruler, scales in (("the resolution", cell), ("over all pairs", loose))
    for name, paths in entries.items()
}
out.table(pd.DataFrame([{"Scales": s, "Entry": e} | row for (s, e), row in verdicts.items()]), formats=".2f")
if as_committed:
    assert (
        verdicts["the resolution", "timid"]["50% angle (deg)"] < verdicts["the resolution", "SAGE"]["50% angle (deg)"]
    )
    assert verdicts["the resolution", "blind"]["False"] > 70 and verdicts["over all pairs", "blind"]["False"] < 10

# %% [markdown]
# The timid cheat has the smallest errors of all, and only the counts give it away. The blind one is caught by the
# resolution scales, as mostly false paths. Under the lenient scales nearly all its guesses find a partner, and only the
# errors give it away. So we always report both, and prefer the resolution scales: under them, "matched" means found.
# Note that even then the blind cheat scores a few matches. In a crowded cluster, some are luck.
#
# ## Without the truth: the NMSE
#
# A real measurement comes with no list of true paths. What we can still do is rebuild the measurement from the
# estimates, and see what share of its power is left. That is the **normalised mean-square error**:
#
# $$ \text{NMSE} = \frac{\| y - \sum_k \hat\alpha_k \, h(\hat\mu_k) \|^2}{\| y \|^2}. $$
#
# What should we hope for with $K$ paths? Suppose that we found the $K$ strongest exactly, and that all signatures
# $h(\mu)$ were orthogonal and equally long. The residual would then hold just the power of the other paths:
#
# $$ \text{NMSE}_\text{theory}(K) = \frac{\sum_{k > K} |\alpha_k|^2}{\sum_k |\alpha_k|^2}. $$

# %%
power = np.sort(abs(truth.amplitude) ** 2)[::-1]
left_over = np.array([power[count:].sum() for count in range(len(power))]) / power.sum()
assert np.allclose(to_db(left_over), theoretical_nmse_db(truth)[:-1])

counts = np.arange(1, 201)
gain_db, nmse_db = paper.mean_curves_db([one.truth() for one in every_case], len(counts))
scene = "the Q-D file" if qd_file else "the simulated room"
out.figure(
    draw(
        Chart(
            "Paths K, strongest first",
            "Gain of path K over the first (dB)",
            lines={scene: (counts, gain_db)},
            points={"the paper's text": ([100], [-paper.REPORTED_RANGE_DB])},
        ),
        Chart(
            "Paths K, strongest first",
            "Theoretical NMSE (dB)",
            lines={scene: (counts, nmse_db)},
            points={"the paper's text": tuple(zip(*paper.REPORTED_NMSE_DB.items(), strict=True))},
        ),
    ),
    "fig05_gain_and_nmse",
    f"(a) The normalised gain of the sorted true paths and (b) the theoretical NMSE with K of them, as powers averaged "
    f"over {len(every_case)} locations of {scene}. The circles are the values in the paper's text, for its own room.",
)
print(f"100 paths span {-gain_db[99]:.0f} dB, and leave an NMSE of {nmse_db[99]:.0f} dB")
assert not as_committed or (
    abs(nmse_db[19] - paper.REPORTED_NMSE_DB[20]) < 1 and nmse_db[69] > paper.REPORTED_NMSE_DB[70] + 5
)

# %% [markdown]
# This is the paper's Figure 5, for our room. The first few paths take most of the power; after that, each further one
# buys little. The two rooms agree at 20 paths, but ours has a heavier tail of diffuse paths, so the same count explains
# less of it. An NMSE is a property of the channel as much as of the estimator, and does not compare across channels.
#
# Now for the NMSE of real estimates of the first location, beside what the true paths themselves would leave.

# %%
measurement = case.measurement()
y = measurement.response


def nmse_of(paths: Paths) -> float:
    return to_db(np.sum(abs(y - mpclib.respond(paths, sounder, "narrowband")) ** 2) / np.sum(abs(y) ** 2))


some = np.array([1, 2, 5, 10, 20, 40, 70, 100, 150, 200, 250, 300, 350])
noise_db = to_db(sounder.noise_power / np.mean(abs(y) ** 2))
estimates = {name: ([len(one.paths)], [one.nmse_db]) for name, one in outcomes.items() if name != UNCAPPED}
estimates["no cap on RiMAX"] = ([len(outcomes[UNCAPPED].paths)], [outcomes[UNCAPPED].nmse_db])
out.figure(
    draw(
        Chart(
            "Paths K",
            "NMSE (dB)",
            lines={"the K strongest true paths": (some, [nmse_of(truth[:count]) for count in some])},
            guides={"theory": (np.arange(len(truth)), to_db(left_over)), "the noise": ([0, 350], [noise_db] * 2)},
            points=estimates,
            xlim=(0, 350),
            ylim=(noise_db - 8, 0),
        ),
        height_in=3.2,
    )
)
assert not as_committed or (outcomes["SAGE"].nmse_db < nmse_of(top) and abs(outcomes[UNCAPPED].nmse_db - noise_db) < 1)

# %% [markdown]
# The true paths follow the theory until they reach the noise, which no list of paths should explain. RiMAX without a
# cap on its paths ends there, as it should. But look at $K = 100$: SAGE lies *below* the curve. Its paths fit
# the measurement better than the 100 true ones do, because each has shifted a little to absorb its unlisted neighbours.
#
# ### Break it: a fine fit of the wrong thing
#
# Take two paths a quarter of a cell apart, and allow the estimator only one.

# %%
twins = at_cells([0, 0.25], [0, 0])
single = mpclib.sage(mpclib.simulate(twins, sounder, "narrowband", seed=seed), Options(model="narrowband", max_paths=1))
print(f"NMSE {single.nmse_db:.0f} dB, with a gain of {single.paths.gain_db[0]:.0f} dB where each true one is -80 dB")
assert single.nmse_db < -25 and single.paths.gain_db[0] > -75

# %% [markdown]
# More than 99.7% of the power is explained, by a path that does not exist. A low NMSE is necessary, but not
# sufficient. The sharper question is whether the residual has come down *to the noise*, and every estimate answers it
# in `residual_over_noise_db`.
#
# ## How well could anyone do?
#
# Imagine nudging a path's delay. If the measurement changes by much more than the noise, we will notice; if by much
# less, no method can. The **Cramér-Rao bound** makes this exact, with the tools that
# [RiMAX](07_rimax.ipynb) used for its steps. Collect the real unknowns of all paths in a vector,
# and let each column of the **Jacobian** $J$ be the derivative of the noise-free measurement by one of them. In white
# Gaussian noise of power $\sigma^2$ per sample, the covariance of any unbiased estimate is at least the inverse of the
# **Fisher matrix**
#
# $$ \frac{2}{\sigma^2} \operatorname{Re} \left( J^H J \right). $$
#
# For one path's delay we can do it by hand. The derivative of $\alpha h$ by $\tau$ is $-j 2 \pi (f - f_c) \, \alpha h$.
# Across a band $W$, the mean of $(f - f_c)^2$ is $W^2 / 12$. With $\text{SNR} = \|\alpha h\|^2 / \sigma^2$, the Fisher
# entry is $2 \, \text{SNR} \, (2 \pi W)^2 / 12$, and so
#
# $$ \text{std}(\hat\tau) \ge \frac{1}{W} \cdot \frac{\sqrt{3 / 2}}{\pi \sqrt{\text{SNR}}}
#    \approx \frac{0.39 \text{ cells}}{\sqrt{\text{SNR}}}. $$
#
# The same holds for an angle, in beamwidths. Resolution is no limit to accuracy: at an SNR of 40 dB, a lone path can
# be placed to 1/250 of a cell. We check the formula against the matrix, and both against mpclib, on a small sounder.

# %%
small = mpclib.planar_sounder(8, 0.32, rotation_deg=[0])
unknowns = np.array([31.3, 12.0, 7.0, -100.0, 40.0])  # delay, azimuth, elevation, gain and phase of one path


def noise_free(unknowns: np.ndarray) -> np.ndarray:
    return mpclib.respond(Paths.from_db(*unknowns), small, "narrowband").ravel()


jacobian = np.transpose([noise_free(unknowns + step) - noise_free(unknowns - step) for step in 1e-4 * np.eye(5)]) / 2e-4
fisher = 2 / small.noise_power * (jacobian.conj().T @ jacobian).real
deviations = np.sqrt(np.diag(np.linalg.inv(fisher)))

lone = Paths.from_db(*unknowns)
bound, snr_db = cramer_rao(lone, small, "narrowband"), path_snr_db(lone, small)[0]
assert np.allclose(
    deviations[:4],
    np.ravel([bound.delay_std_ns, bound.azimuth_std_deg, bound.elevation_std_deg, bound.gain_std_db]),
    rtol=1e-4,
)
by_hand_ns = small.delay_resolution_ns * np.sqrt(1.5) / np.pi / 10 ** (snr_db / 20)
print(f"at an SNR of {snr_db:.0f} dB: {by_hand_ns:.4f} ns by hand, {deviations[0]:.4f} ns from the matrix")

# %% [markdown]
# Do our estimators get there? We give them that path at several SNRs, each time with fresh noise and at a slightly
# different place, and take the root-mean-square (RMS) error.

# %%
options = Options(model="narrowband", max_paths=1)
runs = {
    "CLEAN, on a grid": (mpclib.clean, replace(options, local_grid=8)),
    "SAGE": (mpclib.sage, options),
    "RiMAX": (mpclib.rimax, options),
}
snrs_db, draws = np.array([20, 30, 40, 50]), 20
errors = np.zeros((len(runs), 2, len(snrs_db), draws))  # estimator, delay or azimuth, SNR, draw
covered = []
for level, trial in np.ndindex(len(snrs_db), draws):
    path = Paths.from_db(*unknowns[:3] + rng.uniform(-1.5, 1.5, 3), unknowns[3] + snrs_db[level] - snr_db)
    noisy = mpclib.simulate(path, small, "narrowband", seed=rng)
    for index, (estimator, settings) in enumerate(runs.values()):
        guess = estimator(noisy, settings).paths
        errors[index, :, level, trial] = (
            guess.delay_ns[0] - path.delay_ns[0],
            guess.azimuth_deg[0] - path.azimuth_deg[0],
        )
    covered.append(abs(errors[-1, :, level, trial]) < 2 * np.ravel([guess.delay_std_ns, guess.azimuth_std_deg]))

rms = np.sqrt(np.mean(errors**2, axis=-1))
bounds = deviations[:2, None] * 10 ** ((snr_db - snrs_db) / 20)
charts = [
    Chart(
        "SNR (dB)",
        label,
        guides={"the bound": (snrs_db, bounds[which])},
        points={name: (snrs_db, rms[index, which]) for index, name in enumerate(runs)},
        log="y",
    )
    for which, label in enumerate(["RMS delay error (ns)", "RMS azimuth error (deg)"])
]
out.figure(draw(*charts))
assert abs(np.mean(rms[1:] / bounds) - 1) < 0.2 and (rms[0, :, -1] > 5 * bounds[:, -1]).all()
assert 0.9 < np.mean(covered) < 0.99

# %% [markdown]
# SAGE and RiMAX sit on the bound, within the scatter of 20 draws. For one path there is nothing left to
# improve. CLEAN on the paper's grid, of eight points per cell, stops improving once the noise error is smaller than the
# rounding to that grid.
#
# The bound is useful without any truth, too: evaluate it at the *estimated* paths, and it gives their error bars. That
# is where the `_std_` fields of an estimate come from. The last assertion checks them: about 95% of RiMAX's errors lie
# within two of its own standard deviations.
#
# ### Break it: a neighbour
#
# Add a second, equally strong path from the same direction, and bring it closer.

# %%
gaps = np.geomspace(0.05, 3, 40)
curves = {}
for name, phase_deg in (("in phase", 0), ("90° apart", 90)):
    close = [
        Paths.from_db(31.3 + np.array([0, gap]) * small.delay_resolution_ns, 12, 7, -100, [0, phase_deg])
        for gap in gaps
    ]
    curves[name] = (gaps, [cramer_rao(two, small, "narrowband").delay_std_ns[0] / deviations[0] for two in close])
out.figure(draw(Chart("Gap between the two delays (cells)", "Bound, over that of a lone path", lines=curves, log="xy")))
assert all(ratio[0] > 10 and ratio[-1] < 1.2 for _, ratio in curves.values())

# %% [markdown]
# Beyond a cell or two, the neighbour hardly matters. Closer in, the two signatures become alike, the Fisher matrix
# becomes nearly singular, and the bound soars. This is what resolution really means: not a wall, but the distance below
# which separating two paths must be paid for with SNR, a factor of 10 in this plot costing 20 dB. And the bound assumes
# that the model is *complete*. A neighbour that the estimator has not found pulls the estimate aside by an amount that
# no SNR reduces, and that no error bar shows.
#
# ## What we learnt
#
# - Errors need a pairing, and the pairing needs scales and an unmatched cost. State them, and always give the matched,
#   missed and false counts beside the errors.
# - The NMSE needs no truth, but a wrong set of paths can have a lower NMSE than the right one. Compare the residual
#   with the noise.
# - A lone path can be placed to $0.39 / \sqrt{\text{SNR}}$ cells, and SAGE and RiMAX achieve that.
# - In a room, neighbours limit the accuracy long before noise does. [The comparison](10_comparison.ipynb) shows how.
#
# ## Things to try
#
# 1. Set `size = 35`. The cells shrink. Does the blind cheat get more lucky matches, or fewer?
# 2. Give `twins` opposite phases, with `twins.scaled([1, -1])`. What happens to the NMSE of the single path, and why?
# 3. Simulate `lone` at an SNR of 5 dB, and estimate it. The bound promises a fifth of a cell, yet the estimators
#    return no path. Why are they right to refuse? (How high is the highest of 2,048 cells of pure noise?)
#
# Next: [the comparison](10_comparison.ipynb).
