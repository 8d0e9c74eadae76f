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
# # 3. The sounder
#
# **What does the array record?**
#
# The [last notebook](02_channel.ipynb) turned a room into a list of paths. Nobody ever sees that list. What a
# laboratory sees is a block of complex numbers: one for each antenna position and each frequency. Every estimator in
# this study works by guessing paths, predicting that block, and comparing. So the prediction has to be right first.
#
# We build it one effect at a time: delay, direction, the antenna's pattern, polarisation and noise. At the end it fits
# in one short function.

# %% tags=["parameters"]
output_dir = None
pdf = False
size = 17  # elements along each side of the array
bandwidth_ghz = 1.0
seed = 0
pattern_step_deg = 10  # how finely we "measure" the antenna; a divisor of 180

# %%
import numpy as np
from scipy.interpolate import RegularGridInterpolator

import mpclib
from mpclib.model.paths import to_db
from mpclib.model.pattern import wr28_field
from mpclib.model.polarisation import excite, respond_polarimetric
from mpclib.model.synthesis import path_snr_db
from mpclib.plots import diagrams
from mpclib.plots.charts import Chart, draw
from mpclib.scenes import room_paths
from mpclib.study.outputs import Outputs

out = Outputs(output_dir, pdf)
rng = np.random.default_rng(seed)

# %% [markdown]
# ## The instrument
#
# The paper models NIST's SAMURAI sounder. A network analyser sends one tone at a time, and records the amplitude and
# phase that arrive. It sweeps $F$ tones, $\Delta f$ = 10 MHz apart, over a bandwidth $W = F \Delta f$ around the centre
# frequency $f_c$ = 28 GHz. Then a robot moves the one receiving antenna by $d$ = 3.75 mm, and the sweep is repeated. In
# a room where nothing moves, that is as good as an array of $N = N_x N_y$ antennas, which we call its *elements*. Last,
# the whole array is turned to face another way. Each of these $M$ orientations is a *view*.

# %%
sounder = mpclib.paper_sounder(size, bandwidth_ghz)
f, fc, c = sounder.frequency_hz, sounder.centre_hz, 299_792_458.0
print("(views, across, up, tones) =", sounder.shape)
print("the views face azimuths", sounder.rotation_deg)
print(f"wavelength {1e3 * c / fc:.1f} mm")

# %% [markdown]
# ## Delay is a phase that turns with frequency
#
# A tone $e^{j 2\pi f t}$ that arrives $\tau$ late is $e^{j 2\pi f t} \, e^{-j 2\pi f \tau}$. One tone cannot tell us
# $\tau$, since a phase is known only up to whole turns, and the wall has added a phase of its own. But the *change* of
# phase from tone to tone can. So we count the phase at $f_c$ as part of the path's complex amplitude $\alpha$, and keep
#
# $$ b_f(\tau) = e^{-j 2\pi (f - f_c) \tau} . $$


# %%
def spectral(delay_ns: float) -> np.ndarray:
    return np.exp(-2j * np.pi * (f - fc) * delay_ns * 1e-9)


# %% [markdown]
# Here, seen in the phases, is the aliasing that we met in the room. From one tone to the next the phase turns by
# $\Delta f \, \tau$ of a full circle. At $\tau = 1 / \Delta f$ = 100 ns that is a whole turn, which looks like no turn
# at all.

# %%
offset_mhz = (f - fc) / 1e6
early, late = spectral(4.0), spectral(104.0)
out.figure(
    draw(
        Chart(
            "Frequency from the centre (MHz)",
            "Phase against the first tone (deg)",
            lines={"4 ns": (offset_mhz, np.angle(early / early[0], deg=True))},
            points={"104 ns": (offset_mhz, np.angle(late / late[0], deg=True))},
            ylim=(-190, 300),
            legend="upper right",
        )
    )
)
assert np.allclose(early / early[0], late / late[0])

# %% [markdown]
# The delay is the slope of this saw-tooth, and the two delays have the same one. A path that has travelled more than
# 30 m *aliases*: it appears 100 ns too early, and no estimator can know. All delays in this study are therefore folded
# into that *window*.
#
# ## Direction is a phase that turns with position
#
# Let $u$ be the unit vector towards the place where the wave comes from. With the azimuth $\phi$ counted from the
# $x$ axis and the elevation $\theta$ from the horizon,
#
# $$ u = (\cos\phi \cos\theta, \; \sin\phi \cos\theta, \; \sin\theta) . $$

# %%
out.figure(diagrams.plane_wave())

# %% [markdown]
# Far from its source, a wavefront is a plane. It passes the element at $p$ first, and still has the distance
# $p \cdot u$ to go when it does, so that element is ahead of the origin by the time $p \cdot u / c$. As a phase, that
# is
#
# $$ a_p(\phi, \theta) = e^{+j 2\pi f_c \, p \cdot u / c} . $$
#
# The list of these phases over all elements is the *steering vector*.


# %%
def spatial(azimuth_deg: float, elevation_deg: float) -> np.ndarray:
    azimuth, elevation = np.deg2rad([azimuth_deg, elevation_deg])
    u = [np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation), np.sin(elevation)]
    return np.exp(2j * np.pi * fc * (sounder.position_m @ u) / c)  # (views, across, up)


# %%
side_mm = 3.75 * (np.arange(size) - (size - 1) / 2)
charts = [
    Chart(
        "Across (mm)",
        "Up (mm)",
        f"$\\phi$ = {azimuth}°, $\\theta$ = {elevation}°",
        image=(side_mm, side_mm, np.angle(spatial(azimuth, elevation)[0], deg=True)),
        top_db=180,
        range_db=360,
        bar="Phase (deg)",
    )
    for azimuth, elevation in [(100, 0), (120, 15), (240, 15)]
]
out.figure(draw(*charts, height_in=2.3))
assert np.allclose(spatial(120, 15)[0], spatial(240, 15)[0])

# %% [markdown]
# This is the first view, whose *boresight*, the direction it faces, is at azimuth 90°. (a) A wave from 10° off
# boresight draws broad stripes. (b) Further off, the stripes are closer, and elevation tilts them. A direction is a
# *spatial frequency*, just as a delay is a frequency along the tones. (c) This wave comes from *behind* the array, and
# draws exactly the stripes of (b): a flat array cannot tell a direction from its mirror image. That is why there are
# three views, and [notebook 8](08_multi_fov.ipynb) shows how they settle it.
#
# We have cheated once: the steering phase should use each tone's own $f$, not $f_c$. This is the paper's *narrowband*
# model. It is good while the array is small against $c / W$, the length of one delay step. The worst phase error, at a
# corner of the array and the edge of the band, is:

# %%
for one in (mpclib.planar_sounder(17, 1.0), mpclib.planar_sounder(35, 2.0)):
    error_deg = 360 * (one.bandwidth_hz / 2) * np.linalg.norm(one.position_m, axis=-1).max() / c
    print(f"{one.shape[1]} x {one.shape[2]}, {one.bandwidth_hz / 1e9:.0f} GHz: {error_deg:.0f} degrees")

# %% [markdown]
# That is not small. We follow the paper here, and simulate and estimate with the same narrowband model, so the error
# cancels. Real hardware is not so obliging: mpclib's own default is the exact `"wideband"` model, and
# [notebook 13](13_beyond.ipynb) shows what it repairs.
#
# ## The element has a pattern
#
# A real antenna multiplies each wave by a complex gain $G(\phi, \theta, f)$, with the azimuth counted from its own
# boresight. The paper's element is the open end of a WR-28 waveguide. We do not have its measured pattern, so ours is
# **modelled**, from the field in a 7.1 x 3.6 mm opening. It has a *co-polar* part, for the vertical field that the
# antenna is built for, and a *cross-polar* part, for the horizontal field that leaks in.

# %%
angle = np.arange(-180, 181.0)
cuts = {
    "Local azimuth (deg)": (angle, sounder.pattern.gain(angle, 0, fc)),
    "Elevation (deg)": (angle / 2, sounder.pattern.gain(0, angle / 2, fc)),
}
charts = [
    Chart(
        label,
        "Gain (dBi)",
        "Modelled WR-28",
        lines={name: (x, to_db(abs(gain[:, part, 0]) ** 2)) for part, name in enumerate(["co-polar", "cross-polar"])},
        ylim=(-35, 10),
    )
    for label, (x, gain) in cuts.items()
]
out.figure(draw(*charts))
front, back = to_db(abs(sounder.pattern.gain([0, 180], 0, fc)[:, 0, 0]) ** 2)
print(f"boresight {front:.0f} dBi, which is {front - back:.0f} dB above the back")

# %% [markdown]
# The element hears a wide sector in front, and little from behind (dBi means decibels against an *isotropic* antenna,
# one that hears all directions alike). An estimator that ignored this would report every path with the wrong gain.
#
# ## Between the samples: the EADF
#
# A pattern is measured on a grid of angles, and paths do not arrive on a grid. How well must we interpolate? Think of
# the direct path, which will turn out to stand some 90 dB above the noise. If our pattern is wrong by one part in a
# thousand (-60 dB), subtracting that path leaves a remnant 30 dB above the noise, and the estimator will report the
# remnant as paths. Straight lines between the samples will not do.
#
# But a pattern is periodic in angle, and a small antenna's is very smooth. That calls for a Fourier series,
#
# $$ G(\phi, \theta) = \sum_{m, n} g_{mn} \, e^{j m \phi} \, e^{j n \theta} , $$
#
# whose coefficients $g_{mn}$ are called the *effective aperture distribution function*, or EADF. There is one obstacle:
# elevation covers only half a turn. To complete it, walk on over the pole. You come down on the far side, so
#
# $$ G(\phi, 180° - \theta) = \pm \, G(\phi + 180°, \theta) . $$
#
# The sign is plus for co- and cross-polar components, as here. It is minus for components along the spherical unit
# vectors, since those turn round at the pole.


# %%
def eadf(samples: np.ndarray, sign: int = 1) -> np.ndarray:
    """From samples (azimuths from 0, elevations from -90 to 90) to the coefficients g[m, n]."""
    far_side = sign * np.roll(samples, len(samples) // 2, axis=0)[:, -2:0:-1]
    return np.fft.fft2(np.hstack([samples, far_side]), norm="forward")


def interpolate(g: np.ndarray, azimuth_deg: np.ndarray, elevation_deg: np.ndarray) -> np.ndarray:
    order = np.fft.fftfreq(len(g), 1 / len(g))
    around = np.exp(1j * np.outer(np.deg2rad(azimuth_deg), order))
    upward = np.exp(1j * np.outer(np.deg2rad(elevation_deg + 90), order))  # the samples start at -90 degrees
    return np.einsum("km,mn,kn->k", around, g, upward)


# %% [markdown]
# Since our antenna is a formula, we can sample it coarsely, interpolate to 500 random directions, and compare with
# the exact values. We also try straight lines, and the wrong sign.

# %%
azimuths, elevations = np.arange(0, 361, pattern_step_deg), np.arange(-90, 91, pattern_step_deg)
closed = wr28_field(azimuths[:, None], elevations, fc)[..., 0, 0]
samples = closed[:-1]  # without 360 degrees, which repeats 0

test = rng.uniform([0, -90], [360, 90], (500, 2))
exact = wr28_field(*test.T, fc)[:, 0, 0]
guesses = {
    "straight lines": RegularGridInterpolator((azimuths, elevations), closed)(test),
    "EADF, wrong sign": interpolate(eadf(samples, -1), *test.T),
    "EADF": interpolate(eadf(samples), *test.T),
}
for name, guess in guesses.items():
    error_db = 2 * to_db(np.linalg.norm(guess - exact) / np.linalg.norm(exact))
    print(f"{name:17} error", f"{error_db:.0f} dB" if error_db > -150 else "below -150 dB")

# %%
order = np.arange(len(samples)) - len(samples) // 2
charts = [
    Chart(
        "Azimuth order $m$",
        "Elevation order $n$",
        title,
        image=(order, order, 2 * to_db(np.fft.fftshift(abs(eadf(samples, sign))))),
        top_db=0,
        range_db=140,
        bar="$|g_{mn}|$ (dB)",
    )
    for sign, title in [(1, "The right sign"), (-1, "The wrong sign")]
]
out.figure(draw(*charts, height_in=2.9))

# %% [markdown]
# (a) The coefficients die away within a few orders, so a coarse grid holds everything there is to know, and the series
# is exact for all practical purposes. (The chequerboard is the symmetry that we have just imposed.) (b) The wrong sign
# puts a jump at each pole, and the coefficients of a jump hardly decay. mpclib tries both signs and keeps the one that
# decays faster.
#
# The series has a second virtue. Multiplying $g_{mn}$ by $jm$ or $jn$ gives the pattern's derivatives, which
# [RiMAX](07_rimax.ipynb) needs. Both agree with the library, which also interpolates in frequency, by a spline:

# %%
pattern = mpclib.Pattern.from_samples(azimuths[:-1], elevations, [fc], samples)
value, slope_per_deg, _ = pattern.at_samples(*test.T, slopes=True)[..., 0, 0]
jm = 1j * np.fft.ifftshift(order)[:, None]
tolerance = 1e-5 + 2 * abs(guesses["EADF"] - exact).max()  # on too coarse a grid, neither is exact
assert np.allclose(value, guesses["EADF"], atol=tolerance)
assert np.allclose(slope_per_deg, interpolate(jm * eadf(samples), *test.T) * np.pi / 180, atol=tolerance)

# %% [markdown]
# ## Polarisation: four amplitudes go in, two come out
#
# A wave has a vertical (V) and a horizontal (H) field, and a bounce can turn some of one into the other. So a path has
# a 2 x 2 matrix of amplitudes, and so has each antenna. The paper's transmitter sends both fields alike, and only the
# receiver's V port is recorded:
#
# $$
# \begin{pmatrix} G_\mathrm{co} & G_\mathrm{cross} \end{pmatrix}
# \begin{pmatrix} \alpha_{VV} & \alpha_{VH} \\ \alpha_{HV} & \alpha_{HH} \end{pmatrix}
# \begin{pmatrix} 1 \\ 1 \end{pmatrix}
# = G_\mathrm{co} \underbrace{(\alpha_{VV} + \alpha_{VH})}_{\alpha}
# + G_\mathrm{cross} \underbrace{(\alpha_{HV} + \alpha_{HH})}_{\alpha_\times} .
# $$
#
# Only the two sums reach the data. We call them the path's *amplitude* and its *cross amplitude*. Here are two quite
# different matrices with the same row sums. A sounder with all four pairs of ports tells them apart; ours cannot.

# %%
path = mpclib.Paths.from_db(delay_ns=20.0, azimuth_deg=120.0, elevation_deg=15.0, gain_db=0.0)
one, other = np.array([[[1.0, 0.0], [0.0, 1.0]]]), np.array([[[0.3, 0.7], [0.6, 0.4]]])
assert not np.allclose(respond_polarimetric(path, one, sounder), respond_polarimetric(path, other, sounder))
assert np.allclose(mpclib.respond(excite(path, one), sounder), mpclib.respond(excite(path, other), sounder))

# %% [markdown]
# Even those two are hard to separate. They share a delay and a steering vector, and differ only in how the two patterns
# change from view to view and from tone to tone. Can we then forget the cross amplitude? Fit this path with the
# co-polar pattern alone, and see what is left.

# %%
both = mpclib.respond(excite(path, one), sounder, "narrowband").ravel()
co = mpclib.respond(path, sounder, "narrowband").ravel()
left = both - co * np.vdot(co, both) / np.vdot(co, co)
print(f"left over: {2 * to_db(np.linalg.norm(left) / np.linalg.norm(both)):.0f} dB")

# %% [markdown]
# For a weak path that is below the noise, and for a strong one far above it. So mpclib's estimators fit a cross
# amplitude only where the data show one.
#
# ## Noise, and why there is so little of it
#
# Each sample gets independent complex Gaussian noise of power $k_B T W$, at $T$ = 290 K. The response is a ratio of
# received to transmitted signal, so we divide by the transmit power, 1 W (30 dBm), to get the noise power $\sigma^2$.
#
# A path is spread over all $MNF$ samples. Added up in the right phases, its *amplitude* grows with their number, while
# for noise only the *power* does. The signal-to-noise ratio (SNR) that counts is therefore the path's whole energy
# against the noise in *one* sample.

# %%
noise_power = 1.380649e-23 * 290 * sounder.bandwidth_hz / 1.0
assert np.isclose(noise_power, sounder.noise_power, atol=0)
room = room_paths(location=1, seed=seed)
snr_db = np.sort(path_snr_db(room, sounder))[::-1]
samples_db = to_db(np.prod(sounder.shape))
print(f"noise power {to_db(noise_power):.0f} dB; adding up the samples gains {samples_db:.0f} dB")
print(f"the strongest path has an SNR of {snr_db[0]:.0f} dB")

rank = np.arange(1, len(room) + 1)
lines = {"over all samples": (rank, snr_db), "in an average sample": (rank, snr_db - samples_db)}
guides = {"the noise": (rank, 0 * rank)}
out.figure(draw(Chart("Paths of the simulated room, strongest first", "SNR (dB)", "", lines, guides, ylim=(-60, 110))))
assert np.median(snr_db - samples_db) < 0 < np.median(snr_db)

# %% [markdown]
# Most of the room's paths are below the noise in a single sample, and well above it over the whole measurement. The
# hard part will not be noise. It will be to see weak paths beside strong ones.
#
# ## The whole model
#
# Collect a path's delay and direction in $\mu = (\tau, \phi, \theta)$. Its *signature* $h(\mu)$ is what the sounder
# would record if that path were alone and had amplitude 1. For the element at $p$, in the view that faces azimuth
# $\rho$, at the tone $f$:
#
# $$ h(\mu) = G(\phi - \rho, \theta, f) \; b_f(\tau) \; a_p(\phi, \theta) . $$
#
# Waves add. With all samples stacked into one long vector, and the noise called $w$, the measurement is
#
# $$ y = \sum_{k=1}^{K} \alpha_k \, h(\mu_k) + w , $$
#
# plus a like term for each cross amplitude. We check that against the library on the room's 20 strongest paths.


# %%
def h(delay_ns: float, azimuth_deg: float, elevation_deg: float, part: int = 0) -> np.ndarray:
    """The signature (views, across, up, tones) for the co-polar (0) or cross-polar (1) pattern."""
    gain = sounder.pattern.gain(azimuth_deg - sounder.rotation_deg, elevation_deg, f)[:, part]  # (views, tones)
    return spatial(azimuth_deg, elevation_deg)[..., None] * (gain * spectral(delay_ns))[:, None, None]


paths = room[:20]
mus = np.column_stack([paths.delay_ns, paths.azimuth_deg, paths.elevation_deg])
y = sum(a * h(*mu) + x * h(*mu, part=1) for mu, a, x in zip(mus, paths.amplitude, paths.cross_amplitude, strict=True))

assert np.allclose(y, mpclib.respond(paths, sounder, "narrowband"), rtol=0, atol=1e-9 * abs(y).max())
w = mpclib.simulate(paths, sounder, "narrowband", seed=seed).response - y
assert abs(np.mean(abs(w) ** 2) / noise_power - 1) < 5 / np.sqrt(w.size)

# %% [markdown]
# Look once more at the last line of `h`. Within a view, a signature is a vector over the elements times a vector over
# the tones: a matrix of rank one. On a grid, the first of these splits again into across and up. So three short
# vectors, of lengths $N_x$, $N_y$ and $F$, describe all $N_x N_y F$ numbers. The paper writes this as a Kronecker
# product. mpclib never multiplies it out, which is [why it is fast](12_cost.ipynb).

# %%
view = h(20.0, 120.0, 15.0)[0]
assert np.linalg.matrix_rank(view.reshape(size * size, -1), rtol=1e-9) == 1  # elements x tones
assert np.linalg.matrix_rank(view.reshape(size, -1), rtol=1e-9) == 1  # across x the rest

# %% [markdown]
# ## What we learnt
#
# - A delay is a frequency along the tones, and a direction is a frequency across the array. Finding paths means finding
#   sinusoids in three dimensions.
# - Two things are lost for good in one view: whole multiples of 100 ns, and front against back.
# - The element's pattern must be known about as precisely as the strongest path stands above the noise. The EADF
#   interpolates it that well, and gives its derivatives.
# - One receive port sees two of a path's four polarimetric amplitudes.
#
# ## Things to try
#
# 1. Set `pattern_step_deg = 20`, then `30`. Look at the coefficients and predict where the EADF stops being exact.
# 2. Set `size = 35`. Predict the gain in SNR before you look.
# 3. Set `bandwidth_ghz = 2.0`. There are twice as many samples: why does the SNR stay where it was?
#
# Next: [beamspace](04_beamspace.ipynb), where these sinusoids become peaks.
