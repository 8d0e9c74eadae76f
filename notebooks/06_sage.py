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
# # 6. SAGE
#
# **Why does going back to earlier paths separate close ones?**
#
# [CLEAN](05_clean.ipynb) failed on two close paths, because it placed the first while the second was still in the data
# and pulled the peak aside. Now suppose that a friend told you the second path exactly. You would subtract it, and the
# first would stand alone and be easy to estimate. The same holds the other way round.
#
# We have no such friend, but we do have a rough guess of each path. Subtracting a rough guess of the second path gives
# a better estimate of the first. Subtracting that gives a better estimate of the second, and so on. This is SAGE, an
# algorithm of [Fessler and Hero (1994)](../docs/references.md) that [Fleury et al. (1999)](../docs/references.md)
# brought to radio channels.

# %% tags=["parameters"]
output_dir = None
pdf = False
seed = 0

# %% tags=["reused"]
from collections.abc import Callable
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import mpclib
from mpclib.model.paths import to_db
from mpclib.study.figures.charts import Chart, draw, over_azimuth, over_delay_and_azimuth
from mpclib.study.figures.diagrams import sage_flow
from mpclib.study.lesson import Lesson
from mpclib.study.reuse import reuse

# %%
out = Lesson("06_sage", globals())
out.figure(sage_flow())

# %% [markdown]
# The inner loop of the diagram visits each path in turn. One pass over all the paths is an *iteration*. As in notebook
# 5, the *cost* is the energy $\lVert r \rVert^2$ of the residual.
#
# ## Where CLEAN left us
#
# We continue with the row of eight elements and the close pair from the end of notebook 5. The function `reuse` runs
# the definitions of that notebook, so `nb5.clean` is the very function that we wrote there. Whatever starts with `nb5.`
# belongs to one of the two instruments of that notebook:
#
# | | The row of 8 elements | The planar array, 8 × 8 with 32 tones |
# |---|---|---|
# | The response of a path | `a(azimuth)` | `h((delay, azimuth, elevation))` |
# | The highest peak of a residual | `row_peak(r)` | `peak(r)` |
# | The size of a cell | 14.3° | `cell` |

# %% tags=["reused"]
nb5 = reuse("05_clean")
a, N, fit_amplitudes = nb5.a, nb5.N, nb5.fit_amplitudes  # the steering vector, its length, and least squares
pair_deg, pair_alpha, pair_noise = nb5.pair_deg, nb5.pair_alpha, nb5.pair_noise

# %% [markdown]
# For now we tell the estimator that there are two paths. CLEAN, stopped after two, supplies the rough guess.

# %%
true_deg = pair_deg(gap_cells=0.6)
y = nb5.measure(true_deg, pair_alpha, pair_noise, seed)
start_mus, start_alpha = nb5.clean(y, pair_noise, a, nb5.row_peak, most=2)
print("true azimuths:", true_deg.round(1), " CLEAN's:", start_mus[:, 0].round(1))

# %% [markdown]
# ## The two steps
#
# For path $k$, **the expectation step** estimates what the sounder would have recorded if that path were alone. It
# subtracts the present estimates of all the other paths, which is the same as adding path $k$ back to the residual:
#
# $$
# x_k = y - \sum_{l \ne k} \hat\alpha_l h(\hat\mu_l) = r + \hat\alpha_k h(\hat\mu_k) .
# $$
#
# **The maximisation step** then solves the problem of a single path for $x_k$, exactly as CLEAN did:
#
# $$
# \hat\mu_k \leftarrow \arg\max_\mu \frac{\lvert h(\mu)^\mathsf{H} x_k \rvert^2}{\lVert h(\mu) \rVert^2} , \qquad
# \hat\alpha_k \leftarrow \frac{h(\hat\mu_k)^\mathsf{H} x_k}{\lVert h(\hat\mu_k) \rVert^2} .
# $$
#
# The names come from statistics. The *expectation-maximisation* (EM) algorithm of
# [Dempster et al. (1977)](../docs/references.md) is for problems that would be easy if only we had some data that we
# cannot measure. Here those hidden data are the recordings of each path alone. EM replaces them by their *expected*
# value, given the measurement and the present estimates, and then *maximises* the likelihood as if they were real.
#
# Plain EM updates all the paths from the same old estimates. SAGE stands for *space-alternating generalised EM*: it
# alternates between small parts of the parameter space, here one path at a time, and uses each new estimate at once.
# Exercise 1 compares the two.
#
# Since a path is already near its peak, the maximisation step needs no grid. It only has to climb to the top, and
# SciPy's general-purpose minimiser can do that for any number of parameters. We hand it $-\ln \sqrt{P}$, which is
# lowest where the power profile $P$ is highest. The logarithm makes its slopes independent of how strong the path is.


# %% tags=["reused"]
def climb(x: np.ndarray, h: Callable, mu: np.ndarray) -> np.ndarray:
    """The top of the peak of x's power profile on which mu stands."""

    def depth(mu: np.ndarray) -> float:  # lowest where the profile is highest
        response = h(mu)
        return -np.log(abs(np.vdot(response, x)) / np.linalg.norm(response))

    return minimize(depth, mu, tol=1e-6).x


# %% tags=["reused"]
def iterate(y: np.ndarray, h: Callable, mus: np.ndarray, alpha: np.ndarray) -> tuple:
    """One iteration of SAGE. Returns the new parameters, the new amplitudes, and the cost."""
    mus, alpha = mus.copy(), alpha.copy()
    r = y - np.column_stack([h(mu) for mu in mus]) @ alpha
    for k in range(len(mus)):
        x = r + alpha[k] * h(mus[k])  # expectation: path k alone
        mus[k] = climb(x, h, mus[k])  # maximisation: its parameters ...
        response = h(mus[k])
        alpha[k] = np.vdot(response, x) / np.vdot(response, response)  # ... and its amplitude
        r = x - alpha[k] * response
    return mus, alpha, np.linalg.norm(r) ** 2


# %% [markdown]
# Why should this help? The new residual is $x_k$ minus the best single path for $x_k$. The climb starts at the old
# estimate of path $k$ and only goes up, so the new estimate removes at least as much energy from $x_k$ as the old one
# did. Therefore **no step can raise the cost** $\lVert r \rVert^2$. SAGE walks down the same cost that maximum
# likelihood asks us to minimise. Let us run it, and keep a record.


# %% tags=["reused"]
def history(y: np.ndarray, iterations: int) -> tuple[np.ndarray, ...]:
    """SAGE on a pair: the azimuths, the amplitudes and the cost, from CLEAN's start and after each iteration."""
    mus, alpha = nb5.clean(y, pair_noise, a, nb5.row_peak, most=2)
    states = [(mus, alpha, np.linalg.norm(fit_amplitudes(y, a, mus)[1]) ** 2)]
    for _ in range(iterations):
        mus, alpha, cost = iterate(y, a, mus, alpha)
        states.append((mus, alpha, cost))
    all_mus, all_alpha, costs = map(np.array, zip(*states, strict=True))
    return all_mus[:, :, 0], all_alpha, costs


# %%
azimuths, alphas, costs = history(y, iterations=80)
print("SAGE's azimuths:", azimuths[-1].round(1))
out.agree("SAGE's azimuths and the true ones", azimuths[-1], true_deg, within=0.1, unit="deg")
out.check("the largest ratio of a cost to the one before", max(costs[1:] / costs[:-1]), below=1, digits=3)

# %% [markdown]
# Both paths are now where they belong, although they are well inside one resolution cell. The next two cells make an
# animation of how they got there.


# %%
def paths_at(i: int) -> Chart:
    first, second = (alphas[i, k] * a(azimuths[i, k]) for k in (0, 1))
    alone = {"$x_1$": nb5.row_profile(y - second) / pair_noise, "$x_2$": nb5.row_profile(y - first) / pair_noise}
    points = {"truth": (true_deg, N * abs(pair_alpha) ** 2 / pair_noise)}
    points["SAGE"] = azimuths[i], N * abs(alphas[i]) ** 2 / pair_noise
    return replace(over_azimuth(f"Iteration {i}", nb5.grid_deg, alone, points), xlim=(-20, 25), ylim=(40, 65))


# %%
cost_db = to_db(costs / (N * pair_noise))
falling = Chart("Iteration", "Cost over the noise (dB)", "The cost", {"_SAGE": (np.arange(81), cost_db)})
shown = [0, 1, 3, 5, 10, 15, 25, 45, 80]
out.animation("sage", [[paths_at(i), replace(falling, points={"_SAGE": (i, cost_db[i])})] for i in shown], seconds=1)
print("the cost over the noise after 0, 10 and 80 iterations, in dB:", cost_db[[0, 10, 80]].round())

# %% [markdown]
# ![SAGE moves two estimates onto two close paths, while the cost falls](../figures/sage.gif)
#
# (a) The two curves are the power profiles of $x_1$ and $x_2$, and each maximisation step puts a triangle on top of one
# of them. At the start, one estimate is too strong and lies between the true paths, and the other is too weak and too
# far out. Little by little, the first hands power over to the second, and both slide into place. (b) The cost falls
# until only noise is left. Here 0 dB is the expected energy of the noise, $N \sigma^2$. The cost ends a few decibels
# below that, because the fit also absorbs some of the noise, and with only eight samples that is a sizeable share.
#
# So the resolution cell is not a limit on what can be known. It is the limit of reading peaks. With the right model and
# enough signal, a fit can separate paths within one cell, which is called *super-resolution*.
#
# ## The price of closeness
#
# That took dozens of iterations for only two paths. Let us see how the number depends on the gap between them.


# %% tags=["reused"]
def sage_error_deg(gap_cells: float, iterations: int, seed: int = 0) -> np.ndarray:
    """The larger of a pair's two azimuth errors, at the start and after each iteration."""
    azimuths, _, _ = history(nb5.measure(pair_deg(gap_cells), pair_alpha, pair_noise, seed), iterations)
    return abs(np.sort(azimuths, axis=1) - pair_deg(gap_cells)).max(axis=1)


# %%
errors = {gap: sage_error_deg(gap, 80, seed) for gap in (1.0, 0.8, 0.6, 0.4)}
for gap, error_deg in errors.items():
    plt.semilogy(error_deg, label=f"gap of {gap} cells")
plt.gca().set(xlabel="Iteration", ylabel="The larger azimuth error (deg)", ylim=(0.005, 100))
plt.legend(ncols=2)
plt.show()
out.check("error after 10 iterations, with a gap of 1 cell", errors[1.0][10], "deg", below=0.1, digits=2)
out.check("error after 80 iterations, with a gap of 0.4 cells", errors[0.4][80], "deg", above=0.3, digits=2)

# %% [markdown]
# Iteration 0 is CLEAN's error. Paths that are a cell apart settle in about ten iterations, at an error that the noise
# sets. Closer ones need tens or hundreds.
#
# ### What holds SAGE back?
#
# One might blame the two azimuths, which SAGE moves one at a time. But the main brake is the *amplitude* of the other
# path, which stays frozen during a step. When two paths are close, moving the first one towards the second changes the
# data in almost the same way as making the second one stronger. So if the second is too weak, the best position for the
# first is too close to it. And once the first is too close, the best amplitude for the second is too weak. Each error
# keeps the other alive.
#
# We can see this by drawing the cost over two unknowns at a time, for the pair with a gap of 0.6 cells. The first
# function below lets the two azimuths vary, and fits both amplitudes afresh at every point. The second lets the first
# azimuth and the real part of the second amplitude vary, and fits only the first amplitude.


# %%
def cost_of_azimuths(first_deg: float, second_deg: float) -> float:
    _, r = fit_amplitudes(y, a, [first_deg, second_deg])
    return np.linalg.norm(r) ** 2 / (N * pair_noise)


def cost_of_azimuth_and_amplitude(first_deg: float, second_real: float) -> float:
    second = (second_real + 1j * pair_alpha[1].imag) * a(true_deg[1])
    _, r = fit_amplitudes(y - second, a, [first_deg])
    return np.linalg.norm(r) ** 2 / (N * pair_noise)


# %% [markdown]
# On each of these two surfaces we now do what SAGE does: we minimise over one unknown, then over the other, and repeat.


# %%
def one_at_a_time(cost: Callable, x: float, z: float, iterations: int) -> np.ndarray:
    """The corners of the staircase that starts at (x, z)."""
    corners = [(x, z)]
    for _ in range(iterations):
        x = minimize(lambda trial, z: cost(trial[0], z), [x], args=(z,), method="Powell").x[0]
        corners.append((x, z))
        z = minimize(lambda trial, x: cost(x, trial[0]), [z], args=(x,), method="Powell").x[0]
        corners.append((x, z))
    return np.array(corners)


# %%
def show_surface(axes: plt.Axes, cost: Callable, corners: np.ndarray, truth: tuple, others: np.ndarray) -> None:
    firsts_deg = np.linspace(-5, -1.6, 60)
    cost_db = to_db([[cost(first, other) for first in firsts_deg] for other in others])
    plt.colorbar(axes.pcolormesh(firsts_deg, others, cost_db, vmin=0, vmax=40), label="Cost over the noise (dB)")
    axes.plot(*corners.T, "r")
    axes.plot(*truth, "wo", fillstyle="none")
    axes.set_xlabel("First azimuth (deg)")


# %%
bowl = one_at_a_time(cost_of_azimuths, -2.0, 7.0, iterations=10)
stairs = one_at_a_time(cost_of_azimuth_and_amplitude, -2.0, 0.05, iterations=10)
_, (left, right) = plt.subplots(1, 2, figsize=(7.2, 3))
show_surface(left, cost_of_azimuths, bowl, true_deg, np.linspace(3, 7.5, 60))
show_surface(right, cost_of_azimuth_and_amplitude, stairs, (true_deg[0], pair_alpha[1].real), np.linspace(0, 0.5, 60))
left.set(title="(a) A bowl", ylabel="Second azimuth (deg)")
right.set(title="(b) A valley", ylabel="Second amplitude, real part")
plt.show()

# %%
in_bowl, in_valley = abs(bowl[6, 0] - true_deg[0]), abs(stairs[6, 0] - true_deg[0])  # two corners to an iteration
out.check("error of the first azimuth after 3 iterations in (a)", in_bowl, "deg", below=0.1, digits=2)
out.check("and in (b)", in_valley, "deg", above=1, digits=2)

# %% [markdown]
# The darker the colour, the lower the cost, and the circle marks the truth. Each red staircase starts at its right end
# and has ten iterations. (a) When both amplitudes may follow, the cost is a wide bowl, and moving one azimuth at a time
# reaches the bottom almost at once. (b) Between one path's azimuth and the other path's amplitude, the cost has a
# narrow valley that runs diagonally. A step along either axis soon meets the valley's wall, so the stairs are small.
# SAGE is in this second situation. The cure is to move all the unknowns together, along the valley, and that is the
# first of the two ideas in [RiMAX](07_rimax.ipynb).
#
# ## The algorithm
#
# So far we have told SAGE that there are two paths. In practice it runs inside CLEAN's loop, which decides their
# number. Each round takes a new path from the residual, iterates over all the paths until the cost stops falling, and
# solves for the amplitudes. The order matters: iterating *before* we look again removes the remnants that CLEAN would
# mistake for paths.


# %% tags=["reused"]
def settle(y: np.ndarray, noise_power: float, h: Callable, mus: np.ndarray) -> np.ndarray:
    """Iterates until the cost falls by less than a hundredth of the noise power in one sample."""
    alpha, cost = fit_amplitudes(y, h, mus)[0], np.inf
    while True:
        cost_before = cost
        mus, alpha, cost = iterate(y, h, mus, alpha)
        if cost_before - cost < 0.01 * noise_power:
            return mus


# %% tags=["reused"]
def sage(y: np.ndarray, noise_power: float, h: Callable, find_peak: Callable, most: int = 20) -> tuple:
    """The parameters and the amplitudes. This is `clean` with one more line."""
    mus, alpha, r = [], np.zeros(0), y
    while len(mus) < most:
        mu = find_peak(r)
        height = abs(np.vdot(h(mu), r)) ** 2 / np.linalg.norm(h(mu)) ** 2
        if height < nb5.threshold(len(y)) * noise_power:
            break
        mus = np.array([*mus, mu])
        mus = settle(y, noise_power, h, mus)  # the new line
        alpha, r = fit_amplitudes(y, h, mus)
    return mus, alpha


# %% [markdown]
# We try it on the small planar array of notebook 5, whose cell is 1 ns by 15° by 15°. The scene has five paths in two
# tight groups. Within a group, neighbours are about a cell apart or less. We allow so many paths that both estimators
# have to stop by themselves.

# %%
five = mpclib.Paths.from_db(
    delay_ns=[12.0, 12.3, 13.1, 20.0, 20.6],
    azimuth_deg=[85.0, 98.0, 74.0, 120.0, 126.0],
    elevation_deg=[0.0, 4.0, -6.0, 10.0, 2.0],
    gain_db=[-80.0, -83.0, -90.0, -95.0, -97.0],
    phase_deg=[0.0, 60.0, 200.0, 0.0, 100.0],
)

# %%
sounder, cell, true_mus = nb5.sounder, nb5.cell, nb5.parameters(five)
y_upa = mpclib.simulate(five, sounder, "narrowband", seed=seed).response.ravel()
by_clean, _ = nb5.clean(y_upa, sounder.noise_power, nb5.h, nb5.peak, most=200)
by_sage, alpha = sage(y_upa, sounder.noise_power, nb5.h, nb5.peak, most=200)

# %%
window = {"xlim": (8, 24), "ylim": (40, 160), "legend": "lower right"}
left = over_delay_and_azimuth(f"CLEAN: {len(by_clean)} paths", {"CLEAN": by_clean, "truth": true_mus}, **window)
right = over_delay_and_azimuth(f"SAGE: {len(by_sage)} paths", {"SAGE": by_sage, "truth": true_mus}, **window)
out.figure(draw(left, right))
out.check("paths that CLEAN reports, to the nearest ten", len(by_clean), above=15, below=200, digits=-1)
by_sage = by_sage[np.argsort(-abs(alpha))]  # strongest first, like the true paths
out.agree("SAGE and the ground truth", by_sage / cell, true_mus / cell, within=0.02, unit="cells")

# %% [markdown]
# (a) CLEAN misplaces the strongest paths, and needs dozens of false ones to patch that up. (b) SAGE finds the five and
# stops.
#
# ## Where SAGE fails
#
# SAGE believes that the data are a few paths plus white noise. A real room also has rough walls, furniture and lamps,
# which send back thousands of echoes that are too weak and too crowded to separate. Their sum is called *dense
# multipath*. SAGE's model has only two kinds of thing, paths and white noise, so it must call every random peak of the
# dense multipath a path. [Notebook 8](08_dense.ipynb) shows this happen, and gives the model a third kind of thing.
#
# ## What we learnt
#
# - SAGE estimates each path again with all the others subtracted. No step can raise the cost.
# - This undoes CLEAN's early mistakes, and separates paths within one resolution cell.
# - It is slow for close paths, because the position of one is tied to the amplitude of the other.
# - It mistakes dense multipath for paths.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** In the plain EM algorithm of [Feder and Weinstein (1988)](../docs/references.md), the residual is
# shared out equally among the $K$ paths, $x_k = \hat\alpha_k h(\hat\mu_k) + r / K$, and all the paths are updated from
# the same $r$. Write it for our pair. Is it faster or slower than SAGE?
#
# <details><summary>Answer</summary>
#
# It is slower. Each path sees only half of the residual, so it moves only half as far, and it does not profit from the
# other path's step until the next iteration. After 30 iterations its error is still more than twice SAGE's.
#
# ```python
# mus, alpha = start_mus.copy(), start_alpha.copy()
# for _ in range(30):
#     r = y - alpha[0] * a(mus[0]) - alpha[1] * a(mus[1])
#     for k in range(2):
#         x = alpha[k] * a(mus[k]) + r / 2
#         mus[k] = climb(x, a, mus[k])
#         alpha[k] = np.vdot(a(mus[k]), x) / N
# out.check("EM's error over SAGE's", abs(mus[:, 0] - true_deg).max() / errors[0.6][30], above=2)
# ```
#
# </details>

# %%
out.check_answers()

# %% [markdown]
# Next: [RiMAX](07_rimax.ipynb), which moves all the paths at once.
