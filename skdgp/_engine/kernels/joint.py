"""A whole kernel's covariance between the known derivatives of the runs and their values."""

from __future__ import annotations

from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
from numpy import ndarray

from skdgp._engine.gradients import Gradients
from skdgp._engine.kernels.categorical import between
from skdgp._engine.kernels.derivatives import Block, block
from skdgp._engine.kernels.packing import Packing, Probe
from skdgp._engine.kernels.structure import Kernel


def chain_rule(kernel: Kernel, X: ndarray, gradients: Gradients) -> ndarray:
    """The weight of each partial derivative, along a warped column, in the one that is known."""
    own = gradients.partials[1]
    return (gradients.tangents * kernel.point_slopes(X))[own.runs, own.columns]


class Joint:
    """K = T K₀ Tᵀ, where K₀ is that of the partials and the values, and T is the chain rule."""

    def __init__(self, kernel: Kernel, X: ndarray, gradients: Gradients) -> None:
        self.kernel, self.X, (owners, self.partials) = kernel, X, gradients.partials
        n, m = len(X), len(owners)
        self._weights = np.append(chain_rule(kernel, X, gradients), np.ones(n))
        self._owners = np.append(owners, gradients.count + np.arange(n))
        self._starts = np.flatnonzero(np.diff(self._owners, prepend=-1))
        self._runs = np.append(self.partials.runs, range(n))
        self._blocks: list[tuple[Block, Any, Any]] = []
        total = np.zeros((m + n, m + n))
        for term, theta, (A,) in kernel.each(kernel.points(X)):
            places, own = self.partials.along(term.inputs)
            rows: Any = slice(None) if len(places) == m else np.append(places, m + np.arange(n))
            both = rows if len(places) == m else np.ix_(rows, rows)
            self._blocks.append((found := block(term, theta, kernel.nu, A, own), rows, both))
            total[both] += found.K
        self._codes = [levels.codes(X)[self._runs] for levels in kernel.levels]
        pairs = zip(kernel.level_matrices.values(), self._codes, strict=True)
        self._factors = [between(B, codes, codes) for B, codes in pairs]
        self._products = list(accumulate([self._weighted(total), *self._factors], np.multiply))
        self.K = self._summed(self._summed(self._products[-1], 0), 1)

    def _weighted(self, K: ndarray) -> ndarray:
        if np.any(self._weights != 1):
            K *= self._weights
            K *= self._weights[:, None]
        return K

    def _summed(self, K: ndarray, axis: int) -> ndarray:
        """Over the two partials on a circle."""
        alone = len(self._starts) == len(self._owners)
        return K if alone else np.add.reduceat(K, self._starts, axis)

    def derivatives(self, M: ndarray, w: ndarray, by_log_noise: ndarray) -> ndarray:
        """Columns (tr(M dK), dK w) for θ, but for the noises. M is overwritten.

        ``by_log_noise`` is as ``Coregionalization.derivatives`` takes it.
        """
        kernel, X, own, owners = self.kernel, self.X, self.partials, self._owners
        if len(owners) > len(w):
            M, w, by_log_noise = M[owners][:, owners], w[owners], by_log_noise[:, owners]
        warped, by_levels = list(kernel.warped), list[ndarray]()
        by_warping, rates = np.zeros((len(w) + 1, len(warped))), X[:, :0]
        if warped:  # κ moves the points, and it changes the chain rule
            rates, growth = kernel.warping.rates(X[:, warped]), np.zeros((len(w), len(warped)))
            K, by_slope = self._products[-1], kernel.warping.log_slope_rates(X[:, warped])
            growth[: len(own.runs)] = by_slope[own.runs] * (own.columns[:, None] == warped)
            by_warping[0] = 2 * np.einsum("ij,ij->i", M, K) @ growth
            by_warping[1:] = growth * (K @ w)[:, None] + K @ (growth * w[:, None])
        if kernel.levels:
            probe = Probe(Packing(len(w), len(w)), M.ravel(), w)
            each = zip(
                kernel.levels.items(), self._codes, self._factors, self._products, strict=False
            )
            for (levels, theta), codes, factor, before in reversed(list(each)):
                derived = partial(levels.derivatives, theta, codes, probe)
                by_levels.insert(0, derived(probe.scaled(before.ravel()), by_log_noise))
                probe = probe.through(factor.ravel())
            M = probe.scaled(M.ravel()).reshape(M.shape)
        M, w, columns = self._weighted(M), w * self._weights, []
        between_runs = kernel.by_levels(1.0, X, X)
        for term, (part, rows, both) in zip(kernel.terms, self._blocks, strict=True):
            moved = [i for i, j in enumerate(warped) if j in term.inputs]
            moves = [(term.inputs.index(warped[i]), rates[:, i]) for i in moved]
            some = part.derivatives(M[both], w[rows], between_runs, moves)
            found = np.zeros((len(w) + 1, some.shape[1]))
            found[0], found[1:][rows] = some[0], some[1:] * self._weights[rows, None]
            size = found.shape[1] - len(moved)
            columns.append(found[:, :size])
            by_warping[:, moved] += found[:, size:]
        stacked = np.hstack([*columns, *by_levels, by_warping])
        return np.vstack([stacked[:1], self._summed(stacked[1:], 0)])
