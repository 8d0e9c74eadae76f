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
# # 5. CLEAN
#
# **What do we find by subtracting one path at a time?**
#
# On a clear night you cannot see a faint star beside the full moon. But if you knew exactly what the moon's glare
# looked like, you could subtract it from your photograph, and the star would appear. Radio astronomers have cleaned
# their images in this way since [Högbom (1974)](../docs/references.md), who called the method CLEAN. We have the same
# problem: [notebook 4](04_beamspace.ipynb) showed that the sidelobes of a strong path hide the weak ones. We also have
# the same remedy, because we know exactly what those sidelobes look like.

# %% tags=["parameters"]
output_dir = None
pdf = False
seed = 0

# %% tags=["reused"]
from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import mpclib
from mpclib.model.geometry import direction
from mpclib.model.paths import to_amplitude, to_db
from mpclib.operators.synthesis import complex_normal
from mpclib.study.figures.charts import draw, over_azimuth
from mpclib.study.figures.diagrams import clean_flow
from mpclib.study.lesson import Lesson

# %%
out = Lesson("05_clean", globals())
out.figure(clean_flow())

# %% [markdown]
# That is the whole method. The *residual* is the measurement minus the paths found so far, so at the start it is the
# measurement itself. By its highest peak we mean that of its power profile. We shall build the boxes one at a time.
#
# ## Eight elements and one tone
#
# We begin with the smallest instrument that shows the idea: a row of $N = 8$ isotropic elements, half a wavelength
# apart, which measures a single tone. One tone says nothing about delay, and we keep all paths on the horizon. A path
# then has only one parameter besides its amplitude, the azimuth $\phi$, which we count from broadside. Its response is
# just the steering vector, whose entry for element $n$ is $e^{j \pi n \sin\phi}$.

# %% tags=["reused"]
N = 8
n = np.arange(N) - (N - 1) / 2  # the elements, counted from the middle of the row


def a(azimuth_deg: float) -> np.ndarray:
    """The steering vector, of shape (N,)."""
    return np.exp(1j * np.pi * n * np.sin(np.deg2rad(azimuth_deg)))


# %% [markdown]
# A measurement is the sum of the paths' responses, each times its complex amplitude $\alpha_k$, plus complex Gaussian
# noise $w$ with the power $\sigma^2$ in each sample.


# %% tags=["reused"]
def measure(azimuths_deg: np.ndarray, alpha: np.ndarray, noise_power: float, seed: int = 0) -> np.ndarray:
    """What the row of elements records, of shape (N,)."""
    signal = sum(alpha_k * a(azimuth) for azimuth, alpha_k in zip(azimuths_deg, alpha, strict=True))
    return signal + np.sqrt(noise_power) * complex_normal(np.random.default_rng(seed), (N,))


# %% [markdown]
# Our first scene has three paths: a strong one that plays the moon, and two stars that are 12 dB and 22 dB weaker. The
# eight complex numbers below are all that the estimator gets to see.

# %%
true_deg = np.array([-20.0, 35.0, 5.0])
true_alpha = to_amplitude(gain_db=[0.0, -12.0, -22.0], phase_deg=[0.0, 90.0, -130.0])
noise_power = 1e-3
y = measure(true_deg, true_alpha, noise_power, seed)
print(y.round(2))

# %% [markdown]
# ## What is the best estimate?
#
# We write $\mu$ for the parameters of a path, which for now are just its azimuth, and $h(\mu)$ for its response, which
# for now is the steering vector `a`. Any guess at $K$ paths leaves a residual,
#
# $$
# r = y - \sum_{k=1}^{K} \alpha_k h(\mu_k) .
# $$
#
# If the guess is right, then $r$ is the noise. So we can judge a guess by asking how probable it is that noise would
# look like this $r$. One sample of complex Gaussian noise has the probability density
# $e^{-\lvert w \rvert^2 / \sigma^2} / (\pi \sigma^2)$, which says that small values are common and large ones are rare.
# The noise is *white*, which means that it is independent from sample to sample and has the same power in each. So the
# densities of the $N_s$ samples (here, eight) multiply:
#
# $$
# \prod_{n} \frac{e^{-\lvert r_n \rvert^2 / \sigma^2}}{\pi \sigma^2}
# = \frac{e^{-\lVert r \rVert^2 / \sigma^2}}{(\pi \sigma^2)^{N_s}} .
# $$
#
# Seen as a function of the guess, this is called the *likelihood*, and the guess that makes it largest is the *maximum
# likelihood* estimate (see [Kay (1993)](../docs/references.md)). It is easier to minimise the *negative
# log-likelihood*,
#
# $$
# \mathcal{L} = \frac{\lVert r \rVert^2}{\sigma^2} + N_s \ln (\pi \sigma^2) .
# $$
#
# The second term does not depend on the paths. So **the most likely paths are those that leave the least energy in the
# residual**: in white Gaussian noise, maximum likelihood is least squares. We call $\lVert r \rVert^2$ the *cost*.
#
# Finding the minimum is the hard part. The cost has a local minimum at every sidelobe, so we cannot simply walk
# downhill from anywhere. Nor can we try everything: with only 100 trial values of $\mu$, ten paths can be placed in
# more than $10^{13}$ ways, and a room has hundreds of paths.
#
# ## One path is easy
#
# Suppose that there is only one path. For a fixed $\mu$, the best amplitude is a least-squares fit with one unknown,
# which projects $y$ onto $h(\mu)$. What is left is at right angles to $h(\mu)$, so Pythagoras gives its energy:
#
# $$
# \hat\alpha = \frac{h(\mu)^\mathsf{H} y}{\lVert h(\mu) \rVert^2} , \qquad
# \lVert y - \hat\alpha h(\mu) \rVert^2
# = \lVert y \rVert^2 - \frac{\lvert h(\mu)^\mathsf{H} y \rvert^2}{\lVert h(\mu) \rVert^2} .
# $$
#
# The last term is the power profile $P(\mu)$ of notebook 4, the output of the matched filter. It now has a new meaning:
# it is the energy that a path at $\mu$ would remove from the data. The most likely single path is therefore at the
# highest peak of the profile, which we find by trying a fine grid of azimuths.

# %% tags=["reused"]
grid_deg = np.linspace(-90, 90, 3601)
A = np.column_stack([a(azimuth) for azimuth in grid_deg])  # (elements, azimuths)


def row_profile(r: np.ndarray) -> np.ndarray:
    return abs(A.conj().T @ r) ** 2 / N


def row_peak(r: np.ndarray) -> np.ndarray:
    """The parameters mu of the best single path: an array that holds one azimuth."""
    return grid_deg[[row_profile(r).argmax()]]


# %%
truth_marks = {"truth": (true_deg, N * abs(true_alpha) ** 2 / noise_power)}
out.figure(draw(over_azimuth("", grid_deg, {"power profile": row_profile(y) / noise_power}, truth_marks)))
out.check("azimuth of the highest peak", row_peak(y)[0], "deg", above=-20.5, below=-19.5)

# %% [markdown]
# Here 0 dB is the noise power $\sigma^2$. Each plus sign marks the peak that a true path would make if it were alone,
# $N \lvert \alpha \rvert^2 / \sigma^2$. The highest peak is on the strongest path. The peak of the second path, at 35°,
# is no higher than the sidelobe near 0°, and the third lies well below them. Nobody could tell from this curve that
# there are three.
#
# ## Subtract, and look again
#
# So we subtract the path that we have found. Its sidelobes go with it, because they are part of its response. Then we
# treat the residual as a new measurement, and repeat. The method is called *greedy*, because it takes the best single
# path at each step and never reconsiders it.


# %%
residuals = [y]
for _ in range(3):
    r = residuals[-1]
    response = a(row_peak(r))
    residuals.append(r - np.vdot(response, r) / N * response)  # np.vdot(h, r) is h^H r
print("the highest peak at each step, in dB:", to_db([row_profile(r).max() / noise_power for r in residuals]).round())

# %% [markdown]
# The next cell animates these steps. Each has two frames: the residual, and the path fitted to it.

# %%
frames = []
for count, r in enumerate(residuals):
    curves = {"residual": row_profile(r) / noise_power}
    frames.append([over_azimuth(f"Paths subtracted so far: {count}", grid_deg, curves, truth_marks)])
    if count < 3:
        curves["CLEAN, fitted path"] = row_profile(r - residuals[count + 1]) / noise_power
        frames.append([over_azimuth(f"Fit path {count + 1} to the highest peak", grid_deg, curves, truth_marks)])
out.animation("clean", frames, seconds=2)

# %% [markdown]
# ![CLEAN fits the highest peak and subtracts it, three times over](../figures/clean.gif)
#
# Watch the orange curve, which is the profile of the fitted path alone. The first one accounts for nearly all the
# sidelobes. Once it has been subtracted, the second path is the highest peak, and after that the third. In the end the
# highest peak is at 5 dB, which noise alone can reach.
#
# In signal processing this procedure is known as *matching pursuit*, after
# [Mallat and Zhang (1993)](../docs/references.md).
#
# ## What least squares adds
#
# Each greedy amplitude was computed as if its path were the only one left. But the responses of different paths
# overlap, so the projection onto one picks up a little of the others, and its path comes out too strong or too weak.
# Once the parameters $\mu_k$ are chosen we can do better at little cost, because the model is *linear* in the
# amplitudes. With the responses as the columns of a matrix $H$ (not to be confused with the superscript $\mathsf{H}$),
# it reads $y = H \alpha + w$, and ordinary least squares gives all the amplitudes together:
#
# $$
# \hat\alpha = (H^\mathsf{H} H)^{-1} H^\mathsf{H} y .
# $$
#
# The vector $H^\mathsf{H} y$ holds the separate correlations. The *Gram matrix* $H^\mathsf{H} H$ holds the overlap of
# every pair of responses, and its inverse undoes those overlaps.


# %% tags=["reused"]
def fit_amplitudes(y: np.ndarray, h: Callable, mus: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares amplitudes of paths with the parameters `mus`, and the residual."""
    H = np.column_stack([h(mu) for mu in mus])
    alpha = np.linalg.lstsq(H, y)[0]
    return alpha, y - H @ alpha


# %% [markdown]
# From now on we solve for all the amplitudes after each new path, as the paper does. Matching pursuit with this
# addition is called *orthogonal matching pursuit* ([Pati et al. (1993)](../docs/references.md)).
#
# ## When to stop
#
# The residual always has a highest peak, even when it is pure noise. To know when to stop, we must know how high a peak
# noise can make. We get there in three steps.
#
# **One direction.** The correlation $h^\mathsf{H} w / \lVert h \rVert$ is a weighted sum of Gaussian samples, so it is
# itself complex Gaussian, with the power $\sigma^2$. The profile $P$ is its squared magnitude. Integrating the Gaussian
# density outside a circle gives the probability that it exceeds $\eta$ times the noise power:
#
# $$
# \Pr(P > \eta \sigma^2) = e^{-\eta} .
# $$
#
# This is the *exponential distribution*. In one given direction, noise exceeds $3 \sigma^2$ in 5% of the measurements.
#
# **Many cells.** We do not look in one direction, however. We take the highest peak of all. The DFT turns $N_s$ samples
# of white noise into $N_s$ resolution cells whose noise is again independent. Each cell is another chance for a *false
# alarm*, a peak of noise that we take for a path. While false alarms are rare their probabilities add up, to
# $N_s e^{-\eta}$. To keep that sum at a small value, for which we choose $e^{-9}$ (about one in 8000), we need the
# *threshold*
#
# $$
# \eta = \ln N_s + 9 .
# $$
#
# **Between the cells.** Our search also looks between the cells, where noise has some further chances. Let us measure
# how many, on 100,000 measurements of pure noise with $\sigma^2 = 1$.

# %%
noise = complex_normal(np.random.default_rng(seed), (100_000, N))
on_cells = abs(np.fft.fft(noise)) ** 2 / N  # the profile in the 8 cells
between = abs(np.fft.fft(noise, 8 * N)) ** 2 / N  # and at 8 points in each cell
highest = {"one direction": on_cells[:, 0], "best of 8 cells": on_cells.max(1), "best anywhere": between.max(1)}

# %%
etas = np.arange(0, 11.6, 0.25)
for name, heights in highest.items():
    plt.semilogy(etas, [np.mean(heights > eta) for eta in etas], label=name)
plt.semilogy(etas, np.exp(-etas), "k--", etas, N * np.exp(-etas), "k--", linewidth=0.9)
plt.gca().set(xlabel=r"Threshold $\eta$", ylabel="Probability of a false alarm", ylim=(1e-4, 2))
plt.legend()
plt.show()

# %%
at_cells, anywhere = np.mean(highest["best of 8 cells"] > 7), np.mean(highest["best anywhere"] > 7)
out.check("false alarms in 8 cells at a threshold of 7, over theory", at_cells / (N * np.exp(-7)), above=0.9, below=1.1)
out.check("factor that searching between the cells adds", anywhere / at_cells, above=2, below=3.5)

# %% [markdown]
# The dashed lines are $e^{-\eta}$ and $8 e^{-\eta}$. The curve for one direction follows the first, and the curve for
# eight cells follows the second once false alarms are rare. Searching between the cells makes false alarms two to three
# times as frequent, and a search in three dimensions pays such a factor along each axis. The 9 in our threshold leaves
# room for that. Even with a factor of 3 along each of three axes, the probability is only $27 e^{-9}$, so noise alone
# gives a path in about one measurement in 300.
#
# The threshold grows only with the logarithm of the number of samples. For our eight samples it is $\eta = 11.1$, which
# is 10.4 dB above the noise, and for a million samples it would be 13.6 dB.


# %% tags=["reused"]
def threshold(samples: int) -> float:
    """How many times the noise power a peak must reach."""
    return np.log(samples) + 9


# %% [markdown]
# ## The algorithm
#
# We now have all the boxes of the opening diagram. The function below knows nothing about the instrument. It is handed
# the response `h` and a function that finds the highest peak, so it will serve for any array. One pass through its loop
# is called a *round*.


# %% tags=["reused"]
def clean(y: np.ndarray, noise_power: float, h: Callable, find_peak: Callable, most: int = 20) -> tuple:
    """The parameters (one row for each path) and the amplitudes of at most `most` paths."""
    mus, alpha, r = [], np.zeros(0), y
    while len(mus) < most:
        mu = find_peak(r)
        height = abs(np.vdot(h(mu), r)) ** 2 / np.linalg.norm(h(mu)) ** 2
        if height < threshold(len(y)) * noise_power:
            break  # noise could have made this peak
        mus.append(mu)
        alpha, r = fit_amplitudes(y, h, mus)
    return np.array(mus), alpha


# %%
mus, alpha = clean(y, noise_power, a, row_peak)
print("azimuths:", mus[:, 0].round(1), " gains:", to_db(abs(alpha) ** 2).round(1))
out.agree("CLEAN's azimuths and the true ones", mus[:, 0], true_deg, within=2, unit="deg")

# %% [markdown]
# CLEAN finds the three paths, and stops without being told how many there are.
#
# ## The same in three dimensions
#
# A real sounder measures delay and elevation too, so that $\mu = (\tau, \phi, \theta)$. In this notebook and the next
# three we use a small one: a uniform planar array (UPA) of 8 × 8 isotropic elements, with 32 tones over 1 GHz, so that
# its unambiguous delay range is 32 ns. It has the first of the paper's three orientations. The row faced the azimuth 0,
# and this array faces 90°.

# %% tags=["reused"]
sounder = mpclib.planar_sounder(8, 1.0, step_mhz=31.25, spacing_mm=5.0, rotation_deg=[90])
position = sounder.position_m.reshape(-1, 3) / sounder.wavelength_m  # (elements, 3), in wavelengths
f = (sounder.frequency_hz - sounder.centre_hz) / 1e9  # (tones,), in GHz from the centre of the band
cell = np.array([sounder.delay_resolution_ns, sounder.beamwidth_deg, sounder.beamwidth_deg])

# %% [markdown]
# As in [notebook 3](03_sounder.ipynb), the response of a path is the steering vector, which runs over the elements,
# times the delay vector, which runs over the tones. We lay all 64 × 32 products out in one long vector.


# %% tags=["reused"]
def h(mu: np.ndarray) -> np.ndarray:
    """The response of a path with mu = (delay in ns, azimuth, elevation), of shape (elements * tones,)."""
    steering = np.exp(2j * np.pi * position @ direction(mu[1], mu[2]))
    return np.outer(steering, np.exp(-2j * np.pi * f * mu[0])).ravel()


def parameters(paths: mpclib.Paths) -> np.ndarray:
    """The mu of each of mpclib's paths, as the rows of an array."""
    return np.column_stack([paths.delay_ns, paths.azimuth_deg, paths.elevation_deg])


# %% [markdown]
# The scene again has a moon and some stars. The last path is 40 dB below the first, and close to it in direction.

# %%
truth = mpclib.Paths.from_db(
    delay_ns=[8.3, 13.6, 21.2, 10.9],
    azimuth_deg=[101.0, 62.0, 125.0, 97.0],
    elevation_deg=[5.0, -12.0, 18.0, -3.0],
    gain_db=[-80.0, -92.0, -103.0, -120.0],
    phase_deg=[0.0, 70.0, -130.0, 20.0],
)

# %%
measurement = mpclib.simulate(truth, sounder, "narrowband", seed=seed)
y_upa = measurement.response.ravel()
print(f"{len(y_upa)} samples, with noise at {to_db(sounder.noise_power):.0f} dB")
print(f"a resolution cell is {cell[0]:.0f} ns by {cell[1]:.0f} by {cell[2]:.0f} degrees")

# %% [markdown]
# Because the response is a product, we can correlate over the elements first and over the tones afterwards. The profile
# on a whole grid then takes only two matrix products.


# %% tags=["reused"]
def profile(r: np.ndarray, delays: np.ndarray, azimuths: np.ndarray, elevations: np.ndarray) -> np.ndarray:
    """P(mu) on a grid, of shape (delays, azimuths, elevations)."""
    steering = np.exp(2j * np.pi * direction(azimuths[:, None], elevations) @ position.T)  # elements come last
    delay_vectors = np.exp(-2j * np.pi * np.outer(f, delays))  # (tones, delays)
    correlation = steering.conj() @ r.reshape(len(position), len(f)) @ delay_vectors.conj()
    return np.moveaxis(abs(correlation) ** 2, -1, 0) / len(r)


# %% [markdown]
# A very fine grid in three dimensions would be too large, so we search in stages. A coarse grid, with two points in
# each cell, cannot miss a main lobe. Then we zoom in, by laying a small grid that is four times finer round the best
# point. After eight zooms the steps are so small that the estimate is, in effect, *off the grid*.

# %% tags=["reused"]
coarse = [np.arange(0, 32, cell[0] / 2), np.arange(4, 180, cell[1] / 2), np.arange(-84, 90, cell[2] / 2)]


def peak(r: np.ndarray, zooms: int = 8) -> np.ndarray:
    """The delay, azimuth and elevation of the highest peak of the profile."""
    axes, step = coarse, cell / 2
    for _ in range(1 + zooms):
        power = profile(r, *axes)
        t, az, el = np.unravel_index(power.argmax(), power.shape)
        mu = np.array([axes[0][t], axes[1][az], axes[2][el]])
        step = step / 4
        axes = [mu[axis] + step[axis] * np.arange(-4, 5) for axis in range(3)]
    return mu


# %% [markdown]
# Now we run our `clean`, unchanged, on the planar array.

# %%
mus, alpha = clean(y_upa, sounder.noise_power, h, peak)
found = pd.DataFrame(mus, columns=["Delay (ns)", "Azimuth (deg)", "Elevation (deg)"])
out.table(found.assign(**{"Gain (dB)": to_db(abs(alpha) ** 2)}), formats=".1f")
out.agree("CLEAN and the ground truth", mus / cell, parameters(truth) / cell, within=0.05, unit="cells")

# %% [markdown]
# We told `clean` the noise power, which we would not know for real data. We can measure it at delays that hold no path,
# because noise has the same mean power at every delay. To keep sidelobes out of those delays, we taper the tones,
# transform them to delays, and average the power over the elements. The mean of the emptiest quarter of the delays is
# our estimate.

# %%
taper = np.kaiser(len(f), 9)
tapered = y_upa.reshape(len(position), len(f)) * taper / np.linalg.norm(taper)
over_delay = np.mean(abs(np.fft.ifft(tapered, norm="forward")) ** 2, axis=0)
estimated_db = to_db(np.sort(over_delay)[: len(f) // 4].mean())
out.check("the estimate over the true noise power", estimated_db - to_db(sounder.noise_power), "dB", above=-1, below=1)

# %% [markdown]
# ## How fine must the grid be?
#
# The paper's CLEAN zooms only once, to an eighth or a tenth of a cell. Does that matter? Subtraction works only if we
# subtract the right thing. Suppose that the delay is wrong by a small fraction $\delta$ of a cell. The phase of the
# fitted path is then right in the middle of the band, and wrong by $\pm\pi\delta$ at its edges. Subtracting with a
# small phase error $\psi$ leaves the fraction $\lvert 1 - e^{j\psi} \rvert^2 \approx \psi^2$ of the power behind, and
# the mean of $\psi^2$ across the band is
#
# $$
# \frac{\pi^2 \delta^2}{3} .
# $$
#
# An error in azimuth or in elevation does the same across the array, and the three fractions add up. On a grid of an
# eighth of a cell, each error can reach $\delta = 1/16$.

# %%
mu = np.array([10.0, 90.0, 0.0])
_, remnant = fit_amplitudes(h(mu), h, [mu + cell / 16])
out.check("what such errors leave of a path", to_db(np.mean(abs(remnant) ** 2)), "dB", above=-14.5, below=-13.5)

# %% [markdown]
# So a grid can leave a remnant that is only 14 dB below the path. That is stronger than our faint paths, so CLEAN would
# spend its next rounds on the remnant, as exercise 1 shows. It then reports *false paths*, which are estimates that
# belong to no true path. For this reason mpclib works off the grid, unless you ask for the paper's grid with
# `Options(local_grid=8)`.
#
# ## Where CLEAN fails
#
# Everything so far rested on the highest peak being *at* a path. We know from notebook 4 when it is not: when two paths
# share a main lobe. We return to the row of eight elements, whose resolution cell is 14.3° wide, and give it a pair of
# paths. The noise is very weak, so it cannot be blamed for what happens. Any eight distinct paths would fit eight
# samples perfectly, whatever the data, so we allow CLEAN at most six.

# %% tags=["reused"]
pair_alpha = to_amplitude(gain_db=[0.0, -2.0], phase_deg=[0.0, 60.0])
pair_noise = 1e-5


def pair_deg(gap_cells: float) -> np.ndarray:
    """The azimuths of two paths on either side of broadside."""
    return np.array([-0.5, 0.5]) * gap_cells * np.rad2deg(2 / N)


# %%
def clean_on_a_pair(gap_cells: float = 0.6) -> Figure:
    y = measure(pair_deg(gap_cells), pair_alpha, pair_noise, seed)
    mus, alpha = clean(y, pair_noise, a, row_peak, most=6)
    points = {"truth": (pair_deg(gap_cells), N * abs(pair_alpha) ** 2 / pair_noise)}
    points["CLEAN"] = mus[:, 0], N * abs(alpha) ** 2 / pair_noise
    title = f"Two true paths, and {len(mus)} from CLEAN"
    return draw(over_azimuth(title, grid_deg, {"power profile": row_profile(y) / pair_noise}, points))


out.slider(clean_on_a_pair, gap_cells=(0.1, 5.0, 0.1))

# %%
y_pair = measure(pair_deg(0.6), pair_alpha, pair_noise, seed)
mus, _ = clean(y_pair, pair_noise, a, row_peak, most=6)
_, r = fit_amplitudes(y_pair, a, mus)
out.check("the least distance from one of them to a true path", abs(mus - pair_deg(0.6)).min(), "deg", above=2)
explained = 1 - (np.linalg.norm(r) / np.linalg.norm(y_pair)) ** 2
out.check("energy that they explain", 100 * explained, "%", above=99.9, digits=2)

# %% [markdown]
# The two paths are 0.6 of a cell apart, and make a single peak. CLEAN's first path lands between them. That mistake is
# never undone, so CLEAN surrounds it with further paths, each of which corrects the ones before. Together they explain
# more than 99.9% of the energy, and yet none of them is real. **A small residual does not prove that the paths are
# right.**
#
# In JupyterLab, move the slider to widen the gap. The two strongest estimates move onto the true paths, but weak false
# paths remain even when the gap is several cells wide. Exercise 2 explains why.
#
# ## What we learnt
#
# - In white Gaussian noise, the most likely paths are those that leave the least energy in the residual.
# - The most likely single path is the highest peak of the power profile. CLEAN takes it, subtracts it, and repeats
#   until the highest peak could be noise.
# - Subtraction uncovers weak paths only if the strong ones are placed to a small fraction of a cell.
# - Solving for all the amplitudes together corrects them for the overlap between paths. It leaves the delays and the
#   directions as they were.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** Run `clean` on the four paths with the paper's grid, by passing `lambda r: peak(r, zooms=1)`. How many
# paths does it report, and where are the extra ones?
#
# <details><summary>Answer</summary>
#
# It uses up all the 20 paths that the function allows, although there are only four. More than half of the false ones
# lie within two cells of the strongest path, because they model the remnant that its subtraction left behind.
#
# ```python
# mus, _ = clean(y_upa, sounder.noise_power, h, lambda r: peak(r, zooms=1))
# near = np.all(abs(mus - parameters(truth)[0]) < 2 * cell, axis=1)
# out.check("share of the false paths near the strongest", (near.sum() - 1) / (len(mus) - 4), above=0.5)
# ```
#
# </details>

# %% [markdown]
# **Exercise 2.** Repeat the first scene, with three paths on the row of eight elements, with 30 dB *less* noise. Does
# CLEAN's result get better?
#
# <details><summary>Answer</summary>
#
# It gets worse, because CLEAN now reports more than three paths. Each path was placed while the weaker ones were still
# in the data, and the slopes of their sidelobes pushed its peak slightly aside. The second path, for example, is more
# than 0.3° off even with no noise at all. Such errors leave remnants, just as a grid does. In the first scene the
# remnants were below the threshold, but with less noise they are above it.
#
# ```python
# mus, _ = clean(measure(true_deg, true_alpha, 1e-6), 1e-6, a, row_peak, most=6)
# out.check("paths", len(mus), above=3, digits=0)
# mus, _ = clean(measure(true_deg, true_alpha, 0), 0, a, row_peak, most=2)
# out.check("error of the second path without noise", abs(mus[1, 0] - true_deg[1]), "deg", above=0.3)
# ```
#
# </details>

# %%
out.check_answers()

# %% [markdown]
# Next: [SAGE](06_sage.ipynb), which goes back and corrects the paths that it has already found.
