"""Adaptive importance sampling on the unit cube, with mixtures of Student's t as proposals.

The points of all proposals are pooled, and weighted as if they came from the proposals' mixture
(Cornuet et al. 2012). So a region that one proposal has missed keeps the points of the others.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from skdgp._questions.mixture import Mixture, Points, log_sum, resampled

EDGE = 1e-15  # of the unit interval, where an unbounded distribution is still finite


@dataclass(frozen=True)
class ProposalPolicy:
    """These decide how many points are wasted, and never what the weighted points estimate."""

    freedom: float = 12.0  # tails heavier than a normal target's, for a tenth of the efficiency
    least_points: int = 30  # share the greatest weight in a fit, so that no few points decide it
    most_points: int = 1500  # in a fit; more improve it by less than they cost
    parameter_cost: float = 2.0  # twice Akaike's, as too narrow a fit costs more than too wide
    wide: float = 0.24  # std given the other coordinates; that of a flat one is 0.29
    truncation_steps: int = 8  # each widens a flat direction by about a tenth


PROPOSALS = ProposalPolicy()


def sobol(n: int, d: int, rng: np.random.Generator) -> ndarray:
    """The first n points of a scrambled sequence, inside the cube's edges."""
    points = qmc.Sobol(d, seed=rng).random_base2(math.ceil(math.log2(n)))
    return np.asarray(points[:n].clip(EDGE, 1 - EDGE))


def flattened(log_weights: ndarray) -> ndarray:
    """With the greatest few cut down to the least of them (Koblents and Míguez 2015)."""
    finite = np.sort(log_weights[np.isfinite(log_weights)])
    return np.asarray(np.minimum(log_weights, finite[-PROPOSALS.least_points :][0]))


@dataclass(frozen=True)
class Proposal:
    """The mixture is of Φ⁻¹(u) in the ``normal`` coordinates, and of u itself in the others."""

    mixture: Mixture
    normal: ndarray

    @classmethod
    def fitted(
        cls,
        cube: ndarray,
        log_weights: ndarray,
        normal: ndarray,
        rng: np.random.Generator,
        last: Proposal | None = None,
    ) -> Proposal:
        """To weighted points. Coordinates that they fill become normal, as that has no edges."""
        chosen = resampled(log_weights, PROPOSALS.most_points, rng)
        rows, counts = np.unique(chosen, return_counts=True)
        cube, weights = cube[rows], counts * counts.sum() / (counts @ counts)
        precisions = np.sum(np.linalg.inv(Points(cube, weights).root) ** 2, 0)
        normal = normal | (precisions < PROPOSALS.wide**-2)
        X = np.where(normal, ndtri(cube), cube)
        start = last.mixture if last and (last.normal == normal).all() else None
        points, ends = Points(X, weights), np.where(normal, [[-np.inf], [np.inf]], [[0], [1]])
        mixture = points.fitted(PROPOSALS.parameter_cost, rng, start)
        return cls(points.truncated(mixture, ends, PROPOSALS.truncation_steps, rng), normal)

    def levelled(self) -> Proposal:
        """With weights ∝ √π, so that a minor mode gets points enough to show its size."""
        weights = np.sqrt(self.mixture.weights)
        return replace(self, mixture=replace(self.mixture, weights=weights / weights.sum()))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[ndarray, int]:
        """Up to so many points in the cube, and the draws that it took to find them."""
        d, nu, size = len(self.normal), PROPOSALS.freedom, count
        while True:
            u = sobol(size, d + 1, rng)
            standard = ndtri(u[:, 1:]) * np.sqrt(nu / rng.chisquare(nu, (size, 1)))
            X = self.mixture.points(self.mixture.owners(u[:, 0]), standard)
            cube = np.where(self.normal, ndtr(X), X)
            inside = np.flatnonzero((np.abs(cube - 0.5) < 0.5 - EDGE).all(1))[:count]
            if len(inside) >= 0.9 * count or size >= 64 * count:
                return cube[inside], int(inside[-1]) + 1 if len(inside) == count else size
            size *= 4

    def log_density(self, cube: ndarray) -> ndarray:
        d, nu, X = len(self.normal), PROPOSALS.freedom, cube.copy()
        z = X[:, self.normal] = ndtri(cube[:, self.normal])
        logs = self.mixture.log_sizes - (nu + d) / 2 * np.log1p(self.mixture.distances(X) / nu)
        constant = math.lgamma((nu + d) / 2) - math.lgamma(nu / 2) - d / 2 * math.log(nu * math.pi)
        return np.asarray(log_sum(logs) + constant + np.sum(z * z + math.log(2 * math.pi), 1) / 2)


class Pool:
    """Points whose weights estimate integrals over the cube. The first are uniform."""

    def __init__(self, cube: ndarray) -> None:
        self.cube, self.n_uniform = cube, len(cube)
        self.log_weights = np.full(len(cube), -math.log(len(cube)))
        self._proposals: list[tuple[Proposal, float]] = []  # each with the log of its draws

    def add(self, proposal: Proposal, count: int, rng: np.random.Generator) -> ndarray:
        """Draw points, and return the log weights that they would have on their own."""
        new, n_drawn = proposal.draw(count, rng)
        self._proposals.append((proposal, math.log(n_drawn)))
        logs = [own.log_density(new) + log_count for own, log_count in self._proposals]
        total = log_sum(np.column_stack([*logs, np.full(len(new), math.log(self.n_uniform))]))
        earlier = proposal.log_density(self.cube) + math.log(n_drawn)
        self.log_weights = -np.append(np.logaddexp(-self.log_weights, earlier), total)
        self.cube = np.vstack([self.cube, new])
        return np.asarray(-logs[-1])
