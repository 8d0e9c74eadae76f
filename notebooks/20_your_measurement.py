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
# # 20. Your measurement
#
# **How do I run this on my own file?**
#
# This notebook is a report on one measurement. It checks that your file was read as you meant it, estimates its paths,
# and judges from the residual how far to trust them.
#
# Name your file in the cell below and run all cells. Or run this from the top of the project's folder:
#
#     make figures ONLY=20 measurement_file=scan.mat output_dir=runs/scan
#
# A relative name is sought in the project's folder, and then beside this notebook. The file may be in
# [any format that mpclib reads](../docs/formats.md). Without one, the report is on a simulated example. The text says
# what to look for, so it holds for your file too. [Notebook 19](19_recording.ipynb) works through two real recordings,
# and you can try one here: `data/recordings/block/element_0.npz`, with `model = "auto"`.

# %% tags=["parameters"]
output_dir = None  # where figures and tables go; None is runs/scratch
pdf = False  # also save the figures as PDF
measurement_file = None  # .npz, .mat, .h5, a SAMURAI metafile.json, or a folder of a VNA's Touchstone files
positions_file = None  # for such a folder: one row for each file, with its position sideways, up and forward in mm
calibration_file = None  # a sweep of the instrument alone, by which every element's sweep is divided
reading = None  # any other settings of mpclib.io.Reading, such as {"cable_delay_ns": 12.5}
pattern_file = None  # the element pattern; without a file, the one named next
pattern = "isotropic"  # or "wr28", our modelled waveguide
algorithm = "rimax"  # or "clean", or "sage"
model = None  # None is mpclib's default; or "auto", "narrowband", "wideband" or "spherical"
max_paths = None  # None lets the estimator decide; a number ends it sooner, and less accurately. CLEAN needs one

# %%
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import mpclib
from mpclib.estimators.algorithms import ALGORITHMS
from mpclib.evaluation import whole_channel_statistics
from mpclib.io import Reading, path_columns, read_measurement, write_measurement, write_paths
from mpclib.io.pattern import choose_pattern
from mpclib.model.paths import to_db
from mpclib.operators.synthesis import dense_multipath
from mpclib.operators.words import describe
from mpclib.plots.inspection import array_figure
from mpclib.plots.report import delay_profile_db, profiles, report
from mpclib.scenes import demo_paths
from mpclib.study.figures.charts import Chart, draw
from mpclib.study.lesson import Lesson

# %% [markdown]
# ## What the file holds
#
# The example has five paths and a tail of dense multipath (DMC), recorded by a simulated 12 x 12 array in three
# orientations. We write it to a MATLAB file, so that it is read just as yours will be.


# %%
def example() -> mpclib.Measurement:
    sounder, rng = mpclib.planar_sounder(12), np.random.default_rng(0)
    dense = dense_multipath(sounder, onset_ns=16, decay_ns=8, power=10**-8.5, rng=rng)
    return mpclib.Measurement(mpclib.simulate(demo_paths(), sounder, seed=rng).response + dense, sounder)


# %%
for name in ("measurement", "sounder", "estimate"):  # after an error, no later cell may find an earlier file's data
    globals().pop(name, None)
out = Lesson("20_your_measurement", globals())
yours = measurement_file is not None
with TemporaryDirectory() as folder, out.plain_errors():
    file = out.find(measurement_file) or Path(folder, "simulated.mat")
    if not yours:
        write_measurement(file, example())
    files = {"positions": out.find(positions_file), "calibration": out.find(calibration_file)}
    bare = read_measurement(file, Reading(**files | (reading or {})))
    measurement = bare.with_pattern(choose_pattern(out.find(pattern_file) or pattern, bare.sounder.frequency_hz))

# %%
sounder = measurement.sounder
first_ghz, last_ghz = sounder.frequency_hz[[0, -1]] / 1e9
print(f"{file.name}: {describe(sounder)}")
print(f"{len(sounder.frequency_hz)} tones from {first_ghz:.6g} to {last_ghz:.6g} GHz")
print(f"resolution cell: {sounder.delay_resolution_ns:.3g} ns by {sounder.beamwidth_deg:.3g} deg")
print(f"unambiguous delay range: {sounder.window_ns:.4g} ns")
out.figure(array_figure(measurement, file.name), "your_array" if yours else None, f"The array of {file.name}.")

# %% [markdown]
# Check these lines against your instrument before you go on. (A "view" is one orientation of the array.) No estimator
# can tell that the spacing of the elements is wrong: it returns wrong angles, with small error bars. Delays are known
# only up to whole multiples of the unambiguous delay range. With a range of 100 ns, a path that arrives at 130 ns is
# reported at 30 ns.
#
# In the figure, (a) shows the elements from above, with an arrow for the broadside, or *boresight*, of each
# orientation. Panel (b) shows the phase at each element, at the delay that has the most power, and labels the file's
# first element. One path usually dominates at that delay, so the phases should form smooth stripes, as in
# [notebook 3](03_sounder.ipynb). If they look scrambled, the frequency sweeps have been given the wrong positions.
# Panel (c) is the power delay profile (PDP), which is the power at each delay, averaged over the elements.
#
# ## Where the power lies
#
# The power profile of [notebook 4](04_beamspace.ipynb) needs no estimator, so it is the next test of the file. It has
# three axes, and we draw it over (a) delay, (b) azimuth and (c) elevation. To keep the peaks sharp, each curve takes
# the *maximum* over the other two axes, where a PDP would take the mean. The highest peak is at 0 dB.

# %%
out.figure(profiles(measurement), "your_profiles" if yours else None, f"The power profiles of {file.name}.")

# %% [markdown]
# If the transmitter was in sight, you know where the highest peak belongs: in its direction, and at 3.34 ns for each
# metre of distance. (The example's is at 15.2 ns, an azimuth of 72° and an elevation of 14°.) Lower peaks are other
# paths, or sidelobes, or the mirror images that arise because a flat array cannot tell front from back. If your highest
# peak is somewhere else, look for the cause in this table. The settings go into the parameter `reading` at the top, as
# in `reading = {"conjugate": True}`.
#
# | What you see | The likely cause | The setting in `reading` |
# |---|---|---|
# | Delay runs backwards from the end, and the angles are mirrored. | the opposite phase convention | `conjugate` |
# | Everything is late by the same time. | cables | `cable_delay_ns` |
# | The peak is smeared in delay. | an uncalibrated frequency response | `calibration` |
# | Azimuth and elevation are swapped, or one is mirrored. | the order or sense of the array's axes | `axes` |
#
# ## The paths

# %%
globals().pop("estimate", None)  # an earlier estimate must not outlive an error here
algorithm = out.choose("algorithm", algorithm, ALGORITHMS)
with out.plain_errors():
    options = mpclib.Options(model=model or "wideband", max_paths=max_paths or None)
    estimate = ALGORITHMS[algorithm](measurement, options)
corrected = ", ".join(estimate.calibration.corrections) if estimate.calibration else "nothing"
print(f"Model: {estimate.model}. Stopped by: {estimate.stop}. Corrected in the instrument: {corrected}.")
if yours:
    write_paths(out.data / "your_paths.csv", estimate.paths)
    print("The table of paths was written to", out.data / "your_paths.csv")

# %% [markdown]
# The printed line names the model of the array, and says [why the search stopped](../docs/estimators.md). `noise floor`
# means that no further path stood out enough from the noise and the DMC to be worth adding. `max paths` means that the
# search reached your limit, and `budget` that it used up its rounds, so in both cases weaker paths may be missing.
# Last, it lists the errors of the instrument that RiMAX found and corrected, such as a rippling frequency response
# (`tone_gain`) or unequal elements (`element_gain`). The example's instrument is perfect.
# [Notebook 16](16_calibration.ipynb) explains the corrections.

# %%
table = pd.DataFrame(path_columns(estimate.paths))
wanted = ["delay", "azimuth", "elevation", "gain", "distance", "departure", "doppler", "confidence"]
table = table[[name for start in wanted for name in table if name.startswith(start)]]
print(f"{len(table)} paths. Here are the strongest, up to ten:")
out.table(table.head(10), formats={name: ".1g" if "_std_" in name else ".2f" if yours else ".1f" for name in table})

# %% [markdown]
# A column with `std` in its name is the standard deviation of the one before it, and `inf` means that the array cannot
# measure that quantity. RiMAX also gives a `confidence`, which is the probability that a row stands for a true path.
# The gains are those of the paths alone only if you gave the element pattern. Otherwise they include the antenna's.
#
# The standard deviations, or error bars, allow for noise and DMC, and RiMAX widens them where paths are crowded, as
# [notebook 18](18_trust.ipynb) explains. They do not allow for an error that all the elements share, such as a wrong
# orientation.
#
# ## What the paths leave
#
# Without a ground truth, the residual is the only evidence of how good the estimate is.

# %%
caption = f"The paths in {file.name}, and what they leave."
out.figure(report(measurement, estimate, algorithm, file.name), "your_paths" if yours else None, caption)
print(f"The noise has a power of {to_db(estimate.noise_power):.0f} dB per sample.")
print(f"The residual lies {estimate.residual_over_noise_db:z.0f} dB above it.")
for warning in estimate.warnings:
    print("Warning:", warning)

# %% [markdown]
# Panels (a) and (b) show the power profile. Each ring is a path, and larger rings are stronger paths. A bright spot
# without a ring is usually a sidelobe or a mirror image. Panel (d) shows the gain of each path at its delay. The NMSE
# in the title is the share of the measurement's energy that is left in the residual.
#
# Panel (c) compares the PDP of the measurement with that of the residual. It is scaled so that white noise lies at its
# power per sample. A path gathers its power from all the tones into one delay, so it stands higher here than in (d) or
# in the first figure, by a factor of nearly the number of tones. The paths show hardly any sidelobes in (c), because
# this PDP is computed with a taper.
#
# | The residual in (c) | What it means | What to do |
# |---|---|---|
# | lies on the noise | The paths are all that can be seen. | Nothing. |
# | decays smoothly, as in the example | There is DMC. | Use RiMAX, which [expects it](08_dense.ipynb). |
# | has peaks at strong paths | The model of the sounder is imperfect. | Give the pattern, or try `model="auto"`. |
# | has peaks elsewhere | Paths were left out. | Raise `max_paths`. |
#
# With DMC the residual never comes down to the noise. The test is then whether it follows the *background* that RiMAX
# has fitted, which is the noise and the modes of the DMC together.

# %%
residual_db = delay_profile_db(estimate.residual)
delay_ns = np.linspace(0, sounder.window_ns, len(residual_db), endpoint=False)
background = np.full(len(delay_ns), estimate.noise_power)
for mode in estimate.modes:
    tail = np.exp(-((delay_ns - mode.onset_ns) % sounder.window_ns) / mode.decay_ns)
    background += mode.power * tail / tail.mean()
lines, guides = {"residual": (delay_ns, residual_db)}, {"fitted background": (delay_ns, to_db(background))}
out.figure(draw(Chart("Delay (ns)", "Power (dB)", lines=lines, guides=guides)))

# %% [markdown]
# In the example the two agree, except that the taper rounds off the sharp onset. Where your residual stands clear above
# the dashed line, something is unexplained, and the error bars of the paths there are too small. mpclib warns of a
# residual that lies well above the background, and lists the possible causes.
#
# Many paths at one delay in (d), and around one direction, are rarely many reflectors. More often they are one source
# that the model cannot describe, such as an antenna so near that its wave is curved. [Notebook 15](15_beyond.ipynb)
# shows such effects and their repairs.
#
# ## The statistics of the channel

# %%
channel = whole_channel_statistics(estimate, sounder)
rows = [
    ("Path loss (dB)", channel.path_loss_db, "of all the power together"),
    ("RMS delay spread (ns)", channel.delay_spread_ns, "how long the echoes last"),
    ("Azimuth spread (deg)", channel.azimuth_spread_deg, "from how wide a range of azimuths they come"),
    ("Elevation spread (deg)", channel.elevation_spread_deg, "the same for elevation"),
    ("K-factor (dB)", channel.k_factor_db, "the strongest path's power over all the rest"),
    ("Share of DMC (%)", 100 * (channel.dense_share or 0.0), "the part of the power that is in no path"),
]
statistics = pd.DataFrame(rows, columns=["Statistic", "Value", "Meaning"])
caption = f"The channel statistics of {file.name}."
out.table(statistics, "your_statistics" if yours else None, caption, ".1f" if yours else ".0f")

# %% [markdown]
# These statistics count the paths and the DMC together. DMC for which RiMAX has found no direction, as in the example,
# is taken to come evenly from all sides, and so it widens the angular spreads.
#
# ## What we learnt
#
# - Check what was read, then the power profile, and only then the paths.
# - The residual and the warnings say how far the paths and their error bars can be trusted.
# - For a folder of measurements, [the command line](../docs/command-line.md) does the same for each:
#   `mpclib estimate folder --out-dir results --plot`.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** Suppose that the example's file had the opposite phase convention, so that every sample is the complex
# conjugate of what mpclib expects. Where does the path at 15.2 ns appear?
#
# <details><summary>Answer</summary>
#
# Conjugation turns $e^{-j 2 \pi f \tau}$ into $e^{+j 2 \pi f \tau}$, which is a delay of -15.2 ns. The unambiguous
# range is 100 ns, so the path appears at 84.8 ns. The steering vector is conjugated too, which reverses the direction:
# the azimuth turns from 72° to 252°, and the elevation from 14° to -14°. The conjugated data are a perfectly possible
# set of paths, so a good fit does not prove the convention right. The clue is the PDP, which then decays towards
# shorter delays, where a real channel decays towards longer ones.
#
# ```python
# conjugated = mpclib.Measurement(measurement.response.conj(), sounder)
# strongest = mpclib.sage(conjugated, mpclib.Options(model="wideband", max_paths=1)).paths
# out.agree("its delay", strongest.delay_ns, 84.8, within=0.05, unit="ns")
# out.agree("its azimuth", strongest.azimuth_deg, 252, within=0.5, unit="deg")
# out.agree("its elevation", strongest.elevation_deg, -14, within=0.5, unit="deg")
# ```
#
# </details>

# %%
out.check_answers()

# %% [markdown]
# Next: [from a campaign to a channel model](21_route.ipynb).
