"""The stationary start: an exact GP by maximum likelihood, which every fit begins from."""

from __future__ import annotations

import math

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from skdgp._engine.model.dense import fixed_matrices, log_evidence, noisy_covariance
from skdgp._engine.model.kernel import Sites
from skdgp._engine.model.network import Output, Params
from skdgp._engine.model.runs import Batch
from skdgp._engine.numerics.arrays import as_array, as_tensor
from skdgp._engine.numerics.linalg import NumericalError, cholesky
from skdgp._engine.numerics.randomness import subset
from skdgp._engine.training.problem import NO_NOISE, Problem

NAMES = ("log_variance", "log_scale", "log_noise")  # in the order of C * Matern + White's theta
SCOUTING_ROWS = 250  # several starts are followed on this many rows, the best one on all
EVIDENCE_FOR_NOISE = 3.0  # nats
PRIOR_WIDTH = 2.0
PRIOR_ROWS = 15  # beyond these the prior fades, so that idle inputs can be dropped


def stationary_output(params: Params, X: Tensor) -> Output:
    amplitude = (params["log_variance"] / 2).exp()
    return Output(Sites(X * (-params["log_scale"]).exp()), amplitude, params["log_noise"].exp())


class _Likelihood:
    """The negative log marginal likelihood, over θ = (log variance, log scales, log noise)."""

    def __init__(self, problem: Problem, data: Batch) -> None:
        self.data, self.nu, self.search = data, problem.arch.nu, problem.search
        self.fixed = fixed_matrices(self.search.fixed_terms, data.X)
        self.low, self.high = (
            np.hstack([self.search.bounds[name][end] for name in NAMES]) for end in (0, 1)
        )
        self.free = self.low < self.high
        self.typical_log_scale = 0.5 * math.log(data.X.shape[1])

    def unpack(self, theta: Tensor) -> Params:
        return dict(zip(NAMES, (theta[0], theta[1:-1], theta[-1]), strict=True))

    def _loss(self, theta: Tensor) -> Tensor:
        output = stationary_output(self.unpack(theta), self.data.X)
        loss = -log_evidence(output, 0.0, self.data, self.nu, self.fixed)
        if self.search.start:  # a user's kernel gets scikit-learn's plain maximum likelihood
            return loss
        # A Cauchy prior settles what a handful of runs cannot, and yields to evidence.
        z = (theta[1:-1] - self.typical_log_scale) / PRIOR_WIDTH
        noisy = 2 * torch.sigmoid(theta[-1] - math.log(0.01))  # simulators seldom are
        return loss + min(1.0, PRIOR_ROWS / len(self.data)) * (z.square().log1p().sum() + noisy)

    def value(self, theta: np.ndarray) -> float:
        try:
            with torch.no_grad():
                loss = float(self._loss(as_tensor(theta, self.data.X.device)))
        except NumericalError:
            return math.inf
        return loss if math.isfinite(loss) else math.inf

    def value_and_gradient(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        leaf = as_tensor(theta, self.data.X.device).requires_grad_()
        try:
            with torch.enable_grad():
                loss = self._loss(leaf)
                (grad,) = torch.autograd.grad(loss, leaf)
        except NumericalError:
            return math.inf, np.zeros_like(theta)
        return float(loss.detach()), as_array(grad)

    def guess(self, log_scale: float, noise_share: float) -> np.ndarray:
        """θ with one length scale for all inputs, and the variance that suits it best."""
        theta = np.hstack([0.0, np.full(len(self.low) - 2, log_scale), math.log(noise_share)])
        theta = theta.clip(self.low, self.high)
        if self.fixed is None:
            output = stationary_output(
                self.unpack(as_tensor(theta, self.data.X.device)), self.data.X
            )
            L = cholesky(noisy_covariance(output, self.data.known_noise, self.nu))
            white = torch.linalg.solve_triangular(L, self.data.y[:, None], upper=False)
            theta[[0, -1]] += math.log(float(white.square().mean()) + 1e-10)
        return theta.clip(self.low, self.high)

    def descend(self, start: np.ndarray, max_steps: int) -> np.ndarray:
        def filled(free: np.ndarray) -> np.ndarray:
            theta = start.copy()
            theta[self.free] = free
            return theta

        def objective(
            free: np.ndarray, eval_gradient: bool = True
        ) -> float | tuple[float, np.ndarray]:
            if not eval_gradient:
                return self.value(filled(free))
            value, grad = self.value_and_gradient(filled(free))
            return value, grad[self.free]

        bounds = np.column_stack([self.low, self.high])[self.free]
        if self.search.optimizer is not None:
            return filled(self.search.optimizer(objective, start[self.free], bounds=bounds)[0])

        def per_row(free: np.ndarray) -> tuple[float, np.ndarray]:  # keeps the first step short
            value, grad = self.value_and_gradient(filled(free))
            return value / len(self.data), grad[self.free] / len(self.data)

        options = {"maxfun": max_steps, "ftol": 1e-7, "maxls": 8}
        result = scipy.optimize.minimize(
            per_row, start[self.free], method="L-BFGS-B", jac=True, bounds=bounds, options=options
        )
        return filled(result.x)


def _scan(likelihood: _Likelihood) -> np.ndarray:
    """The best θ on a coarse grid, down to the spacing of the runs, where fast waves hide."""
    n, d = likelihood.data.X.shape
    log_spacing = math.log(2.0) - math.log(n) / d
    log_scales = likelihood.typical_log_scale + np.linspace(min(log_spacing, -1.0), 1.5, 5)
    guesses = [likelihood.guess(s, share) for s in log_scales for share in (1e-4, 0.1)]
    return min(guesses, key=likelihood.value)


@torch.no_grad()
def fit_stationary(problem: Problem, data: Batch, warm: Params | None = None) -> Params:
    """Variance, length scales and noise of the best stationary GP found from several starts."""
    search, rng = problem.search, problem.rng("stationary")
    full = _Likelihood(problem, data)
    given = [np.hstack([search.start[name] for name in NAMES])] if search.start else []
    given = [theta.clip(full.low, full.high) for theta in given]
    if not full.free.any():
        theta = full.low
    elif len(data) == 1:  # one run says nothing about any scale
        default = np.hstack([np.zeros(len(full.low) - 1), math.log(1e-6)])
        theta = given[0] if given else default.clip(full.low, full.high)
    elif warm is not None:
        theta = np.hstack([as_array(warm[name]) for name in NAMES])
        theta = full.descend(theta.clip(full.low, full.high), 10)
    else:
        few = len(data) <= SCOUTING_ROWS
        scout = full if few else _Likelihood(problem, data[subset(rng, len(data), SCOUTING_ROWS)])
        typical = full.typical_log_scale
        starts = [
            *given,
            _scan(scout),
            scout.guess(typical - 1, 1e-2),
            scout.guess(typical + 1, 1e-2),
        ]
        low, high = full.low.clip(min=-30), full.high.clip(max=30)
        starts += [
            np.where(full.free, rng.uniform(np.minimum(low, high), high), full.low)
            for _ in range(search.n_restarts)
        ]
        optima = [scout.descend(start, 150 if few else 40) for start in starts]
        theta = min(optima if few else [*optima, *given, _scan(full)], key=full.value)
        if not few:
            theta = full.descend(theta, 30)
    return full.unpack(as_tensor(theta, data.X.device).clone())


@torch.no_grad()
def shows_noise(problem: Problem, data: Batch) -> bool:
    """Whether the best stationary GP with noise is clearly more likely than the best without."""
    fixed = fixed_matrices(problem.search.fixed_terms, data.X)

    def evidence(posed: Problem) -> float:
        output = stationary_output(fit_stationary(posed, data), data.X)
        return float(log_evidence(output, 0.0, data, posed.arch.nu, fixed))

    silent = problem.with_noise_bounds(NO_NOISE, NO_NOISE)
    return evidence(problem) > evidence(silent) + EVIDENCE_FOR_NOISE
