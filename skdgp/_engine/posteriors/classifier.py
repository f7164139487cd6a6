"""What improves on one GP classifier: the nearest runs' vote, local classifiers, and networks.

Each is a latent function whose sign is the class. Their constants are part of what a saved model
predicts, so they cannot change without a new saved format.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.special import ndtr

from skdgp._engine.backend.arrays import Array, Subset, namespace
from skdgp._engine.perceptron import Layers, affine, hidden
from skdgp._engine.posteriors.base import Composite, Posterior
from skdgp._engine.posteriors.distributions import Moments, Normals
from skdgp._engine.posteriors.transformed import Transformed
from skdgp._engine.solvers.leave_out import Groups
from skdgp._engine.solvers.neighbors import NeighborIndex, Neighbors

VOTERS = 28
MAJORITY = 0.94  # the mean vote, between −1 and 1, from which it counts: under one dissenter
PUSH = 12.0  # stds, for a unanimous vote
SETTLED = 8.0  # stds, beyond which neither the GP, a local classifier nor the other side has a say
CLOSE = 0.3  # of the farthest voter's distance, within which a run's vote grows without bound
HANDOVER = (3.0, 7.0)  # stds from the boundary, between which local classifiers yield to the global
REACH = 0.5  # a local classifier has a say up to 1 + REACH times the nearest one's squared distance
FADING = 0.3  # stds of the input that matters most: so far beyond the runs, a network's z halves
NETWORK_ROWS = 1024  # at a time, which stay in the cache


def z_score(moments: Moments) -> Array:
    return moments[0] / moments[1] ** 0.5


def _pushed(mean: Array, variance: Array, push: Array) -> Moments:
    """A mean that opposes the vote fades as the push grows, and is gone once that settles it."""
    overruled = (mean * push < 0) * namespace(push).minimum((push / SETTLED) ** 2, 1.0)
    return mean * (1 - overruled) + push * variance**0.5, variance


class NeighborVote(Composite):
    """A GP classifier's latent, moved towards the class on which the nearest runs all agree.

    With the distance-weighted vote v (compare Dudani 1976), the mean moves by ``PUSH`` · sign v ·
    ((|v| − ``MAJORITY``)₊ / (1 − ``MAJORITY``))² stds. So each run is sure of its own class.
    """

    def __init__(self, inner: Posterior, X: ndarray, signs: ndarray, metric: ndarray) -> None:
        self.inner = self.shown = inner
        self.signs, self.index = signs, NeighborIndex(X, metric)

    def _push(self, voters: Neighbors) -> Array:
        xp, distances = namespace(voters.distances), voters.distances
        shares = (distances[:, : voters.size] + 1e-12) / (xp.amax(distances, 1)[:, None] + 1e-12)
        weights = (1 + (CLOSE / shares) ** 2) / (1 + voters.taper())
        vote = (weights * self.signs[voters.rows]).sum(1) / weights.sum(1)
        size = xp.maximum((abs(vote) - MAJORITY) / (1 - MAJORITY), 0.0) ** 2
        among_runs = 1 - xp.amin(shares, 1) ** 8  # from afar, all voters are alike in distance
        return PUSH * xp.sign(vote) * size * among_runs

    def _push_at(self, X: Array) -> Array:
        return self._push(self.index.nearest(X, min(VOTERS, len(self.signs)), exact=True))

    def predict(self, X: Array, *, variance: bool = True) -> Normals:
        """Where the vote settles the class, the GP is not asked: it could not change a chance."""
        xp, push = namespace(X), self._push_at(X)
        asked = Subset(is_open := abs(push) < SETTLED)
        if asked.is_empty:
            return Normals.single(push, xp.ones_like(push))
        mean, own = map(asked.put, self.inner.predict(asked.take(X)).moments)
        return Normals.single(*_pushed(mean * is_open, xp.where(is_open, own, 1.0), push))

    def joint(self, X: ndarray, noise: bool = True) -> Moments:
        mean, C = self.inner.joint(X, noise)
        return _pushed(mean, np.abs(C.diagonal()), self._push_at(X))[0], C

    def leave_out(self, X: ndarray, rows: ndarray, groups: Groups | None = None) -> Moments:
        voters = self.index.others(rows, min(VOTERS, len(self.signs) - 1), groups)
        return _pushed(*self.inner.leave_out(X, rows, groups), self._push(voters))


class LocalClassifiers(Composite):
    """For more runs than one GP can take: a global classifier, and local ones along the boundary.

    The latent has a variance of 1 and the mean z + Σ_k w_k(x) (z_k − z), where z and z_k are the
    classifiers' z-scores. The weights w_k are a partition of unity over the nearest centres, and
    fade to 0 where the global classifier is sure.
    """

    def __init__(
        self, coarse: Posterior, parts: Sequence[Transformed], centres: ndarray, metric: ndarray
    ) -> None:
        self.coarse = self.shown = coarse
        self.parts, self.centres, self.metric = parts, centres, metric

    def _weights(self, X: Array, z: Array) -> Iterator[tuple[Transformed, Subset, Array]]:
        """Each local classifier that has a say, with its rows and its weights for all."""
        xp = namespace(X)
        squares = xp.squared_distances(X * self.metric, self.centres * self.metric) + 1e-12
        weights = xp.maximum(1 - (squares / xp.amin(squares, 1)[:, None] - 1) / REACH, 0.0) ** 2
        t = ((HANDOVER[1] - abs(z)) / (HANDOVER[1] - HANDOVER[0])).clip(0, 1)
        weights = weights * (t * t * (3 - 2 * t) / weights.sum(1))[:, None]
        for k, part in enumerate(self.parts):
            if not (rows := Subset(weights[:, k] > 0)).is_empty:
                yield part, rows, weights[:, k]

    def _blend(self, X: Array, z: Array, ask: Callable[[Transformed, Subset], Moments]) -> Moments:
        each = (
            w * (rows.put(z_score(ask(part, rows))) - z) for part, rows, w in self._weights(X, z)
        )
        return sum(each, z), namespace(z).ones_like(z)

    def predict(self, X: Array, *, variance: bool = True) -> Normals:
        z = z_score(self.coarse.predict(X).moments)
        return Normals.single(
            *self._blend(X, z, lambda part, own: part.predict(own.take(X)).moments)
        )

    def leave_out(self, X: ndarray, rows: ndarray, groups: Groups | None = None) -> Moments:
        def ask(part: Transformed, own: Subset) -> Moments:
            # A copy takes any new factor with it, or a fit would hold them all beside its own work.
            part = Transformed(copy(part.inner), part.mapping)
            return part.leave_out(own.take(X), own.take(rows), groups)

        return self._blend(X, z_score(self.coarse.leave_out(X, rows, groups)), ask)

    def joint(self, X: ndarray, noise: bool = True) -> Moments:
        """The classifiers are independent, and share the variance by their weights."""

        def share(part: Posterior, rows: ndarray, weights: ndarray) -> ndarray:
            C = part.joint(X[rows], noise)[1]
            scale = np.sqrt(weights[rows] / C.diagonal())
            return np.multiply(C, np.outer(scale, scale), out=C)

        total, rest, every = np.zeros((len(X), len(X))), np.ones(len(X)), np.arange(len(X))
        for part, own, weights in self._weights(X, z_score(self.coarse.predict(X).moments)):
            total[np.ix_(own.take(every), own.take(every))] += share(part, own.take(every), weights)
            rest -= weights
        total += share(self.coarse, every, rest.clip(min=0))
        return self.predict(X).mean, total


def logits(layers: Layers, X: Array) -> Array:
    return affine(layers[-1], hidden(layers, X.T))[0]


def fold_of(X: ndarray, count: int) -> ndarray:
    """A hash of each row, so that replicates share their fold and no list need be kept."""
    return (X @ np.sqrt(1e7 * math.pi * np.arange(1, X.shape[1] + 1) + 1)).astype(int) % count


class NetworkClassifier(Composite):
    """For a boundary with very many runs beside it: perceptrons, each trained without one fold.

    Their mean logit l gives the latent a variance of 1 and the mean z = l / (6.5 + l²/4)^¼, for
    which Φ(z) is near the logistic function of l. It fades to 0 outside the box of the runs. The
    latent's correlations are those of a GP classifier of some of the runs.
    """

    def __init__(
        self, gp: Posterior, networks: Sequence[Layers], box: ndarray, metric: ndarray
    ) -> None:
        self.shown, self.networks, self.box, self.metric = gp, networks, box, metric

    def _moments(self, X: Array, logit: Array) -> Moments:
        xp = namespace(X)
        beyond = xp.maximum(self.box[0] - X, 0.0) + xp.maximum(X - self.box[1], 0.0)
        fading = 1 + ((beyond * self.metric / FADING) ** 2).sum(1)
        return logit / (6.5 + logit * logit / 4) ** 0.25 / fading, xp.ones_like(logit)

    def _logits(self, layers: Layers, X: Array) -> Array:
        xp = namespace(X)
        return xp.concatenate([logits(layers, x) for x in xp.blocks(X, NETWORK_ROWS)])

    def predict(self, X: Array, *, variance: bool = True) -> Normals:
        total = sum(self._logits(layers, X) for layers in self.networks)
        return Normals.single(*self._moments(X, total / len(self.networks)))

    def left_out_logits(self, X: ndarray) -> ndarray:
        folds, found = fold_of(X, len(self.networks)), np.zeros(len(X))
        for fold, layers in enumerate(self.networks):
            found[folds == fold] = self._logits(layers, X[folds == fold])
        return found

    def leave_out(self, X: ndarray, rows: ndarray, groups: Groups | None = None) -> Moments:
        return self._moments(X, self.left_out_logits(X))

    def joint(self, X: ndarray, noise: bool = True) -> Moments:
        C = self.shown.joint(X, noise)[1]
        scale = C.diagonal() ** -0.5
        return self.predict(X).mean, np.multiply(C, np.outer(scale, scale), out=C)


@dataclass(frozen=True)
class Failures:
    """P(a run fails) = low + (high − low) Φ(sharpness · z), for a classifier's z-score z.

    So it is a probit classifier with label noise on either side.
    """

    latent: Posterior | None
    sharpness: float
    low: float
    high: float

    def chance(self, X: ndarray) -> ndarray:
        if self.latent is None:
            return np.full(len(X), self.low)
        z = z_score(self.latent.predict(X).moments)
        return self.low + (self.high - self.low) * ndtr(self.sharpness * z)
