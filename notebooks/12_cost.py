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
# # 12. Cost
#
# **What does an estimate cost, and how does that grow?**
#
# The paper's largest recording has 735,000 samples. A matrix $H$ with a column for each of 300 paths would fill 3.5 GB,
# and its derivatives five times that. A campaign has thousands of recordings. The paper names computation as the main
# obstacle, and this notebook is about getting round it.
#
# No cell here measures a time, so that the notebook gives the same output on every machine. The times come from
# `make benchmark`, which runs all its trials one after another on the simulated room and stores the results.

# %% tags=["parameters"]
output_dir = None
pdf = False
seed = 0
paths = 20  # in the small example below
span_ns = 8.0  # the stretch of delay that they lie in

# %%
import numpy as np
import pandas as pd

import mpclib
from mpclib.model.geometry import direction
from mpclib.model.paths import to_db
from mpclib.plots.charts import Chart, draw
from mpclib.plots.style import LABELS
from mpclib.study.benchmark import read_benchmark
from mpclib.study.outputs import Outputs

out = Outputs(output_dir, pdf)
rng = np.random.default_rng(seed)
machine, timings = read_benchmark(out.stored / "benchmark.json")
timings["method"] = timings.method.replace(
    {**LABELS, "textbook clean": "textbook CLEAN", "textbook sage": "textbook SAGE"}
)
print(f"stored times are from {machine['cores']} cores of an {machine['processor']}")

# %% [markdown]
# ## What the paper expects
#
# Let $N_o$ be the number of samples and $K$ the number of paths. To find one path, the paper correlates the residual
# with a signature for every cell of beamspace. There are about $N_o$ cells, and each correlation takes $N_o$ products.
# So CLEAN costs of the order of $N_o^2 K$. SAGE searches again for every path after each new one, which makes
# $N_o^2 K^2$, and RiMAX repeats that for each mode of dense multipath.

# %%
samples, count, rate = 735_000, 100, machine["gigaflop_per_s"] * 1e9
print(f"CLEAN: {8 * samples**2 * count / rate / 60:.0f} minutes at this machine's best rate")  # 8 operations a product
print(f"SAGE: {8 * samples**2 * count**2 / 2 / rate / 3600:.0f} hours")

# %% [markdown]
# That is before any oversampling. Three observations remove nearly all of it.
#
# ## A signature is an outer product
#
# In one view, a path's signature is a column $a$ over the $N$ elements times a row $b$ over the $F$ tones. Collect the
# columns in $A$ and the rows in $B$, and keep the data $Y$ as an $N \times F$ matrix. Everything that an estimator asks
# of $H$ can then be had without it:
#
# $$ H\alpha = A \operatorname{diag}(\alpha) B, \qquad (H^H y)_k = a_k^H Y b_k^H, \qquad
# H^H H = (A^H A) \circ (B^* B^T), $$
#
# where $\circ$ multiplies element by element.

# %%
sounder = mpclib.planar_sounder(8, 1.0, rotation_deg=[90])
truth = mpclib.Paths.from_db(20 + rng.uniform(0, span_ns, paths), rng.uniform(30, 150, paths), 0.0, -80.0)
f = (sounder.frequency_hz - sounder.centre_hz) / 1e9
p = sounder.position_m.reshape(-1, 3) / sounder.wavelength_m

A = np.exp(2j * np.pi * p @ direction(truth.azimuth_deg, truth.elevation_deg).T)  # (N, K)
B = np.exp(-2j * np.pi * np.outer(truth.delay_ns, f))  # (K, F)
H = np.einsum("nk,kf->nfk", A, B).reshape(-1, paths)  # the matrix that we want to avoid

Y = A * truth.amplitude @ B
assert np.allclose(Y.ravel(), mpclib.respond(truth, sounder, "narrowband").ravel(), atol=1e-12)
assert np.allclose(H.conj().T @ Y.ravel(), (A.conj().T @ Y * B.conj()).sum(axis=1))
assert np.allclose(H.conj().T @ H, (A.conj().T @ A) * (B.conj() @ B.T))
print(f"H has {H.size:,} entries; A and B have {A.size + B.size:,}")

# %% [markdown]
# The first two are one matrix product each, which is what a processor does best. The third no longer touches the data
# at all. A derivative of a signature is a short sum of such outer products, so RiMAX's Fisher matrix comes the same
# way.
#
# The search splits too. On a grid, $a$ is itself a product of a factor across and a factor up. So the map is a sum over
# rows, then a sum over columns, then an FFT over the tones: about $N_o$ times the array's side, where the paper counts
# $N_o^2$.
#
# ## Most paths do not disturb each other
#
# Two paths a few delay cells apart are nearly orthogonal. So one map can nominate dozens of paths, one for each delay,
# and a path only needs revisiting when a neighbour has changed. The number of maps falls from $K$, or $K^2 / 2$, to a
# handful.
#
# ## A group of paths needs only its own stretch of delay
#
# The paths that do disturb each other are close in delay. All rows $b$ within a stretch of delay lie in a small
# subspace, with about as many dimensions as the stretch has cells:

# %%
stretch = np.exp(-2j * np.pi * np.outer(20 + np.linspace(0, span_ns, 200), f))
basis = np.linalg.svd(stretch, full_matrices=False)[2]
sizes = np.arange(1, min(int(span_ns) + 13, len(f)))
lost = [np.sum(abs(Y @ basis[size:].conj().T) ** 2) / np.sum(abs(Y) ** 2) for size in sizes]
cells = {"delay cells in the stretch": ([span_ns, span_ns], [-120, 0])}
out.figure(
    draw(
        Chart(
            f"Dimensions kept, of {len(f)}",
            "Energy lost (dB)",
            lines={"_": (sizes, to_db(lost))},
            guides=cells,
            xlim=(0, sizes[-1] + 1),
            ylim=(-120, 2),
        )
    )
)
assert to_db(lost[int(span_ns) + 7]) < -50

# %% [markdown]
# A few dimensions past the dashed line, next to nothing is lost. mpclib projects the residual on that subspace once,
# and runs all of a group's iterations there, on a fraction of the data and in single precision.
#
# ## What it costs now
#
# First the paper's largest sounder, with 35 x 35 elements, 2 GHz and three views. The last column is the share of this
# machine's best matrix-product rate that the whole estimate sustains.

# %%
COLUMNS = {"megabytes": "peak memory (MB)", "angle_deg": "median angle error (deg)", "rate": "of best rate (%)"}
timings["rate"] = 100 * timings.gigaflop / timings.seconds / machine["gigaflop_per_s"]
timings["paths"] = [f"at most {cap:.0f}" if cap > 0 else "all" for cap in timings.max_paths]


def show(group: str, first: list[str], last: list[str], caption: str) -> pd.DataFrame:
    rows = timings[timings.group == group]
    table = rows[["method", *first, "seconds", "megabytes", "matched", "false", "angle_deg", *last]]
    out.table(
        table.rename(columns=COLUMNS),
        f"cost_{group}",
        caption,
        {"seconds": ".1f", COLUMNS["rate"]: ".0f", COLUMNS["angle_deg"]: ".2g"},
    )
    return rows.set_index("method")


ours = show("estimators", ["model", "paths"], ["rate"], "Cost on the simulated room: 35 x 35, 2 GHz, three views.")

# %% [markdown]
# Seconds, then. The rest of the time goes to FFTs, to small matrices and to passes over memory, which is why the last
# column is far from 100.
#
# How much of this is the method, and how much the machine? The benchmark also runs CLEAN and SAGE as the paper
# describes them: one path at a time, a map and a local grid for each, and $H$ written out. We give them our fast map,
# and a problem that they can finish: 10 paths at 17 x 17 and 1 GHz.

# %%
small = show("textbook", [], [], "Textbook CLEAN and SAGE beside ours: simulated room, 17 x 17, 1 GHz, 10 paths.")
for name in ("CLEAN", "SAGE"):
    print(f"{name} is {small.seconds[f'textbook {name}'] / small.seconds[name]:.0f} times as fast as the textbook's")

# %% [markdown]
# The nearest tool that one can install is a general tensor decomposition, TensorLy's `parafac`. It also writes one view
# as a sum of outer products, but lets each factor be any vector, and we read a delay and a direction off each factor's
# mean phase step. Here it has rank 100, on one view and the paths in front of it.

# %%
peer = show("peer", [], [], "TensorLy's parafac beside ours: simulated room, one view, 35 x 35, 2 GHz, 100 paths.")
assert peer.matched["RiMAX"] > 2 * peer.matched["parafac"]

# %% [markdown]
# It matches few paths. A path has 5 real unknowns, and a free factor triple has over 500, so it takes many paths that
# share a direction or a delay as one. The physics is what buys the resolution.
#
# ## How it grows


# %%
def curves(group: str, x: str, y: str) -> dict[str, tuple[pd.Series, pd.Series]]:
    return {name: (rows[x], rows[y]) for name, rows in timings[timings.group == group].groupby("method", sort=False)}


def power_laws(x: pd.Series, y: pd.Series) -> dict[str, tuple[pd.Series, pd.Series]]:
    return {f"_{power}": (x, y.iloc[0] * (x / x.iloc[0]) ** power) for power in (1, 2)}


by_samples, by_paths = curves("samples", "samples", "seconds"), curves("paths", "max_paths", "seconds")
memory = curves("samples", "samples", "megabytes")
time_axes = {"ylabel": "Seconds", "log": "xy", "ylim": (0.2, 100), "legend": None}
figure = draw(
    Chart("Samples", title="100 paths", lines=by_samples, guides=power_laws(*by_samples["CLEAN"]), **time_axes),
    Chart(
        "Paths",
        title="735,000 samples",
        lines=by_paths,
        guides=power_laws(*by_paths["CLEAN"]),
        xlim=(9, 1100),
        **time_axes,
    ),
    Chart("Samples", "Peak memory (MB)", "100 paths", memory, log="xy", ylim=(80, 12_000), legend="upper left"),
)
out.figure(figure, "cost_growth", "Time and memory on the simulated room, against samples and paths.")

# %%
exponents = pd.DataFrame({"method": list(by_samples)})
for label, measured in {
    "time with samples": by_samples,
    "time with paths": by_paths,
    "memory with samples": memory,
}.items():
    exponents[label] = [np.polyfit(np.log(x[-3:]), np.log(y[-3:]), 1)[0] for x, y in measured.values()]
out.table(exponents.assign(**{"the paper: samples, paths": ["2, 1", "2, 2", "2, 1 to 2"]}), formats=".1f")
assert (exponents.iloc[:, 1:] < 1.4).all(axis=None)

# %% [markdown]
# The dashed line grows linearly and the dotted one quadratically, from CLEAN's first point.
#
# The table gives the slopes of these curves over their last three points. Time and memory grow no faster than the
# samples, and time about as fast as the paths. The slopes are under 1 because each iteration also has a fixed cost,
# which weighs most on the small problems. Single times scatter by a third on a shared machine.
#
# ## What we learnt
#
# - Never form the samples-by-paths matrix. Its factors give the model, the correlations and the Gram matrix.
# - Work not done is the largest saving: many paths from one map, and no revisit without a cause.
# - What is left is linear in the samples and in the paths, and takes seconds.
#
# ## Things to try
#
# 1. Set `span_ns = 40`. How many dimensions does the stretch need now? When does the projection stop paying?
# 2. Set `paths = 200`. Does the number of dimensions depend on it?
# 3. Run `make benchmark`, then this notebook, to see your own machine's figures.
#
# Next: [where the paper's model breaks](13_beyond.ipynb).
