"""
Quick start: a step
===================

An ordinary GP has the same length scale everywhere. To climb a step it must make that short, and
then it overshoots, and is unsure even where the function is flat. ``DeepGPRegressor`` finds the
jumps, and is unsure only in the gaps where they can lie. The two are used in the same way.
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
# No model can know where a step lies between two runs, so the two have much the same R². The
# :term:`CRPS` also rewards being sure where that is warranted. For it, lower is better.

X_test = np.linspace(0, 1, 500)[:, None]
y_test = step_function(X_test)

print(f"{'':24} {'R²':>6} {'CRPS':>7} {'95% coverage':>13}")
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
# The default modelled the jumps with a :term:`gate`. ``structure="plain"`` uses the paper's deep GP
# instead. Its hidden layer sets the local length scale, and runs are correlated only where that
# layer has similar values. So the layer changes quickly at each step.

plain = DeepGPRegressor(structure="plain", random_state=0).fit(X, y)
layers = LayersDisplay.from_estimator(plain, X, feature_names=["x"])
layers.figure_.savefig("quick_start_layers.png")
