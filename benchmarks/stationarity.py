"""Measure both error rates of ``check_stationarity`` on small seeded problems.

The stationary problems are scikit-learn's draws from Matérn and squared-exponential GPs. The
others are cliffs, bumps and chirps with random shapes. Each kind comes with one input (50 runs)
and two (80 runs), with and without noise. The target is 90% right in each group.
"""

import argparse
import time
from itertools import product

import numpy as np
from scipy.stats import qmc
from sklearn.gaussian_process.kernels import Matern

from skdgp.diagnostics import check_stationarity

N_RUNS = {1: 50, 2: 80}  # by the number of inputs
NOISE = 0.05  # of y's std
TARGET = 0.9


def draw(nu):
    def function(X, rng):
        K = Matern(rng.uniform(0.15, 0.5, X.shape[1]), nu=nu)(X)
        return np.linalg.cholesky(K + 1e-10 * np.eye(len(X))) @ rng.standard_normal(len(X))

    return function


def along_a_direction(X, rng):
    weights = rng.uniform(0.2, 1, X.shape[1])
    return X @ weights / weights.sum()


def cliff(X, rng):
    wave = 0.3 * np.sin(X @ rng.uniform(2, 5, X.shape[1]))
    return wave + (along_a_direction(X, rng) > rng.uniform(0.35, 0.65))


def bump(X, rng):
    width = rng.uniform(0.03, 0.05) * X.shape[1]
    distance = np.linalg.norm(X - rng.uniform(0.25, 0.75, X.shape[1]), axis=1)
    return np.exp(-0.5 * (distance / width) ** 2)


def chirp(X, rng):
    cycles = rng.uniform(3, 5) if X.shape[1] == 1 else rng.uniform(2, 3)
    return np.sin(2 * np.pi * cycles * X[:, 0] ** 3) + 0.5 * X[:, 1:].sum(axis=1)


GROUPS = {
    "stationary": {"Matérn 1.5": draw(1.5), "Matérn 2.5": draw(2.5), "RBF": draw(np.inf)},
    "non-stationary": {"cliff": cliff, "bump": bump, "chirp": chirp},
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=2, help="each makes 24 problems")
    parser.add_argument("--seed", type=int, default=0, help="the first problem's seed")
    args = parser.parse_args()
    if args.repeats < 1 or args.seed < 0:
        parser.error("--repeats must be at least 1, and --seed at least 0")

    print(f"{'problem':<11} inputs noise  seed {'ratio':>9} {'gain':>6}  CPU s  verdict")
    seed, right = args.seed, {group: [] for group in GROUPS}
    for group, functions in GROUPS.items():
        for name, d, noise, _ in product(functions, N_RUNS, (0, NOISE), range(args.repeats)):
            rng = np.random.default_rng(seed)
            X = qmc.LatinHypercube(d, seed=rng).random(N_RUNS[d])
            y = functions[name](X, rng)
            y += noise * y.std() * rng.standard_normal(len(y))
            start = time.process_time()
            result = check_stationarity(X, y, random_state=seed)
            right[group].append(result.stationary == (group == "stationary"))
            print(
                f"{name:<11} {d:6} {noise:5.2f} {seed:5} {result.length_scale_ratio:9.1f} "
                f"{result.score_gain:6.0%} {time.process_time() - start:6.1f}  "
                f"{'right' if right[group][-1] else 'WRONG'}",
                flush=True,
            )
            seed += 1
    for group, verdicts in right.items():
        rate = np.mean(verdicts)
        print(
            f"{group}: {verdicts.count(False)} of {len(verdicts)} wrong ({1 - rate:.1%}); "
            f"target of {TARGET:.0%} right {'met' if rate >= TARGET else 'MISSED'}"
        )


if __name__ == "__main__":
    main()
