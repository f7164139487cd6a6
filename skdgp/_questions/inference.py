"""The order of work in one call of ``infer_inputs``."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import ndarray

from skdgp._engine.backend import notices
from skdgp._engine.backend.threads import one_thread, quiet_blas
from skdgp._engine.training import progress
from skdgp._estimator.categories import Categories
from skdgp._predictive import unwrap
from skdgp._questions import advice, sampling
from skdgp._questions.discrepancy import Discrepancy
from skdgp._questions.importance import sobol
from skdgp._questions.likelihood import Likelihood, measured
from skdgp._questions.mixture import log_sum
from skdgp._questions.nested import Sampled
from skdgp._questions.priors import Prior
from skdgp._questions.tied import Draws

PRIOR_SAMPLES = 4096
JUDGED_SAMPLES = 1000


def _sampled(
    of_values: sampling.LogDensity, prior: Prior, count: int, seed: int
) -> tuple[Sampled, bool]:
    """Values of the unknown inputs, and whether a table of draws had to be smoothed."""
    rng, table = np.random.default_rng(seed), prior.table
    if table is not None and (found := sampling.weighed(of_values, table, count, rng)):
        return found, False
    smooth = prior.smoothed(rng)
    ratios = smooth.log_ratio(sobol(4 * PRIOR_SAMPLES, smooth.width, rng))
    mass = log_sum(ratios) - np.log(len(ratios))  # that is within the draws' range

    def log_density(cube: ndarray) -> ndarray:
        return np.asarray(of_values(smooth.values(cube)) + smooth.log_ratio(cube) - mass)

    found = sampling.sample(log_density, smooth.unbounded, count, seed)
    has_tables = any(isinstance(own, Draws) for own in prior.tied.values())
    return found._replace(points=smooth.values(found.points)), has_tables


def inferred(
    model: Any,
    data: tuple[Any, ...],
    kernel: Any,
    prior: Prior,
    n_samples: int,
    verbose: bool,
    seed: int,
) -> dict[str, Any]:
    """The fields of the result. ``data`` is for ``measured``, and ``kernel`` the discrepancy's."""
    regressor, rng = unwrap(model)[0], np.random.default_rng([seed, 1])
    believed = prior.values(sobol(PRIOR_SAMPLES, prior.width, rng))

    def rows(values: ndarray, settings: ndarray) -> Any:
        return unwrap(model, prior.space.table.rows(prior.numbers(values, settings)))[1]

    given = measured(regressor, rows(believed[:1], prior.first_setting), *data)
    settings, places = prior.settings(len(given.values))
    discrepancy = None if kernel is None else Discrepancy(kernel, regressor, prior, given)
    advice.of_reach(model, prior, prior.numbers(believed[:512], settings))
    likelihood = Likelihood(regressor, discrepancy.added() if discrepancy else given, places)

    def log_density(values: ndarray) -> ndarray:
        return likelihood.log_density(rows(values, settings))

    with notices.each_once():
        # nautilus limits BLAS too, and concurrent ones would restore each other's limits.
        with one_thread(), quiet_blas(), progress.shown(verbose):
            sampled, smoothed = _sampled(log_density, prior, max(n_samples, JUDGED_SAMPLES), seed)
        values = sampled.points
        X = rows(values[:JUDGED_SAMPLES], settings)
        misfit, scaled_misfit = likelihood.misfits(X)
        advice.of_convergence(sampled)
        advice.of_misfit(likelihood, X, scaled_misfit)
        advice.of_answer(model, prior, prior.numbers(values[:JUDGED_SAMPLES], settings))
        advice.of_failures(regressor, X, "at the inputs that were inferred", 0.5)
        draws = discrepancy and discrepancy.draws(
            regressor, rows(values[:n_samples], settings), rng
        )
    categories = Categories(prior.levels)
    return {
        "samples": categories.decoded(np.array(values[:n_samples])),
        "names": prior.names,
        "prior_samples": categories.decoded(believed),
        "levels": {prior.names[i]: own for i, own in prior.levels.items()},
        "discrepancy": draws,
        "_layout": discrepancy and discrepancy.layout,
        "_smoothed": smoothed,
        "_periods": prior.periods,
        "_clocks": prior.clocks,
        "_labels": [
            prior.space.table.columns[j] for j in prior.unknown if prior.space.table.columns
        ],
        "converged": sampled.converged,
        "effective_sample_size": sampled.n_effective,
        "log_evidence": sampled.log_evidence,
        "n_evaluations": sampled.n_calls,
        "misfit": misfit / likelihood.count,
    }
