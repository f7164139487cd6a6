"""The covariance between new points and the runs, and its product with the runs' weights."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from itertools import accumulate, groupby, pairwise
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.sparse import csr_array

from skdgp._engine.backend.arrays import NUMPY, Array, namespace
from skdgp._engine.backend.trees import cached_property
from skdgp._engine.kernels import matern
from skdgp._engine.kernels.structure import Kernel

CELL = 2.0**-10  # the pitch of the anchors, in stds of the inputs
PLAIN_ROUNDING = 1e-12  # of the mean; where it may be more, the mean is compensated


def anchors(points: Array) -> Array:
    return (points * (1 / CELL)).round() * CELL


class CrossCovariance:
    """k(U, X), and the mean k(U, X) w.

    A very smooth kernel has weights that are huge and cancel, which turns the last digit of k into
    noise that finite differences cannot see through. Its mean is then compensated: k is taken at
    an anchor, the nearest point of a fine lattice, where it rounds alike for all rows nearby, and
    its change from there is computed apart.
    """

    not_exported = ("_one_row",)

    def __init__(self, kernel: Kernel, points: ndarray, weights: ndarray) -> None:
        self.kernel, self.points, self.weights = kernel, points, weights
        size = float(np.linalg.norm(weights * kernel.diagonal(points)))
        self.ill_conditioned = bool(np.finfo(float).eps * size > PLAIN_ROUNDING)

    @cached_property
    def _one_row(self) -> OneRow:
        return OneRow([self])

    def _compensated(self, U: Array) -> Array:
        kernel, anchor, total = self.kernel, anchors(U), 0.0
        for term, theta, own in kernel.each(anchor, U - anchor, self.points):
            K, change = (
                kernel.by_levels(part, U, self.points)
                for part in term.matrix_and_change(theta, kernel.nu, *own)
            )
            total = total + (K @ self.weights + change @ self.weights)
        return total

    def _product(self, U: Array, K: Array = None) -> Array:
        xp = namespace(U)
        if K is not None and not self.ill_conditioned:
            return K @ self.weights
        if len(blocks := xp.blocks(U, max(16, matern.CACHED // len(self.weights)))) > 1:
            return xp.joined(map(self._product, blocks), len(U))

        def plain() -> Array:
            return (self.kernel.matrix(U, self.points) if K is None else K) @ self.weights

        return xp.rounded_as(self._compensated, plain, U) if self.ill_conditioned else plain()

    def plain_mean(self, X: Array) -> Array:
        """From inputs that are not yet warped. Its rounding is far below the GP's least std."""
        xp, U = namespace(X), self.kernel.points(X)
        blocks = xp.blocks(U, max(16, matern.CACHED // len(self.weights)))
        return xp.concatenate([self.kernel.matrix(u, self.points) @ self.weights for u in blocks])

    def slopes(self) -> ndarray:
        """The mean's gradient at the runs, along the warped inputs."""
        return self.kernel.slopes(self.points, self.points, self.weights)

    def __call__(self, U: Array, *, matrices: bool) -> tuple[Array, Array, Array]:
        """The mean and, if those ``matrices`` are wanted, k(U, X) and the diagonal of k(U, U)."""
        if type(U) is not ndarray or len(U) > 1 or self.kernel.levels:
            K = self.kernel.matrix(U, self.points) if matrices else None
            return self._product(U, K), K, matrices and self.kernel.diagonal(U)
        return self._one_row(U)


class OneRow:
    """One row's covariances and means under several kernels, without levels or derivatives.

    The number of calls is one row's cost. So each kernel reads its own copy of the inputs, and all
    of their Matérn kernels are the rows of one array.
    """

    def __init__(self, crosses: Sequence[Any], *, compensate: bool = True) -> None:
        count, d = len(crosses), crosses[0].points.shape[1]
        points, copies = np.hstack([own.points for own in crosses]), np.eye(count * d)
        self.weights, self.columns = (
            np.array([own.weights for own in crosses]),
            np.tile(range(d), count),
        )
        self.compensated = compensate and any(own.ill_conditioned for own in crosses)
        self.products, self.others, self.priors = [], [], np.zeros(count)
        maps: list[ndarray] = []
        nus: list[float] = []
        variances: list[ndarray] = []  # by owner, of each that is a term by itself, and else 0
        warped: dict[int, tuple[float, float, float]] = {}
        for i, kernel in enumerate(own.kernel for own in crosses):
            warped |= {j + i * d: own for j, own in kernel.warped.items()}
            for term, theta in kernel.terms.items():
                columns, variance = [j + i * d for j in term.columns], math.exp(theta[0])
                if (pieces := term.pieces(theta)) is None:
                    self.others.append((i, term, theta, kernel.nu, columns, points[:, columns]))
                    continue
                rows, alone = slice(len(maps), len(maps) + len(pieces.maps)), pieces.shares is None
                maps += [copies[:, columns] @ own for own in pieces.maps]
                nus += [kernel.nu] * len(pieces.maps)
                variances += [variance * alone * np.eye(count)[i]] * len(pieces.maps)
                self.priors[i] += variance
                if pieces.shares is not None:
                    shares = pieces.shares[:, None]
                    self.products.append((i, variance, rows, shares, 1 - shares))
        self.warper = Kernel(math.inf, {}, 0.0, warped)
        self.variances = np.reshape(variances, (-1, count)).T
        self.map = np.hstack([np.empty((count * d, 0)), *maps]).T
        self.images = self.map @ points.T
        self.sums = csr_array(np.eye(len(maps)).repeat([own.shape[1] for own in maps], 1))
        ends = [0, *accumulate(len(list(same)) for _, same in groupby(nus))]
        self.by_nu = [(nus[start], slice(start, stop)) for start, stop in pairwise(ends)]

    @staticmethod
    def takes(cross: object) -> bool:
        return isinstance(cross, CrossCovariance) and not cross.kernel.levels

    def points(self, X: ndarray) -> ndarray:
        """The row's copies, each after its kernel's warping."""
        return self.warper.points(X.take(self.columns, 1))

    def _summed(self, R: ndarray, U: ndarray) -> ndarray:
        K = self.variances @ R
        for i, variance, rows, shares, rest in self.products:
            K[i] += variance * (shares * R[rows] + rest).prod(0)
        for i, term, theta, nu, columns, own in self.others:
            K[i] += term.matrix(theta, nu, U.take(columns, 1), own)[0]
        return K

    def _plain(self, U: ndarray) -> tuple[ndarray, ndarray]:
        """The means and the covariances."""
        steps = self.map @ U.T - self.images
        q = self.sums @ np.square(steps, out=steps)
        R = [matern.correlation(q[rows], nu) for nu, rows in self.by_nu]
        K = self._summed(R[0] if len(R) == 1 else np.concatenate(R or [q]), U)
        return np.add.reduce(K * self.weights, 1), K

    def _compensated(self, U: ndarray) -> tuple[ndarray, ndarray]:
        """The same, from those of U's anchor and their change from there to U."""
        anchor = anchors(U)
        step = U - anchor
        steps, move = self.map @ anchor.T - self.images, self.map @ step.T
        R, dR = self.sums @ (steps * steps), self.sums @ ((2 * steps + move) * move)
        for nu, rows in self.by_nu:
            R[rows], dR[rows] = matern.correlation_and_change(R[rows], dR[rows], nu)
        change = self.variances @ dR
        for i, variance, rows, shares, rest in self.products:
            factors = shares * R[rows] + rest
            growth = np.expm1(np.log1p(shares * dR[rows] / factors).sum(0))
            change[i] += variance * factors.prod(0) * growth
        for i, term, theta, nu, columns, own in self.others:
            a, s = anchor.take(columns, 1), step.take(columns, 1)
            change[i] += term.matrix_and_change(theta, nu, a, s, own)[1][0]
        K = self._summed(R, anchor)
        means = np.add.reduce(K * self.weights, 1) + np.add.reduce(change * self.weights, 1)
        return means, K + change

    def __call__(self, U: ndarray) -> tuple[ndarray, ndarray, ndarray]:
        """For each kernel, the mean, k(u, X) and k(u, u)."""
        priors = self.priors.copy()
        for i, term, theta, _, columns, _ in self.others:
            priors[i] += term.diagonal(theta, U.take(columns, 1))[0]
        plain = partial(self._plain, U)
        means, K = NUMPY.rounded_as(self._compensated, plain, U) if self.compensated else plain()
        return means, K, priors
