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
# # 9. Three orientations
#
# **How do three orientations remove the mirror images?**
#
# Close your eyes, and have a friend snap their fingers straight ahead of you or straight behind. Your two ears get the
# same timing either way, and you will often guess wrong. Turn your head, and the doubt is gone.
#
# A flat array has [the same trouble](03_sounder.ipynb), and the same cure. The paper calls the half of the world in
# front of the array its *field of view* (FoV), and measures with the array in three orientations. The last four
# notebooks used only one.

# %% tags=["parameters"]
output_dir = None
pdf = False
azimuth_deg = 140.0  # of a test path

# %% tags=["reused"]
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np

import mpclib
from mpclib.model.geometry import direction, wrap_centred
from mpclib.model.paths import to_db
from mpclib.study.figures import diagrams, orientations
from mpclib.study.lesson import Lesson
from mpclib.study.reuse import reuse

# %% [markdown]
# We use the small planar array of notebook 5, with three changes. It has three orientations, which the code calls
# `views`. It has the paper's elements, with the modelled WR-28 pattern. And it has only 16 tones.

# %% tags=["reused"]
nb5, nb7 = reuse("05_clean"), reuse("07_rimax")
small = mpclib.planar_sounder(8, 1.0, step_mhz=62.5, spacing_mm=5.0, rotation_deg=[90, 210, 330])
small = replace(small, pattern=mpclib.wr28(small.frequency_hz))
rho, noise_power = small.rotation_deg, small.noise_power

# %%
out = Lesson("09_multi_fov", globals())
print("(views, across, up, tones) =", small.shape)

# %% [markdown]
# ## One frame for all orientations
#
# A path has one delay, one direction and one amplitude, whichever way the array faces. So we describe it in a *global*
# frame that is fixed to the room. The array turns about its own centre. When its broadside points to the azimuth
# $\rho$, it sees the path at the *local* azimuth $\phi - \rho$, and nothing else changes.

# %%
caption = """(a) Global azimuth and elevation. (b) The three orientations from above: the arrows are their broadsides,
the bands their fields of view, and the arcs the local azimuths of one path."""
out.figure(diagrams.coordinates(rho, azimuth_deg), "fig04_coordinates", caption)

# %% [markdown]
# If you compare with the paper, note that its global elevation is counted down from the vertical. That is the *zenith
# angle* in (a). We always count the elevation up from the horizon. In (b) the three fields of view overlap, so every
# direction is in front of the array at least once. The element's pattern turns with the array, as the next figure
# shows.

# %%
caption = """The co-polar power pattern of the modelled WR-28 element, averaged over 1 GHz: (a) to (c) in the three
orientations, and (d) their sum."""
out.figure(orientations.element_patterns(small), "fig03_element_patterns", caption)

# %% [markdown]
# Each orientation receives poorly from behind, but together they cover all azimuths almost equally well.
#
# ## Three mirrors
#
# A wave from $\phi$ reaches the elements with the same phases as a wave from its mirror image in the plane of the
# array, which is at the azimuth $2 \rho + 180° - \phi$. When the array turns, the path stays where it is, but its
# mirror image moves. The true direction is the only one on which all three orientations agree.
#
# Let us try that in one dimension, with a row of eight elements and one tone. In orientation $m$, the response $h_m$ is
# the steering vector for the local azimuth, times the element's pattern in that direction.


# %%
def row_response(azimuth_deg: float) -> np.ndarray:
    """The responses h_m of a row of eight elements, of shape (orientations, elements)."""
    local_deg = azimuth_deg - rho
    spacing = 0.005 / small.wavelength_m  # in wavelengths
    steering = np.exp(2j * np.pi * spacing * np.outer(np.sin(np.deg2rad(local_deg)), nb5.n))
    pattern = small.pattern.gain(local_deg, 0.0, [small.centre_hz])[:, 0]  # co-polar, (orientations, 1)
    return pattern * steering


# %% [markdown]
# To estimate from all $M$ orientations jointly, we put their measurements end to end in one vector $y$, and their
# responses in one vector $h(\mu)$. None of our formulas asked what the entries of these vectors mean, so they all hold
# as they stand. Written out, the power profile becomes
#
# $$
# P(\mu) = \frac{\lvert \sum_{m=1}^{M} h_m(\mu)^\mathsf{H} y_m \rvert^2}{\sum_{m=1}^{M} \lVert h_m(\mu) \rVert^2} .
# $$
#
# The sum is inside the magnitude, so the orientations add *coherently*, with their phases. That is right because they
# share one amplitude, provided that the instrument keeps its gain and phase while the array turns. We send in one path
# without noise, and scan the azimuth with each orientation and with all three.

# %%
y = row_response(azimuth_deg)
scan_deg = np.arange(0, 360, 1.0)
responses = np.array([row_response(angle) for angle in scan_deg])  # (azimuths, orientations, elements)
correlation = np.sum(responses.conj() * y, axis=2)  # h_m^H y_m
energy = np.sum(abs(responses) ** 2, axis=2)  # |h_m|^2
alone = abs(correlation) ** 2 / energy
joint = abs(correlation.sum(axis=1)) ** 2 / energy.sum(axis=1)

# %%
_, panels = plt.subplots(2, 2, figsize=(7.2, 4), sharex=True, sharey=True)
titles = "(a) Facing 90°", "(b) Facing 210°", "(c) Facing 330°", "(d) The three together"
for axes, title, power in zip(panels.flat, titles, [*alone.T, joint], strict=True):
    axes.plot(scan_deg, to_db(power / joint.max()))
    axes.axvline(azimuth_deg, color="black", linestyle=":")
    axes.set(title=title, xlabel="Azimuth (deg)", ylabel="Power (dB)", ylim=(-32, 3), xticks=range(0, 361, 90))
plt.show()
far = abs(wrap_centred(scan_deg - azimuth_deg, 360)) > 25
out.check("the highest peak away from the path, in (d)", to_db(joint[far].max() / joint.max()), "dB", below=-8)

# %% [markdown]
# The dotted line marks the path, and 0 dB is the peak of the joint profile. (a) to (c) Each orientation has two peaks
# of equal height, at the path and at its mirror image. In (b) they are so close that they almost merge, and in (c) both
# are low because the path comes from behind. You might have hoped that the element's pattern would tell the two apart.
# It cannot, because we do not know the amplitude: a weak path in front and a strong one behind give the same data.
#
# (d) Together, the orientations have one highest peak, and it is on the path. The mirror images remain as smaller
# peaks, near the same azimuths as in (a) to (c). Each is now merely a large sidelobe, and vanishes with
# the other sidelobes when the path is subtracted.
#
# ## The search in three dimensions
#
# The same stacking works for the planar array, with delay and elevation. This is its response.

# %% tags=["reused"]
position = small.position_m.reshape(3, -1, 3) / small.wavelength_m  # (orientations, elements, 3), in wavelengths
f = (small.frequency_hz - small.centre_hz) / 1e9
cell = np.array([small.delay_resolution_ns, small.beamwidth_deg, small.beamwidth_deg])


def h(mu: np.ndarray) -> np.ndarray:
    """The stacked response, of shape (orientations * elements * tones,)."""
    steering = np.exp(2j * np.pi * position @ direction(mu[1], mu[2]))  # (orientations, elements)
    pattern = small.pattern.gain(mu[1] - rho, mu[2], small.frequency_hz)[:, :1]  # (orientations, 1, tones)
    return (steering[:, :, None] * pattern * np.exp(-2j * np.pi * f * mu[0])).ravel()


# %% [markdown]
# Our scene has four paths from all sides.

# %% tags=["reused"]
truth = mpclib.Paths.from_db(
    delay_ns=[3.2, 6.7, 9.4, 12.9],
    azimuth_deg=[72.0, 205.0, 321.0, 118.0],
    elevation_deg=[14.0, -20.0, 6.0, -8.0],
    gain_db=[-108.0, -113.0, -119.0, -128.0],
    phase_deg=[0.0, 130.0, -70.0, 45.0],
)

# %% tags=["reused"]
y, true_mus = mpclib.simulate(truth, small, "narrowband", seed=0).response.ravel(), nb5.parameters(truth)

# %% [markdown]
# In notebook 5, the profile took two matrix products, one over the elements and one over the tones. We can keep that if
# we take the pattern at the centre of the band. That is close enough for finding a peak, and the fit afterwards uses
# the exact $h$. The matrix `A` then has a row for each direction, which holds the pattern times the steering vector for
# all three orientations, and `B` holds the delay vectors. The rows of `A` differ in energy, so the denominator of the
# profile now depends on the direction.

# %% tags=["reused"]
delays, azimuths, elevations = np.arange(0, 16, 0.25), np.arange(0, 360, 4.0), np.arange(-80, 81, 4.0)
steering = np.exp(2j * np.pi * direction(azimuths[:, None], elevations) @ position.reshape(-1, 3).T)
pattern = small.pattern.gain(azimuths[:, None, None] - rho, elevations[:, None], [small.centre_hz])[..., 0, 0]
A = steering * pattern.repeat(64, axis=2)  # (azimuths, elevations, orientations * elements)
B = np.exp(-2j * np.pi * np.outer(f, delays))  # (tones, delays)


# %% tags=["reused"]
def profile(r: np.ndarray) -> np.ndarray:
    """P(mu), of shape (delays, azimuths, elevations)."""
    correlation = A.conj() @ (r.reshape(-1, len(f)) @ B.conj())
    energy = len(f) * np.sum(abs(A) ** 2, axis=2, keepdims=True)
    return np.moveaxis(abs(correlation) ** 2 / energy, -1, 0)


# %% [markdown]
# ## The estimators, unchanged
#
# Here is the loop of CLEAN, with the joint steps of [notebook 7](07_rimax.ipynb) after each new path. It calls the
# functions that we wrote for one row of eight elements.

# %%
mus, r = np.zeros((0, 3)), y
while len(mus) < 10 and (power := profile(r)).max() > nb5.threshold(len(y)) * noise_power:
    t, az, el = np.unravel_index(power.argmax(), power.shape)
    mus = nb7.refine(y, h, np.array([*mus, (delays[t], azimuths[az], elevations[el])]))
    alpha, r = nb5.fit_amplitudes(y, h, mus)
out.agree("the estimates and the ground truth", mus / cell, true_mus / cell, within=0.1, unit="cells")

# %% [markdown]
# The four paths come back, and none of their mirror images does. Dense multipath needs more thought, because each
# orientation receives it through its own pattern. [The next notebook](10_program.ipynb) gives it one covariance for all
# three orientations together.
#
# The paper's loop also restricts the search to *regions*, and has rules that reject a peak, one of them for mirror
# images. We needed neither here, and mpclib leaves most of them off. [Notebook 22](22_rules.ipynb) writes them out.
#
# ## What we learnt
#
# - Stacking the orientations turns three ambiguous measurements into one that is not ambiguous, and changes no formula.
#   It does require that they are calibrated alike, in phase as well as in gain.
# - A mirror image differs from one orientation to the next, so in the joint profile it is only a sidelobe.
# - With a pattern, the energy of a response depends on its direction, and the search must divide by it.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** Suppose that the instrument loses its phase each time the array turns. Write a profile for the row of
# eight elements that needs no common phase. Does it still find the path at 140°, and what has been lost?
#
# <details><summary>Answer</summary>
#
# Give each orientation an amplitude of its own. The energies that these amplitudes remove add up, so the profile is the
# sum of the three separate profiles. Its highest peak is still on the path. But the pattern no longer helps, because a
# free amplitude can make up for any gain. So the strongest mirror image is now only a few decibels below the peak,
# where it was more than 8 dB below.
#
# ```python
# turned = row_response(azimuth_deg) * np.exp(1j * np.array([[0.0], [2.0], [4.0]]))
# summed = np.sum(abs(np.sum(responses.conj() * turned, axis=2)) ** 2 / energy, axis=1)
# out.agree("the highest peak and the path", scan_deg[summed.argmax()], azimuth_deg, within=1, unit="deg")
# out.check("the highest peak away from the path", to_db(summed[far].max() / summed.max()), "dB", above=-5, below=0)
# ```
#
# </details>

# %%
out.check_answers()

# %% [markdown]
# Next: [one program](10_program.ipynb) that joins all the pieces.
