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
# # 4. Beamspace
#
# **How do paths become peaks, and what limits resolution?**
#
# In the raw measurement, every path is in every sample. But we [have seen](03_sounder.ipynb) that each path is a
# sinusoid along three axes: across the array, up the array, and along the tones. A Fourier transform turns sinusoids
# into peaks. If reading off those peaks were enough, this tutorial would end here.
#
# [Van Trees (2002)](../docs/references.md) is a textbook on beamforming.

# %% tags=["parameters"]
output_dir = None
pdf = False
seed = 0  # draws the room and the noise

# %%
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from scipy.signal import find_peaks, windows

import mpclib
from mpclib.model.paths import to_db
from mpclib.scenes import room_paths
from mpclib.study.figures.charts import Chart, draw
from mpclib.study.lesson import Lesson

out = Lesson("04_beamspace", globals())

# %% [markdown]
# ## A beamformer for one row
#
# Take one row of the array. Until we return to the whole array, $N$ is the number of elements in that row. A path of
# amplitude 1 and spatial frequency $\nu_0$ gives element $n$ the sample $y_n = e^{j 2\pi n \nu_0}$. We do not know
# $\nu_0$, so we try a value $\nu$. We undo the phases that a path with that spatial frequency would have, and take the
# average:
#
# $$
# \frac{1}{N} \sum_n e^{-j 2\pi n \nu} \, y_n = \frac{1}{N} \, a(\nu)^\mathsf{H} y .
# $$
#
# Here $a(\nu)$ is the steering vector, and the superscript $\mathsf{H}$ means the conjugate transpose. This is the
# *beamformer*, and to choose $\nu$ is to *steer* it. Each term of the sum is an arrow in the complex plane. Let us lay
# them head to tail, for eight elements and three errors $\nu_0 - \nu$ in the steering.

# %%
_, panels = plt.subplots(1, 3, figsize=(7.2, 2.3), sharex=True, sharey=True)
for axes, name, error in zip(panels, "abc", (0, 1 / 16, 1 / 8), strict=True):
    terms = np.exp(2j * np.pi * np.arange(8) * error)
    tails, total = np.cumsum(terms) - terms, terms.sum()
    axes.quiver(tails.real, tails.imag, terms.real, terms.imag, angles="xy", scale_units="xy", scale=1, width=0.011)
    axes.plot(total.real, total.imag, "ro")
    axes.set(title=f"({name}) Error {error:g}: sum {abs(total):.1f}", aspect="equal", ylim=(-1, 6))
plt.show()

# %% [markdown]
# The red dot marks the sum, and the titles give its magnitude before we divide by $N$. (a) If we steer at the path, the
# arrows line up. (b) If we steer a little off, each arrow is turned against the one before, and the chain bends. (c)
# With an error of $1 / N$, the chain closes, and the sum is zero.
#
# That distance, $1 / N$ in spatial frequency, is called one *resolution cell*, or just a *cell*. It is the natural unit
# for directions, and we shall measure them in cells from broadside: the spatial frequency $\nu$ lies at $N \nu$ cells.
# For an error of $\delta$ cells, the sum is a geometric series, with the magnitude
#
# $$
# \left| \frac{1}{N} \sum_n e^{j 2\pi n \delta / N} \right|
# = \left| \frac{\sin \pi \delta}{N \sin (\pi \delta / N)} \right| .
# $$
#
# This is the *Dirichlet kernel*. For many elements it approaches $\sin(\pi\delta) / (\pi\delta)$, which is the form
# that the paper prints. We now take the sounder's 17 elements.

# %%
N = 17
n = np.arange(N) - (N - 1) / 2  # counted from the middle


def a(cell: float | np.ndarray) -> np.ndarray:
    """The steering vector of a direction in cells. Several directions give one row each."""
    return np.exp(2j * np.pi * np.multiply.outer(cell, n) / N)


def beamformer(y: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The power in each direction. A lone path of amplitude 1 gives a peak of 1, or 0 dB."""
    return abs(a(cells).conj() @ y / N) ** 2


# %%
cells = np.arange(-850, 851) / 100
dirichlet = np.sinc(cells) / np.sinc(cells / N)  # np.sinc(x) is sin(pi x) / (pi x)
out.agree("the beamformer and the Dirichlet kernel", beamformer(a(0), cells), dirichlet**2)

# %% [markdown]
# If we steer only at whole numbers of cells, the beamformer is exactly the discrete Fourier transform (DFT): $N$
# numbers go in, and $N$ come out. Compare a path that happens to lie at a whole number with one that lies halfway
# between two.

# %%
whole = np.arange(-8, 9)
_, panels = plt.subplots(1, 2, figsize=(7.2, 2.7), sharey=True)
for axes, name, cell in zip(panels, "ab", (0, 0.5), strict=True):
    axes.plot(cells, to_db(beamformer(a(cell), cells)))
    axes.plot(whole, to_db(beamformer(a(cell), whole)).clip(-40), "o")
    axes.set(title=f"({name}) A path at {cell} cells", xlabel="Direction (cells)", ylabel="Power (dB)", ylim=(-41, 3))
plt.show()

# %%
out.check("highest sidelobe", to_db(beamformer(a(0), cells)[abs(cells) > 1].max()), "dB", above=-13.5, below=-13)
out.check("the DFT's peak in (b)", to_db(beamformer(a(0.5), whole).max()), "dB", above=-4, below=-3.8)

# %% [markdown]
# The curve has the same shape in both panels: a *main lobe*, and *sidelobes* that start 13 dB down and fade slowly. The
# dots are the DFT. (a) Here it samples the curve at its top and at its zeros, which are drawn at the bottom edge, and
# the path looks perfectly clean. (b) Here the DFT misses the top by 3.9 dB, and the path *leaks* into every other cell.
# Real paths never lie exactly at a whole number of cells.
#
# Steering between the whole numbers too is called *oversampling*. It finds the top again, but it only draws the same
# curve with more points. The main lobe gets no narrower.
#
# ### From cells to degrees
#
# The spatial frequency is $\nu = (d / \lambda) \sin\phi$. Near broadside $\sin\phi \approx \phi$, so a step of $1 / N$
# in $\nu$ is a step of $\lambda / (N d)$ radians in $\phi$. This size of a cell in angle is called the *beamwidth*. It
# depends only on the array's width $N d$, its *aperture*, measured in wavelengths. For the paper's rows of 17 and 35
# elements it is 9.6° and 4.7°. To the side it is wider, because $\sin\phi$ changes more slowly there.
#
# Why not spread the elements out, then, and get a narrower beam for free? Beyond half a wavelength, a second main lobe
# can appear in another direction. It is called a *grating lobe*, and it is the spatial aliasing of the last notebook.
#
# ## What the peaks cannot show
#
# ### Two close paths
#
# Take two paths of equal strength, 0.7 cells apart. What the beamformer shows depends on the phase between their
# amplitudes, and that phase changes whenever anything moves by a few millimetres.


# %%
def pair(gap_cells: float, phase_deg: float) -> np.ndarray:
    return a(-gap_cells / 2) + np.exp(1j * np.deg2rad(phase_deg)) * a(gap_cells / 2)


def peaks(y: np.ndarray) -> np.ndarray:
    """The directions of the beamformer's peaks, down to 6 dB below the highest."""
    power = beamformer(y, cells)
    return cells[find_peaks(power, height=power.max() / 4)[0]]


# %%
def close_paths(gap_cells: float = 0.7) -> Figure:
    for phase in (0, 180):
        plt.plot(cells, to_db(beamformer(pair(gap_cells, phase), cells)), label=f"phase {phase}°")
    plt.plot([-gap_cells / 2, gap_cells / 2], [0, 0], "k+", markersize=8, label="truth")
    plt.gca().set(xlabel="Direction (cells)", ylabel="Power (dB)", xlim=(-3, 3), ylim=(-25, 8))
    return plt.legend().figure


out.slider(close_paths, gap_cells=(0.1, 3.0, 0.1))

# %%
out.agree("the one peak at phase 0, and the midpoint", peaks(pair(0.7, 0)), [0], within=0.01, unit="cells")
out.check("gap between the two peaks at phase 180", np.ptp(peaks(pair(0.7, 180))), "cells", above=1.25, digits=2)

# %% [markdown]
# In phase, the two paths merge into one peak, which lies between them. In opposite phase they give two peaks, but those
# are nearly twice as far apart as the paths. No peak is where a path is. If you run this notebook in JupyterLab
# (`make lab`), the figure has a slider. Widen the gap until the peaks tell the truth.
#
# ### A weak path beside a strong one
#
# Now put the second path a comfortable 4.5 cells away, but make it 30 dB weaker. We also try the classical cure for
# sidelobes, a *taper*, which fades out the elements towards the ends of the row. [Harris (1978)](../docs/references.md)
# compares many tapers. Ours is a Chebyshev taper, designed for sidelobes 60 dB down.

# %%
taper = windows.chebwin(N, at=60)
taper /= taper.mean()


def weak_path(weak_db: float = -30.0) -> Figure:
    y = a(0) + 10 ** (weak_db / 20) * a(4.5)
    plt.plot(cells, to_db(beamformer(y, cells)), label="as measured")
    plt.plot(cells, to_db(beamformer(taper * y, cells)), label="tapered")
    plt.plot([0, 4.5], [0, weak_db], "k+", markersize=8, label="truth")
    plt.gca().set(xlabel="Direction (cells)", ylabel="Power (dB)", ylim=(-70, 20))
    return plt.legend(loc="upper left").figure


out.slider(weak_path, weak_db=(-70.0, 0.0, 5.0))

# %% [markdown]
# As measured, the weak path is lost among the sidelobes of the strong one. The taper uncovers it, but the main lobe
# becomes more than twice as wide, which makes the problem of close paths worse.
#
# There is a better way, because sidelobes are not noise. Once we know a path, we know its sidelobes *exactly*, and we
# can subtract them. That idea is [CLEAN](05_clean.ipynb), and it uncovers the weak path. [SAGE](06_sage.ipynb) builds
# on it to separate the close pair.
#
# ## Three axes: beamspace
#
# All of this holds equally for a column of the array, and for the $F$ tones, where one cell is $1 / W$ of delay. So we
# apply the DFT along all three axes of one orientation. The result is called *beamspace*
# ([Sayeed (2002)](../docs/references.md)), because each of its cells holds what one beam receives at one delay. A path
# is a product of three sinusoids, and so in beamspace it is a product of three Dirichlet kernels.
#
# In code, the two axes of the array take a 2-D fast Fourier transform (FFT), which the paper writes as a product with a
# DFT matrix on either side. The delay vector has a minus sign in its exponent where the steering vector has a plus, so
# the third axis takes the inverse transform.


# %%
def beamspace(y: np.ndarray) -> np.ndarray:
    """From one orientation (across, up, tones) to (beams across, beams up, delays), with broadside in the middle."""
    spatial = np.fft.fft2(y, axes=(0, 1), norm="forward")
    return np.fft.fftshift(np.fft.ifft(spatial, axis=2), axes=(0, 1))


# %% [markdown]
# We try it on the simulated room, with the paper's larger array of 35 x 35 elements. We take the orientation that faces
# 210°, roughly towards the transmitter.

# %%
sounder = mpclib.paper_sounder(35, 1.0)
y = mpclib.simulate(room_paths(location=1, seed=seed), sounder, "narrowband", seed=seed).response[1]
power = abs(beamspace(y)) ** 2

# %%
across, tones = np.arange(-17, 18), np.arange(100)
raw, beams = (tones, across, to_db(abs(y[:, 17]) ** 2).T), (tones, across, to_db(power.max(axis=1)).T)
left = Chart("Tone", "Element across", "As recorded", image=raw, range_db=20)
out.figure(draw(left, Chart("Delay (ns)", "Direction across (cells)", "In beamspace", image=beams)))

# %% [markdown]
# (a) This is the power of the samples in the middle row of the array. The stripes are fading, and no single path can be
# made out. (b) This is beamspace. It has three axes and the page has two, so for each delay and each direction across
# we show the strongest of the directions up. The line of sight is the brightest spot, and the reflections follow it.
# Each strong path draws a horizontal and a vertical ridge, which are its sidelobes along the two axes.
#
# The transform loses nothing, but it gathers the power into few cells, so we say that beamspace is *sparse*. For its
# own room, the paper reports that the cells within 60 dB of the strongest are 4.5% of all, and hold 99.7% of the power.
# Let us try ours.

# %%
kept = power > 1e-6 * power.max()
out.check("cells that are kept", 100 * kept.mean(), "%", below=5)
out.check("their share of the power", 100 * power[kept].sum() / power.sum(), "%", above=99.5)

# %% [markdown]
# Ours is as sparse. Even so, thousands of cells are kept for a few hundred paths, and most of them hold leakage. A list
# of paths is a far shorter description.
#
# ## All orientations together: the power profile
#
# The DFT knows nothing of the element pattern or of the other orientations, and its axes are not angles. But the
# beamformer's idea carries over. In place of the steering vector, we correlate the measurement with the whole response
# $h(\mu)$ of a path:
#
# $$
# P(\mu) = \frac{| h(\mu)^\mathsf{H} y |^2}{\| h(\mu) \|^2} .
# $$
#
# This general beamformer is the *matched filter*, and $P$ is the *power profile*. Dividing by $\| h(\mu) \|^2$ keeps it
# from favouring the directions in which the element pattern is strong. If $y = \alpha \, h(\mu)$ is a lone path, then
# $P$ peaks at its parameters, with the value $|\alpha|^2 \| h \|^2$. That is the path's energy in the whole
# measurement, so it includes the processing gain, and it is far larger than the path's gain $|\alpha|^2$.
#
# The first picture of [the overview](01_overview.ipynb) was this profile. Notebook [5](05_clean.ipynb) writes out how
# to compute it on a grid, and notebook [9](09_multi_fov.ipynb) adds the pattern and the three orientations.
#
# ## What we learnt
#
# - A beamformer undoes the phases of a guessed path, and adds. With the whole response $h(\mu)$, it is the matched
#   filter, and its output is the power profile $P(\mu)$.
# - A resolution cell is $1 / W$ in delay and about $\lambda / (N d)$ in angle. Oversampling locates a peak, but does
#   not sharpen it.
# - Beamspace is the 3-D DFT of one orientation. Each path becomes a product of three Dirichlet kernels.
# - Peaks are not paths. Close paths merge or push each other apart, and weak ones hide under sidelobes.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** Take `y = a(0) + 10 ** (-30 / 20) * a(4.5)`, the weak path beside the strong one. Without a taper,
# find the highest peak, and subtract the path that it stands for. What does the beamformer show of the rest?
#
# <details><summary>Answer</summary>
#
# The highest peak is at 0 cells. The beamformer's complex output there, $a^\mathsf{H} y / N$, estimates the amplitude.
# Subtracting that path removes its sidelobes too, and the highest peak of the rest is the weak path, at 4.5 cells and
# -30 dB, with a main lobe as narrow as ever. You have just done the first two steps of CLEAN.
#
# ```python
# y = a(0) + 10 ** (-30 / 20) * a(4.5)
# first = cells[beamformer(y, cells).argmax()]
# rest = beamformer(y - a(first) * np.vdot(a(first), y) / N, cells)
# out.agree("directions", [first, cells[rest.argmax()]], [0, 4.5], within=0.02, unit="cells")
# out.check("the weak path", to_db(rest.max()), "dB", above=-30.2, below=-29.8)
# ```
#
# </details>

# %%
out.check_answers()

# %% [markdown]
# Next: [CLEAN](05_clean.ipynb).
