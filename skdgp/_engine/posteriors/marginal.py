"""A model of rows as the user gives them, with periodic inputs and with gaps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from skdgp._engine.backend.arrays import Array, Subset, namespace
from skdgp._engine.backend.trees import cached_property
from skdgp._engine.kernels.missing import Gaps, incomplete
from skdgp._engine.kernels.periodic import Circles
from skdgp._engine.posteriors.base import Composite, Posterior
from skdgp._engine.posteriors.distributions import Distribution, Mixed, Moments, Part
from skdgp._engine.solvers.leave_out import Groups

FARTHEST = 1e100  # scaled inputs stop here, so that their squares are finite
TABLES = 8  # complete ones, over which the covariance between two rows with gaps is averaged


@dataclass
class Pooled(Distribution):
    """For each row, the equal mixture of ``count`` consecutive rows of another."""

    inner: Distribution
    count: int

    def _split(self, values: Array) -> Array:
        return values.reshape(-1, self.count)

    @cached_property
    def mean(self) -> Array:
        return self._split(self.inner.mean).mean(1)

    @cached_property
    def variance(self) -> Array:
        departures = self._split(self.inner.mean) - self.mean[:, None]
        return (self._split(self.inner.variance) + departures**2).mean(1)

    def without_noise(self) -> Pooled:
        return Pooled(self.inner.without_noise(), self.count)

    def tail(self, y: ndarray, side: int) -> ndarray:
        return self._split(self.inner.tail(y.repeat(self.count), side)).mean(1)

    def bracket(self, z: float) -> tuple[ndarray, ndarray]:
        low, high = map(self._split, self.inner.bracket(z))
        return low.min(1), high.max(1)


class Marginal(Composite):
    """p(y | x) = ∫ p(y | u(x, z)) p(z | x) dz, over the inputs z that the row x leaves unknown.

    u puts periodic inputs on their circles, and scales all. The integral is the mean over the
    row's completions. It is built from what the estimator saves, and has no saved form itself.
    """

    def __init__(
        self,
        inner: Posterior,
        circles: Circles | None,
        gaps: Gaps | None,
        shift: ndarray,
        scale: ndarray,
    ) -> None:
        self.inner = self.shown = inner
        self.circles, self.gaps, self.shift, self.scale = circles, gaps, shift, scale
        self.rows_per_row = len(gaps.donors) // 4 if gaps else 1  # few tables are all gaps

    def inputs(self, X: Array) -> Array:
        """u, for complete rows."""
        U = X if self.circles is None else self.circles(X)
        return ((U - self.shift) / self.scale).clip(-FARTHEST, FARTHEST)

    def _typical(self, X: ndarray) -> ndarray:
        return self.inputs(self.gaps.filled(X) if self.gaps else X)

    def _settled(self, X: Array) -> Array:
        return self.gaps.settled(X) if self.gaps else X

    def _over_gaps(self, X: Array, ask: Callable[[Array], Distribution]) -> Distribution:
        X = self._settled(X)
        if self.gaps is None or not namespace(X).any(X != X):
            return ask(self.inputs(X))
        whole = (X == X).all(1)
        complete, others = Subset(whole), Subset(~whole)
        each = self.gaps.completions(others.take(X)).reshape(-1, X.shape[1])
        parts = [Part(1.0, others, Pooled(ask(self.inputs(each)), len(self.gaps.donors)))]
        if not complete.is_empty:
            parts.append(Part(1.0, complete, ask(self.inputs(complete.take(X)))))
        return Mixed(parts)

    def predict(self, X: Array, *, variance: bool = True) -> Distribution:
        return self._over_gaps(X, lambda U: self.inner.predict(U, variance=variance))

    def joint(self, X: ndarray, noise: bool = True) -> Moments:
        """Rows' gaps are independent, so the spread that they add lies on the diagonal."""
        if self.gaps is None or not incomplete(X := self._settled(X)).any():
            return self.inner.joint(self.inputs(X), noise)
        tables = self.gaps.drawn(X, TABLES, np.random.default_rng(0))
        C: Any = sum(self.inner.joint(self.inputs(own), noise)[1] for own, _ in tables) / len(
            tables
        )
        mean, variance = self.predict(X).with_noise(noise).moments
        shrinkage = np.sqrt(variance / np.maximum(C.diagonal(), variance + 1e-300))
        C *= np.outer(shrinkage, shrinkage)
        np.fill_diagonal(C, variance)
        return mean, C

    def sample(
        self, X: ndarray, count: int, rng: np.random.Generator, noise: bool = True
    ) -> ndarray:
        tables = self.gaps.drawn(X, count, rng) if self.gaps else [(X, count)]
        draws = [self.inner.sample(self.inputs(own), size, rng, noise) for own, size in tables]
        return draws[0] if len(draws) == 1 else np.hstack(draws)[:, rng.permutation(count)]

    def leave_out(self, X: ndarray, rows: ndarray, groups: Groups | None = None) -> Moments:
        """A run with gaps gains the variance of the mean over its completions."""
        mean, variance = self.inner.leave_out(self._typical(X), rows, groups)
        X = self._settled(X)
        for own in self.gaps.blocks(X) if self.gaps else ():
            assert self.gaps is not None
            each = self.inputs(self.gaps.completions(X[own]).reshape(-1, X.shape[1]))
            means = self.inner.predict(each, variance=False).mean
            variance[own] += means.reshape(len(own), -1).var(1)
        return mean, variance

    def hidden_layers(self, X: ndarray) -> Moments | None:
        return self.inner.hidden_layers(self._typical(X))

    def length_scale(self, X: ndarray) -> ndarray:
        scales = self.inner.length_scale(self._typical(X)) * self.scale
        return self.circles.length_scales(scales) if self.circles else scales

    def failure(self, chance: Callable[[ndarray], ndarray], X: ndarray) -> ndarray:
        """A classifier's chances, which takes the same inputs as the inner model."""

        def at(rows: ndarray) -> list[ndarray]:
            return [chance(self.inputs(rows))]

        return (self.gaps.averaged(at, X) if self.gaps else at(X))[0]
