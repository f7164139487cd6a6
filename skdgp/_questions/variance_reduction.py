"""What a run would teach. A GP's variance after it does not depend on its output (Cohn 1996)."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

JITTER = 1e-8  # of the mean variance, so that rounding error is never the thing to learn


def nonzero(scale: ndarray) -> ndarray:
    return np.where(scale > 0, scale, 1.0)


def shortlist(sizes: ndarray, count: int, rng: np.random.Generator) -> tuple[ndarray, ndarray]:
    """Sample rows in proportion to their sizes, with the number of rows that each stands for.

    This is priority sampling, whose weighted sums are unbiased. The rows of greatest size alone
    would all lie in one spot.
    """
    priority = sizes / (1 - rng.random(len(sizes)))
    order = np.argsort(-priority)
    threshold = priority[order[count]] if count < len(order) else 0.0
    return order[:count], np.maximum(1, threshold / sizes[order[:count]])


class Joint:
    """The covariance C (targets, n, n) of some rows, which it overwrites, and their noise.

    Each target's is in ``units`` of its mean variance, under these weights of the rows.
    """

    def __init__(self, C: ndarray, noise: ndarray, weights: ndarray) -> None:
        self.C = C
        self.units = nonzero(np.average(self.variance, axis=1, weights=weights))
        C /= self.units[:, None, None]
        self.noise = noise / self.units[:, None] + JITTER
        self._most = self.variance + JITTER

    @property
    def variance(self) -> ndarray:
        return np.maximum(self.C.diagonal(0, 1, 2), 0)

    def gains(self, weights: ndarray) -> ndarray:
        """Σ_j w_j C_ij² / (C_ii + noise_i): what a run at row i takes from the weighted trace."""
        weights = np.broadcast_to(weights, self.noise.shape)
        gains = np.einsum("tij,tij,tj->ti", self.C, self.C, weights) / (self.variance + self.noise)
        # Cauchy–Schwarz caps the gain, unless rounding error has taken over.
        return np.where(gains <= 2 * (weights * self._most).sum(1, keepdims=True), gains, 0)

    def condition_on(self, row: int) -> None:
        column = self.C[:, row] / np.sqrt(self.variance + self.noise)[:, row, None]
        column *= (column**2).sum(1, keepdims=True) <= 2 * self._most.sum(1, keepdims=True)
        self.C -= column[:, :, None] * column[:, None, :]
