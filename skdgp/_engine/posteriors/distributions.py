"""Predictive distributions of single rows: normals, warped normals, and mixtures of those."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy import ndarray
from numpy.polynomial.hermite_e import hermegauss, hermevander
from scipy.special import erfc, factorial, ndtri

from skdgp._engine.backend.arrays import Array, Subset, namespace
from skdgp._engine.backend.roots import rising_roots
from skdgp._engine.backend.trees import cached_property
from skdgp._engine.kernels.output_warping import OutputWarping

N_NODES = 24  # of the Gauss–Hermite rule under an output warping
NODES, WEIGHTS = hermegauss(N_NODES)
WEIGHTS /= WEIGHTS.sum()
# From values at the nodes to their coefficients on the orthonormal Hermite polynomials.
EXPANSION = (hermevander(NODES, N_NODES - 1) / np.sqrt(factorial(np.arange(N_NODES)))).T * WEIGHTS

# A scale mixture of normals with a variance of 1, and about the quantiles of Student's t with four
# degrees of freedom: 95% lies within 1.95 stds, and 99.9% within 7.1. Saved models depend on it.
TAIL_WEIGHTS, TAIL_VARIANCES = np.array([0.75, 0.245, 0.005]), np.array([0.434, 2.12, 31.02])
_TAIL_EXCESSES = TAIL_VARIANCES[:, None] - 1

Moments = tuple[Array, Array]  # means, and variances or their covariance matrix


class Link(Protocol):
    """From a GP's values t to y."""

    def inverse(self, t: Array) -> Array: ...


class Distribution(ABC):
    """One for each of n rows. Moments are computed on demand, and tails in NumPy alone."""

    @property
    @abstractmethod
    def mean(self) -> Array: ...

    @property
    @abstractmethod
    def variance(self) -> Array: ...

    @property
    def moments(self) -> Moments:
        return self.mean, self.variance

    @abstractmethod
    def without_noise(self) -> Distribution:
        """That of the simulator's mean response, E[y | f]. It has the same mean."""

    def with_noise(self, noise: bool) -> Any:
        return self if noise else self.without_noise()

    @abstractmethod
    def tail(self, y: ndarray, side: int) -> ndarray:
        """The probability below y if ``side`` is −1, and above it if 1."""

    @abstractmethod
    def bracket(self, z: float) -> tuple[ndarray, ndarray]:
        """The least and the greatest of its normals' quantiles at z stds."""

    def quantile(self, tail: float, side: int) -> ndarray:
        """The y with that ``tail``, sought on the normal score, which is nearly linear in y."""
        z = float(ndtri(tail))
        low, high = self.bracket(-side * z)
        if np.array_equal(low, high):
            return low
        return rising_roots(
            lambda y: side * (z - ndtri(self.tail(y, side).clip(1e-300, 1 - 1e-16))), low, high
        )


@dataclass
class Normals(Distribution):
    """Σ_s w_s N(means_s, latent_s + noise_s)."""

    means: Array  # (S, n)
    latent: Array = None  # (S, n); None if only the mean was asked for
    noise: Array = 0.0  # anything that broadcasts to that
    weights: Array = None  # (S,); None for equal ones

    @classmethod
    def single(cls, mean: Array, variance: Array) -> Normals:
        return cls(mean[None], variance[None])

    @property
    def variances(self) -> Array:
        return self.latent + self.noise

    def average(self, values: Array) -> Array:
        """Of values (S, n), over the normals."""
        if len(values) == 1:
            return values[0]
        return values.mean(0) if self.weights is None else self.weights @ values

    def pooled(self, means: Array, variances: Array) -> Array:
        """The variance of a mixture with the same weights, whose parts have these moments."""
        if len(means) == 1:
            return variances[0]
        return self.average(variances + (means - self.average(means)) ** 2)

    @property
    def mean(self) -> Array:
        return self.average(self.means)

    @property
    def variance(self) -> Array:
        return self.pooled(self.means, self.latent + self.noise)

    def without_noise(self) -> Normals:
        return Normals(self.means, self.latent, 0.0, self.weights)

    def tail(self, y: ndarray, side: int) -> ndarray:
        with np.errstate(over="ignore"):
            z = side * (y - self.means) / np.sqrt(2 * self.variances).clip(min=1e-150)
        return self.average(erfc(z)) / 2

    def bracket(self, z: float) -> tuple[ndarray, ndarray]:
        quantiles = self.means + z * np.sqrt(self.variances)
        return quantiles.min(0), quantiles.max(0)


@dataclass
class HeavyTailed(Distribution):
    """m + c (t − m), for t from ``base`` with the mean m, and a random scale c with E c² = 1.

    c² = 1 + h (s − 1), where s is one of ``TAIL_VARIANCES`` and h is the share of the variance that
    has heavy tails: all but the noise, and ``noise_share`` of that. If y is exp(``curvature`` · t),
    h shrinks where t is wide, since y is skewed enough there and its variance would explode.
    """

    base: Normals
    noise_share: float
    curvature: float = 0.0

    @property
    def mean(self) -> Array:
        return self.base.mean

    @cached_property
    def variance(self) -> Array:
        return self.base.variance

    def squared_scales(self) -> Array:
        """c², (scales, n)."""
        base, total = self.base, self.variance
        share = self.noise_share
        if share < 1:
            share = share + (1 - share) * base.pooled(base.means, base.latent) / (total + 1e-300)
        share = share / (1 + float(TAIL_VARIANCES[-1]) * self.curvature**2 * total)
        return 1 + share * namespace(total).asarray(_TAIL_EXCESSES, total)

    @cached_property
    def normals(self) -> Normals:
        base, squares, mean, count = (
            self.base,
            self.squared_scales(),
            self.mean,
            len(self.base.means),
        )
        xp = namespace(mean)
        if count == 1:
            weights = xp.asarray(TAIL_WEIGHTS, mean)
            return Normals(mean + 0 * squares, squares * base.latent, squares * base.noise, weights)
        squares = squares[:, None]
        parts = mean + squares**0.5 * (base.means - mean), squares * base.latent
        noise = squares * (base.noise + 0 * base.latent)
        weights = xp.asarray(TAIL_WEIGHTS.repeat(count) / count, mean)
        rows = (own.reshape(len(weights), mean.shape[0]) for own in (*parts, noise))
        return Normals(*rows, weights=weights)  # type: ignore[misc]

    def without_noise(self) -> HeavyTailed:
        return replace(self, base=self.base.without_noise())

    def tail(self, y: ndarray, side: int) -> ndarray:
        return self.normals.tail(y, side)

    def bracket(self, z: float) -> tuple[ndarray, ndarray]:
        return self.normals.bracket(z)


def _at_nodes(warping: Link, mean: Array, variance: Array) -> tuple[Array, Array]:
    """For a normal t: the mean of y, and y's departures (..., nodes) from it."""
    xp = namespace(mean)
    y = warping.inverse(mean[..., None] + xp.sqrt(variance)[..., None] * xp.asarray(NODES, mean))
    mean = y @ xp.asarray(WEIGHTS, mean)
    return mean, y - mean[..., None]


def _mehler(departures: Array, R: Array, *, outer: bool) -> Array:
    """The covariance of y where the normals t have the correlation R: Σ_k a_k a'_k R^k.

    This is Mehler's formula, in which a_k are y's Hermite coefficients. Every term is positive
    semi-definite, and at R = 1 the sum is the quadrature's own variance.
    """
    xp, total = namespace(R), 0 * R
    coefficients = departures @ xp.asarray(EXPANSION.T, R)
    for k in range(N_NODES - 1, 0, -1):
        a = coefficients[..., k]
        total = xp.multiply_(xp.add_(total, (a[:, None] if outer else a) * a), R)
    return total


def warped_joint(warping: Link, mean: ndarray, C: ndarray, noise: Array = 0.0) -> Moments:
    """The mean and covariance of E[y | t], where y is the inverse warping of t + noise."""
    variance = C.diagonal() + noise
    mean, departures = _at_nodes(warping, mean, variance)
    return mean, _mehler(departures, C / np.sqrt(variance) / np.sqrt(variance)[:, None], outer=True)


@dataclass
class Warped(Distribution):
    """That of y, from that of its warping t. Unless that is affine, t is a mixture of normals."""

    inner: Distribution
    warping: OutputWarping

    @property
    def _normals(self) -> Normals:
        assert isinstance(self.inner, Normals | HeavyTailed)
        return self.inner if isinstance(self.inner, Normals) else self.inner.normals

    @cached_property
    def _nodes(self) -> tuple[Array, Array]:
        return _at_nodes(self.warping, self._normals.means, self._normals.variances)

    @cached_property
    def mean(self) -> Array:
        if self.warping.is_affine:
            return self.warping.inverse(self.inner.mean)
        return self._normals.average(self._nodes[0])

    @cached_property
    def variance(self) -> Array:
        if self.warping.is_affine:
            return self.warping.scale**2 * self.inner.variance
        means, departures = self._nodes
        variances = (departures * departures) @ namespace(means).asarray(WEIGHTS, means)
        return self._normals.pooled(means, variances)

    def without_noise(self) -> Distribution:
        """The moments are exact. So is the shape under a logarithm or a square root."""
        shape = replace(self, inner=self.inner.without_noise())
        if self.warping.is_affine:
            return shape
        (means, departures), t = self._nodes, self._normals
        variance = t.pooled(means, _mehler(departures, t.latent / t.variances, outer=False))
        return Rescaled(shape, self.mean, variance)

    def tail(self, y: ndarray, side: int) -> ndarray:
        return self.inner.tail(self.warping(y).clip(-math.exp(300), math.exp(300)), side)

    def bracket(self, z: float) -> tuple[ndarray, ndarray]:
        low, high = map(self.warping.inverse, self.inner.bracket(z))
        return low, high


class Rescaled(Distribution):
    """The shape of another, with this mean and variance. What it adds is no noise."""

    def __init__(self, inner: Distribution, mean: Array, variance: Array) -> None:
        self.inner, self._mean, self._variance = inner, mean, variance

    @property
    def mean(self) -> Array:
        return self._mean

    @property
    def variance(self) -> Array:
        return self._variance

    @cached_property
    def factor(self) -> ndarray:
        """On the std."""
        return np.sqrt((self.variance + 1e-200) / (self.inner.variance + 1e-200))

    def without_noise(self) -> Rescaled:
        inner, added = self.inner.without_noise(), self.variance - self.inner.variance
        return Rescaled(inner, self.mean, inner.variance + added)

    def values(self, y: ndarray) -> ndarray:
        """From values (..., n) of the inner one."""
        return y + (self.mean - self.inner.mean) + (y - self.inner.mean) * (self.factor - 1)

    def covariance(self, C: ndarray) -> ndarray:
        """From the inner one's, which it overwrites."""
        factor = np.sqrt(self.variance / (np.abs(C.diagonal()) + 1e-200))
        return np.multiply(C, np.outer(factor, factor), out=C)

    def tail(self, y: ndarray, side: int) -> ndarray:
        return self.inner.tail(self.inner.mean + (y - self.mean) / self.factor, side)

    def bracket(self, z: float) -> tuple[ndarray, ndarray]:
        low, high = map(self.values, self.inner.bracket(z))
        return low, high


class Recentred(Rescaled):
    """Another, moved to this mean: by a factor on its distance from a ``pole``, if it has one."""

    def __init__(self, inner: Distribution, mean: Array, pole: float | None) -> None:
        ratio = (
            1.0 if pole is None else (abs(mean - pole) + 1e-300) / (abs(inner.mean - pole) + 1e-300)
        )
        super().__init__(inner, mean, ratio**2 * inner.variance)
        self.pole = pole

    def without_noise(self) -> Recentred:
        return Recentred(self.inner.without_noise(), self.mean, self.pole)


class Part(NamedTuple):
    weight: Array  # one number, or one for each row
    rows: Subset  # outside which the weight is 0
    own: Distribution  # of those rows


@dataclass
class Mixed(Distribution):
    """Σ_k w_k p_k, with the mean m = Σ w_k m_k and the variance Σ w_k (v_k + (m_k − m)²)."""

    parts: Sequence[Part]

    @cached_property
    def mean(self) -> Array:
        return reduce(add, [weight * rows.put(own.mean) for weight, rows, own in self.parts])

    @cached_property
    def variance(self) -> Array:
        each = (
            (w, rows, own.variance, own.mean - rows.take(self.mean)) for w, rows, own in self.parts
        )
        return reduce(add, [w * rows.put(variance + gap * gap) for w, rows, variance, gap in each])

    def without_noise(self) -> Mixed:
        return Mixed([part._replace(own=part.own.without_noise()) for part in self.parts])

    def tail(self, y: ndarray, side: int) -> ndarray:
        return np.sum(
            [w * rows.put(own.tail(rows.take(y), side)) for w, rows, own in self.parts], 0
        )

    def bracket(self, z: float) -> tuple[ndarray, ndarray]:
        ends = [[rows.put(end, np.nan) for end in own.bracket(z)] for _, rows, own in self.parts]
        return np.fmin.reduce(ends)[0], np.fmax.reduce(ends)[1]
