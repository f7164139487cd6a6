"""The terms whose sum is a stationary kernel.

A term reads some columns of the inputs, and has a vector θ that begins with log σ². The points A
and B hold those columns alone, and ρ is the Matérn correlation of a squared distance.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdgp._engine.backend.arrays import NUMPY, Array, namespace
from skdgp._engine.kernels import matern
from skdgp._engine.kernels.hyperpriors import Hyperprior
from skdgp._engine.kernels.packing import Evaluated, Packing, Probe

# For standardised inputs and output. The bounds only keep the algebra finite.
LOG_VARIANCE = Hyperprior(0.0, 4.0, -25.0, 16.0)
LOG_SCALE_WIDTH = 2.0
LOG_SCALE_BOUNDS = (-9.0, 10.0)


def _variance(theta: Array) -> Array:
    return namespace(theta).exp(theta[0])


def distances_and_change(anchor: Array, step: Array, B: Array) -> tuple[Array, Array]:
    """The squared distances from the anchors to B, and their change as each takes its step."""
    change = (step * (2 * anchor + step)).sum(1)[:, None] - 2 * step @ B.T
    return namespace(B).squared_distances(anchor, B), change


class Pieces(NamedTuple):
    """σ² Π_p (1 − s_p + s_p ρ_p), where ρ_p is of the distance between the points times maps[p]."""

    maps: list[ndarray]
    shares: ndarray | None = None  # None for one kernel, whose share is 1


@dataclass(frozen=True, eq=False)
class Term(ABC):
    inputs: tuple[int, ...]

    @property
    def columns(self) -> tuple[int, ...]:
        """Those that it reads."""
        return self.inputs

    @abstractmethod
    def priors(self) -> list[Hyperprior]: ...

    @abstractmethod
    def matrix(self, theta: Array, nu: float, A: Array, B: Array) -> Array: ...

    def diagonal(self, theta: Array, A: Array) -> Array:
        return _variance(theta) + 0 * A.sum(1)

    @abstractmethod
    def evaluate(self, theta: ndarray, nu: float, A: ndarray, pairs: Packing) -> Evaluated: ...

    @abstractmethod
    def slopes(self, theta: ndarray, nu: float, A: ndarray, B: ndarray, W: ndarray) -> ndarray:
        """The gradient of Σ_j W_ij k(A_i, B_j) for each row of A."""

    @abstractmethod
    def matrix_and_change(
        self, theta: Array, nu: float, anchor: Array, step: Array, B: Array
    ) -> tuple[Array, Array]:
        """k(anchor, B), and its change over a short step, accurate relative to its own size."""

    @abstractmethod
    def inverse_scales(self, theta: ndarray) -> ndarray:
        """One over the length scale along each of its inputs."""

    def pieces(self, theta: ndarray) -> Pieces | None:
        """None if it is not made of Matérn kernels."""
        return None

    def stretched(self, theta: ndarray, factor: float) -> ndarray:
        """θ with every length scale multiplied."""
        return theta

    def wald_gain(self, theta: ndarray, information: ndarray) -> ndarray:
        """Wald's estimate of the nats that each input adds, from the information on θ."""
        return np.full(len(self.inputs), math.inf)

    def restricted(self, theta: ndarray, keep: ndarray) -> tuple[Term, ndarray]:
        """The term on the inputs that a mask keeps, and its θ."""
        inputs = tuple(j for j, kept in zip(self.inputs, keep, strict=True) if kept)
        return replace(self, inputs=inputs), theta[np.append(True, self._entries(keep))]

    def _entries(self, keep: ndarray) -> ndarray:
        """A mask for θ after the variance, from one for the inputs."""
        return keep[:0]


class Radial(Term):
    """σ² ρ(|z − z'|²), where z is a linear image of x."""

    @abstractmethod
    def image(self, theta: Array, A: Array) -> Array: ...

    @abstractmethod
    def pulled_back(self, theta: Array, Z: Array) -> Array:
        """The transpose of ``image``."""

    @abstractmethod
    def moves(self, A: ndarray, Z: ndarray) -> tuple[ndarray, ndarray]:
        """For each parameter of the image Z, the column that it moves and the rate."""

    def pieces(self, theta: ndarray) -> Pieces:
        return Pieces([self.image(theta, np.eye(len(self.inputs)))])

    def matrix(self, theta: Array, nu: float, A: Array, B: Array) -> Array:
        xp = namespace(A)
        q = xp.squared_distances(self.image(theta, A), self.image(theta, B))
        return xp.multiply_(matern.correlation(q, nu), _variance(theta))

    def evaluate(self, theta: ndarray, nu: float, A: ndarray, pairs: Packing) -> Evaluated:
        Z, variance = self.image(theta, A), _variance(theta)
        R, G = matern.correlation_and_slope(pairs.of(NUMPY.squared_distances, Z), nu)

        def derivatives(probe: Probe, moved: list[int], rates: ndarray) -> ndarray:
            g, v = self.moves(A, Z)
            if moved:
                g = np.concatenate([g, self.pulled_back(theta, Z)[:, moved]], 1)
                v = np.concatenate([v, rates], 1)
            return variance * np.concatenate([probe.of(R), probe.along(G, g, -v)], 1)

        return Evaluated(variance * R, derivatives)

    def slopes(self, theta: ndarray, nu: float, A: ndarray, B: ndarray, W: ndarray) -> ndarray:
        a, b = self.image(theta, A), self.image(theta, B)
        G = matern.correlation_and_slope(NUMPY.squared_distances(a, b), nu)[1] * W
        return _variance(theta) * self.pulled_back(theta, G @ b - a * G.sum(1)[:, None])

    def matrix_and_change(
        self, theta: Array, nu: float, anchor: Array, step: Array, B: Array
    ) -> tuple[Array, Array]:
        a, s, b = (self.image(theta, points) for points in (anchor, step, B))
        R, change = matern.correlation_and_change(*distances_and_change(a, s, b), nu)
        return _variance(theta) * R, _variance(theta) * change


def _log_scale_prior(n_inputs: int) -> Hyperprior:
    return Hyperprior(0.5 * math.log(n_inputs or 1), LOG_SCALE_WIDTH, *LOG_SCALE_BOUNDS)


@dataclass(frozen=True, eq=False)
class ARD(Radial):
    """σ² ρ(Σ_j (x_j − x'_j)² / ℓ_j²): automatic relevance determination (Neal 1996).

    θ goes on with log ℓ for each input, or with one for all.
    """

    isotropic: bool = False

    def priors(self) -> list[Hyperprior]:
        k = len(self.inputs)
        return [LOG_VARIANCE] + [_log_scale_prior(k)] * (1 if self.isotropic else k)

    def image(self, theta: Array, A: Array) -> Array:
        return A * namespace(A).exp(-theta[1:])

    def pulled_back(self, theta: ndarray, Z: ndarray) -> ndarray:
        return self.image(theta, Z)

    def moves(self, A: ndarray, Z: ndarray) -> tuple[ndarray, ndarray]:
        return Z, -Z

    def evaluate(self, theta: ndarray, nu: float, A: ndarray, pairs: Packing) -> Evaluated:
        K, separately = super().evaluate(theta, nu, A, pairs)

        def together(probe: Probe, moved: list[int], rates: ndarray) -> ndarray:
            starts = [0, 1, *range(1 + A.shape[1], 1 + A.shape[1] + len(moved))]
            return np.add.reduceat(separately(probe, moved, rates), starts, axis=1)

        return Evaluated(K, together if self.isotropic else separately)

    def inverse_scales(self, theta: ndarray) -> ndarray:
        return np.broadcast_to(np.exp(-theta[1:]), len(self.inputs))

    def stretched(self, theta: ndarray, factor: float) -> ndarray:
        return np.append(theta[0], theta[1:] + math.log(factor))

    def wald_gain(self, theta: ndarray, information: ndarray) -> ndarray:
        return information[1:] / 8

    def _entries(self, keep: ndarray) -> ndarray:
        return keep


@dataclass(frozen=True, eq=False)
class Projected(Radial):
    """σ² ρ(|Aᵀ(x − x')|²): a kernel along a few directions (Vivarelli and Williams 1999).

    θ goes on with the matrix A, (inputs, rank).
    """

    rank: int

    def priors(self) -> list[Hyperprior]:
        k = len(self.inputs)
        return [LOG_VARIANCE] + [Hyperprior(0.0, 0.5 / math.sqrt(k), -1e3, 1e3)] * (k * self.rank)

    def directions(self, theta: Array) -> Array:
        return theta[1:].reshape(-1, self.rank)

    def image(self, theta: Array, A: Array) -> Array:
        return A @ self.directions(theta)

    def pulled_back(self, theta: ndarray, Z: ndarray) -> ndarray:
        return Z @ self.directions(theta).T

    def moves(self, A: ndarray, Z: ndarray) -> tuple[ndarray, ndarray]:
        return np.tile(Z, A.shape[1]), A.repeat(self.rank, 1)

    def inverse_scales(self, theta: ndarray) -> ndarray:
        return np.linalg.norm(self.directions(theta), axis=1)

    def stretched(self, theta: ndarray, factor: float) -> ndarray:
        return np.append(theta[0], theta[1:] / factor)

    def wald_gain(self, theta: ndarray, information: ndarray) -> ndarray:
        return self.directions(theta**2 * information).mean(1) / 2

    def _entries(self, keep: ndarray) -> ndarray:
        return keep.repeat(self.rank)


def _squared_steps(a: Array, b: Array) -> Array:
    steps = a[:, None] - b
    return namespace(a).multiply_(steps, steps)


@dataclass(frozen=True, eq=False)
class ANOVA(Term):
    """σ² Π_j (1 − s_j + s_j ρ((x_j − x'_j)² / ℓ_j²)): an ANOVA kernel.

    Its interactions fade with their order; compare Durrande et al. (2013). θ goes on with log ℓ,
    and then the logits of s.
    """

    def priors(self) -> list[Hyperprior]:
        k = len(self.inputs)
        return [LOG_VARIANCE] + [_log_scale_prior(1)] * k + [Hyperprior(0.0, 3.0, -20.0, 12.0)] * k

    def unpacked(self, theta: Array) -> tuple[Array, Array]:
        k, xp = len(self.inputs), namespace(theta)
        return xp.exp(-theta[1 : 1 + k]), xp.sigmoid(theta[1 + k :])

    def pieces(self, theta: ndarray) -> Pieces:
        inverse_scales, shares = self.unpacked(theta)
        return Pieces(list(np.diag(inverse_scales)[:, :, None]), shares)

    def _columns(self, theta: Array, A: Array) -> list[Array]:
        """Each in its length scale."""
        return [A[:, j] * inverse for j, inverse in enumerate(self.unpacked(theta)[0])]

    def _distances(self, theta: Array, A: Array, B: Array) -> Iterator[Array]:
        return map(_squared_steps, self._columns(theta, A), self._columns(theta, B))

    def matrix(self, theta: Array, nu: float, A: Array, B: Array) -> Array:
        K, xp = _variance(theta), namespace(A)
        for q, share in zip(self._distances(theta, A, B), self.unpacked(theta)[1], strict=True):
            K = xp.multiply_(share * matern.correlation(q, nu) + (1 - share), K)
        return K

    def _factors(
        self, theta: ndarray, nu: float, distances: Iterable[ndarray]
    ) -> tuple[ndarray, list[tuple[ndarray, ndarray]]]:
        """K, and each factor with its ρ's slope."""
        K, factors = np.exp(theta[0]), []
        for q, share in zip(distances, self.unpacked(theta)[1], strict=True):
            R, G = matern.correlation_and_slope(q, nu)
            factor = share * R
            factor += 1 - share
            K *= factor
            factors.append((factor, G))
        return K, factors

    def evaluate(self, theta: ndarray, nu: float, A: ndarray, pairs: Packing) -> Evaluated:
        distances = (pairs.of(_squared_steps, a) for a in self._columns(theta, A))
        K, factors = self._factors(theta, nu, distances)
        inverse_scales, shares = self.unpacked(theta)

        def derivatives(probe: Probe, moved: list[int], rates: ndarray) -> ndarray:
            whole, k = probe.of(K), len(factors)
            columns = np.empty((len(whole), 2 * k + len(moved)))
            for j, (factor, G) in enumerate(factors):
                rest, own = K / factor, [i for i, column in enumerate(moved) if column == j]
                columns[:, [k + j]] = (1 - shares[j]) * (whole - probe.of(rest))
                rest *= G
                v = np.hstack([A[:, [j]], -rates[:, own]]) * shares[j] * inverse_scales[j] ** 2
                places = [j, *(2 * k + i for i in own)]
                columns[:, places] = probe.along(rest, A[:, [j] * len(places)], v)
            return np.hstack([whole, columns])

        return Evaluated(K, derivatives)

    def slopes(self, theta: ndarray, nu: float, A: ndarray, B: ndarray, W: ndarray) -> ndarray:
        K, factors = self._factors(theta, nu, self._distances(theta, A, B))
        inverse_scales, shares = self.unpacked(theta)
        pairs = zip(A.T, B.T, factors, strict=True)
        sums = [(K * W * G / factor * (b - a[:, None])).sum(1) for a, b, (factor, G) in pairs]
        return np.column_stack(sums) * shares * inverse_scales**2

    def matrix_and_change(
        self, theta: Array, nu: float, anchor: Array, step: Array, B: Array
    ) -> tuple[Array, Array]:
        K, change = 1.0, 0.0
        for j, (inverse_scale, share) in enumerate(zip(*self.unpacked(theta), strict=True)):
            a, s, b = (points[:, j : j + 1] * inverse_scale for points in (anchor, step, B))
            R, dR = matern.correlation_and_change(*distances_and_change(a, s, b), nu)
            factor = share * R + (1 - share)
            change = change * factor + (K + change) * share * dR
            K = K * factor
        return _variance(theta) * K, _variance(theta) * change

    def inverse_scales(self, theta: ndarray) -> ndarray:
        inverse_scales, shares = self.unpacked(theta)
        return inverse_scales * np.sqrt(shares)

    def stretched(self, theta: ndarray, factor: float) -> ndarray:
        return theta + math.log(factor) * np.repeat([0, 1, 0], [1, *[len(self.inputs)] * 2])

    def wald_gain(self, theta: ndarray, information: ndarray) -> ndarray:
        by_scale, by_share = information[1:].reshape(2, -1)
        return np.maximum(by_scale / 8, by_share / 2)

    def _entries(self, keep: ndarray) -> ndarray:
        return np.tile(keep, 2)


@dataclass(frozen=True, eq=False)
class Trend(Term):
    """σ² (1 + x·x' / k)^degree over k inputs: a linear or quadratic trend with normal coefficients.

    It is the polynomial kernel of Rasmussen and Williams (2006), section 4.2.2.
    """

    degree: int

    def priors(self) -> list[Hyperprior]:
        return [LOG_VARIANCE]

    def _base(self, A: Array, B: Array) -> Array:
        return namespace(A).add_((A / len(self.inputs)) @ B.T, 1.0)

    def matrix(self, theta: Array, nu: float, A: Array, B: Array) -> Array:
        return namespace(A).multiply_(self._base(A, B) ** self.degree, _variance(theta))

    def diagonal(self, theta: Array, A: Array) -> Array:
        return _variance(theta) * (1 + (A * A).sum(1) / len(self.inputs)) ** self.degree

    def _unit(self, theta: ndarray) -> float:
        return _variance(theta) * self.degree / len(self.inputs)

    def evaluate(self, theta: ndarray, nu: float, A: ndarray, pairs: Packing) -> Evaluated:
        base = pairs.of(self._base, A)
        K = _variance(theta) * base**self.degree

        def derivatives(probe: Probe, moved: list[int], rates: ndarray) -> ndarray:
            if not moved:
                return probe.of(K)
            G = probe.scaled(self._unit(theta) * base ** (self.degree - 1))
            a, w = A[:, moved], probe.w
            trace = 2 * (rates * pairs.times(probe.M * G, a)).sum(0)  # dK = G (v aᵀ + a vᵀ)
            products = rates * pairs.times(G, a * w) + a * pairs.times(G, rates * w)
            return np.hstack([probe.of(K), np.vstack([trace, products])])

        return Evaluated(K, derivatives)

    def slopes(self, theta: ndarray, nu: float, A: ndarray, B: ndarray, W: ndarray) -> ndarray:
        return self._unit(theta) * (W * self._base(A, B) ** (self.degree - 1)) @ B

    def matrix_and_change(
        self, theta: Array, nu: float, anchor: Array, step: Array, B: Array
    ) -> tuple[Array, Array]:
        base, rise = self._base(anchor, B), step @ B.T / len(self.inputs)
        change = rise if self.degree == 1 else rise * (2 * base + rise)
        return _variance(theta) * base**self.degree, _variance(theta) * change

    def inverse_scales(self, theta: ndarray) -> ndarray:
        return np.zeros(len(self.inputs))
