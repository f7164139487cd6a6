"""The moments of one row under stationary members, which an optimiser asks for thousands of times.

For one row the number of calls is the cost. So the members' kernels are evaluated as one, and the
formulas of ``WithModelError.predict`` are worked out in plain numbers.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from skdgp._engine.backend.trees import cached_property
from skdgp._engine.kernels.cross import OneRow
from skdgp._engine.posteriors.base import Posterior
from skdgp._engine.posteriors.distributions import (
    EXPANSION,
    NODES,
    TAIL_VARIANCES,
    TAIL_WEIGHTS,
    WEIGHTS,
    Distribution,
)
from skdgp._engine.posteriors.model_error import WithModelError
from skdgp._engine.posteriors.stationary import StationaryPosterior

_DEGREES = np.arange(len(NODES))
_EXCESSES, _WIDEST = (TAIL_VARIANCES - 1).tolist(), float(TAIL_VARIANCES[-1])
# Of the nodes of the GP's own normal, and of those of the three normals that give it heavy tails.
_WEIGHTS = np.kron([[1, 0, 0, 0], [0, *TAIL_WEIGHTS]], WEIGHTS)


class _Member(NamedTuple):
    """Its moments at the row, in y's units."""

    mean: float
    variance: float
    latent_share: float  # of t's variance, which is no noise
    departures: ndarray | None = None  # of y from its mean, at each scale's nodes under a warping

    @property
    def response_variance(self) -> float:
        """By Mehler's formula under a warping, as in ``Warped.without_noise``."""
        if self.departures is None:
            return self.latent_share * self.variance
        coefficients = self.departures.reshape(-1, len(NODES)) @ EXPANSION.T
        return float(TAIL_WEIGHTS @ (coefficients * coefficients) @ self.latent_share**_DEGREES)


def _of_y(member: WithModelError, mean: float, own: float, latent: float, noise: float) -> _Member:
    """From the GP's mean, its ``own`` latent variance, and that with the model's error."""
    g, total = member.transform, latent + noise
    quiet = latent / total if total else 1.0
    if g is None:
        return _Member(mean, total, quiet)
    if g.is_affine:
        return _Member(g.inverse(mean), g.scale**2 * total, quiet)
    share = member.error.noise_share
    heavy = (share * total + (1 - share) * latent) / (1 + _WIDEST * member.curvature**2 * total)
    stds = np.sqrt([[own + noise], *([total + heavy * excess] for excess in _EXCESSES)])
    y = g.inverse(mean + stds * NODES).ravel()
    mean, centre = (_WEIGHTS @ y).tolist()
    y = y[len(NODES) :] - centre
    if (pole := member.pole) is not None:
        y *= (abs(mean - pole) + 1e-300) / (abs(centre - pole) + 1e-300)
    return _Member(mean, float(_WEIGHTS[1, len(NODES) :] @ (y * y)), quiet, y)


class QuickMembers:
    """Stationary GPs of the same runs, and their weights."""

    def __init__(
        self, members: Sequence[tuple[float, WithModelError, StationaryPosterior]]
    ) -> None:
        self.members = members
        self._compensated = any(gp.cross.ill_conditioned for _, _, gp in members)

    @cached_property
    def _alone(self) -> tuple[OneRow, Sequence[int]]:
        """The members' kernels, and each member's place among them."""
        return OneRow([gp.cross for _, _, gp in self.members]), range(len(self.members))

    @cached_property
    def _with_refits(self) -> tuple[OneRow, Sequence[int]]:
        """The same, with each member's refits after it."""
        each = [[gp, *part.error.refits] for _, part, gp in self.members]
        kernels = OneRow([gp.cross for own in each for gp in own], compensate=False)
        return kernels, [0, *accumulate(map(len, each[:-1]))]

    @classmethod
    def of(cls, parts: Sequence[Posterior], weights: Sequence[float]) -> QuickMembers | None:
        members = []
        for weight, part in zip(weights, parts, strict=True):
            if not (isinstance(part, WithModelError) and type(part.inner) is StationaryPosterior):
                return None
            own = part.mapping
            if own.kernel or own.embedding or own.rows is not None:
                return None
            if not OneRow.takes(part.inner.cross):
                return None
            members.append((weight, part, part.inner))
        return cls(sorted(members, key=lambda member: member[2].kernel.nu))

    def at(self, X: ndarray, *, variance: bool) -> list[tuple[float, _Member]]:
        """Without ``variance``, only their means are of use."""
        # A compensated mean is dear, and must round alike with and without the variance.
        merged, found = variance and not self._compensated, []
        kernels, places = self._with_refits if merged else self._alone
        means, K, priors = kernels(kernels.points(X))
        for i, (weight, part, gp) in zip(places, self.members, strict=True):
            mean, own, error = float(means[i]), 0.0, part.error
            if variance or not part.is_affine:
                own = gp.inflation.latent * gp.solver.row_variance(float(priors[i]), K[i])
            latent = own
            if variance and (count := len(error.refits)):
                departures = (means[i + 1 :][:count] if merged else part.refitted(X)[:, 0]) - mean
                latent += error.weight * float(departures @ departures)
            if variance and error.support is not None:
                latent += part.growth(error.support(X).item(), own) * own
            noise = gp.inflation.noise * gp.kernel.noise
            found.append((weight, _of_y(part, mean, own, latent, noise)))
        return found


class QuickRow(Distribution):
    """Its moments come from its ``members``, and all else from the ``plain`` distribution."""

    def __init__(
        self,
        members: Callable[[], list[tuple[float, _Member]]],
        plain: Callable[[], Distribution],
        *,
        noise: bool = True,
    ) -> None:
        self._find, self._make, self._noise = members, plain, noise

    @cached_property
    def _members(self) -> list[tuple[float, _Member]]:
        return self._find()

    @cached_property
    def moments(self) -> tuple[ndarray, ndarray]:
        centre, spread = sum(weight * own.mean for weight, own in self._members), 0.0
        for weight, own in self._members:
            variance, gap = (
                own.variance if self._noise else own.response_variance,
                own.mean - centre,
            )
            spread += weight * (variance + gap * gap)
        return np.array([centre]), np.array([spread])

    @cached_property
    def _plain(self) -> Distribution:
        return self._make()

    @property
    def mean(self) -> ndarray:
        return self.moments[0]

    @property
    def variance(self) -> ndarray:
        return self.moments[1]

    def without_noise(self) -> Distribution:
        return QuickRow(lambda: self._members, lambda: self._plain.without_noise(), noise=False)

    def tail(self, y: ndarray, side: int) -> ndarray:
        return self._plain.tail(y, side)

    def bracket(self, z: float) -> tuple[ndarray, ndarray]:
        return self._plain.bracket(z)
