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
# # 15. Limits of the model
#
# **Where does the paper's model break, and what repairs it?**
#
# Suppose that your model of the array is right to one part in a hundred, in amplitude. That sounds good. But a
# line-of-sight path can stand 80 dB above the noise once all the samples are summed. That is its signal-to-noise ratio
# (SNR). The hundredth that the model misses is only 40 dB weaker than the path. It still stands 40 dB above the noise.
# The paper's estimators know only one way to explain something that strong: they report more paths.
#
# So every flaw in the model comes back as false paths, and they gather around the strongest true ones. The curved wave
# of a near source was one such flaw, in [notebook 13](13_cylinders.ipynb). The paper names two more as future work, and
# we repaired both on a small array in [notebook 10](10_program.ipynb). In this notebook you will provoke them on arrays
# of the paper's sizes, first with five paths and then in the room:
#
# | The paper's model assumes | It fails with | The repair |
# |---|---|---|
# | the same steering vector at every tone | a wide band on a large array | the wideband model |
# | dense multipath (DMC) from all sides alike | a rough wall or a hedge | DMC in angle and delay |

# %% tags=["parameters"]
output_dir = None
pdf = False
seed = 0
squint_ghz = 2.0  # the bandwidth in the first scene
spread_deg = 12.0  # of the cluster of dense multipath

# %%
from dataclasses import replace

import numpy as np
from scipy.interpolate import BarycentricInterpolator

import mpclib
from mpclib import Estimate, Measurement, Options, Paths, Sounder
from mpclib.evaluation import associate
from mpclib.model.geometry import direction
from mpclib.model.paths import to_db
from mpclib.operators.synthesis import cluster_rays
from mpclib.scenes import room_scene
from mpclib.study.figures.charts import Chart, draw
from mpclib.study.lesson import Lesson

out = Lesson("15_beyond", globals())

# %% [markdown]
# All the scenes are simulated. So that nothing else is going on, each flaw is first tried on just five true paths and
# one orientation of the array. The elements are isotropic, and the array's broadside is at an azimuth of 90°. We use
# two sounders. The small one has 17 x 17 elements and 1 GHz, and the large one has 35 x 35 elements and 2 GHz.

# %%
five = Paths.from_db(
    delay_ns=[6.2, 11.7, 17.4, 24.9, 32.3],
    azimuth_deg=[52.0, 128.0, 75.0, 141.0, 96.0],
    elevation_deg=[14.0, -27.0, 6.0, 19.0, -8.0],
    gain_db=[-70, -77, -83, -88, -94],
)
small = mpclib.planar_sounder(17, 1.0, step_mhz=25, rotation_deg=[90])
large = mpclib.planar_sounder(35, squint_ghz, step_mhz=25, rotation_deg=[90])

# %% [markdown]
# Every experiment runs RiMAX twice: once under the paper's assumptions, and once without the assumption that fails. We
# allow at most 25 paths, because an estimator with the wrong model could go on for a long time. We also switch off
# mpclib's calibration from the data, and allow only the paper's model of DMC (`dmc="delay"`). mpclib's defaults would
# hide some of the damage.

# %%
as_in_paper = Options(model="narrowband", max_paths=25, calibrate=False, dmc="delay")


def compare(flaw: str, sounder: Sounder, estimates: dict[str, Estimate]) -> None:
    """Draws the broken and the repaired estimate, and checks that only the first has false paths."""
    charts = []
    for name, found in estimates.items():
        points = {"RiMAX": (found.paths.delay_ns, found.paths.gain_db), "truth": (five.delay_ns, five.gain_db)}
        charts.append(Chart("Delay (ns)", "Gain (dB)", f"With {name}", points=points, xlim=(0, 40), ylim=(-120, -60)))
    caption = f"{flaw}, and the repair. RiMAX on five simulated paths, with {' and with '.join(estimates)}."
    out.figure(draw(*charts), "beyond_" + flaw.lower().replace(" ", "_"), caption)
    broken, repaired = (associate(five, found.paths, sounder) for found in estimates.values())
    out.check("false paths before the repair, among at most 25", broken.false, above=2, digits=0)
    out.check("false and missed paths after it", repaired.false + repaired.missed, below=1, digits=0)


# %% [markdown]
# ## Beam squint
#
# A wave from the direction $u$ reaches the element at $p_n$ earlier than the centre of the array, by $p_n \cdot u / c$.
# At the frequency $f$, that is a phase of $2 \pi f \, p_n \cdot u / c$. The paper's *narrowband* model puts the centre
# frequency $f_c$ in place of $f$, so that one steering vector serves all the tones. It thereby drops the phase
#
# $$
# \psi_n(f) = 2 \pi (f - f_c) \, p_n \cdot u / c .
# $$
#
# This phase is zero at broadside, and elsewhere grows with the bandwidth times the size of the array. A beamformer that
# ignores it sees the wave come from a slightly different direction at each tone, which is called *beam squint*.
#
# How much of a path does the narrowband model miss? The true response is the narrowband one times $e^{j \psi}$. A
# least-squares fit therefore captures the share $\lvert \operatorname{mean} e^{j \psi} \rvert^2$ of its power, where
# the mean runs over all the elements and tones, and leaves the rest in the residual.


# %%
def squint_phase(sounder: Sounder, azimuth_deg: float, elevation_deg: float) -> np.ndarray:
    """psi in radians, with a row for each element and a column for each tone."""
    lead_s = sounder.position_m.reshape(-1, 3) @ direction(azimuth_deg, elevation_deg) / 299_792_458
    return 2 * np.pi * np.outer(lead_s, sounder.frequency_hz - sounder.centre_hz)


psi = squint_phase(large, 52.0, 14.0)  # of the strongest path
print(f"psi reaches {np.rad2deg(psi.max()):.0f} deg at a corner of the array and the edge of the band.")
print(f"The narrowband model misses {1 - abs(np.exp(1j * psi).mean()) ** 2:.1%} of this path's power.")


# %% [markdown]
# We record the five paths with their squint, and give them to RiMAX.

# %%
squinted = mpclib.simulate(five, large, "wideband", seed=seed)
broken = mpclib.rimax(squinted, as_in_paper)
repaired = mpclib.rimax(squinted, replace(as_in_paper, model="wideband"))
compare("Beam squint", large, {"the narrowband model": broken, "the wideband model": repaired})

# %% [markdown]
# (a) With the narrowband model, a column of false paths stands at the delay of each strong true one. They are not
# faint, since many are stronger than the weakest true path. The strongest path suffers too, because it is broken into
# pieces that each have the wrong gain. (b) With the wideband model the five paths come back alone.
#
# The paper suspects that its largest sounder is at the edge of the narrowband model. We can test that on our room, by
# recording it with the wideband model and asking each model for 30 paths.

# %%
room, thirty = room_scene(1, 35, 2.0), replace(as_in_paper, max_paths=30)
wide = mpclib.simulate(room.truth, room.measurement.sounder, "wideband", seed=seed)
broken, repaired = (mpclib.rimax(wide, replace(thirty, model=model)) for model in ("narrowband", "wideband"))
out.check("the NMSE of the narrowband model, minus the other's", broken.nmse_db - repaired.nmse_db, "dB", above=2)
false = associate(room.truth, broken.paths, wide.sounder).false
out.check("false paths with the narrowband model", false, above=2, digits=0)

# %% [markdown]
# Even among the 30 strongest paths, the narrowband model has false ones. So that sounder is already beyond it.
#
# ### What the repair costs
#
# The repair is simply to keep $f$ in the steering vector, as we did in [notebook 10](10_program.ipynb). But the
# response is then no longer the product of one vector over the elements and one over the tones, and that product is
# [what makes the estimators fast](14_cost.ipynb).
#
# Fortunately $e^{j \psi_n(f)}$ varies very smoothly across the band. So we compute it at only a few frequencies $f_l$,
# and pass a polynomial through those values. Lagrange's formula for that polynomial is
#
# $$
# e^{j \psi_n(f)} \approx \sum_l e^{j \psi_n(f_l)} \, \Lambda_l(f),
# \qquad \Lambda_l(f) = \prod_{i \ne l} \frac{f - f_i}{f_l - f_i} .
# $$
#
# Each $\Lambda_l$ is 1 at its own frequency $f_l$ and 0 at the others, so the sum is exact at all of them. In each
# term, the first factor depends only on the element and the second only on the tone. A wideband response is thus a sum
# of a few terms, each of which is again a vector over the elements times a vector over the tones. The $f_l$ are best
# placed at the *Chebyshev points*, which lie closer together towards the edges of the band, where a polynomial would
# otherwise stray.


# %%
def interpolation_error_db(terms: int) -> float:
    band = np.linspace(-1, 1, psi.shape[1])  # the tones, from the lower edge of the band to the upper
    points = np.cos(np.pi * (np.arange(terms) + 0.5) / terms)  # the Chebyshev points
    at_points = np.exp(1j * np.outer(points, psi[:, -1]))  # psi is proportional to the place in the band
    polynomial = BarycentricInterpolator(points, at_points)
    return to_db(np.mean(abs(polynomial(band).T - np.exp(1j * psi)) ** 2))


# %% [markdown]
# The paper suggests another way out: several fixed beams around the true direction, which together cover the squint. In
# its simplest form, we cut the band into equal parts, and give each part the steering vector of its own middle
# frequency. With two parts the largest $\psi$ is half as large as before, with three parts it is a third as large, and
# so on.

# %%
terms = np.arange(2, 11)
polynomial_db = np.array([interpolation_error_db(count) for count in terms])
beams_db = to_db([np.mean(abs(np.exp(1j * psi / count) - 1) ** 2) for count in terms])
lines = {"a polynomial": (terms, polynomial_db), "a fixed beam in each part of the band": (terms, beams_db)}
out.figure(draw(Chart("Number of terms, or of beams", "Error over the path's power (dB)", lines=lines, ylim=(-150, 0))))
out.check("the polynomial's error with six terms", polynomial_db[terms == 6][0], "dB", below=-90, digits=0)
out.check("that of six fixed beams", beams_db[terms == 6][0], "dB", above=-40, digits=0)

# %% [markdown]
# The error of the fixed beams falls by only 6 dB for each doubling of their number. That of the polynomial falls by
# some 20 dB with each term. The polynomial also needs no new unknown, since a path's direction already fixes its
# squint. That is how mpclib's wideband model works, and why it has no estimator with fixed beams.
# [Semper et al. (2023)](../docs/references.md) extend RiMAX to wide bands.
#
# ## Dense multipath from one side
#
# The paper's RiMAX takes the DMC to come equally from all directions. A rough wall or a hedge sends it from one side.
# We call such a patch of DMC a *cluster*. We simulate it as 10,000 faint echoes with random phases, round an azimuth of
# 100° and from a delay of 10 ns on, and add it to our five paths.

# %%
rng = np.random.default_rng(seed)
rays = cluster_rays(
    azimuth_deg=100, elevation_deg=0, spread_deg=spread_deg, onset_ns=10, decay_ns=5, power=10**-8.5, rng=rng
)
response = mpclib.simulate(five, small, "narrowband", seed=rng).response + mpclib.respond(rays, small, "narrowband")
measurement = Measurement(response, small)

# %% [markdown]
# In its own direction the cluster is far stronger than its average over all directions, which is all that the paper's
# RiMAX knows. So its random peaks stand out, and pass for paths.
#
# The repair is a covariance $R$ that depends on direction too, as in [Käske and Thomä (2015)](../docs/references.md).
# We built one in [notebook 10](10_program.ipynb), from the eigenvectors of a matrix with a row for each element. With
# thousands of elements that is too slow, so mpclib takes a short cut. In [beamspace](04_beamspace.ipynb), different
# cells collect mostly different echoes, whose phases are independent. If the cells are uncorrelated, the DFT can stand
# in for the eigenvectors.
#
# But each echo leaks into every cell, so are the cells really uncorrelated? Our echoes let us compute the correlation
# between neighbouring beams across the array.

# %%
row = small.position_m[0, :, 0] / small.wavelength_m
beams = np.fft.fft(np.exp(2j * np.pi * direction(rays.azimuth_deg, rays.elevation_deg) @ row.T))
beams = np.fft.fftshift(beams, axes=1)
between = beams.T @ beams.conj()  # the covariance, since the echoes are equally strong and independent
power = between.diagonal().real
correlation = abs(between.diagonal(1)) / np.sqrt(power[:-1] * power[1:])
inside = np.minimum(power[:-1], power[1:]) > power.max() / 10

# %%
out.check("the largest correlation within 10 dB of the strongest beam", correlation[inside].max(), below=0.3, digits=2)
out.check("the largest among the other beams", correlation[~inside].max(), above=0.8, digits=2)

# %% [markdown]
# Inside the cluster, where the false paths would arise, the beams are nearly uncorrelated. Far outside it they are
# strongly correlated, because they hold nothing but the same leakage. There the short cut gives away some sensitivity,
# as the local threshold of [notebook 8](08_dense.ipynb) did in delay.
#
# So the model is a mean power in each cell, with the same few parameters as in notebook 10, and a path is accepted only
# if it stands out from the mean power in its own cell. In mpclib, `dmc="angle-delay"` allows such clusters, and so does
# the default, `dmc="auto"`.

# %%
broken = mpclib.rimax(measurement, as_in_paper)
repaired = mpclib.rimax(measurement, replace(as_in_paper, dmc="angle-delay"))
compare("DMC from one side", small, {"DMC in delay": broken, "DMC in angle and delay": repaired})
cluster = repaired.clusters[0]  # the strongest
out.agree("the cluster's direction and the true one", [cluster.azimuth_deg, cluster.elevation_deg], [100, 0], 3, "deg")

# %% [markdown]
# (a) This time the false paths lie in the cluster, at other delays than the true ones. They describe only one random
# draw of it, and would all be different if the array moved by a few centimetres. (b) The repaired estimate leaves the
# cluster in the residual, and describes it by a few numbers. A random draw is lumpy, so with another `seed` some false
# paths can remain.
#
# Does this help in the room? Under a cap, the paths that are left out act as DMC, and they come in clusters too. We
# pool the 30 strongest paths at three locations. The ratio of the two errors is about 0.7. It differs by 0.1 or so from
# one computer to another, so the check prints it without decimals.

# %%
errors_deg = {"delay": [], "angle-delay": []}
for room in (room_scene(location, 17, 1.0) for location in (1, 2, 3)):
    for dmc, errors in errors_deg.items():
        found = mpclib.rimax(room.measurement, replace(thirty, dmc=dmc)).paths
        errors.extend(associate(room.truth, found, room.measurement.sounder).errors["angle_deg"])
ratio = np.median(errors_deg["angle-delay"]) / np.median(errors_deg["delay"])
out.check("the median angle error, over that with DMC in delay", ratio, above=0.4, below=1.1, digits=0)

# %% [markdown]
# It helps a little, since the estimator now knows from which side the missing paths disturb it. But the gain is far
# smaller than that of [lifting the cap](12_comparison.ipynb).
#
# ## What we learnt
#
# - At a high SNR, a small flaw in the model is a strong signal, and it comes back as false paths.
# - What can be known belongs in the response $h(\mu)$: each tone's frequency, and the curvature of a wavefront.
# - What is random belongs in the covariance, as DMC does.
# - Two signs give a flaw away without any ground truth: a residual above the noise, and bundles of paths at one delay.
# - If you do not know which response you need, `model="auto"` lets mpclib choose it from the data.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** Cut the bandwidth of the first scene from 2 GHz to 0.5 GHz. By how much does the power that the
# narrowband model misses fall? The strongest path has an SNR of about 90 dB. Is the model now good enough?
#
# <details><summary>Answer</summary>
#
# For small phases, the missed share $1 - \lvert \operatorname{mean} e^{j \psi} \rvert^2$ is about the mean of $\psi^2$.
# A quarter of the bandwidth gives a quarter of $\psi$, and so 12 dB less, or about -23 dB. What is missed still stands
# nearly 70 dB above the noise, and false paths would remain. Whether a model is good enough depends on the SNR, and not
# only on the bandwidth and the array.
#
# ```python
# narrow = mpclib.planar_sounder(35, 0.5, step_mhz=25, rotation_deg=[90])
# missed_db = [to_db(1 - abs(np.exp(1j * squint_phase(each, 52, 14)).mean()) ** 2) for each in (large, narrow)]
# out.check("the fall", missed_db[0] - missed_db[1], "dB", above=11.5, below=12.5)
# out.check("missed at 0.5 GHz", missed_db[1], "dB", above=-23.5, below=-22.5)
# out.check("the SNR", to_db(10**-7 * np.prod(narrow.shape) / narrow.noise_power), "dB", above=89, below=92)
# ```
#
# </details>

# %%
out.check_answers()

# %% [markdown]
# Next: [calibration](16_calibration.ipynb).
