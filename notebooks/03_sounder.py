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
# # 3. The sounder
#
# **What does the array record?**
#
# The [last notebook](02_channel.ipynb) turned a room into a list of paths. Nobody ever sees that list. What a
# laboratory sees is a block of complex numbers, one for each antenna position and each frequency. Every estimator works
# by guessing paths, predicting that block, and comparing. So the prediction has to be right first.
#
# We build it one effect at a time: a path's delay, its direction, the antenna's pattern, polarisation and noise.
# At the end, it all fits in one short function: the response $h(\mu)$ of [the overview](01_overview.ipynb). If you are
# in a hurry to reach the estimators, skip the two sections "Between the samples of the pattern" and "Polarisation".

# %% tags=["parameters"]
output_dir = None
pdf = False
size = 17  # elements along each side of the array
bandwidth_ghz = 1.0
seed = 0
pattern_step_deg = 10  # how finely we "measure" the antenna; a divisor of 180

# %%
import matplotlib.pyplot as plt
import numpy as np

import mpclib
from mpclib.model.paths import to_db
from mpclib.model.pattern import wr28_field
from mpclib.scenes import room_paths
from mpclib.study.figures import diagrams
from mpclib.study.lesson import Lesson

out = Lesson("03_sounder", globals())

# %% [markdown]
# ## The instrument
#
# The paper models a sounder that NIST built, called SAMURAI.

# %%
sounder = mpclib.paper_sounder(size, bandwidth_ghz)
out.figure(diagrams.instrument())
print("(orientations, across, up, tones) =", sounder.shape)

# %% [markdown]
# A *vector network analyser* (VNA) sends one tone at a time, and records the amplitude and the phase that arrive. It
# sweeps $F$ tones, $\Delta f$ = 10 MHz apart, over the bandwidth $W = F \Delta f$ around the centre frequency $f_c$ =
# 28 GHz, whose wavelength is $\lambda$ = 10.7 mm. Then a robot moves the receiving antenna by $d$ = 3.75 mm, and the
# sweep is repeated, until the antenna has visited a whole upright grid. If nothing in the room moves, that is as good
# as having an antenna at every point at once. Such a grid is a *virtual array*, and each point is an *element*. Ours is
# flat and evenly spaced, which makes it a *uniform planar array* (UPA), with $N_x$ elements across, $N_y$ elements up,
# and $N = N_x N_y$ in all. (Here $x$ and $y$ are the array's axes, and not the room's.)
#
# The direction that the array faces is its *broadside*. The whole scan is done in $M = 3$ *orientations*, whose
# broadsides have the azimuths $\rho$ = 90°, 210° and 330°. The paper calls them *fields of view* (FoV), and mpclib's
# code calls them `views`. Each orientation gives a block of $N_x \times N_y \times F$ complex samples. The three blocks
# together are one measurement, or *snapshot*, with $N_s = MNF$ samples.
#
# ## Delay is a phase that turns with frequency
#
# A tone $e^{j 2\pi f t}$ that arrives $\tau$ late is $e^{j 2\pi f t} \, e^{-j 2\pi f \tau}$. One tone cannot tell us
# $\tau$, since a phase is known only up to whole turns, and each wall has added a phase of its own. But the *change* of
# phase from tone to tone can. As before, we count the phase at $f_c$ as part of the amplitude $\alpha$, and keep
#
# $$
# b_f(\tau) = e^{-j 2\pi (f - f_c) \tau} .
# $$
#
# The list of these numbers over all $F$ tones is the *delay vector* $b(\tau)$.

# %%
f, fc, c = sounder.frequency_hz, sounder.centre_hz, 299_792_458.0


def delay_vector(delay_ns: float) -> np.ndarray:
    return np.exp(-2j * np.pi * (f - fc) * delay_ns * 1e-9)  # (tones,)


# %% [markdown]
# A path is a sinusoid along the tones, and a later path turns faster. Over a band of 1 GHz, a delay of 2 ns makes two
# turns and a delay of 7 ns makes seven. To estimate a delay is to estimate the frequency of a sinusoid.
#
# ## Direction is a phase that turns with position
#
# ### Three elements
#
# Start with just three elements in a row, $d$ apart and numbered $n = -1, 0, 1$. The row faces azimuth 0, and a wave
# arrives along the horizon from the azimuth $\phi$. Its source is so far away that the wavefronts are straight: it is a
# *plane wave*.

# %%
out.figure(diagrams.plane_wave())

# %% [markdown]
# Look at the small triangle. When the wavefront touches element 1, it still has the red distance $d \sin\phi$ to
# go to element 0. So element 1 is ahead by the time $d \sin\phi / c$, which is $(d / \lambda) \sin\phi$ turns of phase.
# Element $-1$ is behind by as much. Element $n$ therefore multiplies the wave by
#
# $$
# a_n = e^{j 2\pi n \nu}, \qquad \nu = \frac{d}{\lambda} \sin\phi .
# $$
#
# The list of these factors is the *steering vector* $a$. It is a sinusoid along the row, and $\nu$ is its *spatial
# frequency*, in cycles per element.


# %%
def row_of_three(azimuth_deg: float, spacing_mm: float = 3.75) -> np.ndarray:
    spatial_frequency = 1e-3 * spacing_mm / (c / fc) * np.sin(np.deg2rad(azimuth_deg))
    return np.exp(2j * np.pi * np.array([-1, 0, 1]) * spatial_frequency)


for azimuth_deg in (0, 10, 30, 90, 150):
    phases = (f"{phase:z5.0f}" for phase in np.angle(row_of_three(azimuth_deg), deg=True))
    print(f"from {azimuth_deg:3} deg, the phases in degrees are", *phases)

# %% [markdown]
# A wave from broadside reaches all three elements at once. The further it moves to the side, the faster the phase turns
# along the row. Now compare the lines for 30° and 150°: they are the same. A wave from behind the
# array, at $180° - \phi$, reaches the elements at exactly the same times. A flat array cannot tell a direction from
# this *mirror image* in its own plane. (Unlike the images of the last notebook, this one is not a real path.) That
# *front-back ambiguity* is one reason for the three orientations, and [notebook 9](09_multi_fov.ipynb) shows how they
# settle it.
#
# ### Why 3.75 mm?
#
# Whole turns of phase cannot be seen, so the spatial frequencies $\nu$ and $\nu + 1$ give the same steering vector. As
# the azimuth goes from $-90°$ to $90°$, $\nu$ runs from $-d / \lambda$ to $d / \lambda$. If the spacing is more than
# half a wavelength, that range is longer than 1, and two directions in *front* of the array look the same. This is
# *spatial aliasing*. The sounder's 3.75 mm is half a wavelength at 40 GHz, the highest frequency at which it can work.
# At 28 GHz it is only 0.35 wavelengths.
#
# ### The whole array
#
# The triangle works for any element and any direction. Let $u$ be the unit vector that points to where the wave comes
# from:
#
# $$
# u = (\cos\phi \cos\theta, \; \sin\phi \cos\theta, \; \sin\theta) .
# $$
#
# An element at the position $p_n$, measured from the array's centre, is nearer to the source by $p_n \cdot u$. For the
# row of three, that was $n d \sin\phi$. So in general
#
# $$
# a_n(\phi, \theta) = e^{+j 2\pi f_c \, p_n \cdot u / c} .
# $$


# %%
def steering_vector(azimuth_deg: float, elevation_deg: float) -> np.ndarray:
    azimuth, elevation = np.deg2rad([azimuth_deg, elevation_deg])
    u = [np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation), np.sin(elevation)]
    return np.exp(2j * np.pi * fc * (sounder.position_m @ u) / c)  # (orientations, across, up)


# %% [markdown]
# On a grid, the steering vector is a sinusoid along the rows and along the columns. So the UPA has two spatial
# frequencies, one across and one up. Each is $d / \lambda$ times the component of $u$ along that axis of the array.
# From now on the azimuth $\phi$ is counted in the room, so the azimuth from broadside is $\phi - \rho$:
#
# $$
# \nu_x = \frac{d}{\lambda} \sin(\phi - \rho) \cos\theta, \qquad \nu_y = \frac{d}{\lambda} \sin\theta .
# $$
#
# We have made one approximation. The steering vector should use each tone's own frequency $f$, and we used $f_c$ for
# all of them. This is the paper's *narrowband* model. The phase that it leaves out is
# $2\pi (f - f_c) \, p_n \cdot u / c$, which can reach 100° at a corner of the paper's 35 x 35 array and the edge of its
# 2 GHz band. That does no harm in most of these notebooks, because we follow the paper and use the narrowband model
# both to simulate the data and to estimate the paths. Real data obey the exact, `"wideband"` model, and
# [notebook 15](15_beyond.ipynb) shows what happens if the estimator ignores that.
#
# ## The element has a pattern
#
# A real antenna does not treat all directions alike. It multiplies each wave by a complex factor $G(\phi, \theta, f)$,
# its *element pattern*, in which the azimuth is counted from broadside. The paper's element is the open end of a WR-28
# waveguide, a metal tube with an opening of 7.1 x 3.6 mm. We do not have its measured pattern, so ours is *modelled*
# from the field in that opening.
#
# The pattern has two parts. The *co-polar* part applies to the vertical field, for which the antenna is built. The
# *cross-polar* part applies to the horizontal field, which leaks in.

# %%
around_deg = np.arange(-180, 181)
gain_dbi = to_db(abs(sounder.pattern.gain(around_deg, 0, fc)[..., 0]) ** 2)
plt.plot(around_deg, gain_dbi, label=["co-polar", "cross-polar"])
plt.gca().set(xlabel="Azimuth from broadside (deg)", ylabel="Antenna gain (dBi)", ylim=(-35, 10))
plt.legend()
plt.show()

# %% [markdown]
# This is the *antenna gain* $\lvert G \rvert^2$ along the horizon, in dBi: decibels relative to an isotropic antenna.
# It is a property of the antenna, and it multiplies the gain of each path. The element receives well over a wide sector
# in front, and poorly from behind. That is the other reason for three orientations. An estimator that ignored the
# pattern would report every path with the wrong gain.
#
# ## Between the samples of the pattern: the EADF
#
# A pattern is measured on a grid of angles, and paths do not arrive on a grid. How well must we interpolate? We shall
# see below that the line of sight stands about 90 dB above the noise. Suppose that our $G$ is wrong by one part in a
# thousand. If the error were the same in every sample, the fitted amplitude would make up for it. But each orientation
# sees the path at a different angle, and so with a different error. Subtracting the path then leaves a remnant with a
# thousandth of its amplitude, which is a millionth of its power, or -60 dB. That remnant is still 30 dB above the
# noise, and the estimator will report it as false paths.
#
# Fortunately, a pattern is periodic in angle, and the pattern of a small antenna is very smooth. That calls for a
# Fourier series, a sum of terms $e^{j q \phi}$ in which the whole number $q$ is called the *order*. We try it
# along the horizon. Our modelled pattern is known exactly in every direction, so we can sample it every 10°,
# interpolate, and measure the error. For comparison, we also join the samples by straight lines.


# %%
def exact(azimuth_deg: np.ndarray) -> np.ndarray:
    return wr28_field(azimuth_deg, 0, fc)[..., 0, 0]  # the co-polar part, at the centre frequency


def error_db(guess: np.ndarray, truth: np.ndarray) -> float:
    return to_db(np.sum(abs(guess - truth) ** 2) / np.sum(abs(truth) ** 2))


# %%
azimuths = np.arange(0, 360, pattern_step_deg)
orders = np.fft.fftfreq(len(azimuths), 1 / len(azimuths))  # 0, 1, 2, ..., -2, -1, as the FFT lists them
between = np.arange(0.5, 360)

straight = np.interp(between, azimuths, exact(azimuths), period=360)
Q = np.fft.fft(exact(azimuths), norm="forward")
terms = np.exp(1j * np.outer(np.deg2rad(between), orders))
out.check("error of straight lines", error_db(straight, exact(between)), "dB", above=-60, digits=0)
out.agree("the Fourier series and the pattern", terms @ Q, exact(between), within=1e-10)

# %% [markdown]
# Straight lines leave an error of about -50 dB, where we need -90 dB. From the same 36 samples, the series is exact for
# all practical purposes. For the whole sphere we need a series in both angles,
#
# $$
# G(\phi, \theta) = \sum_{q_1, q_2} Q_{q_1 q_2} \, e^{j q_1 \phi} \, e^{j q_2 \theta} .
# $$
#
# Its coefficients $Q$ are the *effective aperture distribution function* (EADF) of
# [Landmann and Del Galdo (2004)](../docs/references.md). There is one obstacle: elevation covers only half a turn, from
# $-90°$ to $90°$, and a Fourier series needs a whole one. So walk on over the pole. At an "elevation" of 100° you are
# really at 80°, on the opposite side, where the azimuth differs by 180°. The missing half turn is therefore a copy of
# the measured half, shifted in azimuth and turned upside down. mpclib's `Pattern` works in this way, and interpolates
# between frequencies too.
#
# ## Polarisation: two amplitudes
#
# A path arrives with an amplitude in the vertical field, and with a cross amplitude in the horizontal field. The
# antenna weights them by its co-polar and its cross-polar pattern, and adds the two:
#
# $$
# G_\mathrm{co} \, \alpha + G_\mathrm{cross} \, \alpha_\mathrm{cross} .
# $$
#
# The cross-polar pattern is weak. May we then forget the cross amplitude? Take a path whose two amplitudes are equal.
# We fit its measurement by least squares, first with the co-polar response alone, and then with the cross-polar
# response as a second column.


# %%
def one_path(amplitude: complex, cross: complex) -> np.ndarray:
    path = mpclib.Paths(20.0, 120.0, 15.0, amplitude, cross_amplitude=cross)
    return mpclib.respond(path, sounder, "narrowband").ravel()


both, columns = one_path(1, 1), np.column_stack([one_path(1, 0), one_path(0, 1)])

# %%
co_only = columns[:, :1] @ np.linalg.lstsq(columns[:, :1], both)[0]
out.check("left over by one column", error_db(co_only, both), "dB", above=-16, below=-14, digits=0)
out.agree("the amplitudes from two columns, and 1", np.linalg.lstsq(columns, both)[0], 1, within=1e-4)

# %% [markdown]
# The leftover is 15 dB below the path. If the path is weak, the leftover is lost in the noise. If the path is strong,
# the leftover is far above the noise, and would turn into false paths. The second column removes it. mpclib keeps that
# column for a path if it lowers the leftover's energy by clearly more than fitting noise would.
#
# ## Noise, and why there is so little of it
#
# Each sample gets its own, independent noise $w$. We take it to be *complex Gaussian*: its real and imaginary parts are
# independent Gaussian numbers with mean zero and variance $\sigma^2 / 2$, so that its mean power is $\sigma^2$.
#
# How large is $\sigma^2$? That depends on the instrument, so we adopt a convention. Every receiver picks up *thermal
# noise*, whose power in the bandwidth $W$ is $k_B T_0 W$, with Boltzmann's constant $k_B$ and the temperature $T_0$ =
# 290 K. Our samples are ratios of received to transmitted signal, so we divide that noise by the transmitted power,
# which we take to be one watt.

# %%
noise_power = 1.380649e-23 * 290 * sounder.bandwidth_hz / 1.0
print(f"the noise power in one sample is {to_db(noise_power):.0f} dB")

# %% [markdown]
# Many of the room's paths have a gain below that. But a path is present in all $N_s$ samples. If we add the samples in
# the right phases, the path's amplitude grows $N_s$ times, and so its power grows $N_s^2$ times. The noise adds in
# random phases, and its power grows only $N_s$ times. The *signal-to-noise ratio* (SNR) thus improves by the factor
# $N_s$, the *processing gain*. So by the SNR of a path we shall mean its energy in the whole measurement,
# $\lvert\alpha\rvert^2 \lVert h \rVert^2$, divided by the noise power $\sigma^2$ in one sample. Here the vector $h$
# lists the $N_s$ samples that the path would give if its amplitude were 1.
#
# ## The whole model
#
# We can now write down the response $h(\mu)$ of a path with the parameters $\mu = (\tau, \phi, \theta)$. In the
# orientation $m$, at the element $n$ and the tone $f$, it is the product of our three factors:
#
# $$
# h_{m n f}(\mu) = \underbrace{G(\phi - \rho_m, \theta, f)}_{\text{pattern}} \;
# \underbrace{a_{m n}(\phi, \theta)}_{\text{direction}} \; \underbrace{b_f(\tau)}_{\text{delay}} .
# $$


# %%
def h(delay_ns: float, azimuth_deg: float, elevation_deg: float, part: int = 0) -> np.ndarray:
    """The response (orientations, across, up, tones), with the co-polar (0) or the cross-polar (1) pattern."""
    G = sounder.pattern.gain(azimuth_deg - sounder.rotation_deg, elevation_deg, f)[:, part]  # (orientations, tones)
    a = steering_vector(azimuth_deg, elevation_deg)
    return G[:, None, None, :] * a[:, :, :, None] * delay_vector(delay_ns)


# %% [markdown]
# The measurement is the sum over the paths, plus the noise:
#
# $$
# y = \sum_{k=1}^{K} \alpha_k \, h(\mu_k) + w .
# $$
#
# Each cross amplitude adds a term of the same form, with the cross-polar pattern. We build this sum for the room's 20
# strongest paths, and compare it with the library.

# %%
paths = room_paths(location=1, seed=seed)[:20]
y = np.zeros(sounder.shape, complex)
for k in range(len(paths)):
    mu = paths.delay_ns[k], paths.azimuth_deg[k], paths.elevation_deg[k]
    y += paths.amplitude[k] * h(*mu) + paths.cross_amplitude[k] * h(*mu, part=1)
out.agree("our sum and mpclib.respond", y, mpclib.respond(paths, sounder, "narrowband"))

# %%
los = paths.amplitude[0] * h(paths.delay_ns[0], paths.azimuth_deg[0], paths.elevation_deg[0])
snr_db = to_db(np.linalg.norm(los) ** 2 / noise_power)
out.check("the SNR of the line of sight", snr_db, "dB", above=85, below=95, digits=0)

# %% [markdown]
# The strong paths stand far above the noise. The hard part will be to see weak paths beside them.
#
# Look once more at the last line of `h`. Within one orientation, the response is a vector over the elements times a
# vector over the tones. On a grid, the steering vector splits again, into a sinusoid $a_x$ across and a sinusoid $a_y$
# up. The *Kronecker product* $\otimes$ of two vectors lists every product of an entry of the first with an entry of the
# second. With $G$ for the vector of the pattern's values at all the tones, and $\odot$ for the product entry by entry,
# the response of one orientation is
#
# $$
# h(\mu) = a_x(\nu_x) \otimes a_y(\nu_y) \otimes \left( G \odot b(\tau) \right) .
# $$
#
# The paper writes it in this form, with the factors in another order. So three short vectors, with 17 + 17 + 100
# entries, describe its 28,900 samples. mpclib never multiplies them out, which is [why it is fast](14_cost.ipynb).
#
# ## What we learnt
#
# - A path is a sinusoid along three axes: across the array, up the array, and along the tones. To find paths is to find
#   the frequencies of sinusoids.
# - Tones 10 MHz apart confuse delays that differ by 100 ns. Elements more than half a wavelength apart confuse
#   directions in the same way, and a flat array confuses front and back.
# - The element pattern must be known about as precisely as the strongest path stands above the noise. The EADF
#   interpolates it that well.
# - A strong path needs a cross amplitude as well, which is one more column in a least-squares fit.
# - Adding up all the samples lifts most paths above the noise, and the strong ones far above it.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** On the row of three, you measure the phases $-90°$, $0°$ and $90°$. Where does the wave come from?
# Find every answer along the horizon.
#
# <details><summary>Answer</summary>
#
# The phase grows by a quarter turn from element to element, so $\nu = 0.25$. With $d / \lambda = 0.35$, that gives
# $\sin\phi = 0.714$ and $\phi = 45.5°$. Its mirror image, $134.5°$, fits equally well. The aliases $\nu = 1.25$ and
# $\nu = -0.75$ would need a sine beyond $\pm 1$, so there is no other answer.
#
# ```python
# phi = np.rad2deg(np.arcsin(0.25 * c / fc / 3.75e-3))
# out.agree("azimuth", phi, 45.5, within=0.05, unit="deg")
# for candidate in (phi, 180 - phi):
#     out.agree("phases", np.angle(row_of_three(candidate), deg=True), [-90, 0, 90])
# ```
#
# </details>

# %% [markdown]
# **Exercise 2.** [RiMAX](07_rimax.ipynb) needs the derivative of the pattern with respect to the azimuth. Get it from
# the coefficients `Q`, and compare it with the slope of the exact pattern.
#
# <details><summary>Answer</summary>
#
# The derivative of $e^{j q \phi}$ is $j q \, e^{j q \phi}$ per radian. So the derivative is the same series, with each
# coefficient multiplied by $j q$.
#
# ```python
# slope = (exact(between + 1e-4) - exact(between - 1e-4)) / np.deg2rad(2e-4)
# out.agree("the series and the slope", terms @ (1j * orders * Q), slope, within=1e-6)
# ```
#
# </details>

# %%
out.check_answers()

# %% [markdown]
# Next: [beamspace](04_beamspace.ipynb), where these sinusoids become peaks.
