"""Mixtures of models, whose weights may depend on the inputs."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray

from skdgp._engine.backend.arrays import Array, Subset
from skdgp._engine.backend.randomness import stratified
from skdgp._engine.backend.trees import cached_property
from skdgp._engine.posteriors.base import Composite, Members, Posterior, mixed_joint
from skdgp._engine.posteriors.distributions import Distribution, Mixed, Moments, Normals, Part
from skdgp._engine.posteriors.one_row import QuickMembers, QuickRow
from skdgp._engine.runs import Runs
from skdgp._engine.solvers.leave_out import Groups

ALL_ROWS = Subset()


class Mixture(Composite):
    """p(y | x) = Σ_k w_k(x) p_k(y | x). A part is asked only where it has a weight."""

    parts: Sequence[Posterior]

    @abstractmethod
    def weights_at(self, X: Array) -> Sequence[Array]:
        """For each part, one number or one for each row."""

    def left_out_weights(self, X: ndarray, rows: ndarray, groups: Groups | None) -> Sequence[Array]:
        return self.weights_at(X)

    def _mixed(
        self, weights: Sequence[Array], ask: Callable[[Posterior, Subset], Distribution]
    ) -> Distribution:
        subsets = [ALL_ROWS if isinstance(w, float) else Subset(w > 0) for w in weights]
        each = zip(weights, subsets, self.parts, strict=True)
        return Mixed(
            [Part(w, rows, ask(part, rows)) for w, rows, part in each if not rows.is_empty]
        )

    def predict(self, X: Array, *, variance: bool = True) -> Distribution:
        if len(self.parts) == 1:
            return self.parts[0].predict(X, variance=variance)
        return self._mixed(
            self.weights_at(X), lambda part, own: part.predict(own.take(X), variance=variance)
        )

    def leave_out(self, X: ndarray, rows: ndarray, groups: Groups | None = None) -> Moments:
        def ask(part: Posterior, own: Subset) -> Distribution:
            return Normals.single(*part.leave_out(own.take(X), own.take(rows), groups))

        return self._mixed(self.left_out_weights(X, rows, groups), ask).moments


def shown_among(parts: Sequence[Posterior]) -> int:
    """The one that the attributes describe: the first with hidden layers, or else the first."""
    alphas = [part.summary().alpha_mean for part in parts]
    return next((i for i, alpha in enumerate(alphas) if alpha is not None and alpha.any()), 0)


class Ensemble(Mixture):
    """A mixture with constant weights, as stacking gives them (Yao et al. 2018).

    Its parts come by falling weight. ``memory`` is what a warm start needs beside them.
    """

    not_exported = ("memory", "_quick")

    def __init__(
        self, parts: Sequence[Posterior], weights: Sequence[float], memory: dict[str, Any]
    ) -> None:
        self.parts, self.weights, self.memory = parts, list(map(float, weights)), memory
        self.shown = parts[shown_among(parts)]

    def weights_at(self, X: Array) -> Sequence[float]:
        return self.weights

    @cached_property
    def _quick(self) -> QuickMembers | None:
        return QuickMembers.of(self.parts, self.weights)

    def predict(self, X: Array, *, variance: bool = True) -> Distribution:
        if type(X) is ndarray and len(X) == 1 and self._quick:
            plain = partial(super().predict, X, variance=variance)
            return QuickRow(partial(self._quick.at, X, variance=variance), plain)
        return super().predict(X, variance=variance)

    def joint(self, X: ndarray, noise: bool = True) -> Moments:
        return mixed_joint((part.joint(X, noise) for part in self.parts), np.array(self.weights))

    def sample(
        self, X: ndarray, count: int, rng: np.random.Generator, noise: bool = True
    ) -> ndarray:
        if len(self.parts) == 1:
            return self.parts[0].sample(X, count, rng, noise)
        owners = np.cumsum(self.weights)[:-1].searchsorted(stratified(count, rng))
        samples = np.empty((len(X), count))
        for i, part in enumerate(self.parts):
            if size := np.count_nonzero(owners == i):
                samples[:, owners == i] = part.sample(X, int(size), rng, noise)
        return samples

    def condition_on(self, runs: Runs) -> tuple[Posterior, float] | None:
        found = []
        for part in self.parts:
            if (own := part.condition_on(runs)) is None:
                return None
            found.append(own)
        parts = [part for part, _ in found]
        return Ensemble(parts, self.weights, self.memory), found[shown_among(parts)][1]

    def members(self) -> Members:
        pairs = zip(self.weights, self.parts, strict=True)
        return [(weight * share, own) for weight, part in pairs for share, own in part.members()]
