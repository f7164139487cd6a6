"""
Errors, intervals and training
==============================

Does the problem need a deep GP? Has training settled? How large are the errors, and do the
intervals own up to them? The simulator here is a wave that quickens along its first input.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm, qmc

from skdgp import DeepGPRegressor
from skdgp.diagnostics import check_stationarity, leave_one_out
from skdgp.metrics import coverage, crps, nash_sutcliffe_efficiency
from skdgp.plotting import CalibrationDisplay, ElboDisplay, EmulationDisplay


def simulator(X):
    return np.sin(16 * X[:, 0] ** 3) * (1 + X[:, 1])


X, X_test = (qmc.LatinHypercube(2, seed=seed).random(n) for seed, n in enumerate([70, 1000]))
y, y_test = simulator(X), simulator(X_test)

print(check_stationarity(X, y, random_state=0), end="\n\n")

# %%
# The two deep GPs differ only in how long they train. The default is free to try other kernels too,
# and does best here by warping the first input, which ``structure_`` calls ``bent(x0)``.
#
# Leave-one-out predictions need no further runs and no refit. But their parameters were fitted to
# all the runs, so they can flatter a model, as they do the first deep GP. Held-out runs, if you can
# spare them, are the fairer test.

plain = {"structure": "plain", "nu": 2.5, "random_state": 0}
models = {
    "Stationary GP": DeepGPRegressor(n_layers=1, **plain).fit(X, y),
    "Deep GP": DeepGPRegressor(**plain).fit(X, y),
    "Deep, longer": DeepGPRegressor(max_iter=800, tol=None, **plain).fit(X, y),
    "The default": DeepGPRegressor(random_state=0).fit(X, y),
}
print(models["The default"].structure_, end="\n\n")

print(f"{'':28} {'NSE':>7} {'CRPS':>7} {'95% coverage':>13}")
for name, model in models.items():
    tests = {
        "leave-one-out": (y, *leave_one_out(model)),
        "held out": (y_test, *model.predict(X_test, return_std=True)),
    }
    for test, (truth, mean, std) in tests.items():
        covered = coverage(truth, *norm.interval(0.95, mean, std))
        print(
            f"{name:14} {test:13} {nash_sutcliffe_efficiency(truth, mean):7.2%} "
            f"{crps(truth, mean, std):7.4f} {covered:13.1%}"
        )

# %%
# The :term:`ELBO` should level off. That of the first deep GP is still rising at the end, which is
# the sign to raise ``max_iter``. On the right, a curve below the diagonal would be overconfident.
# These lie above it, so the intervals are wider than they need be.

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 4.4), layout="constrained")
for name, color in {"Deep, longer": "C2", "Deep GP": "C1"}.items():
    ElboDisplay.from_estimator(models[name], ax=left, color=color, linewidth=0.8, label=name)
left.set_title("Training")

mean, std = leave_one_out(models["Deep GP"])
lower, upper = norm.interval(0.95, mean, std)
EmulationDisplay(y_true=y, mean=mean, lower=lower, upper=upper).plot(middle)
middle.set_title(f"Deep GP, leave-one-out\n{middle.get_title()}")

for name, model in models.items():
    CalibrationDisplay.from_estimator(model, X_test, y_test, ax=right, label=name)
right.set_title("Held-out runs")
figure.savefig("judging.png")
