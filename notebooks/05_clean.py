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
# # 5. CLEAN
#
# **What does the greedy method find, and what does least squares add?**
#
# On a clear night you cannot see a faint star beside the full moon. But if you knew exactly what the moon's glare
# looked like, you could subtract it from the photograph. Radio astronomers have done so since 1974, when Högbom
# described the method and called it CLEAN: find the brightest thing, subtract all of it, sidelobes included, and look
# again.
#
# We write it out, check it against mpclib, and then find the scene that defeats it.

# %% tags=["parameters"]
output_dir = None
pdf = False
seed = 0
weakest_db = -120.0  # the gain of the faintest path

# %%
import numpy as np
import pandas as pd

import mpclib
from mpclib.io import path_columns
from mpclib.model.geometry import direction
from mpclib.model.paths import to_db
from mpclib.plots.charts import Chart, draw
from mpclib.study.outputs import Outputs

out = Outputs(output_dir, pdf)

# %% [markdown]
# ## A small sounder
#
# To keep the code short, this notebook and the next two use a small sounder: one view of 8 x 8 isotropic elements that
# faces azimuth 90°, and 32 tones over 1 GHz. Nothing in the methods depends on that. Its [signature](03_sounder.ipynb)
# $h(\mu)$, for a path at $\mu$ = (delay, azimuth, elevation), is a steering vector times a delay's phases.

# %%
sounder = mpclib.planar_sounder(8, 1.0, step_mhz=31.25, spacing_mm=5.0, rotation_deg=[90])
p = sounder.position_m.reshape(-1, 3) / sounder.wavelength_m  # (elements, 3), in wavelengths
f = (sounder.frequency_hz - sounder.centre_hz) / 1e9  # (tones,), in GHz from the centre
cell = np.array([sounder.delay_resolution_ns, sounder.beamwidth_deg, sounder.beamwidth_deg])


def h(mu: np.ndarray) -> np.ndarray:
    return np.kron(np.exp(2j * np.pi * p @ direction(mu[1], mu[2])), np.exp(-2j * np.pi * f * mu[0]))


def places(paths: mpclib.Paths) -> np.ndarray:
    return np.column_stack([paths.delay_ns, paths.azimuth_deg, paths.elevation_deg])


print(f"a resolution cell is {cell[0]:.0f} ns by {cell[1]:.0f} degrees; the delay window is {sounder.window_ns:.0f} ns")

# %% [markdown]
# The scene has a moon, two stars, and one very faint star.

# %%
truth = mpclib.Paths.from_db(
    delay_ns=[8.3, 13.6, 21.2, 10.9],
    azimuth_deg=[101.0, 62.0, 125.0, 97.0],
    elevation_deg=[5.0, -12.0, 18.0, -3.0],
    gain_db=[-80.0, -92.0, -103.0, weakest_db],
    phase_deg=[0.0, 70.0, -130.0, 20.0],
)
measurement = mpclib.simulate(truth, sounder, "narrowband", seed=seed)
y = measurement.response.ravel()

# %% [markdown]
# ## The problem that we would like to solve
#
# The model is $y = \sum_k \alpha_k h(\mu_k) + w$. With white Gaussian noise $w$, the most likely paths are those that
# leave the least energy in the *residual* $r$:
#
# $$ \min_{\alpha_k, \mu_k} \| r \|^2 , \qquad r = y - \sum_{k=1}^{K} \alpha_k h(\mu_k) . $$
#
# This is *maximum likelihood* estimation. The cost has a local minimum at every sidelobe, so we cannot simply walk
# downhill. Nor can we try everything. Even this toy has 2048 cells, so four paths can be placed in some $10^{12}$ ways,
# and a room has hundreds of paths.
#
# ## One path is easy
#
# Suppose that there is only one. For a fixed $\mu$, the best amplitude projects $y$ on the signature, and Pythagoras
# gives what is left:
#
# $$
# \hat\alpha = \frac{h(\mu)^H y}{\| h(\mu) \|^2} , \qquad
# \| y - \hat\alpha \, h(\mu) \|^2 = \| y \|^2 - \frac{| h(\mu)^H y |^2}{\| h(\mu) \|^2} .
# $$
#
# The last term is the [power profile](04_beamspace.ipynb) $P(\mu)$. So the best single path is at the profile's highest
# peak. Because a signature is a product, the profile over a whole grid takes only two matrix products.


# %%
def profile(r: np.ndarray, delays: np.ndarray, azimuths: np.ndarray, elevations: np.ndarray) -> np.ndarray:
    """|h^H r|^2 / |h|^2, of shape (delays, azimuths, elevations)."""
    spatial = np.exp(2j * np.pi * direction(azimuths[:, None], elevations) @ p.T)
    spectral = np.exp(-2j * np.pi * np.outer(f, delays))
    correlation = spatial.conj() @ r.reshape(len(p), len(f)) @ spectral.conj()
    return np.moveaxis(abs(correlation) ** 2, -1, 0) / len(r)


# %% [markdown]
# To find the peak, look first on a *coarse* grid, half a cell apart, which cannot miss a main lobe. Then zoom in: lay a
# grid four times finer round the best point. The paper zooms once, to an eighth of a cell. We may zoom as often as we
# like.

# %%
coarse = [np.arange(0, 32, cell[0] / 2), np.arange(4, 180, cell[1] / 2), np.arange(-84, 90, cell[2] / 2)]


def best_path(r: np.ndarray, zooms: int) -> np.ndarray:
    grid, step = coarse, cell / 2
    for _ in range(1 + zooms):
        power = profile(r, *grid)
        mu = np.array([axis[i] for axis, i in zip(grid, np.unravel_index(power.argmax(), power.shape), strict=True)])
        step = step / 4
        grid = mu[:, None] + step[:, None] * np.arange(-4, 5)
    return mu


print("found", best_path(y, zooms=8).round(1), "for the true", places(truth)[0])

# %% [markdown]
# ## Subtract, and look again
#
# That is the whole idea. In signal processing it is also known as *matching pursuit*. It is called *greedy* because it
# takes the best single path at each step, and never reconsiders.


# %%
def greedy(y: np.ndarray, count: int, zooms: int = 8) -> np.ndarray:
    """The residual after `count` paths."""
    r = y
    for _ in range(count):
        signature = h(best_path(r, zooms))
        r = r - signature * np.vdot(signature, r) / np.vdot(signature, signature)
    return r


# %%
fine = [np.arange(0, 32, 0.2), np.arange(20, 161, 2.0), coarse[2]]
charts = [
    Chart(
        "Delay (ns)",
        "Azimuth (deg)",
        f"After {count} of the paths" if count else "The measurement",
        image=(*fine[:2], to_db(profile(greedy(y, count), *fine).max(axis=2) / sounder.noise_power)),
        points={"_still there": places(truth)[count:, :2].T},
        top_db=70,
        range_db=65,
        bar="Profile over the noise (dB)",
    )
    for count in range(4)
]
out.figure(draw(*charts, columns=2, height_in=4.4))

# %% [markdown]
# Each panel shows the residual's profile, at the best elevation, and circles the true paths that are still in it. In
# (a) the faint path at 10.9 ns is buried under the strongest one's sidelobes. Subtracting that path takes its whole
# cross away (b), and by (d) the faint one is the brightest thing left.
#
# ## How fine must the grid be?
#
# Subtraction works only if we subtract the right thing. Suppose that the delay is off by a small share $\delta$ of a
# cell. The phase error then grows evenly across the band, from $-\pi\delta$ to $\pi\delta$, and its mean square,
#
# $$ \frac{\pi^2 \delta^2}{3} , $$
#
# is the share of the path's power that stays behind. Each angle adds as much again.

# %%
mu, shares = places(truth)[0], np.logspace(-4, -0.5, 8)
left = [1 - abs(np.vdot(h(mu + np.array([share * cell[0], 0, 0])), h(mu))) ** 2 / len(y) ** 2 for share in shares]
assert np.allclose(left, np.pi**2 * shares**2 / 3, rtol=0.15, atol=0)

counts = np.arange(13)
grids = {"half a cell": 0, "an eighth (the paper's)": 1, "off the grid": 8}
floor_db = to_db(len(y) * sounder.noise_power)
residual_db = {
    name: np.array([to_db(np.linalg.norm(greedy(y, count, zooms)) ** 2) - floor_db for count in counts])
    for name, zooms in grids.items()
}
out.figure(
    draw(
        Chart(
            "Delay error (cells)",
            "Left behind (dB)",
            "One path, badly subtracted",
            guides={"$\\pi^2 \\delta^2 / 3$": (shares, to_db(np.pi**2 * shares**2 / 3))},
            points={"computed": (shares, to_db(left))},
            log="x",
        ),
        Chart(
            "Paths subtracted",
            "Residual over the noise (dB)",
            "Four paths, on three grids",
            lines={name: (counts, curve) for name, curve in residual_db.items()},
        ),
    )
)
assert residual_db["off the grid"][4] < 1 < 10 < residual_db["an eighth (the paper's)"][4]

# %% [markdown]
# (a) Ten times the precision buys 20 dB. On the paper's grid the error can reach a sixteenth of a cell, which leaves
# -19 dB of the path behind. (b) That remnant is stronger than the faint paths, so a CLEAN on the grid spends its next
# steps on it, and reports *ghosts*: paths that are not in the scene. Off the grid, four steps bring the residual down
# to the noise. mpclib refines off the grid unless you ask for the paper's, with `Options(local_grid=8)`.
#
# ## What least squares adds
#
# Each greedy amplitude was computed as if its path were alone. But signatures overlap, so the projection on one picks
# up a little of the others. Once the places $\mu_k$ are chosen, we can do better at little cost, because the model is
# *linear* in the amplitudes. With the signatures as the columns of a matrix $H$,
#
# $$ \hat\alpha = \arg\min_\alpha \| y - H \alpha \|^2 = (H^H H)^{-1} H^H y . $$
#
# $H^H y$ holds the separate projections. The *Gram matrix* $H^H H$ holds the overlaps, and its inverse undoes them. To
# see that effect alone, give both methods the true places.

# %%
H = np.column_stack([h(mu) for mu in places(truth)])
separately = H.conj().T @ y / len(y)
together = np.linalg.solve(H.conj().T @ H, H.conj().T @ y)

gains = {"True gain (dB)": truth.amplitude, "Projected separately": separately, "Least squares": together}
out.table(pd.DataFrame({name: to_db(abs(alpha) ** 2) for name, alpha in gains.items()}), formats=".1f")

# %% [markdown]
# Projected separately, the faint path comes out far too strong: that is the moon's glare. Least squares removes it.
# Greedy subtraction lies between the two, since it clears the earlier paths out of the later ones but never the other
# way round.
#
# ## When to stop
#
# Where there is only noise, $P(\mu) / \sigma^2$ is exponentially distributed with mean 1. The largest of $D$
# independent such values is near $\ln D$, and $D$, the number of cells, is the number of samples. A peak must clear
# that by a margin to be believed. mpclib asks for $\ln D + 9$; the margin also pays for searching between the cells.
#
# ## The algorithm


# %%
def clean(y: np.ndarray, noise_power: float, most: int = 20) -> tuple[np.ndarray, np.ndarray]:
    """The places (K, 3) and the amplitudes (K,)."""
    mus, alpha, r = [], np.zeros(0), y
    while len(mus) < most:
        mu = best_path(r, zooms=8)  # the highest peak of the residual
        if abs(np.vdot(h(mu), r)) ** 2 / len(y) < (np.log(len(y)) + 9) * noise_power:
            break  # noise could have made it
        mus.append(mu)
        H = np.column_stack([h(mu) for mu in mus])
        alpha = np.linalg.lstsq(H, y)[0]  # all the amplitudes again
        r = y - H @ alpha
    return np.array(mus), alpha


mus, alpha = clean(y, sounder.noise_power)
out.table(pd.DataFrame(path_columns(mpclib.Paths(*mus.T, alpha))), formats=".1f")

# %% [markdown]
# Compare that with the scene above. The library's version never builds $H$, and handles any array, pattern and number
# of views. Told to take one path per round as we do, it must give the same answer:

# %%
options = mpclib.Options(
    model="narrowband", paths_per_round=1, noise_power=sounder.noise_power, local_noise=False, max_paths=len(mus)
)
theirs = mpclib.clean(measurement, options).paths
order = np.argsort(-abs(alpha))
assert np.allclose(places(theirs) / cell, mus[order] / cell, rtol=0, atol=0.01)
assert np.allclose(theirs.amplitude, alpha[order], rtol=0.01, atol=0)

# %% [markdown]
# ## Breaking it
#
# Everything rested on the highest peak being *at* a path. We [know](04_beamspace.ipynb) when it is not: when two paths
# share a main lobe. Here are two at the same delay, 9° apart, which is 0.6 of a cell.

# %%
pair = mpclib.Paths.from_db(12.0, [85.0, 94.0], 0.0, [-80.0, -82.0], [0.0, 60.0])
y = mpclib.simulate(pair, sounder, "narrowband", seed=seed).response.ravel()
mus, alpha = clean(y, sounder.noise_power)
r = y - np.column_stack([h(mu) for mu in mus]) @ alpha
assert np.linalg.norm(r) ** 2 < 1e-3 * np.linalg.norm(y) ** 2

found_db = to_db(abs(alpha) ** 2)
points = {"truth": (pair.azimuth_deg, pair.gain_db), "CLEAN": (mus[:, 1], found_db)}
out.figure(draw(Chart("Azimuth (deg)", "Gain (dB)", points=points)))
assert len(mus) >= 4 and abs(mus[0, 1] - pair.azimuth_deg).min() > 2

# %% [markdown]
# The first pick lands between the two paths. That mistake is never undone, so CLEAN surrounds it with more and more
# paths, each correcting the last. Together they explain more than 99.9% of the measurement's energy, and yet none of
# them is real. **A small residual does not prove that the paths are right.**
#
# ## What we learnt
#
# - The most likely single path is the peak of the power profile. CLEAN takes it, subtracts it, and repeats.
# - Subtraction uncovers weak paths only if the strong ones are placed to a tiny share of a cell.
# - Least squares corrects the amplitudes for overlap. It cannot correct the places.
#
# ## Things to try
#
# 1. Lower `weakest_db` to -130, then -140. The noise is at -114 dB and there are 2048 samples: predict where the faint
#    path is lost.
# 2. In `clean`, set `zooms=1` and count the ghosts. (The comparison with the library will then fail, as it should.)
# 3. In the last scene, move the second path to 12.5, 13 and 15 ns. How far apart must two paths be for CLEAN to stop at
#    two?
#
# Next: [SAGE](06_sage.ipynb), which goes back and corrects its earlier picks.
