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
# # 7. RiMAX
#
# **How can we move all the paths at once, and how sure is the result?**
#
# Imagine walking down a narrow valley that runs north-east, if you may only step due north or due east. You would cross
# from one slope to the other in tiny steps. That is how [SAGE](06_sage.ipynb) separates close paths. It would be much
# quicker to turn and walk along the valley.
#
# RiMAX, by [Richter (2005)](../docs/references.md), adds two ideas to SAGE. The first is to move all the paths at once,
# and it is the subject of this notebook. The second is a model for dense multipath, which has
# [the next notebook](08_dense.ipynb) to itself.

# %% tags=["parameters"]
output_dir = None
pdf = False
seed = 0

# %% tags=["reused"]
from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from mpclib.study.lesson import Lesson
from mpclib.study.reuse import reuse

# %%
out = Lesson("07_rimax", globals())

# %% [markdown]
# ## Moving all the paths at once
#
# We return to the row of eight elements, and to the pair with a gap of 0.4 cells on which SAGE was still creeping after
# 80 iterations. As before, we reuse the functions of the earlier notebooks, and start from CLEAN's estimate.

# %% tags=["reused"]
nb5, nb6 = reuse("05_clean"), reuse("06_sage")
a, fit_amplitudes = nb5.a, nb5.fit_amplitudes  # the steering vector of the row, and least squares
pair_deg, pair_alpha, pair_noise = nb5.pair_deg, nb5.pair_alpha, nb5.pair_noise

# %%
true_deg = pair_deg(gap_cells=0.4)
y_pair = nb5.measure(true_deg, pair_alpha, pair_noise, seed)
start, _ = nb5.clean(y_pair, pair_noise, a, nb5.row_peak, most=2)
print("true azimuths:", true_deg.round(1), " CLEAN's:", start[:, 0].round(1))

# %% [markdown]
# SAGE crept down a narrow valley in small stairs. To walk *along* the valley we must know which way it runs, and
# derivatives tell us that.
#
# Collect all the real unknowns in one vector $\vartheta$. Each path contributes three: its azimuth, and the real and
# imaginary parts of its amplitude. The model, by which we mean the sum of the paths
# $H \alpha = \sum_k \alpha_k h(\mu_k)$, is a complicated function of $\vartheta$. But any smooth function is nearly
# linear over a small step $\Delta\vartheta$. The model then changes by $J \Delta\vartheta$, where the *Jacobian* $J$ is
# a matrix with one column for each unknown, which holds the derivative of the model with respect to that unknown. One
# path adds $\alpha h(\phi)$ to the model. Its derivatives with respect to $\phi$, the real part of $\alpha$ and the
# imaginary part of $\alpha$ are the three columns
#
# $$
# \alpha \frac{\partial h}{\partial \phi} , \qquad h , \qquad j h .
# $$
#
# We compute the first of the three numerically, by nudging the parameter a little either way. That works for any
# response and for any number of parameters.


# %% tags=["reused"]
def jacobian(h: Callable, mus: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """For each path in turn, the derivatives by its parameters, by Re(alpha) and by Im(alpha), as columns."""
    columns = []
    for mu, alpha_k in zip(mus, alpha, strict=True):
        for nudge in 1e-5 * np.eye(len(mu)):
            columns.append(alpha_k * (h(mu + nudge) - h(mu - nudge)) / 2e-5)
        columns += [h(mu), 1j * h(mu)]
    return np.column_stack(columns)


# %% [markdown]
# After a step, the residual is about $r - J \Delta\vartheta$. Making that as small as possible is a *linear*
# least-squares problem. Its only unusual feature is that $r$ and $J$ are complex, while the step must be real. Writing
# out the cost for a real step gives
#
# $$
# \lVert r - J \Delta\vartheta \rVert^2 = \lVert r \rVert^2
# - 2 \Delta\vartheta^\mathsf{T} \mathrm{Re}(J^\mathsf{H} r)
# + \Delta\vartheta^\mathsf{T} \mathrm{Re}(J^\mathsf{H} J) \Delta\vartheta ,
# $$
#
# where $\mathsf{T}$ is the plain transpose. The real parts appear because a number plus its complex conjugate is twice
# its real part. The two cross terms are such a pair, and so are the entries of $J^\mathsf{H} J$ on either side of its
# diagonal. Setting the derivative of this quadratic to zero gives its minimum:
#
# $$
# \mathrm{Re}(J^\mathsf{H} J) \Delta\vartheta = \mathrm{Re}(J^\mathsf{H} r) .
# $$
#
# Its solution is the *Gauss-Newton* step. Each entry of the matrix on the left is the inner product of two columns of
# $J$. It is large if the two unknowns change the model in nearly the same way, so that a change of one can be mistaken
# for a change of the other. The entries that link different paths describe the valley, and they are exactly what SAGE
# ignores.
#
# The paper states the step with the second derivatives of the cost, as in Newton's method. Those are the sum of our
# matrix and a term that is proportional to the residual. Gauss-Newton leaves that term out, because it averages to zero
# once the residual is noise.
#
# Far from the minimum the model is not linear enough, and the step may overshoot. The remedy of
# [Levenberg (1944)](../docs/references.md) and [Marquardt (1963)](../docs/references.md) is to multiply the diagonal of
# the matrix by $1 + \kappa$. A large *damping* $\kappa$ gives a short and cautious step. We lower it after a step that
# reduces the cost. After a step that does not, we stay where we were and raise it.
#
# The step includes a change of the amplitudes. We discard that part, because least squares gives the best amplitudes
# for the new parameters exactly. The amplitudes' columns must be in $J$ even so. They tell the step that the amplitudes
# are going to follow, and without them it would run into the wall of the valley, as SAGE does. Exercise 1 tries it.


# %% tags=["reused"]
def refine(y: np.ndarray, h: Callable, mus: np.ndarray, iterations: int = 8) -> np.ndarray:
    """The parameters after so many Levenberg-Marquardt steps."""
    alpha, r = fit_amplitudes(y, h, mus)
    damping = 0.01
    for _ in range(iterations):
        J = jacobian(h, mus, alpha)
        matrix = (J.conj().T @ J).real
        step = np.linalg.solve(matrix + damping * np.diag(matrix.diagonal()), (J.conj().T @ r).real)
        new_mus = mus + step.reshape(len(mus), -1)[:, :-2]  # the last two of each row belong to the amplitude
        new_alpha, new_r = fit_amplitudes(y, h, new_mus)
        if np.linalg.norm(new_r) < np.linalg.norm(r):
            mus, alpha, r, damping = new_mus, new_alpha, new_r, damping / 10
        else:
            damping = damping * 10
    return mus


# %%
joint_deg = [abs(np.sort(refine(y_pair, a, start, i)[:, 0]) - true_deg).max() for i in range(16)]
sage_deg = nb6.sage_error_deg(0.4, iterations=40, seed=seed)
plt.semilogy(sage_deg, label="SAGE")
plt.semilogy(joint_deg, label="all paths at once")
plt.gca().set(xlabel="Iteration", ylabel="The larger azimuth error (deg)")
plt.legend()
plt.show()
out.check("error after 5 joint steps", joint_deg[5], "deg", below=0.1, digits=2)
out.check("error after 40 iterations of SAGE", sage_deg[40], "deg", above=0.5, digits=2)

# %% [markdown]
# From the same start and on the same data, a few joint steps reach the error that the noise sets. SAGE is still far
# from it after 40 iterations.
#
# ## Error bars from the same matrix
#
# How large is the error that the noise sets? Think of the cost near its minimum. If it rises steeply when we change an
# unknown, then the data pin that unknown down. If it is nearly flat, a little noise can move the minimum a long way.
#
# We already know how steeply it rises. At the minimum the linear term of our quadratic vanishes, so a step raises the
# negative log-likelihood $\mathcal{L} = \lVert r \rVert^2 / \sigma^2$ of notebook 5 by
# $\Delta\vartheta^\mathsf{T} \mathrm{Re}(J^\mathsf{H} J) \Delta\vartheta / \sigma^2$. The likelihood $e^{-\mathcal{L}}$
# is therefore a Gaussian bell around the best fit. In one dimension, a bell of variance $v$ is $e^{-x^2 / (2 v)}$, so
# $1 / v$ is *twice* the factor in front of $-x^2$ in the exponent. With several unknowns, the counterpart of $1 / v$ is
# the matrix
#
# $$
# \mathcal{F} = \frac{2}{\sigma^2} \mathrm{Re}(J^\mathsf{H} J) ,
# $$
#
# which is called the *Fisher information*. Its inverse predicts how the estimates would scatter if we repeated the
# measurement with fresh noise. The diagonal of $\mathcal{F}^{-1}$ holds the variance of each unknown, and the other
# entries hold their covariances, which are positive if two errors tend to have the same sign, and negative if they tend
# to have opposite signs.


# %% tags=["reused"]
def error_covariance(h: Callable, mus: np.ndarray, alpha: np.ndarray, noise_power: float) -> np.ndarray:
    """The inverse of the Fisher information, with rows and columns in the order of the Jacobian's columns."""
    J = jacobian(h, mus, alpha)
    return np.linalg.inv(2 * (J.conj().T @ J).real / noise_power)


# %% [markdown]
# That is a promise that we can test. We measure the pair 300 times, and refine each estimate from the true azimuths, so
# that only the noise moves it.


# %%
def scatter(noise_db: float) -> tuple[np.ndarray, np.ndarray]:
    """300 estimates of the two azimuths, and their predicted 2 x 2 covariance."""
    noise_power, true_mus = 10 ** (noise_db / 10), true_deg[:, None]
    draws = [nb5.measure(true_deg, pair_alpha, noise_power, seed + draw_number) for draw_number in range(300)]
    estimates = np.array([refine(y, a, true_mus, iterations=5)[:, 0] for y in draws])
    predicted = error_covariance(a, true_mus, pair_alpha, noise_power)
    return estimates, predicted[::3, ::3]  # every third unknown is an azimuth


# %%
def errors_of_a_pair(noise_db: float = -50.0) -> Figure:
    estimates, predicted = scatter(noise_db)
    turn = np.linspace(0, 2 * np.pi, 100)
    circle = np.sqrt(-2 * np.log(0.05)) * np.array([np.cos(turn), np.sin(turn)])  # holds 95% of a unit Gaussian
    plt.plot(*estimates.T, ".", markersize=3, label="estimates")
    plt.plot(*(true_deg[:, None] + np.linalg.cholesky(predicted) @ circle), "k--", label="predicted")
    plt.gca().set(xlabel="First azimuth (deg)", ylabel="Second azimuth (deg)", title=f"Noise at {noise_db:.0f} dB")
    return plt.legend().figure


out.slider(errors_of_a_pair, noise_db=(-60.0, -20.0, 5.0))

# %%
estimates, predicted = scatter(-50)
print("predicted standard deviations:", np.sqrt(predicted.diagonal()).round(3), "deg")
print("measured standard deviations: ", estimates.std(axis=0).round(3), "deg")
out.agree("measured over predicted, and 1", estimates.std(axis=0) / np.sqrt(predicted.diagonal()), 1, within=0.12)

# %% [markdown]
# Each dot is the estimate from one measurement. The ellipse comes from $\mathcal{F}^{-1}$ alone and should hold 95% of
# the dots. It has the size of the cloud, and also its tilt, which shows that the two azimuths tend to err in the same
# direction. In JupyterLab, move the slider to raise the noise, and watch the numbers on the axes. The cloud and the
# ellipse grow together, tenfold for every 20 dB. [Notebook 11](11_metrics.ipynb) returns to $\mathcal{F}^{-1}$ under
# its other name, the Cramér-Rao bound.
#
# ### Which paths should we believe?
#
# The same matrix gives a standard deviation, or *error bar*, for each amplitude. If that is nearly as large as the
# amplitude itself, the data are not sure that the path exists. RiMAX measures this by the *relative variance*,
# $\mathrm{var}(\lvert \hat\alpha \rvert) / \lvert \hat\alpha \rvert^2$, and drops a path for which it is too large.
# Picture $\hat\alpha$ as an arrow in the complex plane. A small error across the arrow only turns it, and an error
# along the arrow changes its length. So we take the variance in the direction of $\hat\alpha$.


# %% tags=["reused"]
def relative_variance(h: Callable, mus: np.ndarray, alpha: np.ndarray, noise_power: float) -> np.ndarray:
    """The variance of each path's magnitude, over its power."""
    covariance, size = error_covariance(h, mus, alpha, noise_power), mus.shape[1] + 2
    variances = []
    for k, alpha_k in enumerate(alpha):
        own = slice((k + 1) * size - 2, (k + 1) * size)  # the real and imaginary parts of this amplitude
        along = np.array([alpha_k.real, alpha_k.imag]) / abs(alpha_k)
        variances.append(along @ covariance[own, own] @ along)
    return np.array(variances) / abs(alpha) ** 2


# %%
wide, narrow = (relative_variance(a, pair_deg(gap)[:, None], pair_alpha, pair_noise).max() for gap in (0.4, 0.04))
out.check("relative variance with a gap of 0.4 cells", wide, below=0.001, digits=5)
out.check("relative variance with a gap of 0.04 cells", narrow, above=0.15, digits=2)

# %% [markdown]
# We use mpclib's limit of 0.15, at which the magnitude is $1 / \sqrt{0.15} \approx 2.6$ times its own standard
# deviation. Our pair passes easily. With a gap of 0.04 cells it would fail, because these data could not say how the
# power is divided between the two paths, and we would do better to report one.
#
# ## What we learnt
#
# - Gauss-Newton steps move all the paths together, and converge in a few iterations where SAGE creeps.
# - The matrix behind those steps is the Fisher information. Its inverse gives error bars, and shows which paths the
#   data do not support.
# - Nothing in `refine` or `error_covariance` is particular to the row. They serve any response $h(\mu)$, with any
#   number of parameters.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** Write a version of `refine` whose Jacobian has only the azimuths' columns. It may still solve for the
# amplitudes after each step, and it needs no damping. How far does it get with our pair in five steps?
#
# <details><summary>Answer</summary>
#
# It is still more than a degree off, where the full Jacobian has reached the noise. Each step finds the best azimuths
# for *frozen* amplitudes, and those are hardly different from the present ones.
#
# ```python
# angles = start.copy()
# for _ in range(5):
#     weights, left = fit_amplitudes(y_pair, a, angles)
#     columns = jacobian(a, angles, weights)[:, ::3]
#     angles += np.linalg.solve((columns.conj().T @ columns).real, (columns.conj().T @ left).real)[:, None]
# out.check("the error after five steps", abs(np.sort(angles[:, 0]) - true_deg).max(), "deg", above=1)
# ```
#
# </details>

# %% [markdown]
# **Exercise 2.** Write the exact Jacobian of one path on the planar array, and compare it with the numerical one. The
# phase at an element is $2 \pi \, p \cdot u$, and `nb5.position` holds the positions $p$ in wavelengths.
#
# <details><summary>Answer</summary>
#
# Each parameter appears only in a phase, so each derivative is the response times $j$ times the derivative of that
# phase. For the delay this is $-2 \pi (f - f_c)$. For an angle it is $2 \pi \, p \cdot \partial u$, times $\pi / 180$
# because we count in degrees.
#
# ```python
# mu = np.array([12.0, 85.0, 5.0])
# az, el = np.deg2rad(mu[1:])
# by_azimuth = [-np.sin(az) * np.cos(el), np.cos(az) * np.cos(el), 0]
# by_elevation = [-np.cos(az) * np.sin(el), -np.sin(az) * np.sin(el), np.cos(el)]
# slopes = [-nb5.f, *(np.deg2rad(nb5.position @ by_angle)[:, None] for by_angle in (by_azimuth, by_elevation))]
# exact = np.column_stack([(2j * np.pi * slope * nb5.h(mu).reshape(64, 32)).ravel() for slope in slopes])
# out.agree("exact and numerical", exact, jacobian(nb5.h, [mu], [1.0])[:, :3], within=1e-6)
# ```
#
# </details>

# %%
out.check_answers()

# %% [markdown]
# Next: [dense multipath](08_dense.ipynb), the second idea in RiMAX.
