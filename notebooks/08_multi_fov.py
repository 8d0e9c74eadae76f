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
# # 8. Three views, and the extraction loop
#
# **How do three views remove the mirror ambiguity, and how does the search know what to believe and when to stop?**
#
# Close your eyes, and have a friend snap their fingers straight ahead of you or straight behind. Your two ears get the
# same timing either way, and you will often guess wrong. Turn your head, and the doubt is gone.
#
# A flat array has [the same trouble](03_sounder.ipynb), and the same cure. The paper calls the half of the world in
# front of the array its *field of view*, and measures with three of them. This notebook joins the three, and then runs
# the methods of the last three notebooks on a whole room, where they need some rules of conduct.

# %% tags=["parameters"]
output_dir = None
pdf = False
size = 35
bandwidth_ghz = 1.0
locations = [1]  # of the receiver in the room; this notebook shows the first
seed = 0
azimuth_deg = 140.0  # of a test path
peak_threshold_db = 15.0

# %%
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.signal import argrelmax

import mpclib
from mpclib.model.beamspace import power_profile
from mpclib.model.paths import to_db
from mpclib.plots import diagrams
from mpclib.plots.charts import Chart, draw
from mpclib.plots.profiles import LABELS, grid_of, profiles_and_progress
from mpclib.scenes import demo_paths, room_paths
from mpclib.study.outputs import Outputs

out = Outputs(output_dir, pdf)
small = mpclib.paper_sounder(17, 1.0)  # for the experiments with one or two paths
rotations = small.rotation_deg

# %% [markdown]
# ## One frame for all views
#
# A path has one delay, one direction and one amplitude, whichever way the array faces. So we describe it in a *global*
# frame. The array turns about its own centre, and a view that faces the azimuth $\rho$ sees the path at the *local*
# azimuth $\phi - \rho$. Nothing else changes.

# %%
out.figure(
    diagrams.coordinates(rotations, azimuth_deg),
    "fig04_coordinates",
    "(a) Global azimuth and elevation. (b) The global azimuth from above. (c) The three views: the arrows are their "
    "boresights, the bands their fields of view, and the arcs the local azimuths of one path.",
)

# %% [markdown]
# The paper's global elevation is the zenith angle in (a), as in NIST's files. We count from the horizon throughout. In
# (c) the three fields of view overlap, so every direction is in front of at least one view.
#
# Here is the element's power pattern, averaged over the band, turned to each view and then added up.

# %%
azimuths, elevations = np.arange(0, 361, 3.0), np.arange(-90, 91, 3.0)
patterns = {
    f"View at {rho:.0f}°": np.mean(
        abs(small.pattern.gain(azimuths[:, None] - rho, elevations, small.frequency_hz)[..., 0, :]) ** 2, axis=-1
    )
    for rho in rotations
}
patterns["All three"] = sum(patterns.values())
charts = [
    Chart(
        "Global azimuth (deg)",
        "Elevation (deg)",
        title,
        image=(azimuths, elevations, to_db(power)),
        top_db=7,
        range_db=20,
        bar="Gain (dBi)",
    )
    for title, power in patterns.items()
]
out.figure(
    draw(*charts, columns=2, height_in=4.2),
    "fig03_element_patterns",
    "The co-polar power pattern of the modelled WR-28 element over 1 GHz, for the three views, and their sum.",
)
for title in ("View at 90°", "All three"):
    print(f"{title}: the gain varies by {np.ptp(to_db(patterns[title][:, elevations == 0])):.1f} dB round the horizon")

# %% [markdown]
# Each view is nearly deaf behind, but together they hear all azimuths almost equally well.
#
# ## Stack the views
#
# To estimate jointly, put the $M$ measurements end to end in one vector $y$, and the $M$ signatures in one $h(\mu)$.
# Every formula of CLEAN, SAGE and RiMAX then holds as it stands. The power profile becomes
#
# $$ P(\mu) = \frac{\left| \sum_{m=1}^{M} h_m(\mu)^H y_m \right|^2}{\sum_{m=1}^{M} \| h_m(\mu) \|^2} . $$
#
# The sum is inside the modulus: the views add *coherently*, with their phases, because they share one amplitude. Let us
# send in one path, and sweep the azimuth with each view alone and with all three.


# %%
def h(azimuth_deg: float) -> np.ndarray:
    """The signature (views, samples) of a path on the horizon."""
    return mpclib.respond(mpclib.Paths(20.0, azimuth_deg, 0.0, amplitude=1), small, "narrowband").reshape(3, -1)


y = h(azimuth_deg)
sweep = np.arange(0, 360, 2.0)
correlation, norm = np.array([(np.vecdot(one, y), np.vecdot(one, one)) for one in map(h, sweep)]).transpose(1, 2, 0)
alone = abs(correlation) ** 2 / norm.real
joint = abs(correlation.sum(axis=0)) ** 2 / norm.real.sum(axis=0)

each = {f"view at {rho:.0f}°": (sweep, to_db(power / joint.max())) for rho, power in zip(rotations, alone, strict=True)}
panels = {"Each view alone": each, "The three together": {"_joint": (sweep, to_db(joint / joint.max()))}}
charts = [
    Chart("Azimuth (deg)", "Profile (dB)", title, lines, points={"_truth": (azimuth_deg, 0)}, ylim=(-35, 12))
    for title, lines in panels.items()
]
out.figure(draw(*charts, height_in=3.0))

far = abs((sweep - azimuth_deg + 180) % 360 - 180) > 20
print(f"together, the highest peak away from the path is at {to_db(joint[far].max() / joint.max()):.0f} dB")
assert joint[far].max() < joint.max() / 2

# %% [markdown]
# (a) Each view has two peaks of equal height: the path (+), and its mirror image in that view's plane, at
# $2\rho + 180° - \phi$. You might have hoped that the element's pattern would tell them apart. It does not: a weak path
# in front and a strong one behind give the same data, and we do not know the amplitude.
#
# (b) But the three mirrors stand at different angles. The views agree on the true direction alone, and there they add
# up. A mirror image is now merely a large sidelobe, and vanishes with the others when the path is subtracted.
#
# ## The loop
#
# The three estimators run in the same loop. They differ only in how they refine the paths: CLEAN not at all, SAGE one
# by one, and RiMAX jointly, in turn with the dense multipath. (The drawing is the paper's order. mpclib refines first
# and judges afterwards, so that a rule can also remove an earlier path that a new one has made needless.)

# %%
out.figure(diagrams.loop())

# %% [markdown]
# We now visit the boxes that are new: regions, rules and stopping. The scene is the simulated room.
#
# ## Search regions
#
# Mapping the whole sphere finely in every round is costly, so the paper first decides where to look. It finds the peaks
# of the three [one-dimensional profiles](04_beamspace.ipynb) that lie within the *peak threshold* of their highest.
# Each combination of an azimuth, an elevation and a delay is a possible path. Most combinations are empty, and are
# weeded out by applying the same threshold to the 3-D profile. The neighbourhoods of those that remain are the
# *regions*.

# %%
sounder = mpclib.paper_sounder(size, bandwidth_ghz)
measurement = mpclib.simulate(room_paths(locations[0], seed), sounder, "narrowband", seed=seed)
profile = power_profile(measurement)

level_db = {axis: to_db(profile.over(axis) / profile.over(axis).max()) for axis in ("azimuth", "elevation", "delay")}
peaks = {axis: argrelmax(level.clip(-peak_threshold_db), mode="wrap")[0] for axis, level in level_db.items()}
combinations = list(product(*peaks.values()))
regions = [at for at in combinations if to_db(profile.power[at] / profile.power.max()) > -peak_threshold_db]
print(" x ".join(str(len(found)) for found in peaks.values()), f"peaks give {len(combinations)} combinations,", end=" ")
print(f"of which {len(regions)} remain")

# %% [markdown]
# When the regions are used up, they are drawn anew from the residual. In mpclib, `Options(regions=1)` confines the
# search in delay, `2` in azimuth as well, and `3` in all three. Its own map is cheap enough that by default it uses
# none.
#
# Now run the paper's CLEAN: on the grid, within regions, one path in each round. The figure shows the profiles that it
# starts from, and its progress. The *normalised mean-square error* (NMSE) is the share of the measurement's energy that
# is still in the residual, $\| r \|^2 / \| y \|^2$.

# %%
paper = mpclib.Options(
    model="narrowband",
    local_grid=8,
    regions=3,
    peak_threshold_db=peak_threshold_db,
    paths_per_round=1,
    local_noise=False,
    max_paths=30,
)
history = mpclib.clean(measurement, paper).history

rounds = np.arange(1 + len(history))
nmse_db = np.array([0.0] + [one.nmse_db for one in history])
view_nmse_db = np.array([(0.0, 0.0, 0.0)] + [one.view_nmse_db for one in history]).T
view_power_db = to_db(np.mean(abs(measurement.response) ** 2, axis=(1, 2, 3)))
assert np.diff(nmse_db).max() < 0.1

# %%
names = [f"View at {rho:.0f}°" for rho in rotations]
peak_charts = [
    Chart(
        LABELS[axis],
        "Relative power (dB)",
        lines={"_profile": (grid, level)},
        guides={"_threshold": (grid, 0 * grid - peak_threshold_db)},
        points={"_peaks": (grid[peaks[axis]], level[peaks[axis]])},
        ylim=(-45, 4),
    )
    for axis, level in level_db.items()
    for grid in [grid_of(profile, axis)]
]
nmse = {name: (rounds, curve) for name, curve in zip(names, view_nmse_db, strict=True)}
power = {name: (rounds, curve) for name, curve in zip(names, view_nmse_db + view_power_db[:, None], strict=True)}
progress_charts = [
    Chart("Round", "NMSE (dB)", lines=nmse, guides={"All three": (rounds, nmse_db)}, legend=None),
    Chart("Round", "Residual power (dB)", lines=power, legend="upper right"),
    Chart("Round", "New path's gain (dB)", lines={"_CLEAN": (rounds[1:], [one.new_gain_db for one in history])}),
]
views = {name: power_profile(measurement, view) for view, name in enumerate(names)}
out.figure(
    profiles_and_progress(views, profile, peak_charts, progress_charts),
    "fig06_profiles",
    f"The simulated room at location {locations[0]}, with {size} x {size} elements and {bandwidth_ghz:g} GHz. "
    "(a) The 2-D power profiles of each view, and (b) of the three combined. (c) The 1-D profiles, with the peaks "
    "above the threshold. (d) CLEAN's NMSE and residual power in each view, the NMSE of all three (dashed), "
    "and the gain of the path that it selects, which the views share.",
)

# %% [markdown]
# (a) Each view alone shows everything twice, mirrored about its own plane. (b) Together they favour the true
# directions, and most of each map is dark. (c) Averaging down to one dimension fills much of that darkness in, and weak
# paths are lost. Not every circled peak is a path: in azimuth some are mirror images, and in delay some are sidelobes.
#
# (d) The first round takes the direct path, and with it most of the power of the view that faces the transmitter. The
# views start at different powers and improve in different rounds, as paths in front of each are found. The NMSE of all
# three together (dashed) never rises, because least squares could always give the new path the amplitude zero.
#
# ## Four reasons to reject a candidate
#
# The highest peak of a residual is not always a path. The paper has four rules. We give each a small scene, and run it
# with the rule off and on.
#
# **1. Power.** A path must stand above the noise, by the margin that we derived for [CLEAN](05_clean.ipynb). It may
# also be asked to lie within a *detection threshold* of the strongest path. That suits a sounder whose calibration, not
# its noise, limits what can be believed. The scene has five paths, and we allow 15 dB.
#
# **2. Closeness.** Two nearly equal signatures make the Gram matrix nearly singular, and the least-squares amplitudes
# wild. So a candidate within half a cell of a stronger path, in delay and in angle, is refused. The scene has two real
# paths 4° apart.
#
# **3. Field of view.** The pattern predicts how a path's power is shared among the views. If the measured shares fit a
# mirror image's better than the candidate's own, the candidate is probably a remnant of something else. The scene has
# one path, but a cable was bent before the second view, and turned its phase by 15°.
#
# **4. Relative variance.** The [Fisher information](07_rimax.ipynb) gives the variance of each path's magnitude. If
# that is more than 0.15 of the magnitude squared, the data do not pin the path down. The scene has two weak paths, 1°
# apart.

# %%
scenes = {
    "power": demo_paths(),
    "closeness": mpclib.Paths.from_db(20.0, [120.0, 124.0], 10.0, [-130.0, -133.0], [0.0, 90.0]),
    "field of view": mpclib.Paths.from_db(20.3, 100.0, 10.0, -100.0),
    "relative variance": mpclib.Paths.from_db(20.0, [120.0, 121.0], 10.0, [-125.0, -126.0], [0.0, 90.0]),
}
seen = {rule: mpclib.simulate(scene, small, "narrowband", seed=0) for rule, scene in scenes.items()}
drift = np.exp(1j * np.deg2rad([0, 15, 0]))[:, None, None, None]
seen["field of view"] = mpclib.Measurement(drift * seen["field of view"].response, small)

off = mpclib.Options(
    model="narrowband", paths_per_round=1, local_noise=False, max_relative_variance=None, max_rejections=3
)
trials = {
    "power": (mpclib.sage, replace(off, detection_threshold_db=15.0)),
    "closeness": (mpclib.rimax, replace(off, min_separation=0.5)),
    "field of view": (mpclib.clean, replace(off, fov_check=True)),
    "relative variance": (mpclib.rimax, replace(off, max_relative_variance=0.15)),
}

# %%
charts = []
for rule, (estimator, on) in trials.items():
    without, with_rule = estimator(seen[rule], off), estimator(seen[rule], on)
    assert len(without.paths) > len(with_rule.paths) == (3 if rule == "power" else 1)
    assert rule in {rejection.rule for rejection in with_rule.rejections}  # an estimate lists what it rejected
    found = {"rule off": without.paths, "rule on": with_rule.paths, "truth": scenes[rule]}
    points = {name: (paths.azimuth_deg, paths.gain_db) for name, paths in found.items()}
    legend = "upper right" if rule == "power" else None
    zoom = {"xlim": (117, 127), "ylim": (-136, -119)} if len(scenes[rule]) == 2 else {}
    charts.append(Chart("Azimuth (deg)", "Gain (dB)", rule.capitalize(), points=points, legend=legend, **zoom))
out.figure(draw(*charts, columns=2, height_in=4.4))

# %% [markdown]
# Compare the circles (rule off) with the red crosses (rule on). Every rule is a trade.
#
# - (a) The detection threshold drops the two weakest paths, although they are real.
# - (b) The closeness rule gives one path for two, and so gives up super-resolution.
# - (c) No single amplitude fits all three views, and without the rule the misfit comes back as ghosts near the mirror
#   images. The rule removes them. It would also remove a real path, if the views' gains were badly calibrated.
# - (d) Without the rule we get two paths whose gains are decibels off. With it we get one, which is all that these data
#   support.
#
# The fourth rule is the second done properly: it asks how close is too close *at this signal-to-noise ratio*. By
# default mpclib uses the noise test and the relative variance, and one rule of its own, against pairs of large paths
# that cancel each other ([notebook 13](13_beyond.ipynb)).
#
# ## When to stop
#
# Nobody tells the loop the number of paths. It ends for one of five reasons, and `Estimate.stop` says which.
#
# | `stop` | The loop ends when | Option |
# |---|---|---|
# | `"noise floor"` | no peak stands above the noise | `min_snr_db` |
# | `"rejections"` | too many candidates in a row are rejected | `max_rejections` |
# | `"nmse"` | a round lowers the NMSE by less than a set share | `nmse_tolerance` |
# | `"max paths"` | it has as many paths as you asked for | `max_paths` |
# | `"crowded"` | many paths still leave much of the power, as from an extended source | off if `max_paths` is set |
#
# The paper uses the second and third, and suggests a tolerance of up to 0.1. From the run above we can predict where
# that would stop.

# %%
lowered = 1 - 10 ** (np.diff(nmse_db) / 10)
stopped = mpclib.clean(measurement, replace(paper, nmse_tolerance=0.1))
assert stopped.stop == "nmse" and len(stopped.history) == 1 + np.argmax(lowered < 0.1)

out.figure(
    draw(
        Chart(
            "Round",
            "Share by which the NMSE falls",
            lines={"_CLEAN": (rounds[1:], lowered)},
            guides={"a tolerance of 0.1": (rounds, 0 * rounds + 0.1)},
            points={"the loop stops here": (len(stopped.history), lowered[len(stopped.history) - 1])},
        )
    )
)

# %% [markdown]
# It stops after a handful of paths, with hundreds still above the noise. In a rich channel each path holds only a small
# share of what is left, so slow progress is no sign of being done. That is why mpclib's default is to go on to the
# noise.
#
# ## What we learnt
#
# - Stacking the views turns three ambiguous measurements into one that is not, and changes no formula. It does need the
#   views to be calibrated alike, in phase too.
# - Regions say where to look, the rules what to believe, and the stopping criteria how many paths there are.
# - Each rule buys fewer ghosts with some real paths.
#
# ## Things to try
#
# 1. Set `azimuth_deg = 90`, straight in front of one view, and then `150`, midway between two. For which is the highest
#    mirror image lower?
# 2. Set `peak_threshold_db = 20`. How do the combinations grow, and how the regions?
# 3. Set `locations = [5]`, and find the direct path in the profiles. Which view faces the transmitter now?
#
# Next: [how good is an estimate?](09_metrics.ipynb)
