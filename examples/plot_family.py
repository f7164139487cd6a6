"""
Comparing the family by cross-validation
========================================

The stationary GP, the model of Dunlop and others, the paper's model, its extensions and the
warping deep GP are all settings of one estimator, so scikit-learn's tools can compare them. Here
each is cross-validated on three small problems, with no search for other kernels. Training is cut
short to keep the script quick.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import qmc
from sklearn.model_selection import KFold, cross_val_score

from skdgp import DeepGPRegressor
from skdgp.metrics import neg_crps_scorer

MODELS = {
    "Stationary": {"n_layers": 1},
    "Dunlop (α = 1)": {"alpha_mode": "fixed", "heteroscedastic": False},
    "The paper's": {"heteroscedastic": False},
    "Varying amplitude": {},
    "α per input": {"alpha_sharing": "input"},
    "3 layers, α per layer": {"n_layers": 3, "alpha_sharing": "layer"},
    "Width 2": {"hidden_width": 2},
    "Warping": {"layer_type": "warping"},
}

X = qmc.LatinHypercube(2, seed=0).random(105)
x0, x1 = X.T
PROBLEMS = {
    "Cliff and wave": (x0 > 0.5) + 0.5 * np.sin(2 * np.pi * x1),
    "Two cliffs": 1.0 * (x0 > 0.4) + 1.0 * (x1 > 0.6),
    "Bump": np.exp(-((x0 - 0.35) ** 2 + (x1 - 0.6) ** 2) / 0.02),
}

folds = KFold(3, shuffle=True, random_state=0)
errors = {problem: [] for problem in PROBLEMS}
print("CRPS over y's std, as a mean over the folds. Lower is better.")
print(f"{'':21}", *(f"{problem:>15}" for problem in PROBLEMS))
for name, settings in MODELS.items():
    model = DeepGPRegressor(
        structure="plain", nu=2.5, max_iter=100, tol=None, random_state=0, **settings
    )
    for problem, y in PROBLEMS.items():
        scores = cross_val_score(model, X, y, cv=folds, scoring=neg_crps_scorer)
        errors[problem].append(-scores / y.std())
    print(f"{name:21}", *(f"{error[-1].mean():15.4f}" for error in errors.values()), flush=True)

# %%
# Above are the runs, coloured by y. Below are the scores, with a dot for each fold. The few runs
# beside a cliff decide a fold's score, so ignore differences smaller than the spread of the dots.

figure, axes = plt.subplots(2, 3, figsize=(11, 6.5), sharey="row", layout="constrained")
for (top, bottom), (problem, y) in zip(axes.T, PROBLEMS.items(), strict=True):
    top.scatter(x0, x1, c=y, s=20)
    top.set(title=problem, xlabel="x0")
    bottom.barh(list(MODELS), np.mean(errors[problem], axis=1), alpha=0.6)
    bottom.plot(errors[problem], list(MODELS), "k.", markersize=4)
    bottom.set_xlabel("CRPS over y's std")
axes[0, 0].set_ylabel("x1")
axes[1, 0].invert_yaxis()
figure.savefig("family.png")
