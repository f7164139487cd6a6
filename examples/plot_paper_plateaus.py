"""
The paper's plateaus
====================

The paper's two-dimensional example has three plateaus on a plain. It is fitted on a 25 × 25 grid
with two layers of 200 inducing points, and tested on a 70 × 70 grid. There is a fit for each way
to treat α: estimated under a N(3.5, 1) prior, optimised, or fixed at 1 as in the model of Dunlop
and others. Pass ``--seeds 0 1 2`` to repeat them.

Here the three do about equally well, whereas the paper found a fixed α worse. Our hidden layer has
a variance of 1, so our α need not equal the paper's.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

from skdgp import DeepGPRegressor
from skdgp.datasets import plateau_function
from skdgp.metrics import coverage
from skdgp.plotting import SurfaceDisplay

MODES = {
    "estimate": {"alpha_value": 3.0, "alpha_prior": (3.5, 1.0)},
    "optimize": {"alpha_value": 3.0},
    "fixed": {"alpha_value": 1.0},
}
# NSE and coverage
PAPER = {"estimate": (0.9164, 0.9382), "optimize": (0.9141, 0.9269), "fixed": (0.8828, 0.9027)}

parser = argparse.ArgumentParser(description="Reproduce the paper's two-dimensional example.")
parser.add_argument("--seeds", type=int, nargs="+", default=[0], help="each is three more fits")
seeds = parser.parse_args().seeds
if min(seeds) < 0:
    parser.error("--seeds must be at least 0")


def grid(n_points):
    side = np.linspace(0, 1, n_points)
    return np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)


X, X_test = grid(25), grid(70)
y, y_test = plateau_function(X), plateau_function(X_test)

models = {}
print(f"{'alpha_mode':10} {'seed':>5} {'α':>5} {'NSE':>7} {'95% coverage':>13}")
for mode, settings in MODES.items():
    for seed in seeds:
        model = DeepGPRegressor(
            alpha_mode=mode, conditioning="inducing", n_inducing=200, random_state=seed, **settings
        ).fit(X, y)
        models.setdefault(mode, model)
        print(
            f"{mode:10} {seed:5} {model.alpha_mean_:5.2f} {model.score(X_test, y_test):7.2%} "
            f"{coverage(y_test, *model.predict_interval(X_test)):13.2%}",
            flush=True,
        )
    print(f"{'  the paper':22} {PAPER[mode][0]:7.2%} {PAPER[mode][1]:13.2%}")

# %%
# The first seed's fits. The maps in a row share their colours.

figure, axes = plt.subplots(3, 3, figsize=(12, 9.5), layout="constrained")
for row, kind in zip(axes, ["mean", "std", "error"], strict=True):
    maps = [
        SurfaceDisplay.from_estimator(model, X, kind=kind, simulator=plateau_function, ax=ax)
        for ax, model in zip(row, models.values(), strict=True)
    ]
    values = np.array([display.values for display in maps])
    for display in maps:
        display.mesh_.set_clim(values.min(), values.max())
for ax, mode in zip(axes[0], models, strict=True):
    ax.set_title(f'alpha_mode="{mode}"')
figure.savefig("paper_plateaus.png")
