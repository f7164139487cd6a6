"""How well a real table of runs is taken: its outliers, and its cheap and dear runs.

    python benchmarks/tables.py [outliers] [fidelities]

outliers
    On random designs for the analytic problems, with their own noise: the share of clean tables
    in which any run is discounted, and the share of spoilt runs that are found when one in 25 is a
    fill value, is multiplied by 10, or is moved by 5 to 10 times y's std.
fidelities
    Sixty cheap runs and a few dear ones, at other inputs. The error at the dear level is the RMSE
    over that of a fit to the dear runs alone, as a geometric mean over functions and designs.
"""

from __future__ import annotations

import warnings
from argparse import Namespace
from itertools import product

import numpy as np
from harness import CommandLine, rms
from problems import ANALYTIC, franke, piston, spike
from scipy.stats import gmean, qmc

from skdgp import DeepGPRegressor
from skdgp.metrics import coverage_scorer

FAULTS = {
    "-999": lambda y, rows, rng: -999.0,
    "times 10": lambda y, rows, rng: 10 * y[rows],
    "wild": lambda y, rows, rng: (
        y[rows] + y.std() * rng.uniform(5, 10, len(rows)) * rng.choice([-1, 1], len(rows))
    ),
}
RELATIONS = {
    "linear": lambda y, U: 0.7 * y + 0.3 * U[:, 0] + 1,
    "bent": lambda y, U: np.tanh(y / 2),
    "unrelated": lambda y, U: np.cos(4 * U.sum(1) / U.shape[1] + 1),
}


def _discounted(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The screening does not depend on the model, so the quickest will do."""
    quick = {"conditioning": "inducing", "n_layers": 1, "n_inducing": 4, "max_iter": 1, "tol": None}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return DeepGPRegressor(random_state=0, **quick).fit(X, y).outliers_


def outliers(args: Namespace) -> None:
    for n_rows in args.rows:
        alarms, found = [], {name: [] for name in FAULTS}
        for problem, seed in product(ANALYTIC.values(), range(args.draws)):
            rng = np.random.default_rng([n_rows, seed])
            X = rng.random((n_rows, problem.n_inputs))
            y = problem.function(X) + rng.normal(0, problem.noise, n_rows)
            alarms.append(len(_discounted(X, y)) > 0)
            rows = rng.choice(n_rows, max(n_rows // 25, 1), replace=False)
            for name, fault in FAULTS.items():
                spoilt = y.copy()
                spoilt[rows] = fault(y, rows, rng)
                far = rows[np.abs(spoilt - y)[rows] > 3 * y.std()]  # ten times nearly 0 is no harm
                found[name] += np.isin(far, _discounted(X, spoilt)).tolist()
        shares = "  ".join(f"{name} {np.mean(hits):4.0%}" for name, hits in found.items())
        print(f"{n_rows:5,} runs  false alarms {np.mean(alarms):5.1%}  found: {shares}")


def fidelities(args: Namespace) -> None:
    for (name, cheap), n_dear in product(RELATIONS.items(), args.dear):
        ratios, coverages = [], []
        for (function, d), seed in product([(spike, 1), (franke, 2), (piston, 7)], range(2)):
            low, high, new = (
                qmc.LatinHypercube(d, seed=1000 * seed + n).random(n) for n in (60, n_dear, 500)
            )
            y_low, y_high, y_new = (function(U) / function(new).std() for U in (low, high, new))
            X = np.column_stack([np.vstack([low, high, new]), np.arange(560 + n_dear) >= 60])
            y = np.r_[cheap(y_low - y_new.mean(), low), y_high]
            both = DeepGPRegressor(categorical_features=[d], random_state=0).fit(X[:-500], y)
            alone = DeepGPRegressor(random_state=0).fit(high, y_high)
            ratios.append(rms(both.predict(X[-500:]) - y_new) / rms(alone.predict(new) - y_new))
            coverages.append(coverage_scorer(both, X[-500:], y_new))
        print(
            f"{name:10} {n_dear:3} dear runs  error {gmean(ratios):.2f} "
            f"({max(ratios):.2f} at worst)  coverage {np.mean(coverages):.1%}"
        )


if __name__ == "__main__":
    command = CommandLine(__doc__, outliers, fidelities, threads=1)
    command.option("--rows", [15, 30, 100, 1000], "runs in each table with outliers")
    command.option("--draws", 10, "designs for each problem and size")
    command.option("--dear", [3, 8, 20], "dear runs")
    command.run()
