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
# # 7. RiMAX
#
# **What if part of the channel is not paths at all?**
#
# Think again of a handclap in a hall. After a few distinct echoes comes a reverberation that dies away. It would be
# absurd to list the reverberation's echoes one by one. You describe it by when it starts, how loud it is, and how fast
# it fades.
#
# Radio channels reverberate too. That part is called *dense multipath*: [diffuse rays](02_channel.ipynb) too many and
# too weak for the sounder to separate. [SAGE](06_sage.ipynb) mistook it for paths. Richter's RiMAX estimates the
# distinct, or *specular*, paths one by one, and the dense part by its statistics. It also moves all the paths at once.
# We take the two ideas in turn.

# %% tags=["parameters"]
output_dir = None
pdf = False
seed = 0
dense_db = -95.0  # the mean power of the dense multipath in one sample
decay_ns = 3.0  # the time in which it fades by a factor of e

# %%
import numpy as np
import pandas as pd
from scipy.optimize import minimize

import mpclib
from mpclib.evaluation import associate
from mpclib.model.geometry import direction
from mpclib.model.paths import to_db
from mpclib.model.synthesis import cluster_rays, dense_multipath
from mpclib.plots.charts import Chart, draw
from mpclib.study.outputs import Outputs

out = Outputs(output_dir, pdf)
rng = np.random.default_rng(seed)

# %% [markdown]
# ## A scene with reverberation
#
# The sounder is the small one of the last two notebooks. This time we keep a signature as a matrix, of $N$ elements by
# $F$ tones, because the two axes will be treated differently.

# %%
sounder = mpclib.planar_sounder(8, 1.0, step_mhz=31.25, spacing_mm=5.0, rotation_deg=[90])
p = sounder.position_m.reshape(-1, 3) / sounder.wavelength_m
f = (sounder.frequency_hz - sounder.centre_hz) / 1e9
cell = np.array([sounder.delay_resolution_ns, sounder.beamwidth_deg, sounder.beamwidth_deg])
N, F = len(p), len(f)


def h(mu: np.ndarray) -> np.ndarray:
    return np.outer(np.exp(2j * np.pi * p @ direction(mu[1], mu[2])), np.exp(-2j * np.pi * f * mu[0]))


def places(paths: mpclib.Paths) -> np.ndarray:
    return np.column_stack([paths.delay_ns, paths.azimuth_deg, paths.elevation_deg])


# %% [markdown]
# There are three paths. The last is late and faint: weaker than the ripples of the dense multipath, which starts at
# 6 ns.

# %%
truth = mpclib.Paths.from_db([5.3, 10.6, 26.2], [101.0, 62.0, 125.0], [5.0, -12.0, 18.0], [-80.0, -95.0, -122.0])
dense = dense_multipath(sounder, 6.0, decay_ns, 10 ** (dense_db / 10), rng)
measurement = mpclib.Measurement(mpclib.simulate(truth, sounder, "narrowband", seed=rng).response + dense, sounder)
y = measurement.response.reshape(N, F)

# %% [markdown]
# ## Describing the dense part
#
# The model gains a term: $y = H \alpha + d + w$, with the paths' signatures in the columns of $H$, the dense multipath
# $d$, and the noise $w$. As a sum of very many small echoes, $d$ is Gaussian, so its covariance says all there is to
# say.
#
# Let the echoes begin at the delay $\tau_d$, fade with the time constant $T_d$, and have the total power $P_d$. Their
# power per unit of delay is then $(P_d / T_d) \, e^{-(\tau - \tau_d) / T_d}$ from $\tau_d$ on. One such shape is called
# a *mode*. Different echoes have independent phases, so in the correlation between two tones only each echo's product
# with itself survives:
#
# $$
# \mathrm{E}[d(f) \, d(f')^*]
# = \int_{\tau_d}^\infty \frac{P_d}{T_d} \, e^{-(\tau - \tau_d) / T_d} \, e^{-j 2\pi (f - f') \tau} \, d\tau
# = \frac{P_d \, e^{-j 2\pi (f - f') \tau_d}}{1 + j 2\pi (f - f') T_d} .
# $$
#
# Add the noise power $\sigma^2$ on the diagonal, and we have the $F \times F$ covariance $R$ of everything that is not
# a path. It depends on $f - f'$ alone, which makes it a *Toeplitz* matrix. Like the paper, we assume that the echoes
# come from all sides, and treat the elements as independent draws with the same $R$.


# %%
def covariance(onset_ns: float, decay_ns: float, dense_db: float, noise_db: float) -> np.ndarray:
    lag = f[:, None] - f
    mode = np.exp(-2j * np.pi * lag * onset_ns) / (1 + 2j * np.pi * lag * decay_ns)
    return 10 ** (dense_db / 10) * mode + 10 ** (noise_db / 10) * np.eye(F)


true_mode = np.array([6.0, decay_ns, dense_db, to_db(sounder.noise_power)])

# %% [markdown]
# ## Fitting it
#
# Suppose that the paths are known and subtracted, and let $r_n$ be the residual at element $n$. The negative logarithm
# of its Gaussian likelihood is, apart from a constant,
#
# $$ L = \sum_{n=1}^{N} r_n^H R^{-1} r_n + N \ln \det R . $$
#
# The first term wants $R$ large, so that the residual is unsurprising. The second charges for that. They balance where
# $R$ matches the residual's actual covariance. With four unknowns, a general-purpose minimiser will do.

# %%
delays = np.arange(0, 32, 0.25)
spectral = np.exp(-2j * np.pi * np.outer(f, delays))  # (tones, delays)


def delay_profile_db(r: np.ndarray) -> np.ndarray:
    return to_db((abs(r @ spectral.conj()) ** 2).mean(axis=0) / F)


def fit_dense(r: np.ndarray) -> np.ndarray:
    """The most likely (onset, decay, power, noise)."""
    sample = r.T @ r.conj() / N

    def cost(mode: np.ndarray) -> float:  # L / N
        R = covariance(*mode)
        return np.trace(np.linalg.solve(R, sample)).real + np.linalg.slogdet(R)[1]

    level_db = delay_profile_db(r)
    guess = [delays[level_db.argmax()] - 1, 2.0, to_db(np.mean(abs(r) ** 2)), level_db.min()]
    return minimize(cost, guess, method="L-BFGS-B", bounds=[(0, 32), (0.05, 32), (-160, -60), (-130, -60)]).x


# %%
r = y - mpclib.respond(truth, sounder, "narrowband").reshape(N, F)  # for now, with a friend's help
R = covariance(*fit_dense(r))
expected_db = to_db(np.einsum("ft,fg,gt->t", spectral.conj(), R, spectral).real / F)
lines = {"the measurement": (delays, delay_profile_db(y)), "without the paths": (delays, delay_profile_db(r))}
out.figure(
    draw(Chart("Delay (ns)", "Power at one element (dB)", "", lines, {"the fitted mode": (delays, expected_db)}))
)

# %% [markdown]
# In decibels an exponential decay is a straight line. It starts at the onset, and ends in a floor of noise and
# of its own sidelobes. Four numbers describe all that well. The third path does not show at all, because this profile
# averages the elements' powers, and so has none of the array's gain.
#
# ## Using it: whitening
#
# Now turn round: suppose that $R$ is known, and look for paths. Factor it as $R = C C^H$. Then
# $r^H R^{-1} r = \| C^{-1} r \|^2$, so after multiplying both the data and the signatures by $C^{-1}$ we are back at
# plain least squares in white noise of power 1. This is *whitening*. It turns down the delays where the reverberation
# is loud. The power profile becomes
#
# $$ \frac{| h(\mu)^H R^{-1} r |^2}{h(\mu)^H R^{-1} h(\mu)} , $$
#
# with $R^{-1}$ acting on each element's tones. It is a path's signal-to-noise ratio against the disturbance *at its own
# delay*.

# %%
azimuths, elevations = np.arange(4, 180, 4.0), np.arange(-84, 90, 6.0)
spatial = np.exp(2j * np.pi * direction(azimuths[:, None], elevations) @ p.T)
threshold = np.log(N * F) + 9  # as in CLEAN


def snr_map(r: np.ndarray, R: np.ndarray) -> np.ndarray:
    """Of shape (azimuths, elevations, delays)."""
    weighted = np.linalg.solve(R, spectral)
    return abs(spatial.conj() @ r @ weighted.conj()) ** 2 / (N * np.vecdot(spectral, weighted, axis=0).real)


# %%
r = y - mpclib.respond(truth[:2], sounder, "narrowband").reshape(N, F)  # the faint path is still in it
maps = {"Against white noise": snr_map(r, sounder.noise_power * np.eye(F)), "Whitened": snr_map(r, R)}
charts = [
    Chart(
        "Delay (ns)",
        "Azimuth (deg)",
        title,
        image=(delays, azimuths, to_db(snr.max(axis=1).T)),
        points={"_the faint path": places(truth)[2, :2]},
        top_db=35,
        range_db=35,
        bar="SNR (dB)",
    )
    for title, snr in maps.items()
]
out.figure(draw(*charts))
print(f"a peak is believed above {to_db(threshold):.0f} dB")
assert maps["Whitened"][..., delays < 20].max() < threshold

# %% [markdown]
# (a) Judged against white noise, the whole reverberation is far above the threshold, and outshines the faint path
# (circled). (b) After whitening it is ordinary noise, and the faint path is the only peak. So one step both removes the
# ghosts and uncovers a real path.
#
# ## Moving all the paths at once
#
# SAGE crept down a narrow valley by stairs. To go along the valley we need to know its direction, and derivatives tell
# us. Collect all the real unknowns, five for each path, in a vector $\vartheta$. For a small step $\Delta$ the model
# $H \alpha$ changes by $J \Delta$, where the *Jacobian* $J$ holds its derivatives. They are simple: every parameter of
# $h$ sits in an exponent, so differentiating just multiplies by the slope of the phase.


# %%
def derivatives(mu: np.ndarray, alpha: complex) -> list[np.ndarray]:
    """Of alpha h(mu), by delay, azimuth, elevation, and the real and imaginary parts of alpha."""
    by_azimuth = np.cos(np.deg2rad(mu[2])) * direction(mu[1] + 90, 0)  # du / d(azimuth), per radian
    by_elevation = direction(mu[1], mu[2] + 90)
    slopes = [-f, np.deg2rad(p @ by_azimuth)[:, None], np.deg2rad(p @ by_elevation)[:, None]]
    return [2j * np.pi * slope * alpha * h(mu) for slope in slopes] + [h(mu), 1j * h(mu)]


mu = places(truth)[0]
for exact, nudge in zip(derivatives(mu, 1.0), 1e-5 * np.eye(3), strict=False):
    assert np.allclose(exact, (h(mu + nudge) - h(mu - nudge)) / 2e-5, atol=1e-6)

# %% [markdown]
# With $J$ and $r$ whitened, the best step minimises $\| r - J \Delta \|^2$, which is linear least squares:
#
# $$ \mathrm{Re}(J^H J) \, \Delta = \mathrm{Re}(J^H r) . $$
#
# This is the *Gauss-Newton* step. The entries of $J^H J$ that link two paths are what SAGE ignores. Far from the
# minimum the step may overshoot, so Levenberg and Marquardt's method enlarges the diagonal by a share, the *damping*,
# which shortens it. The damping falls after a step that lowers the cost, and rises after one that does not.


# %%
def refine(y: np.ndarray, mus: np.ndarray, R: np.ndarray, steps: int = 8) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The places, the amplitudes, and Re(J^H J)."""
    inverse_root = np.linalg.inv(np.linalg.cholesky(R))

    def whiten(x: np.ndarray) -> np.ndarray:
        return (x @ inverse_root.T).ravel()

    def fit(mus: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        H = np.column_stack([whiten(h(mu)) for mu in mus])
        alpha = np.linalg.lstsq(H, whiten(y))[0]
        return alpha, whiten(y) - H @ alpha

    (alpha, r), damping = fit(mus), 0.01
    for _ in range(steps):
        J = np.column_stack([whiten(d) for mu, a in zip(mus, alpha, strict=True) for d in derivatives(mu, a)])
        normal = (J.conj().T @ J).real
        step = np.linalg.solve(normal + damping * np.diag(np.diag(normal)), (J.conj().T @ r).real)
        trial = mus + step.reshape(-1, 5)[:, :3]
        if np.linalg.norm(fit(trial)[1]) < np.linalg.norm(r):
            mus, (alpha, r), damping = trial, fit(trial), damping / 10
        else:
            damping *= 10
    return mus, alpha, normal


# %% [markdown]
# Try it on the pair that SAGE had not separated after 50 sweeps: 0.4 of a cell apart, in white noise, from CLEAN's
# start.

# %%
pair = mpclib.Paths.from_db(12.0, [85.0, 85.0 + 0.4 * cell[1]], 0.0, [-80.0, -82.0], [0.0, 60.0])
seen = mpclib.simulate(pair, sounder, "narrowband", seed=seed)
start = places(mpclib.clean(seen, mpclib.Options(model="narrowband", paths_per_round=1, max_paths=2)).paths)

white, counts = sounder.noise_power * np.eye(F), np.arange(1, 9)
trail = [start] + [refine(seen.response.reshape(N, F), start, white, steps)[0] for steps in counts]
error_deg = [abs(np.sort(mus[:, 1]) - pair.azimuth_deg).max() for mus in trail]
out.figure(draw(Chart("Step", "The larger azimuth error (deg)", lines={"_RiMAX": ([0, *counts], error_deg)}, log="y")))
assert error_deg[-1] < 0.2

# %% [markdown]
# A handful of steps reach the error that the noise sets.
#
# ## The algorithm
#
# Each half needs the other's answer, so RiMAX alternates: the paths for a fixed $R$, then $R$ for fixed paths. Both
# lower the same $L$. A new path is admitted only if it stands out from the *whitened* residual, which is how RiMAX
# picks the number of paths. We begin with white noise for $R$: fitted to the raw data, the dense part would try to
# explain the strongest path.


# %%
def rimax(y: np.ndarray, most: int = 10) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The places, the amplitudes, the mode, and Re(J^H J)."""
    mus, r, R = np.zeros((0, 3)), y, np.mean(abs(y) ** 2) * np.eye(F)
    while len(mus) < most and (snr := snr_map(r, R)).max() > threshold:
        a, e, t = np.unravel_index(snr.argmax(), snr.shape)
        mus = np.vstack([mus, [delays[t], azimuths[a], elevations[e]]])  # a new path, as in CLEAN
        for _ in range(3):
            mus, alpha, normal = refine(y, mus, R)  # all the paths, for this R
            r = y - sum(a * h(mu) for a, mu in zip(alpha, mus, strict=True))
            mode = fit_dense(r)  # R, for these paths
            R = covariance(*mode)
    return mus, alpha, mode, normal


mus, alpha, mode, normal = rimax(y)
names = ["Onset (ns)", "Decay (ns)", "Dense power (dB)", "Noise (dB)"]
out.table(pd.DataFrame({"": names, "True": true_mode, "Fitted": mode}), formats=".1f")
print(len(mus), "paths")

# %% [markdown]
# ## Error bars for free
#
# The matrix that gave the step also says how sharply the cost rises round its minimum. $2 \, \mathrm{Re}(J^H J)$ is the
# *Fisher information*, and its inverse is the covariance that the estimates would have over many draws of the noise and
# the dense multipath. [Notebook 9](09_metrics.ipynb) tests that promise; here is one draw.

# %%
std = np.sqrt(np.diag(np.linalg.inv(2 * normal))).reshape(-1, 5)[:, :3]
nearest = abs(mus[:, :1] - truth.delay_ns).argmin(axis=1)
error = mus - places(truth)[nearest]
columns = {"Path at (ns)": mus[:, 0], "Delay error (ps)": 1e3 * error[:, 0], "Predicted (ps)": 1e3 * std[:, 0]}
columns |= {"Azimuth error (deg)": error[:, 1], "Predicted (deg)": std[:, 1]}
out.table(pd.DataFrame(columns), formats={name: ".2f" if "deg" in name else ".1f" for name in columns})
assert (abs(error) < 4 * std).all()

# %% [markdown]
# The errors are about as large as the predicted standard deviations. The same matrix gives the variance of each
# amplitude, and a path whose amplitude is hardly larger than its own error bar is dropped: that is the *relative
# variance* rule of the [next notebook](08_multi_fov.ipynb).
#
# The library's RiMAX may use several modes, and finds its candidates in its own way. It must still arrive at the same
# paths, to well within their error bars, and at the same reverberation.

# %%
theirs = mpclib.rimax(measurement, mpclib.Options(model="narrowband"))
order = np.argsort(-abs(alpha))
assert len(theirs.paths) == len(mus)
assert (abs(places(theirs.paths) - mus[order]) < 0.5 * std[order]).all()
assert np.allclose(theirs.paths.azimuth_std_deg, std[order, 1], rtol=0.2)
main = max(theirs.modes, key=lambda one: one.power)
assert np.allclose([main.onset_ns, main.decay_ns, to_db(main.power)], mode[:3], rtol=0, atol=0.3)

# %% [markdown]
# ## Breaking it
#
# We assumed that the reverberation comes from all sides. Let it all come from one rough wall instead, with the same
# power and the same delay profile.

# %%
wall = cluster_rays(70.0, 0.0, 6.0, 6.0, decay_ns, 10 ** (dense_db / 10), rng, count=2000)
response = mpclib.simulate(truth, sounder, "narrowband", seed=rng).response + mpclib.respond(
    wall, sounder, "narrowband"
)
one_sided = mpclib.rimax(mpclib.Measurement(response, sounder), mpclib.Options(model="narrowband", max_paths=30))
charts = [
    Chart(
        "Delay (ns)",
        "Azimuth (deg)",
        title,
        points={"RiMAX": places(estimate.paths)[:, :2].T, "truth": places(truth)[:, :2].T},
        xlim=(0, 32),
        ylim=(30, 150),
        legend="lower right",
    )
    for title, estimate in [("Reverberation from all sides", theirs), ("From one side", one_sided)]
]
out.figure(draw(*charts))
assert associate(truth, one_sided.paths, sounder).false >= 3

# %% [markdown]
# (b) The ghosts are back. The model spreads the dense power evenly over all directions, so towards the wall it expects
# too little, and takes the excess for paths. The paper leaves a model in both angle and delay as future work;
# [notebook 13](13_beyond.ipynb) supplies one.
#
# ## What we learnt
#
# - Dense multipath is described by a covariance with a few parameters, not by a list.
# - Whitening judges each candidate against the disturbance at its own delay. That prevents ghosts, and uncovers late,
#   weak paths.
# - Gauss-Newton steps move all the paths together, converge where SAGE creeps, and give error bars.
#
# ## Things to try
#
# 1. Set `decay_ns = 8`. The reverberation now reaches the faint path: what happens to it?
# 2. Set `dense_db = -105`. Which error bars shrink, and which stay?
# 3. In `rimax`, delete the line that updates `R`. Which path is lost, and why are there no ghosts?
#
# Next: [three views](08_multi_fov.ipynb), and the loop that runs these methods on a whole room.
