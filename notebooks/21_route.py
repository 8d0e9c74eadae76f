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
# # 21. A route
#
# **How do the paths of many places become a channel model?**
#
# Imagine that you have pushed a sounder through a room, and stopped every half metre to record. Each stop gave you a
# table of paths. A colleague who simulates networks cannot use those tables, because her users will stand in other
# places and in other rooms. She asks how fast the power falls with distance, how far it spreads in delay and in angle,
# and how much those numbers vary. The answer is a *channel model*, and it fits in one small table.

# %% tags=["parameters"]
output_dir = None
pdf = False
seed = 0

# %%
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from numpy.linalg import norm
from scipy.cluster.hierarchy import fclusterdata
from scipy.optimize import linear_sum_assignment

import mpclib
from mpclib.evaluation import Place, channel_model
from mpclib.model.geometry import angle_between_deg, angles, direction
from mpclib.operators.synthesis import dense_multipath
from mpclib.plots import route as plots
from mpclib.study.lesson import Lesson

out = Lesson("21_route", globals())

# %% [markdown]
# ## The walk
#
# Our room is 10 m long, 6 m wide and 3 m high. As in [notebook 2](02_channel.ipynb), each of its six surfaces acts as a
# mirror, so a reflection seems to come from an *image* of the transmitter behind it. A metal post scatters an eighth
# path. The receiver stops at nine places, and at three of them a person takes 20 dB from the direct path.

# %%
C = 0.299792458  # the speed of light, in m/ns
room_m, tx_m, post_m = np.array([10.0, 6.0, 3.0]), np.array([1.0, 2.0, 2.2]), np.array([5.0, 4.6, 1.4])
images_m = np.vstack([tx_m - 2 * np.diag(tx_m), tx_m + 2 * np.diag(room_m - tx_m)])
stops_m = np.array([[3.0 + 0.5 * n, 3.5, 1.2] for n in range(9)])
blocked = np.isin(np.arange(9), [4, 5, 6])
sounder = mpclib.planar_sounder(size=8, bandwidth_ghz=0.64)
first_metre_db = 20 * np.log10(4 * np.pi / sounder.wavelength_m)  # the loss of free space at 1 m


# %%
def true_paths(n: int) -> mpclib.Paths:
    towards_m = np.vstack([tx_m, images_m, post_m]) - stops_m[n]
    length_m = norm(towards_m, axis=1)
    length_m[-1] += norm(post_m - tx_m)
    gain_db = -first_metre_db - 20 * np.log10(length_m) - [20 * blocked[n], 7, 6, 8, 7, 6, 8, 10]
    return mpclib.Paths.from_db(length_m / C, *angles(towards_m), gain_db, -360 * length_m / sounder.wavelength_m)


# %% [markdown]
# The waves that bounce more than once make up the dense multipath of [notebook 8](08_dense.ipynb), which we add as a
# tail that decays with delay. RiMAX then estimates each recording on its own. A `Place` keeps its paths and its dense
# multipath, with the positions of both ends.


# %%
def measure(n: int) -> Place:
    truth, rng = true_paths(n), np.random.default_rng([seed, n])
    tail = dense_multipath(sounder, truth.delay_ns[0], 12.0, 3e-9, rng)
    recording = mpclib.Measurement(mpclib.simulate(truth, sounder, seed=seed + n).response + tail, sounder)
    estimate = mpclib.rimax(recording, mpclib.Options(model="wideband", dmc="delay", calibrate=False))
    return Place.from_estimate(f"place {n + 1}", stops_m[n], tx_m, estimate, sounder)


# %%
places = [measure(n) for n in range(9)]
model = channel_model(places)
out.check("paths at a place, on average", np.mean([len(one.paths) for one in places]), above=7.5, below=8.5, digits=0)

# %% [markdown]
# The call to `channel_model` did everything that follows. We now redo each step ourselves.
#
# ## Where did a path bounce?
#
# A path of length $\ell = c \tau$ arrives from the direction of the unit vector $u$. If it bounced once, it did so in
# that direction, at a distance $s$ from the receiver. [Notebook 17](17_mimo.ipynb) derived that distance. With $t$ for
# the vector from the receiver to the transmitter,
#
# $$
# s = \frac{\ell^2 - \lVert t \rVert^2}{2 \, (\ell - u \cdot t)} .
# $$


# %%
def length_and_direction(place: Place) -> tuple[np.ndarray, np.ndarray]:
    return C * place.paths.delay_ns, direction(place.paths.azimuth_deg, place.paths.elevation_deg)


def bounces(place: Place) -> np.ndarray:
    (length, u), t = length_and_direction(place), tx_m - place.position_m
    s = (length**2 - t @ t) / (2 * (length - u @ t))
    return place.position_m + s[:, None] * u


# %% [markdown]
# For the direct path this is zero over zero, so we leave out the first path to arrive. The others should lie on a
# surface of the room, or on the post.

# %%
points_m = np.vstack([np.delete(bounces(place), place.paths.delay_ns.argmin(), axis=0) for place in places])
off_m = np.column_stack([abs(points_m), abs(points_m - room_m), norm(points_m - post_m, axis=1)]).min(axis=1)
out.check("their median distance from the truth", 100 * np.median(off_m), "cm", below=2, digits=1)

# %%
figure, axes = plt.subplots(figsize=(7.2, 4.6))
axes.add_patch(plt.Rectangle((0, 0), *room_m[:2], fill=False, label="true walls"))
axes.plot(*points_m[:, :2].T, "o", label="bounces")
axes.plot(*stops_m[:, :2].T, "k.-", label="the route")
axes.plot(*tx_m[:2], "^", markersize=9, label="transmitter")
axes.annotate("the post", post_m[:2], (8, 0), textcoords="offset points")
axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
figure.legend(loc="outside upper center", ncols=4)
out.figure(figure, "route_floor_plan", "Where the paths of a simulated route bounced, seen from above.")

# %% [markdown]
# The bounces lie on the four walls, except for those between the transmitter and the route, which lie on the floor and
# the ceiling. A bounce on a wall slides along it as the receiver moves, while all those on the post fall on one spot.
# Take care with real data: a path that bounced twice gets a point too, and nothing in its delay and arrival says that
# the point is wrong.
#
# ## Tracks
#
# A *track* is one path, followed from place to place. Which path at the next place is the same as this one? The nearest
# in delay is a poor guess, because half a metre can change a delay by more than a resolution cell. But geometry can
# predict the change. A wall's image stays where it is, at the distance $\ell$ along $u$. A scatterer stays where
# it is too, at the bounce that we have just found. We do not know which of the two we have, so we make both
# predictions.


# %%
def predictions(here: Place, there: Place) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each path's length and direction at the next place, if it comes from a wall and if from a scatterer."""
    (L, u), point_m = length_and_direction(here), bounces(here)
    to_image, to_point = here.position_m + L[:, None] * u - there.position_m, point_m - there.position_m
    far, near = norm(to_image, axis=1), norm(to_point, axis=1)
    return [(far, to_image / far[:, None]), (norm(point_m - tx_m, axis=1) + near, to_point / near[:, None])]


# %% [markdown]
# The cost of linking two paths is the squared distance from the better prediction, in resolution cells. The Hungarian
# algorithm of [notebook 11](11_metrics.ipynb) finds the cheapest pairing, and we keep the links that cost less than 1.
# A path that is left over starts a new track (a *birth*), and a track that finds no path ends (a *death*).


# %%
def link_cost(here: Place, there: Place) -> np.ndarray:
    (L, u), cell = length_and_direction(there), there.scales
    costs = [
        ((length[:, None] - L) / (C * cell.delay_ns)) ** 2 + (angle_between_deg(way[:, None], u) / cell.angle_deg) ** 2
        for length, way in predictions(here, there)
    ]
    return np.minimum(*costs)


# %%
def track(places: list[Place]) -> list[np.ndarray]:
    labels = [1 + np.arange(len(places[0].paths))]
    for here, there in pairwise(places):
        cost, own = link_cost(here, there), np.zeros(len(there.paths), int)
        for old, new in zip(*linear_sum_assignment(np.minimum(cost, 1)), strict=True):
            own[new] = labels[-1][old] if cost[old, new] < 1 else 0
        own[own == 0] = np.concatenate(labels).max() + 1 + np.arange(np.sum(own == 0))
        labels.append(own)
    return labels


# %%
labels = np.concatenate(track(places))
out.agree("its tracks and ours", np.concatenate([table["track"] for table in model.paths]), labels)
out.check("tracks", labels.max(), above=7, below=9, digits=0)
out.figure(plots.tracks(model))

# %% [markdown]
# There is one track for each of the eight paths, and none is born or dies. Tracks cross in delay without being
# confused, because they differ in direction. Only six show in azimuth, where the direct path and the echoes of the
# floor and the ceiling coincide. The one that sweeps through azimuth is the post, which the receiver passes closely.
#
# Tracks are also evidence: noise seldom repeats itself, so a path that only one place saw deserves doubt.
#
# ## Clusters
#
# Standard models do not list paths but *clusters*, which are groups of paths that are close in delay and direction. To
# call two paths close, we must weigh nanoseconds against degrees. The *multipath component distance* (MCD) does so:
#
# $$
# \text{MCD}^2 = \frac{\lVert u_1 - u_2 \rVert^2}{4}
# + \left( \zeta \, \frac{\sigma_\tau}{T} \, \frac{\tau_1 - \tau_2}{T} \right)^2 .
# $$
#
# Here $T$ is the longest delay less the shortest, $\sigma_\tau$ is the delays' standard deviation, and $\zeta$ is a
# weight, for which mpclib takes 5. Opposite directions are 1 apart. The MCD is an ordinary distance between points with
# four coordinates: three for $u / 2$, and one for the scaled delay.


# %%
def coordinates(paths: mpclib.Paths) -> np.ndarray:
    tau = paths.delay_ns
    u = direction(paths.azimuth_deg, paths.elevation_deg)
    return np.column_stack([u / 2, 5 * tau.std() / np.ptp(tau) ** 2 * tau])


# %% [markdown]
# *KPowerMeans* ([Czink et al. (2006)](../docs/references.md)) takes turns at two steps. It moves each cluster's centre
# to the mean of its paths, weighted by their power, and then gives each path to the nearest centre. To get the first
# clusters, we start from single paths, and merge the closest groups until all are further apart than a chosen distance.
# That also sets the number of clusters.


# %%
def cluster(paths: mpclib.Paths, distance: float = 0.25) -> np.ndarray:
    points, power = coordinates(paths), abs(paths.amplitude) ** 2
    labels = fclusterdata(points, distance, "distance", method="average")
    for _ in range(20):
        centres = [np.average(points[labels == k], axis=0, weights=power[labels == k]) for k in np.unique(labels)]
        labels = norm(points[:, None] - centres, axis=2).argmin(axis=1)
    return labels


# %%
counts = [len(set(cluster(place.paths))) for place in places]
out.agree("mpclib's numbers of clusters and ours", model.places["clusters"], counts)
out.check("clusters at a place, on average", np.mean(counts), above=5, below=7.5, digits=0)

# %% [markdown]
# Our mirrors are smooth, so most clusters are single paths, and only the direct path tends to share one with an echo. A
# rough wall would give many paths to a cluster.
#
# ## Path loss
#
# The *path loss* of a place is its total gain in dB, with the sign reversed. It grows with the distance $d$ from the
# transmitter, but differently at blocked and at clear places, so we must first tell those apart. A place has a *line of
# sight* if a path arrives from the transmitter's direction, with the delay of that distance, and with a gain within
# 6 dB of that in free space.

# %%
out.check("places that are sorted wrongly", np.sum(model.places["los"] == blocked), below=1, digits=0)

# %% [markdown]
# The *close-in* model starts from free space at 1 m, and has one unknown, the exponent $n$. What it leaves over is
# called *shadowing*. The *floating-intercept* model fits the loss at 1 m as well.
#
# $$
# \text{loss} = \text{loss}_{1\,\text{m}} + n \cdot 10 \log_{10} (d / 1\,\text{m}) + \text{shadowing} .
# $$

# %%
x = 10 * np.log10(norm(stops_m - tx_m, axis=1))[~blocked]
y = model.places["path_loss_db"][~blocked] - first_metre_db
exponent = x @ y / (x @ x)
out.check("the exponent with a line of sight", exponent, above=1.5, below=1.9)
out.figure(plots.path_loss(model), "route_path_loss", "Path loss along a route, with both fits.")

# %% [markdown]
# With a line of sight the loss stays below that of free space, whose exponent is 2, because the room returns power that
# would otherwise be lost. The blocked places span so little distance that their two fits disagree about the slope.
# Neither should be trusted far from the points.
#
# ## The table
#
# The other *large-scale parameters* are the spreads and the K-factor of [notebook 2](02_channel.ipynb). 3GPP TR 38.901,
# the standard channel model for mobile networks, takes each spread in seconds or in degrees, and gives the mean and the
# standard deviation of its $\log_{10}$ (`lg`). The spreads must describe the whole channel. The dense multipath comes
# from all sides, so without it the spreads are too small.
#
# Where the direct path is blocked, the K-factor drops and the spreads rise. That is why the table has one column with a
# line of sight (`los`) and one without (`nlos`). In its rows, `ds` is the delay spread, and `asa` and `zsa` are the
# spreads of arrival in azimuth and in elevation.

# %%
names = ["path_loss_exponent", "shadowing_db", "lg_ds_mean", "lg_ds_std", "lg_asa_mean", "lg_asa_std"]
names += ["lg_zsa_mean", "lg_zsa_std", "k_mean_db", "k_std_db", "mean_clusters", "decorrelation_ds_m"]
out.table(pd.DataFrame(model.parameters).loc[names].reset_index(names="parameter"), formats=".2f")

# %% [markdown]
# The last row is empty. It asks how far one must walk before the delay spread is no longer correlated with its earlier
# value, and a route of 4 m cannot answer that. On your own campaign, `mpclib model` writes this table, these figures,
# and files for three simulators: see [the page on routes](../docs/route.md).
#
# ## What we learnt
#
# - Delay and direction together place a single bounce in the room.
# - Images and scatterers stay fixed as the receiver moves, so one place predicts the next.
# - Clusters depend on a distance that we choose, so a result must state it.
# - Clear and blocked places are modelled apart, and the spreads must include the dense multipath.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** Do we need the scatterer's prediction? Find by how much the wall's prediction misses the post's
# direction on the step from the fourth place to the fifth.
#
# <details><summary>Answer</summary>
#
# It misses by about 20°, which is nearly a whole beamwidth. The post is little more than a metre away, but its supposed
# image is 6 m away, so the direction turns much faster than predicted. A longer step would break the track.
#
# ```python
# from dataclasses import replace
#
# here, there = (replace(places[n], paths=true_paths(n)[-1:]) for n in (3, 4))
# by_wall, by_scatterer = (way[-1] for _, way in predictions(here, there))
# true_way = length_and_direction(there)[1][-1]
# out.check("the wall's miss", angle_between_deg(by_wall, true_way), "deg", above=19.5, below=20.5)
# out.check("the beamwidth", there.scales.angle_deg, "deg", above=20, below=21)
# out.agree("the scatterer's prediction", by_scatterer, true_way)
# ```
#
# </details>

# %%
out.check_answers()

# %% [markdown]
# Two appendices follow: [the paper's rules](22_rules.ipynb) and [two rivals](23_rivals.ipynb) of its estimators.
