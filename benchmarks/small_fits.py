"""The time of default fits to small designs.

    python benchmarks/small_fits.py [sizes] [threads] [search] [jobs] [imports]

The runs are those of the synthetic simulator with six inputs. Models take turns, and times are
medians.

sizes
    Beside scikit-learn's GP, with an anisotropic Matérn kernel plus noise and no restarts. The
    held-out NSE shows what the time buys.
threads
    One thread beside ``--threads``.
search
    ``GridSearchCV`` over two settings and two folds, with one job beside two. The workers are
    started before the clock. Leave OMP_NUM_THREADS unset, so that joblib shares out the cores.
jobs
    ``n_jobs`` of 1 beside 2, for four targets and for the gate on the shipped black holes.
imports
    Importing the estimator in a new process, beside scikit-learn's GP.
"""

from __future__ import annotations

import sys
from argparse import Namespace
from functools import partial
from subprocess import check_call

import numpy as np
from harness import CommandLine, Timer, interleaved, nse, timer, use_threads
from peers import StationaryGP
from problems import TEST_ROWS, simulate, simulated_test
from sklearn.model_selection import GridSearchCV

from skdgp import DeepGPRegressor
from skdgp.datasets import load_black_holes

N_INPUTS = 6


def _default() -> DeepGPRegressor:
    """A default model, once torch has paid the costs of its first use."""
    DeepGPRegressor(max_iter=2, tol=None).fit(*simulate(10, N_INPUTS))
    return DeepGPRegressor(random_state=0)


def sizes(args: Namespace) -> None:
    models, test = (_default(), StationaryGP()), simulated_test(TEST_ROWS, N_INPUTS)
    for n_rows in args.sizes:
        timers = {model: timer(model.fit, *simulate(n_rows, N_INPUTS)) for model in models}
        ours, theirs = interleaved(timers, args.rounds).values()
        our_nse, their_nse = (nse(model, *test) for model in models)
        print(
            f"{n_rows:5} rows  {ours:6.2f} s (NSE {our_nse:5.1f})  "
            f"scikit-learn {theirs:6.2f} s (NSE {their_nse:5.1f})  ratio {ours / theirs:.1f}"
        )


def _on_threads(count: int, measure: Timer) -> float:
    use_threads(count)
    return measure()


def threads(args: Namespace) -> None:
    for n_rows in args.thread_sizes:
        fit = timer(_default().fit, *simulate(n_rows, N_INPUTS))
        timers = {
            "one": partial(_on_threads, 1, fit),
            "all": partial(_on_threads, args.threads, fit),
        }
        one, many = interleaved(timers, args.rounds).values()
        print(
            f"{n_rows:5} rows  1 thread {one:.2f} s  {args.threads} threads {many:.2f} s  "
            f"ratio {many / one:.2f}"
        )


def search(args: Namespace) -> None:
    data, timers = simulate(2 * args.search_rows, N_INPUTS), {}
    for n_jobs in (1, 2):
        grid = partial(
            GridSearchCV, param_grid={"nu": [1.5, 2.5]}, cv=2, refit=False, n_jobs=n_jobs
        )
        grid(DeepGPRegressor(max_iter=2, tol=None)).fit(*data)
        timers[n_jobs] = timer(grid(DeepGPRegressor(random_state=0)).fit, *data)
    one, two = interleaved(timers, args.rounds).values()
    print(f"1 job {one:.1f} s  2 jobs {two:.1f} s  speed-up {one / two:.2f}")


def jobs(args: Namespace) -> None:
    X, y = simulate(100, N_INPUTS)
    cases = {
        "four targets": (X, np.column_stack([y + np.sin(5 * x) for x in X.T[:4]])),
        "black holes": load_black_holes(return_X_y=True),
    }
    DeepGPRegressor(n_jobs=2).fit(*cases["four targets"])  # starts the workers
    for name, data in cases.items():
        timers = {n: timer(DeepGPRegressor(n_jobs=n, random_state=0).fit, *data) for n in (1, 2)}
        one, two = interleaved(timers, args.rounds).values()
        print(f"{name}: 1 job {one:.1f} s  2 jobs {two:.1f} s  speed-up {one / two:.2f}")


def imports(args: Namespace) -> None:
    lines = {
        "import skdgp": "import skdgp",
        "our estimator": "from skdgp import DeepGPRegressor",
        "and a first fit": "import skdgp; skdgp.DeepGPRegressor().fit([[0], [1]], [0, 1])",
        "scikit-learn's": "from sklearn.gaussian_process import GaussianProcessRegressor",
    }
    timers = {name: timer(check_call, [sys.executable, "-c", line]) for name, line in lines.items()}
    times = interleaved(timers, args.rounds)
    for name, taken in times.items():
        print(f"{name:16} {taken:5.2f} s  ratio {taken / [*times.values()][-1]:.2f}")


if __name__ == "__main__":
    command = CommandLine(__doc__, sizes, threads, search, jobs, imports)
    command.option("--sizes", [10, 100, 300, 1000], "rows, in the part sizes")
    command.option("--thread-sizes", [10, 100], "rows, in the part threads")
    command.option("--search-rows", 50, "rows in each fit of the search")
    command.option("--rounds", 3, "timings of each model")
    command.run()
