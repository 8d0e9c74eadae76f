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
# # 16. Calibration
#
# **Why does a real instrument invent paths, and how can the data calibrate it?**
#
# Imagine that a connector in your sounder is a little loose. Part of the wave is reflected there, runs back along the
# cable, and is reflected again. It reaches the receiver a few nanoseconds late, with a tenth of the amplitude. Now you
# measure a room with three paths. The recording holds six waves, because each path has an echo, and a good estimator
# will report all six.
#
# Could you tell, from that list of paths alone, that the cable is to blame? You could, because *every* path has the
# *same* echo. A room would not do that. This one observation is the whole idea of *self-calibration*, which radio
# astronomers have long used together with CLEAN ([Pearson and Readhead (1984)](../docs/references.md)).

# %% tags=["parameters"]
output_dir = None
pdf = False
seed = 0

# %%
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import least_squares

import mpclib
from mpclib.evaluation import associate
from mpclib.model.geometry import wrap_centred
from mpclib.model.paths import to_db
from mpclib.study.figures.charts import Chart, draw
from mpclib.study.lesson import Lesson

out = Lesson("16_calibration", globals())

# %% [markdown]
# ## A flaw that invents paths
#
# We keep the sounder small: a row of 8 elements that faces the azimuth 0, and 32 tones. Its recording is a matrix
# $Y$ with one row for each element $n$ and one column for each tone $f$. Here $f$ is counted from the middle of the
# band. The channel has three paths.

# %%
sounder = mpclib.planar_sounder(size=(8, 1), bandwidth_ghz=0.32, rotation_deg=[0.0])
f_ghz = (sounder.frequency_hz - sounder.centre_hz) / 1e9
truth = mpclib.Paths.from_db([15.0, 42.0, 70.0], [10.0, -35.0, 40.0], elevation_deg=0.0, gain_db=[-75.0, -78.0, -82.0])
narrowband = mpclib.Options(model="narrowband")

# %% [markdown]
# Cables, amplifiers and filters multiply every tone by a complex factor $g(f)$, which changes its amplitude and its
# phase. Such a factor is called a *complex gain*, and the function $g$ is the instrument's *frequency response*.
# Ideally it is 1. Unlike the response $h(\mu)$ of a path, it is the same for all paths. Our loose connector adds a copy
# of the signal with an amplitude $\beta = 0.1$ and a delay $\tau_0 = 8$ ns, and we let the cable lose a little more at
# the high tones:
#
# $$
# g(f) = \left(1 + \beta \, e^{-j 2 \pi f \tau_0}\right) e^{-0.3 f / \text{GHz}} .
# $$


# %%
def connector(beta: float) -> np.ndarray:
    return (1 + beta * np.exp(-2j * np.pi * f_ghz * 8.0)) * np.exp(-0.3 * f_ghz)


def record(paths: mpclib.Paths, g: np.ndarray | float) -> mpclib.Measurement:
    """What an instrument with the frequency response g records. The estimator is told nothing of g."""
    noise = mpclib.simulate(paths[:0], sounder, seed=seed).response
    return mpclib.Measurement(g * mpclib.respond(paths, sounder, "narrowband") + noise, sounder)


# %% [markdown]
# We hand the recording to RiMAX, with its calibration switched off. It then knows only paths and a random *background*
# of noise and dense multipath, as in [notebook 8](08_dense.ipynb). In JupyterLab, a slider sets the echo's amplitude
# $\beta$.


# %%
def flaw_and_paths(beta: float = 0.1) -> Figure:
    found = mpclib.rimax(record(truth, connector(beta)), replace(narrowband, calibrate=False)).paths
    ripple = {"_g": (1e3 * f_ghz, to_db(abs(connector(beta)) ** 2))}
    marks = {"RiMAX": (found.delay_ns, wrap_centred(found.azimuth_deg, 360))}
    marks["truth"] = truth.delay_ns, truth.azimuth_deg
    left = Chart("Frequency from the middle of the band (MHz)", "Gain (dB)", "The frequency response", ripple)
    return draw(left, Chart("Delay (ns)", "Azimuth (deg)", f"{len(found)} paths", points=marks, ylim=(-50, 50)))


out.slider(flaw_and_paths, beta=(0.0, 0.3, 0.02))

# %%
flawed = record(truth, connector(0.1))
naive = mpclib.rimax(flawed, replace(narrowband, calibrate=False))
out.check("false paths", associate(truth, naive.paths, sounder).false, above=2, digits=0)
out.check("the residual over the noise", naive.residual_over_noise_db, "dB", below=1, digits=0)

# %% [markdown]
# (a) The echo is in phase with the direct signal at some tones and out of phase at others. So the frequency response
# *ripples* by about 1 dB either way, which is ordinary for an uncalibrated instrument. (b) Each true path has false
# companions from its own direction. One lies 8 ns behind it, and is the connector's echo. Others imitate the slope of
# the cable's loss. They lie almost on top of a path or its echo, which is why you see fewer rings than the title
# counts.
#
# The worrying part is that the residual is as low as the noise, so the fit looks perfect. The estimator has done its
# job, which is to explain the data by paths. It is our model that is wrong, because it has no other way to explain
# anything. [Landmann et al. (2007)](../docs/references.md) showed how such errors distort the estimated spread of a
# channel's directions.
#
# ## Why calibrating afterwards fails
#
# Let $Z$ be the matrix that the paths would give on a perfect instrument without noise, and write $g_f$ for $g(f)$ at
# the tone $f$. Our new model is
#
# $$
# Y_{nf} = g_f \, Z_{nf} + \text{noise} .
# $$
#
# If we knew $Z$, each $g_f$ would follow from its own column by least squares, just as an amplitude does in CLEAN:
#
# $$
# \hat g_f = \frac{\sum_n Z_{nf}^* \, Y_{nf}}{\sum_n \lvert Z_{nf} \rvert^2} .
# $$


# %%
def best_g(Y: np.ndarray, Z: np.ndarray) -> np.ndarray:
    return (Z.conj() * Y).sum(axis=0) / (abs(Z) ** 2).sum(axis=0)


# %% [markdown]
# So why not take turns? We could estimate the paths, then estimate $g$ from them, divide the recording by it, and
# estimate the paths again. We have just taken the first of these steps, so let us try the second.

# %%
Y = flawed.response.reshape(8, 32)
g_afterwards = best_g(Y, mpclib.respond(naive.paths, sounder, "narrowband").reshape(8, 32))
out.check("the true g varies over the band by", np.std(connector(0.1)), "rms", above=0.08, digits=2)
out.check("the g found afterwards varies by", np.std(g_afterwards), "rms", below=0.02, digits=3)

# %% [markdown]
# It finds almost nothing. The false paths have already taken up the flaw, and nothing is left in the residual for the
# calibration to see. Yet taking turns worked in notebook 8, for the paths and the dense multipath. Is the order to
# blame? Let us hold the number of paths at three, so that nothing can take up the flaw, and take turns from there.

# %%
g_turns, only_three = np.ones(32), replace(narrowband, max_paths=3)
for _ in range(8):
    paths = mpclib.sage(mpclib.Measurement(flawed.response / g_turns, sounder), only_three).paths
    Z = mpclib.respond(paths, sounder, "narrowband").reshape(8, 32)
    g_turns = best_g(Y, Z)
left_db = to_db(np.mean(abs(Y - g_turns * Z) ** 2) / sounder.noise_power)
out.check("the residual over the noise after eight turns", left_db, "dB", above=-1.5, below=1)

# %% [markdown]
# Now it works. So taking turns is not to blame. False paths and the frequency response explain the flaw equally well,
# and whichever enters the model first keeps it. The frequency response must therefore enter *before* the false paths
# do. Our limit of three paths ensured that, but in practice we do not know their number.
#
# ## The joint fit
#
# Turns are also slow where a path and a correction can imitate each other, as SAGE was in the narrow valley of
# [notebook 6](06_sage.ipynb). So we minimise the energy of the residual over the paths and the frequency response
# together:
#
# $$
# \min_{\text{paths}, \, g} \; \sum_{n, f} \lvert Y_{nf} - g_f Z_{nf} \rvert^2 , \qquad
# Z_{nf} = \sum_k \alpha_k \, e^{j 2 \pi x_n \sin \phi_k / \lambda} \, e^{-j 2 \pi f \tau_k} .
# $$
#
# The first exponential is the steering vector, for an element at the distance $x_n$ from the middle of the row. Each
# path has four real unknowns: its delay $\tau_k$, its azimuth $\phi_k$, and the real and imaginary part of its
# amplitude $\alpha_k$. We keep them as the rows of a matrix `theta`. The amplitudes are in units of the noise's
# standard deviation $\sigma$, so that all the unknowns are numbers of a handy size.

# %%
x = sounder.position_m[0, :, 0, 1] / sounder.wavelength_m
sigma = np.sqrt(sounder.noise_power)


def model(theta: np.ndarray) -> np.ndarray:
    delay_ns, azimuth_deg, real, imag = theta.reshape(-1, 4).T
    across = np.exp(2j * np.pi * np.outer(x, np.sin(np.deg2rad(azimuth_deg))))  # (elements, paths)
    along = np.exp(-2j * np.pi * np.outer(delay_ns, f_ghz))  # (paths, tones)
    return sigma * across * (real + 1j * imag) @ along


# %% [markdown]
# The frequency response adds 32 complex unknowns, one for each tone, but we need not search over them. For any trial of
# the paths, `best_g` gives the best $g$ at once. So our function for the residual computes that $g$ itself, and SciPy's
# least-squares solver has only the paths to move. This trick is called *variable projection*. The search starts from
# the strongest paths that CLEAN finds.


# %%
def joint_fit(measurement: mpclib.Measurement, count: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The paths theta, the frequency response g, and the residual over the noise in dB."""
    Y = measurement.response.reshape(8, 32)
    first = mpclib.clean(measurement, replace(narrowband, max_paths=count, paths_per_round=1)).paths
    alpha = first.amplitude / sigma
    start = np.column_stack([first.delay_ns, first.azimuth_deg, alpha.real, alpha.imag]).ravel()

    def residual(theta: np.ndarray) -> np.ndarray:
        Z = model(theta)
        left = (Y - best_g(Y, Z) * Z).ravel().view(float) / sigma
        return np.append(left, 0.01 * (theta - start))  # a slight pull towards the start, explained below

    solution = least_squares(residual, start)
    theta = solution.x.reshape(-1, 4)
    return theta, best_g(Y, model(theta)), to_db(2 * solution.cost / Y.size)


# %%
theta, g, left_db = joint_fit(flawed, count=3)
out.check("the residual over the noise, with three paths", left_db, "dB", above=-1.5, below=0.5)

# %% [markdown]
# Three paths now explain the recording down to the noise, so a search of the residual would find no fourth one. The
# residual even lies a little below the noise, because every unknown fits some of it.
#
# ### What the data cannot tell
#
# The answer is not unique, though. If we double $g$ and halve every amplitude, the product stays the same. The same
# holds for a common phase. And if we add a delay to $g$ and take it from every path, nothing changes either. No amount
# of data can say whether a nanosecond was spent in the cable or in the room. The slight pull in our fit only keeps it
# from wandering off among these equally good answers.
#
# So we need a convention, and we choose to believe the instrument as far as we can. We require $g$ to have a mean power
# of 1, a mean phase of zero and no delay. A delay is a phase that falls in proportion to the frequency, so we fit a
# straight line to the phase of $g$ and take it out. Then we can compare our $g$ with the true one.


# %%
def tidy(g: np.ndarray) -> np.ndarray:
    line = np.polyval(np.polyfit(f_ghz, np.unwrap(np.angle(g)), 1), f_ghz)
    return g * np.exp(-1j * line) / np.sqrt(np.mean(abs(g) ** 2))


# %%
plt.plot(1e3 * f_ghz, to_db(abs(tidy(g)) ** 2), label="our fit")
plt.plot(1e3 * f_ghz, to_db(abs(tidy(connector(0.1))) ** 2), "k+", label="truth")
plt.gca().set(xlabel="Frequency from the middle of the band (MHz)", ylabel="Gain (dB)", ylim=(-1.5, 2.2))
plt.legend()
plt.show()

# %%
estimate = mpclib.rimax(flawed, narrowband)
out.agree("our frequency response and the true one", tidy(g), tidy(connector(0.1)), within=0.01)
out.agree("mpclib's and ours", estimate.calibration.tone_gain, tidy(g), within=0.02)

# %% [markdown]
# We have recovered the frequency response without any calibration measurement. mpclib's RiMAX does the same unless it
# is told not to, and it decides the number of paths by itself.
#
# ## A true echo stays a path
#
# A frequency response can imitate any echo from a path's own direction. Will it swallow a real one, such as a
# reflection from a wall right behind the transmitter? Let us give the first path such an echo, 8 ns late and 20 dB
# weaker, and measure with a *perfect* instrument.

# %%
with_echo = mpclib.Paths.from_db([15.0, 42.0, 70.0, 23.0], [10.0, -35.0, 40.0, 10.0], 0.0, [-75, -78, -82, -95])
echoing = record(with_echo, 1.0)
out.check("the residual with three paths and g", joint_fit(echoing, 3)[2], "dB", above=10, digits=0)
out.check("the residual with four paths and g", joint_fit(echoing, 4)[2], "dB", below=0.5)

# %% [markdown]
# Three paths and a frequency response cannot explain this recording. A frequency response that gave the first path its
# echo would give one to the other two as well, and they have none. So it is the other paths that show the echo to be
# real.
#
# The objective of [notebook 10](10_program.ipynb) makes this comparison in every round. A flaw shows on all the paths,
# so its correction beats any single false path. A true echo shows on one path only, so there the path wins.

# %%
estimate = mpclib.rimax(echoing, narrowband)
out.agree("the delays found and the true ones", estimate.paths.delay_ns, with_echo.delay_ns, within=0.05, unit="ns")
print("calibration:", estimate.calibration)

# %% [markdown]
# ## A perfect instrument is left alone
#
# The output `None` says that mpclib found no correction at all. Our own fit would have reported one, because it gives
# every tone a free gain, and free gains always fit some noise. That costs accuracy, so we want to allow only as much
# freedom as the instrument needs.
#
# The way to do that is a *prior*, which is an assumption about the size of an unknown before we see the data. Call
# $\epsilon = g_f - 1$ the *correction* at one tone. We assume that it is complex Gaussian, with mean zero and a
# variance $v$. Our fit measures it as $\hat\epsilon$, with an error of variance $s$ that is due to the noise. The most
# probable correction makes the product of the likelihood and the prior largest, and so it minimises the sum of their
# negative logarithms:
#
# $$
# \frac{\lvert \hat\epsilon - \epsilon \rvert^2}{s} + \frac{\lvert \epsilon \rvert^2}{v}
# \qquad \text{is least at} \qquad \epsilon = \frac{v}{v + s} \, \hat\epsilon .
# $$
#
# The measured correction is thus shrunk towards zero, and the more so the noisier it is.
#
# We do not know $v$, but we can estimate it. The 32 values of $\hat\epsilon$ scatter with the variance $v + s$. We know
# $s$ from the noise, and the rest of the scatter is $v$. If the values scatter no more than the noise explains, then
# $v = 0$, and the correction shrinks to nothing. This way of letting the data choose a prior is due to
# [MacKay (1992)](../docs/references.md), and exercise 1 tries it. A correction must also pay a price in the objective,
# just as a path must. Fitting a little noise does not earn that much, so a perfect instrument gets no correction at
# all.
#
# ## The other flaws
#
# Everything that all the paths share can be treated in this way: unequal elements, a bowed rail, coupling between
# neighbours, or a wrong pattern. [A page of the manual](../docs/calibration.md) lists the corrections that mpclib
# knows, and shows how to keep a calibration for later measurements.
#
# Self-calibration does not replace a calibration in the laboratory. It cannot find the absolute gain or the cable's
# delay, and it needs several strong paths to compare. Nor does it know every flaw. [Notebook 19](19_recording.ipynb)
# shows how it turns out on real data.
#
# ## What we learnt
#
# - Without calibration, an estimator explains a flaw of the instrument by false paths, and its residual may still look
#   like noise.
# - A flaw is shared by all the paths, and a true path is not. That is how the data tell them apart.
# - The instrument must enter the model while the paths are being found. Calibrating afterwards fails.
# - A common gain, phase and delay cannot be found, because the paths could equally well have caused them.
# - A prior whose variance is fitted to the data shrinks a needless correction, and a price removes it altogether. So a
#   perfect instrument is left alone.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** Compute the factor $v / (v + s)$ for the loose connector and for a perfect instrument. By the formula
# for $\hat g_f$, its error has the variance $s = \sigma^2 / \sum_n \lvert Z_{nf} \rvert^2$.
#
# <details><summary>Answer</summary>
#
# The connector's correction is kept almost whole, and that of the perfect instrument is mostly removed. The second
# factor need not be exactly zero, because 32 noisy values may scatter a little more than expected.
#
# ```python
# def kept_share(measurement):
#     theta, g, _ = joint_fit(measurement, 3)
#     s = np.mean(sounder.noise_power / (abs(g * model(theta)) ** 2).sum(axis=0))
#     v = max(np.mean(abs(tidy(g) - 1) ** 2) - s, 0)
#     return v / (v + s)
#
#
# out.check("the loose connector", kept_share(flawed), above=0.99, digits=3)
# out.check("a perfect instrument", kept_share(record(truth, 1.0)), below=0.4)
# ```
#
# </details>

# %%
out.check_answers()

# %% [markdown]
# Next: [MIMO](17_mimo.ipynb), where the transmitter has an array too.
