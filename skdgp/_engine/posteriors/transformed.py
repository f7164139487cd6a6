"""A model of some of the runs, with their inputs or their output warped."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from skdgp._engine.backend.arrays import Array
from skdgp._engine.kernels.embedding import Embedding
from skdgp._engine.kernels.output_warping import OutputWarping
from skdgp._engine.kernels.structure import Kernel
from skdgp._engine.kernels.terms import Projected
from skdgp._engine.posteriors.base import GP, Members, Posterior, Summary, mixed_joint
from skdgp._engine.posteriors.distributions import (
    Distribution,
    Moments,
    Normals,
    Rescaled,
    Warped,
    warped_joint,
)
from skdgp._engine.runs import Runs, View
from skdgp._engine.solvers.leave_out import Groups


@dataclass(frozen=True)
class _Noise:
    """The known noise of some runs, after a warping of their y."""

    runs: Runs
    transform: OutputWarping

    def __len__(self) -> int:
        return len(self.runs)

    def __getitem__(self, rows: Any, /) -> ndarray:
        return self.transform.noise(self.runs.y[rows], self.runs.known_noise[rows])


@dataclass(frozen=True)
class Mapping:
    """From all runs to those that one model sees, as it sees them."""

    rows: ndarray | None = None  # sorted; None is all
    transform: OutputWarping | None = None
    kernel: Kernel | None = None  # whose input warping it takes
    rotation: ndarray | None = None  # (d, d), after that warping
    embedding: Embedding | None = None  # after the rotation

    not_exported = ("rows",)

    @classmethod
    def onto(
        cls, kernel: Kernel, transform: OutputWarping | None, d: int, *, rotate: bool
    ) -> Mapping:
        """To the inputs as a kernel sees them."""
        rotation = None
        for term, theta in kernel.terms.items():
            if rotate and isinstance(term, Projected):
                rotation, axes = np.eye(d), np.linalg.svd(term.directions(theta))[0]
                rotation[np.ix_(term.inputs, term.inputs)] = axes
        return cls(
            None, transform, kernel if kernel.warped or rotation is not None else None, rotation
        )

    @property
    def n_fitted(self) -> int:
        """The parameters that the search fitted for its inputs: warpings and directions."""
        if self.kernel is None:
            return 0
        ridges = (term for term in self.kernel.terms if isinstance(term, Projected))
        directions = sum(term.rank * (len(term.inputs) - 1) for term in ridges)
        return len(self.kernel.warped) + directions * (self.rotation is not None)

    def inputs(self, X: Array) -> Array:
        U = X if self.kernel is None else self.kernel.points(X)
        U = U if self.rotation is None else U @ self.rotation
        return U if self.embedding is None else self.embedding(U)

    def runs(self, runs: Runs) -> Runs:
        noise = runs.known_noise if self.transform is None else _Noise(runs, self.transform)
        same_inputs = self.kernel is None and self.rotation is None and self.embedding is None
        gradients = runs.gradients if same_inputs else None  # only layers take other inputs
        if gradients and self.transform is not None:
            gradients = gradients.times(self.transform.slope(runs.y[:]))
        return Runs(
            View(runs.X, self.rows, self.inputs),
            View(runs.y, self.rows, self.transform),
            View(noise, self.rows),
            gradients if gradients is None or self.rows is None else gradients.rows(self.rows),
        )

    def places(self, rows: ndarray) -> tuple[ndarray, ndarray]:
        """Which of these rows it takes, and where they then are."""
        if self.rows is None:
            return np.ones(len(rows), dtype=bool), rows
        places = self.rows.searchsorted(rows).clip(max=len(self.rows) - 1)
        taken = self.rows[places] == rows
        return taken, places[taken]

    def unrotated(self, scales: ndarray) -> ndarray:
        """From length scales along the model's inputs to those along the warped ones."""
        if self.embedding is not None:
            scales = (self.embedding.averaged(scales**-2) + 1e-300) ** -0.5
        return scales if self.rotation is None else (scales**-2 @ self.rotation.T**2) ** -0.5


class Transformed(Posterior):
    """y(x) = g⁻¹(t(u(x))), for an inner model t: the warped GP of Snelson et al. (2004).

    Unless g is affine, t must be a ``GP``. The moments of y then come by Gauss–Hermite quadrature.
    """

    def __init__(self, inner: Posterior, mapping: Mapping) -> None:
        self.inner, self.mapping, self.transform = inner, mapping, mapping.transform
        self.is_affine = self.transform is None or self.transform.is_affine

    def _warped(self, t: Distribution) -> Distribution:
        return t if self.transform is None else Warped(t, self.transform)

    def predict(self, X: Array, *, variance: bool = True) -> Distribution:
        U = self.mapping.inputs(X)
        return self._warped(self.inner.predict(U, variance=variance or not self.is_affine))

    def joint(self, X: ndarray, noise: bool = True) -> Moments:
        g, U = self.transform, self.mapping.inputs(X)
        if g is None or g.is_affine:
            mean, C = self.inner.joint(U, noise)
            return (g.inverse(mean), np.multiply(C, g.scale**2, out=C)) if g else (mean, C)
        assert isinstance(self.inner, GP)
        each = None if noise else self.inner.predict(U)
        noises = itertools.repeat(0.0) if each is None else each.noise + 0 * each.means
        pairs = zip(self.inner.normals(U, noise), noises, strict=False)
        return mixed_joint(warped_joint(g, *t, own) for t, own in pairs)

    def sample(
        self, X: ndarray, count: int, rng: np.random.Generator, noise: bool = True
    ) -> ndarray:
        draws = self.inner.sample(self.mapping.inputs(X), count, rng, noise)
        draws = draws if self.transform is None else self.transform.inverse(draws)
        if noise or self.is_affine:
            return draws
        response = self.predict(X).without_noise()
        assert isinstance(response, Rescaled)
        return response.values(draws.T).T

    def _left_out(self, U: ndarray, places: ndarray, groups: Groups | None) -> Distribution:
        return self._warped(Normals.single(*self.inner.leave_out(U, places, groups)))

    def leave_out(self, X: ndarray, rows: ndarray, groups: Groups | None = None) -> Moments:
        (taken, places), found = self.mapping.places(rows), np.empty((2, len(X)))
        if groups and self.mapping.rows is not None:
            groups = groups.rows(self.mapping.rows)
        if taken.any():
            found[:, taken] = self._left_out(self.mapping.inputs(X[taken]), places, groups).moments
        if not taken.all():
            found[:, ~taken] = self.predict(X[~taken]).moments
        return found[0], found[1]

    def condition_on(self, runs: Runs) -> tuple[Transformed, float] | None:
        g = self.transform
        if self.mapping.rows is not None or not (g is None or g.suits(runs.y[:])):
            return None
        found = self.inner.condition_on(self.mapping.runs(runs))
        return found and (Transformed(found[0], self.mapping), found[1])

    def hidden_layers(self, X: ndarray) -> Moments | None:
        return self.inner.hidden_layers(self.mapping.inputs(X))

    def length_scale(self, X: ndarray) -> ndarray:
        scales = self.mapping.unrotated(self.inner.length_scale(self.mapping.inputs(X)))
        return scales / (
            1.0 if self.mapping.kernel is None else self.mapping.kernel.point_slopes(X)
        )

    def summary(self) -> Summary:
        summary, embedding = self.inner.summary(), self.mapping.embedding
        mean, std = summary.alpha_mean, summary.alpha_std
        if embedding and mean is not None and std is not None and mean.shape[1] > 1:
            summary = summary._replace(
                alpha_mean=embedding.averaged(mean), alpha_std=embedding.averaged(std)
            )
        if self.mapping.rotation is not None or embedding:
            scales = self.mapping.unrotated(np.exp(summary.log_scale))
            summary = summary._replace(log_scale=np.log(scales))
        if self.transform is None:
            return summary
        slope = float(self.transform.slope(self.transform.inverse(np.zeros(1)))[0])
        return summary._replace(log_variance=summary.log_variance - 2 * math.log(slope))

    def members(self) -> Members:
        if self.transform is not None and self.transform.is_affine:
            return self.inner.members()
        return [
            (
                weight,
                own._replace(kernel=own.kernel or self.mapping.kernel, transform=self.transform),
            )
            for weight, own in self.inner.members()
        ]
