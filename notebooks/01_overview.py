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
# # 1. Overview
#
# **What is a multipath component, and what will I be able to do?**
#
# Switch on a transmitter in a room. Its signal reaches you directly, along the *line of sight* (LoS). A few nanoseconds
# later it arrives again from the ceiling, then from the floor, then from each wall, then from two walls in turn. Each
# of these copies is a *multipath component* (MPC), or *path* for short. It has a delay, a direction from which it
# arrives, and a complex amplitude. Together, the paths make up the radio *channel* between the transmitter and you.
#
# The list of paths is what a designer of radios wants to know about a room. It says where to point a beam, what is left
# when someone steps into the line of sight, and how long the echoes last. It describes the room and not the instrument,
# so it can be used again with any other antenna.
#
# No instrument measures that list. A *channel sounder* records only the sum of all the paths, at many antenna positions
# and many frequencies. These notebooks are about getting the list back from the sum. They follow *A Framework for
# Developing and Evaluating Algorithms for Estimating Multipath Propagation Parameters from Channel Sounder
# Measurements*, by [Sayeed et al. (2023)](../docs/references.md), which we call "the paper". You need not have read it.
# You need complex numbers, Fourier transforms and least squares, and we explain the rest as we go.
#
# Every notebook runs on its own, from top to bottom. Its first code cell holds parameters that you may change, and its
# second holds the imports. The algorithms that we write are plain NumPy, so you can copy them into your own scripts.
# Leave out the lines that start with `out.`, which only show figures and tables or test the text.

# %% tags=["parameters"]
output_dir = None  # where figures and tables go; None is runs/scratch
pdf = False  # also save the figures as PDF
size = 17  # antenna positions along each side of the array
bandwidth_ghz = 1.0
locations = [1]  # of the receiver in the room, 1 to 10; this notebook shows the first
seed = 0
qd_file = None  # optional: paths from the Q-D ray tracer of notebook 2, in place of our room
qd_carrier_ghz = None  # the frequency that such a file was made for; None takes its gains as they are

# %%
import pandas as pd

import mpclib
from mpclib.evaluation import associate
from mpclib.io import path_columns, read_qd
from mpclib.scenes import room_paths
from mpclib.study.figures import diagrams
from mpclib.study.figures.overview import before_and_after
from mpclib.study.lesson import Lesson

out = Lesson("01_overview", globals())  # shows figures, tables and checks
location = locations[0]

# %% [markdown]
# ## Three paths in, three paths out
#
# Let us invent a channel with three paths. The *delay* of a path is its time of flight. Its *azimuth* is the direction
# from which it arrives, seen from above, and its *elevation* is its angle above the horizon. The two together are its
# *angle of arrival* (AoA). Its *gain* is the power received over the power sent, which is the squared magnitude of its
# amplitude. We give ratios of powers in decibels (dB), as $10 \log_{10}$ of the ratio, so every 10 dB is a factor of
# ten, and a gain of -70 dB means that a ten-millionth of the power arrives.


# %%
def show(paths: mpclib.Paths) -> None:
    out.table(pd.DataFrame(path_columns(paths))[["delay_ns", "azimuth_deg", "elevation_deg", "gain_db"]], formats=".1f")


three = mpclib.Paths.from_db(
    delay_ns=[14.2, 21.7, 48.3], azimuth_deg=[216, 75, 310], elevation_deg=[18, -5, 2], gain_db=[-74, -85, -96]
)
show(three)

# %% [markdown]
# Now we record this channel with a model of the paper's sounder. It measures 100 frequencies around 28 GHz, at each
# point of a square grid of 17 x 17 antenna positions, which we call the *array*. It does so in three *orientations*,
# with the array facing a different way each time. (`"narrowband"` names the paper's model of the array, which
# [notebook 3](03_sounder.ipynb) derives.)

# %%
sounder = mpclib.paper_sounder(size, bandwidth_ghz)
recording = mpclib.simulate(three, sounder, "narrowband", seed=seed)
print("(orientations, across, up, frequencies) =", recording.response.shape)
print("the first three samples, times a million:", *(f"{1e6 * x:.0f}" for x in recording.response[0, 0, 0, :3]))

# %% [markdown]
# That is all that a laboratory gets: a block of complex numbers, each of them the sum of every path and some noise. We
# call each number a *sample*, and the whole block the *measurement*. We hand the measurement to an *estimator* called
# RiMAX. It knows how the sounder is built, but it is told nothing about the paths, not even how many there are.

# %%
found = mpclib.rimax(recording, mpclib.Options(model="narrowband")).paths
show(found)
out.agree("estimated and true delays", found.delay_ns, three.delay_ns, within=0.01, unit="ns")

# %% [markdown]
# The three paths are back. The line that starts with ✓ is a *check*: the notebook has tested a claim of the text, and
# says what it found. If you change a parameter and a ✓ turns into a ✗, you have found where that claim stops being
# true.
#
# ## A whole room
#
# A real room has hundreds of paths, and many of them lie close together. We simulate a conference room, record it with
# the same sounder, and ask RiMAX for at most 150 paths. In a simulation we know the true paths, which are called the
# *ground truth*.

# %%
if qd_file is None:
    truth = room_paths(location, seed)
else:
    truth = read_qd(qd_file, link=location).scaled((qd_carrier_ghz or 28) / 28)
print("the room has", len(truth), "paths")

# %%
measurement = mpclib.simulate(truth, sounder, "narrowband", seed=seed)
estimate = mpclib.rimax(measurement, mpclib.Options(model="narrowband", max_paths=150))
show(estimate.paths[:3])

# %% [markdown]
# These are the three strongest paths that it found. The first is the line of sight. Light travels 0.3 m in a
# nanosecond, so the transmitter is 4.2 m away.
#
# Do we need an estimator for this? The classical tool is the *beamformer*, which is essentially a Fourier transform: it
# adds up the samples so as to favour one direction and one delay, and reports the power that it finds there. The figure
# sets the two side by side.

# %%
scene = f"a simulated room at location {location}" if qd_file is None else f"link {location} of a Q-D file"
caption = (
    f"From a measurement to its paths. The scene is {scene}, with {size} x {size} elements and {bandwidth_ghz:g} GHz. "
    "(a) The beamformer's power, at the best elevation and averaged over one delay cell. (b) The paths that RiMAX "
    "finds, over the true ones. (c, d) One cluster, with true paths as dots and estimates as rings. All span 50 dB."
)
out.figure(before_and_after(measurement, truth, estimate.paths, "RiMAX"), "overview", caption)

# %% [markdown]
# (a) The beamformer smears each path into a blob, which spans about 1 ns in delay and 10° in azimuth. This size is its
# *resolution*, or one *cell*. Strong paths also cast long horizontal and vertical ridges, called *sidelobes*, which
# cover the weak paths. Some blobs are not paths at all. Those at 14 ns near 25°, 145° and 265° are copies of the line
# of sight, which arise because a flat array confuses its front with its back.
#
# (b) The estimator turns the same numbers into a list of paths, drawn here as one dot each. The ridges and the copies
# are gone, and the blobs have come apart. The grey crosses are the true paths. A cross without a dot is a weak path
# that did not get into the 150.
#
# (c) Here is one group of paths, enlarged. A dot is a true path and a ring is an estimate, so a dot in a ring is a path
# that was found. Several paths share each blob, and the estimator still tells most of them apart. (d) The same paths,
# with their power on the vertical axis. Many lie well below the grey curve, where the beamformer shows only the smear
# of their stronger neighbours.
#
# ## The one equation
#
# How is that possible? The estimator knows exactly what the smear of a single path looks like. Collect a path's delay
# $\tau$, azimuth $\phi$ and elevation $\theta$ in its *parameters* $\mu = (\tau, \phi, \theta)$. Write $h(\mu)$ for the
# path's *response*: all the samples that the sounder would record if that path were alone and had amplitude 1, stacked
# into one long vector. Waves add, so the measurement $y$ of $K$ paths with complex amplitudes $\alpha_k$ is
#
# $$
# y = \sum_{k=1}^{K} \alpha_k \, h(\mu_k) + w ,
# $$
#
# where $w$ is the noise. We know $y$ and the function $h$. We want $K$, the $\alpha_k$ and the $\mu_k$. An estimator
# adjusts its guesses, which we mark with a hat, until little is left of the *residual*
#
# $$
# r = y - \sum_k \hat\alpha_k \, h(\hat\mu_k) .
# $$
#
# Notebooks 2 to 4 explain the first equation, and notebooks 5 to 10 solve it. The [glossary](../docs/glossary.md) lists
# every term, and its [notation table](../docs/glossary.md#notation) translates our symbols into those of the paper.
#
# ## How do we know that it is right?
#
# In a real room nobody knows the true paths. The paper's answer is the one that we have just used: build a faithful
# model of the sounder, feed it known paths, and see what comes back.

# %%
caption = (
    "The method. A model of the sounder turns known paths into a measurement, and the estimators use the same model to "
    "get the paths back. An estimate is scored against the truth, or by how well it rebuilds the measurement."
)
out.figure(diagrams.method(), "fig01_method", caption)

# %% [markdown]
# Follow the middle row from left to right. The two orange boxes are the two ways to score the result.
#
# With the ground truth, we pair each estimated path with a true one close by, and measure the errors. An estimate that
# finds a partner is *matched*, and one that does not is a *false path*. Without the ground truth, we can still ask what
# share of the measurement's energy is left in the residual. The *energy* $\|y\|^2$ of a vector is the sum of the
# squared magnitudes of its samples. That share, $\|r\|^2 / \|y\|^2$, is the *normalised mean-square error* (NMSE).

# %%
pairs = associate(truth, estimate.paths, sounder)
errors = pairs.percentile(50)
print(f"the beamformer resolves {sounder.beamwidth_deg:.1f} deg and {sounder.delay_resolution_ns:g} ns")
out.check("matched estimates", 100 * pairs.matched / len(estimate.paths), "%", above=80, digits=0)
out.check("median error in angle", errors["angle_deg"], "deg", below=1)
out.check("median error in delay", errors["delay_ns"], "ns", below=0.1, digits=2)
out.check("NMSE", estimate.nmse_db, "dB", below=-30, digits=0)

# %% [markdown]
# Most estimates are real paths, and their typical errors are about a tenth of the beamformer's resolution, or less. The
# residual holds less than a thousandth of the energy. [Notebook 11](11_metrics.ipynb) treats both scores properly.
#
# One caution holds throughout. We have neither the paper's ground truth, nor its measured antenna, nor its laboratory
# recording. Our stand-ins are simulated, so our errors cannot be ranked against the paper's.
# [A page of the manual](../docs/paper.md) sets its numbers beside ours.
#
# ## Three estimators
#
# RiMAX is the last of three estimators, each of which adds an idea to the one before.
#
# - **CLEAN** finds the strongest path, subtracts it, and repeats. It comes from radio astronomy, where
#   [Högbom (1974)](../docs/references.md) used it to remove sidelobes from images of the sky.
# - **SAGE** also goes back, and corrects each path in turn with all the others subtracted.
#   [Fleury et al. (1999)](../docs/references.md) brought it to channel sounding.
# - **RiMAX**, by [Richter (2005)](../docs/references.md), corrects all the paths at once. It also allows for *dense
#   multipath* (DMC, for dense multipath components): echoes too many and too weak to list, which it describes by their
#   statistics.
#
# [One page](../docs/methods.md) sets the three methods side by side. You may have met MUSIC or ESPRIT, and wonder why
# they are not on the list. They need a more regular sounder than a real one usually is, and
# [an appendix](23_rivals.ipynb) tries them.
#
# ## The way ahead
#
# | Part | Notebook | Its question |
# |---|---|---|
# | The paper | [2. The channel](02_channel.ipynb) | What does a room do to a signal? |
# | | [3. The sounder](03_sounder.ipynb) | What does the array record? |
# | | [4. Beamspace](04_beamspace.ipynb) | How do paths become peaks, and what limits resolution? |
# | | [5. CLEAN](05_clean.ipynb) | What do we find by subtracting one path at a time? |
# | | [6. SAGE](06_sage.ipynb) | Why does going back separate close paths? |
# | | [7. RiMAX](07_rimax.ipynb) | Why move all the paths at once, and how sure are they then? |
# | | [8. Dense multipath](08_dense.ipynb) | What if part of the channel is not paths at all? |
# | | [9. Three orientations](09_multi_fov.ipynb) | Does a path come from the front or the back? |
# | | [10. One program](10_program.ipynb) | How do I write a whole RiMAX, and how do I debug it? |
# | | [11. Metrics](11_metrics.ipynb) | How good is an estimate? |
# | | [12. Comparison](12_comparison.ipynb) | Which estimator is best, and why? |
# | | [13. Cylinders](13_cylinders.ipynb) | Can they resolve five close, simulated targets? |
# | | [14. Cost](14_cost.ipynb) | What does an estimate cost, and how does that grow? |
# | Beyond the paper | [15. Limits of the model](15_beyond.ipynb) | Where does the model break, and what repairs it? |
# | | [16. Calibration](16_calibration.ipynb) | Why does a real instrument invent paths? |
# | | [17. MIMO](17_mimo.ipynb) | What do more axes tell us about a path? |
# | | [18. Trust](18_trust.ipynb) | Which paths can I believe, and how far? |
# | Your own data | [19. A real recording](19_recording.ipynb) | What happens when the data are real? |
# | | [20. Your measurement](20_your_measurement.ipynb) | How do I run this on my own file? |
# | | [21. A route](21_route.ipynb) | How does a campaign become a channel model? |
# | Appendices | [22. The paper's rules](22_rules.ipynb) | Where to search, what to reject, and when to stop? |
# | | [23. Two rivals](23_rivals.ipynb) | Would ESPRIT or NOMP do better? |
#
# **A short route** to an estimator of your own is notebook 1, and then 3 to 7. Notebooks 8 to 10 make it a whole RiMAX.
# If you have a measurement waiting, go from 1 to 19 and 20.
#
# ## What we learnt
#
# - A path has a delay, a direction and a complex amplitude. A sounder records only the sum of all the paths.
# - Fitting a model of the sounder to that sum recovers far more than a beamformer shows.
# - A simulation lets us score an estimator against the ground truth. Real data come without a ground truth, so there we
#   have to rely on the NMSE.
#
# ## Exercises
#
# Try an exercise before you unfold its answer. To run the code of an answer, paste it into a new cell at the end of
# the notebook.

# %% [markdown]
# **Exercise 1.** A colleague says: "The NMSE is below -10 dB, so we have explained 90% of the energy, and must have
# found most of the paths." How many of the room's true paths does it take to hold 90% of their total power?
#
# <details><summary>Answer</summary>
#
# It takes 5 of the 459. The line of sight alone holds 80%. A low NMSE says that the strong paths have been found, and
# it says little about the many weak ones.
#
# ```python
# power = abs(truth.amplitude) ** 2  # the strongest comes first
# share = power.cumsum() / power.sum()
# out.check("share of the line of sight", 100 * share[0], "%", above=79.5, below=80.5)
# out.agree("paths for 90%, and all paths", [sum(share < 0.9) + 1, len(truth)], [5, 459])
# ```
#
# </details>

# %%
out.check_answers()

# %% [markdown]
# Next: [the channel](02_channel.ipynb).
