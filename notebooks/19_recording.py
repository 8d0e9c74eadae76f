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
# # 19. A real recording
#
# **What happens when the data are real?**
#
# Every measurement so far was simulated, so we knew both its paths and its flaws. Here are two that other people
# recorded and published.
#
# The first recording is from [UbiLocate](https://github.com/IMDEANetworksWNG/UbiLocate), by Blanco and colleagues at
# IMDEA Networks. The second is from [arim](https://github.com/ndtatbristol/arim), at the University of Bristol. Both
# are under the MIT licence, and are kept with it in `data/recordings`.

# %% tags=["parameters"]
output_dir = None
pdf = False

# %%
from dataclasses import replace

import numpy as np
import pandas as pd

import mpclib
from mpclib import Measurement, Options, Paths
from mpclib.io import Reading, read_measurement
from mpclib.model.geometry import wrap_centred
from mpclib.model.paths import to_db
from mpclib.operators.words import describe
from mpclib.plots.report import delay_profile_db
from mpclib.study.figures.charts import Chart, draw
from mpclib.study.lesson import Lesson

out = Lesson("19_recording", globals())
folder = out.stored / "recordings"

# %% [markdown]
# ## A Wi-Fi router
#
# A router with four antenna ports has received one packet, and reports the frequency response at each port. We load
# it, and print what was understood. (The authors do not give the carrier or the spacing of the antennas. We assumed
# both when we converted the file.)

# %%
raw = read_measurement(folder / "router" / "cable.npz")
used = raw.response[0, 0] != 0  # a missing sample is read as zero
print(f"{describe(raw.sounder)}; {used.sum()} of {len(used)} tones are used")
print(f"one delay cell is {raw.sounder.delay_resolution_ns:.1f} ns")

# %% [markdown]
# Wi-Fi leaves out the edges of the band, its middle, and a few pilot tones. Before we run any estimator, we look at the
# samples. One path would have the same magnitude at every tone, and a phase that is a straight line.


# %%
def show_ports(measurement: Measurement) -> None:
    f_mhz, ports = (measurement.sounder.frequency_hz - measurement.sounder.centre_hz) / 1e6, measurement.response[0]
    sweeps = {f"port {number}": (f_mhz[y != 0], y[y != 0]) for number, y in enumerate(ports, 1)}
    gain = {name: (f, to_db(abs(y) ** 2)) for name, (f, y) in sweeps.items()}
    phase = {name: (f, np.rad2deg(np.unwrap(np.angle(y)))) for name, (f, y) in sweeps.items()}
    xlabel = "Frequency from the carrier (MHz)"
    out.figure(draw(Chart(xlabel, "Power (dB)", lines=gain, legend=None), Chart(xlabel, "Phase (deg)", lines=phase)))


show_ports(raw)

# %% [markdown]
# This looks nothing like one path. The power has deep, regular notches, the phase is a sawtooth, and the ports differ.
# As we will see in a moment, all of that comes from the equipment. An estimator that is told nothing of it has only
# paths to describe it with.

# %%
naive = mpclib.sage(raw, Options(max_paths=10))
print(f"SAGE stops for the reason '{naive.stop}'.")
out.check("the share of the energy that ten paths leave", 100 * 10 ** (naive.nmse_db / 10), "%", above=30, digits=-1)

# %% [markdown]
# SAGE returns ten paths without complaint, and they do not explain even half of the recording.
#
# ### Divide by the instrument
#
# The authors also recorded a calibration sweep for each port. The instrument multiplies every sweep by its own
# response, so dividing one by the other removes it. `Reading(calibration=...)` does that while the file is read.

# %%
through = folder / "router" / "through.npz"
router = read_measurement(folder / "router" / "cable.npz", Reading(calibration=through))
show_ports(router)

# %% [markdown]
# Now the power is nearly flat and the phase is nearly a straight line. The few spikes are tones in the deepest notches,
# where we divided by little more than noise. mpclib leaves such tones out. The four phases lie on top of each other, so
# the wave reaches all the ports at once. The authors state no ground truth, but we take this for a signal that was fed
# through cables, which looks like one path from broadside. Only one thing is odd: port 4 is weaker than the others.
#
# ### Two confident paths, or one?
#
# We run RiMAX twice. The first run takes the array to be perfect, as the paper does. The second may also
# [correct the instrument](16_calibration.ipynb), which is the default.

# %%
perfect, corrected = (mpclib.rimax(router, Options(calibrate=calibrate)) for calibrate in (False, True))
for name, found in {"A perfect array": perfect, "With corrections": corrected}.items():
    azimuths = ", ".join(f"{one:z.0f}" for one in np.sort(wrap_centred(found.paths.azimuth_deg, 360)))
    print(f"{name}: {len(found.paths)} found, from {azimuths} deg")
out.check("the confidence of the first run's paths", perfect.paths.confidence.min(), above=0.9, digits=1)

# %%
port_db = to_db(abs(corrected.calibration.corrections["element_gain"][0]) ** 2)
out.check("the gain of port 4 over that of the others", port_db[3] - port_db[:3].mean(), "dB", below=-5, digits=0)
out.check("the NMSE of two paths, minus that of one", perfect.nmse_db - corrected.nmse_db, "dB", above=5, digits=-1)
print("The first run warns of its residual:", any("residual" in warning for warning in perfect.warnings))

# %% [markdown]
# One plane wave is equally strong at every element. So the first run can imitate a weak port only by adding a second
# path, which cancels a part of the first at that end of the array. Both paths have a high confidence, because
# [the confidence](18_trust.ipynb) was learned on simulations, and it cannot know that the model is wrong. The residual
# does know, and the warning says so.
#
# The second run explains more of the recording with one path and one weak port. We prefer it, because it is both
# simpler and closer to the data. We should not quote its delay, however. A Wi-Fi receiver chooses anew for each packet
# when to start sampling, so only differences between delays mean anything.
#
# ## Echoes in a block of aluminium
#
# The second recording has real multipath, and a known geometry. It is **ultrasound**, but waves of sound obey the same
# model. A probe with 64 elements in a row sits on a block that is 40 mm deep and has a notch inside. The first element
# transmits, and all of them receive. The file counts each millimetre as a metre, and its frequencies are scaled so that
# the waves travel at the speed of light. So a path that is 30 mm long appears with a delay of 100 ns.

# %%
block = read_measurement(folder / "block" / "element_0.npz")
sounder, mm_per_ns = block.sounder, 0.299792
print(f"{sounder.shape[1]} elements and {sounder.shape[2]} tones")
print(f"one cell is {sounder.delay_resolution_ns:.1f} ns by {sounder.beamwidth_deg:.1f} deg")

# %% [markdown]
# ### Predict first
#
# An estimate is easy to believe once you have seen it, so we write down what we expect beforehand. As in
# [notebook 2](02_channel.ipynb), a wave that the back wall reflects seems to come from a mirror image. Each echo last
# comes from some point, which sets its direction. Its delay also counts the way that it took to reach that point. We
# give points as (along the array, depth) in millimetres, from the middle of the array.

# %%
source, notch, depth = np.array([-9.45, 0]), np.array([6.5, 19.9]), 40.0
image = source + np.array([0, 2 * depth])  # of the transmitter, in the back wall
echoes = {  # the point that each one comes from, and the length of its way there
    "notch": (notch, np.linalg.norm(notch - source)),
    "wall": (image, 0),
    "wall, then notch": (notch, np.linalg.norm(notch - image)),
    "wall twice": (source + np.array([0, 4 * depth]), 0),
}
expected_ns = np.array([(way + np.linalg.norm(point)) / mm_per_ns for point, way in echoes.values()])
expected_deg = np.array([np.rad2deg(np.arctan2(*point)) for point, _ in echoes.values()])

# %% [markdown]
# And again we look at the data before we estimate. Here is the power at each element and each delay.

# %%
power_db = np.array([delay_profile_db(sweep) for sweep in block.response[0]])
along, delay_ns = sounder.position_m[0, :, 1], np.linspace(0, sounder.window_ns, power_db.shape[1], endpoint=False)
picture, marks = (delay_ns, along, power_db.T - power_db.max()), {"predicted": (expected_ns, np.zeros(4))}
out.figure(draw(Chart("Delay (ns)", "Along the array (mm)", image=picture, points=marks, range_db=45, legend=None)))

# %% [markdown]
# Each stripe is a wavefront, and the rings mark our four predictions for the middle of the array. The rings lie on
# stripes, so the file was read with the right units and the right sign of delay. (The wall's strong stripe covers two
# of them.) The first 100 ns are empty, because they were cut out to remove the transmitter's own pulse. There are also
# many stripes that we did not predict. And the notch is only about as far away as the array is long, so plane waves
# will not do.
#
# ### Estimate
#
# With `model="auto"`, RiMAX chooses between plane and spherical waves by itself. On real data many of its decisions
# are close calls, so the weak paths differ even from one computer to another. The checks below therefore give ranges.

# %%
estimate = mpclib.rimax(block, Options(model="auto"))
print(f"RiMAX chooses the {estimate.model} model.")
print("It corrects the probe's frequency response:", "tone_gain" in estimate.calibration.corrections)


# %%
def place(paths: Paths) -> tuple[np.ndarray, np.ndarray]:
    return paths.delay_ns, wrap_centred(paths.azimuth_deg, 360)


points = {"RiMAX": place(estimate.paths), "truth, from the geometry": (expected_ns, expected_deg)}
caption = "The echoes in a block of aluminium. The recording is real ultrasound, from the University of Bristol's "
caption += "arim. Four echoes are predicted from the block's geometry, and the others have no ground truth."
out.figure(draw(Chart("Delay (ns)", "Azimuth (deg)", points=points, ylim=(-90, 90)), height_in=3.4), "block", caption)

# %% [markdown]
# Every prediction has an estimate beside it, and some have two. A real echo is not quite one path: the notch is not a
# point, and the probe's response changes with direction. So we take all the estimates near a prediction together, and
# weight them by their power. We allow two cells in delay and one in angle.


# %%
def offsets(paths: Paths, which: tuple[int, ...] = (0, 1, 2, 3)) -> np.ndarray:
    """For each of these echoes, how far its estimates lie from it: a row in delay, and a row in azimuth."""
    gaps = np.array(place(paths))[:, None] - np.array([expected_ns, expected_deg])[:, which, None]
    near = (abs(gaps[0]) < 2 * sounder.delay_resolution_ns) & (abs(gaps[1]) < sounder.beamwidth_deg)
    power = near * abs(paths.amplitude) ** 2
    return np.sum(gaps * power, axis=2) / power.sum(axis=1)


late_ns, aside_deg = offsets(estimate.paths)

# %%
table = {"Echo": list(echoes), "Predicted delay (ns)": expected_ns, "Predicted azimuth (deg)": expected_deg}
out.table(pd.DataFrame(table), formats=".0f")
out.agree("the estimated and the predicted azimuths", expected_deg + aside_deg, expected_deg, within=3, unit="deg")
out.agree("the lateness of the wall's two echoes, and 6 and 2.5 ns", late_ns[[1, 3]], [6, 2.5], within=1, unit="ns")

# %% [markdown]
# The directions are right to within a cell. But the wall's first echo is about 6 ns late, which is a whole cell, and
# its second about 2.5 ns. A delay in the probe itself would be the same for both. So a scale is slightly wrong too: the
# depth of the block, or the speed of sound that was assumed. Exercise 1 separates the two effects. No error bar
# includes either of them, because a recording with other delays fits the model just as well.
#
# ### Doubt it
#
# What about the other paths? We have no ground truth for them, but we have two tests. The first is the residual.

# %%
profiles = {"measured": block.response, "RiMAX's residual": estimate.residual}
lines = {name: (delay_ns, delay_profile_db(response)) for name, response in profiles.items()}
out.figure(draw(Chart("Delay (ns)", "Power (dB)", lines=lines, ylim=(-65, 30), legend="lower right")))
out.agree("the NMSE and -13.5 dB", estimate.nmse_db, -13.5, within=1.5, unit="dB")
out.check("the paths' median confidence", np.median(estimate.paths.confidence), above=0.9)

# %% [markdown]
# In a simulation the residual came down to the noise. Here the paths take off the peaks, and leave a rough floor that
# is only 20 to 40 dB under the strongest echo. It still has peaks where the strong echoes were, which is the sign of a
# model that does not quite fit. RiMAX counts all this as background, so it does not fill it with hundreds of paths. But
# a path that barely rises from such a floor is doubtful, although nearly every one has a high confidence.
#
# The second test is to ask twice. We split the array into its even and its odd elements, and estimate each half alone.
# To save time, each half gets at most 15 paths.

# %%
halves = {}
for name, start in (("even elements", 0), ("odd elements", 1)):
    half = Measurement(block.response[:, start::2], replace(sounder, position_m=sounder.position_m[:, start::2]))
    halves[name] = mpclib.rimax(half, Options(model="spherical", max_paths=15)).paths

# %%
points = {name: place(paths) for name, paths in halves.items()}
out.figure(draw(Chart("Delay (ns)", "Azimuth (deg)", points=points, ylim=(-90, 90)), height_in=3.4))
even, odd = (offsets(paths, (0, 1, 3)) for paths in halves.values())
out.agree("the delays of the notch and the wall's two echoes, in both halves", even[0], odd[0], within=2, unit="ns")
out.agree("and their azimuths", even[1], odd[1], within=2, unit="deg")

# %% [markdown]
# A cross in a ring is a path that both halves found. The notch and the wall's two echoes are among those, and so are
# several that we did not predict. Those may be waves that travelled a part of the way as slower shear waves, or that
# met a side of the block. A ring or a cross that stands alone is in doubt, and so is the way in which a strong echo is
# divided between close paths.
#
# The test can err in both directions. A true but weak path, such as the one that meets the wall and then the notch, can
# drop out of a half that has fewer samples and a cap. And both halves share the probe and the model, so they can agree
# on the same mistake.
#
# ## What we learnt
#
# - Look at the samples before you estimate. Raw data are mostly a picture of the instrument.
# - A wrong model gives paths with a high confidence. The residual is what gives it away.
# - Predict what you can from the geometry. That tests the signs, the units and the offsets, which no error bar covers.
# - Believe the paths that are strong, that you can explain, and that come back from another part of the data.
#
# [The public recordings](../docs/recordings.md) has results on three more kinds of real data.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** The probe adds the same unknown delay to every echo. Use the wall's two echoes to measure the depth of
# the block without knowing that delay.
#
# <details><summary>Answer</summary>
#
# Subtracting the two delays removes the probe's. What is left is nearly proportional to the depth. It gives about
# 39.5 mm in place of 40, so either the depth or the assumed speed of sound is off by about 1%. One recording cannot
# tell which.
#
# ```python
# measured_ns = expected_ns + late_ns
# scale = (measured_ns[3] - measured_ns[1]) / (expected_ns[3] - expected_ns[1])
# out.agree("the measured depth and 39.5 mm", scale * depth, 39.5, within=0.2, unit="mm")
# ```
#
# </details>

# %%
out.check_answers()

# %% [markdown]
# Next: [your own measurement](20_your_measurement.ipynb).
