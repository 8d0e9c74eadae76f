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
# # 17. MIMO and other sounders
#
# **What do more axes tell us about a path?**
#
# So far a path has had a delay, a direction of arrival and an amplitude. That is all that one transmitting antenna and
# one receiving array can tell about a still room. A base station has an array too, and it needs to know in which
# direction to *send*. Its antennas come in two polarisations, and its users move.
#
# Each of these adds an axis to the measurement, and a parameter to the path. None of them needs a new estimator. We
# take them in turn, and end with a sounder that has no array at all.
#
# All the measurements are simulated, with ideal antennas. You need notebooks [3](03_sounder.ipynb) to
# [7](07_rimax.ipynb), and the room of [notebook 2](02_channel.ipynb).

# %% tags=["parameters"]
output_dir = None
pdf = False
locations = [1]  # of the receiver in the room, 1 to 10; this notebook shows the first
objects = 60  # small scatterers on the walls
seed = 0

# %%
import matplotlib.pyplot as plt
import numpy as np

import mpclib
from mpclib.evaluation import associate
from mpclib.model.geometry import angle_between_deg, direction
from mpclib.model.paths import to_db
from mpclib.scenes import room
from mpclib.scenes.mimo import ray_paths, with_wall_objects
from mpclib.scenes.rays import trace
from mpclib.study.lesson import Lesson

out = Lesson("17_mimo", globals())
LIGHT_M_NS = 0.299792458

# %% [markdown]
# ## An array at each end
#
# A sounder with several antennas at both ends is called *multiple-input, multiple-output* (MIMO). It sends from one
# element at a time, and records at every receiving element. So its measurement holds one sweep over the tones for each
# *pair* of a sending and a receiving element.
#
# Move the transmitting antenna a little towards the wall off which a path bounces. The path gets shorter, and its phase
# advances, exactly as it did when we moved the receiving antenna towards the arriving wave. The phases across the
# transmitting array therefore tell the direction in which the path left. That is its *angle of departure* (AoD).
#
# We start with a horizontal line of 8 elements at each end, half a wavelength apart, and 100 tones over 500 MHz.

# %%
frequency_hz = 28e9 + 5e6 * (np.arange(100) - 49.5)
wavelength_m = LIGHT_M_NS / 28
line_m = np.outer(np.arange(8) - 3.5, [0, wavelength_m / 2, 0])  # along y, so broadside is azimuth 0

# %% [markdown]
# As before, $u$ is the unit vector towards where a path comes from, and $p_n$ is the position of receiving element $n$.
# Write $u_\mathrm{T}$ for the unit vector along which the path leaves the transmitter, and $q_i$ for the position of
# sending element $i$. Between these two elements, at the tone $f$, a path of amplitude 1 has the response
#
# $$
# h_{i,n,f} = \underbrace{e^{\,j 2\pi\, q_i \cdot u_\mathrm{T} / \lambda}}_{\text{departure}} \;
# \underbrace{e^{\,j 2\pi\, p_n \cdot u / \lambda}}_{\text{arrival}} \;
# \underbrace{e^{-j 2\pi (f - f_c) \tau}}_{\text{delay}} .
# $$
#
# The second and third factors are the steering vector and the delay vector that we know. The first is new, and is the
# steering vector of the sending array. Each factor depends on one index alone.


# %%
def steering(azimuth_deg: np.ndarray) -> np.ndarray:
    """Shape (..., elements). It serves both ends."""
    return np.exp(2j * np.pi * direction(azimuth_deg, 0.0) @ line_m.T / wavelength_m)


def delay_vector(delay_ns: np.ndarray | float) -> np.ndarray:
    """Shape (..., tones)."""
    return np.exp(-2e-9j * np.pi * np.multiply.outer(delay_ns, frequency_hz - 28e9))


# %% [markdown]
# Here are three paths of one delay. Two of them arrive from the same direction, as they might if both came through the
# same door.

# %%
arrival_deg, departure_deg = np.array([-30.0, 20.0, 20.0]), np.array([10.0, -40.0, 35.0])
three = mpclib.Paths.from_db(30.0, arrival_deg, 0.0, [-100, -103, -106])

factors = three.amplitude, steering(departure_deg), steering(arrival_deg), delay_vector(three.delay_ns)
y = np.einsum("k,ki,kn,kf->inf", *factors)  # the sum over the paths k

# %% [markdown]
# No receiving array, however large, could tell the last two apart. With both ends they are easy, because two paths can
# be told apart if they differ in *any one* parameter. So every new axis makes crowded channels easier. This description
# of a channel is called *double-directional* ([Steinbauer et al. (2001)](../docs/references.md)).
#
# ## One search after the other
#
# The price seems to be the search. With 200 delays, 1,000 directions of arrival and 1,000 of departure, there are 200
# million combinations to try, for each path.
#
# Because the response is a product, we can search in two stages instead. In the first stage we treat each sending
# element as a measurement of its own, and compute the matched filter over delay and arrival, as we always have. That
# gives one complex *map* for each sending element. A path has its peak at the same place in every map, but with a phase
# that depends on its departure, which we do not know yet. So we add the *powers* of the maps, and take the highest peak
# of that sum.
#
# In the second stage we read each map at that peak. That gives one complex number for each sending element. These few
# numbers are proportional to the path's steering vector at the transmitter, so a beamformer over them finds the
# departure.


# %%
def strongest_path(y: np.ndarray, delays_ns: np.ndarray, angles_deg: np.ndarray) -> tuple[float, float, float]:
    """Its delay, arrival and departure on these grids, from the data y (sending, receiving, tones)."""
    maps = steering(angles_deg).conj() @ y @ delay_vector(delays_ns).conj().T  # (sending elements, AoA, delay)
    summed = (abs(maps) ** 2).sum(axis=0)
    arrival, delay = np.unravel_index(summed.argmax(), summed.shape)
    departure = abs(steering(angles_deg).conj() @ maps[:, arrival, delay]).argmax()
    return delays_ns[delay], angles_deg[arrival], angles_deg[departure]


ours = strongest_path(y, np.arange(0.0, 200.0), np.arange(-90.0, 91))
out.agree("its delay, arrival and departure, and the true ones", ours, [30, -30, 10], within=1.5, unit="ns or deg")

# %% [markdown]
# That is the strongest of our three paths. On the large grids above, the two stages would try 200 x 1,000 points and
# then another 1,000, in place of 200 million. mpclib finds each new path in this way. It then refines all the
# parameters together by Gauss-Newton steps, as in [notebook 7](07_rimax.ipynb). The only change is that the Jacobian
# has further columns, for the angles of departure.
#
# ## A picture of the room
#
# Suppose that we know where the transmitter and the receiver stand, at $x_\mathrm{T}$ and $x_\mathrm{R}$, and that a
# path has bounced once. Where did it bounce?
#
# Its delay gives its length, $\ell = c\tau$. Think of a string of that length, with its ends pinned at the two
# antennas. Pulled taut, it reaches the points of an ellipse, or in space an ellipsoid. The direction of arrival picks
# one of them.
#
# That point $x$ lies at some distance $s$ from the receiver, so $x = x_\mathrm{R} + s u$. The rest of the string
# reaches the transmitter, so $\| x_\mathrm{R} + s u - x_\mathrm{T} \| = \ell - s$. Square both sides. Since $u$ has the
# length 1, the terms in $s^2$ cancel, and what remains gives
#
# $$
# s = \frac{\ell^2 - \| x_\mathrm{T} - x_\mathrm{R} \|^2}
# {2 \left( \ell - (x_\mathrm{T} - x_\mathrm{R}) \cdot u \right)} .
# $$
#
# The formula also gives a point for a path that bounced twice, and there is nothing at that point. This is where
# the departure comes in. After a single bounce, $u_\mathrm{T}$ must aim at $x$. We call the angle by which it fails to
# do so the *miss*.

# %%
transmitter_m, receiver_m = np.array(room.TRANSMITTER_M), np.array(room.RECEIVERS_M[locations[0] - 1])
baseline_m = transmitter_m - receiver_m


def bounce_points(paths: mpclib.Paths) -> tuple[np.ndarray, np.ndarray]:
    """Where each path bounced if it did so once, (K, 3), and its miss in degrees, (K,)."""
    length_m, arrival = LIGHT_M_NS * paths.delay_ns, direction(paths.azimuth_deg, paths.elevation_deg)
    s = (length_m**2 - baseline_m @ baseline_m) / (2 * (length_m - arrival @ baseline_m))
    points_m = receiver_m + s[:, None] * arrival
    aim = (points_m - transmitter_m) / (length_m - s)[:, None]
    return points_m, angle_between_deg(aim, direction(paths.departure_azimuth_deg, paths.departure_elevation_deg))


# %% [markdown]
# Our room has a line of sight, 6 paths that bounce once and 18 that bounce twice. A smooth wall reflects at one point
# only, which would make a poor picture. Real walls carry sockets, handles and frames that scatter a little in every
# direction, so we spread small objects along ours. Each object adds one path with a single bounce.

# %%
rays = trace(room.SIZE_M, transmitter_m, receiver_m)
truth = with_wall_objects(rays, wavelength_m, objects, np.random.default_rng(seed))

# %% [markdown]
# Paths now leave and arrive on all sides. A line or a plane of elements cannot tell front from back, so each end gets a
# cube of 4 x 4 x 4 elements, which can.


# %%
def cube_m(side: int) -> np.ndarray:
    """Shape (1 orientation, side^3 elements, 3), a little less than half a wavelength apart."""
    return (np.indices((side,) * 3).reshape(1, 3, -1).swapaxes(1, 2) - (side - 1) / 2) * 0.45 * wavelength_m


cubes = mpclib.Sounder(frequency_hz, cube_m(4), [0], transmitter=mpclib.Transmitter(cube_m(4)))
estimate = mpclib.rimax(mpclib.simulate(truth, cubes, seed=seed))

# %%
pairs = associate(truth, estimate.paths, cubes)
out.check("true paths found", 100 * pairs.matched / len(truth), "%", above=90, digits=0)
out.check("median error in AoD", pairs.percentile(50)["departure_angle_deg"], "deg", below=0.2, digits=2)

# %% [markdown]
# We set the line of sight aside, since it has no bounce. Of the other paths, we keep those that miss by less than 1°.
# Nothing in this step knows of the walls.

# %%
reflected = estimate.paths[np.argsort(estimate.paths.delay_ns)[1:]]
points_m, miss_deg = bounce_points(reflected)
single = miss_deg < 1

# %%
figure, axes = plt.subplots(figsize=(7.2, 4.8))
axes.add_patch(plt.Rectangle((0, 0), room.SIZE_M[1], room.SIZE_M[0], fill=False, label="true walls"))
axes.plot(points_m[single, 1], points_m[single, 0], "o", label="the departure agrees")
axes.plot(points_m[~single, 1], points_m[~single, 0], "x", label="it misses")
axes.plot([transmitter_m[1], receiver_m[1]], [transmitter_m[0], receiver_m[0]], "k^", label="the antennas")
axes.set(xlabel="y (m)", ylabel="x (m)", xlim=(-2, 21), ylim=(12, -2), aspect="equal")
figure.legend(loc="outside upper center", ncols=4)
out.figure(figure, "mimo_room", "A room drawn from one simulated MIMO measurement, seen from above.")
off_m = np.minimum(abs(points_m), abs(points_m - room.SIZE_M)).min(axis=1)  # from the nearest surface's plane
out.check("median distance of a dot from a surface", 100 * np.median(off_m[single]), "cm", below=1)

# %% [markdown]
# The dots trace the four walls. The two dots between the antennas lie on the ceiling and on the floor. The crosses are
# the double bounces. Without the departure, we would have taken them for objects, although some float in the air and
# others lie behind a wall.
#
# A typical dot is only a millimetre from its surface. Such precision needs a sounder that is known exactly, no unknown
# cable or clock offset, and objects that are true points. A real room gives a blurred version of this picture.
#
# ## Four amplitudes
#
# A wave's electric field points across its direction of travel, so it has two components. We call them vertical (V) and
# horizontal (H). A bounce weakens the two by different amounts, and it can turn one into the other. So a path really
# has four amplitudes. Their first index is the polarisation that arrives, and their second is the one that was sent.
#
# An antenna can have two connectors, or *ports*, one for each polarisation. The paper's sounder has a single port at
# each end, so it cannot measure all four amplitudes. It sends V and H together, and so sees only two sums. These are
# the amplitude and the cross amplitude of [notebook 3](03_sounder.ipynb).
#
# We give each end a cube of 2 x 2 x 2 antennas with two ideal ports. In every direction, the first port responds only
# to V and the second only to H. mpclib treats each port as an element, so we list every position twice, and
# `pattern_index` says which of the two patterns an element has.

# %%
everywhere = np.ones((12, 7, 1))  # at 12 azimuths, 7 elevations and 1 frequency
co, cross = np.array([everywhere, 0 * everywhere]), np.array([0 * everywhere, everywhere])  # for the two ports
ports = mpclib.Pattern.from_samples(np.arange(0, 360, 30), np.arange(-90, 91, 30), [28e9], co, cross)

end = {"position_m": cube_m(2).repeat(2, axis=1), "pattern": ports, "pattern_index": np.arange(16) % 2}
polarimetric = mpclib.Sounder(frequency_hz, rotation_deg=[0], transmitter=mpclib.Transmitter(**end), **end)

# %% [markdown]
# The response is linear in the amplitudes. So the estimator still looks for one delay and one pair of directions for
# each path, and its least-squares step solves for four amplitudes in place of one. Each amplitude has its own column in
# that fit, which is the usual response on one pair of ports and zero on the other three. We try that on a reflection
# from a side wall, which turns a little of each field into the other.

# %%
one = ray_paths([ray for ray in rays if ray.surfaces == ("left",)], wavelength_m)
leaving = direction(one.departure_azimuth_deg[0], one.departure_elevation_deg[0])
arriving = direction(one.azimuth_deg[0], one.elevation_deg[0])
sent, received = (np.exp(2j * np.pi * end["position_m"][0] @ u / wavelength_m) for u in (leaving, arriving))
on_port, b = [end["pattern_index"] == port for port in (0, 1)], delay_vector(one.delay_ns[0])
columns = [np.kron(np.kron(sent * tx, received * rx), b) for rx in on_port for tx in on_port]

# %%
y = mpclib.simulate(one, polarimetric, "narrowband", seed=seed).response.ravel()
four = np.linalg.lstsq(np.column_stack(columns), y)[0]
true_four = np.concatenate([one.amplitude, one.h_cross_amplitude, one.cross_amplitude, one.h_amplitude])
print("VV, VH, HV and HH in dB:", to_db(abs(four) ** 2).round())
out.agree("these amplitudes and the true ones", four, true_four, within=0.005)

# %% [markdown]
# The wall's VH and HV are some 34 dB weaker than its VV and HH.
#
# ## Doppler
#
# Now let the receiver move with the velocity vector $v$. In a time $t$ it comes closer to a path's source by
# $(v \cdot u) \, t$, and each wavelength of that distance turns the path's phase once. The response gains a fourth
# factor,
#
# $$
# e^{\,j 2\pi f_\mathrm{D} t}, \qquad f_\mathrm{D} = \frac{v \cdot u}{\lambda} ,
# $$
#
# where $f_\mathrm{D}$ is the path's *Doppler shift*. To measure it, the sounder records several *snapshots* at known
# times. A path is a sinusoid along the snapshots, just as it is along the elements and the tones. We take 8 snapshots,
# 2 ms apart, with a single sending antenna. At walking speed the receiver covers less than 2 cm in that time, so the
# delays and directions may be taken as constant.

# %%
velocity_m_s = np.array([0.6, 1.0, 0.0])
walking = ray_paths(rays, wavelength_m, velocity_m_s)
moving = mpclib.Sounder(frequency_hz, cube_m(4), [0], time_s=2e-3 * np.arange(8))
seen = mpclib.rimax(mpclib.simulate(walking, moving, seed=seed)).paths

# %% [markdown]
# The estimator knows nothing of $v$. It gives each path a shift of its own, as it must, since a reflector could be
# moving too. If only the receiver moves, each path gives one linear equation for the three components of $v$, namely
# $u \cdot v = \lambda f_\mathrm{D}$. We divide each equation by the error bar of its shift, and solve them by least
# squares.

# %%
arrivals = direction(seen.azimuth_deg, seen.elevation_deg)
weight = 1 / seen.doppler_std_hz  # a strong path's equation counts for more
fitted_m_s = np.linalg.lstsq(weight[:, None] * arrivals, weight * wavelength_m * seen.doppler_hz)[0]
out.agree("estimated and true velocity", fitted_m_s, velocity_m_s, within=0.005, unit="m/s")

# %% [markdown]
# One measurement of 14 ms thus gives the receiver's velocity to a few millimetres a second.
#
# ## Turning horns
#
# Above 100 GHz, arrays are rare. A lab instead turns a *horn*, a funnel-shaped antenna with a narrow beam. It records
# one sweep in each direction, or *pointing*. Minutes can pass between two sweeps, so that the phase of one says nothing
# about the phase of the next. Every method so far found directions from phases. What is left without them?
#
# The *power* is left. A path between two pointings shows in both, and more strongly in the nearer one. Take a beam
# whose gain in dB falls as $-12 (\psi / B)^2$ at an angle $\psi$ from its axis, where $B$ is its half-power width. Let
# two pointings lie a step $s$ apart, and let the path come from an angle $x$ past their middle, towards the second.
# That pointing then receives more than the first by
#
# $$
# D = 12 \, \frac{(x + s/2)^2 - (x - s/2)^2}{B^2} = \frac{24 \, s \, x}{B^2} \quad \text{dB} ,
# $$
#
# so that one difference in dB gives the direction. We try it on a path from 127°, with a random phase in each pointing.

# %%
width_deg, step_deg = 15.0, 15.0
tones_hz = 140e9 + 25e6 * np.arange(80)
turning = mpclib.turning_sounder(tones_hz, np.arange(0, 360, step_deg), mpclib.horn(width_deg, gain_dbi=21))
one_path = mpclib.Paths.from_db(delay_ns=12.0, azimuth_deg=127.0, elevation_deg=0.0, gain_db=-100.0)
scan = mpclib.simulate(one_path, turning, seed=seed, impairments=mpclib.Impairments(view_phase_deg=180))

peak_db = to_db(abs(np.fft.ifft(scan.response[:, 0])) ** 2).max(axis=1)  # of each pointing's delay profile
first, second = np.sort(np.argsort(peak_db)[-2:])
by_hand_deg = (first + second) / 2 * step_deg + (peak_db[second] - peak_db[first]) * width_deg**2 / (24 * step_deg)
out.agree("the azimuth from two pointings, and the true one", by_hand_deg, 127, within=0.3, unit="deg")

# %% [markdown]
# That is right to a fiftieth of the step. mpclib does the same with a likelihood, in which the unknown phase of each
# pointing is averaged out. It can therefore use all the pointings, separate paths that share a beam, and give error
# bars. It also allows for a real horn's sidelobes, which would otherwise come back as false paths.
# [A page of the manual](../docs/horns.md) shows how to read such a scan.
#
# ## What we learnt
#
# - A sending array and a series of snapshots each multiply a path's response by one more factor. They add the angle of
#   departure and the Doppler shift.
# - The search finds the delay and the arrival first, and the departure afterwards. The costs of the two stages add,
#   where those of a joint search would multiply.
# - Delay and arrival place a single bounce in the room. The departure says whether the bounce was single.
# - With two polarisations at each end, a path has four amplitudes.
# - A turning horn finds directions from powers, and needs no common phase.
#
# [A page of the manual](../docs/sounders.md) shows how to describe such a sounder in a file.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** The receiver is on a car, which drives at 3 m/s straight towards the transmitter. What is the Doppler
# shift of its line of sight? What will our sounder report, with its snapshots 2 ms apart?
#
# <details><summary>Answer</summary>
#
# The shift is the speed over the wavelength, $3 / 0.0107 = 280$ Hz. The snapshots sample the phase 500 times a second,
# so shifts that differ by 500 Hz look alike, just as two delays do if they differ by the unambiguous delay range.
# mpclib reports the one between -250 and 250 Hz, which is -220 Hz. The car seems to be driving away.
#
# ```python
# car = ray_paths(rays[:1], wavelength_m, 3 * rays[0].arrival)
# reported = mpclib.rimax(mpclib.simulate(car, moving, seed=0)).paths
# out.agree("true and reported shift", [car.doppler_hz[0], reported.doppler_hz[0]], [280, -220], within=0.5, unit="Hz")
# ```
#
# </details>

# %%
out.check_answers()

# %% [markdown]
# Next: [which paths to trust](18_trust.ipynb).
