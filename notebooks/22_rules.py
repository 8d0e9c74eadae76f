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
# # 22. The paper's regions and rules
#
# **How does the paper's loop decide where to look, what to believe, and when to stop?**
#
# This notebook is an appendix, which continues [notebook 9](09_multi_fov.ipynb). Our own estimators search everywhere,
# and keep a path if it stands out from the background. The paper's loop is more guarded. mpclib has all of its parts,
# but leaves most of them off, so you need this notebook only to follow the paper closely or to choose those options.

# %% tags=["parameters"]
output_dir = None
pdf = False
size = 35
bandwidth_ghz = 1.0
locations = [1]  # of the receiver in the room; this notebook shows the first
seed = 0
peak_threshold_db = 15.0

# %%
from collections import Counter
from collections.abc import Callable
from itertools import product

import numpy as np
import pandas as pd

import mpclib
from mpclib.model.geometry import wrap_centred
from mpclib.model.paths import to_db
from mpclib.operators.beamspace import power_profile
from mpclib.scenes import room_paths
from mpclib.study.figures import orientations
from mpclib.study.figures.diagrams import loop_flow
from mpclib.study.lesson import Lesson
from mpclib.study.reuse import reuse

out = Lesson("22_rules", globals())

# %% [markdown]
# ## The paper's loop
#
# The paper runs all three estimators in one loop. They differ in how they refine the paths: CLEAN only solves for the
# amplitudes, SAGE moves the paths one by one, and RiMAX moves them together and also fits the dense multipath.

# %%
out.figure(loop_flow())

# %% [markdown]
# Three things in this diagram are new: the search regions, the rules that can reject a peak, and the ways to stop. We
# write each of them out, and then the loop. From notebook 9 we take the small array with its orientations `rho` and its
# resolution `cell`, the stacked response `h`, the search `profile`, and the scene of four paths from all sides.

# %%
nb5, nb6, nb7, nb9 = map(reuse, ["05_clean", "06_sage", "07_rimax", "09_multi_fov"])
h, profile, cell, rho, noise_power = nb9.h, nb9.profile, nb9.cell, nb9.rho, nb9.noise_power
y, true_mus = nb9.y, nb9.true_mus

# %% [markdown]
# ### Search regions
#
# Searching the whole sphere finely in every round is costly, so the paper first decides where to look. It reduces the
# power profile to three curves: one against azimuth, one against elevation and one against delay. Each curve is the
# profile's average over the other two parameters. On each curve it keeps the peaks that are within the *peak threshold*
# of the highest one, for which it suggests 15 to 20 dB.


# %%
def peaks_of(curve: np.ndarray, threshold_db: float) -> np.ndarray:
    """The indices of the local maxima that are within the threshold of the highest."""
    is_peak = (curve > np.roll(curve, 1)) & (curve >= np.roll(curve, -1))
    return np.flatnonzero(is_peak & (to_db(curve / curve.max()) > -threshold_db))


# %% [markdown]
# Every combination of one azimuth, one elevation and one delay from these lists could be a path. Most combinations are
# empty, because they mix the azimuth of one path with the delay of another. So we look up each combination in the
# three-dimensional profile, and keep only those within the peak threshold of the highest. The neighbourhoods of the
# remaining ones are the *search regions*.


# %%
def search_regions(power: np.ndarray, threshold_db: float) -> list[tuple]:
    """The centres of the regions, strongest first, as indices into the profile `power`."""
    peaks = [peaks_of(power.mean(axis=others), threshold_db) for others in ((1, 2), (0, 2), (0, 1))]
    combinations = sorted(product(*peaks), key=lambda index: -power[index])
    return [index for index in combinations if to_db(power[index] / power[combinations[0]]) > -threshold_db]


# %% [markdown]
# The highest point within a region is the *candidate* for the next path. We let a region reach one cell from its centre
# along each axis, which is four points of our grid.


# %%
def candidate(power: np.ndarray, centre: tuple) -> np.ndarray:
    near = [np.arange(index - 4, index + 5) % count for index, count in zip(centre, power.shape, strict=True)]
    t, az, el = max(product(*near), key=lambda index: power[index])
    return np.array([nb9.delays[t], nb9.azimuths[az], nb9.elevations[el]])


# %%
power = profile(y)
first = [candidate(power, centre) for centre in search_regions(power, threshold_db=15)]
out.table(pd.DataFrame(first, columns=["Delay (ns)", "Azimuth (deg)", "Elevation (deg)"]), formats=".1f")

# %% [markdown]
# These are the candidates at the start. The first three are the three strongest paths, at 72°, 205° and 321°. The
# others are sidelobes and mirror images of the strongest, and the fourth path has no region yet. A region is used up
# once its candidate has been rejected. When all of them are, the loop computes new regions from the residual, and the
# weaker paths get their turn.
#
# ## Four reasons to reject a candidate
#
# The highest point of a region is not always a path, so the paper has four rules that can reject it. We write each as a
# function that returns `True` to reject. They all take the same arguments: the candidate `mu`, the residual `r`, and
# the parameters `mus` and amplitudes `alpha` of the paths that have been accepted so far.
#
# ### Rule 1: power
#
# A candidate must stand out from the noise. The paper gives no number for this, so we use the threshold $\eta$ of
# [notebook 5](05_clean.ipynb). The rule can also demand that a candidate is no more than so many decibels below the
# strongest path. We call that limit the *dynamic range*, and the paper calls it the detection threshold. It suits a
# sounder whose response is not exactly known, where subtracting a strong path leaves a remnant in proportion to that
# path, however low the noise is.


# %%
def amplitude(mu: np.ndarray, r: np.ndarray) -> complex:
    return np.vdot(h(mu), r) / np.linalg.norm(h(mu)) ** 2


def too_weak(mu: np.ndarray, r: np.ndarray, mus: np.ndarray, alpha: np.ndarray, range_db: float = 60) -> bool:
    power = abs(amplitude(mu, r)) ** 2
    in_noise = power * np.linalg.norm(h(mu)) ** 2 < nb5.threshold(len(r)) * noise_power
    return in_noise or power < np.max(abs(alpha) ** 2, initial=0) / 10 ** (range_db / 10)


# %% [markdown]
# ### Rule 2: closeness
#
# A candidate is rejected if it lies within half a cell of an accepted path, in delay, azimuth and elevation at once.


# %%
def too_close(mu: np.ndarray, r: np.ndarray, mus: np.ndarray, alpha: np.ndarray) -> bool:
    apart = abs(wrap_centred(mus - mu, np.array([nb9.small.window_ns, 360, 360])))  # 359° is 2° from 1°
    return np.any(np.all(apart < cell / 2, axis=1))


# %% [markdown]
# The reason is that two nearly equal responses make the Gram matrix $H^\mathsf{H} H$ of notebook 5 nearly singular.
# Least squares can then imitate a small flaw in the data by the *difference* of two huge paths. The rule prevents such
# nonsense. Its price is that it also forbids true pairs within half a cell, which [RiMAX](07_rimax.ipynb) can separate.
# For that reason mpclib leaves it off, and has a prior on the amplitudes instead, as [our program](10_program.ipynb)
# has.
#
# ### Rule 3: field of view
#
# The element's pattern predicts how the power of a path is shared among the orientations: the one that faces it should
# receive the most. We write $s_m$ for the share that orientation $m$ should receive. We can also measure a share
# $\hat s_m$, by applying the matched filter to that orientation's part $r_m$ of the residual:
#
# $$
# s_m \propto \lVert h_m(\mu) \rVert^2 , \qquad
# \hat s_m \propto \frac{\lvert h_m(\mu)^\mathsf{H} r_m \rvert^2}{\lVert h_m(\mu) \rVert^2} ,
# $$
#
# where each set of three is scaled to add up to 1.


# %%
def expected_shares(mu: np.ndarray) -> np.ndarray:
    energy = np.sum(abs(h(mu).reshape(3, -1)) ** 2, axis=1)
    return energy / energy.sum()


def measured_shares(mu: np.ndarray, r: np.ndarray) -> np.ndarray:
    h_m, r_m = h(mu).reshape(3, -1), r.reshape(3, -1)
    power = abs(np.sum(h_m.conj() * r_m, axis=1)) ** 2 / np.sum(abs(h_m) ** 2, axis=1)
    return power / power.sum()


# %% [markdown]
# The candidate has three rivals, which are its mirror images in the three orientations. If the measured shares are
# closer to what a rival predicts than to what the candidate predicts, the candidate is rejected. To say how close two
# sets of shares are, the paper suggests the divergence of [Kullback and Leibler (1951)](../docs/references.md),
#
# $$
# D_\mathrm{KL}(\hat s, s) = \sum_m \hat s_m \ln \frac{\hat s_m}{s_m} ,
# $$
#
# which is zero if the two sets are equal, and positive otherwise. We add one thing to the paper's rule: the rival must
# win by a small margin. A path in the plane of an array is its own mirror image, and without a margin, rounding would
# decide that tie.


# %%
def divergence(measured: np.ndarray, expected: np.ndarray) -> float:
    return np.sum(measured * np.log(measured / expected))


def wrong_view(mu: np.ndarray, r: np.ndarray, mus: np.ndarray, alpha: np.ndarray) -> bool:
    measured = measured_shares(mu, r)
    rivals = [(mu[0], mirror_deg, mu[2]) for mirror_deg in 2 * rho + 180 - mu[1]]
    best_rival = min(divergence(measured, expected_shares(rival)) for rival in rivals)
    return best_rival + 0.05 < divergence(measured, expected_shares(mu))


# %% [markdown]
# The price of this rule is that it trusts the pattern and the gains of the orientations. If those are badly calibrated,
# it rejects true paths.
#
# ### Rule 4: relative variance
#
# This is the rule of [notebook 7](07_rimax.ipynb), which the paper uses for RiMAX only. The inverse of the Fisher
# information, for the accepted paths and the candidate together, gives the variance of the candidate's magnitude. We
# reject it if
#
# $$
# \frac{\mathrm{var}(\lvert \hat\alpha \rvert)}{\lvert \hat\alpha \rvert^2} > 0.15 .
# $$
#
# The paper divides by the magnitude, where we divide by its square so that the ratio has no unit. It leaves the limit
# open, and 0.15 is mpclib's choice.


# %%
def too_uncertain(mu: np.ndarray, r: np.ndarray, mus: np.ndarray, alpha: np.ndarray) -> bool:
    all_mus, all_alpha = np.array([*mus, mu]), np.array([*alpha, amplitude(mu, r)])
    return nb7.relative_variance(h, all_mus, all_alpha, noise_power)[-1] > 0.15


# %% [markdown]
# ### The four rules side by side
#
# Suppose that we have accepted the strongest path, at 3.2 ns, and nothing else. We offer the rules five candidates. For
# the last two, we add a second path to the measurement, just behind the first.

# %%
all_rules = [too_weak, too_close, wrong_view, too_uncertain]
known, known_alpha = true_mus[:1], nb9.truth.amplitude[:1]
r = y - known_alpha[0] * h(known[0])
places = {"The second path": true_mus[1], "Its mirror image": [6.7, 35, -20], "An empty place": [15, 20, 40]}
offers = {name: (mu, r) for name, mu in places.items()}
for gap_cells in (0.3, 0.01):
    mu = known[0] + [gap_cells, 0, 0]
    offers[f"A true path {gap_cells} cells behind the first"] = mu, r + 1j * known_alpha[0] * h(mu)

# %%
verdicts = [[rule.__name__ for rule in all_rules if rule(*offer, known, known_alpha)] for offer in offers.values()]
out.table(pd.DataFrame({"Candidate": list(offers), "Rejected by": [", ".join(names) for names in verdicts]}))
out.agree("the rules that reject the two close paths", [len(names) for names in verdicts[3:]], [1, 2])

# %% [markdown]
# Only the second path passes all four rules. Rule 2 rejects both close paths, however good the data are. Rule 4 lets
# the wider pair pass, because these data can separate it. So the smallest gap that it allows depends on the
# signal-to-noise ratio. Its price is that it assumes an exact model, with noise as the only source of error.
#
# ## The loop, written out
#
# We write the loop for SAGE, as the paper does. When a candidate is accepted, it runs one iteration of SAGE over all
# the paths, solves for the amplitudes, and computes the new residual. We have the pieces from notebooks 5 and 6.


# %%
def accept(y: np.ndarray, mus: np.ndarray, mu: np.ndarray) -> tuple:
    """The parameters, the amplitudes and the residual, once the candidate has joined the paths."""
    mus = np.array([*mus, mu])
    alpha, _ = nb5.fit_amplitudes(y, h, mus)
    mus, _, _ = nb6.iterate(y, h, mus, alpha)
    return mus, *nb5.fit_amplitudes(y, h, mus)


# %% [markdown]
# The paper stops for either of two reasons. One is that many candidates in a row have been rejected. The other is that
# a new path has lowered the normalised mean-square error (NMSE), $\lVert r \rVert^2 / \lVert y \rVert^2$, by less than
# a *tolerance*. We take the tolerance as a fraction of the previous NMSE, so 0.1 means that each new path must remove a
# tenth of the energy that was left. There is also a limit on the number of paths.


# %%
def extract(y: np.ndarray, rules: list[Callable], most: int = 6, patience: int = 30, tolerance: float = 1e-3) -> tuple:
    """The parameters and amplitudes of the paths, and a count of the rejections by each rule."""
    mus, alpha, r = np.zeros((0, 3)), np.zeros(0), y
    power, regions, rejections, in_a_row = profile(y), [], Counter(), 0
    while len(mus) < most and in_a_row < patience:
        if not regions:
            regions = search_regions(power, threshold_db=15)
        mu = candidate(power, regions[0])
        broken = next((rule for rule in rules if rule(mu, r, mus, alpha)), None)  # the first rule that objects
        if broken:
            rejections[broken.__name__] += 1
            regions, in_a_row = regions[1:], in_a_row + 1  # on to the next region
            continue
        cost_before = np.linalg.norm(r) ** 2
        mus, alpha, r = accept(y, mus, mu)
        if np.linalg.norm(r) ** 2 > (1 - tolerance) * cost_before:
            break
        power, in_a_row = profile(r), 0
    return mus, alpha, dict(rejections)


# %%
mus, alpha, rejections = extract(y, all_rules)
print(f"{len(mus)} paths; candidates were rejected by:", ", ".join(rejections))
out.agree("their parameters and the ground truth", mus / cell, true_mus / cell, within=0.1, unit="cells")

# %% [markdown]
# The loop finds all four paths. With a perfect model, the rule of power does the rejecting, because once a path has
# been subtracted, the regions of its mirror images and sidelobes hold only noise.
#
# Rule 3 becomes useful when the model is wrong, for then a strong path leaves remnants at its mirror images. Exercise 1
# tries that. Rules 2 and 4 seldom act in this loop, because the fit of a path leaves the residual almost empty right
# beside it.
#
# Each part of this loop has [an option in mpclib](../docs/estimators.md). By default the library searches everywhere,
# and stops when no further path pays its price in the objective of [notebook 10](10_program.ipynb).
#
# ## A whole room
#
# Now we take the paper's large array into the simulated room of [notebook 2](02_channel.ipynb), with its hundreds of
# paths. We run the paper's CLEAN for 50 paths: on a grid of an eighth of a cell, within regions, and with one path in
# each round.

# %%
room = room_paths(locations[0], seed)
in_room = mpclib.simulate(room, mpclib.paper_sounder(size, bandwidth_ghz), "narrowband", seed=seed)
regions = {"regions": 3, "peak_threshold_db": peak_threshold_db}  # in all three axes
paper = mpclib.Options(model="narrowband", paths_per_round=1, local_noise=False, local_grid=8, max_paths=50, **regions)
history = mpclib.clean(in_room, paper).history

# %% [markdown]
# The next cell draws our counterpart of the paper's Figure 6. Its twelve
# [two-dimensional profiles](../figures/fig06_profiles.png) go only to the gallery.

# %%
together = power_profile(in_room)
peaks = {axis: peaks_of(together.over(axis), peak_threshold_db) for axis in ("azimuth", "elevation", "delay")}
setting = f"The simulated room at location {locations[0]}, with {size} x {size} elements and {bandwidth_ghz:g} GHz."
caption = f"""{setting} The 2-D power profiles of each orientation alone, and in the last row of the three together.
The circles mark the four strongest true paths."""
out.figure(orientations.profile_maps(in_room, together, room[:4]), "fig06_profiles", caption, show=False)
caption = f"""{setting} (a) to (c) The 1-D power profiles, with the peaks that define the search regions. (d) CLEAN's
NMSE and (e) its residual power in each orientation. (f) The gain of each new path, which the orientations share."""
figure = orientations.peaks_and_progress(together, peaks, peak_threshold_db, in_room, history)
out.figure(figure, "fig06_regions_and_progress", caption)

# %% [markdown]
# (a) to (c) Each profile is drawn relative to its highest peak. Not every circled peak is a path: in azimuth some are
# mirror images, and in delay and elevation some are sidelobes. Many true paths are below the peak threshold, and must
# wait until new regions are computed from the residual.
#
# Panel (d) shows the NMSE after each round, and (e) the power of the residual, with one colour for each orientation.
# Panel (f) shows that CLEAN finds the paths roughly in the order of their gains. The first round takes the line of
# sight, and with it most of the power in the orientation that faces the transmitter.
#
# The paper suggests a tolerance on the NMSE of between 0 and 0.1. From this run we can see what the larger one does.

# %%
lowered = 1 - 10 ** (np.diff([0, *(state.nmse_db for state in history)]) / 10)
out.check("the first round that removes less than a tenth", 1 + np.argmax(lowered < 0.1), above=1, below=15, digits=0)

# %% [markdown]
# It would stop the loop after a handful of the room's hundreds of paths. In a rich channel each path holds only a small
# fraction of what is left, so slow progress does not mean that the work is done.
#
# ## What we learnt
#
# - The search regions say where to look, the rules say what to believe, and the ways to stop decide the number of
#   paths.
# - Every rule removes some false paths, and can also remove true ones. The rules that compare a path with the noise
#   adapt to the quality of the data, whereas fixed limits do not.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** Suppose that a cable was bent while the array turned to its second orientation, so that the phase of
# that measurement is off by 20°. Send in one strong path, and run the loop with rule 1 alone and with all four rules.
#
# <details><summary>Answer</summary>
#
# No single amplitude fits all three orientations now, so the subtraction leaves a remnant in each. With rule 1 alone,
# the remnants come back as false paths near the mirror images. Rule 3 recognises them. It only hides the symptom,
# however, and [notebook 16](16_calibration.ipynb) removes the cause.
#
# ```python
# path = mpclib.simulate(mpclib.Paths.from_db(5.3, 140.0, 10.0, -108.0), nb9.small, "narrowband", seed=0)
# bent = (path.response * np.exp(1j * np.deg2rad([0, 20, 0]))[:, None, None, None]).ravel()
# without, with_rules = (len(extract(bent, rules, most=3)[0]) for rules in ([too_weak], all_rules))
# out.check("false paths that the other rules prevent", without - with_rules, above=1, digits=0)
# ```
#
# </details>

# %%
out.check_answers()

# %% [markdown]
# Next: [the rivals](23_rivals.ipynb) of the paper's estimators.
