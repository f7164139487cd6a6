"""The samplers that ``infer_inputs`` could stand on, on posteriors that are known exactly.

    pip install nautilus-sampler tempest-sampler pocomc ultranest dynesty emcee
    python benchmarks/samplers.py [--samplers NAME ...]

Each is asked for about 2,000 independent samples under a uniform prior on the unit cube. The
likelihoods cost nothing, so the seconds are the sampler's own. An emulator adds a cost for each
call and one for each row, so both are counted. The error is the largest, over the inputs and
their deciles, in the probability below the true decile. A sampler gets a minute for a problem.

modes
    Two narrow modes in four inputs, with weights of 0.2 and 0.8.
ridge
    One precise measurement of the sum of five inputs, which leaves a thin sheet.
ten
    Ten inputs, with correlated stds from 0.003 to 0.1.
"""

from __future__ import annotations

import logging
import signal
from collections.abc import Callable
from time import perf_counter

import numpy as np
from harness import CommandLine
from scipy.stats import multivariate_normal, norm, ortho_group

from skdgp._questions import nested, sampling

N_SAMPLES = 2000
N_EXACT = 200_000
SECONDS = 60

Likelihood = Callable[[np.ndarray], np.ndarray]
Problem = tuple[Likelihood, np.ndarray]  # with exact samples
Weighted = tuple[np.ndarray, np.ndarray]


def modes(rng: np.random.Generator) -> Problem:
    def likelihood(X: np.ndarray) -> np.ndarray:
        small, large = norm.logpdf(X, 0.25, 0.03).sum(1), norm.logpdf(X, 0.7, 0.02).sum(1)
        return np.logaddexp(np.log(0.2) + small, np.log(0.8) + large)

    small, shape = rng.random((N_EXACT, 1)) < 0.2, (N_EXACT, 4)
    return likelihood, np.where(small, rng.normal(0.25, 0.03, shape), rng.normal(0.7, 0.02, shape))


def ridge(rng: np.random.Generator) -> Problem:
    X = rng.random((N_EXACT, 5))
    X[:, 4] = rng.normal(1.5, 0.005, N_EXACT) - X[:, :4].sum(1)
    return lambda X: norm.logpdf(X.sum(1), 1.5, 0.005), X[np.abs(X[:, 4] - 0.5) < 0.5]


def ten(rng: np.random.Generator) -> Problem:
    axes = ortho_group.rvs(10, random_state=rng) * np.geomspace(0.003, 0.1, 10)
    normal = multivariate_normal(np.full(10, 0.5), axes @ axes.T)
    return lambda X: np.atleast_1d(normal.logpdf(X)), normal.rvs(N_EXACT, rng)


def ours(likelihood: Likelihood, d: int) -> Weighted:
    found = sampling.sample(likelihood, np.zeros(d, dtype=bool), N_SAMPLES, 0)
    return found.points, np.ones(N_SAMPLES)


def nautilus(likelihood: Likelihood, d: int) -> Weighted:
    """As ``infer_inputs`` sets it up, for the posteriors that its own sampler cannot follow."""
    found = nested.sample(likelihood, d, (N_SAMPLES, N_SAMPLES, sampling.MOST_CALLS), 0)
    return found.points, np.ones(N_SAMPLES)


def tempest(likelihood: Likelihood, d: int) -> Weighted:
    from tempest import Sampler

    sampler = Sampler(np.copy, likelihood, d, n_particles=256, vectorize=True, random_state=0)
    sampler.run(N_SAMPLES, progress=False)
    return sampler.posterior()[:2]


def pocomc(likelihood: Likelihood, d: int) -> Weighted:
    from pocomc import Prior, Sampler
    from scipy.stats import uniform

    sampler = Sampler(Prior([uniform()] * d), likelihood, vectorize=True, random_state=0)
    sampler.run(N_SAMPLES, n_evidence=0, progress=False)
    return sampler.posterior()[:2]


def ultranest(likelihood: Likelihood, d: int) -> Weighted:
    from ultranest import ReactiveNestedSampler

    logging.disable(logging.INFO)

    sampler = ReactiveNestedSampler([*"abcdefghij"[:d]], likelihood, np.copy, vectorized=True)
    found = sampler.run(min_ess=N_SAMPLES, show_status=False, viz_callback=False)
    return found["weighted_samples"]["points"], found["weighted_samples"]["weights"]


def dynesty(likelihood: Likelihood, d: int) -> Weighted:
    from dynesty import NestedSampler

    rng = np.random.default_rng(0)
    sampler = NestedSampler(lambda x: likelihood(x[None])[0], np.copy, d, rstate=rng)
    sampler.run_nested(print_progress=False)
    return sampler.results.samples, sampler.results.importance_weights()


def emcee(likelihood: Likelihood, d: int) -> Weighted:
    from emcee import EnsembleSampler

    def posterior(X: np.ndarray) -> np.ndarray:
        return np.where(np.abs(X - 0.5).max(1) < 0.5, likelihood(X), -np.inf)

    sampler = EnsembleSampler(100, d, posterior, vectorize=True)
    sampler.run_mcmc(np.random.default_rng(0).random((100, d)), 4000)
    X = sampler.get_chain(discard=2000, thin=20, flat=True)
    return X, np.ones(len(X))


SAMPLERS = {
    own.__name__: own for own in (ours, nautilus, tempest, pocomc, ultranest, dynesty, emcee)
}


def _give_up(*_: object) -> None:
    raise TimeoutError


def trial(sampler: Callable[[Likelihood, int], Weighted], problem: Problem) -> str:
    (likelihood, exact), rows, start = problem, [], perf_counter()
    signal.signal(signal.SIGALRM, _give_up)
    signal.alarm(SECONDS)
    try:
        X, weights = sampler(lambda X: rows.append(len(X)) or likelihood(X), exact.shape[1])
    except TimeoutError:
        return "too slow"
    finally:
        signal.alarm(0)
    levels = np.arange(1, 10) / 10
    below = np.average(X[:, None] < np.quantile(exact, levels, 0), 0, weights)
    return (
        f"error {np.abs(below - levels[:, None]).max():.3f}  {sum(rows):9,} rows in "
        f"{len(rows):7,} calls  {perf_counter() - start:4.1f} s"
    )


if __name__ == "__main__":
    command = CommandLine(__doc__, threads=1)
    command.option("--samplers", list(SAMPLERS), "which to try")
    for name in command.run().samplers:
        for make in (modes, ridge, ten):
            found = trial(SAMPLERS[name], make(np.random.default_rng(0)))
            print(f"{name:10} {make.__name__:6} {found}")
