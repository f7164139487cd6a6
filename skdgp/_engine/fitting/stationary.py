"""The plain stationary GP, one Matérn kernel and noise, which every fit begins from."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.optimize
from numpy import ndarray

from skdgp._engine import policy
from skdgp._engine.backend.arrays import as_tensor
from skdgp._engine.backend.randomness import subset
from skdgp._engine.fitting.likelihood import likeliest, likelihood_of, log_likelihood
from skdgp._engine.fitting.newton import Newton
from skdgp._engine.kernels.structure import LOG_GRADIENT_NOISE, Kernel
from skdgp._engine.kernels.terms import ARD
from skdgp._engine.layers.network import Params
from skdgp._engine.runs import Dataset
from skdgp._engine.solvers.cholesky import NumericalError
from skdgp._engine.training.problem import NO_NOISE, Problem

NAMES = ("log_variance", "log_scale", "log_noise")  # in the order of C * Matern + White's theta
PILOT_ROWS = 250  # several starts are followed on this many rows, the best one on all


def as_params(kernel: Kernel, device: Any) -> Params:
    """A plain kernel, as a network has it."""
    theta = as_tensor(kernel.with_gradient_noise(0).theta, device)
    return dict(zip(NAMES, (theta[0], theta[1:-1], theta[-1]), strict=True))


class _Fitter:
    """Over θ = (log variance, log scales, log noise), within the problem's bounds.

    The noise of any derivatives comes before the last, unless the user's optimizer rules that out.
    """

    def __init__(self, problem: Problem, table: Dataset) -> None:
        self.table, self.search, d = table, problem.search, table.X.shape[1]
        self.low, self.high = (
            np.hstack([self.search.bounds[name][end] for name in NAMES]) for end in (0, 1)
        )
        term = ARD(tuple(range(d)), isotropic=len(self.low) - 2 < d)
        self.blank = Kernel(problem.arch.nu, {term: self.low[:-1]}, 0.0)
        self.n_scales = len(self.low) - 2
        if table.gradients and (self.low < self.high).any() and not self.search.optimizer:
            self.blank = self.blank.with_gradient_noise(count := table.gradients.values.shape[1])
            self.low = np.insert(self.low, -1, [LOG_GRADIENT_NOISE.low] * count)
            self.high = np.insert(self.high, -1, [LOG_GRADIENT_NOISE.high] * count)
        self.free, self.typical_log_scale = self.low < self.high, 0.5 * math.log(d)

    def completed(self, theta: ndarray) -> ndarray:
        """From that of any plain kernel. Derivatives start with the noise of the values."""
        if len(theta) == len(self.low):
            return theta
        noises = [theta[-1]] * (len(self.blank.log_gradient_noise) + 1)
        return np.append(theta[: 1 + self.n_scales], noises).clip(self.low, self.high)

    def kernel(self, theta: ndarray) -> Kernel:
        return self.blank.at(self.completed(theta).clip(self.low, self.high))

    def loss(self, theta: ndarray) -> float:
        """A user's kernel gets scikit-learn's plain maximum likelihood, and the default a prior."""
        prior = 0.0 if self.search.start else self.blank.priors().loss(theta)
        return prior - log_likelihood(self.blank.at(theta), self.table)

    def loss_and_gradient(self, theta: ndarray) -> tuple[float, ndarray]:
        try:
            state = likelihood_of(self.blank.at(theta), self.table)
        except NumericalError:
            return math.inf, np.zeros_like(theta)
        loss, gradient, priors = -state.log_likelihood, state.derivatives()[0], self.blank.priors()
        if self.search.start:
            return loss, gradient
        return loss + priors.loss(theta), gradient + priors.slope_and_curvature(theta)[0]

    def guess(self, log_scales: Any, noise_shares: Any) -> ndarray:
        """The best θ with one length scale for all inputs, and the variance that suits it."""
        size, typical = self.n_scales, self.typical_log_scale
        kernels = [
            self.kernel(np.hstack([0.0, np.full(size, typical + log_scale), math.log(share)]))
            for log_scale in log_scales
            for share in noise_shares
        ]
        return self.kernel(
            likeliest(kernels, self.table, (self.low[-1], self.high[-1])).theta
        ).theta

    def scan(self) -> ndarray:
        """On a coarse grid, down to the spacing of the runs, where fast waves hide."""
        n, d = self.table.X.shape
        return self.guess(
            np.linspace(min(math.log(2.0) - math.log(n) / d, -1.0), 1.5, 5), (1e-4, 0.1)
        )

    def doubtful(self, problem: Problem) -> list[ndarray]:
        """A start that suits the values alone, and takes any derivatives for mostly noise."""
        if not (self.blank.log_gradient_noise and (own := self.table.gradients)):
            return []
        theta = self.completed(_Fitter(problem, self.table.values_alone()).scan())
        squares = np.nansum(own.values**2, 0) / (~np.isnan(own.values)).sum(0).clip(min=1)
        theta[-1 - len(squares) : -1] = np.log(squares / 4 + 1e-300)
        return [theta.clip(self.low, self.high)]

    def descend(self, start: ndarray, max_steps: int) -> ndarray:
        if not (self.search.start or self.search.optimizer):
            scorer = Newton(self.table, (self.low[-1], self.high[-1]), self.high[0])
            return scorer.fit(self.kernel(start), min(max_steps // 3, 20)).kernel.theta

        def filled(free: ndarray) -> ndarray:
            theta = start.copy()
            theta[self.free] = free
            return theta

        def objective(free: ndarray, eval_gradient: bool = True) -> float | tuple[float, ndarray]:
            if not eval_gradient:
                return self.loss(filled(free))
            value, grad = self.loss_and_gradient(filled(free))
            return value, grad[self.free]

        bounds = np.column_stack([self.low, self.high])[self.free]
        if self.search.optimizer is not None:
            return filled(self.search.optimizer(objective, start[self.free], bounds=bounds)[0])

        def per_row(free: ndarray) -> tuple[float, ndarray]:  # keeps the first step short
            value, grad = self.loss_and_gradient(filled(free))
            return value / len(self.table.y), grad[self.free] / len(self.table.y)

        options = {"maxfun": max_steps, "ftol": 1e-7, "maxls": 8}
        result = scipy.optimize.minimize(
            per_row, start[self.free], method="L-BFGS-B", jac=True, bounds=bounds, options=options
        )
        return filled(result.x)


def fit_stationary(problem: Problem, table: Dataset, warm: Kernel | None = None) -> Kernel:
    """The best plain kernel found from several starts."""
    search, rng, n = problem.search, problem.rng("stationary"), len(table.y)
    full = _Fitter(problem, table)
    given = [np.hstack([search.start[name] for name in NAMES])] if search.start else []
    given = [full.kernel(theta).theta for theta in given]
    if not full.free.any():
        return full.kernel(full.low)
    if n == 1:  # one run says nothing about any scale
        return full.kernel(
            given[0] if given else np.append(np.zeros(full.n_scales + 1), math.log(1e-6))
        )
    if warm is not None:
        return full.kernel(full.descend(full.kernel(warm.theta).theta, 12))
    few = n <= PILOT_ROWS
    some = table if few else table.rows(subset(rng, n, PILOT_ROWS))
    if some.gradients and some.size > PILOT_ROWS:
        most = problem.budget.derivatives_beside(len(some.y), PILOT_ROWS)
        few, some = False, some._replace(gradients=some.gradients.thinned(most, rng))
    pilot = full if few else _Fitter(problem, some)
    starts = [*given, pilot.scan(), pilot.guess([-1], [1e-2]), pilot.guess([1], [1e-2])]
    starts += pilot.doubtful(problem)
    low, high = full.low.clip(min=-30), full.high.clip(max=30)
    starts += [
        np.where(full.free, rng.uniform(np.minimum(low, high), high), full.low)
        for _ in range(search.n_restarts)
    ]
    optima = [
        full.completed(pilot.descend(pilot.completed(start), 150 if few else 40))
        for start in starts
    ]
    theta = min(optima if few else [*optima, *given, full.scan()], key=full.loss)
    return full.blank.at(theta if few else full.descend(theta, 30))


def fit_with_noise_if_shown(
    problem: Problem, table: Dataset, warm: Kernel | None = None
) -> tuple[Problem, Kernel]:
    """Where noise is optional, it must make the runs clearly more likely, or is ruled out."""
    kernel = fit_stationary(problem, table, warm)
    if problem.search.noise_optional:
        silent = problem.with_noise_bounds(NO_NOISE, NO_NOISE)
        rival = fit_stationary(silent, table, warm)
        if (
            log_likelihood(rival, table)
            > log_likelihood(kernel, table) - policy.STRUCTURE.noise_cost
        ):
            return silent, rival
    return problem, kernel


def shows_noise(problem: Problem) -> bool:
    return not fit_with_noise_if_shown(problem, problem.dataset())[0].search.holds("log_noise")
