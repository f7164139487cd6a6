"""Whether posteriors are honest, and what they cost.

    python benchmarks/inverse.py [coverage] [sampler] [speed]

coverage
    Truths are drawn from the prior, and their outputs get noise. It counts how often each input's
    90% interval holds the truth, with the posterior from ``log_likelihood`` on an adaptive grid.
    Every ten truths have a new design and emulator, so that no one emulator's luck decides. Beside
    that stand the posterior that takes the emulator's mean for the simulator, and the shares of the
    truths and of the prior whose ``implausibility`` exceeds 3.
sampler
    How far the deciles of ``infer_inputs`` are from those on that grid, in probability.
speed
    Ten inputs and a hundred outputs, from 150 runs, beside the time of the fit.
"""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from grid_posterior import shares_below
from harness import CommandLine, clock, seconds
from scipy.special import lambertw, ndtr
from scipy.stats import qmc

from skdgp import DeepGPRegressor, FieldRegressor
from skdgp.diagnostics import propagate, shapley_effects, sobol_indices
from skdgp.inverse import implausibility, infer_inputs, log_likelihood

NOISE = 0.02
TRUTHS_A_DESIGN = 10
PRIOR = {0: (0, 1), 1: (0, 1)}


def epidemic(X: np.ndarray) -> np.ndarray:
    """The infected share in an SIR model, times 4, for a rate of contact and one of recovery."""
    contact, recovery = 0.5 + 0.5 * X[:, 0], 0.12 + 0.15 * X[:, 1]
    susceptible, infected, curve = 0.98, 0.02, []
    for _ in range(120):
        new = 0.25 * contact * susceptible * infected
        susceptible, infected = susceptible - new, infected * (1 - 0.25 * recovery) + new
        curve.append(4 * infected)
    return np.column_stack(curve[9::10])


def breakthrough(X: np.ndarray) -> np.ndarray:
    """A tracer at the end of a column, for a velocity and a dispersion."""
    (a, b), t = X.T[..., None], np.linspace(0.4, 2, 16)
    return 2 * ndtr(((0.7 + 0.7 * a) * t - 1) / np.sqrt(0.03 * 6**b * t))


def overshoot(X: np.ndarray) -> np.ndarray:
    """The step response of a servo, for a natural frequency and a damping."""
    (a, b), t = X.T[..., None], np.linspace(0.2, 4, 20)
    phase, damping = (1.5 + 1.5 * a) * t, 0.15 + 0.5 * b
    root = np.sqrt(1 - damping**2)
    return 1 - np.exp(-damping * phase) * np.sin(root * phase + np.arccos(damping)) / root


def projectile(X: np.ndarray) -> np.ndarray:
    """Its range, height and time of flight under linear drag, for a speed and an angle."""
    speed, angle = 1 + X[:, 0], 0.3 + X[:, 1]
    up = speed * np.sin(angle)
    time = 1 + up + lambertw(-(1 + up) * np.exp(-1 - up)).real
    return np.column_stack([speed * np.cos(angle) * -np.expm1(-time), up - np.log1p(up), time])


def predators(X: np.ndarray) -> np.ndarray:
    """Lotka–Volterra prey and predators at two times, for a rate of birth and one of death."""
    birth, death, logs, seen = 0.8 + 0.8 * X[:, 0], 0.5 + X[:, 1], np.zeros((2, len(X))), []
    logs[1] = -1.0
    for step in range(1, 101):
        logs[0] += 0.04 * (birth - np.exp(logs[1]))
        logs[1] += 0.04 * (np.exp(logs[0]) - death)
        if not step % 50:
            seen += list(np.exp(logs))
    return np.column_stack(seen)


SIMULATORS = {  # each with its estimator, its runs and the noise
    "epidemic": (epidemic, FieldRegressor, 10, 0.005),
    "breakthrough": (breakthrough, FieldRegressor, 12, 0.005),
    "overshoot": (overshoot, FieldRegressor, 8, 0.01),
    "projectile": (projectile, DeepGPRegressor, 8, 0.005),
    "predators": (predators, DeepGPRegressor, 12, 0.01),
}


def _cases(name: str, count: int, seed: int) -> Iterator[tuple[Any, np.ndarray, np.ndarray, float]]:
    """A model, the true inputs, what was observed, and its noise."""
    (simulator, estimator, n_runs, noise), rng = SIMULATORS[name], np.random.default_rng(seed)
    warnings.simplefilter("ignore")
    for i in range(count):
        if not i % TRUTHS_A_DESIGN:
            X = qmc.LatinHypercube(2, seed=rng).random(n_runs)
            model = estimator(random_state=0).fit(X, simulator(X))
        truth = rng.random(2)
        yield model, truth, rng.normal(simulator(truth[None])[0], noise), noise


def _by_the_mean(X: np.ndarray, model: Any, observed: np.ndarray, noise_std: float) -> np.ndarray:
    return -0.5 * np.sum(((model.predict(X) - observed) / noise_std) ** 2, 1)


def coverage(args: Namespace) -> None:
    others = qmc.Sobol(2, seed=0).random(128)
    for name in args.simulators:
        below, ignoring, out = [], [], []
        for model, truth, observed, noise in _cases(name, args.truths, args.seed):
            data = {"observed": observed, "noise_std": noise}
            below.append(shares_below(partial(log_likelihood, model, **data), truth))
            ignoring.append(shares_below(partial(_by_the_mean, model=model, **data), truth))
            out.append(implausibility(model, np.vstack([truth, others]), **data) > 3)
        held, by_mean = np.sum(np.abs(np.array([below, ignoring]) - 0.5) < 0.45, 1)
        print(
            f"{name:13} held {held} times of {args.truths}, and {by_mean} by the mean. Ruled out: "
            f"{np.array(out)[:, 0].mean():.0%} of truths, {np.array(out)[:, 1:].mean():.0%} of all"
        )


def sampler(args: Namespace) -> None:
    levels = np.arange(1, 10) / 10
    for name in args.simulators:
        model, _, observed, noise = next(_cases(name, 1, args.seed))
        samples = infer_inputs(model, observed, noise, prior=PRIOR, random_state=0).samples
        density = partial(log_likelihood, model, observed=observed, noise_std=noise)
        below = shares_below(density, np.quantile(samples, levels, 0))
        print(f"{name:13} at most {np.abs(below - levels[:, None]).max():.3f}")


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
        start, observed = clock(), rng.normal(_spectrum(truth[None])[0], NOISE)
        found = infer_inputs(model, observed, NOISE, random_state=0)
        taken, (low, high) = clock() - start, found.interval(0.9)
        print(
            f"infer_inputs {taken:.0f} s ({taken / fit:.1f} fits), {found.n_evaluations:,} rows, "
            f"holds {np.sum((low <= truth) & (truth <= high))} of 10"
        )
    for question in (sobol_indices, shapley_effects, propagate):
        taken = seconds(question, model, random_state=0)
        print(f"{question.__name__} {taken:.0f} s ({taken / fit:.1f} fits)")


if __name__ == "__main__":
    command = CommandLine(__doc__, coverage, sampler, speed, threads=1)
    command.option("--simulators", list(SIMULATORS), "of two inputs")
    command.option("--truths", 100, "for each")
    command.option("--seed", 2024, "of the truths and designs")
    command.run()
