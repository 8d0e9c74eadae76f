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
# # 1. Overview
#
# **What is a multipath component, and what will I be able to do?**
#
# Switch on a transmitter in a room. Its signal reaches you directly. A few nanoseconds later it arrives again from the
# ceiling, then from the floor, then from each wall, then from two walls in turn. Each of these copies is a *multipath
# component*, or simply a *path*. It has a delay, a direction from which it arrives, and a complex amplitude.
#
# The list of paths is what a designer of radios wants to know about a place. It says where to point a beam, what is
# left when someone steps into the direct path, and how long the echoes last. And it describes the room, not the
# instrument, so it can be used again with any other antenna.
#
# A *channel sounder* cannot measure that list. It records the sum of all the paths, at many antenna positions and
# frequencies. These notebooks are about getting the list back from the sum. They follow the paper *A Framework for
# Developing and Evaluating Algorithms for Estimating Multipath Propagation Parameters from Channel Sounder
# Measurements* by Sayeed, Guven, Doebereiner, Semper, Gentile, Bodi and Cheng, which we call "the paper". You need not
# have read it. You need Fourier transforms and least squares.

# %% tags=["parameters"]
output_dir = None  # where figures and tables go; None is runs/scratch
pdf = False  # also save the figures as PDF
size = 17  # antenna positions along each side of the array
bandwidth_ghz = 1.0
locations = [1]  # of the receiver in the room, 1 to 10; this notebook shows the first
seed = 0
qd_file = None  # a channel from NIST's Q-D ray tracer, to use in place of our room
qd_carrier_ghz = 60.0  # the frequency that such a file was made for

# %%
import pandas as pd

import mpclib
from mpclib.evaluation import associate
from mpclib.io import path_columns, read_qd
from mpclib.model.beamspace import power_profile
from mpclib.plots import diagrams
from mpclib.plots.profiles import before_and_after
from mpclib.scenes import room_paths
from mpclib.study.outputs import Outputs

out = Outputs(output_dir, pdf)  # shows figures and tables, and saves those that have a name

# %% [markdown]
# ## One measurement in, paths out
#
# Here is the whole job. We simulate a conference room, record it with a model of the paper's 28 GHz sounder, and give
# the recording to an estimator called RiMAX. The estimator never sees the true paths. (`"narrowband"` names the paper's
# model of the array, which [notebook 3](03_sounder.ipynb) derives.)

# %%
if qd_file is None:
    truth = room_paths(locations[0], seed)
else:
    truth = read_qd(qd_file, link=locations[0]).scaled(qd_carrier_ghz / 28)  # amplitudes go with the wavelength

sounder = mpclib.paper_sounder(size, bandwidth_ghz)
measurement = mpclib.simulate(truth, sounder, "narrowband", seed=seed)
estimate = mpclib.rimax(measurement, mpclib.Options(model="narrowband", max_paths=150))

whole = dict.fromkeys(["azimuth_deg", "elevation_deg", "gain_db"], ".0f")
print(len(truth), "paths went into a recording of shape", measurement.response.shape)
out.table(pd.DataFrame(path_columns(estimate.paths[:3])).iloc[:, :4], formats={"delay_ns": ".1f"} | whole)

# %% [markdown]
# The recording has one complex number for each of three orientations of a square array, each position in it, and each
# frequency. The table shows the three strongest of the paths that came back. The first is the direct one: light travels
# 0.3 m in a nanosecond, so its delay tells you how far away the transmitter is. *Azimuth* is the direction from which a
# path arrives, seen from above, *elevation* its angle above the horizon, and *gain* the power received over the power
# sent.

# %%
scene = f"a simulated room at location {locations[0]}" if qd_file is None else f"link {locations[0]} of a Q-D file"
out.figure(
    before_and_after(power_profile(measurement), truth.folded(sounder.frequency_hz), estimate.paths, "RiMAX"),
    "overview",
    f"(a) The power over delay and azimuth in a simulated measurement of {scene}, with {size} x {size} elements and "
    f"{bandwidth_ghz:g} GHz. (b) The paths that RiMAX finds in it, at most 150. (c) Both over delay, with the truth.",
)

# %% [markdown]
# (a) is what a Fourier transform makes of the recording. Each path is smeared into a blob with long arms,
# and the strong ones drown the weak. (b) is what the estimator makes of the same numbers. The arms are gone, and the
# blobs have come apart into clusters of paths. (c) checks them. A ring round a dot is a true path that was found, a
# bare dot is one that is missing, and an empty ring is wrong, or stands for several paths too close to part. Many rings
# lie well below the grey curve, where the transform shows nothing but the smear of stronger paths.
#
# ## How do we know that it is right?
#
# In a real room nobody knows the true paths. The paper's answer is to build a faithful model of the sounder, feed it
# known paths, and see what comes back.

# %%
out.figure(
    diagrams.method(),
    "fig01_method",
    "The method. A model of the sounder turns known paths into a measurement, and the estimators use the same model to "
    "get the paths back. An estimate is scored against the truth, or by how well it rebuilds the measurement.",
)

# %% [markdown]
# There are two scores. With the truth, we pair each estimated path with a true one, and measure the errors. Without it,
# we can still rebuild the measurement from the estimated paths, and see what share of its energy is left over: the
# *normalised mean-square error*, or NMSE.
#
# ## Three estimators
#
# All three look for the paths that explain the measurement best, and each adds one idea to the one before.
#
# - **CLEAN** finds the strongest path, subtracts it, and repeats.
# - **SAGE** also goes back, and corrects each path with the others subtracted.
# - **RiMAX** corrects all the paths together, and describes the haze of echoes too weak to list by its statistics.
#
# They are called alike, so one loop compares them. We ask each for ten paths.

# %%
rows = []
for name, estimator in {"CLEAN": mpclib.clean, "SAGE": mpclib.sage, "RiMAX": mpclib.rimax}.items():
    found = estimator(measurement, mpclib.Options(model="narrowband", max_paths=10))
    pairs = associate(truth, found.paths, sounder)
    median = pairs.percentile(50)
    assert qd_file or median["angle_deg"] < sounder.beamwidth_deg / 4
    rows.append([name, pairs.matched, pairs.false, median["angle_deg"], median["delay_ns"], found.nmse_db])
columns = ["Estimator", "Matched", "False", "Median angle error (deg)", "Median delay error (ns)", "NMSE (dB)"]
out.table(
    pd.DataFrame(rows, columns=columns),
    "overview_scores",
    f"The three estimators, asked for ten paths each, on a simulated measurement of {scene}.",
    dict(zip(columns[3:], (".1f", ".2f", ".0f"), strict=True)),
)
print(f"for scale, a Fourier transform resolves {sounder.beamwidth_deg:.1f} deg and {sounder.delay_resolution_ns:g} ns")

# %% [markdown]
# A *matched* path has a true one close by, and a *false* one has not. The errors are a small part of what a Fourier
# transform resolves. Ten strong paths in one place are too few to rank the three; [notebook 10](10_comparison.ipynb)
# does that properly.
#
# ## Why these three?
#
# You may have met MUSIC or ESPRIT. These *subspace* methods work from the covariance of many independent recordings, or
# *snapshots*, and a sounder in a still room gives only one. One can cut it into overlapping pieces and call those
# snapshots, but the smaller pieces resolve less. CLEAN, SAGE and RiMAX are *maximum-likelihood* methods, which fit a
# model to a single snapshot.
#
# The table places the paper among earlier comparisons. It holds only what the paper's text says of them: we have not
# read those works, and a dash means that the text is silent. Few of the earlier tests on measured data knew the true
# paths.

# %%
few, blind = "under 10 paths", "little or no truth"
related = [
    ("Krim and Viberg 1996", "a review", "-", blind, "-"),
    ("Tschudin et al. 1999", "ESPRIT, SAGE", few, blind, "-"),
    ("Yang and Naitong 2006", "CLEAN", "-", blind, "-"),
    ("D'Amico et al. 2007", "-", few, "-", "-"),
    ("Li et al. 2009", "SAGE and others", few, "-", "-"),
    ("Gaillot et al. 2011", "ESPRIT, RiMAX", "-", "-", "yes"),
    ("Tanghe et al. 2012", "ESPRIT, SAGE, RiMAX", "-", "-", "yes"),
    ("Yin et al. 2016", "MUSIC, SAGE", few, blind, "-"),
    ("Feng et al. 2017", "MUSIC, ESPRIT, SAGE", few, blind, "-"),
    ("Feng et al. 2018", "a review", few, blind, "-"),
]
table = pd.DataFrame(related, columns=["Work", "Estimators", "Simulated data", "Measured data", "Dense multipath"])
table["Element patterns, polarisation, several views"] = "no"
table.loc[len(table)] = ["The paper", "CLEAN, SAGE, RiMAX", "over 400 paths", "5 targets, with truth", "yes", "yes"]
out.table(
    table,
    "table1_related_work",
    "Related work, as the text and reference list of the paper by Sayeed et al. describe it. A dash: they do not say.",
)

# %% [markdown]
# We have neither the paper's set of true paths, nor its measured antenna, nor its recording of five targets. Ours are
# simulated or modelled, so our errors cannot be ranked against the paper's. [A page](../docs/paper.md) sets its numbers
# beside ours.
#
# ## Notation
#
# | Symbol | Meaning |
# |---|---|
# | $\tau, \phi, \theta$ | a path's delay, azimuth, and elevation above the horizon |
# | $\mu = (\tau, \phi, \theta)$ | its *place* |
# | $\alpha$ | its complex amplitude; the gain is $20 \log_{10} \lvert \alpha \rvert$ dB |
# | $K$ | the number of paths |
# | $N, F, M$ | the numbers of antenna positions (*elements*), frequencies (*tones*) and orientations (*views*) |
# | $f_c, W$ | the centre frequency and the bandwidth |
# | $y$ | the measurement: all $MNF$ samples, as one vector |
# | $h(\mu)$ | a path's *signature*: the measurement that it would give alone, with amplitude 1 |
# | $H$ | the matrix whose columns are the $K$ signatures |
# | $w, \sigma^2$ | the noise, and its power in one sample |
# | $r = y - H \hat\alpha$ | the *residual*; a hat marks an estimate |
# | $x^H$ | the conjugate transpose of $x$ |
#
# In these terms the whole study is about one equation, to be solved for $K$, the $\alpha_k$ and the $\mu_k$:
#
# $$ y = \sum_{k=1}^{K} \alpha_k \, h(\mu_k) + w . $$
#
# ## The way ahead
#
# | Part | Notebook | Its question |
# |---|---|---|
# | The model | [2. Channel](02_channel.ipynb) | What does a room do to a signal? |
# | | [3. Sounder](03_sounder.ipynb) | What does the array record? |
# | | [4. Beamspace](04_beamspace.ipynb) | How do paths become peaks, and what limits resolution? |
# | The estimators | [5. CLEAN](05_clean.ipynb) | What does the greedy method find? |
# | | [6. SAGE](06_sage.ipynb) | Why does revisiting paths separate close ones? |
# | | [7. RiMAX](07_rimax.ipynb) | What if part of the channel is not paths at all? |
# | | [8. Three views](08_multi_fov.ipynb) | Front or back? What to believe? When to stop? |
# | The results | [9. Metrics](09_metrics.ipynb) | How good is an estimate? |
# | | [10. Comparison](10_comparison.ipynb) | Which estimator is best, on which sounder? |
# | | [11. Cylinders](11_cylinders.ipynb) | Can they resolve five close targets? |
# | In practice | [12. Cost](12_cost.ipynb) | What does it cost? |
# | | [13. Beyond](13_beyond.ipynb) | Where does the paper's model break, and what repairs it? |
# | | [14. Your measurement](14_your_measurement.ipynb) | How do I run this on my own file? |
#
# Each notebook runs alone, from top to bottom. Its first code cell holds the parameters that you are invited to change.
# The `assert` lines check what the text claims. If you change a scene and one of them fails, you have found where the
# claim stops being true.
#
# ## What we learnt
#
# - A path is a delay, a direction and an amplitude. A sounder records only the sum of all of them.
# - Fitting a model of the sounder recovers far more than a Fourier transform shows.
# - Simulation lets us score an estimator against the truth. On real data only the NMSE is left.
#
# ## Things to try
#
# 1. Set `locations = [5]`. The receiver is now 4 m from the transmitter along the floor, and 1.3 m below it. Work out
#    the direct path's delay and elevation, and compare.
# 2. Set `size = 8`. Which suffers more, the transform or RiMAX?
# 3. Remove `max_paths=150`, so that RiMAX decides when to stop. It takes longer: which dots are still bare?
#
# Next: [the channel](02_channel.ipynb).
