"""The shapes of a stochastic simulator's noise, and the distributions of runs under them."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.special import betainc, betaln, erfc, gammaincinv, gammaln, ndtr

from skdgp._engine.backend.arrays import NUMPY, Array
from skdgp._engine.backend.trees import cached_property
from skdgp._engine.posteriors.base import correlated
from skdgp._engine.posteriors.censored import Bounds, Clipped, clipped_moments
from skdgp._engine.posteriors.distributions import (
    Distribution,
    HeavyTailed,
    Moments,
    Normals,
    Rescaled,
)
from skdgp._engine.solvers.cholesky import LOG_2PI

# A standard normal is a mixture of narrower ones at these points. Saved models depend on both.
CENTRES, WIDTH = np.linspace(-4.0, 4.0, 17), 0.3
LEAST_DISPERSION = 1e-6  # beyond a Poisson's or a binomial's, at which the formulas keep digits
SLACK = 1e-9  # of a step, within which a value is on the lattice
BISECTIONS = 40
TINY = 1e-30  # a variance that can be divided by


def with_heavy_tails(response: Distribution) -> Normals:
    """A mixture of normals with its moments, and the tails that one GP's error has."""
    return HeavyTailed(Normals.single(response.mean, response.variance + TINY), 0.0).normals


@dataclass
class Scattered(Distribution):
    """That of the mean response plus independent noise of this variance."""

    response: Distribution
    noise: Array

    @property
    def mean(self) -> Array:
        return self.response.mean

    @property
    def variance(self) -> Array:
        return self.response.variance + self.noise

    def without_noise(self) -> Distribution:
        return self.response


class NormalMixture(ABC):
    """Noise with a mean of 0 and a variance of 1, whose sum with a normal has a closed form."""

    @abstractmethod
    def normals(self) -> tuple[ndarray, ndarray, ndarray]:
        """The weights, means and variances, each (K, 1)."""

    def response(self, latent: Distribution) -> Distribution:
        return latent

    def held(self, latent: Moments) -> Moments:
        return latent

    def noise(self, response: Moments, base: Array, factor: Array) -> Array:
        return base * factor

    def around(self, response: Distribution, noise: Array) -> Distribution:
        return Convolved(response, noise, self)

    def log_density(self, y: ndarray, mean: ndarray, latent: ndarray, noise: ndarray) -> ndarray:
        weights, means, variances = self.normals()
        total = latent + noise * variances
        exponents = -0.5 * (y - mean - np.sqrt(noise) * means) ** 2 / total
        exponents -= (most := exponents.max(0))
        densities = NUMPY.exp(NUMPY.maximum_(exponents, -100)) / np.sqrt(total)
        return most + np.log(weights[:, 0] @ densities) - LOG_2PI / 2

    def draws(self, size: tuple[int, int], rng: np.random.Generator) -> ndarray:
        weights, means, variances = (own[:, 0] for own in self.normals())
        chosen = rng.choice(len(weights), size, p=weights)
        return rng.normal(means[chosen], np.sqrt(variances[chosen]))


def _standardised(values: ndarray, slopes: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """The normals for a transformed standard normal, from its values and slopes at ``CENTRES``."""
    weights = np.exp(-0.5 * CENTRES[:, None] ** 2 / (1 - WIDTH**2))
    weights /= weights.sum()
    means, variances = values - np.vdot(weights, values), (WIDTH * slopes) ** 2
    total = np.vdot(weights, variances + means**2)
    return weights, means / math.sqrt(total), variances / total


@dataclass(frozen=True)
class Tukey(NormalMixture):
    """Tukey's g-and-h noise, (exp(g z) − 1) / g · exp(h z² / 2) for a normal z, standardised.

    g is the ``skew`` and h the ``tail``. It is normal where both are 0, and log-normal where h is.
    A mixture of normals stands in for it.
    """

    skew: float = 0.0
    tail: float = 0.0

    @property
    def name(self) -> str:
        return "skewed" if self.skew else "heavy-tailed" if self.tail else "normal"

    def normals(self) -> tuple[ndarray, ndarray, ndarray]:
        if not (self.skew or self.tail):
            return np.ones((1, 1)), np.zeros((1, 1)), np.ones((1, 1))
        z, g, h = CENTRES[:, None], self.skew, self.tail
        stretch = np.exp(0.5 * h * z * z)
        values = (np.expm1(g * z) / g if g else z) * stretch
        return _standardised(values, np.exp(g * z) * stretch + h * z * values)


@dataclass(frozen=True)
class Gamma(NormalMixture):
    """Gamma noise with this skewness, which is 2 for an exponential. It is mirrored if negative."""

    skewness: float

    name = "skewed"

    def normals(self) -> tuple[ndarray, ndarray, ndarray]:
        z = CENTRES[:, None] + np.array([-WIDTH, WIDTH])
        low, high = np.hsplit(gammaincinv(4 / self.skewness**2, ndtr(z)), 2)
        return _standardised(np.sign(self.skewness) * (low + high) / 2, (high - low) / (2 * WIDTH))


@dataclass(frozen=True)
class Contaminated(NormalMixture):
    """Normal noise whose std is ``ratio`` times as great in a ``share`` of the runs."""

    share: float
    ratio: float

    name = "heavy-tailed"

    def normals(self) -> tuple[ndarray, ndarray, ndarray]:
        weights = np.array([[1 - self.share], [self.share]])
        variances = np.array([[1.0], [self.ratio**2]])
        return weights, 0 * weights, variances / np.vdot(weights, variances)


@dataclass
class Convolved(Scattered):
    """The sum in closed form, of the noise and of a response ``with_heavy_tails``.

    That ignores any skew or modes of the response. So where it has the share s of the variance, the
    sum takes its own shape with the chance s⁴, which matters only as the noise vanishes.
    """

    shape: NormalMixture

    @cached_property
    def _parts(self) -> tuple[ndarray, ndarray, ndarray, Rescaled, ndarray]:
        weights, means, variances = self.shape.normals()
        response = with_heavy_tails(self.response)
        means = np.tile(self.mean + np.sqrt(self.noise) * means, (len(response.latent), 1))
        stds = np.sqrt(response.latent[:, None] + self.noise * variances).reshape(means.shape)
        stretched = Rescaled(self.response, self.mean, self.variance)
        share = (self.response.variance / self.variance) ** 4
        return np.outer(response.weights, weights).ravel(), means, stds, stretched, share

    def tail(self, y: ndarray, side: int) -> ndarray:
        weights, means, stds, stretched, share = self._parts
        normals = weights @ erfc(side * (y - means) / (math.sqrt(2) * stds)) / 2
        return (1 - share) * normals + share * stretched.tail(y, side)

    def bracket(self, z: float) -> tuple[ndarray, ndarray]:
        _, means, stds, stretched, _ = self._parts
        ends = np.vstack([means + z * stds, *stretched.bracket(z)])
        return ends.min(0), ends.max(0)


@dataclass(frozen=True)
class Counts:
    """y = origin + step · k, for a negative binomial k, or a beta-binomial one out of ``trials``.

    Each has the predictive mean and variance. The noise's variance is that of a Poisson or a
    binomial, overdispersed by the variance function. The mean keeps ``margin`` from its bounds.
    """

    origin: float
    step: float
    margin: float
    trials: int = 0  # 0 is no bound

    @property
    def name(self) -> str:
        return f"counted, out of {self.trials}" if self.trials else "counted"

    def counted(self, y: Array) -> Array:
        return (y - self.origin) / self.step

    @property
    def bounds(self) -> Bounds:
        """Of the mean response."""
        most = self.trials - self.margin if self.trials else math.inf
        return Bounds(self.origin + self.step * self.margin, self.origin + self.step * most)

    def response(self, latent: Distribution) -> Distribution:
        return Clipped(with_heavy_tails(latent), self.bounds)

    def held(self, latent: Moments) -> Moments:
        """The moments of the response, for a normal latent."""
        return clipped_moments(latent[0], latent[1] + TINY, self.bounds)

    def noise(self, response: Moments, base: Array, factor: Array) -> Array:
        """Its variance, averaged over the response."""
        k, n = self.counted(response[0]), self.trials
        if not n:
            return self.step**2 * k * (1 + factor)
        spread = 1 + (n - 1) * factor / (factor + n)  # that ratio is two trials' correlation
        return (self.step**2 * k * (n - k) - response[1]) / n * spread

    def around(self, response: Distribution, noise: Array) -> Counted:
        return Counted(response, noise, self)

    def parameters(self, mean: ndarray, variance: ndarray) -> tuple[ndarray, ndarray]:
        """The negative binomial's size and chance of a count, or the beta's two shapes."""
        k, spread, n = self.counted(mean), variance / self.step**2, self.trials
        if not n:
            excess = (spread / k - 1).clip(min=LEAST_DISPERSION)
            return k / excess, excess / (1 + excess)
        correlation = (spread / (k * (1 - k / n)) - 1) / max(n - 1, 1)
        size = 1 / correlation.clip(LEAST_DISPERSION, 1 - LEAST_DISPERSION) - 1
        return size * k / n, size * (1 - k / n)

    def log_chance(self, k: ndarray, a: ndarray, b: ndarray) -> ndarray:
        if not (n := self.trials):
            return gammaln(k + a) - gammaln(a) - gammaln(k + 1) + k * np.log(b) + a * np.log1p(-b)
        return betaln(k + a, n - k + b) - betaln(a, b) - betaln(k + 1, n - k + 1) - math.log(n + 1)

    def log_density(self, y: ndarray, mean: ndarray, latent: ndarray, noise: ndarray) -> ndarray:
        """Each count's chance, spread over its step."""
        parameters = self.parameters(mean, latent + noise)
        return self.log_chance(self.counted(y).round(), *parameters) - math.log(self.step)


@dataclass
class Counted(Scattered):
    shape: Counts

    @cached_property
    def _parameters(self) -> tuple[ndarray, ndarray]:
        return self.shape.parameters(*self.moments)

    @cached_property
    def _table(self) -> ndarray:
        """(trials + 1, n): the chance of each count or less."""
        counts = np.arange(self.shape.trials + 1.0)[:, None]
        table = np.exp(self.shape.log_chance(counts, *self._parameters)).cumsum(0)
        return table / table[-1]

    def _above(self, k: ndarray) -> ndarray:
        """The chance of more than k (..., n)."""
        if n := self.shape.trials:
            chance = 1 - self._table[k.clip(0, n).astype(int), np.arange(k.shape[-1])]
        else:
            chance = betainc(k.clip(min=0) + 1, *self._parameters)
        return np.where(k < 0, 1.0, chance)

    def tail(self, y: ndarray, side: int) -> ndarray:
        above = self._above(np.floor(self.shape.counted(y) + SLACK))
        return above if side > 0 else 1 - above

    def at(self, z: ndarray) -> ndarray:
        """The quantiles (..., n) at which a standard normal has these values."""
        chance, low = ndtr(-z.clip(-8, 8)), np.full(z.shape, -1.0)
        high = np.ceil(self.shape.counted(self.mean)) + np.zeros(z.shape)
        for _ in range(BISECTIONS):
            if not (short := self._above(high) > chance).any():
                break
            low, high = np.where(short, high, low), np.where(short, 2 * high + 1, high)
        for _ in range(math.ceil(math.log2(np.max(high - low)))):
            short = self._above(middle := np.floor((low + high) / 2)) > chance
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return self.shape.origin + self.shape.step * high

    def bracket(self, z: float) -> tuple[ndarray, ndarray]:
        return (quantile := self.at(np.full(len(self.mean), z))), quantile

    def sample(self, C: ndarray, count: int, rng: np.random.Generator) -> ndarray:
        """By a Gaussian copula with the correlations of C."""
        std = np.sqrt(C.diagonal())
        z = correlated(0 * std, C / np.outer(std, std), rng.standard_normal((len(C), count)))
        return self.at(z.T).T


Shape = Tukey | Gamma | Contaminated | Counts
