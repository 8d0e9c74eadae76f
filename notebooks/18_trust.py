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
# # 18. Trust
#
# **Which rows of a path table can I believe, and can a machine learn to tell?**
#
# A weather service that says "80% chance of rain" cannot be right or wrong on one day. But if it rains on four of every
# five such days, you can plan by its forecasts. We would like the same for each *row* of the table of estimated paths:
# a probability that the row is a true path, and error bars that hold as often as they claim.
#
# [Notebook 11](11_metrics.ipynb) derived error bars from the *Cramér-Rao bound*, which assumes that the model is right.
# In a crowded channel the model is wrong, because one row stands for several paths that cannot be resolved. No formula
# covers that, but a simulation knows the truth of every row. So we learn from simulations, as the paper proposes.

# %% tags=["parameters"]
output_dir = None
pdf = False
seed = 0

# %%
from functools import partial

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression, QuantileRegressor
from sklearn.metrics import roc_auc_score

import mpclib
from mpclib.estimators import trust
from mpclib.evaluation import held_out
from mpclib.study import training
from mpclib.study.figures.charts import Chart, draw
from mpclib.study.lesson import Lesson

out = Lesson("18_trust", globals())

# %% [markdown]
# ## A population of scenes
#
# A rule that is tuned on one room learns that room. So `random_scene` draws everything: the kind of array, its size and
# spacing, the band, and the paths. In a *crowded* scene the paths come in clusters, and RiMAX returns fewer rows than
# there are true paths.
#
# We call a row *true* if `associate` ([notebook 11](11_metrics.ipynb)) pairs it with a true path within one resolution
# cell and 6 dB. Each true path can be paired only once. A row's *label* is 1 if it is true, and 0 if it is false.
#
# `make train` runs RiMAX on over a thousand scenes, which takes some minutes, and stores the rows that we read here.
# Besides crowded scenes, there are some with few or faint paths, with dense multipath, or with a flawed instrument.
# Only the group "training" will be learned from. Its arrays are lines and planes. We test on "new scenes" with such
# arrays, on "new arrays", which are drums (stacked rings) and random clouds of elements, and on the room of
# [notebook 2](02_channel.ipynb).

# %%
rows = pd.read_csv(out.stored / "trust" / "paths.csv")
learn, test = rows[rows.group == "training"], rows[rows.group.isin(["new scenes", "new arrays"])]
out.check("rows to learn from", len(learn), above=2000, digits=0)
out.check("false rows among them", 100 * (1 - learn.true.mean()), "%", above=2, below=8, digits=0)

# %% [markdown]
# ## What the learner may see
#
# A learner that saw delays in nanoseconds would be lost on a sounder with another bandwidth. So we describe each row by
# *features* that have no unit. Let $d$ be the distance from the row to another one, in resolution cells.
#
# | Feature | Definition | What it tells |
# |---|---|---|
# | `evidence` | $\ln(S / T)$ | How far the row's signal-to-noise ratio $S$ lies above the threshold $T$. |
# | `alone` | 1 if every $d > 1.5$, else 0 | Whether the row is isolated. |
# | `close` | $\ln(1 + \sum e^{-2 d^2})$ | How many rows lie within half a cell. |
# | `around` | $\ln(1 + \sum e^{-d^2 / 8})$ | How many lie within two cells. |
# | `stronger` | As `close`, weighted by relative power | Whether it lies in a stronger row's shadow. |
# | `misfit` | $\ln(1 + z)$ | The residual at the row's delay is $z$ standard deviations above the noise. |
#
# The sums run over the other rows, and $T$ is the threshold that [notebook 5](05_clean.ipynb) calls $\eta$. $S$ is
# taken from the row's Cramér-Rao bound, so it falls if a neighbour could take the row's place. With a constant 1 in
# front, the features make a vector $x$ of seven numbers.
#
# ## Learning a confidence
#
# *Logistic regression* models the probability that a row is true as
#
# $$
# p = \frac{1}{1 + e^{-w \cdot x}} ,
# $$
#
# and chooses the seven weights $w$ under which the labels are most likely. We call $p$ the row's *confidence*. We fit
# the weights, and compare them with those that mpclib ships.

# %%
names = list(trust.FEATURES[1:])
logistic = LogisticRegression(tol=1e-8, max_iter=1000).fit(learn[names], learn.true)
w = np.append(logistic.intercept_, logistic.coef_)
out.agree("our weights and mpclib's", w, trust.weights()["confidence"], within=0.01, unit="")
out.table(pd.DataFrame([w], columns=trust.FEATURES), formats=".1f")

# %% [markdown]
# Evidence raises the confidence. The other weights act together, and cannot be read one by one. A close neighbour, for
# example, has already lowered the evidence, and counts in `around` and `stronger` too.
#
# Now we test it as we would a weather service. We sort rows that it has never seen by their confidence into classes,
# and count in each class how many are true. The picture is called a *reliability diagram*.


# %%
def confidence(some: pd.DataFrame) -> np.ndarray:
    return logistic.predict_proba(some[names])[:, 1]


def reliability(some: pd.DataFrame) -> pd.DataFrame:
    p = confidence(some)
    classes = some.assign(p=p).groupby(np.digitize(p, [0.7, 0.85, 0.95]))
    return classes.agg(Rows=("p", "size"), Confidence=("p", "mean"), True_share=("true", "mean"))


# %%
room = rows[rows.channel == "room"]
tables = {"new scenes and arrays": reliability(test), "the room": reliability(room)}
points = {name: (table.Confidence, table.True_share) for name, table in tables.items()}
ideal = {"a perfect forecast": ([0.5, 1], [0.5, 1])}
chart = Chart("Mean confidence", "Share of true rows", guides=ideal, points=points, legend="lower right")
out.figure(draw(chart), "reliability", "The learned confidence against the share of true rows, on simulated scenes.")
gap = abs(tables["new scenes and arrays"].eval("True_share - Confidence")).max()
out.check("the largest gap on the new scenes and arrays", 100 * gap, "points", below=10, digits=0)

# %% [markdown]
# Most points lie near the diagonal, also for the room, although nothing like a room was in the training. Such a
# forecast is called *calibrated*, which has nothing to do with calibrating an instrument. The cross far above the
# diagonal is the room's lowest class, which has so few rows that its share is very uncertain.
#
# ## Learning error bars
#
# For each true row we also stored its errors, each divided by its Cramér-Rao bound. If the bound held, 95% of these
# ratios would lie under 2. We look for a factor $e^{v \cdot x}$ by which to widen the bound, and call the result the
# learned *deviation*. We ask that 90% of the errors lie within two deviations, so $\ln(\text{ratio} / 2)$ must stay
# under $v \cdot x$ for 90% of the rows. *Quantile regression* finds such weights $v$. Asking for 95% would make most
# bars several times too wide, because a few rows are very far off.
#
# Isolated rows keep their bound, so we learn from the others. We also leave out the flawed instruments. Those add a
# delay to all their paths, which no estimator can see.

# %%
crowd = learn[(learn.alone == 0) & (learn.channel != "flawed")].dropna(subset="delay_ns")
quantile = QuantileRegressor(quantile=0.9, alpha=0, solver="highs-ipm").fit(crowd[names], np.log(crowd.delay_ns / 2))
paired = test.dropna(subset="delay_ns")
factor = np.where(paired.alone, 1, np.exp(quantile.predict(paired[names]).clip(min=0)))
out.check("within two bounds", 100 * np.mean(paired.delay_ns < 2), "%", below=80, digits=0)
out.check("within two learned deviations", 100 * np.mean(paired.delay_ns < 2 * factor), "%", above=86, digits=0)

# %% [markdown]
# On rows that it has never seen, the learned deviation keeps its promise, where the bound is too narrow. Angles and
# gains get weights of their own in the same way.
#
# The next table has all the tests. "True" and "Confidence" are means, in percent, and should agree. The *Brier score*
# is the mean of $(p - \text{label})^2$. We give it as a percentage of the score of a forecaster who is told the group's
# share of true rows and says that for every row, so a score below 100 beats that forecaster. It is blank where every
# row is true. The last three columns show the percentage of errors within two bounds, and then within two learned
# deviations.

# %%
shown = rows[~rows.group.isin(["rates", "tuning"])]
caption = "The learned confidence and deviations on simulated scenes, in percent. Only 'training' was learned from."
out.table(training.report(shown), "trust", caption, formats=".0f")

# %% [markdown]
# The error bars carry over well to new scenes, new arrays and the room. The exception is the smallest array, where the
# room is more crowded than the scenes that we learned from. There they gain the most, but still fall short of 90%.
#
# The confidence is about right on average, and again the exception is the smallest array, where it is too high. The
# Brier scores are sobering. The confidence does only a little better than the forecaster who knows the average. A user
# is not told that average, so the confidence is still of use, but it cannot point at the false rows one by one.
#
# ## Does learning beat the derived threshold?
#
# [Notebook 5](05_clean.ipynb) derived the threshold $T$ from a rate of false alarms. Instead, we could tune it. The
# training also ran 50 further scenes under several thresholds. Forty of them have *faint* paths, 8 to 20 dB above the
# noise, and ten are crowded. It also varied the limit on the relative variance, whose default is 0.15
# ([notebook 7](07_rimax.ipynb)).
#
# A third way to trade missed paths for false ones is to drop the rows with a low confidence. Here every true path that
# has no row counts as missed, however faint it is.

# %%
counts = pd.read_csv(out.stored / "trust" / "counts.csv")
tuned = counts[counts.group == "tuning"].groupby("setting", sort=False).sum(numeric_only=True)
tuned["lost"] = tuned.true - tuned.matched
derived, tried = tuned.loc["default"], rows[rows.group == "tuning"]
by_power, by_variance = (tuned[tuned.index.str.startswith(word)] for word in ("min_snr", "max_rel"))
in_order = tried.true.to_numpy()[np.argsort(confidence(tried))][:30]  # the least trusted rows go first
dropped = derived.lost + np.cumsum(np.append(0, in_order)), derived.false - np.cumsum(np.append(0, 1 - in_order))

# %%
points = {
    "thresholds of 11, 12, 15 and 17 dB, from left to right": (by_power.lost, by_power.false),
    "other limits on the relative variance": (by_variance.lost, by_variance.false),
    "the defaults": ([derived.lost], [derived.false]),
}
chart = Chart("Missed paths", "False paths", lines={"dropping rows by confidence": dropped}, points=points)
out.figure(
    draw(chart), "missed_against_false", "Missed against false paths in 50 simulated scenes, under other thresholds."
)
errors = tuned.lost + tuned.false
out.check("errors that the best setting saves", 100 * (1 - errors.min() / errors["default"]), "%", below=10, digits=0)

# %% [markdown]
# The nearer a point is to the lower left corner, the better. The defaults lie at the bend. A threshold of 11 dB finds
# some more faint paths, and has more than twice the false ones. Higher thresholds lose many paths and remove few false
# ones, because those lie in the crowds and are strong.
#
# The value of the limit on the relative variance matters little, but without any limit (the upper cross) there are more
# false paths. Dropping rows by their confidence removes the false ones, but loses about two true ones for each.
#
# These counts are small, so we also rank the rows of the larger test set. Our score is the chance that a true row is
# ranked above a false one (the *area under the ROC curve*), which is 0.5 for guessing and 1 at best. We compare the
# confidence with the evidence alone, which is what the derived threshold looks at.

# %%
out.check("ranked by confidence", roc_auc_score(test.true, confidence(test)), above=0.8, below=0.9, digits=2)
out.check("ranked by evidence", roc_auc_score(test.true, test.evidence), above=0.8, below=0.9, digits=2)

# %% [markdown]
# They nearly tie. So **learning does not beat the derived threshold** at deciding which paths to keep, and mpclib does
# not use it for that. What learning adds is a scale. It turns evidence into a probability, and a bound into a bar that
# holds.
#
# ## A check without truth
#
# On a real recording there are no labels. The NMSE cannot replace them, because it falls with every path that is added,
# true or false. But we can hide some tones from the estimator, and ask how well its paths predict those. A false path
# fits the noise of the tones that it saw, and on the others it is only a further error. This is *cross-validation*.
#
# We force CLEAN to return more and more paths, by giving it a threshold far too low. The sounder is small, so that each
# false path takes a visible share of the noise.

# %%
sounder = mpclib.planar_sounder((4, 1), 0.6, rotation_deg=[90.0])
truth = mpclib.Paths.from_db([15, 42, 70], [100, 55, 130], 0, [-112, -114, -116])
measurement = mpclib.simulate(truth, sounder, seed=seed)
caps = np.array([1, 2, 3, 5, 8, 12, 16])
forced = [partial(mpclib.clean, options=mpclib.Options(max_paths=int(cap), min_snr_db=0)) for cap in caps]
checks = [held_out(measurement, estimator, share=0.3) for estimator in forced]
fitted_db, hidden_db = np.array([(one.fitted_nmse_db, one.paths_nmse_db) for one in checks]).T

# %%
lines = {"tones that were fitted": (caps, fitted_db), "tones that were hidden": (caps, hidden_db)}
out.figure(draw(Chart("Paths", "NMSE (dB)", lines=lines)))
out.check("the number of paths that predicts best", caps[hidden_db.argmin()], above=2, below=4, digits=0)
out.check("what the false paths gain on the fitted tones", fitted_db[2] - fitted_db[-1], "dB", above=0.5)

# %% [markdown]
# Both curves fall until the three true paths are found. After that the fit looks ever better, while the prediction gets
# worse. `mpclib estimate --held-out` makes this check on your own file.
#
# ## What we learnt
#
# - Features without units let a model that was learned on some sounders serve others.
# - Learned error bars hold in a crowd for about 90% of the rows, where the Cramér-Rao bound holds for about 75%.
# - The learned confidence is calibrated, but ranks the rows no better than their evidence does. Tuning the derived
#   threshold gains little.
# - Both were learned where the model of the instrument fits. Nothing here tests them where it does not.
# - Tones that were left out of the fit can tell of false paths without any truth.
#
# ## Exercises

# %% [markdown]
# **Exercise 1.** Write logistic regression yourself. Let each row of $X$ hold one vector $x$, and let $y$ hold the
# labels. The gradient of the log-likelihood is $X^T (y - p)$, and its Hessian is
# $-X^T \operatorname{diag}(p (1 - p)) X$. Take Newton steps from $w = 0$. To agree with scikit-learn, subtract
# $\frac{1}{2} \lVert w \rVert^2$ from the log-likelihood, for all the weights but the constant's.
#
# <details><summary>Answer</summary>
#
# A dozen steps are plenty, because the function is concave.
#
# ```python
# X, labels, ours = learn[list(trust.FEATURES)].to_numpy(), learn.true.to_numpy(), np.zeros(7)
# ridge = np.diag([0.0, 1, 1, 1, 1, 1, 1])
# for _ in range(12):
#     chance = 1 / (1 + np.exp(-X @ ours))
#     ours += np.linalg.solve(X.T * chance * (1 - chance) @ X + ridge, X.T @ (labels - chance) - ridge @ ours)
# out.agree("Newton's weights and scikit-learn's", ours, w, within=0.01, unit="")
# ```
#
# </details>

# %% [markdown]
# **Exercise 2.** `score_estimator` scores any function from a measurement to its paths. Write one that runs CLEAN and
# keeps only the paths within 10 dB of the strongest, as a quick script might. How does it do on five scenes with few
# paths, beside RiMAX?
#
# <details><summary>Answer</summary>
#
# The scenes' paths span up to 30 dB, so a fixed range loses many that are plain to see. RiMAX misses none of them.
#
# ```python
# from mpclib.evaluation import score_estimator
# from mpclib.scenes import random_scene
#
# def strongest(recording):
#     return mpclib.clean(recording, mpclib.Options(max_paths=8, detection_threshold_db=10)).paths
#
# scenes = [random_scene(number) for number in range(6000, 6005)]
# out.check("paths that the script misses", score_estimator(strongest, scenes).missed, above=5, digits=0)
# out.check("scenes that RiMAX gets exactly right", score_estimator(mpclib.rimax, scenes).exact, above=4, digits=0)
# ```
#
# </details>

# %%
out.check_answers()

# %% [markdown]
# Next: [a real recording](19_recording.ipynb), where nobody knows the truth.
