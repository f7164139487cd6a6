"""Fitting censored GPs: a search on the runs between the plateaus, which the others then bound."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy import ndarray
from scipy.special import log_ndtr

from skdgp._engine import policy
from skdgp._engine.posteriors.base import Fit
from skdgp._engine.posteriors.censored import Bounds, Censored
from skdgp._engine.posteriors.mixture import Ensemble
from skdgp._engine.posteriors.model_error import ModelError, WithModelError
from skdgp._engine.posteriors.stationary import StationaryPosterior
from skdgp._engine.posteriors.transformed import Mapping
from skdgp._engine.runs import Dataset
from skdgp._engine.selection.cross_validation import CrossValidation
from skdgp._engine.selection.model_error import support_of
from skdgp._engine.solvers.cholesky import log_normal
from skdgp._engine.solvers.leave_out import Groups
from skdgp._engine.training.problem import Problem

SATISFIED = 3.0  # stds beyond its bound, from which a censored run adds nothing to the GP


def _is_floor(X: ndarray, y: ndarray) -> bool:
    """Whether several inputs give the least y, and other values reach down to it with no gap."""
    rule, values = policy.CENSORING, np.unique(y)
    if len(values) <= rule.nearest or len(np.unique(X[y == values[0]], axis=0)) < 2:
        return False
    return bool(values[1] - values[0] < rule.gap * (values[rule.nearest] - values[0]))


def find_bounds(table: Dataset) -> Bounds | None:
    X, y = table[:2]
    low = float(y.min()) if _is_floor(X, y) else -math.inf
    high = float(y.max()) if _is_floor(X, -y) else math.inf
    inside = np.count_nonzero((low < y) & (y < high))
    enough = policy.STRUCTURE.fewest_runs <= inside <= len(y) - policy.GATE.fewest_runs
    return Bounds(low, high) if enough else None


def sites(gp: StationaryPosterior, runs: Dataset, signs: ndarray) -> tuple[ndarray, Dataset]:
    """Some of the runs, as normal observations that stand for sign · (t − y) ≥ 0.

    This is assumed density filtering, which takes the run that the GP satisfies least, matches the
    moments of the truncated normal, and goes on to the next (compare Lawrence et al. 2003).
    """
    (mean, C), unit = gp.joint(runs.X), gp.inflation.latent
    C.flat[:: len(C) + 1] += unit * runs.known_noise
    variance, factors = np.abs(C.diagonal()), np.empty((0, len(C)))
    found: dict[int, tuple[float, float]] = {}
    while True:
        z = signs * (mean - runs.y) / np.sqrt(variance)
        z[list(found)] = math.inf
        if z[i := int(z.argmin())] >= SATISFIED:
            break
        worst = max(z[i], -30.0)  # farther, the truncated normal is the bound itself
        ratio = math.exp(log_normal(worst**2, 0.0) - log_ndtr(worst))
        shrinkage, std = ratio * (ratio + worst), math.sqrt(variance[i])
        total = variance[i] / shrinkage
        value = mean[i] + signs[i] * std * (ratio + worst - z[i]) / shrinkage
        found[i] = value, (total - variance[i]) / unit
        column = (C[i] - factors[:, i] @ factors) / math.sqrt(total)
        mean, factors = (
            mean + column * (value - mean[i]) / math.sqrt(total),
            np.vstack([factors, column]),
        )
        variance = np.maximum(variance - column**2, 1e-6 * variance)
    rows, (y, noise) = np.array(list(found), int), np.reshape(list(found.values()), (-1, 2)).T
    return rows, Dataset(runs.X[rows], y, runs.known_noise[rows] + noise)


def _censored(
    problem: Problem, member: WithModelError, bounds: Bounds, inside: ndarray
) -> Censored:
    gp, outside = member.inner, np.setdiff1d(np.arange(problem.n_rows), inside)
    assert isinstance(gp, StationaryPosterior)
    runs = problem.dataset(outside)
    taken, more = sites(gp, runs, np.where(runs.y >= bounds.high, 1.0, -1.0))
    order = (rows := np.append(inside, outside[taken])).argsort()
    X, y, noise = map(np.concatenate, zip(gp.table[:3], more[:3], strict=True))
    gradients = gp.table.gradients and gp.table.gradients.padded(len(taken))
    table = Dataset(X, y, noise, None, gradients).rows(order)
    refits = [StationaryPosterior(own.kernel, table) for own in member.error.refits]
    weight, support = member.error.weight / member.error.growth, support_of(problem, Mapping())
    error = ModelError(refits, weight, support, member.error.noise_share)
    gp = StationaryPosterior(gp.kernel, table).inflated(gp.inflation)
    return Censored(WithModelError(gp, Mapping(rows[order]), error), bounds)


def fit_censored(
    cv: CrossValidation, bounds: Bounds, select: Callable[[Problem, Groups], Fit]
) -> Fit | None:
    """From the first member that ``select`` keeps, a stationary GP. None if the runs are many."""
    problem = cv.problem
    if problem.n_rows > problem.budget.refining_rows:
        return None
    y = problem.runs.y[:]
    inside = np.flatnonzero((bounds.low < y) & (y < bounds.high))
    own = problem.within("censored", problem.runs.only(inside))
    own = replace(own, search=replace(own.search, warps_output=False))
    fit = select(own, cv.groups.rows(inside))
    assert isinstance(fit.posterior, Ensemble)
    first = fit.posterior.parts[0]
    assert isinstance(first, WithModelError)
    return fit._replace(posterior=_censored(problem, first, bounds, inside))
