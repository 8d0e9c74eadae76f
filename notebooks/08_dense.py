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
# # 8. Dense multipath
#
# **What if part of the channel is not paths at all?**
#
# Think of a handclap in a hall. After a few distinct echoes comes a wash of sound that dies away. It would be absurd to
# list the echoes in that wash one by one. You would describe it by when it starts, how loud it is, and how fast it
# fades. A radio channel has such a part too, the *dense multipath* (DMC, for dense multipath components).
#
# RiMAX estimates the distinct paths individually, and the dense multipath by its statistics. (The literature on RiMAX
# calls every distinct path *specular*, whether or not it obeys the law of mirrors.)

# %% tags=["parameters"]
output_dir = None
pdf = False
seed = 0
dense_db = -95.0  # the mean power of the dense multipath in one sample
decay_ns = 3.0  # the delay over which it fades by a factor of e

# %%
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.optimize import minimize

import mpclib
from mpclib.evaluation import associate
from mpclib.model.paths import to_db
from mpclib.study.figures.charts import Chart, draw, over_delay_and_azimuth
from mpclib.study.figures.diagrams import rimax_flow
from mpclib.study.lesson import Lesson
from mpclib.study.reuse import reuse

out = Lesson("08_dense", globals())

# %% [markdown]
# ## Two thousand echoes
#
# We use the small planar array of notebook 5, and the joint steps of notebook 7. The array has $N = 64$ elements and
# $F = 32$ tones, and `h` is its response.

# %%
nb5, nb7 = reuse("05_clean"), reuse("07_rimax")
sounder, h, f, cell = nb5.sounder, nb5.h, nb5.f, nb5.cell
N, F = len(nb5.position), len(f)
rng = np.random.default_rng(seed)

# %% [markdown]
# Let 2000 equally weak echoes arrive with random phases. The first come at 6 ns, and then they thin out exponentially.
# If they come from all sides, their phases change completely from one element to the next. Like the paper, we therefore
# treat the elements as independent, and draw new echoes for each.


# %%
def echoes(rng: np.random.Generator, count: int = 2000) -> np.ndarray:
    """The sum of so many echoes at each element, of shape (elements, tones)."""
    delay_ns = 6.0 + rng.exponential(decay_ns, (N, count, 1))
    turns = rng.uniform(size=(N, count, 1))  # the phases
    return np.sqrt(10 ** (dense_db / 10) / count) * np.exp(2j * np.pi * (turns - f * delay_ns)).sum(axis=1)


# %% [markdown]
# Each sample is a sum of many small independent terms, so by the central limit theorem it is complex Gaussian, like
# noise. We can test that. [Notebook 5](05_clean.ipynb) showed that such a number exceeds three times its mean power
# with the probability $e^{-3}$, or 5%. One draw on 64 elements is too little for such a test, so we take twenty, with
# fewer echoes in each.

# %%
dense = echoes(rng)
many = np.array([echoes(generator, count=200) for generator in rng.spawn(20)])
share = np.mean(abs(many) ** 2 > 3 * 10 ** (dense_db / 10))
out.check("samples above three times the mean power", 100 * share, "%", above=4.3, below=5.7)

# %% [markdown]
# The measurement gains a term, $y = H \alpha + y_\mathrm{d} + w$, where $y_\mathrm{d}$ is the dense multipath. Our
# scene has three specular paths, of which the last is late and faint.

# %%
truth = mpclib.Paths.from_db([5.3, 10.6, 26.2], [101.0, 62.0, 125.0], [5.0, -12.0, 18.0], [-80.0, -95.0, -122.0])
true_mus = nb5.parameters(truth)
y = mpclib.simulate(truth, sounder, "narrowband", seed=rng).response.ravel() + dense.ravel()

# %% [markdown]
# For the moment we work in one dimension, delay, and treat the 64 elements as 64 repetitions of the experiment. The
# power delay profile (PDP) is the power at each delay, averaged over the elements. We draw it for the measurement, and
# for the residual that is left when we subtract the three true paths, as only a simulation allows.

# %%
delays = np.arange(0, 32, 0.125)
B = np.exp(-2j * np.pi * np.outer(f, delays))  # the delay vectors, (tones, delays)


def pdp_db(r: np.ndarray) -> np.ndarray:
    """The power delay profile, in dB over the noise."""
    power = abs(r.reshape(N, F) @ B.conj()) ** 2 / F
    return to_db(power.mean(axis=0) / sounder.noise_power)


# %%
r_true = y - mpclib.respond(truth, sounder, "narrowband").ravel()
plt.plot(delays, pdp_db(y), label="the measurement")
plt.plot(delays, pdp_db(r_true), label="without the three paths")
plt.gca().set(xlabel="Delay (ns)", ylabel="PDP over the noise (dB)")
plt.legend()
plt.show()

# %% [markdown]
# The measurement's curve is dominated by the strongest path, at 5.3 ns, and its ripples are that path's sidelobes. The
# second path is the peak at 10.6 ns. The third does not show at all. A PDP averages the *powers* of the elements, so it
# lacks the processing gain that comes from adding their samples in phase.
#
# Without the paths, the profile jumps up at 6 ns and then falls along a straight line, which in decibels means an
# exponential decay. Measured rooms look much like this. The curve never quite comes down to the noise at 0 dB, because
# the dense multipath has sidelobes too.
#
# So we describe the dense multipath by three numbers: its onset $\tau_\mathrm{d}$, its decay time $T_\mathrm{d}$ and
# its total power $P_\mathrm{d}$. From the onset on, its power per unit of delay is
# $(P_\mathrm{d} / T_\mathrm{d}) e^{-(\tau - \tau_\mathrm{d}) / T_\mathrm{d}}$. One such exponential decay is called a
# *mode*. A room may need several modes, but our scene has only one.
#
# ### From the profile to a covariance matrix
#
# Dense multipath differs from white noise in one respect only: neighbouring tones are not independent. The *covariance
# matrix* $R$ records this. Its entry for the tones $f$ and $f'$ is the expected value $\mathrm{E}[r(f) r(f')^*]$, where
# $r = y_\mathrm{d} + w$ is what one element records besides the paths. For white noise alone, $R = \sigma^2 I$, with
# the identity matrix $I$.
#
# Write $y_\mathrm{d}$ as a sum of echoes, and multiply the product out. The terms from two different echoes have random
# phases and average to zero. What survives is each echo's power times $e^{-j 2\pi (f - f') \tau}$. Adding these up over
# the mode gives
#
# $$
# \mathrm{E}[y_\mathrm{d}(f) y_\mathrm{d}(f')^*]
# = \int_{\tau_\mathrm{d}}^\infty \frac{P_\mathrm{d}}{T_\mathrm{d}} e^{-(\tau - \tau_\mathrm{d}) / T_\mathrm{d}}
# e^{-j 2\pi (f - f') \tau} d\tau
# = \frac{P_\mathrm{d} e^{-j 2\pi (f - f') \tau_\mathrm{d}}}{1 + j 2\pi (f - f') T_\mathrm{d}} .
# $$
#
# With the noise power added on the diagonal, this is $R$, the $F \times F$ covariance of everything that is not a path.
# We call the dense multipath and the noise together the *background*.


# %%
def covariance(onset_ns: float, decay_ns: float, dense_db: float, noise_db: float) -> np.ndarray:
    lag = f[:, None] - f
    mode = np.exp(-2j * np.pi * lag * onset_ns) / (1 + 2j * np.pi * lag * decay_ns)
    return 10 ** (dense_db / 10) * mode + 10 ** (noise_db / 10) * np.eye(F)


# %% [markdown]
# The elements see independent draws with the same $R$. The covariance of all $N F$ samples then has $N$ copies of $R$
# along its diagonal and zeros elsewhere, which the paper writes as the Kronecker product $I \otimes R$. We never need
# that large matrix, only $R$ itself.
#
# Our echoes were made without this formula, so they can test it. If $r_n$ holds the tones of element $n$, the average
# $S = \frac{1}{N} \sum_n r_n r_n^\mathsf{H}$ is the *sample covariance*. We average over all our twenty draws.

# %%
rows = many.reshape(-1, F)
S = rows.T @ rows.conj() / len(rows)
out.agree("the echoes and the formula", S, covariance(6.0, decay_ns, dense_db, -np.inf), within=0.1)

# %% [markdown]
# ## Whitening
#
# Least squares was right because the noise was white. The background is not, but we can make it so. Take just two
# neighbouring tones, each with the power 1, and let $\gamma = \mathrm{E}[x_2 x_1^*]$ be their correlation. Once we have
# seen $x_1$, we expect $x_2$ to be $\gamma x_1$. Only the difference $x_2 - \gamma x_1$ is news. It is uncorrelated
# with $x_1$, and its power is $1 - \lvert \gamma \rvert^2$. So the two numbers
#
# $$
# x_1 \qquad \text{and} \qquad \frac{x_2 - \gamma x_1}{\sqrt{1 - \lvert \gamma \rvert^2}}
# $$
#
# are white noise of power 1. With more tones we go on in the same way: from each tone we subtract what the earlier ones
# predict, and scale the rest to the power 1. This is called *whitening*.
#
# A standard routine does all these steps at once. It factors the covariance as $R = L L^\mathsf{H}$, with a triangular
# matrix $L$, the *Cholesky factor*. The vector $L^{-1} r_n$ has the covariance $L^{-1} R (L^{-1})^\mathsf{H} = I$, so
# it is white.
#
# If we multiply both the data and the responses by $L^{-1}$, we are back at plain least squares in white noise of power
# 1, and everything that we have written so far works unchanged. You can think of $L^{-1}$ as a filter that turns down
# the delays at which the dense multipath is strong.


# %%
def whitened(y: np.ndarray, R: np.ndarray) -> tuple[np.ndarray, Callable]:
    """The whitened data, and the function that gives a whitened response."""
    inverse = np.linalg.inv(np.linalg.cholesky(R))

    def whiten(x: np.ndarray) -> np.ndarray:
        return (x.reshape(N, F) @ inverse.T).ravel()  # filters the tones of each element

    return whiten(y), lambda mu: whiten(h(mu))


# %%
true_background = np.array([6.0, decay_ns, dense_db, to_db(sounder.noise_power)])
R = covariance(*true_background)
white, _ = whitened(r_true, R)
flat_db = pdp_db(white) + to_db(sounder.noise_power)  # over the power 1
out.check("range of the PDP before whitening", np.ptp(pdp_db(r_true)), "dB", above=20)
out.check("its largest distance from 0 dB after whitening", abs(flat_db).max(), "dB", below=2)

# %% [markdown]
# The PDP of the whitened residual is flat, like that of white noise. The power profile of the whitened data, written in
# terms of the original data, is
#
# $$
# \frac{\lvert h(\mu)^\mathsf{H} R^{-1} r \rvert^2}{h(\mu)^\mathsf{H} R^{-1} h(\mu)} ,
# $$
#
# where $R^{-1}$ acts on the tones of each element. It is the signal-to-noise ratio (SNR) of a path against the
# background *at its own delay*, and we compare it with the threshold $\eta$ of notebook 5.

# %%
azimuths, elevations = np.arange(4, 180, 4.0), np.arange(-84, 90, 6.0)
threshold = nb5.threshold(N * F)


def snr_profile(r: np.ndarray, R: np.ndarray) -> np.ndarray:
    """Of shape (delays, azimuths, elevations)."""
    inverse = np.linalg.inv(R)
    numerator = N * F * nb5.profile((r.reshape(N, F) @ inverse.T).ravel(), delays, azimuths, elevations)
    denominator = N * np.sum(B.conj() * (inverse @ B), axis=0).real  # it depends on the delay alone
    return numerator / denominator[:, None, None]


# %% [markdown]
# Let us subtract the two strong paths, and look for the faint one with and without whitening.

# %%
r_faint = y - mpclib.respond(truth[:2], sounder, "narrowband").ravel()
white_R = sounder.noise_power * np.eye(F)
snrs = {"Against white noise": snr_profile(r_faint, white_R), "Whitened": snr_profile(r_faint, R)}
faint, scale = {"_faint": true_mus[2:]}, {"top_db": 35, "range_db": 35, "bar": "SNR (dB)"}
charts = [over_delay_and_azimuth(title, faint, (delays, azimuths, snr), **scale) for title, snr in snrs.items()]
out.figure(draw(*charts))

# %%
before_db, after_db = (to_db(snr.max(axis=(1, 2))) for snr in snrs.values())  # the highest peak at each delay
print(f"the threshold is {to_db(threshold):.1f} dB")
out.check("the faint path in (b)", after_db[abs(delays - 26.2) < 1].max(), "dB", above=20)
out.check("the highest peak before 20 ns in (a)", before_db[delays < 20].max(), "dB", above=30)
out.check("the highest peak before 20 ns in (b)", after_db[delays < 20].max(), "dB", below=12.2)

# %% [markdown]
# (a) Judged against white noise, the faint path (circled) is well above the threshold. But so are many peaks of the
# dense multipath, and they are higher, so a greedy search would report those first. (b) After whitening, those peaks
# are ordinary noise, and the faint path is the only one above the threshold.
#
# Note that whitening has not made the faint path any stronger. Its SNR has even fallen a little, because (a) ignored
# the dense multipath that leaks to its delay. What whitening changes is the *ranking*, by lowering the competitors.
#
# ## Fitting the covariance
#
# So far we have used the true $R$. To estimate it, we use maximum likelihood again. In notebook 5, the negative
# log-likelihood of one sample with the power $\sigma^2$ was $\lvert r \rvert^2 / \sigma^2 + \ln \sigma^2$, apart from a
# constant. We ignored the second term because $\sigma^2$ was known. If it is unknown, that term is essential. The first
# term alone would prefer an infinite power, against which any residual looks small. The second term grows with the
# power, and so prevents that. Setting the derivative to zero shows that the two balance at
# $\sigma^2 = \lvert r \rvert^2$, the power that was in fact observed.
#
# Whitening turns the tones into independent pieces of news, and each piece contributes those two terms, with its own
# power in place of $\sigma^2$. The first terms add up to the energy of the whitened residual. The second terms add up
# to the logarithm of the product of the powers. These powers are the squared diagonal entries of $L$, so their product
# is the determinant of $R$. (For our two tones it is $1 - \lvert \gamma \rvert^2$.) For all the elements together, the
# negative log-likelihood is
#
# $$
# \mathcal{L} = \sum_{n=1}^{N} \lVert L^{-1} r_n \rVert^2 + N \ln \det R .
# $$


# %%
def likelihood(r: np.ndarray, background: np.ndarray) -> float:
    """The negative log-likelihood of the residual, for an onset, a decay time, a dense power and a noise power."""
    L = np.linalg.cholesky(covariance(*background))
    return np.linalg.norm(np.linalg.solve(L, r.reshape(N, F).T)) ** 2 + N * np.log(abs(L.diagonal()) ** 2).sum()


# %% [markdown]
# There are only four unknowns, so a general-purpose minimiser will do. We read its start off the PDP, except for the
# decay time. For that we take a third of the unambiguous delay range, `window_ns`, which is far too long.


# %%
def first_guess(r: np.ndarray) -> np.ndarray:
    pdp = pdp_db(r) + to_db(sounder.noise_power)
    onset_ns = delays[pdp > pdp.max() - 10][0]  # where the PDP first comes within 10 dB of its peak
    return np.array([onset_ns, sounder.window_ns / 3, to_db(np.mean(abs(r) ** 2)), pdp.min()])


def fit_background(r: np.ndarray) -> np.ndarray:
    guess = first_guess(r)
    bounds = [(0, sounder.window_ns), (0.05, sounder.window_ns), *[(guess[2] - 60, guess[2] + 10)] * 2]
    return minimize(lambda background: likelihood(r, background) / N, guess, bounds=bounds, tol=1e-12).x


# %%
fitted = fit_background(r_true)
names = ["Onset (ns)", "Decay time (ns)", "Dense power (dB)", "Noise power (dB)"]
out.table(
    pd.DataFrame({"": names, "Start": first_guess(r_true), "Fitted": fitted, "True": true_background}), formats=".1f"
)
out.agree("the fitted and the true values", fitted, true_background, within=0.5, unit="ns or dB")

# %% [markdown]
# The fit finds all four numbers from the wrong start, and that includes the noise power. So RiMAX need not be told it.
#
# ## The algorithm
#
# To fit the paths we need $R$, and to fit $R$ we need the paths. So RiMAX alternates between the two.

# %%
out.figure(rimax_flow())

# %% [markdown]
# Both fits lower the same $\mathcal{L}$. The fit of $R$ starts afresh each time and could end in a poor local minimum,
# so we keep its result only if it is better than what we had. We also record $\mathcal{L}$ after each fit.


# %%
class State(NamedTuple):
    mus: np.ndarray  # the parameters, one row for each path
    alpha: np.ndarray  # the amplitudes
    r: np.ndarray  # the residual
    background: np.ndarray  # the four numbers that give R
    trace: tuple  # the negative log-likelihood after each fit so far

    @property
    def R(self) -> np.ndarray:
        return covariance(*self.background)


# %%
def alternate(y: np.ndarray, mus: np.ndarray, state: State) -> State:
    """Fits the paths, from the start `mus`, and R in turn."""
    for _ in range(2):
        y_white, h_white = whitened(y, state.R)
        mus = nb7.refine(y_white, h_white, mus)  # all the paths, for this R
        alpha, _ = nb5.fit_amplitudes(y_white, h_white, mus)
        r = y - np.column_stack([h(mu) for mu in mus]) @ alpha
        choices = [state.background, fit_background(r)]  # R, for these paths
        old, new = (likelihood(r, background) for background in choices)
        state = State(mus, alpha, r, choices[int(new < old)], (*state.trace, old, min(old, new)))
    return state


# %% [markdown]
# A path that looked convincing under the old $R$ may not under the new one. So we judge all the paths again, by their
# SNR after whitening and by the relative variance of [notebook 7](07_rimax.ipynb). As long as any path fails either
# test, we drop the least certain one.


# %%
def prune(y: np.ndarray, state: State) -> State:
    while len(state.mus) > 1:
        _, h_white = whitened(y, state.R)
        snrs = abs(state.alpha) ** 2 * [np.linalg.norm(h_white(mu)) ** 2 for mu in state.mus]
        doubt = nb7.relative_variance(h_white, state.mus, state.alpha, noise_power=1)
        if snrs.min() > threshold and doubt.max() < 0.15:
            break
        state = alternate(y, np.delete(state.mus, doubt.argmax(), axis=0), state)
    return state


# %% [markdown]
# The loop calls these two functions in each round. It starts with no paths, and with a white $R$ that holds all the
# power of the measurement. To keep it short, it ends as soon as `prune` has dropped a path.


# %%
def rimax(y: np.ndarray, most: int = 7) -> list[State]:
    """The state at the start and after each round. The last one is the estimate."""
    white = np.array([0, 1, -np.inf, to_db(np.mean(abs(y) ** 2))])
    states = [state := State(np.zeros((0, 3)), np.zeros(0), y, white, (likelihood(y, white),))]
    while len(state.mus) < most and (snr := snr_profile(state.r, state.R)).max() > threshold:
        t, az, el = np.unravel_index(snr.argmax(), snr.shape)
        mus = np.array([*state.mus, (delays[t], azimuths[az], elevations[el])])
        states.append(state := prune(y, alternate(y, mus, state)))
        if len(state.mus) < len(mus):
            break
    return states


# %%
states = rimax(y)
mus, alpha, r, background, trace = states[-1]
print(f"RiMAX finds {len(mus)} paths")
out.agree("their parameters and the ground truth", mus / cell, true_mus / cell, within=0.1, unit="cells")
print("L after each round, above its last value:", np.round(np.array(trace[::4]) - trace[-1], -1))
out.check("the largest rise in one fit", np.diff(trace).max(), below=1e-6)

# %% [markdown]
# Each round fits the paths and $R$ twice, and no fit raises $\mathcal{L}$. The next two cells animate the rounds.


# %%
def frame(title: str, r: np.ndarray, R: np.ndarray) -> list[Chart]:
    model_db = to_db(np.sum(B.conj() * (R @ B), axis=0).real / F / sounder.noise_power)  # the PDP that R predicts
    pdps = {"residual": (delays, pdp_db(r))}, {"model, from $R$": (delays, model_db)}
    best_db = to_db(snr_profile(r, R).max(axis=(1, 2)))
    search = {"best direction": (delays, best_db)}, {"threshold": ([0, 32], [to_db(threshold)] * 2)}
    return [
        Chart("Delay (ns)", "PDP over the noise (dB)", title, *pdps, ylim=(-5, 55), legend="upper right"),
        Chart("Delay (ns)", "SNR (dB)", "The whitened search", *search, ylim=(0, 40), legend="upper right"),
    ]


# %%
frames = [frame("The start, with a white $R$", y, states[0].R)]
for count in range(1, len(states)):
    frames.append(frame(f"Round {count}: subtract path {count}", states[count].r, states[count - 1].R))
    frames.append(frame(f"Round {count}: fit $R$ again", states[count].r, states[count].R))
out.animation("rimax", frames, seconds=2)

# %% [markdown]
# ![RiMAX subtracts a path and refits the dense multipath, three times over](../figures/rimax.gif)
#
# Panel (a) shows the PDP of the residual, and the PDP that the fitted $R$ predicts. Panel (b) shows what the search
# sees: the SNR after whitening, in the best direction at each delay. At the start the model is flat and much too high,
# but the strongest path stands out even so. With each path that is subtracted, the model comes closer to the dense
# multipath, and the weaker paths stand out more clearly. After the third round no peak is above the threshold, although
# the residual is still far above the noise. RiMAX has explained that residual as dense multipath.
#
# We fitted $R$ after every new path, which is the simplest schedule. It has a risk: paths that have not yet been found
# are counted as dense multipath, and raise the level that they must then exceed. With three paths no harm is done, but
# in a crowded channel it is better to collect paths first. [Notebook 10](10_program.ipynb) does so, and its exercise 3
# shows why.
#
# ## SAGE on the same data
#
# Is a covariance matrix worth the trouble? There is a much simpler guard against dense multipath. The PDP of the
# residual says how strong the background is at each delay, so we can divide the power profile by the PDP, in place of
# the noise power. A path adds up in phase over the elements, so it still stands out, by a factor of up to $N$. This is
# the *local threshold*, which mpclib's CLEAN and SAGE use by default (`local_noise=True`).

# %%
local_db = to_db(nb5.profile(r_faint, delays, azimuths, elevations).max(axis=(1, 2)) / sounder.noise_power)
local_db -= pdp_db(r_faint)
out.check("the faint path, over the PDP at its delay", local_db[abs(delays - 26.2) < 1].max(), "dB", above=12.2)
out.check("the highest peak before 20 ns", local_db[delays < 20].max(), "dB", below=12.2)

# %% [markdown]
# Like whitening, the guard puts the faint path above the threshold, and the dense multipath below it. To compare the
# methods properly, we give the library's SAGE and RiMAX the same ten draws of the echoes and the noise. We stop each at
# 20 paths.

# %%
capped = mpclib.Options(model="narrowband", dmc="delay", max_paths=20)  # "delay" is the model that we have built
methods = {
    "SAGE, white noise": lambda data: mpclib.sage(data, replace(capped, local_noise=False)),
    "SAGE, local threshold": lambda data: mpclib.sage(data, capped),
    "RiMAX": lambda data: mpclib.rimax(data, capped),
}
draws = [mpclib.simulate(truth, sounder, "narrowband", seed=rng).response for _ in range(10)]
draws = [mpclib.Measurement(one + echoes(rng, 500).reshape(one.shape), sounder) for one in draws]

# %%
rows = {}
for name, method in methods.items():
    estimates = [method(data).paths for data in draws]
    scores = [associate(truth, paths, sounder) for paths in estimates]
    first_ps = 1e3 * np.array([paths.delay_ns[0] - truth.delay_ns[0] for paths in estimates])
    faint_found = sum(2 in one.truth_index for one in scores)
    rows[name] = faint_found, sum(one.false for one in scores), np.sqrt(np.mean(first_ps**2))
columns = ["Method", "Draws with the faint path found", "False paths", "Error of the first path's delay (ps, rms)"]
out.table(pd.DataFrame([(name, *row) for name, row in rows.items()], columns=columns), formats=".1f")

# %%
unguarded, guarded, modelled = rows.values()
out.check("false paths that the local threshold prevents", unguarded[1] - guarded[1], above=30, digits=0)
out.check("further draws in which RiMAX finds the faint path", modelled[0] - guarded[0], above=4, digits=0)
out.check("false paths of RiMAX", modelled[1], below=2, digits=0)
out.check("the guarded SAGE's error over RiMAX's", guarded[2] / modelled[2], above=1.5)

# %% [markdown]
# The false paths are totals over the ten draws, so against white noise SAGE reports several in each. The local
# threshold cures that, but it usually loses the faint path. The PDP at that delay is raised by the sidelobes of the
# dense multipath and by the path itself, so in our own test above, the path passed the threshold by only 3 dB. The
# library asks for more, because a PDP is only a noisy estimate of the background. Whitening removes those sidelobes,
# and puts the same path 10 dB above the threshold.
#
# Moreover, the guard only decides which peaks to accept. SAGE still places each path by plain least squares, so the
# first path, just before the onset, is disturbed by the dense multipath behind it. RiMAX *fits* with the whitened data
# too, and places that path several times more precisely.
#
# ## Where RiMAX fails
#
# We assumed that the dense multipath comes from all sides. If it all comes from one rough wall, the model still spreads
# its power evenly over all directions. Towards the wall it therefore expects too little, and takes the excess for
# paths. The paper leaves a model in both angle and delay as future work. [Notebook 10](10_program.ipynb) shows this
# failure, and builds that model.
#
# ## What we learnt
#
# - Dense multipath is described by a covariance matrix with a few parameters, and not by a list of paths.
# - Whitening judges each peak against the background at its own delay. That keeps the peaks of the dense multipath from
#   being reported as paths.
# - The paths and the covariance are fitted in turn, and both fits lower one likelihood.
# - A local threshold also avoids the false paths, but the covariance finds fainter paths and places them better.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** Add a second mode to the background: a copy of the echoes that is 12 ns later and 6 dB weaker. Write a
# fit with two modes. How would you start the second mode, and how would you decide whether it is needed?
#
# <details><summary>Answer</summary>
#
# Covariances of independent signals add. Fit one mode first, and start the second where the PDP most exceeds what the
# first predicts. Keep it if it lowers $\mathcal{L}$ by clearly more than chance would, say by the threshold $\eta$.
# Here it gains hundreds. One mode after another can be added in this way, until the next one gains too little.
#
# ```python
# r_two = r_true + (0.5 * echoes(np.random.default_rng(1)) * np.exp(-2j * np.pi * f * 12)).ravel()
# S, one = r_two.reshape(N, F).T @ r_two.reshape(N, F).conj() / N, fit_background(r_two)
#
#
# def with_two_modes(x):
#     both = covariance(*x[:4]) + covariance(*x[4:], -np.inf)
#     return np.trace(np.linalg.solve(both, S)).real + np.linalg.slogdet(both).logabsdet  # L / N, written with S
#
#
# predicted = np.sum(B.conj() * (covariance(*one) @ B), axis=0).real
# onset_ns = delays[np.argmax(pdp_db(r_two) - to_db(predicted))]
# bounds = [(0, 32), (0.05, 32), (-140, -80), (-140, -80), (0, 32), (0.05, 32), (-140, -80)]
# best = minimize(with_two_modes, [*one, onset_ns, 1.0, one[2] - 10], bounds=bounds)
# out.agree("the two onsets", best.x[[0, 4]], [6, 18], within=0.3, unit="ns")
# out.check("the fall of L", likelihood(r_two, one) - N * best.fun, above=200, digits=0)
# ```
#
# </details>

# %%
out.check_answers()

# %% [markdown]
# Next: [three orientations](09_multi_fov.ipynb), which tell the front of the array from its back.
