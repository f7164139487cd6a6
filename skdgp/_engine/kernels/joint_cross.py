"""The covariance between new points and runs that have derivatives, and the mean from it."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from skdgp._engine.backend.arrays import Array, namespace
from skdgp._engine.gradients import Gradients
from skdgp._engine.kernels import matern
from skdgp._engine.kernels.categorical import PerLevel
from skdgp._engine.kernels.cross import CELL, PLAIN_ROUNDING, anchors
from skdgp._engine.kernels.gram import Gram
from skdgp._engine.kernels.joint import chain_rule
from skdgp._engine.kernels.terms import ANOVA, ARD, Radial, Term, Trend, distances_and_change

Pair = tuple[Array, Array]  # at some anchors, and its change over a step from them or else None


def _times(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0], None if a[1] is None else a[1] * (b[0] + b[1]) + a[0] * b[1]


def _scaled(a: Pair, factor: Array) -> Pair:
    return a[0] * factor, None if a[1] is None else a[1] * factor


def _correlation(nu: float, A: Array, step: Array, B: Array, *, slope: bool) -> Pair:
    """ρ, or its ``slope`` −2 dρ/dq, which is c ρ(cq) of the next lower ν, for c = ν / (ν − 1)."""
    c = nu / (nu - 1) if slope and nu < math.inf else 1.0
    if step is None:
        q = namespace(A).squared_distances(A, B)
        return c * matern.correlation(c * q, nu - slope), None
    q, dq = distances_and_change(A, step, B)
    return _scaled(matern.correlation_and_change(c * q, c * dq, nu - slope), c)


def _columns(j: int, *points: Array, unit: Array = 1.0) -> list[Array]:
    return [None if own is None else own[:, j : j + 1] * unit for own in points]


def _slopes(term: Term, theta: Array, nu: float, A: Array, step: Array, B: Array) -> Iterator[Pair]:
    """The derivative of k(a, b) for each input of b."""
    variance, k, given = namespace(A).exp(theta[0]), len(term.inputs), (A, step, B)
    if isinstance(term, PerLevel):
        numbers, mask = (None if own is None else own[:, :-1] for own in given), term.mask(A, B)
        for own in _slopes(ARD(term.inputs), theta, nu, *numbers):
            yield _scaled(own, mask)
    elif isinstance(term, Radial):
        images = [None if own is None else term.image(theta, own) for own in given]
        G = _scaled(_correlation(nu, *images, slope=True), variance)
        pulled = [None if own is None else term.pulled_back(theta, own) for own in images]
        for a, s, b in (_columns(j, *pulled) for j in range(k)):
            yield _times(G, (a - b.T, s))
    elif isinstance(term, ANOVA):
        K = (term.matrix(theta, nu, A, B), None)
        K = K if step is None else term.matrix_and_change(theta, nu, *given)
        for j, (inverse, share) in enumerate(zip(*term.unpacked(theta), strict=True)):
            a, s, b = _columns(j, *given, unit=inverse)
            R, dR = _scaled(_correlation(nu, a, s, b, slope=False), share)
            over = 1 / (R + (1 - share))
            ratio = over, None if s is None else -dR * over / (R + (1 - share) + dR)
            G = _scaled(_correlation(nu, a, s, b, slope=True), share * inverse)
            yield _times(_times(K, ratio), _times(G, (a - b.T, s)))
    else:
        assert isinstance(term, Trend)
        rise = (term.degree - 1) / k
        F = 1 + rise * A @ B.T, None if step is None else rise * step @ B.T
        for a, s in (_columns(j, A, step) for j in range(k)):
            yield _times(_scaled(F, variance * term.degree / k), (a, s))


class JointCross:
    """As ``CrossCovariance``, with columns for the known derivatives before the values' own."""

    def __init__(self, gram: Gram, gradients: Gradients) -> None:
        self.kernel, self.points, self.weights = gram.kernel, gram.points, gram.weights
        size = float(np.linalg.norm(gram.weights * gram.prior))
        self.ill_conditioned = bool(np.finfo(float).eps * size > PLAIN_ROUNDING)
        for term, theta in gram.kernel.terms.items():  # an anchor must be near, for every term
            self.ill_conditioned &= bool(np.all(term.inverse_scales(theta) * CELL < 0.1))
        (owners, own), (n, d) = gradients.partials, gram.points.shape
        chain = chain_rule(gram.kernel, gram.table.X, gradients)
        self.by_partial = own.spread(chain * gram.weights[owners]).T.copy()  # (d, n)
        self.by_value = gram.weights[-n:].copy()
        # Each known derivative's first partial, and its second if there are circles.
        first, last = (
            owners.searchsorted(range(gradients.count), own) for own in ("left", "right")
        )
        places, last = own.columns * n + own.runs, last - 1
        self.parts = [(places[first], chain[first])]
        if (last > first).any():
            self.parts.append((places[last], chain[last] * (last > first)))
        self.block_rows = max(16, 8 * matern.CACHED // (n * (d + 1)))

    def _partials(self, U: Array, step: Array = None) -> Iterator[tuple[int, Pair]]:
        """Each term's part in the covariance with the partials along each of its columns."""
        kernel, xp = self.kernel, namespace(U)
        factor = kernel.by_levels(1.0, U, self.points) if kernel.levels else None
        for term, theta, (a, b) in kernel.each(U, self.points):
            if term.inputs:
                own = None if step is None else xp.columns(step, term.columns)
                found = _slopes(term, theta, kernel.nu, a, own, b)
                for j, pair in zip(term.inputs, found, strict=True):
                    yield j, pair if factor is None else _scaled(pair, factor)

    def matrix(self, U: Array) -> Array:
        xp = namespace(U)
        if len(blocks := xp.blocks(U, self.block_rows)) > 1:
            return xp.joined(map(self.matrix, blocks), len(U))
        K = self.kernel.matrix(U, self.points)
        each = [0 * K] * U.shape[1]
        for j, (part, _) in self._partials(U):
            each[j] = each[j] + part
        partials = xp.concatenate(each, 1)
        first, *second = (xp.columns(partials, places) * chain for places, chain in self.parts)
        return xp.concatenate([sum(second, first), K], 1)

    def _plain(self, U: Array) -> Array:
        parts = (part @ self.by_partial[j] for j, (part, _) in self._partials(U))
        return sum(parts, self.kernel.matrix(U, self.points) @ self.by_value)

    def _compensated(self, U: Array) -> Array:
        kernel, anchor, total, change = self.kernel, anchors(U), 0.0, 0.0
        for term, theta, own in kernel.each(anchor, U - anchor, self.points):
            pair = term.matrix_and_change(theta, kernel.nu, *own)
            K, dK = (kernel.by_levels(part, U, self.points) for part in pair)
            total, change = total + K @ self.by_value, change + dK @ self.by_value
        for j, (K, dK) in self._partials(anchor, U - anchor):
            total, change = total + K @ self.by_partial[j], change + dK @ self.by_partial[j]
        return total + change

    def _mean(self, U: Array, *, compensate: bool) -> Array:
        xp = namespace(U)
        if len(blocks := xp.blocks(U, max(16, matern.CACHED // len(self.by_value)))) > 1:
            return xp.joined((self._mean(u, compensate=compensate) for u in blocks), len(U))
        if compensate:
            return xp.rounded_as(self._compensated, lambda: self._plain(U), U)
        return self._plain(U)

    def plain_mean(self, X: Array) -> Array:
        return self._mean(self.kernel.points(X), compensate=False)

    def __call__(self, U: Array, *, matrices: bool) -> tuple[Array, Array, Array]:
        mean = self._mean(U, compensate=self.ill_conditioned)
        return (mean, self.matrix(U), self.kernel.diagonal(U)) if matrices else (mean, None, None)

    def slopes(self, step: float = 1e-3) -> ndarray:
        """The mean's gradient at the runs, along the warped inputs, by central differences."""
        found = np.zeros_like(self.points)
        for j in self.kernel.inputs:
            move = step * (np.arange(found.shape[1]) == j)
            found[:, j] = self._plain(self.points + move) - self._plain(self.points - move)
        return found / (2 * step)
