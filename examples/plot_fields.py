"""
Curves and images
=================

One emulator for all the outputs of a run: the shaking of a building over 300 time steps, and a map
of the smoke from a chimney.
"""

import numpy as np
from scipy.stats import qmc

from skdgp import FieldRegressor
from skdgp.metrics import coverage_scorer
from skdgp.plotting import FieldDisplay

TIME = np.linspace(0, 6, 300)
NORTH, EAST = np.meshgrid(np.linspace(1, -1, 40), np.linspace(0.1, 3, 60), indexing="ij")


def building(stiffness, damping, kick):
    """The sway after a kick."""
    return kick * np.exp(-damping * TIME) * np.sin(np.sqrt(stiffness - damping**2) * TIME)


def smoke(wind, turn, mixing):
    """The concentration in a plume that widens downwind."""
    width = mixing * np.sqrt(EAST / wind) + 0.1
    return np.exp(-(((NORTH - turn * EAST) / width) ** 2) / 2) / (wind * width)


def emulate(simulator, low, high, n_runs):
    X, X_test = (
        qmc.scale(qmc.LatinHypercube(3, seed=n).random(n), low, high) for n in (n_runs, 100)
    )
    Y, Y_test = (np.array([simulator(*run) for run in runs]) for runs in (X, X_test))
    model = FieldRegressor(random_state=0).fit(X, Y)
    print(
        f"{simulator.__name__}: {n_runs} runs of shape {Y.shape[1:]}, "
        f"{model.n_components_} components, R² {model.score(X_test, Y_test):.4f}, "
        f"coverage {coverage_scorer(model, X_test, Y_test):.1%}"
    )
    return model, X_test, Y_test


# %%
# Here are three new runs. Each band is an interval for one time step at a time. A sample is a whole
# curve, so it also answers questions about all steps at once, such as the greatest swing back.

model, X_test, Y_test = emulate(building, [3, 0.1, 0.5], [12, 0.7, 1.5], 20)
display = FieldDisplay.from_estimator(model, X_test, Y_test, x=TIME)
display.axes_[1].set_xlabel("Seconds")
display.figure_.savefig("field_curves.png")

swings = model.sample_y(X_test[:1], n_samples=500)[0].min(axis=0)
print(f"Greatest swing back {swings.mean():.3f} ± {swings.std():.3f}, truly {Y_test[0].min():.3f}")

# %%
# Images go in and come out in their own shape. Here are two new runs.

model, X_test, Y_test = emulate(smoke, [1, -0.15, 0.2], [3, 0.15, 0.5], 30)
FieldDisplay.from_estimator(model, X_test, Y_test, rows=[0, 1]).figure_.savefig("field_images.png")
