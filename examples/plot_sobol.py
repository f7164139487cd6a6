"""
Sobol sensitivity indices
=========================

Sobol indices split the output's variance among the inputs. They take tens of thousands of
evaluations, which an emulator can supply to :func:`scipy.stats.sobol_indices`. This does so from
150 runs of the Ishigami function, whose indices are known.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import qmc, sobol_indices, uniform

from skdgp import DeepGPRegressor

A, B = 7.0, 0.1
INPUTS = [uniform(-np.pi, 2 * np.pi)] * 3


def ishigami(X):
    return np.sin(X[:, 0]) * (1 + B * X[:, 2] ** 4) + A * np.sin(X[:, 1]) ** 2


# The variance due to x0 alone, x1 alone, and x0 with x2.
v0, v1, v02 = (1 + B * np.pi**4 / 5) ** 2 / 2, A**2 / 8, 8 * B**2 * np.pi**8 / 225
KNOWN = {
    "first_order": np.array([v0, v1, 0]) / (v0 + v1 + v02),
    "total_order": np.array([v0 + v02, v1, v02]) / (v0 + v1 + v02),
}

X = np.pi * (2 * qmc.LatinHypercube(3, optimization="random-cd", seed=0).random(150) - 1)
model = DeepGPRegressor(noise_level=0, random_state=0).fit(X, ishigami(X))

# %%
# SciPy passes a column for each point, hence the transpose. Its bootstrap gives the Monte Carlo
# error, which a larger ``n`` reduces.

indices = sobol_indices(func=lambda x: model.predict(x.T), n=8192, dists=INPUTS, rng=0)
monte_carlo = indices.bootstrap()

# %%
# The emulator has an error too, which only more runs reduce. It is the spread of the indices
# over whole functions from ``sample_y``. SciPy asks for its points in several calls, and a
# function must be the same in all of them. So note the points first, draw over them jointly, and
# then hand the values back. Joint draws need a small ``n``. They all share its points, so most of
# its Monte Carlo error drops out of their spread; the rest overstates it.

calls = []


def note_points(x):
    calls.append(x.T)
    return model.predict(x.T)


sobol_indices(func=note_points, n=128, dists=INPUTS, rng=0)
draws = model.sample_y(np.vstack(calls), n_samples=100, random_state=0)
answers = iter(np.split(draws, np.cumsum([len(points) for points in calls[:-1]])))
drawn = sobol_indices(func=lambda x: next(answers).T, n=128, dists=INPUTS, rng=0)

names = ["x0", "x1", "x2"]
figure, axes = plt.subplots(1, 2, figsize=(8, 3.5), sharey=True, layout="constrained")
print(f"{'':15} {'known':>6} {'emulated':>9} {'Monte Carlo std':>16} {'emulator std':>13}")
for ax, (order, known) in zip(axes, KNOWN.items(), strict=True):
    title, estimate = order.replace("_", " ").capitalize(), getattr(indices, order)
    stds = getattr(monte_carlo, order).standard_error, getattr(drawn, order).std(axis=0)
    for row in zip(names, known, estimate, *stds, strict=True):
        print(f"{title:12}", "{} {:6.3f} {:9.3f} {:16.3f} {:13.3f}".format(*row))
    ax.bar(names, known, color="0.85", label="Known")
    ax.errorbar(names, estimate, 2 * np.hypot(*stds), fmt=".", capsize=5, label="Emulated ± 2 std")
    ax.set_title(title)
axes[0].set_ylabel("Share of the variance")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
figure.savefig("sobol.png")
