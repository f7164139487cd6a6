"""The exact posterior of a stationary GP."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from skdgp._engine.backend.arrays import Array
from skdgp._engine.backend.trees import cached_property
from skdgp._engine.kernels.cross import CrossCovariance
from skdgp._engine.kernels.gram import NEGLIGIBLE_NOISE, Gram
from skdgp._engine.kernels.joint_cross import JointCross
from skdgp._engine.kernels.structure import Kernel
from skdgp._engine.kernels.terms import Trend
from skdgp._engine.posteriors.base import (
    BLOCK_ELEMENTS,
    GP,
    Description,
    Members,
    Summary,
    in_blocks,
)
from skdgp._engine.posteriors.distributions import Moments, Normals
from skdgp._engine.runs import Dataset, Runs
from skdgp._engine.solvers.cholesky import ROUNDING, Cholesky
from skdgp._engine.solvers.leave_out import Groups

LONGEST_SCALE = math.exp(10)  # shown for an input that the kernel leaves out


class StationaryPosterior(GP):
    """The mean is k(x, X) K⁻¹y, and the variance k(x, x) − k(x, X) K⁻¹ k(X, x) plus the noise.

    See Rasmussen and Williams (2006), section 2.2. K is factorised when it is first needed.
    """

    not_exported = ("table", "gram", "_scales")

    def __init__(self, kernel: Kernel, table: Dataset) -> None:
        self.kernel, self.table = kernel, table
        self.block_rows = BLOCK_ELEMENTS * 8 // table.size

    @cached_property
    def gram(self) -> Gram:
        return Gram(self.kernel, self.table)

    @cached_property
    def solver(self) -> Cholesky:
        return self.gram.solver

    @cached_property
    def cross(self) -> CrossCovariance | JointCross:
        if self.table.gradients is not None:
            return JointCross(self.gram, self.table.gradients)
        return CrossCovariance(self.kernel, self.gram.points, self.gram.weights)

    def drop_caches(self) -> None:
        """Free the factor, which is large and can be computed again. The mean does without it."""
        self.cross = self.cross
        for name in ("gram", "solver"):
            vars(self).pop(name, None)

    @in_blocks
    def predict(self, X: Array, *, variance: bool = True) -> Normals:
        U = self.kernel.points(X)
        mean, K, prior = self.cross(U, matrices=variance)
        if not variance:
            return Normals(mean[None])
        latent = self.solver.conditional_variance(prior, K)
        noise = self.inflation.noise * self.kernel.noises(U)
        return Normals(mean[None], self.inflation.latent * latent[None], noise)

    def normals(self, X: ndarray, noise: bool) -> Iterator[Moments]:
        U = self.kernel.points(X)
        mean, K, _ = self.cross(U, matrices=True)
        C = self.solver.conditional_covariance(self.kernel.matrix(U, U), K)
        C *= self.inflation.latent
        C.flat[:: len(C) + 1] += noise * self.inflation.noise * self.kernel.noises(U)
        yield mean, C

    def leave_out(self, X: ndarray, rows: ndarray, groups: Groups | None = None) -> Moments:
        (errors, total), (runs, y, known_noise) = self.gram.leave_out(groups), self.table[:3]
        noise, floor = self.kernel.noises(runs), ROUNDING * self.kernel.variance()
        variances = self.inflation.left_out_variance(total, noise, known_noise, floor)
        return (y - errors)[rows], variances[rows]

    def condition_on(self, runs: Runs) -> tuple[StationaryPosterior, float] | None:
        if self.table.gradients or runs.gradients or not runs.begin_with(*self.table[:3]):
            return None
        more = StationaryPosterior(self.kernel, runs.dataset()).inflated(self.inflation)
        more.gram = Gram(self.kernel, more.table, earlier=self.solver)
        return more, more.gram.log_likelihood - self.gram.log_likelihood

    @cached_property
    def _scales(self) -> ndarray:
        inverse = self.kernel.inverse_scales(self.table.X.shape[1])
        for term, theta in self.kernel.terms.items():
            if isinstance(term, Trend):  # an input that only it has still matters
                curvature = math.exp(theta[0]) / self.kernel.variance() * term.degree
                alone = [j for j in term.inputs if not inverse[j]]
                inverse[alone] = math.sqrt(curvature / len(term.inputs))
        return 1 / np.where(inverse > 0, inverse, 1 / LONGEST_SCALE)

    def length_scale(self, X: ndarray) -> ndarray:
        return self._scales / self.kernel.point_slopes(X)

    def summary(self) -> Summary:
        log_variance = math.log(self.inflation.latent * self.kernel.variance())
        return Summary("exact", self.kernel.nu, log_variance, np.log(self._scales))

    def members(self) -> Members:
        (latent, noise), kernel = self.inflation[:2], self.kernel
        apart = abs(latent - noise) * kernel.noise + abs(latent - 1) * self.table.known_noise.max()
        rescaled = bool(apart > NEGLIGIBLE_NOISE)
        own = Description(nu=kernel.nu, kernel=kernel, rescaled=rescaled)
        return [(1.0, own._replace(n_derivatives=self.table.size - len(self.table.y)))]
