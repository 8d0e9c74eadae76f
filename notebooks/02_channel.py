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
# # 2. The channel
#
# **What does a room do to a signal?**
#
# Clap your hands in an empty hall. You hear the clap, then its echoes from the floor and the walls, then echoes of the
# echoes: each later, weaker, and from its own direction. A radio receiver meets the same. At 28 GHz the wavelength is
# about a centimetre, a wall is a thousand wavelengths wide, and waves travel much like rays of light.
#
# To judge an estimator, we need a channel whose every path is known. So we build one: a simulated conference room of
# 10 x 19 x 3 m, the size of the one in the paper.
# [Molisch (2011)](../docs/references.md) is a textbook for everything here.

# %% tags=["parameters"]
output_dir = None
pdf = False
seed = 0  # draws the diffuse paths
locations = [1]  # of the receiver in the room, 1 to 10; this notebook shows the first
bandwidth_ghz = 1.0

# %%
import matplotlib.pyplot as plt
import numpy as np

from mpclib import Paths
from mpclib.model.geometry import direction
from mpclib.model.paths import to_db
from mpclib.scenes import room
from mpclib.study.figures.channel import ground_truth_figure
from mpclib.study.lesson import Lesson

out = Lesson("02_channel", globals())
location = locations[0]

# %% [markdown]
# ## One path
#
# Four numbers describe a path, or multipath component (MPC).
#
# | Name | Symbol | Meaning |
# |---|---|---|
# | delay | $\tau$ | its time of flight; light covers 30 cm in a nanosecond |
# | azimuth | $\phi$ | where it comes *from*, seen from above, counted from the $x$ axis towards the $y$ axis |
# | elevation | $\theta$ | how far above the horizon it comes from |
# | amplitude | $\alpha$ | a complex factor; $20 \log_{10} \lvert\alpha\rvert$ is the path's gain in dB |
#
# Both angles point back towards where the wave comes from. A wave that comes up from the floor has a negative
# elevation.
#
# The simplest path is the line of sight, of length $\ell$. The transmitted power spreads over a sphere of area
# $4 \pi \ell^2$. An *isotropic* antenna, one that treats all directions alike, collects what falls on an area of
# $\lambda^2 / 4 \pi$, where $\lambda$ is the wavelength. The share of the power that arrives is the small area divided
# by the large one, and the magnitude of the amplitude is the square root of that share. Its phase makes one full turn
# for every wavelength on the way. With $c$ for the speed of light,
#
# $$
# \tau = \frac{\ell}{c}, \qquad \alpha = \frac{\lambda}{4 \pi \ell} \, e^{-j 2 \pi \ell / \lambda}.
# $$

# %%
c = 299_792_458.0  # m/s
wavelength_m = c / 28e9
length_m = np.linalg.norm(np.subtract(room.TRANSMITTER_M, room.RECEIVERS_M[location - 1]))
gain_db = 20 * np.log10(wavelength_m / (4 * np.pi * length_m))
print(f"the wavelength is {1e3 * wavelength_m:.1f} mm")
print(f"our line of sight is {length_m:.1f} m long: delay {1e9 * length_m / c:.1f} ns, gain {gain_db:.0f} dB")

# %% [markdown]
# Over four metres, less than a ten-millionth of the power arrives. Note how differently the magnitude and the phase of
# $\alpha$ behave. A step of 5 mm towards the transmitter leaves the gain as it was, but it is half a wavelength, so it
# reverses the phase.
#
# ## Walls are mirrors
#
# Look at a lamp in a mirror, and you see a second lamp behind the glass. The reflected ray has the length and the
# direction of the straight line from that *image*. So we need not search for the point of reflection: we mirror the
# transmitter, and use the formula for the line of sight again. This is the *image method*, which
# [Allen and Berkley (1979)](../docs/references.md) made popular in room acoustics.
#
# Paths that obey the law of mirrors like this are called *specular*. Our room has six surfaces, and so six paths that
# bounce once. The images have images of their own, which give 18 paths that bounce twice. As the paper does, we stop
# there.
#
# A wall is a poor mirror, because much of the wave goes into it. In our room a head-on bounce costs 7 to 11 dB, which
# are the mean losses that NIST, the US National Institute of Standards and Technology, measured in such a room. A
# grazing bounce costs less.
#
# The loss also depends on the wave's *polarisation*, which is the direction of its electric field. We describe the
# field by its vertical (V) and horizontal (H) parts. The paper's transmitter sends both equally. What arrives in V is
# what we call the path's amplitude $\alpha$, and what arrives in H is its *cross amplitude*.
#
# ## Walls are rough
#
# On the scale of a centimetre no real wall is flat: it has frames, sockets and seams. Measurements show that paths
# arrive in *clusters*, as [Saleh and Valenzuela (1987)](../docs/references.md) described. Each specular path is
# surrounded by weaker, *diffuse* paths, a few nanoseconds and a few degrees away. Nobody can trace those, so NIST's
# *quasi-deterministic* (Q-D) model draws them at random.
#
# - Up to 3 of them arrive before the specular path and up to 16 after it, about a nanosecond apart.
# - Their power starts a few dB below that of the specular path, and falls exponentially with their distance from it in
#   delay.
# - Their directions scatter by a few degrees around its direction, and their phases are random.
#
# We take the numbers in these laws from NIST's
# [Q-D Realization Software](https://github.com/wigig-tools/qd-realization), for which they were measured at 60 GHz, and
# we use them unchanged at 28 GHz. That completes the room, which mpclib has built in.

# %%
channel = room.room_channel(location, seed)
paths, power = channel.paths, abs(channel.paths.amplitude) ** 2
print(f"{channel.diffuse.sum()} diffuse paths hold {power[channel.diffuse].sum() / power.sum():.0%} of the power")

# %%
caption = (
    f"The simulated room at location {location}. (a, b) The 25 specular paths, from above and from the side; neither "
    "is to scale. (c, d) The angles of arrival and the delays of all paths, specular and diffuse."
)
out.figure(ground_truth_figure(channel, room.SIZE_M), "fig02_ground_truth", caption)

# %% [markdown]
# This is the ground truth that the estimators will have to recover, and our counterpart of the paper's Figure 2. In
# (a), follow the dark blue lines, which are the single bounces, from the transmitter to each of the four walls and on
# to the receiver. The bounces off the floor and the ceiling are hidden under the red line of sight, and (b) shows them.
# For the same reason, (c) has a whole row of paths at the azimuth of the line of sight, and only their elevations in
# (d) tell them apart. Panel (d) also shows that only early paths arrive steeply. A late path has travelled tens of
# metres in a room that is only 3 m high, so it arrives close to the horizon.
#
# The clusters are what makes the task hard. An estimator has to find a path that is ten or a hundred times weaker than
# its neighbour, and only a few nanoseconds and a few degrees away.
#
# ## What one antenna records
#
# Send a *tone*, a pure sinusoid of frequency $f$. A delay $\tau$ turns its phase by $-2 \pi f \tau$. The amplitude
# $\alpha$ already holds that turn for the centre frequency $f_c$ = 28 GHz, so only the offset $f - f_c$ is left. The
# paths add, and so the room's *frequency response* $y(f)$, the factor by which it multiplies the tone, is a sum over
# its $K$ paths. (As in the overview, this $y$ is what we measure, and not the coordinate.)
#
# $$
# y(f) = \sum_{k=1}^{K} \alpha_k \, e^{-j 2 \pi (f - f_c) \tau_k}.
# $$


# %%
def response(paths: Paths, offset_ghz: np.ndarray) -> np.ndarray:
    """y(f), at these offsets from the centre frequency. A gigahertz times a nanosecond is 1."""
    return np.exp(-2j * np.pi * np.outer(offset_ghz, paths.delay_ns)) @ paths.amplitude


# %% [markdown]
# We can also keep the frequency at $f_c$ and move the antenna. Let $u_k$ be the unit vector that points to where path
# $k$ comes from. Moving the antenna by a small vector $p$ shortens that path by the dot product $p \cdot u_k$, the part
# of the step that goes towards it. Its phase advances by one turn for each wavelength saved:
#
# $$
# y(p) = \sum_{k=1}^{K} \alpha_k \, e^{+j 2 \pi \, p \cdot u_k / \lambda}.
# $$

# %%
offset_ghz, step_mm = np.linspace(-0.2, 0.2, 801), np.linspace(0, 100, 801)
u = direction(paths.azimuth_deg, paths.elevation_deg)  # (paths, 3)
shorter_m = np.outer(1e-3 * step_mm, u[:, 0])  # for steps along x

over_frequency_db = to_db(abs(response(paths, offset_ghz)) ** 2)  # to_db(x) is 10 log10(x)
over_position_db = to_db(abs(np.exp(2j * np.pi * shorter_m / wavelength_m) @ paths.amplitude) ** 2)

# %%
_, (left, right) = plt.subplots(1, 2, figsize=(7.2, 2.7))
left.plot(28 + offset_ghz, over_frequency_db)
left.set(title="(a) At one position", xlabel="Frequency (GHz)", ylabel="Gain (dB)", xticks=[27.8, 28, 28.2])
right.plot(step_mm, over_position_db)
right.set(title="(b) At one frequency", xlabel="Step along x (mm)")
plt.show()
out.check("swing over frequency", np.ptp(over_frequency_db), "dB", above=10, digits=0)
out.check("swing over position", np.ptp(over_position_db), "dB", above=5, digits=0)

# %% [markdown]
# (a) The paths reinforce each other at some frequencies and cancel at others. This is *fading*. (b) The same happens
# when the antenna moves by a few millimetres, although no path's delay, direction or gain has changed noticeably.
#
# That is the reason to estimate paths. A frequency response describes one antenna at one spot, whereas the paths
# describe the room, and predict the response of any antenna nearby. The figure also hints at the method. If the phases
# depend so strongly on frequency and position, then many frequencies should reveal the delays, and many positions the
# directions.
#
# ## Can we read the paths off?
#
# Each term of $y(f)$ is a complex sinusoid over frequency, so an inverse Fourier transform should turn it into a peak
# at its delay. A sounder measures $F$ tones, $\Delta f$ apart, which cover the *bandwidth* $W = F \Delta f$. The
# transform of those samples is the *impulse response*, and its squared magnitude is the *power delay profile* (PDP).


# %%
def impulse_response(paths: Paths, bandwidth_ghz: float, step_ghz: float = 0.002) -> tuple[np.ndarray, np.ndarray]:
    """Delays in ns, and the impulse response at each. A lone path gives a peak as high as its amplitude."""
    tones = round(bandwidth_ghz / step_ghz)
    y = response(paths, step_ghz * (np.arange(tones) - (tones - 1) / 2))
    points = 16 * tones  # padding with zeros draws the curve smoothly
    return np.arange(points) / (points * step_ghz), np.fft.ifft(y, points) * points / tones


# %%
axis_ns, impulse = impulse_response(paths, bandwidth_ghz)
plt.plot(axis_ns, to_db(abs(impulse) ** 2), linewidth=0.9, label="PDP")
plt.plot(paths.delay_ns, paths.gain_db, ".", label="true paths")
plt.gca().set(xlabel="Delay (ns)", ylabel="Gain (dB)", xlim=(0, 80), ylim=(-125, -70))
plt.legend()
plt.show()

# %% [markdown]
# The peak of a lone path falls to zero at a distance of $1 / W$ on either side, so paths that are closer than that
# merge. This distance is the *delay resolution*, here 1 ns. The strong specular paths stand out, but a cluster is one
# ragged lump. Worse, every peak has ripples on both sides, its *sidelobes*. Look before 14 ns, where the PDP has a row
# of peaks although nothing can arrive earlier than the line of sight. The peaks of a PDP are not the paths.
#
# We have just used a tone every 2 MHz. Tones take time to measure, and the paper's sounder has only one every 10 MHz.
# From one tone to the next, the phase of a path makes $\Delta f \, \tau$ turns, and whole turns cannot be seen. So two
# delays that differ by $1 / \Delta f$, here 100 ns, look the same. This is *aliasing*, and $1 / \Delta f$ is the
# *unambiguous delay range*. No estimator can undo aliasing, because the early path and the late path give the same
# measurement. That is why the room's cluster at 135 ns appeared at 35 ns in the overview.
#
# ## What the paths are wanted for
#
# A system designer rarely wants hundreds of paths, but rather a few numbers made from them.
#
# - The *path loss* is the total power of the paths, in dB and with its sign reversed. It sets the range of a link.
# - The *delay spread* is the standard deviation of the delays, with each path weighted by its share of the power. It
#   says how far a transmitted symbol is smeared in time.
# - The *angular spreads* are the same for azimuth and elevation. They say how much power a narrow beam will miss.
# - The *Rician K-factor* is the power of the strongest path over that of all the others. The higher it is, the
#   shallower the fading. (Its name has nothing to do with our number of paths $K$.)
#
# Azimuths need care, because 359° and 1° are neighbours, and their plain mean of 180° is nonsense. So we draw each
# azimuth as an arrow of length 1, and average the arrows. The more they scatter, the shorter their mean is. For a
# Gaussian scatter of $\sigma$ radians its length is $e^{-\sigma^2 / 2}$, and we solve that for $\sigma$.

# %%
weight = power / power.sum()
delay_spread_ns = np.sqrt(weight @ (paths.delay_ns - weight @ paths.delay_ns) ** 2)
length = abs(weight @ np.exp(1j * np.deg2rad(paths.azimuth_deg)))
azimuth_spread_deg = np.rad2deg(np.sqrt(-2 * np.log(length)))
print(f"path loss {-to_db(power.sum()):.1f} dB, spreads {delay_spread_ns:.1f} ns and {azimuth_spread_deg:.0f} deg")

# %% [markdown]
# ## What we learnt
#
# - A room turns one signal into hundreds of paths, each with a delay, two angles and a complex amplitude.
# - Geometry gives 25 specular paths. The rest are diffuse: random, weak, and very close to a stronger neighbour.
# - The frequency response changes within millimetres. The paths do not, which is why we want them.
# - A bandwidth $W$ resolves delays $1 / W$ apart. Tones $\Delta f$ apart confuse delays that differ by $1 / \Delta f$.
# - One antenna cannot separate the paths, so the sounder uses hundreds of antenna positions.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** You want to measure a factory hall, where paths are up to 150 m long, and to resolve paths whose
# lengths differ by 15 cm. What bandwidth do you need, what spacing of the tones, and how many tones?
#
# <details><summary>Answer</summary>
#
# Light covers 15 cm in 0.5 ns, so $W = 1 / (0.5 \text{ ns}) = 2$ GHz. It covers 150 m in 500 ns, so
# $\Delta f = 1 / (500 \text{ ns}) = 2$ MHz. That makes $F = W / \Delta f = 1000$ tones. In general, the number of tones
# is the longest delay divided by the resolution. We try it on a path at 480 ns.
#
# ```python
# axis_ns, impulse = impulse_response(Paths(480.0, 0, 0, 1), bandwidth_ghz=2, step_ghz=0.002)
# out.check("its peak", axis_ns[abs(impulse).argmax()], "ns", above=479.9, below=480.1)
# out.check("what is left of it 0.5 ns later", abs(impulse[abs(axis_ns - 480.5).argmin()]), below=0.01, digits=2)
# ```
#
# </details>

# %%
out.check_answers()

# %% [markdown]
# Next: [the sounder](03_sounder.ipynb).
