"""Compare runs chosen by ``suggest_runs`` with as many space-filling runs.

One design is 30 space-filling runs and ten chosen batches of 5. The other is 80 space-filling
runs. Both get the default model, which is warm-started from batch to batch and scored on 4,096
other points. The target is a ratio of RMSEs under 0.7.
"""

import argparse
import time

import numpy as np
from scipy.special import expit
from scipy.stats import qmc
from sklearn.metrics import root_mean_squared_error

from skdgp import DeepGPRegressor
from skdgp.design import suggest_runs

N_FIRST, N_BATCHES, BATCH = 30, 10, 5
TARGET = 0.7


def jump(X):
    """A gentle wave, cut by a curved discontinuity."""
    return 0.3 * np.sin(3 * X[:, 0] + 2 * X[:, 1]) + (X[:, 1] > 0.25 + 0.5 * X[:, 0] ** 2)


def cliff(X):
    """The same, but continuous: four fifths of the rise take a twentieth of the range."""
    rise = expit((X[:, 1] - 0.25 - 0.5 * X[:, 0] ** 2) / 0.0114)
    return 0.3 * np.sin(3 * X[:, 0] + 2 * X[:, 1]) + rise


def ripple(X):
    """Gramacy and Lee's peak and trough in one corner of a plain."""
    x = 8 * X - 2
    return x[:, 0] * np.exp(-(x**2).sum(axis=1))


def space_filling(n_runs, seed):
    return qmc.LatinHypercube(2, optimization="random-cd", seed=seed).random(n_runs)


def chosen(function, seed):
    X, sobol = space_filling(N_FIRST, seed), qmc.Sobol(2, seed=seed)
    model = DeepGPRegressor(warm_start=True, random_state=seed)
    for _ in range(N_BATCHES):
        candidates = sobol.random(2048)
        picks = suggest_runs(model.fit(X, function(X)), candidates, BATCH)
        X = np.vstack([X, candidates[picks]])
    return model.fit(X, function(X))


def filled(function, seed):
    X = space_filling(N_FIRST + N_BATCHES * BATCH, seed)
    return DeepGPRegressor(random_state=seed).fit(X, function(X))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    seeds = parser.parse_args().seeds

    print("function  seed  space-filling   chosen  ratio  CPU s  target")
    for function in (jump, cliff, ripple):
        for seed in seeds:
            start = time.process_time()
            X_test = qmc.Sobol(2, seed=seed + 1000).random(4096)
            baseline, adaptive = (
                root_mean_squared_error(function(X_test), design(function, seed).predict(X_test))
                for design in (filled, chosen)
            )
            print(
                f"{function.__name__:<9} {seed:4} {baseline:14.4f} {adaptive:8.4f} "
                f"{adaptive / baseline:6.2f} {time.process_time() - start:6.0f}  "
                f"{'met' if adaptive < TARGET * baseline else 'MISSED'}",
                flush=True,
            )


if __name__ == "__main__":
    main()
