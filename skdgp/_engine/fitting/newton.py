"""Fitting a kernel by Newton's method on the average information (Gilmour et al. 1995).

Each step is −(I + prior curvature + damping)⁻¹ g, for the gradient g and the information I.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.linalg import lapack

from skdgp._engine import policy
from skdgp._engine.fitting.likelihood import Likelihood, likelihood_of, suited
from skdgp._engine.kernels.hyperpriors import Hyperpriors
from skdgp._engine.kernels.structure import Kernel
from skdgp._engine.runs import Dataset
from skdgp._engine.solvers.cholesky import NumericalError

TOLERANCE = 0.05  # nats
HOPE = 8.0  # times its last step's gain, which is about the most that a fit still has to gain
SLOW_STEPS = 2  # at the start, while a new term may still be too faint to gain much
LONGEST_STEP = 1.0  # in prior widths
TRIES = 4  # ever shorter steps, before the fit counts as settled


def _occam(information: ndarray, width: ndarray) -> float:
    """Minus the log Occam factor (MacKay 1992): the nats by which the runs narrow θ's prior."""
    shrinkage = information * (width[:, None] * (width / 2))
    shrinkage.flat[:: len(width) + 1] += 1
    return 0.5 * float(np.log(np.abs(lapack.dgetrf(shrinkage)[0].diagonal())).sum())


def _step(information: ndarray, ridge: ndarray, gradient: ndarray, moving: ndarray) -> ndarray:
    H = information * (moving[:, None] & moving)
    H.flat[:: len(H) + 1] += ridge
    return -lapack.dgesv(H, gradient * moving, overwrite_a=True)[2]


class Optimum(NamedTuple):
    """A kernel at the mode of θ's posterior."""

    kernel: Kernel
    log_posterior: float  # up to the priors' constants
    evidence: float  # the runs' log probability, with θ integrated out by Laplace's approximation
    information: ndarray  # of the runs about θ
    prior_curvature: ndarray
    n_steps: int

    @property
    def covariance(self) -> ndarray:
        return np.linalg.inv(self.information + np.diag(self.prior_curvature))

    @property
    def n_fitted(self) -> float:
        """The effective number of parameters: those that the runs decided, and not the priors."""
        return float(np.vdot(self.covariance, self.information))


class Newton:
    """Maximises θ's posterior density, within bounds on the log noise and first log variance."""

    def __init__(
        self,
        table: Dataset,
        noise_bounds: tuple[float, float],
        most_log_variance: float = math.inf,
        *,
        rough: bool = False,
    ) -> None:
        """A ``rough`` fit leaves gains that no prediction would show."""
        negligible = policy.STRUCTURE.negligible_gain * table.size
        self.tolerance = max(2 * TOLERANCE, negligible) if rough else TOLERANCE
        self.table, self.noise_bounds, self.most = table, noise_bounds, most_log_variance

    def _priors(self, kernel: Kernel) -> Hyperpriors:
        priors = kernel.priors()
        priors.low[-1], priors.high[-1] = self.noise_bounds
        priors.high[0] = min(priors.high[0], self.most)
        if priors.low[-1] == priors.high[-1]:
            priors.centre[-1] = priors.low[-1]
        return priors

    def _tried(
        self, kernel: Kernel, priors: Hyperpriors, theta: ndarray
    ) -> tuple[float, Likelihood]:
        theta = np.minimum(np.maximum(theta, priors.low), priors.high)
        state = likelihood_of(kernel.at(theta), self.table)
        return state.log_likelihood - priors.loss(theta), state

    def fit(self, kernel: Kernel, steps: int = 30, goal: float = -math.inf) -> Optimum:
        """Stop early where the evidence is too far from ``goal`` for its pace to get there."""
        kernel = suited(kernel, self.table)
        priors, reach = self._priors(kernel), LONGEST_STEP
        value, state = self._tried(kernel, priors, kernel.theta)
        if steps and not 0.5 < state.misfit < 2:  # Newton's method is slow to find a far scale
            rescaled = self._tried(kernel, priors, state.kernel.scaled(state.misfit + 1e-12).theta)
            value, state = max((value, state), rescaled, key=lambda pair: pair[0])
        free, done = priors.low < priors.high, 0
        widths, longest = priors.width * free, np.minimum(priors.width, 2.5)
        gradient, information = state.derivatives()
        while done < steps:
            theta, gain, done = state.kernel.theta, 0.0, done + 1
            slope, curvature = priors.slope_and_curvature(theta)
            gradient += slope
            moving = free & np.where(gradient > 0, theta > priors.low, theta < priors.high)
            for _ in range(TRIES):
                # This damping keeps each entry's step within about its reach.
                damping = np.abs(gradient) / (reach * longest)
                step = _step(information, curvature + damping, gradient, moving)
                promised = -0.5 * gradient @ step
                if not promised > TOLERANCE / 4:
                    break
                try:
                    new_value, new_state = self._tried(kernel, priors, theta + step)
                except NumericalError:
                    new_value = -math.inf
                if new_value > value:
                    gain = max(new_value - value, promised / 2)
                    if new_value - value > promised / 2:
                        reach = min(2 * reach, LONGEST_STEP)
                    value, state = new_value, new_state
                    break
                reach = min(reach, float(np.abs(step / priors.width).max())) / 3
            # After a small gain the information has hardly changed. A shortened step proves less.
            if gain < (self.tolerance if reach == LONGEST_STEP else TOLERANCE):
                break
            hope = value + gain * min(steps - done, HOPE if done > SLOW_STEPS else steps)
            if goal > -math.inf and hope - _occam(information, widths) < goal:
                break
            gradient, information = state.derivatives()
        evidence, curvature = (
            value - _occam(information, widths),
            priors.slope_and_curvature(state.kernel.theta)[1],
        )
        information *= free[:, None] & free
        return Optimum(state.kernel, value, evidence, information, curvature, done + 1)
