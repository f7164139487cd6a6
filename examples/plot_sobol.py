"""
Sobol sensitivity indices
=========================

Sobol indices split the output's variance among the inputs. They take tens of thousands of
evaluations, which an emulator can supply. Those of the Ishigami function are known, so it shows how
the intervals close in on the truth as runs are added.

An input's *first order* index is the share that it explains alone. Its *total order* index includes
its interactions with the others.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import qmc

from skdgp import DeepGPRegressor
from skdgp.diagnostics import sobol_indices
from skdgp.plotting import SobolDisplay

A, B = 7.0, 0.1
PRIOR = dict.fromkeys(range(3), (-np.pi, np.pi))


def ishigami(X):
    return np.sin(X[:, 0]) * (1 + B * X[:, 2] ** 4) + A * np.sin(X[:, 1]) ** 2


# The variance due to x0 alone, x1 alone, and x0 with x2.
v0, v1, v02 = (1 + B * np.pi**4 / 5) ** 2 / 2, A**2 / 8, 8 * B**2 * np.pi**8 / 225
KNOWN = np.array([[v0, v1, 0], [v0 + v02, v1, v02]]) / (v0 + v1 + v02)

figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), sharex=True, layout="constrained")
for ax, n_runs in zip(axes, (50, 150), strict=True):
    X = np.pi * (2 * qmc.LatinHypercube(3, optimization="random-cd", seed=0).random(n_runs) - 1)
    model = DeepGPRegressor(outliers="keep", random_state=0).fit(X, ishigami(X))
    indices = sobol_indices(model, PRIOR, random_state=0)
    print(f"{n_runs} runs\n{indices}\n")

    SobolDisplay.from_result(indices, ax=ax)
    bars = np.add.outer([-0.2, 0.2], range(3))
    ax.plot(KNOWN.ravel(), bars.ravel(), "|", color="darkred", markersize=22, label="Known")
    ax.set(title=f"{n_runs} runs", xlim=(-0.01, 0.9))
    ax.legend(markerscale=0.5)
figure.savefig("sobol.png")
