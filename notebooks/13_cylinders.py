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
# # 13. Cylinders
#
# **Can the estimators resolve five close targets?**
#
# So far the estimators have had an unfair advantage: the measurements were made by the very model that they fit. A
# laboratory is less obliging. The paper therefore ends with an experiment. Five metal cylinders stand on an optical
# table, their positions known to a hundredth of a millimetre, and some closer together than the sounder's resolution.
#
# That measurement is not public, so **ours is simulated**. We keep what the paper says about the set-up, and we give up
# the advantage on purpose: the simulated echoes come from so near that their wavefronts are curved, and the simulated
# sounder is imperfect. The estimators at first assume plane waves and a perfect sounder. Our errors show how the
# methods behave, and are not those of the paper's hardware.

# %% tags=["parameters"]
output_dir = None
pdf = False
size = None  # elements per side; None takes both of the paper's, 17 and 35
bandwidth_ghz = None  # None takes both of the paper's, 1 and 2
seed = 0  # draws the noise and the sounder's errors
element_error = 0.05  # the rms error of each element's complex gain

# %%
from dataclasses import replace

import numpy as np
import pandas as pd

import mpclib
from mpclib import Estimate, Impairments, Measurement, Options, Sounder
from mpclib.evaluation import associate, resolution_scales
from mpclib.model.geometry import direction
from mpclib.model.paths import to_db
from mpclib.scenes import cylinder_paths
from mpclib.study.figures import cylinders as plots
from mpclib.study.lesson import Lesson
from mpclib.study.sweep_cases import cases

out = Lesson("13_cylinders", globals())

# %% [markdown]
# ## The set-up
#
# A transmitter illuminates five cylinders of 2.5 cm diameter, and the array receives their echoes. All stand at the
# same height, so every elevation is 0. We simulate only these five paths. The direct path from the transmitter, which
# stands 0.6 m from the array, is left out, as if an absorber stood between them.
#
# We use the paper's four sounders, with two changes that save computing time. Everything lies in front of the array, so
# one orientation is enough. And every delay is under 14 ns, so the tones can be 40 MHz apart, for an unambiguous delay
# range of 25 ns.

# %%
truth = cylinder_paths()
sounders = {}
for case in cases([1], size, bandwidth_ghz):
    array = mpclib.planar_sounder(case.size, case.bandwidth_ghz, step_mhz=40, rotation_deg=[90])
    sounders[case.label] = replace(array, pattern=mpclib.wr28(array.frequency_hz))
labels = list(sounders)
coarsest, finest = labels[0], labels[-1]

# %%
caption = "The simulated cylinders, in place of the paper's photograph. Each label gives an echo's delay, azimuth and "
caption += "gain. The positions are ours, chosen to keep the relations that the paper states."
out.figure(plots.setup_figure(truth, sounders[finest].aperture_m), "fig12_cylinder_setup", caption)

# %% [markdown]
# Each echo runs from the transmitter to a cylinder (grey), and on to the array (blue). Which of them are hard to tell
# apart? Two paths merge into one peak only if they are within a cell of each other in delay *and* in direction. The
# pairs (3, 4) and (4, 5) are close in azimuth, but their delays separate them. The real test is the pair (2, 3), which
# shares a cell on all four sounders.
#
# ## An imperfect measurement
#
# Our sounder has four *flaws*, which mpclib calls `Impairments`, and the estimators are told of none of them. Each
# element's signal is multiplied by a slightly wrong complex factor, and each element is slightly out of place. The
# element pattern is not quite the modelled one, and the frequency response has a ripple. All four are drawn at random.
# Their root-mean-square sizes are our assumptions, meant to be plausible for a robot arm and a vector network analyser.
#
# We simulate with the `"spherical"` model, which uses each tone's own frequency and the exact distance from the
# cylinder to each element.

# %%
flaws = Impairments(
    element_error=element_error,  # cables flex as the arm moves
    position_error_m=50e-6,  # the arm stops slightly off its mark
    pattern_error=0.02,  # the antenna is not quite the modelled one
    ripple_db=0.2,  # the frequency response is not flat
)
measurements = {}
for label, sounder in sounders.items():
    measurements[label] = mpclib.simulate(truth, sounder, "spherical", seed=seed, impairments=flaws)

# %% [markdown]
# ## With the paper's model
#
# The paper's model is the narrowband one, with plane waves. We help the estimators in one respect, by telling them that
# there are five paths. All three work off the grid, so that only the algorithms differ. mpclib's RiMAX would normally
# also estimate the sounder's flaws from the data, which [notebook 16](16_calibration.ipynb) explains. The paper's does
# not, so we switch that off.

# %%
estimators = {"CLEAN": mpclib.clean, "SAGE": mpclib.sage, "RiMAX": mpclib.rimax}


def estimate(name: str, measurement: Measurement, model: str, max_paths: int = 5) -> Estimate:
    return estimators[name](measurement, Options(model=model, max_paths=max_paths, calibrate=False, dmc="delay"))


plane = {(label, name): estimate(name, measurements[label], "narrowband") for label in labels for name in estimators}
cells = {label: resolution_scales(sounder) for label, sounder in sounders.items()}

# %%
caption = "The true delays and azimuths of the simulated cylinders, and the three algorithms' estimates with the "
caption += "paper's model, for each sounder. The lower row enlarges the region of cylinders 2 and 3."
out.figure(plots.estimates_figure(truth, plane, cells), "fig13_cylinder_estimates", caption)

# %% [markdown]
# In the upper row, the grey box is the size of one resolution cell. All three estimators find cylinders 1, 4 and 5. The
# difference is at the pair (2, 3), which the lower row enlarges. CLEAN puts its first path *between* the two, where
# their common peak is highest, and can never take that back. Its next path can only patch up what remains. SAGE and
# RiMAX adjust the first path once the second is there, and so arrive at both cylinders.
#
# To measure the errors, we associate estimates and cylinders as in [notebook 11](11_metrics.ipynb), but with a huge
# unmatched cost. Every cylinder is then paired with an estimate, however far off, and no bad estimate can hide as a
# "missed" path.


# %%
def errors_of(found: Estimate, sounder: Sounder) -> pd.DataFrame:
    """The absolute errors, with a row for each cylinder."""
    pairs = associate(truth, found.paths, sounder, unmatched_cost=1e6)
    errors = pd.DataFrame(pairs.errors, index=pairs.truth_index + 1)
    return errors[["azimuth_deg", "elevation_deg", "delay_ns"]].abs()


errors = {(label, name): errors_of(found, sounders[label]) for (label, name), found in plane.items()}

# %%
caption = "Absolute errors for the five simulated cylinders, estimated as narrowband plane waves."
out.table(plots.error_table(errors), "table3_cylinder_errors", caption, ".3f", show=False)
means = pd.DataFrame({key: each.mean() for key, each in errors.items()}).T.rename_axis(["Sounder", "name"])
print("The mean error in azimuth, in degrees:")
out.table(means.azimuth_deg.unstack()[list(estimators)].reset_index(), formats=".1f")
pooled = means.groupby("name").mean()
out.check("CLEAN's mean azimuth error", pooled.azimuth_deg["CLEAN"], "deg", above=0.5)
out.check("the larger of SAGE's and RiMAX's", pooled.azimuth_deg[["SAGE", "RiMAX"]].max(), "deg", below=0.25)

# %% [markdown]
# This sums up [our counterpart of the paper's Table III](../figures/table3_cylinder_errors.md), which has a row for
# each cylinder on each sounder. As in the paper, SAGE and RiMAX improve on CLEAN in azimuth, and their errors are a
# small part of a beamwidth. Nearly all of CLEAN's deficit comes from cylinders 2 and 3. With 35 x 35 elements and
# 1 GHz, SAGE is much worse than RiMAX, and exercise 1 asks why.
#
# ## Is the model right?
#
# The errors look fine, but in a laboratory we would have no ground truth to measure them by. We would look at the
# residual, and at its share of the measurement's energy, the NMSE.

# %%
small_db, large_db = (plane[label, "SAGE"].nmse_db for label in (coarsest, finest))
out.check("SAGE's NMSE, finest sounder minus coarsest", large_db - small_db, "dB", above=6, digits=0)

# %% [markdown]
# Something is wrong, for the *larger* array explains far *less* of its measurement. The reason is geometry. The wave
# from a source at the distance $\ell$ is a sphere, not a plane. Take a source straight ahead of the array, and an
# element that sits a distance $x$ to the side of the array's centre. By Pythagoras, it is further from the source than
# the centre is, by
#
# $$
# \sqrt{\ell^2 + x^2} - \ell \approx \frac{x^2}{2 \ell} .
# $$
#
# A plane wave from straight ahead would reach both at once. So the phase at that element *lags* behind the plane
# wave's, by 360° for each wavelength of the extra distance. The lag at the edge grows with the *square* of the array's
# size. A source so close that this lag matters is in the array's *near field*.
#
# The lag is the same on both sides, so it does not tilt the wavefront, and that is why the azimuths were still
# accurate. But the elements no longer add up in phase, so the matched filter's peak is lower, and the power that it
# loses stays in the residual.
#
# We can predict how much. If the $N$ elements have the lags $\psi_n$, in radians, the best plane wave captures the
# share
#
# $$
# \left| \frac{1}{N} \sum_n e^{-j \psi_n} \right|^2
# $$
#
# of the path's power. That is 1 if all the lags are equal, and less otherwise.


# %%
def captured(distance_m: float, sounder: Sounder) -> float:
    """For a source straight ahead of the array."""
    extra_m = np.linalg.norm(distance_m * direction(90, 0) - sounder.position_m, axis=-1) - distance_m
    return abs(np.mean(np.exp(-2j * np.pi * extra_m / sounder.wavelength_m))) ** 2


shares = [captured(distance_m, sounders[finest]) for distance_m in truth.distance_m]
predicted_db = to_db(1 - np.average(shares, weights=abs(truth.amplitude) ** 2))
print(f"The curvature alone predicts an NMSE of {predicted_db:.1f} dB for the finest sounder.")
explained = 100 * 10 ** ((predicted_db - large_db) / 10)
out.check("this as a share of SAGE's residual", explained, "%", above=85, below=115, digits=-1)

# %% [markdown]
# So the curvature of the wavefronts accounts for nearly all of the residual. We were kind when we asked for five paths.
# Allowed more, an estimator would imitate each curved wavefront by a sum of plane waves from slightly different
# directions. Those are far above the noise, so no threshold would remove them. **A wrong model does not show as noise.
# It shows as paths.**
#
# ## With spherical waves
#
# The remedy is to give each path one more parameter, the distance $\ell$ from the array to the source of the wave, and
# to compute the phase at each element from its own distance to that source. For an echo the source is the cylinder. So
# $\ell$ is not given by the delay, which also counts the way from the transmitter to the cylinder. Only the response
# $h(\mu)$ changes. We wrote that response in [notebook 10](10_program.ipynb), and gave it to our own RiMAX. mpclib
# calls it the *spherical model*, `model="spherical"`.

# %%
spherical = {label: estimate("RiMAX", measurements[label], "spherical") for label in (coarsest, finest)}
for label, found in spherical.items():
    out.check(f"RiMAX's NMSE at {label}", found.nmse_db, "dB", above=-26, below=-21, digits=0)

# %% [markdown]
# Both sounders now reach about the same NMSE, which for the large array is some 15 dB lower than before. What remains
# is due to the flaws that we built in. Element errors of 5% alone leave $20 \log_{10} 0.05 = -26$ dB, and the other
# three add a little. [Calibration](16_calibration.ipynb) is the way to get below that.
#
# There is a bonus. The curvature that was a nuisance is now a measurement of distance, and a direction and a distance
# make a position. So one array in one place can tell where each cylinder stands.

# %%
pairs = associate(truth, spherical[finest].paths, sounders[finest])
ratio = spherical[finest].paths.distance_m[pairs.estimate_index] / truth.distance_m[pairs.truth_index]
out.check("cylinders matched by the large array", pairs.matched, above=4, digits=0)
out.check("its largest error in distance", 100 * abs(ratio - 1).max(), "%", below=5, digits=0)

# %% [markdown]
# The large array locates every cylinder to within a few percent of its distance.
#
# ## What we learnt
#
# - Two paths within one resolution cell can be separated, but only by an estimator that goes back to adjust its paths.
# - Good angles do not prove that the model is right. The residual tests the model, and it needs no ground truth.
# - A larger array demands more of the model, since the lag of a spherical wave grows with the square of its size.
# - An effect that the model lacks comes back as false paths. Once the curvature is in the model, it gives the distance
#   of each source.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** With 35 x 35 elements and 1 GHz, SAGE was much worse than RiMAX. Is that the fault of SAGE, or of the
# model? Try three draws of the sounder's flaws, with spherical waves.
#
# <details><summary>Answer</summary>
#
# It is the model's. With spherical waves both are accurate to a few hundredths of a degree in every draw. The right
# model gains more than the better estimator does.
#
# ```python
# chosen = sounders["35 x 35, 1 GHz"]
# draws = [mpclib.simulate(truth, chosen, "spherical", seed=number, impairments=flaws) for number in range(3)]
# found = [estimate(name, one, "spherical") for name in ("SAGE", "RiMAX") for one in draws]
# worst_deg = max(errors_of(one, chosen).azimuth_deg.mean() for one in found)
# out.check("the largest mean error", worst_deg, "deg", below=0.05, digits=2)
# ```
#
# </details>

# %%
out.check_answers()

# %% [markdown]
# Next: [what it costs](14_cost.ipynb).
