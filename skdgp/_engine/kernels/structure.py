"""A kernel structure with values for its parameters: a stationary covariance function."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import accumulate, pairwise

import numpy as np
from numpy import ndarray

from skdgp._engine.backend.arrays import Array, namespace
from skdgp._engine.backend.trees import cached_property
from skdgp._engine.kernels.categorical import Coregionalization, PerLevel, between
from skdgp._engine.kernels.hyperpriors import Hyperprior, Hyperpriors
from skdgp._engine.kernels.input_warping import STRENGTH, InputWarping
from skdgp._engine.kernels.matern import CACHED
from skdgp._engine.kernels.terms import ARD, Term

LOG_NOISE = Hyperprior(-8.0, 8.0, -27.0, 3.0)
LOG_GRADIENT_NOISE = LOG_NOISE._replace(high=60.0)  # derivatives may be of any size
FARTHEST = 1e30  # inputs stop here, so that a quadratic trend's variance is finite


@dataclass(frozen=True, eq=False)
class Kernel:
    """k(x, x') = Σ_t k_t(w(x), w(x')) · Π_c B_c(x_c, x'_c), plus noise.

    The terms k_t share one Matérn smoothness ν, w warps some inputs, and each categorical column c
    has a covariance B_c between its levels. θ holds the parameters of the terms, those of each B_c,
    the κ of each warped input, any log noise of each input's derivatives, and the log noise.
    """

    nu: float
    terms: Mapping[Term, ndarray]
    log_noise: float
    warped: Mapping[int, tuple[float, float, float]] = field(
        default_factory=dict
    )  # as in ``InputWarping``
    levels: Mapping[Coregionalization, ndarray] = field(default_factory=dict)
    log_gradient_noise: tuple[float, ...] = ()  # without it, any known derivatives are exact

    @property
    def theta(self) -> ndarray:
        parts = *self.terms.values(), *self.levels.values()
        strengths = [own[2] for own in self.warped.values()]
        return np.concatenate([*parts, [*strengths, *self.log_gradient_noise, self.log_noise]])

    def at(self, theta: ndarray) -> Kernel:
        *parts, rest = self.split(theta)
        pairs = zip(self.warped.items(), rest.tolist(), strict=False)
        warped = {j: (low, high, strength) for (j, (low, high, _)), strength in pairs}
        terms = dict(zip(self.terms, parts, strict=False))
        levels = dict(zip(self.levels, parts[len(terms) :], strict=True))
        noises = tuple(rest[len(warped) : -1].tolist())
        return Kernel(self.nu, terms, float(rest[-1]), warped, levels, noises)

    def split(self, values: ndarray) -> list[ndarray]:
        """Values for each entry of θ, split by term, by categorical column, and then the rest."""
        ends = [
            0,
            *accumulate(map(len, [*self.terms.values(), *self.levels.values()])),
            len(values),
        ]
        return [values[start:stop] for start, stop in pairwise(ends)]

    def priors(self) -> Hyperpriors:
        own = [prior for term in self.terms for prior in term.priors()]
        own += [prior for levels in self.levels for prior in levels.priors()]
        own += [STRENGTH] * len(self.warped)
        return Hyperpriors([*own, *[LOG_GRADIENT_NOISE] * len(self.log_gradient_noise), LOG_NOISE])

    def scaled(self, factor: float) -> Kernel:
        """With every variance multiplied."""
        shift = math.log(factor)
        terms = {term: np.concatenate([v[:1] + shift, v[1:]]) for term, v in self.terms.items()}
        noises = tuple(own + shift for own in self.log_gradient_noise)
        return Kernel(self.nu, terms, self.log_noise + shift, self.warped, self.levels, noises)

    def with_gradient_noise(self, count: int) -> Kernel:
        """For derivatives along so many inputs, each with the noise of the values, as a start."""
        level = min(max(self.log_noise, LOG_NOISE.low), LOG_NOISE.high)
        return replace(self, log_gradient_noise=(level,) * count)

    def stretched(self, factor: float) -> Kernel:
        """With every length scale multiplied."""
        return replace(self, terms={t: t.stretched(v, factor) for t, v in self.terms.items()})

    @cached_property
    def inputs(self) -> tuple[int, ...]:
        return tuple(sorted({j for term in self.terms for j in term.inputs}))

    @cached_property
    def warping(self) -> InputWarping:
        return InputWarping(*np.array(list(self.warped.values())).reshape(-1, 3).T)

    @cached_property
    def _warped_columns(self) -> ndarray:
        return np.array(list(self.warped), dtype=int)

    @cached_property
    def _warped_in_order(self) -> bool:
        return list(self.warped) == list(range(len(self.warped)))

    @property
    def noise(self) -> float:
        return math.exp(self.log_noise)

    @cached_property
    def _noise_ratios(self) -> dict[Coregionalization, ndarray]:
        own = ((levels, theta) for levels, theta in self.levels.items() if "noise" in levels.traits)
        return {levels: np.exp(levels.values(theta, "noise")[:, 0]) for levels, theta in own}

    def noises(self, A: Array) -> Array:
        """The noise variance: one number, or each row's if it differs between levels."""
        noise = self.noise
        for levels, ratios in self._noise_ratios.items() if self.levels else ():
            noise = noise * ratios[levels.codes(A)]
        return noise

    @cached_property
    def level_matrices(self) -> dict[Coregionalization, ndarray]:
        return {levels: levels.matrix(theta) for levels, theta in self.levels.items()}

    def by_levels(self, K: Array, A: Array, B: Array | None = None) -> Array:
        """A matrix between A and B, or a value for each row of A, times the levels' covariances."""
        for levels, own in self.level_matrices.items():
            a = levels.codes(A)
            K = K * (own[a, a] if B is None else between(own, a, levels.codes(B)))
        return K

    def points(self, X: Array) -> Array:
        """X after the input warping. The methods below take such points."""
        xp, columns = namespace(X), self._warped_columns
        if len(self.warped) == X.shape[1] and self._warped_in_order:
            X = self.warping(X)
        elif self.warped:
            X = xp.with_columns_(1 * X, columns, self.warping(xp.columns(X, columns)))
        return xp.minimum(xp.maximum(X, -FARTHEST), FARTHEST)

    def point_slopes(self, X: ndarray) -> ndarray:
        slopes = np.ones_like(X)
        slopes[:, list(self.warped)] = self.warping.slopes(X[:, list(self.warped)])
        return slopes

    def each(self, *points: Array) -> Iterator[tuple[Term, Array, list[Array]]]:
        """Each term with its θ and its columns of the points."""
        for term, theta in self.terms.items():
            yield term, theta, [namespace(U).columns(U, term.columns) for U in points]

    def matrix(self, A: Array, B: Array) -> Array:
        xp = namespace(A)
        if len(blocks := xp.blocks(A, max(16, 2 * CACHED // B.shape[0]))) > 1:
            return xp.joined((self.matrix(block, B) for block in blocks), len(A))
        parts = (term.matrix(theta, self.nu, *own) for term, theta, own in self.each(A, B))
        return self.by_levels(reduce(xp.add_, parts), A, B)

    def diagonal(self, A: Array) -> Array:
        parts = (term.diagonal(theta, *own) for term, theta, own in self.each(A))
        return self.by_levels(reduce(operator.add, parts), A)

    def slopes(self, A: ndarray, B: ndarray, W: ndarray) -> ndarray:
        """The gradient of Σ_j W_ij k(A_i, B_j) for each row of A."""
        total, W = np.zeros_like(A), self.by_levels(W, A, B)
        for term, theta, (a, b) in self.each(A, B):
            total[:, list(term.columns)] += term.slopes(theta, self.nu, a, b, W)
        return total

    @property
    def is_plain(self) -> bool:
        """Whether it is one Matérn kernel on inputs as they are."""
        return not (self.warped or self.levels) and [type(term) for term in self.terms] == [ARD]

    def variance(self) -> float:
        return sum(math.exp(theta[0]) for theta in self.terms.values())

    def inverse_scales(self, n_inputs: int) -> ndarray:
        """One over the length scales of the one Matérn kernel that curves as much at 0."""
        squares = np.zeros(n_inputs)
        for term, theta in self.terms.items():
            share = math.exp(theta[0]) / self.variance()
            squares[list(term.inputs)] += share * term.inverse_scales(theta) ** 2
            if isinstance(term, PerLevel):
                squares[term.column] += 2 * share
        for levels, theta in self.levels.items():
            squares[levels.column] += levels.inverse_scale(theta) ** 2
        return np.sqrt(squares)
