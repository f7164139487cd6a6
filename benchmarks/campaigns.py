"""Campaigns that choose their runs, beside their alternatives at the same number of runs.

    python benchmarks/campaigns.py [optima] [accuracy] [thresholds] [matching] [choosing]

optima
    The regret of the best run, which is its true output less the least possible, beside that of
    Optuna's ``GPSampler``. A regret counts as at least 1e-6.
accuracy
    The RMSE on new rows, beside that of the same estimator on an optimised Latin hypercube.
thresholds
    The probability on the wrong side, over that beyond the threshold, beside the same.
matching
    How often the true inputs are not ruled out, and the share of the space that is left.
choosing
    The CPU seconds of ``ask``, with its refit, from 55 to 65 runs of six inputs.

Figures over several seeds are geometric means.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from harness import CommandLine, rms
from problems import disc, franke, friedman, ishigami, piston, two_cliffs
from scipy.stats import gmean, loguniform, norm, qmc, uniform

from skdgp import DeepGPRegressor
from skdgp.campaign import Campaign, Match, Minimize, Threshold
from skdgp.inverse import implausibility

Function = Callable[[np.ndarray], np.ndarray]

LEAST_REGRET = 1e-6
TEST_ROWS = 50_000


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


def beale(U: np.ndarray) -> np.ndarray:
    """A narrow valley, between walls that rise by five decades."""
    a, b = (9 * U - 4.5).T
    return sum((c - a + a * b**k) ** 2 for k, c in enumerate([1.5, 2.25, 2.625], 1))


def ripples(U: np.ndarray) -> np.ndarray:
    """A bowl with dozens of local minima in three inputs."""
    x = U - [0.35, 0.6, 0.7]
    return (4 * x**2 + 0.2 * (1 - np.cos(20 * x))).sum(1)


def diverges(U: np.ndarray) -> np.ndarray:
    """Better the farther out, up to a sphere beyond which the solver crashes."""
    x = U - 0.3
    return np.where(np.square(x).sum(1) > 0.36, np.nan, 1.8 - x @ [1, 2, 2])


def mixed(U: np.ndarray) -> np.ndarray:
    """Of a log-scaled rate, a whole number of stages and one of three schemes."""
    rate, stages, scheme = np.log10(U[:, 0]), U[:, 1], U[:, 2].astype(int)
    best, floor = np.array([-4.0, -2.5, -1.0])[scheme], np.array([0.3, 0.0, 0.1])[scheme]
    return floor + np.log1p((rate - best) ** 2) + np.log(stages / 7) ** 2


def cube(d: int) -> dict[str, Any]:
    return {f"x{j}": (0, 1) for j in range(d)}


def row(inputs: dict[str, Any]) -> np.ndarray:
    return np.array([list(inputs.values())], dtype=float)


def made(function: Function, space: Any, goal: Any, n_runs: int, seed: int) -> Campaign:
    return Campaign(space, goal, random_state=seed).run(lambda x: function(row(x))[0], n_runs)


class Search(NamedTuple):
    function: Function
    space: dict[str, Any]
    n_runs: int
    noise: float = 0.0

    def noisy(self, seed: int) -> Function:
        rng = np.random.default_rng(seed)
        return lambda U: rng.normal(self.function(U), self.noise)

    def ours(self, seed: int) -> dict[str, Any]:
        return made(self.noisy(seed), self.space, Minimize(), self.n_runs, seed).best.inputs

    def optuna(self, seed: int) -> dict[str, Any]:
        import optuna

        def suggested(trial: Any, name: str, own: Any) -> Any:
            if isinstance(own, list):
                return trial.suggest_categorical(name, own)
            if isinstance(own, range):
                return trial.suggest_int(name, own[0], own[-1])
            ends = own if isinstance(own, tuple) else own.support()
            return trial.suggest_float(name, *map(float, ends), log=not isinstance(own, tuple))

        def objective(trial: Any) -> float:
            return function(row({k: suggested(trial, k, v) for k, v in self.space.items()}))[0]

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        function = self.noisy(seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that its options are experimental
            sampler = optuna.samplers.GPSampler(seed=seed, deterministic_objective=not self.noise)
            study = optuna.create_study(sampler=sampler)
            study.optimize(objective, self.n_runs)
        return study.best_params


SEARCHES = {
    "camel": Search(camel, cube(2), 35),
    "beale": Search(beale, cube(2), 45),
    "wells": Search(wells, cube(3), 45),
    "ripples": Search(ripples, cube(3), 60),
    "kink": Search(kink, cube(4), 50),
    "diverges": Search(diverges, cube(3), 45),
    "mixed": Search(mixed, {"a": loguniform(1e-6, 1), "b": range(1, 31), "c": [0, 1, 2]}, 40),
    "noisy": Search(camel, cube(2), 50, noise=0.1),
}


def compared(name: str, figures: list[Callable[[int], float]], seeds: list[int]) -> None:
    """Our figure and the other's, each with its seeds' values and its CPU seconds a campaign."""
    means, cells = [], []
    for figure in figures:
        start = time.process_time()
        means.append(gmean(each := [figure(seed) for seed in seeds]))
        taken = (time.process_time() - start) / len(seeds)
        cells.append(f"{means[-1]:8.2g} ({' '.join(f'{v:.1g}' for v in each)}) {taken:4.1f} s")
    print(f"{name:11} ratio {means[0] / means[-1]:<8.2g}", *cells)


def chosen(args: argparse.Namespace, problems: dict[str, Any]) -> list[tuple[str, Any]]:
    return [(name, own) for name, own in problems.items() if {name, "all"} & set(args.problems)]


def optima(args: argparse.Namespace) -> None:
    def regret(search: Search, best: Callable[[int], Any]) -> Callable[[int], float]:
        return lambda seed: max(search.function(row(best(seed)))[0], LEAST_REGRET)

    for name, search in chosen(args, SEARCHES):
        compared(name, [regret(search, search.ours), regret(search, search.optuna)], args.seeds)


def against_hypercube(
    args: argparse.Namespace, problems: dict[str, Any], marginal: Any, goal: Any, error: Any
) -> None:
    def compare(name: str, function: Function, d: int, n: int) -> None:
        space = dict.fromkeys(cube(d), marginal)
        test = pd.DataFrame(marginal.rvs((TEST_ROWS, d), random_state=0), columns=list(space))

        def adaptive(seed: int) -> Any:
            return made(function, space, goal, n, seed).model

        def hypercube(seed: int) -> Any:
            X = marginal.ppf(qmc.LatinHypercube(d, optimization="random-cd", seed=seed).random(n))
            model = DeepGPRegressor(outliers="keep", random_state=seed)
            return model.fit(pd.DataFrame(X, columns=list(space)), function(X))

        def judged(model: Callable[[int], Any]) -> Callable[[int], float]:
            return lambda seed: error(model(seed).predict(test), function(test.to_numpy()))

        compared(name, [judged(adaptive), judged(hypercube)], args.seeds)

    for name, problem in chosen(args, problems):
        compare(name, *problem)


def accuracy(args: argparse.Namespace) -> None:
    sizes = {franke: (2, 40), disc: (2, 60), ishigami: (3, 70), two_cliffs: (3, 70)}
    sizes |= {piston: (7, 60), friedman: (8, 50)}
    problems = {function.__name__: (function, *own) for function, own in sizes.items()}
    against_hypercube(args, problems, uniform(), None, lambda mean, y: rms(mean - y))


def wavy(Z: np.ndarray) -> np.ndarray:
    """Several separate regions of failure."""
    a, b = (Z + np.array([1.5, 2.5])).T
    return 2 + np.sin(2.5 * a) - (a**2 + 4) * (b - 1) / 20


def beam(Z: np.ndarray) -> np.ndarray:
    """A cantilever with log-normal loads and sizes, which may bend too far or yield."""
    load, length, stiffness, depth = np.exp(Z * [0.25, 0.05, 0.1, 0.06]).T
    return np.minimum(2.3 - load * length**3 / (stiffness * depth**3), 2 - load * length / depth**2)


def snaps(Z: np.ndarray) -> np.ndarray:
    """A margin that gives no warning before it drops."""
    return 2 + 0.2 * Z[:, 1] - 3 * (Z[:, 0] - 0.4 * Z[:, 1] * Z[:, 2] > 1.8)


def thresholds(args: argparse.Namespace) -> None:
    def wrong(mean: np.ndarray, y: np.ndarray) -> float:
        return max(np.sum((mean < 0) != (y < 0)), 1) / np.sum(y < 0)

    problems = {"wavy": (wavy, 2, 30), "beam": (beam, 4, 40), "snaps": (snaps, 3, 60)}
    against_hypercube(args, problems, norm(), Threshold(0), wrong)


def reactor(U: np.ndarray) -> np.ndarray:
    a, b, c = U.T
    return np.column_stack([np.exp(2 * a * b) + c, np.sin(5 * a) * (1 + c) + b**2])


def decay(U: np.ndarray) -> np.ndarray:
    (rate, pace), t = U.T[:, :, None], np.linspace(0.1, 1, 12)
    return np.exp(-3 * rate * t) * np.cos((2 + 6 * pace) * t)


def matching(args: argparse.Namespace) -> None:
    def match(name: str, function: Function, d: int, n: int, noise: float) -> None:
        def outputs(U: np.ndarray) -> list[Any]:
            values = function(U)[0]
            return [dict(zip("pq", values, strict=True)) if name == "reactor" else values]

        kept, left, exact = [], [], []
        for seed in range(args.truths):
            rng = np.random.default_rng(seed)
            U = rng.random((TEST_ROWS // 10, d))  # the first is the truth
            measured = rng.normal(function(U[:1])[0], noise)
            observed = dict(zip("pq", measured, strict=True)) if name == "reactor" else measured
            model = made(outputs, cube(d), Match(observed, noise), n, seed).model
            allowed = (
                implausibility(model, pd.DataFrame(U, columns=[*cube(d)]), observed, noise) < 3
            )
            kept.append(allowed[0])
            left.append(allowed.mean())
            exact.append(
                np.mean(abs(function(U) - measured).reshape(len(U), -1).max(1) < 3 * noise)
            )
        print(
            f"{name:11} kept {sum(kept)} of {len(kept)} truths; {np.median(left):.2%} of the space "
            f"is left, and the simulator itself would leave {np.median(exact):.2%}"
        )

    problems = {"franke": (franke, 2, 35, 0.01), "reactor": (reactor, 3, 25, 0.03)}
    for name, problem in chosen(args, problems | {"decay": (decay, 2, 20, 0.02)}):
        match(name, *problem)


def choosing(args: argparse.Namespace) -> None:
    def function(U: np.ndarray) -> np.ndarray:
        return piston(np.column_stack([U, U[:, 0]])) + 0.2 * wells(U[:, 3:])

    for goal in (Minimize(), Threshold(0.7), Match(0.7, 0.01), None):
        campaign, times = made(function, cube(6), goal, 55, args.seeds[0]), []
        for _ in range(10):
            start = time.process_time()
            (inputs,) = campaign.ask()
            times.append(time.process_time() - start)
            campaign.tell(inputs, function(row(inputs))[0])
        name = type(goal).__name__ if goal else "accuracy"
        print(f"{name:11} mean {np.mean(times):.2f}, longest {max(times):.2f}")


if __name__ == "__main__":
    command = CommandLine(__doc__, optima, accuracy, thresholds, matching, choosing, threads=1)
    command.option("--seeds", [0, 1, 2], "one campaign each")
    command.option("--truths", 34, "for each problem of matching")
    command.option("--problems", ["all"], "by name")
    command.run()
