"""Whether posteriors are honest, and what they cost.

    python benchmarks/inverse.py [coverage] [speed]

coverage
    Truths are drawn from the prior, and their outputs get noise. It counts how often each input's
    90% interval holds the truth. Every five truths have a new design and emulator, so that no one
    emulator's luck decides. Beside that stands the posterior that takes the emulator's mean for
    the simulator, found on a grid.
speed
    Ten inputs and a hundred outputs, from 150 runs, beside the time of the fit.
"""

from __future__ import annotations

import warnings
from argparse import Namespace
from time import perf_counter
from typing import Any

import numpy as np
from harness import CommandLine, seconds
from scipy.special import softmax
from scipy.stats import qmc

from skdgp import DeepGPRegressor, FieldRegressor
from skdgp.diagnostics import sobol_indices
from skdgp.inverse import infer_inputs

NOISE = 0.02
TRUTHS_A_DESIGN = 5
TIMES = np.linspace(0.1, 2, 20)
PRIOR = {0: (0, 1), 1: (0, 1)}


def wave(X: np.ndarray) -> np.ndarray:
    a, b = X.T[..., None]
    return np.exp(-(0.5 + 2 * a) * TIMES) * np.cos((3 + 4 * b) * TIMES) + a * b * TIMES


def front(X: np.ndarray) -> np.ndarray:
    a, b = X.T[..., None]
    return (1 + a) / (1 + np.exp(-8 * (TIMES - 0.5 - b))) + 0.3 * np.sin(3 * a + TIMES) * TIMES


def number(X: np.ndarray) -> np.ndarray:
    return np.sin(3 * X[:, 0] + 1) * np.exp(X[:, 1]) + X[:, 0] * X[:, 1]


SIMULATORS = {"wave": (wave, [40, 8]), "front": (front, [8]), "number": (number, [8])}  # and runs


def _held_by_the_mean(model: Any, observed: np.ndarray, truth: np.ndarray) -> np.ndarray:
    grid = qmc.Sobol(2, seed=0).random(2**15)
    errors = (model.predict(grid) - observed).reshape(len(grid), -1) / NOISE
    return np.abs(softmax(-0.5 * np.sum(errors**2, 1)) @ (grid < truth) - 0.5) < 0.45


def coverage(args: Namespace) -> None:
    warnings.simplefilter("ignore")
    for name in args.simulators:
        simulator, sizes = SIMULATORS[name]
        estimator = DeepGPRegressor if simulator is number else FieldRegressor
        for n_runs in sizes:
            rng, held, ignoring = np.random.default_rng(args.seed), [], []
            for i, truth in enumerate(rng.random((args.truths, 2))):
                if not i % TRUTHS_A_DESIGN:
                    X = qmc.LatinHypercube(2, seed=rng).random(n_runs)
                    model = estimator(random_state=0).fit(X, simulator(X))
                observed = rng.normal(simulator(truth[None])[0], NOISE)
                low, high = infer_inputs(
                    model, observed, NOISE, prior=PRIOR, n_samples=1000, random_state=i
                ).interval(0.9)
                held.append((low <= truth) & (truth <= high))
                ignoring.append(_held_by_the_mean(model, observed, truth))
            print(
                f"{name:7}{n_runs:3} runs: held {np.sum(held, 0)} times of {args.truths}, and "
                f"{np.sum(ignoring, 0)} without the emulator's uncertainty"
            )


def _spectrum(X: np.ndarray) -> np.ndarray:
    """Three lines of unknown height, place and width, on a slope."""
    x, columns = np.linspace(0, 1, 100), X.T[..., None]
    lines = [
        (1 + height) * np.exp(-(((x - 0.17 - 0.3 * i - 0.06 * place) / (0.06 + 0.03 * width)) ** 2))
        for i, (height, place, width) in enumerate(np.split(columns[:9], 3))
    ]
    return sum(lines) + columns[9] * x


def speed(args: Namespace) -> None:
    X, model = qmc.LatinHypercube(10, seed=0).random(150), FieldRegressor(random_state=0)
    fit, rng = seconds(model.fit, X, _spectrum(X)), np.random.default_rng(args.seed)
    print(f"fit {fit:.0f} s, {model.n_components_} components")
    for truth in rng.random((3, 10)):
        start, observed = perf_counter(), rng.normal(_spectrum(truth[None])[0], NOISE)
        found = infer_inputs(model, observed, NOISE, random_state=0)
        taken, (low, high) = perf_counter() - start, found.interval(0.9)
        print(
            f"infer_inputs {taken:.0f} s ({taken / fit:.1f} fits), {found.n_evaluations:,} rows, "
            f"holds {np.sum((low <= truth) & (truth <= high))} of 10"
        )
    taken = seconds(sobol_indices, model, random_state=0)
    print(f"sobol_indices {taken:.0f} s ({taken / fit:.1f} fits)")


if __name__ == "__main__":
    command = CommandLine(__doc__, coverage, speed, threads=1)
    command.option("--simulators", list(SIMULATORS), "of two inputs")
    command.option("--truths", 100, "for each")
    command.option("--seed", 2024, "of the truths and designs")
    command.run()
