"""
Quick start: a step
===================

A stationary GP has one length scale. To climb a step it must make that short, and then it rings
and is unsure even where the function is flat. ``DeepGPRegressor`` finds the jump, and keeps its
doubt for the gaps in which the jump can lie. The two regressors are used in the same way.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern

from skdgp import DeepGPRegressor
from skdgp.datasets import step_function
from skdgp.metrics import coverage_scorer, neg_crps_scorer
from skdgp.plotting import LayersDisplay, SliceDisplay

X = np.linspace(0, 1, 30)[:, None]
y = step_function(X)

kernel = ConstantKernel() * Matern(0.1, nu=2.5)
stationary = GaussianProcessRegressor(kernel, normalize_y=True).fit(X, y)
deep = DeepGPRegressor(random_state=0).fit(X, y)
models = {"GaussianProcessRegressor": stationary, "DeepGPRegressor": deep}
print(deep.structure_)

# %%
# No model can know where a step lies between two runs, and those gaps hold most of the squared
# error. The CRPS, for which lower is better, also rewards being sure where that is warranted.

X_test = np.linspace(0, 1, 500)[:, None]
y_test = step_function(X_test)

print(f"{'':24} {'NSE':>6} {'CRPS':>7} {'95% coverage':>13}")
for name, model in models.items():
    print(
        f"{name:24} {model.score(X_test, y_test):6.1%} "
        f"{-neg_crps_scorer(model, X_test, y_test):7.4f} "
        f"{coverage_scorer(model, X_test, y_test):13.1%}"
    )

figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
for ax, (name, model) in zip(axes, models.items(), strict=True):
    ax.plot(X_test, y_test, color="0.4", linestyle=":", linewidth=1, label="Truth")
    SliceDisplay.from_estimator(model, X, y, n_points=500, feature_names=["x"], ax=ax)
    ax.legend(loc="lower center", frameon=False, fontsize="small")
    ax.set_title(name)
    ax.label_outer()
figure.savefig("quick_start.png", dpi=150)

# %%
# ``structure="plain"`` is the paper's model, which has a hidden layer in place of the gate. Runs
# are correlated only where that layer takes similar values, and it sets the local length scale.

plain = DeepGPRegressor(structure="plain", random_state=0).fit(X, y)
layers = LayersDisplay.from_estimator(plain, X, feature_names=["x"])
layers.figure_.savefig("quick_start_layers.png")
