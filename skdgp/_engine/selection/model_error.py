"""Estimating what a member's own variance leaves out: refits, the support and the tails."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy import ndarray
from scipy.special import expit, logsumexp

from skdgp._engine import policy
from skdgp._engine.backend.arrays import as_array
from skdgp._engine.backend.randomness import subset
from skdgp._engine.calibration import coverage_factor, crps
from skdgp._engine.fitting.newton import Newton
from skdgp._engine.posteriors.base import GP, Fit, Inflation
from skdgp._engine.posteriors.deep import DeepPosterior
from skdgp._engine.posteriors.distributions import TAIL_VARIANCES, TAIL_WEIGHTS
from skdgp._engine.posteriors.model_error import ModelError, WithModelError
from skdgp._engine.posteriors.sparse import SparsePosterior
from skdgp._engine.posteriors.stationary import StationaryPosterior
from skdgp._engine.posteriors.transformed import Mapping, Transformed
from skdgp._engine.selection.cross_validation import CrossValidation, Member
from skdgp._engine.selection.layered_members import plain_kernel_of, posed
from skdgp._engine.solvers.cholesky import NumericalError, log_normal
from skdgp._engine.solvers.leave_out import Groups
from skdgp._engine.support import SAMPLE, Support
from skdgp._engine.training.problem import Problem

Refits = tuple[list[StationaryPosterior], float]  # and the weight of each


def heavy_tail_chance(z: ndarray) -> float:
    """That these errors, of any scale, are ``HeavyTailed`` and not normal, from even odds."""
    squares, totals = z * z / (np.mean(z * z) + 1e-300), []
    for log_precision in np.linspace(-2, 4, 61):
        own = squares * np.exp(log_precision)
        each = np.exp(log_normal(own[:, None] / TAIL_VARIANCES, np.log(TAIL_VARIANCES)))
        densities = np.log(each @ TAIL_WEIGHTS + 1e-300).sum(), log_normal(own, 0.0).sum()
        totals.append(np.add(densities, len(z) / 2 * log_precision))
    heavy, normal = logsumexp(totals, 0)
    return float(expit(heavy - normal))


def jackknife(problem: Problem, gp: StationaryPosterior, groups: Groups) -> Refits:
    """The GP of all its runs, with the parameters refitted without each fold in turn.

    With k folds, the variance of an estimate is (k − 1)/k times the sum of its squared changes.
    Groups of replicates stay together. Past the search's own size, the changes are negligible.
    """
    labels = np.unique(groups.labels.T, axis=0, return_inverse=True)[1].ravel()
    count = min(policy.CALIBRATION.folds, int(labels.max()) + 1)
    if count < 3 or gp.table.size > problem.budget.search_rows:
        return [], 0.0
    folds = problem.rng("jackknife").permutation(labels.max() + 1)[labels] % count
    refits: list[StationaryPosterior] = []
    for fold in range(count):
        rest = gp.table.rows(np.flatnonzero(folds != fold))
        if gp.table.gradients and not rest.gradients:  # it could not learn their noise
            continue
        newton = Newton(rest, problem.search.noise_bounds, rough=True)
        try:
            refit = StationaryPosterior(
                newton.fit(gp.kernel, policy.CALIBRATION.refit_steps).kernel, gp.table
            )
            refit.drop_caches()
        except NumericalError:
            continue
        refits.append(refit)
    return refits, (count - 1) / max(len(refits), 1)


def _without_layers(problem: Problem, gp: DeepPosterior, groups: Groups) -> Refits:
    """The stationary GP that a refit would end at, if it missed what the hidden layers found.

    Its weight is the squared ratio of their left-out scores, so that on average it adds no more
    than the layers' own squared error. It puts that where the two disagree.
    """
    if problem.search.fixed_terms is not None or not gp.network.alpha_mean.any():
        return [], 0.0
    table = problem.dataset()
    rival = StationaryPosterior(plain_kernel_of(problem), table)
    left_out = (own.leave_out(table.X, np.arange(len(table.y)), groups) for own in (gp, rival))
    ours, theirs = (crps(table.y - mean, variance).mean() for mean, variance in left_out)
    rival.drop_caches()
    return [rival], min(float(ours / theirs) ** 2, 1.0)


def _coded(problem: Problem, mapping: Mapping) -> list[int]:
    """The columns that stand for levels, among the inputs that a member sees."""
    sources = mapping.embedding.sources if mapping.embedding else np.arange(problem.n_inputs)
    return np.flatnonzero(np.isin(sources, list(problem.levels))).tolist()


def support_of(problem: Problem, mapping: Mapping) -> Support:
    return Support.of(mapping.runs(problem.runs).X, _coded(problem, mapping))


def _with_error(cv: CrossValidation, member: Member, stands_for: float) -> Fit:
    """With the refits and the support of so many times its own weight, which may be none."""
    problem, model = cv.problem, member.fit.posterior
    assert isinstance(model, Transformed)
    gp = model.inner
    assert isinstance(gp, GP)
    groups = cv.groups if model.mapping.rows is None else cv.groups.rows(model.mapping.rows)
    refits: Refits = [], 0.0
    if stands_for and isinstance(gp, StationaryPosterior):
        refits = jackknife(problem, gp, groups)
    elif stands_for and isinstance(gp, DeepPosterior):
        refits = _without_layers(posed(problem, "rival", model.mapping, gp.arch.nu), gp, groups)
    support = support_of(problem, model.mapping) if stands_for else None
    tails = heavy_tail_chance(member.z) if problem.search.learns_noise else 0.0
    error = ModelError(refits[0], refits[1] * stands_for, support, tails, stands_for)
    return member.fit._replace(posterior=WithModelError(gp, model.mapping, error))


def with_model_error(cv: CrossValidation, members: Sequence[Member], weights: ndarray) -> list[Fit]:
    """Members come by falling weight. To save time, the first of each kind stands for the others.

    A gate's experts have their error already, and a GP that the user has spelt out gets none.
    """
    kinds = [own.calibrated and type(getattr(own.fit.posterior, "inner", None)) for own in members]
    fits = []
    for i, (member, kind) in enumerate(zip(members, kinds, strict=True)):
        total = weights @ [own is kind for own in kinds] if kinds.index(kind) == i else 0.0
        fits.append(_with_error(cv, member, float(total / weights[i])) if kind else member.fit)
    return fits


def with_sparse_error(problem: Problem, fit: Fit) -> Fit:
    """For inducing points, which leave no run out. A stationary GP of them is left as it is.

    The runs' own residuals are too small unless the runs are many, so they can only widen the
    intervals.
    """
    gp, mapping = fit.posterior, Mapping(embedding=problem.embedding)
    assert isinstance(gp, SparsePosterior)
    if not gp.arch.n_hidden:
        return fit._replace(posterior=Transformed(gp, mapping)) if problem.embedding else fit
    X, y, known_noise = map(as_array, vars(problem.sample(SAMPLE)).values())
    U, learnt = mapping.inputs(X), problem.search.learns_noise
    few = subset(problem.rng("judged"), len(y), problem.budget.search_rows)
    found, y, known_noise = gp.inflated(Inflation()).predict(U[few]), y[few], known_noise[few]
    errors, free, optimism = y - found.mean, found.with_noise(learnt).variance, gp.inflation.latent
    held = found.variance - free + known_noise
    factor = max(coverage_factor(errors, free, held, np.ones(len(y))), 1.0)
    tails = heavy_tail_chance(errors / np.sqrt(factor * free + held)) if learnt else 0.0
    gp = gp.inflated(Inflation(factor * optimism, factor**learnt))
    error = ModelError([], 0.0, Support.of(U, _coded(problem, mapping)), tails)
    return fit._replace(posterior=WithModelError(gp, mapping, error))
