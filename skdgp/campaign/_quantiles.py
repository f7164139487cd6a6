"""Chances and expected improvement under a predictive distribution that need not be normal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.special import erfcx, log_ndtr, logsumexp, ndtr

KNOTS = np.array([-2.0, -0.7, 0.7, 2.0])  # the normal scores at which quantiles are taken
FAR = 1e5  # stds, beyond which 1 − |z| Φ(z) / φ(z) has lost its digits


def log_h(z: ndarray) -> ndarray:
    """log(z Φ(z) + φ(z)), the expected improvement of a standard normal (Ament et al. 2023)."""
    log_density, below, above = -z * z / 2 - np.log(2 * np.pi) / 2, np.maximum(-z, 0), z.clip(min=0)
    mills = np.sqrt(np.pi / 2) * erfcx(below / np.sqrt(2))
    tail = log_density + np.log(np.maximum(1 - below * mills, 1 / (below + 2) ** 2))
    return np.where(z > 0, np.log(above * ndtr(above) + np.exp(log_density) + 1e-300), tail)


@dataclass(frozen=True)
class Quantiles:
    """y = q(z) for a standard normal z, where q is linear between the knots and beyond them."""

    values: ndarray  # (knots, n), rising

    def __neg__(self) -> Quantiles:
        return Quantiles(-self.values[::-1])

    @property
    def middle(self) -> ndarray:
        return (self.values[len(KNOTS) // 2 - 1] + self.values[len(KNOTS) // 2]) / 2

    def narrowed(self, factors: ndarray | float) -> Quantiles:
        return Quantiles(self.middle + factors * (self.values - self.middle))

    def _slopes(self, level: float) -> ndarray:
        """Of q, and no less than would put the level ``FAR`` away."""
        least = abs(self.values - level).max(0) / FAR
        least[least == 0] = 1e-150
        return np.maximum(np.diff(self.values, axis=0) / np.diff(KNOTS)[:, None], least)

    def score(self, level: float) -> ndarray:
        """The z at which y is this level, so that Φ(z) is the chance below it."""
        piece, rows = (self.values[1:-1] < level).sum(0), np.arange(self.values.shape[1])
        if np.isinf(level):
            return np.full(len(rows), np.copysign(2 * FAR, level))
        return KNOTS[piece] + (level - self.values[piece, rows]) / self._slopes(level)[piece, rows]

    def log_chance(self, low: float, high: float) -> ndarray:
        """Of lying between two limits, which may be infinite."""
        a, b = self.score(low), self.score(high)
        a, b = np.where(a + b > 0, -b, a), np.where(a + b > 0, -a, b)  # the side that has digits
        return log_ndtr(b) + np.log(np.maximum(-np.expm1(log_ndtr(a) - log_ndtr(b)), 1e-300))

    def log_improvement(self, best: float) -> ndarray:
        """log E max(best − y, 0) = log ∫ Φ(z) q'(z) dz up to the score of ``best``."""
        ends = log_h(np.minimum(np.append(KNOTS[1:-1], np.inf)[:, None], self.score(best)))
        steps = -np.expm1(-np.diff(ends, axis=0, prepend=-np.inf)).clip(max=0)
        return np.asarray(logsumexp(ends, axis=0, b=self._slopes(best) * steps))
