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
# # 14. Cost
#
# **What does an estimate cost, and how does that grow?**
#
# The paper's largest measurement has 735,000 samples, and a measurement campaign may have thousands of them. The paper
# names computation as the main obstacle to using these estimators. Yet the earlier notebooks ran them in seconds.
#
# No cell here measures a time, so that the notebook gives the same output on every machine. The times were measured by
# `make benchmark`, and we read them from the file that it stored.

# %% tags=["parameters"]
output_dir = None
pdf = False
seed = 0

# %%
import numpy as np
from scipy.ndimage import maximum_filter

from mpclib.operators.synthesis import complex_normal
from mpclib.study import performance
from mpclib.study.benchmark import read_benchmark
from mpclib.study.lesson import Lesson

out = Lesson("14_cost", globals())
rng = np.random.default_rng(seed)

# %%
machine, stored = read_benchmark(out.stored / "benchmark.json")
print(performance.describe(machine))

# %% [markdown]
# A Gflop/s is $10^9$ real additions or multiplications a second. This rate is that of a large matrix product.
#
# ## What the paper expects
#
# Let $N_s$ be the number of samples, and $K$ the number of paths. To find one path, CLEAN evaluates the
# [matched filter](04_beamspace.ipynb) $h(\mu)^\mathsf{H} r$ of the residual $r$ in every resolution cell, and takes the
# highest value. We call this one *search*. There are about $N_s$ cells, and each takes $N_s$ complex products. So one
# search costs $N_s^2$ products, and CLEAN, which searches once for each path, costs $N_s^2 K$.
#
# SAGE searches again for every path after it has added a new one. That makes $1 + 2 + \dots + K$ searches, or about
# $N_s^2 K^2 / 2$ products. RiMAX, in the paper's count, repeats all this for each mode of the dense multipath.
#
# To multiply two complex numbers and add the result to a sum takes 8 real operations, and to store a complex number
# takes 16 bytes. How much time and memory do 100 paths need? For the memory we count only the matrix $H$, which has the
# response of one path in each column.

# %%
samples, count = 735_000, 100
search_s = 8 * samples**2 / (1e9 * machine["gigaflop_per_s"])
print(f"one search: {search_s:.0f} seconds at this machine's best rate")
print(f"CLEAN: {search_s * count / 60:.0f} minutes")
print(f"SAGE: {search_s * count**2 / 2 / 3600:.0f} hours")
print(f"the matrix H of the responses alone: {16 * samples * count / 1e9:.1f} GB")

# %% [markdown]
# That is for one measurement, with only one trial point in each cell. Three savings remove nearly all of this work.
#
# ## First saving: a response is an outer product
#
# Take one orientation. So far we have stacked its samples in one long vector $y$. Now we keep the same numbers as a
# matrix $Y$, with a row for each of the $N$ elements and a column for each of the $F$ tones. In the narrowband model,
# path $k$ adds $\alpha_k \, a_k b_k^\mathsf{T}$ to it. Here $a_k$ is the steering vector, and $b_k$ is the delay
# vector. A column times a row is called an *outer product*. It has $N F$ entries, but $N + F$ numbers describe it.
#
# We put the steering vectors in the columns of $A$, and the delay vectors in the columns of $B$. The estimators ask
# only three things of $H$. They need the sum of the paths, $H \alpha$, to form the residual. They need the correlations
# $H^\mathsf{H} y$. And for least squares they need the *Gram matrix* $H^\mathsf{H} H$, which holds the correlation of
# every response with every other. All three follow from $A$ and $B$, in this order:
#
# $$
# \sum_k \alpha_k a_k b_k^\mathsf{T} = A \operatorname{diag}(\alpha) B^\mathsf{T}, \qquad
# (H^\mathsf{H} y)_k = a_k^\mathsf{H} \, Y \, b_k^*, \qquad
# H^\mathsf{H} H = (A^\mathsf{H} A) \odot (B^\mathsf{H} B),
# $$
#
# where $\operatorname{diag}(\alpha)$ has the amplitudes on its diagonal, and $\odot$ multiplies entry by entry. The
# last formula says that the correlation of two responses is the correlation of their steering vectors times that of
# their delay vectors. It is large only if the two paths are close in both direction and delay.
#
# The first two still take $N F K$ products, but each is now one matrix product, and $H$ is never stored. The Gram
# matrix falls from $N F K^2$ products to $(N + F) K^2$.
#
# ## Second saving: search one axis at a time
#
# On a uniform planar array (UPA), the steering vector is itself a product of a factor across and a factor up. With
# $Y_{ilf}$ for the sample in column $i$ and row $l$ of the array at the tone $f$, the matched filter is a triple sum,
# in which each factor depends on one index only:
#
# $$
# h(\mu)^\mathsf{H} y = \sum_f b_f(\tau)^* \left[ \sum_l a_{y,l}(\nu_y)^*
# \left[ \sum_i a_{x,i}(\nu_x)^* \, Y_{ilf} \right] \right] .
# $$
#
# The innermost sum depends on the spatial frequency $\nu_x$, but not on $\nu_y$ or $\tau$. So we compute it once for
# each $\nu_x$, and use the result for every $\nu_y$ and every $\tau$. In the same way, the middle sum serves every
# $\tau$.
#
# With $N_x$ elements across and $N_y$ up, the three sums take $N_x$, $N_y$ and $F$ products for each of their $N_s$
# results. A search now costs $N_s (N_x + N_y + F)$ products in place of $N_s^2$, and a fast Fourier transform (FFT)
# makes the sum over the tones cheaper still. The larger the sounder, the more this saves.
#
# ## Third saving: most paths do not disturb each other
#
# SAGE revisits a path because a neighbour has moved, and has changed the residual under it. How much one path affects
# another is their entry in the Gram matrix. Paths within a cell or two of each other can be strongly correlated. Paths
# in different clusters are many cells apart, and meet only through their weak sidelobes.
#
# This saves work in two ways. One search can propose many paths at once, as long as they are far apart, so that the
# number of searches falls from $K$ or $K^2 / 2$ to a handful. And a path needs to be revisited only when a path in its
# own cluster has changed.
#
# ## The savings in one estimator
#
# Let us put the three savings together, on one orientation of the paper's largest sounder. We describe a path by
# its three frequencies $\nu$, in cycles per sample: across, up, and along the tones. Its response is the outer product
# of one *factor* for each axis. The functions `total` and `correlate` compute $H \alpha$ and $H^\mathsf{H} r$ from the
# factors, as above.

# %%
shape = (35, 35, 200)
turns = [2j * np.pi * (np.arange(size)[:, None] - (size - 1) / 2) for size in shape]


def factors(nu: np.ndarray) -> list[np.ndarray]:
    """For frequencies (3, K), a matrix for each axis, with a column for each path."""
    return [np.exp(turn * row) for turn, row in zip(turns, nu, strict=True)]


def total(across: np.ndarray, up: np.ndarray, tones: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    return (across[:, None] * up * alpha) @ tones.T


def correlate(across: np.ndarray, up: np.ndarray, tones: np.ndarray, r: np.ndarray) -> np.ndarray:
    return np.sum((across[:, None] * up).conj() * (r @ tones.conj()), axis=(0, 1))


# %% [markdown]
# To move all the paths at once, [RiMAX](07_rimax.ipynb) needs the Jacobian $J$, with five columns for each path. For
# 100 paths it would have 245,000 x 500 entries, and fill 2 GB. But **each column of $J$ is an outer product too**. The
# derivative with respect to one frequency multiplies that axis's factor by $j 2 \pi n$, where $n$ is the index along
# the axis, and leaves the other two factors alone. So we store $J$ as three small matrices. Then $J^\mathsf{H} r$ is a
# correlation like any other, and $J^\mathsf{H} J$ is the product of three Gram matrices, entry by entry.


# %%
def normal_equations(Y: np.ndarray, nu: np.ndarray, alpha: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Re(J^H J) and Re(J^H r). The unknowns are the real and imaginary parts of alpha, and the three frequencies."""
    a, u, t = factors(nu)
    J = [
        np.hstack([a, 1j * a, turns[0] * a * alpha, a * alpha, a * alpha]),
        np.hstack([u, u, u, turns[1] * u, u]),
        np.hstack([t, t, t, t, turns[2] * t]),
    ]
    gram = np.prod([factor.conj().T @ factor for factor in J], axis=0)
    return gram.real, correlate(*J, Y - total(a, u, t, alpha)).real


# %% [markdown]
# The search is an FFT along each axis, with two points in each cell. From one search we take *every* peak within 10 dB
# of the highest. A sidelobe is at least 13 dB lower than its own path, so it is not among them. Three Gauss-Newton
# steps then move all the paths together. The noise has a power of 1 here, and we stop when no peak is above 22, a
# height that noise alone hardly ever reaches.


# %%
def estimate(Y: np.ndarray, threshold: float = 22.0) -> tuple[np.ndarray, np.ndarray]:
    nu, alpha, r, fine = np.zeros((3, 0)), np.zeros(0), Y, 2 * np.array(shape)
    while (power := abs(np.fft.fftn(r, fine, (0, 1, 2))) ** 2 / Y.size).max() > threshold:
        peaks = (power == maximum_filter(power, 3, mode="wrap")) & (power > max(power.max() / 10, threshold))
        new = (np.argwhere(peaks) / fine).T
        nu, alpha = np.hstack([nu, new]), np.append(alpha, correlate(*factors(new), r) / Y.size)
        for _ in range(3):
            step = np.linalg.solve(*normal_equations(Y, nu, alpha)).reshape(5, -1)
            nu, alpha = nu + step[2:], alpha + step[0] + 1j * step[1]
        r = Y - total(*factors(nu), alpha)
        print(f"a search adds {new.shape[1]} paths")
    return nu, alpha


# %% [markdown]
# We try it on 100 simulated paths that come from random directions, two cells apart in delay, with SNRs from 20 to 60
# dB.

# %%
true_nu = rng.uniform(-0.25, 0.25, (3, 100))
true_nu[2] = np.linspace(-0.5, 0.5, 100, endpoint=False)
true_alpha = 10 ** rng.uniform(1, 3, 100) * np.exp(2j * np.pi * rng.random(100)) / np.sqrt(np.prod(shape))
big = total(*factors(true_nu), true_alpha) + complex_normal(rng, shape)
nu, alpha = estimate(big)
gaps = (nu[:, :, None] - true_nu[:, None] + 0.5) % 1 - 0.5  # (axes, estimates, true paths)
nearest = abs(gaps).sum(axis=0).argmin(axis=1)
error_cells = gaps[:, np.arange(len(alpha)), nearest].T * shape
out.agree("the true paths that were found, and all of them", np.sort(nearest), np.arange(100))
out.check("the largest error", abs(error_cells).max(), "cells", below=0.2)

# %% [markdown]
# A handful of searches finds all 100 paths, where the paper's count allows SAGE some 5,000. These paths were easy,
# because they lie far apart. In a room they come in clusters, which need the damping and the moves of
# [notebook 10](10_program.ipynb), and many more steps.
#
# What does the rest of RiMAX add? In the paper's model, dense multipath has the same $F \times F$ covariance at every
# element. Whitening therefore multiplies only the factor along the tones by a matrix, and every response stays an outer
# product. To fit that covariance, one pass over the residual gives its $F \times F$ sample covariance. After that each
# trial costs about $F^3$ products, however large the array. That is 8 million for 200 tones, so the fast inverses that
# exist for such matrices would matter only for much longer sweeps. The paper also counts second derivatives of the
# likelihood. Gauss-Newton needs none, since it takes $\operatorname{Re}(J^\mathsf{H} J)$ in their place.
#
# ## What it costs now
#
# Here is the simulated room with the paper's largest sounder: 35 x 35 elements, 2 GHz and three orientations. Each time
# is the median of repeated runs, with the fastest and the slowest in brackets. A difference that is smaller than those
# ranges may be chance. As in [notebook 11](11_metrics.ipynb), an estimate is *matched* if a true path lies close to it,
# and *false* if none does. The error is the median distance of a matched estimate from its true path, in resolution
# cells.

# %%
out.table(performance.results(stored, "estimators"))

# %% [markdown]
# The minutes and hours have become seconds. The three estimators also differ less than the paper expects. By its count,
# SAGE should take 50 times as long as CLEAN for 100 paths, and RiMAX several times as long again. In the first three
# rows SAGE takes only a few times as long as CLEAN, and RiMAX is faster than SAGE. Its steps cost more, but it moves
# close paths together, and so it needs a few steps where [SAGE needs many](06_sage.ipynb).
#
# The last two rows let RiMAX find all the paths that it can. The very last has wideband data, and is what you get from
# `mpclib estimate` with no flag. It costs more, because a wideband response is a sum of several outer products, and
# because RiMAX then also looks for [errors of the instrument](16_calibration.ipynb).
#
# ## How it grows
#
# If time grows as a power $x^\gamma$ of some size $x$, we call $\gamma$ the exponent. The paper's count gives the
# exponent 2 for the samples. For the paths it gives 1 with CLEAN, and 2 with SAGE. These are the measured exponents,
# with the least and the greatest that the repeated runs allow.

# %%
out.table(performance.growth(stored))

# %% [markdown]
# An exponent under 1 does not mean that a large problem is nearly free. Part of the time is spent on setting up,
# whatever the size, and that part weighs most on the smallest problem. Every sample must be read at least once, so in
# the end the time has to grow at least linearly.
#
# ## Would beamspace be faster?
#
# Most cells of [beamspace](04_beamspace.ipynb) are nearly empty, so the paper proposes to fit only the strong ones.
# With `Options(beamspace_db=30)`, mpclib keeps only the beams and the delays that have a cell within 30 dB of the
# strongest. Here is what that does for the room's 30 strongest paths.

# %%
out.table(performance.results(stored, "beamspace"))

# %% [markdown]
# A small part of beamspace is enough to find the strong paths, but on this sounder the fit is slower. The three savings
# have already taken most of the work that it would remove, and the search must still cover every direction.
#
# ## What we learnt
#
# - Written as their equations read, the estimators would take from minutes to days on one measurement.
# - A response is an outer product, and so are its derivatives. So neither $H$ nor $J$ is ever stored, and a search can
#   go one axis at a time.
# - Only paths that are close disturb each other, so one search can propose many paths.
# - What is left takes seconds, and grows far more slowly than the square of the samples or of the paths.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** Give `estimate` error bars, still without storing $J$. Then test them: how large are the errors of the
# frequency along the tones, measured in their own standard deviations?
#
# <details><summary>Answer</summary>
#
# The noise has a power of 1, so the Fisher matrix is twice the first result of `normal_equations`. The variances are
# the diagonal of its inverse. If they are right, the errors over their standard deviations have an RMS value near 1.
#
# ```python
# variance = np.diag(np.linalg.inv(2 * normal_equations(big, nu, alpha)[0])).reshape(5, -1)
# error = gaps[2, np.arange(len(alpha)), nearest]
# out.check("RMS error in standard deviations", np.sqrt(np.mean(error**2 / variance[4])), above=0.8, below=1.2)
# ```
#
# </details>

# %%
out.check_answers()

# %% [markdown]
# Next: [where the paper's model breaks](15_beyond.ipynb).
