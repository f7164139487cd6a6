"""The way into the engine: fitting one target under a conditioning."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from skdgp._engine.fitting.sparse import fit_sparse
from skdgp._engine.fitting.streaming import Stream, continue_stream
from skdgp._engine.posteriors.base import Fit, Posterior
from skdgp._engine.posteriors.categorical import Categorical
from skdgp._engine.posteriors.sparse import SparsePosterior
from skdgp._engine.posteriors.transformed import Transformed
from skdgp._engine.runs import Runs
from skdgp._engine.selection.categories import with_embedding
from skdgp._engine.selection.levels import with_level_factors
from skdgp._engine.selection.model_error import with_sparse_error
from skdgp._engine.selection.multifidelity import with_stages
from skdgp._engine.selection.search import Tell, select
from skdgp._engine.selection.stochastic import fit_stochastic
from skdgp._engine.selection.warm_start import ensemble_of
from skdgp._engine.training.problem import Problem


def fit(problem: Problem, conditioning: str, previous: Posterior | None, tell: Tell) -> Fit:
    """``"auto"`` allows both exact and local members. An earlier fit is continued if it can be."""
    if conditioning == "inducing":
        problem, inner = _for_inducing(problem, previous)
        found = with_sparse_error(problem, fit_sparse(problem.embedded(), inner))
        return with_level_factors(problem, found)
    problem = with_embedding(problem)
    search = partial(_searched, conditioning=conditioning, n_runs=problem.n_rows, tell=tell)
    return fit_stochastic(problem, search, previous)


def _searched(
    problem: Problem, previous: Posterior | None, conditioning: str, n_runs: int, tell: Tell
) -> Fit:
    """Of all ``n_runs``, or of fewer: those in one mode, or the means of replicates."""
    most = problem.budget.deep_rows if conditioning == "auto" else problem.effort.neighbor_count
    if problem.n_rows < n_runs and problem.n_rows <= most:
        conditioning = "exact"
    found = select(problem, conditioning, ensemble_of(previous), tell)
    return with_level_factors(problem, with_stages(problem, found))


def stream(
    problem: Problem, previous: Posterior | None, so_far: Stream, n_total: int | None
) -> tuple[Fit, Stream]:
    """One more chunk for an inducing fit."""
    problem, inner = _for_inducing(problem, previous)
    if problem.embedding and "replay" in so_far and "trainer" not in so_far:  # the runs of a fit
        X, *rest = so_far["replay"]
        so_far = so_far | {"replay": [problem.embedding(X), *rest]}
    found, so_far = continue_stream(problem.embedded(), inner, so_far, n_total)
    X, *rest = so_far["replay"]  # a sample of all runs so far
    runs = Runs(problem.embedding.undone(X) if problem.embedding else X, *rest)
    found = with_sparse_error(replace(problem, runs=runs), found)
    found = with_level_factors(problem, found)
    if isinstance(previous, Categorical) and isinstance(now := found.posterior, Categorical):
        factors = {j: np.fmin(own, previous.factors[j]) for j, own in now.factors.items()}
        found = found._replace(posterior=Categorical(now.inner, factors, now.noise, now.n_inputs))
    return found, so_far


def replayed(posterior: Posterior, so_far: Stream, most: int) -> list[np.ndarray] | None:
    """X, y and the known noise of some of a stream's earlier runs, if it has kept any."""
    if "replay" not in so_far:
        return None
    X, y, noise = (own[:: len(own) // most + 1].copy() for own in so_far["replay"])
    embedded = _embedded(posterior) if "trainer" in so_far else None
    embedding = embedded and embedded.mapping.embedding
    return [embedding.undone(X) if embedding else X, y, noise]


def _embedded(posterior: Posterior | None) -> Transformed | None:
    """An inducing model of categorical inputs, with its embedding."""
    if isinstance(posterior, Categorical) and isinstance(posterior.inner, Transformed):
        return posterior.inner
    return None


def _for_inducing(
    problem: Problem, previous: Posterior | None
) -> tuple[Problem, SparsePosterior | None]:
    """An earlier fit can go on only in its own embedding of the levels."""
    if embedded := _embedded(previous):
        problem = replace(problem, embedding=embedded.mapping.embedding)
    gp = model.inner if isinstance(model := embedded or previous, Transformed) else model
    return with_embedding(problem), gp if isinstance(gp, SparsePosterior) else None
