"""A stationary kernel's covariance matrix over the runs, factorised."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy import ndarray

from skdgp._engine.backend.trees import cached_property
from skdgp._engine.kernels.packing import Packing
from skdgp._engine.kernels.structure import Kernel
from skdgp._engine.runs import Dataset
from skdgp._engine.solvers.cholesky import ROUNDING, Cholesky, log_normal
from skdgp._engine.solvers.leave_out import Groups

NEGLIGIBLE_NOISE = 1e-8  # up to this it steadies the algebra, and describes no real noise


class Gram:
    """K = k(X, X) + diag(noise) with its solver, and the weights K⁻¹y."""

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
        prior = kernel.diagonal(self.points) if prior is None else prior
        self.floor = ROUNDING * (
            prior * fixed[0].diagonal() + fixed[1].diagonal() if fixed else prior
        )
        self.noise = np.hypot(kernel.noises(table.X) + table.known_noise, self.floor)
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
        self.weights = self.solver.solve(table.y)

    @cached_property
    def points(self) -> ndarray:
        return self.kernel.points(self.table.X)

    @cached_property
    def misfit(self) -> float:
        """yᵀK⁻¹y / n: the factor on all variances that would suit the runs best."""
        return float(np.vdot(self.table.y, self.weights)) / len(self.weights)

    @property
    def log_likelihood(self) -> float:
        n = len(self.weights)
        return float(log_normal(n * self.misfit, self.solver.log_determinant, n))

    def leave_out(self, groups: Groups | None = None) -> tuple[ndarray, ndarray]:
        """Each run's error, and its variance with the noise."""
        return self.solver.leave_out(self.table.y, groups)
