"""The density of measured fields under a distilled model, whose errors have a few factors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray

from skdgp._engine.backend.blocks import JOINT_ROWS, diagonal_blocks
from skdgp._engine.fields.basis import BLOCK_ELEMENTS
from skdgp._engine.fields.likelihood import Terms, triangle, whitened
from skdgp._estimator.scaling import FARTHEST
from skdgp._questions.measurement import Measurement


def _root(correlation: Any, G: int, std: ndarray, quiet_std: ndarray, features: ndarray) -> ndarray:
    """(n, G, G), of the factors' correlation between experiments, which share all but the noise."""
    if G == 1:
        return np.ones((len(std), 1, 1))
    shares = np.sqrt(np.nansum(quiet_std**2, 1) / np.nansum(std**2, 1).clip(min=1e-300))
    C = diagonal_blocks(correlation.between(features) * shares * shares[:, None], G)
    C[:, range(G), range(G)] = 1 + 1e-9
    return np.linalg.cholesky(C)


class FactorTerms:
    """With one experiment at each setting, and the factors integrated out.

    The white part of the error has its usual size at every row. It is not truly white, so if its
    variance followed the row, its many outputs would seem to say much about the inputs.
    """

    def __init__(self, correlation: Any, moments: Callable[[Any], Any], given: Measurement) -> None:
        self.correlation, self.moments, self.known = correlation, moments, ~np.isnan(given.values)
        widths = np.hypot(given.std, correlation.usual_std * correlation.white)
        self.values, self.widths = given.values, np.where(self.known, widths, np.inf)
        self.constant = 2 * np.log(widths[self.known]).sum()
        rows = BLOCK_ELEMENTS // correlation.loadings.size
        self.block_rows = rows if len(widths) == 1 else min(rows, JOINT_ROWS)

    def __call__(self, X: Any, squares: ndarray) -> Terms:
        (G, p), loadings = self.values.shape, self.correlation.loadings
        mean, std, quiet_std, features = self.moments(X)
        r, sizes = (
            np.nan_to_num(own / self.widths).clip(-(FARTHEST**0.5), FARTHEST**0.5)
            for own in (self.values - mean.reshape(-1, G, p), std.reshape(-1, G, p))
        )
        A, root = sizes[:, :, None] * loadings, _root(self.correlation, G, std, quiet_std, features)
        size = G * len(loadings)
        M = np.einsum("nea,neb,neij->naibj", root, root, A @ A.swapaxes(2, 3), optimize=G > 1)
        along = root.swapaxes(1, 2) @ (A @ r[..., None])[..., 0]
        values, axes = np.linalg.eigh(M.reshape(-1, size, size))
        values = values.clip(min=1e-12 * (1 + values[:, -1:]))
        z2 = (along.reshape(-1, 1, size) @ axes)[:, 0] ** 2 / values
        found = Terms.of(z2 / (1 + values), values / (1 + values), squares)
        return found.plus(
            np.sum(r * r, (1, 2)) - z2.sum(1), np.log1p(values).sum(1) + self.constant
        )


class SharingFactorTerms:
    """The same, for measured values that share errors."""

    def __init__(
        self, correlation: Any, moments: Callable[[Any], Any], given: Measurement, settings: ndarray
    ) -> None:
        experiment, self.output = np.nonzero(~np.isnan(given.values))
        self.correlation, self.moments, self.at = correlation, moments, settings[experiment]
        self.values, self.G = given.values[experiment, self.output], int(settings.max()) + 1
        same = (self.at[:, None] == self.at) & (self.output[:, None] == self.output)
        white = (correlation.usual_std * correlation.white)[self.output]
        self.whitener, self.constant = whitened(
            given.covariance + same * white**2, np.eye(len(same))
        )
        self.block_rows = min(JOINT_ROWS, BLOCK_ELEMENTS // correlation.loadings.size)

    def __call__(self, X: Any, squares: ndarray) -> Terms:
        mean, std, *others = self.moments(X)
        root = _root(self.correlation, self.G, std, *others)[:, self.at]
        mean, std = (
            own.reshape(len(root), self.G, -1)[:, self.at, self.output] for own in (mean, std)
        )
        A = (std[..., None] * self.correlation.loadings[:, self.output].T)[:, :, None] * root[
            ..., None
        ]
        system = self.whitener @ np.dstack([A.reshape(*mean.shape, -1), self.values - mean])
        R = triangle(system)
        return Terms.of_root(R[..., :-1], R[..., -1], squares).plus(
            np.zeros(()), np.array(self.constant)
        )
