"""Calibrating each member and scoring it, by closed-form cross-validation on the same runs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdgp._engine.backend.randomness import subset
from skdgp._engine.calibration import coverage_factor, crps, optimism, variance_factor
from skdgp._engine.posteriors.base import GP, Fit, Inflation
from skdgp._engine.posteriors.distributions import Distribution, Moments, Normals, Warped
from skdgp._engine.posteriors.mixture import Ensemble, shown_among
from skdgp._engine.posteriors.transformed import Mapping, Transformed
from skdgp._engine.selection.categories import sampling_weights, stratified_subset
from skdgp._engine.selection.stacking import weights
from skdgp._engine.serialization import State
from skdgp._engine.solvers.leave_out import Groups
from skdgp._engine.training.problem import Problem

HELD_OUT_ROWS = 150


class Member(NamedTuple):
    fit: Fit
    errors: ndarray  # at the scored runs, as large as those of new runs would be
    variances: ndarray  # of those errors
    score: float  # their mean CRPS
    z: ndarray  # the errors over their stds, before any output warping is undone
    calibrated: bool = False  # whether it is one GP whose variance is ours to set
    joint_evidence: float = math.nan  # of the values and the derivatives, if it takes some

    @property
    def evidence(self) -> float:
        """Akaike's estimate, for an exact GP. Other members have no ELBO to compare with theirs."""
        exact = self.calibrated and self.fit.posterior.summary().conditioning == "exact"
        return self.fit.elbo - self.fit.n_fitted if exact else math.nan


# Gives the fits of the members that are kept, from those members and their weights.
Finish = Callable[[Sequence[Member], ndarray], list[Fit]]


class _Trial(NamedTuple):
    """A member's predictions of the scored runs, each left out, in its own warping of y."""

    mean: ndarray
    variance: ndarray
    errors: ndarray
    known_noise: ndarray
    shares: ndarray
    optimism: float


class CrossValidation:
    """``rows`` are the runs that are scored, and ``shares`` their weights in a score."""

    def __init__(self, problem: Problem, groups: Groups) -> None:
        self.problem, self.groups = problem, groups
        self.rows = stratified_subset(problem, "judged", problem.budget.scored_rows)
        self.X, self.y, self.known_noise = problem.runs.arrays(self.rows)
        self.priorities, own = sampling_weights(self.X, problem.levels), groups.rows(self.rows)
        self.group_shares, self.n_groups = own.shares(), own.n_groups()
        shares = self.group_shares * self.priorities
        self.shares, self.has_groups = shares / shares.sum(), groups.n_groups() < problem.n_rows

    def _held_noise(self, fit: Fit) -> float | None:
        return None if self.problem.search.learns_noise else fit.noise

    @property
    def held_out(self) -> ndarray:
        """Some scored runs to keep from the training of a member with very many parameters."""
        n = len(self.rows)
        return self.rows[subset(self.problem.rng("unseen"), n, min(n // 8, HELD_OUT_ROWS))]

    def some_rows(self, size: int) -> ndarray:
        """Some of the scored runs. A larger sample contains every smaller one."""
        order = self.problem.rng("nested").permutation(len(self.rows))
        order = order[np.argsort(np.arange(len(order)) / self.priorities[order], kind="stable")]
        return np.sort(self.rows[order[:size]])

    def _trial(self, fit: Fit, mapping: Mapping, *, grouped: bool) -> _Trial:
        plain = Transformed(fit.posterior, replace(mapping, transform=None))
        mean, variance = plain.leave_out(self.X, self.rows, self.groups if grouped else None)
        y, known_noise = self.y, self.known_noise
        if mapping.transform is not None:
            y, known_noise = mapping.transform(y), mapping.transform.noise(y, known_noise)
        shares, count = (self.group_shares, self.n_groups) if grouped else (np.ones(len(y)), len(y))
        shares = shares * min(1, count / shares.sum())  # on a grid, a whole line is one test
        n_tests = (
            count / len(y) * (self.problem.n_rows if mapping.rows is None else len(mapping.rows))
        )
        return _Trial(
            mean,
            variance,
            y - mean,
            known_noise,
            shares,
            optimism(n_tests, fit.n_fitted, fit.n_integrated),
        )

    def _factors(self, fit: Fit, trial: _Trial, held_out: bool) -> tuple[float, float]:
        """The factor on the variance that suits the left-out runs, and the optimism beyond it."""
        noise = self._held_noise(fit) or 0.0
        free, held = (trial.variance - noise).clip(min=0), noise + trial.known_noise
        rule = variance_factor if self.problem.search.is_mean_response else coverage_factor
        factor = rule(trial.errors, free, held, trial.shares)
        if not held_out:
            return factor, trial.optimism
        # Runs that had no part in training correct the optimism, the more the further it is from 1.
        own, width = np.isin(self.rows, self.held_out), 2 * math.log(trial.optimism)
        runs = trial.errors[own], factor * trial.optimism * free[own], held[own], trial.shares[own]
        return factor, trial.optimism * coverage_factor(*runs, (width / 2, width))

    def member(
        self, fit: Fit, mapping: Mapping, *, calibrate: bool = True, held_out: bool = False
    ) -> Member:
        """Calibrate and score a GP of the mapped runs, perhaps trained without those ``held_out``.

        Its latent variance is calibrated with whole groups left out, so that no run is nearby.
        Its noise is calibrated with single runs left out, so that their replicates stay in.
        """
        assert isinstance(fit.posterior, GP)
        gp, transform, held = fit.posterior, mapping.transform, self._held_noise(fit)
        trial, inflation = self._trial(fit, mapping, grouped=True), Inflation()
        variance, errors, extra = trial.variance, trial.errors, trial.optimism
        if calibrate:
            factor, extra = for_noise = self._factors(fit, trial, held_out)
            if held is not None:
                for_noise = 1.0, 1.0
            elif self.has_groups:
                for_noise = self._factors(fit, self._trial(fit, mapping, grouped=False), held_out)
            variance = variance + (factor - 1) * (variance - (held or 0.0)).clip(min=0)
            inflation = Inflation(factor * extra, math.prod(for_noise), extra, for_noise[1])
        noise, z = (
            fit.noise * inflation.noise,
            errors / np.sqrt(variance + trial.known_noise + 1e-300),
        )
        each: Distribution = Normals.single(trial.mean, variance)
        if transform is not None:
            sloped = gp.members()[0][1].n_derivatives > 0
            error = math.sqrt(extra * errors**2 @ self.shares)
            transform = transform.flattened(error, sloped=sloped)
            mapping, each = replace(mapping, transform=transform), Warped(each, transform)
            fit = fit.shifted(self.problem.n_rows / len(self.y) * transform.log_jacobian(self.y))
            noise *= 1.0 if held is not None else float(np.mean(transform.slope(self.y) ** -2))
        fit = fit._replace(posterior=Transformed(gp.inflated(inflation), mapping), noise=noise)
        return self._member(fit, each.moments, extra, z)._replace(calibrated=calibrate)

    def scored(self, fit: Fit) -> Member:
        """Score a model whose parts are calibrated already."""
        moments = fit.posterior.leave_out(self.X, self.rows, self.groups)
        n_tests = self.n_groups / len(self.rows) * self.problem.n_rows
        return self._member(fit, moments, optimism(n_tests, fit.n_fitted), np.zeros(0))

    def _member(self, fit: Fit, moments: Moments, optimism: float, z: ndarray) -> Member:
        errors = math.sqrt(optimism) * (self.y - moments[0])
        variances = optimism * (moments[1] + self.known_noise)
        return Member(fit, errors, variances, float(crps(errors, variances) @ self.shares), z)

    def stacked(self, members: Sequence[Member], memory: State, finish: Finish) -> Fit:
        """The mixture of the members that earn a weight. Only those are worth finishing."""
        errors, variances = np.array([(m.errors, m.variances) for m in members]).swapaxes(0, 1)
        evidences = np.array([member.joint_evidence for member in members])
        if np.isnan(evidences).all():
            evidences = np.array([member.evidence for member in members])
        found = weights(errors, variances, self.shares, self.problem.rng("weights"), evidences)
        order = np.argsort(-found, kind="stable")[: np.count_nonzero(found)]
        fits, found = finish([members[i] for i in order], found[order]), found[order]
        parts = [fit.posterior for fit in fits]
        return fits[shown_among(parts)]._replace(
            posterior=Ensemble(parts, found.tolist(), memory),
            noise=float(found @ [fit.noise for fit in fits]),
            n_fitted=float(found @ [fit.n_fitted for fit in fits]),
        )
