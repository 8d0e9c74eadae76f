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
# # 2. The channel
#
# **What does a room do to a signal?**
#
# Clap your hands in an empty hall. You hear the clap, then its echoes from the floor and the walls, then echoes of
# the echoes: each later, weaker, and from its own direction. A radio receiver hears the same. At 28 GHz the
# wavelength is about a centimetre, a wall is a thousand wavelengths wide, and waves travel much like rays of light.
#
# To judge an estimator we need a channel whose every echo is known. So in this notebook we build one: a simulated
# conference room of 10 x 19 x 3 m, the size of the one in the paper by Sayeed et al. We start with one path, add
# mirrors, then rough surfaces, and finally ask what a single antenna makes of the result.

# %% tags=["parameters"]
output_dir = None
pdf = False
seed = 0  # draws the diffuse paths
locations = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]  # of the receiver; the figures show the first
bandwidth_ghz = 1.0

# %%
from dataclasses import astuple, replace
from itertools import product

import numpy as np
import pandas as pd

from mpclib import Paths
from mpclib.evaluation import channel_statistics
from mpclib.model.geometry import SPEED_OF_LIGHT_M_S, direction
from mpclib.plots import channel as plots
from mpclib.plots.charts import Chart, draw
from mpclib.scenes import room
from mpclib.scenes.rays import fresnel, polarisation_matrix, trace
from mpclib.study.outputs import Outputs

out = Outputs(output_dir, pdf)
location = locations[0]
as_committed = (seed, location, bandwidth_ghz) == (0, 1, 1.0)  # the numbers in the text are checked for these
channel = room.room_channel(location, seed)  # mpclib's room, to check ours against
paths = channel.paths

# %% [markdown]
# ## One path
#
# A **path**, or multipath component, is one echo. Four numbers describe it:
#
# | Name | Symbol | Meaning |
# |---|---|---|
# | delay | $\tau$ | its time of flight; light covers 30 cm in a nanosecond |
# | azimuth | $\phi$ | where it comes *from*, seen from above: from the $x$ axis towards the $y$ axis |
# | elevation | $\theta$ | how far above the horizon it comes from |
# | amplitude | $\alpha$ | a complex factor; $20 \log_{10} \lvert\alpha\rvert$ is the path's **gain** in dB |
#
# The simplest is the straight line, of length $L$. The transmitted power spreads over a sphere of area $4 \pi L^2$,
# and an isotropic antenna collects what falls on an area of $\lambda^2 / 4 \pi$. The amplitude is the root of that
# ratio, and its phase turns once for every wavelength $\lambda$ on the way:
#
# $$ \tau = \frac{L}{c}, \qquad \alpha = \frac{\lambda}{4 \pi L} \, e^{-j 2 \pi L / \lambda}. $$

# %%
carrier_hz = 28e9
wavelength_m = SPEED_OF_LIGHT_M_S / carrier_hz
size_m, transmitter_m, receiver_m = map(np.array, (room.SIZE_M, room.TRANSMITTER_M, room.RECEIVERS_M[location - 1]))


def free_space(source_m: np.ndarray) -> tuple[float, float, float, complex]:
    """Delay in ns, azimuth and elevation in degrees, and amplitude of the wave from a source to the receiver."""
    x, y, z = source_m - receiver_m
    length_m = np.sqrt(x**2 + y**2 + z**2)
    amplitude = wavelength_m / (4 * np.pi * length_m) * np.exp(-2j * np.pi * length_m / wavelength_m)
    azimuth, elevation = np.arctan2(y, x), np.arcsin(z / length_m)
    return length_m / SPEED_OF_LIGHT_M_S * 1e9, np.rad2deg(azimuth) % 360, np.rad2deg(elevation), amplitude


direct = free_space(transmitter_m)
assert np.allclose(direct, [paths.delay_ns[0], paths.azimuth_deg[0], paths.elevation_deg[0], paths.amplitude[0]])
print("{:.1f} ns, from azimuth {:.0f} deg and elevation {:.0f} deg".format(*direct))
print(f"gain {20 * np.log10(abs(direct[3])):.0f} dB, at a wavelength of {1e3 * wavelength_m:.1f} mm")

# %% [markdown]
# Four metres of air leave less than a ten-millionth of the power. Note too how differently the two parts of $\alpha$
# behave: a step of 5 mm towards the transmitter leaves the gain as it was, and reverses the phase.
#
# ## Walls are mirrors
#
# Look at a lamp in a mirror, and you see a second lamp behind the glass. The reflected ray has the length and the
# direction of the straight line from that **image**. So we need not search for the point of reflection: we mirror the
# transmitter, and call `free_space` again.
#
# Images have images. In a box, the mirrored copies of the room tile all of space. Number them $(i, j, k)$ along the
# three axes, with the real room at $(0, 0, 0)$. A copy is flipped along each axis on which its number is odd, and the
# line from its image crosses $|i| + |j| + |k|$ walls. Each crossing is a bounce.


# %%
def image(copy: tuple[int, int, int]) -> np.ndarray:
    """The transmitter's position in the copy (i, j, k) of the room."""
    copy = np.array(copy)
    return copy * size_m + np.where(copy % 2, size_m - transmitter_m, transmitter_m)


copies = [copy for copy in product(range(-2, 3), repeat=3) if np.abs(copy).sum() <= 2]
delays_ns = sorted(free_space(image(copy))[0] for copy in copies)

assert np.allclose(delays_ns, paths.delay_ns[~channel.diffuse])
print("rays with 0, 1 and 2 bounces:", np.bincount(np.abs(copies).sum(axis=1)))

# %%
in_view = [(0, 0, 0), *(copy for copy in copies if copy[1] == 0 and any(copy)), (-1, 0, -1)]
example = next(ray for ray in channel.rays if set(ray.surfaces) == {"left", "floor"})
out.figure(plots.images_figure(size_m, receiver_m, np.array([image(copy) for copy in in_view]), example.points_m))

# %% [markdown]
# The shaded box is the room, seen from the side, and stretched in height. The solid ray bounces off the floor and
# the left wall. Unfold it at both bounces and it becomes the dashed line from the image in copy $(-1, 0, -1)$.
# Rays that obey the mirror law like this are called **specular**. As in the paper, we stop at two bounces, which
# leaves 25.
#
# ## What a bounce costs
#
# A wall is a poor mirror: much of the wave goes into it. How much comes back depends on the material's relative
# permittivity $\varepsilon$, on the angle of incidence $\psi$ from the normal, and on the wave's **polarisation**,
# the direction of its electric field. Split the field into a part across the *plane of incidence*, which holds the ray
# and the normal, and a part in that plane. With $q = \sqrt{\varepsilon - \sin^2 \psi}$, Fresnel's equations multiply
# the two by
#
# $$ \Gamma_\perp = \frac{\cos\psi - q}{\cos\psi + q}, \qquad
#    \Gamma_\parallel = \frac{\varepsilon \cos\psi - q}{\varepsilon \cos\psi + q}. $$
#
# We choose each surface's $\varepsilon$ so that its loss head-on is the mean loss that NIST, the US National
# Institute of Standards and Technology, measured in such a room.

# %%
incidence_deg = np.linspace(0, 90, 361)
cosine = np.cos(np.deg2rad(incidence_deg))
surfaces = {"Floor": room.PERMITTIVITY["floor"], "Left wall": room.PERMITTIVITY["left"]}
out.figure(plots.fresnel_figure(incidence_deg, {name: fresnel(cosine, eps) for name, eps in surfaces.items()}))

# %% [markdown]
# Head-on, a bounce costs 7 to 11 dB. At a grazing angle every surface is a perfect mirror. In between lies Brewster's
# angle, where the field in the plane of incidence is hardly reflected at all.
#
# So one amplitude per path is not the whole story. Describe the field by its vertical (V) and horizontal (H) parts,
# and a path becomes a 2 x 2 matrix, from what leaves to what arrives:
#
# $$ \begin{pmatrix} V \\ H \end{pmatrix}_\text{arriving} =
#    \begin{pmatrix} \alpha^{VV} & \alpha^{VH} \\ \alpha^{HV} & \alpha^{HH} \end{pmatrix}
#    \begin{pmatrix} V \\ H \end{pmatrix}_\text{leaving}. $$
#
# Here are the magnitudes of its four entries for the direct ray and the single bounces, without the loss of free
# space.

# %%
rows = [
    [" ".join(ray.surfaces) or "none", *abs(polarisation_matrix(ray, room.PERMITTIVITY)).ravel()]
    for ray in channel.rays
    if len(ray.surfaces) < 2
]
out.table(pd.DataFrame(rows, columns=["Bounce", "VV", "VH", "HV", "HH"]), formats=".2f")

# %% [markdown]
# The floor and the ceiling keep V and H apart, but favour H, since V lies in their plane of incidence. A wall that is
# met on a slant turns a little of each into the other. The paper's transmitter sends V and H alike, so what
# arrives in V is $\alpha^{VV} + \alpha^{VH}$. That sum is what we call the path's amplitude $\alpha$ from here on.
# What arrives in H is its **cross amplitude**, and [the next notebook](03_sounder.ipynb) shows how it leaks in.
#
# ## Walls are rough
#
# On the scale of a centimetre, no real wall is flat: it has frames, sockets and seams. Measurements show each specular
# ray in a **cluster** of weaker, **diffuse** rays, a few nanoseconds and a few degrees away. Nobody can trace those,
# so NIST's *quasi-deterministic* model draws them at random:
#
# - up to 3 arrive before the specular ray and 16 after it, about a nanosecond apart, with exponential gaps;
# - their power starts some dB below its power, and decays exponentially with their distance from it in delay;
# - their directions scatter about its direction by a Laplace law, and their phases are uniform.
#
# The numbers in these laws belong to the surface of the last bounce. We take them from NIST's
# [Q-D Realization Software](https://github.com/wigig-tools/qd-realization), for which they were measured at 60 GHz.

# %%
power = abs(paths.amplitude) ** 2
kinds = {
    "Direct": channel.bounces == 0,
    "Single bounce": (channel.bounces == 1) & ~channel.diffuse,
    "Double bounce": (channel.bounces == 2) & ~channel.diffuse,
    "Diffuse": channel.diffuse,
}
rows = [[name, chosen.sum(), power[chosen].sum() / power.sum()] for name, chosen in kinds.items()]
out.table(pd.DataFrame(rows, columns=["Kind", "Paths", "Share of the power"]), formats=".0%")

# %%
out.figure(
    plots.ground_truth_figure(channel, room.SIZE_M),
    "fig02_ground_truth",
    f"The simulated room at location {location}. (a) The direct, single-bounce, double-bounce and diffuse paths. "
    "(b) The specular rays, in the same colours.",
)

# %% [markdown]
# This is the **ground truth** that the estimators will have to recover, and our counterpart of the paper's Figure 2.
# In (a), every reflected ray sits in a grey cloud of diffuse ones. The steep rays come early, from the floor and the
# ceiling; the late ones have crossed the room, and so arrive near the horizon. In (b) you can follow each ray from
# wall to wall. Neither panel shows how unequal the paths are, so let us plot the gains.

# %%
out.figure(plots.clusters_figure(channel))

# %% [markdown]
# The direct path stands far above everything else, and the diffuse rays fall away steeply on both sides of
# their specular one, many of them right off the plot. This is what makes the task hard. An estimator has to find a
# path a thousand times weaker than its neighbour, a nanosecond and a few degrees away.
#
# ## What one antenna sees
#
# A delay $\tau$ turns the phase of a tone at frequency $f$ by $-2 \pi f \tau$. The turn at the carrier $f_c$ is already
# in $\alpha$. Echoes add, so the room's **frequency response** is a sum over its $K$ paths:
#
# $$ y(f) = \sum_{k=1}^{K} \alpha_k \, e^{-j 2 \pi (f - f_c) \tau_k}. $$
#
# Now move the antenna by a small step $p$. A path that comes from the unit direction $u_k$ gets
# shorter by $p \cdot u_k$, and its phase advances by $2 \pi$ for each wavelength of that. We try 5 mm.


# %%
def response(paths: Paths, offset_ghz: np.ndarray) -> np.ndarray:
    """y(f), at these offsets from the carrier."""
    return np.exp(-2j * np.pi * np.outer(offset_ghz, paths.delay_ns)) @ paths.amplitude


shorter_m = direction(paths.azimuth_deg, paths.elevation_deg) @ [0.005, 0, 0]
moved = replace(paths, amplitude=paths.amplitude * np.exp(2j * np.pi * shorter_m / wavelength_m))

offset_ghz = np.linspace(-0.2, 0.2, 801)
here, there = response(paths, offset_ghz), response(moved, offset_ghz)
curves = {
    "Here": (28 + offset_ghz, 20 * np.log10(abs(here))),
    "5 mm along x": (28 + offset_ghz, 20 * np.log10(abs(there))),
}
assert not as_committed or np.ptp(curves["Here"][1]) > 10
out.figure(draw(Chart("Frequency (GHz)", "Gain (dB)", lines=curves, legend="lower left")))

# %% [markdown]
# The echoes reinforce each other at some frequencies and cancel at others, so the gain swings by more than 10 dB. This
# is **fading**. And 5 mm away the curve is a different one, although no delay, direction or gain has changed
# noticeably. That is the reason to estimate paths. A frequency response describes one antenna at one spot, whereas the
# paths describe the room, and predict the response of any antenna nearby. It also hints at the method: if the phases
# depend so keenly on position, then many positions will reveal the directions.
#
# ## Can we read the paths off?
#
# Each path is a complex sinusoid over frequency, so an inverse Fourier transform should turn it into a peak at its
# delay. A sounder measures $F$ tones, $\Delta f$ apart, across a bandwidth $W = F \Delta f$. The transform of those
# samples is the **impulse response**.


# %%
def impulse_response(paths: Paths, bandwidth_ghz: float, step_ghz: float = 0.002) -> tuple[np.ndarray, np.ndarray]:
    """Delays in ns, and the response at each. Zero padding draws the curve smoothly."""
    tones = round(bandwidth_ghz / step_ghz)
    y = response(paths, step_ghz * (np.arange(tones) - (tones - 1) / 2))
    return np.arange(8 * tones) / (8 * tones * step_ghz), 8 * np.fft.ifft(y, 8 * tones)


bands = {f"W = {width:g} GHz": impulse_response(paths, width) for width in (0.1, bandwidth_ghz)}
out.figure(plots.impulse_figure(paths, bands, last_ns=80))

# %% [markdown]
# Each peak is $1 / W$ wide: the **delay resolution**. With 100 MHz that is 10 ns, and whole groups of clusters melt
# into one hump. With 1 GHz the strong specular rays stand out, but a cluster is still one ragged peak, and the
# ripples on both sides of the direct path, its **sidelobes**, bury the weak paths around it. Peak picking would find a
# few dozen paths of some 450.
#
# ### Break it: too few tones
#
# We just used a tone every 2 MHz. Tones take time to measure, and the paper's sounder has one every 10 MHz. From one
# tone to the next, a path's phase turns by $2 \pi \Delta f \tau$, and a whole turn cannot be seen. So delays that
# differ by $1 / \Delta f$, here 100 ns, look the same. Take only the paths that arrive later than that:

# %%
late = paths[paths.delay_ns > 100]
steps = {f"A tone every {step} MHz": impulse_response(late, bandwidth_ghz, step / 1e3) for step in (2, 10)}
out.figure(plots.impulse_figure(late, steps, last_ns=160))
print(f"{len(late)} paths arrive after 100 ns, with {power[paths.delay_ns > 100].sum() / power.sum():.2%} of the power")

# %% [markdown]
# In (b) the peaks appear 100 ns early, where there is no path. No estimator can undo this **aliasing**, because the
# two measurements are the same. So mpclib reports delays within that **window**, and folds the truth into it before
# any comparison.
#
# ## What the paths are wanted for
#
# A system designer rarely wants hundreds of paths, but a few numbers made from them. Weigh each path by its share
# of the power, $|\alpha_k|^2 / \sum_l |\alpha_l|^2$.
#
# - The **path loss**, $-10 \log_{10} \sum_k |\alpha_k|^2$, sets the range of a link.
# - The **delay spread**, the standard deviation of the delays under those weights, says how far symbols smear.
# - The **angular spreads**, the same for the two angles, say how much a narrow beam will miss.
# - The **K-factor**, the strongest path's power over that of all others, says how deep the fading is.

# %%
weight = power / power.sum()
delay_spread_ns = np.sqrt(weight @ (paths.delay_ns - weight @ paths.delay_ns) ** 2)
assert np.isclose(delay_spread_ns, channel_statistics(paths).delay_spread_ns)

every = {number: room.room_paths(number, seed) for number in locations}
rows = [[number, len(found), *astuple(channel_statistics(found))] for number, found in every.items()]
spreads = ["Delay spread (ns)", "Azimuth spread (deg)", "Elevation spread (deg)"]
out.table(pd.DataFrame(rows, columns=["Location", "Paths", "Path loss (dB)", *spreads, "K-factor (dB)"]), formats=".1f")

# %% [markdown]
# The ten receivers stand on a circle of 4 m around the transmitter, so their path loss is nearly the same, while their
# echoes differ. They are the ten test cases of [the comparison](10_comparison.ipynb).
#
# Were two bounces enough? The model is ours, so we can ask it. We trace the room again with more, and keep the
# specular rays.

# %%
rows = []
for bounces in range(5):
    deeper = room.channel_from_rays(trace(size_m, transmitter_m, receiver_m, bounces), np.random.default_rng(seed))
    statistics = channel_statistics(deeper.paths[~deeper.diffuse])
    rows.append([bounces, len(deeper.rays), statistics.path_loss_db, statistics.delay_spread_ns])
out.table(pd.DataFrame(rows, columns=["Most bounces", "Rays", "Path loss (dB)", "Delay spread (ns)"]), formats=".1f")

# %% [markdown]
# The path loss has settled by then, but the delay spread still creeps up, because it weighs a late path by the square
# of its delay. Weak paths matter more than their power suggests, and a sounder that loses them reports too short a
# channel.
#
# ## What we learnt
#
# - A room turns one signal into hundreds of paths, each with a delay, two angles and a complex amplitude.
# - Geometry gives 25 specular rays. The rest are diffuse: random, weak, and very close to a stronger neighbour.
# - The frequency response changes within millimetres. The paths do not, which is why we want them.
# - A bandwidth $W$ resolves $1 / W$, and tones $\Delta f$ apart cannot tell delays $1 / \Delta f$ apart.
# - One antenna cannot separate the paths. [The sounder](03_sounder.ipynb) therefore uses hundreds.
#
# ## Things to try
#
# 1. Set `bandwidth_ghz = 8.0`. Which diffuse paths get a peak of their own, and which are still under a sidelobe?
# 2. Set `locations = [5]`, on the room's line of symmetry. Some rays now arrive in pairs with the same delay. Could
#    any bandwidth separate them? What could?
# 3. Change `seed`. Which columns of the table of locations move most, and why does the path loss hardly move?
#
# Next: [the sounder](03_sounder.ipynb).
