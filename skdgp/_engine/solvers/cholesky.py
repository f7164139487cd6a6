"""The one solver of the engine: a Cholesky factor, and all that follows from it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from numpy import ndarray
from scipy.linalg import blas, lapack
from torch import Tensor

from skdgp._engine.backend.arrays import Array, namespace
from skdgp._engine.backend.notices import warn
from skdgp._engine.solvers.leave_out import Groups, leave_out

LOG_2PI = math.log(2 * math.pi)
# Rounding in a covariance matrix acts as noise of about this share of the prior variance, at most.
# Runs are given no less noise than that, and predictions have it added.
ROUNDING = 1e-13
JITTERS = [10.0**power for power in range(-14, -2)]  # as shares of the diagonal
PAIRWISE_FROM = 128  # terms, beyond which NumPy adds them in pairs
WHOLE_ROWS = 64  # up to here LAPACK inverts a triangle in one piece


class NumericalError(FloatingPointError):
    """A computation left the range in which floating point can be trusted."""


def log_normal(squares: Array, log_determinant: Array, n: int = 1) -> Array:
    """log N(y; 0, K) = −(yᵀK⁻¹y + log |K| + n log 2π) / 2."""
    return -0.5 * squares - 0.5 * log_determinant - 0.5 * n * LOG_2PI


def checked_variance(variance: Array) -> Array:
    """A variance that rounding has made negative is at least as uncertain as it is large."""
    if namespace(variance).any(variance < 0, unknown=False):
        warn(
            "Some predictive variances came out negative, so their sizes are used. The kernel is "
            "not positive definite on these inputs, or rounding has swamped it: centre and scale "
            "X, or allow more noise (noise_level or alpha).",
            RuntimeWarning,
        )
    return abs(variance)


def _inverse(L: ndarray) -> ndarray:
    """Of a lower triangle, by halves: products run three times as fast as OpenBLAS's own way."""
    n, half = len(L), len(L) // 2
    if n <= WHOLE_ROWS:
        return lapack.dtrtri(L, lower=True)[0]
    W = np.zeros((n, n), order="F")
    W[:half, :half] = first = _inverse(L[:half, :half])
    corner = blas.dtrmm(-1.0, first, L[half:, :half], side=1, lower=True)
    W[half:, half:] = second = _inverse(L[half:, half:])
    W[half:, :half] = blas.dtrmm(1.0, second, corner, lower=True, overwrite_b=True)
    return W


def _attempt(K: Tensor | Callable[[], ndarray], jitter: Array) -> tuple[Array, Array]:
    """The factors under this jitter, and which of them have failed."""
    if not isinstance(K, Tensor):
        work = K()
        if jitter:
            work.flat[:: len(work) + 1] *= 1 + jitter
        L, info = lapack.dpotrf(work.T, lower=True, overwrite_a=True)
        finite: Array = math.isfinite(L.trace())
    else:
        finite = True
        if isinstance(jitter, Tensor):
            size = K.detach().diagonal(0, -2, -1).mean(-1).abs().clamp_min(1e-100)
            K, finite = K.clone(), size.isfinite().all()
            K.diagonal(0, -2, -1).add_((jitter * size)[..., None])
        L, info = torch.linalg.cholesky_ex(K)
    if not finite:
        raise NumericalError("a covariance matrix overflowed")
    return L, namespace(L).not_equal(info, 0)


class Cholesky:
    """K = LLᵀ, for one NumPy matrix or a batch of tensors.

    See Rasmussen and Williams (2006), algorithm 2.1. The methods from ``inverse_factor`` on are
    for NumPy alone.
    """

    _root: ndarray | None = None

    def __init__(self, factor: Array) -> None:
        self.factor = factor

    @classmethod
    def of(cls, K: Tensor | Callable[[], ndarray]) -> Cholesky:
        """Each matrix gets the least jitter that it needs.

        A NumPy matrix is factorised in place, so it comes as a function that makes it afresh. Only
        its upper triangle is read.
        """
        if isinstance(K, Tensor) and not namespace(K).readable:
            return cls(torch.linalg.cholesky(K))
        jitter: Array = 0.0
        for share in (*JITTERS, 0.0):
            L, failed = _attempt(K, jitter)
            if not (failed.any() if failed.ndim else failed):
                return cls(L)
            xp = namespace(L)
            jitter = xp.where(failed, xp.full_like(L[..., 0, 0], share), jitter)
        raise NumericalError("a covariance matrix is not positive definite, even with jitter")

    def whiten(self, B: Array) -> Array:
        """L⁻¹B. A product with L's inverse would lose the digits that smooth kernels need."""
        return namespace(B).solve_triangular(self.factor, B)

    def solve(self, B: Array) -> Array:
        """K⁻¹B."""
        if isinstance(B, ndarray):
            return lapack.dpotrs(self.factor, B, lower=True)[0]
        return torch.linalg.solve_triangular(self.factor.mT, self.whiten(B), upper=True)

    def conditional_variance(self, prior: Array, cross: Array) -> Array:
        """k(x, x) − k(x, X) K⁻¹ k(X, x) for each row x, where ``cross`` is k(x, X)."""
        V = self.whiten(cross.swapaxes(-1, -2))
        if type(V) is not ndarray:
            explained = V.square().sum(-2)
        elif len(V) <= PAIRWISE_FROM:
            explained = np.einsum("ij,ij->j", V, V)
        else:  # a running total would drop the small terms, on which a smooth variance rests
            explained = np.square(V, out=V).sum(0)
        return checked_variance((1 + ROUNDING) * prior - explained)

    def row_variance(self, prior: float, cross: ndarray) -> float:
        """Likewise for one row, in NumPy."""
        white = blas.dtrsv(self.factor, cross, lower=True)
        variance = (1 + ROUNDING) * prior - float(np.add.reduce(white * white))
        return variance if variance >= 0 else float(checked_variance(variance))

    def conditional_covariance(self, prior: ndarray, cross: ndarray) -> ndarray:
        """Likewise between all rows, in NumPy. It overwrites the prior covariance."""
        V = self.whiten(cross.T)
        prior.flat[:: len(prior) + 1] *= 1 + ROUNDING
        prior -= V.T @ V
        return prior

    @property
    def log_determinant(self) -> Array:
        return 2 * namespace(self.factor).log(self.factor.diagonal(0, -2, -1)).sum(-1)

    def inverse_factor(self) -> ndarray:
        """L⁻¹."""
        return _inverse(self.factor)

    def upper_precision(self) -> ndarray:
        """The upper triangle of K⁻¹, and zeros below it."""
        return lapack.dlauum(self.inverse_factor(), lower=True, overwrite_c=True)[0].T

    def precision(self) -> ndarray:
        upper = self.upper_precision()
        return upper + np.triu(upper, 1).T

    @contextmanager
    def inverted_once(self) -> Iterator[None]:
        """For several calls of ``leave_out``. The inverse is too large to keep for longer."""
        self._root = self.inverse_factor()
        try:
            yield
        finally:
            del self._root

    def leave_out(self, y: ndarray, groups: Groups | None = None) -> tuple[ndarray, ndarray]:
        """The error and the variance of each y ~ N(0, K), given all outside its group."""
        white = self.whiten(y.reshape(len(y), -1)).reshape(y.shape)
        root = self.inverse_factor() if self._root is None else self._root
        return leave_out(root, white, groups, self.solve(y))

    def append(self, rows: ndarray) -> Cholesky | None:
        """For K with these further rows, or None if that is not positive definite."""
        n = len(self.factor)
        B = self.whiten(rows[:, :n].T)
        corner, failed = lapack.dpotrf(rows[:, n:] - B.T @ B, lower=True)
        if failed:
            return None
        L = np.zeros((rows.shape[1],) * 2, order="F")
        L[:n, :n], L[n:, :n], L[n:, n:] = self.factor, B.T, corner
        return Cholesky(L)
