"""
From a messy table to a judged emulator
=======================================

This table of a made-up reactor's runs has a column of text, a coarse and a fine mesh, a Monte Carlo
error for each run, runs that crashed, and two entries that went wrong on their way into the file.
"""

import io
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.stats import qmc

from skdgp import DeepGPRegressor
from skdgp.design import suggest_runs
from skdgp.metrics import coverage_scorer
from skdgp.plotting import EmulationDisplay, SliceDisplay, SurfaceDisplay

ACTIVITY = {"nickel": 1.0, "cobalt": 1.25, "iron": 0.7}


def design(n_runs, mesh, seed):
    unit = qmc.LatinHypercube(2, seed=seed).random(n_runs)
    runs = pd.DataFrame(qmc.scale(unit, [500, 1], [800, 9]), columns=["kelvin", "bar"])
    return runs.assign(catalyst=np.resize(list(ACTIVITY), n_runs), mesh=mesh)


def reactor(runs):
    """The yield in percent. Hot runs at high pressure crash."""
    heat, pressure = (runs.kelvin - 500) / 300, runs.bar / 9
    fine = 20 + 40 * runs.catalyst.map(ACTIVITY) * np.sin(3.5 * heat) ** 2 * np.sqrt(pressure)
    found = fine.where(runs.mesh == "fine", 0.8 * fine + 6 * heat)
    return found.mask(heat + 0.6 * pressure > 1.25)


rng = np.random.default_rng(0)
table = pd.concat([design(110, "coarse", 0), design(20, "fine", 1)], ignore_index=True)
table["error"] = rng.uniform(0.05, 0.4, len(table))
table["yield"] = reactor(table) + rng.normal(0, table.error)
first, second = table["yield"].dropna().index[[7, 40]]
table.loc[first, "yield"] = -999
table.loc[second, "yield"] *= 10
file = io.StringIO(table.to_csv(index_label="run"))

# %%
# The run's number is not an input, so it becomes the index. Everything else goes in as it is.

X = pd.read_csv(file, index_col="run")
y, error = X.pop("yield"), X.pop("error")

with warnings.catch_warnings(record=True) as caught:
    model = DeepGPRegressor(failed_runs="model", random_state=0)
    model.fit(X, y, noise_variance=error**2)
print(*(warning.message for warning in caught), model.structure_, sep="\n\n")

# %%
# Judge it on new runs at the fine mesh, of which those that crashed are not scored. The six runs
# that it suggests, the red stars, keep away from the crashes.
#
# The lower plots vary one input and hold the others. The dots are nearby runs, paler if farther, so
# they need not lie on the curve. Outliers are marked along the bottom edge, whatever their value.

X_test = design(600, "fine", 2)
y_test = reactor(X_test).rename("yield")
right = (model.predict_failure(X_test) > 0.5) == y_test.isna()
print(f"R² {model.score(X_test, y_test):.4f}")
print(f"Coverage of the 95% intervals {coverage_scorer(model, X_test, y_test):.1%}")
print(f"Crashes told from successes {right.mean():.1%}")
chosen = X_test.iloc[suggest_runs(model, X_test, n_runs=6)]

figure, axes = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
EmulationDisplay.from_estimator(model, X_test, y_test, ax=axes[0, 0])
SurfaceDisplay.from_estimator(model, X, y, kind="failure", show_runs=True, ax=axes[0, 1])
axes[0, 1].plot(chosen.kelvin, chosen.bar, "r*", markersize=12)
axes[0, 1].set_title("Crashes, and the next runs")
at = {"catalyst": "cobalt", "mesh": "coarse", "kelvin": 630}
for ax, feature in zip(axes[1], ["kelvin", "catalyst"], strict=True):
    SliceDisplay.from_estimator(model, X, y, feature=feature, at=at, n_runs=25, ax=ax)
axes[1, 0].set_title("Cobalt, on the coarse mesh")
axes[1, 1].set_title("At 630 K, on the coarse mesh")
figure.savefig("real_table.png")
