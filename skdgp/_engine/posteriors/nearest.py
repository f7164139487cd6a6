"""``conditioning="local"``: a nearest-neighbour GP on the residuals of a sparse one."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from skdgp._engine.backend.arrays import as_array, as_tensor
from skdgp._engine.layers.covariance import FixedTerms, covariance
from skdgp._engine.layers.network import Architecture, Network, Params
from skdgp._engine.layers.residuals import (
    NEIGHBOR_JITTER,
    Conditional,
    Features,
    ResidualModel,
    Store,
    residual_architecture,
)
from skdgp._engine.posteriors.base import BLOCK_ELEMENTS, in_blocks
from skdgp._engine.posteriors.distributions import Moments, Normals
from skdgp._engine.posteriors.layered import Layered, group
from skdgp._engine.posteriors.sparse import SparsePosterior
from skdgp._engine.solvers.cholesky import ROUNDING
from skdgp._engine.solvers.leave_out import Groups
from skdgp._engine.solvers.linalg import diagonal
from skdgp._engine.solvers.neighbors import Neighbors

KEPT_OUTPUTS = 20_000  # up to this many runs, each passes through the residual network only once


def features_of(trend: SparsePosterior, X: Tensor) -> Features:
    mean, variance = trend.predict(X).without_noise().moments
    uncertainty = variance / trend.network.params["log_variance"].exp()
    return Features(torch.cat([X, mean[:, None]], 1), uncertainty.clamp(1e-12, 1.0))


class NearestNeighborPosterior(Layered):
    """y(x) = m(x) + k(x, N) K_N⁻¹ (y − m)_N, for the sparse GP's mean m and the runs N nearest x.

    It predicts as the nearest-neighbour GP of Datta et al. (2016), after Vecchia (1988). The
    farthest neighbours are tapered out by added noise, so that the mean is continuous.
    """

    conditioning = "local"

    def __init__(self, arch: Architecture, arrays: Params, terms: FixedTerms | None = None) -> None:
        super().__init__(arch, arrays, terms)
        self.trend = SparsePosterior(arch, group("trend", arrays))
        self.network, self.count = self.trend.network, int(arrays["n_neighbors"])
        self.tapered = bool(arrays["tapered"])  # except in saved format 1
        features = Features(arrays["x"], arrays["doubt"])
        self.store = Store(features, arrays["residuals"], arrays["known_noise"])
        network = Network(residual_architecture(arch), group("params", arrays))
        self.model = ResidualModel.at_mean(network, group("constants", arrays))
        if len(self.store.residuals) <= KEPT_OUTPUTS:
            self.store = self.store._replace(outputs=self.model.outputs(features))
        self.index = self.store.index_for(network)
        self.block_rows = max(1, 4 * BLOCK_ELEMENTS // max(self.count, 20) ** 2)

    def _given(
        self, features: Features, found: Neighbors, latent: float, noise: float
    ) -> Conditional:
        """With these factors on the two variances."""
        taper, constants = found.taper() if self.tapered else None, self.model.constants
        given = self.model.condition(features, self.store, found.rows, taper).scaled(latent, noise)
        if not self.tapered:
            return given
        # Two neighbours that contradict each other could otherwise widen it beyond all reason.
        learnt = constants["noise_is_learnt"]
        free = given.inflation * given.latent + learnt * given.noise
        share = (constants["prior_variance"].clamp_min(1) / free).clamp_max(1)
        return given.scaled(share, 1 + learnt * (share - 1))

    def _condition(self, X: Tensor) -> tuple[Features, Tensor, Conditional]:
        features = features_of(self.trend, X)
        found = self.index.nearest(features.x, self.count, exact=self.tapered)
        return features, found.rows, self._given(features, found, *self.inflation[:2])

    @in_blocks
    def predict(self, X: Tensor, *, variance: bool = True) -> Normals:
        features, _, given = self._condition(X)
        latent = given.inflation * given.latent
        return Normals((features.x[:, -1] + given.mean)[None], latent[None], given.noise)

    def normals(self, X: ndarray, noise: bool) -> Iterator[Moments]:
        """The covariance is that of the errors f(x) − w(x)ᵀy of the rows' own predictors.

        That is E K Eᵀ for E = [I, −W] and K the prior over the rows and all their neighbours, so
        it is positive semi-definite, and the usual posterior if every run is a neighbour.
        """
        x, n = as_tensor(X, self.device), len(X)
        features, neighbors, conditionals = zip(
            *map(self._condition, x.split(self.block_rows)), strict=True
        )
        given = Conditional(*(torch.cat(part) for part in zip(*conditionals, strict=True)))
        used, columns = torch.cat(neighbors).unique(return_inverse=True)
        parts = zip(*features, self.store.features.rows(used), strict=True)
        everything = Features(*(torch.cat(part) for part in parts))
        outputs, own = self.model.outputs(everything), torch.arange(n, device=x.device)[:, None]
        columns, E = (
            torch.cat([own, n + columns], 1),
            torch.cat([x.new_ones(n, 1), -given.weights], 1),
        )
        scatter = (outputs.noise + NEIGHBOR_JITTER * outputs.amplitude.square())[n:]
        scatter = torch.cat(
            [ROUNDING * outputs.amplitude[:n].square(), scatter + self.store.known_noise[used]]
        )
        total, size = x.new_zeros(n, n), max(16, 4 * BLOCK_ELEMENTS // len(scatter))
        for start in range(0, len(scatter), size):
            rows = slice(start, start + size)
            K = covariance(outputs, outputs.rows(rows), self.arch.nu)
            diagonal(K[rows]).add_(scatter[rows])
            EK = torch.nn.functional.embedding_bag(columns, K, per_sample_weights=E, mode="sum")
            inside = (columns >= start) & (columns < start + size)
            total.index_add_(
                0,
                own.expand_as(columns)[inside],
                EK.T[columns[inside] - start] * E[inside][:, None],
            )
        total *= given.inflation.sqrt() * given.inflation.sqrt()[:, None]
        diagonal(total).add_(noise * given.noise)
        yield as_array(everything.x[:n, -1] + given.mean), total.cpu().numpy()

    def left_out_residuals(self, rows: ndarray, groups: Groups | None = None) -> Conditional:
        count, parts = min(self.count, len(self.store.residuals) - 1), []
        latent, noise, optimism, noise_optimism = self.inflation
        for block in np.array_split(rows, math.ceil(len(rows) / 256)):
            features = self.store.features.rows(torch.as_tensor(block))
            found = self.index.others(block, count, groups).on(self.device)
            part = self._given(features, found, latent / optimism, noise / noise_optimism)
            parts.append(part._replace(weights=part.weights.new_empty(0)))
        return Conditional(*(torch.cat(column) for column in zip(*parts, strict=True)))

    def leave_out(self, X: ndarray, rows: ndarray, groups: Groups | None = None) -> Moments:
        given = self.left_out_residuals(rows, groups)
        return as_array(self.store.features.x[rows, -1] + given.mean), as_array(given.variance)
