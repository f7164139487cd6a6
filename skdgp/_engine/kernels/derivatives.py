"""Each term's covariance between the runs' partial derivatives and values, with its derivatives.

A derivative of a GP is a GP, whose covariances are the kernel's derivatives (Rasmussen and Williams
2006, section 9.4). For the partials i and j, at the runs a and b, every term has the form

    cov(f_a, f_b) = R_ab,    cov(i, f_b) = F_ab S_ib,    cov(i, j) = H_ab S_ib S_ja + B_ij.

The partials come first in a matrix. For each parameter, tr(M dK) comes from the sensitivities of
tr(M K) to those parts, and dK w from sums over pairs of runs, so that no dK is formed.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from skdgp._engine.backend.arrays import NUMPY, Array
from skdgp._engine.gradients import Partials
from skdgp._engine.kernels import matern
from skdgp._engine.kernels.categorical import PerLevel
from skdgp._engine.kernels.terms import ANOVA, ARD, Radial, Term, Trend

# For some parameters: tr(M dK), and dK w at the values (.., n) and along every column (.., n, k).
Changes = tuple[Array, ndarray, ndarray]
Moves = list[tuple[int, ndarray]]  # columns of the inputs, each with the rate at which it changes


def _steps(v: ndarray) -> ndarray:
    """v_a − v_b, along the last axis."""
    return v[..., :, None] - v[..., None, :]


def _times(W: ndarray, V: ndarray) -> ndarray:
    """W times each matrix of a stack, in one product."""
    count, n, k = V.shape
    return (W @ V.swapaxes(0, 1).reshape(n, count * k)).reshape(n, count, k).swapaxes(0, 1)


class Block(ABC):
    """One term's matrix K."""

    def __init__(
        self, partials: Partials, R: ndarray, F: ndarray, H: ndarray, S: ndarray, B: ndarray
    ) -> None:
        self.partials, self.F, self.H, self.S = partials, F, H, S
        r, m = partials.runs, len(partials.runs)
        self.K = K = np.empty((m + len(R),) * 2)
        K[m:, m:], K[:m, m:] = R, F[r] * S
        K[m:, :m] = K[:m, m:].T
        among = (H[r] * S).take(r, 1)
        among *= np.ascontiguousarray(S.T)[r]
        np.add(among, B, out=K[:m, :m])

    def _sensitivities(self, M: ndarray) -> tuple[ndarray, ndarray, ndarray, ndarray]:
        """Those of tr(M K) to R, F, H and S."""
        r, by_run, S, m = self.partials.runs, self.partials.by_run, self.S, len(self.S)
        Q, mixed = (by_run @ (M[:m, :m] * S.take(r, 1))).T, 2 * M[:m, m:]
        by_S = mixed * self.F[r] + 2 * self.H[r] * Q
        return M[m:, m:], by_run @ (mixed * S), by_run @ (S * Q), by_S

    def _within(self, M: ndarray, column: int) -> ndarray:
        """M between the partials along one column, by their runs."""
        places, own = self.partials.along((column,))
        found = np.zeros_like(self.F)
        found[own.runs[:, None], own.runs] = M[places[:, None], places]
        return found

    @abstractmethod
    def _changes(
        self, M: ndarray, alpha: ndarray, beta: ndarray, factor: Array, moves: Moves
    ) -> Iterator[Changes]:
        """α are the weights of the values, and β (n, k) those of the partials."""

    def derivatives(self, M: ndarray, w: ndarray, factor: Array, moves: Moves) -> ndarray:
        """Columns (tr(M dK), dK w) for each entry of θ, and then for each move.

        A ``factor`` between the runs multiplies K. It is in M already.
        """
        own, m, K = self.partials, len(self.S), self.K
        if np.ndim(factor):
            runs = np.append(own.runs, range(len(factor)))
            K = K * factor[runs][:, runs]
        rows = [np.append(np.vdot(M, self.K), K @ w)]
        for trace, values, slopes in self._changes(M, w[m:], own.spread(w[:m]), factor, moves):
            parts = np.asarray(trace)[..., None], slopes[..., own.runs, own.columns], values
            rows.append(np.concatenate(parts, -1))
        return np.vstack(rows).T


class _Radial(Block):
    """With q = δᵀΛδ and Y = AΛ: F = −G, S_ib = (Y_a − Y_b)_i and B_ij = G Λ_ij.

    G, H and J are the first three derivatives of σ²ρ for −q/2.
    """

    def __init__(
        self, term: Radial, theta: ndarray, nu: float, A: ndarray, own: Partials, mask: Array = 1.0
    ) -> None:
        self.term, self.A, self.map = term, A, term.image(theta, np.eye(A.shape[1]))
        self.metric, Z = self.map @ self.map.T, term.image(theta, A)
        self.Y, r, c, scale = A @ self.metric, own.runs, own.columns, np.exp(theta[0]) * mask
        R, G, H, self.J = (scale * v for v in matern.series(NUMPY.squared_distances(Z, Z), nu))
        B = G.take(r, 1)[r]
        B *= self.metric.take(c, 1)[c]
        super().__init__(own, R, -G, H, self.Y[r, c][:, None] - self.Y.T[c], B)

    def _changes(
        self, M: ndarray, alpha: ndarray, beta: ndarray, factor: Array, moves: Moves
    ) -> Iterator[Changes]:
        own, A, Y, metric, m = self.partials, self.A, self.Y, self.metric, len(self.S)
        (by_R, by_F, by_H, by_S), G, H, J = self._sensitivities(M), -self.F, self.H, self.J
        r, c, (n, k) = own.runs, own.columns, A.shape
        by_G = own.by_run @ (own.by_run @ (M[:m, :m] * metric.take(c, 1)[c])).T - by_F
        by_metric = own.by_column @ (own.by_column @ (M[:m, :m] * G.take(r, 1)[r])).T
        by_q = -(by_R * G + by_G * H + by_H * J)  # for q / 2
        by_Y = own.spread(by_S.sum(1)) - (own.by_column @ by_S).T

        # Every parameter changes q / 2 by (g_a − g_b)(v_a − v_b).
        p, s = (ends.T for ends in self.term.moves(np.eye(k), self.map))
        g = np.vstack([p @ A.T, *(Y[:, j] for j, _ in moves)])[..., None]
        v = np.vstack([s @ A.T, *(rate for _, rate in moves)])[..., None]
        d_metric = np.zeros((len(g), k, k))
        d_metric[: len(p)] = p[:, :, None] * s[:, None] + s[:, :, None] * p[:, None]
        dY = A @ d_metric
        dY[len(p) :] = v[len(p) :] * metric[[j for j, _ in moves], None]

        def moved(W: ndarray, V: ndarray) -> ndarray:
            """Σ_b W_ab (g_a − g_b)(v_a − v_b) V_b."""
            return (
                g * (v * (W @ V) - _times(W, v * V)) - v * _times(W, g * V) + _times(W, g * v * V)
            )

        def pulled(sums: ndarray) -> ndarray:
            """Σ_b W_ab (Y_b − Y_a), from the sums of W times the columns of Y and 1."""
            return sums[..., :-1] - sums[..., -1:] * Y

        ones, G, H, J = np.ones((n, 1)), G * factor, H * factor, J * factor
        tau, Y1 = Y @ beta.T - (Y * beta).sum(1), np.hstack([Y, ones])
        C, shift = G * alpha + H * tau, (dY * beta).sum(-1, keepdims=True)  # dτ = dY βᵀ − shiftᵀ
        along = (dY.swapaxes(0, 1) @ _times(H, beta.T[..., None] * Y1).swapaxes(0, 1)).swapaxes(
            0, 1
        )
        slopes = pulled(along - _times(H, shift * Y1) - moved(H * alpha + J * tau, Y1))
        slopes += _times(C, dY) - C.sum(1)[:, None] * dY
        slopes += (G @ beta) @ d_metric - moved(H, beta @ metric)
        values = (dY * (G @ beta)).sum(-1) - (_times(G, shift) + moved(C, ones))[..., 0]
        parts = moved(by_q, ones), dY * by_Y, d_metric * by_metric
        yield sum(part.sum((1, 2)) for part in parts), values, slopes

    def derivatives(self, M: ndarray, w: ndarray, factor: Array, moves: Moves) -> ndarray:
        found, k = super().derivatives(M, w, factor, moves), self.A.shape[1]
        if not (isinstance(self.term, ARD) and self.term.isotropic):
            return found
        return np.add.reduceat(found, [0, 1, *range(1 + k, 1 + k + len(moves))], axis=1)


class _Product(Block):
    """With a and b for the first two derivatives of each factor's logarithm along its column:

    F = H = R, S_ib = a_i, and B_ij = −R b_i where i and j share their column.
    """

    def __init__(self, term: ANOVA, theta: ndarray, nu: float, A: ndarray, own: Partials) -> None:
        inverse_scales, self.shares = term.unpacked(theta)
        self.steps, s = _steps(A.T), self.shares[:, None, None]
        squares = inverse_scales[:, None, None] ** 2
        e = squares * self.steps
        rho, G, H, J = matern.series(e * self.steps, nu)
        self.factors = s * rho + (1 - s)
        s, R = s / self.factors, np.exp(theta[0]) * self.factors.prod(0)
        # Each factor's derivatives, over itself.
        self.a, self.second = -s * G * e, s * (H * e * e - G * squares)
        self.third, self.b = s * e * (3 * H * squares - J * e * e), self.second - self.a**2
        B = np.zeros((len(own.runs),) * 2)
        for j, b in enumerate(self.b):
            places, alone = own.along((j,))
            B[places[:, None], places] = -(R * b)[alone.runs[:, None], alone.runs]
        super().__init__(own, R, R, R, self.a[own.columns, own.runs], B)

    def _changes(
        self, M: ndarray, alpha: ndarray, beta: ndarray, factor: Array, moves: Moves
    ) -> Iterator[Changes]:
        (by_R, by_F, by_H, by_S), a, b, R = self._sensitivities(M), self.a, self.b, self.F
        by_a, by_b = np.zeros_like(a), -R * np.array([self._within(M, j) for j in range(len(a))])
        by_a[self.partials.columns, self.partials.runs] = by_S
        by_log = R * (by_R + by_F + by_H) + (by_b * b).sum(0)
        R, weights = R * factor, beta.T[:, None]
        C = R * (alpha - (a * weights).sum(0))
        each, a_by_run = (C * a - R * b * weights).swapaxes(0, 1), a.swapaxes(0, 1)

        def change(j: int, d_log: ndarray, first: ndarray, second: ndarray) -> Changes:
            """From the changes of a factor and of its derivatives, over that factor."""
            da = first - a[j] * d_log
            db, dC = second - self.second[j] * d_log - 2 * a[j] * da, -R * da * weights[j]
            slopes = (each @ d_log[..., None] + a_by_run @ dC[..., None])[..., 0]
            slopes[:, j] += (C * da).sum(1) - (R * db) @ beta[:, j]
            trace = np.vdot(by_log, d_log) + np.vdot(by_a[j], da) + np.vdot(by_b[j], db)
            return trace, (d_log * C + dC).sum(1), slopes

        second, third = self.second, self.third
        for j, step in enumerate(-self.steps):
            yield change(j, step * a[j], step * second[j] - a[j], step * third[j] - 2 * second[j])
        for j, rest in enumerate(1 - self.shares):
            yield change(j, rest * (1 - 1 / self.factors[j]), rest * a[j], rest * second[j])
        for j, rate in moves:
            step = _steps(rate)
            yield change(j, step * a[j], step * second[j], step * third[j])


class _Polynomial(Block):
    """F and H are R's derivatives for x·x', S_ib = A_bi, and B = F within a column."""

    def __init__(self, term: Trend, theta: ndarray, A: ndarray, own: Partials) -> None:
        self.A, k, degree, r, c = A, A.shape[1], term.degree, own.runs, own.columns
        base, variance = 1 + A @ A.T / k, np.exp(theta[0])
        F = variance * degree / k * base ** (degree - 1)
        H = np.full_like(F, variance * degree * (degree - 1) / k**2)
        B = F.take(r, 1)[r] * (c[:, None] == c)
        super().__init__(own, variance * base**degree, F, H, A.T[c], B)

    def _changes(
        self, M: ndarray, alpha: ndarray, beta: ndarray, factor: Array, moves: Moves
    ) -> Iterator[Changes]:
        if not moves:
            return
        (by_R, by_F, _, by_S), A, F, H = self._sensitivities(M), self.A, self.F, self.H
        by_product = by_R * F + H * sum((self._within(M, j) for j in range(A.shape[1])), by_F)
        by_A, F, H = self.partials.by_column @ by_S, F * factor, H * factor
        C = F * alpha + H * (A @ beta.T)
        for j, rate in moves:
            product, d_tau = np.outer(rate, A[:, j]), np.outer(rate, beta[:, j])
            product = product + product.T
            slopes = (H * (product * alpha + d_tau)) @ A + (H * product) @ beta
            slopes[:, j] += C @ rate
            trace = np.vdot(by_product, product) + by_A[j] @ rate
            yield trace, (product * C + F * d_tau).sum(1), slopes


def block(term: Term, theta: ndarray, nu: float, A: ndarray, partials: Partials) -> Block:
    """A has the term's columns of the runs, and the partials are along its inputs."""
    if isinstance(term, PerLevel):
        return _Radial(ARD(term.inputs), theta, nu, A[:, :-1], partials, term.mask(A, A))
    if isinstance(term, ANOVA):
        return _Product(term, theta, nu, A, partials)
    if isinstance(term, Trend):
        return _Polynomial(term, theta, A, partials)
    assert isinstance(term, Radial)
    return _Radial(term, theta, nu, A, partials)
