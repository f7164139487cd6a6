"""A stationary kernel's covariance matrix over the runs, factorised."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy import ndarray

from skdgp._engine.backend.trees import cached_property
from skdgp._engine.gradients import Gradients
from skdgp._engine.kernels.joint import Joint
from skdgp._engine.kernels.packing import Packing
from skdgp._engine.kernels.structure import Kernel
from skdgp._engine.runs import Dataset
from skdgp._engine.solvers.cholesky import ROUNDING, Cholesky, log_normal
from skdgp._engine.solvers.leave_out import Groups

NEGLIGIBLE_NOISE = 1e-8  # up to this it steadies the algebra, and describes no real noise


def _gradient_noise(kernel: Kernel, gradients: Gradients) -> ndarray:
    levels = kernel.log_gradient_noise
    return np.exp(levels)[gradients.known[1]] if levels else np.zeros(gradients.count)


class Gram:
    """K = k(X, X) + diag(noise) with its solver, and the weights K⁻¹y.

    Any known derivatives of the runs come before their values, in K and in y.
    """

    def __init__(
        self,
        kernel: Kernel,
        table: Dataset,
        *,
        upper: Callable[[], ndarray] | None = None,
        prior: ndarray | None = None,
        earlier: Cholesky | None = None,
    ) -> None:
        """These save work: k(X, X)'s upper triangle and diagonal, or the first runs' solver."""
        self.kernel, self.table, fixed, solver = kernel, table, table.fixed, None
        noise, self.y = kernel.noises(table.X) + table.known_noise, table.observations
        if table.gradients is not None:
            noise = np.append(_gradient_noise(kernel, table.gradients), noise)
            if upper is None:
                joint = Joint(kernel, table.X, table.gradients).K
                upper, prior = joint.copy, joint.diagonal().copy()
        self.prior = prior = kernel.diagonal(self.points) if prior is None else prior
        self.floor = ROUNDING * (
            prior * fixed[0].diagonal() + fixed[1].diagonal() if fixed else prior
        )
        self.noise = np.hypot(noise, self.floor)
        upper = upper or partial(Packing(len(prior)).upper, kernel.matrix, self.points)

        def noisy() -> ndarray:
            K = upper() * fixed[0] + fixed[1] if fixed else upper()
            K.flat[:: len(K) + 1] += self.noise
            return K

        if earlier is not None:
            new = slice(len(earlier.factor), None)
            rows = kernel.matrix(self.points[new], self.points)
            rows[:, new] += np.diag(self.noise[new])
            solver = earlier.append(rows)
        self.solver = solver or Cholesky.of(noisy)
        self.weights = self.solver.solve(self.y)

    @cached_property
    def points(self) -> ndarray:
        return self.kernel.points(self.table.X)

    @cached_property
    def misfit(self) -> float:
        """yᵀK⁻¹y / n: the factor on all variances that would suit the runs best."""
        return float(np.vdot(self.y, self.weights)) / len(self.weights)

    @property
    def log_likelihood(self) -> float:
        n = len(self.weights)
        return float(log_normal(n * self.misfit, self.solver.log_determinant, n))

    @property
    def log_likelihood_of_values(self) -> float:
        """Given any derivatives, so that it compares with that of a model that takes none."""
        if (own := self.table.gradients) is None:
            return self.log_likelihood
        white = self.solver.whiten(self.y[:, None])[own.count :, 0]
        log_determinant = 2 * np.log(self.solver.factor.diagonal()[own.count :]).sum()
        return float(log_normal(white @ white, log_determinant, len(white)))

    def leave_out(self, groups: Groups | None = None) -> tuple[ndarray, ndarray]:
        """Each run's error, and its variance with the noise. Its derivatives go out with it."""
        if (own := self.table.gradients) is None:
            return self.solver.leave_out(self.y, groups)
        runs = np.arange(len(self.table.y))
        groups = groups or Groups(runs[None], 0 * runs)
        errors, variances = self.solver.leave_out(
            self.y, groups.rows(np.append(own.known[0], runs))
        )
        return errors[own.count :], variances[own.count :]
