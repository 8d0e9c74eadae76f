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
# # 23. Appendix: two rivals
#
# **Would another family of methods be cheaper, or more accurate?**
#
# CLEAN, SAGE and RiMAX are not the only ways to find paths. Here we write two others, and compare them with SAGE and
# RiMAX.
#
# You need notebooks [5](05_clean.ipynb) and [6](06_sage.ipynb). As in [notebook 14](14_cost.ipynb), the
# times were measured by `make benchmark`, and we read them from the file that it stored.

# %% tags=["parameters"]
output_dir = None
pdf = False
seed = 0

# %% tags=["reused"]
import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from mpclib.evaluation import score_estimator
from mpclib.model.paths import to_db
from mpclib.operators.synthesis import complex_normal
from mpclib.study import performance
from mpclib.study.benchmark import read_benchmark
from mpclib.study.lesson import Lesson
from mpclib.study.trials import rival_trial

# %%
out = Lesson("23_rivals", globals())
rng = np.random.default_rng(seed)

# %% [markdown]
# ## A sum of sinusoids
#
# Both rivals see the measurement as a sum of sinusoids. We write them for one row of $N$ elements, where
#
# $$
# y_n = \sum_k \alpha_k \, e^{j 2\pi n \nu_k} + w_n .
# $$
#
# Here $\nu_k$ is the spatial frequency of path $k$, in cycles per element, and one resolution cell is $1 / N$ of a
# cycle per element. Our row has 16 elements and three paths. Two of them are only 0.7 cells apart, which is too close
# for a beamformer.

# %% tags=["reused"]
N, noise_power = 16, 1e-4
n = np.arange(N) - (N - 1) / 2
true_cells = np.array([-4.2, 1.0, 1.7])


def steering(nu: float | np.ndarray) -> np.ndarray:
    """The steering vector of a spatial frequency. Several spatial frequencies give one column each."""
    return np.exp(2j * np.pi * np.multiply.outer(n, nu))


# %%
y = steering(true_cells / N) @ [0.5, 1, 0.8j] + np.sqrt(noise_power) * complex_normal(rng, (N,))

# %% [markdown]
# ## ESPRIT needs no search
#
# ESPRIT ([Roy and Kailath (1989)](../docs/references.md)) starts from many snapshots, in which the same $K$ paths have
# different amplitudes. Every snapshot is a mixture of the same $K$ steering vectors. So the covariance matrix, which is
# the mean of $y y^\mathsf{H}$ over the snapshots, has $K$ large eigenvalues, and the others are due to noise alone. The
# eigenvectors of the large ones span the same space as the steering vectors. That space is called the *signal
# subspace*, and ESPRIT is therefore called a *subspace method*.
#
# We have only one snapshot. But a piece of the row that starts one element later sees the same paths, each turned by
# its own phase $2\pi\nu_k$. Overlapping pieces can therefore serve as snapshots. This is *spatial smoothing*
# ([Shan et al. (1985)](../docs/references.md)). We can double the number of pieces. Reversing the row changes the sign
# of each $\nu_k$, and conjugating it changes the sign back. So the reversed and conjugated row holds the same paths
# with other amplitudes, and its pieces serve as snapshots too.


# %% tags=["reused"]
def smoothed_covariance(y: np.ndarray, length: int) -> np.ndarray:
    pieces = np.vstack([sliding_window_view(row, length) for row in (y, y[::-1].conj())])  # (pieces, length)
    return pieces.T @ pieces.conj() / len(pieces)


# %%
smoothed = np.linalg.eigvalsh(smoothed_covariance(y, 9))[::-1]
print("the eigenvalues in dB:", to_db(smoothed / smoothed[0]).round())
out.check("third eigenvalue over the fourth", to_db(smoothed[2] / smoothed[3]), "dB", above=25)

# %% [markdown]
# A single snapshot would give one eigenvalue, however many paths there are. With pieces of nine elements, three
# eigenvalues stand out of the noise, one for each path. The price is that the pieces are only about half as long as the
# array.
#
# Now comes ESPRIT's idea, which is called *shift invariance*. Each entry of a steering vector is the entry before it
# times $e^{j 2\pi \nu_k}$. Put the $K$ steering vectors in the columns of $A$, and these $K$ factors on the diagonal of
# a matrix $\Phi$. Then
#
# $$
# A_\text{without the first row} = A_\text{without the last row} \, \Phi .
# $$
#
# We do not know $A$. But we know the $K$ leading eigenvectors, which we put in the columns of $U$. They span the same
# space, so $U = A T$ for some invertible $K \times K$ matrix $T$. Putting $A = U T^{-1}$ into the equation gives
#
# $$
# U_\text{without the first row} = U_\text{without the last row} \, \Psi , \qquad \Psi = T^{-1} \Phi \, T .
# $$
#
# A change of basis does not change eigenvalues, so those of $\Psi$ are those of $\Phi$, the $e^{j 2\pi \nu_k}$. We
# never need $T$. We solve the first of these two equations for $\Psi$ by least squares, and the phases of its
# eigenvalues give all the paths at once.


# %% tags=["reused"]
def esprit(y: np.ndarray, count: int) -> np.ndarray:
    """The spatial frequencies of `count` paths, in ascending order."""
    U = np.linalg.eigh(smoothed_covariance(y, len(y) // 2 + 1))[1][:, -count:]
    Psi = np.linalg.lstsq(U[:-1], U[1:])[0]
    return np.sort(np.angle(np.linalg.eigvals(Psi))) / (2 * np.pi)


# %%
print("ESPRIT finds", np.round(N * esprit(y, 3), 2), "cells")
out.agree("ESPRIT and the truth", N * esprit(y, 3), true_cells, within=0.05, unit="cells")

# %% [markdown]
# ESPRIT resolves the close pair with no search and no iteration. But we had to tell it the number of paths.
#
# ## NOMP is a cousin of SAGE
#
# Newtonised orthogonal matching pursuit, or NOMP ([Mamandipoor et al. (2016)](../docs/references.md)), finds each new
# path on a grid, as [CLEAN](05_clean.ipynb) does. Then it revisits every path with the others subtracted, as SAGE does.
# But in place of a new search, it takes one step of Newton's method up the beamformer's power
# $P(\nu) = |a(\nu)^\mathsf{H} r|^2$. That step goes to the top of the parabola that has the same slope and curvature:
#
# $$
# \nu \leftarrow \nu - P'(\nu) \, / \, P''(\nu) .
# $$


# %% tags=["reused"]
def newton_step(r: np.ndarray, nu: float) -> float:
    # The beamformer's output, and its first two derivatives with respect to nu.
    z, dz, ddz = (np.vdot((2j * np.pi * n) ** order * steering(nu), r) for order in range(3))
    slope, curvature = (z.conj() * dz).real, (z.conj() * ddz).real + abs(dz) ** 2  # half of P' and of P''
    return nu - slope / curvature if curvature < 0 else nu


# %% [markdown]
# NOMP stops when no cell of the residual's DFT is higher than noise alone would reach in one measurement out of 100. By
# [notebook 5](05_clean.ipynb), that threshold is $\ln(N / 0.01)$ times the noise power, so NOMP must be told the noise
# power.


# %% tags=["reused"]
def nomp(y: np.ndarray, noise_power: float) -> np.ndarray:
    """The spatial frequencies of the paths, in ascending order."""
    nu, alpha, r = np.zeros(0), np.zeros(0, complex), y
    while abs(np.fft.fft(r)).max() ** 2 / N > noise_power * np.log(N / 0.01):
        peak = np.fft.fftfreq(4 * N)[abs(np.fft.fft(r, 4 * N)).argmax()]
        nu, alpha = np.append(nu, peak), np.append(alpha, 0)
        for k in [-1] + 3 * list(range(len(nu))):  # the new path, and then all paths three times
            own = r + alpha[k] * steering(nu[k])
            nu[k] = newton_step(own, nu[k])
            alpha[k] = np.vdot(steering(nu[k]), own) / N
            r = own - alpha[k] * steering(nu[k])
        alpha = np.linalg.lstsq(steering(nu), y)[0]
        r = y - steering(nu) @ alpha
    return np.sort(nu)


# %%
found = nomp(y, noise_power)
print("NOMP finds", np.round(N * found, 2), "cells")
power_db = to_db(abs(np.linalg.lstsq(steering(found), y)[0]) ** 2)
print("with powers of", np.round(power_db) + 0, "dB")
strong = N * found[power_db > power_db.max() - 25]
out.agree("the paths within 25 dB of the strongest, and the truth", strong, true_cells, within=0.05, unit="cells")

# %% [markdown]
# NOMP resolves the pair too, and was not told the number of paths. But it has added a weak fourth one. Steps on one
# path at a time separate a close pair only slowly, as we saw with SAGE. What the pair had left unexplained was still
# above the noise, and NOMP took it for another path.
#
# ## The contest
#
# For the contest, both rivals work in three dimensions: across, up and along the tones. ESPRIT then has one matrix
# $\Psi$ for each axis, and so three lists of frequencies. The three matrices share their eigenvectors, and the three
# frequencies that go with one eigenvector belong to one path ([Sahnoun et al. (2017)](../docs/references.md)). Both
# rivals are our own implementations, so their times are not those of their authors' code.
#
# We choose scenes that suit the rivals, because the data are a plain sum of sinusoids in white noise. They have one
# orientation of 16 x 16 isotropic elements, 64 tones, and no dense multipath. There are 30 paths, with SNRs of 20 to
# 60 dB. They are either *scattered* at random, or *clustered* in six groups with a standard deviation of half a cell.
# ESPRIT is told the number of paths and NOMP the noise power, while SAGE and RiMAX are told neither.
#
# One scene cannot rank them, so the benchmark pools five scenes of each kind, which makes 150 paths. The error is the
# median distance of a matched estimate from its true path. Each time is that of one scene, with the fastest and the
# slowest of the repeated runs in brackets. We show the stored table, and then run the clustered scenes again to test
# its ranking.

# %%
machine, stored = read_benchmark(out.stored / "benchmark.json")
print(performance.describe(machine))
caption = "SAGE and RiMAX against ESPRIT and Newtonised OMP. Both rivals are our implementations. Each row pools five "
caption += "simulated scenes of 30 paths, on 16 x 16 x 64 samples."
out.table(performance.results(stored, "rivals"), "rivals", caption)

# %%
trials = {name: rival_trial(name, "clustered") for name in ("esprit", "nomp", "sage", "rimax")}
matched = {name: score_estimator(trial.estimate, trial.scenes()).matched for name, trial in trials.items()}
lead = min(matched["sage"], matched["rimax"]) - max(matched["esprit"], matched["nomp"])
out.check("the lead of SAGE and RiMAX over the better rival", lead, "paths", above=0, digits=-1)

# %% [markdown]
# Scattered paths are easy, and every method finds them. NOMP, SAGE and RiMAX all climb the same likelihood, and
# they end with the same error. ESPRIT's is somewhat larger, since it does not maximise the likelihood.
#
# In clusters the methods differ, and SAGE and RiMAX match more paths than either rival. ESPRIT always returns as
# many paths as it was told to, so each path that it misses becomes a false one in the table. NOMP also has false paths,
# as it had on our row.
#
# ESPRIT is fast, and its time depends little on the scene, because it does not iterate. On scattered paths SAGE and
# RiMAX are faster still. Both slow down in clusters, and SAGE much more so, since it needs many iterations there.
#
# If your data are a plain sum of sinusoids on a grid, and you know their number, then ESPRIT is a good choice. What
# speaks for the paper's estimators is that real data are rarely so plain. An element pattern that changes with
# frequency, a wide band or a curved wavefront breaks the shift invariance on which ESPRIT rests. An estimator that
# maximises the likelihood needs only some way to compute $h(\mu)$.
#
# The paper's Table I lists earlier comparisons of these families. The next cell saves
# [our counterpart](../figures/table1_related_work.md) for the gallery.

# %%
related = {
    "Krim and Viberg 1996; Feng et al. 2018": "Reviews of the methods, their accuracy and their cost.",
    "Tschudin et al. 1999; Yin et al. 2016; Feng et al. 2017": "SAGE against MUSIC or ESPRIT, on under 10 paths.",
    "D'Amico et al. 2007; Li et al. 2009": "Simulations with under 10 paths.",
    "Yang and Naitong 2006": "CLEAN on a single snapshot, with little or no ground truth.",
    "Gaillot et al. 2011; Tanghe et al. 2012": "RiMAX against ESPRIT and SAGE. With dense multipath, RiMAX is best.",
    "Sayeed et al. 2023, the paper": "CLEAN, SAGE and RiMAX, on over 400 simulated paths and 5 measured targets.",
}
caption = "Related work, as the text of the paper by Sayeed et al. describes it."
table = pd.DataFrame(related.items(), columns=["Work", "What it studies"])
out.table(table, "table1_related_work", caption, show=False)

# %% [markdown]
# ## What we learnt
#
# - ESPRIT gets all the paths from one eigenvalue problem. It needs a regular grid, and the number of paths.
# - NOMP is SAGE with a Newton step in place of each search, and it shares SAGE's slowness on close paths.
# - Both are strong rivals on a plain sum of sinusoids. In clusters, SAGE and RiMAX find more paths.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** Write MUSIC ([Schmidt (1986)](../docs/references.md)). It uses the eigenvectors that ESPRIT throws
# away. They are orthogonal to the signal subspace, and so to the steering vector of every true path. How can that
# locate the paths?
#
# <details><summary>Answer</summary>
#
# Project the steering vector of each trial frequency onto those eigenvectors, and take the three deepest minima of the
# energy that results. Unlike ESPRIT, this needs a search.
#
# ```python
# rest = np.linalg.eigh(smoothed_covariance(y, 9))[1][:, :-3]
# trial = np.linspace(-0.5, 0.5, 4000, endpoint=False)
# energy = np.sum(abs(rest.conj().T @ steering(trial)[:9]) ** 2, axis=0)
# minima = np.flatnonzero((energy < np.roll(energy, 1)) & (energy < np.roll(energy, -1)))
# deepest = np.sort(trial[minima[np.argsort(energy[minima])[:3]]])
# out.agree("MUSIC and the truth", N * deepest, true_cells, within=0.05, unit="cells")
# ```
#
# </details>

# %%
out.check_answers()

# %% [markdown]
# This is the last notebook. The [glossary](../docs/glossary.md) and the [references](../docs/references.md) lead on to
# the literature.
