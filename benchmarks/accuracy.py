"""Accuracy on analytic functions and the shipped black-hole runs, as a reStructuredText table.

    python benchmarks/accuracy.py [--problems disc chirp] [--params '{"n_layers": 3}']
    python benchmarks/accuracy.py --family

An analytic problem trains on Latin hypercubes, and is scored on 2,000 uniform rows, with noise if
it has any; figures are means over the designs. The black holes are split once, 8,000 to 2,000.
RMSE and CRPS are in units of the test outputs' std. CRPS is that of a normal distribution with the
predictive mean and std. Coverage is of the 95% interval, and seconds are those of ``fit``.

The first form compares ``DeepGPRegressor`` with scikit-learn's GP (anisotropic Matérn 5/2 or RBF,
plus noise, tuned from three starts on at most 500 rows, conditioned on all) and with gradient
boosting. ``--family`` compares the default with the variants under ``structure="plain", nu=2.5``,
on the problems of up to 120 rows. The last rows give geometric means over the problems, and the
plain mean of the coverage.
"""

from __future__ import annotations

import json
from argparse import Namespace
from collections import defaultdict
from typing import Any

import numpy as np
from baselines import Boosting, StationaryGP
from harness import CommandLine, rms, seconds
from problems import ANALYTIC, Split, black_holes
from scipy.stats import gmean
from sklearn.base import BaseEstimator, clone

from skdgp import DeepGPRegressor
from skdgp.metrics import coverage_scorer, crps

BLACK_HOLES = "black_holes"
PROBLEMS = [*ANALYTIC, BLACK_HOLES]
SMALL = [name for name, problem in ANALYTIC.items() if problem.n_rows <= 120]
FAMILY: dict[str, dict[str, Any]] = {
    "plain": {},
    "stationary": {"n_layers": 1},
    "Dunlop's (α = 1)": {"alpha_mode": "fixed", "heteroscedastic": False},
    "the paper's": {"heteroscedastic": False},
    "α per input": {"alpha_sharing": "input"},
    "3 layers, α per layer": {"n_layers": 3, "alpha_sharing": "layer"},
    "width 2": {"hidden_width": 2},
    "warping": {"layer_type": "warping"},
}
COLUMNS = {"Problem": 24, "Model": 21, "RMSE": 7, "CRPS": 7, "Coverage": 8, "Seconds": 7}
RULE = ["=" * width for width in COLUMNS.values()]


def models(args: Namespace) -> dict[str, BaseEstimator]:
    params = {"random_state": 0} | args.params
    if args.family:
        plain = params | {"structure": "plain", "nu": 2.5}
        variants = {name: DeepGPRegressor(**plain | own) for name, own in FAMILY.items()}
        return {"default": DeepGPRegressor(**params)} | variants
    peers = {
        "scikit-learn Matérn": StationaryGP(2, tuning_rows=500),
        "scikit-learn RBF": StationaryGP(2, tuning_rows=500, nu=np.inf),
        "boosting": Boosting(),
    }
    return {"skdgp": DeepGPRegressor(**params)} | ({} if args.no_peers else peers)


def splits(problem: str, designs: int) -> list[Split]:
    if problem == BLACK_HOLES:
        return [black_holes(0.2)]
    return [ANALYTIC[problem].split(seed) for seed in range(designs)]


def scores(model: BaseEstimator, data: Split) -> list[float]:
    taken, y = seconds(model.fit, data.X, data.y), data.y_test
    mean, std = model.predict(data.X_test, return_std=True)
    covered = coverage_scorer(model, data.X_test, y)
    return [rms(mean - y) / y.std(), crps(y, mean, std) / y.std(), covered, taken]


def print_row(*cells: str) -> None:
    padded = (cell.ljust(width) for cell, width in zip(cells, COLUMNS.values(), strict=True))
    print("  ".join(padded).rstrip())


def print_scores(problem: str, model: str, *figures: float) -> None:
    print_row(problem, model, *map(format, figures, [".4f", ".4f", ".1%", ".1f"]))


def main(args: Namespace) -> None:
    results = defaultdict(list)
    for cells in (RULE, COLUMNS, RULE):
        print_row(*cells)
    for problem in args.problems or (SMALL if args.family else PROBLEMS):
        data = splits(problem, args.designs)
        label = "{} ({} × {})".format(problem, *data[0].X.shape)
        for name, model in models(args).items():
            results[name].append(np.mean([scores(clone(model), split) for split in data], axis=0))
            print_scores(label, name, *results[name][-1])
    for name, rows in results.items():
        errors, crps_values, covered, times = np.transpose(rows)
        print_scores("all", name, gmean(errors), gmean(crps_values), covered.mean(), gmean(times))
    print_row(*RULE)


if __name__ == "__main__":
    command = CommandLine(__doc__)
    command.add_argument("--problems", nargs="+", choices=PROBLEMS, help="score only these")
    command.add_argument("--params", type=json.loads, default={}, help="our settings, as JSON")
    command.add_argument("--family", action="store_true", help="compare the deep model's variants")
    command.add_argument("--no-peers", action="store_true", help="leave out scikit-learn's models")
    command.option("--designs", 2, "designs for each analytic problem")
    main(command.run())
