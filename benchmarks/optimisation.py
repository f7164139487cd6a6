"""Bayesian optimisation with a warm refit after each run, beside a cold fit after each.

    python benchmarks/optimisation.py [--seeds 0 1 2]

From 10 space-filling runs, each of 60 steps adds the candidate of greatest expected improvement.
The candidates are 2,000 random points, and 1,000 more at all distances around the best run. The
regret is the least output found, less the true minimum. Both ways see the same random numbers.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from harness import CommandLine, seconds
from scipy.stats import gmean, norm, qmc

from skdgp import DeepGPRegressor

FIRST_RUNS = 10


def camel(U: np.ndarray) -> np.ndarray:
    """The six-hump camel."""
    a, b = (U * [4, 2] - [2, 1]).T
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2 + 1.0316284535


def wells(U: np.ndarray) -> np.ndarray:
    """Two in three inputs, of which the deeper is the narrower."""
    near, far = (np.square(U - centre).sum(1) for centre in ([0.2, 0.7, 0.4], [0.8, 0.3, 0.6]))
    return np.minimum(np.log1p(12 * near), 0.3 + np.log1p(5 * far))


def kink(U: np.ndarray) -> np.ndarray:
    """A bent valley in four inputs, whose floor is not smooth."""
    a, b, c, d = (U - 0.4).T
    return np.abs(b - a**2) + a**2 + (c + d) ** 2 + 0.3 * (c - d) ** 2


PROBLEMS = {camel: 2, wells: 3, kink: 4}


def optimise(
    function: Callable[[np.ndarray], np.ndarray], seed: int, steps: int, *, warm: bool
) -> tuple[float, float]:
    """The regret, and the seconds spent on fitting."""
    d, rng, taken = PROBLEMS[function], np.random.default_rng(seed), 0.0
    X = qmc.LatinHypercube(d, seed=seed).random(FIRST_RUNS)
    model = DeepGPRegressor(warm_start=warm, random_state=seed)
    for _ in range(steps):
        y = function(X)
        taken += seconds(model.fit, X, y)
        moves = rng.standard_normal((1000, d)) * 10 ** rng.uniform(-3, -1, (1000, 1))
        candidates = np.vstack([rng.random((2000, d)), (X[y.argmin()] + moves).clip(0, 1)])
        mean, std = model.predict(candidates, return_std=True)
        z = (y.min() - mean) / std
        X = np.vstack([X, candidates[np.argmax(std * (z * norm.cdf(z) + norm.pdf(z)))]])
    return float(function(X).min()), taken


if __name__ == "__main__":
    command = CommandLine(__doc__, threads=1)
    command.option("--seeds", [0, 1, 2], "one optimisation each")
    command.option("--steps", 60, "runs to add")
    args = command.run()
    for function in PROBLEMS:
        for name, warm in (("warm", True), ("cold", False)):
            found = [optimise(function, seed, args.steps, warm=warm) for seed in args.seeds]
            regrets, times = np.transpose(found)
            each = " ".join(f"{regret:.1e}" for regret in regrets)
            regret = f"regret {gmean(regrets):.1e} ({each})"
            print(f"{function.__name__:6} {name}  {regret}  {times.mean():5.1f} s")
