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
# # 6. SAGE
#
# **Why does revisiting paths separate close ones?**
#
# [CLEAN](05_clean.ipynb) failed on two close paths, because it placed the first while the second was still in the data,
# pulling the peak aside. Now suppose that a friend told you the second path exactly. You would subtract it, and the
# first would stand alone, and be easy. The same holds the other way round.
#
# We have no such friend, but we do have a rough guess of each path. Subtracting a rough guess of the second gives a
# better first; subtracting that gives a better second; and so on. This is SAGE, the *space-alternating generalised
# expectation-maximisation* algorithm of Fessler and Hero.

# %% tags=["parameters"]
output_dir = None
pdf = False
seed = 0
apart_deg = 9.0  # the azimuth between two paths
phase_deg = 60.0  # the phase between them

# %%
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

import mpclib
from mpclib.evaluation import associate
from mpclib.model.geometry import direction
from mpclib.model.paths import to_db
from mpclib.model.synthesis import dense_multipath
from mpclib.plots.charts import Chart, draw
from mpclib.study.outputs import Outputs

out = Outputs(output_dir, pdf)

# %% [markdown]
# ## Where CLEAN left us
#
# We keep the small sounder and the close pair of the last notebook, and stop CLEAN after two paths.

# %%
sounder = mpclib.planar_sounder(8, 1.0, step_mhz=31.25, spacing_mm=5.0, rotation_deg=[90])
p = sounder.position_m.reshape(-1, 3) / sounder.wavelength_m
f = (sounder.frequency_hz - sounder.centre_hz) / 1e9
cell = np.array([sounder.delay_resolution_ns, sounder.beamwidth_deg, sounder.beamwidth_deg])


def h(mu: np.ndarray) -> np.ndarray:
    return np.outer(np.exp(2j * np.pi * p @ direction(mu[1], mu[2])), np.exp(-2j * np.pi * f * mu[0])).ravel()


def places(paths: mpclib.Paths) -> np.ndarray:
    return np.column_stack([paths.delay_ns, paths.azimuth_deg, paths.elevation_deg])


# %%
def pair(apart_deg: float) -> mpclib.Paths:
    return mpclib.Paths.from_db(12.0, [85.0, 85.0 + apart_deg], 0.0, [-80.0, -82.0], [0.0, phase_deg])


truth = pair(apart_deg)
measurement = mpclib.simulate(truth, sounder, "narrowband", seed=seed)
y = measurement.response.ravel()

plain = mpclib.Options(model="narrowband", paths_per_round=1, noise_power=sounder.noise_power, local_noise=False)
two = replace(plain, max_paths=2)
start = mpclib.clean(measurement, two).paths
print("true azimuths", truth.azimuth_deg, " CLEAN's", start.azimuth_deg.round())

# %% [markdown]
# ## Two steps
#
# For each path $k$ in turn:
#
# **The expectation step** estimates what the sounder would have recorded if path $k$ were alone, by subtracting the
# present estimates of all the others. That is the same as adding path $k$ back to the residual $r$:
#
# $$ x_k = y - \sum_{l \ne k} \hat\alpha_l \, h(\hat\mu_l) = r + \hat\alpha_k \, h(\hat\mu_k) . $$
#
# **The maximisation step** solves the one-path problem for $x_k$, exactly as CLEAN did:
#
# $$
# \hat\mu_k \leftarrow \arg\max_\mu \frac{| h(\mu)^H x_k |^2}{\| h(\mu) \|^2} , \qquad
# \hat\alpha_k \leftarrow \frac{h(\hat\mu_k)^H x_k}{\| h(\hat\mu_k) \|^2} .
# $$
#
# One pass over all the paths is a *sweep*. Why should sweeps help? The new residual is $x_k$ minus the best single path
# for $x_k$. The old estimate was one of the contenders, so the best cannot be worse: **no step can raise the cost**
# $\| r \|^2$. SAGE walks down the maximum-likelihood cost, moving one path at a time. And since each path is already
# near its peak, the step needs no grid. It only has to climb.


# %%
def climb(x: np.ndarray, mu: np.ndarray) -> np.ndarray:
    """The top of the peak of |h^H x| on which mu stands."""
    best = minimize(lambda move: -np.log(abs(np.vdot(h(mu + move * cell), x))), np.zeros(3), tol=1e-5)
    return mu + best.x * cell


def sage(y: np.ndarray, start: mpclib.Paths, sweeps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The final amplitudes, and the places (steps, K, 3) and the cost (steps,) along the way."""
    mus, alpha = places(start), start.amplitude.copy()
    r = y - sum(a * h(mu) for a, mu in zip(alpha, mus, strict=True))
    trail, cost = [mus.copy()], [np.vdot(r, r).real]
    for _ in range(sweeps):
        for k in range(len(mus)):
            x = r + alpha[k] * h(mus[k])  # expectation: path k alone
            mus[k] = climb(x, mus[k])  # maximisation: its place ...
            alpha[k] = np.vdot(h(mus[k]), x) / len(x)  # ... and its amplitude
            r = x - alpha[k] * h(mus[k])
            trail.append(mus.copy())
            cost.append(np.vdot(r, r).real)
    return alpha, np.array(trail), np.array(cost)


# %%
alpha, trail, cost = sage(y, start, sweeps=90)
assert (np.diff(cost) <= 1e-9 * cost[:-1]).all()  # it never rises
print("SAGE's azimuths", np.sort(trail[-1, :, 1]).round(1))

# %% [markdown]
# Two paths, well inside one beamwidth, are back where they belong. To see how, draw the cost over the two azimuths,
# with the best amplitudes at each point, and SAGE's trail on top.


# %%
def cost_at(first_deg: float, second_deg: float) -> float:
    H = np.column_stack([h(np.array([12.0, azimuth, 0.0])) for azimuth in (first_deg, second_deg)])
    return np.linalg.norm(y - H @ np.linalg.lstsq(H, y)[0]) ** 2


floor = len(y) * sounder.noise_power  # the cost that noise alone leaves
first, second = (np.linspace(path.min() - 2, path.max() + 2, 31) for path in trail[:, :, 1].T)
surface = np.array([[cost_at(one, other) for other in second] for one in first])
out.figure(
    draw(
        Chart(
            "Azimuth of one path (deg)",
            "Azimuth of the other (deg)",
            "The trail",
            image=(first, second, to_db(surface / floor)),
            lines={"_trail": trail[:, :, 1].T},
            points={"_CLEAN": trail[0, :, 1]},
            range_db=to_db(surface.max() / floor),
            bar="Cost over the noise (dB)",
        ),
        Chart(
            "Sweep", "Cost over the noise (dB)", "The cost", {"_SAGE": (np.arange(len(cost)) / 2, to_db(cost / floor))}
        ),
        height_in=3.0,
    )
)

# %% [markdown]
# (a) The truth is at the bottom of the dark pit. SAGE starts from CLEAN's estimate (the square) and goes there by a
# staircase, because each step moves one path only. (b) The cost falls until only noise is left.
#
# The [resolution cell](04_beamspace.ipynb) was therefore never a limit on what can be known. It is the limit of reading
# peaks. With the right model and enough signal, a fit can do much better, which is called *super-resolution*.
#
# The library's SAGE, from the same start and free to add more paths, must end with the same two:

# %%
theirs = mpclib.sage(measurement, plain, start=start).paths
order = np.argsort(-abs(alpha))
assert len(theirs) == 2
assert np.allclose(places(theirs) / cell, trail[-1, order] / cell, rtol=0, atol=0.01)
assert np.allclose(theirs.amplitude, alpha[order], rtol=0.03, atol=0)

# %% [markdown]
# ## The price of closeness
#
# The stairs were small. When two signatures overlap, the other path's error looks much like a part of this one, so each
# step mostly adapts to that error instead of removing it. Let us vary the separation.

# %%
lines = {}
for cells in (1.5, 0.8, 0.6, 0.4):
    scene = pair(cells * cell[1])
    seen = mpclib.simulate(scene, sounder, "narrowband", seed=seed)
    _, steps, _ = sage(seen.response.ravel(), mpclib.clean(seen, two).paths, sweeps=50)
    error_deg = abs(np.sort(steps[::2, :, 1]) - scene.azimuth_deg).max(axis=1)
    lines[f"{cells} cells apart"] = np.arange(len(error_deg)), error_deg
out.figure(
    draw(
        Chart("Sweep", "The larger azimuth error (deg)", lines=lines, log="y", legend="lower right", ylim=(1e-6, 20)),
        height_in=3.0,
    )
)
final_deg = [error_deg[-1] for _, error_deg in lines.values()]
assert final_deg[0] < 0.05 and final_deg[-1] > 10 * final_deg[0]

# %% [markdown]
# Sweep 0 is CLEAN's error. Paths more than a cell apart settle in a few sweeps, at an error that the noise sets. Closer
# ones need tens or hundreds. The cure is to move both paths at once, along the valley instead of across it, and that is
# one half of [RiMAX](07_rimax.ipynb).
#
# ## When to sweep
#
# So far we have told SAGE that there are two paths. In practice it runs inside CLEAN's loop: take a new path from the
# residual, sweep over all the paths, solve the amplitudes by least squares, and look again. The order matters. Sweeping
# *before* looking again removes the remnants that CLEAN would mistake for paths.

# %%
five = mpclib.Paths.from_db(
    delay_ns=[12.0, 12.3, 13.1, 20.0, 20.6],
    azimuth_deg=[85.0, 98.0, 74.0, 120.0, 126.0],
    elevation_deg=[0.0, 4.0, -6.0, 10.0, 2.0],
    gain_db=[-80.0, -83.0, -90.0, -95.0, -97.0],
    phase_deg=[0.0, 60.0, 200.0, 0.0, 100.0],
)
crowded = mpclib.simulate(five, sounder, "narrowband", seed=seed)
limited = replace(plain, max_paths=12, max_relative_variance=None)  # the paper keeps that rule for RiMAX
estimates = {"CLEAN": mpclib.clean(crowded, limited), "SAGE": mpclib.sage(crowded, limited)}
charts = [
    Chart(
        "Delay (ns)",
        "Azimuth (deg)",
        points={name: places(estimate.paths)[:, :2].T, "truth": places(five)[:, :2].T},
        xlim=(8, 24),
        ylim=(40, 160),
        legend="lower right",
    )
    for name, estimate in estimates.items()
]
out.figure(draw(*charts))
scores = {name: associate(five, estimate.paths, sounder) for name, estimate in estimates.items()}
assert (scores["SAGE"].matched, scores["SAGE"].false) == (5, 0) and scores["CLEAN"].false >= 3

# %% [markdown]
# (a) CLEAN, allowed twelve paths, surrounds the close ones with ghosts. (b) SAGE finds the five, and stops.
#
# A sweep after every new path is the paper's schedule, and `paths_per_round=1` in mpclib. For $K$ paths it takes at
# least $K^2 / 2$ steps. By default mpclib takes several well-separated peaks from each map before it sweeps, which is
# much [faster](12_cost.ipynb).
#
# ## Breaking it
#
# SAGE believes that the data are a few paths plus white noise. A real room also has rough walls, furniture and
# lamps, which send back thousands of echoes too weak and too crowded to separate. Add such a haze to the five paths.

# %%
haze = dense_multipath(sounder, onset_ns=12.0, decay_ns=4.0, power=1e-10, rng=np.random.default_rng(seed))
hazy = mpclib.Measurement(crowded.response + haze, sounder)
found = mpclib.sage(hazy, replace(plain, max_paths=40, paths_per_round=5)).paths
points = {"SAGE": (found.delay_ns, found.gain_db), "truth": (five.delay_ns, five.gain_db)}
out.figure(draw(Chart("Delay (ns)", "Gain (dB)", points=points, xlim=(8, 24))))
assert associate(five, found, sounder).false >= 20

# %% [markdown]
# SAGE has only one word for anything above the noise, and the word is "path". It would go on, had we not stopped it at
# 40. Those at the bottom are random ripples of the haze: draw the haze again, and they are all somewhere else. (We have
# used the paper's test against white noise, `local_noise=False`. By default mpclib's CLEAN and SAGE borrow a little
# from the next notebook, and judge each peak against the residual at its own delay.)
#
# ## What we learnt
#
# - SAGE re-estimates each path with all the others subtracted. No step can raise the cost.
# - That undoes CLEAN's early mistakes, and separates paths within one resolution cell.
# - It is slow where paths overlap much, and it mistakes whatever is not white noise for paths.
#
# ## Things to try
#
# 1. Set `apart_deg = 25`. How many stairs are left?
# 2. Set `phase_deg = 90`, then `150`. Where does CLEAN start, and is the descent faster or slower?
# 3. In the last scene, change the haze's `power` to `1e-13`. Why do the ghosts go?
#
# Next: [RiMAX](07_rimax.ipynb), which has a second word.
