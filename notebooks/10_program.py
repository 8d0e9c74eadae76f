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
# # 10. One program
#
# **What does it take to write a RiMAX that works on a room?**
#
# The last five notebooks each taught one idea on a scene that was made for it. A room brings all the difficulties at
# once. Its paths come from all sides and in crowds, nobody tells us the noise power, and the instrument is never quite
# what we think it is.
#
# In this notebook you will write one program that copes with all that. It starts as a small loop, and we then break it
# four times:
#
# | What goes wrong | What the program gains |
# |---|---|
# | Two paths hide in one peak | a move that splits a path |
# | Dense multipath comes from one side | a covariance in delay and angle |
# | The instrument has an error | blocks of corrections |
# | The band is wide, or the source is near | nothing but another response $h$ |
#
# At the end it solves a piece of the room from [the overview](01_overview.ipynb), and you learn how to debug such a
# program. It needs only NumPy and SciPy, and you can take it away as [one file](../figures/rimax_program.py). We use
# mpclib only to describe the instrument, to simulate the measurements, to draw, and to check the results.

# %% tags=["parameters"]
output_dir = None
pdf = False
seed = 0

# %%
from dataclasses import replace

import pandas as pd

import mpclib
from mpclib.evaluation import associate
from mpclib.io.files import write_bytes
from mpclib.operators.synthesis import cluster_rays
from mpclib.scenes import room_paths
from mpclib.study.figures.charts import Chart, draw
from mpclib.study.lesson import Lesson
from mpclib.study.reuse import reused_cells

out = Lesson("10_program", globals())

# %% [markdown]
# These are all the imports of the program itself.

# %% tags=["reused"]
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

# %% [markdown]
# ## The instrument
#
# Our sounder has the paper's three orientations and its element, but only 5 × 5 elements and 32 tones, so that plain
# code is fast enough. We treat the three orientations as one array of 75 elements. A measurement is then a matrix with
# a row for each element and a column for each tone.

# %%
sounder = mpclib.planar_sounder(5, 1.0, step_mhz=31.25, spacing_mm=5.0)
sounder = replace(sounder, pattern=mpclib.wr28(sounder.frequency_hz))
position_m, f = sounder.position_m.reshape(-1, 3), (sounder.frequency_hz - sounder.centre_hz) / 1e9
cell = np.array([sounder.delay_resolution_ns, sounder.beamwidth_deg, sounder.beamwidth_deg])
print(f"a resolution cell is {cell[0]:.0f} ns by {cell[1]:.0f} by {cell[2]:.0f} degrees")

# %% [markdown]
# The response is that of [notebook 9](09_multi_fov.ipynb). For speed, it now takes the parameters of many paths at
# once, with one row $\mu = (\tau, \phi, \theta)$ for each.


# %% tags=["reused"]
def direction(azimuth_deg: np.ndarray, elevation_deg: np.ndarray) -> np.ndarray:
    az, el = np.deg2rad(azimuth_deg), np.deg2rad(elevation_deg)
    return np.stack([np.cos(az) * np.cos(el), np.sin(az) * np.cos(el), np.sin(el)], axis=-1)


# %%
def pattern_and_delay(mus: np.ndarray) -> np.ndarray:
    G = sounder.pattern.gain(mus[:, 1:2] - sounder.rotation_deg, mus[:, 2:3], sounder.frequency_hz)[:, :, 0]
    return (G * np.exp(-2j * np.pi * mus[:, :1, None] * f)).repeat(25, axis=1)


# %%
def h(mus: np.ndarray) -> np.ndarray:
    """The responses, of shape (paths, elements, tones)."""
    lead_m = direction(mus[:, 1], mus[:, 2]) @ position_m.T  # how much nearer to the source each element is
    return pattern_and_delay(mus) * np.exp(2j * np.pi * lead_m[:, :, None] / sounder.wavelength_m)


# %% [markdown]
# The program will know the instrument only through `h`, the tones and the size of a cell. A `Problem` holds these and
# the data, which it scales to a mean power of 1. It also holds the matrices `A` and `B` of the search in notebook 9, on
# a grid with three points in each cell.


# %% tags=["reused"]
class Problem:
    """The data y (elements, tones), the response h, the tones f in GHz, and the size of a cell in each parameter."""

    def __init__(self, y: np.ndarray, h: Callable, f: np.ndarray, cell: np.ndarray) -> None:
        self.scale = np.sqrt(np.mean(abs(y) ** 2))
        self.y, self.h, self.f, self.cell, self.price = y / self.scale, h, f, cell, np.log(y.size) + 9
        az, el = np.meshgrid(np.arange(0, 360, cell[1] / 3), np.arange(-80, 81, cell[2] / 3))
        self.grid = np.zeros((az.size, len(cell)))  # a mu for each direction of the search, with the delay 0
        self.grid[:, 1], self.grid[:, 2] = az.ravel(), el.ravel()
        self.delays = np.arange(3 * len(f)) * cell[0] / 3
        self.A = h(self.grid)[:, :, len(f) // 2]  # (directions, elements)
        self.B = np.exp(-2j * np.pi * np.outer(self.delays, f))  # (delays, tones)


# %% [markdown]
# ## One model and one objective
#
# We write down the whole model now, and switch its parts on as we need them. The data are the paths, times a gain $g$
# of the instrument in each sample, plus a Gaussian background with the covariance $R$:
#
# $$
# y = g \odot \sum_k \alpha_k h(\mu_k) + \text{background} , \qquad g = \exp \Big( \sum_i c_i \, s_i \Big) .
# $$
#
# Here $\odot$ is the product entry by entry. Each *shape* $s_i$ is a known way in which the instrument might be wrong,
# and the real number $c_i$ is its *correction*. At first there are no shapes, so that $g = 1$, and the background is
# white noise. A `Fit` holds all that we estimate.


# %% tags=["reused"]
class Fit(NamedTuple):
    mus: np.ndarray  # (paths, parameters)
    alpha: np.ndarray  # (paths,), in units of the problem's scale
    background: tuple  # the noise power in dB, and then the six numbers of the dense multipath, if there is any
    shapes: np.ndarray  # (corrections, elements, tones): the ways in which the instrument may be wrong
    c: np.ndarray  # (corrections,): how much of each


# %% tags=["reused"]
def responses(p: Problem, fit: Fit, mus: np.ndarray) -> np.ndarray:
    return p.h(mus) * np.exp(np.tensordot(fit.c, fit.shapes, 1))


# %% tags=["reused"]
def residual(p: Problem, fit: Fit) -> np.ndarray:
    return p.y - np.tensordot(fit.alpha, responses(p, fit, fit.mus), 1)


# %% [markdown]
# A bump in the residual could be a path, a part of the background, or an error of the instrument. The likelihood alone
# cannot choose, because anything that we add fits the data a little better. So we charge a *price* for each addition,
# and minimise one number, the *objective*:
#
# $$
# \underbrace{r^\mathsf{H} R^{-1} r + \ln \det R}_{\text{negative log-likelihood}}
# + \underbrace{\sum_k \lvert \alpha_k \rvert^2 + \sum_i \frac{c_i^2}{0.1^2}}_{\text{priors}} + \text{prices} .
# $$
#
# We have used such a price already. A new path lowers the first term by its SNR after whitening, so demanding an SNR
# above the threshold $\eta$ of [notebook 5](05_clean.ipynb) is the same as charging $\eta$ for the path. The code calls
# it `price`. Dense multipath costs $\eta$ too. Using any corrections at all costs $\eta$, and each $c_i$ costs 1 more.
# A needless unknown gains only 1/2 on average by fitting noise.
#
# The *priors* are penalties on sizes that we do not expect. We expect amplitudes of at most about 1, since the data are
# scaled to that power, and corrections of about 0.1, or 10%. The priors are weak, and matter only where the data leave
# something open. Without the first one, two nearly equal paths could grow without bound and cancel each other.
#
# We compute the likelihood by whitening, as in [notebook 8](08_dense.ipynb). We remove the correlation between the
# elements, then that between the tones, and divide each result by its standard deviation. White noise needs only the
# division, so the two functions that `whitener` returns do nothing until we write `dense_whitener` below.


# %% tags=["reused"]
def whitener(p: Problem, background: tuple) -> tuple[Callable, Callable, np.ndarray]:
    """Functions that decorrelate the elements and the tones, and the power (elements, tones) of their result."""
    if len(background) > 1:
        return dense_whitener(p, *background)
    return np.asarray, np.asarray, np.full(p.y.shape, 10 ** (background[0] / 10))


# %% tags=["reused"]
def whiten(p: Problem, fit: Fit, x: np.ndarray) -> np.ndarray:
    """From (..., elements, tones) to white vectors (..., samples)."""
    elements, tones, power = whitener(p, fit.background)
    return (elements(tones(x)) / np.sqrt(power)).reshape(*x.shape[:-2], p.y.size)


# %% tags=["reused"]
def likelihood(p: Problem, r: np.ndarray, background: tuple) -> float:
    elements, tones, power = whitener(p, background)
    return np.sum(abs(elements(tones(r))) ** 2 / power + np.log(power))


# %% tags=["reused"]
def objective(p: Problem, fit: Fit) -> float:
    priors = np.sum(abs(fit.alpha) ** 2) + np.sum(fit.c**2) / 0.1**2
    prices = p.price * (len(fit.mus) + (len(fit.background) > 1) + (len(fit.c) > 0)) + len(fit.c)
    return likelihood(p, residual(p, fit), fit.background) + priors + prices


# %% [markdown]
# ## Going downhill
#
# The amplitudes follow from least squares, to which their prior adds a 1 on the diagonal. The Jacobian is that of
# [notebook 7](07_rimax.ipynb), with a further derivative for each correction. Since $c_i$ stands in an exponent, that
# derivative is the model times the shape $s_i$.


# %% tags=["reused"]
def with_amplitudes(p: Problem, fit: Fit) -> Fit:
    H = whiten(p, fit, responses(p, fit, fit.mus))
    return fit._replace(alpha=np.linalg.solve(H.conj() @ H.T + np.eye(len(H)), H.conj() @ whiten(p, fit, p.y)))


# %% tags=["reused"]
def jacobian(p: Problem, fit: Fit) -> np.ndarray:
    """The whitened derivatives as rows: by the paths' parameters, by the corrections, and by the amplitudes."""
    H, alpha = responses(p, fit, fit.mus), fit.alpha[:, None, None]
    by_mu = [alpha * (responses(p, fit, fit.mus + nudge) - H) / nudge.sum() for nudge in 1e-7 * np.diag(p.cell)]
    return whiten(p, fit, np.concatenate([*by_mu, fit.shapes * np.sum(alpha * H, axis=0), H, 1j * H]))


# %% [markdown]
# The priors also enter the Levenberg-Marquardt step. Each adds its weight, 1 or $1 / 0.1^2$, to the diagonal of the
# matrix. It subtracts that weight times the present value from the right side, which pulls the unknown towards zero. We
# store the derivatives as rows. `.view(float)` lists the real and imaginary parts of a row side by side, which turns
# $\mathrm{Re}(J^\mathsf{H} J)$ into a plain product of real matrices.


# %% tags=["reused"]
def refine(p: Problem, fit: Fit, steps: int) -> Fit:
    """Levenberg-Marquardt steps for the paths and the corrections together."""
    fit, damping, count = with_amplitudes(p, fit), 1e-4, fit.mus.size
    prior = np.concatenate([np.zeros(count), np.full(len(fit.c), 1 / 0.1**2), np.ones(2 * len(fit.mus))])
    for _ in range(steps):
        J, before = jacobian(p, fit).view(float), objective(p, fit)  # Re(J^H J) is J J^T for such real rows
        now = np.concatenate([fit.mus.T.ravel(), fit.c, fit.alpha.real, fit.alpha.imag])
        matrix, slope = J @ J.T + np.diag(prior), J @ whiten(p, fit, residual(p, fit)).view(float) - prior * now
        for _ in range(8):
            new = now + np.linalg.solve(matrix + damping * np.diag(matrix.diagonal()), slope)
            mus, c = new[:count].reshape(fit.mus.T.shape).T, new[count : count + len(fit.c)]
            trial = with_amplitudes(p, fit._replace(mus=mus, c=c))
            if (gain := before - objective(p, trial)) > 0:
                fit, damping = trial, damping / 10
                break
            damping *= 10
        if gain < 0.02:
            break
    return fit


# %% [markdown]
# Then comes the background. For white noise, the most likely power is the mean power of the residual, and that is our
# noise estimate. It is too high while paths are missing, and comes down as they are found. This does no harm, because
# the strongest missing path stands far above the *mean* of the residual.


# %% tags=["reused"]
def improve(p: Problem, fit: Fit, steps: int) -> Fit:
    """Fits the paths and the corrections, and then the background."""
    fit = refine(p, fit, steps)
    if len(fit.background) > 1:
        return fit_dense(p, fit, steps)
    return fit._replace(background=(10 * np.log10(np.mean(abs(residual(p, fit)) ** 2)),))


# %% [markdown]
# ## Moves, and the loop
#
# Going downhill cannot change the number of paths. For that we need *moves*. A move takes a fit and proposes the start
# of another one, or `None` if it has nothing to offer. The first move adds a path at the highest peak of the whitened
# profile, $\lvert h^\mathsf{H} R^{-1} r \rvert^2 / (h^\mathsf{H} R^{-1} h)$.


# %% tags=["reused"]
def highest_peak(p: Problem, fit: Fit) -> tuple[np.ndarray, float]:
    """Its mu and its SNR."""
    elements, tones, power = whitener(p, fit.background)
    A, B, r = elements(p.A.T).T, tones(p.B), elements(tones(residual(p, fit)))
    snr = abs(A.conj() @ (r / power) @ B.conj().T) ** 2 / (abs(A) ** 2 @ (1 / power) @ abs(B.T) ** 2)
    where, when = np.unravel_index(snr.argmax(), snr.shape)
    return np.array([p.delays[when], *p.grid[where, 1:]]), snr.max()


# %% tags=["reused"]
def add_path(p: Problem, fit: Fit) -> Fit | None:
    mu, snr = highest_peak(p, fit)
    return fit._replace(mus=np.vstack([fit.mus, mu])) if snr > p.price else None


# %% [markdown]
# The second move removes a path, which saves its price. Removing the path $k$ and solving for the other amplitudes
# again raises the cost by $\lvert \alpha_k \rvert^2$ over the variance of $\alpha_k$, so we take the path for which
# that ratio is least.


# %% tags=["reused"]
def drop_path(p: Problem, fit: Fit) -> Fit | None:
    """Without the path that the amplitudes of the others can best make up for."""
    H = whiten(p, fit, responses(p, fit, fit.mus))
    loss = abs(fit.alpha) ** 2 / np.linalg.inv(H.conj() @ H.T + np.eye(len(H))).diagonal().real
    return fit._replace(mus=np.delete(fit.mus, loss.argmin(), axis=0)) if len(H) > 1 else None


# %% [markdown]
# The loop tries every move, with a few steps downhill for each. It takes the one with the lowest objective further
# downhill, and keeps it if the objective has fallen by more than 1. If not, it turns to the next. It ends when no move
# helps. So a move needs no rules of its own, and a poor proposal costs nothing but time.


# %% tags=["reused"]
def rimax(p: Problem, moves: Sequence[Callable], most: int = 30) -> list[Fit]:
    """The fit after each move that was kept. The last one is the estimate."""
    fits = [Fit(np.zeros((0, len(p.cell))), np.zeros(0), (0.0,), np.zeros((0, *p.y.shape)), np.zeros(0))]
    while len(fits[-1].mus) < most:
        starts = [move(p, fits[-1]) for move in (moves if len(fits) > 1 else [add_path])]
        trials = sorted((improve(p, start, 3) for start in starts if start), key=partial(objective, p))
        finished = (improve(p, trial, 20) for trial in trials)  # one by one, the most promising first
        better = next((fit for fit in finished if objective(p, fit) < objective(p, fits[-1]) - 1), None)
        if better is None:
            break
        fits.append(better)
    return fits


# %% [markdown]
# That is a working estimator. We run it on a simulated measurement of three paths. The function `errors` counts the
# estimates and the true paths that are left [without a partner](11_metrics.ipynb), which are *false* and *missed*.


# %%
def as_paths(p: Problem, fit: Fit) -> mpclib.Paths:
    delay_ns, azimuth_deg, elevation_deg = fit.mus.T[:3]
    return mpclib.Paths(delay_ns % 32, azimuth_deg % 360, elevation_deg, fit.alpha * p.scale).strongest_first()


# %%
def errors(truth: mpclib.Paths, p: Problem, fit: Fit) -> int:
    """The false paths plus the missed ones."""
    score = associate(truth, as_paths(p, fit), sounder)
    return score.false + score.missed


# %%
def record(paths: mpclib.Paths, model: str = "narrowband", seed: int = seed) -> np.ndarray:
    return mpclib.simulate(paths, sounder, model, seed=seed).response.reshape(75, 32)


three = mpclib.Paths.from_db([5.3, 10.6, 21.2], [101.0, 215.0, 320.0], [5.0, -12.0, 18.0], [-85.0, -95.0, -105.0])
basic = [add_path, drop_path]

# %%
plain = Problem(record(three), h, f, cell)
fit = rimax(plain, basic)[-1]
out.check("false and missed paths", errors(three, plain, fit), below=1, digits=0)
noise_db = fit.background[0] + 20 * np.log10(plain.scale)
out.agree("the estimated and the true noise power", noise_db, 10 * np.log10(sounder.noise_power), 0.3, "dB")

# %% [markdown]
# ## Splitting a path
#
# When two paths are very close, one estimate moves to their middle and absorbs nearly all of both. In the profile of
# the residual it leaves only a faint ring around itself, which may stay below the threshold.
#
# But the profile underrates a candidate beside a known path. It supposes that the known path stays put, whereas that
# path would move aside and give up some of its amplitude. So we try *probes* a quarter of a cell from each path, on
# either side along each axis. From each probe we remove all that the known paths could imitate, which is its projection
# on the rows of the Jacobian. Correlating what is left of the probe with the residual tells us what it would really
# gain.


# %% tags=["reused"]
def split_path(p: Problem, fit: Fit) -> Fit:
    """With a new path a quarter of a cell from a known one, where it promises the most."""
    offsets = np.diag(p.cell / 4)[:3]
    probes = np.concatenate([fit.mus + offset for offset in (*offsets, *-offsets)])
    Q, J = whiten(p, fit, responses(p, fit, probes)), jacobian(p, fit).view(float)
    Q = np.concatenate([Q, 1j * Q]).view(float)  # each probe with two phases
    Q -= np.linalg.lstsq(J @ J.T, J @ Q.T)[0].T @ J  # the part that the known paths cannot imitate
    gain = (Q @ whiten(p, fit, residual(p, fit)).view(float)) ** 2 / np.sum(Q**2, axis=1)
    return fit._replace(mus=np.vstack([fit.mus, probes[gain.argmax() % len(probes)]]))


# %% [markdown]
# We try it on twelve measurements of a faint pair, 0.3 ns apart.

# %%
pair = mpclib.Paths.from_db([10.0, 10.3], 100.0, 0.0, -113.0)
pairs = [Problem(record(pair, seed=seed + number), h, f, cell) for number in range(12)]
unsplit, split = ([rimax(p, moves)[-1] for p in pairs] for moves in (basic, [*basic, split_path]))
without, with_it = (sum(len(fit.mus) == 2 for fit in fits) for fits in (unsplit, split))
print(f"two paths are reported in {without} measurements without splitting, and in {with_it} with it")
out.check("pairs that splitting gains", with_it - without, above=2, digits=0)

# %% [markdown]
# We chose a pair at the edge of what the data can show. In a room many pairs are at that edge.
#
# ## Dense multipath in delay and angle
#
# The RiMAX of notebook 8 spreads the dense power evenly over all directions, so it takes the echoes of a rough wall for
# paths. Our program has no dense multipath yet, and makes the same mistake. Here is such a wall, as 2000 echoes round
# the azimuth 70°.

# %%
echoes = cluster_rays(
    70, 0, spread_deg=8, onset_ns=6, decay_ns=3, power=1e-10, rng=np.random.default_rng(seed), count=2000
)
wall = Problem(record(three) + mpclib.respond(echoes, sounder, "narrowband").reshape(75, 32), h, f, cell)
fooled = rimax(wall, basic, most=10)[-1]
out.check("false paths among the first ten", errors(three, wall, fooled), above=5, digits=0)

# %% [markdown]
# In notebook 8 we derived the covariance between the tones, $R_\mathrm{delay}$, by adding up the echoes' powers over
# delay. The covariance between the elements follows in the same way, by adding up over direction:
#
# $$
# R_\mathrm{angle} = \sum_u w(u) \, a(u) \, a(u)^\mathsf{H} , \qquad
# w(u) \propto e^{(u \cdot u_\mathrm{d} - 1) / \sigma_\mathrm{d}^2} .
# $$
#
# The sum runs over the unit vectors $u$ of our grid's directions. The weight $w$ is a bell on the sphere, round the
# direction $u_\mathrm{d}$ and with the spread $\sigma_\mathrm{d}$. A very large spread gives dense multipath from all
# sides. The vector $a(u)$ is a row of our matrix `A`. It includes the pattern and runs over all 75 elements, so there
# is one covariance for the three orientations together, and it knows that they receive the same echoes with different
# gains. The cosine of the elevation in the code allows for the grid being denser near the poles.


# %% tags=["reused"]
@lru_cache(8)
def in_angle(p: Problem, azimuth_deg: float, elevation_deg: float, spread_deg: float) -> tuple:
    """The eigenvalues and eigenvectors of the covariance between the elements."""
    closeness = direction(p.grid[:, 1], p.grid[:, 2]) @ direction(azimuth_deg, elevation_deg) - 1
    weight = np.exp(closeness / np.deg2rad(spread_deg) ** 2) * np.cos(np.deg2rad(p.grid[:, 2]))
    return np.linalg.eigh((p.A.T * weight / weight.sum()) @ p.A.conj())


# %% [markdown]
# If an echo's delay is independent of its direction, the covariance of all the samples is a Kronecker product, plus the
# noise:
#
# $$
# R = P_\mathrm{d} \, R_\mathrm{angle} \otimes R_\mathrm{delay} + \sigma^2 I .
# $$
#
# It has 2400 rows, but we never form it. The eigenvectors of a covariance matrix are the combinations of samples that
# are uncorrelated, and its eigenvalues are their powers. So we combine the elements by the eigenvectors of
# $R_\mathrm{angle}$, and the tones by those of $R_\mathrm{delay}$. White noise stays white under both. The results are
# all uncorrelated, and each has the power $P_\mathrm{d} \lambda_i \lambda'_j + \sigma^2$, where $\lambda_i$ and
# $\lambda'_j$ are eigenvalues of the two matrices. Dividing by the square root of that power completes the whitening.


# %% tags=["reused"]
def dense_whitener(
    p: Problem, noise_db: float, dense_db: float, onset_ns: float, decay_ns: float, *bell: float
) -> tuple:
    lag = p.f[:, None] - p.f
    over_tones, V = np.linalg.eigh(np.exp(-2j * np.pi * lag * onset_ns) / (1 + 2j * np.pi * lag * decay_ns))
    over_elements, U = in_angle(p, *bell)
    power = 10 ** (noise_db / 10) + 10 ** (dense_db / 10) * abs(np.outer(over_elements, over_tones))
    return lambda x: U.conj().T @ x, lambda x: x @ V.conj(), power


# %% [markdown]
# SciPy fits the seven numbers of the background: two powers, the onset, the decay time, two angles and the spread. We
# keep the decay time above one cell, and the spread above a fifth of a cell, since anything narrower is better
# described as a path.


# %% tags=["reused"]
def fit_dense(p: Problem, fit: Fit, steps: int) -> Fit:
    r, unit = residual(p, fit), np.array([0.2, 1, 0.2, 0.5, 2, 2, 1])  # changes of these sizes matter about equally
    low, high = [-150, -150, -np.inf, p.cell[0], -np.inf, -90, p.cell[1] / 5], [10, 10, np.inf, np.inf, np.inf, 90, 360]
    search = {"bounds": np.transpose([low / unit, high / unit]), "options": {"maxiter": steps, "eps": 1e-5}}
    best = minimize(lambda x: likelihood(p, r, tuple(x * unit)), fit.background / unit, tol=1e-6, **search)
    return fit._replace(background=tuple(best.x * unit))


# %% [markdown]
# The new move starts the dense multipath at the highest peak of the residual. It waits until new paths explain little,
# which we take to be when the weakest path has less than a third of the residual's energy. Exercise 3 shows why it
# should wait.


# %% tags=["reused"]
def add_dense(p: Problem, fit: Fit, share: float = 1 / 3) -> Fit | None:
    energy = np.sum(abs(fit.alpha[:, None, None] * p.h(fit.mus)) ** 2, axis=(1, 2))
    if len(fit.background) > 1 or energy.min() > share * np.sum(abs(residual(p, fit)) ** 2):
        return None
    (delay_ns, *angles), level_db = highest_peak(p, fit)[0][:3], fit.background[0]
    guess = level_db - 3, level_db - 3, delay_ns - 2 * p.cell[0], 3 * p.cell[0], *angles, p.cell[1]
    return fit_dense(p, fit._replace(background=guess), 30)


# %%
history = rimax(wall, [*basic, add_dense])
walled = history[-1]
print("the number of paths after each move:", *(len(fit.mus) for fit in history[1:]))
out.check("false and missed paths", errors(three, wall, walled), below=1, digits=0)

# %%
names = ["Onset (ns)", "Decay time (ns)", "Azimuth (deg)", "Elevation (deg)", "Spread (deg)"]
with out.checking("the wall"):
    out.table(pd.DataFrame({"": names, "True": [6.0, 3, 70, 0, 8], "Fitted": walled.background[2:]}), formats=".1f")
    out.agree("the fitted and the true wall", walled.background[2:], [6, 3, 70, 0, 8], within=1, unit="ns or deg")

# %% [markdown]
# Read the counts of paths. The program first takes some peaks of the wall for paths. Then comes a move that adds no
# path: the dense multipath has won. After that the false paths no longer pay their price, and `drop_path` removes them
# one by one. The three true paths are left, and the wall is described by a handful of numbers.
#
# ## Blocks of corrections
#
# Now let a cable bend while the array turns, so that the second orientation is off by 20° in phase, and the third by 5%
# in gain. No single amplitude then fits a path in all three, and the remnants come back as false paths.

# %%
bend = np.exp([0, 0.35j, 0.05]).repeat(25)[:, None]
bent = Problem(bend * record(three), h, f, cell)
out.check("false paths among the first ten", errors(three, bent, rimax(bent, basic, most=10)[-1]), above=5, digits=0)

# %% [markdown]
# The model, the objective and the Jacobian already allow for corrections, so the new move only has to switch some on. A
# *block* is a set of shapes that belong to one cause. Each shape is used twice: as it is for the gain, and times $j$
# for the phase.


# %% tags=["reused"]
def correct(p: Problem, fit: Fit, block: np.ndarray) -> Fit | None:
    """With the shapes (count, elements, tones) of one more block, whose corrections start at zero."""
    if any(np.array_equal(block[0], shape) for shape in fit.shapes):
        return None
    shapes = np.concatenate([fit.shapes, block, 1j * block])
    return fit._replace(shapes=shapes, c=np.append(fit.c, np.zeros(2 * len(block))))


# %% [markdown]
# We offer two blocks. The first has a shape for each orientation, which is 1 on its 25 elements and 0 elsewhere. The
# second allows a smooth frequency response, with six polynomials over the band. Our instrument does not need that one.

# %%
views = np.eye(3).repeat(25, axis=1)[:, :, None] * np.ones(32)
ripples = np.ones((75, 1)) * np.polynomial.legendre.legvander(2 * f, 6).T[1:, None, :]
blocks = [partial(correct, block=views), partial(correct, block=ripples)]

# %%
mended = rimax(bent, [*basic, *blocks])[-1]
g = np.exp(np.tensordot(mended.c, mended.shapes, 1))
print(f"{len(mended.c)} corrections are in use")
out.check("false and missed paths", errors(three, bent, mended), below=1, digits=0)
out.agree("g over its first entry, and the true error", g / g[0, 0], bend * np.ones(32), within=0.02)

# %% [markdown]
# The program takes the six corrections of the orientations, and leaves the other block alone. One block removes the
# remnants of *all* the paths, so it beats any single false path. We compared ratios, because the data cannot tell a
# gain that is common to all samples from stronger paths. [Notebook 16](16_calibration.ipynb) goes into that.
#
# ## Another response, the same program
#
# So far the simulation has used the paper's narrowband model. Real data do not: each tone has its own wavelength, and
# the wave from a near source is curved. Neither needs a change to the program. For a wide band, we put each tone's
# frequency into the steering vector.


# %%
def wideband(mus: np.ndarray) -> np.ndarray:
    lead_m = direction(mus[:, 1], mus[:, 2]) @ position_m.T
    return pattern_and_delay(mus) * np.exp(2j * np.pi * lead_m[:, :, None] * sounder.frequency_hz / 299_792_458)


# %% [markdown]
# A source at the distance $\ell$ is $\lVert \ell u - p \rVert$ away from the element at $p$. We write that as $\ell q$,
# so the element is nearer than the centre by $\ell (1 - q)$, and receives $1 / q$ times the amplitude. The path gets a
# fourth parameter, its *curvature* $1 / \ell$, which is zero for a plane wave. To avoid dividing by that zero, the code
# writes $\ell (1 - q)$ as $\ell (1 - q^2) / (1 + q)$, whose numerator is $2 \, p \cdot u - \lVert p \rVert^2 / \ell$.


# %%
def spherical(mus: np.ndarray) -> np.ndarray:
    plane_m, curvature = direction(mus[:, 1], mus[:, 2]) @ position_m.T, mus[:, 3:]
    twice_m = 2 * plane_m - curvature * np.sum(position_m**2, axis=1)  # the distance times 1 - q^2
    q = np.sqrt(1 - curvature * twice_m)[:, :, None]
    turns = twice_m[:, :, None] / (1 + q) * sounder.frequency_hz / 299_792_458
    return pattern_and_delay(mus) * np.exp(2j * np.pi * turns) / q


# %% [markdown]
# We simulate three sources at 0.5, 1 and 2 m, with the exact waves, and hand the program each response in turn.

# %%
near = replace(three, distance_m=np.array([0.5, 1.0, 2.0]))
y = record(near, "spherical")
problems = [Problem(y, h, f, cell), Problem(y, wideband, f, cell), Problem(y, spherical, f, np.append(cell, 1))]
fits = [rimax(p, basic)[-1] for p in problems]
counts = [len(fit.mus) for fit in fits]
out.table(pd.DataFrame({"Response": ["narrowband", "wideband", "spherical"], "Paths": counts}))

# %%
out.check("paths that the wideband response saves", counts[0] - counts[1], above=0, digits=0)
out.check("and the spherical one", counts[1] - counts[2], above=0, digits=0)
out.agree("the estimated and the true curvatures", fits[2].mus[:, 3], 1 / near.distance_m, within=0.2, unit="per metre")

# %% [markdown]
# None of these runs reached the limit of 30 paths. Each better response removes false paths, and with the exact
# response only the three true ones are left. On a large array, [notebook 15](15_beyond.ipynb) studies the wide band and
# [notebook 13](13_cylinders.ipynb) the near source.
#
# ## A piece of the room
#
# We take the twelve paths that arrive first in the room of the overview: the line of sight, and the reflections from
# the ceiling and the floor with their diffuse companions. They span 43 dB in gain, and all lie within 5.2 ns and 7° of
# azimuth. Our program has one amplitude for each path, so we leave out their cross amplitudes. We record them through
# the bent cable, and give the program all its moves.

# %%
room = room_paths(location=1, seed=seed)
first = room[np.argsort(room.delay_ns)[:12]]
piece = mpclib.Paths(first.delay_ns, first.azimuth_deg, first.elevation_deg, first.amplitude)
y = bend * record(piece)
in_room = Problem(y, h, f, cell)

# %%
history = rimax(in_room, [*basic, split_path, add_dense, *blocks])
ours = as_paths(in_room, history[-1])
measurement = mpclib.Measurement(y.reshape(sounder.shape), sounder)
theirs = mpclib.rimax(measurement, mpclib.Options(model="narrowband")).paths

# %%
lists = {"mpclib": theirs, "our program": ours, "truth": piece}
places = {name: (paths.delay_ns, paths.elevation_deg) for name, paths in lists.items()}
gains = {name: (paths.delay_ns, paths.gain_db) for name, paths in lists.items()}
left = Chart("Delay (ns)", "Elevation (deg)", "Where the paths are", points=places, legend="center right")
out.figure(draw(left, Chart("Delay (ns)", "Gain (dB)", "Their gains", points=gains, legend=None), height_in=3.2))

# %%
print(f"we find {len(ours)} paths, and mpclib finds {len(theirs)}")
out.check("ours that match a true path", associate(piece, ours, sounder).matched, above=9, digits=0)
out.check("ours that match one of mpclib's", associate(theirs, ours, sounder).matched, above=9, digits=0)
strongest = [np.array([one.delay_ns, one.azimuth_deg, one.elevation_deg]).T[:2] / cell for one in (ours, theirs)]
out.agree("our two strongest paths and mpclib's", *strongest, within=0.002, unit="cells")

# %% [markdown]
# (a) The line of sight is at 18°, the ceiling's cluster near 30°, and the floor's near −42°. The beam is 25° wide, so
# it is mainly the delays that tell the paths of one cluster apart. (b) The two programs agree closely on the paths that
# stand alone. They differ where several paths share a cell, as at 15.4 ns, where three true paths lie within 0.04 ns
# and 2°. Neither program can say how the power is divided there.
#
# Here is the size of what we have written. The cell also saves it as one file.

# %%
head = '"""RiMAX in plain NumPy and SciPy. Notebook 10 explains it, and writes this file."""\n\n'
program = head + "\n\n\n".join(reused_cells("10_program"))
write_bytes(out.figures / "rimax_program.py", (program + "\n").encode())
print(sum(bool(line.strip()) for line in program.splitlines()), "lines that are not blank")

# %% [markdown]
# The library minimises an objective of the same kind, by moves of the same kind. Most of its size goes into
# [speed](14_cost.ipynb): it never forms a whole response, adds many paths in a round, and refits only their neighbours.
# It also allows several modes and clusters of dense multipath, [cross amplitudes](03_sounder.ipynb), and more blocks.
# [A page of the manual](../docs/estimators.md) lists its prices and moves.
#
# ## How to debug your own estimator
#
# A wrong estimator seldom crashes. It returns a plausible list of paths. These three tests on simulated data find most
# faults, and say where to look.
#
# **1. Test the model without the search.** Put in the true parameters, fit only the amplitudes, and compare the
# residual with the noise. Make the data with other code than your own `h`, or a mistake will cancel itself. We plant a
# fault, an array that is 3% too large.


# %%
def at_truth(p: Problem, truth: mpclib.Paths) -> Fit:
    mus = np.column_stack([truth.delay_ns, truth.azimuth_deg, truth.elevation_deg])
    noise = (10 * np.log10(sounder.noise_power / p.scale**2),)
    return with_amplitudes(p, Fit(mus, np.zeros(len(mus)), noise, np.zeros((0, *p.y.shape)), np.zeros(0)))


# %%
def too_large(mus: np.ndarray) -> np.ndarray:
    lead_m = direction(mus[:, 1], mus[:, 2]) @ position_m.T
    return pattern_and_delay(mus) * np.exp(2j * np.pi * 1.03 * lead_m[:, :, None] / sounder.wavelength_m)


faulty = Problem(record(three), too_large, f, cell)
right, wrong = (np.mean(abs(whiten(p, fit := at_truth(p, three), residual(p, fit))) ** 2) for p in (plain, faulty))
out.check("the residual over the noise, with the right response", right, above=0.9, below=1.1)
out.check("and with the fault", wrong, above=1.5)

# %% [markdown]
# **2. Test the search against the truth.** If the model passes but the paths are wrong, go downhill from the true
# paths, and compare objectives. If that gives a lower one, the search has failed, and you need another move. If not,
# the data do not support the true paths, and no search can help. We ask this of the faint pairs that the basic moves
# reported as one path.

# %%
lost = [(p, fit) for p, fit in zip(pairs, unsplit, strict=True) if len(fit.mus) == 1]
failed = sum(objective(p, improve(p, at_truth(p, pair), 20)) < objective(p, fit) - 1 for p, fit in lost)
out.check(f"of {len(lost)} lost pairs, those that the search is to blame for", failed, above=2, digits=0)

# %% [markdown]
# For half of them the basic moves missed a better fit, which shows the need for splitting. The rest are lost in noise.
#
# **3. Test the residual.** After whitening, it must look like white noise. Its mean power proves nothing, because we
# fitted the background to make it 1. But its highest peak must be below the threshold, and this test works on real data
# too.

# %%
out.check("the wall as paths: peak over threshold", highest_peak(wall, fooled)[1] / wall.price, above=1, digits=0)
out.check("the wall as dense multipath", highest_peak(wall, walled)[1] / wall.price, below=1)

# %% [markdown]
# | Symptom | Likely cause |
# |---|---|
# | The objective rises in a step that you kept. | The step and the objective differ in whitening or priors. |
# | Even a heavily damped step fails. | A derivative has the wrong sign or unit. Compare it with a numerical one. |
# | The residual is noise, but the paths are mirrored. | The sign of an exponent differs from the instrument's. |
# | False paths crowd round the strongest one. | The response is slightly wrong, or the steps stop too early. |
# | False paths are scattered. | The threshold is too low, or the background is not modelled. |
# | Two huge paths nearly cancel. | They imitate a flaw of the response, and the amplitudes have no prior. |
#
# ## What we learnt
#
# - One objective decides between paths, dense multipath and errors of the instrument. Each must pay its price.
# - Steps downhill improve what is in the model, and moves change what is in it. A new ability is usually one more move.
# - What we know of the instrument is all in $h$, and the program does not change with it.
# - To find a fault, test the model, the search and the residual separately.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** Write a function that gives the error bars of a fit, and compare them with mpclib's for the three
# paths.
#
# <details><summary>Answer</summary>
#
# The rows of the Jacobian are already whitened, so the Fisher information is $2 \, \mathrm{Re}(J^\mathsf{H} J)$. Its
# first rows belong to the delays of all the paths, the next to their azimuths, and so on. With corrections you would
# have to add their prior, because the data alone leave a common gain open.
#
# ```python
# def error_bars(p, fit):
#     J = jacobian(p, fit).view(float)
#     return np.sqrt(np.linalg.inv(2 * J @ J.T).diagonal()[: fit.mus.size]).reshape(fit.mus.T.shape).T
#
#
# recording = mpclib.Measurement(record(three).reshape(sounder.shape), sounder)
# library = mpclib.rimax(recording, mpclib.Options(model="narrowband")).paths
# bars = error_bars(plain, rimax(plain, basic)[-1])
# out.agree("our error bars in azimuth over mpclib's, and 1", bars[:, 1] / library.azimuth_std_deg, 1, within=0.1)
# ```
#
# </details>

# %% [markdown]
# **Exercise 2.** The robot's phase drifts, so that each of the 15 columns of elements has a random error of about 5°.
# Write a block for that, and check that the three paths come back alone.
#
# <details><summary>Answer</summary>
#
# A column is five consecutive elements, so each shape is 1 on five rows of the data. Nothing else changes.
#
# ```python
# drift = np.exp(1j * np.random.default_rng(1).normal(0, np.deg2rad(5), 15)).repeat(5)[:, None]
# drifting = Problem(drift * record(three), h, f, cell)
# columns = np.eye(15).repeat(5, axis=1)[:, :, None] * np.ones(32)
# steady = rimax(drifting, [*basic, partial(correct, block=columns)])[-1]
# out.check("false and missed paths", errors(three, drifting, steady), below=1, digits=0)
# ```
#
# </details>

# %% [markdown]
# **Exercise 3.** The piece of the room has no dense multipath. Take the fit after its fourth move, and force
# `add_dense` on it with `share=np.inf`. Would the loop prefer that to the next path? What becomes of the paths that are
# still missing?
#
# <details><summary>Answer</summary>
#
# The missing paths of a cluster look like dense multipath, and one move describes several of them. So it lowers the
# objective far more than the next path does, and the loop would take it. Those paths are then judged against a
# background that is made of themselves, and the highest peak loses most of its height. The search may still recover
# them one by one, or it may stop too soon. That is why our program and mpclib collect paths first.
#
# ```python
# early = add_dense(in_room, history[4], share=np.inf)
# by_dense, by_path = (objective(in_room, history[4]) - objective(in_room, one) for one in (early, history[5]))
# out.check("its gain over that of the next path", by_dense / by_path, above=1.5)
# lost_db = 10 * np.log10(highest_peak(in_room, history[4])[1] / highest_peak(in_room, early)[1])
# out.check("the highest peak loses", lost_db, "dB", above=5, digits=0)
# ```
#
# </details>

# %%
out.check_answers()

# %% [markdown]
# Next: [how good is an estimate?](11_metrics.ipynb)
