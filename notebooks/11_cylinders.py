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
# # 11. Cylinders
#
# **Can the estimators resolve five close targets?**
#
# So far the estimators have had an unfair advantage: the measurements were made by the very model that they fit. A
# laboratory is less obliging. The paper therefore ends with an experiment. Five metal cylinders stand on an optical
# table, their positions known to a hundredth of a millimetre, and some closer together than the sounder's resolution.
#
# That measurement is not public, so **ours is simulated**. We keep all that the paper says about the set-up, and we
# give up the advantage on purpose: the simulated waves are spherical, and the simulated sounder is imperfect, while
# the estimators at first assume neither. Our errors show how the methods behave. They are not those of NIST's hardware.

# %% tags=["parameters"]
output_dir = None
pdf = False
size = None  # elements per side; None takes both of the paper's, 17 and 35
bandwidth_ghz = None  # None takes both of the paper's, 1 and 2
seed = 0  # draws the noise and the sounder's errors
element_error = 0.05  # the rms error of each element's complex gain

# %%
from dataclasses import replace

import numpy as np
import pandas as pd

import mpclib
from mpclib import Estimate, Impairments, Options
from mpclib.evaluation import associate, resolution_scales
from mpclib.model.geometry import direction
from mpclib.plots import cylinders as plots
from mpclib.plots.charts import Chart, draw
from mpclib.scenes import cylinder_paths
from mpclib.study.outputs import Outputs
from mpclib.study.sweep_cases import cases

out = Outputs(output_dir, pdf)
as_committed = (size, bandwidth_ghz, seed, element_error) == (None, None, 0, 0.05)  # the text is checked for these

# %% [markdown]
# ## The set-up
#
# A transmitter lights up five cylinders of 2.5 cm diameter, and the array receives their echoes. All stand at the same
# height, so every elevation is 0. Everything lies in front of the array, so its first view is all we need.

# %%
truth = cylinder_paths()
sounders = {}
for case in cases([1], size, bandwidth_ghz):
    whole = case.sounder()
    sounders[case.label] = replace(whole, position_m=whole.position_m[:1], rotation_deg=whole.rotation_deg[:1])
best = list(sounders)[-1]  # the largest array, with the widest band

out.figure(
    plots.setup_figure(truth, sounders[best].aperture_m),
    "fig12_cylinder_setup",
    "The simulated cylinders. (a) A plan of the set-up, in place of the paper's photograph. (b) The true paths. "
    "The positions are ours, chosen to keep the relations that the paper states.",
)

# %% [markdown]
# Each echo runs from the transmitter to a cylinder (grey) and on to the array (blue). Which of them are hard to tell
# apart? Two paths merge into one peak only if they are within a cell of each other in delay *and* in direction.

# %%
cells = {label: resolution_scales(sounder) for label, sounder in sounders.items()}


def close_pairs(values: np.ndarray, cell: float) -> set[tuple[int, int]]:
    return {(i + 1, j + 1) for i, j in np.ndindex(5, 5) if i < j and abs(values[i] - values[j]) < cell}


rows = []
for label, cell in cells.items():
    in_azimuth, in_delay = close_pairs(truth.azimuth_deg, cell.angle_deg), close_pairs(truth.delay_ns, cell.delay_ns)
    rows.append(
        [label, *(" ".join(map(str, sorted(found))) for found in (in_azimuth, in_delay, in_azimuth & in_delay))]
    )
out.table(pd.DataFrame(rows, columns=["Sounder", "Within a beamwidth", "Within a delay cell", "Within both"]))

# %% [markdown]
# The last row has the relations that the paper states. The pairs (3, 4) and (4, 5) are close in azimuth, but their
# delays separate them. The real test is the pair (2, 3), which is one peak to all four sounders.
#
# ## An imperfect measurement
#
# Our sounder differs from its data sheet in four ways, none of which the estimators are told. The sizes are our
# assumptions, meant to be plausible for a robot arm and a network analyser.

# %%
flaws = Impairments(
    element_error=element_error,  # cables flex as the arm moves
    position_error_m=50e-6,  # the arm stops a hair's breadth off
    pattern_error=0.02,  # the antenna is not quite the modelled one
    ripple_db=0.2,  # the frequency response is not flat
)
measurements = {
    label: mpclib.simulate(truth, sounder, "spherical", seed=seed, impairments=flaws)
    for label, sounder in sounders.items()
}

# %% [markdown]
# ## With the paper's model
#
# We ask each estimator for five plane waves, with narrowband steering, and CLEAN searches the paper's grid.


# %%
def estimate_all(model: str) -> dict[str, dict[str, Estimate]]:
    """By sounder, then by algorithm."""
    options = Options(model=model, max_paths=5)
    return {
        label: {
            "CLEAN": mpclib.clean(measurement, replace(options, local_grid=8)),
            "SAGE": mpclib.sage(measurement, options),
            "RiMAX": mpclib.rimax(measurement, options),
        }
        for label, measurement in measurements.items()
    }


plane = estimate_all("narrowband")
out.figure(
    plots.estimates_figure(truth, plane, cells, "Simulated cylinders, estimated as narrowband plane waves"),
    "fig13_cylinder_estimates",
    "The simulated cylinders' true azimuths and delays, and the three algorithms' estimates with the paper's model, "
    "for each sounder.",
)

# %% [markdown]
# The grey box is one resolution cell. Everyone finds cylinders 1, 4 and 5. The difference is at the pair (2, 3). CLEAN
# puts its first path *between* the two, where their common peak is highest, and can never take that back; its next
# path only patches the remainder. SAGE and RiMAX revisit the first once the second is there, and pull both apart.
#
# To measure the errors we pair every cylinder with an estimate, however far off, so that no bad one can hide as
# "missed".


# %%
def errors_of(found: Estimate, label: str) -> np.ndarray:
    """The absolute errors in azimuth, elevation and delay, with a row for each cylinder."""
    pairs = associate(truth, found.paths, sounders[label], unmatched_cost=1e6)
    errors = np.full((len(truth), 3), np.nan)
    errors[pairs.truth_index] = np.transpose(
        [pairs.errors[key] for key in ("azimuth_deg", "elevation_deg", "delay_ns")]
    )
    return abs(errors)


def report(estimates: dict[str, dict[str, Estimate]], waves: str, table_name: str) -> pd.DataFrame:
    """Draws the errors and saves them as a table. Returns their means, with a row for each sounder."""
    errors = {
        label: {name: errors_of(found, label) for name, found in runs.items()} for label, runs in estimates.items()
    }
    out.figure(plots.errors_figure(errors, f"Simulated cylinders, estimated as {waves}"))
    rows = []
    for label, runs in errors.items():
        block = np.hstack(list(runs.values()))
        rows += [
            [label, name, *row] for name, row in zip([*"12345", "mean"], [*block, block.mean(axis=0)], strict=True)
        ]
    columns = [f"{name} {what}" for name in errors[best] for what in ("az. (deg)", "el. (deg)", "delay (ns)")]
    table = pd.DataFrame(rows, columns=["Sounder", "Cylinder", *columns])
    caption = f"Absolute errors for the five simulated cylinders, estimated as {waves}."
    out.table(table, table_name, caption, ".3f", show=False)
    return table[table["Cylinder"] == "mean"].set_index("Sounder")


mean = report(plane, "narrowband plane waves", "table3_cylinder_errors")
if as_committed:
    for name in ("SAGE", "RiMAX"):
        assert (mean[f"{name} az. (deg)"] < mean["CLEAN az. (deg)"] / 2).all()
        assert mean[f"{name} az. (deg)"].max() < cells[best].angle_deg / 10
        assert mean[f"{name} delay (ns)"].mean() < mean["CLEAN delay (ns)"].mean()

# %% [markdown]
# [The saved table](../figures/table3_cylinder_errors.md), our counterpart of the paper's Table III, lists every dot.
# (Errors under 0.001 are drawn at that value.)
#
# As in the paper, SAGE and RiMAX improve on CLEAN in azimuth, and their errors are a small part of a beamwidth. Unlike
# the paper, we do not find CLEAN best in delay. In a real measurement, an error of a few centimetres in the antennas'
# phase centres would shift all delays alike and could swamp such differences; our simulation has none. CLEAN's
# elevation errors repeat, since they are only the distance from 0 to a point of its grid. The paper's grid had a point
# at 0.
#
# ## Is the model right?
#
# The errors look fine, but in a laboratory we would have no truth to measure them by. We would look at the residual.


# %%
def nmse_table(estimates: dict[str, dict[str, Estimate]]) -> pd.DataFrame:
    rows = [[label, *(found.nmse_db for found in runs.values())] for label, runs in estimates.items()]
    return pd.DataFrame(rows, columns=["Sounder", *(f"{name} NMSE (dB)" for name in estimates[best])])


out.table(nmse_table(plane), formats=".0f")
assert not as_committed or plane[best]["SAGE"].nmse_db > plane["17 x 17, 2 GHz"]["SAGE"].nmse_db + 6

# %% [markdown]
# Something is wrong: the *better* array explains far *less* of its measurement. The reason is geometry. A wave from a
# distance $L$ is a sphere, not a plane. An element at a distance $x$ from the line of sight is
#
# $$ \sqrt{L^2 + x^2} - L \approx \frac{x^2}{2 L} $$
#
# further from the source than the plane-wave model believes. The error grows with the *square* of the aperture.

# %%
wavelength_m = sounders[best].wavelength_m
x_m = np.linspace(-1, 1, 101) * sounders[best].aperture_m / 2
lag = {
    f"{name}, {d:.1f} m away": (100 * x_m, 360 * (np.hypot(d, x_m) - d) / wavelength_m)
    for name, d in (("cylinder 1", truth.distance_m[0]), ("cylinder 4", truth.distance_m[3]), ("a far wall", 10.0))
}
edge = {"edges of 17 x 17": ([-3, -3, np.nan, 3, 3], [0, 70, np.nan, 0, 70])}
out.figure(
    draw(
        Chart("Position along the array (cm)", "Phase behind a plane wave (deg)", "", lag, edge, legend="upper center")
    )
)

# %% [markdown]
# For cylinder 1 the lag is 15° at the edge of the small array, but 70° at that of the large one, and twice that in
# the corners. It is the same on both sides, so it does not tilt the wavefront, and that is why the azimuths survived.
# But it does lower the peak. We can predict by how much: the share of a spherical wave's power that the best plane wave
# captures is the squared magnitude of the mean of its phase errors.


# %%
def captured(distance_m: float, position_m: np.ndarray) -> float:
    """For a source straight ahead, along y."""
    extra_m = np.linalg.norm(distance_m * direction(90, 0) - position_m, axis=-1) - distance_m
    return abs(np.mean(np.exp(-2j * np.pi * extra_m / wavelength_m))) ** 2


shares = [captured(d, sounders[best].position_m) for d in truth.distance_m]
predicted_db = 10 * np.log10(1 - np.average(shares, weights=abs(truth.amplitude) ** 2))
print(f"NMSE from the curvature alone: {predicted_db:.0f} dB; SAGE reached {plane[best]['SAGE'].nmse_db:.0f} dB")
assert not as_committed or abs(predicted_db - plane[best]["SAGE"].nmse_db) < 1.5

# %% [markdown]
# So the curvature accounts for nearly all of the misfit.
#
# ### Break it: do not tell it how many
#
# We were kind when we asked for five paths. Allow SAGE twenty, and it will use plane waves to build the curvature.

# %%
greedy = mpclib.sage(measurements[best], Options(model="narrowband", max_paths=20)).paths
points = {"SAGE": (greedy.azimuth_deg, greedy.elevation_deg), "truth": (truth.azimuth_deg, truth.elevation_deg)}
out.figure(
    draw(Chart("Azimuth (deg)", "Elevation (deg)", f"Simulated cylinders, {best}", points=points, ylim=(-4, 5.5)))
)
assert not as_committed or (len(greedy) > 12 and abs(greedy.elevation_deg).max() > 2)

# %% [markdown]
# Each cylinder has acquired companions, above and below a table on which everything is level. All of them
# are far above the noise, so no threshold would remove them. A wrong model does not show as noise. It shows as paths.
#
# ## With spherical waves
#
# The remedy is to give each path one more parameter, its distance, and to steer with the true distance to each element.
# The estimators stay as they are: `model="spherical"` changes only the signature $h(\mu)$.

# %%
spherical = estimate_all("spherical")
out.figure(
    plots.estimates_figure(truth, spherical, cells, "Simulated cylinders, estimated as spherical waves"),
    "cylinders_spherical",
    "The simulated cylinders of Figure 13, estimated with spherical waves.",
)

# %%
spherical_mean = report(spherical, "spherical waves", "cylinders_spherical_errors")
side_by_side = pd.concat([nmse_table(plane).assign(Waves="plane"), nmse_table(spherical).assign(Waves="spherical")])
out.table(side_by_side.sort_values("Sounder", kind="stable"), formats=".0f")
if as_committed:
    assert all(-25 < runs[name].nmse_db < -21 for runs in spherical.values() for name in ("SAGE", "RiMAX"))
    assert spherical_mean.loc[best, ["SAGE az. (deg)", "RiMAX az. (deg)"]].max() < 0.1

# %% [markdown]
# The errors were small already, and change less than the residual does. With SAGE and RiMAX, all four sounders now
# reach about the same NMSE. That floor is our doing: element errors of 5% alone leave $20 \log_{10} 0.05 = -26$ dB, and
# the other flaws add a little. CLEAN gains less, since its trouble with the pair (2, 3) was never the model.
#
# There is a bonus. The curvature that was a nuisance is now a measurement of distance, so one array in one place can
# draw a map of the table.

# %%
maps = {label: spherical[label]["RiMAX"].paths for label in (next(iter(sounders)), best)}
out.figure(plots.located_figure(maps))
pairs = associate(truth, maps[best], sounders[best])
assert not as_committed or np.allclose(maps[best].distance_m[pairs.estimate_index], truth.distance_m, rtol=0.05)

# %% [markdown]
# The large array places every simulated cylinder within 5% of its distance. The small one sees a quarter of the
# curvature, and is less sure, above all of the close pair.
#
# ## What we learnt
#
# - Two paths within one resolution cell can be separated, but only by an estimator that revisits its paths.
# - Good angles do not prove a good model. The residual does, and it needs no truth.
# - A larger array is more demanding of the model: curvature grows with the square of its size.
# - Misfit comes back as false paths. With the right model it becomes information. [Beyond the
#   paper](13_beyond.ipynb) does the same for the other ways in which hardware departs from the model.
#
# ## Things to try
#
# 1. Set `element_error = 0.2`. Predict the NMSE of the spherical fits first. Which suffers more, azimuth or distance?
# 2. Set `size = 9`. All five cylinders now lie within two beamwidths. Who still separates the pair (2, 3)?
# 3. Change `seed` a few times. Is the order of SAGE and RiMAX in the errors a finding, or luck?
#
# Next: [what it costs](12_cost.ipynb).
