"""A GP whose predictions allow for its parameters and its structure being estimates."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from skdgp._engine.backend.arrays import Array, namespace
from skdgp._engine.backend.randomness import stratified
from skdgp._engine.backend.trees import cached_property
from skdgp._engine.kernels.cross import OneRow
from skdgp._engine.posteriors.base import GP, Members, mixed_joint
from skdgp._engine.posteriors.distributions import (
    TAIL_WEIGHTS,
    Distribution,
    HeavyTailed,
    Moments,
    Normals,
    Recentred,
    Rescaled,
    Warped,
    warped_joint,
)
from skdgp._engine.posteriors.stationary import StationaryPosterior
from skdgp._engine.posteriors.transformed import Mapping, Transformed
from skdgp._engine.runs import Runs
from skdgp._engine.solvers.leave_out import Groups
from skdgp._engine.support import Support


@dataclass(frozen=True)
class ModelError:
    """What a GP's own variance leaves out. All is in that GP's units."""

    refits: Sequence[StationaryPosterior]  # of the same runs, with other parameters that they allow
    weight: float  # of each refit's squared departure from the mean
    support: Support | None
    noise_share: float  # that has heavy tails, as the rest of the error has
    growth: float = 1.0  # on the variance that extrapolation adds


class WithModelError(Transformed):
    """Before any output warping, the GP t with the mean m becomes m + c (t − m + a + b).

    - a has the covariance w Σ_k (m_k − m)(m_k − m)ᵀ, over the means m_k of the refits. It is the
      jackknife's estimate of the error that comes from the parameters (Efron and Stein 1981).
    - b is another copy of the GP's error, times √(e² − 1) where the extrapolation e exceeds 1.
      Its variance levels off at that of the runs.
    - c is one random scale for all rows, as in a Student-t process (Shah et al. 2014).

    The mean of y stays the GP's own, also under a warping, so it needs none of these.
    """

    inner: GP
    not_exported = ("_one_row",)

    def __init__(self, inner: GP, mapping: Mapping, error: ModelError) -> None:
        super().__init__(inner, mapping)
        self.error, g = error, mapping.transform
        self.curvature = abs(g.scale) if g is not None and not g.power else 0.0
        self.pole = g.pole if g is not None and g.is_bounded else None

    @cached_property
    def _one_row(self) -> OneRow | None:
        crosses = [own.cross for own in self.error.refits]
        return OneRow(crosses, compensate=False) if OneRow.takes(crosses[0]) else None

    def refitted(self, U: Array) -> Array:
        """The refits' means, (refits, n)."""
        if type(U) is ndarray and len(U) == 1 and (one := self._one_row):
            return one(one.points(U))[0][:, None]
        return namespace(U).stack([own.cross.plain_mean(U) for own in self.error.refits])

    def growth(self, extrapolation: Array, latent: Array) -> Array:
        """The variance of b over the GP's own."""
        excess = namespace(latent).maximum(extrapolation * extrapolation - 1, 0.0)
        return self.error.growth * excess / (1 + excess * latent * (1 + self.curvature**2))

    def _widened(self, U: Array, t: Normals) -> tuple[Array, Array, HeavyTailed]:
        """The roots (refits, n) of a's covariance, the ``growth``, and t with all of the error."""
        error, own, latent = self.error, t.pooled(t.means, t.latent), t.latent
        departures, growth = t.means[:0], 0 * own
        if error.refits:
            departures = error.weight**0.5 * (self.refitted(U) - t.mean)
            latent = latent + (departures**2).sum(0)
        if error.support is not None:
            growth = self.growth(error.support(U), own)
            latent = latent + growth * own
        base = Normals(t.means, latent, t.noise)
        return departures, growth, HeavyTailed(base, error.noise_share, self.curvature)

    def _of_y(self, t: Normals, widened: Distribution) -> Distribution:
        if self.transform is None or self.is_affine:
            return self._warped(widened)
        return Recentred(self._warped(widened), Warped(t, self.transform).mean, self.pole)

    def predict(self, X: Array, *, variance: bool = True) -> Distribution:
        if not variance:
            return super().predict(X, variance=False)
        t = self.inner.predict(U := self.mapping.inputs(X))
        return self._of_y(t, self._widened(U, t)[-1])

    def _added_covariance(self, U: ndarray, departures: ndarray, roots: ndarray) -> ndarray:
        C = departures.T @ departures
        if len(rows := np.flatnonzero(roots)):
            own = self.inner.joint(U[rows], noise=False)[1]
            C[np.ix_(rows, rows)] += np.multiply(own, np.outer(roots[rows], roots[rows]), out=own)
        return C

    def joint(self, X: ndarray, noise: bool = True) -> Moments:
        """Under a warping, the correlations are those of the middle scale, c = 1."""
        g, t = self.transform, self.inner.predict(U := self.mapping.inputs(X))
        departures, growth, widened = self._widened(U, t)
        added = self._added_covariance(U, departures, growth**0.5)
        if g is None or g.is_affine:
            mean, C = super().joint(X, noise)
            return mean, np.add(C, added if g is None else g.scale**2 * added, out=C)
        pairs = zip(self.inner.normals(U, False), itertools.cycle(t.noise + 0 * t.means))
        C = mixed_joint(warped_joint(g, mean, C + added, own) for (mean, C), own in pairs)[1]
        y = self._of_y(t, widened)
        assert isinstance(y, Rescaled)
        C = y.without_noise().covariance(C)
        np.fill_diagonal(C, y.with_noise(noise).variance)
        return y.mean, C

    def sample(
        self, X: ndarray, count: int, rng: np.random.Generator, noise: bool = True
    ) -> ndarray:
        t = self.inner.predict(U := self.mapping.inputs(X))
        mean, (departures, growth, widened) = t.mean[:, None], self._widened(U, t)
        errors = self.inner.sample(U, count, rng, noise) - mean
        errors += departures.T @ rng.standard_normal((len(departures), count))
        if len(rows := np.flatnonzero(growth)):
            own = self.inner.sample(U[rows], count, rng, noise=False)
            errors[rows] += growth[rows, None] ** 0.5 * (own - mean[rows])
        scales = np.cumsum(TAIL_WEIGHTS)[:-1].searchsorted(stratified(count, rng))
        draws = mean + errors * widened.with_noise(noise).squared_scales()[scales].T ** 0.5
        draws = draws if self.transform is None else self.transform.inverse(draws)
        if self.is_affine:
            return draws
        y = self._of_y(t, widened).with_noise(noise)
        return y.values(draws.T if noise else y.inner.values(draws.T)).T

    def _left_out(self, U: ndarray, places: ndarray, groups: Groups | None) -> Distribution:
        mean, variance = self.inner.leave_out(U, places, groups)
        squares = ((own.leave_out(U, places, groups)[0] - mean) ** 2 for own in self.error.refits)
        widened = Normals.single(mean, variance + self.error.weight * sum(squares))
        return self._of_y(Normals.single(mean, variance), widened)

    def members(self) -> Members:
        return [(weight, own._replace(model_error=True)) for weight, own in super().members()]

    def condition_on(self, runs: Runs) -> tuple[Transformed, float] | None:
        if (found := super().condition_on(runs)) is None:
            return None
        own = self.mapping.runs(runs)
        refits = [more[0] for refit in self.error.refits if (more := refit.condition_on(own))]
        if len(refits) < len(self.error.refits):
            return None
        error, inner = replace(self.error, refits=refits), found[0].inner
        if error.support is not None:
            unused = np.setdiff1d(np.arange(own.X[:1].shape[1]), error.support.columns)
            error = replace(error, support=Support.of(own.X, unused.tolist()))
        assert isinstance(inner, GP)
        return WithModelError(inner, self.mapping, error), found[1]
