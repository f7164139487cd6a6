"""
Choosing the next runs
======================

This simulator has a peak and a trough in one corner, and is flat elsewhere. The emulator learns
where it is hard to predict, so :func:`~skdgp.design.suggest_runs` sends the next runs there. A
space-filling design spends most of its runs on the plain. A :doc:`campaign </campaigns>` runs this
loop for you.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import qmc
from sklearn.metrics import root_mean_squared_error

from skdgp import DeepGPRegressor
from skdgp.design import suggest_runs
from skdgp.plotting import SurfaceDisplay


def simulator(X):
    x = 8 * X - 2
    return x[:, 0] * np.exp(-(x**2).sum(axis=1))


def space_filling(n_runs):
    return qmc.LatinHypercube(2, optimization="random-cd", seed=0).random(n_runs)


def rmse(model):
    return root_mean_squared_error(simulator(X_test), model.predict(X_test))


X_test = qmc.Sobol(2, seed=1).random(2048)

# %%
# Start from 30 space-filling runs, and add six batches of 5. With ``warm_start=True`` each fit
# continues from the last. Each space-filling design is drawn afresh, and its error depends on how
# many of its runs happen to hit the peaks, so a larger one can do worse.

X, sobol = space_filling(30), qmc.Sobol(2, seed=0)
y = simulator(X)
model = DeepGPRegressor(warm_start=True, random_state=0).fit(X, y)
chosen = {len(X): rmse(model)}
for _ in range(6):
    candidates = sobol.random(2048)
    X_new = candidates[suggest_runs(model, candidates, n_runs=5)]
    X, y = np.vstack([X, X_new]), np.append(y, simulator(X_new))
    chosen[len(X)] = rmse(model.fit(X, y))

filled = {30: chosen[30]}
for n_runs in (45, 60):
    design = space_filling(n_runs)
    filled[n_runs] = rmse(DeepGPRegressor(random_state=0).fit(design, simulator(design)))

print("runs  RMSE, space-filling  RMSE, chosen")
for n_runs, error in filled.items():
    print(f"{n_runs:4} {error:20.4f} {chosen[n_runs]:13.4f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10.5, 4.4), layout="constrained")
SurfaceDisplay.from_estimator(model, X, ax=left, cmap="RdBu_r", vmin=-0.5, vmax=0.5)
left.scatter(*X[:30].T, c="white", edgecolors="black", s=20, label="First runs")
left.scatter(*X[30:].T, c="black", s=12, label="Chosen runs")
left.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
for label, errors in {"Space-filling": filled, "Chosen": chosen}.items():
    right.semilogy(list(errors), list(errors.values()), "o-", label=label)
right.set(xlabel="Runs", ylabel="RMSE")
right.legend()
figure.savefig("sequential_design.png")
