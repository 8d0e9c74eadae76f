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
# # 4. Beamspace
#
# **How do paths become peaks, and what limits resolution?**
#
# In the raw measurement every path is in every sample, and the samples look like noise. But we
# [have seen](03_sounder.ipynb) that each path is a sinusoid along three axes: across, up and frequency. A Fourier
# transform turns sinusoids into peaks. The transformed measurement is called *beamspace*, because each of its cells is
# what a beam pointed one way would hear at one delay.
#
# If reading off its peaks were enough, this study would end here. We shall see exactly why it is not.

# %% tags=["parameters"]
output_dir = None
pdf = False
seed = 0
separation = 0.7  # of two paths, in resolution cells
weak_db = -30.0  # a weak path, against a strong one

# %%
import numpy as np
import pandas as pd
from scipy.signal import find_peaks, windows

import mpclib
from mpclib.model.beamspace import from_beamspace, power_profile, to_beamspace
from mpclib.model.paths import to_db
from mpclib.plots.charts import Chart, draw
from mpclib.scenes import room_paths
from mpclib.study.outputs import Outputs

out = Outputs(output_dir, pdf)

# %% [markdown]
# ## One axis
#
# Take one row of $N_x$ elements, $d$ apart. A wave from the local azimuth $\phi$ and elevation $\theta$ gives element
# $n$ the phase $e^{j 2\pi n \nu_0}$, with the *spatial frequency*
#
# $$ \nu_0 = \frac{d}{\lambda} \sin\phi \cos\theta \quad \text{cycles per element,} $$
#
# where $\lambda = c / f_c$ is the wavelength. To listen in the direction $\nu$, undo the phases that a wave from there
# would have, and average. If the guess is right, all terms line up. If not, they point all ways and mostly cancel. The
# sum is geometric:
#
# $$
# \left| \frac{1}{N_x} \sum_n e^{-j 2\pi n (\nu - \nu_0)} \right|
# = \left| \frac{\sin \pi N_x (\nu - \nu_0)}{N_x \sin \pi (\nu - \nu_0)} \right| .
# $$
#
# This is the *Dirichlet kernel*. It first reaches zero at $\nu - \nu_0 = 1 / N_x$, a distance that we call one
# *resolution cell*.

# %%
n = np.arange(-8, 9)  # 17 elements, counted from the middle
cells = np.arange(-850, 851) / 100  # directions to listen in, in cells of 1 / 17


def wave(cell: float) -> np.ndarray:
    return np.exp(2j * np.pi * n * cell / len(n))


def listen(y: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The power heard in each direction, in dB."""
    return to_db(abs(np.exp(-2j * np.pi * np.outer(cells, n) / len(n)) @ y / len(n)) ** 2 + 1e-20)


dirichlet = np.sinc(cells) / np.sinc(cells / len(n))  # sinc(x) = sin(pi x) / (pi x)
assert np.allclose(10 ** (listen(wave(0), cells) / 20), abs(dirichlet))

# %% [markdown]
# (The paper prints the numerator's sinc alone, which is the limit for many elements.) The discrete Fourier transform
# (DFT) listens only at whole cells. That is called *critical sampling*: $N_x$ numbers in, $N_x$ numbers out. Compare a
# path that happens to sit on a cell with one halfway between two.

# %%
whole = np.arange(-8, 9)
charts = [
    Chart(
        "Direction (cells)",
        "Power (dB)",
        title,
        lines={"all directions": (cells, listen(wave(cell), cells))},
        points={"the DFT": (whole, listen(wave(cell), whole).clip(-40))},
        ylim=(-41, 3),
        legend="upper left",
    )
    for cell, title in [(0.0, "On a cell"), (0.5, "Between two cells")]
]
out.figure(draw(*charts))
print(f"highest sidelobe: {listen(wave(0), cells)[abs(cells) > 1].max():.0f} dB")
print(f"loss between two cells: {-listen(wave(0.5), whole).max():.1f} dB")

# %% [markdown]
# The curve is the same in both: a *main lobe*, and *sidelobes* that start 13 dB down and fade slowly. (a) On a cell,
# the DFT samples the curve at its top and at its zeros (drawn at the bottom edge), and the path looks perfectly clean.
# (b) Between cells it misses the top, and *leaks* into every other cell. Real paths are never on a cell. Listening
# between the cells too is called *oversampling*. It finds the top again, but it only draws the same curve with more
# points: the lobe gets no narrower.
#
# ## What a peak cannot show
#
# Two experiments. First, two equal paths less than a cell apart, with three different phases between them. Second, a
# weak path a comfortable 4.5 cells from a strong one. For that we also try the classical cure for sidelobes, a *taper*
# that fades out the ends of the array.

# %%
pairs = {
    f"{phase}°": listen(wave(-separation / 2) + np.exp(1j * np.deg2rad(phase)) * wave(separation / 2), cells)
    for phase in (0, 90, 180)
}
unequal = wave(0) + 10 ** (weak_db / 20) * wave(4.5)
taper = windows.chebwin(len(n), at=60)
out.figure(
    draw(
        Chart(
            "Direction (cells)",
            "Power (dB)",
            "Two close paths, three phases",
            lines={name: (cells, power) for name, power in pairs.items()},
            points={"truth": ([-separation / 2, separation / 2], [0, 0])},
            xlim=(-3, 3),
            ylim=(-25, 8),
            legend="upper left",
        ),
        Chart(
            "Direction (cells)",
            "Power (dB)",
            "A weak path and a strong one",
            lines={
                "as measured": (cells, listen(unequal, cells)),
                "tapered": (cells, listen(unequal * taper / taper.mean(), cells)),
            },
            points={"truth": ([0, 4.5], [0, weak_db])},
            ylim=(-65, 12),
            legend="upper left",
        ),
        height_in=3.0,
    )
)
if separation <= 0.7:
    assert [len(find_peaks(pairs[phase], height=pairs[phase].max() - 6)[0]) for phase in ("0°", "180°")] == [1, 2]

# %% [markdown]
# (a) The same two paths give one peak between them, or two peaks that are too far apart, as their phases happen to
# fall. No peak is where a path is. (b) The weak path is lost among the strong one's sidelobes. The taper uncovers it,
# but the main lobe becomes twice as wide, which makes problem (a) worse.
#
# The way out is to notice that sidelobes are not noise. Once we know a path, we know its sidelobes *exactly*, and can
# subtract them. That idea is [CLEAN](05_clean.ipynb), and it solves (b). [SAGE](06_sage.ipynb) solves (a).
#
# ## Three axes
#
# The same happens along the $N_y$ elements of a column, with the spatial frequency $(d / \lambda) \sin\theta$, and
# along the $F$ tones, where one cell is $1 / W$ of delay. A signature is a product of three sinusoids, so its transform
# is a product of three Dirichlet kernels, and beamspace is a three-dimensional DFT. Only the sign differs: a delay
# makes the phase *fall* with frequency, so that axis takes the inverse transform.


# %%
def beamspace(y: np.ndarray) -> np.ndarray:
    """From one view (across, up, tones) to (beams across, beams up, delays), with boresight in the middle."""
    beams = np.fft.fft2(y, axes=(0, 1), norm="forward")
    return np.fft.fftshift(np.fft.ifft(beams, axis=2), axes=(0, 1))


sounder = mpclib.paper_sounder(35, 1.0)
room = room_paths(location=1, seed=seed)
measurement = mpclib.simulate(room, sounder, "narrowband", seed=seed)
y = measurement.response[1]  # the view that faces the transmitter
cube = beamspace(y)

assert np.allclose(cube, to_beamspace(y), atol=1e-15)
assert np.allclose(from_beamspace(cube), y, atol=1e-15)  # nothing is lost

# %% [markdown]
# Here is the simulated room, before and after, through the view that faces azimuth 210°. We show one row of elements,
# and the beamspace averaged over its vertical beams.

# %%
tones_mhz = (sounder.frequency_hz - sounder.centre_hz) / 1e6
beams, delays_ns = np.arange(35) - 17, np.arange(100) * sounder.delay_resolution_ns
raw_db, beam_db = to_db(abs(y[:, 17]) ** 2), to_db((abs(cube) ** 2).mean(axis=1))
out.figure(
    draw(
        Chart(
            "Frequency from the centre (MHz)", "Element", "As recorded", image=(tones_mhz, beams, raw_db.T), range_db=20
        ),
        Chart("Delay (ns)", "Beam across (cells)", "In beamspace", image=(delays_ns, beams, beam_db.T)),
        height_in=2.9,
    )
)

# %% [markdown]
# (a) shows only that something interferes. In (b) the direct path is the brightest spot, and the reflections follow it.
# Each strong path draws a cross: those are its sidelobes along the two axes.
#
# How large is a cell? In delay, $1 / W$. In angle, at boresight, about $\lambda / (N_x d)$ radians: the *beamwidth*. It
# widens away from boresight, where $\sin\phi$ changes more slowly.

# %%
rows = [
    {
        "Array": f"{size} x {size}",
        "Bandwidth (GHz)": bandwidth_ghz,
        "Beamwidth (deg)": one.beamwidth_deg,
        "Delay cell (ns)": one.delay_resolution_ns,
        "Cells in one view": np.prod(one.shape[1:]),
    }
    for size, bandwidth_ghz in mpclib.PAPER_SOUNDERS
    for one in [mpclib.planar_sounder(size, bandwidth_ghz)]
]
out.table(pd.DataFrame(rows), formats=".1f")

# %% [markdown]
# ## From cells to angles: the power profile
#
# The DFT knows nothing of the element's pattern, or of other views, and its axes are not angles. The general way to
# listen for a path at $\mu = (\tau, \phi, \theta)$ is to correlate with its whole signature:
#
# $$ P(\mu) = \frac{| h(\mu)^H y |^2}{\| h(\mu) \|^2} , $$
#
# where $^H$ is the conjugate transpose. This is the *matched filter*, and $P$ is the paper's three-dimensional *power
# profile*. Its two- and one-dimensional profiles are averages of $P$ over the other axes. For one view of isotropic
# elements it is the oversampled beamspace with its axes relabelled. mpclib computes it with FFTs; we check its highest
# point against the formula.

# %%
profile = power_profile(measurement)
a, e, t = np.unravel_index(profile.power.argmax(), profile.power.shape)
top = mpclib.Paths(profile.delay_ns[t], profile.azimuth_deg[a], profile.elevation_deg[e], amplitude=1)
h = mpclib.respond(top, sounder, "narrowband")
assert np.isclose(abs(np.vdot(h, measurement.response)) ** 2 / np.vdot(h, h).real, profile.power.max(), rtol=1e-3)

strong = room[:25].folded(sounder.frequency_hz)
out.figure(
    draw(
        Chart(
            "Delay (ns)",
            "Azimuth (deg)",
            image=(profile.delay_ns, profile.azimuth_deg, to_db(profile.over("delay", "azimuth"))),
            points={"the 25 strongest paths": (strong.delay_ns, strong.azimuth_deg)},
            range_db=50,
            legend="lower right",
        ),
        height_in=3.3,
    )
)

# %% [markdown]
# With all three views, the profile covers the full circle. The strong paths sit on peaks, but not every peak is a path:
# the direct path, at 14 ns, casts a mirror image for each view, at other azimuths. And hundreds of weaker paths are
# under the haze.
#
# ## Beamspace is sparse
#
# The transform loses nothing, but it gathers the power into few cells. The paper suggests using that to save work: keep
# only the cells within some threshold of the strongest. For its room, with the 35 x 35 array and 1 GHz, it reports that
# a threshold of 60 dB keeps 4.5% of the 122,500 cells and 99.7% of the power. Here is our simulated room.

# %%
thresholds_db = np.arange(10, 81)


def sparsity(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each threshold, the share of the cells that is kept and the share of the power that is lost, in percent."""
    power = abs(to_beamspace(y).ravel()) ** 2
    kept = power >= power.max() * 10 ** (-thresholds_db[:, None] / 10)
    return 100 * kept.mean(axis=1), 100 * (~kept @ power) / power.sum()


views = {
    f"view at {rho:.0f}°": sparsity(one) for rho, one in zip(sounder.rotation_deg, measurement.response, strict=True)
}
out.figure(
    draw(
        *(
            Chart(
                "Threshold below the strongest cell (dB)",
                label,
                lines={name: (thresholds_db, shares[which]) for name, shares in views.items()},
                points={"the paper": ([60], [reported])},
                log="y",
                ylim=(1e-3, 100),
            )
            for which, label, reported in [(0, "Cells kept (%)", 4.5), (1, "Power lost (%)", 0.3)]
        )
    ),
    "beamspace_sparsity",
    "The share of beamspace cells within a threshold of the strongest, and the share of the power outside them. "
    "Simulated room, location 1, 35 x 35 elements, 1 GHz. The circles are the values in the paper's text.",
)
for name, (kept, lost) in views.items():
    (at,) = np.flatnonzero(thresholds_db == 60)
    print(f"{name}: 60 dB keeps {kept[at]:.1f}% of the cells and {100 - lost[at]:.1f}% of the power")

# %% [markdown]
# The view that faces the transmitter has one towering peak, and is the sparsest by this measure. In the others the
# strongest cell is lower, so the same threshold reaches further down. Our room is not the paper's, but the conclusion
# is the same: a small share of the cells holds nearly all the power.
#
# Even so, thousands of cells are kept, for a few hundred paths. Most of them hold leakage. A list of paths is a far
# shorter description still, and finding it is the business of the next three notebooks.
#
# ## What we learnt
#
# - Beamspace is the 3-D Fourier transform of a view. It is invertible, and each path becomes a product of three
#   Dirichlet kernels.
# - A resolution cell is $1 / W$ in delay and about $\lambda / (N_x d)$ in angle. Oversampling locates a peak, but does
#   not sharpen it.
# - Peaks are not paths. Close paths merge or repel each other, and weak ones hide under sidelobes.
#
# ## Things to try
#
# 1. Raise `separation` until all three phases give two peaks. Are the peaks in the right places then?
# 2. Set `weak_db = -15`, then `-70`. When is the taper needless, and when is it not enough?
# 3. Change `seed`, which redraws the room's diffuse paths and the noise. Why does the sparsity hardly move?
#
# Next: [CLEAN](05_clean.ipynb).
