"""A recursive multi-fidelity model: a level with few runs builds on a level with more."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdgp._engine.backend.arrays import Array, Subset, namespace
from skdgp._engine.backend.randomness import stratified
from skdgp._engine.posteriors.base import Composite, Members, Posterior
from skdgp._engine.posteriors.distributions import Distribution, Moments, Normals, Rescaled
from skdgp._engine.posteriors.mixture import Mixture
from skdgp._engine.solvers.leave_out import Groups


class LowFidelity(NamedTuple):
    """The mean of the model of all levels at one of them, as an input in place of the codes.

    An infinite scale leaves it out.
    """

    column: int
    level: int
    shift: float
    scale: float
    noise: float  # that level's, which is no part of the uncertainty about its mean

    def __call__(self, shared: Posterior, X: Array) -> tuple[Array, Array, Array]:
        """The inputs, that mean, and its variance."""
        xp, j = namespace(X), self.column

        def with_column(values: Array) -> Array:
            return xp.concatenate([X[:, :j], values[:, None], X[:, j + 1 :]], 1)

        mean, variance = shared.predict(with_column(0 * X[:, j] + self.level)).moments
        inputs = with_column((mean - self.shift) / self.scale)
        return inputs, mean, xp.maximum(variance - self.noise, 0.0)


@dataclass(frozen=True)
class Stage(Composite):
    """y(x) = c m(x) + δ(x, m(x)), for the low-fidelity mean m and a model δ of one level's runs.

    c is 0 or 1. It follows the recursive form (Le Gratiet and Garnier 2014) of Kennedy and
    O'Hagan's (2000) model, with m as an input as in Perdikaris et al. (2017). The variance of m
    passes on to first order.
    """

    shared: Posterior  # the model of all levels
    level: int
    low: LowFidelity
    model: Posterior
    weight: float
    carry: float  # c
    gain: float  # the mean square of dy/dm

    @property
    def shown(self) -> Posterior:  # type: ignore[override]
        return self.shared

    def _raised(self, own: Distribution, mean: Array, variance: Array) -> Rescaled:
        return Rescaled(own, own.mean + self.carry * mean, own.variance + self.gain * variance)

    def _at(self, X: Array) -> tuple[Array, Rescaled]:
        inputs, *low = self.low(self.shared, X)
        return inputs, self._raised(self.model.predict(inputs), *low)

    def predict(self, X: Array, *, variance: bool = True) -> Rescaled:
        return self._at(X)[1]

    def joint(self, X: ndarray, noise: bool = True) -> Moments:
        inputs, each = self._at(X)
        return each.mean, each.with_noise(noise).covariance(self.model.joint(inputs, noise)[1])

    def sample(
        self, X: ndarray, count: int, rng: np.random.Generator, noise: bool = True
    ) -> ndarray:
        inputs, each = self._at(X)
        return each.with_noise(noise).values(self.model.sample(inputs, count, rng, noise).T).T

    def leave_out(self, X: ndarray, rows: ndarray, groups: Groups | None = None) -> Moments:
        inputs, *low = self.low(self.shared, X)
        return self._raised(
            Normals.single(*self.model.leave_out(inputs, rows, groups)), *low
        ).moments


class Residuals(NamedTuple):
    """What the stages leave of one level's exact runs, as a GP of unit variance and short range.

    A stage takes a rough discrepancy, and the errors of the low-fidelity mean, as independent
    between its runs. They are no noise, so at a run they are known.
    """

    column: int
    level: int
    nugget: float  # the greatest variance that the stages have at those runs
    gp: Posterior


class _Interpolated(Rescaled):
    """Shifted, and less the variance that is known. Where ``exact`` is 1, there is no noise."""

    def __init__(self, inner: Distribution, shift: Array, known: Array, exact: Array) -> None:
        super().__init__(inner, inner.mean + shift, inner.variance - known)
        self.exact = exact

    def without_noise(self) -> Rescaled:
        inner = self.inner.without_noise()
        variance = self.exact * self.variance + (1 - self.exact) * inner.variance
        return Rescaled(inner, self.mean, variance)


class MultiFidelity(Mixture):
    """At each level, a mixture of that level's stages and the model of all levels.

    At a level whose runs are exact, its ``Residuals`` add their mean, and lower the variance.
    """

    def __init__(
        self, shared: Posterior, stages: Sequence[Stage], residuals: Sequence[Residuals] = ()
    ) -> None:
        self.shared = self.shown = shared
        self.stages, self.parts, self.residuals = stages, [shared, *stages], residuals

    def predict(self, X: Array, *, variance: bool = True) -> Distribution:
        mixed = super().predict(X, variance=variance)
        if not self.residuals:
            return mixed
        xp = namespace(X)
        shift = known = exact = xp.zeros_like(X[:, 0])
        for column, level, nugget, gp in self.residuals:
            if (rows := Subset(here := X[:, column] == level)).is_empty:
                continue
            own = gp.predict(rows.take(X), variance=variance)
            shift, exact = shift + here * rows.put(own.mean), exact + here
            if variance:
                share = here * rows.put(1 - own.variance)
                known = known + share * xp.minimum(mixed.variance, nugget)
        if not variance:
            return Normals((mixed.mean + shift)[None])
        return _Interpolated(mixed, shift, known, exact)

    def _interpolated(self, X: ndarray, noise: bool) -> Rescaled | None:
        each = self.predict(X) if self.residuals else None
        return each.with_noise(noise) if isinstance(each, Rescaled) else None

    def weights_at(self, X: Array) -> list[Array]:
        xp, ones = namespace(X), namespace(X).ones_like(X[:, 0])
        own = [
            ones * stage.weight * (X[:, stage.low.column] == stage.level) for stage in self.stages
        ]
        return [xp.maximum(ones - sum(own), 0.0), *own]

    def joint(self, X: ndarray, noise: bool = True) -> Moments:
        """The parts are independent, and share each row's variance by their weights."""
        mean, total = super().predict(X, variance=False).mean, np.zeros((len(X), len(X)))
        for part, weights in zip(self.parts, self.weights_at(X), strict=True):
            if weights.any():
                own, C = part.joint(X, noise)
                C += np.outer(own - mean, own - mean)
                total += np.multiply(C, np.outer(weights**0.5, weights**0.5), out=C)
        each = self._interpolated(X, noise)
        return (mean, total) if each is None else (each.mean, each.covariance(total))

    def sample(
        self, X: ndarray, count: int, rng: np.random.Generator, noise: bool = True
    ) -> ndarray:
        draws, taken = self.shared.sample(X, count, rng, noise), np.zeros((len(X), 1))
        places = stratified(count, rng)
        for stage, weights in zip(self.stages, self.weights_at(X)[1:], strict=True):
            if weights.any():
                chosen = (taken <= places) & (places < (taken := taken + weights[:, None]))
                draws = np.where(chosen, stage.sample(X, count, rng, noise), draws)
        each = self._interpolated(X, noise)
        return draws if each is None else each.values(draws.T).T

    def members(self) -> Members:
        steps: dict[tuple[int, int, int], float] = {}
        for stage in self.stages:
            below = stage.low.level if np.isfinite(stage.low.scale) else stage.level
            key = stage.low.column, stage.level, below
            steps[key] = steps.get(key, 0.0) + stage.weight
        stages = tuple((*key, weight) for key, weight in steps.items())
        return [(weight, own._replace(stages=stages)) for weight, own in self.shared.members()]
