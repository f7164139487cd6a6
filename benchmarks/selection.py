"""Whether the search does harm by finding structure where there is none.

    python benchmarks/selection.py

The default beside the plain one-layer model (``structure="plain", nu=2.5, n_layers=1``), on draws
from a Matérn 5/2 GP of one to four inputs, for which that model is the true one, and on pure noise.
Each is scored on 400 other rows. The ratio is the geometric mean of those of CRPS.
"""

from __future__ import annotations

from argparse import Namespace

import numpy as np
from harness import CommandLine
from scipy.stats import gmean
from sklearn.gaussian_process.kernels import Matern

from skdgp import DeepGPRegressor
from skdgp.metrics import coverage_scorer, neg_crps_scorer

PLAIN = {"structure": "plain", "nu": 2.5, "n_layers": 1}
HELD_OUT = 400


def _matern_draw(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    scales = np.sqrt(X.shape[1]) * rng.uniform(0.15, 0.6, X.shape[1])
    K = Matern(scales, nu=2.5)(X) + 1e-10 * np.eye(len(X))
    return np.linalg.cholesky(K) @ rng.standard_normal(len(X))


def _noise(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal(len(X))


def invented(args: Namespace) -> None:
    for name, draw in [("Matérn draws", _matern_draw), ("noise", _noise)]:
        for n_rows in args.rows:
            ratios, coverages = [], []
            for seed in range(args.draws):
                rng = np.random.default_rng([n_rows, seed])
                X = rng.random((n_rows + HELD_OUT, 1 + seed % 4))
                y = draw(X, rng)
                ours, plain = (
                    DeepGPRegressor(random_state=seed, **params).fit(X[:n_rows], y[:n_rows])
                    for params in ({}, PLAIN)
                )
                test = X[n_rows:], y[n_rows:]
                ratios.append(neg_crps_scorer(ours, *test) / neg_crps_scorer(plain, *test))
                coverages.append(coverage_scorer(ours, *test))
            print(
                f"{name:13} {n_rows:4} runs  CRPS {gmean(ratios):.3f} times the plain model's "
                f"({max(ratios):.2f} at worst)  coverage {np.mean(coverages):.1%}"
            )


if __name__ == "__main__":
    command = CommandLine(__doc__, invented, threads=1)
    command.option("--rows", [12, 25, 50, 100], "runs in each draw")
    command.option("--draws", 24, "draws of each kind and size")
    command.run()
