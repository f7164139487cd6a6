"""The order of work in one call of ``FieldRegressor.fit``."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray
from sklearn.utils import _safe_indexing

from skdgp._engine.backend.modes import fitting_mode
from skdgp._engine.backend.threads import one_thread
from skdgp._engine.fields import basis, imputation, missing_blocks
from skdgp._engine.fields.covariance import LowRankCovariance
from skdgp._engine.fields.missing_blocks import BlockError, ImputationVariance
from skdgp._engine.fields.policy import FIELDS
from skdgp._engine.fields.shared import TUNING_ROWS, SharedGP
from skdgp._engine.fields.tails import RowScale
from skdgp._engine.runs import Runs
from skdgp._engine.selection.categories import stratified_subset
from skdgp._engine.selection.failures import fit_failures
from skdgp._engine.solvers.leave_out import Groups
from skdgp._engine.support import Support
from skdgp._engine.training import jobs, progress
from skdgp._engine.training.problem import Problem
from skdgp._engine.training.team import Team
from skdgp._estimator.categories import Categories
from skdgp._estimator.scaling import ScaledRows, column_moments, input_units
from skdgp._estimator.screening import plain_problem
from skdgp._field.components import Component, Rows, Validated, validated
from skdgp._field.model import Field
from skdgp._field.outputs import Outputs

SHARED_ROWS = 1500  # to which the shared GPs are fitted, and on which all is cross-validated


@dataclass(frozen=True)
class Plan:
    estimator: Any
    n_components: int | str
    n_jobs: int | None
    verbose: bool
    seed: int


def _first_count(errors: ndarray, scores: ndarray, n_outputs: int) -> int:
    """Up to the last coefficient that depends on X, and whose left-out error matters."""
    squares, sizes = np.mean(errors**2, 0), np.mean(scores**2, 0)
    tails = np.cumsum(squares[::-1])[::-1]
    matters = tails > max(FIELDS.negligible_share * tails[0], FIELDS.least_error * n_outputs)
    useful = matters & (squares < FIELDS.signal_share * sizes)
    return int(np.flatnonzero(useful[: FIELDS.first_components]).max(initial=0)) + 1


class _Fit:
    """Z has NaN for its missing values, and ``X`` is as the user gave it."""

    def __init__(self, plan: Plan, problem: Problem, X: Any, Z: ndarray) -> None:
        self.plan, self.problem, self.X, self.Z = plan, problem, X, Z
        self.rows = stratified_subset(problem, "shared", SHARED_ROWS)
        self.points, self.missing = problem.runs.X[self.rows], np.isnan(Z)
        self.groups = Groups.of(self.points, problem.rng("twins"), problem.levels)
        self.factors: imputation.FactorModel | None = None
        self.scattered = self.missing  # the missing values outside any block
        self.block_errors: list[BlockError] = []
        self.found: list[Validated] = []
        if self.missing.any():
            self._impute()
        self.scores, self.W = basis.pca(Z)
        self.shared = self._shared_gp(self.scores)

    def _shared_gp(self, scores: ndarray, tuned_to: ndarray | None = None) -> SharedGP:
        among = len(self.rows) if tuned_to is None else tuned_to
        tuning = np.sort(self.problem.rng("tuning").permutation(among)[:TUNING_ROWS])
        return SharedGP.fit(self.points, scores[self.rows], self.problem.levels, tuning)

    def _impute(self) -> None:
        """By factor analysis, then by a GP, then block by block. Each starts from the last."""
        Z, missing, rows = self.Z, self.missing, self.rows
        Z[missing] = 0.0
        self.factors = imputation.by_factors(Z, missing)
        if len(rows) == len(Z):
            self.factors = imputation.by_gp(Z, missing, self._shared_gp(basis.pca(Z)[0]))
        if blocks := missing_blocks.find(missing[rows]):
            X, self.scattered = self.problem.runs.X[:], missing.copy()
            scores, complete = basis.pca(Z)[0], missing_blocks.nearly_complete(missing[rows])
            kernel = self._shared_gp(scores - scores[rows[complete]].mean(0), complete).kernel
            for block in reversed(blocks):
                self.block_errors.append(missing_blocks.impute(Z, missing, X, rows, kernel, block))
                self.scattered[:, block.outputs] = False

    def _shared_errors(self) -> tuple[ndarray, ndarray]:
        return self.shared.with_outputs(self.scores[self.rows]).leave_out(self.groups)

    def _add(self, stop: int) -> None:
        """Rotate the next principal directions into components, and fit those."""
        own = slice(len(self.found), stop)
        M = basis.varimax(self.W[own])
        self.W[own], self.scores[:, own] = M @ self.W[own], self.scores[:, own] @ M.T
        variances = np.zeros_like(self.scores[:, own])
        if self.factors:
            variances = self.factors.impute(np.zeros_like(self.Z), self.scattered, self.W[own])
        work, fit = [], partial(validated, self.plan.estimator, self.X, stop)
        for j, noise in enumerate(variances.T, own.start):
            job = partial(fit, self.scores[:, j].copy(), noise, self.rows, self.plan.seed + j)
            work.append(jobs.Job(f"component {j + 1} of {stop}", job))
        self.found += jobs.run(work, jobs.usable(self.plan.n_jobs))

    def _wants_more(self, start: int) -> bool:
        """Whether the components from ``start`` on did so well that the rest now limits them."""
        k, shared = len(self.found), np.mean(self._shared_errors()[0] ** 2, 0)
        pairs = zip(self.found, self.scores[self.rows].T, strict=False)
        reached = [own.optimism * np.mean((truth - own.mean) ** 2) for own, truth in pairs]
        best = np.minimum(reached, shared[:k])
        least = max(FIELDS.limiting_share * best.sum(), FIELDS.least_error * self.Z.shape[1])
        improved = best[start:].sum() < FIELDS.improved_share * shared[start:k].sum()
        return bool(improved and shared[k:].sum() > least)

    def add_components(self) -> None:
        rank, wanted = len(self.W), self.plan.n_components
        if not rank:
            return
        if not isinstance(wanted, str):
            return self._add(min(wanted, rank))
        errors, start = self._shared_errors()[0], 0
        with progress.stage("", 0.7):
            self._add(_first_count(errors, self.scores[self.rows], self.Z.shape[1]))
        while len(self.found) < min(rank, FIELDS.most_components) and self._wants_more(start):
            start = len(self.found)
            more = _first_count(errors[:, start:], np.inf * errors[:, start:], self.Z.shape[1])
            with progress.stage("", 0.7):
                self._add(min(start + more, 2 * start + 1, FIELDS.most_components))

    def _weighted(self) -> tuple[list[Component], ndarray, ndarray]:
        """The components, and their left-out means and stds (m, k) averaged with the shared GP's.

        The weights are the inverses of the two mean squared errors, with the search's optimism.
        """
        errors, variances = self._shared_errors()
        components, moments = [], np.empty((2, len(self.rows), len(self.found)))
        for j, (component, mean, std, own_optimism) in enumerate(self.found):
            truth, error = self.scores[self.rows, j], errors[:, j]
            own, shared = own_optimism * np.mean((truth - mean) ** 2), np.mean(error**2)
            weight = float(shared / (shared + own + 1e-300))
            size = float(np.sqrt(self.shared.optimism * np.mean(error**2 / variances)))
            components.append(component._replace(weight=weight, shared_std=size))
            moments[:, :, j] = components[j].averaged((mean, std), (truth - error, variances**0.5))
        return components, moments[0], moments[1]

    def _truncation_variance(self, errors: ndarray) -> ndarray:
        """Of each output: from ``basis.truncation_errors``, or else from the PCA's residuals."""
        (n, p), found = self.Z.shape, np.zeros(self.Z.shape[1])
        for own in basis.column_blocks(n, p) if len(self.W) < p else ():
            W = self.W[:, own]
            beyond = errors @ W if errors.any() else self.Z[:, own] - self.scores @ W
            found[own] = np.mean(beyond**2, 0)
        return found

    def calibrated(self) -> tuple[Any, ...]:
        """The parts of a ``Field``, with the error covariance from cross-validation."""
        k, p, scores = len(self.found), self.Z.shape[1], self.scores[self.rows]
        (components, means, stds), rest = self._weighted(), self._shared_gp(self.scores[:, k:])
        errors, variances = rest.leave_out(self.groups)
        roots, beyond = np.sqrt(variances), basis.truncation_errors(self.scores) * (len(self.W) < p)
        spanned = (errors - beyond[self.rows, k:]) * (rest.optimism**0.5 / roots[:, None])
        white = self._truncation_variance(beyond) / variances.mean()
        covariance = LowRankCovariance.of(self.W, (scores[:, :k] - means) / stds, spanned, white)
        self.Z[self.missing], imputed, row_scale = np.nan, None, RowScale()
        if len(self.W):
            means = np.hstack([means, scores[:, k:] - errors])
            covariance, row_scale = covariance.calibrated(self.Z, means, stds, roots, self.rows)
        if self.block_errors:
            imputed, directions, white = ImputationVariance.of(self.block_errors, self.shared, p)
            covariance = covariance.widened(directions, white / variances.mean())
        shared = self.shared.with_outputs(scores[:, :k])
        return components, shared, rest, covariance, row_scale, imputed


def fit(
    plan: Plan, rows: Rows, ends: ndarray, Z: ndarray, outputs: Outputs, failed: ndarray
) -> Field:
    """Z holds the runs that did not fail, and is overwritten."""
    moments = column_moments(rows.coded, Team(), ends)
    shift, scale = input_units(moments, ignore_constant=True, isotropic=False, reversible=False)
    shift[list(rows.levels)], scale[list(rows.levels)] = 0.0, 1.0
    labels, used = np.where(failed, 1.0, -1.0), np.flatnonzero(~failed)
    runs = Runs(ScaledRows(rows.coded, shift, scale), labels, np.zeros(len(labels)))
    pose = partial(
        plain_problem, levels=Categories(rows.levels).counts, seed=plan.seed, device="cpu"
    )
    X = _safe_indexing(rows.given, used) if failed.any() else rows.given
    with progress.shown(plan.verbose):
        with fitting_mode(), one_thread(), progress.stage("basis", 0.05):
            work = _Fit(plan, pose(runs.only(used)), X, Z)
        with progress.stage("", 0.9):
            work.add_components()
        with fitting_mode(), one_thread(), progress.stage("calibration"):
            support = Support.of(work.problem.runs.X, list(rows.levels))
            parts: tuple[Any, ...] = *work.calibrated(), fit_failures(pose(runs), failed), support
            return Field(shift, scale, outputs, *parts)
