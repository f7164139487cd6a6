"""Whether each correction to the intervals pays: the same fits, with one switched off in turn.

The columns are those of ``scoring.summary``. Each part has problems on which its corrections act.
"""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from itertools import product
from typing import Any
from unittest.mock import patch

import ablation_fields
import ablation_outliers
import numpy as np
import problems
from harness import CommandLine
from problems import DESIGNS, Analytic, Split, small_splits
from scoring import judged, summary

from skdgp import DeepGPRegressor
from skdgp._engine import calibration, policy
from skdgp._engine.posteriors.distributions import HeavyTailed
from skdgp._engine.posteriors.model_error import WithModelError
from skdgp._engine.selection import cross_validation, levels, model_error

Switch = AbstractContextManager[Any]


def _policy(name: str, **values: float) -> Switch:
    return patch.object(policy, name, replace(getattr(policy, name), **values))


def _compare(runs: list[Split], switches: dict[str, Switch], **params: Any) -> None:
    for name, switch in ({"nothing": nullcontext()} | switches).items():
        with switch:
            model = DeepGPRegressor(random_state=0, **params)
            fits = [judged(model.fit(X, y), *new) for X, y, *new in runs]
        print(f"without {name:28}{summary(fits)}")


def small(args: Namespace) -> None:
    def first_factor(n: float, n_fitted: float, n_integrated: float = 0.0) -> float:
        return calibration.optimism(n, 0, n_fitted + n_integrated)

    switches = {
        "optimism": patch.object(cross_validation, "optimism", lambda *_: 1.0),
        "optimism's second factor": patch.object(cross_validation, "optimism", first_factor),
        "the evidence's weights": _policy("STACKING", prior_runs=0.0),
        "the jackknife": patch.object(model_error, "jackknife", lambda *_: ([], 0.0)),
        "the layers' rival": patch.object(model_error, "_without_layers", lambda *_: ([], 0.0)),
        "growth beyond the runs": patch.object(WithModelError, "growth", lambda _, e, v: 0 * v),
        "heavy tails": patch.object(
            HeavyTailed, "squared_scales", lambda own: np.ones((3, len(own.mean)))
        ),
    }
    _compare([own for kind in DESIGNS for own in small_splits(kind, args.seeds)], switches)


def gates(args: Namespace) -> None:
    def wedge(U: np.ndarray) -> np.ndarray:
        return U[:, 2] + 2 * (U[:, 0] + 0.5 * np.sin(4 * U[:, 1]) > 0.7)

    cases = [Analytic(problems.disc, 2, n) for n in (50, 120)] + [Analytic(wedge, 3, 100)]
    runs = [case.split(seed) for case, seed in product(cases, range(2 * args.seeds))]
    _compare(runs, {"halving its variance": _policy("GATE", latent_inflation=1.0)})


def local(args: Namespace) -> None:
    factors = cross_validation.CrossValidation._factors
    switch = patch.object(
        cross_validation.CrossValidation, "_factors", lambda *given: factors(*given[:-1], False)
    )
    cases = [
        Analytic(problems.friedman, 8, 400, noise=1.0),
        Analytic(problems.two_cliffs, 3, 400),
        Analytic(problems.simulator, 6, 600),
        Analytic(problems.franke, 2, 200, noise=0.02),
    ]
    runs = [case.split(seed) for case, seed in product(cases, range(args.seeds))]
    _compare(runs, {"the recheck on unseen runs": switch}, conditioning="local", structure="plain")


def _with_levels(seeds: int) -> Iterator[Split]:
    """Each level has its own scale and discrepancy. Some have few runs, and all are asked alike."""
    for counts, seed in product([(20, 4, 4), (8,) * 5, (30, 10, 5, 3), (3,) * 10], range(seeds)):
        rng, k = np.random.default_rng(seed), len(counts)
        codes = np.append(np.repeat(range(k), counts), np.arange(1000) % k)
        U, (scale, size, phase) = rng.random((len(codes), 2)), rng.normal(size=(3, k))[:, codes]
        y = np.exp(0.4 * scale) * problems.franke(U) + 0.2 * size * np.sin(4 * U[:, 0] + phase)
        X, n = np.column_stack([codes, U]), sum(counts)
        yield Split(X[:n], y[:n], X[n:], y[n:])


def categories(args: Namespace) -> None:
    switch = patch.object(levels, "_student_factors", lambda counts: np.ones(len(counts)))
    runs = list(_with_levels(3 * args.seeds))
    _compare(runs, {"Student's factor": switch}, categorical_features=[0])


def outliers(args: Namespace) -> None:
    ablation_outliers.table()


def fields(args: Namespace) -> None:
    ablation_fields.table()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    line = CommandLine(__doc__, small, gates, local, categories, outliers, fields, threads=1)
    line.option("--seeds", 2, "designs for each problem")
    line.run()
